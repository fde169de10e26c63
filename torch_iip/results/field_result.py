"""What `discover_pde` returns."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.arrays import finite
from ..dynamics.field_simulation import field_rate, rates_of, simulate_field
from ..errors import InputError
from ..integrate.forcing import Forcing
from ..integrate.solver import SimulationError
from ..models.space import Space
from .field_figure import field_figure
from .result import Inputs, Result
from .section import Section

# A field's grid limits its accuracy, so its time steps may be this much coarser than those of a time series.
_COARSER = 1e3
_MAX_STEPS = 2**13


class FieldResult(Result):
    """A `Result` whose states are fields: (X,) or (X, Y), with one more axis at the end if there are several.

    On a bounded axis `simulate` holds the edge at its first values, or follows `inputs={"boundary": fields}`,
    where the fields (T, ...) are given at the same times and only their edge is read.
    """

    @property
    def field(self) -> np.ndarray:
        """(T, ...) the denoised data, with the gaps filled."""
        return self._shown(np.moveaxis(self.curves[0].states, -1, 1))

    @property
    def grid(self) -> dict[str, np.ndarray]:
        """The points of each axis of `field`."""
        return {"t": self.curves[0].t} | {axis.name: axis.points for axis in self._space.axes}

    def to_scipy(self, t: ArrayLike | None = None, inputs: Inputs | None = None) -> Callable[..., np.ndarray]:
        """f(t, u) on flattened fields, with no boundary condition."""
        space, rates = self._space, rates_of(self._system, self._findings.p)

        def rate(time: float, u: np.ndarray) -> np.ndarray:
            return np.moveaxis(field_rate(space, rates, time, self._start(np.reshape(u, self._shape))), 0, -1).ravel()

        return rate

    def _sections(self) -> list[Section]:
        caption = "The data, the model simulated from the denoised field, and what it leaves over."
        return [Section("fit", "Fit and residuals", caption, partial(field_figure, self.path, self.curves[0]))]

    @property
    def _space(self) -> Space:
        assert self._system.space is not None
        return self._system.space

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*self._space.shape, len(self.states))

    def _start(self, u0: Any) -> np.ndarray:
        if isinstance(u0, Mapping):
            u0 = np.stack([finite(name, u0.get(name, ())) for name in self.states], -1)
        return self._fields("u0", u0, ())

    def _forcing(self, inputs: Inputs | None, t: np.ndarray | None) -> Any:
        if t is not None and t[-1] < t[0]:
            raise InputError("A field cannot be simulated backward in time. Give times that rise.")
        if inputs is None:
            return None
        if isinstance(inputs, Forcing) or t is None or set(inputs) != {"boundary"}:
            raise InputError('The only input of a field is its edge. Pass inputs={"boundary": fields}.')
        return self._fields("The boundary", inputs["boundary"], t.shape)

    def _solve(self, p: np.ndarray, u0: np.ndarray, t: np.ndarray, forcing: Any, tolerance: float) -> np.ndarray:
        try:
            return self._shown(simulate_field(self._system, p, u0, t, forcing, _COARSER * tolerance, _MAX_STEPS))
        except SimulationError as error:
            raise type(error)(error.time, error.t, self._shown(error.u)) from None

    def _fields(self, name: str, values: Any, lead: tuple[int, ...]) -> np.ndarray:
        array, wanted = finite(name, values), lead + self._shape
        if array.shape != wanted and (*array.shape, 1) != wanted:
            shown = wanted if len(self.states) > 1 else wanted[:-1]
            raise InputError(f"{name} has the shape {array.shape}. Give {shown}, on the points of `result.grid`.")
        return np.moveaxis(array.reshape(wanted), -1, len(lead))

    def _shown(self, frames: np.ndarray) -> np.ndarray:
        """From (T, U, ...) to the shape of the data."""
        return frames[:, 0] if len(self.states) == 1 else np.moveaxis(frames, 1, -1)
