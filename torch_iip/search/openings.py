"""Networks to set out from, where no single step improves on none.

A hidden species has no course until a step moves it, so no quadratic can see what it would explain. A short-lived
species is made and used up far faster than it changes, so neither of those steps is of any use without the other. An
opening has the plainest steps that give the species its course, and leaves it to the search to find the true ones.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.stats import median_abs_deviation

from ..models.system import System
from ..objectives.collocation import CollocationGrid

# Two fluxes balance if their ratio varies by less than this share of what the species does, on a logarithmic scale.
_BALANCED = 0.3
_MOST_BALANCES = 3
_TURNOVERS = (1.0, 4.0)


def movers(grid: CollocationGrid, u: np.ndarray, p: np.ndarray) -> Iterator[np.ndarray]:
    """Parameters that add to `p` one step, which changes a hidden species along `u` (N, U) by about its size."""
    system, fluxes = grid.system, _fluxes(grid, u, p)
    for species in np.flatnonzero(grid.samples.source < 0).tolist():
        size = np.abs(u[:, species]).max() or np.abs(u).max()
        for step in (*_plainest(system, species, -1), *_plainest(system, species, 1)):
            if (turnover := grid.h @ np.abs(fluxes[step]) / len(grid.runs)) > 0:
                yield from (p + times * size / turnover * (np.arange(len(p)) == step) for times in _TURNOVERS)


def balances(grid: CollocationGrid, u: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
    """Parameters that add to `p` two steps, which hold a measured species at the level that it has in `u` (N, U)."""
    system, fluxes, found = grid.system, _fluxes(grid, u, p), []
    for species in np.flatnonzero(grid.samples.source >= 0).tolist():
        for making, using in itertools.product(_plainest(system, species, 1), _plainest(system, species, -1)):
            present = (fluxes[making] > 0) & (fluxes[using] > 0) & grid.samples.lasts[grid.knot]
            if present.mean() < 0.5 or system.states[species] in system.term(making).names:
                continue
            ratios, level = np.log(fluxes[using] / fluxes[making])[present], u[present, species]
            if (scatter := median_abs_deviation(ratios) / median_abs_deviation(np.log(level))) < _BALANCED:
                # It lives for about as long as the shorter steps between the samples take.
                rate = np.quantile(level / fluxes[using][present] / grid.h[present], 0.75)
                rates = np.zeros_like(p)
                rates[[making, using]] = rate * np.exp([np.median(ratios), 0])
                rates[[making, using]] /= np.abs(system.actions[[making, using], species])
                found.append((scatter, p + rates))
    return [opening for _, opening in sorted(found, key=lambda pair: pair[0])[:_MOST_BALANCES]]


def _fluxes(grid: CollocationGrid, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """(coefficients, N) that of each step, per unit of its rate."""
    system = grid.system
    values = system.rates(grid.points(u, p), np.eye(len(system.terms) + len(system.states), len(system.terms)))
    return np.repeat(values.T, len(system.states), axis=0)


def _plainest(system: System, species: int, sign: int) -> list[int]:
    """For each set of reactants, the step that moves the species that way and changes least."""
    steps = system.candidates[system.candidates < system.coefficient_count]
    steps = steps[sign * system.actions[steps, species] > 0]
    steps = steps[np.argsort(-np.abs(system.actions[steps]).sum(1), kind="stable")]
    return list({system.term(step): int(step) for step in steps}.values())
