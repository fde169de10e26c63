"""Reaction networks to start from, where no single reaction improves on the empty network.

A hidden species is constant until a reaction moves it, so no quadratic can see what it would explain. A short-lived
species is in a quasi-steady state: it is made and used up far faster than it changes, so neither of those reactions is
of any use without the other. A starting network has the simplest reactions that give such a species a trajectory, and
leaves it to the search to find the true ones.

Reference: Segel and Slemrod (1989), The quasi-steady-state assumption: a case study in perturbation, SIAM Review 31.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.stats import median_abs_deviation

from ..models.system import System
from ..objectives.collocation import CollocationGrid
from .options import INITIALISATION


def hidden_species_starts(grid: CollocationGrid, u: np.ndarray, p: np.ndarray) -> Iterator[np.ndarray]:
    """Parameters that add to `p` one reaction, which changes a hidden species along `u` (N, U) by about its size."""
    system, fluxes = grid.system, _fluxes(grid, u, p)
    for species in np.flatnonzero(grid.samples.hidden).tolist():
        size = np.abs(u[:, species]).max()
        if size == 0:
            size = np.abs(u).max()
        for step in (*_simplest_reactions(system, species, -1), *_simplest_reactions(system, species, 1)):
            if (turnover := grid.h @ np.abs(fluxes[step]) / len(grid.runs)) > 0:
                for times in INITIALISATION.turnovers:
                    start = p.copy()
                    start[step] += times * size / turnover
                    yield start


def quasi_steady_starts(grid: CollocationGrid, u: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
    """Parameters that add to `p` two reactions, which hold a measured species at its level in `u` (N, U)."""
    system, fluxes, found = grid.system, _fluxes(grid, u, p), []
    for species in np.flatnonzero(~grid.samples.hidden).tolist():
        for making, using in itertools.product(
            _simplest_reactions(system, species, 1), _simplest_reactions(system, species, -1)
        ):
            present = (fluxes[making] > 0) & (fluxes[using] > 0) & grid.samples.lasts[grid.knot]
            if present.mean() < INITIALISATION.balance_coverage or system.states[species] in system.term(making).names:
                continue
            ratios, level = np.log(fluxes[using] / fluxes[making])[present], u[present, species]
            scatter = median_abs_deviation(ratios) / median_abs_deviation(np.log(level))
            if scatter < INITIALISATION.balance_scatter:
                # It lives for about as long as the shorter steps between the samples take.
                rate = np.quantile(level / fluxes[using][present] / grid.h[present], INITIALISATION.decay_quantile)
                rates = np.zeros_like(p)
                rates[[making, using]] = rate * np.exp([np.median(ratios), 0])
                rates[[making, using]] /= np.abs(system.actions[[making, using], species])
                found.append((scatter, p + rates))
    return [start for _, start in sorted(found, key=lambda pair: pair[0])[: INITIALISATION.max_balances]]


def _fluxes(grid: CollocationGrid, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """(coefficients, N) the flux of each reaction, per unit of its rate constant."""
    system = grid.system
    values = system.rates(grid.points(u, p), np.eye(len(system.terms) + len(system.states), len(system.terms)))
    return np.repeat(values.T, len(system.states), axis=0)


def _simplest_reactions(system: System, species: int, sign: int) -> list[int]:
    """For each set of reactants, the reaction that moves the species in the direction `sign` and changes least."""
    steps = system.candidates[system.candidates < system.coefficient_count]
    steps = steps[sign * system.actions[steps, species] > 0]
    steps = steps[np.argsort(-np.abs(system.actions[steps]).sum(1), kind="stable")]
    return list({system.term(step): int(step) for step in steps}.values())
