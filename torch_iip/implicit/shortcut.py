"""A solution that was found by quicker means, and leaves its harder derivatives to the general solver."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.operator import Identity, Operator
from .newton import Newton
from .problem import Problem


class Shortcut(Problem):
    """u - general(*params) = 0, where the guess is the root already. A subclass gives a quick `pullback`.

    Args:
        general: The same solution in differentiable torch. Only derivatives beyond the first call it.
    """

    def __init__(self, general: Callable[..., Tensor]) -> None:
        self.general = general

    def residual(self, u: Tensor, *params: Tensor) -> Tensor:
        return u - self.general(*params)

    def solve(self, newton: Newton, guess: Tensor, *params: Tensor) -> Tensor:
        return guess.clone(memory_format=torch.contiguous_format)

    def jacobian(self, u: Tensor, *params: Tensor) -> Operator:
        return Identity()
