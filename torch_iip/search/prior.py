"""The complexity penalty: what a term must gain, in -2 log likelihood, to earn its place in a model.

It is -2 log of a prior over sets of terms, plus the cost of their parameters. For n measured values:

- Each fitted parameter costs log n, as in Schwarz's BIC.
- Choosing k of the c candidates in a group of like terms costs 2 log binomial(c, k), as in the extended BIC. A group
  that is not used costs nothing, so models from different libraries can be compared.
- Terms of high degree, parametric terms and terms that go against an assumption cost more (`options.PenaltyOptions`).

References:
    Schwarz (1978), Estimating the dimension of a model, Annals of Statistics 6.
    Chen and Chen (2008), Extended Bayesian information criteria for model selection with large model spaces,
    Biometrika 95.
"""

import itertools
import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import gammaln

from ..formulas.expression import COMPARISONS, FUNCTIONS, ONE, SWITCHES, Expr, evaluate, substitute, symbol
from ..models.candidates import safe_signs
from ..models.system import System
from .options import PENALTY
from .parametric_terms import ParametricTerm
from .tabu_search import FORBIDDEN, Penalties

_FUNCTIONS = (*FUNCTIONS, *SWITCHES, *COMPARISONS, "log10", "external")
# The penalty of a set that a search must leave, even for one with a forbidden sign.
EXCLUDED = 10 * FORBIDDEN


class TermGroup(NamedTuple):
    """The candidates that are one parametric term times different factors.

    Attributes:
        factors: the factor of each candidate.
        penalty: that of having any of them.
    """

    term: ParametricTerm
    factors: dict[Expr, Expr]
    penalty: float


