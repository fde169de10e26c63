"""A law with its brackets multiplied out, so that its terms are those that a sparse search would report."""

import functools
import operator
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from ..formulas.expression import ONE, Expr, apply, symbol, total
from ..models.system import System

# A higher power of a sum reads better as it is.
_POWERS = (2, 3)


class _Product(NamedTuple):
    """A `coefficient` in the parameters alone, times `factors`, over `divisors`."""

    coefficient: Expr
    factors: tuple[Expr, ...] = ()
    divisors: tuple[Expr, ...] = ()

    def times(self, other: "_Product") -> "_Product":
        coefficient = self.coefficient * other.coefficient
        return _Product(coefficient, self.factors + other.factors, self.divisors + other.divisors)


def multiplied_out(system: System) -> System:
    """The same model, with each rate a sum of products: r*x*(1 - x/K) becomes r*x - r/K*x**2."""
    order = [symbol(name) for name in (*system.states, *system.inputs)]
    variables = {*system.states, *system.inputs, *system.spatial_names, "t"}

    def written(product: _Product) -> Expr:
        powers = Counter(sorted(product.factors, key=lambda each: order.index(each) if each in order else len(order)))
        term = functools.reduce(
            operator.mul, (base**power if power > 1 else base for base, power in powers.items()), ONE
        )
        return product.coefficient * functools.reduce(operator.truediv, product.divisors, term)

    rates = (total([written(product) for product in _products(rate, variables)]) for rate in system.known)
    return replace(system, known=tuple(rates))


def _products(expr: Expr, variables: set[str]) -> list[_Product]:
    if variables.isdisjoint(expr.names):
        return [_Product(expr)]
    if expr.op in ("add", "sub", "neg"):
        parts = ((sign, product) for sign, part in expr.summands() for product in _products(part, variables))
        return [product if sign > 0 else product._replace(coefficient=-product.coefficient) for sign, product in parts]
    if expr.op == "mul":
        return _cross(*(_products(arg, variables) for arg in expr.args))
    if expr.op == "truediv":
        numerator, divisor = expr.args
        inverse = _Product(ONE / divisor) if variables.isdisjoint(divisor.names) else _Product(ONE, (), (divisor,))
        return _cross(_products(numerator, variables), [inverse])
    if expr.op == "log" and expr.args[0].op == "truediv" and variables.isdisjoint(expr.args[0].args[0].names):
        numerator, divisor = expr.args[0].args
        return _products(apply("log", numerator) - apply("log", divisor), variables)
    if expr.op == "pow" and expr.args[1].op == "number" and expr.args[1].value in _POWERS:
        return functools.reduce(_cross, (_products(expr.args[0], variables) for _ in range(int(expr.args[1].value))))
    return [_Product(ONE, (expr,))]


def _cross(first: list[_Product], second: list[_Product]) -> list[_Product]:
    return [one.times(other) for one in first for other in second]
