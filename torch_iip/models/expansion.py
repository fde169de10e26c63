"""A system with numbers in it, written out as coefficients times terms."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ..formulas.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    derivative,
    evaluate,
    in_run,
    is_test,
    number,
    substitute,
    symbol,
)
from .domain import rate_state
from .doses import SMALLEST_UNIT_FACTOR
from .parts import AlgebraicState, Jump
from .system import System


@dataclass(frozen=True)
class Coefficient:
    """The number before a term, and its gradient with respect to the system's parameters."""

    value: float
    gradient: np.ndarray


def expand(
    system: System, p: np.ndarray, digits: int = 17, resolutions: Mapping[str, float] | None = None
) -> dict[str, dict[Expr, Coefficient]]:
    """Each equation's non-zero terms, known and found alike.

    Parameters inside a term are rounded to `digits`, or to as many more as it takes to show their `resolutions`.
    """
    m, parameters = system.split(p)
    values = dict(zip(system.constant_names, parameters, strict=True))
    own_digits = dict.fromkeys(values, digits)
    for name, resolution in (resolutions or {}).items():
        if 0 < resolution < abs(values[name]):
            needed = math.floor(math.log10(abs(values[name]))) - math.floor(math.log10(resolution)) + 1
            own_digits[name] = max(digits, needed)
    equations, places = {}, {name: m.size + i for i, name in enumerate(values)}
    for h, state in enumerate(system.states):
        if state in system.algebraic_names or _is_of_second_order(system, state):
            continue
        parts = []
        for sign, summand in system.known[h].summands():
            factor, term = _factor(summand, values)
            gradient = np.zeros(len(p))
            for name in factor.names:
                gradient[places[name]] = sign * evaluate(derivative(factor, name), values, np)
            parts.append((term, sign * evaluate(factor, values, np), gradient))
        for index in np.flatnonzero(m.ravel() * (changes := system.actions[:, h])).tolist():
            parts.append((system.term(index), p[index] * changes[index], np.eye(1, len(p), index)[0] * changes[index]))
        terms: dict[Expr, Coefficient] = {}
        for term, value, gradient in parts:
            before = terms.get(key := _numbered(term, values, own_digits), Coefficient(0.0, np.zeros(len(p))))
            terms[key] = Coefficient(before.value + float(value), before.gradient + gradient)
        equations[system.field_of(state)] = {term: each for term, each in terms.items() if each.value != 0}
    return equations


def _is_of_second_order(system: System, state: str) -> bool:
    """Such a field is shown with the equation of its rate, as in u_tt = c**2*u_xx."""
    return system.domain is not None and rate_state(state) in system.states


def bare_terms(formula: Expr, parameters: Collection[str]) -> list[Expr]:
    """The summands of a formula, without their factors in the parameters."""
    return [_factor(summand, parameters)[1] for _, summand in formula.summands()]


def term_table(system: System, p: np.ndarray) -> dict[str, dict[str, float]]:
    """The equations as {state: {term: coefficient}}."""
    equations = expand(system, p, digits=8)
    return {state: {str(term): c.value for term, c in terms.items()} for state, terms in equations.items()}


def equation_lines(
    system: System, p: np.ndarray, digits: int = 5, resolutions: Mapping[str, float] | None = None
) -> list[str]:
    """The equations as text that the equation language reads back, rounded as by `expand`."""
    lines = []
    for state, terms in expand(system, p, digits, resolutions).items():
        right = ""
        for term, coefficient in terms.items():
            product = _product(_rounded(abs(coefficient.value), digits), term)
            if right:
                right += " - " if coefficient.value < 0 else " + "
            elif coefficient.value < 0:
                right = "-"
            right += str(product)
        lines.append(f"{system.rate_name(state)} = {right or 0}")
    return lines


def form_lines(system: System) -> list[str]:
    """A model that is given in full as the language writes it, with the names of its parameters."""
    lines = _rate_lines(system)
    lines += [f"{name} = {formula}" for name, formula in system.outputs if formula != symbol(name)]
    lines += [_algebraic_line(state, str) for state in system.algebraic]
    return lines + [f"{c.state}({c.time:.15g}) = {c.value}" for c in system.conditions]


