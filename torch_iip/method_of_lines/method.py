"""The method of lines as the trainer sees it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..formulas.expression import ONE, symbol
from ..homotopy.loop import ImplicitTask, Task, alphas_between
from ..homotopy.path import Point, Stage
from ..inference.fit import Fit
from ..models.parts import StatedNoise
from ..models.system import System
from ..noise.laws import Counts
from ..objectives.noise_levels import NoiseLevels
from ..objectives.noise_models import check_noise
from ..search.method import GaussNewton
from .estimation import FieldEstimator
from .optimum import FieldOptimum
from .options import REFINEMENT
from .refinement import Refinement
from .samples import FieldSamples
from .term_search import FoundModel, TermSearch


@dataclass(frozen=True)
class FieldShooting:
    """Fits a written partial differential equation, and searches for the terms that it leaves open.

    Args:
        noise, robust, interpolation, effort: as for `GaussNewton`.
        only_laws: whether a search chooses among the named laws alone.
    """

    noise: str | float | Sequence[float] | None = None
    robust: bool | None = None
    interpolation: str = "smooth"
    effort: float = 1.0
    only_laws: bool = False

    def __post_init__(self) -> None:
        GaussNewton(self.noise, self.robust, self.interpolation, self.effort)  # which checks them

    def start(self, task: Task | ImplicitTask) -> "FieldShootingSolver":
        if not isinstance(task, Task) or task.system.domain is None or task.u0 is not None:
            raise InputError("The method of lines fits a written model of a field, with no u0. Use iip.discover_pde.")
        return FieldShootingSolver(self, task)


class FieldShootingSolver:
    """For a model that is given in full the path has one point. Otherwise it has the best model of each size.

    Attributes:
        fit: that of the given model, or of the best that was found.
        models: those of a search, best first.
    """

    fit: Fit[Refinement]
    models: Sequence[FoundModel] = ()

    def __init__(self, method: FieldShooting, task: Task) -> None:
        self.method, self.task, self.system = method, task, _with_counts(task.system, method)
        system = self.system
        used = np.concatenate([system.candidates, np.arange(system.coefficient_count, system.parameter_count)])
        self.samples = FieldSamples(system, used, task.observations, method.interpolation)
        check_noise(self.samples)
        values = self.samples.value[self.samples.measured]
        has_one_sign = (values > 0).all() or (values < 0).all()
        may_be_relative = method.noise is None and len(system.stated_noise) < len(system.outputs) and has_one_sign
        self._estimator = FieldEstimator(
            self._first_noise(),
            bool(may_be_relative),
            method.robust,
            method.effort,
            task.n_jobs,
            task.journal.remembered,
        )

    def prepare(self) -> Iterator[Stage]:
        starts = None
        if self.system.is_searched:
            outcome = yield from TermSearch(self.samples, self._estimator, self.method.only_laws).run()
            self.models, refinement = outcome.models, outcome.refinement
        else:
            optimum, starts = yield from self._estimator.started(self.samples)
            with np.errstate(all="ignore"):
                refinement = self._estimator.finished(optimum)
        with np.errstate(all="ignore"):
            self.fit = self._estimator.assessed(refinement, starts)

    def default_alphas(self) -> Sequence[float]:
        if not self.models:
            return [1.0]
        return alphas_between(*np.array([(each.deviance, each.penalty) for each in self.models]).T)

    def advance(self, alpha: float) -> Point:
        optimum, p = self.fit.exact.fine, self.fit.p
        deviance, penalty = optimum.end.deviance, 0.0
        if self.models:
            model = min(self.models, key=lambda each: each.deviance + alpha * each.penalty)
            optimum, p, deviance, penalty = model.optimum, model.p, model.deviance, model.penalty
        diagnostics = {
            "loss/data": float(optimum.residuals @ optimum.residuals),
            "loss/penalty": penalty,
            "loss/total": deviance + alpha * penalty,
        }
        u = _states_at_rows(optimum)
        m, constants, states, adjoint = map(self.task.m.new_tensor, (*self.system.split(p), u, np.full_like(u, np.nan)))
        return Point(alpha, m, constants, states, adjoint, diagnostics)

    def _first_noise(self) -> NoiseLevels:
        choice, samples = self.method.noise, self.samples
        names, scale = samples.system.output_names, samples.spreads
        noise = NoiseLevels(np.ones(len(names)), np.zeros_like(scale), scale, relative=choice == "relative")
        if noise.relative and (samples.value[samples.measured] == 0).any():
            raise InputError("Relative noise cannot explain exact zeros. Use absolute noise, or mark them as missing.")
        if choice is None or isinstance(choice, str):
            return replace(noise, estimate="common") if choice == "common" else noise
        if np.size(choice) not in (1, len(names)):
            raise InputError(f"noise has {np.size(choice)} values. Give one, or one for each of {', '.join(names)}.")
        return replace(noise, sigma=noise.sigma * np.ravel(choice), estimate="none")


def _with_counts(system: System, method: FieldShooting) -> System:
    unstated = [name for name in system.output_names if all(each.output != name for each in system.stated_noise)]
    if method.noise is not None and not unstated:
        raise InputError("The model states the noise of every column. Leave out the option `noise`.")
    if not (isinstance(method.noise, str) and method.noise == "counts"):
        return system
    counted = (StatedNoise(name, ONE, family=Counts.name) for name in unstated)
    return replace(system, stated_noise=(*system.stated_noise, *counted))


def _states_at_rows(optimum: FieldOptimum) -> np.ndarray:
    """(rows, U) at the time and the place of each row of the data; NaN in one that has no place."""
    problem, samples, parts = optimum.problem, optimum.problem.samples, []
    states = [symbol(state) for state in samples.system.states]
    for index, run in enumerate(samples.observations.runs):
        x = samples.observations.column(run, samples.domain.coordinate)
        sampler = problem.sampler(index, run.t, np.nan_to_num(x, nan=samples.extent[0]), states)
        read = problem.read(sampler, index, optimum.end.p, None, REFINEMENT.rtol)[..., 0]
        parts.append(np.where(np.isnan(x)[:, None], np.nan, read))
    return np.concatenate(parts)
