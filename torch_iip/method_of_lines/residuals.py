"""What the residuals of a field show: outliers, a pattern along the time or the place, and so the errors of the fit.

Under a pattern the estimates stay those of least squares, with a sandwich covariance as in `noise/correlation.py`. A
snapshot that was taken as the initial profile passes its noise on to the estimates, which is added as for any two-step
estimator (Murphy and Topel, J. Business and Economic Statistics 3, 1985). So is the error of the mesh.
"""

import math
from dataclasses import replace

import numpy as np

from ..inference.covariance import within_bounds
from ..inference.fit import Fit, ResidualCovariance, ResidualPattern
from ..noise.correlation import Correlation, likeliest_correlation
from ..noise.options import NOISE
from ..noise.robust import has_outliers, robust_loss
from ..objectives.options import PATTERN
from .initial_profiles import direct_entries
from .optimum import FieldOptimum
from .options import REFINEMENT
from .refinement import Refinement

_MEDIAN_OF_HALF_NORMAL = 0.6745


def robust_weights(optimum: FieldOptimum, is_asked_for: bool) -> np.ndarray:
    """Those of all the entries. Unless they are asked for, they are 1 if the residuals show no outliers."""
    problem, weights = optimum.problem, np.ones(len(optimum.problem.weights))
    plain = replace(problem, weights=weights).objective.evaluate(optimum.end.p, optimum.end.units, REFINEMENT.rtol)
    z, observable = plain.residuals[: len(problem.entries)].copy(), problem.samples.observable[problem.entries]
    for output in () if optimum.knows_noise else np.unique(observable):
        own = observable == output
        bulk = np.median(np.abs(z[own])) / _MEDIAN_OF_HALF_NORMAL * math.sqrt(optimum.variance)
        z[own] /= bulk or 1.0
    # On nearly exact data the mesh itself errs by many deviations here and there.
    misses = np.abs(optimum.predicted - problem.samples.value[problem.entries]) / problem.samples.spread[observable]
    if not problem.noise.relative:
        z = np.where(misses < REFINEMENT.least_outlier, z.clip(-1, 1), z)
    if is_asked_for or has_outliers(z):
        weights[problem.entries] = robust_loss(z)[0]
    return weights


def pattern_of(optimum: FieldOptimum) -> Correlation | None:
    """The likeliest correlation of the residuals, along the time or else the place, if they show any."""
    if optimum.freedom < PATTERN.fewest_to_judge or not np.isfinite(optimum.basis).all():
        return None
    problem = optimum.problem
    orders = problem.samples.serial_orders(problem.entries)
    correlations = (likeliest_correlation(order, optimum.residuals, optimum.basis) for order in orders)
    return max((each for each in correlations if each.gain > PATTERN.faint), key=lambda each: each.gain, default=None)


def is_mesh_error(refinement: Refinement) -> bool:
    """Whether the residuals are so small that the mesh, or rounding, may have made them."""
    optimum, samples = refinement.fine, refinement.fine.problem.samples
    entries = optimum.problem.entries
    misses = (optimum.predicted - samples.value[entries]) / samples.spread[samples.observable[entries]]
    is_unresolved = np.average(misses**2, weights=optimum.problem.weights[entries]) < NOISE.resolution**2
    return bool(is_unresolved or REFINEMENT.remaining_share * refinement.move_in_noise > REFINEMENT.misfit_of_the_mesh)


def model_pattern(refinement: Refinement) -> Correlation | None:
    """The pattern of the residuals, unless it is that of the mesh."""
    return None if is_mesh_error(refinement) else pattern_of(refinement.fine)


def is_clear(pattern: Correlation | None) -> bool:
    return pattern is not None and pattern.gain > PATTERN.clear


def assessed(refinement: Refinement) -> Fit[Refinement]:
    """The fit with its errors. Its `root` goes on with the values of all the profiles of `FieldProblem.loosened`."""
    optimum, pattern = refinement.fine, model_pattern(refinement)
    (root, lone_errors), problem, count = optimum.inverse, optimum.problem, optimum.problem.parameter_count
    residuals = ResidualCovariance(
        optimum.sigma, optimum.variance, math.inf if optimum.knows_noise else optimum.freedom
    )
    widening = math.sqrt(optimum.variance) * np.eye(root.shape[1])
    if pattern:
        values, vectors = np.linalg.eigh(pattern.widening)
        widening = vectors * np.sqrt(values.clip(optimum.variance))
        residuals = replace(
            residuals,
            freedom=pattern.freedom,
            pattern=ResidualPattern.CORRELATED,
            is_clear=is_clear(pattern),
            is_explained=pattern.is_noise or not is_clear(pattern),
            correlation=pattern,
        )
    lone = np.diag(lone_errors * math.sqrt(optimum.variance))[:, lone_errors > 0]
    root = _with_snapshots(optimum, np.column_stack([root @ widening, lone]) * optimum.end.units[:, None])
    root = np.column_stack([root, np.pad(refinement.remaining, (0, len(root) - count))])
    return Fit(
        p=optimum.parameters,
        free=np.arange(count),
        converged=optimum.end.converged,
        neg_log_likelihood=(optimum.misfit.deviance - optimum.misfit.penalty) / 2,
        root=within_bounds(root, optimum.parameters, problem.space.lower[:count], problem.space.upper[:count]),
        residuals=residuals,
        exact=refinement,
    )


def _with_snapshots(optimum: FieldOptimum, root: np.ndarray) -> np.ndarray:
    """With rows for the values that were held, and columns for the noise of those that were measured."""
    loosened, samples = optimum.changed().loosened, optimum.problem.samples
    is_held, deviations = [np.zeros(loosened.parameter_count, bool)], [np.zeros(0)]
    for profile, before in zip(loosened.profiles, optimum.problem.profiles, strict=True):
        if profile.is_free:
            is_held.append(np.full(len(profile.values), not before.is_free))
        if profile.is_snapshot:
            own = direct_entries(samples, profile.run, profile.state) & (samples.t == samples.starts[profile.run])
            sigma = optimum.sigma[samples.observable[own]].mean() * math.sqrt(len(profile.values) / own.sum())
            deviations.append(
                sigma * (np.abs(profile.values) if loosened.noise.relative else np.ones_like(profile.values))
            )
    held, deviation = np.concatenate(is_held), np.concatenate(deviations)
    if not held.any():
        return root
    units = np.empty(len(held))
    units[~held], units[held] = optimum.end.units, deviation
    jacobian = loosened.objective.evaluate(loosened.unknowns(optimum.parameters), units, REFINEMENT.rtol).jacobian
    passed_on = -optimum.inverse.root @ (optimum.basis.T @ jacobian[: len(optimum.basis), held])
    whole = np.zeros((len(held), root.shape[1] + len(deviation)))
    whole[~held] = np.column_stack([root, passed_on * optimum.end.units[:, None]])
    whole[held, root.shape[1] :] = np.diag(deviation)
    return whole
