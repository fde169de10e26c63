"""A redescending M-estimator, which any law of noise takes as weights on its data.

The loss is z^2 up to a cut-off c, and c^2 (2 - c^2 / z^2) beyond it: smooth, and bounded, so that a gross error has no
influence. It is minimised by iteratively reweighted least squares (Huber and Ronchetti, Robust Statistics, 2009).
"""

import numpy as np

from .options import NOISE


def robust_loss(residuals: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights (n,) of these standardised residuals, and what the loss adds to their weighted sum of squares."""
    shrinkage = NOISE.outlier**2 / np.maximum(residuals**2, NOISE.outlier**2)
    return shrinkage**2, 2 * NOISE.outlier**2 * float((1 - shrinkage).sum())


def has_outliers(residuals: np.ndarray) -> bool:
    """Whether a few standardised residuals lie further out than normal noise puts any, by the scale of their bulk."""
    if len(residuals) < NOISE.fewest_for_outliers:
        return False
    # The median absolute deviation of normal noise is two thirds of its standard deviation.
    bulk = max(1.5 * np.median(np.abs(residuals)), 0.5)
    share = np.mean(np.abs(residuals) > NOISE.gross_error * NOISE.outlier * bulk)
    return bool(0 < share < NOISE.most_outliers)
