"""Compiled kernels for a block lower-bidiagonal matrix, callable from other kernels.

One matrix is `diagonal` (N, n, n) and `lower` (N - 1, n, r); `lower[k]` multiplies the last r entries of
block k in block row k + 1. Vectors are (N, n). All arrays are C-contiguous. The `batch_` kernels take one
more leading axis. The methods and their sources are those of `bidiagonal` and `operator`.
"""

import numpy as np
from numpy import ndarray

from .jit import kernel


@kernel
def matvec(diagonal: ndarray, lower: ndarray, x: ndarray, transposed: bool, out: ndarray) -> None:
    """out = A x, or A' x."""
    blocks, n = x.shape
    r = lower.shape[2]
    for k in range(blocks):
        for i in range(n):
            total = 0.0
            if transposed:
                for j in range(n):
                    total += diagonal[k, j, i] * x[k, j]
                if k + 1 < blocks and i >= n - r:
                    for j in range(n):
                        total += lower[k, j, i - (n - r)] * x[k + 1, j]
            else:
                for j in range(n):
                    total += diagonal[k, i, j] * x[k, j]
                if k > 0:
                    for j in range(r):
                        total += lower[k - 1, i, j] * x[k - 1, n - r + j]
            out[k, i] = total


@kernel
def solve(diagonal: ndarray, lower: ndarray, x: ndarray, transposed: bool) -> None:
    """Overwrite the right-hand side `x` with the solution of A x = rhs, or of A' x = rhs."""
    blocks, n = x.shape
    r = lower.shape[2]
    system = np.empty((n, n + 1))
    for position in range(blocks):
        k = blocks - 1 - position if transposed else position
        if position > 0 and transposed:
            for i in range(r):
                for j in range(n):
                    x[k, n - r + i] -= lower[k, j, i] * x[k + 1, j]
        elif position > 0:
            for i in range(n):
                for j in range(r):
                    x[k, i] -= lower[k - 1, i, j] * x[k - 1, n - r + j]
        if n == 1:
            x[k, 0] /= diagonal[k, 0, 0]
            continue
        for i in range(n):
            system[i, n] = x[k, i]
            for j in range(n):
                system[i, j] = diagonal[k, j, i] if transposed else diagonal[k, i, j]
        _eliminate(system)
        for i in range(n):
            x[k, i] = system[i, n]


@kernel
def _eliminate(system: ndarray) -> None:
    """Solve [A | b] in place with partial pivoting. For blocks this small a LAPACK call costs far more."""
    n = len(system)
    for column in range(n):
        pivot = column
        for i in range(column + 1, n):
            if abs(system[i, column]) > abs(system[pivot, column]):
                pivot = i
        if pivot != column:
            for j in range(column, n + 1):
                system[column, j], system[pivot, j] = system[pivot, j], system[column, j]
        for i in range(column + 1, n):
            factor = system[i, column] / system[column, column]
            for j in range(column + 1, n + 1):
                system[i, j] -= factor * system[column, j]
    for i in range(n - 1, -1, -1):
        total = system[i, n]
        for j in range(i + 1, n):
            total -= system[i, j] * system[j, n]
        system[i, n] = total / system[i, i]


@kernel
def norm_bound(diagonal: ndarray, lower: ndarray) -> float:
    """sqrt(|A|_1 |A|_inf), which bounds the spectral norm."""
    blocks, n, _ = diagonal.shape
    r = lower.shape[2]
    largest_row = largest_column = 0.0
    for k in range(blocks):
        for i in range(n):
            row = column = 0.0
            for j in range(n):
                row += abs(diagonal[k, i, j])
                column += abs(diagonal[k, j, i])
            if k > 0:
                for j in range(r):
                    row += abs(lower[k - 1, i, j])
            if k + 1 < blocks and i >= n - r:
                for j in range(n):
                    column += abs(lower[k, j, i - (n - r)])
            largest_row, largest_column = max(largest_row, row), max(largest_column, column)
    return np.sqrt(largest_row * largest_column)


@kernel
def landweber(
    diagonal: ndarray, lower: ndarray, rhs: ndarray, x: ndarray, max_iter: int, tol: float, transposed: bool
) -> tuple[int, float]:
    """`Operator.landweber`, in place on `x`. Returns the iterations made and |A x - rhs| / |rhs|."""
    bound, size = norm_bound(diagonal, lower), np.sqrt(np.sum(rhs * rhs))
    step, floor = 1 / bound**2, (tol * bound * size) ** 2
    misfit, descent = np.empty_like(x), np.empty_like(x)
    flat_x, flat_rhs, flat_misfit, flat_descent = x.ravel(), rhs.ravel(), misfit.ravel(), descent.ravel()
    flat_diagonal, flat_lower = diagonal.ravel(), lower.ravel()
    scalar = x.shape[1] == 1
    iterations = 0
    while True:
        if scalar:
            _scalar_matvec(flat_diagonal, flat_lower, flat_x, transposed, flat_misfit)
        else:
            matvec(diagonal, lower, x, transposed, misfit)
        for i in range(x.size):
            flat_misfit[i] -= flat_rhs[i]
        if iterations == max_iter:
            break
        if scalar:
            _scalar_matvec(flat_diagonal, flat_lower, flat_misfit, not transposed, flat_descent)
        else:
            matvec(diagonal, lower, misfit, not transposed, descent)
        squared_gradient = 0.0
        for i in range(x.size):
            squared_gradient += flat_descent[i] * flat_descent[i]
        if squared_gradient <= floor:
            break
        for i in range(x.size):
            flat_x[i] -= step * flat_descent[i]
        iterations += 1
    return iterations, np.sqrt(np.sum(misfit * misfit)) / (size if size > 0 else 1.0)


@kernel
def _scalar_matvec(diagonal: ndarray, lower: ndarray, x: ndarray, transposed: bool, out: ndarray) -> None:
    """`matvec` for 1 x 1 blocks, on flat arrays, where the loop over blocks vectorises."""
    last = len(x) - 1
    if transposed:
        for k in range(last):
            out[k] = diagonal[k] * x[k] + lower[k] * x[k + 1]
        out[last] = diagonal[last] * x[last]
    else:
        out[0] = diagonal[0] * x[0]
        for k in range(last):
            out[k + 1] = diagonal[k + 1] * x[k + 1] + lower[k] * x[k]


@kernel
def batch_solve(diagonal: ndarray, lower: ndarray, rhs: ndarray, transposed: bool) -> ndarray:
    x = rhs.copy()
    for sample in range(len(x)):
        solve(diagonal[sample], lower[sample], x[sample], transposed)
    return x


@kernel
def batch_landweber(
    diagonal: ndarray,
    lower: ndarray,
    rhs: ndarray,
    start: ndarray,
    max_iter: int,
    tol: float,
    transposed: bool,
) -> tuple[ndarray, ndarray, ndarray]:
    x, iterations, residual = start.copy(), np.empty(len(rhs), np.int64), np.empty(len(rhs), rhs.dtype)
    for sample in range(len(x)):
        iterations[sample], residual[sample] = landweber(
            diagonal[sample], lower[sample], rhs[sample], x[sample], max_iter, tol, transposed
        )
    return x, iterations, residual
