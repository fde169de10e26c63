"""The laws of noise, one class for each. In the formulas, z is the error over the scale s."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, digamma, gammaln, log_ndtr, xlogy

from .model import Contribution, NoiseModel, ScaleFamily, Terms
from .options import NOISE

# A mean count is kept above about this, since a model may dip below zero on its way to the data.
_FEWEST_COUNTS = 1e-6
# NumPy draws no Poisson number with a much larger mean.
_MOST_COUNTS = 1e15


class Normal(ScaleFamily):
    """The density exp(-z^2 / 2) / (s sqrt(2 pi))."""

    name = "normal"
    is_least_squares = True

    def terms(self, z: np.ndarray) -> Terms:
        # The scale's information is halfway between the expected and the observed one, so no step overshoots.
        squares = z**2
        return Terms(squares + math.log(2 * math.pi), z, np.ones_like(z), 1 - squares, 1 + squares)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.standard_normal(count)

    def censored_terms(self, z: np.ndarray, side: np.ndarray) -> Terms:
        """The probability Phi(side * z), as in the Tobit model (Tobin, Econometrica 26, 1958)."""
        margin = side * z
        cost, mills = _normal_tail(margin)
        # Far on the wrong side the curvature is 1, and the formula for it cancels.
        information = np.where(margin < -30, 1.0, np.clip(mills * (mills + margin), 1e-200, 1.0))
        return Terms(2 * cost, -side * mills, information, mills * margin, information * z**2 + 1e-200)


def _normal_tail(margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """-log Phi(margin), and the inverse Mills ratio phi / Phi, which is how fast that falls."""
    margin = np.clip(margin, -1e6, 30.0)
    logarithm = log_ndtr(margin)
    mills = np.exp(np.minimum(-(margin**2) / 2 - logarithm, 20)) / math.sqrt(2 * math.pi)
    return -logarithm, np.where(margin < -1e3, -margin, mills)


class Laplace(ScaleFamily):
    """The density exp(-|z|) / (2 s)."""

    name = "laplace"
    sd = math.sqrt(2)

    def terms(self, z: np.ndarray) -> Terms:
        size = np.abs(z)
        information = 1 / np.maximum(size, NOISE.laplace_kink)
        return Terms(2 * size + math.log(4), z * information, information, 1 - size, (1 + size) / 2)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.laplace(size=count)


class SoftConstraint(Normal):
    """No measurement, but a value that must be met to within s. Its deviance is z^2 alone."""

    has_density = False

    def terms(self, z: np.ndarray) -> Terms:
        return super().terms(z)._replace(deviance=z**2)


@dataclass(frozen=True)
class Counts(NoiseModel):
    """The negative binomial law, whose variance is mean + dispersion * mean^2. It takes no scale.

    At zero dispersion it is Poisson's law. A `dispersion` of None is estimated from the data, and is zero unless they
    show it to be significant (Lawless, Canadian Journal of Statistics 15, 1987).
    """

    name = "counts"
    dispersion: float | None = None

    def contribution(
        self, predicted: np.ndarray, observed: np.ndarray, scale: np.ndarray, weights: np.ndarray
    ) -> Contribution:
        mean, derivatives = _positive(predicted)
        dispersion = _likeliest_dispersion(mean, observed, weights) if self.dispersion is None else self.dispersion
        variance = mean + dispersion * mean**2
        # Where the model is far below a count, the observed information is the larger and the safer.
        spread = np.sqrt(variance * mean / np.maximum(mean, observed / 4))
        deviances = _count_deviances(mean, observed, dispersion)
        return Contribution(
            deviance=float(weights @ deviances),
            deviances=deviances,
            residuals=(mean - observed) * spread / variance,
            derivatives=derivatives / spread,
            scale_residuals=np.zeros(len(mean)),
            scale_derivatives=np.zeros(len(mean)),
            sd=np.sqrt(variance),
            penalty=NOISE.overdispersion_penalty if self.dispersion is None and dispersion > 0 else 0.0,
        )

    def estimated(self, predicted: np.ndarray, observed: np.ndarray) -> "Counts":
        return Counts(_likeliest_dispersion(_positive(predicted)[0], observed, np.ones(len(observed))))

    def sample(self, predicted: np.ndarray, scale: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
        mean = np.nan_to_num(predicted).clip(0, _MOST_COUNTS)
        if self.dispersion:
            mean = mean * rng.gamma(1 / self.dispersion, self.dispersion, len(mean))
        return np.where(np.isnan(predicted), np.nan, rng.poisson(mean))


class Overdispersed(NoiseModel):
    """The negative binomial law as one with a scale s, which is the root of its dispersion."""

    def contribution(
        self, predicted: np.ndarray, observed: np.ndarray, scale: np.ndarray, weights: np.ndarray
    ) -> Contribution:
        (mean, derivatives), size = _positive(predicted), scale**-2
        sd, deviances = np.sqrt(mean + mean**2 / size), _count_deviances(mean, observed, scale**2)
        in_size = digamma(observed + size) - digamma(size) - np.log1p(mean / size) + (mean - observed) / (mean + size)
        # The information in the scale is that of normal noise with the same variance.
        scale_root = math.sqrt(2) * mean / (mean + size)
        return Contribution(
            deviance=float(weights @ deviances),
            deviances=deviances,
            residuals=(mean - observed) / sd,
            derivatives=derivatives / sd,
            scale_residuals=2 * size * in_size / scale_root,
            scale_derivatives=scale_root,
            sd=sd,
        )

    def sample(self, predicted: np.ndarray, scale: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
        return Counts(0.0).sample(predicted * rng.gamma(scale**-2, scale**2, len(predicted)), scale, rng)


def _positive(predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smooth positive part, and its derivative."""
    reach = np.hypot(predicted, _FEWEST_COUNTS)
    mean = np.where(predicted > 0, reach + predicted, _FEWEST_COUNTS**2 / (reach + np.abs(predicted))) / 2
    return mean, mean / reach


def _count_deviances(mean: np.ndarray, counts: np.ndarray, dispersion: np.ndarray | float) -> np.ndarray:
    if not np.any(dispersion):
        return 2 * (mean - xlogy(counts, mean) + gammaln(counts + 1))
    size = 1 / dispersion
    ways = -betaln(counts + 1, size) - np.log(counts + size)
    return -2 * (ways - size * np.log1p(mean / size) + xlogy(counts, mean / (mean + size)))


def _likeliest_dispersion(mean: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> float:
    best = minimize_scalar(
        lambda logarithm: weights @ _count_deviances(mean, counts, math.exp(logarithm)),
        bounds=NOISE.log_dispersion_range,
        method="bounded",
        options={"xatol": 1e-4},
    )
    is_significant = best.fun + NOISE.overdispersion_penalty < weights @ _count_deviances(mean, counts, 0.0)
    return math.exp(best.x) if is_significant else 0.0
