"""Whether a written partial differential equation has one solution that depends continuously on its data.

The highest derivative of a field in its own equation decides. Its order is the number of boundary conditions, and the
sign of its coefficient tells diffusion from backward diffusion, a wave from Laplace's equation, and inflow from
outflow. The coefficient is tried at measured values, with the parameters of the signs that they are presumed to have.

Reference: Kreiss and Lorenz, Initial-Boundary Value Problems and the Navier-Stokes Equations, 1989.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..formulas.expression import RUN, ZERO, Expr, derivative, evaluate, total
from .domain import MAX_SPACE_ORDER, Domain, End, rate_state
from .system import System

# The coefficient is tried at so many points, with parameters that scatter over so many decades either way.
_TRIALS, _DECADES = 200, 6.0


def well_posed(system: System, columns: Mapping[str, np.ndarray]) -> System:
    """`system` with a bound at zero on each parameter whose other sign would make it ill-posed.

    Args:
        columns: (rows,) the time, the place and each column of the data.

    Raises:
        InputError: if it is ill-posed as it is written, or its boundary conditions do not suit it.
    """
    equations = [_FieldEquation(system, field, columns) for field in system.fields]
    if not any(each.order_of(other.field) for each in equations for other in equations):
        x = equations[0].domain.coordinate
        raise InputError(
            f"No equation has a derivative in space, which is written as in u_{x}{x} or (D*u_{x})_{x}. "
            "For an ordinary differential equation, use discover."
        )
    signed: set[str] = set()
    for equation in equations:
        signed |= equation.check_sign()
    for equation in equations:
        equation.check_conditions([other for other in equations if other is not equation])
    constants = (
        replace(each, lower=0.0) if each.name in signed and each.lower < 0 < each.upper else each
        for each in system.constants
    )
    return replace(system, constants=tuple(constants))


def _is_singular_at(system: System, end: End) -> bool:
    """Whether an equation divides by the coordinate, and that is zero at this end, as at the centre of a sphere."""
    assert system.domain is not None
    divisors = (node.args[1] for rate in system.known for node in rate.walk() if node.op == "truediv")
    x = system.domain.coordinate
    return system.domain.ends[end] == ZERO and any(_vanishes_with(divisor, x) for divisor in divisors)


def _vanishes_with(formula: Expr, name: str) -> bool:
    if formula.op in ("mul", "pow", "truediv"):
        factors = formula.args if formula.op == "mul" else formula.args[:1]
        return any(_vanishes_with(factor, name) for factor in factors)
    return formula.op == "name" and formula.value == name


class _FieldEquation:
    """That of one field, with every term that a search may add."""

    def __init__(self, system: System, field: str, columns: Mapping[str, np.ndarray]) -> None:
        assert system.domain is not None
        self.system, self.field, self.columns = system, field, columns
        self.domain: Domain = system.domain
        self.is_wave = rate_state(field) in system.states
        index = system.states.index(rate_state(field) if self.is_wave else field)
        self.known = system.known[index]
        offered = [system.term(each) for each in system.candidates if system.actions[each, index]]
        self.whole = total([self.known, *offered])
        self.order = self.order_of(field)
        self.highest = self.domain.derivative_name(field, self.order)
        self.left_side = f"{field}_tt" if self.is_wave else f"{field}_t"

    def order_of(self, field: str) -> int:
        return self.domain.order_in(self.whole, field, self.system.states)

    def check_sign(self) -> set[str]:
        """Returns the parameters each of which alone decides the sign of the highest derivative."""
        if self.order > MAX_SPACE_ORDER:
            raise InputError(f"The highest derivative in space is the fourth, and {self.left_side} has {self.highest}.")
        if self.order % 2 and self.is_wave:
            raise InputError(
                f"The equation for {self.left_side} is ill-posed: with {self.highest} as its highest derivative, short "
                "waves grow without limit. A wave needs a second or a fourth derivative in space."
            )
        if self.order not in (2, 4):
            return set()
        right_sign = 1 if self.order == 2 else -1
        signs = self._signs()
        if (signs == -right_sign).any() and not (signs == right_sign).any():
            raise InputError(
                f"The equation for {self.left_side} is ill-posed: the coefficient of {self.highest} is "
                f"{'negative' if self.order == 2 else 'positive'}, so short waves grow without limit. Change its sign. "
                "Parameters count as positive, unless a bound or a starting value says otherwise."
            )
        flipping = (each for each in self.system.constants if not (each.start or 0) < 0)
        return {each.name for each in flipping if signs.any() and (self._signs(each.name) == -signs).all()}

    def _signs(self, reversed_name: str = "") -> np.ndarray:
        """Those of the coefficient of the highest derivative in many trials, with one parameter of the other sign."""
        system, rng = self.system, np.random.default_rng(0)
        coefficient = derivative(self.domain.expanded(self.known, system.states), self.highest)
        values: dict[str, object] = {RUN: 0}
        for name in coefficient.names:
            column = self.columns.get(name, np.ones(1))
            values.setdefault(name, rng.choice(column[~np.isnan(column)], _TRIALS))
        for each in system.constants:
            sign = -1 if each.upper <= 0 or (each.start or 0) < 0 else 1
            sizes = 10 ** rng.uniform(-_DECADES, _DECADES, _TRIALS)
            values[each.name] = -sign * sizes if each.name == reversed_name else sign * sizes
        with np.errstate(all="ignore"):
            return np.sign(np.nan_to_num(evaluate(coefficient, values, np) * np.ones(_TRIALS)))

    def check_conditions(self, others: list["_FieldEquation"]) -> None:
        domain = self.domain
        if domain.is_periodic:
            return
        if self.order == 3:
            raise InputError(f"With {self.highest} as its highest derivative, a field must wrap round: periodic=True.")
        # Two fields that each drive the other's rate, as pressure and velocity do, share their conditions.
        partners = [each for each in others if each.order_of(self.field) > each.order < self.order_of(each.field)]
        order = self.order
        if partners and order < self.order_of(partners[0].field):
            order = self.order_of(partners[0].field) + partners[0].order_of(self.field)
        fields = [self.field, *(each.field for each in partners[:1] if order > self.order)]
        own = [each for each in domain.conditions if each.field in (*fields, rate_state(self.field))]
        for condition in own:
            name, place = domain.derivative_name(condition.field, condition.order), domain.place(condition.end)
            if condition.order >= order:
                raise InputError(
                    f"The condition on {name} at {place} is one too many: the equation for {self.left_side} is of "
                    f"order {order} in space, so it takes {'none' if not order else 'only lower derivatives'}."
                )
            if _is_singular_at(self.system, condition.end) and (condition.order % 2 == 0 or condition.value != ZERO):
                raise InputError(
                    f"The equations divide by {domain.coordinate}, so at {place} only symmetry can hold: "
                    f"{domain.derivative_name(self.field, 1)} = 0. Put a well or a wire at its own radius."
                )
        counts = [sum(each.end == end for each in own) for end in End]
        if order == 1:
            self._check_inflow(counts)
        else:
            self._check_counts(counts, order, " or ".join(fields))

    def _check_counts(self, counts: list[int], order: int, fields: str) -> None:
        domain, needed = self.domain, math.ceil(order / 2)
        rule = f"Its equation is of order {order} in space, and takes {('one', 'two')[needed > 1]} at each end."
        flat = f"{domain.derivative_name(self.field, 1)} = 0"
        for end in sorted(End, key=lambda end: -counts[end]):
            if counts[end] > needed:
                raise InputError(
                    f"There are {counts[end]} boundary conditions on {fields} at {domain.place(end)}. {rule}"
                )
            if counts[end] < needed and not any(counts):
                raise InputError(
                    f"The boundary conditions on {fields} are missing. {rule} For no flux where the data end, add "
                    f"'{flat} at edges'. For a fixed value, add one like '{self.field} = 0 at {domain.place(end)}'."
                )
            if counts[end] < needed:
                raise InputError(
                    f"A boundary condition on {fields} is missing at the {end.name.lower()} end. {rule} Add one like "
                    f"'{flat} at {domain.place(end)}'. It may lie beyond the data, or at "
                    f"{domain.coordinate} = {('-inf', 'inf')[end]}."
                )

    def _check_inflow(self, counts: list[int]) -> None:
        signs = set(self._signs().tolist()) - {0.0}
        inflows = [end for end in End if signs != {(1.0, -1.0)[end]}]
        if sum(counts) != 1 or not any(counts[end] for end in inflows):
            raise InputError(
                f"The equation for {self.left_side} is of first order in space, so it takes one boundary condition, "
                f"where the flow enters, as in '{self.field} = 1 at {self.domain.place(inflows[0])}'. It has "
                f"{counts[End.LEFT]} at the left end and {counts[End.RIGHT]} at the right."
            )
