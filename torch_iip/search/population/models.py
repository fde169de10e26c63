"""Fitting and scoring population models of one set of observations.

The score is the deviance plus a penalty of Schwarz's kind. A parameter that all the data inform costs the logarithm of
their number. A variance or the effect of a covariate is informed by one value from each run, and costs the logarithm of
the number of runs (Delattre, Lavielle and Poursat, Electronic Journal of Statistics 8, 2014). Where forms compete,
their parameters have the priors that they have for a single series, and are integrated out.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...errors import NumericalError
from ...homotopy.journal import Journal
from ...homotopy.path import Stage
from ...inference.scaled_prior import ScaledPrior
from ...laws.binding import BoundLaw
from ...models.system import System
from ...objectives.noise_levels import NoiseLevels
from ...objectives.samples import Samples
from ...optimize.archive import Archive, from_arrays, to_arrays
from ...optimize.options import COMPETING_MARGIN, LIKELIHOOD_RATIO_95
from ...population.estimation import Estimator, PopulationOptimum
from ...population.forms import with_effects
from ...population.seeds import pooled_seeds
from ...population.space import Values, is_of_noise
from ..parameter_priors import parameter_prior
from .covariate_effects import CovariateEffect


@dataclass(frozen=True)
class ScoredPopulation:
    """A model at its `optimum`.

    Attributes:
        penalty: -2 log of the prior weight of its form.
        name: what to call it, if it has a name. `law` is its entry in the catalogue, if it has one.
        covariates: the effects that a search has given it.
        prior: that of its parameters, if it competes with other forms.
        may_vary: then, the number of parameters among which its random effects are chosen.
    """

    optimum: PopulationOptimum
    penalty: float = 0.0
    name: str | None = None
    law: BoundLaw | None = None
    covariates: tuple[CovariateEffect, ...] = ()
    prior: ScaledPrior | None = None
    may_vary: int = 0

    @property
    def system(self) -> System:
        return self.optimum.layout.system

    @property
    def p(self) -> np.ndarray:
        return self.optimum.layout.parameters(self.optimum.end.p)

    @classmethod
    def competing(
        cls, optimum: PopulationOptimum, penalty: float, name: str | None, law: BoundLaw | None = None
    ) -> "ScoredPopulation":
        """One of several forms, with every parameter varying that may."""
        prior = parameter_prior(optimum.estimator.shooting, law)
        return cls(optimum, penalty, name, law, prior=prior, may_vary=len(optimum.layout.effects))

    @cached_property
    def complexity(self) -> float:
        layout, runs = self.optimum.layout, len(self.optimum.objective.samples.forcings)
        between = sum(len(effect.coefficients) for effect in self.covariates)
        within = len(layout.free) + layout.levels - between
        total = self.penalty + (len(layout.effects) + len(layout.pairs)) * variance_penalty(runs)
        if self.prior:
            places = self._places_with_priors
            total, within = total + self._occam_penalty(self.prior, places), within - len(places)
            # A larger form has more sets of random effects to choose from. Each size of set is equally likely (Scott
            # and Berger, Annals of Statistics 38, 2010).
            total += 2 * math.log((self.may_vary + 1) * math.comb(self.may_vary, len(layout.effects)))
        return total + within * math.log(self.optimum.objective.count) + between * math.log(runs)

    @property
    def _places_with_priors(self) -> np.ndarray:
        """Among the typical values. Every form has the noise and the measured first values, so those have none."""
        system, free = self.system, self.optimum.layout.free
        firsts = [each.value.value for each in system.conditions if each.state in system.output_names]
        return np.flatnonzero(~(is_of_noise(system) | np.isin(system.constant_names, firsts))[free])

    def _occam_penalty(self, prior: ScaledPrior, places: np.ndarray) -> float:
        """-2 log of the share of the prior that the data leave, by Laplace's approximation."""
        own = self.optimum.layout.free[places]
        z, units = prior.standardised(self.p)[own], prior.units(self.p)[own]
        rows = self.optimum.evaluation.jacobian[:, places] * units / self.optimum.end.units[places]
        return float(z @ z + np.linalg.slogdet(np.eye(len(z)) + rows.T @ rows)[1])

    @property
    def score(self) -> float:
        return self.optimum.deviance + self.complexity

    @property
    def least_score(self) -> float:
        """What it would score if its variances were free of charge. A choice among them can hardly do better."""
        layout, runs = self.optimum.layout, len(self.optimum.evaluation.runs.value)
        return self.score - len(layout.effects) * variance_penalty(runs)

    def stage(self, label: str) -> Stage:
        archive, kind = self.optimum.archive, self.optimum.objective.error.kind
        return Stage(label, kind, 0.0, len(self.optimum.layout.free), self.score, archive.tried, len(archive.reached()))