def _rate_lines(system: System) -> list[str]:
    rates = dict(zip(system.states, system.known, strict=True))
    shown = (state for state in system.differential_states if not _is_of_second_order(system, state))
    return [f"{system.rate_name(state)} = {rates[state]}" for state in shown]


def as_numbers(system: System, p: np.ndarray, digits: int = 17) -> dict[str, Expr]:
    """The value of each named parameter, to substitute in a formula."""
    values = zip(system.constant_names, system.split(p)[1], strict=True)
    return {name: _rounded(value, digits) for name, value in values}


def written_lines(system: System) -> list[str]:
    """A model that is given in full, with all its statements, and with the names of its parameters."""
    return _rate_lines(system) + statement_lines(system, None) + _variation_lines(system)


def _variation_lines(system: System) -> list[str]:
    lines = [f"{constant.name} = 0" for constant in system.constants if constant.lower == constant.upper == 0]
    sizes = Counter(effect.block for effect in system.population.effects)
    groups: dict[tuple[int | None, bool], list[str]] = {}
    for effect in system.population.effects:
        block = effect.block if sizes[effect.block] > 1 else None
        groups.setdefault((block, effect.is_logarithmic), []).append(effect.parameter)
    for (block, is_logarithmic), names in groups.items():
        line = f"{', '.join(names)} {'vary' if len(names) > 1 else 'varies'}"
        lines.append(line + ("" if block is None else " together") + ("" if is_logarithmic else " normally"))
    return lines


def statement_lines(system: System, p: np.ndarray | None, digits: int = 5) -> list[str]:
    """All that the model says beside its rates, as the language writes it. With no `p`, parameters keep their names."""
    numbers = {} if p is None else as_numbers(system, p, digits)

    def shown(formula: Expr) -> str:
        return str(substitute(formula, numbers))

    lines = [f"{name} = {shown(formula)}" for name, formula in system.outputs if formula != symbol(name)]
    lines += [_algebraic_line(state, shown) for state in system.algebraic]
    lines += ["; ".join(f"{c.state}({c.time:.15g}) = {shown(c.value)}" for c in system.conditions)]
    if system.domain:
        lines += system.domain.lines(shown)
    if system.preequilibration:
        values = ", ".join(f"{name} = {value:g}" for name, value in system.preequilibration.values)
        lines.append(f"steady state with {values}" if values else "steady state")
    for jump in system.jumps:
        modifiers = ""
        for word, formulas in jump_modifiers(jump):
            texts = (_in_words(substitute(f, numbers)) if word in ("if", "when") else shown(f) for f in formulas)
            modifiers += f" {word} {', '.join(texts)}"
        for state, amount in jump.changes:
            amount = substitute(amount, numbers)
            if jump.absorbed is not None and p is not None:
                amount = _with_its_bioavailability(amount, substitute(jump.absorbed, numbers), digits)
            lines.append(f"{state} += {amount}{modifiers}")
    for noise in system.stated_noise:
        if noise.family != "counts":
            measured = f"log({noise.output})" if noise.logarithmic else noise.output
            lines.append(f"sd({measured}) = {shown(noise.sd)}")
    return list(filter(None, lines))


def jump_modifiers(jump: Jump) -> list[tuple[str, tuple[Expr, ...]]]:
    """The words that follow the amount of a jump, each with its formulas."""
    modifiers = {
        "over": () if jump.duration == ZERO else (jump.duration,),
        "at": jump.times,
        "when": (jump.trigger.test,) if jump.trigger else (),
        "after": () if jump.lag == ZERO else (jump.lag,),
        "if": () if jump.only_if == ONE else (jump.only_if,),
    }
    return [(word, formulas) for word, formulas in modifiers.items() if formulas]


def _in_words(test: Expr) -> str:
    """A test with `and`, `or` and `not`, which a formula holds as a product, a maximum and a difference."""
    if test.op not in ("mul", "max", "sub") or not is_test(test):
        return str(test)
    first, second = (f"({_in_words(arg)})" if arg.op == "max" != test.op else _in_words(arg) for arg in test.args)
    if test.op == "sub":
        return f"not ({second})" if test.args[1].op == "mul" else f"not {second}"
    return f"{first} {'and' if test.op == 'mul' else 'or'} {second}"


