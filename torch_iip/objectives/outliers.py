"""Spotting outliers before there is a model, by a Hampel filter (Pearson, 2002) of width five.

It needs a guess of the noise, and with that it finds smaller outliers than `gross_errors.py` does, and pairs of them.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..noise.options import NOISE
from .noise_levels import NoiseLevels
from .options import SERIES
from .samples import Samples, Series


def despiked(samples: Samples, noise: NoiseLevels) -> list[Series]:
    """`samples.series` with each spike replaced by the median of its five nearest values."""
    return [
        [(t, _despike(values, sigma, noise.relative)) for t, values in series]
        for series, sigma in zip(samples.series, noise.sigma, strict=True)
    ]


def spikes(samples: Samples, noise: NoiseLevels) -> np.ndarray:
    """(n,) whether each entry stands out. Near the ends only gross errors count, since a fast start looks alike."""
    marks = samples.is_gross.copy()
    for output, (raw, clean) in enumerate(zip(samples.series, despiked(samples, noise), strict=True)):
        for run, ((t, values), (_, kept)) in enumerate(zip(raw, clean, strict=True)):
            here = (samples.observable == output) & (samples.run[samples.knot] == run)
            marks[here] |= np.isin(samples.knots[samples.knot[here]], t[2:-2][(values != kept)[2:-2]])
    return marks


def _despike(values: np.ndarray, sigma: float, relative: bool) -> np.ndarray:
    if len(values) < SERIES.fewest_for_spikes:
        return values
    windows = np.pad(np.sort(sliding_window_view(values, 5)), ((2, 2), (0, 0)), mode="edge")
    median, quartile_range = windows[:, 2], windows[:, 3] - windows[:, 1]
    by_noise = NOISE.gross_error * NOISE.outlier * sigma * (np.abs(median) if relative else 1.0)
    return np.where(np.abs(values - median) > by_noise + SERIES.peak_allowance * quartile_range, median, values)