def variance_penalty(runs: int) -> float:
    """With few runs their logarithm would let in a variance that a test would not."""
    return max(math.log(runs), LIKELIHOOD_RATIO_95)


@dataclass(frozen=True)
class PopulationFitter:
    """For the observations of `samples`, under the kinds of noise in `noises`. The `journal` records each search."""

    samples: Samples
    noises: Sequence[NoiseLevels]
    effort: float
    n_jobs: int | None
    journal: Journal

    def from_scratch(self, system: System, effort: float = 1.0) -> PopulationOptimum:
        """With no starting values. The `effort` is that of the starts about the pooled fit."""
        samples = self.samples.of_system(system)

        def compute() -> dict[str, np.ndarray]:
            seeds = pooled_seeds(samples, self.noises, self.effort, self.n_jobs)
            return {"names": np.array([*seeds[0]], str), "values": np.array([[*seed.values()] for seed in seeds])}

        found = self.journal.remembered(compute)
        seeds = [dict(zip(found["names"].tolist(), row, strict=True)) for row in found["values"].tolist()]
        return self._fitted(samples, seeds, seeds[0], effort)

    def from_seeds(
        self, system: System, seeds: Sequence[Values], sizes: Values | None = None, effort: float = 0.0
    ) -> PopulationOptimum | None:
        """None if it has no value at any of them. `sizes` are those of any parameters that start near zero."""
        try:
            return self._fitted(self.samples.of_system(system), seeds, {**seeds[0], **(sizes or {})}, effort)
        except NumericalError:
            return None

    def finished(self, model: ScoredPopulation) -> ScoredPopulation:
        """Converged in full, once enough starts agree."""
        estimator, archive = model.optimum.estimator, model.optimum.archive
        archive = self._remembered(lambda: estimator.multistart([], self.effort, archive))
        return replace(model, optimum=estimator.optimum(archive, is_final=True))

    def pruned(self, model: ScoredPopulation, among: Collection[str] | None = None) -> ScoredPopulation:
        """Without those random effects, `among` some by name, that do not pay for themselves: backward elimination."""
        for name in _weakest_first(model.optimum):
            if among is not None and name not in among:
                continue
            kept = (effect for effect in model.system.population.effects if effect.name != name)
            if optimum := self.from_seeds(with_effects(model.system, kept), [model.optimum.values]):
                model = min(model, replace(model, optimum=optimum), key=lambda each: each.score)
        return model

    def leaders(self, models: Sequence[ScoredPopulation]) -> list[ScoredPopulation]:
        """The `models`, best first. Those that might come close to the best are pruned."""
        done: list[ScoredPopulation] = []
        for model in sorted(models, key=lambda each: each.least_score):
            is_close = model.least_score < min((each.score for each in done), default=math.inf) + COMPETING_MARGIN
            done.append(self.pruned(model) if is_close else model)
        return sorted(done, key=lambda each: each.score)

    def _fitted(self, samples: Samples, seeds: Sequence[Values], sizes: Values, effort: float) -> PopulationOptimum:
        is_stated = len(samples.system.stated_noise) == len(samples.counts)
        noises = [replace(self.noises[0], relative=False)] if is_stated else self.noises
        estimator = Estimator(samples, noises, sizes, self.n_jobs)
        archive = self._remembered(lambda: estimator.multistart(seeds, effort * self.effort))
        return estimator.optimum(archive, is_final=False)

    def _remembered(self, search: Callable[[], Archive]) -> Archive:
        def compute() -> dict[str, np.ndarray]:
            archive = search()
            # Kinds of noise differ in their number of unknowns.
            width = max((len(each.p) for each in archive.minima), default=0)
            padded = [replace(m, p=np.pad(m.p, (0, width - len(m.p)), constant_values=np.nan)) for m in archive.minima]
            return to_arrays(padded) | {"tried": np.array(archive.tried), "resolution": np.array(archive.resolution)}

        arrays = self.journal.remembered(compute)
        minima = (replace(each, p=each.p[~np.isnan(each.p)]) for each in from_arrays(arrays))
        return Archive(float(arrays["resolution"]), int(arrays["tried"]), tuple(minima))


def _weakest_first(optimum: PopulationOptimum) -> list[str]:
    """The names of the random effects, in the order of their variances over the errors of those."""
    places = optimum.layout.places.variances
    strengths = optimum.end.p[places] * np.sqrt(np.abs(optimum.evaluation.information.diagonal()[places]))
    return [optimum.layout.effects[index].name for index in np.argsort(strengths, kind="stable")]
