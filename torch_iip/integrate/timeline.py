"""When the states of a run jump, and by how much."""

from typing import NamedTuple

import numpy as np

from ..formulas.expression import RUN, ZERO, in_run, number, substitute
from ..formulas.readings import Readings
from ..models.system import System
from .forcing import Forcing

_NO_STATES = np.zeros((1, 0, 1))


class Event(NamedTuple):
    """One of `system.all_jumps` at one time, or with the index -1 a switch in the rates that a constant moves.

    Attributes:
        givens: the time, the run, the inputs and the dose columns.
        delay: (C,) if constants move the time, its slope in each.
    """

    time: float
    index: int  # type: ignore[assignment]
    givens: np.ndarray
    delay: np.ndarray | None = None


class Timeline:
    """Those of `system`. Wherever `p` is taken, it holds the constants alone."""

    def __init__(self, system: System) -> None:
        self.system, leaps, constants = system, system.all_jumps, system.constant_names
        givens = ("t", RUN, *system.inputs, *system.dose_columns)
        self._amounts = Readings([a for jump in leaps for _, a in jump.changes], system.states, constants, givens)
        self._firsts = np.cumsum([0, *(len(jump.changes) for jump in leaps)])
        self._states = [[system.states.index(state) for state, _ in jump.changes] for jump in leaps]
        self._timed = [index for index, jump in enumerate(system.jumps) for _ in jump.times]
        self._timed += [-1] * len(system.moving_switches)
        times = [*(time for jump in system.jumps for time in jump.times), *system.moving_switches]
        self._times = Readings(times, (), constants, (RUN,))
        self._latest_doses: dict[int, tuple[Forcing, list[Event]]] = {}

    def events(self, p: np.ndarray, forcing: Forcing | None, switches: bool = False) -> list[Event]:
        """In order of time, and at one time in the order in which they are written."""
        count, times = len(self._timed), np.zeros((len(self._timed), 1 + len(p)))
        runs, columns = np.full((count, 1), float(forcing.run if forcing else 0)), 1 + np.arange(len(p))
        if count:
            which = np.arange(count)
            self._times.fill(times, which, 0 * which, runs, _NO_STATES, p, np.ones(len(p)), columns, columns)
        timed = [
            Event(time, index, self.givens(time, forcing), np.array(delay) if any(delay) else None)
            for index, (time, *delay) in zip(self._timed, times.tolist(), strict=True)
        ]
        moving = {event.time: event for event in reversed(timed) if event.delay is not None}
        timed = [event for event in timed if event.index >= 0 or (switches and moving.get(event.time) is event)]
        return sorted([*timed, *(self._doses(forcing) if forcing else ())], key=lambda e: (e.time, e.index))

    def givens(self, time: float, forcing: Forcing | None, dose: np.ndarray | None = None) -> np.ndarray:
        inputs = forcing(np.array([time]))[0] if forcing and self.system.inputs else ()
        dose = np.zeros(len(self.system.dose_columns)) if dose is None else dose
        return np.array([time, forcing.run if forcing else 0, *inputs, *dose], float)

    def applied(
        self,
        index: int,
        y: np.ndarray,
        givens: np.ndarray,
        p: np.ndarray,
        seeds: np.ndarray | None = None,
        columns: np.ndarray | None = None,
    ) -> np.ndarray:
        """The states and sensitivities (B, U, W) after a jump. `seeds` and `columns` are as for `Readings`."""
        batch, _, width = y.shape
        changes = np.arange(self._firsts[index], self._firsts[index + 1])
        out, at = np.zeros((batch * len(changes), width)), np.repeat(np.arange(batch), len(changes))
        if seeds is None or columns is None:
            seeds, columns = np.zeros(len(p)), np.zeros(len(p), np.int64)
        y = np.array(y, order="C")
        self._amounts.fill(out, np.tile(changes, batch), at, givens[at], y, p, seeds, columns, np.arange(width))
        y[:, self._states[index]] += out.reshape(batch, -1, width)
        return y

    def _doses(self, forcing: Forcing) -> list[Event]:
        if self._latest_doses.get(forcing.run, (None,))[0] is not forcing:
            events = [
                Event(float(row[0]), index, self.givens(row[0], forcing, row[1:]))
                for row in (() if forcing.doses is None else forcing.doses)
                for index in dosed(self.system, row[1:], forcing.run)
            ]
            self._latest_doses[forcing.run] = forcing, events
        return self._latest_doses[forcing.run][1]


def dosed(system: System, dose: np.ndarray, run: int) -> list[int]:
    """The jumps that a row with these values in the dose columns sets off."""
    values = dict(zip(system.dose_columns, map(number, dose), strict=True))
    return [
        index
        for index, jump in enumerate(system.jumps)
        if not jump.times
        and any(values[name] != ZERO for formula in jump.formulas for name in formula.names if name in values)
        and any(substitute(in_run(formula, run), values) != ZERO for formula in jump.formulas)
    ]
