"""Choosing covariates: the best model of each size, by forward selection with backward steps.

At each step Rao's score test ranks all the effects that are left from the present fit, with no further solving, and
only the most promising are fitted. This is close to the linearised stepwise method of Khandelwal, Harling, Jonsson,
Hooker and Karlsson (AAPS Journal 13, 2011). An effect pays 2 log of the number of candidates beyond Schwarz's penalty,
so that a longer list does not bring more false effects (Foster and George, Annals of Statistics 22, 1994).
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...homotopy.path import Stage
from .covariate_effects import CovariateEffect, with_covariates
from .models import PopulationFitter, ScoredPopulation
from .options import SEARCH


class ScoreTest(NamedTuple):
    """The deviance that an `effect` promises to gain, and the first Newton step (m,) of its coefficients."""

    effect: CovariateEffect
    statistic: float
    step: np.ndarray


class CovariateSearch:
    """From the `base` model, among the `candidates`.

    Attributes:
        models: all that have been fitted, by their sets of effects.
    """

    def __init__(self, fitter: PopulationFitter, base: ScoredPopulation, candidates: Sequence[CovariateEffect]) -> None:
        self._fitter, self._base, self._candidates = fitter, base, candidates
        self._penalty = 2 * math.log(len(candidates))
        self.models = {frozenset[CovariateEffect](): base}

    def run(self) -> Generator[Stage]:
        current, idle_steps = self._base, 0
        while idle_steps < SEARCH.steps_past_best and len(current.covariates) < len(self._candidates):
            best = self.best.score
            if (larger := self._forward(current)) is None:
                return
            current = larger
            # Once others have joined it, an effect that came early may no longer be needed.
            for effect in larger.covariates if len(larger.covariates) > 2 or larger.score > best else ():
                smaller = self._fitted([each for each in current.covariates if each != effect], current, {})
                if smaller and smaller.score < min(current.score, best):
                    current = smaller
            idle_steps = 0 if current.score < best else idle_steps + 1
            yield current.stage("covariates")

    @property
    def best(self) -> ScoredPopulation:
        return min(self.models.values(), key=lambda model: model.score)

    def _forward(self, model: ScoredPopulation) -> ScoredPopulation | None:
        tests = [score_test(model, effect) for effect in self._candidates if effect not in model.covariates]
        runs = len(model.optimum.evaluation.runs.value)
        tests.sort(key=lambda test: len(test.step) * math.log(runs) - test.statistic)
        fits = []
        for effect, statistic, step in tests[: SEARCH.fitted_covariates]:
            if statistic >= SEARCH.close_statistic * tests[0].statistic:
                start = dict(zip(effect.coefficients, step.tolist(), strict=True))
                fits.append(self._fitted([*model.covariates, effect], model, start))
        return min(filter(None, fits), key=lambda each: each.score, default=None)

    def _fitted(
        self, effects: Sequence[CovariateEffect], parent: ScoredPopulation, start: dict[str, float]
    ) -> ScoredPopulation | None:
        key, effects = frozenset(effects), sorted(effects, key=self._candidates.index)
        if key not in self.models:
            sizes = {
                name: 1 / spread
                for effect in effects
                for name, spread in zip(effect.coefficients, effect.design.std(0), strict=True)
            }
            system = with_covariates(self._base.system, effects)
            if (optimum := self._fitter.from_seeds(system, [parent.optimum.values | start], sizes)) is None:
                return None
            penalty = self._penalty * len(effects)
            self.models[key] = replace(self._base, optimum=optimum, penalty=penalty, covariates=tuple(effects))
        return self.models[key]


def score_test(model: ScoredPopulation, effect: CovariateEffect) -> ScoreTest:
    """With the unknowns of `model` free to move along with the new coefficients."""
    layout, evaluation, p = model.optimum.layout, model.optimum.evaluation, model.optimum.end.p
    index, runs = model.system.constant_names.index(effect.dependence.parameter), evaluation.runs
    # How far each coefficient moves the parameter's coordinate in each run.
    design = effect.design
    if effect.dependence.parameter != effect.dependence.name:
        design = design / layout.units[index]
    elif not layout.is_logarithmic[index]:
        design = design * layout.coordinates(p)[index]
    own = design.T @ (runs.information[:, index, index, None] * design)
    across = design.T @ runs.information[:, index] @ layout.coordinate_jacobian(p) * model.optimum.end.units
    explained = np.linalg.lstsq(evaluation.jacobian.T, across.T)[0]
    gradient = design.T @ runs.gradient[:, index]
    step = -np.linalg.pinv(own - explained.T @ explained, hermitian=True) @ gradient
    # A covariate that all but repeats another would ask for a huge step, where the quadratic no longer holds.
    reach = 1 / effect.design.std(0)
    return ScoreTest(effect, float(-gradient @ step), step.clip(-reach, reach))
