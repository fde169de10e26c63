"""The compiled solver for models made of formulas, stiff or not, with forward sensitivities.

It takes explicit Dormand-Prince 5(4) steps until their stability limits them, and steps of the Rosenbrock method
Rodas5P until it no longer would. Both are one-step methods, so a stop costs nothing: a step ends at every jump or kink
of an input. The sensitivities are the exact derivatives of the steps, and their error is controlled too.

All the runs of a model, with their events, are solved in one call. The formulas are interpreted from a tape, so a new
model costs no compiling. `tableaus.py`, `stepping.py` and `step_control.py` describe the methods, with their sources.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import NumericalError
from ..formulas.switches import TIME
from ..meter import charge
from . import loop, precompile, progress
from .agenda import ENTRY
from .event_code import CompiledEvents, Equations
from .segments import Inputs
from .step_control import Accuracy
from .vector_field import VectorField, vector_field
from .workspace import allocate

if TYPE_CHECKING:  # It imports torch, which the process that compiles the solver has no use for.
    from .forcing import Forcing

_EMPTY = np.zeros(0)
_NO_NUDGING = np.zeros((0, 0, 2))
# The agenda and the history start with room for so many events and steps, and grow by this factor when they are full.
_FIRST_SLOTS, _FIRST_RECORDS, _GROWTH = 16, 256, 4


class SimulationError(NumericalError):
    """The solution could not be continued past `time`. `t` (K,) and `u` (K, U) hold the part that was computed."""

    _cause, _remedy = "The simulation ended at t = {:.10g}.", ""

    def __init__(self, time: float, t: np.ndarray, u: np.ndarray) -> None:
        super().__init__(time, t, u)
        self.time, self.t, self.u = time, t, u

    @property
    def cause(self) -> str:
        return self._cause.format(self.time)

    def __str__(self) -> str:
        return f"{self.cause} {self._remedy} The error's attributes t and u hold the {len(self.t)} samples before that."


class BlowUpError(SimulationError):
    """A state or a rate grows without bound."""

    _cause = "The model blows up or becomes singular at t = {:.10g}."
    _remedy = "Simulate over a shorter time or from another state."


class UndefinedError(SimulationError):
    """A formula has no value where the solution leads."""

    _cause = (
        "The model cannot be evaluated at t = {:.10g}: a formula divides by zero, or takes a root or a logarithm of a "
        "negative number."
    )
    _remedy = "Check the first state and the inputs, or guard the formula with abs."


class BudgetError(SimulationError):
    """The solver took all the steps that it was allowed."""

    _cause = "The solver had spent its budget of steps at t = {:.10g}, with the solution still finite."
    _remedy = "It moves far faster than the time asked for: simulate in shorter pieces, each from the end of the last."


class NoSteadyStateError(SimulationError):
    """The model was to start or to end in a steady state, and has none."""

    _cause = "The model reaches no steady state: it was still moving after a time of {:.3g}."
    _remedy = "Check that it can come to rest under these inputs, or give its first state."


class NotPeriodicError(NoSteadyStateError):
    """A dose was to be at steady state, and repeating it leads to none."""

    _cause = "The dose at t = {:.10g} has no steady state: however often it is repeated, some state keeps changing."
    _remedy = "Leave out any state that only accumulates, such as an area under the curve, or give the doses by ADDL."


class NegativeTimeError(UndefinedError):
    """Something was to happen before its cause."""

    _cause = "A lag, a duration or a delay is negative at t = {:.10g}."
    _remedy = "Give its parameters bounds that keep it at zero or above."


class NoRootError(UndefinedError):
    """The algebraic states have no consistent values."""

    _cause = "The algebraic equations have no solution within their bounds at t = {:.10g}, or it is not isolated."
    _remedy = "Check the equations and the bounds, or give a first guess, as in f ~ 0.5."


class ChatteringError(SimulationError):
    """A trigger fires infinitely often in a finite time, which is also called Zeno behaviour."""

    _cause = "A jump with 'when' chatters at t = {:.10g}: it is set off again and again with no time in between."
    _remedy = (
        "Let the jump take the state well away from its threshold, as two thresholds do for a thermostat, or write the "
        "switch into the rates with where(...)."
    )


_ERRORS = {
    progress.OUT_OF_STEPS: BudgetError,
    progress.BLOWN_UP: BlowUpError,
    progress.UNDEFINED: UndefinedError,
    progress.NEGATIVE_TIME: NegativeTimeError,
    progress.CHATTERING: ChatteringError,
    progress.NO_ROOT: NoRootError,
    progress.NOT_PERIODIC: NotPeriodicError,
}


class Entries(NamedTuple):
    """What is known to happen in one run: the `records` (n,) of ENTRY in order, and each one's dose (n, variables)."""

    records: np.ndarray
    doses: np.ndarray


