"""What `discover_pde` returns for fields on a grid."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.arrays import finite
from ..dynamics.field_differences import EdgeValues, MethodOfLines, edges_of
from ..dynamics.field_equations import FieldEquations, first_order
from ..dynamics.field_options import FieldAccuracy
from ..dynamics.field_simulation import simulate_field
from ..errors import InputError
from ..integrate.forcing import Forcing
from ..integrate.solver import SimulationError
from ..models.edges import Edge
from ..models.space import Space
from ..models.system import System
from ..names import listed
from ..search.findings import Curves
from .field_figure import field_caption, field_figure
from .result import Inputs, Result
from .section import Section

# A field's grid limits its accuracy, so its time steps may be this much coarser than those of a time series.
_COARSER = 1e3
_MAX_STEPS = 2**13
# A first field continues the measured one if their edges differ by less than the noise and this share of its range.
_SAME_EDGE = 0.05


class FieldResult(Result):
    """A `Result` whose states are fields: (X,) or (X, Y), with one more axis at the end if there are several.

    On a bounded axis `simulate` obeys the `boundaries` that the data show. An edge that showed none repeats what was
    measured there. With `inputs={"boundary": fields}` every edge follows those fields (T, ...) instead.

    An equation of second order in time starts from the fields and their rates, as in `{"u": shape, "u_t": 0}`. With
    several runs, `of_run` chooses the one that `field`, `grid`, `boundaries` and `simulate` are about.
    """

    @property
    def field(self) -> np.ndarray:
        """(T, ...) the denoised data, with the gaps filled."""
        return self._shown(np.moveaxis(self._curve.outputs, -1, 1))

    @property
    def grid(self) -> dict[str, np.ndarray]:
        """The points of each axis of `field`."""
        return {"t": self._curve.t} | {axis.name: axis.points for axis in self._space.axes}

    @property
    def boundaries(self) -> list[str]:
        """The boundary conditions that the data show, such as "u_x = 0 at x = 0"."""
        return [line for edge in self._edges for line in edge.lines(self._space)]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"boundaries": self.boundaries}

    def to_scipy(self, t: ArrayLike | None = None, inputs: Inputs | None = None) -> Callable[..., np.ndarray]:
        """f(t, u) on flattened fields, with any rates of them as further fields.

        It keeps the `boundaries` of a first field that obeys them. Any `inputs` are given at the times `t`.
        """
        space, equations = self._space, FieldEquations.of(self._system, self._findings.p)
        given = self._forcing(inputs, None if t is None else finite("t", t))
        lines = MethodOfLines(equations, () if given else self._edges, given or self._measured)

        def rate(time: float, u: np.ndarray) -> np.ndarray:
            fields = np.moveaxis(np.reshape(u, (*space.shape, -1)), -1, 0)
            return np.moveaxis(space.from_even(lines.rates(time, space.to_even(fields))), 0, -1).ravel()

        return rate

    def _sections(self) -> list[Section]:
        draw = partial(field_figure, self.path, self.curves)
        return [Section("fit", "Fit and residuals", field_caption(self.path), draw)]

    def _as_module(self) -> tuple[System, np.ndarray]:
        return first_order(self._system, self._findings.p)

    @property
    def _space(self) -> Space:
        assert self._system.space is not None
        return self._system.space

    @property
    def _curve(self) -> Curves:
        return self.curves[self._run or 0]

    @property
    def _edges(self) -> tuple[Edge, ...]:
        """A result that was saved before edges were examined has none."""
        return self._findings.edges[self._run or 0] if self._findings.edges else ()

    @property
    def _measured(self) -> EdgeValues:
        return EdgeValues(self._curve.t, self._space.to_even(np.moveaxis(self._curve.states, -1, 1)))

    def _start(self, u0: Any) -> np.ndarray | None:
        if u0 is None:
            return None
        names, shape = (*self.states, *self._space.velocities), self._space.shape
        if isinstance(u0, Mapping) and set(u0) == set(names):
            parts = [finite(name, u0[name]) for name in names]
            fields = [
                self._fields(name, part if part.ndim else np.full(shape, part), (), 1)
                for name, part in zip(names, parts, strict=True)
            ]
            return np.concatenate(fields)
        if isinstance(u0, Mapping) or (self._space.velocities and finite("u0", u0).shape != (*shape, len(names))):
            example = [f'"{name}": {"0" if name in self._space.velocities else "..."}' for name in names]
            raise InputError(
                f"The model needs {listed(names)}. Pass u0={{{', '.join(example)}}}, or None for the data's start."
            )
        return self._fields("u0", u0, (), len(names))

    def _forcing(self, inputs: Inputs | None, t: np.ndarray | None) -> EdgeValues | None:
        if t is not None and t[-1] < t[0]:
            raise InputError("A field cannot be simulated backward in time. Give times that rise.")
        if inputs is None:
            return None
        if isinstance(inputs, Forcing) or t is None or set(inputs) != {"boundary"}:
            raise InputError('The only input of a field is its edge. Pass inputs={"boundary": fields}.')
        fields = self._fields("The boundary", inputs["boundary"], t.shape, len(self.states))
        if self._space.velocities:
            fields = np.concatenate([fields, np.zeros_like(fields)], 1)
        return EdgeValues(t, fields)

    def _solve(self, p: np.ndarray, u0: Any, t: np.ndarray, forcing: Any, tolerance: float) -> np.ndarray:
        equations, accuracy = FieldEquations.of(self._system, p), FieldAccuracy(_COARSER * tolerance, _MAX_STEPS)
        if u0 is None:
            if t[0] != self._curve.t[0]:
                raise InputError(f"The data start at t = {self._curve.t[0]:g}. Begin there, or give u0.")
            u0 = self._measured.fields[0]
        edges, given = ((), forcing) if forcing else (self._edges, self._for_open_edges(equations, u0, t))
        try:
            frames = simulate_field(equations, u0, t, accuracy, edges, given)
        except SimulationError as error:
            raise type(error)(error.time, error.t, self._shown(self._space.from_even(error.u))) from None
        return self._shown(self._space.from_even(frames))

    def _for_open_edges(self, equations: FieldEquations, u0: np.ndarray, t: np.ndarray) -> EdgeValues | None:
        """The measured fields, if an edge has no condition and the simulation continues them. It warns of a guess."""
        edges = [edge for edge in self._edges or edges_of(equations) if edge.conditions is None]
        if not edges:
            return None
        measured, places = self._measured, listed(dict.fromkeys(edge.place(self._space) for edge in edges))
        remedy = 'Pass inputs={"boundary": fields} to say what happens there.'
        nearest = measured.fields[np.abs(measured.t - t[0]).argmin()]

        def continues(edge: Edge) -> bool:
            field = self.states.index(edge.field)
            difference = (u0[field] - nearest[field]).take(-1 if edge.is_upper else 0, edge.axis)
            return np.abs(difference).mean() <= 3 * self.noise.sigma[edge.field] + _SAME_EDGE * np.ptp(
                measured.fields[:, field]
            )

        if t[0] < measured.t[0] or not all(map(continues, edges)):
            message = f"No boundary condition is known at {places}, so the field keeps its first values there."
            warnings.warn(f"{message} {remedy}", RuntimeWarning, stacklevel=4)
            return None
        if t[-1] > measured.t[-1]:
            message = (
                f"No boundary condition is known at {places}, so the field rests there after t = {measured.t[-1]:g}."
            )
            warnings.warn(f"{message} {remedy}", RuntimeWarning, stacklevel=4)
        return measured

    def _fields(self, name: str, values: Any, lead: tuple[int, ...], count: int) -> np.ndarray:
        """A user's `count` fields, checked, as (*lead, count, ...) on the even grid."""
        array, wanted = finite(name, values), (*lead, *self._space.shape, count)
        if array.shape != wanted and (*array.shape, 1) != wanted:
            shown = wanted if count > 1 else wanted[:-1]
            raise InputError(f"{name} has the shape {array.shape}. Give {shown}, on the points of `result.grid`.")
        return self._space.to_even(np.moveaxis(array.reshape(wanted), -1, len(lead)), smooth=True)

    def _shown(self, frames: np.ndarray) -> np.ndarray:
        """From (T, U, ...) and any velocities to the shape of the data."""
        return frames[:, 0] if len(self.states) == 1 else np.moveaxis(frames[:, : len(self.states)], 1, -1)
