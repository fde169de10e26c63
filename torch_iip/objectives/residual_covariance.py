"""Why the data scatter about a fit: white noise, correlated noise, or disturbances, as the evidence decides."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from scipy.stats import chi2

from .correlation import Correlation, likeliest
from .noise_levels import PLAIN_PATTERN, SUSPECT_PATTERN
from .solution import Solution

# The deviance that correlated noise must gain to widen the errors, which white noise does about one time in sixty;
# and to cast doubt on the model, or on a noise that was stated.
_FAINT, _CLEAR = 6.0, 12.0
_FEWEST_TO_JUDGE = 20
# With fewer values the disturbances are too loosely known to estimate the constants under them.
_ENOUGH_FOR_SLACK = 100
# Nor is that done if it lets a driven system's simulation lose this share more of the variance.
_WORSE = 0.5
_LAGS = 10
_BEYOND_BOUNDS = 3.0


class Relaxed(NamedTuple):
    """A model fitted with the slack that suits it, and the deviance that it gains by that."""

    fitted: Solution
    gain: float


@dataclass(frozen=True)
class ResidualCovariance:
    """The fit to report, and its errors.

    Attributes:
        pattern: "white", "correlated" or "disturbed".
        is_explained: whether nothing but white noise is left once that is allowed for.
        root: (P + U, K) a root of the joint covariance of the fitted parameters and the last state.
        variance: the typical factor on the inverse curvature.
        freedom: the degrees of freedom of that, for Student's law.
        sigma: (V,) the deviation of each column's noise.
        is_clear: whether the pattern is beyond what chance gives.
    """

    exact: Solution
    pattern: str
    is_explained: bool
    root: np.ndarray
    variance: float
    freedom: float
    sigma: np.ndarray
    is_clear: bool = False
    correlation: Correlation | None = None
    relaxed: Solution | None = None

    @property
    def covariance(self) -> np.ndarray:
        of_parameters = self.root[: len(self.exact.fit.free)]
        if not np.isfinite(of_parameters).all():
            return np.full((len(of_parameters),) * 2, np.inf)
        return of_parameters @ of_parameters.T


def scatter_of(exact: Solution, relax: Callable[[], Relaxed | None] = lambda: None) -> ResidualCovariance:
    """`relax` gives the fit with slack, if that proves real. It is asked only if the noise may not be white."""
    objective, fit, white = exact.objective, exact.fit, white_scatter(exact)
    (root, basis), is_plain = exact.directions, objective.is_patterned(fit, PLAIN_PATTERN)
    if not (np.isfinite(root).all() and np.isfinite(basis).all() and np.isfinite(fit.residuals).all()):
        return replace(white, pattern="correlated", is_explained=False, is_clear=True) if is_plain else white
    if not objective.correlation(fit).any():  # the residuals are below what is resolved
        return white
    noise = likeliest(objective.samples, fit.residuals * np.sqrt(fit.robust_weights), basis)
    is_faint = (
        noise.gain > (_CLEAR if objective.system.stated_noise else _FAINT)
        and objective.freedom(fit) >= _FEWEST_TO_JUDGE
    )
    relaxed = relax() if is_faint or objective.is_patterned(fit, SUSPECT_PATTERN / 2) else None
    if not (relaxed or is_plain or is_faint):
        return white
    values, vectors = np.linalg.eigh(noise.widening)
    root = _within_bounds(exact, root @ (vectors * np.sqrt(values.clip(white.variance))))
    sigma = exact.spread * math.sqrt(noise.variance * max(objective.freedom(fit), 1) / objective.samples.count)
    variance, slack = float(values.clip(white.variance).mean()) if len(values) else 1.0, relaxed and relaxed.fitted
    is_clear = bool(relaxed or is_plain or noise.gain > _CLEAR)
    correlated = ResidualCovariance(
        exact,
        "correlated",
        noise.is_noise or not is_clear,
        root,
        variance,
        noise.freedom,
        sigma,
        is_clear,
        noise,
        slack,
    )
    # The gain of correlated noise is that of the restricted likelihood, which counts the room left to the parameters.
    if relaxed is None:
        return correlated
    own = white_scatter(relaxed.fitted)
    if (lead := relaxed.gain + _room(own) - _room(white) - noise.gain) > 0:
        return _disturbed(correlated, relaxed.fitted)
    # One record seldom tells the two apart, and disturbances can leave far more doubt. So each counts by its odds.
    share, rival = expit(lead / 2), np.column_stack([own.root, _shift(exact, relaxed.fitted)])
    if not (share > 0 and np.isfinite(rival).all()):
        return correlated
    return replace(correlated, root=np.column_stack([math.sqrt(1 - share) * root, math.sqrt(share) * rival]))


def _shift(exact: Solution, relaxed: Solution) -> np.ndarray:
    """(P + U,) from the one's parameters to the other's."""
    return np.append((exact.fit.p - relaxed.fit.p)[exact.fit.free], np.zeros(exact.fit.u.shape[1]))


def _room(scatter: ResidualCovariance) -> float:
    return float(np.linalg.slogdet(np.nan_to_num(scatter.covariance, posinf=0.0))[1])


def white_scatter(exact: Solution) -> ResidualCovariance:
    objective, variance = exact.objective, exact.variance
    is_known = objective.noise.estimate == "none" or exact.noise_kind == "poisson"
    freedom = math.inf if is_known else max(objective.freedom(exact.fit), 1)
    root = _within_bounds(exact, exact.directions[0] * math.sqrt(variance))
    return ResidualCovariance(exact, "white", True, root, variance, freedom, exact.spread)


def _within_bounds(exact: Solution, root: np.ndarray) -> np.ndarray:
    """Moves that the bounds forbid would drag the other constants along, so they are taken out.

    A constant on a bound is held there, and keeps its own error. Bounds that an error dwarfs are its prior.
    """
    objective, fit = exact.objective, exact.fit
    lower, value, upper = (x[fit.free] for x in (objective.lower, fit.p, objective.upper))
    errors, reach = np.linalg.norm(root[: len(value)], axis=1), upper - lower + np.abs(value)
    is_pinned = ((value <= lower) | (value >= upper)) & (errors > 0)
    limited = np.flatnonzero(is_pinned | (errors > _BEYOND_BOUNDS * reach))
    if not (len(limited) and np.isfinite(root).all()):
        return root
    _, strengths, ways = np.linalg.svd(root[limited] / np.where(is_pinned, 1e-6 * errors, reach)[limited, None])
    held = root @ ways.T / np.hypot(1, np.pad(strengths, (0, len(ways) - len(strengths))))
    return np.column_stack([held, np.eye(len(root), len(value))[:, is_pinned] * errors[is_pinned]])


def _disturbed(correlated: ResidualCovariance, relaxed: Solution) -> ResidualCovariance:
    """Under slack, if that explains the data and they are enough. Otherwise least squares stands, with wider errors."""
    exact, samples, own = correlated.exact, relaxed.objective.samples, white_scatter(relaxed)
    if not _has_white_innovations(relaxed):
        return replace(correlated, pattern="disturbed", is_explained=False)
    sigma = relaxed.objective.noise.sigma * math.sqrt(own.variance)
    own = replace(own, pattern="disturbed", sigma=sigma, freedom=own.freedom / 4, is_clear=True, relaxed=relaxed)
    lost, by_least_squares = (
        np.nan_to_num(1 - each.r2(each.simulated), nan=np.inf).mean() for each in (relaxed, exact)
    )
    if samples.count >= _ENOUGH_FOR_SLACK and not (samples.system.inputs and lost > (1 + _WORSE) * by_least_squares):
        return own
    root = np.column_stack([own.root, _shift(exact, relaxed)])
    return replace(own, exact=exact, root=root, variance=correlated.variance)


def _has_white_innovations(relaxed: Solution) -> bool:
    """By Ljung and Box's test, on what each sample adds to those before it."""
    samples, statistic, tests = relaxed.objective.samples, 0.0, 0
    if relaxed.linear is None:
        return False
    for output in range(len(samples.counts)):
        news = relaxed.linear.innovations[samples.observable == output, -1]
        for lag in range(1, min(_LAGS, len(news) // 5) + 1):
            share = news[lag:] @ news[:-lag] / max(news @ news, 1e-300)
            statistic, tests = statistic + share**2 * len(news) * (len(news) + 2) / (len(news) - lag), tests + 1
    return not tests or bool(chi2.sf(statistic, tests) > 1e-3)
