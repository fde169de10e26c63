"""What a term must gain, in -2 log likelihood, to earn its place in a model."""

import math
from collections.abc import Collection

import numpy as np
from scipy.special import gammaln

from ..formulas.expression import COMPARISONS, FUNCTIONS, SWITCHES, Expr
from ..models.system import System
from .subsets import Prices

_FUNCTIONS = (*FUNCTIONS, *SWITCHES, *COMPARISONS, "log10", "external")


class Prior:
    """A price for every set of terms.

    A term costs log(samples) + 2 * degree, and log(samples) more for each constant of its own. It costs 2 more in
    the equation of a state that it does not contain, since growth, decay and reactions all act on what is there.
    Choosing k of c candidates that are alike in all this adds 2 log binomial(c, k). A family that is not used adds
    nothing, so prices do not depend on what else was on offer, and models from different libraries can be compared.
    The total is multiplied by samples / (samples - fitted numbers - 1), the small-sample correction of AICc.

    Attributes:
        candidates: the parameters that may be chosen, which are the coefficients of the searched equations.
        shared: the constants that every model has.
    """

    def __init__(self, system: System, samples: int, runs: int) -> None:
        self.system, states = system, len(system.states)
        everywhere = {name for formula in system.formulas for name in formula.names}
        index = {name: system.coefficient_count + i for i, name in enumerate(system.constant_names)}
        self.shared = np.array([i for name, i in index.items() if name in everywhere], np.int64)
        self._own = [[index[n] for n in term.names if n in index and n not in everywhere] for term in system.terms]
        self.candidates = np.flatnonzero(np.tile(system.searched, len(system.terms)))

        kinds = [
            (degree(term, system.constant_names), _acts_on(term, h, system), len(own), _family(term))
            for term, own in zip(system.terms, self._own, strict=True)
            for h in range(states)
        ]
        groups = {kind: g for g, kind in enumerate(dict.fromkeys(kinds))}
        self._group = np.array([groups[kind] for kind in kinds], np.int64)
        self._each = np.array([math.log(samples) * (1 + own) + 2 * d + 2 * (not acts) for d, acts, own, _ in kinds])
        sizes = np.bincount(self._group[self.candidates], minlength=len(groups))[:, None]
        held = np.minimum(np.arange(len(self.candidates) + 2), sizes)
        self._by_count = 2 * (gammaln(sizes + 1) - gammaln(held + 1) - gammaln(sizes - held + 1))
        spare = samples - len(self.shared) - runs * states + len(system.conditions) * runs - 1
        self._inflation = samples / np.maximum(spare - np.arange(len(self.candidates) + 2), 1e-3)

    def support(self, free: np.ndarray) -> np.ndarray:
        """The coefficients among the parameters `free`."""
        return free[free < self.system.coefficient_count]

    def free(self, support: np.ndarray) -> np.ndarray:
        """The parameters to fit for a set of coefficients: those, and the constants that they need."""
        own = [index for coefficient in support for index in self._own[coefficient // len(self.system.states)]]
        return np.unique(np.concatenate([support, self.shared, own])).astype(np.int64)

    def price(self, free: np.ndarray) -> float:
        support = self.support(free)
        held = np.bincount(self._group[support], minlength=len(self._by_count))
        plain = self._each[support].sum() + self._by_count[np.arange(len(held)), held].sum()
        return float(plain * self._inflation[len(support)])

    def prices(self, offered: np.ndarray, size: int | None = None) -> Prices:
        """The prices of sets drawn from `offered`. With `size`, sets of any other size are priced out."""
        sizes = np.arange(len(offered) + 2)
        # The search needs a sum, so there the correction for few samples is taken at the mean price.
        by_size = sizes * self._each[offered].mean() * (self._inflation[sizes] - 1)
        if size is not None:
            by_size = 1e12 * np.abs(sizes - size)
        return Prices(self._each[offered], self._group[offered], self._by_count, by_size)


def degree(term: Expr, constants: Collection[str]) -> float:
    """The degree of a monomial. A function counts one more than its argument, and a quotient as a product."""
    inner = [degree(arg, constants) for arg in term.args]
    if term.op == "name":
        return float(term.value not in constants)
    if term.op == "pow" and term.args[1].op == "number":
        power = term.args[1].value
        return inner[0] * (power if power >= 1 else 1 + abs(power))
    if term.op in ("mul", "truediv"):
        return sum(inner)
    return max(inner, default=0.0) + (term.op in (*_FUNCTIONS, "pow"))


def _acts_on(term: Expr, state: int, system: System) -> bool:
    derivatives = system.space.derivatives if system.space else {}
    return system.states[state] in term.names or any(derivatives[n][0] == state for n in term.names if n in derivatives)


def _family(term: Expr) -> frozenset[str]:
    ops = {"sin" if node.op == "cos" else node.op for node in term.walk()}
    return frozenset(ops & {*_FUNCTIONS, "truediv"})
