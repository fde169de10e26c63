"""The two parts of the paper's objective h(u) + alpha * g(m). Any torch callable can replace either."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InputError


def squared_error(u: Tensor, d: Tensor) -> Tensor:
    """|u - d|**2 for states and samples (T, U). It is a sum, which the paper's step length presumes."""
    return torch.nn.functional.mse_loss(u, d, reduction="sum")


@dataclass(frozen=True)
class SmoothedL1:
    """sum(sqrt(m**2 + eps**2)) over coefficients (terms, U): the L1 norm with its corner rounded."""

    eps: float = 1e-4

    def __post_init__(self) -> None:
        if not 0 < self.eps < math.inf:
            raise InputError(f"SmoothedL1 has no slope at zero unless eps > 0, but got {self.eps}. Try 1e-4.")

    def __call__(self, m: Tensor) -> Tensor:
        return torch.hypot(m, m.new_full((), self.eps)).sum()
