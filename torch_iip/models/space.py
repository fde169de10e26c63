"""Evenly spaced grids, and derivatives on them: spectral along a periodic axis, and finite differences otherwise.

Both are as in Trefethen (2000), "Spectral Methods in MATLAB", SIAM. The weights of a finite difference are those that
differentiate every polynomial through its stencil exactly.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import fft, sparse

# The highest derivative that a field may have, which the Kuramoto-Sivashinsky equation needs.
MAX_ORDER = 4
Orders = tuple[int, ...]


@dataclass(frozen=True)
class Axis:
    """`size` points, `step` apart from `start` on. A periodic axis does not repeat its first point."""

    name: str
    start: float
    step: float
    size: int
    periodic: bool

    @property
    def points(self) -> np.ndarray:
        return self.start + self.step * np.arange(self.size)

    def wavenumbers(self, half: bool = False) -> np.ndarray:
        return 2 * np.pi * (fft.rfftfreq if half else fft.fftfreq)(self.size, self.step)

    def derivative(self, values: np.ndarray, order: int, axis: int, transposed: bool = False) -> np.ndarray:
        """The derivative of `values` along `axis`, or the transpose of that linear map."""
        if order == 0:
            return values
        last = np.moveaxis(values, axis, -1)
        if self.periodic:
            factor = ((-1j if transposed else 1j) * self.wavenumbers(half=True)) ** order
            return np.moveaxis(fft.irfft(fft.rfft(last) * factor, self.size), -1, axis)
        matrix = self.matrix(order)
        product = last.reshape(-1, self.size) @ (matrix if transposed else matrix.T)
        return np.moveaxis(product.reshape(last.shape), -1, axis)

    def matrix(self, order: int) -> sparse.csr_array:
        """Finite differences of sixth order, which turn one-sided at the ends."""
        return _differences(self.size, order) / self.step**order


@cache
def _differences(size: int, order: int) -> sparse.csr_array:
    width = min(7 if order <= 2 else 9, size)
    columns = np.clip(np.arange(size) - width // 2, 0, size - width)[:, None] + np.arange(width)
    offsets = (columns - np.arange(size)[:, None]).astype(float)
    wanted = math.factorial(order) * np.eye(width)[order]
    weights = np.linalg.solve(offsets[:, None, :] ** np.arange(width)[:, None], wanted)
    return sparse.csr_array((weights.ravel(), (np.repeat(np.arange(size), width), columns.ravel())))


@dataclass(frozen=True)
class Space:
    """Fields on a grid. An array of one field has the grid on its last axes."""

    axes: tuple[Axis, ...]
    fields: tuple[str, ...]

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
