"""Telling from the data whether the two ends of an axis meet."""

import numpy as np

from .heuristics import FIELDS


def wraps_round(values: np.ndarray, axis: int) -> bool:
    """Whether `values` (T, ..., fields) are as smooth across the seam of `axis` as they are beside it."""
    lines, side = _lines(values, axis, FIELDS.time_blocks), FIELDS.seam_cells
    for stride in FIELDS.strides:
        if lines.shape[-1] < 2 * side * stride:
            break
        # Means over `stride` points, with the seam in the middle.
        near = np.concatenate([lines[:, -side * stride :], lines[:, : side * stride]], 1)
        cells = _mean(near.reshape(len(lines), 2 * side, stride), 2)
        # A jump shows in the first differences and a kink in the second, or in the third if the field is curved.
        for order in (1, 2, 3):
            roughness = _mean(np.diff(cells, order) ** 2, 0)
            # The first and the last that span the seam. A kink leaves any between them alone, unlike a smooth wave.
            across = [side - order, side - 1]
            beside = np.fmax.reduce(np.delete(roughness, across)) + FIELDS.roughness_floor * np.nanvar(lines)
            if np.fmax.reduce(roughness[across]) > FIELDS.seam_roughness * beside:
                return False
    return True


def repeats_first_point(values: np.ndarray, axis: int) -> bool:
    """Whether the last point along `axis` is much more like the first than neighbours are like each other."""
    lines = _lines(values, axis, len(values))
    before, across, after = _mean(np.diff(lines[:, [-2, -1, 0, 1]]) ** 2, 0)
    return bool(across < FIELDS.repeat_share * min(before, after))


def _lines(values: np.ndarray, axis: int, blocks: int) -> np.ndarray:
    """(lines, points along `axis`), each field at unit spread, averaged over `blocks` stretches of time."""
    spread = np.nanstd(values, tuple(range(values.ndim - 1)))
    scaled = values / np.where(spread > 0, spread, 1.0)
    means = np.array([_mean(block, 0) for block in np.array_split(scaled, blocks)])
    return np.moveaxis(means, axis, -1).reshape(-1, values.shape[axis])


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """`np.nanmean` without its warning where there is nothing to average."""
    counts = (~np.isnan(values)).sum(axis)
    return np.nansum(values, axis) / np.where(counts > 0, counts, np.nan)
