"""The initial profile of a field that no formula gives: taken from the first snapshot, or estimated.

A snapshot is joined by straight lines. An estimated profile is a cubic spline through values at knots, which are
fitted with the parameters. The knots are the measured places, with more where those are sparse.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.ndimage import maximum_filter1d

from ..errors import InputError
from ..formulas.expression import derivative
from ..formulas.parser import HOLE
from ..integrate.forcing import distinct_samples
from ..models.domain import MEASURED
from .mesh import Mesh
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
        is_smooth: whether a spline joins the values. Otherwise straight lines do, and estimated values
            stay at zero or above.
        empty: further knots, at which the value is zero.
    """

    run: int
    state: int
    knots: np.ndarray
    values: np.ndarray
    is_snapshot: bool
    is_free: bool
    guess: np.ndarray
    width: float
    is_smooth: bool = False
    empty: tuple[float, ...] = ()

    @property
    def kind(self) -> tuple[bool, bool]:
        return self.is_snapshot, self.is_smooth

    @property
    def lower(self) -> float:
        """The bound on its values while they are free."""
        return -np.inf if self.is_smooth or self.is_snapshot else 0.0

    def basis(self, x: np.ndarray, period: float | None) -> np.ndarray:
        """(n, K) times the values, the profile at the places `x`."""
        knots = np.concatenate([self.knots, self.empty])
        knots, values = np.sort(knots), np.eye(len(knots), len(self.knots))[np.argsort(knots)]
        if period:
            knots, values = np.append(knots, knots[0] + period), np.vstack([values, values[:1]])
            x = knots[0] + (x - knots[0]) % period
        x = np.clip(x, knots[0], knots[-1])
        if len(knots) == 1:
            return np.ones((len(x), 1))
        if not self.is_smooth:
            return make_interp_spline(knots, values, k=1)(x)
        return CubicSpline(knots, values, bc_type="periodic" if period else "not-a-knot")(x)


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
    """With zero for what is lost in the noise, which reaches about as far above zero as it takes an amount below.

    A nonlinear law such as logistic growth would make a population of the one, and blow up from the other.
    """
    system, name = samples.system, samples.system.states[state]
    slopes = (derivative(samples.domain.expanded(rate, system.states), name) for rate in system.known)
    is_nonlinear = any(set(slope.names) & set(samples.domain.derivatives(system.states)) for slope in slopes)
    if not (is_nonlinear and name in system.fields and samples.is_amount(name)):
        return values
    reach = -min(samples.columns[samples.source[state]].min(), 0.0)
    return np.where(values > INITIAL_PROFILE.lost_in_noise * reach, values, 0.0)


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
    if samples.system.states[state] not in samples.degenerate_fields:
        # Where an amount is lost in the noise, close knots would let growth turn their wiggles into later noise.
        is_kept = maximum_filter1d(guess != 0, 2 * INITIAL_PROFILE.knots_beside_a_front + 1) | (not guess.any())
        is_kept[:: INITIAL_PROFILE.thinning] = is_kept[-1] = True
        return InitialProfile(run, state, knots[is_kept], guess[is_kept], False, True, guess[is_kept], width, True)
    # Where the diffusivity vanishes with the field, nothing smooths a dip below zero or a trace above it, and growth
    # magnifies both. So the profile is no spline, and is empty where the data never show anything.
    shown = samples.x[own][_feasible(samples, state, samples.value[own]) > 0]
    is_near = np.ones(len(knots), bool)
    if len(shown) and len(np.unique(samples.x[own])) >= INITIAL_PROFILE.snapshot_places:
        is_near = maximum_filter1d(np.isin(np.arange(len(knots)), np.abs(knots - shown[:, None]).argmin(1)), 3)
    guess, empty = guess[is_near], tuple(knots[~is_near].tolist())
    return InitialProfile(run, state, knots[is_near], guess, False, True, guess, width, False, empty)


def _knots(samples: FieldSamples, mesh: Mesh, run: int) -> np.ndarray:
    x = samples.x[samples.measured & (samples.entry_run == run)]
    places, most = np.unique(x), min(INITIAL_PROFILE.most_knots, max(len(x) // INITIAL_PROFILE.values_a_knot, 2))
    if len(places) > most:
        places = np.quantile(places, np.linspace(0, 1, most))
    margin = INITIAL_PROFILE.reach * mesh.scale
    first, last = np.clip(mesh.extent + np.array([-margin, margin]), mesh.nodes[0], mesh.nodes[-1])
    longest = (last - first) / INITIAL_PROFILE.fewest_parts
    usual = np.median(np.diff(places)) if len(places) > 1 else np.inf
    kept, nearest = [first], INITIAL_PROFILE.nearest_share * min(usual, longest)
    for place in places.tolist():
        if kept[-1] + nearest < place < last - nearest:
            kept.append(place)
    filled = [np.linspace(a, b, int(np.ceil((b - a) / longest)), endpoint=False) for a, b in pairwise([*kept, last])]
    return np.concatenate(filled if samples.domain.is_periodic else [*filled, [last]])
