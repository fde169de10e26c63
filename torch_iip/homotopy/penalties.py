"""The two parts of the objective h(u) + alpha * g(m). Any smooth torch callable can replace either.

References:
    Tibshirani (1996), Regression shrinkage and selection via the lasso, J. R. Stat. Soc. B 58, for the L1 norm.
    Yuan and Lin (2006), Model selection and estimation in regression with grouped variables, J. R. Stat. Soc. B 68.
    Rudin, Osher and Fatemi (1992), Nonlinear total variation based noise removal algorithms, Physica D 60.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InputError
from .options import PATH


def squared_error(u: Tensor, d: Tensor) -> Tensor:
    """|u - d|**2 for predictions and data of one shape. It is a sum, which the paper's step length presumes."""
    return torch.nn.functional.mse_loss(u, d, reduction="sum")


@dataclass(frozen=True)
class Tikhonov:
    """sum(m**2), for an m that is small and smooth in the data."""

    def __call__(self, m: Tensor) -> Tensor:
        return m.square().sum()


@dataclass(frozen=True)
class _Rounded:
    eps: float = 1e-4

    def __post_init__(self) -> None:
        if not 0 < self.eps < math.inf:
            raise InputError(
                f"{type(self).__name__} has no derivative at zero unless eps > 0, but got {self.eps}. Try 1e-4."
            )


@dataclass(frozen=True)
class SmoothedL1(_Rounded):
    """sum(sqrt(m**2 + eps**2)), the L1 norm with its corner rounded, for an m with few non-zero entries."""

    def __call__(self, m: Tensor) -> Tensor:
        return torch.hypot(m, m.new_full((), self.eps)).sum()

    def sharpened(self, m: Tensor) -> Tensor:
        return m * (m.abs() > PATH.corner_width * self.eps)


@dataclass(frozen=True)
class GroupSparsity(_Rounded):
    """The sum of the rounded norms of m along `dim`, for an m with few non-zero rows."""

    dim: int = -1

    def __call__(self, m: Tensor) -> Tensor:
        return (m.square().sum(self.dim) + self.eps**2).sqrt().sum()

    def sharpened(self, m: Tensor) -> Tensor:
        return m * (m.norm(dim=self.dim, keepdim=True) > PATH.corner_width * self.eps)


@dataclass(frozen=True)
class TotalVariation(_Rounded):
    """The sum of the rounded lengths of m's forward differences over all its axes, for an m of flat pieces."""

    eps: float = 1e-2

    def __call__(self, m: Tensor) -> Tensor:
        differences = (m.diff(dim=dim, append=m.narrow(dim, -1, 1)) for dim in range(m.ndim))
        return sum((each.square() for each in differences), m.new_full((), self.eps**2)).sqrt().sum()
