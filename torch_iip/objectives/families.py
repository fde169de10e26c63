"""The laws by which a sample may miss its prediction. Each gives its deviance in the form that least squares takes.

With z the error in units of its scale and s the logarithm of that scale, half the deviance has the slopes `pull` in z
and `strain` in s, and about the curvatures `firmness` and `stiffness`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, gammaln, xlogy

from .noise_levels import beyond_limit

# Overdispersion is believed if it gains this much deviance: a likelihood-ratio test at 95%, at the edge of its range.
DISPERSION_PRICE = 2.71
# Within this of its kink, a Laplace law is given the curvature of a parabola.
_KINK = 0.01
_FEWEST = 1e-6


class Terms(NamedTuple):
    """Each is (n,). The deviance lacks 2 s, except for a censored value, which has no density."""

    deviance: np.ndarray
    pull: np.ndarray
    firmness: np.ndarray
    strain: np.ndarray
    stiffness: np.ndarray


def normal(z: np.ndarray) -> Terms:
    # The stiffness is halfway between the expected and the observed one, so that no step overshoots either way.
    return Terms(z**2 + math.log(2 * math.pi), z, np.ones_like(z), 1 - z**2, 1 + z**2)


def laplace(z: np.ndarray) -> Terms:
    size, firmness = np.abs(z), 1 / np.maximum(np.abs(z), _KINK)
    return Terms(2 * size + math.log(4), z * firmness, firmness, 1 - size, (1 + size) / 2)


class Law(NamedTuple):
    """With its standard deviation at unit scale, and a way to draw so many errors."""

    terms: Callable[[np.ndarray], Terms]
    deviation: float
    draw: Callable[[np.random.Generator, int], np.ndarray]


LAWS = {
    "normal": Law(normal, 1.0, lambda rng, count: rng.standard_normal(count)),
    "laplace": Law(laplace, math.sqrt(2), lambda rng, count: rng.laplace(size=count)),
}


def censored(z: np.ndarray, side: np.ndarray) -> Terms:
    """A normal error, of which it is only known that it took the value beyond a limit, on that `side`."""
    margin = side * z
    cost, fall = beyond_limit(margin)
    firmness = np.where(margin < -30, 1.0, np.clip(fall * (fall + margin), 1e-200, 1.0))
    return Terms(2 * cost, -side * fall, firmness, fall * margin, firmness * z**2 + 1e-200)


class Counts(NamedTuple):
    """A column of them, whose variance is mean + dispersion * mean^2. `weight` is a residual's slope in its mean."""

    deviance: float
    dispersion: float
    residuals: np.ndarray
    weight: np.ndarray
    sd: np.ndarray


def counted(predicted: np.ndarray, counts: np.ndarray, robust_weights: np.ndarray) -> Counts:
    # A smooth floor, since a model may dip below zero on its way.
    reach = np.hypot(predicted, _FEWEST)
    mean = np.where(predicted > 0, reach + predicted, _FEWEST**2 / (reach + np.abs(predicted))) / 2
    deviance, dispersion = _likeliest(mean, counts, robust_weights)
    variance = mean + dispersion * mean**2
    # Where the model is far below a count, the observed curvature is the larger and the safer.
    scale = np.sqrt(variance * mean / np.maximum(mean, counts / 4))
    return Counts(deviance, dispersion, (mean - counts) * scale / variance, mean / reach / scale, np.sqrt(variance))


def _likeliest(mean: np.ndarray, counts: np.ndarray, robust_weights: np.ndarray) -> tuple[float, float]:
    """The deviance and the dispersion."""
    factorials = gammaln(counts + 1)
    poisson = 2 * float(robust_weights @ (mean - xlogy(counts, mean) + factorials))

    def deviance(logarithm: float) -> float:
        size = math.exp(-logarithm)
        ways = -betaln(counts + 1, size) - np.log(counts + size)
        return -2 * float(robust_weights @ (ways - size * np.log1p(mean / size) + xlogy(counts, mean / (mean + size))))

    best = minimize_scalar(deviance, bounds=(-16.0, 6.0), method="bounded", options={"xatol": 1e-4})
    return (best.fun, math.exp(best.x)) if best.fun + DISPERSION_PRICE < poisson else (poisson, 0.0)
