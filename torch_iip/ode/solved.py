"""The part of `odeint` that is differentiated: collocation on the mesh that the survey found."""

import torch
from torch import Tensor

from ..implicit.errors import ChangedFunctionError
from ..implicit.newton import Newton
from ..implicit.problem import Problem
from ..linalg.bidiagonal import BlockBidiagonal
from ..linalg.operator import Operator
from .collocation import Collocation
from .march import Control


class Solved(Problem):
    """A collocation problem whose guess is its root already, so that only derivatives remain."""

    def __init__(self, collocation: Collocation, control: Control) -> None:
        self.collocation, self.control = collocation, control

    def residual(self, u: Tensor, *params: Tensor) -> Tensor:
        return self.collocation.residual(u, *params)

    def solve(self, newton: Newton, guess: Tensor, *params: Tensor) -> Tensor:
        return guess.clone(memory_format=torch.contiguous_format)

    def jacobian(self, u: Tensor, *params: Tensor) -> Operator:
        u0, t, *_ = params
        slopes, operator, *_ = self.collocation.linearised(u, *params)
        # This shows a change that torch cannot see, as inside NumPy. Each step is checked on its own, since a chaotic
        # system would amplify rounding along the trajectory.
        if isinstance(operator, BlockBidiagonal):
            steps = BlockBidiagonal(operator.diagonal, torch.zeros_like(operator.lower))
            drift = steps.solve(self.collocation.defect(u, u0, t, slopes)).abs()
            if (drift > 10 * (self.control.atol + self.control.rtol * u.abs().amax((2, 3), keepdim=True))).any():
                raise ChangedFunctionError
        return operator
