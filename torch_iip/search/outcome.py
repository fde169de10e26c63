"""The record of a finished search."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..noise.options import NOISE
from ..objectives.smoothed_solution import SmoothedSolution
from ..objectives.solution import Solution
from .beam import Beam
from .moves import Search
from .options import COMPARISON
from .ranking import Scored
from .score import simulation_score


@dataclass(frozen=True)
class SearchOutcome:
    """The models with which a continuation ended.

    Attributes:
        disturbed: whether the data call for process noise, so that the residuals are not just measurement noise.
        score: the information criterion of the best model, with the penalty for any process noise.
        loose: the beam at the first, largest process noise.
        competing: the models that came close under any noise model, process noise or library, with their scores.
    """

    search: Search
    beam: Beam
    disturbed: bool
    score: float
    loose: Beam
    competing: tuple[Scored, ...] = ()

    @property
    def model(self) -> Scored:
        """The best model."""
        return Scored(self.search.prior.system, self.beam.best.p, self.beam.best.free, self.score)

    @property
    def is_complete(self) -> bool:
        """Whether the residuals are white, and many enough to show it."""
        objective = self.beam.objective
        is_exact = (
            self.score < math.inf and not self.disturbed and objective.samples.count >= NOISE.enough_to_see_a_pattern
        )
        return is_exact and not objective.is_patterned(self.beam.best, NOISE.suspect_pattern)

    @property
    def has_coloured_noise(self) -> bool:
        """Whether the residuals are autocorrelated even with process noise, so that no model can make them white."""
        if not self.disturbed:
            return False
        return bool(self.beam.objective.correlation(self.beam.best).max() > COMPARISON.coloured_noise_correlation)

    @property
    def follows(self) -> bool:
        """Whether the best model still explains most of each column without process noise."""
        return bool(self._exact.explained.min() > COMPARISON.following_r2)

    @property
    def exact_deviance(self) -> float:
        """The deviance of the best model without process noise."""
        return self._exact.objective.deviance(self._exact.estimate)

    @cached_property
    @np.errstate(all="ignore")
    def simulation_score(self) -> float:
        """The score of the best model's simulation error. It is infinite for a system with no inputs."""
        if not self.search.samples.system.inputs:
            return math.inf
        return simulation_score(self._exact, self.search.prior)

    @cached_property
    @np.errstate(all="ignore")
    def _exact(self) -> Solution:
        return SmoothedSolution.exact(self.beam.objective, self.beam.best)
