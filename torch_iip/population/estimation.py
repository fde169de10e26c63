"""The maximum of a population's marginal likelihood, from no starting values.

A multistart without random effects shows where the typical values may lie. Fisher scoring then descends from its best
minima, and from random starts about the best so far, until two agree.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import NumericalError
from ..noise.options import NOISE
from ..objectives.flip_flop import cascades
from ..objectives.noise_levels import NoiseLevels
from ..objectives.samples import Samples
from ..objectives.single_shooting import SingleShooting
from ..optimize.archive import Archive, LocalMinimum
from ..optimize.options import COMPETING_MARGIN, LIKELIHOOD_RATIO_95, MULTISTART
from ..optimize.trust_region import Iterate, TrustRegion
from .conditional import ResidualError
from .layout import PopulationLayout
from .marginal import MarginalEvaluation, MarginalLikelihood, cohorts_of
from .modes import ModeFinder
from .options import ESTIMATION, MODES
from .space import PopulationSpace, Values, has_unlikely_sign, units_at


@dataclass(frozen=True)
class PopulationOptimum:
    """The point `end` of the likelihood at the index `choice` of an `estimator`, and the starts that led there."""

    estimator: "Estimator"
    choice: int
    end: Iterate
    archive: Archive

    @property
    def objective(self) -> MarginalLikelihood:
        return self.estimator.objectives[self.choice]

    @property
    def layout(self) -> PopulationLayout:
        return self.objective.layout

    @property
    def evaluation(self) -> MarginalEvaluation:
        assert isinstance(self.end.evaluation, MarginalEvaluation)
        return self.end.evaluation

    @property
    def deviance(self) -> float:
        """With the penalty of its kind of noise."""
        return self.end.deviance + self.estimator.penalties[self.choice]

    @property
    def values(self) -> dict[str, float]:
        """The unknowns by name."""
        return dict(zip(self.layout.names, self.end.p.tolist(), strict=True))

    def finders(self) -> list[ModeFinder]:
        return self.objective.finders(self.end.p, ESTIMATION.rtol)

    def individual_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """(R, C) each run's own, and their units."""
        coordinates = np.concatenate([modes.terms.coordinates for modes in self.evaluation.modes])
        return self.layout.at(coordinates, self.finders()[0].likelihood.signs)

    def states(self) -> np.ndarray:
        """(K, U) each run's own, at the knots."""
        parts = []
        for finder, modes in zip(self.finders(), self.evaluation.modes, strict=True):
            likelihood = finder.likelihood
            p, units = self.layout.at(modes.terms.coordinates, likelihood.signs)
            parts.append(likelihood.cohort.states(p, units, likelihood.accuracy)[..., 0])
        return np.concatenate(parts)


