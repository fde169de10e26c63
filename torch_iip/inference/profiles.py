"""The profile likelihood: the best fit there is while one parameter is held at each of a series of values.

A walk sets out from the optimum. At each step the other parameters follow to first order and are then refitted, as in
predictor-corrector continuation. It steers by the root z of the rise in deviance, which is linear in the held value
wherever the quadratic holds.

References:
    Bates and Watts, Nonlinear Regression Analysis and Its Applications, 1988, chapter 6.
    Raue et al., Bioinformatics 25, 2009.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..meter import is_spent
from ..optimize.space import ParameterSpace
from ..optimize.transform import Transform
from ..optimize.trust_region import Iterate, TrustRegion
from .options import PROFILE


class ProfilePoint(NamedTuple):
    """A value of the held parameter, and the deviance there over that of the optimum."""

    value: float
    rise: float


class Walk(NamedTuple):
    """One side of a profile. If it `is_complete`, its last point is the end, which is a bound or infinite if open."""

    points: list[ProfilePoint]
    is_complete: bool


@dataclass(frozen=True)
class Profiler:
    """For the optimum `best` that `minimiser` has found in `space`."""

    minimiser: TrustRegion
    best: Iterate
    space: ParameterSpace

    @cached_property
    def errors(self) -> np.ndarray:
        """(P,) by the quadratic, with the parameters on a bound left out."""
        jacobian, inside = self.best.jacobian, self.space.is_inside(self.best.p)
        values, vectors = np.linalg.eigh(jacobian.T @ jacobian * np.outer(inside, inside) + np.diag(~inside))
        variances = vectors**2 @ (1 / np.maximum(values, 1e-16 * values.max(initial=0.0) + 1e-12))
        return np.sqrt(variances) * self.best.units

    def held_at(self, here: Iterate, index: int, value: float, limit: float = math.inf) -> Iterate | None:
        """The best fit near `here` with one parameter at `value`. It may give up above the deviance `limit`."""
        transform, held = self._transform, np.arange(len(here.p)) == index
        guesses = (np.where(held, value, guess) for guess in self._predicted(here, index, value))
        iterates = [iterate for guess in guesses if (iterate := self._refit.iterate_at(guess, transform))]
        start = min(iterates, key=lambda iterate: iterate.deviance, default=None)
        if start is None or start.deviance < here.deviance + self._refit.tolerance:
            return start
        return self._refit.minimise(start.p, transform.holding(held, start.p), target=limit)

    def walk(self, index: int, direction: int, rise: float, count: int = 1) -> Walk:
        """About `count` points, up or down as `direction` is 1 or -1, to where the deviance has risen by `rise`."""
        value, goal, points = self.best.p[index], math.sqrt(rise), list[ProfilePoint]()
        knee = PROFILE.knee * abs(value) or self._transform.knee[index]
        bound = (self.space.upper if direction > 0 else self.space.lower)[index]
        longest = math.log(PROFILE.largest_factor) / math.sqrt(count)

        def stepped(x: float, length: float) -> float:
            return direction * min(direction * knee * math.sinh(x + direction * length), direction * bound)

        here, z = self.best, 0.0
        x = first = math.asinh(value / knee)
        step = goal / count * min(self.errors[index] / math.hypot(knee, value), PROFILE.longest_first_step)
        for _ in range(PROFILE.most_steps * count):
            if is_spent():
                break
            if here.p[index] == bound or abs(x) > abs(first) + math.log(PROFILE.open_factor):
                return Walk([*points, ProfilePoint(bound, z**2)], True)
            target = stepped(x, step)
            step = abs(math.asinh(target / knee) - x)
            end = self.held_at(here, index, target, self.best.deviance + PROFILE.hopeless_rise * rise)
            reached = math.sqrt(max(end.deviance - self.best.deviance, 0.0)) if end else math.inf

            is_near = z > (1 - PROFILE.straddle) * goal
            straddles = is_near and goal < reached < (1 + PROFILE.straddle) * goal
            if straddles or abs(reached - goal) < PROFILE.end_tolerance * goal:
                share = np.clip((goal - z) / max(reached - z, 1e-9), 0, 1.5)
                return Walk([*points, ProfilePoint(stepped(x, step * share), rise)], True)
            if end is None or reached > goal:
                if step < PROFILE.shortest_step * min(abs(x - first), 1.0):
                    # A cliff at zero is where the others would have to be infinite: the data set no limit there.
                    last = bound if abs(x) < 1 and not is_near else here.p[index]
                    return Walk([*points, ProfilePoint(last, rise)], True)
                step *= max((goal - z) / (reached - z), PROFILE.step_shrinkage)
                continue
            slope = (reached - z) / step
            here, x, z = end, x + direction * step, reached
            points.append(ProfilePoint(target, z**2))
            step = min(min(goal - z, goal / count) / max(slope, 1e-9), PROFILE.step_growth * step, longest)
        return Walk(points, False)

    def _predicted(self, here: Iterate, index: int, value: float) -> Iterator[np.ndarray]:
        """Where the others would follow to. A valley may be straight in their logarithms, or in their values."""
        transform, held = self._transform, np.arange(len(here.p)) == index
        units, x = transform.units(here.p), transform.coordinates(here.p)
        jacobian = here.jacobian / here.units * units
        others = jacobian * (~held & self.space.is_inside(here.p))
        tangent = np.linalg.lstsq(others, -jacobian[:, index], 1e-7)[0]
        change = transform.coordinates(np.where(held, value, here.p))[index] - x[index]
        in_logarithms = transform.parameters(
            x + np.clip(tangent * change, -PROFILE.longest_follow, PROFILE.longest_follow)
        )
        in_values = here.p + tangent * ((value - here.p[index]) / units[index]) * units
        for guess in (in_logarithms, in_values):
            yield np.clip(guess, transform.lower, transform.upper)

    @cached_property
    def _refit(self) -> TrustRegion:
        rtol = max(self.minimiser.rtol, PROFILE.rtol)
        return replace(self.minimiser, rtol=rtol, tolerance=PROFILE.tolerance, max_steps=PROFILE.refit_steps)

    @cached_property
    def _transform(self) -> Transform:
        """A parameter that the data do not hold away from zero may pass through it."""
        best = self.best
        resolution = best.units / np.linalg.norm(best.jacobian, axis=0).clip(1e-150)
        positive = self.space.presumed_positive & (best.p > 0) & (self.errors > PROFILE.valley * resolution)
        return self.space.through_zero(best.p, np.where(positive, 1e-6 * best.p, resolution), positive)
