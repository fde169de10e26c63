"""Gross errors that show without any model: a code such as -999 for a missing value, or a slipped decimal point.

A value is one if it is out of scale with its whole record, or if it is an isolated spike. A spike is judged by its
deletion residual: its distance from a parabola through its neighbours, in units of their own scatter about that
parabola (Cook and Weisberg, Residuals and Influence in Regression, 1982). A true peak or step leaves its neighbours
rough, which shields it. The first value is never a spike, since a fast start looks just like one.
"""

import numpy as np

from ..integrate.forcing import distinct_samples
from .options import GROSS_ERRORS, SERIES

_MEDIAN_OF_HALF_NORMAL = 0.6745


def gross_errors(t: np.ndarray, values: np.ndarray, may_jump: bool) -> np.ndarray:
    """(T,) which values of one column in one run are gross errors. A column that `may_jump` can have true spikes."""
    if len(values) < GROSS_ERRORS.fewest_values:
        return np.zeros(len(values), bool)
    is_gross = _is_out_of_scale(values)
    if may_jump:
        return is_gross
    times, means = distinct_samples(t[~is_gross], values[~is_gross])
    for spike in _isolated_spikes(times, means):
        # Of the replicates at that time, the one furthest from the value before is to blame.
        replicates = np.flatnonzero((t == times[spike]) & ~is_gross)
        is_gross[replicates[np.abs(values[replicates] - means[spike - 1]).argmax()]] = True
    return is_gross


def _is_out_of_scale(values: np.ndarray) -> np.ndarray:
    """Whether each value is among a few that are vastly larger than the rest, or far beyond zero from them."""
    most = max(int(GROSS_ERRORS.largest_share * len(values)), 1)
    is_out = _is_beyond_a_gap(np.abs(values), most)
    if is_out.any():
        return is_out
    ordered = np.sort(values * np.sign(np.median(values)))
    lowest, bottom, top = ordered[:most], ordered[1 : most + 1], ordered[-1]
    keeps_sign = (bottom > -SERIES.signed_share * top) & (bottom < top)
    is_far = bottom - lowest > GROSS_ERRORS.ranges_beyond_zero * (top - bottom)
    cuts = np.flatnonzero(keeps_sign & is_far & (lowest < -SERIES.signed_share * top))
    if not len(cuts):
        return is_out
    return values * np.sign(np.median(values)) <= lowest[cuts[-1]]


def _is_beyond_a_gap(sizes: np.ndarray, most: int) -> np.ndarray:
    """Whether each size is among at most `most` that a wide gap parts from the rest, in the logarithm."""
    largest = np.sort(sizes[sizes > 0])[::-1][: most + 2]
    gaps = -np.diff(np.log(largest))
    # A steep exponential has wide gaps too, but one after another.
    cuts = np.flatnonzero(gaps[:-1] - gaps[1:] > np.log(GROSS_ERRORS.size_ratio))
    if not len(cuts):
        return np.zeros(len(sizes), bool)
    return sizes >= largest[cuts[-1]]


def _isolated_spikes(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The indices of the values that stand out far, on a linear scale and on any logarithmic one."""
    # Where most of a record is exactly flat, as sparse counts are, there is no scale to judge by.
    if len(t) <= GROSS_ERRORS.neighbours or not _noise(t, values):
        return np.zeros(0, np.int64)
    before, after = np.append(values[0], values[:-1]), np.append(values[1:], values[-2])
    nearest = np.clip(values, np.minimum(before, after), np.maximum(before, after))
    second_lowest, second_highest = np.sort(values)[[1, -2]]
    is_large = np.abs(values - nearest) > GROSS_ERRORS.least_share_of_range * (second_highest - second_lowest)
    scales = [values]
    if (values > 0).all():
        is_large |= np.abs(np.log(values / nearest)) > np.log(GROSS_ERRORS.least_factor)
        scales.append(np.log(values))
    spikes = np.flatnonzero(is_large)
    spikes = spikes[~_tops_a_slope(t, values, spikes, len(scales) > 1)]
    for scaled in scales:
        if len(spikes):
            spikes = spikes[_deletion_residuals(t, scaled, spikes) > GROSS_ERRORS.deletion_residual]
    return spikes


def _tops_a_slope(t: np.ndarray, values: np.ndarray, indices: np.ndarray, has_logarithm: bool) -> np.ndarray:
    """Whether the neighbours plainly lead up to each of the values at `indices`, as to a true peak or a blow-up."""
    around = _neighbours(indices, len(t))
    level = np.median(values[around], axis=1, keepdims=True)
    heights = (values[around] - level) * np.sign(values[indices, None] - level)
    highest = around[np.arange(len(indices)), heights.argmax(1)]
    # A peak that fills much of a short record inflates the estimate of its noise.
    scatter = np.minimum(_noise(t, values), 2 * np.median(np.abs(heights), axis=1) / _MEDIAN_OF_HALF_NORMAL)
    leads_up = (np.abs(highest - indices) == 1) & (heights.max(1) > GROSS_ERRORS.slope_height * scatter)
    # Any rising or falling record is highest at an end. Its logarithm tells a blow-up there from a mistake.
    is_at_an_end = (highest == 0) | (highest == len(t) - 1) | (has_logarithm & (indices == len(t) - 1))
    return leads_up & ~is_at_an_end


def _deletion_residuals(t: np.ndarray, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The sizes of those of the values at `indices`, in standard deviations."""
    around, count = _neighbours(indices, len(t)), GROSS_ERRORS.neighbours
    offsets = t[around] - t[indices, None]
    design = (offsets / np.abs(offsets).max(1, keepdims=True))[..., None] ** np.arange(3)
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ values[around, None]
    misses = values[around] - (design @ coefficients)[..., 0]
    scatter = np.sqrt(np.square(misses).sum(1) / (count - 3)) + np.finfo(float).tiny
    # So few neighbours may lie on a parabola by chance.
    scatter = np.maximum(scatter, _noise(t, values)) * np.sqrt(1 + np.square(inverse[:, 0]).sum(1))
    return np.abs(values[indices] - coefficients[:, 0, 0]) / scatter


def _neighbours(indices: np.ndarray, length: int) -> np.ndarray:
    """(indices, neighbours) the places nearest to each index in a record of this length, without the index itself."""
    count = GROSS_ERRORS.neighbours
    around = np.clip(indices - count // 2, 0, length - count - 1)[:, None] + np.arange(count)
    return around + (around >= indices[:, None])


def _noise(t: np.ndarray, values: np.ndarray) -> float:
    """From how far each value is off the line through its two neighbours (Gasser et al., Biometrika 73, 1986)."""
    share = (t[2:] - t[1:-1]) / (t[2:] - t[:-2])
    misses = share * values[:-2] + (1 - share) * values[2:] - values[1:-1]
    sizes = np.abs(misses) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    # One spike makes three of them large, which would move the median of a short record.
    return float(np.median(np.sort(sizes)[:-3]) / _MEDIAN_OF_HALF_NORMAL)
