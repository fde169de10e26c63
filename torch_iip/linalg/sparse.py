"""A Jacobian with few non-zeros, factorised by SuperLU on the CPU, and the greedy colouring of its rows.

References:
    Demmel, Eisenstat, Gilbert, Li and Liu (1999), A supernodal approach to sparse partial pivoting,
        SIAM J. Matrix Anal. Appl. 20.
    Coleman and More (1983), Estimation of sparse Jacobian matrices and graph coloring problems,
        SIAM J. Numer. Anal. 20.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from .jit import kernel
from .operator import Operator


class Sparse(Operator):
    """One matrix, as a batch of one. Vectors have the dtype and device of `like`."""

    def __init__(self, matrix: scipy.sparse.csc_array, like: Tensor) -> None:
        self.matrix, self.like = matrix, like

    def matvec(self, x: Tensor, transposed: bool = False) -> Tensor:
        matrix = self.matrix.T if transposed else self.matrix
        return x.new_tensor(matrix @ x.numpy(force=True).ravel()).reshape(x.shape)

    def solve(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        if self._factors is None:
            return torch.full_like(rhs, torch.nan)
        x = self._factors.solve(rhs.numpy(force=True).ravel(), "T" if transposed else "N")
        return rhs.new_tensor(x).reshape(rhs.shape)

    def norm_bound(self) -> Tensor:
        size = abs(self.matrix)
        return self.like.new_tensor([np.sqrt(size.sum(0).max() * size.sum(1).max())])

    @cached_property
    def _factors(self) -> SuperLU | None:
        try:
            return splu(self.matrix)
        except RuntimeError:  # SuperLU's way to say that the matrix is singular.
            return None


def colour_rows(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """A colour for each row, such that rows of one colour share no column."""
    neighbours = pattern @ pattern.T
    return _colour_greedily(neighbours.indptr, neighbours.indices)


@kernel
def _colour_greedily(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    rows = len(starts) - 1
    colours, barred_for = np.zeros(rows, np.int64), np.full(rows, -1)
    for row in range(rows):
        for other in neighbours[starts[row] : starts[row + 1]]:
            if other < row:
                barred_for[colours[other]] = row
        while barred_for[colours[row]] == row:
            colours[row] += 1
    return colours
