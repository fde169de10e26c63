"""95% intervals and profiles of a result's parameters, computed on first use from what a saved result holds."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from ..errors import InputError
from ..homotopy.path import Path
from ..meter import is_spent, metered
from ..objectives.likelihood import Likelihood
from ..objectives.noise_levels import ENOUGH_TO_SEE_A_PATTERN, NoiseLevels
from ..objectives.profiles import Profiler
from ..objectives.refit import Refit
from ..objectives.samples import Samples
from ..objectives.trust_region import TrustRegion
from ..search.findings import Findings

# The quadratic is trusted for a constant whose standard error is below this share of it.
_PRECISE = 0.02
# Above this share, the standard error itself is checked against the profile.
_VAGUE = 0.5
# The work for all of the intervals, in nominal seconds. The rest then come from the quadratic.
_SECONDS = 15.0
_POINTS = 8

Interval = tuple[float, float]


class Profile(NamedTuple):
    """The least -log likelihood (N,) with one constant held at each of the `values` (N,), which rise."""

    values: np.ndarray
    neg_log_likelihood: np.ndarray


class Intervals:
    """Parameters are named by their place among the fitted ones."""

    def __init__(self, path: Path, findings: Findings) -> None:
        self.path, self.findings = path, findings
        self.values, self.errors = findings.p[findings.free], np.sqrt(findings.covariance.diagonal().clip(0))
        self.reach = float(student.ppf(0.975, min(findings.freedom, 1e9)))

    def about(self, value: float, gradient: np.ndarray) -> Interval:
        """That of a function of the parameters, which has this `value` and `gradient` (P,) at the fit."""
        used = np.flatnonzero(gradient)
        if len(used) == 1 and math.isclose(value, gradient[used[0]] * self.values[used[0]]):
            low, high = sorted(float(gradient[used[0]] * end) for end in self._ends[used[0]])
            return low, high
        error = self._quadratic_error(gradient)
        return value - self.reach * error, value + self.reach * error

    def error(self, value: float, gradient: np.ndarray) -> float:
        """Its standard error. Where two rates are almost alike, the quadratic can be flat though the profile is not."""
        if 0 < _VAGUE * abs(value) < (error := self._quadratic_error(gradient)) < math.inf:
            low, high = self.about(value, gradient)
            own = (high - low) / (2 * self.reach)
            if 0 < own < _VAGUE / 2 * abs(value) and min(low / value, high / value) > _VAGUE / 2:
                return own
        return error

    def _quadratic_error(self, gradient: np.ndarray) -> float:
        used = np.flatnonzero(gradient)
        return math.sqrt(max(gradient[used] @ self.findings.covariance[np.ix_(used, used)] @ gradient[used], 0.0))

    def profile(self, place: int) -> Profile:
        """Out to a little beyond the 95% interval. Where no single solution can follow the data, by the quadratic."""
        value, lowest = self.values[place], self.findings.neg_log_likelihood or 0.0
        if self._profiler is None:
            if not 0 < self.errors[place] < math.inf:
                raise InputError("That constant has no finite error, so it has no profile. See the result's warnings.")
            z = 1.3 * self.reach * np.linspace(-1, 1, 2 * _POINTS + 1)
            return Profile(value + z * self.errors[place], lowest + z**2 / 2)
        profiler, index = self._profiler[0], self._profiler[1][place]
        with np.errstate(all="ignore"):
            sides = [[*profiler.walk(index, way, 1.7 * self._rise(place), _POINTS)] for way in (-1, 1)]
        points = dict([*sides[0], (profiler.best.unknowns[index], 0.0), *sides[1]])
        values, rises = np.array(sorted(point for point in points.items() if math.isfinite(point[0]))).T
        return Profile(values, lowest + rises / 2)

    @cached_property
    def _ends(self) -> np.ndarray:
        """(P, 2)"""
        system, free = self.path.system, self.findings.free
        ends = self.values[:, None] + self.reach * self.errors[:, None] * np.array([-1, 1])
        suspects = ~(self.errors < _PRECISE * np.abs(self.values))
        # With many samples of every state, the data are all but linear in the coefficient of a term.
        rows = sum(len(run.t) for run in self.path.observations.runs)
        if min(system.sources) >= 0 and rows * len(system.outputs) >= ENOUGH_TO_SEE_A_PATTERN:
            suspects &= (free >= system.coefficient_count).any()
        with metered(_SECONDS), np.errstate(all="ignore"):
            for place in np.argsort(-self.errors / np.abs(self.values), kind="stable"):
                if suspects[place] and not is_spent() and self._profiler:
                    profiler, index = self._profiler[0], self._profiler[1][place]
                    found = [[*profiler.walk(index, way, self._rise(place))][-1][0] for way in (-1, 1)]
                    ends[place] = np.where(np.isnan(found), ends[place], found)
        return np.clip(np.where(np.isnan(ends), [-np.inf, np.inf], ends), *system.bounds[:, free, None])

    def _rise(self, place: int) -> float:
        """That of the deviance at the ends of an interval. With few samples, Student's law makes it larger."""
        assert self._profiler is not None
        profiler, index = self._profiler[0], self._profiler[1][place]
        count, freedom = profiler.space.shooting.samples.count, self.findings.freedom
        if self.findings.noise.pattern == "correlated":
            return count * math.log1p((self.reach * self.errors[place] / profiler.errors[index]) ** 2 / count)
        return self.reach**2 if freedom == math.inf else count * math.log1p(self.reach**2 / freedom)

    @cached_property
    def _profiler(self) -> tuple[Profiler, np.ndarray] | None:
        """With the index in it of each fitted parameter. None if a solution from the first state loses the fit."""
        path, findings, system = self.path, self.findings, self.path.system
        if system.space or system.rates.externals or findings.noise.pattern == "disturbed" or findings.is_sensitive:
            return None
        samples = Samples(system, path.observations, path.settings.get("interpolation", "smooth"))
        with np.errstate(all="ignore"):
            refit = Refit.of(samples, findings.p, findings.free, np.array([c.states[0] for c in findings.curves]))
            shooting, robust_weights = refit.space.shooting, np.ones(len(samples.value))
            for outlier in findings.outliers:
                row, column = path.observations.first_rows[outlier.run] + outlier.row, outlier.column
                robust_weights[(samples.row == row) & (samples.observable == system.output_names.index(column))] = 0.0
            descent = TrustRegion(
                shooting, Likelihood(shooting, self._noise(shooting.size), robust_weights), 1e-6, max_steps=3
            )
            best = descent(refit.unknowns, refit.space.within_signs(refit.unknowns))
        return (Profiler(descent, best, refit.space), np.searchsorted(refit.places, findings.free)) if best else None

    def _noise(self, size: np.ndarray) -> NoiseLevels:
        noise, choice = self.findings.noise, self.path.settings.get("noise", "")
        estimate = "common" if choice == "common" else "none" if any(map(str.isdigit, choice)) else "each"
        return NoiseLevels(np.array([*noise.sigma.values()]), size, size, noise.kind == "relative", estimate)
