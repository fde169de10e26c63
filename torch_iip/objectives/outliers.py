"""Spotting gross errors before there is a model to judge them by."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .noise_levels import OUTLIER, NoiseLevels
from .samples import Samples, Series


def despiked(samples: Samples, noise: NoiseLevels) -> list[Series]:
    """`samples.series` with each spike replaced by the median of its five nearest values."""
    return [
        [(t, _despike(values, sigma, noise.relative)) for t, values in series]
        for series, sigma in zip(samples.series, noise.sigma, strict=True)
    ]


def spikes(samples: Samples, noise: NoiseLevels) -> np.ndarray:
    """(n,) whether each entry stands out. The ends do not count, since a fast start looks like a spike."""
    marks = np.zeros(len(samples.value), bool)
    for output, (raw, clean) in enumerate(zip(samples.series, despiked(samples, noise), strict=True)):
        for run, ((t, values), (_, kept)) in enumerate(zip(raw, clean, strict=True)):
            here = (samples.observable == output) & (samples.run[samples.knot] == run)
            marks[here] = np.isin(samples.knots[samples.knot[here]], t[2:-2][(values != kept)[2:-2]])
    return marks


def has_outliers(residuals: np.ndarray) -> bool:
    """Whether a few residuals lie further out than Gaussian noise puts any, with the bulk setting the scale."""
    bulk = max(1.5 * np.median(np.abs(residuals)), 0.5)
    return len(residuals) >= 50 and 0 < np.mean(np.abs(residuals) > 1.5 * OUTLIER * bulk) < 0.1


def _despike(values: np.ndarray, sigma: float, relative: bool) -> np.ndarray:
    if len(values) < 10:
        return values
    windows = np.pad(np.sort(sliding_window_view(values, 5)), ((2, 2), (0, 0)), mode="edge")
    median = windows[:, 2]
    # The spread of the neighbours shields a true peak, however narrow, as long as they begin to climb it.
    allowed = 1.5 * OUTLIER * sigma * (np.abs(median) if relative else 1.0) + 4 * (windows[:, 3] - windows[:, 1])
    return np.where(np.abs(values - median) > allowed, median, values)
