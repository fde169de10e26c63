"""The interval on which a written partial differential equation holds, its boundary conditions, and its derivatives.

The derivative of a field is a name, such as u_xx. That of any other formula is a node with the op "partial".
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from enum import IntEnum

from ..formulas.expression import ZERO, Expr, gradient, symbol, total

# Beams and the equation of Cahn and Hilliard need four derivatives.
MAX_SPACE_ORDER = 4
# The data may reach beyond a boundary by this share of their extent, as they do beyond 3.1415.
OVERHANG = 1e-3
# As the value of an initial or a boundary condition, it stands for what was measured there.
MEASURED = symbol("data")


def rate_state(field: str) -> str:
    """The state that holds the rate of a field whose equation is of second order in time."""
    return f"{field}_t"


class End(IntEnum):
    """An end of the interval, as an index."""

    LEFT = 0
    RIGHT = 1


@dataclass(frozen=True)
class BoundaryCondition:
    """At one `end`, the derivative of this `order` of a `field` equals `value`. It was written `left` = `right`."""

    end: End
    field: str
    order: int
    value: Expr
    left: Expr
    right: Expr


@dataclass(frozen=True)
class Domain:
    """An interval of the `coordinate`.

    Attributes:
        ends: each is a number, which may be infinite, or a parameter.
        is_periodic: whether the two ends are one place.
        profiles: the columns that vary with the place and not with the time.
    """

    coordinate: str
    ends: tuple[Expr, Expr]
    conditions: tuple[BoundaryCondition, ...] = ()
    is_periodic: bool = False
    profiles: tuple[str, ...] = ()

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return (*(condition.value for condition in self.conditions), *self.ends)

    def derivative_name(self, field: str, order: int) -> str:
        return f"{field}_{self.coordinate * order}" if order else field

    def derivatives(self, fields: Collection[str]) -> dict[str, tuple[str, int]]:
        """{name: (field, order)} for these fields themselves, and for their derivatives."""
        orders = range(2 * MAX_SPACE_ORDER + 1)
        return {self.derivative_name(field, order): (field, order) for field in fields for order in orders}

    def expanded(self, formula: Expr, fields: Collection[str]) -> Expr:
        """`formula` with the chain rule applied, so that only the fields are differentiated.

        A profile counts as level, which leaves the highest derivative of each field as it is.
        """
        if not formula.args:
            return formula
        args = [self.expanded(arg, fields) for arg in formula.args]
        if formula.op != "partial":
            return formula.rebuilt(args)
        partials, derivatives = gradient(args[0]), self.derivatives(fields)
        parts = [partials.get(self.coordinate, ZERO)]
        for name, partial in partials.items():
            if name in derivatives:
                field, order = derivatives[name]
                parts.append(partial * symbol(self.derivative_name(field, order + 1)))
        return total(parts)

    def order_in(self, formula: Expr, field: str, fields: Collection[str]) -> int:
        """That of the highest derivative of `field` in `formula`."""
        derivatives = self.derivatives([field])
        names = self.expanded(formula, fields).names
        return max((derivatives[name][1] for name in names if name in derivatives), default=0)

    def place(self, end: End, shown: Callable[[Expr], str] = str) -> str:
        """One end as the language writes it."""
        where = self.ends[end]
        is_infinite = where.op == "number" and math.isinf(where.value)
        return f"{self.coordinate} = {where.value if is_infinite else shown(where)}"

    def lines(self, shown: Callable[[Expr], str] = str) -> Iterator[str]:
        """The boundary conditions as the language writes them."""
        for each in self.conditions:
            yield f"{shown(each.left)} = {shown(each.right)} at {self.place(each.end, shown)}"
