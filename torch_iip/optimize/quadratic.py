"""The Gauss-Newton model of an objective: a small quadratic in the parameters, with any trajectory eliminated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Directions whose curvature is below this share of a single parameter's are lost in rounding.
_FLAT = 1e-13


@dataclass(frozen=True)
class Quadratic:
    """cost(step) = value + 2 gradient . step + step . curvature . step, in the parameters `free`.

    Attributes:
        gram: (P + 1, P + 1) the matrix [[curvature, gradient], [gradient, value]].
    """

    free: np.ndarray
    gram: np.ndarray

    @property
    def value(self) -> float:
        return float(self.gram[-1, -1])

    @property
    def gradient(self) -> np.ndarray:
        return self.gram[:-1, -1]

    @cached_property
    def unit(self) -> np.ndarray:
        """(P,) the step in each parameter that alone adds one to the cost. It takes the units out."""
        diagonal = self.gram.diagonal()[:-1]
        return 1 / np.sqrt(np.where(diagonal > 1e-280, diagonal, 1.0))

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues and eigenvectors of the curvature in those units."""
        values, vectors = np.linalg.eigh(self.gram[:-1, :-1] * self.unit * self.unit[:, None])
        return np.maximum(values, _FLAT), vectors

    @cached_property
    def _rotated(self) -> np.ndarray:
        return (self.gradient * self.unit) @ self.spectrum[1]

    @cached_property
    def minimum(self) -> float:
        return max(self.value - float((self._rotated**2 / self.spectrum[0]).sum()), 0.0)

    def step(self, length: float = 1.0) -> np.ndarray:
        """The best step that is about `length` times as long as the step to the minimum."""
        values, vectors = self.spectrum
        step = -self._rotated / values
        if length < 1:
            damped = -self._rotated / (values + np.logspace(-13, 5, 55)[:, None])
            excess = np.linalg.norm(damped, axis=1) - length * np.linalg.norm(step)
            step = damped[np.abs(excess).argmin()]
        return self.unit * (vectors @ step)

    def root(self) -> np.ndarray:
        """(P, P) a matrix that, times its transpose, is the inverse of the curvature."""
        values, vectors = self.spectrum
        return self.unit[:, None] * vectors / np.sqrt(values)

    def shifted(self, step: np.ndarray) -> "Quadratic":
        """The same quadratic about the point that `step` (P,) leads to."""
        change = np.eye(len(self.gram))
        change[:-1, -1] = step
        return Quadratic(self.free, change.T @ self.gram @ change)

    def restricted(self, keep: np.ndarray) -> "Quadratic":
        """The quadratic in the parameters that the mask `keep` (P,) picks, with the others held."""
        index = np.flatnonzero(np.append(keep, True))
        return Quadratic(self.free[keep], self.gram[np.ix_(index, index)])

    def profiled(self, keep: np.ndarray) -> "Quadratic":
        """The quadratic in the parameters that `keep` picks, with the others at their best."""
        others = self.restricted(~keep)
        index = np.flatnonzero(np.append(keep, True))
        values, vectors = others.spectrum
        coupling = (self.gram[index][:, :-1][:, ~keep] * others.unit) @ vectors / np.sqrt(values)
        return Quadratic(self.free[keep], self.gram[np.ix_(index, index)] - coupling @ coupling.T)
