"""From one start down to a local optimum of a written model, never uphill.

The unknowns are written as knee * sinh(x). Far above its knee, x is an unknown's logarithm; below, it is linear, and
may pass through zero if the bounds allow. With r the residuals and J their slopes in x, each step solves

    (J'J + damping I) step = -J'r,

with the damping that keeps |step| within a radius. The region is a sphere in x, and is not scaled by the curvature:
that would fling an unknown on which little depends to a limit from which nothing brings it back.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ..formulas.solver import SimulationError
from .likelihood import Likelihood, Misfit
from .shooting import Shooting

_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 5.0, 1e-7
_DAMPINGS = np.append(0.0, np.logspace(-16, 0, 65))[:, None]


@dataclass(frozen=True)
class Chart:
    """Coordinates for the unknowns, and their bounds. Each array is (P,); equal bounds hold an unknown."""

    knee: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def place(self, unknowns: np.ndarray) -> np.ndarray:
        return np.arcsinh(unknowns / self.knee)

    def holding(self, held: np.ndarray, unknowns: np.ndarray) -> "Chart":
        return Chart(self.knee, np.where(held, unknowns, self.lower), np.where(held, unknowns, self.upper))


@dataclass(frozen=True)
class Anchor:
    """A pull toward `unknowns`, which costs one unit of deviance at the distance `reach` in x."""

    unknowns: np.ndarray
    reach: float


@dataclass(frozen=True)
class Foothold:
    """A point with its misfit, whose slopes are per `units` of the unknowns."""

    unknowns: np.ndarray
    units: np.ndarray
    misfit: Misfit
    converged: bool = False

    @property
    def deviance(self) -> float:
        return self.misfit.deviance


@dataclass(frozen=True)
class Descent:
    """How to go down.

    Attributes:
        rtol, pull: as for `Shooting.shoot`.
        tolerance: it ends when steps gain less deviance than this, and less each time.
    """

    shooting: Shooting = field(repr=False)
    likelihood: Likelihood
    rtol: float = 1e-5
    pull: float = 0.0
    tolerance: float = 0.01
    max_steps: int = 150

    def foothold(self, unknowns: np.ndarray, chart: Chart) -> Foothold | None:
        """None where the model cannot be solved."""
        units = np.hypot(chart.knee, unknowns)
        try:
            misfit = self.likelihood(self.shooting.shoot(unknowns, units, self.rtol, self.pull))
        except SimulationError:
            return None
        usable = misfit.deviance < math.inf and np.abs(misfit.slopes).max(initial=0.0) < 1e100
        return Foothold(unknowns, units, misfit) if usable else None

    def __call__(
        self, unknowns: np.ndarray, chart: Chart, anchor: Anchor | None = None, rival: float = math.inf
    ) -> Foothold | None:
        """The end of the descent. It gives up once its pace leaves no prospect of the deviance `rival`."""
        here = self.foothold(np.clip(unknowns, chart.lower, chart.upper), chart)
        if here is None:
            return None
        lowest, highest, x = map(chart.place, (chart.lower, chart.upper, here.unknowns))
        centre, stiffness = (x, 0.0) if anchor is None else (chart.place(anchor.unknowns), anchor.reach**-2)
        cost = here.deviance + stiffness * float(np.square(x - centre).sum())
        radius, gains, model = _FIRST_RADIUS, [0.0], None
        for steps_left in range(self.max_steps, 0, -1):
            if model is None:
                slopes = here.misfit.slopes
                curvature, gradient = slopes.T @ slopes, here.misfit.residuals @ slopes + stiffness * (x - centre)
                curvature.flat[:: len(x) + 1] += stiffness
                model = _Model(curvature, gradient, x <= lowest, x >= highest)
            if model.prospect < 0.1 * self.tolerance:
                break
            target = np.clip(x + model.step(radius), lowest, highest)
            step = target - x
            inside = chart.knee * np.sinh(target)
            trial = self.foothold(
                np.where(target <= lowest, chart.lower, np.where(target >= highest, chart.upper, inside)), chart
            )
            reached = (
                math.inf if trial is None else trial.deviance + stiffness * float(np.square(target - centre).sum())
            )
            gain, promise, length = cost - reached, model.gain(step), math.sqrt(step @ step)
            if gain < 0.25 * promise or gain <= 0:
                radius = min(radius, length) * (0.5 if gain > 0 else 0.3)
            elif gain > 0.6 * promise:
                radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
            if trial is None or gain <= 0:
                if radius < _SMALLEST_RADIUS or 0 <= promise < 0.01 * self.tolerance:
                    break
                continue
            here, x, cost, model = trial, target, reached, None
            gains.append(gain)
            # On a plateau the gains are small too, but they grow.
            if len(gains) > 3 and gain <= gains[-2] and sum(gains[-3:]) < self.tolerance:
                break
            if len(gains) > 10 and gain <= gains[-6] and cost - sum(gains[-8:]) / 8 * steps_left > rival:
                return here
        else:
            return here
        return Foothold(here.unknowns, here.units, here.misfit, converged=True)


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
