"""Whether residuals come in runs, by the test of Durbin and Watson, which holds its level in a short record.

The statistic d is the sum of the squared steps between neighbouring residuals over the sum of their squares. Its mean
and variance under white noise follow from the ways in which the fit can move, and d / 4 is close to a beta variable.

References:
    Durbin and Watson, "Testing for serial correlation in least squares regression. III", Biometrika 58, 1971.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.special import betainc

from .correlation import SerialOrder


def runs_probability(order: SerialOrder, residuals: np.ndarray, basis: np.ndarray) -> float:
    """The chance that white noise leaves `residuals` (n,) as smooth as these, after a fit that moves in `basis` (n, K).

    Replicates count by their mean, so that their order does not matter. A residual of exactly zero is left out.
    """
    time = np.cumsum(np.append(0, order.gaps > 0))
    record = np.cumsum(np.append(0, np.isinf(order.gaps)))
    is_counted = residuals[order.rows] != 0
    _, firsts, counts = np.unique(time[is_counted], return_index=True, return_counts=True)
    if not len(firsts):
        return 1.0
    columns = np.column_stack([residuals, basis])[order.rows[is_counted]]
    means = np.add.reduceat(columns, firsts) / np.sqrt(counts)[:, None]
    fitted = orth(means[:, 1:])
    left = means[:, 0] - fitted @ (fitted.T @ means[:, 0])
    freedom, follows = len(left) - fitted.shape[1], np.diff(record[is_counted][firsts]) == 0
    if freedom < 2 or not follows.any() or not left.any():
        return 1.0

    identity = sparse.identity(len(left), format="csr")
    steps = (identity[1:] - identity[:-1])[follows]
    form = steps.T @ steps
    moved = form @ fitted
    inner = fitted.T @ moved
    trace = form.diagonal().sum() - np.trace(inner)
    trace_of_square = np.square(form.data).sum() - 2 * np.square(moved).sum() + np.square(inner).sum()
    mean = trace / freedom / 4
    variance = 2 * (freedom * trace_of_square - trace**2) / (freedom**2 * (freedom + 2)) / 16
    if not variance > 0:
        return 1.0
    concentration = mean * (1 - mean) / variance - 1
    statistic = left @ (form @ left) / (left @ left)
    return float(betainc(mean * concentration, (1 - mean) * concentration, statistic / 4))
