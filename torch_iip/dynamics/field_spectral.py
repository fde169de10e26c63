"""A field on a periodic grid, by Fourier collocation and fourth-order exponential time differencing (ETDRK4).

The terms that are linear with constant coefficients make a small matrix for each Fourier mode, and are integrated
exactly. All others are integrated explicitly. The error is estimated by step doubling.

References:
    Cox and Matthews (2002), Exponential time differencing for stiff systems, J. Comput. Phys. 176.
    Skaflestad and Wright (2009), The scaling and modified squaring method for matrix functions related to the
    exponential, Applied Numerical Mathematics 59.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import fft

from ..formulas.expression import Expr
from .field_equations import FieldEquations
from .field_options import FIELD_SOLVER, FieldAccuracy, Unfinished


class ETDRK4:
    """Steps from each time of output to the next."""

    def __init__(self, equations: FieldEquations, accuracy: FieldAccuracy) -> None:
        self.space, self.accuracy, self.steps, self.evaluations = equations.space, accuracy, 1, 0
        self.axes, fields = tuple(range(1, 1 + len(self.space.axes))), len(self.space.fields)
        self.linear = np.zeros((fields, fields, *fft.rfftn(np.zeros(self.space.shape)).shape), complex)
        nonlinear: tuple[dict[Expr, float], ...] = tuple({} for _ in equations.terms)
        for h, terms in enumerate(equations.terms):
            for term, value in terms.items():
                if term.op == "name" and term.value in self.space.derivatives:
                    field, orders = self.space.derivatives[term.value]
                    self.linear[h, field] += value * self.space.symbol(orders)
                else:
                    nonlinear[h][term] = value
        self.nonlinear = FieldEquations(self.space, nonlinear)
        self._weights = cache(self._weights_for)

    def frames(self, u: np.ndarray, t: np.ndarray) -> Iterator[np.ndarray]:
        """The fields at each of the times `t` after the first, at which they are `u`."""
        for start, stop in itertools.pairwise(t):
            if stop > start:
                u = self._advance(u, start, stop)
            yield u

    def _advance(self, u: np.ndarray, start: float, stop: float) -> np.ndarray:
        """The fields at `stop`. The number of steps is doubled until that changes them by less than the tolerance."""
        coarse = self._integrate(u, start, stop, self.steps)
        while self.steps < self.accuracy.max_steps and self.evaluations < self.accuracy.max_evaluations:
            fine = self._integrate(u, start, stop, 2 * self.steps)
            # By Richardson's rule, the error of a fourth-order method is the difference over 2**4 - 1.
            error = np.max(np.abs(fine - coarse).max(self.axes) / (np.abs(fine).max(self.axes) + 1e-300)) / 15
            if error < self.accuracy.tolerance:
                if error < self.accuracy.tolerance / FIELD_SOLVER.coarsen_below:
                    self.steps = max(1, self.steps // 2)
                return fine
            coarse, self.steps = fine, 2 * self.steps
        raise Unfinished(coarse)

    def _integrate(self, u: np.ndarray, start: float, stop: float, steps: int) -> np.ndarray:
        h = (stop - start) / steps
        whole, half, stage, first, middle, last = self._weights(float(f"{h:.11e}"))
        v = fft.rfftn(u, axes=self.axes)
        for t in start + h * np.arange(steps):
            at_v, halfway = self._nonlinear_part(t, v), _times(half, v)
            a = halfway + _times(stage, at_v)
            at_a = self._nonlinear_part(t + h / 2, a)
            at_b = self._nonlinear_part(t + h / 2, halfway + _times(stage, at_a))
            at_c = self._nonlinear_part(t + h, _times(half, a) + _times(stage, 2 * at_b - at_v))
            v = _times(whole, v) + _times(first, at_v) + _times(middle, at_a + at_b) + _times(last, at_c)
            if not np.isfinite(v).all():
                break
        return fft.irfftn(v, self.space.shape, self.axes)

    def _nonlinear_part(self, t: float, v: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        if not any(self.nonlinear.terms):
            return np.zeros_like(v)
        return fft.rfftn(self.nonlinear.rates(t, fft.irfftn(v, self.space.shape, self.axes)), axes=self.axes)

    def _weights_for(self, h: float) -> tuple[np.ndarray, ...]:
        at_half = _phi_functions(h / 2 * self.linear)
        whole, first, second, third = _doubled(at_half)
        weights = (at_half[1] / 2, first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second)
        return whole, at_half[0], *(h * weight for weight in weights)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(U, U, ...) times (U, ...), mode by mode."""
    product = matrices[:, 0] * vectors[0]
    for column in range(1, len(vectors)):
        product += matrices[:, column] * vectors[column]
    return product


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij...,jk...->ik...", left, right)


def _phi_functions(z: np.ndarray) -> list[np.ndarray]:
    """phi_k(z) = sum of z**j / (j + k)!, for k from 0 to 3 and matrices `z` (U, U, ...)."""
    # Halving z until its norm is below a half lets a short Taylor series reach full precision.
    halvings = max(0, math.frexp(np.abs(z).sum(1).max())[1] + 1)
    z, identity = z / 2.0**halvings, np.eye(len(z)).reshape(len(z), len(z), *[1] * (z.ndim - 2))
    series = [np.zeros_like(z)]
    for k in reversed(range(FIELD_SOLVER.taylor_terms)):
        series = [identity / math.factorial(k) + _product(z, series[0]), *series[:3]]
    for _ in range(halvings):
        series = _doubled(series)
    return series


def _doubled(phi: list[np.ndarray]) -> list[np.ndarray]:
    """Those functions at twice their argument."""
    return [
        (_product(phi[0], phi[k]) + sum(phi[j] / math.factorial(k - j) for j in range(1, k + 1))) / 2**k
        for k in range(len(phi))
    ]