def _with_its_bioavailability(amount: Expr, absorbed: Expr, digits: int) -> Expr:
    """`amount` as the dose that is `absorbed` and a change of unit, which would merge once they are numbers."""
    is_product = all(node.op in ("mul", "name", "number") for node in absorbed.walk())
    ones = dict.fromkeys(absorbed.names, ONE)
    unit = substitute(amount, ones) / substitute(absorbed, ones)
    if not is_product or unit.op != "number" or not 0 < unit.value < math.inf:
        return amount
    if unit.value >= SMALLEST_UNIT_FACTOR:
        return absorbed * _rounded(unit.value, digits)
    return absorbed / _rounded(1 / unit.value, digits)


def _algebraic_line(state: AlgebraicState, shown: Callable[[Expr], str]) -> str:
    formula = state.residual.args[0] if state.residual.op == "sub" else ZERO
    is_explicit = state == AlgebraicState(state.name, formula - symbol(state.name)) and state.name not in formula.names
    if is_explicit and formula.looks_back:
        return f"{state.name} = {shown(formula)}"
    limits = {">=": state.lower, "<=": state.upper, "~": math.nan if state.start is None else state.start}
    choices = [f"{state.name} {relation} {value:.15g}" for relation, value in limits.items() if math.isfinite(value)]
    return "; ".join([f"0 = {shown(state.residual)} for {state.name}", *choices])


def reaction_rates(system: System, p: np.ndarray, run: int) -> dict[str, float | str]:
    """The rate of each reaction in one run. A rate that is no plain number is given as text."""
    exact, rounded = as_numbers(system, p), as_numbers(system, p, 5)
    rates = {reaction.text: in_run(reaction.rate, run) for reaction in system.reactions}
    if system.is_network:
        for index in np.flatnonzero(p[: system.coefficient_count]).tolist():
            rates[system.label(index)] = rates.get(system.label(index), ZERO) + float(p[index])
    return {
        text: value.value if (value := substitute(rate, exact)).op == "number" else str(substitute(rate, rounded))
        for text, rate in rates.items()
    }


def _rounded(value: float, digits: int) -> Expr:
    return number(float(f"{value:.{digits}g}"))


def _numbered(term: Expr, parameters: Mapping[str, float], digits: Mapping[str, int]) -> Expr:
    """Each part in the parameters alone, such as k**2, becomes a rounded number. Written ones keep their digits."""
    if term.op == "external" or parameters.keys().isdisjoint(term.names):
        return term
    if all(name in parameters for name in term.names):
        return _rounded(evaluate(term, parameters, np), max(digits[name] for name in term.names))
    return term.rebuilt([_numbered(arg, parameters, digits) for arg in term.args])


def _product(factor: Expr, term: Expr) -> Expr:
    """factor*term, grouped so that it prints with no needless brackets."""
    if term.op in ("mul", "truediv"):
        return apply(term.op, _product(factor, term.args[0]), term.args[1])
    return Expr("mul", (factor, term)) if term.op in ("add", "sub") else factor * term


def _factor(expr: Expr, parameters: Collection[str]) -> tuple[Expr, Expr]:
    """`expr` as a product of a part in the parameters alone and the rest."""
    if all(name in parameters for name in expr.names):
        return expr, ONE
    if expr.op == "partial":
        factor, rest = _factor(expr.args[0], parameters)
        if rest.op != "name" or rest.value == expr.value:
            return factor, expr.rebuilt([rest])
        is_derivative = re.search(f"_{expr.value}+$", rest.value)
        return factor, symbol(rest.value + expr.value if is_derivative else f"{rest.value}_{expr.value}")
    if expr.op not in ("neg", "mul", "truediv"):
        return ONE, expr
    factors, rests = zip(*(_factor(arg, parameters) for arg in expr.args), strict=True)
    return apply(expr.op, *factors), rests[0] if expr.op == "neg" else apply(expr.op, *rests)
