"""A partial differential equation with numbers in it, as the solvers take it. Fields are (U, ...) here."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..formulas.expression import ZERO, Expr, evaluate, number, substitute, symbol
from ..models.expansion import expand
from ..models.space import Space
from ..models.system import System


def first_order(system: System, p: np.ndarray) -> tuple[System, np.ndarray]:
    """The same model, of first order in time. If it is of second, the rates of its fields follow them as states."""
    assert system.space is not None
    velocities = system.space.velocities
    if not velocities:
        return system, p
    states, (m, constants) = (*system.states, *velocities), system.split(p)
    reduced = replace(
        system,
        states=states,
        known=(*map(symbol, velocities), *system.known),
        searched=(False,) * len(velocities) + system.searched,
        inputs=tuple(name for name in system.inputs if name not in velocities),
        space=Space(system.space.axes, states),
    )
    return reduced, np.concatenate([np.hstack([np.zeros_like(m), m]).ravel(), constants])


@dataclass(frozen=True)
class FieldEquations:
    """Equations of first order in time on an even grid. `terms` has {term: coefficient} for each field."""

    space: Space
    terms: tuple[dict[Expr, float], ...]

    @classmethod
    def of(cls, system: System, p: np.ndarray) -> "FieldEquations":
        system, p = first_order(system, p)
        assert system.space is not None
        equations = expand(system, p).values()
        return cls(system.space.evened, tuple({term: c.value for term, c in terms.items()} for terms in equations))

    @cached_property
    def formulas(self) -> list[Expr]:
        return [sum((number(value) * term for term, value in terms.items()), ZERO) for terms in self.terms]

    @cached_property
    def names(self) -> set[str]:
        return {name for formula in self.formulas for name in formula.names}

    def values(self, t: float, u: np.ndarray) -> dict[str, float | np.ndarray]:
        """What the names in the formulas stand for."""
        return {name: t if name == "t" else self.space.variable(name, u) for name in self.names}

    def rates(self, t: float, u: np.ndarray) -> np.ndarray:
        values, rates = self.values(t, u), np.empty(u.shape)
        for h, formula in enumerate(self.formulas):
            rates[h] = evaluate(formula, values, np)
        return rates

    def reversed(self) -> "FieldEquations":
        """The equations in a time that runs backward, which is -t."""
        backward = {"t": -symbol("t")}
        terms = tuple({substitute(term, backward): -value for term, value in each.items()} for each in self.terms)
        return FieldEquations(self.space, terms)

    def order(self, field: str, axis: int) -> int:
        """That of the highest derivative of a field along an axis, in any equation."""
        derivatives = (self.space.derivatives[name] for name in self.names if name in self.space.derivatives)
        return max((orders[axis] for h, orders in derivatives if self.space.fields[h] == field), default=0)

    def layers(self, field: str, axis: int) -> int:
        """How many boundary conditions a field takes at each end of an axis, at most."""
        return 0 if self.space.axes[axis].periodic else math.ceil(self.order(field, axis) / 2)
