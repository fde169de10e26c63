"""The marginal likelihood of a fitted model, allowing for the discrepancy that every real experiment has.

The data are the model's predictions, plus noise, plus a discrepancy that varies slowly in time:

    data = f(z) + noise + discrepancy,    z ~ N(0, I),

where z are the parameters in coordinates that make their prior standard. The model is linearised at its best fit, so z
is integrated out in closed form. That is Laplace's method, and its Occam factor charges each parameter for how narrowly
the data confine it. It needs no correction for few samples, and does not depend on units.

There are two hypotheses, each with a prior probability. Under the first the model is exact, and the noise is white.
Under the second the discrepancy is a Gaussian process with a smooth part (Matérn 3/2) and a rough one (Ornstein-
Uhlenbeck), whose correlation length is the time in which the data themselves change. The smooth part is never below a
small share of the signal. So a misfit of that size costs about one unit for each such length in the record, however
many samples show it, and a term that only follows it gains little. A model that leaves truly white residuals still
gains much, by the first hypothesis.

How much better one imperfect model is than another still depends on the spectrum that is assumed for the discrepancy,
which nobody knows. So `Evidence.coarse` also gives the deviance of the record as a few independent values for each
correlation length, its effective sample size, and a comparison lets no imperfect model lead by more than that says.

The samples of a run are taken as evenly spaced, since people sample faster where more happens. A cosine transform then
makes every covariance diagonal, as in Whittle's likelihood. Replicates enter by their mean and their scatter, so their
order is immaterial. The variances are set by MacKay's fixed-point iteration.

References:
    Kass and Raftery, "Bayes factors", JASA 90, 1995.
    Kennedy and O'Hagan, "Bayesian calibration of computer models", JRSS B 63, 2001.
    MacKay, "Bayesian interpolation", Neural Computation 4, 1992.
    Whittle, "Estimation and information in stationary time series", Arkiv för Matematik 2, 1953.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from .options import EVIDENCE

_WHITE, _ROUGH, _SMOOTH = range(3)


class RunColumn(NamedTuple):
    """One column in one run: the `rows` (m,) of its data, in order of their `times` (m,), and their `values`."""

    column: int
    rows: np.ndarray
    times: np.ndarray
    values: np.ndarray


class _Band(NamedTuple):
    """One record's cosine modes, in bins that begin at `firsts`. The scatter of its replicates is one more bin."""

    rows: np.ndarray
    first_replicates: np.ndarray
    replicates: np.ndarray
    firsts: np.ndarray


class Spectrum:
    """The records' residuals in B bins of frequency, and the variance that each part of the noise has in them.

    Attributes:
        column, counts: (B,) the column of each bin, and how many modes it holds.
        shares: (B, 3) the variance of a mode, for a unit variance of the white, the rough and the smooth part.
        correlation_times: (V,) the correlation length of each column's discrepancy, as a time.
        effective_sizes: (V,) the number of independent values that each column has, if no model is exact.
    """

    def __init__(self, records: Sequence[RunColumn], columns: int) -> None:
        self._bands, self.correlation_times = list[_Band](), np.zeros(columns)
        self.effective_sizes = np.zeros(columns)
        column, counts, shares = [], [], []
        for record in records:
            times, firsts, replicates = np.unique(record.times, return_index=True, return_counts=True)
            length = _correlation_length(np.add.reduceat(record.values, firsts) / replicates)
            self.correlation_times[record.column] = length * np.ptp(times) / max(len(times) - 1, 1)
            resolved = EVIDENCE.values_per_length * len(times) / length
            self.effective_sizes[record.column] += min(len(times), resolved, EVIDENCE.most_values)
            frequencies = length * np.pi * np.arange(len(times)) / len(times)
            densities = np.array([1 / (1 + frequencies**2), 1 / (1 + frequencies**2 / 3) ** 2])
            densities *= replicates.mean() / densities.mean(1, keepdims=True)
            bins = np.floor(EVIDENCE.bins_per_e_fold * np.log1p(frequencies))
            _, bin_firsts, sizes = np.unique(bins, return_index=True, return_counts=True)
            self._bands.append(_Band(record.rows, firsts, replicates, bin_firsts))
            means = np.add.reduceat(densities, bin_firsts, 1) / sizes
            shares += [np.column_stack([np.ones(len(sizes)), *means]), np.array([[1.0, 0.0, 0.0]])]
            counts += [*sizes, len(record.rows) - len(times)]
            column += [record.column for _ in range(len(sizes) + 1)]
        self.column, self.counts, self.shares = np.array(column), np.array(counts), np.concatenate(shares)
        self.rows = np.concatenate([record.rows for record in records])
        self.members = np.equal.outer(np.arange(columns), self.column).astype(float)

    def grams(self, table: np.ndarray) -> np.ndarray:
        """(B, K, K) for each bin, the products of the columns of `table` (n, K) in it."""
        grams = []
        for rows, first_replicates, replicates, firsts in self._bands:
            own = table[rows]
            means = np.add.reduceat(own, first_replicates) / replicates[:, None]
            modes = dct(means * np.sqrt(replicates)[:, None], norm="ortho", axis=0)
            scatter = own - np.repeat(means, replicates, 0)
            grams += [part.T @ part for part in (*np.split(modes, firsts[1:]), scatter)]
        return np.array(grams)


