"""A chosen model refitted with the constraint exact, and checked by a simulation."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..dynamics.simulation import simulate
from ..integrate.solver import Accuracy, SimulationError
from ..linalg.smoother import back_substitute
from .collocation import CollocationGrid
from .mesh_refinement import refined
from .noise_levels import floor
from .process_noise import negligible_process_noise, tighten
from .weak_constraint import Elimination, JointEstimate, WeakConstraint

_MAX_NODES = 10_000
_DRAWS = 100
# So many standard errors keep the outputs linear.
_SMALL = 1e-4
_MODEL_ERROR = 0.1


@dataclass(frozen=True)
class Solution:
    """A fit whose trajectory is a solution of its equations."""

    objective: WeakConstraint
    fit: JointEstimate

    @classmethod
    def of(cls, objective: WeakConstraint, fit: JointEstimate) -> "Solution":
        """From a fit that may have slack."""
        samples, noise = objective.samples, objective.noise
        if noise.process.max() > negligible_process_noise(samples):
            if noise.estimate == "each":
                # What the slack absorbed now lands in the residuals, as a share of each column's spread. Estimating
                # the levels afresh would let one column be fitted closely at the expense of the others.
                sigma = np.hypot(noise.sigma, _MODEL_ERROR * (1.0 if noise.relative else samples.spread))
                noise = replace(noise, sigma=sigma, estimate="proportional")
            objective = objective.with_noise(noise.with_process_noise(negligible_process_noise(samples)))
            fit = tighten(objective, fit.u, fit.p, fit.free, max_iter=6)
        return cls(objective, fit)

    def polished(self) -> "Solution":
        """Converged in full, on a grid so fine that the simulation retraces the fit."""
        exact = self
        for _ in range(3):
            objective = exact.objective.rescaled(exact.fit)
            exact = exact._refitted(
                objective, refined(objective, exact.fit), 0.01 * negligible_process_noise(objective.samples)
            )
            if exact.fit.iterations == 0:  # the new weights moved nothing
                break
        for _ in range(4):
            objective, grid = exact.objective, exact.objective.grid
            # A small problem can afford to be held to a closer agreement.
            if exact.departure < len(grid) / _MAX_NODES or len(grid) > _MAX_NODES or not exact.fit.converged:
                break
            exact = exact._refitted(objective, grid.halved, objective.noise.process / 4)
        return exact

    def _refitted(self, objective: WeakConstraint, grid: CollocationGrid, slack: float | np.ndarray) -> "Solution":
        target = WeakConstraint(grid, objective.noise.with_process_noise(slack))
        u = objective.grid.carry_over(self.fit.steps, grid)
        fit = target.minimise(u, self.fit.p, self.fit.free, max_iter=40, tolerance=1e-6)
        return Solution(target, fit) if fit.cost < math.inf else self

    @cached_property
    def _simulation(self) -> tuple[np.ndarray, SimulationError | None]:
        grid, fit, noise = self.objective.grid, self.fit, self.objective.noise
        u, failure = np.full_like(fit.u, np.nan), None
        # Only a model that has been fitted in full deserves the cost of an accurate simulation.
        in_full = noise.process.max() < negligible_process_noise(grid.samples)
        for nodes, forcing in zip(grid.runs, grid.samples.forcings, strict=True):
            t = grid.t[nodes]
            accuracy = Accuracy(1e-11, budget=1_000_000) if in_full else Accuracy(1e-7, budget=5000, per_stop=30)
            try:
                part = simulate(grid.system, fit.p, fit.u[nodes.start], t, noise.scale, forcing, accuracy)
            except SimulationError as error:
                part, failure = error.u, failure or error
            u[nodes][: len(part)] = part
        return u, failure

    @property
    def simulated(self) -> np.ndarray:
        """(N, U) each run simulated from its fitted first state; NaN after a failure."""
        return self._simulation[0]

    @property
    def failure(self) -> SimulationError | None:
        """Why that simulation ended early, if it did."""
        return self._simulation[1]

    @cached_property
    def departure(self) -> float:
        """The largest distance of the simulation from the fitted trajectory, in units of the noise."""
        distances = np.abs(self.simulated - self.fit.u) / self.objective.state_noise()[self.objective.grid.knot]
        return float(np.nan_to_num(distances, nan=np.inf, posinf=np.inf).max())

    def r2(self, u: np.ndarray) -> np.ndarray:
        """(V,) the share of each output's variance that the trajectory `u` explains, outliers aside; or NaN."""
        samples = self.objective.samples
        predicted = self.objective.predictions(u, self.fit.p)[self.objective.grid.nodes, samples.observable]
        trusted = self.fit.robust_weights > 0.5 if np.mean(self.fit.robust_weights > 0.5) > 0.8 else True
        shares = []
        for output in range(len(samples.counts)):
            rows = (samples.observable == output) & trusted
            values = samples.value[rows]
            varies = len(values) and np.ptp(values) > 0
            shares.append(1 - np.mean((predicted[rows] - values) ** 2) / values.var() if varies else np.nan)
        return np.where(np.isfinite(shares), shares, np.nan)

    @property
    def explained(self) -> np.ndarray:
        """(V,) the R^2 of the fitted trajectory, less what it owes to defects that the fit could not close."""
        fit = self.fit
        return 1 - (1 - self.r2(fit.u)) * max(fit.squares / max(fit.robust_weights @ fit.residuals**2, 1e-300), 1.0)

    @property
    def noise_kind(self) -> str:
        return self.objective.noise.kind

    @cached_property
    def linear(self) -> Elimination | None:
        return self.objective.linearise(self.fit, self.fit.free)

    @cached_property
    def spread(self) -> np.ndarray:
        """(V,) the deviation of each output's residuals, in the units of `sigma`."""
        objective, fit = self.objective, self.fit
        if objective.noise.estimate == "none":
            return objective.noise.sigma
        samples = objective.samples
        squares = np.bincount(samples.observable, fit.robust_weights * fit.residuals**2)[: len(samples.counts)]
        means = squares.sum() / samples.count if objective.noise.estimate == "common" else squares / samples.counts
        return objective.noise.sigma * np.sqrt(means * samples.count / max(objective.freedom(fit), 1))

    @cached_property
    def neg_log_likelihood(self) -> float:
        """With all its constants, each sigma at its likeliest unless it was given, and outliers discounted."""
        samples, noise, fit = self.objective.samples, self.objective.noise, self.fit
        outputs = len(samples.counts)
        counts = np.bincount(samples.observable, fit.robust_weights)[:outputs]
        squares = np.bincount(samples.observable, fit.robust_weights * fit.residuals**2)[:outputs] * noise.sigma**2
        likeliest = squares.sum() / counts.sum() if noise.estimate == "common" else squares / counts
        least = floor(samples, noise.relative) ** 2
        least = least.min() if noise.estimate == "common" else least
        variances = noise.sigma**2 if noise.estimate == "none" else np.maximum(likeliest, least)
        sizes = (
            fit.robust_weights[samples.measured] @ np.log(np.abs(samples.value[samples.measured]))
            if noise.relative
            else 0
        )
        return float((counts * np.log(2 * np.pi * variances) + squares / variances).sum() / 2 + sizes)

    @property
    def variance(self) -> float:
        """The factor that turns the inverse curvature into a covariance, if the noise is white."""
        objective = self.objective
        return 1.0 if objective.noise.estimate == "none" else self.fit.squares / max(objective.freedom(self.fit), 1)

    @cached_property
    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """K independent ways to move, each of which adds 1 to the squares.

        Returns how the parameters and the last state move (P + U, K), and how the weighted residuals do (n, K).
        """
        objective, fit, linear = self.objective, self.fit, self.linear
        count, states = len(fit.free), fit.u.shape[1]
        if linear is None:
            return np.full((count + states, 1), np.inf), np.zeros((len(fit.residuals), 1))
        steps = np.pad(linear.quadratic.root(), ((0, 0), (0, states)))
        factor, carry, ends, basis = linear.factor.copy(), linear.carry.copy(), [], []
        factor[..., -1] = 0.0
        for step, own in zip(steps.T, np.eye(count + states, states, -count), strict=True):
            carry[:, -1], p = own, fit.p.copy()
            change = back_substitute(factor, carry, np.append(step, 1.0))
            p[fit.free] += _SMALL * step
            ends.append(change[-1])
            basis.append((objective.residuals(fit.u + _SMALL * change, p) - fit.residuals) / _SMALL)
        return np.vstack([steps, np.transpose(ends)]), np.transpose(basis) * np.sqrt(fit.robust_weights)[:, None]

    def deviations(self, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors of the states (N, U) and of the outputs (N, V), from draws of the linearised fit."""
        objective, fit, linear = self.objective, self.fit, self.linear
        centre = objective.predictions(fit.u, fit.p)[:, : len(objective.samples.counts)]
        if linear is None:
            return np.full_like(fit.u, np.inf), np.full_like(centre, np.inf)
        rng, factor, carry = np.random.default_rng(0), linear.factor.copy(), linear.carry.copy()
        states, outputs = np.zeros_like(fit.u), np.zeros_like(centre)
        for _ in range(_DRAWS):
            # Random signs have the variance of normal draws, and are quicker to make.
            factor[..., -1], carry[:, -1] = (
                1 - 2 * rng.integers(0, 2, size, np.int8) for size in (fit.u.shape, len(carry))
            )
            p = fit.p.copy()
            p[fit.free] += _SMALL * (step := linear.quadratic.root() @ rng.standard_normal(len(fit.free)))
            change = back_substitute(factor, carry, np.append(step, 1.0))
            states += change**2
            outputs += (
                (objective.predictions(fit.u + _SMALL * change, p)[:, : centre.shape[1]] - centre) / _SMALL
            ) ** 2
        return np.sqrt(states * variance / _DRAWS), np.sqrt(outputs * variance / _DRAWS)
