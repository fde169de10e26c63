"""The first beam of a search, by a multistart at large process noise.

Each start is fitted while the trajectory still follows the data, and a beam search goes on from the best. The starts
are the model with every candidate and the model with none, as in backward and forward selection, at the parameters of
`starting_points.py`. A reaction network starts from none, and from the networks of `starting_networks.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed

from ..errors import InputError
from ..objectives.collocation import CollocationGrid
from ..objectives.data_misfit import JointEstimate
from ..objectives.mesh_refinement import first_grid
from ..objectives.multiple_shooting import MultipleShooting
from ..objectives.noise_levels import NoiseLevels
from ..objectives.options import SMOOTHER
from ..objectives.outliers import despiked
from ..objectives.weak_constraint import WeakConstraint
from ..optimize.quadratic import Quadratic
from .beam import Beam
from .moves import Search
from .options import BEAM, INITIALISATION
from .starting_networks import hidden_species_starts, quasi_steady_starts
from .starting_points import starting_points
from .surrogate import Surrogate

# A trajectory, parameters, and which of those to fit.
Attempt = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Initialisation:
    """How a search begins.

    Attributes:
        seeds: parameter vectors to start from in place of a fit of all the terms.
        n_jobs: for joblib, which fits the starts.
        is_stiff: whether to start from short-lived species, and so to use multiple shooting in place of collocation.
    """

    seeds: Sequence[np.ndarray] = ()
    n_jobs: int | None = None
    is_stiff: bool = False

    def __call__(self, search: Search, noise: NoiseLevels) -> Beam:
        """The first beam of `search`. The data themselves are the first trajectory."""
        samples, prior = search.samples, search.prior
        grid = (
            MultipleShooting(samples, noise.scale, rtol=SMOOTHER.search_rtol) if self.is_stiff else first_grid(samples)
        )
        objective = WeakConstraint(grid, noise)
        series = despiked(samples, noise) if noise.robust else samples.series
        points = list(starting_points(grid, prior.shared, series))
        u, first_p = points[0]
        _check_terms(grid, u, first_p)
        most_dense = min(INITIALISATION.max_dense_candidates, samples.count // 2)
        dense = not samples.system.is_network and len(search.candidates) <= most_dense
        if self.seeds:
            attempts = [(u, p, prior.free(np.intersect1d(np.flatnonzero(p), search.candidates))) for p in self.seeds]
        else:
            free = prior.free(search.candidates if dense else search.candidates[:0])
            attempts = [(*point, free) for point in points]
        beam = self._searched_from(search, objective, attempts)
        is_shared = np.isin(np.arange(len(first_p)), prior.shared)
        empty = np.where(is_shared, beam.best.p, first_p)
        if dense and len(search.candidates):
            # A fit of every term can turn stiff and so absorb the noise. One that sets out from no term cannot.
            beam = self._searched_from(search, objective, [(u, empty, prior.shared)], beam.fits)
        if len(points) > 1 and len(support := prior.support(beam.best.free)):
            # A parameter may have run off and left its work to a term. No quadratic sees the way back from there.
            smaller = []
            for term in support:
                p = np.where(is_shared, first_p, beam.best.p)
                p[term] = 0.0
                smaller.append((u, p, prior.free(support[support != term])))
            beam = self._searched_from(search, objective, smaller, beam.fits)
        if samples.system.is_network and not self.seeds:
            starting_networks = quasi_steady_starts if self.is_stiff else hidden_species_starts
            networks = starting_networks(grid, u, empty)
            fits = [fit for p in networks for fit in _networks_near(search, beam.objective, u, p)]
            for fit in search.ranked(beam.objective, fits).fits[: BEAM.width]:
                further = search.improved(Beam(beam.objective, (fit,)), known=beam.fits)
                beam = search.ranked(beam.objective, (*beam.fits, *further.fits))
        return beam

    def _searched_from(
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
        beam = search.ranked(objective.with_process_noise(INITIALISATION.process_noises[-1]), fits)
        beam = search.improved(search.moved(beam, objective.with_process_noise(SMOOTHER.loose)), known=known)
        return search.ranked(beam.objective, (*known, *beam.fits))


def _networks_near(search: Search, objective: WeakConstraint, u: np.ndarray, p: np.ndarray) -> list[JointEstimate]:
    """The best networks that the surrogate about a starting network proposes. Fitting that network would undo it."""
    prior, loosest = search.prior, objective.with_process_noise(INITIALISATION.process_noises[0])
    fit = loosest.minimise(u, p, prior.shared[:0], INITIALISATION.iterations, INITIALISATION.tolerance)
    fit = replace(fit, free=prior.free(prior.support(np.flatnonzero(p))))
    if isinstance(objective.grid, MultipleShooting):
        surrogate = search.surrogate(loosest, fit)
    else:
        surrogate = _gradient_matching(search, loosest, fit)
    proposals = (*surrogate.proposals(set(), 1), *surrogate.larger(set(), INITIALISATION.larger_networks))
    fits = (_loose_fit(objective, fit.u, *proposal) for proposal in proposals)
    return [objective.minimise(fit.u, fit.p, fit.free) for fit in fits]


def _gradient_matching(search: Search, objective: WeakConstraint, fit: JointEstimate) -> Surrogate:
    """A surrogate with the trajectory held. Left free, a hidden species would bend to suit any network."""
    grid, free = objective.grid, np.union1d(search.candidates, fit.free)
    changes = np.linalg.norm(np.diff(fit.u, axis=0)[grid.h[1:] > 0], axis=0).clip(1e-300)
    weights = np.where(search.samples.hidden, INITIALISATION.hidden_weight, 1.0) / changes
    weights = np.where((grid.h > 0)[:, None], weights, 0.0)
    jacobian = grid.defect_jacobian(fit.steps, fit.p, free, weights, slice(None))
    rows = jacobian[..., -len(free) - 1 :].reshape(-1, len(free) + 1)
    variance = INITIALISATION.hidden_weight**2 / search.samples.count
    return Surrogate(search.prior, fit.p, fit.free, Quadratic(free, rows.T @ rows), variance)


@np.errstate(all="ignore")  # A worker does not inherit the caller's setting.
def _loose_fit(objective: WeakConstraint, u: np.ndarray, p: np.ndarray, free: np.ndarray) -> JointEstimate:
    """One start, fitted at each of the large process noises in turn. If it fails, its cost is infinite."""
    levels, iterations = INITIALISATION.process_noises, INITIALISATION.iterations
    if (objective.samples.hidden).any():
        u = objective.with_process_noise(levels[0]).minimise(u, p, free[:0], iterations).u
    for level in levels:
        fit = objective.with_process_noise(level).minimise(u, p, free, iterations, INITIALISATION.tolerance)
        u, p = fit.u, fit.p
    return fit


def _check_terms(grid: CollocationGrid, u: np.ndarray, p: np.ndarray) -> None:
    """Refuse a basis from the user that has a term with no value at some of the data."""
    system = grid.system
    if system.terms and not system.libraries and not grid.samples.hidden.any():
        values = system.rates(grid.points(u, p), np.eye(len(system.terms) + len(system.states), len(system.terms)))
        is_finite = np.isfinite(values).all(0)
        if not is_finite.all():
            term = system.terms[is_finite.argmin()]
            raise InputError(f"The term {term} cannot be evaluated at all of the data. Take it out of the basis.")
