"""The part of an implicit solve that is differentiated: collocation on the mesh that the adaptive solve found.

The mesh is held fixed, and the implicit function theorem is applied to the collocation equations. This is the discrete
adjoint, or "discretise, then optimise": the gradient is exactly that of the computed solution.

Reference: Hager (2000), Runge-Kutta methods in optimal control and the transformed adjoint system, Numerische
Mathematik 87.
"""

import torch
from torch import Tensor

from ..implicit.errors import ChangedFunctionError
from ..implicit.newton import Newton
from ..implicit.problem import Problem
from ..linalg.bidiagonal import BlockBidiagonal
from ..linalg.operator import Operator
from .collocation import Collocation
from .options import IMPLICIT, SolveSettings


class ConvergedCollocation(Problem):
    """A collocation problem whose guess is its root already, so that only derivatives remain."""

    def __init__(self, collocation: Collocation, settings: SolveSettings) -> None:
        self.collocation, self.settings = collocation, settings

    def residual(self, u: Tensor, *params: Tensor) -> Tensor:
        return self.collocation.residual(u, *params)

    def solve(self, newton: Newton, guess: Tensor, *params: Tensor) -> Tensor:
        return guess.clone(memory_format=torch.contiguous_format)

    def jacobian(self, u: Tensor, *params: Tensor) -> Operator:
        u0, t, *_ = params
        rates, operator, *_ = self.collocation.linearised(u, *params)
        # This shows a change that torch cannot see, as inside NumPy. Each step is checked on its own, since a chaotic
        # system would amplify rounding along the trajectory.
        if isinstance(operator, BlockBidiagonal):
            steps = BlockBidiagonal(operator.diagonal, torch.zeros_like(operator.lower))
            drift = steps.solve(self.collocation.defect(u, u0, t, rates)).abs()
            tolerance = self.settings.atol + self.settings.rtol * u.abs().amax((2, 3), keepdim=True)
            if (drift > IMPLICIT.max_drift * tolerance).any():
                raise ChangedFunctionError
        return operator
