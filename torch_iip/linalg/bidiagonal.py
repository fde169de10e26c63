"""The Jacobian of a one-step scheme: each step's equations involve that step and the end of the last.

Systems are solved by block forward substitution, or by back substitution for the transpose.

Reference: Golub and Van Loan (2013), Matrix Computations, fourth edition, section 3.1.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import private_api
from . import bidiagonal_kernels as kernels
from .operator import Operator, Sweep
from .options import LINEAR


class BlockBidiagonal(Operator):
    """Block lower-bidiagonal matrices: `diagonal` is (batch, N, n, n) and `lower` is (batch, N - 1, n, r).

    `lower[:, k]` multiplies the last r <= n entries of block k, in block row k + 1. A vector is any tensor
    that reshapes to (batch, N, n). `compiled=False` selects the plain torch code that other devices run.
    """

    def __init__(self, diagonal: Tensor, lower: Tensor, compiled: bool = True) -> None:
        self.diagonal, self.lower = diagonal, lower
        self.compiled = compiled and diagonal.is_cpu and diagonal.shape[-1] <= LINEAR.max_compiled_block
        self._shape = diagonal.shape[:3]

    def matvec(self, x: Tensor, transposed: bool = False) -> Tensor:
        n, r = self.lower.shape[2:]
        blocks = x.reshape(*self._shape, 1)
        if transposed:
            product = self.diagonal.mT @ blocks + pad(self.lower.mT @ blocks[:, 1:], (0, 0, n - r, 0, 0, 1))
        else:
            product = self.diagonal @ blocks + pad(self.lower @ blocks[:, :-1, n - r :], (0, 0, 0, 0, 1, 0))
        return product.reshape(x.shape)

    def solve(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        if self._compiled_for(rhs):
            x = kernels.batch_solve(_array(self.diagonal), _array(self.lower), self._blocks(rhs), transposed)
            return torch.from_numpy(x.reshape(rhs.shape))
        n, r = self.lower.shape[2:]
        lu, pivots = self._factors
        blocks = rhs.reshape(*self._shape, 1).unbind(1)
        solved: list[Tensor] = []
        order = range(len(blocks))
        if transposed:
            order = order[::-1]
        for k in order:
            block = blocks[k]
            if solved and transposed:
                block = block - pad(self.lower[:, k].mT @ solved[-1], (0, 0, n - r, 0))
            elif solved:
                block = block - self.lower[:, k - 1] @ solved[-1][:, n - r :]
            solved.append(torch.linalg.lu_solve(lu[:, k], pivots[:, k], block, adjoint=transposed))
        return torch.stack(solved[::-1] if transposed else solved, dim=1).reshape(rhs.shape)

    def norm_bound(self) -> Tensor:
        n, r = self.lower.shape[2:]
        diagonal, lower = self.diagonal.abs(), self.lower.abs()
        rows = diagonal.sum(3) + pad(lower.sum(3), (0, 0, 1, 0))
        columns = diagonal.sum(2) + pad(lower.sum(2), (n - r, 0, 0, 1))
        return (rows.amax((1, 2)) * columns.amax((1, 2))).sqrt()

    def landweber(self, rhs: Tensor, start: Tensor, max_iter: int, tol: float = 0.0, transposed: bool = False) -> Sweep:
        if not self._compiled_for(rhs):
            return super().landweber(rhs, start, max_iter, tol, transposed)
        arrays = _array(self.diagonal), _array(self.lower), self._blocks(rhs), self._blocks(start)
        x, iterations, residual = kernels.batch_landweber(*arrays, max_iter, tol, transposed)
        return Sweep(*map(torch.from_numpy, (x.reshape(rhs.shape), iterations, residual)))

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.lu_factor_ex(self.diagonal)[:2]

    def _compiled_for(self, vector: Tensor) -> bool:
        # The gradients of `torch.autograd.grad(..., is_grads_batched=True)` have no memory to hand over.
        return self.compiled and private_api.has_storage(vector)

    def _blocks(self, vector: Tensor) -> np.ndarray:
        return _array(vector).reshape(self._shape)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))
