"""The search for the best set of terms at one tightness of the constraint."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .objective import Fit, Objective
from .prior import Prior
from .quadratic import Quadratic
from .refinement import refined
from .standing import Standing
from .subsets import explore, solve

E = lambda k, d: float(os.environ.get(k, d))
# Models that are carried from one slack to the next.
BEAM = int(E("BEAM", 4))
# Proposals that are refitted in full in one round.
_REFITS = int(E("REFITS", 4))
# A model that scores this much worse than the best has under 1% of its weight.
RIVAL_MARGIN = 10.0
_ROUNDS = 12


@dataclass(frozen=True)
class Search:
    """Looks for good models among the coefficients `offered`."""

    prior: Prior
    offered: np.ndarray

    def score(self, objective: Objective, fit: Fit) -> float:
        """-2 log of the evidence for a model, up to a constant that depends on the data alone."""
        if E("LOGDET", 1) == 0 and fit.cost < math.inf:
            return objective.deviance(fit) + self.prior.price(fit.free) - fit.log_variance
        return objective.deviance(fit) + self.prior.price(fit.free)

    def ranked(self, objective: Objective, fits: Iterable[Fit]) -> Standing:
        """The distinct models among `fits`, best first."""
        distinct: list[Fit] = []
        for fit in sorted(fits, key=lambda fit: self.score(objective, fit)):
            if not any(self._same(fit, other) for other in distinct):
                distinct.append(fit)
        return Standing(objective, tuple(distinct))

    def trimmed(self, standing: Standing) -> Standing:
        """The beam, and any further models that the data cannot rule out."""
        scores = [self.score(standing.objective, fit) for fit in standing.fits]
        rivals = sum(score < scores[0] + RIVAL_MARGIN for score in scores)
        return Standing(standing.objective, standing.fits[: max(BEAM, rivals)])

    def moved(self, standing: Standing, objective: Objective, keep: int = BEAM) -> Standing:
        """The best `keep` models, refitted under another objective."""
        old, fits = standing.objective.grid, []
        for fit in standing.fits[:keep]:
            u = fit.u if objective.grid is old else old.carry_over(fit.steps, objective.grid)
            ceiling = self._ceiling(objective, fits[0], fit.free, 10 * RIVAL_MARGIN) if fits else math.inf
            fits.append(objective.minimise(u, fit.p, fit.free, ceiling=ceiling))
        return self.ranked(objective, fits)

    def calibrated(self, standing: Standing, keep: int = BEAM) -> Standing:
        """The standing with the noise and the grid that suit its best model; itself if they already do."""
        for _ in range(4):
            objective = standing.objective.rescaled(standing.best)
            grid = refined(objective, standing.best) if standing.best.cost < math.inf else objective.grid
            change = np.log(objective.noise.sigma / standing.objective.noise.sigma)
            if grid is objective.grid and np.ptp(change) < 0.05 and np.abs(change).max() < 0.2:
                break
            standing = self.moved(standing, Objective(grid, objective.noise), keep)
        return standing

    def settled(self, standing: Standing) -> Standing:
        """Calibrate and improve in turn until neither changes anything."""
        standing = self.calibrated(standing)
        for _ in range(3):
            improved = self.improved(standing)
            standing = self.calibrated(improved)
            if standing is improved:
                break
        return standing

    def improved(self, standing: Standing, refits: int = _REFITS, margin: float = 0.0) -> Standing:
        """Refit what the quadratic about the best model proposes, and go on from any model that beats it."""
        objective = standing.objective
        for _ in range(_ROUNDS):
            best = standing.best
            tried = {self.prior.support(fit.free).tobytes() for fit in standing.fits}
            fits = []
            for p, free in self.proposals(objective, best, tried, refits, margin + E("MARGIN", 4)):
                ceiling = self._ceiling(objective, best, free, 2 * RIVAL_MARGIN)
                fits.append(objective.minimise(best.u, p, free, ceiling=ceiling))
            standing = self.ranked(objective, [*standing.fits, *fits])
            if standing.best is best:
                break
        return standing

    def proposals(
        self, objective: Objective, fit: Fit, tried: set[bytes], count: int, margin: float = math.inf
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Parameters and free set of up to `count` untried models that may come within `margin` of the best."""
        landscape = self.landscape(objective, fit)
        return [] if landscape is None else landscape.proposals(tried, count, margin)

    def landscape(self, objective: Objective, fit: Fit) -> "Landscape | None":
        """The cost of every set of offered terms, as far as the quadratic about `fit` can tell."""
        if fit.cost == math.inf or not len(self.offered):
            return None
        quadratic = objective.quadratic(fit, np.union1d(self.offered, fit.free))
        # A term that cannot be evaluated along this trajectory is passed over.
        quadratic = quadratic.restricted(np.isfinite(quadratic.gram.diagonal()[:-1]))
        if not np.isfinite(quadratic.gram).all():
            return None
        coefficients = quadratic.free < objective.system.coefficient_count
        return Landscape(self.prior, fit, quadratic, coefficients, objective.variance(fit.squares))

    def _ceiling(self, objective: Objective, best: Fit, free: np.ndarray, margin: float) -> float:
        """The squares above which a model with the parameters `free` trails `best` by more than `margin`."""
        allowance = self.prior.price(best.free) - self.prior.price(free) + margin
        growth = math.exp(min(max(allowance, 0) / objective.samples.count, 50))
        return best.cost + allowance * growth * objective.variance(best.squares)

    def _same(self, fit: Fit, other: Fit) -> bool:
        """Whether two fits have the same terms and have not found different optima of the shared constants."""
        shared = self.prior.shared
        return np.array_equal(fit.free, other.free) and np.allclose(fit.p[shared], other.p[shared], 0.05, 0)


class Landscape:
    """Predicts the score of sets of terms from one quadratic, and finds the promising ones."""

    def __init__(
        self, prior: Prior, fit: Fit, quadratic: Quadratic, coefficients: np.ndarray, variance: float
    ):
        self.prior, self.fit = prior, fit
        self.offered = quadratic.free[coefficients]
        self.unit = quadratic.unit[coefficients] * math.sqrt(variance)
        scale = np.append(self.unit, 1.0) / math.sqrt(variance)
        self.gram = quadratic.profiled(coefficients).gram * scale * scale[:, None]
        self.p = fit.p[self.offered] / self.unit

    def proposals(
        self, tried: set[bytes], count: int, margin: float = math.inf, size: int | None = None
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        present = np.isin(self.offered, self.fit.free)
        equation = self.offered % len(self.prior.system.states)
        within = [equation == h for h in np.unique(equation)]
        starts = [present, np.zeros_like(present), *(present & ~mask for mask in within)]
        starts += [present | mask for mask in within if mask.sum() <= 40]
        prices = self.prior.prices(self.offered, size)
        sets, scores = explore(
            self.gram, self.p, prices, np.array(starts), int(E("KICKS", 100)), np.random.default_rng(0)
        )
        proposals = []
        for index in np.argsort(scores, kind="stable"):
            if len(proposals) == count or scores[index] > scores[0] + margin:
                break
            support = self.offered[sets[index]]
            if support.tobytes() not in tried and size in (None, len(support)):
                p = self.fit.p.copy()
                p[self.offered] = solve(self.gram, self.p, sets[index])[1] * self.unit
                proposals.append((p, self.prior.free(support)))
        return proposals
