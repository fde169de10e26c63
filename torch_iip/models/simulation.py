"""Running a fitted model forward."""

from collections.abc import Callable

import numpy as np
import torch

from ..formulas.forcing import Forcing
from ..formulas.solver import Accuracy, BlowUpError, BudgetError, UndefinedError
from ..implicit.errors import IntegrationError
from ..ode.odeint import DEFAULT_MAX_STEPS, odeint
from .dynamics import Dynamics
from .system import System

_CAUSES = {"max_steps": BudgetError, "leaves its domain": UndefinedError}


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
    forcing: Forcing | None,
    accuracy: Accuracy,
) -> np.ndarray:
    """The states (T, U) at the times `t` (T,), which rise or fall, from `u0` (U,) at the first.

    `scale` (U,) is the size of each state.

    Raises:
        SimulationError: with the cause, the time, and the part computed before it.
    """
    used = system.used(p)
    if (solver := system.solver(used)) is None:
        return _in_torch(system, p, u0, t, scale, forcing, accuracy)
    return solver.solve(p[used], u0[:, None], t, scale, accuracy, forcing)[..., 0]


@torch.no_grad()
def _in_torch(
    system: System,
    p: np.ndarray,
    u0: np.ndarray,
    t: np.ndarray,
    scale: np.ndarray,
    forcing: Forcing | None,
    accuracy: Accuracy,
) -> np.ndarray:
    """For terms from a Python callable, which no tape holds."""
    model = Dynamics(system, torch.float64)
    model.assign(p)
    model.inputs = None if forcing is None else forcing.as_torch
    breaks = forcing.pieces.breaks if system.inputs and forcing is not None else t[:0]
    stops = np.union1d(t, breaks[(breaks > t.min()) & (breaks < t.max())])
    order = slice(None, None, -1 if t[-1] < t[0] else 1)
    rows, atol = np.searchsorted(stops, t), accuracy.rtol * float(scale.min()) * 1e-2
    # Each step costs a thousand times as much here, so even a generous budget is no larger than that of `odeint`.
    budget = int(min(accuracy.budget + accuracy.per_stop * len(stops), DEFAULT_MAX_STEPS))
    times = torch.tensor(stops[order].copy())
    try:
        u = odeint(model, torch.tensor(u0), times, rtol=accuracy.rtol, atol=atol, max_steps=budget)
    except IntegrationError as error:
        part = np.asarray(error.partial)[order][rows]
        done = int(np.isfinite(part).all(1).sum())
        kind = next((kind for words, kind in _CAUSES.items() if words in str(error)), BlowUpError)
        kind = UndefinedError if model(t[0], torch.tensor(u0)).isnan().any() else kind
        raise kind(t[0] if error.time is None else error.time, t[:done], part[:done]) from error
    return u.numpy()[order][rows]
