"""The profile likelihood: the best fit there is while one unknown is held at each of a series of values.

A walk sets out from the optimum. At each step the other unknowns follow to first order and are then refitted. It steers
by the root of the rise in deviance, which is linear in the held value wherever the quadratic holds.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..meter import is_spent
from .ode_space import OdeSpace
from .trust_region import Iterate, Transform, TrustRegion

# An end is open if the walk gets this far, in natural logarithms, or as close to zero.
_OPEN = math.log(1e4)
_LONGEST_STEP, _SHORTEST_STEP = math.log(10), 1e-3
_MOST_STEPS = 40


@dataclass(frozen=True)
class Profiler:
    """For the optimum `best` of a descent in `space`."""

    descent: TrustRegion
    best: Iterate
    space: OdeSpace

    @cached_property
    def errors(self) -> np.ndarray:
        """(P,) by the quadratic, with what a bound pins left out."""
        slopes, inside = self.best.misfit.slopes, self._is_inside(self.best.unknowns)
        values, vectors = np.linalg.eigh(slopes.T @ slopes * np.outer(inside, inside) + np.diag(~inside))
        variances = vectors**2 @ (1 / np.maximum(values, 1e-16 * values.max(initial=0.0) + 1e-12))
        return np.sqrt(variances) * self.best.units

    def held_at(self, here: Iterate, index: int, value: float, limit: float = math.inf) -> Iterate | None:
        """The best fit near `here` with one unknown at `value`. It may give up above the deviance `limit`."""
        chart, held = self._chart, np.arange(len(here.unknowns)) == index
        slopes = here.misfit.slopes / here.units * chart.units(here.unknowns)
        others = slopes * (~held & self._is_inside(here.unknowns))
        follow, x = np.linalg.lstsq(others, -slopes[:, index], 1e-7)[0], chart.place(here.unknowns)
        own = chart.place(np.where(held, value, here.unknowns))[index] - x[index]
        # A valley may be straight in the logarithms of the unknowns, or in their values.
        linear = (value - here.unknowns[index]) / chart.units(here.unknowns)[index]
        guesses = [
            chart.knee * np.sinh(x + np.clip(follow * own, -3, 3)),
            here.unknowns + follow * linear * chart.units(here.unknowns),
        ]
        guesses = [np.where(held, value, np.clip(guess, chart.lower, chart.upper)) for guess in guesses]
        footholds = [foothold for guess in guesses if (foothold := self._descent.foothold(guess, chart))]
        start = min(footholds, key=lambda foothold: foothold.deviance, default=None)
        if start is None or start.deviance < here.deviance + self._descent.tolerance:
            return start
        return self._descent(start.unknowns, chart.holding(held, start.unknowns), rival=limit)

    def walk(self, index: int, direction: int, rise: float, points: int = 1) -> Iterator[tuple[float, float]]:
        """Values, with the deviance over the optimum, in about so many `points` out to `rise`. The last is the end.

        That is infinite if it is open, and NaN if the work was spent before it was found.
        """
        value, goal = self.best.unknowns[index], math.sqrt(rise)
        knee = 0.01 * abs(value) or self._chart.knee[index]
        bound = (self.space.upper if direction > 0 else self.space.lower)[index]
        x = first = math.asinh(value / knee)
        here, z, step = self.best, 0.0, goal / points * min(self.errors[index] / math.hypot(knee, value), 0.5)
        for _ in range(_MOST_STEPS * points):
            if is_spent():
                break
            if here.unknowns[index] == bound or abs(x) > abs(first) + _OPEN:
                yield bound, z**2
                return
            target = direction * min(direction * knee * math.sinh(x + direction * step), direction * bound)
            step = abs(math.asinh(target / knee) - x)
            end = self.held_at(here, index, target, self.best.deviance + 3 * rise)
            reached = math.sqrt(max(end.deviance - self.best.deviance, 0.0)) if end else math.inf
            if abs(reached - goal) < 0.05 * goal or (goal < reached < 1.3 * goal and z > 0.7 * goal):
                share = np.clip((goal - z) / max(reached - z, 1e-9), 0, 1.5)
                yield (
                    direction * min(direction * knee * math.sinh(x + direction * step * share), direction * bound),
                    rise,
                )
                return
            if end is None or reached > goal:
                if step < _SHORTEST_STEP * min(abs(x - first), 1.0):
                    # A cliff at zero is where the others would have to be infinite: the data set no limit there.
                    yield (bound if abs(x) < 1 and z < 0.7 * goal else here.unknowns[index]), rise
                    return
                step *= max((goal - z) / (reached - z), 0.2)
                continue
            pace, here, x, z = (reached - z) / step, end, x + direction * step, reached
            yield target, z**2
            step = min(min(goal - z, goal / points) / max(pace, 1e-9), 3 * step, _LONGEST_STEP / math.sqrt(points))
        yield math.nan, math.nan

    @cached_property
    def _descent(self) -> TrustRegion:
        return replace(self.descent, rtol=max(self.descent.rtol, 1e-6), tolerance=0.02, max_steps=40)

    @cached_property
    def _chart(self) -> Transform:
        """An unknown that the data do not hold away from zero may pass through it."""
        best = self.best
        resolution = best.units / np.linalg.norm(best.misfit.slopes, axis=0).clip(1e-150)
        positive = self.space.presumed_positive & (best.unknowns > 0) & (self.errors > 10 * resolution)
        resolution = np.where(positive, 1e-6 * best.unknowns, resolution)
        return self.space.through_zero(best.unknowns, resolution, positive)

    def _is_inside(self, unknowns: np.ndarray) -> np.ndarray:
        return (unknowns > self.space.lower) & (unknowns < self.space.upper)
