"""From one start down to a local optimum of a written model, never uphill.

The unknowns are written as knee * sinh(x). Far above its knee, x is an unknown's logarithm; below, it is linear, and
may pass through zero if the bounds allow. With r the residuals and J their slopes in x, each step solves

    (J'J + damping I) step = -J'r,

with the damping that keeps |step| within a radius. The region is a sphere in x, and is not scaled by the curvature:
that would fling an unknown on which little depends to a limit from which nothing brings it back.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..integrate.solver import SimulationError
from ..meter import is_spent
from .likelihood import Likelihood, Misfit
from .single_shooting import Frozen, SingleShooting

_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 5.0, 1e-7
_DAMPINGS = np.append(0.0, np.logspace(-16, 0, 65))[:, None]


@dataclass(frozen=True)
class Transform:
    """Coordinates for the unknowns, and their bounds. Each array is (P,); equal bounds hold an unknown."""

    knee: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def place(self, unknowns: np.ndarray) -> np.ndarray:
        return np.arcsinh(unknowns / self.knee)

    def units(self, unknowns: np.ndarray) -> np.ndarray:
        """How fast the unknowns change with x."""
        return np.hypot(self.knee, unknowns)

    def holding(self, held: np.ndarray, unknowns: np.ndarray) -> "Transform":
        return Transform(self.knee, np.where(held, unknowns, self.lower), np.where(held, unknowns, self.upper))


@dataclass(frozen=True)
class Anchor:
    """A pull toward `unknowns`, which costs one unit of deviance at the distance `reach` in x."""

    unknowns: np.ndarray
    reach: float


@dataclass(frozen=True)
class Iterate:
    """A point with its misfit, whose slopes are per `units` of the unknowns."""

    unknowns: np.ndarray
    units: np.ndarray
    misfit: Misfit
    converged: bool = False

    @property
    def deviance(self) -> float:
        return self.misfit.deviance


@dataclass(frozen=True)
class TrustRegion:
    """How to go down.

    Attributes:
        rtol, pulls: as for `SingleShooting.shoot`.
        tolerance: it ends when steps gain less deviance than this, and less each time.
        regauges: whether each point is `gauged`. That straightens the valleys, and is cheap beside a dear solution.
    """

    shooting: SingleShooting | Frozen = field(repr=False)
    likelihood: Likelihood
    rtol: float = 1e-5
    pulls: np.ndarray | None = None
    tolerance: float = 0.01
    max_steps: int = 150
    regauges: bool = False

    def foothold(self, unknowns: np.ndarray, chart: Transform) -> Iterate | None:
        """None where the model cannot be solved."""
        if self.regauges and self.pulls is None:
            return self.gauged(unknowns, chart)
        units = chart.units(unknowns)
        try:
            misfit = self.likelihood(self.shooting.shoot(unknowns, units, self.rtol, self.pulls))
        except SimulationError:
            return None
        usable = misfit.deviance < math.inf and np.abs(misfit.slopes).max(initial=0.0) < 1e100
        return Iterate(unknowns, units, misfit) if usable else None

    def gauged(self, unknowns: np.ndarray, chart: Transform) -> Iterate | None:
        """With the unknowns that only scale the outputs or their noise at their best, which takes no more solving."""
        shooting = self.shooting
        assert isinstance(shooting, SingleShooting)
        try:
            frozen = Frozen(shooting.observables, shooting.solutions(unknowns, chart.units(unknowns), self.rtol))
        except SimulationError:
            return None
        inner = replace(self, shooting=frozen, max_steps=30, regauges=False)
        end = inner(unknowns, chart.holding(shooting.is_dynamic, unknowns))
        return end and replace(end, converged=False)

    def __call__(
        self, unknowns: np.ndarray, chart: Transform, anchor: Anchor | None = None, rival: float = math.inf
    ) -> Iterate | None:
        """The end of the descent. It gives up once its pace leaves no prospect of the deviance `rival`."""
        here = self.foothold(np.clip(unknowns, chart.lower, chart.upper), chart)
        if here is None:
            return None
        slope = _Slope(self, chart, anchor)
        point, radius, gains = slope.at(here), _FIRST_RADIUS, [0.0]
        for steps_left in range(self.max_steps, 0, -1):
            if point.model.prospect < 0.1 * self.tolerance:
                break
            if is_spent() and isinstance(self.shooting, SingleShooting):
                return point.foothold
            trial, step = slope.step_from(point, radius)
            promise, length = point.model.gain(step), math.sqrt(step @ step)
            if length == 0:
                break
            # In a curved valley a good step climbs the wall. A short one from there may lead back to the floor.
            if trial and point.cost - trial.cost < 0.25 * promise and trial.foresees(0.3 * length) < point.cost:
                trial = min(trial, slope.step_from(trial, 0.3 * length)[0] or trial, key=lambda point: point.cost)
            gain = point.cost - trial.cost if trial else -math.inf
            if gain < 0.25 * promise or gain <= 0:
                radius = min(radius, length) * (0.5 if gain > 0 else 0.3)
            elif gain > 0.6 * promise:
                radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
            if trial is None or gain <= 0:
                if radius < _SMALLEST_RADIUS or 0 <= promise < 0.01 * self.tolerance:
                    break
                continue
            point = trial
            gains.append(gain)
            # On a plateau the gains are small too, but they grow.
            if len(gains) > 3 and gain <= gains[-2] and sum(gains[-3:]) < self.tolerance:
                break
            if len(gains) > 10 and gain <= gains[-6] and point.cost - sum(gains[-8:]) / 8 * steps_left > rival:
                return point.foothold
        else:
            return point.foothold
        return replace(point.foothold, converged=True)


@dataclass(frozen=True)
class _Point:
    foothold: Iterate
    x: np.ndarray
    cost: float
    model: "_Model"

    def foresees(self, radius: float) -> float:
        """The cost after a step of this length, if the levels of noise shrink with the residuals."""
        count = len(self.foothold.misfit.residuals)
        return self.cost + count * math.log(max(1 - self.model.gain(self.model.step(radius)) / count, 1e-300))


class _Slope:
    """The cost of one descent, in the coordinates x: the deviance, and the pull of any anchor."""

    def __init__(self, descent: TrustRegion, chart: Transform, anchor: Anchor | None) -> None:
        self.descent, self.chart = descent, chart
        self.lowest, self.highest = chart.place(chart.lower), chart.place(chart.upper)
        self.centre = chart.place(anchor.unknowns) if anchor else np.zeros(len(chart.knee))
        self.stiffness = anchor.reach**-2 if anchor else 0.0

    def at(self, foothold: Iterate) -> _Point:
        x, misfit = self.chart.place(foothold.unknowns), foothold.misfit
        curvature = misfit.slopes.T @ misfit.slopes
        curvature.flat[:: len(x) + 1] += self.stiffness
        gradient = misfit.residuals @ misfit.slopes + self.stiffness * (x - self.centre)
        cost = misfit.deviance + self.stiffness * float(np.square(x - self.centre).sum())
        return _Point(foothold, x, cost, _Model(curvature, gradient, x <= self.lowest, x >= self.highest))

    def step_from(self, point: _Point, radius: float) -> tuple[_Point | None, np.ndarray]:
        """Where the best step within `radius` and the bounds leads, if the model can be solved there; and the step."""
        chart, x = self.chart, np.clip(point.x + point.model.step(radius), self.lowest, self.highest)
        unknowns = np.where(
            x <= self.lowest, chart.lower, np.where(x >= self.highest, chart.upper, chart.knee * np.sinh(x))
        )
        foothold = self.descent.foothold(unknowns, chart)
        return self.at(foothold) if foothold else None, x - point.x


class _Model:
    """The quadratic 2 gradient . step + step . curvature . step, in the unknowns that no bound holds back."""

    def __init__(self, curvature: np.ndarray, gradient: np.ndarray, at_lower: np.ndarray, at_upper: np.ndarray) -> None:
        self._curvature, self._gradient = curvature, gradient
        self._moving = ~((at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0)))
        if not self._moving.all():
            curvature, gradient = curvature[np.ix_(self._moving, self._moving)], gradient[self._moving]
        values, self._vectors = np.linalg.eigh(curvature)
        self._values = np.maximum(values, 1e-16 * values.max(initial=0.0) + 1e-250)
        self._slopes = gradient @ self._vectors
        self.prospect = float(self._slopes @ (self._slopes / self._values))

    def step(self, radius: float) -> np.ndarray:
        enough = math.sqrt(self._slopes @ self._slopes) / radius  # a damping that is sure to stay within the radius
        steps = self._slopes / (self._values + enough * _DAMPINGS)
        step = np.zeros(len(self._gradient))
        step[self._moving] = -self._vectors @ steps[np.argmax(np.square(steps).sum(1) <= 1.0001 * radius**2)]
        return step

    def gain(self, step: np.ndarray) -> float:
        return -float(step @ (2 * self._gradient + self._curvature @ step))
