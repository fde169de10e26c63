"""The moments of several runs as one chi-square. The runs are independent, so their moments and covariances add."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...models.system import System
from ...optimize.quadratic import Quadratic
from .moments import FieldLinearisation, Moments
from .runs import FieldRun

# One for each run.
Linearisations = Sequence[FieldLinearisation]


@dataclass(frozen=True)
class Share:
    """An estimate of a share, with its standard error."""

    value: float
    error: float


class PooledMoments:
    """What `Moments` offers, over all the runs."""

    def __init__(self, system: System, runs: Sequence[FieldRun], max_frequency: float) -> None:
        self.runs = [Moments(system, run, max_frequency) for run in runs]
        self.formulas = self.runs[0].formulas

    def for_order(self, order: int) -> Linearisations:
        return [moments.for_order(order) for moments in self.runs]

    def linearised(self, p: np.ndarray) -> Linearisations:
        return [moments.linearised(p) for moments in self.runs]

    def quadratic(self, p: np.ndarray, free: np.ndarray, linear: Linearisations, exact: bool) -> Quadratic:
        """The chi-square of the residual against the test functions of the parameters `free`, about `p`."""
        parts = [moments.tested(p, free, own, exact) for moments, own in zip(self.runs, linear, strict=True)]
        tested, covariance = (np.sum(each, 0) for each in zip(*parts, strict=True))
        unit = 1 / np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(covariance * unit * unit[:, None])
        whitened = (vectors / np.sqrt(np.maximum(values, 1e-10))).T @ (tested * unit[:, None])
        return Quadratic(free, whitened.T @ whitened)

    def correlation(self, first: int, second: int) -> float:
        """The absolute correlation of the terms of two parameters, in the modes where their field is strong."""
        own, other = np.hstack([moments.profiles(first, second) for moments in self.runs])
        return float(abs(own @ other) / max(np.linalg.norm(own) * np.linalg.norm(other), 1e-300))

    def multipliers(self, p: np.ndarray, linear: Linearisations) -> list[np.ndarray]:
        return [moments.multipliers(p, own) for moments, own in zip(self.runs, linear, strict=True)]

    def unexplained(self, p: np.ndarray) -> Share:
        """The share of the left sides' power that the equations miss, beyond the noise, as a mean over the fields."""
        missed, variance, total = np.sum([moments.residual_power(p, moments.linearised(p)) for moments in self.runs], 0)
        total = np.maximum(total, 1e-300)
        with np.errstate(over="ignore"):
            return Share(float(np.mean(missed / total)), math.hypot(*np.sqrt(variance) / total) / len(total))
