"""The terms of a partial differential equation that are the derivative of a flux."""

from dataclasses import dataclass

import numpy as np

from ..formulas.expression import Expr, symbol
from .space import Orders, Space


@dataclass(frozen=True)
class PowerFlux:
    """u**(power + 1) / (power + 1) for one `field` u, whose first derivative of the `orders` is u**power * u_x."""

    field: int
    power: int
    orders: Orders

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return u ** (self.power + 1) / (self.power + 1)


def flux_of(term: Expr, space: Space) -> PowerFlux | None:
    """That of a term such as u*u_x or u**2*u_y, and None for any other."""
    if term.op != "mul":
        return None
    for factor, slope in (term.args, term.args[::-1]):
        if slope.op != "name" or slope.value not in space.derivatives:
            continue
        field, orders = space.derivatives[slope.value]
        base, power = factor, 1
        if factor.op == "pow" and factor.args[1].op == "number":
            base, power = factor.args[0], factor.args[1].value
        if sum(orders) == 1 and base == symbol(space.fields[field]) and power >= 1 and power % 1 == 0:
            return PowerFlux(field, int(power), orders)
    return None
