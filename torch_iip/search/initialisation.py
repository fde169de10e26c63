"""The first standing of a search: every start fitted loosely, and the best of them searched from."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed

from ..errors import InputError
from ..objectives.collocation import CollocationGrid
from ..objectives.mesh_refinement import first_grid
from ..objectives.multiple_shooting import SEARCH_RTOL, MultipleShooting
from ..objectives.noise_levels import NoiseLevels
from ..objectives.outliers import despiked
from ..objectives.process_noise import LOOSE
from ..objectives.weak_constraint import JointEstimate, WeakConstraint
from ..optimize.quadratic import Quadratic
from .beam import Beam
from .guesses import guesses as first_guesses
from .moves import BEAM_WIDTH, Search
from .openings import balances, movers
from .surrogate import Surrogate

_LOOSER = (3.0, 1.0, 0.3)
_FIRST_MOVES = 3
# The weight of the course that an opening gives a hidden species, beside that of a measured one.
_HINT = 0.2
# Fitting every term at once is a good start only while the terms are few enough to be told apart.
_DENSE_LIMIT = 400

# A trajectory, parameters, and which of those to fit.
Attempt = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Initialisation:
    """How a search begins.

    Attributes:
        seeds: parameter vectors to start from in place of a fit of all the terms.
        n_jobs: for joblib, which fits the starts.
        is_stiff: whether to start from short-lived species, and so to link the samples by the solver's flow.
    """

    seeds: Sequence[np.ndarray] = ()
    n_jobs: int | None = None
    is_stiff: bool = False

    def __call__(self, search: Search, noise: NoiseLevels) -> Beam:
        """The data themselves are the first trajectory."""
        samples, prior = search.samples, search.prior
        objective = WeakConstraint(
            MultipleShooting(samples, noise.scale, rtol=SEARCH_RTOL) if self.is_stiff else first_grid(samples), noise
        )
        series = despiked(samples, noise) if noise.robust else samples.series
        guesses = list(first_guesses(objective.grid, prior.shared, series))
        u, blank = guesses[0]
        _check_terms(objective.grid, u, blank)
        dense = not samples.system.is_network and len(search.offered) <= min(_DENSE_LIMIT, samples.count // 2)
        attempts = [(*guess, prior.free(search.offered if dense else search.offered[:0])) for guess in guesses]
        if self.seeds:
            attempts = [(u, p, prior.free(np.intersect1d(np.flatnonzero(p), search.offered))) for p in self.seeds]
        beam = self._loosely(search, objective, attempts)
        is_shared = np.isin(np.arange(len(blank)), prior.shared)
        bare = np.where(is_shared, beam.best.p, blank)
        if dense and len(search.offered):
            # A fit of every term can turn stiff and so absorb the noise. One that sets out from no term cannot.
            beam = self._loosely(search, objective, [(u, bare, prior.shared)], beam.fits)
        if len(guesses) > 1 and len(support := prior.support(beam.best.free)):
            # A constant may have run off and left its work to a term. No quadratic sees the way back from there.
            p = np.where(is_shared, blank, beam.best.p)
            smaller = [(u, p * (np.arange(len(p)) != term), prior.free(support[support != term])) for term in support]
            beam = self._loosely(search, objective, smaller, beam.fits)
        if samples.system.is_network and not self.seeds:
            openings = (balances if self.is_stiff else movers)(objective.grid, u, bare)
            firsts = [fit for p in openings for fit in _first_moves(search, beam.objective, u, p)]
            for first in search.ranked(beam.objective, firsts).fits[:BEAM_WIDTH]:
                further = search.improved(Beam(beam.objective, (first,)), known=beam.fits)
                beam = search.ranked(beam.objective, (*beam.fits, *further.fits))
        return beam

    def _loosely(
        self,
        search: Search,
        objective: WeakConstraint,
        attempts: Sequence[Attempt],
        known: Sequence[JointEstimate] = (),
    ) -> Beam:
        """The `known` models, and those that a search finds from the best of the attempts until it joins them."""
        # Arrays mapped from disk would be read-only, and every kernel would be compiled again for them.
        workers = Parallel(self.n_jobs if len(attempts) > 1 else 1, max_nbytes=None)
        fits = workers(delayed(_loose_fit)(objective, *attempt) for attempt in attempts)
        beam = search.ranked(objective.with_process_noise(_LOOSER[-1]), fits)
        beam = search.improved(search.moved(beam, objective.with_process_noise(LOOSE)), known=known)
        return search.ranked(beam.objective, (*known, *beam.fits))


def _first_moves(search: Search, objective: WeakConstraint, u: np.ndarray, p: np.ndarray) -> list[JointEstimate]:
    """The best networks that the quadratic about an opening proposes. A fit of the opening itself would undo it."""
    prior, loosest = search.prior, objective.with_process_noise(_LOOSER[0])
    fit = replace(loosest.minimise(u, p, prior.shared[:0], 4, 1.0), free=prior.free(prior.support(np.flatnonzero(p))))
    surrogate = (
        search.surrogate(loosest, fit) if isinstance(objective.grid, MultipleShooting) else _along(search, loosest, fit)
    )
    proposals = (*surrogate.proposals(set(), 1), *surrogate.larger(set(), _FIRST_MOVES))
    fits = (_loose_fit(objective, fit.u, *proposal) for proposal in proposals)
    return [objective.minimise(fit.u, fit.p, fit.free) for fit in fits]


def _along(search: Search, objective: WeakConstraint, fit: JointEstimate) -> Surrogate:
    """By regression along the trajectory as it is. Left free, a hidden course would bend to suit any network."""
    grid, free = objective.grid, np.union1d(search.offered, fit.free)
    changes = np.linalg.norm(np.diff(fit.u, axis=0)[grid.h[1:] > 0], axis=0).clip(1e-300)
    weights = np.where(search.samples.source < 0, _HINT, 1.0) / changes * (grid.h > 0)[:, None]
    rows = grid.defect_jacobian(fit.steps, fit.p, free, weights, slice(None))[..., -len(free) - 1 :].reshape(
        -1, len(free) + 1
    )
    return Surrogate(search.prior, fit.p, fit.free, Quadratic(free, rows.T @ rows), _HINT**2 / search.samples.count)


@np.errstate(all="ignore")  # A worker does not inherit the caller's setting.
def _loose_fit(objective: WeakConstraint, u: np.ndarray, p: np.ndarray, free: np.ndarray) -> JointEstimate:
    """One start, fitted at each of the looser slacks in turn. If it fails, its cost is infinite."""
    if (objective.samples.source < 0).any():
        u = objective.with_process_noise(_LOOSER[0]).minimise(u, p, free[:0], max_iter=4).u
    for slack in _LOOSER:
        fit = objective.with_process_noise(slack).minimise(u, p, free, max_iter=4, tolerance=1.0)
        u, p = fit.u, fit.p
    return fit


def _check_terms(grid: CollocationGrid, u: np.ndarray, p: np.ndarray) -> None:
    system = grid.system
    if system.terms and not system.libraries and (grid.samples.source >= 0).all():
        values = system.rates(grid.points(u, p), np.eye(len(system.terms) + len(system.states), len(system.terms)))
        for term in itertools.compress(system.terms, ~np.isfinite(values).all(0)):
            raise InputError(f"The term {term} cannot be evaluated at all of the data. Take it out of the basis.")
