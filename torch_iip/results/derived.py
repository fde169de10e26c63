"""Values that follow from a law's parameters, such as a half-life, with their errors and intervals.

The error is that of the delta method. A profile-likelihood interval is invariant under a monotone function, so a value
that depends on one parameter takes its interval from that parameter's. Any other has Wald's interval, on the scale of
its logarithm if it keeps one sign (Pawitan 2001, "In All Likelihood", chapters 2 and 4).
"""

import math
from dataclasses import dataclass

import numpy as np

from ..formulas.expression import Expr, derivative, evaluate
from ..inference.intervals import Interval, Intervals
from ..search.findings import Findings


@dataclass(frozen=True)
class DerivedValue:
    """A `formula` in the fitted `parameters` (P,), with its `value` and its `gradient` (P,) at the fit."""

    formula: Expr
    parameters: tuple[str, ...]
    value: float
    gradient: np.ndarray

    @np.errstate(all="ignore")
    def interval(self, intervals: Intervals) -> Interval:
        ends = {name: intervals.ends[self.parameters.index(name)] for name in self.formula.names}
        corners = dict(zip(ends, np.meshgrid(*ends.values(), sparse=True), strict=True))
        at_corners = np.ravel(evaluate(self.formula, corners, np))
        if len(ends) == 1 and at_corners.min() <= self.value <= at_corners.max():
            return float(at_corners.min()), float(at_corners.max())
        low, high = intervals.about(self.value, self.gradient)
        if self.value == 0 or (at_corners * self.value < 0).any():
            return low, high
        low, high = np.sort(self.value * np.exp(np.array([low, high]) / self.value - 1)).tolist()
        return low, high


@np.errstate(all="ignore")
def derived_values(findings: Findings) -> dict[str, DerivedValue]:
    """Those that are defined at the fit, under names that no state or parameter has."""
    system = findings.system
    if system is None:
        return {}
    parameters = tuple(system.label(index) for index in findings.free)
    estimates = dict(zip(parameters, findings.p[findings.free], strict=True))
    derived: dict[str, DerivedValue] = {}
    for name, formula in findings.derived:
        value = float(evaluate(formula, estimates, np))
        if not math.isfinite(value):
            continue
        gradient = np.array([evaluate(derivative(formula, each), estimates, np) for each in parameters], float)
        free_name = name
        while free_name in (*system.states, *parameters, *derived):
            free_name += "_"
        derived[free_name] = DerivedValue(formula, parameters, value, gradient)
    return derived
