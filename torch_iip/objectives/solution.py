"""A fitted trajectory, with what is said of it whether shooting or the smoother found it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..integrate.solver import SimulationError
from .data_misfit import DataMisfit, JointEstimate
from .options import PATTERN


class Directions(NamedTuple):
    """K independent ways in which a fit can move, each of which adds 1 to its squares.

    Attributes:
        root: (P + U, K) how the fitted parameters and the last state move.
        basis: (n, K) how the weighted residuals do.
    """

    root: np.ndarray
    basis: np.ndarray


class Simulation(NamedTuple):
    """Each run from its fitted first state (N, U), with NaN after any `failure`."""

    u: np.ndarray
    failure: SimulationError | None = None


class Solution(ABC):
    """An `estimate` under the `objective` that measures its misfit."""

    def __init__(self, objective: DataMisfit, estimate: JointEstimate) -> None:
        self.objective, self.estimate = objective, estimate
        self.samples, self.system = objective.samples, objective.system

    @property
    @abstractmethod
    def simulation(self) -> Simulation:
        """Of the estimate's parameters, by the compiled solver."""

    @property
    @abstractmethod
    def neg_log_likelihood(self) -> float:
        """With all its constants, each sigma at its likeliest unless it was given, and outliers discounted."""

    @property
    @abstractmethod
    def directions(self) -> Directions:
        """Those of the fit, linearised. The root is infinite where that cannot be done."""

    @abstractmethod
    def curve_errors(self, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors of the states (N, U) and of the outputs (N, V), with this factor on the covariance."""

    @property
    def simulated(self) -> np.ndarray:
        return self.simulation.u

    @cached_property
    def departure(self) -> float:
        """The largest distance of the simulation from the fitted trajectory, in units of the noise."""
        distances = np.abs(self.simulated - self.estimate.u) / self.objective.state_noise[self.objective.grid.knot]
        return float(np.nan_to_num(distances, nan=np.inf, posinf=np.inf).max())

    def r2(self, u: np.ndarray) -> np.ndarray:
        """(V,) the share of each output's variance that the trajectory `u` explains, outliers aside; or NaN."""
        samples = self.samples
        predicted = self.objective.predictions(u, self.estimate.p)[self.objective.grid.nodes, samples.observable]
        counted = self.estimate.robust_weights > 0.5
        if not counted.mean() > PATTERN.mostly_trusted:
            counted[:] = True
        shares = np.full(len(samples.counts), np.nan)
        for output in range(len(shares)):
            rows = (samples.observable == output) & counted
            values = samples.value[rows]
            if len(values) and np.ptp(values) > 0:
                shares[output] = 1 - np.mean((predicted[rows] - values) ** 2) / values.var()
        return np.where(np.isfinite(shares), shares, np.nan)

    @property
    def explained(self) -> np.ndarray:
        """(V,) the R^2 of the fitted trajectory, less what it owes to defects that the fit could not close."""
        estimate = self.estimate
        of_data = max(estimate.robust_weights @ estimate.residuals**2, 1e-300)
        return 1 - (1 - self.r2(estimate.u)) * max(estimate.squares / of_data, 1.0)

    @property
    def noise_kind(self) -> str:
        return self.objective.noise.kind

    @property
    def knows_noise(self) -> bool:
        """Whether no level of the noise had to be estimated."""
        return self.objective.noise.is_given

    @property
    def freedom(self) -> int:
        return max(self.objective.freedom(self.estimate), 1)

    @cached_property
    def sigma(self) -> np.ndarray:
        """(V,) the deviation of each output's residuals, allowing for what was fitted to them."""
        noise, samples, estimate = self.objective.noise, self.samples, self.estimate
        if noise.is_given:
            return noise.sigma
        squares = np.bincount(samples.observable, estimate.robust_weights * estimate.residuals**2)[: len(noise.sigma)]
        means = squares.sum() / samples.count if noise.estimate == "common" else squares / samples.counts
        return noise.sigma * np.sqrt(means * samples.count / self.freedom)

    @property
    def variance(self) -> float:
        """The factor that turns the inverse curvature into a covariance, if the noise is white."""
        return 1.0 if self.objective.noise.is_given else self.estimate.squares / self.freedom