@dataclass(frozen=True)
class Assumptions:
    """What the data suggest before any fit.

    Attributes:
        non_negative: states that cannot be negative.
        velocities: states that are the rates of others.
        complete: states whose known rate is all of it.
        latent: states that nothing measures or fixes.
        anchors: coefficients that are 1 and part of the known rates, to give those their scale.
    """

    non_negative: tuple[str, ...] = ()
    velocities: tuple[str, ...] = ()
    complete: tuple[str, ...] = ()
    latent: tuple[str, ...] = ()
    anchors: tuple[int, ...] = ()

    def held_back(self, system: System) -> np.ndarray:
        """The coefficients that are searched only after the rest have been found.

        They are those of a complete rate, and those that would let a latent state drift from its convention. Such a
        state could shrink to nothing in its anchor and act by another term of that equation, or stand for any function
        of itself unless it enters linearly.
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
    """The complexity penalty of every set of terms.

    Args:
        samples: the number of measured values.
        grown: the parametric terms that have been added to the library.

    Attributes:
        candidates: the parameters that may be chosen.
        shared: the parameters that every model has.
    """

    def __init__(
        self,
        system: System,
        samples: int,
        runs: int,
        assumed: Assumptions = Assumptions(),
        grown: tuple[TermGroup, ...] = (),
    ) -> None:
        self.system, self.assumed, self.grown, self._samples, self._runs = system, assumed, grown, samples, runs
        everywhere = {name for formula in system.formulas for name in formula.names}
        index = {name: system.coefficient_count + i for i, name in enumerate(system.constant_names)}
        self.shared = np.array([i for name, i in index.items() if name in everywhere], np.int64)
        self.shared = self.shared[~system.optional[self.shared]]
        self.candidates = np.setdiff1d(system.candidates, np.array(assumed.anchors, np.int64))
        self._own = {t: [index[n] for n in t.names if n in index and n not in everywhere] for t in system.terms}
        self._whole_exponents = {
            index[group.term.constants[-1].name]: group.term.whole_exponents for group in grown if group.term.constants
        }
        self._grown_by_term = {term: group for group in grown for term in group.factors}
        self._group, self._each, self._by_count = self._penalty_tables()
        self._against = self._sign_penalties()
        self._original = self._first_copies()
        self._freedom = samples - runs * (len(system.states) - len(system.conditions))

    def widened(self, system: System, grown: tuple[TermGroup, ...]) -> "Prior":
        """The prior of `system`, which also has the parametric terms `grown`."""
        return Prior(system, self._samples, self._runs, self.assumed, self.grown + grown)

    def support(self, free: np.ndarray) -> np.ndarray:
        """Those among the parameters `free` that were chosen."""
        return free[self.system.optional[free]]

    def form(self, free: np.ndarray) -> list[int]:
        """A key that is equal for models that differ only in which copy of a parametric term they hold."""
        return sorted(self._original[self.support(free)].tolist())

    def inner(self, chosen: np.ndarray) -> np.ndarray:
        """The parameters inside the terms among the parameters `chosen`, and that not every model has."""
        terms = map(self.system.term, chosen[chosen < self.system.coefficient_count])
        return np.array([index for term in terms for index in self._own[term]], np.int64)

    def free(self, support: np.ndarray) -> np.ndarray:
        """The parameters to fit for a set of candidates: those, and the other parameters that they need."""
        return np.unique(np.concatenate([support, self.shared, self.inner(support)])).astype(np.int64)

    def penalty(self, free: np.ndarray, p: np.ndarray | None = None) -> float:
        """The penalty of the model that fits `free`. Without the values `p`, the most plausible ones are assumed."""
        support = self.support(free)
        held = np.bincount(self._group[support], minlength=len(self._by_count))
        total = self._each[support].sum() + self._by_count[np.arange(len(held)), held].sum()
        total += PENALTY.copy * np.count_nonzero(self._original[support] != support)
        if p is not None:
            total += np.abs(self._against[self.drains(free, p)]).sum()
            total += PENALTY.assumption * sum(self._is_nearly_whole(index, p[index]) for index in free)
        if self.system.is_network and not self._keeps_mass(support):
            total += PENALTY.unbalanced_network
        return float(total + self._saturation(len(free)))

    def form_penalty(self, free: np.ndarray, p: np.ndarray) -> float:
        """-2 log of the prior of the model's form alone, without what BIC charges for the values of its parameters."""
        return self.penalty(free, p) - math.log(self._samples) * (len(free) - len(self.shared))

    def drains(self, free: np.ndarray, p: np.ndarray) -> list[int]:
        """The chosen terms that would take from a non-negative state that has run out."""
        return [i for i in self.support(free) if self._against[i] * p[i] > 0 and not self._is_fed(i, p)]

    def penalties(self, candidates: np.ndarray, size: int | None = None) -> Penalties:
        """The penalties of sets of `candidates`, for a tabu search. With `size`, any other size is excluded."""
        sizes = np.arange(len(candidates) + 2)
        by_size = self._saturation(sizes + len(self.shared))
        if size is not None:
            by_size = EXCLUDED * np.abs(sizes - size)
        return Penalties(
            self._each[candidates], self._group[candidates], self._by_count, by_size, self._against[candidates]
        )

    def term_penalty(self, factor: Expr, formula: Expr, changes: np.ndarray) -> float:
        """The penalty of `factor` times a parametric `formula` as one more term, apart from the choice of factor."""
        saturated = _saturated_degree(factor, formula)
        form = PENALTY.parametric_term + PENALTY.degree * (degree(factor, ()) - saturated)
        if saturated > 0:
            form -= PENALTY.saturation_discount
        penalty = math.log(self._samples) + form
        if not _acts_on(factor * formula, changes, self.system):
            penalty += PENALTY.foreign_term
        return penalty + self._wave_penalty(factor)

    def parametric_penalty(self, formula: Expr, parameters: int) -> float:
        """The penalty of using a parametric `formula` at all: for its parameters, its family and its variables."""
        variables, among = len(formula.names) - parameters, len(self.system.states + self.system.inputs)
        return (
            parameters * (math.log(self._samples) + PENALTY.nonlinear_parameter)
            + PENALTY.parametric_family
            + variables * (PENALTY.parametric_variable + 2 * math.log(among))
            + self._wave_penalty(formula)
        )

    def _penalty_tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fields `group`, `each` and `by_count` of `Penalties`, for all the parameters."""
        groups: dict[Hashable, int] = {}
        group, each = np.zeros(self.system.parameter_count, np.int64), np.zeros(self.system.parameter_count)
        entries = np.zeros(len(self.candidates) + 1)
        for candidate in self.candidates:
            kind, each[candidate], entry = self._classified(candidate)
            group[candidate] = groups.setdefault(kind, len(groups))
            entries[group[candidate]] = entry
        sizes = np.bincount(group[self.candidates], minlength=1)[:, None]
        held = np.minimum(np.arange(len(self.candidates) + 2), sizes)
        by_count = 2 * (gammaln(sizes + 1) - gammaln(held + 1) - gammaln(sizes - held + 1))
        by_count[:, 1:] += entries[: len(sizes), None]
        return group, each, by_count

    def _sign_penalties(self) -> np.ndarray:
        """For each parameter, the penalty of its implausible sign, with that sign.

        A sign is forbidden if a bound says so, and implausible if it drains a non-negative state that has run out.
        """
        system, limits = self.system, dict.fromkeys(self.assumed.non_negative, (0.0, math.inf))
        against = np.where(system.bounds[0] == 0, -FORBIDDEN, 0.0)
        if limits:
            for candidate in self.candidates[self.candidates < system.coefficient_count]:
                if not against[candidate]:
                    signs = safe_signs(system, system.term(candidate), system.actions[candidate].tolist(), limits)
                    against[candidate] = -PENALTY.assumption * sum(signs)
        return against

    def _first_copies(self) -> np.ndarray:
        """For each parameter, the first candidate that differs from it only in the names of its inner parameters."""
        system = self.system
        original = np.arange(system.parameter_count)
        if self.grown:
            firsts: dict[Hashable, int] = {}
            blank = dict.fromkeys(system.constant_names, symbol(" "))
            for candidate in self.candidates[self.candidates < system.coefficient_count]:
                key = substitute(system.term(candidate), blank), system.actions[candidate].tobytes()
                original[candidate] = firsts.setdefault(key, candidate)
        return original

    @np.errstate(all="ignore")
    def _is_fed(self, drain: int, p: np.ndarray) -> bool:
        """Whether a constant inflow makes up for what a term in one state alone takes from that state at zero."""
        system, (state, *others) = self.system, np.flatnonzero(self.system.actions[drain])
        values = dict(zip(system.constant_names, system.split(p)[1], strict=True))
        values[system.states[state]] = np.float64(0)
        if others or system.effects or ONE not in system.terms or not set(system.term(drain).names) <= values.keys():
            return False
        inflow = system.split(p)[0][system.terms.index(ONE), state]
        return bool(inflow > 0 and inflow + p[drain] * evaluate(system.term(drain), values, np) >= 0)

    def _is_nearly_whole(self, index: int, value: float) -> bool:
        """Whether the parameter is an exponent, and close to a whole number that makes its term a simpler one."""
        wholes = self._whole_exponents.get(index, ())
        return any(abs(value - whole) < PENALTY.whole_exponent_distance for whole in wholes)

    def _keeps_mass(self, support: np.ndarray) -> bool:
        """Whether the species can have masses that every reaction keeps, but for a plain inflow or outflow."""
        system = self.system
        steps = [i for i in support[support < system.coefficient_count] if not self._is_exchange[i]]
        changes = system.actions[steps]
        return not steps or nnls(changes, -changes.sum(1))[1] < 1e-9

    @cached_property
    def _is_exchange(self) -> np.ndarray:
        """(coefficients,) whether each is that of a reaction 0 -> X or X -> 0, with one molecule on its two sides."""
        system = self.system
        is_exchange = np.zeros(system.coefficient_count, bool)
        for index in range(system.coefficient_count):
            effect = system.effect(index)
            if effect is not None and effect.reaction:
                reactants = degree(system.term(index), ())
                products = reactants + sum(effect.changes)
                is_exchange[index] = reactants + products == 1
        return is_exchange

    def _saturation(self, fitted: int | np.ndarray) -> np.ndarray:
        """A model may not have so many parameters that it leaves the noise under two degrees of freedom."""
        return EXCLUDED * np.maximum(fitted - max(self._freedom - 2, len(self.shared)), 0.0)

    def _classified(self, candidate: int) -> tuple[Hashable, float, float]:
        """The key of a candidate's group, its own penalty, and the penalty of having any member of that group."""
        system, bic = self.system, math.log(self._samples)
        if candidate >= system.coefficient_count:
            return system.constants[candidate - system.coefficient_count].added_to, bic, 0.0
        term, effect, changes = system.term(candidate), system.effect(candidate), system.actions[candidate]
        if group := self._grown_by_term.get(term):
            formula = group.term.formula
            return formula, self.term_penalty(group.factors[term], formula, changes), group.penalty
        order, acts, inner = degree(term, system.constant_names), _acts_on(term, changes, system), len(self._own[term])
        extra = bic * inner + PENALTY.degree * order
        if not acts:
            extra += PENALTY.foreign_term
        each = bic + extra
        if effect is not None and effect.reaction:
            is_multiple = math.gcd(*changes.astype(int)) > 1
            if is_multiple:
                each += PENALTY.multiple_reaction
            return (order, acts, is_multiple, np.abs(changes).sum()), each, 0.0
        entry = self._implausibility(term, changes)
        return (order, acts, inner, _family(term), np.count_nonzero(changes), entry), each, entry

    def _wave_penalty(self, term: Expr) -> float:
        """The penalty of a trigonometric function of a state that is assumed not to be an angle."""
        arguments = {name for node in term.walk() if node.op in ("sin", "cos", "tan") for name in node.names}
        if arguments.isdisjoint(self.assumed.non_negative + self.assumed.velocities):
            return 0.0
        return PENALTY.assumption

    def _implausibility(self, term: Expr, changes: np.ndarray) -> float:
        """The penalty of such a function, of a collision of three species, and of a drag that ignores direction."""
        assumed, moved = self.assumed, itertools.compress(self.system.states, changes)
        three_bodies = set(term.names) <= set(assumed.non_negative) and not _family(term) and degree(term, ()) > 2
        even_drag = any(term == symbol(state) ** 2 for state in moved if state in assumed.velocities)
        penalty = self._wave_penalty(term)
        if three_bodies or even_drag:
            penalty += PENALTY.assumption
        return penalty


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
    if term.op in (*_FUNCTIONS, "pow"):
        return max(inner, default=0.0) + 1
    return max(inner, default=0.0)


def _saturated_degree(factor: Expr, formula: Expr) -> float:
    """The degree of the part of `factor` that is also a summand of the denominator, so that the product levels off."""
    if formula.op != "truediv":
        return 0.0
    below = {part for _, part in formula.args[1].summands()}
    if len(below) < 2:
        return 0.0
    return max((degree(part, ()) for part in {factor, *factor.args} & below), default=0.0)


def _acts_on(term: Expr, changes: np.ndarray, system: System) -> bool:
    """Whether the term contains a state that it changes."""
    derivatives = system.space.derivatives if system.space else {}
    contained = [system.states.index(name) for name in term.names if name in system.states]
    if system.space:
        contained += [h for h, velocity in enumerate(system.space.velocities) if velocity in term.names]
    return bool(changes[contained + [derivatives[name][0] for name in term.names if name in derivatives]].any())


def _family(term: Expr) -> frozenset[str]:
    """The functions in a term, with sine and cosine as one, and division as another."""
    ops = {"sin" if node.op == "cos" else node.op for node in term.walk()}
    return frozenset(ops & {*_FUNCTIONS, "truediv"})
