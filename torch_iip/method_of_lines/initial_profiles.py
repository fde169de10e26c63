"""The initial profile of a field that no formula gives: taken from the first snapshot, or estimated.

A snapshot is joined by straight lines. An estimated profile is a piecewise cubic through values at knots, which are
fitted with the parameters. The knots are the measured places, with more where those are sparse.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..errors import InputError
from ..formulas.expression import derivative
from ..formulas.parser import HOLE
from ..integrate.forcing import distinct_samples
from ..models.domain import MEASURED
from .mesh import CUBIC, LINEAR, Mesh, stencils
from .options import INITIAL_PROFILE
from .samples import FieldSamples


@dataclass(frozen=True)
class InitialProfile:
    """That of one state in one run. Beyond its knots it is level.

    Attributes:
        knots, values: (K,)
        is_snapshot: whether the values are those that were measured, which then have no say in the fit itself.
        is_free: whether the values are among the unknowns.
        guess, width: (K,) the centre of the prior on the values, and its deviation.
    """

    run: int
    state: int
    knots: np.ndarray
    values: np.ndarray
    is_snapshot: bool
    is_free: bool
    guess: np.ndarray
    width: float

    def basis(self, x: np.ndarray, period: float | None) -> np.ndarray:
        """(n, K) times the values, the profile at the places `x`."""
        knots = self.knots
        if period:
            knots, x = np.append(knots, knots[0] + period), knots[0] + (x - knots[0]) % period
        degree = LINEAR if self.is_snapshot else CUBIC
        indices, weights = stencils(knots, knots[[0, -1]], np.clip(x, knots[0], knots[-1]), degree)
        basis = np.zeros((len(x), len(self.knots)))
        np.add.at(basis, (np.arange(len(x))[:, None], indices % len(self.knots)), weights)
        return basis


Profiles = tuple[InitialProfile, ...]


def initial_profiles(samples: FieldSamples, mesh: Mesh, from_snapshots: bool) -> Profiles:
    """One for each run and each state that has no formula. Unless the text says which kind, `from_snapshots` does."""
    return tuple(_profiles(samples, mesh, from_snapshots))


def _profiles(samples: FieldSamples, mesh: Mesh, from_snapshots: bool) -> Iterator[InitialProfile]:
    system = samples.system
    stated = {condition.state: condition.value for condition in system.conditions}
    for run, start in enumerate(samples.starts):
        for state, name in enumerate(system.states):
            value = stated.get(name)
            if value not in (None, HOLE, MEASURED):
                continue
            own = np.flatnonzero(direct_entries(samples, run, state))
            first = own[samples.t[own] == start]
            if value == MEASURED and not len(first):
                raise InputError(
                    f"{name}({start:g}) = data needs values of {name} itself at that time, in every run. Give the time "
                    "of the first snapshot, or leave this out to have the profile estimated."
                )
            if system.preequilibration and value != MEASURED:  # a guess is enough, since the steady state follows
                yield replace(_estimated(samples, mesh, run, state), is_free=False)
            elif value == MEASURED or (value is None and from_snapshots and _is_snapshot(samples, first, own)):
                knots, values = distinct_samples(samples.x[first], samples.value[first])
                values = _feasible(samples, state, values)
                yield InitialProfile(run, state, knots, values, True, False, values, np.inf)
            else:
                yield _estimated(samples, mesh, run, state)


def direct_entries(samples: FieldSamples, run: int, state: int) -> np.ndarray:
    """(n,) whether each entry measures this state itself in this run."""
    system = samples.system
    outputs = [v for v, (_, f) in enumerate(system.outputs) if f.op == "name" and f.value == system.states[state]]
    return np.isin(samples.observable, outputs) & (samples.entry_run == run)


def _is_snapshot(samples: FieldSamples, first: np.ndarray, own: np.ndarray) -> bool:
    places = np.unique(samples.x[first])
    if len(places) < INITIAL_PROFILE.snapshot_places:
        return False
    return bool(np.ptp(places) >= INITIAL_PROFILE.snapshot_coverage * np.ptp(samples.x[own]))


def _feasible(samples: FieldSamples, state: int, values: np.ndarray) -> np.ndarray:
    """Noise takes an amount below zero, where a nonlinear law such as logistic growth can blow up."""
    system, name = samples.system, samples.system.states[state]
    slopes = (derivative(samples.domain.expanded(rate, system.states), name) for rate in system.known)
    is_nonlinear = any(set(slope.names) & set(samples.domain.derivatives(system.states)) for slope in slopes)
    return np.maximum(values, 0.0) if is_nonlinear and samples.is_amount(name) else values


def _estimated(samples: FieldSamples, mesh: Mesh, run: int, state: int) -> InitialProfile:
    knots, own = _knots(samples, mesh, run), np.flatnonzero(direct_entries(samples, run, state))
    if len(own):
        elapsed = (samples.t[own] - samples.starts[run]) / samples.time_scale
        distances = np.abs(knots[:, None] - samples.x[own]) / samples.length_scale + elapsed
        guess = _feasible(samples, state, samples.value[own][distances.argmin(1)])
    else:
        is_rate = samples.system.states[state] not in samples.system.fields
        guess = np.full(len(knots), 0.0 if is_rate or samples.signed[state] else samples.sizes[state])
    width = INITIAL_PROFILE.prior_width * float(samples.spreads[state])
    return InitialProfile(run, state, knots, guess, False, True, guess, width)


def _knots(samples: FieldSamples, mesh: Mesh, run: int) -> np.ndarray:
    x = samples.x[samples.measured & (samples.entry_run == run)]
    places, most = np.unique(x), min(INITIAL_PROFILE.most_knots, max(len(x) // INITIAL_PROFILE.values_a_knot, 2))
    if len(places) > most:
        places = np.quantile(places, np.linspace(0, 1, most))
    # The gaps are judged in cells, which are long where the solution is smooth.
    cells = np.arange(len(mesh.nodes))
    positions = np.interp(places, mesh.nodes, cells)
    longest = mesh.cells / INITIAL_PROFILE.fewest_parts
    nearest = INITIAL_PROFILE.nearest_share * min(np.median(np.diff(positions)) if len(places) > 1 else np.inf, longest)
    kept = [0.0]
    for position in positions.tolist():
        if kept[-1] + nearest < position < mesh.cells - nearest:
            kept.append(position)
    filled = [np.linspace(a, b, int(np.ceil((b - a) / longest)), False) for a, b in pairwise([*kept, mesh.cells])]
    knots = np.interp(np.concatenate(filled), cells, mesh.nodes)
    return knots if samples.domain.is_periodic else np.append(knots, mesh.nodes[-1])
