"""How far the data may miss the trajectory, and the trajectory the equation; and first guesses of both."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import log_ndtr

from .samples import Samples, Series

# Misfit below this share of a column's spread counts as none, or exact data would have their rounding modelled.
RESOLUTION = 1e-4
# Beyond this many standard deviations the robust loss starts to doubt a value.
OUTLIER = 4.0
# A condition inside a run holds to this share of its state's size. One that opens the run holds exactly.
LATE_CONDITION = 1e-6
# Residuals whose neighbours correlate by so many standard deviations may not be noise, or plainly are not.
SUSPECT_PATTERN, PLAIN_PATTERN = 3.0, 4.5
# With fewer values than this, a weaker correlation does not clear them.
ENOUGH_TO_SEE_A_PATTERN = 200
# A model that scores this much worse than the best has under 1% of its weight.
COMPETING_MARGIN = 10.0
_MEDIAN_OF_HALF_NORMAL = 0.6745


@dataclass(frozen=True)
class NoiseLevels:
    """The weights of the cost.

    Attributes:
        sigma: (V,) the standard deviation of each output, or of its logarithm if `relative`.
        process: (U,) how far a typical step may miss each equation, in units of that state's noise.
        scale: (U,) the typical size of each state's variation.
        estimate: "each" sigma; one "common" sigma; all "proportional" to what they are; or "none", as they were given.
        robust: whether the loss levels off for outliers.
        shape: (n,) or (1,) a factor on sigma for each entry of the samples, where the noise is stated.
    """

    sigma: np.ndarray
    process: np.ndarray
    scale: np.ndarray
    relative: bool = False
    estimate: str = "each"
    robust: bool = False
    shape: np.ndarray = field(default_factory=lambda: np.ones(1))

    @property
    def kind(self) -> str:
        return "relative" if self.relative else "absolute"

    def with_process_noise(self, slack: float | np.ndarray) -> "NoiseLevels":
        return replace(self, process=np.broadcast_to(slack, self.scale.shape).astype(float))


def log_ratio(ratio: np.ndarray, knee: float) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of model over datum, which below the `knee` goes on as a straight line; and its slope."""
    held = np.maximum(ratio, knee)
    return np.log(held) + ratio / held - 1, 1 / held


def beyond_limit(margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a censored value whose model is on the right side by `margin` deviations: -log probability, and its fall."""
    margin = np.clip(margin, -1e6, 30.0)
    logarithm = log_ndtr(margin)
    return -logarithm, np.where(
        margin < -1e3, -margin, np.exp(np.minimum(-(margin**2) / 2 - logarithm, 20)) / math.sqrt(2 * math.pi)
    )


def floor(samples: Samples, relative: bool) -> np.ndarray:
    """(V,) the smallest sigma that is told from zero."""
    if relative:
        columns = [np.log(np.abs(samples.column(v))) for v in range(len(samples.counts))]
        return RESOLUTION * np.array([min(column.std(), 1.0) if np.ptp(column) else 1.0 for column in columns])
    return RESOLUTION * samples.spread


def first_sigma(samples: Samples, relative: bool) -> np.ndarray:
    """(V,) the noise as the median of fourth differences shows it, which a coarsely sampled signal inflates."""
    sigma = []
    for series, spread in zip(samples.series, samples.spread, strict=True):
        differences, levels = roughness(series)
        sizes = np.abs(differences / levels if relative else differences)
        ceiling = 1.0 if relative else spread
        # Where most of a column is flat, as rounded counts are, the median says nothing.
        typical = np.median(sizes) or np.mean(sizes) if len(sizes) else 0.1 * ceiling
        sigma.append(min(typical / _MEDIAN_OF_HALF_NORMAL, ceiling))
    return np.maximum(sigma, floor(samples, relative))


def plausible_kinds(samples: Samples) -> list[bool]:
    """The values of `relative` that the roughness of the data does not already rule out, likeliest first."""
    if (samples.value[samples.measured] == 0).any():
        return [False]
    advantage, changes_sign = 0.0, False
    for output, series in enumerate(samples.series):
        differences, levels = roughness(series)
        changes_sign |= bool(np.ptp(np.sign(samples.column(output))))
        absolute, relative = np.abs(differences), np.abs(differences) / levels
        if len(levels) and absolute.mean() > RESOLUTION * samples.spread[output]:
            # Laplace likelihoods, which a few steep stretches of the signal do not dominate.
            advantage += 2 * len(levels) * (np.log(absolute.mean() / relative.mean()) - np.log(levels).mean())
            if changes_sign and relative.mean() > 0.3:
                return [False]
    # The differences overlap and hold some signal, so only a wide margin settles the matter without a fit.
    margin = 30.0
    if advantage < (margin if changes_sign else -margin):
        return [False]
    return [True, False] if advantage > 0 else [False, True]


def roughness(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Fourth divided differences scaled to the noise's deviation, and the size of the values in each."""
    differences, levels = [np.zeros(0)], [np.zeros(0)]
    for t, values in series:
        if len(t) >= 5:
            weights, windows = difference_weights(t), sliding_window_view(values, 5)
            differences.append((weights * windows).sum(1))
            levels.append(np.linalg.norm(weights * windows, axis=1))
    return np.concatenate(differences), np.concatenate(levels)


def difference_weights(t: np.ndarray) -> np.ndarray:
    """(T - 4, 5) unit vectors that annihilate cubics on each five neighbouring times."""
    times = sliding_window_view(t, 5)
    times = (times - times[:, :1]) / (times[:, -1:] - times[:, :1])
    weights = 1 / (times[:, :, None] - times[:, None, :] + np.eye(5)).prod(2)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)
