"""The implicit schemes. Each is a collocation method, and so is determined by its nodes.

The Radau IIA methods collocate at the right Radau points. The trapezoidal and Hermite-Simpson rules are the Lobatto
IIIA methods with two and three nodes.

Reference: Hairer and Wanner (1996), Solving Ordinary Differential Equations II, section IV.5.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Legendre


@dataclass(frozen=True)
class Scheme:
    """On each step, u is the polynomial whose derivative is f at the `nodes`: in [0, 1], ending at 1."""

    nodes: tuple[float, ...]

    @property
    def uses_start(self) -> bool:
        """Whether the first node is the step's start, where u is already known."""
        return self.nodes[0] == 0

    @property
    def stages(self) -> tuple[float, ...]:
        """The nodes at which u is unknown."""
        return self.nodes[1:] if self.uses_start else self.nodes

    @cached_property
    def weights(self) -> np.ndarray:
        """The Runge-Kutta matrix, (stages, nodes)."""
        return self.integrals(np.array(self.stages))

    def interpolants(self, points: np.ndarray) -> np.ndarray:
        """The Lagrange polynomials of the nodes at `points` (...), as (..., nodes)."""
        return points[..., None] ** np.arange(len(self.nodes)) @ self._coefficients

    def integrals(self, points: np.ndarray) -> np.ndarray:
        """The integrals of the Lagrange polynomials from 0 to `points` (...), as (..., nodes)."""
        powers = np.arange(1, len(self.nodes) + 1)
        return points[..., None] ** powers / powers @ self._coefficients

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return np.linalg.inv(np.vander(self.nodes, increasing=True))


def radau(stages: int) -> Scheme:
    """Radau IIA: L-stable, of order 2 * stages - 1."""
    roots = np.asarray((Legendre.basis(stages) - Legendre.basis(stages - 1)).roots(), dtype=float)
    return Scheme((*((roots[:-1] + 1) / 2).tolist(), 1.0))


TRAPEZOID = Scheme((0.0, 1.0))
HERMITE_SIMPSON = Scheme((0.0, 0.5, 1.0))
SCHEMES = {"radau5": radau(3), "radau9": radau(5), "hermite-simpson": HERMITE_SIMPSON, "trapezoid": TRAPEZOID}
