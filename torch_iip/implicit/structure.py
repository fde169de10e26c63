"""The ways to find and hold the Jacobian of a residual: dense, sparse or matrix-free.

A sparse Jacobian is found by compression: rows that share no column get one colour, and one backward pass gives all
the rows of a colour.

Reference: Curtis, Powell and Reid (1974), On the estimation of sparse Jacobian matrices, J. Inst. Math. Appl. 13.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .. import private_api
from ..errors import InputError
from ..linalg.dense import Dense
from ..linalg.matrix_free import MatrixFree, transposable
from ..linalg.operator import Operator
from ..linalg.sparse import Sparse, colour_rows
from .linearisation import Linearisation
from .options import ROOTS

Residual = Callable[[Tensor], Tensor]
Structure = Callable[[Residual, Tensor], Operator]


def structure_from(jacobian: Any, unknowns: int) -> Structure:
    """Read `implicit_solve`'s `jacobian` argument."""
    if isinstance(jacobian, str) and jacobian == "dense":
        if unknowns > ROOTS.max_dense_unknowns:
            raise InputError(
                f"A dense Jacobian of {unknowns} unknowns is too large. Pass as `jacobian` a bandwidth, a "
                'sparsity pattern or "matrix-free"; or batched=True for independent systems.'
            )
        return dense
    if isinstance(jacobian, str) and jacobian == "matrix-free":
        return matrix_free
    if isinstance(jacobian, int) and jacobian >= 0:
        width = min(jacobian, unknowns - 1)
        offsets = range(-width, width + 1)
        return Pattern(scipy.sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(unknowns,) * 2))
    if tuple(getattr(jacobian, "shape", ())) != (unknowns, unknowns):
        raise InputError(
            f'jacobian must be "dense", "matrix-free", a bandwidth, or a sparsity pattern of shape '
            f"({unknowns}, {unknowns}), not {getattr(jacobian, 'shape', jacobian)!r}."
        )
    if isinstance(jacobian, Tensor):
        with private_api.transforms_disabled():
            rows, columns = jacobian.detach().to_sparse_coo().coalesce().indices().numpy(force=True)
        jacobian = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=jacobian.shape)
    return Pattern(jacobian)


def dense(residual: Residual, u: Tensor) -> Dense:
    """One matrix for each sample of u (batch, ...)."""
    return Dense(Linearisation(residual, u).jacobians((len(u), u[0].numel())))


class Pattern:
    """Finds a sparse Jacobian by one backward pass for each set of rows that share no column."""

    def __init__(self, pattern: Any) -> None:
        self.mask = mask = scipy.sparse.csr_array(pattern) != 0
        self.rows, self.columns = mask.nonzero()
        self.colours = colour_rows(mask)

    def __call__(self, residual: Residual, u: Tensor) -> Sparse:
        return Sparse(self.matrix(matrix_free(residual, u)), u)

    def matrix(self, products: MatrixFree) -> scipy.sparse.csc_array:
        u = products.like
        seeds = (u.new_tensor(self.colours == colour) for colour in range(self.colours.max() + 1))
        sums = torch.stack([products.matvec(seed, transposed=True) for seed in seeds]).numpy(force=True)
        entries = sums[self.colours[self.rows], self.columns]
        matrix = scipy.sparse.csc_array((entries, (self.rows, self.columns)), shape=(u.numel(),) * 2)
        # An entry outside the pattern would corrupt the gradient and show in nothing else.
        probe = u.new_tensor(np.random.default_rng(0).uniform(1, 2, u.numel()))
        operator, size = Sparse(matrix, u), Sparse(abs(matrix), u).matvec(probe, transposed=True)
        missed = (products.matvec(probe, transposed=True) - operator.matvec(probe, transposed=True)).abs()
        outside = missed > torch.finfo(u.dtype).eps ** 0.5 * (size + size.mean())
        if outside.any():
            raise InputError(
                f"dF/du has entries outside the band or pattern, in column {outside.nonzero()[0].item()}. "
                'Widen it, or pass jacobian="matrix-free".'
            )
        return matrix


def found_pattern(products: MatrixFree, known: Pattern | None = None) -> Pattern | None:
    """The sparsity pattern of a matrix, with any `known` entries. None if a few hundred products do not show it.

    Sum the rows of one remainder modulo a prime, plainly and with weights. Where only one of them has an entry in a
    column, the ratio of the two sums is that row's weight.
    """
    u, rng = products.like, np.random.default_rng(0)
    n = u.numel()
    mask = known.mask if known else scipy.sparse.csr_array(scipy.sparse.eye_array(n)) != 0
    for prime in ROOTS.pattern_primes:
        rows, columns, filled = [], [], 0
        for first in range(min(prime, n)):
            members = rng.permutation(np.arange(first, n, prime))
            seeds = np.zeros((2, n))
            seeds[0, members], seeds[1, members] = 1, 1 + np.arange(len(members)) / len(members)
            plain, weighted = (products.matvec(u.new_tensor(seed), True).double().numpy(force=True) for seed in seeds)
            place = (weighted[plain != 0] / plain[plain != 0] - 1) * len(members)
            is_whole = abs(place - place.round()) < ROOTS.pattern_index_tolerance
            is_single = is_whole & (place > -0.5) & (place < len(members) - 0.5)
            rows.append(members[place[is_single].round().astype(int)])
            columns.append(np.flatnonzero(plain)[is_single])
            filled += len(place)
        if filled > ROOTS.max_pattern_fill * n * prime:
            return None
        entries = np.concatenate(rows), np.concatenate(columns)
        mask = mask + scipy.sparse.csr_array((np.ones(len(entries[0]), bool), entries), shape=(n, n))
        with suppress(InputError):
            # Two entries together may have passed for a third, which then turns out to be zero.
            matrix = Pattern(mask).matrix(products)
            return Pattern(matrix + known.mask if known else matrix)
    return None


def preconditioned(inverse: Callable[[Tensor, Tensor], Tensor], residual: Residual, u: Tensor) -> MatrixFree:
    """With `inverse(u, v)`, which is about (dF/du)^-1 v."""
    return MatrixFree(matrix_free(residual, u).product, u, transposable(partial(inverse, u.detach()), u))


def matrix_free(residual: Residual, u: Tensor) -> MatrixFree:
    """Products with dF/du, from a graph that is recorded once."""
    with torch.inference_mode(False), torch.enable_grad():
        point = u.detach().clone().requires_grad_()
        value = residual(point) + 0 * point  # So that there is a graph even if F ignores u.
        cotangent = torch.zeros_like(value, requires_grad=True)
        (pulled,) = torch.autograd.grad(value, point, cotangent, create_graph=True)

    def product(x: Tensor, transposed: bool) -> Tensor:
        output, source = (value, point) if transposed else (pulled, cotangent)
        return torch.autograd.grad(output, source, x, retain_graph=True)[0]

    return MatrixFree(product, u)
