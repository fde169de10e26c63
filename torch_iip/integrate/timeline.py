"""The timeline of a run: when its events happen, in which order, and what each does to the states.

An event is a jump of the states, either at a time that the model writes or at a row of the data that holds a dose. A
switch is a time at which a rate jumps or has a kink, while the states stay continuous. At one time the switches come
first, and then the jumps in the order in which they are written. A jump acts just after its time.

Only this module knows those rules. It gives them in three forms:

- `Timeline` gives numbers and sensitivities, for the compiled solver and for collocation.
- `schedule` leaves the times to be evaluated by the caller, so that torch can differentiate them.
- `knot_times` gives the times that a fit's grid needs before any parameter has a value.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..formulas.expression import RUN, ZERO, Expr, in_run, number, substitute
from ..formulas.point_formulas import PointFormulas
from ..formulas.switches import switching_times
from ..models.system import System
from .forcing import Forcing

_NO_STATES = np.zeros((1, 0, 1))
# A jump takes this share of its run's duration, or this many units in the last place of the time if that is longer.
_INSTANT_SHARE, _INSTANT_ULPS = 1e-9, 16

Time = TypeVar("Time")


class Occurrence(NamedTuple):
    """A jump or a switch whose time is still a formula in the parameters.

    Attributes:
        jump: its index in `system.jumps`, or None for a switch.
        dose: the values of the dose columns, if a row of the data sets it off.
    """

    time: Expr
    jump: int | None
    dose: np.ndarray | None = None


class Event(NamedTuple):
    """The jump `system.all_jumps[index]` at one time.

    Attributes:
        data: the time, the run, the inputs and the dose columns, which its formulas may use beside the states and
            the parameters.
        time_gradient: (C,) the derivative of the time in each parameter, or None if no parameter moves it.
    """

    time: float
    index: int  # type: ignore[assignment]
    data: np.ndarray
    time_gradient: np.ndarray | None = None


class MovingSwitch(NamedTuple):
    """A switch whose time depends on a parameter, so that the sensitivities jump there. See `Event` for the fields."""

    time: float
    data: np.ndarray
    time_gradient: np.ndarray


def schedule(
    system: System, forcing: Forcing | None, time_of: Callable[[Expr], Time], as_float: Callable[[Time], float]
) -> list[tuple[Time, Occurrence]]:
    """Every jump and switch of the run of `forcing` that has a finite time, in the order in which they act.

    Args:
        time_of: evaluates the formula of a time, for example to a tensor that has a gradient.
        as_float: gives the plain value of such a time.
    """
    occurrences = [*_written(system, system.switching_times), *_from_doses(system, forcing)]
    timed = [(time_of(occurrence.time), occurrence) for occurrence in occurrences]
    finite = [(time, occurrence) for time, occurrence in timed if np.isfinite(as_float(time))]
    return sorted(finite, key=lambda pair: _precedence(as_float(pair[0]), pair[1].jump))


def knot_times(system: System, run: int, t: np.ndarray, doses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The time at which each row of a run counts, and the other times at which a grid needs a knot.

    A jump acts just after its time, so a row that follows a dose at the same time counts an `instant` later, and each
    jump gets a knot on either side. Times that depend on a parameter are left out.

    Args:
        run: the index of the run.
        t: (T,) the times of its rows, in order.
        doses: (T, dose columns) its values of `system.dose_columns`, with NaN for a gap.
    """
    moment, doses = instant(t), np.nan_to_num(doses)
    dose_rows = [row for row in np.flatnonzero(doses.any(1)) if dosed(system, doses[row], run)]
    follows_a_dose = np.zeros(len(t), bool)
    for row in dose_rows:
        follows_a_dose[row + 1 : np.searchsorted(t, t[row], "right")] = True

    jumps = _fixed_times(_written(system, ()), run)
    jumps = np.append(jumps[jumps < t[-1]], t[dose_rows])
    switches = _fixed_times(_switches(switching_times(system.known, {RUN})), run)
    switches = switches[(switches > t[0]) & (switches < t[-1])]
    between_rows = np.abs(switches[:, None] - t).min(1) > moment
    return t + moment * follows_a_dose, np.concatenate([jumps, jumps + moment, switches[between_rows]])


def instant(t: np.ndarray) -> float:
    """How long a jump takes on a grid with the times `t`: too short to matter, but long enough to be represented."""
    return max(_INSTANT_SHARE * np.ptp(t), _INSTANT_ULPS * float(np.spacing(np.abs(t).max())))


def dosed(system: System, dose: np.ndarray, run: int) -> list[int]:
    """The indices of the jumps that a row with these values in the dose columns sets off."""
    values = dict(zip(system.dose_columns, map(number, dose), strict=True))
    return [
        index
        for index, jump in enumerate(system.jumps)
        if not jump.times
        and any(values[name] != ZERO for formula in jump.formulas for name in formula.names if name in values)
        and any(substitute(in_run(formula, run), values) != ZERO for formula in jump.formulas)
    ]


