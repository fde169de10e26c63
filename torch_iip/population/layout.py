"""The unknowns of a population fit, and the coordinates in which one run's parameters move.

The unknowns are, in order: the typical values that are not held, the levels of noise that are estimated, the variances
d, and the couplings. Those are the entries below the unit diagonal of U in the covariance of the random effects,
Omega = U diag(d) U'. Any such Omega is a covariance if d >= 0, so a variance can reach zero as a simple bound.

A run has Q coordinates: one for each of the system's parameters, and then the logarithm of each level of noise. That of
a log-normal parameter is its logarithm. That of any other is its value over a fixed unit, so that all are of size one.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..models.parts import RandomEffect
from ..models.system import System


class Unknowns(NamedTuple):
    """The parts of the vector of unknowns, or their places in it."""

    typical: np.ndarray
    levels: np.ndarray
    variances: np.ndarray
    couplings: np.ndarray


@dataclass(frozen=True)
class PopulationLayout:
    """For `system`, with so many estimated `levels` of noise.

    Attributes:
        units: (C,) about the size of each of the system's parameters.
    """

    system: System
    levels: int
    units: np.ndarray

    @property
    def effects(self) -> tuple[RandomEffect, ...]:
        return self.system.population.effects

    @cached_property
    def free(self) -> np.ndarray:
        """The indices of the parameters whose typical values are fitted."""
        return np.flatnonzero(self.system.bounds[0] < self.system.bounds[1])

    @cached_property
    def random(self) -> np.ndarray:
        """(K,) the index of the parameter of each random effect."""
        return np.array([self.system.constant_names.index(effect.parameter) for effect in self.effects], np.int64)

    @cached_property
    def is_logarithmic(self) -> np.ndarray:
        """(C,)"""
        return np.isin(self.system.constant_names, [each.parameter for each in self.effects if each.is_logarithmic])

    @cached_property
    def effect_units(self) -> np.ndarray:
        """(K,) what one unit of its coordinate is in each effect's own terms."""
        return np.where(self.is_logarithmic, 1.0, self.units)[self.random]

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The row and the column of each coupling."""
        every = combinations(range(len(self.effects)), 2)
        return [(row, column) for column, row in every if self.effects[row].block == self.effects[column].block]

    @cached_property
    def places(self) -> Unknowns:
        ends = np.cumsum([len(self.free), self.levels, len(self.effects), len(self.pairs)])
        return Unknowns(*np.split(np.arange(ends[-1]), ends[:-1]))

    @cached_property
    def names(self) -> list[str]:
        """Distinct ones, by which a fit of one model starts from that of another."""
        effects = [effect.name for effect in self.effects]
        return [
            *(self.system.constant_names[index] for index in self.free),
            *(f"level {level}" for level in range(self.levels)),
            *(f"variance of {name}" for name in effects),
            *(f"coupling of {effects[row]} to {effects[column]}" for row, column in self.pairs),
        ]

    def split(self, unknowns: np.ndarray) -> Unknowns:
        return Unknowns(*(unknowns[places] for places in self.places))

    def parameters(self, unknowns: np.ndarray) -> np.ndarray:
        """(C,) the typical value of each of the system's parameters."""
        p = self.system.bounds[0].copy()
        p[self.free] = unknowns[self.places.typical]
        return p

    def coordinates(self, unknowns: np.ndarray) -> np.ndarray:
        """(Q,) those of a typical run."""
        p = self.parameters(unknowns)
        of_parameters = np.where(self.is_logarithmic, np.log(np.abs(p) + 1e-300), p / self.units)
        return np.concatenate([of_parameters, np.log(unknowns[self.places.levels])])

    def at(self, coordinates: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters (R, C) at these coordinates (R, Q), and their derivatives in them.

        `signs` (C,) are those of the typical values, which a log-normal effect keeps.
        """
        own = coordinates[:, : len(self.units)]
        p = np.where(self.is_logarithmic, signs * np.exp(own * self.is_logarithmic), own * self.units)
        return p, np.where(self.is_logarithmic, p, self.units)

    def coordinate_jacobian(self, unknowns: np.ndarray) -> np.ndarray:
        """(Q, P) the derivatives of `coordinates`."""
        p, places = self.parameters(unknowns), self.places
        jacobian = np.zeros((len(p) + self.levels, len(unknowns)))
        jacobian[self.free, places.typical] = 1 / np.where(self.is_logarithmic, p, self.units)[self.free]
        jacobian[len(p) + np.arange(self.levels), places.levels] = 1 / unknowns[places.levels]
        return jacobian

    def root(self, unknowns: np.ndarray) -> np.ndarray:
        """(K, K) the Cholesky factor of Omega."""
        return self._unit_triangle(unknowns) * np.sqrt(unknowns[self.places.variances])

    def covariance_jacobian(self, unknowns: np.ndarray) -> np.ndarray:
        """(P, K, K) the derivatives of Omega."""
        triangle, places = self._unit_triangle(unknowns), self.places
        jacobian = np.zeros((len(unknowns), *triangle.shape))
        jacobian[places.variances] = np.einsum("ak,bk->kab", triangle, triangle)
        for place, (row, column) in zip(places.couplings, self.pairs, strict=True):
            jacobian[place, row] = unknowns[places.variances[column]] * triangle[:, column]
            jacobian[place] += jacobian[place].T.copy()
        return jacobian

    def _unit_triangle(self, unknowns: np.ndarray) -> np.ndarray:
        triangle = np.eye(len(self.effects))
        for pair, value in zip(self.pairs, unknowns[self.places.couplings], strict=True):
            triangle[pair] = value
        return triangle
