"""The interface of a Jacobian, and Landweber's iteration for any that has it.

Reference: Landweber (1951), An iteration formula for Fredholm integral equations of the first kind, Amer. J. Math. 73.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor


class Sweep(NamedTuple):
    """Where a Landweber iteration stopped. `iterations` and `residual` have shape (batch,)."""

    solution: Tensor
    iterations: Tensor
    residual: Tensor  # |A x - b| / |b|


class Operator(ABC):
    """A batch of square matrices. Vectors have shape (batch, ...), and results the shape of the argument.

    Operators hold plain numbers: nothing is differentiated through them.
    """

    obstacle = "singular or not finite"  # What it means when `solve` fails, for error messages.

    @abstractmethod
    def matvec(self, x: Tensor, transposed: bool = False) -> Tensor:
        """A x, or A' x."""

    @abstractmethod
    def solve(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        """The x of A x = rhs, or of A' x = rhs. It is not finite for a sample whose matrix is singular."""

    @abstractmethod
    def norm_bound(self) -> Tensor:
        """An upper bound of each spectral norm, of shape (batch,)."""

    def least_squares(self, rhs: Tensor) -> Tensor:
        """Like `solve`, but an operator that can be rank-deficient then applies its pseudo-inverse."""
        return self.solve(rhs)

    def landweber(self, rhs: Tensor, start: Tensor, max_iter: int, tol: float = 0.0, transposed: bool = False) -> Sweep:
        """Repeat x += A'(rhs - A x) / bound**2 from `start`, until |A'(rhs - A x)| <= tol * bound * |rhs|."""
        bound, size = self.norm_bound(), sample_norm(rhs)
        step = per_sample(bound**-2, rhs)
        x, iterations = start, torch.zeros_like(size, dtype=torch.int64)
        for _ in range(max_iter):
            descent = self.matvec(rhs - self.matvec(x, transposed), not transposed)
            moving = ~(sample_norm(descent) <= tol * bound * size)  # Written so that NaN spreads to x.
            if not moving.any():
                break
            x = torch.where(per_sample(moving, x), x + step * descent, x)
            iterations = iterations + moving
        residual = sample_norm(rhs - self.matvec(x, transposed))
        return Sweep(x, iterations, residual / torch.where(size > 0, size, 1))


class Transposed(Operator):
    """The transpose of an operator, sharing its factors."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def matvec(self, x: Tensor, transposed: bool = False) -> Tensor:
        return self.operator.matvec(x, not transposed)

    def solve(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        return self.operator.solve(rhs, not transposed)

    def norm_bound(self) -> Tensor:
        return self.operator.norm_bound()

    def landweber(self, rhs: Tensor, start: Tensor, max_iter: int, tol: float = 0.0, transposed: bool = False) -> Sweep:
        return self.operator.landweber(rhs, start, max_iter, tol, not transposed)


def sample_norm(x: Tensor, order: float = 2) -> Tensor:
    """The norm of each sample: (batch, ...) to (batch,)."""
    return torch.linalg.vector_norm(x.reshape(len(x), -1), order, dim=1)


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Reshape (batch,) so that it broadcasts against (batch, ...)."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
