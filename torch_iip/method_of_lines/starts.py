"""Multistart for a field, on its first mesh.

One long solve loses a wave whose speed is a little wrong. So on oscillating data each start is fitted to ever longer
beginnings of the record.
"""

from collections.abc import Generator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import NumericalError
from ..homotopy.path import Stage
from ..integrate.solver import SimulationError
from ..optimize.archive import Archive, LocalMinimum
from ..optimize.batches import Remember
from ..optimize.multistart import Multistart, Start, Targets
from ..optimize.options import POLISH
from ..optimize.polish import polish
from ..optimize.trust_region import Anchor, TrustRegion
from .optimum import FieldOptimum, minimiser_of
from .options import FIELD_SAMPLES
from .problem import FieldProblem


class FieldMultistart(Multistart):
    """For one problem, under its one kind of noise."""

    def __init__(self, problem: FieldProblem, n_jobs: int | None, remember: Remember | None) -> None:
        self.problem = problem
        super().__init__([problem.objective], problem.space, (), n_jobs, remember)

    def best(self, effort: float) -> Generator[Stage, None, tuple[FieldOptimum, Archive]]:
        """Yield a stage for each batch of starts.

        Raises:
            NumericalError: if the equations cannot be solved from any start.
        """
        problem = self.problem
        for archive in self.run(effort, FIELD_SAMPLES.batch):
            yield Stage("written", problem.noise.kind, 0.0, 0, archive.score, archive.tried, len(archive.reached()))
        with np.errstate(all="ignore"):
            for minimum in archive.distinct(len(archive.minima)):
                if found := self._polished(minimum.p):
                    return found, archive
            cause = "A measured column's formula has no value."
            try:
                problem.predict(self.space.centre, self.space.size, TrustRegion.rtol)
            except SimulationError as error:
                cause = error.cause
        raise NumericalError(
            f"The equations could not be solved from any of {archive.tried} starts. From the likeliest: {cause} Check "
            "the formulas, their signs and the conditions, and give starting values, as in D ~ 0.5."
        )

    def _polished(self, p: np.ndarray) -> FieldOptimum | None:
        """Parameters that the data leave open are brought back toward their likely sizes."""
        optimum = FieldOptimum.near(self.problem, p)
        if optimum is None or (optimum.errors < np.abs(optimum.parameters)).all():
            return optimum
        polished = polish([minimiser_of(self.problem)], self.space, optimum.end.p)
        return FieldOptimum(self.problem, polished.end) if polished else optimum

    @cached_property
    def _beginnings(self) -> list[TrustRegion]:
        samples, minimisers = self.problem.samples, []
        horizon = FIELD_SAMPLES.first_horizon * samples.time_scale
        while samples.oscillates and horizon < samples.span / 2:
            problem = replace(self.problem, horizon=horizon)
            if len(problem.entries) > 2 * problem.parameter_count:
                minimisers.append(TrustRegion(problem.objective, tolerance=1.0, max_steps=FIELD_SAMPLES.horizon_steps))
            horizon *= FIELD_SAMPLES.horizon_growth
        return minimisers

    def _explore(self, start: Start, targets: Targets, rng: np.random.Generator) -> list[LocalMinimum]:
        for minimiser in self._beginnings:
            if end := minimiser.minimise(start.p, self.space.within_signs(start.p), Anchor(start.p, POLISH.near_reach)):
                start = start._replace(p=end.p)
        return self._descend(start, targets.exact)
