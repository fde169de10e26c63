"""The cost |(u - d) / sigma|^2 + |F(u, p) / (slack sigma)|^2, and its minimisation for a given set of terms.

`F` is the Hermite-Simpson defect between neighbouring nodes: fourth order and A-stable. Nodes are added between samples
until step halving puts the error of a whole run below a fifth of the noise, up to 8,000 nodes or twice the samples.

Each Gauss-Newton step eliminates `u` by Givens rotations in Gentleman's form, as a square-root Kalman smoother does.
Unlike a Cholesky factorisation of the normal equations, that stays accurate as `q` falls, needs no special case for a
gap or a hidden state, and gives the likelihood for free. What is left is a small quadratic in `m`. Steps are damped by
a trust region, and the states may settle before a step is judged, since a tight constraint would reject a good step for
its curvature alone. Every weight is relative to the noise or to the curvature, so no setting has units.

Relative noise uses the logarithm of model over datum. The robust loss is quadratic to 4 sigma and then levels off.
Misfit below 1e-4 of a column's spread counts as none, or exact data would have their rounding modelled.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.smoother import back_substitute, eliminate
from ..optimize.quadratic import Quadratic
from .collocation import CollocationGrid, Steps
from .noise_levels import LATE_CONDITION, OUTLIER, NoiseLevels, beyond_limit, floor, log_ratio

_NONE = np.zeros(0, np.int64)
# A Jacobian with more entries than this is reduced piece by piece.
_PIECE = 1_000_000
# Below this ratio of model to datum, the logarithm of relative noise goes on as a straight line.
_KNEE = 0.1
_NEGLIGIBLE_GAIN = 0.02
# With as much slack as the rest, a hidden species could take whatever course suited a wrong network.
_HIDDEN_SPECIES = 0.01


@dataclass(frozen=True)
class JointEstimate:
    """A trajectory and parameters, with their cost under one `WeakConstraint`.

    Attributes:
        u: (N, U) states at the nodes.
        p: all the system's parameters, of which those in `free` are fitted.
        residuals: (n,) model less datum, in standard deviations.
        trust: (n,) the weight that the robust loss gives each of them.
        squares: the weighted sum of squares, of the residuals and the defects.
        cost: the squares, and the fixed charge for outliers. Infinite where the model cannot be evaluated.
    """

    u: np.ndarray
    p: np.ndarray
    free: np.ndarray
    steps: Steps
    residuals: np.ndarray
    robust_weights: np.ndarray
    squares: float
    cost: float
    converged: bool = False
    iterations: int = 0
    log_variance: float = 0.0


@dataclass(frozen=True)
class Elimination:
    """The least-squares problem for a step from a fit.

    Attributes:
        innovations: (n, P + 1) each entry's surprise given those before it, and its derivatives.
        log_variance: the sum of the logarithms of their variances, which the evidence needs.
    """

    quadratic: Quadratic
    innovations: np.ndarray
    log_variance: float
    factor: np.ndarray
    carry: np.ndarray

    def states(self, step: np.ndarray, length: float = 1.0) -> np.ndarray:
        """(N, U) the change of the trajectory that goes with a `step` of the parameters."""
        return back_substitute(self.factor, self.carry, np.append(step, length))


class WeakConstraint:
    """The cost on one grid with one set of weights."""

    def __init__(self, grid: CollocationGrid, noise: NoiseLevels) -> None:
        self.grid, self.noise, self.samples, self.system = grid, noise, grid.samples, grid.system
        samples, system = self.samples, self.system
        unit = self.state_noise()
        lengths = np.where(samples.lasts[grid.knot], grid.h / samples.pace[grid.knot], 0.01)
        lengths[grid.firsts] = 1.0 if system.preequilibration else np.inf
        self.defect_weight = 1 / (noise.process * unit[grid.knot] * np.sqrt(lengths)[:, None])
        fixed = [system.states.index(condition.state) for condition in system.conditions]
        tolerance = np.minimum(noise.process, 1e-3)[fixed] * unit.min(0)[fixed]
        late = np.maximum(tolerance, LATE_CONDITION * noise.scale[fixed])
        opening, inside = (np.concatenate([noise.sigma, each])[samples.observable] for each in (tolerance, late))
        # Where a run starts at rest, its fixed values only say from where it came to rest.
        self.data_weight = 1 / np.where(
            samples.opens, np.inf if system.preequilibration else opening, inside * noise.shape
        )
        self._logarithmic = samples.measured & noise.relative
        if system.stated_noise:
            self._logarithmic = (self._logarithmic & ~samples.stated()) | samples.stated(lambda s: s.logarithmic)
        self._is_direct = not (self._logarithmic.any() or samples.side.any())
        self.lower, self.upper = system.bounds
        self._gauge_weights = np.eye(len(system.outputs) + len(system.conditions))

    def state_noise(self) -> np.ndarray:
        """(K, U) the noise of each state at each knot; for a hidden state, as noisy for its size as the rest."""
        samples, noise = self.samples, self.noise
        shares = noise.sigma if noise.relative else noise.sigma / samples.spread
        share = np.exp(np.log(shares).mean()) * (_HIDDEN_SPECIES if self.system.is_network else 1.0)
        unit = np.tile(noise.scale * share, (len(samples.knots), 1))
        for state, output in enumerate(samples.source):
            if output >= 0:
                unit[:, state] = noise.sigma[output] * (samples.levels[output] if noise.relative else 1.0)
        return unit

    def with_noise(self, noise: NoiseLevels) -> "WeakConstraint":
        return WeakConstraint(self.grid, noise)

    def with_process_noise(self, slack: float | np.ndarray) -> "WeakConstraint":
        return self.with_noise(self.noise.with_process_noise(slack))

    def predictions(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """(N, gauges) what would be measured at each node."""
        if self.samples.observed_states is not None:
            return u.take(self.samples.observed_states, 1)
        return self.system.observables(self.grid.points(u, p), self._gauge_weights)

    def residuals(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self._compare(self.predictions(u, p).take(self.grid.entries))[0]

    def evaluate(self, u: np.ndarray, p: np.ndarray, free: np.ndarray, steps: Steps | None = None) -> JointEstimate:
        steps = steps or self.grid.steps(u, p)
        residuals = self.residuals(u, p)
        squared, robust_weights, charge = residuals**2, np.ones(len(residuals)), 0.0
        if self.noise.robust:
            # r^2 up to the cut-off c, then c^2 (2 - c^2 / r^2): smooth, and bounded so that a gross error has no pull.
            doubt = np.where(self.samples.measured, OUTLIER**2 / np.maximum(squared, OUTLIER**2), 1.0)
            robust_weights, charge = doubt**2, 2 * OUTLIER**2 * float((1 - doubt).sum())
        squares = float(robust_weights @ squared + np.square(steps.defect * self.defect_weight).sum())
        squares = squares if squares < 1e200 else math.inf
        return JointEstimate(
            u, p, free, steps, residuals, robust_weights, squares, squares + charge if squares < math.inf else squares
        )

    def linearise(self, fit: JointEstimate, free: np.ndarray) -> Elimination | None:
        """None where the derivatives are not finite."""
        defect_jacobian, data = self._links(fit, free, slice(None)), self._data_rows(fit, free)
        carry = np.zeros(defect_jacobian.shape[1:])
        factor, innovations, log_variance = eliminate(defect_jacobian, data, self.grid.nodes, carry)
        gram = innovations.T @ innovations
        if not np.isfinite(gram).all():
            return None
        return Elimination(Quadratic(free, gram), innovations, log_variance, factor, carry)

    def quadratic(self, fit: JointEstimate, free: np.ndarray, pushes: np.ndarray | None = None) -> Quadratic:
        """The quadratic of `linearise`, in memory that does not grow with the samples. It may hold NaN.

        `pushes` (N, K) are curves that may be added to each rate. Their (U, K) weights come first, numbered -1.
        """
        states, nodes, data, own = fit.u.shape[1], self.grid.nodes, self._data_rows(fit, free), free
        if pushes is not None:
            free, pushes = np.append(np.full(states * pushes.shape[1], -1), own), self.grid.integrals(pushes)
        carry, gram = np.zeros((states, 2 * states + len(free) + 1)), np.zeros((len(free) + 1,) * 2)
        size = max(_PIECE // carry.size, len(free) // (2 * states), 1)
        for start in range(0, len(self.grid), size):
            rows = slice(*np.searchsorted(nodes, [start, start + size]))
            defect_jacobian = self._links(fit, own, part := slice(start, start + size))
            if pushes is not None:
                pushed = np.einsum("nu,uv,nk->nuvk", -self.defect_weight[part], np.eye(states), pushes[part])
                columns = [
                    defect_jacobian[..., : 2 * states],
                    pushed.reshape(len(defect_jacobian), states, -1),
                    defect_jacobian[..., 2 * states :],
                ]
                defect_jacobian = np.concatenate(columns, axis=2)
            innovations = eliminate(defect_jacobian, data[rows], nodes[rows] - start, carry)[1]
            gram += innovations.T @ innovations
        return Quadratic(free, gram)

    def minimise(
        self,
        u: np.ndarray,
        p: np.ndarray,
        free: np.ndarray,
        max_iter: int = 25,
        tolerance: float = _NEGLIGIBLE_GAIN,
        ceiling: float = math.inf,
    ) -> JointEstimate:
        """Damped Gauss-Newton steps until less than `tolerance` is left to gain, in units of the variance.

        The attempt is dropped once two steps running have no prospect of bringing the squares under `ceiling`.
        """
        fit, length, hopeless = self.evaluate(u, np.clip(p, self.lower, self.upper), free), 1.0, 0
        for iteration in range(max_iter + 1):
            linear = self.linearise(fit, free) if fit.cost < math.inf else None
            if linear is None:
                return replace(fit, squares=math.inf, cost=math.inf)
            moving = self._moving(fit.p[free], linear.quadratic)
            quadratic = linear.quadratic if moving.all() else linear.quadratic.restricted(moving)
            gain = (fit.squares - quadratic.minimum) / self.variance(quadratic.minimum)
            # Rounding may keep a fit from a fine tolerance. A gain this small moves no estimate that matters.
            converged = gain <= max(tolerance, _NEGLIGIBLE_GAIN)
            fit = replace(fit, converged=converged, iterations=iteration, log_variance=linear.log_variance)
            hopeless = hopeless + 1 if quadratic.minimum > ceiling else 0
            if gain <= tolerance or hopeless > 1 or iteration == max_iter:
                break
            while length > 1e-3:
                step = np.zeros(len(free))
                step[moving] = quadratic.step(length)
                if (trial := self._try(fit, linear, step, length, quadratic.minimum)).cost < fit.cost:
                    fit, length = trial, min(1.0, 2 * length)
                    break
                length /= 4
            else:
                break
        return fit

    def multipliers(self, fit: JointEstimate) -> np.ndarray:
        """(N, U) those of the constraint: the pull on each link once the states have settled."""
        if (linear := self.linearise(fit, _NONE)) is None:
            return np.full_like(fit.u, np.nan)
        change = linear.states(np.zeros(0))
        steps = np.column_stack([np.roll(change, 1, axis=0), change, np.ones(len(change))])
        return -2 * self.defect_weight * np.einsum("nuc,nc->nu", self._links(fit, _NONE, slice(None)), steps)

    def variance(self, squares: float) -> float:
        """The factor on every variance that would make `squares` typical."""
        return 1.0 if self.noise.estimate == "none" else (squares + self._unresolved) / self.samples.count

    def deviance(self, fit: JointEstimate) -> float:
        """-2 log likelihood of the data given the parameters, comparable across grids and weights."""
        if fit.cost == math.inf:
            return math.inf
        variance = self.variance(fit.squares)
        misfit = (fit.squares + self._unresolved) / variance + (fit.cost - fit.squares)
        return misfit + self.samples.count * math.log(variance) + fit.log_variance + self.normaliser

    def rescaled(self, fit: JointEstimate) -> "WeakConstraint":
        """The objective with each sigma set from its share of the squares of `fit`."""
        samples, noise = self.samples, self.noise
        if noise.estimate == "none" or fit.cost == math.inf:
            return self
        outputs = len(samples.counts)
        shares = np.bincount(samples.observable, fit.robust_weights * fit.residuals**2)[:outputs]
        defects = np.square(fit.steps.defect * self.defect_weight).sum(0)
        np.add.at(shares, samples.source[samples.source >= 0], defects[samples.source >= 0])
        shares += defects[samples.source < 0].sum() * samples.counts / samples.count
        counts = samples.counts * max(self.freedom(fit) / samples.count, 0.1)
        # One value's worth of the pooled variance keeps a short column from being fitted exactly.
        pooled = shares.sum() / counts.sum()
        lowest = floor(samples, noise.relative) / noise.sigma
        if noise.estimate == "each":
            sigma = noise.sigma * np.maximum(np.sqrt((shares + pooled) / (counts + 1)), lowest)
        else:
            sigma = noise.sigma * max(np.sqrt(pooled), lowest.min())
        return self.with_noise(replace(noise, sigma=sigma))

    def correlation(self, fit: JointEstimate) -> np.ndarray:
        """(V,) that of each output's neighbouring residuals, as far as they are large enough to be resolved."""
        samples, residuals = self.samples, fit.residuals * np.sqrt(fit.robust_weights)
        unresolved = samples.counts * (floor(samples, self.noise.relative) / self.noise.sigma) ** 2
        columns = (
            residuals[(samples.observable == output) & samples.unbiased] for output in range(len(samples.counts))
        )
        return np.array(
            [r[1:] @ r[:-1] / (r @ r) if r @ r > least else 0.0 for r, least in zip(columns, unresolved, strict=True)]
        )

    def is_patterned(self, fit: JointEstimate, deviations: float) -> bool:
        """Whether the residuals are correlated by more standard deviations than these."""
        return bool((self.correlation(fit) * np.sqrt(self.samples.counts) > deviations).any())

    def freedom(self, fit: JointEstimate) -> int:
        """The number of values, less the parameters and starting states that were fitted to them."""
        if self.system.preequilibration:
            return self.samples.count - len(fit.free)
        return int((self.samples.side == 0).sum()) - len(fit.free) - len(self.grid.firsts) * fit.u.shape[1]

    @cached_property
    def _unresolved(self) -> float:
        shares = floor(self.samples, self.noise.relative) / self.noise.sigma
        return float(self.samples.counts @ np.minimum(shares, 1) ** 2)

    @cached_property
    def normaliser(self) -> float:
        """What the weights add to the deviance. Those of the conditions count too, since they follow the slack."""
        seen = (self.data_weight > 0) & (self.samples.side == 0)
        sizes = np.where(self._logarithmic, np.abs(self.samples.value), 1.0)
        return 2 * float(np.log(sizes[seen] / self.data_weight[seen]).sum())

    def _compare(self, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted residuals (n,), and their derivatives with respect to the predictions."""
        value, weight, side = self.samples.value, self.data_weight, self.samples.side
        if self._is_direct:
            return (predicted - value) * weight, weight
        datum = np.where(self._logarithmic, value, 1.0)
        logarithms, slopes = log_ratio(predicted / datum, _KNEE)
        residuals = np.where(self._logarithmic, logarithms, predicted - value) * weight
        slopes = np.where(self._logarithmic, slopes / datum, 1.0) * weight
        if (censored := side != 0).any():
            # The root of the deviance, so that its square is the cost as for any other value.
            cost, fall = beyond_limit(side[censored] * residuals[censored])
            root = np.sqrt(2 * cost)
            residuals[censored], slopes[censored] = -side[censored] * root, slopes[censored] * fall / root
        return residuals, slopes

    def _links(self, fit: JointEstimate, free: np.ndarray, part: slice) -> np.ndarray:
        defect_jacobian = self.grid.defect_jacobian(fit.steps, fit.p, free, self.defect_weight, part)
        # Nothing precedes a run. A faint prior on its first state keeps an unseen state from making a singular step.
        states = defect_jacobian.shape[1]
        defect_jacobian[self.grid.h[part] == 0, :, states : 2 * states] += np.diag(1e-3 / self.noise.scale)
        return defect_jacobian

    def _data_rows(self, fit: JointEstimate, free: np.ndarray) -> np.ndarray:
        system, samples, entries = self.system, self.samples, self.grid.entries
        wrt, root = system.directions(free[free >= system.coefficient_count]), np.sqrt(fit.robust_weights)
        rows = np.zeros((len(entries), len(wrt) + 1))
        if samples.observed_states is None:
            values, slopes = system.observables.linearise(self.grid.points(fit.u, fit.p), self._gauge_weights, wrt)
            weight = root * self._compare(values.take(entries))[1]
            rows[:, :-1] = slopes.reshape(-1, len(wrt)).take(entries, 0) * weight[:, None]
        else:
            weight = (
                self.data_weight if self._is_direct else self._compare(self.predictions(fit.u, fit.p).take(entries))[1]
            )
            rows[np.arange(len(rows)), samples.observed_states[samples.observable]] = root * weight
        rows[:, -1] = root * fit.residuals
        return rows

    def _moving(self, values: np.ndarray, quadratic: Quadratic) -> np.ndarray:
        """Which parameters are not pressed against a bound."""
        low, high = values <= self.lower[quadratic.free], values >= self.upper[quadratic.free]
        moving = ~((low & (quadratic.gradient > 0)) | (high & (quadratic.gradient < 0)))
        while (moving & (low | high)).any():
            step = np.zeros(len(values))
            step[moving] = quadratic.restricted(moving).step()
            if not (outward := (low & (step < 0)) | (high & (step > 0))).any():
                break
            moving &= ~outward
        return moving

    def _try(
        self, fit: JointEstimate, linear: Elimination, step: np.ndarray, length: float, goal: float
    ) -> JointEstimate:
        p = fit.p.copy()
        p[fit.free] += step
        p = np.clip(p, self.lower, self.upper)
        trial = self.evaluate(fit.u + linear.states((p - fit.p)[fit.free], length), p, fit.free)
        # A tight constraint punishes a good step for its curvature alone, so let the states settle before judging it.
        for _ in range(3):
            if trial.cost < fit.cost or trial.cost == math.inf:
                break
            settling = self.linearise(trial, _NONE)
            if settling is None or settling.quadratic.value > 2 * fit.squares - goal:
                break
            settled = self.evaluate(trial.u + settling.states(np.zeros(0)), p, fit.free)
            if settled.cost >= trial.cost:
                break
            trial = settled
        return trial
