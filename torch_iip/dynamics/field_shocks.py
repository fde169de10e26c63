"""Shock capturing, for nonlinear equations of first order in space, whose solutions may become discontinuous.

Derivatives are differences of values at the faces between cells, where WENO reconstructs them from either side. A term
such as u*u_x is differenced as the derivative of its flux, so that a shock moves at the right speed. The dissipation
of the local Lax-Friedrichs flux acts on the jump at each face, which is of fifth order where the field is smooth.

Reference: Jiang and Shu (1996), Efficient implementation of weighted ENO schemes, J. Comput. Phys. 126.
"""

import numpy as np

from ..formulas.expression import derivative, evaluate
from ..models.fluxes import flux_of
from .field_equations import FieldEquations


def can_form_shocks(equations: FieldEquations) -> bool:
    """Whether nothing smooths the fields, and the speed at which they travel depends on them."""
    derivatives = equations.space.derivatives
    orders = {name: sum(derivatives[name][1]) for name in equations.names if name in derivatives}
    if max(orders.values(), default=0) != 1:
        return False
    speeds = (derivative(formula, name) for formula in equations.formulas for name in orders if orders[name])
    return any(name in derivatives for speed in speeds for name in speed.names)


class ShockCapturing:
    """The rates of such equations."""

    def __init__(self, equations: FieldEquations) -> None:
        self.equations, self.space = equations, equations.space
        self._fluxes = {term: flux_of(term, self.space) for terms in equations.terms for term in terms}
        # For each axis, the formulas whose sizes add up to a bound on the speeds along it.
        self._speeds = [
            [
                derivative(formula, f"{field}_{axis.name}")
                for formula in equations.formulas
                for field in self.space.fields
            ]
            for axis in self.space.axes
        ]

    def rates(self, t: float, u: np.ndarray) -> np.ndarray:
        faces = [[self._at_faces(field, axis) for field in u] for axis in range(len(self.space.axes))]
        values: dict[str, float | np.ndarray] = {"t": t}
        for name in self.equations.names - {"t"}:
            field, orders = self.space.derivatives.get(name, (0, ()))
            if any(orders):
                values[name] = self._divergence(faces[orders.index(1)][field].mean(0), orders.index(1))
            else:
                values[name] = self.space.variable(name, u)
        rates = np.zeros(u.shape)
        for h, terms in enumerate(self.equations.terms):
            for term, coefficient in terms.items():
                if flux := self._fluxes[term]:
                    axis = flux.orders.index(1)
                    rates[h] += coefficient * self._divergence(self._at_faces(flux(u[flux.field]), axis).mean(0), axis)
                else:
                    rates[h] += coefficient * evaluate(term, values, np)
        for axis, formulas in enumerate(self._speeds):
            speed = sum((np.abs(evaluate(each, values, np)) for each in formulas), np.zeros(self.space.shape))
            beside = self._padded(speed, axis, 1)
            fastest = np.maximum(beside[..., :-1], beside[..., 1:])
            for h, (before, after) in enumerate(faces[axis]):
                rates[h] += self._divergence(fastest / 2 * (after - before), axis)
        return rates

    def _at_faces(self, values: np.ndarray, axis: int) -> np.ndarray:
        """(2, ..., faces) the values just before and just after each face between cells, the outer ones included."""
        lines = self._padded(values, axis, 3)
        before, after = _reconstructed(np.array([lines[..., :-1], lines[..., :0:-1]]))
        return np.array([before, after[..., ::-1]])

    def _divergence(self, at_faces: np.ndarray, axis: int) -> np.ndarray:
        return (np.diff(at_faces) / self.space.axes[axis].step).swapaxes(axis, -1)

    def _padded(self, values: np.ndarray, axis: int, count: int) -> np.ndarray:
        """With that axis last, and `count` more cells at each of its ends."""
        size = self.space.axes[axis].size
        cells = np.arange(-count, size + count)
        return values.swapaxes(axis, -1)[
            ..., cells % size if self.space.axes[axis].periodic else cells.clip(0, size - 1)
        ]


def _reconstructed(lines: np.ndarray) -> np.ndarray:
    """WENO5: the value at the face that follows the middle of each five points, from the smoothest parabolas there."""
    a, b, c, d, e = (lines[..., first : lines.shape[-1] - 4 + first] for first in range(5))
    parabolas = np.array([2 * a - 7 * b + 11 * c, -b + 5 * c + 2 * d, 2 * c + 5 * d - e]) / 6
    curvatures = np.array([a - 2 * b + c, b - 2 * c + d, c - 2 * d + e])
    slopes = np.array([a - 4 * b + 3 * c, b - d, 3 * c - 4 * d + e])
    roughness = 13 / 12 * curvatures**2 + slopes**2 / 4
    # Jiang and Shu's floor of 1e-6 is for a field of unit size.
    size = np.ptp(lines)
    weights = np.reshape([0.1, 0.6, 0.3], (3, *[1] * lines.ndim)) / (1e-6 + roughness / (size**2 + 1e-300)) ** 2
    return (weights * parabolas).sum(0) / weights.sum(0)
