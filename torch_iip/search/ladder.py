"""The best model of each size."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..fitting.slack import LOOSE, tighten
from .continuation import Outcome
from .standing import Standing

# Every size up to this has a rung. Above it, only the sizes near that of the best model do.
_FULL_LADDER = 16


@dataclass(frozen=True)
class Ladder:
    """Builds rungs about the best model of `outcome`, at the slack that was chosen for it."""

    outcome: Outcome

    def sizes(self) -> Iterable[int]:
        search, fit = self.outcome.search, self.outcome.standing.best
        best = len(search.prior.support(fit.free))
        largest = min(best + 2, len(search.offered), best + max(self.outcome.standing.objective.freedom(fit) - 1, 0))
        return (size for size in range(largest + 1) if size <= _FULL_LADDER or abs(size - best) <= 2)

    def rungs(self) -> Standing:
        """The models in the running, with one more for each size that none of them has."""
        search, standing = self.outcome.search, self.outcome.standing
        objective, best = standing.objective, standing.best
        # Far from the best model its tight quadratic says nothing, but a loose one still ranks the terms.
        loose = objective.with_slack(np.maximum(objective.noise.slack, LOOSE))
        near = search.landscape(objective, best)
        far = search.landscape(loose, loose.minimise(best.u, best.p, best.free))
        have = {len(search.prior.support(fit.free)) for fit in standing.fits}
        fits = list(standing.fits)
        for size in (size for size in self.sizes() if size not in have):
            if size > len(search.prior.support(best.free)):
                fits += [objective.minimise(best.u, p, free, 8) for p, free in near.proposals(set(), 1, size=size)]
            else:
                fits += [tighten(objective, best.u, p, free) for p, free in far.proposals(set(), 1, size=size)]
        return search.ranked(objective, (fit for fit in fits if fit.cost < math.inf))
