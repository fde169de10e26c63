"""Measurement noise that is correlated in time, and what it does to the errors of a least-squares fit.

In each column and run the residuals have the covariance S = w I + (1 - w) K, with K = exp(-|t - t'| / tau): a white
part and an Ornstein-Uhlenbeck process. K has a tridiagonal inverse Q, so every solve takes linear time. The two
constants are fitted by restricted maximum likelihood, which allows for the residuals' having been fitted.

If the orthonormal columns of B are the ways in which the fit can move, its errors along them have the covariance B'SB.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize
from scipy.special import expit

from .samples import Samples

_CLOSEST = 1 - 1e-7
_LEAST_FREEDOM = 4.0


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


def likeliest(samples: Samples, residuals: np.ndarray, basis: np.ndarray) -> Correlation:
    """From the weighted `residuals` (n,) of the entries, and the `basis` (n, K) in which the fit moves them."""
    rows = np.flatnonzero(samples.unbiased)
    rows = rows[np.argsort(samples.observable[rows], kind="stable")]
    observable, knot = samples.observable[rows], samples.knot[rows]
    follows = (np.diff(observable) == 0) & (np.diff(samples.run[knot]) == 0)
    gaps = np.where(follows, np.diff(samples.knots[knot]), np.inf)
    pace = float(np.median(gaps[follows & (gaps > 0)])) if (follows & (gaps > 0)).any() else samples.step
    levels = np.sqrt(np.bincount(observable, residuals[rows] ** 2) / np.bincount(observable).clip(1)).clip(1e-150)[
        observable
    ]
    vectors, sizes, _ = np.linalg.svd(basis[rows] / levels[:, None], full_matrices=False)
    columns = np.column_stack([vectors[:, sizes > 1e-3 * sizes.max(initial=0.0)], residuals[rows] / levels])
    spare = max(len(rows) - columns.shape[1] + 1, 1)

    def restricted(x: np.ndarray) -> tuple[float, float]:
        """The deviance and the variance, for the logarithm of tau in paces and the logit of w."""
        precision, white = _precision(gaps / (pace * math.exp(x[0]))), expit(x[1])
        # S = K (w Q + (1 - w) I), and the two factors commute.
        inner = cholesky_banded(white * precision + (1 - white) * np.array([[0.0], [1.0]]))
        gram = columns.T @ cho_solve_banded((inner, False), _times(precision, columns))
        variance = max(1 / np.linalg.pinv(gram, hermitian=True)[-1, -1], 1e-200) / spare
        volume = 2 * (np.log(inner[1]).sum() - np.log(cholesky_banded(precision)[1]).sum())
        return spare * math.log(variance) + volume + np.linalg.slogdet(gram[:-1, :-1])[1], variance

    bounds = [(-1.5, max(math.log(samples.span / pace / 2), 0.0)), (-8.0, 4.0)]
    starts = [np.array([tau, w]) for tau in np.linspace(-1, bounds[0][1], 5) for w in (-8.0, -2.0, 1.0)]
    start = min(starts, key=lambda x: restricted(x)[0])
    options = {"fatol": 0.05, "xatol": 1.0, "initial_simplex": start + np.array([[0, 0], [-0.5, 0], [0, 1.5]])}
    best = minimize(lambda x: restricted(x)[0], start, method="Nelder-Mead", bounds=bounds, options=options)
    time, white, variance = pace * math.exp(best.x[0]), float(expit(best.x[1])), restricted(best.x)[1]
    if is_smooth := variance < 0.5:
        # The likelihood heeds the small steps of a smooth misfit, and so misses its size and its length.
        spectrum = np.abs(np.fft.rfft(columns[:, -1], 2 * len(rows))) ** 2
        fading = np.argmax(np.fft.irfft(spectrum)[: len(rows)] < len(rows) / math.e)
        time, variance = max(time, 2 * pace * float(fading)), 1.0
    own = basis[rows] * levels[:, None]
    smooth = cho_solve_banded((cholesky_banded(_precision(gaps / time)), False), own)
    widening = variance * own.T @ (white * own + (1 - white) * smooth)
    # What the samples do not see, such as a prior, keeps its width.
    widening += np.eye(len(widening)) - basis[rows].T @ basis[rows]
    neighbours, gain = (1 - white) * math.exp(-pace / time), restricted(np.array([0.0, 40.0]))[0] - best.fun
    is_noise = not is_smooth and white < 0.5 and time < samples.span / 10
    freedom = max(spare * math.tanh(pace / time / 2), _LEAST_FREEDOM)
    return Correlation(time, is_noise, neighbours, gain, variance, widening, freedom)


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
