"""What the user must know before trusting a model, in plain words."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.stats import chi2

from ..formulas.expression import apply, evaluate, gradient, symbol
from ..names import listed
from ..objectives.archive import SAME_DEVIANCE
from ..objectives.estimation import Written
from ..objectives.mesh_refinement import shortfall
from ..objectives.process_noise import tighten
from ..objectives.residual_covariance import ResidualCovariance
from ..objectives.solution import Solution
from .continuation import SearchOutcome
from .findings import Outlier
from .overfitting import bottomless, faint_terms, patchwork

# The doubts, any of which rules out confidence in the model, and the milder notes.
Cautions = tuple[list[str], list[str]]
# A fit that leaves a pattern and explains less than this share of a column's variance has failed.
_FOLLOWS = 0.5


def cautions(scatter: ResidualCovariance, outliers: list[Outlier]) -> Cautions:
    """Those that apply to any model."""
    exact = scatter.exact
    doubts = [*_scant_data(exact), *_misfit(scatter), *_numerical_trouble(exact), *_trespass(exact)]
    notes = [*_constant_columns(exact), *_at_bounds(exact), *_discounted(outliers)]
    return doubts, notes + ([] if exact is scatter.relaxed else [*_sensitive(exact)])


def search_cautions(exact: Solution, outcome: SearchOutcome, covariance: np.ndarray, patterned: bool) -> Cautions:
    doubts = [*_unresolved(exact), *_undetermined(_names(exact, exact.fit.free[_loose(exact, covariance)]), patterned)]
    if not patterned:
        prior, fit = outcome.search.prior, exact.fit
        doubts += [*faint_terms(prior, fit, covariance), *patchwork(prior, fit), *bottomless(prior, fit)]
    return doubts, [*_swappable(exact, _swaps_with_slack(outcome))]


def written_cautions(written: Written) -> Cautions:
    covariance, patterned = written.scatter.covariance, written.scatter.is_clear
    exact, ambiguity, doubts = written.exact, written.ambiguity, [*_shaky_optimum(written)]
    if patterned and (failed := _strays(written.scatter.exact)):
        failure = (
            f"The fit failed: the model does not follow {listed(failed)} from any of {written.tried} starts, so its "
            "constants mean nothing. Check the equations, their signs and the fixed values; then raise the effort, "
            "as in effort=5, or give starting values."
        )
        return [*doubts, failure], []
    if ambiguity is None:
        doubts += _undetermined(_names(exact, exact.fit.free[_loose(exact, covariance)]), patterned)
    else:
        known = [text for pair in ambiguity.combinations for text in _combination(exact, covariance, *pair)]
        doubts += _undetermined(_names(exact, ambiguity.open), patterned, known)
    swaps = [pair for pair, _ in ambiguity.swaps] if ambiguity else []
    return doubts, [*_swappable(exact, swaps), *_preferences(written)]


def _shaky_optimum(written: Written) -> Iterator[str]:
    if written.reached == 1 < written.tried:
        yield (
            f"Only one of {written.tried} starts reached this optimum, so a better one may exist. Raise the effort, "
            "as in effort=5, or give starting values or bounds."
        )
    if written.aliased:
        yield (
            "The fitted solution oscillates between the samples, which cannot show how fast. Sample more often, or "
            "bound the rates."
        )


def _preferences(written: Written) -> Iterator[str]:
    """Where a presumption has chosen the fit, or the data have overruled one."""
    if len(written.negative):
        gap = f" by {written.other_signs / 2:.3g} in log likelihood" if written.other_signs < math.inf else ""
        yield (
            f"Negative: {listed(_names(written.exact, written.negative))}. With positive constants the fit is "
            f"worse{gap}. If that sign is impossible, the model is at fault; a bound, as in k >= 0, shows the positive "
            "fit."
        )
    elif written.other_signs < -SAME_DEVIANCE:
        yield (
            "A fit with a negative constant is slightly better, but within what noise explains, so this is the best "
            "positive one. To allow that sign, give the constant a negative starting value or bound."
        )
    if written.forgone > SAME_DEVIANCE:
        yield (
            f"Far larger constants that almost cancel fit a little better, by {written.forgone / 2:.2g} in log "
            "likelihood. That is too little to believe in such a coincidence; give starting values to see it."
        )


def _scant_data(exact: Solution) -> Iterator[str]:
    samples = exact.objective.samples
    searched, freedom = any(samples.system.searched), exact.objective.freedom(exact.fit)
    fitted = int((samples.side == 0).sum()) - freedom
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


def _misfit(scatter: ResidualCovariance) -> Iterator[str]:
    objective, fit = scatter.exact.objective, scatter.exact.fit
    lack = "the library" if any(objective.system.searched) else "the model"
    if not scatter.is_explained:
        yield (
            f"The residuals are not noise: they follow a pattern in time. Either {lack} lacks a term, or the system "
            "was disturbed, or the measurements were filtered. The error bars allow for the pattern, but not for what "
            "is missing."
        )
    elif scatter.is_clear:
        cause = "disturbances of the system" if scatter.pattern == "disturbed" else "noise that is correlated in time"
        yield (
            f"The residuals are not noise of the plain kind. They look like {cause}, and the error bars allow for "
            f"that. A term that {lack} lacks can look the same."
        )
    freedom = max(objective.freedom(fit), 1)
    if objective.noise.estimate == "none" and chi2.sf(fit.squares, freedom) < 1e-4:
        yield (
            f"The residuals are {math.sqrt(fit.squares / freedom):.3g} times the noise that was given. "
            "Check that figure, or leave it out to have it estimated."
        )


def _strays(exact: Solution) -> list[str]:
    """The columns that the fitted trajectory does not follow, beyond what their roughness excuses."""
    objective = exact.objective
    smooth = objective.correlation(exact.fit) > _FOLLOWS
    return list(itertools.compress(objective.system.output_names, smooth & (exact.r2(exact.fit.u) < _FOLLOWS)))


def _loose(exact: Solution, covariance: np.ndarray) -> np.ndarray:
    """Which of the fitted parameters are constants that the quadratic leaves open."""
    system, fit = exact.objective.system, exact.fit
    if exact.linear is None:
        return np.zeros(len(fit.free), bool)
    values, vectors = exact.linear.quadratic.spectrum
    # Exact data leave no noise to widen the error bars, so a flat direction has to be looked for as such.
    flat = (np.abs(vectors[:, values < 1e-10]) > 0.03).any(1)
    loose = flat | (np.sqrt(covariance.diagonal()) > np.abs(fit.p[fit.free]))
    return loose & (fit.free >= system.coefficient_count) & ~_pinned(exact)


def _undetermined(names: list[str], patterned: bool, combinations: Sequence[str] = ()) -> Iterator[str]:
    """Only a fit that leaves nothing but noise may lay this on the data."""
    known = f" Only {listed(combinations)} {'are' if combinations[1:] else 'is'} determined." if combinations else ""
    if names and patterned:
        yield (
            f"This fit leaves {listed(names)} open: other values fit as well.{known} Its residuals are not noise, so "
            "suspect the fit and the model before the data: raise the effort, or give starting values."
        )
    elif names:
        yield (
            f"The data cannot determine {listed(names)}: other values fit as well.{known} "
            f"Fix {'one of them' if names[1:] else 'it'}, measure another state, or add a run under other conditions."
        )


def _combination(exact: Solution, covariance: np.ndarray, first: int, operation: str, second: int) -> Iterator[str]:
    names = _names(exact, [first, second])
    formula, values = apply(operation, *map(symbol, names)), dict(zip(names, exact.fit.p[[first, second]], strict=True))
    slopes = np.array([evaluate(slope, values, np) for slope in gradient(formula).values()], float)
    error = math.sqrt(max(slopes @ covariance[np.ix_([first, second], [first, second])] @ slopes, 0.0))
    if error < 0.5 * abs(value := evaluate(formula, values, np)):
        yield f"{formula} ({value:.4g} +/- {error:.2g})"


def _numerical_trouble(exact: Solution) -> Iterator[str]:
    if not exact.fit.converged:
        yield "The last fit did not converge, so the numbers are approximate. Try other terms or starting values."
    if exact.failure:
        yield f"A simulation from the fitted start fails. {exact.failure.cause} Do not forecast with this model."


def _trespass(exact: Solution) -> Iterator[str]:
    """No term on offer takes a state past its limits, but the known part may."""
    system, u = exact.objective.system, exact.fit.u
    for state, low, high in system.rules.limits:
        h = system.states.index(state)
        if max(low - u[:, h].min(), u[:, h].max() - high) > 3 * exact.objective.state_noise()[:, h].mean():
            yield (
                f"{state} leaves its bounds: the fit takes it from {u[:, h].min():.3g} to {u[:, h].max():.3g}. Check "
                "the bounds against the data, and the part of the equations that you wrote."
            )


def _unresolved(exact: Solution) -> Iterator[str]:
    if exact.fit.converged and shortfall(exact.objective, exact.fit).max() > 3:
        yield (
            "The model changes too fast between samples for the search to resolve it in full. Sample more often, or "
            "fit it again written out, with a name for each constant."
        )


def _constant_columns(exact: Solution) -> Iterator[str]:
    samples = exact.objective.samples
    names = [name for v, name in enumerate(samples.system.output_names) if np.ptp(samples.column(v)) == 0]
    if names:
        yield f"Constant throughout: {listed(names)}. The data say nothing of how such a column acts on the rest."


def _swaps_with_slack(outcome: SearchOutcome) -> Iterator[list[int]]:
    """The pairs of constants in a search's known part whose exchange leaves the fitted curves as they are."""
    objective, fit, shared = outcome.beam.objective, outcome.beam.best, outcome.search.prior.shared
    if (objective.samples.source >= 0).all() or len(shared) > 10:
        return
    for pair in map(list, itertools.combinations(shared, 2)):
        if fit.p[pair[0]] * fit.p[pair[1]] <= 0 or not 0.05 < abs(math.log(fit.p[pair[0]] / fit.p[pair[1]])) < 5:
            continue
        p = fit.p.copy()
        p[pair] = p[pair[::-1]]
        swapped = tighten(objective, fit.u, p, np.setdiff1d(fit.free, pair))
        swapped = objective.minimise(swapped.u, swapped.p, swapped.free, 5, 1e-3)
        change = np.square(swapped.residuals - fit.residuals).sum() / objective.variance(fit.squares)
        if np.array_equal(swapped.p[pair], p[pair]) and change < 0.05:
            yield pair


