"""The covariance of a least-squares estimate: a square root of the inverse of J'J (Bates and Watts, 1988)."""

from typing import NamedTuple

import numpy as np

from ..optimize.space import ParameterSpace
from ..optimize.trust_region import Iterate
from .options import INTERVALS

# A factor of e in a parameter that moves the fit by less than this many deviations moves it by rounding alone.
_NO_EFFECT = 1e-6
# Singular values below this are lost in the error of the Jacobian.
_FLAT = 1e-8


class InverseCurvature(NamedTuple):
    """Per unit of each parameter of an iterate.

    Attributes:
        root: (P, K) times its transpose, the inverse of J'J in the parameters that can move and have an effect.
        lone_errors: (P,) for each of the others, the error that it would have on its own; otherwise zero.
    """

    root: np.ndarray
    lone_errors: np.ndarray


def inverse_curvature(end: Iterate, space: ParameterSpace) -> InverseCurvature:
    lengths = np.linalg.norm(end.jacobian, axis=0)
    moving = space.is_inside(end.p) & (lengths > _NO_EFFECT)
    count = np.count_nonzero(moving)
    # Rows of zeros give every direction a singular value, even if the parameters outnumber the data.
    jacobian = np.vstack([end.jacobian[:, moving] / lengths[moving], np.zeros((count, count))])
    _, values, vectors = np.linalg.svd(jacobian, full_matrices=False)
    root = np.zeros((len(lengths), count))
    root[moving] = vectors.T / np.maximum(values, _FLAT) / lengths[moving, None]
    least = _FLAT * end.units / np.maximum(end.units, space.size)
    return InverseCurvature(root, ~moving / np.maximum(lengths, least))


def within_bounds(root: np.ndarray, p: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A root of a covariance, whose first rows are those of `p`, without the moves that the bounds forbid.

    Those would drag the other parameters along. A parameter on a bound is held there, and keeps its own error.
    """
    errors, width = np.linalg.norm(root[: len(p)], axis=1), upper - lower + np.abs(p)
    is_pinned = ((p <= lower) | (p >= upper)) & (errors > 0)
    limited = np.flatnonzero(is_pinned | (errors > INTERVALS.beyond_bounds * width))
    if not (len(limited) and np.isfinite(root).all()):
        return root
    prior_width = np.where(is_pinned, 1e-6 * errors, width)
    _, strengths, directions = np.linalg.svd(root[limited] / prior_width[limited, None])
    held = root @ directions.T / np.hypot(1, np.pad(strengths, (0, len(directions) - len(strengths))))
    return np.column_stack([held, np.eye(len(root), len(p))[:, is_pinned] * errors[is_pinned]])
