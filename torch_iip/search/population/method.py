"""A population fit as the trainer sees it. Its path is that of the covariates, or has the one best model."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...errors import InputError
from ...homotopy.loop import Task, alphas_between
from ...homotopy.path import Point, Stage
from ...names import listed
from ...population.forms import with_first_values
from ...population.options import ESTIMATION
from .compartments import CompartmentSearch
from .covariate_effects import covariate_effects, with_covariates
from .covariates import CovariateSearch
from .models import PopulationFitter, ScoredPopulation


class PopulationSolver:
    """For the system of the `fitter`'s samples. Unless it `chooses_error`, the user has chosen the kind of noise.

    Attributes:
        models: those that were fitted, with the best first, which is converged in full.
        system: the form of the models on the path, which has the coefficient of every covariate.
    """

    def __init__(self, task: Task, fitter: PopulationFitter, chooses_error: bool) -> None:
        self._task, self._fitter, self._chooses_error = task, fitter, chooses_error
        given, observations = fitter.samples.system, task.observations
        if given.population.effects and len(observations.runs) < ESTIMATION.fewest_runs:
            names = [effect.name for effect in given.population.effects]
            raise InputError(
                f"A variance needs at least {ESTIMATION.fewest_runs} runs, and the data have {len(observations.runs)}. "
                f"If a column tells the runs apart, name it with the option `run`. Otherwise write '{names[0]} per "
                f"run' in place of the variation of {listed(names)}, or leave that out."
            )
        self.system = with_first_values(fitter.samples)
        self.candidates = covariate_effects(self.system, observations)
        self.models: list[ScoredPopulation] = []
        self._on_path: list[ScoredPopulation] = []

    @property
    def is_given(self) -> bool:
        """Whether no other model was tried."""
        return not (self.candidates or self._task.system.population.ranks_compartments)

    def prepare(self) -> Iterator[Stage]:
        fitter = self._fitter
        if self.system.population.ranks_compartments:
            self.models = yield from CompartmentSearch(fitter, self._chooses_error).run()
        else:
            base = ScoredPopulation(fitter.from_scratch(self.system, effort=1.0 if self.candidates else 0.0))
            yield base.stage("population")
            asked = {effect.name for effect in self._task.system.population.effects}
            self.models = [fitter.pruned(base, {effect.name for effect in self.system.population.effects} - asked)]
        self.system = self.models[0].system
        if self.candidates:
            search = CovariateSearch(fitter, self.models[0], self.candidates)
            yield from search.run()
            self.models = sorted(search.models.values(), key=lambda model: model.score)
            self.system = with_covariates(self.system, self.candidates)
        self.models[0] = fitter.finished(self.models[0])
        self._on_path = self.models if self.candidates else self.models[:1]

    def default_alphas(self) -> Sequence[float]:
        return alphas_between(*self._scores())

    def advance(self, alpha: float) -> Point:
        deviances, penalties = self._scores()
        index = int((deviances + alpha * penalties).argmin())
        model, like = self._on_path[index], self._task.m
        values = dict(zip(model.system.constant_names, model.p, strict=True))
        constants = like.new_tensor([values.get(name, 0.0) for name in self.system.constant_names])
        u = like.new_tensor(model.optimum.states()[model.optimum.objective.samples.row_knots])
        diagnostics = {
            "loss/data": float(deviances[index]),
            "loss/penalty": float(penalties[index]),
            "loss/total": float(deviances[index] + alpha * penalties[index]),
        }
        return Point(alpha, like.new_zeros(0, u.shape[1]), constants, u, u.new_full(u.shape, np.nan), diagnostics)

    def _scores(self) -> tuple[np.ndarray, np.ndarray]:
        penalties = np.array([model.complexity for model in self._on_path])
        return np.array([model.optimum.deviance for model in self._on_path]), penalties - penalties.min()
