"""The period of an unevenly spaced axis that wraps round, which its points alone do not tell."""

import numpy as np

from .heuristics import FIELDS

# The gap across the seam is sought up to this many times the widest of the others, in so many steps.
_WIDEST_GAP, _STEPS = 2.0, 1000


def period_of(points: np.ndarray, values: np.ndarray, axis: int) -> float:
    """The period over which one polynomial best fits `values` (T, ..., fields) on both sides of the seam of `axis`."""
    side = FIELDS.seam_cells
    spread = np.nanstd(values, tuple(range(values.ndim - 1)))
    lines = np.moveaxis(values / np.where(spread > 0, spread, 1.0), axis, 0).reshape(len(points), -1)
    near = np.concatenate([lines[-side:], lines[:side]])
    is_seen = np.isfinite(near)
    patterns = [(seen, near[:, np.equal(is_seen.T, seen).all(1)][seen]) for seen in np.unique(is_seen.T, axis=0)]

    def misfit(gap: float) -> float:
        places = np.concatenate([points[-side:] - points[-1], gap + points[:side] - points[0]])
        powers = np.vander(places / np.ptp(places), side)
        return sum(np.linalg.lstsq(powers[seen], samples, rcond=None)[1].sum() for seen, samples in patterns)

    gaps = np.linspace(0, _WIDEST_GAP * np.diff(points).max(), _STEPS + 1)
    coarse = int(np.sqrt(_STEPS))
    best = coarse * int(np.argmin([misfit(gap) for gap in gaps[::coarse]]))
    # A last point that repeats the first must still lie before the end of the period.
    return float(np.ptp(points) + min(gaps[max(best - coarse, 1) : best + coarse], key=misfit))
