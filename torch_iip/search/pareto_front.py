"""The best model of each size."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..objectives.process_noise import LOOSE, tighten
from ..objectives.solution import Solution
from ..objectives.weak_constraint import JointEstimate
from .beam import Beam
from .continuation import SearchOutcome
from .offsets import plainest

# Every size up to this has a rung. Above it, only the sizes near that of the best model do.
_FULL_LADDER = 16
# The share of its squares that a first fit of a rung may leave to be gained.
_ROUGHLY = 0.02
# A model that leaves this share of the data's variance even with slack does not follow them.
_ASTRAY = 1 / 3


@dataclass(frozen=True)
class ParetoFront:
    """Builds rungs about the best model of `outcome`, at the slack that was chosen for it."""

    outcome: SearchOutcome

    def sizes(self) -> Iterable[int]:
        search, fit = self.outcome.search, self.outcome.beam.best
        best = len(search.prior.support(fit.free))
        largest = min(best + 2, len(search.offered), best + max(self.outcome.beam.objective.freedom(fit) - 1, 0))
        return (size for size in range(largest + 1) if size <= _FULL_LADDER or abs(size - best) <= 2)

    def front(self) -> Beam:
        """The models in the running, with one more for each size that none of them has."""
        search, beam = self.outcome.search, self.outcome.beam
        objective, best = beam.objective, beam.best
        # Far from the best model its tight quadratic says nothing, but a loose one still ranks the terms.
        loose = objective.with_process_noise(np.maximum(objective.noise.process, LOOSE))
        near = search.surrogate(objective, best)
        far = search.surrogate(loose, above := loose.minimise(best.u, best.p, best.free))
        have = {len(search.prior.support(fit.free)) for fit in beam.fits}
        fits, astray = list(beam.fits), False
        for size in sorted(set(self.sizes()) - have, reverse=True):
            if size > len(search.prior.support(best.free)):
                fits += [objective.minimise(best.u, p, free, 8) for p, free in near.proposals(set(), 1, size=size)]
                continue
            for p, free in far.proposals(set(), 1, size=size):
                if search.prior.assumed.latent:
                    # A latent state shifts as terms go, so each rung sets out from the one above.
                    above = plainest(loose, search.prior, loose.minimise(above.u, p, free))
                    far, p, free = search.surrogate(loose, above), above.p, above.free
                fit, astray = self._smaller(above.u if search.prior.assumed.latent else best.u, p, free, astray)
                fits.append(fit)
        return search.ranked(objective, (fit for fit in fits if fit.cost < math.inf))

    def _smaller(self, u: np.ndarray, p: np.ndarray, free: np.ndarray, astray: bool) -> tuple[JointEstimate, bool]:
        """A model with too few terms, and whether it cannot follow the data: so it is if the rung above is `astray`."""
        objective, best = self.outcome.beam.objective, self.outcome.beam.best
        samples, noise = objective.samples, objective.noise
        if self.outcome.disturbed or noise.relative or not len(free):
            return tighten(objective, u, p, free), astray
        fit = replace(best, u=u, p=p)
        if not astray:
            for slack in (LOOSE, LOOSE / 10):
                fit = objective.with_process_noise(slack).minimise(fit.u, fit.p, free, 2, _ROUGHLY * samples.count)
            astray = fit.squares > _ASTRAY * samples.counts @ (samples.spread / noise.sigma) ** 2
        # Closing the slack on such a model is slow, and often fails. Its solution will do, if it has one.
        if (
            astray
            and (solved := objective.minimise(Solution(objective, fit).simulated, fit.p, free, 0)).cost < math.inf
        ):
            return solved, True
        return tighten(objective, fit.u, fit.p, free, slack=LOOSE if astray else LOOSE / 10), astray