@dataclass(frozen=True)
class Hypothesis:
    """What one hypothesis makes of the residuals.

    Attributes:
        deviance: -2 log of the marginal likelihood and of the hypothesis's prior, less the residuals' own squares.
        complexity: the part of that which is the Occam factor and the priors.
        noise, discrepancy: (V,) the standard deviation of each, in the units of the residuals.
        misfit: (V,) the root mean square of the part of the residuals that is put down to the discrepancy.
    """

    deviance: float
    complexity: float
    noise: np.ndarray
    discrepancy: np.ndarray
    misfit: np.ndarray


class Evidence(NamedTuple):
    """The two hypotheses, and the deviance of the `coarse` record under the second, but for a constant."""

    exact: Hypothesis
    discrepant: Hypothesis
    coarse: float

    def deviance(self, allowance: float = 0.0) -> float:
        """What to add to the deviance of the fit, to have -2 log of the marginal likelihood.

        The `allowance` is taken off that of the second hypothesis.
        """
        return float(-2 * np.logaddexp(-self.exact.deviance / 2, (allowance - self.discrepant.deviance) / 2))

    @property
    def likelier(self) -> Hypothesis:
        return min(self.exact, self.discrepant, key=lambda hypothesis: hypothesis.deviance)


def evidence(
    spectrum: Spectrum,
    residuals: np.ndarray,
    jacobian: np.ndarray,
    z: np.ndarray,
    signal: np.ndarray,
    knows_noise: bool,
) -> Evidence:
    """For a fit at `z` (P,).

    Args:
        residuals, jacobian: (N,) and (N, P), in standard deviations of the noise. Rows that `spectrum` does not have,
            such as those of a condition, count as they are.
        signal: (V,) the standard deviation of each column's values, in the same units.
        knows_noise: whether the level of the white noise was given.
    """
    table = np.column_stack([jacobian, residuals])
    others = np.vstack([np.delete(table, spectrum.rows, 0), np.column_stack([np.eye(len(z)), z])])
    problem = _Marginal(spectrum, spectrum.grams(table), others.T @ others, residuals @ residuals)
    usual = (EVIDENCE.discrepancy * signal) ** 2
    ones, zeros = np.ones(len(signal)), np.zeros(len(signal))
    least_white = ones if knows_noise else np.minimum((EVIDENCE.resolution * signal) ** 2, 1.0)
    most_white = ones if knows_noise else np.inf * ones

    upper = np.column_stack([most_white, zeros, zeros])
    exact = problem.maximised(
        np.column_stack([ones, zeros, zeros]), np.column_stack([least_white, zeros, zeros]), upper, usual
    )
    upper[:, _ROUGH:] = np.inf
    least = np.column_stack([least_white, zeros, usual])
    # The prior holds a small discrepancy where it is, so a large one needs a start of its own.
    starts = np.column_stack([ones / 2, np.minimum(usual, 1.0) / 4, usual]), np.ones((len(signal), 3)) / 3
    ends = (problem.maximised(start, least, upper, usual) for start in starts)
    discrepant = problem.hypothesis(min(ends, key=lambda state: state.deviance), 1 - EVIDENCE.exact_probability)

    sizes = spectrum.effective_sizes
    averaged_noise = discrepant.noise**2 * sizes / (spectrum.members @ spectrum.counts)
    coarse = sizes @ np.log((averaged_noise + discrepant.misfit**2 + usual) / signal**2)
    return Evidence(problem.hypothesis(exact, EVIDENCE.exact_probability), discrepant, float(coarse))


