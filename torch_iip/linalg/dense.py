"""A Jacobian with no structure, solved by LU factorisation with partial pivoting after equilibration.

Reference: Golub and Van Loan (2013), Matrix Computations, fourth edition, sections 3.4 and 3.5.
"""

from functools import cached_property

import torch
from torch import Tensor

from .operator import Operator, per_sample
from .options import LINEAR


class Dense(Operator):
    """Matrices of shape (batch, n, n), factorised once, on the first solve."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def matvec(self, x: Tensor, transposed: bool = False) -> Tensor:
        matrix = self.matrix.mT if transposed else self.matrix
        return (matrix @ x.reshape(len(x), -1, 1)).reshape(x.shape)

    def solve(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        lu, pivots, rows, columns, singular = self._factors
        before, after = (columns, rows) if transposed else (rows, columns)
        x = torch.linalg.lu_solve(lu, pivots, rhs.reshape(before.shape) / before, adjoint=transposed) / after
        return x.masked_fill(per_sample(singular, x), torch.nan).reshape(rhs.shape)

    def least_squares(self, rhs: Tensor) -> Tensor:
        x = self.solve(rhs)
        deficient = self._factors[-1] & self.matrix.isfinite().all(dim=(1, 2))
        if deficient.any():
            truncated = Dense(torch.linalg.pinv(self.matrix[deficient]))
            x[deficient] = truncated.matvec(rhs[deficient])
        return x

    def norm_bound(self) -> Tensor:
        size = self.matrix.abs()
        return (size.sum(1).amax(1) * size.sum(2).amax(1)).sqrt()

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The LU factors, their pivots, the scales of the rows and the columns, and which matrices are singular."""
        # Rows and columns are equilibrated first, so that a small pivot means singular, not badly scaled.
        precision = torch.finfo(self.matrix.dtype)
        rows = self.matrix.abs().amax(2, keepdim=True).clamp_min(precision.tiny)
        scaled = self.matrix / rows
        columns = scaled.abs().amax(1, keepdim=True).clamp_min(precision.tiny)
        lu, pivots, _ = torch.linalg.lu_factor_ex(scaled / columns)
        smallest = lu.diagonal(dim1=1, dim2=2).abs().amin(1)
        is_regular = smallest > LINEAR.singular_pivot * lu.shape[1] ** 0.5 * precision.eps
        return lu, pivots, rows, columns.mT, ~is_regular
