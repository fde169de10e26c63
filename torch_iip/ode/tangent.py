"""Error control for the derivatives of implicit steps.

The march carries one tangent v' = J v + b from v = 0. The push b is how f changes with all the parameters at once,
plus a random constant that stirs every mode. The tangent is linear, so it costs one more solve with Newton's matrix.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .collocation import Collocation, Linearised

# It shortens no step below this share of the span, so that a cusp of f cannot stall the march.
SHORTEST = 1e-5
# The stirring alone would take it to about 1. A stiff transient far below that need not be followed.
LEAST_SIZE = 0.03


class Tangent:
    """`push` maps times and states to b, as a `Collocation`'s slopes do. `u0` is (batch, U) and `t` (., T)."""

    def __init__(self, push: Callable[[Tensor, Tensor], Tensor], u0: Tensor, t: Tensor, allowed: float) -> None:
        self._span = (t[:, -1] - t[:, 0]).abs().max().item()
        self._stir = torch.empty_like(u0).normal_(generator=torch.Generator(u0.device).manual_seed(0)) / self._span
        self._push = lambda times, states: push(times, states).nan_to_num(0, 0, 0) + self._stir[:, None]
        self._allowed = allowed
        self._front = (
            torch.zeros_like(u0),
            self._push(t[:, :1], u0[:, None])[:, 0],
            torch.full_like(u0[:, 0], LEAST_SIZE),
        )

    def errors(self, problem: Collocation, local: Linearised, u: Tensor, u0: Tensor, t: Tensor) -> Tensor:
        """(batch, N) in tolerances, for the steps whose stages `u` start from `u0`."""
        (start, slope, peak), scheme, h = self._front, problem.scheme, t.diff().to(u.dtype)
        pushes = problem.at_nodes(self._push(*problem.points(u, u0, t)))
        # The tangent less its start begins at zero, as the operator's unknowns do.
        pushes = pushes + local.times_jacobian(start[:, None, None].expand_as(pushes))
        rise = local.operator.solve(h[..., None, None] * (u.new_tensor(scheme.weights) @ pushes))
        slopes = pushes + local.times_jacobian(problem.at_nodes(problem.points(rise, torch.zeros_like(u0), t)[1]))
        ends, end_slopes = start[:, None] + rise[:, :, -1], slopes[:, :, -1]
        peaks = ends.abs().amax(2).cummax(1).values.maximum(peak[:, None])
        self._ends = ends, end_slopes, peaks
        if not scheme.uses_start:
            slopes = torch.cat([torch.cat([slope[:, None], end_slopes[:, :-1]], 1)[:, :, None], slopes], 2)
        defect = local.damped(h[..., None] * (u.new_tensor(_roughness((0.0, *scheme.stages))) @ slopes))
        errors = (defect.abs().amax(2) / (self._allowed * peaks)).nan_to_num(0, 0, 0)
        # At a jump or in a transient it falls slowly with the step, so a failure is made to count for more.
        return torch.where(h.abs() > SHORTEST * self._span, errors.maximum(errors**3), errors.clamp_max(0.5))

    def advance(self, steps: int) -> None:
        """Past that many of the steps that were last judged."""
        if steps:
            end, slope, peak = (each[:, steps - 1].nan_to_num(0, 0, 0) for each in self._ends)
            self._front = end, slope, peak


def _roughness(nodes: tuple[float, ...]) -> np.ndarray:
    """The weights of the highest divided difference, scaled so that a jump at the first node counts in full."""
    gaps = np.subtract.outer(nodes, nodes) + np.eye(len(nodes))
    return np.asarray(gaps[0].prod() / gaps.prod(1))