class Estimator:
    """For the system of `samples`, under each kind of noise in `noises`.

    Args:
        first: the typical values at the first start, which set the units. Any that are missing are at their likeliest.

    Attributes:
        objectives, spaces, penalties: one of each for every residual error that competes.
    """

    @np.errstate(all="ignore")
    def __init__(self, samples: Samples, noises: Sequence[NoiseLevels], first: Values, n_jobs: int | None) -> None:
        self.samples, self.system, self.shooting = samples, samples.system, SingleShooting(samples)
        self.space, system = self.shooting.space, samples.system
        self.resolution = max(ESTIMATION.same_deviance, MULTISTART.same_deviance_per_datum * samples.count)
        p = np.array([first.get(name, value) for name, value in zip(self.space.names, self.space.centre, strict=True)])
        cohorts, units = cohorts_of(self.shooting, p), units_at(samples, self.space, p)
        self.objectives: list[MarginalLikelihood] = []
        self.spaces: list[PopulationSpace] = []
        self.penalties: list[float] = []
        for noise in noises:
            for error in ResidualError.candidates(samples, noise):
                layout = PopulationLayout(system, error.level_count, units)
                self.objectives.append(MarginalLikelihood(self.shooting, cohorts, layout, error, n_jobs))
                penalty = NOISE.relative_penalty if noise.relative and len(noises) > 1 else 0.0
                self.penalties.append(penalty + NOISE.overdispersion_penalty * (error.kind == "negative binomial"))
                self.spaces.append(PopulationSpace(self.objectives[-1], noise.relative))

    @np.errstate(all="ignore")
    def multistart(self, seeds: Sequence[Values], effort: float, earlier: Archive | None = None) -> Archive:
        """From the `seeds`, and then about the best until enough starts agree. With no `effort`, from the seeds alone.

        It goes on from any `earlier` starts, and then takes no seeds.
        """
        archive, choices = earlier or Archive(self.resolution), [*range(len(self.objectives))]
        for number in range(archive.tried, max(len(seeds), math.ceil(effort * ESTIMATION.most_starts))):
            close = {each.objective for each in archive.minima if each.score < archive.score + COMPETING_MARGIN}
            is_agreed = len(archive.reached()) >= ESTIMATION.agreeing and number >= effort * ESTIMATION.agreeing
            if number >= len(seeds) and is_agreed:
                break
            if number < len(seeds):
                values = seeds[number]
            else:
                values = self._perturbed(self._values(archive.best) if archive.minima else seeds[0], number)
            for choice in sorted(close) or choices:
                archive = self._extended(archive, values, choice, number)
        return self._with_usual_branch(archive) if archive.minima else archive

    @np.errstate(all="ignore")
    def optimum(self, archive: Archive, is_final: bool) -> PopulationOptimum:
        """At the best minimum of `archive`. If it `is_final`, it is converged in full, from each run's best mode."""
        if not archive.minima:
            raise NumericalError(
                f"The population model could not be evaluated from any of {archive.tried} starts. Check its formulas "
                "and fixed values, and give starting values, as in k ~ 0.5."
            )
        choice, p = archive.best.objective, archive.best.p
        objective, units = self.objectives[choice], self.spaces[choice].transform(p).units(p)
        objective.restart()
        evaluation = objective.evaluate(p, units, ESTIMATION.rough_rtol)
        # The descent may have carried a run to a better mode than the typical values lead to.
        if self.samples.oscillates or evaluation.deviance > archive.best.deviance + archive.resolution:
            evaluation = objective.with_best_modes(p, units, ESTIMATION.rough_rtol)
        end = Iterate(p, units, evaluation, archive.best.converged)
        return PopulationOptimum(self, choice, self._converged(choice, end) if is_final else end, archive)

    def _converged(self, choice: int, end: Iterate) -> Iterate:
        objective = self.objectives[choice]
        minimiser = TrustRegion(
            objective, ESTIMATION.rtol, ESTIMATION.tolerance, ESTIMATION.most_steps, is_budgeted=False
        )
        for _ in range(MODES.most_rounds):
            end = minimiser.minimise(end.p, self.spaces[choice].transform(end.p)) or replace(end, converged=False)
            again = objective.with_best_modes(end.p, end.units, ESTIMATION.rough_rtol)
            if again.deviance > end.deviance - self.resolution:
                return end
        return replace(end, converged=False)

    def _extended(self, archive: Archive, values: Values, choice: int, number: int) -> Archive:
        objective, p = self.objectives[choice], self.spaces[choice].start(values, number)
        objective.restart()
        minimiser = TrustRegion(objective, ESTIMATION.rough_rtol, ESTIMATION.rough_tolerance, ESTIMATION.most_steps)
        end = minimiser.minimise(p, self.spaces[choice].transform(p), target=archive.score + COMPETING_MARGIN)
        if end is None:
            return archive.extended(number + 1, [])
        is_negative = has_unlikely_sign(self.space, objective.layout.parameters(end.p))
        deviance = end.deviance + self.penalties[choice]
        minimum = LocalMinimum(end.p, deviance, number, choice, is_negative=is_negative, converged=end.converged)
        return archive.extended(number + 1, [minimum])

    def _values(self, minimum: LocalMinimum) -> dict[str, float]:
        """Its typical values."""
        return dict(zip(self.space.names, self.objectives[minimum.objective].layout.parameters(minimum.p), strict=True))

    def _perturbed(self, values: Values, number: int) -> Values:
        rng, origins = np.random.default_rng(number), dict(zip(self.space.names, self.space.origin, strict=True))
        scatter = ESTIMATION.perturbation * (ESTIMATION.oscillating_share if self.samples.oscillates else 1.0)
        return {
            name: origin + (values[name] - origin) * math.exp(scatter * rng.standard_normal())
            for name, origin in origins.items()
            if name in values
        }

    def _with_usual_branch(self, archive: Archive) -> Archive:
        """Of the two branches of a flip-flop, the usual one leads unless the other is significantly better."""
        for cascade in cascades(self.system):
            best, p = archive.best, np.array([*self._values(archive.best).values()])
            if not cascade.is_reversed(p) or not np.isnan(self.space.given[self.objectives[0].layout.free]).all():
                continue
            if (image := cascade.exchanged(p)) is not None:
                values = dict(zip(self.space.names, image, strict=True))
                archive = self._extended(archive, values, best.objective, archive.tried)
            for other in archive.minima:
                is_usual = not cascade.is_reversed(np.array([*self._values(other).values()]))
                if is_usual and other.score < best.score + LIKELIHOOD_RATIO_95:
                    archive = archive.led_by(other)
                    break
        return archive
