"""The Levenberg-Marquardt method in trust-region form, with bounds: from one start down to a local minimum.

With r the residuals and J their Jacobian in the coordinates x of a `Transform`, each step solves

    (J'J + damping I) step = -J'r,

with the least damping that keeps |step| within a radius. Parameters that press against a bound are left out, and the
step is projected onto the bounds. The region is a sphere in x, and is not scaled by the curvature as in MINPACK: that
would fling a parameter on which little depends to a limit from which nothing brings it back.

References:
    Moré, "The Levenberg-Marquardt algorithm: implementation and theory", Lecture Notes in Mathematics 630, 1978.
    Nocedal and Wright, Numerical Optimization, 2nd edition, 2006, chapters 4 and 10.
    Golub and Pereyra, SIAM Journal on Numerical Analysis 10, 1973, for variable projection.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import NumericalError
from ..meter import is_spent
from .objective import Evaluation, Objective
from .options import TRUST_REGION
from .transform import Transform

# The dampings that are tried, as shares of one that is sure to stay within the radius: four to a decade.
_DAMPINGS = np.append(0.0, np.logspace(-16, 0, 65))[:, None]
# The square of a larger derivative would overflow.
_LARGEST_DERIVATIVE = 1e100


@dataclass(frozen=True)
class Anchor:
    """A proximal term, which costs one unit of deviance at the distance `reach` in x from the parameters `p`."""

    p: np.ndarray
    reach: float


@dataclass(frozen=True)
class Iterate:
    """A point with the objective's evaluation there, whose Jacobian is per `units` of the parameters."""

    p: np.ndarray
    units: np.ndarray
    evaluation: Evaluation
    converged: bool = False

    @property
    def deviance(self) -> float:
        return self.evaluation.deviance

    @property
    def residuals(self) -> np.ndarray:
        return self.evaluation.residuals

    @property
    def jacobian(self) -> np.ndarray:
        return self.evaluation.jacobian


@dataclass(frozen=True)
class TrustRegion:
    """A minimiser of one objective.

    Attributes:
        rtol: the relative tolerance with which the objective is evaluated.
        tolerance: a descent ends when its steps gain less deviance than this, and less each time.
        projects: whether each point is `projected`. That straightens valleys, and is cheap beside a costly model.
        is_budgeted: whether a descent ends when the work of the enclosing `metered` block is spent.
    """

    objective: Objective = field(repr=False)
    rtol: float = 1e-5
    tolerance: float = 0.01
    max_steps: int = 150
    projects: bool = False
    is_budgeted: bool = True

    def iterate_at(self, p: np.ndarray, transform: Transform) -> Iterate | None:
        """None where the objective has no value."""
        if self.projects:
            return self.projected(p, transform)
        units = transform.units(p)
        try:
            evaluation = self.objective.evaluate(p, units, self.rtol)
        except NumericalError:
            return None
        if evaluation.deviance < math.inf and np.abs(evaluation.jacobian).max(initial=0.0) < _LARGEST_DERIVATIVE:
            return Iterate(p, units, evaluation)
        return None

    def projected(self, p: np.ndarray, transform: Transform) -> Iterate | None:
        """Variable projection: the parameters that are cheap to change at their best, given the others in `p`."""
        try:
            conditional, held = self.objective.conditional(p, transform.units(p), self.rtol)
        except NumericalError:
            return None
        inner = TrustRegion(conditional, self.rtol, self.tolerance, TRUST_REGION.projection_steps, is_budgeted=False)
        end = inner.minimise(p, transform.holding(held, p))
        return None if end is None else replace(end, converged=False)

    def minimise(
        self, p: np.ndarray, transform: Transform, anchor: Anchor | None = None, target: float = math.inf
    ) -> Iterate | None:
        """The end of a descent from `p` that never goes uphill, or None if the objective has no value at `p`.

        The descent is abandoned once its pace leaves no prospect of the deviance `target`.
        """
        start = self.iterate_at(np.clip(p, transform.lower, transform.upper), transform)
        if start is None:
            return None
        problem = _TransformedProblem(self, transform, anchor)
        point, radius, gains = problem.at(start), TRUST_REGION.first_radius, list[float]()
        for steps_left in range(self.max_steps, 0, -1):
            if point.model.prospect < TRUST_REGION.negligible_prospect * self.tolerance:
                return replace(point.iterate, converged=True)
            if self.is_budgeted and is_spent():
                break
            trial, step = problem.step_from(point, radius)
            promise, length = point.model.gain(step), math.sqrt(step @ step)
            if length == 0:
                return replace(point.iterate, converged=True)
            if trial and point.cost - trial.cost < TRUST_REGION.poor_ratio * promise:
                trial = problem.corrected(trial, TRUST_REGION.correction_length * length, point.cost)
            gain = point.cost - trial.cost if trial else -math.inf
            radius = _next_radius(radius, length, gain, promise)
            if trial is None or gain <= 0:
                is_futile = 0 <= promise < TRUST_REGION.negligible_promise * self.tolerance
                if is_futile or radius < TRUST_REGION.smallest_radius:
                    return replace(point.iterate, converged=True)
                continue
            point = trial
            gains.append(gain)
            if _has_converged(gains, self.tolerance):
                return replace(point.iterate, converged=True)
            if _is_too_slow(gains, point.cost - target, steps_left):
                break
        return point.iterate


