"""The compiled solver for models made of formulas, stiff or not, with forward sensitivities.

It takes explicit Dormand-Prince 5(4) steps until their stability limits them, and steps of the Rosenbrock method
Rodas5P until it no longer would. Both are one-step methods, so a stop costs nothing: a step ends at every jump or kink
of an input. The sensitivities are the exact derivatives of the steps, and their error is controlled too.

The formulas are interpreted from a tape, so a new model costs no compiling. `tableaus.py`, `stepping.py` and `loop.py`
describe the methods, and cite their sources.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import NumericalError
from ..formulas.expression import Expr
from ..formulas.switches import TIME
from ..meter import charge
from . import loop, precompile
from .forcing import Forcing
from .loop import Accuracy
from .vector_field import VectorField, vector_field
from .workspace import allocate

_NO_INPUTS = loop.Inputs(np.zeros(0), np.zeros((1, 0, 4)))
_EMPTY = np.zeros(0)
_NO_NUDGING = np.zeros((0, 0, 2))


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


_ERRORS = {loop.OUT_OF_STEPS: BudgetError, loop.BLOWN_UP: BlowUpError, loop.UNDEFINED: UndefinedError}


@dataclass(frozen=True)
class Solver:
    """Solves du/dt = `rates`, whose formulas may name the time, the `states`, the `inputs` and the parameters.

    The parameters are the `constants`, which can have sensitivities, followed by those that are `held`, which cannot.
    A step ends at each switching time. Where a parameter moves that time, the caller must correct the sensitivities.
    """

    rates: Sequence[Expr]
    states: Sequence[str]
    inputs: Sequence[str] = ()
    constants: Sequence[str] = ()
    held: Sequence[str] = ()

    def solve(
        self,
        parameters: np.ndarray,
        start: np.ndarray,
        t: np.ndarray,
        size: np.ndarray,
        accuracy: Accuracy,
        forcing: Forcing | None = None,
        seeds: np.ndarray | None = None,
        nudging: np.ndarray | None = None,
        restarts: np.ndarray | None = None,
        columns: np.ndarray | None = None,
    ) -> np.ndarray:
        """The states and their sensitivities (..., T, U, W) at the times `t` (T,), which rise or fall.

        Args:
            start: (..., U, W) at the first time: each state, then its derivatives in W - 1 directions.
            size: (U,) the typical size of each state.
            seeds: (C,) the unit of each parameter, if sensitivities to the parameters are wanted.
            nudging: (T, U, 2) after each output, the share of the way by which each state is moved, and its target.
            restarts: (U,) the unit of each state, if the first U sensitivities start afresh after each nudge.
            columns: (C,) which of the W columns holds each parameter's sensitivity. By default they are the last.

        Raises:
            SimulationError: of the kind that names the cause.
        """
        states, width = start.shape[-2:]
        out = np.empty((start.size // (states * width), len(t), states, width))
        out[:, 0] = start.reshape(-1, states, width)
        field = self._sensitive_field if width > 1 else self._plain_field
        inputs = forcing.pieces if self.inputs and forcing else _NO_INPUTS
        # A formula in the time may have features that a long step would miss, but the outputs presumably do not.
        stops_at_outputs = nudging is not None or self._has_time
        if columns is None:
            columns = np.arange(width - len(_contiguous(seeds)), width)
        nudging = _NO_NUDGING if nudging is None else _contiguous(nudging)
        precompile.wait()
        status, done, time, steps = loop.integration_loop(
            field.plan[:], field[1:], tuple(map(float, accuracy)), inputs[:], allocate(field, len(self.inputs), width),
            _contiguous(parameters), _contiguous(size), _contiguous(seeds), columns, _contiguous(restarts),
            _contiguous(t), nudging, stops_at_outputs, out,
        )  # fmt: skip
        charge(steps * _operations_per_step(field, states, width))
        if status != loop.DONE:
            raise _ERRORS[status](time, t[:done], out[0, :done, :, 0])
        return out.reshape(*start.shape[:-2], *out.shape[1:])

    @cached_property
    def _has_time(self) -> bool:
        return any(TIME in rate.names for rate in self.rates)

    @cached_property
    def _plain_field(self) -> VectorField:
        return vector_field(self.rates, self.states, self.inputs, self.constants, self.held, sensitive=False)

    @cached_property
    def _sensitive_field(self) -> VectorField:
        return vector_field(self.rates, self.states, self.inputs, self.constants, self.held, sensitive=True)


def _operations_per_step(field: VectorField, states: int, width: int) -> float:
    """A rough count for the meter: the tape, the work on each of the `width` columns, and the factorisation."""
    entries = 6 * states + len(field.by_state) + len(field.second) + len(field.plan.lower) + len(field.plan.upper)
    return 4 * len(field.code) + width * entries + len(field.plan.lower) ** 2 / (4 * states)


def _contiguous(array: np.ndarray | None) -> np.ndarray:
    """The array as the kernel takes it. Numba would compile again for one that is strided or read-only."""
    if array is None:
        return _EMPTY
    return array if array.flags.carray and array.dtype == float else np.array(array, float, order="C")
