"""The Pareto front of misfit against complexity: the best model of each size, as in best-subset selection.

The surrogate proposes one set of terms for each size that the beam lacks, and that set is fitted by continuation.

Reference: Mangan, Kutz, Brunton and Proctor (2017), Model selection for dynamical systems via sparse regression and
information criteria, Proceedings of the Royal Society A 473.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..objectives.data_misfit import JointEstimate
from ..objectives.options import SMOOTHER
from ..objectives.process_noise import tighten
from ..objectives.smoothed_solution import SmoothedSolution
from .beam import Beam
from .offsets import simplest_offset
from .options import ALTERNATIVES
from .outcome import SearchOutcome


@dataclass(frozen=True)
class ParetoFront:
    """Builds the front about the best model of `outcome`, at the process noise that was chosen for it."""

    outcome: SearchOutcome

    def sizes(self) -> Iterable[int]:
        """The numbers of terms that the front should have."""
        search, beam = self.outcome.search, self.outcome.beam
        best, nearby = len(search.prior.support(beam.best.free)), ALTERNATIVES.nearby_sizes
        spare = max(beam.objective.freedom(beam.best) - 1, 0)
        largest = min(best + nearby, len(search.candidates), best + spare)
        return (size for size in range(largest + 1) if size <= ALTERNATIVES.full_front or abs(size - best) <= nearby)

    def front(self) -> Beam:
        """The models of the beam, with one more for each size that none of them has."""
        search, beam = self.outcome.search, self.outcome.beam
        objective, best = beam.objective, beam.best
        # Far from the best model its tight quadratic says nothing, but a loose one still ranks the terms.
        loose = objective.with_process_noise(np.maximum(objective.noise.process, SMOOTHER.loose))
        near = search.surrogate(objective, best)
        above = loose.minimise(best.u, best.p, best.free)
        far = search.surrogate(loose, above)
        have = {len(search.prior.support(fit.free)) for fit in beam.fits}
        fits, is_poor = list(beam.fits), False
        for size in sorted(set(self.sizes()) - have, reverse=True):
            if size > len(search.prior.support(best.free)):
                for p, free in near.proposals(set(), 1, size=size):
                    fits.append(objective.minimise(best.u, p, free, ALTERNATIVES.larger_iterations))
                continue
            for p, free in far.proposals(set(), 1, size=size):
                if search.prior.assumed.latent:
                    # A latent state shifts as terms go, so each model starts from the next larger one.
                    above = simplest_offset(loose, search.prior, loose.minimise(above.u, p, free))
                    far, p, free = search.surrogate(loose, above), above.p, above.free
                fit, is_poor = self._smaller(above.u if search.prior.assumed.latent else best.u, p, free, is_poor)
                fits.append(fit)
        return search.ranked(objective, (fit for fit in fits if fit.cost < math.inf))

    def _smaller(self, u: np.ndarray, p: np.ndarray, free: np.ndarray, is_poor: bool) -> tuple[JointEstimate, bool]:
        """Fit a model with too few terms, and say whether it is too poor to follow the data.

        `is_poor` says that of the next larger model. If that one is too poor, so is this one.
        """
        objective, best = self.outcome.beam.objective, self.outcome.beam.best
        samples, noise = objective.samples, objective.noise
        if self.outcome.disturbed or noise.relative or not len(free):
            return tighten(objective, u, p, free), is_poor
        fit, levels = replace(best, u=u, p=p), ALTERNATIVES.smaller_process_noises
        if not is_poor:
            iterations, tolerance = ALTERNATIVES.smaller_iterations, ALTERNATIVES.smaller_tolerance * samples.count
            for level in levels:
                fit = objective.with_process_noise(level).minimise(fit.u, fit.p, free, iterations, tolerance)
            is_poor = fit.squares > ALTERNATIVES.poor_fit_share * samples.counts @ (samples.spread / noise.sigma) ** 2
        if not is_poor:
            return tighten(objective, fit.u, fit.p, free, start=levels[-1]), False
        # Continuation on a poor model is slow, and often fails. Its simulation will do, if it has one.
        simulated = objective.minimise(SmoothedSolution(objective, fit).simulated, fit.p, free, 0)
        if simulated.cost < math.inf:
            return simulated, True
        return tighten(objective, fit.u, fit.p, free, start=levels[0]), True
