"""The part of `odeint` that is differentiated: collocation on the mesh that the survey found."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..implicit.errors import ChangedFunctionError
from ..implicit.newton import Newton
from ..linalg.bidiagonal import BlockBidiagonal
from .collocation import Collocation
from .march import Control


class Solved(Collocation):
    """A collocation problem whose guess is its root already, so that only derivatives remain."""

    def __init__(self, slopes: Callable[..., Tensor], control: Control) -> None:
        super().__init__(slopes, control.scheme)
        self.control = control

    def solve(self, newton: Newton, guess: Tensor, *params: Tensor) -> Tensor:
        return guess.clone(memory_format=torch.contiguous_format)

    def jacobian(self, u: Tensor, *params: Tensor) -> BlockBidiagonal:
        u0, t, *_ = params
        slopes, jacobians = self.linearise(u, *params)
        operator = self.operator(t, jacobians)
        # Each step is checked on its own, since a chaotic system would amplify rounding along the trajectory.
        steps = BlockBidiagonal(operator.diagonal, torch.zeros_like(operator.lower))
        drift = steps.solve(self.defect(u, u0, t, slopes)).abs()
        if (drift > 10 * (self.control.atol + self.control.rtol * u.abs().amax((2, 3), keepdim=True))).any():
            raise ChangedFunctionError
        return operator
