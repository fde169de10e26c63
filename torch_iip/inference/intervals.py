"""95% confidence intervals: by the profile likelihood wherever the quadratic may mislead, and otherwise Wald's.

With an estimated level of noise, an end lies where the deviance has risen by n log(1 + t^2 / freedom), with t Student's
quantile. For a linear model that is the exact interval (Bates and Watts, 1988, chapter 6).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from ..errors import InputError
from ..meter import is_spent, metered
from .options import INTERVALS
from .profiles import ProfilePoint, Profiler

Interval = tuple[float, float]


class Profile(NamedTuple):
    """The least -log likelihood (N,) with one parameter held at each of the `values` (N,), which rise."""

    values: np.ndarray
    neg_log_likelihood: np.ndarray


class Profiling(NamedTuple):
    """A profiler, and the index in its space (P,) of each of the estimates."""

    profiler: Profiler
    indices: np.ndarray


@dataclass(frozen=True)
class Intervals:
    """For P estimates, which are named by their place.

    Attributes:
        values, covariance: (P,) and (P, P).
        freedom: the degrees of freedom behind the covariance.
        bounds: (2, P)
        profiling: makes the profiler when one is first needed. It gives None if the model cannot be profiled.
        is_correlated: whether the covariance allows for correlated noise, which the profiler's likelihood does not.
        is_linear: whether the data are so nearly linear in the estimates that no interval needs a profile.
    """

    values: np.ndarray
    covariance: np.ndarray
    freedom: float
    bounds: np.ndarray
    neg_log_likelihood: float
    profiling: Callable[[], Profiling | None]
    is_correlated: bool = False
    is_linear: bool = False

    @cached_property
    def errors(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal().clip(0))

    @cached_property
    def ends(self) -> np.ndarray:
        """(P, 2) each interval. An end that the data leave open is infinite, or a bound."""
        ends = self.values[:, None] + self._quantile * self.errors[:, None] * np.array([-1, 1])
        with metered(INTERVALS.budget), np.errstate(all="ignore"):
            for place in np.argsort(-self.errors / np.abs(self.values), kind="stable"):
                is_precise = self.errors[place] < INTERVALS.precise * abs(self.values[place])
                if self.is_linear or is_precise or is_spent() or self._profiling is None:
                    continue
                profiler, indices = self._profiling
                for side, direction in enumerate((-1, 1)):
                    walk = profiler.walk(indices[place], direction, self._rise(self._profiling, place))
                    if walk.is_complete:
                        ends[place, side] = walk.points[-1].value
        return np.clip(np.where(np.isnan(ends), [-np.inf, np.inf], ends), *self.bounds[..., None])

    def about(self, value: float, gradient: np.ndarray) -> Interval:
        """That of a function of the estimates, which has this `value` and `gradient` (P,) at the fit."""
        used = np.flatnonzero(gradient)
        if len(used) == 1 and math.isclose(value, gradient[used[0]] * self.values[used[0]]):
            low, high = sorted(float(gradient[used[0]] * end) for end in self.ends[used[0]])
            return low, high
        error = self._quadratic_error(gradient)
        return value - self._quantile * error, value + self._quantile * error

    def error(self, value: float, gradient: np.ndarray) -> float:
        """Its standard error. Where two rates are almost alike, the quadratic can be flat though the profile is not."""
        error = self._quadratic_error(gradient)
        if 0 < INTERVALS.vague * abs(value) < error < math.inf:
            low, high = self.about(value, gradient)
            by_profile, half = (high - low) / (2 * self._quantile), INTERVALS.vague / 2
            if 0 < by_profile < half * abs(value) and min(low / value, high / value) > half:
                return by_profile
        return error

    def profile(self, place: int) -> Profile:
        """Out to a little beyond the interval. Where the model cannot be profiled, it is the quadratic's."""
        if self._profiling is None:
            if not 0 < self.errors[place] < math.inf:
                raise InputError("That parameter has no finite error, so it has no profile. See the result's warnings.")
            z = math.sqrt(INTERVALS.drawn_rise) * self._quantile * np.linspace(-1, 1, 2 * INTERVALS.points + 1)
            return Profile(self.values[place] + z * self.errors[place], self.neg_log_likelihood + z**2 / 2)
        profiler, index = self._profiling.profiler, self._profiling.indices[place]
        with np.errstate(all="ignore"):
            rise = INTERVALS.drawn_rise * self._rise(self._profiling, place)
            below, above = (profiler.walk(index, direction, rise, INTERVALS.points) for direction in (-1, 1))
        points = dict([*below.points, ProfilePoint(profiler.best.p[index], 0.0), *above.points])
        values, rises = np.array(sorted(point for point in points.items() if math.isfinite(point[0]))).T
        return Profile(values, self.neg_log_likelihood + rises / 2)

    @cached_property
    def _quantile(self) -> float:
        return float(student.ppf(0.975, min(self.freedom, 1e9)))

    @cached_property
    def _profiling(self) -> Profiling | None:
        return self.profiling()

    def _quadratic_error(self, gradient: np.ndarray) -> float:
        used = np.flatnonzero(gradient)
        return math.sqrt(max(gradient[used] @ self.covariance[np.ix_(used, used)] @ gradient[used], 0.0))

    def _rise(self, profiling: Profiling, place: int) -> float:
        """That of the deviance at the ends of an interval."""
        count = profiling.profiler.minimiser.objective.count
        if self.is_correlated:
            white_error = profiling.profiler.errors[profiling.indices[place]]
            return count * math.log1p((self._quantile * self.errors[place] / white_error) ** 2 / count)
        if self.freedom == math.inf:
            return self._quantile**2
        return count * math.log1p(self._quantile**2 / self.freedom)
