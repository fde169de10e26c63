"""The conditional modes of the random effects, which are also called empirical Bayes estimates.

With Omega = L L', a run's effects are eta = L b, and b minimises its half deviance plus |b|^2 / 2. That stays well
posed when Omega is singular (Bates, Mächler, Bolker and Walker, Journal of Statistical Software 67, 2015). All the runs
of a cohort take their steps of Fisher scoring together, each with a line search of its own.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .conditional import ConditionalLikelihood, RunTerms
from .options import MODES


class Modes(NamedTuple):
    """The standardised effects `b` (R, K), and the `terms` of the likelihood there."""

    b: np.ndarray
    terms: RunTerms

    @property
    def cost(self) -> np.ndarray:
        return self.terms.value + np.square(self.b).sum(1) / 2


def solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(R, K) from (R, K, K) and (R, K)."""
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


class ModeFinder:
    """For a typical run at the `centre` (Q,), and the Cholesky factor `root` (K, K) of Omega."""

    def __init__(self, likelihood: ConditionalLikelihood, centre: np.ndarray, root: np.ndarray) -> None:
        self.likelihood, self.centre, self.root, self.random = likelihood, centre, root, likelihood.layout.random

    def at(self, b: np.ndarray) -> Modes:
        coordinates = np.tile(self.centre, (len(b), 1))
        coordinates[:, self.random] += b @ self.root.T
        return Modes(b, self.likelihood(coordinates))

    def standardised(self, information: np.ndarray) -> np.ndarray:
        """(R, K, K) the curvature in b, from that of the data alone in eta."""
        return np.eye(len(self.root)) + self.root.T @ information @ self.root

    def guess(self, earlier: RunTerms) -> np.ndarray:
        """(R, K) the modes by the quadratic model of the `earlier` terms, which may belong to another population."""
        information = earlier.information(self.random)
        effects = (earlier.coordinates - self.centre)[:, self.random]
        pull = np.einsum("rab,rb->ra", information, effects) - earlier.gradient[:, self.random]
        return solved(self.standardised(information), pull @ self.root)

    def minimise(self, b: np.ndarray) -> Modes:
        """From `b` (R, K). A run that has no solution there starts from the typical values."""
        best = self.at(b)
        if (is_lost := np.isinf(best.cost) & b.any(1)).any():
            best = self.at(np.where(is_lost[:, None], 0.0, b))
        b, cost, (gradient, curvature) = best.b, best.cost, self._quadratic(best)
        share, tolerance = np.isfinite(cost).astype(float), MODES.tolerance * self.likelihood.accuracy.rtol
        for _ in range(MODES.most_steps):
            step = -solved(curvature, gradient)
            is_moving = (-(step * gradient).sum(1) > tolerance) & (share > MODES.least_share)
            if not is_moving.any():
                break
            length = np.abs(step @ self.root.T).max(1).clip(MODES.longest_step) / MODES.longest_step
            step *= (is_moving * share / length)[:, None]
            best = self.at(b + step)
            new_gradient, fisher = self._quadratic(best)
            is_lower = is_moving & (best.cost < cost)
            updated = _with_secant(fisher, step, new_gradient - gradient)
            share = np.where(
                is_lower, np.minimum(2 * share, 1.0), np.where(is_moving, MODES.backtracking * share, share)
            )
            b, cost = np.where(is_lower[:, None], best.b, b), np.where(is_lower, best.cost, cost)
            gradient = np.where(is_lower[:, None], new_gradient, gradient)
            curvature = np.where(is_lower[:, None, None], updated, curvature)
        return best if np.array_equal(best.b, b) else self.at(b)

    def lowest(self, known: Modes, draws: int, rng: np.random.Generator) -> Modes:
        """For each run, the best of its `known` mode and of those from zero and from the best of so many `draws`."""
        widened = (MODES.widening * rng.standard_normal(known.b.shape) for _ in range(draws))
        starts = np.zeros_like(known.b), _best_of(map(self.at, widened))
        return self.at(_best_of([known, *map(self.minimise, starts)]))

    def _quadratic(self, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
        gradient = modes.b + modes.terms.gradient[:, self.random] @ self.root
        return gradient, self.standardised(modes.terms.information(self.random))


def _best_of(trials: Iterable[Modes]) -> np.ndarray:
    """(R, K) the b of each run's lowest trial."""
    b, costs = map(np.array, zip(*((trial.b, trial.cost) for trial in trials), strict=True))
    return b[costs.argmin(0), np.arange(costs.shape[1])]


def _with_secant(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """One BFGS update, which mends Fisher's information along the last `step`. Scoring alone converges linearly."""
    expected = np.einsum("rab,rb->ra", curvature, step)
    modelled, seen = (step * expected).sum(1), (step * change).sum(1)
    is_usable = (MODES.secant_range * seen > modelled) & (seen < MODES.secant_range * modelled)
    update = _outer(change) / seen[:, None, None] - _outer(expected) / modelled[:, None, None]
    return curvature + np.where(is_usable[:, None, None], update, 0.0)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * vectors[:, None]
