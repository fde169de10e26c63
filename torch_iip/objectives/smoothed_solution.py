"""A trajectory that the smoother fitted: refined until a simulation retraces it, with errors from its own factor."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..dynamics.simulation import simulate
from ..integrate.solver import Accuracy, SimulationError
from ..linalg.smoother import back_substitute
from ..noise.laws import Normal
from .collocation import CollocationGrid
from .data_misfit import JointEstimate
from .mesh_refinement import refined
from .noise_levels import least_sigma
from .options import MESH, SMOOTHER
from .process_noise import negligible_process_noise, tighten
from .solution import Directions, Simulation, Solution
from .weak_constraint import Elimination, WeakConstraint

# A step of so many standard errors keeps the observables linear.
_SMALL = 1e-4


class SmoothedSolution(Solution):
    objective: WeakConstraint

    @classmethod
    def exact(cls, objective: WeakConstraint, estimate: JointEstimate) -> "SmoothedSolution":
        """From an estimate that may have process noise, refitted without it."""
        samples, noise = objective.samples, objective.noise
        if noise.process.max() > negligible_process_noise(samples):
            if noise.estimate == "each":
                # What the process noise absorbed now lands in the residuals. Estimating the levels afresh would let
                # one column be fitted closely at the expense of the others.
                sigma = np.hypot(noise.sigma, SMOOTHER.model_error * (1.0 if noise.relative else samples.spread))
                noise = replace(noise, sigma=sigma, estimate="proportional")
            objective = objective.with_noise(noise.with_process_noise(negligible_process_noise(samples)))
            estimate = tighten(objective, estimate.u, estimate.p, estimate.free, max_iter=6)
        return cls(objective, estimate)

    def polished(self) -> "SmoothedSolution":
        """Converged in full, on a grid so fine that the simulation retraces the fit."""
        solution, process = self, 0.01 * negligible_process_noise(self.samples)
        for _ in range(3):
            objective = solution.objective.rescaled(solution.estimate)
            solution = solution._refitted(objective, refined(objective, solution.estimate), process)
            if solution.estimate.iterations == 0:  # the new weights moved nothing
                break
        for _ in range(4):
            objective, share = solution.objective, len(solution.objective.grid) / MESH.most_final_nodes
            # A small problem can afford to be held to a closer agreement.
            if solution.departure < share or share > 1 or not solution.estimate.converged:
                break
            solution = solution._refitted(objective, objective.grid.halved, objective.noise.process / 4)
        return solution

    def _refitted(
        self, objective: WeakConstraint, grid: CollocationGrid, process: float | np.ndarray
    ) -> "SmoothedSolution":
        target = WeakConstraint(grid, objective.noise.with_process_noise(process))
        u = objective.grid.carry_over(self.estimate.steps, grid)
        estimate = target.minimise(u, self.estimate.p, self.estimate.free, max_iter=40, tolerance=1e-6)
        return SmoothedSolution(target, estimate) if estimate.cost < math.inf else self

    @cached_property
    def elimination(self) -> Elimination | None:
        return self.objective.linearise(self.estimate, self.estimate.free)

    @cached_property
    def simulation(self) -> Simulation:
        grid, estimate, noise = self.objective.grid, self.estimate, self.objective.noise
        # Only a model that has been fitted in full deserves the cost of an accurate simulation.
        if noise.process.max() < negligible_process_noise(self.samples):
            accuracy = Accuracy(1e-11, budget=1_000_000)
        else:
            accuracy = Accuracy(1e-7, budget=5000, per_stop=30)
        u, failure = np.full_like(estimate.u, np.nan), None
        for nodes, forcing in zip(grid.runs, self.samples.forcings, strict=True):
            first = estimate.u[nodes.start]
            try:
                part = simulate(self.system, estimate.p, first, grid.t[nodes], noise.scale, forcing, accuracy)
            except SimulationError as error:
                part, failure = error.u, failure or error
            u[nodes][: len(part)] = part
        return Simulation(u, failure)

    @cached_property
    def neg_log_likelihood(self) -> float:
        samples, noise, measured = self.samples, self.objective.noise, self.samples.measured
        column, weights = samples.observable[measured], self.estimate.robust_weights[measured]
        errors, least = self.estimate.residuals[measured] * noise.sigma[column], least_sigma(samples, noise.relative)
        squares, counts = np.bincount(column, weights * errors**2), np.bincount(column, weights)
        if noise.is_given:
            sigma = noise.sigma[column]
        elif noise.estimate == "common":
            sigma = np.full(len(errors), max(math.sqrt(squares.sum() / counts.sum()), least.min()))
        else:
            sigma = np.maximum(np.sqrt(squares / counts), least)[column]
        deviance = Normal().contribution(errors, np.zeros(len(errors)), sigma, weights).deviance
        of_logarithms = weights @ np.log(np.abs(samples.value[measured])) if noise.relative else 0.0
        return float(deviance / 2 + of_logarithms)

    @cached_property
    def directions(self) -> Directions:
        estimate, linear = self.estimate, self.elimination
        count, states = len(estimate.free), estimate.u.shape[1]
        if linear is None:
            return Directions(np.full((count + states, 1), np.inf), np.zeros((len(estimate.residuals), 1)))
        steps = np.pad(linear.quadratic.root(), ((0, 0), (0, states)))
        factor, carry, ends, basis = linear.factor.copy(), linear.carry.copy(), [], []
        factor[..., -1] = 0.0
        for step, of_last_state in zip(steps.T, np.eye(count + states, states, -count), strict=True):
            carry[:, -1] = of_last_state
            change = back_substitute(factor, carry, np.append(step, 1.0))
            ends.append(change[-1])
            basis.append((self.objective.residuals(*self._moved(change, step)) - estimate.residuals) / _SMALL)
        weighted = np.transpose(basis) * np.sqrt(estimate.robust_weights)[:, None]
        return Directions(np.vstack([steps, np.transpose(ends)]), weighted)

    def curve_errors(self, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """From draws of the linearised fit, by a simulation smoother."""
        estimate, linear, columns = self.estimate, self.elimination, len(self.samples.counts)
        centre = self.objective.predictions(estimate.u, estimate.p)[:, :columns]
        if linear is None:
            return np.full_like(estimate.u, np.inf), np.full_like(centre, np.inf)
        rng, factor, carry = np.random.default_rng(0), linear.factor.copy(), linear.carry.copy()
        states, outputs = np.zeros_like(estimate.u), np.zeros_like(centre)
        for _ in range(SMOOTHER.draws):
            # Random signs have the variance of normal draws, and are quicker to make.
            factor[..., -1] = 1 - 2 * rng.integers(0, 2, estimate.u.shape, np.int8)
            carry[:, -1] = 1 - 2 * rng.integers(0, 2, len(carry), np.int8)
            step = linear.quadratic.root() @ rng.standard_normal(len(estimate.free))
            change = back_substitute(factor, carry, np.append(step, 1.0))
            states += change**2
            outputs += ((self.objective.predictions(*self._moved(change, step))[:, :columns] - centre) / _SMALL) ** 2
        return np.sqrt(states * variance / SMOOTHER.draws), np.sqrt(outputs * variance / SMOOTHER.draws)

    def _moved(self, change: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The trajectory and the parameters, a small way along these directions."""
        p = self.estimate.p.copy()
        p[self.estimate.free] += _SMALL * step
        return self.estimate.u + _SMALL * change, p
