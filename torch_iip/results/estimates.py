"""The quantities of a result that have error bars, as functions of the parameters that were fitted."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.table import listing
from ..errors import InputError
from ..inference.intervals import Intervals, Profile
from ..models.expansion import expand
from ..models.system import System
from ..search.findings import Findings
from .derived import DerivedValue


@dataclass(frozen=True)
class Estimates:
    """The coefficients of the terms, and the named parameters and reactions. P parameters were fitted."""

    system: System
    findings: Findings

    @property
    def labels(self) -> list[str]:
        """(P,)"""
        return [self.system.label(index) for index in self.findings.free]

    @property
    def parameters(self) -> dict[str, float]:
        return {name: self._value(parts) for name, parts in self._named.items() if name in self.system.constant_names}

    def for_each(self, measure: Callable[[float, np.ndarray], Any]) -> dict[str, Any]:
        """Something of the value and the gradient (P,) of each term's coefficient, and of each of the named."""
        of_terms = {
            state: {str(term): measure(c.value, c.gradient[self.findings.free]) for term, c in terms.items()}
            for state, terms in expand(self.system, self.findings.p, digits=8).items()
        }
        return of_terms | {name: measure(self._value(parts), parts) for name, parts in self._named.items()}

    def profile(self, name: str, intervals: Intervals, derived: Mapping[str, DerivedValue]) -> Profile:
        if name in derived:
            return derived[name].estimate.profile()
        if name in self.labels:
            place = self.labels.index(name)
            values, misfits = intervals.profile(place)
            own = intervals.values[place]  # where one run differs, only its difference
            return Profile(values + (self.parameters.get(name, own) - own), misfits)
        multiples = self._multiples()
        if name not in multiples:
            raise InputError(f"{name!r} was not fitted. Choose one of {listing([*self.labels, *multiples, *derived])}.")
        place, factor = multiples[name]
        values, misfits = intervals.profile(place)
        rising = np.argsort(factor * values)
        return Profile(factor * values[rising], misfits[rising])

    @property
    def _named(self) -> dict[str, np.ndarray]:
        """Each named parameter and reaction that was fitted, as a sum (P,) of the free parameters."""
        labels = np.array(self.labels, object)
        bases = {constant.name: constant.added_to for constant in self.system.constants}
        named = (label for label in labels if label in bases or self.system.is_network)
        return {label: ((labels == label) | (labels == bases.get(label))).astype(float) for label in named}

    def _value(self, parts: np.ndarray) -> float:
        return float(self.findings.p[self.findings.free] @ parts)

    def _multiples(self) -> dict[str, tuple[int, float]]:
        """The terms of a named law whose coefficient is a multiple of one estimate, with its place and that factor."""
        if not self.findings.chosen.law:
            return {}
        multiples = {}
        for state, terms in expand(self.system, self.findings.p, digits=8).items():
            for term, coefficient in terms.items():
                gradient = coefficient.gradient[self.findings.free]
                if np.count_nonzero(gradient) == 1 and math.isclose(coefficient.value, self._value(gradient)):
                    place = int(np.flatnonzero(gradient)[0])
                    multiples[f"{term} in {self.system.rate_name(state)}"] = place, float(gradient[place])
        return multiples
