"""The nodes of the method of lines, and interpolation between them.

The nodes equidistribute a density: a part that covers the data and thins out beyond them, and the square root of the
solution's curvature, which evens out the error of a scheme of second order. A place at which a coefficient jumps is
always a node.

References:
    de Boor, "Good approximation by splines with variable knots. II", Lecture Notes in Mathematics 363, 1974.
    Huang and Russell, Adaptive Moving Mesh Methods, 2011, chapter 2.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..formulas.expression import Expr, substitute, symbol
from ..formulas.switches import switching_times
from ..models.domain import End
from ..models.system import System
from .options import MESH

# The degree of the interpolation between the nodes.
_DEGREE = 3


@dataclass(frozen=True)
class Mesh:
    """A mesh for data whose places have this `extent` (2,).

    Attributes:
        nodes: (N + 1,) with both ends. An end that is a parameter has a nominal place, and the nodes between it and the
            data move with it.
        breaks: the nodes across which nothing is interpolated, with both ends.
    """

    nodes: np.ndarray
    breaks: np.ndarray
    extent: np.ndarray

    @classmethod
    def probing(cls, system: System, extent: np.ndarray) -> "Mesh":
        """A fine one that follows only the data, on which to look at an initial profile."""
        assert system.domain is not None
        ends, places = system.domain.ends, [each.value for each in system.domain.ends if each.op == "number"]
        distances = [abs(place - extent[0]) for place in places if math.isfinite(place) and place != extent[0]]
        scale = float(np.ptp(extent)) or min(distances, default=abs(extent[0]) or 1.0)
        left, right = (_nominal(ends[end], extent[end], scale if end else -scale) for end in End)
        anchors = [extent[end] for end in End if ends[end].op != "number"]
        inner = [place for place in (*_jumps(system), *anchors) if left < place < right]
        covered = extent if np.ptp(extent) else np.clip(extent + scale * np.array([-0.5, 0.5]), left, right)
        beyond = np.geomspace(1, 1 + max(covered[0] - left, right - covered[1], 0) / scale, MESH.probing_cells) - 1
        x = np.concatenate([covered[0] - scale * beyond, covered, covered[1] + scale * beyond, [left, right]])
        coarse = cls(np.unique(np.clip(x, left, right)), np.unique([left, *inner, right]), extent)
        return coarse._equidistributing(coarse._data_density, MESH.probing_cells)

    @property
    def cells(self) -> int:
        return len(self.nodes) - 1

    @property
    def faces(self) -> np.ndarray:
        """(N + 2,) the limits of the control volume about each node."""
        return np.concatenate([self.nodes[:1], (self.nodes[1:] + self.nodes[:-1]) / 2, self.nodes[-1:]])

    def refined(self) -> "Mesh":
        """With each cell halved, along a smooth curve through the nodes."""
        nodes, index = np.repeat(self.nodes, 2)[:-1], np.arange(len(self.nodes))
        nodes[1::2] = PchipInterpolator(index, self.nodes)(index[:-1] + 0.5)
        return replace(self, nodes=nodes)

    def adapted(self, solutions: np.ndarray, cells: int) -> "Mesh":
        """One of about so many cells for these `solutions` (K, N + 1), each in units of its field's spread."""
        gaps = np.diff(self.nodes)
        curvature = 2 * np.diff(np.diff(np.nan_to_num(solutions)) / gaps) / (gaps[1:] + gaps[:-1])
        monitor = np.pad(np.mean(curvature**2, 0) ** 0.25, 1, "edge")
        # An error far from the data has less effect on them.
        return self._equidistributing(self._data_density + monitor / np.sqrt(self._remoteness), cells)

    def shares(self, x: np.ndarray, end: End) -> np.ndarray:
        """By how much each nominal place moves with an end that is a parameter."""
        edge = self.extent[end]
        return np.clip((x - edge) / (self.nodes[-1 if end else 0] - edge), 0, None)

    @property
    def scale(self) -> float:
        """The length of the data, or that of a lone sensor's way to the nearer end."""
        first, last = self.extent
        return float((last - first) or min(gap for gap in (first - self.nodes[0], self.nodes[-1] - last) if gap > 0))

    @property
    def _remoteness(self) -> np.ndarray:
        """(N + 1,) 1 among the data, and growing with the distance from them."""
        distance = np.maximum(np.maximum(self.extent[0] - self.nodes, self.nodes - self.extent[1]), 0)
        return 1 + MESH.thinning * distance / self.scale

    @property
    def _data_density(self) -> np.ndarray:
        return MESH.data_weight / (self.scale * self._remoteness)

    def _equidistributing(self, density: np.ndarray, cells: int) -> "Mesh":
        """`density` is given at the nodes. The grading and the breaks may add cells."""
        x = self.refined().refined().nodes
        spacing = np.interp(x, self.nodes, 1 / density)
        spacing *= np.trapezoid(1 / spacing, x) / cells
        rise = MESH.grading * x
        from_left, from_right = np.minimum.accumulate(spacing - rise), np.minimum.accumulate((spacing + rise)[::-1])
        spacing = np.minimum(from_left + rise, from_right[::-1] - rise)
        count = np.append(0, np.cumsum(2 * np.diff(x) / (spacing[1:] + spacing[:-1])))
        nodes = [self.breaks[:1]]
        for start, stop in pairwise(self.breaks):
            first, last = np.interp([start, stop], x, count)
            inner = np.linspace(first, last, max(round(last - first), MESH.fewest_cells) + 1)[1:-1]
            nodes.append(np.append(np.interp(inner, count, x), stop))
        return replace(self, nodes=np.concatenate(nodes))


def _nominal(end: Expr, edge: float, outward: float) -> float:
    if end.op != "number":
        return edge + MESH.fitted_reach * outward
    return float(end.value) if math.isfinite(end.value) else edge + MESH.infinity * outward


def _jumps(system: System) -> list[float]:
    """The fixed places at which a rate or an initial profile has a jump or a kink."""
    assert system.domain is not None
    as_time = {system.domain.coordinate: symbol("t"), "t": symbol("the time")}
    formulas = [substitute(each, as_time) for each in (*system.known, *(c.value for c in system.conditions))]
    return [place.value for place in switching_times(formulas, ())]


def stencils(nodes: np.ndarray, breaks: np.ndarray, x: np.ndarray, order: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The indices and weights (n, 4) that give a derivative of this `order` at the places `x` (n,).

    They are those of Lagrange's cubic through the nearest nodes between the same two `breaks`.
    """
    degree, limits = min(_DEGREE, len(nodes) - 1), np.searchsorted(nodes, breaks)
    segment = np.searchsorted(breaks, x, "right").clip(1, len(breaks) - 1)
    cell = np.searchsorted(nodes, x, "right") - 1
    first = np.clip(cell - (degree - 1) // 2, limits[segment - 1], limits[segment] - degree)
    indices = first[:, None] + np.arange(degree + 1)
    width = nodes[indices[:, -1:]] - nodes[indices[:, :1]]
    powers = ((nodes[indices] - x[:, None]) / width)[:, None, :] ** np.arange(degree + 1)[:, None]
    wanted = math.factorial(order) * (np.arange(degree + 1) == order)
    return indices, np.linalg.solve(powers, wanted[:, None])[..., 0] / width**order