def _next_radius(radius: float, length: float, gain: float, promise: float) -> float:
    if gain <= 0:
        return min(radius, length) * TRUST_REGION.shrink_after_failed_step
    if gain < TRUST_REGION.poor_ratio * promise:
        return min(radius, length) * TRUST_REGION.shrink_after_poor_step
    if gain > TRUST_REGION.good_ratio * promise:
        return min(max(radius, 2 * length), TRUST_REGION.largest_radius)
    return radius


def _has_converged(gains: list[float], tolerance: float) -> bool:
    """On a plateau the gains are small too, but there they grow."""
    window = TRUST_REGION.convergence_window
    return len(gains) >= window and gains[-1] <= gains[-2] and sum(gains[-window:]) < tolerance


def _is_too_slow(gains: list[float], distance: float, steps_left: int) -> bool:
    if len(gains) < TRUST_REGION.patience or gains[-1] > gains[-1 - TRUST_REGION.trend_lag]:
        return False
    pace = sum(gains[-TRUST_REGION.pace_window :]) / TRUST_REGION.pace_window
    return pace * steps_left < distance


class _Subproblem:
    """The quadratic 2 gradient . step + step . curvature . step, in the parameters that no bound holds back.

    Attributes:
        prospect: what the full Gauss-Newton step would gain.
    """

    def __init__(self, curvature: np.ndarray, gradient: np.ndarray, at_lower: np.ndarray, at_upper: np.ndarray) -> None:
        self._curvature, self._gradient = curvature, gradient
        self._moving = ~((at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0)))
        if not self._moving.all():
            curvature, gradient = curvature[np.ix_(self._moving, self._moving)], gradient[self._moving]
        values, self._vectors = np.linalg.eigh(curvature)
        self._values = np.maximum(values, 1e-16 * values.max(initial=0.0) + 1e-250)
        self._rotated = gradient @ self._vectors
        self.prospect = float(self._rotated @ (self._rotated / self._values))

    def step(self, radius: float) -> np.ndarray:
        safe_damping = math.sqrt(self._rotated @ self._rotated) / radius
        steps = self._rotated / (self._values + safe_damping * _DAMPINGS)
        step = np.zeros(len(self._gradient))
        step[self._moving] = -self._vectors @ steps[np.argmax(np.square(steps).sum(1) <= 1.0001 * radius**2)]
        return step

    def gain(self, step: np.ndarray) -> float:
        return -float(step @ (2 * self._gradient + self._curvature @ step))


@dataclass(frozen=True)
class _TransformedPoint:
    iterate: Iterate
    x: np.ndarray
    cost: float
    model: _Subproblem

    def cost_after(self, radius: float) -> float:
        """The cost after a step of this length, if the levels of noise shrink with the residuals."""
        count = len(self.iterate.residuals)
        return self.cost + count * math.log(max(1 - self.model.gain(self.model.step(radius)) / count, 1e-300))


class _TransformedProblem:
    """The cost of one descent in the coordinates x: the deviance, and the proximal term of any anchor."""

    def __init__(self, minimiser: TrustRegion, transform: Transform, anchor: Anchor | None) -> None:
        self.minimiser, self.transform = minimiser, transform
        self.lowest, self.highest = transform.coordinates(transform.lower), transform.coordinates(transform.upper)
        self.centre = transform.coordinates(anchor.p) if anchor else np.zeros(len(transform.knee))
        self.stiffness = anchor.reach**-2 if anchor else 0.0

    def at(self, iterate: Iterate) -> _TransformedPoint:
        x = self.transform.coordinates(iterate.p)
        curvature = iterate.jacobian.T @ iterate.jacobian
        curvature.flat[:: len(x) + 1] += self.stiffness
        gradient = iterate.residuals @ iterate.jacobian + self.stiffness * (x - self.centre)
        cost = iterate.deviance + self.stiffness * float(np.square(x - self.centre).sum())
        model = _Subproblem(curvature, gradient, x <= self.lowest, x >= self.highest)
        return _TransformedPoint(iterate, x, cost, model)

    def step_from(self, point: _TransformedPoint, radius: float) -> tuple[_TransformedPoint | None, np.ndarray]:
        """Where the best step within `radius` and the bounds leads, if it has a value there; and the step."""
        transform = self.transform
        x = np.clip(point.x + point.model.step(radius), self.lowest, self.highest)
        # Rounding must not leave a parameter just inside its bound, or just beyond it.
        p = np.where(x >= self.highest, transform.upper, transform.parameters(x))
        p = np.where(x <= self.lowest, transform.lower, p)
        iterate = self.minimiser.iterate_at(p, transform)
        return self.at(iterate) if iterate else None, x - point.x

    def corrected(self, trial: _TransformedPoint, radius: float, cost_to_beat: float) -> _TransformedPoint:
        """A second-order correction. In a curved valley a good step climbs the wall, and a short one leads back."""
        if trial.cost_after(radius) < cost_to_beat:
            second, _ = self.step_from(trial, radius)
            if second and second.cost < trial.cost:
                return second
        return trial
