"""From where a start ended to the final trajectory: by shooting with outliers weighed, or else by the smoother."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..noise.options import NOISE
from ..noise.robust import has_outliers
from ..optimize.archive import LocalMinimum
from ..optimize.options import POLISH
from ..optimize.polish import converge, final_minimiser, polish
from ..optimize.trust_region import TrustRegion
from .data_misfit import JointEstimate
from .multiple_shooting import MultipleShooting
from .noise_levels import NoiseLevels
from .noise_models import column_sigma, maximum_likelihood
from .nudging import Nudging
from .options import NUDGING, SHOOTING, SMOOTHER
from .process_noise import negligible_process_noise, tighten
from .shooting_solution import Embedding, ShootingSolution, with_levels
from .single_shooting import SingleShooting, states_of
from .smoothed_solution import SmoothedSolution
from .solution import Solution
from .weak_constraint import NO_PARAMETERS, WeakConstraint


class Finished(NamedTuple):
    """A final trajectory, and the deviance that was given up to do without a coincidence."""

    solution: Solution
    forgone: float = 0.0


class FinalFit:
    """For the kinds of noise, and the `weights` of the samples' entries, with which the starts were made.

    Args:
        watch_outliers: whether to turn to the robust loss if the residuals call for it.
        embedding: as for `ShootingSolution`.
    """

    def __init__(
        self,
        shooting: SingleShooting,
        noises: Sequence[NoiseLevels],
        weights: np.ndarray,
        watch_outliers: bool,
        rtol: float = POLISH.rtol,
        embedding: Embedding | None = None,
    ) -> None:
        self.shooting, self.samples, self.space = shooting, shooting.samples, shooting.space
        self.noises, self.weights, self.watch_outliers = noises, weights, watch_outliers
        self.rtol, self.embedding = rtol, embedding

    def by_shooting(self, p: np.ndarray, kind: int = 0) -> Finished | None:
        """From near a minimum under the noise with the index `kind`. None if the model cannot be solved there."""
        minimisers = [self._minimiser(noise, self.weights) for noise in self.noises]
        polished = polish(minimisers, self.space, p, kind)
        if polished is None:
            return None
        end, noise, weights = polished.end, self.noises[polished.objective], self.weights
        minimiser = minimisers[polished.objective]
        solution = ShootingSolution(self.shooting, minimiser, end, noise, self.embedding)
        if self.watch_outliers and has_outliers(solution.estimate.residuals):
            is_misfit = solution.objective.is_patterned(solution.estimate, NOISE.plain_pattern)
            if not is_misfit:
                noise = replace(noise, robust=True)
                solution = ShootingSolution(self.shooting, minimiser, end, noise, self.embedding)
        for _ in range(SHOOTING.reweightings):
            if np.abs(solution.estimate.robust_weights - weights).max() < SHOOTING.reweighting_tolerance:
                break
            weights = solution.estimate.robust_weights
            minimiser = self._minimiser(noise, weights)
            end = converge(minimiser, self.space, end.p) or end
            solution = ShootingSolution(self.shooting, minimiser, end, noise, self.embedding)
        return Finished(solution, polished.forgone) if solution.estimate.cost < math.inf else None

    def by_smoothing(self, minimum: LocalMinimum) -> Finished | None:
        """From a nudged minimum, by multiple shooting, which can close its defects without losing a chaotic record."""
        shooting, noise, p = self.shooting, self.noises[minimum.objective], minimum.p
        free, units = np.arange(shooting.parameter_count), self.space.within_signs(p).units(p)
        nudged = Nudging(shooting).model(p, NUDGING.compared_strength)
        runs = shooting.solve(p, units, TrustRegion.rtol, nudges=nudged.nudges)
        misfit = maximum_likelihood(shooting, noise, self.weights).likelihood(shooting.observables.read(runs, p, units))
        # What nudging leaves unexplained overstates the noise, and so does the roughness of a coarse record.
        noise = with_levels(self.samples, noise, np.minimum(column_sigma(misfit, noise), noise.sigma), states_of(runs))

        negligible = negligible_process_noise(self.samples)
        objective = WeakConstraint(MultipleShooting(self.samples, shooting.size), noise.with_process_noise(negligible))
        loose = objective.with_process_noise(SMOOTHER.loose).minimise(states_of(runs), p[free], NO_PARAMETERS, 4, 1.0)
        estimate = tighten(objective, loose.u, loose.p, free, max_iter=10)
        if not _is_continuous(objective, estimate):
            return None
        for _ in range(3):
            objective = objective.rescaled(estimate).with_process_noise(0.1 * negligible)
            estimate = objective.minimise(estimate.u, estimate.p, free, 20, 1e-4)
        return Finished(SmoothedSolution(objective, estimate)) if _is_continuous(objective, estimate) else None

    def _minimiser(self, noise: NoiseLevels, weights: np.ndarray) -> TrustRegion:
        return final_minimiser(maximum_likelihood(self.shooting, noise, weights), self.rtol)


def _is_continuous(objective: WeakConstraint, estimate: JointEstimate) -> bool:
    """Whether the defects have ceased to matter to the cost."""
    return objective.defect_squares(estimate.steps) < 0.01 * estimate.squares < math.inf