class _State(NamedTuple):
    variances: np.ndarray
    deviance: float
    complexity: float


@dataclass(frozen=True)
class _Marginal:
    """The marginal likelihood as a function of the variances (V, 3)."""

    spectrum: Spectrum
    grams: np.ndarray
    fixed_gram: np.ndarray
    squares: float

    def hypothesis(self, state: _State, probability: float) -> Hypothesis:
        """With its prior `probability`. The misfit is that of the fit itself, by a Wiener filter."""
        spectrum, variances = self.spectrum, state.variances
        parts = spectrum.shares * variances[spectrum.column]
        systematic = (parts[:, _ROUGH:].sum(1) / parts.sum(1)) ** 2 * self.grams[:, -1, -1]
        return Hypothesis(
            deviance=state.deviance - 2 * math.log(probability),
            complexity=state.complexity,
            noise=np.sqrt(variances[:, _WHITE]),
            discrepancy=np.sqrt(variances[:, _ROUGH:].sum(1)),
            misfit=np.sqrt(spectrum.members @ systematic / (spectrum.members @ spectrum.counts)),
        )

    def maximised(self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, usual: np.ndarray) -> _State:
        """A discrepancy above the `usual` variance (V,) pays for that by a half-normal prior on its logarithm."""
        spectrum, grams, variances = self.spectrum, self.grams, np.clip(start, lower, upper)
        best = None
        for _ in range(EVIDENCE.iterations):
            of_bins = (spectrum.shares * variances[spectrum.column]).sum(1)
            gram = self.fixed_gram + np.tensordot(1 / of_bins, grams, 1)
            # The prior keeps every eigenvalue at 1 or above, whatever rounding does.
            values, vectors = np.linalg.eigh(gram[:-1, :-1])
            values = np.maximum(values, 1.0)
            covariance = vectors / values @ vectors.T
            point = np.append(-covariance @ gram[:-1, -1], 1.0)
            powers = np.maximum(grams @ point @ point, 0.0)

            total = np.maximum(variances[:, _ROUGH:].sum(1), usual)
            excess = np.log(total / usual) / (2 * EVIDENCE.discrepancy_spread)
            complexity = point @ self.fixed_gram @ point + np.log(values).sum() + excess @ excess
            deviance = powers @ (1 / of_bins) + spectrum.counts @ np.log(of_bins) + complexity - self.squares
            gain = best.deviance - deviance if best else math.inf
            if best is None or gain > 0:
                best = _State(variances, float(deviance), float(complexity))
            if not abs(gain) > EVIDENCE.tolerance:
                break

            freedom = spectrum.counts - np.tensordot(grams[:, :-1, :-1], covariance) / of_bins
            shown = spectrum.members @ (spectrum.shares * (powers / of_bins**2)[:, None])
            expected = spectrum.members @ (spectrum.shares * (np.maximum(freedom, 0.0) / of_bins)[:, None])
            expected[:, _ROUGH:] += (excess / EVIDENCE.discrepancy_spread / total)[:, None]
            expected = np.maximum(expected, shown / EVIDENCE.largest_change + np.finfo(float).tiny)
            factor = np.maximum(shown / expected, 1 / EVIDENCE.largest_change)
            variances = np.clip(variances * factor, lower, upper)
        assert best is not None
        return best


def _correlation_length(values: np.ndarray) -> float:
    """The number of samples over which the values change by about their spread, or a third of them if they never do."""
    for lag in np.unique(np.geomspace(1, max(len(values) // 3, 1), 40).astype(int)):
        if len(values) > lag and np.mean((values[lag:] - values[:-lag]) ** 2) > values.var():
            return float(max(lag, EVIDENCE.shortest_length))
    return max(len(values) / 3, EVIDENCE.shortest_length)
