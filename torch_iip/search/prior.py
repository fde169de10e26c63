"""What a term must gain, in -2 log likelihood, to earn its place in a model. docs/method.md gives the reasons."""

import itertools
import math
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import gammaln

from ..formulas.expression import COMPARISONS, FUNCTIONS, ONE, SWITCHES, Expr, evaluate, substitute, symbol
from ..models.offers import safe_signs
from ..models.system import System
from .parametric_terms import ParametricTerm
from .tabu_search import FORBIDDEN, Penalties

_FUNCTIONS = (*FUNCTIONS, *SWITCHES, *COMPARISONS, "log10", "external")
# Going against a presumption costs as much as odds of about fifty to one.
ASSUMPTION_PENALTY = 8.0
# A step that is a multiple of another has the same dynamics. At this price it is a rival, and never the answer.
_MULTIPLE = 5.0
# For a network in which matter appears or vanishes inside a step.
_UNBALANCED = 6.0
# For the choice among about a dozen kinds of shape, and for each term that has one.
_SHAPE, _SHAPED = 2.0, 3.0
# Enough to have x/(k + x) chosen, and not its other spelling, 1 - k/(k + x).
_SATURATING = 0.5
# A constant inside a shape runs through many quite different curves, each of which is a chance to fit noise.
_INSIDE = 3.0
_NEARLY = 0.1
# Enough to keep rounding from choosing a later copy of a grown term.
_COPY = 0.1


class Grown(NamedTuple):
    """Terms that are one shape times a factor, which `factors` gives for each. `penalty` is for having any of them."""

    shape: ParametricTerm
    factors: dict[Expr, Expr]
    penalty: float


@dataclass(frozen=True)
class Assumptions:
    """What the data suggest before any fit.

    Attributes:
        amounts: states that cannot be negative.
        velocities: states that are the rates of others.
        complete: states whose known rate is all of it.
        latent: states that nothing measures or fixes.
        anchors: coefficients that are 1 and part of the known rates, to give those their scale.
    """

    amounts: tuple[str, ...] = ()
    velocities: tuple[str, ...] = ()
    complete: tuple[str, ...] = ()
    latent: tuple[str, ...] = ()
    anchors: tuple[int, ...] = ()

    def held_back(self, system: System) -> np.ndarray:
        """The coefficients that wait until the rest are found. Those of a complete rate do.

        So do the terms that would let a latent state drift from its convention: it could shrink to nothing in its
        anchor and act by another term of that equation, or stand for any function of itself unless it enters linearly.
        """
        barred = system.actions[:, np.isin(system.states, self.complete)].any(1)
        others = set(system.variables) - set(self.latent)
        barred |= np.repeat([degree(term, others) > 1 for term in system.terms], len(system.states)).astype(bool)
        for anchor in self.anchors:
            own = set(system.term(anchor).names) & set(self.latent)
            shares = np.repeat([not own.isdisjoint(term.names) for term in system.terms], len(system.states))
            barred |= shares & system.actions[:, system.actions[anchor] != 0].any(1)
        return np.setdiff1d(np.flatnonzero(barred), self.anchors)


