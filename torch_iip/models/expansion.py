"""A system with numbers in it, written out as coefficients times terms."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..formulas.expression import ONE, Expr, apply, derivative, evaluate, number, substitute
from .system import System


@dataclass(frozen=True)
class Coefficient:
    """The number before a term, and its gradient with respect to the system's parameters."""

    value: float
    gradient: np.ndarray


def expand(system: System, p: np.ndarray, digits: int = 17) -> dict[str, dict[Expr, Coefficient]]:
    """Each equation's non-zero terms, known and found alike. Constants inside a term are rounded to `digits`."""
    m, constants = system.split(p)
    values = dict(zip(system.constant_names, constants, strict=True))
    rounded = {name: number(float(f"{value:.{digits}g}")) for name, value in values.items()}
    equations = {}
    for h, state in enumerate(system.states):
        parts = []
        for sign, summand in system.known[h].summands():
            factor, term = _factor(summand, values)
            gradient = np.zeros(len(p))
            gradient[m.size :] = [sign * evaluate(derivative(factor, name), values, np) for name in values]
            parts.append((term, sign * evaluate(factor, values, np), gradient))
        for j in np.flatnonzero(m[:, h]):
            parts.append((system.terms[j], m[j, h], np.eye(1, len(p), j * m.shape[1] + h)[0]))
        terms: dict[Expr, Coefficient] = {}
        for term, value, gradient in parts:
            before = terms.get(key := substitute(term, rounded), Coefficient(0.0, np.zeros(len(p))))
            terms[key] = Coefficient(before.value + float(value), before.gradient + gradient)
        equations[state] = {term: coefficient for term, coefficient in terms.items() if coefficient.value != 0}
    return equations


def term_table(system: System, p: np.ndarray) -> dict[str, dict[str, float]]:
    """{state: {term: coefficient}}"""
    equations = expand(system, p, digits=8)
    return {state: {str(term): c.value for term, c in terms.items()} for state, terms in equations.items()}


def equation_lines(system: System, p: np.ndarray, digits: int = 5) -> list[str]:
    """The equations as text that the equation language reads back."""
    lines = []
    for state, terms in expand(system, p, digits).items():
        text = ""
        for term, coefficient in terms.items():
            product = _product(number(float(f"{abs(coefficient.value):.{digits}g}")), term)
            text += f" {'-' if coefficient.value < 0 else '+'} {product}"
        right = f"-{text[3:]}" if text.startswith(" - ") else text[3:]
        lines.append(f"{system.rate_name(state)} = {right or 0}")
    return lines


def _product(factor: Expr, term: Expr) -> Expr:
    """factor*term, grouped so that it prints with no needless brackets."""
    if term.op in ("mul", "truediv"):
        return apply(term.op, _product(factor, term.args[0]), term.args[1])
    return Expr("mul", (factor, term)) if term.op in ("add", "sub") else factor * term


def _factor(expr: Expr, constants: Collection[str]) -> tuple[Expr, Expr]:
    """`expr` as a product of a part in the constants alone and the rest."""
    if all(name in constants for name in expr.names):
        return expr, ONE
    if expr.op not in ("neg", "mul", "truediv"):
        return ONE, expr
    factors, rests = zip(*(_factor(arg, constants) for arg in expr.args), strict=True)
    return apply(expr.op, *factors), rests[0] if expr.op == "neg" else apply(expr.op, *rests)
