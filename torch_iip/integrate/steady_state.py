"""Finding a steady state by integrating until nothing changes.

Unlike a root of the rates, a state found in this way is stable, and keeps the conserved sums of the start.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .solver import Accuracy, BudgetError, NoSteadyStateError, SimulationError

# From the first states (U, W) and the times (T,) to the solution (T, U, W).
SegmentSolver = Callable[..., np.ndarray]


@dataclass(frozen=True)
class SteadyStateOptions:
    """How long to look for a steady state.

    Attributes:
        growth: each segment lasts this many times as long as the one before. A stiff solver's steps grow
            geometrically near a steady state, so a long segment costs little more than a short one.
        segments: how many are tried. Together they span 14 orders of magnitude, nearly all that float64 resolves.
        extinct: a state below this share of its absolute tolerance is set to zero. Otherwise the solver would follow
            what is left of it as if it mattered.
        torch_steps: the steps allowed in one segment of the torch integrator, so that an oscillator fails quickly.
    """

    growth: float = 100.0
    segments: int = 7
    extinct: float = 1e-3
    torch_steps: int = 2000


STEADY_STATE = SteadyStateOptions()


def steady_state(
    solve: SegmentSolver, y: np.ndarray, now: float, t: np.ndarray, size: np.ndarray, accuracy: Accuracy
) -> np.ndarray:
    """The states and sensitivities (U, W) at which `y` settles from the time `now` on.

    The times `t` of the run set the length of the first segment. The state is steady once the second half of a
    segment changes it by less than the tolerance.
    """
    length, least = float(np.ptp(t)) or 1.0, accuracy.floor * size
    for _ in range(STEADY_STATE.segments):
        length *= STEADY_STATE.growth
        try:
            _, halfway, y = solve(y, now + length * np.array([0.0, 0.5, 1.0]))
        except SimulationError as error:
            kind = NoSteadyStateError if isinstance(error, BudgetError) else type(error)
            raise kind(error.time, t[:0], error.u[:0]) from None
        now += length
        change = np.abs(y - halfway) / accuracy.rtol
        states_are_steady = (change[:, 0] <= np.abs(y[:, 0]) + least).all()
        if states_are_steady and (change.max(1) <= accuracy.sensitivity_factor * (np.abs(y).max(1) + least)).all():
            y[np.abs(y[:, 0]) < STEADY_STATE.extinct * accuracy.rtol * least, 0] = 0.0
            return y
    raise NoSteadyStateError(now, t[:0], np.zeros((0, len(y))))
