"""A quadratic surrogate of the score, which ranks a set of terms thousands of times faster than a fit does.

The Gauss-Newton approximation about one fit, with the trajectory eliminated, is a linear least-squares problem in the
coefficients of all the candidates. Its best subsets, which `tabu_search.py` finds, are the proposals for full fits.

Reference: Lawless and Singhal (1978), Efficient screening of nonnormal regression models, Biometrics 34.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..optimize.quadratic import Quadratic
from .options import BEAM
from .prior import EXCLUDED, Prior
from .tabu_search import FORBIDDEN, REDUNDANT, Penalties, explore, solve

# Parameters to start from, and which of them to fit.
Proposal = tuple[np.ndarray, np.ndarray]
# A reward that no search gives up, yet small enough to leave the scores their digits.
_KEPT = 1e9


class Surrogate:
    """The sets of terms near `free`, scored by a quadratic about `p`. Without a usable one it proposes nothing.

    The quadratic would let a parameter inside a term go on acting after that term is dropped. So either such inner
    parameters are held, or the surrogate `frees_inner` and keeps their terms in every set.

    Args:
        variance: that of a residual, which turns the quadratic's sum of squares into a deviance.
        extra_penalty: what each term pays on top of its penalty under the prior.
    """

    def __init__(
        self,
        prior: Prior,
        p: np.ndarray,
        free: np.ndarray,
        quadratic: Quadratic | None,
        variance: float,
        extra_penalty: float = 0.0,
        frees_inner: bool = False,
    ) -> None:
        self.prior, self.centre, self.candidates = prior, p, np.zeros(0, np.int64)
        self._extra_penalty = extra_penalty
        if quadratic is None:
            return
        inner = np.isin(quadratic.free, prior.inner(free))
        # A term that cannot be evaluated along this trajectory is passed over.
        usable = np.isfinite(quadratic.gram.diagonal()[:-1])
        quadratic = quadratic.restricted(usable if frees_inner else usable & ~inner)
        if not np.isfinite(quadratic.gram).all():
            return
        coefficients = prior.system.optional[quadratic.free]
        self.candidates = quadratic.free[coefficients]
        self._unit = quadratic.unit[coefficients] * math.sqrt(variance)
        scale = np.append(self._unit, 1.0) / math.sqrt(variance)
        self._gram = quadratic.profiled(coefficients).gram * scale * scale[:, None]
        self._p, self._present = p[self.candidates] / self._unit, np.isin(self.candidates, free)
        self._kept = np.zeros(len(self.candidates), bool)
        self._with_inner: Quadratic | None = None
        if frees_inner:
            self._kept = np.isin(self.candidates, [i for i in free if len(prior.inner(np.array([i])))])
            self._with_inner = quadratic

    def proposals(
        self, tried: set[bytes], count: int, margin: float = math.inf, size: int | None = None
    ) -> Iterator[Proposal]:
        """Up to `count` untried sets, of `size` terms if that is given, that may come within `margin` of the fit."""
        if not len(self.candidates):
            return
        system = self.prior.system
        changed = system.actions[self.candidates[self.candidates < system.coefficient_count]].T != 0
        by_equation = [np.pad(mask, (0, len(self.candidates) - len(mask))) for mask in changed if mask.any()]
        starts = [self._present, np.zeros_like(self._present), *(self._present & ~mask for mask in by_equation)]
        starts += [self._present | mask for mask in by_equation if mask.sum() <= BEAM.max_full_start]
        if size is None:
            perturbations = min(len(self.candidates) + BEAM.extra_perturbations, BEAM.max_perturbations)
        else:
            perturbations = BEAM.restricted_perturbations
        sets, scores = self._explore(self._penalties(size), starts, perturbations)
        for index in np.argsort(scores, kind="stable"):
            if count == 0 or scores[index] > min(scores[0] + margin, FORBIDDEN):
                break
            if self.candidates[sets[index]].tobytes() not in tried:
                count -= 1
                yield self._proposal(sets[index])

    def larger(self, tried: set[bytes], count: int = 1) -> Iterator[Proposal]:
        """The best `count` sets of one more term, and the best of two more, whatever they cost.

        The quadratic holds the noise level fixed, so it credits no set with more than one unit for each value. With
        few values that understates a set which would leave far less noise.
        """
        if not len(self.candidates):
            return
        size = int(self._present.sum())
        yield from self.proposals(tried, count, size=size + 1)
        yield from self.proposals(tried, 1, size=size + 2)

    def alternatives(self, tried: set[bytes], margin: float) -> Iterator[Proposal]:
        """For each term of the fit, the best set without it, if untried and within `margin` of the fit."""
        if not len(self.candidates):
            return
        penalties, tried = self._penalties(), set(tried)
        own_score = self._explore(penalties, [self._present], 0)[1][0]
        for barred in np.flatnonzero(self._present):
            each, start = penalties.each.copy(), self._present.copy()
            each[barred], start[barred] = EXCLUDED, False
            sets, scores = self._explore(penalties._replace(each=each), [start], BEAM.restricted_perturbations)
            best = sets[scores.argmin()]
            if scores.min() < own_score + margin and (key := self.candidates[best].tobytes()) not in tried:
                tried.add(key)
                yield self._proposal(best)

    def shortlist(self, count: int) -> np.ndarray:
        """The fit's terms, those of the best set near it, and the `count` others that would each gain the most."""
        if not len(self.candidates):
            return self.candidates
        penalties = self._penalties()
        sets, scores = self._explore(penalties, [self._present], 0)
        best = sets[scores.argmin()]
        _, _, gradient, inverse = solve(self._gram, self._p, best)
        overlap = self._gram[:-1, :-1][best]
        gains = gradient**2 / np.maximum(1 - (overlap * (inverse @ overlap)).sum(0), REDUNDANT) - penalties.each
        gains -= np.maximum(-np.sign(gradient) * penalties.against, 0)
        return np.union1d(self.candidates[best | self._present], self.candidates[np.argsort(-gains)[:count]])

    def _penalties(self, size: int | None = None) -> Penalties:
        penalties = self.prior.penalties(self.candidates, size)
        each = penalties.each + self._extra_penalty
        each[self._kept] -= _KEPT
        return penalties._replace(each=each)

    def _explore(
        self, penalties: Penalties, starts: list[np.ndarray], perturbations: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return explore(self._gram, self._p, penalties, np.array(starts), perturbations, np.random.default_rng(0))

    def _proposal(self, chosen: np.ndarray) -> Proposal:
        p = self.centre.copy()
        p[self.prior.system.optional] = 0
        p[self.candidates] = solve(self._gram, self._p, chosen)[1] * self._unit
        if self._with_inner is not None:
            free = self._with_inner.free
            is_constant = ~self.prior.system.optional[free]
            p[free[is_constant]] += self._with_inner.shifted((p - self.centre)[free]).restricted(is_constant).step()
        return p, self.prior.free(self.candidates[chosen])
