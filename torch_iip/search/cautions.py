"""What the user must know before trusting a model, in plain words."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.stats import chi2

from ..fitting.exact import Exact
from ..fitting.refinement import shortfall
from ..fitting.slack import tighten
from ..formulas.expression import Expr
from .continuation import Outcome
from .findings import Outlier
from .prior import degree


def cautions(
    exact: Exact, outcome: Outcome, covariance: np.ndarray, outliers: list[Outlier]
) -> tuple[list[str], list[str]]:
    """The doubts, any of which rules out confidence in the model, and the milder notes."""
    doubts = [
        *_scant_data(exact),
        *_misfit(exact, outcome),
        *_undetermined(exact, covariance),
        *_numerical_trouble(exact),
    ]
    notes = [*_constant_columns(exact), *_dependent_terms(exact, outcome), *_swappable(exact, outcome)]
    notes += [*_at_bounds(exact), *_discounted(outliers), *_sensitive(exact)]
    return doubts, notes


def residuals_are_patterned(exact: Exact, outcome: Outcome) -> bool:
    return outcome.disturbed or exact.objective.is_patterned(exact.fit, 4.5)


def _scant_data(exact: Exact) -> Iterator[str]:
    samples = exact.objective.samples
    searched, freedom = any(samples.system.searched), exact.objective.freedom(exact.fit)
    fitted = len(exact.fit.residuals) - freedom
    if freedom < (max(2 * fitted, 8 * len(samples.counts)) if searched else 3):
        yield (
            f"The data are too few to trust this model: {samples.count} values for {fitted} fitted numbers. "
            "Add samples or runs, or give the part of the equations that you know."
        )
    if searched and samples.time_scale < 1.01 * samples.step:
        yield (
            "Neighbouring samples are almost unrelated, so the data are mostly noise or too few for how fast the "
            "system moves. Sample more often."
        )


def _misfit(exact: Exact, outcome: Outcome) -> Iterator[str]:
    objective, fit = exact.objective, exact.fit
    if residuals_are_patterned(exact, outcome):
        lack = "the library" if any(objective.system.searched) else "the model"
        yield (
            f"The residuals are not noise: they follow a pattern in time. Either {lack} lacks a term, or the system "
            "was disturbed, or the measurements were filtered. The error bars are widened for this, but are rough."
        )
    freedom = max(objective.freedom(fit), 1)
    if objective.noise.estimate == "none" and chi2.sf(fit.squares, freedom) < 1e-4:
        yield (
            f"The residuals are {math.sqrt(fit.squares / freedom):.3g} times the noise that was given. "
            "Check that figure, or leave it out to have it estimated."
        )


def _undetermined(exact: Exact, covariance: np.ndarray) -> Iterator[str]:
    system, fit = exact.objective.system, exact.fit
    if exact.linear is None:
        return
    values, vectors = exact.linear.quadratic.spectrum
    # Exact data leave no noise to widen the error bars, so a flat direction has to be looked for as such.
    flat = (np.abs(vectors[:, values < 1e-10]) > 0.03).any(1)
    loose = flat | (np.sqrt(covariance.diagonal()) > np.abs(fit.p[fit.free]))
    loose &= (fit.free >= system.coefficient_count) & ~_pinned(exact)
    if loose.any():
        names = _listed(system.constant_names[i - system.coefficient_count] for i in fit.free[loose])
        yield (
            f"The data cannot determine {names}: other values fit as well. Fix one of them, or measure another "
            "state, or add a run under other conditions."
        )


def _numerical_trouble(exact: Exact) -> Iterator[str]:
    objective, fit = exact.objective, exact.fit
    if not fit.converged:
        yield "The last fit did not converge, so the numbers are approximate. Try other terms or starting values."
    elif shortfall(objective, fit).max() > 3:
        yield "The model changes too fast between samples to be resolved in full. Sample more often."
    if np.isnan(exact.simulated).any():
        time = objective.grid.t[np.isnan(exact.simulated).any(1).argmax()]
        yield f"Simulated from its fitted start, the model blows up before t = {time:.10g}. Do not forecast with it."


def _constant_columns(exact: Exact) -> Iterator[str]:
    samples = exact.objective.samples
    names = [name for v, name in enumerate(samples.system.output_names) if np.ptp(samples.column(v)) == 0]
    if names:
        yield f"Constant throughout: {_listed(names)}. The data say nothing of how such a column acts on the rest."


def _dependent_terms(exact: Exact, outcome: Outcome) -> Iterator[str]:
    """The simplest identity among the offered terms that holds along the trajectory, as far as the data resolve."""
    objective, fit, system = exact.objective, exact.fit, exact.objective.system
    states = len(system.states)
    degrees = np.array([degree(term, system.constant_names) for term in system.terms])
    used = degrees[outcome.search.prior.support(fit.free) // states]
    # Along one curve, enough terms of high degree are always dependent, and the prices already settle those.
    rows = [j for j in np.unique(outcome.search.offered // states) if degrees[j] <= max(used, default=-9) + 1]
    rows = [j for j in rows if not set(system.terms[j].names) & set(system.constant_names)]
    # Of a library that the user did not choose, only the polynomials and the families in use are of interest.
    last_used = max(outcome.search.prior.support(fit.free) // states, default=0)
    stop = next((stop for _, stop in system.libraries[1:] if stop > last_used), len(system.terms))
    rows = [j for j in rows if j < stop]
    rows.sort(key=lambda j: degrees[j])
    picked = np.eye(len(system.terms) + states)[:, rows]
    values = system.rates(objective.grid.points(fit.u, fit.p), picked)
    sizes = np.where(np.ptp(values, axis=0) > 0, values.std(0), np.abs(values[0])) * math.sqrt(len(values))
    usable = np.isfinite(sizes) & (sizes > 0)
    terms: list[Expr] = [system.terms[j] for j in itertools.compress(rows, usable)]
    triangle = np.linalg.qr(values[:, usable] / sizes[usable]).R
    share = (objective.state_noise().mean(0) / objective.noise.scale).max() / math.sqrt(objective.samples.count)
    for last in np.flatnonzero(np.abs(triangle.diagonal()) < max(min(3 * share, 3e-3), 1e-6))[:1]:
        weights = np.abs(np.append(np.linalg.solve(triangle[:last, :last], triangle[:last, last]), 1.0))
        # An offset can make the constant's weight dwarf the rest.
        largest = max((weight for term, weight in zip(terms, weights, strict=False) if term.names), default=1.0)
        names = _listed(str(term) for term, weight in zip(terms, weights, strict=False) if weight > 0.1 * largest)
        yield (
            f"The terms {names} cannot be told apart: along these data, one is a combination of the others. "
            "The simplest choice was made; a run from another start would settle it."
        )


def _swappable(exact: Exact, outcome: Outcome) -> Iterator[str]:
    objective, fit, system = outcome.standing.objective, outcome.standing.best, exact.objective.system
    shared = outcome.search.prior.shared
    if (objective.samples.source >= 0).all() or len(shared) > 10:
        return
    for pair in map(list, itertools.combinations(shared, 2)):
        if fit.p[pair[0]] * fit.p[pair[1]] <= 0 or not 0.05 < abs(math.log(fit.p[pair[0]] / fit.p[pair[1]])) < 5:
            continue
        p = fit.p.copy()
        p[pair] = p[pair[::-1]]
        swapped = tighten(objective, fit.u, p, np.setdiff1d(fit.free, pair))
        if np.array_equal(swapped.p[pair], p[pair]) and swapped.cost < fit.cost + 0.5 * objective.variance(fit.squares):
            names = _listed(system.constant_names[i - system.coefficient_count] for i in pair)
            yield f"{names} can be swapped: the model fits as well either way. A bound would settle it."


def _pinned(exact: Exact) -> np.ndarray:
    objective, fit = exact.objective, exact.fit
    return ((fit.p <= objective.lower) | (fit.p >= objective.upper))[fit.free]


def _at_bounds(exact: Exact) -> Iterator[str]:
    system = exact.objective.system
    if names := [system.constant_names[i - system.coefficient_count] for i in exact.fit.free[_pinned(exact)]]:
        yield f"At a bound: {_listed(names)}. The data would go beyond it, and the error bar ignores it."


def _discounted(outliers: list[Outlier]) -> Iterator[str]:
    if outliers:
        places = [f"{outlier.column} at t = {outlier.time:.10g}" for outlier in outliers[:3]]
        more = [f"{len(outliers) - 3} more"] if len(outliers) > 3 else []
        yield f"Discounted as outliers: {_listed(places + more)}. The result lists them all."


def _sensitive(exact: Exact) -> Iterator[str]:
    if 3 < exact.departure < math.inf and exact.fit.converged:
        yield (
            "The simulation drifts away from the fitted trajectory, as it does for a chaotic system over a long time. "
            "R^2 then understates the model, and forecasts hold only for a while."
        )


def _listed(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last
