"""Spotting gross errors before there is a model to judge them by."""

from itertools import chain

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .noise import OUTLIER, Noise
from .samples import Samples, Series


def despiked(samples: Samples, noise: Noise) -> list[Series]:
    """`samples.series` with each spike replaced by the median of its five nearest values."""
    return [
        [(t, _despike(values, sigma, noise.relative)) for t, values in series]
        for series, sigma in zip(samples.series, noise.sigma, strict=True)
    ]


def has_spikes(samples: Samples, noise: Noise) -> bool:
    """Whether any value stands out. The ends do not count, since a fast start looks like a spike."""
    pairs = zip(chain(*samples.series), chain(*despiked(samples, noise)), strict=True)
    return any((raw != clean)[2:-2].any() for (_, raw), (_, clean) in pairs)


def _despike(values: np.ndarray, sigma: float, relative: bool) -> np.ndarray:
    if len(values) < 10:
        return values
    windows = np.pad(np.sort(sliding_window_view(values, 5)), ((2, 2), (0, 0)), mode="edge")
    median = windows[:, 2]
    # The spread of the neighbours shields a true peak, however narrow, as long as they begin to climb it.
    allowed = 1.5 * OUTLIER * sigma * (np.abs(median) if relative else 1.0) + 4 * (windows[:, 3] - windows[:, 1])
    return np.where(np.abs(values - median) > allowed, median, values)
