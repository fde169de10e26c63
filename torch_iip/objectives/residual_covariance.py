"""Why the data scatter about a trajectory, which decides the fit's errors: white, correlated or process noise.

The three are compared by their restricted likelihoods. Under correlated noise the estimates stay those of least
squares, with a sandwich covariance. Under process noise they are the smoother's, if its innovations are white by the
test of Ljung and Box (Biometrika 65, 1978).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from scipy.stats import chi2

from ..inference.covariance import within_bounds
from ..inference.fit import Fit, ResidualCovariance, ResidualPattern
from ..noise.correlation import Correlation, likeliest_correlation
from ..noise.options import NOISE
from ..noise.runs import runs_probability
from .options import PATTERN
from .smoothed_solution import SmoothedSolution
from .solution import Solution


class Relaxation(NamedTuple):
    """A model fitted with the process noise that suits it, and the deviance that it gains by that."""

    solution: SmoothedSolution
    gain: float


def under_white_noise(solution: Solution) -> Fit[Solution]:
    estimate, freedom = solution.estimate, math.inf if solution.knows_noise else solution.freedom
    return Fit(
        p=estimate.p,
        free=estimate.free,
        converged=estimate.converged,
        neg_log_likelihood=solution.neg_log_likelihood,
        root=_bounded(solution, solution.directions.root * math.sqrt(solution.variance)),
        residuals=ResidualCovariance(solution.sigma, solution.variance, freedom),
        exact=solution,
    )


def assess(solution: Solution, relax: Callable[[], Relaxation | None] = lambda: None) -> Fit[Solution]:
    """`relax` gives the fit with process noise, if that proves real. It is asked only if the noise may not be white."""
    objective, estimate, white = solution.objective, solution.estimate, under_white_noise(solution)
    is_plain = objective.is_patterned(estimate, NOISE.plain_pattern)
    if not all(np.isfinite(array).all() for array in (*solution.directions, estimate.residuals)):
        if not is_plain:
            return white
        residuals = replace(white.residuals, pattern=ResidualPattern.CORRELATED, is_explained=False, is_clear=True)
        return replace(white, residuals=residuals)
    if not objective.correlation(estimate).any():  # the residuals are below what is resolved
        return white

    weighted = estimate.residuals * np.sqrt(estimate.robust_weights)
    correlation = likeliest_correlation(solution.samples.serial_order, weighted, solution.directions.basis)
    least_gain = PATTERN.clear if solution.system.stated_noise else PATTERN.faint
    is_faint = correlation.gain > least_gain and solution.freedom >= PATTERN.fewest_to_judge
    relaxation = relax() if is_faint or objective.is_patterned(estimate, NOISE.suspect_pattern / 2) else None
    has_runs = _has_runs(solution)
    if not (relaxation or is_plain or is_faint or has_runs):
        return white
    is_clear = bool(relaxation or is_plain or has_runs or correlation.gain > PATTERN.clear)
    correlated = _correlated(white, correlation, is_clear)
    if relaxation is None:
        return correlated

    correlated, disturbed = replace(correlated, relaxed=relaxation.solution), under_white_noise(relaxation.solution)
    # The gain of correlated noise is that of the restricted likelihood, which counts the room left to the parameters.
    lead = relaxation.gain + _log_volume(disturbed) - _log_volume(white) - correlation.gain
    if lead > 0:
        return _disturbed(correlated, disturbed, relaxation.solution)
    # One record seldom tells the two apart, and process noise can leave far more doubt. So each counts by its odds.
    share, other_root = expit(lead / 2), _with_shift(disturbed, white)
    if not (share > 0 and np.isfinite(other_root).all()):
        return correlated
    mixed = np.column_stack([math.sqrt(1 - share) * correlated.root, math.sqrt(share) * other_root])
    return replace(correlated, root=mixed)


def _has_runs(solution: Solution) -> bool:
    """Whether the residuals of a short record come in runs. The tests for longer records cannot see that."""
    samples, estimate = solution.samples, solution.estimate
    if solution.freedom >= PATTERN.fewest_to_judge:
        return False
    residuals = np.where(estimate.robust_weights > 0.5, estimate.residuals, 0.0)
    is_poor = (solution.r2(estimate.u) < PATTERN.poor_r2).any()
    level = PATTERN.runs_level_if_poor if is_poor else PATTERN.runs_level
    return runs_probability(samples.serial_order, residuals, solution.directions.basis) < level


def _correlated(white: Fit[Solution], correlation: Correlation, is_clear: bool) -> Fit[Solution]:
    solution = white.exact
    values, vectors = np.linalg.eigh(correlation.widening)
    values = values.clip(white.residuals.variance)
    residuals = ResidualCovariance(
        sigma=solution.sigma * math.sqrt(correlation.variance * solution.freedom / solution.samples.count),
        variance=float(values.mean()) if len(values) else 1.0,
        freedom=correlation.freedom,
        pattern=ResidualPattern.CORRELATED,
        is_clear=is_clear,
        is_explained=correlation.is_noise or not is_clear,
        correlation=correlation,
    )
    return replace(
        white, root=_bounded(solution, solution.directions.root @ (vectors * np.sqrt(values))), residuals=residuals
    )


def _disturbed(correlated: Fit[Solution], disturbed: Fit[Solution], relaxed: SmoothedSolution) -> Fit[Solution]:
    """Under process noise, if that explains the data and they are enough. Else least squares, with wider errors."""
    if not _has_white_innovations(relaxed):
        residuals = replace(correlated.residuals, pattern=ResidualPattern.DISTURBED, is_explained=False)
        return replace(correlated, residuals=residuals)
    residuals = ResidualCovariance(
        sigma=relaxed.objective.noise.sigma * math.sqrt(relaxed.variance),
        variance=relaxed.variance,
        freedom=disturbed.residuals.freedom / PATTERN.freedom_divisor,
        pattern=ResidualPattern.DISTURBED,
        is_clear=True,
    )
    lost, lost_by_least_squares = (
        np.nan_to_num(1 - each.r2(each.simulated), nan=np.inf).mean() for each in (relaxed, correlated.exact)
    )
    simulates_worse = relaxed.system.inputs and lost > (1 + PATTERN.worse_simulation) * lost_by_least_squares
    if relaxed.samples.count >= PATTERN.enough_for_process_noise and not simulates_worse:
        return replace(disturbed, residuals=residuals, exact=correlated.exact, relaxed=relaxed, is_relaxed=True)
    residuals = replace(residuals, variance=correlated.residuals.variance)
    return replace(correlated, root=_with_shift(disturbed, correlated), residuals=residuals)


def _with_shift(disturbed: Fit[Solution], exact: Fit[Solution]) -> np.ndarray:
    """The root of the one's covariance, widened by the distance to the other's parameters."""
    shift = np.zeros(len(disturbed.root))
    shift[: len(exact.free)] = (exact.p - disturbed.p)[exact.free]
    return np.column_stack([disturbed.root, shift])


def _log_volume(fit: Fit[Solution]) -> float:
    return float(np.linalg.slogdet(np.nan_to_num(fit.covariance, posinf=0.0))[1])


def _bounded(solution: Solution, root: np.ndarray) -> np.ndarray:
    free = solution.estimate.free
    return within_bounds(root, solution.estimate.p[free], *solution.system.bounds[:, free])


def _has_white_innovations(relaxed: SmoothedSolution) -> bool:
    if relaxed.elimination is None:
        return False
    samples, statistic, tests = relaxed.samples, 0.0, 0
    for output in range(len(samples.counts)):
        innovations = relaxed.elimination.innovations[samples.observable == output, -1]
        count = len(innovations)
        for lag in range(1, min(PATTERN.lags, count // 5) + 1):
            correlation = innovations[lag:] @ innovations[:-lag] / max(innovations @ innovations, 1e-300)
            statistic += correlation**2 * count * (count + 2) / (count - lag)
            tests += 1
    return not tests or bool(chi2.sf(statistic, tests) > PATTERN.level)
