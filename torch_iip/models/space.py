"""Grids, and derivatives on them: spectral along a periodic axis, and finite differences otherwise.

Both are as in Trefethen (2000), "Spectral Methods in MATLAB", SIAM. The weights of a finite difference are those that
differentiate every polynomial through its stencil exactly. An uneven axis takes its derivatives on an even one.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import fft, sparse

from .resampling import resampled

# The highest derivative that a field may have, which the Kuramoto-Sivashinsky equation needs.
MAX_ORDER = 4
Orders = tuple[int, ...]


@dataclass(frozen=True)
class Axis:
    """`size` points, `step` apart from `start` on. A periodic axis does not repeat its first point.

    If the points are unevenly spaced they are the `positions`, and `step` is their mean spacing.
    """

    name: str
    start: float
    step: float
    size: int
    periodic: bool
    positions: tuple[float, ...] = ()

    @classmethod
    def through(cls, name: str, points: np.ndarray, period: float | None = None) -> "Axis":
        """The axis of those rising points. It is even if they are so but for rounding."""
        step = np.ptp(points) / (len(points) - 1) if period is None else period / len(points)
        even = cls(name, float(points[0]), float(step), len(points), period is not None)
        rounding = 1e-9 * step + 4 * np.spacing(np.abs(points).max())
        return (
            even if np.abs(points - even.points).max() < rounding else replace(even, positions=tuple(points.tolist()))
        )

    @property
    def points(self) -> np.ndarray:
        return np.array(self.positions) if self.positions else self.start + self.step * np.arange(self.size)

    @property
    def period(self) -> float | None:
        return self.step * self.size if self.periodic else None

    @property
    def evened(self) -> "Axis":
        """The even axis with as many points, over the same length."""
        return replace(self, positions=())

    def to_even(self, values: np.ndarray, axis: int, smooth: bool = False) -> np.ndarray:
        """`values` along `axis`, at the points of the evened axis. Noisy ones should be made `smooth` on the way."""
        if not self.positions:
            return values
        return resampled(self.points, values, self.evened.points, axis, self.period, smooth)

    def from_even(self, values: np.ndarray, axis: int) -> np.ndarray:
        return resampled(self.evened.points, values, self.points, axis, self.period) if self.positions else values

    def wavenumbers(self, half: bool = False) -> np.ndarray:
        return 2 * np.pi * (fft.rfftfreq if half else fft.fftfreq)(self.size, self.step)

    def derivative(self, values: np.ndarray, order: int, axis: int, transposed: bool = False) -> np.ndarray:
        """The derivative of `values` along `axis`, or on an even axis the transpose of that linear map."""
        if order == 0:
            return values
        if self.positions:
            assert not transposed
            return self.from_even(self.evened.derivative(self.to_even(values, axis), order, axis), axis)
        last = values.swapaxes(axis, -1)
        if self.periodic:
            factor = ((-1j if transposed else 1j) * self.wavenumbers(half=True)) ** order
            return fft.irfft(fft.rfft(last) * factor, self.size).swapaxes(axis, -1)
        matrix = _differences(self.size, order)
        product = (matrix.T if transposed else matrix) @ last.reshape(-1, self.size).T
        return (product.T / self.step**order).reshape(last.shape).swapaxes(axis, -1)


def difference_weights(offsets: np.ndarray, order: int) -> np.ndarray:
    """The weights (..., N) that give a derivative at zero from the values at the `offsets` (..., N)."""
    width = offsets.shape[-1]
    wanted = math.factorial(order) * np.eye(width)[order]
    return np.linalg.solve(offsets[..., None, :].astype(float) ** np.arange(width)[:, None], wanted)


@cache
def _differences(size: int, order: int) -> sparse.csr_array:
    """Central differences of sixth order, for a step of one. They narrow toward an end, and only there turn one-sided.

    Wide one-sided stencils are more accurate, but under them a wave grows without bound.
    """
    matrix, widest = sparse.lil_array((size, size)), 3 if order <= 2 else 4
    for row in range(size):
        reach = min(widest, row, size - 1 - row)
        if 2 * reach >= order:
            columns = np.arange(row - reach, row + reach + 1)
        else:
            columns = np.arange(order + 2) + (0 if row < size / 2 else size - order - 2)
        matrix[row, columns] = difference_weights(columns - row, order)
    return sparse.csr_array(matrix)


@dataclass(frozen=True)
class Space:
    """Fields on a grid. An array of one field has the grid on its last axes.

    Attributes:
        time_order: 1 if the equations give `u_t`, and 2 if they give `u_tt`. None until a search has found out.
    """

    axes: tuple[Axis, ...]
    fields: tuple[str, ...]
    time_order: int | None = 1

    @property
    def velocities(self) -> tuple[str, ...]:
        """The names of the fields' rates, if the equations are of second order in time and so may use them."""
        return tuple(f"{field}_t" for field in self.fields) if self.time_order == 2 else ()

    def rate_name(self, field: str) -> str:
        """The left side of a field's equation."""
        if field.endswith("_t") and field.removesuffix("_t") in self.fields:
            return f"{field}t"
        return f"{field}_tt" if self.time_order == 2 else f"{field}_t"

    @property
    def evened(self) -> "Space":
        return replace(self, axes=tuple(axis.evened for axis in self.axes))

    def to_even(self, values: np.ndarray, smooth: bool = False) -> np.ndarray:
        for position, axis in enumerate(self.axes, -len(self.axes)):
            values = axis.to_even(values, position, smooth)
        return values

    def from_even(self, values: np.ndarray) -> np.ndarray:
        for position, axis in enumerate(self.axes, -len(self.axes)):
            values = axis.from_even(values, position)
        return values

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def derivatives(self) -> dict[str, tuple[int, Orders]]:
        """Each field and each of its derivatives by name, such as `u_xx`: the field's index and the orders."""
        named = {}
        for total, (index, field) in itertools.product(range(MAX_ORDER + 1), enumerate(self.fields)):
            for along in itertools.combinations_with_replacement([axis.name for axis in self.axes], total):
                orders = tuple(along.count(axis.name) for axis in self.axes)
                named[f"{field}_{''.join(along)}" if total else field] = (index, orders)
        return named

    def derivative(self, values: np.ndarray, orders: Orders, transposed: bool = False) -> np.ndarray:
        for position, (axis, order) in enumerate(zip(self.axes, orders, strict=True), -len(self.axes)):
            values = axis.derivative(values, order, position, transposed)
        return values

    def variable(self, name: str, fields: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """The values of a field, a derivative or a coordinate, given the `fields`; the last needs broadcasting."""
        if name in self.derivatives:
            index, orders = self.derivatives[name]
            return self.derivative(fields[index], orders)
        grid = np.meshgrid(*(axis.points for axis in self.axes), indexing="ij", sparse=True)
        return grid[[axis.name for axis in self.axes].index(name)]

    def symbol(self, orders: Orders) -> np.ndarray:
        """What a derivative multiplies each mode of a real Fourier transform over the grid by."""
        wavenumbers = [axis.wavenumbers(half=axis is self.axes[-1]) for axis in self.axes]
        grid = np.meshgrid(*wavenumbers, indexing="ij", sparse=True)
        return np.asarray(math.prod((1j * k) ** order for k, order in zip(grid, orders, strict=True)))
