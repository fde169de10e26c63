"""A field by the method of lines, with its boundary conditions, under SciPy's LSODA or RK45.

A condition is imposed on the polynomial through the points nearest to its edge. That makes the outermost layers of
points an affine function of the others, and so their rates a linear function of the others' rates.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.integrate import LSODA, RK45
from scipy.interpolate import make_interp_spline

from ..models.edges import Edge
from ..models.space import difference_weights
from .field_equations import FieldEquations
from .field_options import FIELD_SOLVER, FieldAccuracy, Unfinished
from .field_shocks import ShockCapturing, can_form_shocks


class EdgeValues:
    """Fields (T, U, ...) at the times `t` (T,), of which only the edges are read. Outside those times they rest."""

    def __init__(self, t: np.ndarray, fields: np.ndarray) -> None:
        self.t, distinct = np.unique(t, return_index=True)
        self.fields = fields[distinct]

    def rate_at(self, points: tuple[int | slice, ...]) -> Callable[[float], np.ndarray | float]:
        """The rate of change of some of the `points` (U, ...), as a function of the time."""
        if len(self.t) < 2:
            return lambda _: 0.0
        rate = make_interp_spline(self.t, self.fields[:, *points], min(3, len(self.t) - 1)).derivative()
        return lambda time: rate(time) if self.t[0] <= time <= self.t[-1] else 0.0


class _Closure:
    """The outermost layers at one edge, as an affine function of the points within."""

    def __init__(self, equations: FieldEquations, edge: Edge) -> None:
        assert edge.conditions
        self.edge, self.field, self.layers = edge, equations.space.fields.index(edge.field), len(edge.conditions)
        self.width = self.layers + FIELD_SOLVER.edge_points
        step = equations.space.axes[edge.axis].step * (-1 if edge.is_upper else 1)
        cells = np.arange(self.width) + edge.offset
        rows = np.array(
            [
                difference_weights(cells, each.order) / step**each.order - each.exchange * difference_weights(cells, 0)
                for each in edge.conditions
            ]
        )
        inverse = np.linalg.inv(rows[:, : self.layers])
        self.matrix = -(inverse @ rows[:, self.layers :]).T
        self.constant = np.stack(np.broadcast_arrays(*(each.value for each in edge.conditions)), -1) @ inverse.T

    def impose(self, u: np.ndarray, is_rate: bool) -> None:
        lines = u[self.field].swapaxes(self.edge.axis, -1)
        inward = lines[..., ::-1] if self.edge.is_upper else lines
        inward[..., : self.layers] = inward[..., self.layers : self.width] @ self.matrix
        if not is_rate:
            inward[..., : self.layers] += self.constant


class MethodOfLines:
    """An edge that is not among the `edges`, or that has no known conditions, moves as `given` does, or else rests."""

    def __init__(self, equations: FieldEquations, edges: Sequence[Edge] = (), given: EdgeValues | None = None) -> None:
        self.space = equations.space
        self._interior = ShockCapturing(equations).rates if can_form_shocks(equations) else equations.rates
        self._closures = [_Closure(equations, edge) for edge in edges if edge.conditions]
        self._followed = []
        known = {(edge.field, edge.axis, edge.is_upper) for edge in edges if edge.conditions is not None}
        for edge in edges_of(equations):
            if (edge.field, edge.axis, edge.is_upper) not in known:
                layers = equations.layers(edge.field, edge.axis)
                outermost = slice(-layers, None) if edge.is_upper else slice(layers)
                points = (self.space.fields.index(edge.field), *[slice(None)] * edge.axis, outermost)
                self._followed.append((points, given.rate_at(points) if given else lambda _: 0.0))

    def rates(self, t: float, u: np.ndarray) -> np.ndarray:
        rates = self._interior(t, u)
        for points, rate in self._followed:
            rates[points] = rate(t)
        for closure in self._closures:
            closure.impose(rates, is_rate=True)
        return rates

    def frames(self, u: np.ndarray, t: np.ndarray, accuracy: FieldAccuracy) -> Iterator[np.ndarray]:
        """The fields at each of the times `t` after the first, at which they are `u`."""
        u = u.copy()
        for closure in self._closures:
            closure.impose(u, is_rate=False)

        def rate(elapsed: float, y: np.ndarray) -> np.ndarray:
            if not np.isfinite(y).all():
                raise Unfinished(y)
            return self.rates(t[0] + elapsed, y.reshape(u.shape, order="F")).ravel("F")

        tolerances = {"rtol": accuracy.tolerance, "atol": accuracy.tolerance * (np.abs(u).max() or 1.0)}
        # With the fields interleaved, the Jacobian on one bounded axis is a band. Any other is too wide to factorise.
        if len(self.space.axes) == 1 and not self.space.axes[0].periodic:
            band = min(FIELD_SOLVER.half_band * len(u), u.size - 1)
            solver = LSODA(rate, 0.0, u.ravel("F"), t[-1] - t[0], lband=band, uband=band, **tolerances)
        else:
            solver = RK45(rate, 0.0, u.ravel("F"), t[-1] - t[0], **tolerances)
        for elapsed in t[1:] - t[0]:
            most = min(solver.nfev + FIELD_SOLVER.evaluations_per_step * accuracy.max_steps, accuracy.max_evaluations)
            while solver.t < elapsed:
                solver.step()
                if solver.status == "failed" or solver.nfev > most or not math.isfinite(solver.y.sum()):
                    raise Unfinished(solver.y)
            yield solver.dense_output()(elapsed).reshape(u.shape, order="F") if elapsed else u


def edges_of(equations: FieldEquations) -> list[Edge]:
    """The edges that may need a condition, as yet without one."""
    return [
        Edge(field, axis, is_upper)
        for field in equations.space.fields
        for axis in range(len(equations.space.axes))
        for is_upper in (False, True)
        if equations.layers(field, axis)
    ]
