"""Parameter estimation for a partial differential equation that is given in full.

1. Many starts are tried on a coarse mesh, from the first snapshot if the data have one.
2. The mesh is adapted to the best solution, and refined until the estimates settle.
3. The kind of noise is chosen, and outliers are discounted. If either changes the fit, the mesh is checked again.

An initial profile that the text leaves open is estimated with the parameters, which is maximum likelihood. But so many
free values also absorb whatever the model misses, and can then carry the parameters far off (Brynjarsdottir and
O'Hagan, Inverse Problems 30, 2014). So if the residuals have a pattern, the first snapshot is taken as it was measured.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import NumericalError
from ..homotopy.path import Stage
from ..inference.fit import Fit, Starts
from ..inference.identifiability import examine
from ..inference.options import IDENTIFIABILITY
from ..inference.profiles import Profiler
from ..noise.options import NOISE
from ..objectives.noise_levels import NoiseLevels
from ..objectives.options import SHOOTING
from ..optimize.batches import Remember
from .discretisation import Discretisation
from .initial_profiles import initial_profiles
from .optimum import FieldOptimum, minimiser_of
from .options import INITIAL_PROFILE
from .problem import FieldProblem, FieldSpace
from .refinement import Refinement, adapted, first_mesh, refined
from .residuals import assessed, is_clear, is_mesh_error, model_pattern, pattern_of, robust_weights
from .samples import FieldSamples
from .starts import FieldMultistart


@dataclass(frozen=True)
class FieldEstimator:
    """The settings of `FieldShooting`, as the steps of an estimation need them.

    Attributes:
        noise: the first that is tried.
        may_be_relative: whether relative noise competes with it.
    """

    noise: NoiseLevels
    may_be_relative: bool
    robust: bool | None
    effort: float
    n_jobs: int | None
    remember: Remember | None

    def started(self, samples: FieldSamples) -> Generator[Stage, None, tuple[FieldOptimum, Starts]]:
        """The best optimum of many starts, on a mesh that is adapted to it. Yields a stage for each batch."""
        with np.errstate(all="ignore"):
            mesh = first_mesh(samples, FieldSpace(samples, ()).centre)
            profiles, weights = initial_profiles(samples, mesh, from_snapshots=True), np.ones(len(samples.value))
            problem = FieldProblem(Discretisation(samples, mesh), profiles, self.noise, weights)
        optimum, archive = yield from FieldMultistart(problem, self.n_jobs, self.remember).best(self.effort)
        with np.errstate(all="ignore"):
            is_gross = self._weights(optimum) < SHOOTING.negligible_weight
        if is_gross.any():  # it may have led every start astray
            problem = replace(problem, weights=np.where(is_gross, 0.0, 1.0))
            optimum, archive = yield from FieldMultistart(problem, self.n_jobs, self.remember).best(self.effort)
        with np.errstate(all="ignore"):
            starts = Starts.of(archive, optimum.parameters, optimum.errors, problem.space, None, 0.0)
            return adapted(optimum), starts

    def finished(self, optimum: FieldOptimum) -> Refinement:
        """From an optimum on a coarse mesh, with the initial profiles that suit the data."""
        free, held = (with_start(optimum, from_snapshots) for from_snapshots in (False, True))
        if free is None or held is None or free.problem.profile_kinds == held.problem.profile_kinds:
            return self._settled(free or held or optimum)
        try:
            estimated = self._settled(free, is_tentative=True)
        except NumericalError:
            return self._settled(held)
        if not is_clear(model_pattern(estimated)):
            return estimated if estimated.has_settled else self._settled(estimated.coarse)
        measured = self._settled(held)
        if measured.fine.r2.min() > 1 - INITIAL_PROFILE.worst_held_noise**2 * (1 - estimated.fine.r2.min()):
            return measured
        return self._settled(estimated.coarse)

    def assessed(self, refinement: Refinement, starts: Starts | None) -> Fit[Refinement]:
        """With its errors, and with what the data leave open, which the coarser mesh shows as well."""
        optimum, coarse = refinement.fine, refinement.coarse
        profiler = Profiler(minimiser_of(coarse.problem), coarse.end, coarse.problem.space)
        identifiability = examine(profiler, self.effort * IDENTIFIABILITY.finishing_budget / 2)
        if starts:
            is_negative = optimum.problem.space.presumed_positive & (optimum.end.p < 0)
            starts = replace(starts, negative=np.flatnonzero(is_negative))
        return replace(assessed(refinement), starts=starts, identifiability=identifiability)

    def _settled(self, optimum: FieldOptimum, is_tentative: bool = False) -> Refinement:
        """A fit that `is_tentative` is refined no further once it shows a pattern that is not the mesh's."""

        def is_enough(last: Refinement) -> bool:
            return is_tentative and last.predictions_have_settled and is_clear(model_pattern(last))

        refinement = refined(optimum, is_enough)
        best = self._reweighted(self._under_likelier_noise(refinement))
        if best is refinement.fine:
            return refinement
        coarse = refinement.coarse.refitted(noise=best.problem.noise, weights=best.problem.weights)
        return refined(coarse or best, is_enough)

    def _under_likelier_noise(self, refinement: Refinement) -> FieldOptimum:
        """A pattern is no noise of either kind, so only a fit that leaves none can show the noise to be relative."""
        optimum = refinement.fine
        if not self.may_be_relative or optimum.problem.noise.relative or is_mesh_error(refinement):
            return optimum
        relative = optimum.refitted(noise=replace(self.noise, relative=True))
        if relative is None:
            return optimum
        units = optimum.end.units
        if relative.restricted_deviance(units) + NOISE.relative_penalty > optimum.restricted_deviance(units):
            return optimum
        return optimum if is_clear(pattern_of(relative)) else relative

    def _reweighted(self, optimum: FieldOptimum) -> FieldOptimum:
        """By iteratively reweighted least squares. The worst misses of a wrong model are no outliers, unless gross."""
        before, best = optimum.problem.weights, optimum
        for _ in range(SHOOTING.reweightings):
            weights = self._weights(best)
            if np.abs(weights - best.problem.weights).max() < SHOOTING.reweighting_tolerance:
                break
            best = best.refitted(weights=weights) or best
        is_gross = best.problem.weights < SHOOTING.negligible_weight
        if self.robust or best.problem.weights.min() == 1 or not is_clear(pattern_of(best)):
            return best
        weights = np.where(is_gross, best.problem.weights, 1.0)
        return optimum if np.array_equal(weights, before) else best.refitted(weights=weights) or optimum

    def _weights(self, optimum: FieldOptimum) -> np.ndarray:
        """Whoever states the noise has said how far out a value may lie."""
        is_watched = self.robust is None and optimum.problem.samples.has_plain_noise
        if not (self.robust or is_watched):
            return np.ones(len(optimum.problem.weights))
        return robust_weights(optimum, bool(self.robust))


def with_start(optimum: FieldOptimum, from_snapshots: bool) -> FieldOptimum | None:
    """With the initial profiles of that kind, wherever the text leaves the choice."""
    problem = optimum.changed()
    wanted = initial_profiles(problem.samples, problem.discrete.mesh, from_snapshots)
    if [each.kind for each in wanted] == problem.profile_kinds:
        return optimum
    pairs = zip(problem.profiles, wanted, strict=True)
    return optimum.refitted(profiles=tuple(own if own.kind == new.kind else new for own, new in pairs))
