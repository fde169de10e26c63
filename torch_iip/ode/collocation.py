"""An ODE on a given grid, discretised by collocation as one implicit problem for the whole trajectory.

With the Runge-Kutta matrix A of the scheme, the stages U of a step of length h from u satisfy U - u - h A f(U) = 0.
A step depends only on the end of the one before, so the Jacobian of all these equations is block bidiagonal.

Reference: Hairer, Norsett and Wanner (1993), Solving Ordinary Differential Equations I, section II.7.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..implicit.linearisation import Linearisation
from ..implicit.problem import Problem
from ..linalg.bidiagonal import BlockBidiagonal
from ..linalg.operator import Operator
from .schemes import Scheme


class LinearisedSteps(NamedTuple):
    """The equations of N steps near a point."""

    rates: Tensor  # (batch, N, nodes, U): f at the nodes.
    operator: Operator  # dF/du.
    times_jacobian: Callable[[Tensor], Tensor]  # df/du at each node, times vectors shaped like the rates.
    filtered: Callable[[Tensor], Tensor]  # Vectors (batch, N or fewer, U) after a short implicit Euler step of each.


class Collocation(Problem):
    """du/dt = f(t, u, *rest), discretised by `scheme`. The parameters are (u0, t, *rest).

    u0 is (batch, U) and t is (batch, N + 1) or (1, N + 1). The unknown is (batch, N, stages, U): u at the
    stages of each step, the last of which is the step's end. `f` maps times (batch or 1, P) and states
    (batch, P, U) to (batch, P, U), treating each of the batch * P points apart.
    """

    def __init__(self, f: Callable[..., Tensor], scheme: Scheme) -> None:
        self.f, self.scheme = f, scheme

    def residual(self, u: Tensor, *params: Tensor) -> Tensor:
        u0, t, *rest = params
        times, states = self.points(u, u0, t)
        return self.defect(u, u0, t, self.at_nodes(self.f(times, states, *rest)))

    def jacobian(self, u: Tensor, *params: Tensor) -> Operator:
        return self.linearised(u, *params).operator

    def linearised(self, u: Tensor, *params: Tensor, zero_nonfinite: bool = False) -> LinearisedSteps:
        """With `zero_nonfinite`, a derivative that is not finite, as that of sqrt(u) at 0, counts as zero."""
        u0, t, *rest = params
        times, states = self.points(u, u0, t)
        local = Linearisation(partial(self.f, times), states, rest)
        jacobians = self.at_nodes(local.jacobians(states.shape))
        if zero_nonfinite:
            jacobians = jacobians.nan_to_num(0, 0, 0)

        def filtered(x: Tensor) -> Tensor:
            scaled = (t.diff().to(x.dtype)[..., None, None] * jacobians[:, :, 0])[:, : x.shape[1]]
            matrix = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device) - scaled / len(self.scheme.nodes)
            return torch.linalg.solve_ex(matrix, x[..., None])[0][..., 0]

        def times_jacobian(x: Tensor) -> Tensor:
            return (jacobians @ x[..., None])[..., 0]

        return LinearisedSteps(self.at_nodes(local.value), self.operator(t, jacobians), times_jacobian, filtered)

    def points(self, u: Tensor, u0: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """The times and states at which f is needed, each point once."""
        times = torch.lerp(t[:, :-1, None], t[:, 1:, None], t.new_tensor(self.scheme.stages)).flatten(1)
        if self.scheme.uses_start:
            return torch.cat([t[:, :1], times], 1), torch.cat([u0[:, None], u.flatten(1, 2)], 1)
        return times, u.flatten(1, 2)

    def at_nodes(self, values: Tensor) -> Tensor:
        """Regroup values at the `points`, (batch, P, ...), by step: (batch, N, nodes, ...)."""
        stages = len(self.scheme.stages)
        if not self.scheme.uses_start:
            return values.unflatten(1, (-1, stages))
        return torch.cat([values[:, :-1:stages, None], values[:, 1:].unflatten(1, (-1, stages))], 2)

    def defect(self, u: Tensor, u0: Tensor, t: Tensor, rates: Tensor) -> Tensor:
        """The collocation defect, which is the residual of this problem, given f at the nodes."""
        increments = t.diff().to(u.dtype)[..., None, None] * (u.new_tensor(self.scheme.weights) @ rates)
        return u - trajectory(u, u0)[:, :-1, None] - increments

    def operator(self, t: Tensor, jacobians: Tensor) -> BlockBidiagonal:
        """dF/du, given df/du at the nodes."""
        batch, steps, _, states, _ = jacobians.shape
        size = len(self.scheme.stages) * states
        weights = t.diff().to(jacobians.dtype)[..., None, None] * jacobians.new_tensor(-self.scheme.weights)
        blocks = weights[:, :, :, None, :, None] * jacobians.transpose(2, 3)[:, :, None]
        blocks = blocks.reshape(batch, steps, size, -1)
        identity = torch.eye(size, dtype=blocks.dtype, device=blocks.device)
        lower = -identity[:states, :states].repeat(size // states, 1)
        if self.scheme.uses_start:
            lower = lower + blocks[:, 1:, :, :states]
        return BlockBidiagonal(blocks[..., -size:] + identity, lower.expand(batch, steps - 1, size, states))


def trajectory(u: Tensor, u0: Tensor) -> Tensor:
    """The states on the grid, (batch, N + 1, U), from the stages (batch, N, stages, U) and the start."""
    return torch.cat([u0[:, None], u[:, :, -1]], 1)
