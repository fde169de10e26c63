"""A minimum of the likelihood on one mesh, with the errors that it has under white noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..inference.covariance import InverseCurvature, inverse_curvature
from ..noise.laws import Counts
from ..noise.likelihood import Misfit
from ..optimize.options import POLISH
from ..optimize.trust_region import Anchor, Iterate, TrustRegion
from .options import REFINEMENT
from .problem import FieldProblem


def minimiser_of(problem: FieldProblem) -> TrustRegion:
    return TrustRegion(problem.objective, REFINEMENT.rtol, REFINEMENT.tolerance, REFINEMENT.most_steps)


@dataclass(frozen=True)
class FieldOptimum:
    """Where a descent on `problem` has ended."""

    problem: FieldProblem
    end: Iterate

    @classmethod
    def near(
        cls, problem: FieldProblem, p: np.ndarray, held: np.ndarray | None = None, minimiser: TrustRegion | None = None
    ) -> "FieldOptimum | None":
        """From the unknowns `p`, of which those in the mask `held` stay. None if the model has no value there."""
        transform = problem.space.within_signs(p)
        if held is not None:
            transform = transform.holding(held, p)
        end = (minimiser or minimiser_of(problem)).minimise(p, transform, Anchor(p, POLISH.far_reach))
        return None if end is None else cls(problem, end)

    def changed(self, **changes: Any) -> FieldProblem:
        """The problem with its profiles as they were fitted, and with these fields replaced."""
        return replace(replace(self.problem, profiles=self.problem.fitted_profiles(self.end.p)), **changes)

    def refitted(self, **changes: Any) -> "FieldOptimum | None":
        problem = self.changed(**changes)
        return FieldOptimum.near(problem, problem.unknowns(self.parameters))

    def restricted_deviance(self, units: np.ndarray) -> float:
        """With the unknowns, in these `units`, integrated out by Laplace's approximation.

        A value that a free knot fits exactly then says nothing of how large its noise is.
        """
        sizes = np.linalg.svd(self.end.jacobian * (units / self.end.units), compute_uv=False)
        return self.end.deviance + float(np.log1p(sizes**2).sum())

    @property
    def parameters(self) -> np.ndarray:
        return self.end.p[: self.problem.parameter_count]

    @property
    def misfit(self) -> Misfit:
        assert isinstance(self.end.evaluation, Misfit)
        return self.end.evaluation

    @property
    def residuals(self) -> np.ndarray:
        """(n,) those of the data, weighted and in standard deviations."""
        return self.end.residuals[: len(self.problem.entries)]

    @cached_property
    def predicted(self) -> np.ndarray:
        """(n,)"""
        return self.problem.predict(self.end.p, self.end.units, REFINEMENT.rtol).values

    @cached_property
    def inverse(self) -> InverseCurvature:
        return inverse_curvature(self.end, self.problem.space)

    @cached_property
    def basis(self) -> np.ndarray:
        """(n, K) the ways in which the fit can move the residuals."""
        return self.end.jacobian[: len(self.residuals)] @ self.inverse.root

    @property
    def freedom(self) -> float:
        """The data less the trace of the hat matrix, in which a value that only its prior holds counts for little."""
        return max(float(self.problem.weights[self.problem.entries].sum() - np.square(self.basis).sum()), 1.0)

    @property
    def knows_noise(self) -> bool:
        system = self.problem.samples.system
        if len(system.stated_noise) < len(system.outputs):
            return self.problem.noise.is_given
        if any(each.family == Counts.name for each in system.stated_noise):
            return not self.misfit.has_own_parameters
        return all(set(each.sd.names).isdisjoint(system.constant_names) for each in system.stated_noise)

    @property
    def variance(self) -> float:
        """The factor that turns the inverse curvature into a covariance. Noise that was fitted is too small by it."""
        return 1.0 if self.knows_noise else float(self.problem.weights[self.problem.entries].sum()) / self.freedom

    @cached_property
    def errors(self) -> np.ndarray:
        """(C,) the standard errors of the parameters."""
        root, lone_errors = self.inverse
        errors = np.hypot(np.linalg.norm(root, axis=1), lone_errors) * self.end.units * math.sqrt(self.variance)
        return errors[: self.problem.parameter_count]

    @cached_property
    def sigma(self) -> np.ndarray:
        """(V,) the noise of each column, which is that of its logarithm if it is relative."""
        samples = self.problem.samples
        observable, outputs = samples.observable[self.problem.entries], len(samples.counts)
        squares = np.bincount(observable, self.misfit.sd**2, outputs) / np.bincount(observable, None, outputs).clip(1)
        return np.sqrt(squares * self.variance)

    @cached_property
    def r2(self) -> np.ndarray:
        """(V,) the share of each column's variance that the fit explains, without outliers and censored values."""
        samples, entries, shares = self.problem.samples, self.problem.entries, []
        is_plain = (self.problem.weights[entries] > 0.5) & (samples.side[entries] == 0)
        for output in range(len(samples.counts)):
            rows = is_plain & (samples.observable[entries] == output)
            values = samples.value[entries][rows]
            is_defined = len(values) and np.ptp(values) > 0
            shares.append(1 - np.mean((values - self.predicted[rows]) ** 2) / values.var() if is_defined else np.nan)
        return np.array(shares)
