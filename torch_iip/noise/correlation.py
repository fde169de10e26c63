"""Measurement noise that is correlated in time, and what it does to the errors of a least-squares fit.

In each column and run the residuals have the covariance S = w I + (1 - w) K, with K = exp(-|t - t'| / tau): a white
part and an Ornstein-Uhlenbeck process. K has a tridiagonal inverse Q, so every solve takes linear time. The two
parameters are fitted by restricted maximum likelihood, which allows for the residuals' having been fitted.

If the orthonormal columns of B are the ways in which the fit can move, its errors along them have the covariance B'SB.

References:
    Patterson and Thompson, Biometrika 58, 1971, for restricted maximum likelihood.
    Rybicki and Press, Physical Review Letters 74, 1995, for the tridiagonal inverse.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize
from scipy.special import expit

from .options import CORRELATION

# A correlation of 1, as of two samples at one time, would make K singular.
_CLOSEST = 1 - 1e-7
# The logit of a white share that is 1 to rounding.
_ALL_WHITE = 40.0


@dataclass(frozen=True)
class SerialOrder:
    """Which data follow one another in time.

    Attributes:
        rows: (m,) the data that can show a pattern, column by column and in order of time.
        column: (m,) the column of each.
        gaps: (m - 1,) the time from each to the next; infinite where a column or a run ends.
        step: the typical gap.
        span: the length of the longest run.
    """

    rows: np.ndarray
    column: np.ndarray
    gaps: np.ndarray
    step: float
    span: float


@dataclass(frozen=True)
class Correlation:
    """The likeliest such noise.

    Attributes:
        time: tau.
        is_noise: whether it is rough and soon forgotten, unlike the misfit of a wrong model.
        neighbours: the correlation of two typical neighbouring samples.
        gain: the deviance by which it beats white noise.
        variance: that of one sample, as a factor on the square of its column's residuals.
        widening: (K, K) B'SB, in the units of the residuals.
        freedom: the degrees of freedom that are left to judge that by.
    """

    time: float
    is_noise: bool
    neighbours: float
    gain: float
    variance: float
    widening: np.ndarray
    freedom: float


def likeliest_correlation(order: SerialOrder, residuals: np.ndarray, basis: np.ndarray) -> Correlation:
    """From the weighted `residuals` (n,) of the data, and the `basis` (n, K) in which the fit moves them."""
    rows, column, step = order.rows, order.column, order.step
    mean_squares = np.bincount(column, residuals[rows] ** 2) / np.bincount(column).clip(1)
    levels = np.sqrt(mean_squares).clip(1e-150)[column]
    vectors, sizes, _ = np.linalg.svd(basis[rows] / levels[:, None], full_matrices=False)
    columns = np.column_stack([vectors[:, sizes > 1e-3 * sizes.max(initial=0.0)], residuals[rows] / levels])
    spare = max(len(rows) - columns.shape[1] + 1, 1)

    def restricted(x: np.ndarray) -> tuple[float, float]:
        """The deviance and the variance, for the logarithm of tau in steps and the logit of w."""
        precision, white = _precision(order.gaps / (step * math.exp(x[0]))), expit(x[1])
        # S = K (w Q + (1 - w) I), and the two factors commute.
        inner = cholesky_banded(white * precision + (1 - white) * np.array([[0.0], [1.0]]))
        gram = columns.T @ cho_solve_banded((inner, False), _times(precision, columns))
        variance = max(1 / np.linalg.pinv(gram, hermitian=True)[-1, -1], 1e-200) / spare
        volume = 2 * (np.log(inner[1]).sum() - np.log(cholesky_banded(precision)[1]).sum())
        return spare * math.log(variance) + volume + np.linalg.slogdet(gram[:-1, :-1])[1], variance

    best, deviance = _minimum(lambda x: restricted(x)[0], max(math.log(order.span / step / 2), 0.0))
    time, white, variance = step * math.exp(best[0]), float(expit(best[1])), restricted(best)[1]
    is_smooth = variance < CORRELATION.smooth_variance
    if is_smooth:
        # The likelihood heeds the small steps of a smooth misfit, and so misses its size and its length.
        time, variance = max(time, 2 * step * _fading_lag(columns[:, -1])), 1.0

    own = basis[rows] * levels[:, None]
    smooth = cho_solve_banded((cholesky_banded(_precision(order.gaps / time)), False), own)
    widening = variance * own.T @ (white * own + (1 - white) * smooth)
    # What the samples do not see, such as a prior, keeps its width.
    widening += np.eye(len(widening)) - basis[rows].T @ basis[rows]
    is_brief = time < order.span / CORRELATION.fewest_correlation_times
    return Correlation(
        time=time,
        is_noise=not is_smooth and white < CORRELATION.most_white_share and is_brief,
        neighbours=(1 - white) * math.exp(-step / time),
        gain=restricted(np.array([0.0, _ALL_WHITE]))[0] - deviance,
        variance=variance,
        widening=widening,
        freedom=max(spare * math.tanh(step / time / 2), CORRELATION.least_freedom),
    )


def _minimum(deviance: Callable[[np.ndarray], float], longest_log_time: float) -> tuple[np.ndarray, float]:
    """By Nelder and Mead's method from the best point of a coarse grid. The errors need no more than a rough one."""
    bounds = [(CORRELATION.shortest_log_time, longest_log_time), CORRELATION.white_logit_range]
    grid = [np.array([time, white]) for time in np.linspace(-1, longest_log_time, 5) for white in (-8.0, -2.0, 1.0)]
    start = min(grid, key=deviance)
    options = {"fatol": 0.05, "xatol": 1.0, "initial_simplex": start + np.array([[0, 0], [-0.5, 0], [0, 1.5]])}
    best = minimize(deviance, start, method="Nelder-Mead", bounds=bounds, options=options)
    return best.x, best.fun


def _fading_lag(residuals: np.ndarray) -> float:
    """The first lag at which the autocorrelation of residuals of unit variance is below 1 / e."""
    spectrum = np.abs(np.fft.rfft(residuals, 2 * len(residuals))) ** 2
    return float(np.argmax(np.fft.irfft(spectrum)[: len(residuals)] < len(residuals) / math.e))


def _precision(gaps: np.ndarray) -> np.ndarray:
    """Q in upper banded form (2, n), for the `gaps` (n - 1,) in units of tau."""
    rho = np.minimum(np.exp(-gaps), _CLOSEST)
    weight = 1 / (1 - rho**2)
    return np.array([np.append(0.0, -rho * weight), np.append(1.0, weight) + np.append(rho**2 * weight, 0.0)])


def _times(precision: np.ndarray, columns: np.ndarray) -> np.ndarray:
    product = precision[1, :, None] * columns
    product[1:] += precision[0, 1:, None] * columns[:-1]
    product[:-1] += precision[0, 1:, None] * columns[1:]
    return product
