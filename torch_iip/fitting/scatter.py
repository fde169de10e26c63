"""Why the data scatter about a fit: white noise, correlated noise, or disturbances, as the evidence decides."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from .correlation import Correlation, likeliest
from .exact import Exact
from .noise import PLAIN_PATTERN

# Residuals whose neighbours correlate by so many standard deviations are worth a closer look.
FAINT_PATTERN = 2.0
# What correlated noise must gain in deviance: a likelihood-ratio test at about 99%.
_CORRELATION_PRICE = 7.0
# With fewer values the disturbances are too loosely known to estimate the constants under them.
_ENOUGH_FOR_SLACK = 100
# Nor is that done if it lets a driven system's simulation lose this share more of the variance.
_WORSE = 0.5
_LAGS = 10


class Relaxed(NamedTuple):
    """A model fitted with the slack that suits it, and the deviance that it gains by that."""

    fitted: Exact
    gain: float


@dataclass(frozen=True)
class Scatter:
    """The fit to report, and its errors.

    Attributes:
        pattern: "white", "correlated" or "disturbed".
        is_explained: whether nothing but white noise is left once that is allowed for.
        root: (P + U, K) a root of the joint covariance of the fitted parameters and the last state.
        variance: the typical factor on the inverse curvature.
        freedom: the degrees of freedom of that, for Student's law.
        sigma: (V,) the deviation of each column's noise.
    """

    exact: Exact
    pattern: str
    is_explained: bool
    root: np.ndarray
    variance: float
    freedom: float
    sigma: np.ndarray
    correlation: Correlation | None = None
    relaxed: Exact | None = None

    @property
    def covariance(self) -> np.ndarray:
        of_parameters = self.root[: len(self.exact.fit.free)]
        if not np.isfinite(of_parameters).all():
            return np.full((len(of_parameters),) * 2, np.inf)
        return of_parameters @ of_parameters.T


def scatter_of(exact: Exact, relaxed: Relaxed | None = None) -> Scatter:
    """`relaxed` is given if slack has proved real."""
    objective, fit, white = exact.objective, exact.fit, _white(exact)
    if not (relaxed or objective.is_patterned(fit, FAINT_PATTERN)):
        return white
    is_plain = objective.is_patterned(fit, PLAIN_PATTERN)
    root, basis = exact.directions
    if not (np.isfinite(root).all() and np.isfinite(basis).all() and np.isfinite(fit.residuals).all()):
        return replace(white, pattern="correlated", is_explained=False) if is_plain or relaxed else white
    noise = likeliest(objective.samples, fit.residuals * np.sqrt(fit.trust), basis)
    if not (relaxed or is_plain or noise.gain > _CORRELATION_PRICE):
        return white
    values, vectors = np.linalg.eigh(noise.widening)
    root = root @ (vectors * np.sqrt(values.clip(white.variance)))
    sigma = exact.spread * math.sqrt(noise.variance * max(objective.freedom(fit), 1) / objective.samples.count)
    is_noise = noise.white < 0.5 and noise.time < objective.samples.span / 10
    variance, slack = float(values.clip(white.variance).mean()) if len(values) else 1.0, relaxed and relaxed.fitted
    correlated = Scatter(exact, "correlated", is_noise, root, variance, noise.freedom, sigma, noise, slack)
    return _disturbed(correlated, relaxed.fitted) if relaxed and relaxed.gain > noise.gain else correlated


def _white(exact: Exact) -> Scatter:
    objective, variance = exact.objective, exact.variance
    is_known = objective.noise.estimate == "none" or exact.noise_kind == "poisson"
    freedom = math.inf if is_known else max(objective.freedom(exact.fit), 1)
    return Scatter(exact, "white", True, exact.directions[0] * math.sqrt(variance), variance, freedom, exact.spread)


def _disturbed(correlated: Scatter, relaxed: Exact) -> Scatter:
    """Under slack, if that explains the data and they are enough. Otherwise least squares stands, with wider errors."""
    exact, samples, own = correlated.exact, relaxed.objective.samples, _white(relaxed)
    if not _has_white_innovations(relaxed):
        return replace(correlated, pattern="disturbed", is_explained=False)
    sigma = relaxed.objective.noise.sigma * math.sqrt(own.variance)
    own = replace(own, pattern="disturbed", sigma=sigma, freedom=own.freedom / 4, relaxed=relaxed)
    lost, by_least_squares = (
        np.nan_to_num(1 - each.r2(each.simulated), nan=np.inf).mean() for each in (relaxed, exact)
    )
    if samples.count >= _ENOUGH_FOR_SLACK and not (samples.system.inputs and lost > (1 + _WORSE) * by_least_squares):
        return own
    shift = np.append((exact.fit.p - relaxed.fit.p)[exact.fit.free], np.zeros(exact.fit.u.shape[1]))
    return replace(own, exact=exact, root=np.column_stack([own.root, shift]), variance=correlated.variance)


def _has_white_innovations(relaxed: Exact) -> bool:
    """By Ljung and Box's test, on what each sample adds to those before it."""
    samples, statistic, tests = relaxed.objective.samples, 0.0, 0
    if relaxed.linear is None:
        return False
    for output in range(len(samples.counts)):
        news = relaxed.linear.innovations[samples.gauge == output, -1]
        for lag in range(1, min(_LAGS, len(news) // 5) + 1):
            share = news[lag:] @ news[:-lag] / max(news @ news, 1e-300)
            statistic, tests = statistic + share**2 * len(news) * (len(news) + 2) / (len(news) - lag), tests + 1
    return not tests or bool(chi2.sf(statistic, tests) > 1e-3)
