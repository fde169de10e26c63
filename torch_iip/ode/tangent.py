"""Error control for the derivatives of implicit steps, by one forward sensitivity.

The integration loop carries a tangent v' = J v + b from v = 0, where J is df/du. The forcing b is the change of f with
all the parameters at once, plus a random constant that excites every mode. The tangent's equation is linear, so it
costs one more solve with Newton's matrix: the staggered direct method.

Reference: Caracotsios and Stewart (1985), Sensitivity analysis of initial value problems with mixed ODEs and algebraic
equations, Computers & Chemical Engineering 9.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .collocation import Collocation, LinearisedSteps
from .options import IMPLICIT


class TangentErrorControl:
    """The tangent along the accepted steps, and its error on the steps of a window.

    Args:
        forcing: maps times and states to b, with the shapes of a `Collocation`'s f.
        u0, t: the start (batch, U) and the output times (batch or 1, T).
        allowed: the tolerance, relative to the largest value of the tangent so far.
    """

    def __init__(self, forcing: Callable[[Tensor, Tensor], Tensor], u0: Tensor, t: Tensor, allowed: float) -> None:
        self._span = (t[:, -1] - t[:, 0]).abs().max().item()
        self._excitation = (
            torch.empty_like(u0).normal_(generator=torch.Generator(u0.device).manual_seed(0)) / self._span
        )
        self._forcing = lambda times, states: forcing(times, states).nan_to_num(0, 0, 0) + self._excitation[:, None]
        self._allowed = allowed
        # The tangent, its rate and its largest size so far, at the end of the accepted steps.
        self._front = (
            torch.zeros_like(u0),
            self._forcing(t[:, :1], u0[:, None])[:, 0],
            torch.full_like(u0[:, 0], IMPLICIT.tangent_min_size),
        )

    def errors(self, problem: Collocation, local: LinearisedSteps, u: Tensor, u0: Tensor, t: Tensor) -> Tensor:
        """(batch, N) in tolerances, for the steps whose stages `u` start from `u0`."""
        (start, rate, peak), scheme, h = self._front, problem.scheme, t.diff().to(u.dtype)
        forcings = problem.at_nodes(self._forcing(*problem.points(u, u0, t)))
        # The tangent less its start begins at zero, as the operator's unknowns do.
        forcings = forcings + local.times_jacobian(start[:, None, None].expand_as(forcings))
        rise = local.operator.solve(h[..., None, None] * (u.new_tensor(scheme.weights) @ forcings))
        rates = forcings + local.times_jacobian(problem.at_nodes(problem.points(rise, torch.zeros_like(u0), t)[1]))
        ends, end_rates = start[:, None] + rise[:, :, -1], rates[:, :, -1]
        peaks = ends.abs().amax(2).cummax(1).values.maximum(peak[:, None])
        self._ends = ends, end_rates, peaks
        if not scheme.uses_start:
            rates = torch.cat([torch.cat([rate[:, None], end_rates[:, :-1]], 1)[:, :, None], rates], 2)
        defect = local.filtered(h[..., None] * (u.new_tensor(_divided_difference((0.0, *scheme.stages))) @ rates))
        errors = (defect.abs().amax(2) / (self._allowed * peaks)).nan_to_num(0, 0, 0)
        # At a jump or in a transient it falls slowly with the step, so a failure is made to count for more.
        can_shorten = h.abs() > IMPLICIT.tangent_min_step * self._span
        return torch.where(can_shorten, errors.maximum(errors**3), errors.clamp_max(0.5))

    def advance(self, steps: int) -> None:
        """Accept the first `steps` of those whose errors were last computed."""
        if steps:
            end, rate, peak = (each[:, steps - 1].nan_to_num(0, 0, 0) for each in self._ends)
            self._front = end, rate, peak


def _divided_difference(nodes: tuple[float, ...]) -> np.ndarray:
    """The weights of the highest divided difference, scaled so that a jump at the first node counts in full."""
    gaps = np.subtract.outer(nodes, nodes) + np.eye(len(nodes))
    return np.asarray(gaps[0].prod() / gaps.prod(1))
