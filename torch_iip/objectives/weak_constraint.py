"""The weak constraint |(u - d) / sigma|^2 + |F(u, p) / (q sigma)|^2, and its minimisation for a given set of terms.

F is the defect between neighbouring nodes, by collocation or by multiple shooting, and q is the process noise. This is
weak-constraint 4D-Var, minimised by an iterated Kalman smoother, which is Gauss-Newton's method.

Each step eliminates `u` by Givens rotations, as a square-root information smoother does. Unlike a Cholesky
factorisation of the normal equations, that stays accurate as q falls, needs no special case for a gap or a hidden
state, and gives the likelihood from the innovations. What is left is a small quadratic in `p`. Steps are damped by a
trust region, and the states may settle before a step is judged, since a tight constraint would reject a good step for
its curvature alone (the Maratos effect). Every weight is relative to the noise or to the curvature, so none has units.

References:
    Sasaki, "Some basic formalisms in numerical variational analysis", Monthly Weather Review 98, 1970.
    Bell, "The iterated Kalman smoother as a Gauss-Newton method", SIAM Journal on Optimization 4, 1994.
    Paige and Saunders, SIAM Journal on Numerical Analysis 14, 1977, for the orthogonal factorisation.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.smoother import back_substitute, eliminate
from ..optimize.quadratic import Quadratic
from .collocation import CollocationGrid, Steps
from .data_misfit import DataMisfit, JointEstimate
from .noise_levels import NoiseLevels
from .options import SMOOTHER

NO_PARAMETERS = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Elimination:
    """The least-squares problem for a step from an estimate, with the trajectory eliminated.

    Attributes:
        innovations: (n, P + 1) each entry's derivatives, and then its surprise given the entries before it.
        log_variance: the sum of the logarithms of their variances, which the likelihood needs.
        factor, carry: the triangular factor, as `linalg.smoother` holds it.
    """

    quadratic: Quadratic
    innovations: np.ndarray
    log_variance: float
    factor: np.ndarray
    carry: np.ndarray

    def states(self, step: np.ndarray, length: float = 1.0) -> np.ndarray:
        """(N, U) the change of the trajectory that goes with a `step` of the parameters."""
        return back_substitute(self.factor, self.carry, np.append(step, length))


class WeakConstraint(DataMisfit):
    """The cost on one grid with one set of weights.

    Attributes:
        defect_weight: (N, U) one over the deviation of each step's defect.
    """

    def __init__(self, grid: CollocationGrid, noise: NoiseLevels) -> None:
        super().__init__(grid, noise)
        samples = self.samples
        lengths = np.where(samples.lasts[grid.knot], grid.h / samples.local_step[grid.knot], SMOOTHER.jump_length)
        lengths[grid.firsts] = 1.0 if self.system.preequilibration else np.inf
        self.defect_weight = 1 / (noise.process * self.state_noise[grid.knot] * np.sqrt(lengths)[:, None])

    def with_noise(self, noise: NoiseLevels) -> "WeakConstraint":
        return WeakConstraint(self.grid, noise)

    def with_process_noise(self, process: float | np.ndarray) -> "WeakConstraint":
        return self.with_noise(self.noise.with_process_noise(process))

    def defect_squares(self, steps: Steps) -> float:
        return float(np.square(steps.defect * self.defect_weight).sum())

    def linearise(self, estimate: JointEstimate, free: np.ndarray) -> Elimination | None:
        """In the parameters `free`. None where the derivatives are not finite."""
        defects, data = self._defect_rows(estimate, free, slice(None)), self._data_rows(estimate, free)
        carry = np.zeros(defects.shape[1:])
        factor, innovations, log_variance = eliminate(defects, data, self.grid.nodes, carry)
        gram = innovations.T @ innovations
        if not np.isfinite(gram).all():
            return None
        return Elimination(Quadratic(free, gram), innovations, log_variance, factor, carry)

    def quadratic(self, estimate: JointEstimate, free: np.ndarray, forcings: np.ndarray | None = None) -> Quadratic:
        """The quadratic of `linearise`, in memory that does not grow with the samples. It may hold NaN.

        `forcings` (N, K) are curves that may be added to each rate. Their (U, K) weights come first, numbered -1.
        """
        states, nodes, data, names = estimate.u.shape[1], self.grid.nodes, self._data_rows(estimate, free), free
        if forcings is not None:
            names, forcings = np.append(np.full(states * forcings.shape[1], -1), free), self.grid.integrals(forcings)
        carry, gram = np.zeros((states, 2 * states + len(names) + 1)), np.zeros((len(names) + 1,) * 2)
        size = max(SMOOTHER.piece // carry.size, len(names) // (2 * states), 1)
        for start in range(0, len(self.grid), size):
            part, rows = slice(start, start + size), slice(*np.searchsorted(nodes, [start, start + size]))
            defects = self._defect_rows(estimate, free, part)
            if forcings is not None:
                forced = np.einsum("nu,uv,nk->nuvk", -self.defect_weight[part], np.eye(states), forcings[part])
                of_states, of_parameters = np.split(defects, [2 * states], 2)
                defects = np.concatenate([of_states, forced.reshape(len(defects), states, -1), of_parameters], 2)
            innovations = eliminate(defects, data[rows], nodes[rows] - start, carry)[1]
            gram += innovations.T @ innovations
        return Quadratic(names, gram)

    def minimise(
        self,
        u: np.ndarray,
        p: np.ndarray,
        free: np.ndarray,
        max_iter: int = 25,
        tolerance: float = SMOOTHER.negligible_gain,
        ceiling: float = math.inf,
    ) -> JointEstimate:
        """Damped Gauss-Newton steps until less than `tolerance` is left to gain, in units of the variance.

        The attempt is dropped once two steps running have no prospect of bringing the squares under `ceiling`.
        """
        estimate, length, hopeless_steps = self.evaluate(u, np.clip(p, self.lower, self.upper), free), 1.0, 0
        for iteration in range(max_iter + 1):
            linear = self.linearise(estimate, free) if estimate.cost < math.inf else None
            if linear is None:
                return replace(estimate, squares=math.inf, cost=math.inf)
            moving = self._moving(estimate.p[free], linear.quadratic)
            quadratic = linear.quadratic if moving.all() else linear.quadratic.restricted(moving)
            gain = (estimate.squares - quadratic.minimum) / self.variance(quadratic.minimum)
            # Rounding may keep a fit from a finer tolerance.
            converged = gain <= max(tolerance, SMOOTHER.negligible_gain)
            estimate = replace(estimate, converged=converged, iterations=iteration, log_variance=linear.log_variance)
            hopeless_steps = hopeless_steps + 1 if quadratic.minimum > ceiling else 0
            if gain <= tolerance or hopeless_steps > 1 or iteration == max_iter:
                break
            while length > SMOOTHER.shortest_step:
                step = np.zeros(len(free))
                step[moving] = quadratic.step(length)
                trial = self._trial(estimate, linear, step, length, quadratic.minimum)
                if trial.cost < estimate.cost:
                    estimate, length = trial, min(1.0, 2 * length)
                    break
                length /= 4
            else:
                break
        return estimate

    def multipliers(self, estimate: JointEstimate) -> np.ndarray:
        """(N, U) the Lagrange multipliers of the constraint, once the states have settled."""
        if (linear := self.linearise(estimate, NO_PARAMETERS)) is None:
            return np.full_like(estimate.u, np.nan)
        change = linear.states(np.zeros(0))
        steps = np.column_stack([np.roll(change, 1, axis=0), change, np.ones(len(change))])
        defects = np.einsum("nuc,nc->nu", self._defect_rows(estimate, NO_PARAMETERS, slice(None)), steps)
        return -2 * self.defect_weight * defects

    def rescaled(self, estimate: JointEstimate) -> "WeakConstraint":
        """The objective with each sigma set from its share of the squares of `estimate`."""
        samples, noise = self.samples, self.noise
        if noise.is_given or estimate.cost == math.inf:
            return self
        shares = np.bincount(samples.observable, estimate.robust_weights * estimate.residuals**2)[: len(samples.counts)]
        defects = np.square(estimate.steps.defect * self.defect_weight).sum(0)
        np.add.at(shares, samples.source[~samples.hidden], defects[~samples.hidden])
        shares += defects[samples.hidden].sum() * samples.counts / samples.count
        counts = samples.counts * max(self.freedom(estimate) / samples.count, 0.1)
        pooled = shares.sum() / counts.sum()
        if noise.estimate == "each":
            # One value's worth of the pooled variance keeps a short column from being fitted exactly.
            factor = np.maximum(np.sqrt((shares + pooled) / (counts + 1)), self._least_share)
        else:
            factor = max(np.sqrt(pooled), self._least_share.min())
        return self.with_noise(replace(noise, sigma=noise.sigma * factor))

    def _defect_rows(self, estimate: JointEstimate, free: np.ndarray, part: slice) -> np.ndarray:
        rows = self.grid.defect_jacobian(estimate.steps, estimate.p, free, self.defect_weight, part)
        states, is_first = rows.shape[1], self.grid.h[part] == 0
        rows[is_first, :, states : 2 * states] += np.diag(SMOOTHER.first_state_prior / self.noise.scale)
        return rows

    def _data_rows(self, estimate: JointEstimate, free: np.ndarray) -> np.ndarray:
        system, samples, entries = self.system, self.samples, self.grid.entries
        wrt, root = system.directions(free[free >= system.coefficient_count]), np.sqrt(estimate.robust_weights)
        rows = np.zeros((len(entries), len(wrt) + 1))
        if samples.observed_states is None:
            points = self.grid.points(estimate.u, estimate.p)
            values, jacobian = system.observables.linearise(points, self._observable_weights, wrt)
            weight = root * self._compare(values.take(entries))[1]
            rows[:, :-1] = jacobian.reshape(-1, len(wrt)).take(entries, 0) * weight[:, None]
        else:
            weight = self.data_weight
            if self._other_laws:
                weight = self._compare(self.predictions(estimate.u, estimate.p).take(entries))[1]
            rows[np.arange(len(rows)), samples.observed_states[samples.observable]] = root * weight
        rows[:, -1] = root * estimate.residuals
        return rows

    def _moving(self, values: np.ndarray, quadratic: Quadratic) -> np.ndarray:
        """Which parameters are outside the active set, that is, not pressed against a bound."""
        low, high = values <= self.lower[quadratic.free], values >= self.upper[quadratic.free]
        moving = ~((low & (quadratic.gradient > 0)) | (high & (quadratic.gradient < 0)))
        while (moving & (low | high)).any():
            step = np.zeros(len(values))
            step[moving] = quadratic.restricted(moving).step()
            if not (outward := (low & (step < 0)) | (high & (step > 0))).any():
                break
            moving &= ~outward
        return moving

    def _trial(
        self, estimate: JointEstimate, linear: Elimination, step: np.ndarray, length: float, goal: float
    ) -> JointEstimate:
        """Where a step leads, with second-order corrections of the states while it seems not to gain."""
        free, p = estimate.free, estimate.p.copy()
        p[free] += step
        p = np.clip(p, self.lower, self.upper)
        trial = self.evaluate(estimate.u + linear.states((p - estimate.p)[free], length), p, free)
        for _ in range(SMOOTHER.settling_steps):
            if trial.cost < estimate.cost or trial.cost == math.inf:
                break
            settling = self.linearise(trial, NO_PARAMETERS)
            if settling is None or settling.quadratic.value > 2 * estimate.squares - goal:
                break
            settled = self.evaluate(trial.u + settling.states(np.zeros(0)), p, free)
            if settled.cost >= trial.cost:
                break
            trial = settled
        return trial