class Prior:
    """A price for every set of terms.

    Each has a price of its own. Choosing k of c candidates that are alike adds 2 log binomial(c, k). A family that is
    not used adds nothing, so prices do not depend on what else was on offer, and models from different libraries can
    be compared. The total is multiplied by the small-sample correction of AICc.

    Attributes:
        candidates: the parameters that may be chosen.
        shared: the constants that every model has.
    """

    def __init__(
        self,
        system: System,
        samples: int,
        runs: int,
        assumed: Assumptions = Assumptions(),
        grown: tuple[Grown, ...] = (),
    ) -> None:
        self.system, self.assumed, self.grown, self._samples, self._runs = system, assumed, grown, samples, runs
        everywhere = {name for formula in system.formulas for name in formula.names}
        index = {name: system.coefficient_count + i for i, name in enumerate(system.constant_names)}
        self.shared = np.array([i for name, i in index.items() if name in everywhere], np.int64)
        self.shared = self.shared[~system.optional[self.shared]]
        self.candidates = np.setdiff1d(system.candidates, np.array(assumed.anchors, np.int64))
        self._own = {t: [index[n] for n in t.names if n in index and n not in everywhere] for t in system.terms}
        self._plain = {index[c.name]: each.shape.plain for each in grown for c in each.shape.constants[-1:]}
        self._grown_by_term = {term: each for each in grown for term in each.factors}

        groups: dict[Hashable, int] = {}
        self._group, self._each = np.zeros(system.parameter_count, np.int64), np.zeros(system.parameter_count)
        entries = [0.0] * (len(self.candidates) + 1)
        for candidate in self.candidates:
            kind, self._each[candidate], entry = self._classified(candidate)
            group = self._group[candidate] = groups.setdefault(kind, len(groups))
            entries[group] = entry
        sizes = np.bincount(self._group[self.candidates], minlength=1)[:, None]
        held = np.minimum(np.arange(len(self.candidates) + 2), sizes)
        self._by_count = 2 * (gammaln(sizes + 1) - gammaln(held + 1) - gammaln(sizes - held + 1))
        self._by_count[:, 1:] += np.array(entries[: len(sizes)])[:, None]
        self._against = np.where(system.bounds[0] == 0, -FORBIDDEN, 0.0)
        for candidate in self.candidates[self.candidates < system.coefficient_count] if assumed.amounts else ():
            self._against[candidate] = self._against[candidate] or self._draining(candidate)
        self._original, firsts = np.arange(system.parameter_count), dict[Hashable, int]()
        blank = dict.fromkeys(system.constant_names, symbol(" "))
        for candidate in self.candidates[self.candidates < system.coefficient_count] if grown else ():
            key = substitute(system.term(candidate), blank), system.actions[candidate].tobytes()
            self._original[candidate] = firsts.setdefault(key, candidate)
        self._spare = samples - runs * len(system.states) + len(system.conditions) * runs - 1

    def widened(self, system: System, grown: tuple[Grown, ...]) -> "Prior":
        """That of `system`, which has these terms more."""
        return Prior(system, self._samples, self._runs, self.assumed, self.grown + grown)

    def support(self, free: np.ndarray) -> np.ndarray:
        """Those among the parameters `free` that were chosen."""
        return free[self.system.optional[free]]

    def form(self, free: np.ndarray) -> list[int]:
        """What models have in common that differ only in which copy of a grown term they hold."""
        return sorted(self._original[self.support(free)].tolist())

    def inner(self, chosen: np.ndarray) -> np.ndarray:
        """The constants that belong to the terms among the parameters `chosen`, and that not every model has."""
        terms = map(self.system.term, chosen[chosen < self.system.coefficient_count])
        return np.array([index for term in terms for index in self._own[term]], np.int64)

    def free(self, support: np.ndarray) -> np.ndarray:
        """The parameters to fit for a set of candidates: those, and the constants that they need."""
        return np.unique(np.concatenate([support, self.shared, self.inner(support)])).astype(np.int64)

    def penalty(self, free: np.ndarray, p: np.ndarray | None = None) -> float:
        """Without the values `p`, that of the most plausible signs."""
        support = self.support(free)
        held = np.bincount(self._group[support], minlength=len(self._by_count))
        plain = self._each[support].sum() + self._by_count[np.arange(len(held)), held].sum()
        plain += _COPY * np.count_nonzero(self._original[support] != support)
        if p is not None:
            plain += np.abs(self._against[self.drains(free, p)]).sum()
            plain += ASSUMPTION_PENALTY * sum(self._is_nearly_plain(index, p[index]) for index in free)
        plain += _UNBALANCED * (self.system.is_network and not self._keeps_mass(support))
        return float(plain * self._inflation(len(free)))

    def drains(self, free: np.ndarray, p: np.ndarray) -> list[int]:
        """The chosen terms that would take from an amount that has run out."""
        return [i for i in self.support(free) if self._against[i] * p[i] > 0 and not self._is_fed(i, p)]

    def penalties(self, offered: np.ndarray, size: int | None = None) -> Penalties:
        """The prices of sets drawn from `offered`. With `size`, sets of any other size are priced out."""
        sizes = np.arange(len(offered) + 2)
        # The search needs a sum, so there the correction for few samples is taken at the mean price.
        by_size = sizes * self._each[offered].mean() * (self._inflation(sizes + len(self.shared)) - 1)
        if size is not None:
            by_size = 10 * FORBIDDEN * np.abs(sizes - size)
        return Penalties(self._each[offered], self._group[offered], self._by_count, by_size, self._against[offered])

    def term_penalty(self, factor: Expr, shape: Expr, changes: np.ndarray) -> float:
        """That of `factor*shape` as one more term, apart from the choice among its like."""
        acts = _acts_on(factor * shape, changes, self.system)
        saturated = _saturated(factor, shape)
        form = _SHAPED + 2 * (degree(factor, ()) - saturated) - _SATURATING * (saturated > 0)
        return math.log(self._samples) + form + 2 * (not acts) + self._waves(factor)

    def parametric_penalty(self, shape: Expr, constants: int) -> float:
        """For each of its constants, and for each variable that goes into it."""
        variables, among = len(shape.names) - constants, len(self.system.states + self.system.inputs)
        return (
            constants * (math.log(self._samples) + _INSIDE)
            + _SHAPE
            + variables * (2 + 2 * math.log(among))
            + self._waves(shape)
        )

    @np.errstate(all="ignore")
    def _is_fed(self, drain: int, p: np.ndarray) -> bool:
        """Whether a constant inflow makes up for what a term in one amount alone takes from it at zero."""
        system, (state, *others) = self.system, np.flatnonzero(self.system.actions[drain])
        values = {system.states[state]: np.float64(0)} | dict(
            zip(system.constant_names, system.split(p)[1], strict=True)
        )
        if others or system.effects or ONE not in system.terms or not set(system.term(drain).names) <= values.keys():
            return False
        inflow = system.split(p)[0][system.terms.index(ONE), state]
        return bool(inflow > 0 and inflow + p[drain] * evaluate(system.term(drain), values, np) >= 0)

    def _is_nearly_plain(self, index: int, value: float) -> bool:
        """An exponent close to a whole number is more often a sign of some small term than a law."""
        return any(abs(value - whole) < _NEARLY for whole in self._plain.get(index, ()))

    def _keeps_mass(self, support: np.ndarray) -> bool:
        """Whether the species can have masses that every step keeps, but for a plain inflow or outflow."""
        system = self.system
        steps = [i for i in support[support < system.coefficient_count] if not self._is_exchange[i]]
        changes = system.actions[steps]
        return not steps or nnls(changes, -changes.sum(1))[1] < 1e-9

    @cached_property
    def _is_exchange(self) -> np.ndarray:
        """(coefficients,) whether each step is 0 -> X or X -> 0."""
        texts = (self.system.label(index) for index in range(self.system.coefficient_count))
        return np.array([re.fullmatch(r"0 -> \S+|\S+ -> 0", text) is not None for text in texts])

    def _inflation(self, fitted: int | np.ndarray) -> np.ndarray:
        return np.asarray(self._samples / np.maximum(self._spare - fitted, 1e-3))

    def _classified(self, candidate: int) -> tuple[Hashable, float, float]:
        """What it has in common with its like, its own price, and that of having any of them."""
        system, each = self.system, math.log(self._samples)
        if candidate >= system.coefficient_count:
            return system.constants[candidate - system.coefficient_count].added_to, each, 0.0
        term, effect, changes = system.term(candidate), system.effect(candidate), system.actions[candidate]
        if grown := self._grown_by_term.get(term):
            shape = grown.shape.formula
            return shape, self.term_penalty(grown.factors[term], shape, changes), grown.penalty
        order, acts, own = degree(term, system.constant_names), _acts_on(term, changes, system), len(self._own[term])
        each += each * own + 2 * order + 2 * (not acts)
        if effect and effect.reaction:
            multiple = math.gcd(*changes.astype(int)) > 1
            return (order, acts, multiple, np.abs(changes).sum()), each + _MULTIPLE * multiple, 0.0
        entry = self._implausible(term, changes)
        return (order, acts, own, _family(term), np.count_nonzero(changes), entry), each, entry

    def _waves(self, term: Expr) -> float:
        arguments = {name for node in term.walk() if node.op in ("sin", "cos", "tan") for name in node.names}
        return ASSUMPTION_PENALTY * (not arguments.isdisjoint(self.assumed.amounts + self.assumed.velocities))

    def _implausible(self, term: Expr, changes: np.ndarray) -> float:
        """The price of a wave in what is no angle, a meeting of three amounts, or a drag that ignores direction."""
        assumed, moved = self.assumed, itertools.compress(self.system.states, changes)
        three_bodies = set(term.names) <= set(assumed.amounts) and not _family(term) and degree(term, ()) > 2
        even_drag = any(term == symbol(state) ** 2 for state in moved if state in assumed.velocities)
        return self._waves(term) + ASSUMPTION_PENALTY * (three_bodies or even_drag)

    def _draining(self, candidate: int) -> float:
        """The price, with that sign of the coefficient, of taking from an amount that has run out."""
        system, limits = self.system, dict.fromkeys(self.assumed.amounts, (0.0, math.inf))
        signs = safe_signs(system, system.term(candidate), system.actions[candidate].tolist(), limits)
        return -ASSUMPTION_PENALTY * sum(signs)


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


def _saturated(factor: Expr, shape: Expr) -> float:
    """The degree of the part of `factor` that stands in the denominator of `shape` too, so that the two level off."""
    below = {part for _, part in shape.args[1].summands()} if shape.op == "truediv" else set()
    parts = {factor, *factor.args} if len(below) > 1 else set()
    return max((degree(part, ()) for part in parts & below), default=0.0)


def _acts_on(term: Expr, changes: np.ndarray, system: System) -> bool:
    """Whether it contains a state that it changes."""
    derivatives = system.space.derivatives if system.space else {}
    contained = [system.states.index(name) for name in term.names if name in system.states]
    return bool(changes[contained + [derivatives[name][0] for name in term.names if name in derivatives]].any())


def _family(term: Expr) -> frozenset[str]:
    ops = {"sin" if node.op == "cos" else node.op for node in term.walk()}
    return frozenset(ops & {*_FUNCTIONS, "truediv"})