class Timeline:
    """The events of `system`, compiled. Wherever a method takes `p`, it holds the values of `system.constants`."""

    def __init__(self, system: System) -> None:
        self.system = system
        jumps, parameters = system.all_jumps, system.constant_names
        data = ("t", RUN, *system.inputs, *system.dose_columns)
        amounts = [amount for jump in jumps for _, amount in jump.changes]
        self._amounts = PointFormulas(amounts, system.states, parameters, data)
        self._first_amounts = np.cumsum([0, *(len(jump.changes) for jump in jumps)])
        self._changed_states = [[system.states.index(state) for state, _ in jump.changes] for jump in jumps]
        self._written = _written(system, system.moving_switches)
        self._times = PointFormulas([occurrence.time for occurrence in self._written], (), parameters, (RUN,))
        self._latest_doses: dict[int, tuple[Forcing, list[Event]]] = {}

    def events(self, p: np.ndarray, forcing: Forcing | None) -> list[Event]:
        """The jumps of the run of `forcing`, in the order in which they act."""
        return [event for event in self.events_and_switches(p, forcing) if isinstance(event, Event)]

    def events_and_switches(self, p: np.ndarray, forcing: Forcing | None) -> list[Event | MovingSwitch]:
        """The `events`, and among them the switches at which the sensitivities need a correction."""
        found: list[Event | MovingSwitch] = []
        # The correction at a moving time takes in the whole change of the rates there, so it must be made only once.
        corrected: set[float] = set()
        for occurrence, (time, *partials) in zip(self._written, self._written_times(p, forcing).tolist(), strict=True):
            gradient = np.array(partials) if any(partials) else None
            if occurrence.jump is not None:
                found.append(Event(time, occurrence.jump, self.data(time, forcing), gradient))
            elif gradient is not None and time not in corrected:
                found.append(MovingSwitch(time, self.data(time, forcing), gradient))
            if gradient is not None:
                corrected.add(time)
        if forcing:
            found += self._doses(forcing)
        return sorted(found, key=lambda each: _precedence(each.time, each.index if isinstance(each, Event) else None))

    def data(self, time: float, forcing: Forcing | None, dose: np.ndarray | None = None) -> np.ndarray:
        """`Event.data` at one time. With no `dose`, the dose columns are zero."""
        inputs = forcing(np.array([time]))[0] if forcing and self.system.inputs else ()
        if dose is None:
            dose = np.zeros(len(self.system.dose_columns))
        return np.array([time, forcing.run if forcing else 0, *inputs, *dose], float)

    def applied(
        self,
        index: int,
        y: np.ndarray,
        data: np.ndarray,
        p: np.ndarray,
        seeds: np.ndarray | None = None,
        columns: np.ndarray | None = None,
    ) -> np.ndarray:
        """The states and sensitivities (B, U, W) after a jump. See `PointFormulas.fill` for the last two."""
        batch, _, width = y.shape
        changes = np.arange(self._first_amounts[index], self._first_amounts[index + 1])
        out, at = np.zeros((batch * len(changes), width)), np.repeat(np.arange(batch), len(changes))
        if seeds is None or columns is None:
            seeds, columns = np.zeros(len(p)), np.zeros(len(p), np.int64)
        y = np.array(y, order="C")
        self._amounts.fill(out, np.tile(changes, batch), at, data[at], y, p, seeds, columns, np.arange(width))
        y[:, self._changed_states[index]] += out.reshape(batch, -1, width)
        return y

    def _written_times(self, p: np.ndarray, forcing: Forcing | None) -> np.ndarray:
        """(occurrences, 1 + C) each time that the model writes, followed by its gradient."""
        count = len(self._written)
        times = np.zeros((count, 1 + len(p)))
        if count:
            which, columns = np.arange(count), 1 + np.arange(len(p))
            runs = np.full((count, 1), float(forcing.run if forcing else 0))
            self._times.fill(times, which, np.zeros_like(which), runs, _NO_STATES, p, np.ones(len(p)), columns, columns)
        return times

    def _doses(self, forcing: Forcing) -> list[Event]:
        """The events that the data set off. They do not depend on the parameters, so each run's are kept."""
        latest = self._latest_doses.get(forcing.run)
        if latest is None or latest[0] is not forcing:
            events = [
                Event(time.value, jump, self.data(time.value, forcing, dose))
                for time, jump, dose in _from_doses(self.system, forcing)
                if jump is not None
            ]
            latest = self._latest_doses[forcing.run] = forcing, events
        return latest[1]


def _written(system: System, switches: Sequence[Expr]) -> list[Occurrence]:
    """The jumps at the times that the model writes, followed by switches at the times `switches`."""
    jumps = [Occurrence(time, index) for index, jump in enumerate(system.jumps) for time in jump.times]
    return jumps + _switches(switches)


def _switches(times: Iterable[Expr]) -> list[Occurrence]:
    return [Occurrence(time, None) for time in times]


def _from_doses(system: System, forcing: Forcing | None) -> Iterator[Occurrence]:
    if forcing is None or forcing.doses is None:
        return
    for row in forcing.doses:
        for index in dosed(system, row[1:], forcing.run):
            yield Occurrence(number(row[0]), index, row[1:])


def _fixed_times(occurrences: Iterable[Occurrence], run: int) -> np.ndarray:
    """Those of their times that are plain numbers in this run."""
    times = (in_run(occurrence.time, run) for occurrence in occurrences)
    return np.array([time.value for time in times if time.op == "number"])


def _precedence(time: float, jump: int | None) -> tuple[float, bool, int]:
    """The key that sorts by time, then switches before jumps, and then jumps as they are written."""
    return time, jump is not None, jump or 0
