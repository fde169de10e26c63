"""The discrepancy of `evidence.py`, continued past the end of a record as the Gaussian process that it is.

A path is drawn from the prior by the exact transitions of its Markov form, and is then conditioned on what the data
show by Matheron's rule. As in the evidence, the process runs on a clock that counts samples. Past the end that clock
keeps the pace of the last ones.

References:
    Hartikainen and Särkkä, "Kalman filtering and smoothing solutions to temporal Gaussian process regression models",
    IEEE MLSP, 2010.
    Wilson et al., "Efficiently sampling functions from Gaussian process posteriors", ICML, 2020.
"""

import math
from dataclasses import dataclass

import numpy as np

from .evidence import RunColumn, Spectrum


@dataclass(frozen=True)
class ConditioningOptions:
    """How a record is summed up for the conditioning."""

    # Old samples matter little, so they are averaged in at most so many blocks, which grow with their age.
    blocks: int = 60


_OPTIONS = ConditioningOptions()


class RecordEnd:
    """The samples of a `record` of two or more times, as a forecast sees them."""

    def __init__(self, record: RunColumn) -> None:
        self._rows = record.rows
        times, firsts, ticks = np.unique(record.times, return_index=True, return_inverse=True)
        on_clock = record._replace(column=0, times=ticks.astype(float))
        length = float(Spectrum([on_clock], 1).correlation_times[0])
        recent = times[-1 - math.ceil(length) :]
        self._end, self._correlation_time = times[-1], length * np.diff(recent).mean()
        ages = np.unique(np.geomspace(1, len(times), _OPTIONS.blocks).round().astype(int))
        self._firsts = firsts[len(times) - ages[::-1]]
        self._sizes = np.diff(self._firsts, append=len(ticks))
        self._past = (self._means(ticks) - ticks[-1]) / length

    def misses(self, residuals: np.ndarray) -> np.ndarray:
        """(M,) by how much the data exceed the model in each block, from all the `residuals` (N,) of a fit."""
        return -self._means(residuals[self._rows])

    def continued(
        self, misses: np.ndarray, variances: np.ndarray, t: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """(D, T) the discrepancy at the later times `t` (T,), given `misses` (D, M) and `variances` (D, 3)."""
        past, future = self._past, (t - self._end) / self._correlation_time
        noise, parts = variances[:, :1] / self._sizes, variances[:, 1:]
        paths = (np.sqrt(parts.T)[..., None] * _unit_paths(np.append(past, future), len(misses), rng)).sum(0)
        surprises = misses - paths[:, : len(past)] - np.sqrt(noise) * rng.standard_normal(misses.shape)
        covariances = np.tensordot(parts, _correlations(past, past), 1) + noise[..., None] * np.eye(len(past))
        weights = np.linalg.solve(covariances, surprises[..., None])[..., 0]
        return paths[:, len(past) :] + (parts.T[..., None] * (weights @ _correlations(past, future))).sum(0)

    def _means(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._firsts) / self._sizes


def _correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(2, M, T) those of the rough and of the smooth part, between places that are given in correlation lengths."""
    distances = np.abs(first[:, None] - second)
    return np.array([np.exp(-distances), (1 + math.sqrt(3) * distances) * np.exp(-math.sqrt(3) * distances)])


def _unit_paths(places: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(2, count, N) the two parts at unit variance, at rising `places` (N,) in correlation lengths."""
    # The rough part, the smooth part and its slope, each scaled to unit variance.
    state, paths = rng.standard_normal((3, count)), []
    for gap in np.diff(places, prepend=places[0]):
        x, transition = math.sqrt(3) * gap, np.diag([math.exp(-gap), 0.0, 0.0])
        transition[1:, 1:] = math.exp(-x) * np.array([[1 + x, x], [-x, 1 - x]])
        values, vectors = np.linalg.eigh(np.eye(3) - transition @ transition.T)
        state = transition @ state + vectors * np.sqrt(values.clip(0)) @ rng.standard_normal((3, count))
        paths.append(state[:2])
    return np.stack(paths, -1)