class Itinerary(NamedTuple):
    """The times, the inputs and the entries of several runs, as `segments.Runs` holds them."""

    firsts: np.ndarray
    t: np.ndarray
    breaks: np.ndarray
    cubics: np.ndarray
    entries: Entries


class Solver:
    """Solves `equations`. A step ends at each event and at each switching time."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.events = equations, CompiledEvents(equations)
        self._room = _FIRST_SLOTS, _FIRST_RECORDS
        self._no_inputs = Inputs(np.zeros(0), np.zeros((1, 0, 4)))
        self._no_entries = Entries(np.zeros(0, ENTRY), np.zeros((0, len(equations.dose_columns) + 2)))

    def itinerary(
        self, times: Sequence[np.ndarray], forcings: Sequence["Forcing | None"], entries: Sequence[Entries | None]
    ) -> Itinerary:
        """For runs at these `times`, each (T,) and rising or falling."""
        inputs = [forcing.pieces if self.equations.inputs and forcing else self._no_inputs for forcing in forcings]
        known = [each or self._no_entries for each in entries]
        counts = [
            (len(t), len(own.breaks), len(each.records)) for t, own, each in zip(times, inputs, known, strict=True)
        ]
        if len(counts) == 1:  # a short solve would notice the cost of joining arrays
            return Itinerary(np.array([(0, 0, 0), *counts]), _contiguous(times[0]), *inputs[0], known[0])
        breaks, cubics = map(np.concatenate, zip(*inputs, strict=True))
        joined = Entries(*map(np.concatenate, zip(*known, strict=True)))
        return Itinerary(np.cumsum([(0, 0, 0), *counts], 0), np.concatenate(times, dtype=float), breaks, cubics, joined)

    def solve(
        self,
        parameters: np.ndarray,
        start: np.ndarray,
        t: np.ndarray,
        size: np.ndarray,
        accuracy: Accuracy,
        forcing: "Forcing | None" = None,
        seeds: np.ndarray | None = None,
        nudging: np.ndarray | None = None,
        restarts: np.ndarray | None = None,
        columns: np.ndarray | None = None,
        entries: Entries | None = None,
    ) -> np.ndarray:
        """The states and their sensitivities (..., T, U, W) of one run at the times `t` (T,), which rise or fall.

        Args:
            start: (..., U, W) at the first time: each state, then its derivatives in W - 1 directions. That of an
                algebraic state is only a guess.
            size: (U,) the typical size of each state.
            seeds: (C,) the unit of each parameter, if sensitivities to the parameters are wanted.
            nudging: (T, U, 2) after each output, the share of the way by which each state is moved, and its target.
            restarts: (U,) the unit of each state, if the first U sensitivities start afresh after each nudge.
            columns: (C,) which of the W columns holds each parameter's sensitivity. By default they are the last.

        Raises:
            SimulationError: of the kind that names the cause.
        """
        (states, width), seeds = start.shape[-2:], _contiguous(seeds)
        if columns is None:
            columns = np.arange(width - len(seeds), width)
        itinerary, starts = self.itinerary([t], [forcing], [entries]), start.reshape(-1, states, width)
        settings = parameters[None], seeds[None], columns[None]
        out = self.solve_runs(itinerary, *settings, starts, size, accuracy, nudging, restarts)
        return out.reshape(*start.shape[:-2], len(t), states, width)

    def solve_runs(
        self,
        itinerary: Itinerary,
        parameters: np.ndarray,
        seeds: np.ndarray,
        columns: np.ndarray,
        starts: np.ndarray,
        size: np.ndarray,
        accuracy: Accuracy,
        nudging: np.ndarray | None = None,
        restarts: np.ndarray | None = None,
        jump_times: np.ndarray | None = None,
    ) -> np.ndarray:
        """`solve` for R runs, whose solutions follow one another (all their times, U, W).

        The `parameters`, `seeds` and `columns` have a row for each run, and `nudging` one for each time. The `starts`
        (n, U, W) belong to the runs in turn, and may go through them several times. Any `jump_times`
        (all their times, 2, W) are filled in as `Events` describes them, with NaN where there is no such jump.
        """
        (count, states, width), events, firsts = starts.shape, self.events, itinerary.firsts
        out = np.empty((count // len(parameters) * len(itinerary.t), states, width))
        field = self._sensitive_field if width > 1 else self._plain_field
        # A formula in the time may have features that a long step would miss, but the outputs presumably do not.
        # Algebraic states are solved for at each stop, which makes them as exact as the others allow.
        stops_at_outputs = nudging is not None or self._has_time or bool(self.equations.algebraic)
        nudging = _NO_NUDGING if nudging is None else _contiguous(nudging)
        runs = (*itinerary[:4], _contiguous(parameters), _contiguous(seeds), np.ascontiguousarray(columns), nudging)
        arguments = (
            field.plan[:], field[1:], tuple(map(float, accuracy)), runs,
            allocate(field, len(self.equations.inputs), len(events.delayed), width), _contiguous(size),
            _contiguous(restarts), stops_at_outputs, _contiguous(starts), out,
        )  # fmt: skip
        if events.are_needed(width > 1):
            status, index, done, time, steps = self._with_events(arguments, itinerary.entries, count, width, jump_times)
        else:
            precompile.wait()
            status, index, done, time, steps = loop.plain_loop(*arguments)
        charge(steps * _operations_per_step(field, states, width))
        if status != progress.DONE:
            turn, run = divmod(index, len(parameters))
            first = firsts[run, 0]
            raise _ERRORS[status](time, itinerary.t[first:][:done], out[turn * len(itinerary.t) + first :][:done, :, 0])
        return out

    def _with_events(
        self, arguments: tuple, entries: Entries, starts: int, width: int, jump_times: np.ndarray | None
    ) -> loop.Ending:
        """Solve with as much room as has been needed so far, and again with more until it is enough."""
        (slots, records), jump_times = self._room, np.zeros((0, 2, width)) if jump_times is None else jump_times
        while True:
            jump_times.fill(np.nan)
            more: tuple = (*self.events.arguments(*entries, starts, width, slots, records), jump_times)
            ending = loop.event_loop(*arguments, *more)
            if ending[0] == progress.AGENDA_FULL:
                slots *= _GROWTH
            elif ending[0] == progress.HISTORY_FULL:
                records *= _GROWTH
            else:
                self._room = slots, records
                return ending

    @cached_property
    def _has_time(self) -> bool:
        tests = (jump.trigger.test for jump in self.equations.jumps if jump.trigger)
        return any(TIME in formula.names for formula in (*self.events.right_sides, *tests))

    @cached_property
    def _plain_field(self) -> VectorField:
        return self._field(sensitive=False)

    @cached_property
    def _sensitive_field(self) -> VectorField:
        return self._field(sensitive=True)

    def _field(self, sensitive: bool) -> VectorField:
        equations, events = self.equations, self.events
        names = equations.states, equations.inputs, equations.constants, equations.held
        return vector_field(events.right_sides, *names, sensitive, events.delayed, events.discrete)


def _operations_per_step(field: VectorField, states: int, width: int) -> float:
    """A rough count for the meter: the tape, the work on each of the `width` columns, and the factorisation."""
    entries = 6 * states + len(field.by_state) + len(field.second) + len(field.plan.lower) + len(field.plan.upper)
    return 4 * len(field.code) + width * entries + len(field.plan.lower) ** 2 / (4 * states)


def _contiguous(array: np.ndarray | None) -> np.ndarray:
    """The array as the kernel takes it. Numba would compile again for one that is strided or read-only."""
    if array is None:
        return _EMPTY
    return array if array.flags.carray and array.dtype == float else np.array(array, float, order="C")