def _swappable(exact: Solution, pairs: Iterable[Sequence[int]]) -> Iterator[str]:
    for pair in pairs:
        names = listed(_names(exact, pair))
        yield f"{names} can be swapped: the model fits as well either way. A bound would settle it."


def _names(exact: Solution, parameters: Iterable[int]) -> list[str]:
    return [exact.objective.system.label(index) for index in parameters]


def _pinned(exact: Solution) -> np.ndarray:
    objective, fit = exact.objective, exact.fit
    return ((fit.p <= objective.lower) | (fit.p >= objective.upper))[fit.free]


def _at_bounds(exact: Solution) -> Iterator[str]:
    if names := _names(exact, exact.fit.free[_pinned(exact)]):
        yield f"At a bound: {listed(names)}. The data would go beyond it. The other errors hold with it kept there."


def _discounted(outliers: list[Outlier]) -> Iterator[str]:
    if outliers:
        places = [f"{outlier.column} at t = {outlier.time:.10g}" for outlier in outliers[:3]]
        more = [f"{len(outliers) - 3} more"] if len(outliers) > 3 else []
        yield f"Discounted as outliers: {listed(places + more)}. The result lists them all."


def _sensitive(exact: Solution) -> Iterator[str]:
    if 3 < exact.departure < math.inf and exact.fit.converged:
        yield (
            "The simulation drifts away from the fitted trajectory, as it does for a chaotic system over a long time. "
            "R^2 then understates the model, and forecasts hold only for a while."
        )
