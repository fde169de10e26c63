"""Choosing alpha on the path of any implicit model, without knowing the truth."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from .forward import ModelForward
from .journal import Journal
from .loop import ImplicitPath
from .quasi_newton import QuasiNewton

_HELD_OUT = 0.2
_STEPS_TO_CONVERGE = 1_000


@dataclass(frozen=True)
class Choice:
    """The chosen point of a path.

    Attributes:
        index, alpha, m, u: its place on the path, and what the path holds there.
        rule: "discrepancy" or "held-out".
        misfits: (L,) what the rule compared, the root mean square misfit at each alpha: to all the data, or to
            those held out.
        warnings: what to know before trusting it.
    """

    index: int
    alpha: float
    m: Tensor
    u: Tensor
    rule: str
    misfits: np.ndarray
    warnings: list[str]


def choose(path: ImplicitPath, noise: object) -> Choice:
    """By Morozov's discrepancy principle if the deviation `noise` is known, and else by data that are held out."""
    task, warnings = path.task, []
    if noise is None:
        index, misfits = _by_held_out_data(path)
    elif isinstance(noise, int | float) and 0 < noise < math.inf:
        misfits = _misfits(ModelForward(task), [point.u for point in path.points], ~task.d.isnan())
        # The first alpha that fits as well as the truth would. The noise's own norm varies by about this much.
        reached = np.flatnonzero(misfits <= noise * (1 + 1 / math.sqrt(2 * int((~task.d.isnan()).sum()))))
        index = int(reached[0]) if len(reached) else int(misfits.argmin())
        if not len(reached):
            warnings.append("No alpha fits the data to within the noise. Check the noise and the model.")
    else:
        raise InputError(f"noise={noise!r} cannot be used with an implicit model. Give a standard deviation, or None.")
    if index == len(path) - 1 or (index == 0 and path.points[0].m.any()):
        warnings.append("The chosen alpha is at an end of the path, so a better one may lie beyond. Widen `alphas`.")
    point = path.points[index]
    if not point.diagnostics.get("solver/converged", True):
        warnings.append("The inner method ran out of steps at the chosen alpha. Raise its max_iter.")
    return Choice(index, point.alpha, point.m, point.u, "discrepancy" if noise else "held-out", misfits, warnings)


def _by_held_out_data(path: ImplicitPath) -> tuple[int, np.ndarray]:
    """Trace the path again on most of the data, and see which alpha predicts the rest best."""
    task = path.task
    present = torch.nonzero(~task.d.isnan().flatten())[:, 0]
    if len(present) < 20:
        raise InputError(f"{len(present)} data are too few to hold some out. Give the noise's standard deviation.")
    picks = np.random.default_rng(0).permutation(len(present))[: round(_HELD_OUT * len(present))]
    held = torch.zeros(task.d.numel(), dtype=torch.bool, device=task.d.device)
    held[present[picks]] = True
    held = held.view(task.d.shape)
    method = path.method
    if isinstance(method, QuasiNewton):
        # Where L-BFGS stands when it is cut short depends on rounding. Where it converges does not.
        method = replace(method, max_iter=max(method.max_iter, _STEPS_TO_CONVERGE), tol=min(method.tol, 1e-10))
    solver = method.start(replace(task, d=task.d.masked_fill(held, torch.nan), journal=Journal()))
    # The loss is a sum, so fewer data call for a proportionally weaker penalty.
    states = [solver.advance((1 - _HELD_OUT) * point.alpha).u for point in path.points]
    misfits = _misfits(ModelForward(task), states, held)
    # Few held-out data cannot tell close alphas apart, so take the largest within one standard error of the best.
    return int(np.argmax(misfits**2 <= misfits.min() ** 2 * (1 + math.sqrt(2 / len(picks))))), misfits


@torch.no_grad()
def _misfits(forward: ModelForward, states: list[Tensor], where: Tensor) -> np.ndarray:
    return np.array([float((forward.predicted(u[None]) - forward.d)[where].square().mean().sqrt()) for u in states])
