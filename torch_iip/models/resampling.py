"""From values at uneven points to values at others, along a penalised spline.

The spline is quintic, with even knots and a penalty on the fourth differences of its coefficients. Unlike an
interpolating spline, it stays calm where two noisy samples lie close together.

Reference: Eilers and Marx (1996), Flexible smoothing with B-splines and penalties, Statistical Science 11.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu


@dataclass(frozen=True)
class ResamplingOptions:
    """The spline, and the choice of its stiffness."""

    degree: int = 5
    penalised_difference: int = 4
    # The weights of the penalty that are tried. The first nearly interpolates, and the last smooths over 30 points.
    stiffnesses: tuple[float, ...] = tuple(10.0**power for power in range(-6, 7))
    # They are judged by how well they predict one point in so many from the others, on at most so many lines.
    held_out_every: int = 5
    most_lines: int = 200
    # On a periodic axis, so many points are repeated beyond each end.
    overlap: int = 12


RESAMPLING = ResamplingOptions()


def resampled(
    points: np.ndarray,
    values: np.ndarray,
    targets: np.ndarray,
    axis: int,
    period: float | None = None,
    smooth: bool = False,
) -> np.ndarray:
    """`values`, whose `axis` runs along the rising `points`, at the `targets`.

    The map is linear and nearly interpolates, unless it is to `smooth` as much as the noise in the values calls for.
    """
    moved = np.moveaxis(values, axis, 0)
    lines = moved.reshape(len(points), -1)
    if period is not None:
        overlap = min(RESAMPLING.overlap, len(points))
        points = np.concatenate([points[-overlap:] - period, points, points[:overlap] + period])
        lines = np.concatenate([lines[-overlap:], lines, lines[:overlap]])
    step = np.ptp(points) / (len(points) - 1)
    knots = points[0] + step * np.arange(-RESAMPLING.degree, len(points) + RESAMPLING.degree)
    basis = BSpline.design_matrix(points, knots, RESAMPLING.degree, extrapolate=True)
    stiffness = _best_stiffness(basis, lines) if smooth else RESAMPLING.stiffnesses[0]
    spline = BSpline(knots, _coefficients(basis, lines, stiffness), RESAMPLING.degree)
    return np.moveaxis(spline(targets).reshape(len(targets), *moved.shape[1:]), 0, axis)


def _coefficients(basis: sparse.csr_array, lines: np.ndarray, stiffness: float) -> np.ndarray:
    differences = sparse.eye_array(basis.shape[1], format="csr")
    for _ in range(RESAMPLING.penalised_difference):
        differences = differences[1:] - differences[:-1]
    normal = basis.T @ basis + stiffness * (differences.T @ differences)
    return splu(sparse.csc_array(normal)).solve(basis.T @ lines)


def _best_stiffness(basis: sparse.csr_array, lines: np.ndarray) -> float:
    lines = lines[:, :: 1 + lines.shape[1] // RESAMPLING.most_lines]
    held_out = np.arange(2, len(lines) - 2, RESAMPLING.held_out_every)
    kept = np.setdiff1d(np.arange(len(lines)), held_out)

    def error(stiffness: float) -> float:
        predicted = basis[held_out] @ _coefficients(basis[kept], lines[kept], stiffness)
        return float(np.square(predicted - lines[held_out]).sum())

    return min(RESAMPLING.stiffnesses, key=error)
