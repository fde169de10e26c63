"""Running a fitted model forward with LSODA, a solver that shares nothing with the fit."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import LSODA

from ..errors import NumericalError
from ..formulas.forcing import Forcing
from .system import System


class BlowUpError(NumericalError):
    """The solution could not be continued past `time`. `t` (K,) and `u` (K, U) hold the part that was computed."""

    def __init__(self, time: float, t: np.ndarray, u: np.ndarray) -> None:
        super().__init__(time, t, u)
        self.time, self.t, self.u = time, t, u

    def __str__(self) -> str:
        return (
            f"The model blows up or becomes singular at t = {self.time:.10g}. Simulate over a shorter time or from "
            f"another state. The error's attributes t and u hold the {len(self.t)} samples before that."
        )


def right_hand_side(
    system: System, p: np.ndarray, forcing: Forcing | None
) -> Callable[[float, np.ndarray], np.ndarray]:
    """f(t, u) on NumPy arrays (U,), as SciPy's solvers take it."""
    weights, states = system.weights(p), len(system.states)
    template = system.points(np.zeros(1), np.zeros((1, states)), np.zeros((1, len(system.inputs))), p)

    def rate(t: float, u: np.ndarray) -> np.ndarray:
        point = template.copy()
        point[0, 0], point[1 : 1 + states, 0] = t, u
        if system.inputs and forcing is not None:
            point[1 + states : 1 + states + len(system.inputs)] = forcing(np.array([t])).T
        return system.rates(point, weights)[0]

    return rate


def simulate(
    system: System,
    p: np.ndarray,
    u0: np.ndarray,
    t: np.ndarray,
    scale: np.ndarray,
    forcing: Forcing | None = None,
    tolerance: float = 1e-10,
    max_steps: int = 1_000_000,
) -> np.ndarray:
    """The states (T, U) at the times `t` (T,), which rise or fall, from `u0` (U,) at the first.

    `scale` (U,) is the size of each state, and `tolerance` is relative to it.
    """
    rate, origin = right_hand_side(system, p, forcing), t[0]
    # Time counts from the start, or epoch seconds would leave too few digits for small steps.
    direction = -1.0 if t[-1] < origin else 1.0
    elapsed = direction * (t - origin)
    # A long step could pass over a pulse of the input.
    longest = np.median(np.diff(np.unique(forcing.t))) if system.inputs and forcing is not None else np.inf
    u = np.tile(np.asarray(u0, float), (len(t), 1))
    done, limit = int(np.searchsorted(elapsed, 0, "right")), 1e12 * (scale + np.abs(u[0]))
    if done == len(t):
        return u
    solver = LSODA(
        lambda s, y: direction * rate(origin + direction * s, y),
        0.0, u[0], elapsed[-1], max_step=longest, rtol=tolerance, atol=1e-2 * tolerance * scale,
    )  # fmt: skip
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "lsoda")  # a failure is raised below, with its time
        for _ in range(max_steps):
            reached = solver.t
            solver.step()
            if solver.status == "failed" or solver.t == reached or not (np.abs(solver.y) < limit).all():
                break
            if solver.t >= elapsed[done]:
                stop = int(np.searchsorted(elapsed, solver.t, "right"))
                u[done:stop], done = solver.dense_output()(elapsed[done:stop]).T, stop
                if done == len(t):
                    return u
    raise BlowUpError(origin + direction * reached, t[:done], u[:done])
