"""The levels of measurement and process noise, and first guesses of them from the roughness of the data.

A fourth divided difference removes any cubic, and so leaves mostly noise. This is a difference-based variance estimator
(Gasser, Sroka and Jennen-Steinmetz, Biometrika 73, 1986), made robust by taking the median.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..noise.options import NOISE
from .options import SERIES
from .samples import Samples, Series

_MEDIAN_OF_HALF_NORMAL = 0.6745
# The values in one fourth difference.
_STENCIL = 5

Estimate = Literal["each", "common", "proportional", "none"]


@dataclass(frozen=True)
class NoiseLevels:
    """How far the data may miss the trajectory, and the trajectory the equation.

    Attributes:
        sigma: (V,) the standard deviation of each output, or of its logarithm if `relative`.
        process: (U,) how far a typical step may miss each equation, in units of that state's measurement noise.
        scale: (U,) the typical size of each state's variation.
        estimate: "each" sigma; one "common" sigma; all "proportional" to what they are; or "none", as they were given.
        robust: whether the loss levels off for outliers.
        shape: (n,) or (1,) a factor on sigma for each entry of the samples, where the noise is stated.
    """

    sigma: np.ndarray
    process: np.ndarray
    scale: np.ndarray
    relative: bool = False
    estimate: Estimate = "each"
    robust: bool = False
    shape: np.ndarray = field(default_factory=lambda: np.ones(1))

    @property
    def kind(self) -> str:
        return "relative" if self.relative else "absolute"

    @property
    def is_given(self) -> bool:
        return self.estimate == "none"

    def with_process_noise(self, process: float | np.ndarray) -> "NoiseLevels":
        return replace(self, process=np.broadcast_to(process, self.scale.shape).astype(float))


def least_sigma(samples: Samples, relative: bool) -> np.ndarray:
    """(V,) the smallest sigma that is told from zero."""
    if not relative:
        return NOISE.resolution * samples.spread
    logarithms = (np.log(np.abs(column)) for column in samples.columns)
    return NOISE.resolution * np.array([min(column.std(), 1.0) if np.ptp(column) else 1.0 for column in logarithms])


def first_sigma(samples: Samples, relative: bool) -> np.ndarray:
    """(V,) the noise as the fourth differences show it. A coarsely sampled signal inflates it."""
    sigma = []
    for series, spread in zip(samples.series, samples.spread, strict=True):
        differences, levels = _roughness(series)
        sizes = np.abs(differences / levels if relative else differences)
        ceiling = 1.0 if relative else spread
        typical = SERIES.default_noise * ceiling
        if len(sizes):
            # Where most of a column is flat, as rounded counts are, the median says nothing.
            typical = np.median(sizes) or np.mean(sizes)
        sigma.append(min(typical / _MEDIAN_OF_HALF_NORMAL, ceiling))
    return np.maximum(sigma, least_sigma(samples, relative))


def plausible_kinds(samples: Samples) -> list[bool]:
    """The values of `relative` that the roughness of the data does not already rule out, likeliest first."""
    if (samples.value[samples.measured] == 0).any():
        return [False]
    advantage, changes_sign = 0.0, False
    for series, column, spread in zip(samples.series, samples.columns, samples.spread, strict=True):
        differences, levels = _roughness(series)
        changes_sign |= bool(np.ptp(np.sign(column)))
        absolute, relative = np.abs(differences), np.abs(differences) / levels
        if len(levels) and absolute.mean() > NOISE.resolution * spread:
            # Laplace likelihoods, which a few steep stretches of the signal do not dominate.
            advantage += 2 * len(levels) * (np.log(absolute.mean() / relative.mean()) - np.log(levels).mean())
            if changes_sign and relative.mean() > SERIES.largest_relative_noise:
                return [False]
    if advantage < (SERIES.decisive_roughness if changes_sign else -SERIES.decisive_roughness):
        return [False]
    return [True, False] if advantage > 0 else [False, True]


def _roughness(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Fourth divided differences scaled to the noise's deviation, and the size of the values in each."""
    differences, levels = [np.zeros(0)], [np.zeros(0)]
    for t, values in series:
        if len(t) >= _STENCIL:
            terms = _difference_weights(t) * sliding_window_view(values, _STENCIL)
            differences.append(terms.sum(1))
            levels.append(np.linalg.norm(terms, axis=1))
    return np.concatenate(differences), np.concatenate(levels)


def _difference_weights(t: np.ndarray) -> np.ndarray:
    """(T - 4, 5) unit vectors that annihilate cubics on each five neighbouring times."""
    times = sliding_window_view(t, _STENCIL)
    times = (times - times[:, :1]) / (times[:, -1:] - times[:, :1])
    weights = 1 / (times[:, :, None] - times[:, None, :] + np.eye(_STENCIL)).prod(2)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)
