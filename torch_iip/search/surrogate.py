"""Proposing models from one quadratic, which prices a set of terms thousands of times faster than a fit does."""

import math
from collections.abc import Iterator

import numpy as np

from ..optimize.quadratic import Quadratic
from .prior import Prior
from .tabu_search import FORBIDDEN, Penalties, explore, solve

# Parameters to start from, and which of them to fit.
Proposal = tuple[np.ndarray, np.ndarray]
_PERTURBATIONS = 100
# A reward that no walk gives up, yet small enough to leave the scores their digits.
_KEPT = 1e9


class Surrogate:
    """The sets of terms near `free`, scored by a quadratic about `p`. Without a usable one it proposes nothing.

    The quadratic would let a constant inside a term go on acting after that term is dropped. So either such constants
    are held, or the landscape `bends` them and keeps their terms.
    """

    def __init__(
        self,
        prior: Prior,
        p: np.ndarray,
        free: np.ndarray,
        quadratic: Quadratic | None,
        variance: float,
        toll: float = 0.0,
        bends: bool = False,
    ) -> None:
        self.prior, self.centre, self.offered = prior, p, np.zeros(0, np.int64)
        self._toll = toll
        if quadratic is None:
            return
        inner = np.isin(quadratic.free, prior.inner(free))
        # A term that cannot be evaluated along this trajectory is passed over.
        quadratic = quadratic.restricted(np.isfinite(quadratic.gram.diagonal()[:-1]) & (bends | ~inner))
        if np.isfinite(quadratic.gram).all():
            coefficients = prior.system.optional[quadratic.free]
            self.offered = quadratic.free[coefficients]
            self._unit = quadratic.unit[coefficients] * math.sqrt(variance)
            scale = np.append(self._unit, 1.0) / math.sqrt(variance)
            self._gram = quadratic.profiled(coefficients).gram * scale * scale[:, None]
            self._p, self._present = p[self.offered] / self._unit, np.isin(self.offered, free)
            self._kept = np.isin(self.offered, [i for i in free if bends and len(prior.inner(np.array([i])))])
            self._bent = quadratic if bends else None

    def proposals(
        self, tried: set[bytes], count: int, margin: float = math.inf, size: int | None = None
    ) -> Iterator[Proposal]:
        """Up to `count` untried sets, of `size` terms if that is given, that may come within `margin` of the fit."""
        if not len(self.offered):
            return
        system = self.prior.system
        changed = system.actions[self.offered[self.offered < system.coefficient_count]].T != 0
        within = [np.pad(mask, (0, len(self.offered) - len(mask))) for mask in changed if mask.any()]
        starts = [self._present, np.zeros_like(self._present), *(self._present & ~mask for mask in within)]
        starts += [self._present | mask for mask in within if mask.sum() <= 40]
        # Few terms have few local optima, and a rung of the ladder is no candidate for the answer.
        perturbations = min(len(self.offered) + 10, _PERTURBATIONS) if size is None else _PERTURBATIONS // 10
        sets, scores = self._explore(self._penalties(size), starts, perturbations)
        for index in np.argsort(scores, kind="stable"):
            if count == 0 or scores[index] > min(scores[0] + margin, FORBIDDEN):
                break
            if self.offered[sets[index]].tobytes() not in tried:
                count -= 1
                yield self._proposal(sets[index])

    def larger(self, tried: set[bytes], count: int = 1) -> Iterator[Proposal]:
        """The best `count` sets of one more term, and the best of two more, whatever they cost.

        The quadratic holds the noise level fixed, so it credits no set with more than one unit for each value. With
        few values that understates a set which would leave far less noise.
        """
        for more, many in ((1, count), (2, 1)) if len(self.offered) else ():
            yield from self.proposals(tried, many, size=int(self._present.sum()) + more)

    def alternatives(self, tried: set[bytes], margin: float) -> Iterator[Proposal]:
        """For each term of the fit, the best set without it, if untried and within `margin` of the fit."""
        if not len(self.offered):
            return
        penalties, tried = self._penalties(), set(tried)
        own_score = self._explore(penalties, [self._present], 0)[1][0]
        for barred in np.flatnonzero(self._present):
            each, start = penalties.each.copy(), self._present.copy()
            each[barred], start[barred] = 10 * FORBIDDEN, False
            sets, scores = self._explore(penalties._replace(each=each), [start], _PERTURBATIONS // 10)
            best = sets[scores.argmin()]
            if scores.min() < own_score + margin and (key := self.offered[best].tobytes()) not in tried:
                tried.add(key)
                yield self._proposal(best)

    def shortlist(self, count: int) -> np.ndarray:
        """The fit's terms, those of the best set near it, and the `count` others that would each gain the most."""
        if not len(self.offered):
            return self.offered
        penalties = self._penalties()
        sets, scores = self._explore(penalties, [self._present], 0)
        best = sets[scores.argmin()]
        _, _, gradient, inverse = solve(self._gram, self._p, best)
        overlap = self._gram[:-1, :-1][best]
        gains = gradient**2 / np.maximum(1 - (overlap * (inverse @ overlap)).sum(0), 1e-11) - penalties.each
        gains -= np.maximum(-np.sign(gradient) * penalties.against, 0)
        return np.union1d(self.offered[best | self._present], self.offered[np.argsort(-gains)[:count]])

    def _penalties(self, size: int | None = None) -> Penalties:
        penalties = self.prior.penalties(self.offered, size)
        return penalties._replace(each=penalties.each + self._toll - _KEPT * self._kept)

    def _explore(
        self, penalties: Penalties, starts: list[np.ndarray], perturbations: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return explore(self._gram, self._p, penalties, np.array(starts), perturbations, np.random.default_rng(0))

    def _proposal(self, chosen: np.ndarray) -> Proposal:
        p = self.centre.copy()
        p[self.prior.system.optional] = 0
        p[self.offered] = solve(self._gram, self._p, chosen)[1] * self._unit
        if bent := self._bent:
            constants = ~self.prior.system.optional[bent.free]
            p[bent.free[constants]] += bent.shifted((p - self.centre)[bent.free]).restricted(constants).step()
        return p, self.prior.free(self.offered[chosen])
