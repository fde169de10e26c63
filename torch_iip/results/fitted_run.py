"""One of the fitted runs, with all that was estimated for it: the parameters, and its own first states.

A result saves the covariance of its parameters alone. The first states join it by their regression on the parameters,
which the curvature of the likelihood gives.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dynamics.scenario import Scenario
from ..errors import NumericalError
from ..homotopy.path import Path
from ..inference.intervals import Intervals, Profiling
from ..models.system import System
from ..search.findings import Curves, Findings
from .randomness import Randomness


def open_states(system: System, curves: Curves) -> np.ndarray:
    """The indices of the states whose first values in this run were fitted."""
    fixed = {condition.state for condition in system.conditions if condition.time == curves.t[0]}
    fixed.update(system.algebraic_names)
    return np.flatnonzero([state not in fixed for state in system.states])


@dataclass(frozen=True)
class FittedRun:
    """The run with this `index`. Its N estimates are the free parameters, and then its open first states.

    Attributes:
        intervals: gives those of the parameters, which all runs share.
    """

    path: Path
    findings: Findings
    intervals: Callable[[], Intervals]
    index: int

    @property
    def label(self) -> str:
        return self.path.observations.run_labels[self.index]

    @property
    def curves(self) -> Curves:
        return self.findings.curves[self.index]

    @property
    def parameters(self) -> Intervals:
        return self.intervals()

    @cached_property
    def scenario(self) -> Scenario:
        """Under the run's own inputs and doses."""
        forcing = self.path.forcing_of(self.path.observations.runs[self.index])
        return Scenario(self.path.system, forcing, float(self.curves.t[0]), self.findings.scale)

    @cached_property
    def randomness(self) -> Randomness:
        return Randomness(self.path, self.findings)

    @cached_property
    def open(self) -> np.ndarray:
        return open_states(self.path.system, self.curves)

    @cached_property
    def values(self) -> np.ndarray:
        """(N,)"""
        return np.concatenate([self.findings.p[self.findings.free], self.curves.states[0, self.open]])

    def split(self, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All the system's parameters and first states, from other values (N,) of the estimates."""
        p, u0, free = self.findings.p.copy(), self.curves.states[0].copy(), self.findings.free
        p[free], u0[self.open] = estimates[: len(free)], estimates[len(free) :]
        return p, u0

    @cached_property
    def estimates(self) -> Intervals:
        """The errors and intervals of all N."""
        parameters, unbounded = self.parameters, np.repeat([[-np.inf], [np.inf]], len(self.open), 1)
        return _WithFirstStates(
            values=self.values,
            covariance=self._covariance(),
            freedom=parameters.freedom,
            bounds=np.hstack([parameters.bounds, unbounded]),
            neg_log_likelihood=parameters.neg_log_likelihood,
            profiling=self._profiling,
            is_correlated=parameters.is_correlated,
            parameters=parameters,
        )

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, N) from Student's approximation, which is in the logarithm where the interval shows that to suit."""
        estimates, values = self.estimates, self.values
        if not np.isfinite(errors := estimates.errors).all():
            raise NumericalError("The error bars are not finite, so there is no band. See the result's warnings.")
        if not len(errors):
            return np.zeros((count, 0))
        units = np.where(errors > 0, errors, 1.0)
        correlation = estimates.covariance / units / units[:, None]
        changes = errors * rng.multivariate_normal(np.zeros(len(errors)), correlation, count, "ignore", method="eigh")
        if estimates.freedom < np.inf:
            changes *= np.sqrt(estimates.freedom / rng.chisquare(estimates.freedom, (count, 1)))
        drawn, logarithmic = values + changes, np.flatnonzero(_is_logarithmic(self.parameters))
        drawn[:, logarithmic] = values[logarithmic] * np.exp(changes[:, logarithmic] / values[logarithmic])
        return np.clip(drawn, *estimates.bounds)

    def _profiling(self) -> Profiling | None:
        """The unknowns of the profiler end with the open first states of all the runs."""
        if (profiling := self.parameters.profiling()) is None:
            return None
        from_here_on = sum(len(open_states(self.path.system, each)) for each in self.findings.curves[self.index :])
        own = len(profiling.profiler.best.p) - from_here_on + np.arange(len(self.open))
        return Profiling(profiling.profiler, np.concatenate([profiling.indices, own]))

    @np.errstate(all="ignore")
    def _covariance(self) -> np.ndarray:
        """(N, N). If the fit has no likelihood to profile, the first states count as independent of the rest."""
        of_parameters = self.findings.covariance
        slopes = np.zeros((len(self.open), len(of_parameters)))
        remainder = np.diag(self.curves.state_errors[0, self.open] ** 2)
        if len(self.open) and np.isfinite(of_parameters).all() and (profiling := self._profiling()):
            slopes, remainder = self._regression(profiling)
        between = np.nan_to_num(slopes @ of_parameters)
        return np.block([[of_parameters, between.T], [between, remainder + between @ slopes.T]])

    def _regression(self, profiling: Profiling) -> tuple[np.ndarray, np.ndarray]:
        """The slopes (open, P) of the first states on the parameters, and their covariance given the parameters."""
        profiler, best = profiling.profiler, profiling.profiler.best
        parameters, own = np.split(profiling.indices, [len(self.findings.free)])
        inverse = best.units[own, None] * np.linalg.pinv(best.jacobian[:, own])
        slopes = -inverse @ (best.jacobian[:, parameters] / best.units[parameters])
        # The saved errors allow for the freedom that the fit has used, and for correlated noise. So must these.
        ratios = self.parameters.errors / profiler.errors[parameters]
        widening = max(np.median(ratios), 1.0) if len(ratios) else 1.0
        return slopes, widening**2 * inverse @ inverse.T


@dataclass(frozen=True, kw_only=True)
class _WithFirstStates(Intervals):
    """The `parameters` keep the intervals that they have. The first states after them have Wald's."""

    parameters: Intervals

    @cached_property
    def ends(self) -> np.ndarray:
        ends = self.values[:, None] + self._quantile * self.errors[:, None] * np.array([-1, 1])
        ends[: len(self.parameters.values)] = self.parameters.ends
        return ends


@np.errstate(all="ignore")
def _is_logarithmic(intervals: Intervals) -> np.ndarray:
    """(P,) whether each interval is more nearly symmetric in the logarithm than in the value."""
    values, (low, high) = intervals.values, intervals.ends.T
    is_nearer = np.abs(np.sqrt(low * high) - np.abs(values)) < np.abs((low + high) / 2 - values)
    return (low * high > 0) & is_nearer
