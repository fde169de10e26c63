"""The diagnostics of a fitted model: its residuals, its identifiability, its optimum and its numerical soundness.

A parameter is practically non-identifiable if the likelihood is nearly flat along some direction that changes it (Raue
et al. 2009, "Structural and practical identifiability analysis of partially observed dynamical models by exploiting
the profile likelihood", Bioinformatics 25). A stated noise level is checked by Pearson's chi-squared test.
"""

import difflib
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2, rankdata

from ..diagnostics import Code, Diagnostic, diagnose
from ..formulas.expression import apply, evaluate, gradient, symbol
from ..inference.fit import Fit, ResidualPattern, Starts
from ..inference.options import IDENTIFIABILITY
from ..laws.binding import BoundLaw
from ..models.system import System
from ..names import listed
from ..objectives.magnitudes import Balance
from ..objectives.mesh_refinement import shortfall
from ..objectives.process_noise import tighten
from ..objectives.samples import Series
from ..objectives.smoothed_solution import SmoothedSolution
from ..objectives.solution import Solution
from ..optimize.options import MULTISTART
from .findings import Outlier
from .options import CONTENDERS
from .outcome import SearchOutcome
from .overfitting import constant_losses, insignificant_terms, overfitted_equations


@dataclass(frozen=True)
class CheckThresholds:
    """Where each check begins to speak."""

    # A model that explains less than this share of a column's variance does not follow it.
    least_r2: float = 0.5
    # Only a column whose residuals have a lag-one correlation above this can fail so: a rough one may be all noise.
    smooth_correlation: float = 0.5
    # A column plainly changes if the ranks of its neighbouring values correlate by so many standard deviations.
    plain_change: float = 2.5
    # Another optimum within odds of ten to one leaves the parameters in doubt, as another model does.
    doubting_margin: float = 2 * math.log(10)
    # Two names are alike if they have this share of their letters in common, or if one begins with the other and that
    # has so many letters.
    similar_names: float = 0.85
    shortest_prefix: int = 4
    # A search can fit noise with its choice of terms, so it needs so many spare values for each number and column.
    freedom_per_parameter: int = 2
    freedom_per_column: int = 8
    # A given model only has to leave enough values for an estimate of the noise.
    least_freedom: int = 3
    # The estimate of the time scale stops at one step, so this ratio to the step means that it has reached its floor.
    least_time_scale: float = 1.01
    # The level of the test of a stated noise. It is strict because users state round figures.
    noise_test_level: float = 1e-4
    # An eigenvalue of the scaled information matrix below this is rounding, and its direction is flat.
    flat_eigenvalue: float = 1e-10
    # A parameter takes part in a flat direction if its component in the unit vector exceeds this.
    flat_component: float = 0.03
    # A combination of parameters counts as determined if it lies two standard errors from zero.
    combination_error: float = 0.5
    # The usual three-sigma rule, for a state beyond its bounds and for a simulation that leaves the fit.
    sigmas: float = 3.0
    # The factor by which the mesh may fall short of what the model needs.
    mesh_shortfall: float = 3.0
    # Each pair of parameters costs a refit, so symmetries are sought only among so many parameters.
    most_symmetric: int = 10
    # The |log ratio| of a pair that is tried. Closer values swap trivially, and farther ones are of different kinds.
    symmetric_log_ratio: tuple[float, float] = (0.05, 5.0)
    # The refit after a swap starts at its answer if the symmetry is real, so a few coarse steps will do.
    swap_steps: int = 5
    swap_tolerance: float = 1e-3
    # A swap leaves the curves as they are if they move by less than this chi-squared in all.
    swap_change: float = 0.05
    # So many outliers are named in a message, to keep it short.
    outliers_named: int = 3


THRESHOLDS = CheckThresholds()


def common_diagnostics(fit: Fit[Solution], outliers: list[Outlier]) -> Iterator[Diagnostic]:
    """Those that apply to any model."""
    exact = fit.solution
    yield from _unused_columns(exact)
    yield from _poor_fit(fit)
    yield from _scant_data(exact)
    yield from _residual_pattern(fit)
    yield from _understated_noise(exact)
    yield from _numerical_trouble(exact)
    yield from _states_out_of_bounds(exact)
    yield from _constant_columns(exact)
    yield from _at_bounds(exact)
    yield from _discounted(outliers)
    if not fit.is_relaxed and _can_be_chaotic(exact.system):
        yield from _sensitive(exact)


def search_diagnostics(
    exact: SmoothedSolution, outcome: SearchOutcome, covariance: np.ndarray, patterned: bool
) -> Iterator[Diagnostic]:
    """Those of a model whose terms were found by search. `patterned` says that its residuals are not white."""
    prior, fit = outcome.search.prior, exact.estimate
    yield from _unresolved(exact)
    yield from _not_identifiable(_names(exact, _unidentified(exact, covariance)), patterned)
    if not patterned:
        yield from insignificant_terms(prior, fit, covariance)
        yield from overfitted_equations(prior, fit)
        yield from constant_losses(prior, fit)
    yield from _symmetries(exact, _symmetric_pairs(outcome))


def estimation_diagnostics(fit: Fit[Solution], starts: Starts) -> Iterator[Diagnostic]:
    """Those of a given model, whose parameters alone were estimated."""
    covariance, patterned = fit.covariance, fit.residuals.is_clear
    exact, identifiability = fit.exact, fit.identifiability
    yield from _doubtful_optimum(starts)
    if failed := _failed_columns(fit):
        yield diagnose(
            Code.FIT_FAILED,
            f"The fit failed: the model does not follow {listed(failed)} from any of {starts.tried} starts, so its "
            "parameters mean nothing. Check the equations, their signs and the fixed values; then raise the effort, "
            "as in effort=5, or give starting values.",
            failed,
        )
        return
    if identifiability is None:
        assert isinstance(exact, SmoothedSolution)
        yield from _not_identifiable(_names(exact, _unidentified(exact, covariance)), patterned)
    else:
        known = [text for pair in identifiability.combinations for text in _combination(exact, covariance, *pair)]
        yield from _not_identifiable(_names(exact, identifiability.undetermined), patterned, known)
        yield from _symmetries(exact, [symmetry.pair for symmetry in identifiability.symmetries])
    yield from _preferences(exact, starts)
    yield from _close_call_of_noise(fit)


def competing_optima(system: System, starts: Starts) -> Iterator[Diagnostic]:
    """The doubt about a given model's parameters that another optimum casts, unless starting values settle it."""
    close = (each for each in starts.competing if each.behind < THRESHOLDS.doubting_margin and not each.is_overruled)
    if (other := next(close, None)) is None:
        return
    names = [system.label(index) for index in other.differing]
    values = [f"{name} = {value:.3g}" for name, value in zip(names, other.p[other.differing], strict=True)]
    yield diagnose(
        Code.NOT_IDENTIFIABLE,
        f"Another optimum fits about as well, with other values of {listed(names)}: {', '.join(values)}. The error "
        "bars hold only for the one shown. A bound or a starting value in `equations` would settle it.",
        names,
    )


def law_diagnostics(diagnostics: Iterable[Diagnostic], law: BoundLaw, discrepancy: float) -> Iterator[Diagnostic]:
    """The diagnostics of a named law, which is not expected to be exact, with its `discrepancy` for any pattern.

    That is the largest share of a column's spread by which the law misses the data systematically.
    """
    of_pattern = (Code.LACK_OF_FIT, Code.CORRELATED_NOISE, Code.PROCESS_NOISE)
    # The law itself says which signs are possible.
    of_sign = (Code.NEGATIVE_PARAMETER, Code.POSITIVE_PREFERRED)
    diagnostics = list(diagnostics)
    undetermined = {each.names for each in diagnostics if each.code is Code.NOT_IDENTIFIABLE}
    for each in diagnostics:
        is_told = each.code is Code.PERMUTATION_SYMMETRY and each.names in undetermined
        if not (is_told or each.code in (*of_pattern, *of_sign)):
            yield each
    if law.extra:
        yield diagnose(
            Code.OVERFITTED,
            f"The law needs one more term, {law.extra.term} in the rate of {law.extra.state}. Only powers were tried, "
            "so another shape may do as well. Use it only within the range of the data, or write the law out.",
        )
    if discrepancy > CONTENDERS.tolerable_discrepancy:
        yield diagnose(
            Code.LACK_OF_FIT,
            f"The residuals are not noise: the law misses the data systematically, by {discrepancy:.0%} of their "
            "spread. It lacks a term, or the system was disturbed. Take its parameters as a rough summary.",
        )
    elif any(each.code in of_pattern for each in diagnostics):
        yield diagnose(
            Code.SMALL_DISCREPANCY,
            "The residuals have a slight pattern, as those of most real experiments do. The error bars allow for it.",
        )


def _doubtful_optimum(starts: Starts) -> Iterator[Diagnostic]:
    if starts.reached == 1 and starts.tried > 1:
        yield diagnose(
            Code.OPTIMUM_REACHED_ONCE,
            f"Only one of {starts.tried} starts reached this optimum, so a better one may exist. Raise the effort, "
            "as in effort=5, or give starting values or bounds.",
        )
    if starts.is_aliased:
        yield diagnose(
            Code.ALIASED,
            "The fitted solution oscillates between the samples, which cannot show how fast. Sample more often, or "
            "bound the rates.",
        )


def _preferences(exact: Solution, starts: Starts) -> Iterator[Diagnostic]:
    """Where a presumption has chosen the fit, or the data have overruled one."""
    if len(starts.negative):
        names = _names(exact, starts.negative)
        gap = f" by {starts.other_signs / 2:.3g} in log likelihood" if starts.other_signs < math.inf else ""
        yield diagnose(
            Code.NEGATIVE_PARAMETER,
            f"Negative: {listed(names)}. With positive parameters the fit is worse{gap}. If that sign is impossible, "
            "the model is at fault; a bound, as in k >= 0, shows the positive fit.",
            names,
        )
    elif starts.other_signs < -MULTISTART.same_deviance:
        yield diagnose(
            Code.POSITIVE_PREFERRED,
            "A fit with a negative parameter is slightly better, but within what noise explains, so this is the best "
            "positive one. To allow that sign, give the parameter a negative starting value or bound.",
        )
    if starts.forgone > MULTISTART.same_deviance:
        yield diagnose(
            Code.CANCELLING_PARAMETERS,
            f"Far larger parameters that almost cancel fit a little better, by {starts.forgone / 2:.2g} in log "
            "likelihood. That is too little to believe in such a coincidence; give starting values to see it.",
        )


def _close_call_of_noise(fit: Fit[Solution]) -> Iterator[Diagnostic]:
    if (other := fit.other_noise) is None:
        return
    moved = np.flatnonzero(np.abs(other.p - fit.p) > np.sqrt(fit.covariance.diagonal()))
    if names := _names(fit.solution, moved):
        values = listed(f"{name} = {value:.4g}" for name, value in zip(names, other.p[moved], strict=True))
        yield diagnose(
            Code.NOISE_KIND,
            f"The noise is taken as {fit.solution.noise_kind}, but {other.kind} noise fits about as well, and gives "
            f'{values}. If you know which it is, say so, as in noise="{other.kind}".',
            names,
        )


def _unused_columns(exact: Solution) -> Iterator[Diagnostic]:
    """Those whose name is so like that of a fitted parameter that it may be a slip of the pen."""
    system = exact.system
    used = {*system.output_names, *system.inputs, *system.dose_columns, *system.noise_columns}
    unused = [name for name in exact.samples.observations.names if name not in used]
    for column, parameter in itertools.product(unused, system.constant_names):
        if _are_alike(column, parameter):
            yield diagnose(
                Code.UNUSED_COLUMN,
                f"{parameter} was fitted as a parameter, and the column {column} was not used. If you meant that "
                f"column, write {column} in the equations. If not, leave the column out, or rename the parameter.",
                [parameter, column],
            )


def _are_alike(first: str, second: str) -> bool:
    shorter, longer = sorted((name.replace("_", "").casefold() for name in (first, second)), key=len)
    if len(shorter) >= THRESHOLDS.shortest_prefix and longer.startswith(shorter):
        return True
    return difflib.SequenceMatcher(None, shorter, longer).ratio() > THRESHOLDS.similar_names


def _poor_fit(fit: Fit[Solution]) -> Iterator[Diagnostic]:
    """A column that is only noise about a fixed value has no variance to explain, if the model follows some other."""
    solution, system = fit.solution, fit.solution.system
    if _failed_columns(fit):
        return
    # A chaotic or disturbed system leaves any simulation behind.
    is_simulated = not (fit.is_relaxed or _can_be_chaotic(system))
    r2 = solution.r2(solution.simulated if is_simulated else solution.estimate.u)
    is_missed = r2 < THRESHOLDS.least_r2
    if (r2 >= THRESHOLDS.least_r2).any():
        is_missed &= [_plainly_changes(series) for series in solution.samples.series]
    if names := list(itertools.compress(system.output_names, is_missed)):
        yield diagnose(
            Code.FIT_FAILED,
            f"The model does not follow {listed(names)}: R^2 is {r2[is_missed].min():.2f}. Either a term or an input "
            "is missing, or the data are mostly noise. Look at the plot, and at the data for mistaken values.",
            names,
        )


def _plainly_changes(series: Series) -> bool:
    """By the rank version of von Neumann's ratio (Bartels, JASA 77, 1982), on which outliers have little effect."""
    ranks = [rankdata(values) - (len(values) + 1) / 2 for _, values in series]
    products, squares = sum(each[1:] @ each[:-1] for each in ranks), sum(each @ each for each in ranks)
    count = sum(map(len, ranks))
    return bool(squares > 0 and (products / squares + len(ranks) / count) * math.sqrt(count) > THRESHOLDS.plain_change)


def _can_be_chaotic(system: System) -> bool:
    """By the theorem of Poincaré and Bendixson that takes three states, of which the time may be one."""
    uses_time = any("t" in formula.names for formula in (*system.known, *system.terms))
    is_driven = bool(uses_time or system.inputs or system.jumps)
    return len(system.states) >= (2 if is_driven else 3)


def _scant_data(exact: Solution) -> Iterator[Diagnostic]:
    samples = exact.samples
    searched, freedom = any(samples.system.searched), exact.objective.freedom(exact.estimate)
    fitted = int((samples.side == 0).sum()) - freedom
    if searched:
        needed = max(THRESHOLDS.freedom_per_parameter * fitted, THRESHOLDS.freedom_per_column * len(samples.counts))
    else:
        needed = THRESHOLDS.least_freedom
    if freedom < needed:
        yield diagnose(
            Code.TOO_FEW_DATA,
            f"The data are too few to trust this model: {samples.count} values for {fitted} fitted numbers. "
            "Add samples or runs, or give the part of the equations that you know.",
        )
    if searched and samples.time_scale < THRESHOLDS.least_time_scale * samples.step:
        yield diagnose(
            Code.UNDERSAMPLED,
            "Neighbouring samples are almost unrelated, so the data are mostly noise or too few for how fast the "
            "system moves. Sample more often.",
        )


def _residual_pattern(fit: Fit[Solution]) -> Iterator[Diagnostic]:
    errors = fit.residuals
    source = "the library" if any(fit.solution.system.searched) else "the model"
    if not errors.is_explained:
        yield diagnose(
            Code.LACK_OF_FIT,
            f"The residuals are not noise: they follow a pattern in time. Either {source} lacks a term, or the system "
            "was disturbed, or the measurements were filtered. The error bars allow for the pattern, but not for what "
            "is missing.",
        )
    elif errors.is_clear:
        if errors.pattern is ResidualPattern.DISTURBED:
            code, cause = Code.PROCESS_NOISE, "disturbances of the system (process noise)"
        else:
            code, cause = Code.CORRELATED_NOISE, "noise that is correlated in time"
        yield diagnose(
            code,
            f"The residuals are not noise of the plain kind. They look like {cause}, and the error bars allow for "
            f"that. A term that {source} lacks can look the same.",
        )


def _understated_noise(exact: Solution) -> Iterator[Diagnostic]:
    objective, fit = exact.objective, exact.estimate
    freedom = max(objective.freedom(fit), 1)
    if objective.noise.is_given and chi2.sf(fit.squares, freedom) < THRESHOLDS.noise_test_level:
        yield diagnose(
            Code.NOISE_UNDERSTATED,
            f"The residuals are {math.sqrt(fit.squares / freedom):.3g} times the noise that was given. "
            "Check that figure, or leave it out to have it estimated.",
        )


def _failed_columns(fit: Fit[Solution]) -> list[str]:
    """The columns that a given model follows from none of its starts, beyond what their roughness excuses."""
    if fit.starts is None or not fit.residuals.is_clear:
        return []
    exact = fit.solution
    is_smooth = exact.objective.correlation(exact.estimate) > THRESHOLDS.smooth_correlation
    is_missed = exact.r2(exact.estimate.u) < THRESHOLDS.least_r2
    return list(itertools.compress(exact.system.output_names, is_smooth & is_missed))


def _unidentified(exact: SmoothedSolution, covariance: np.ndarray) -> np.ndarray:
    """The indices of the named parameters that the curvature at the optimum leaves undetermined."""
    system, fit = exact.system, exact.estimate
    if exact.elimination is None:
        return fit.free[:0]
    values, vectors = exact.elimination.quadratic.spectrum
    # Exact data leave no noise to widen the error bars, so a flat direction has to be looked for as such.
    is_flat = (np.abs(vectors[:, values < THRESHOLDS.flat_eigenvalue]) > THRESHOLDS.flat_component).any(1)
    errors, is_named = np.sqrt(covariance.diagonal()), fit.free >= system.coefficient_count
    is_vague = is_named & (errors > np.abs(fit.p[fit.free]))
    if is_vague.any():
        # One that the data confine to a small share of its likely size is determined as about zero.
        sizes = Balance(exact.samples, trusts_starts=False).sizes()
        likely = np.array([sizes[name] for name in _names(exact, fit.free[is_vague])])
        is_vague[is_vague] = THRESHOLDS.sigmas * errors[is_vague] > IDENTIFIABILITY.near_zero * likely
    return np.compress((is_flat | is_vague) & is_named & ~_is_at_bound(exact), fit.free)


def _not_identifiable(names: list[str], patterned: bool, combinations: Sequence[str] = ()) -> Iterator[Diagnostic]:
    """Only a fit that leaves nothing but noise may lay this on the data."""
    if not names:
        return
    known = ""
    if combinations:
        verb = "are" if len(combinations) > 1 else "is"
        known = f" Only {listed(combinations)} {verb} determined."
    if patterned:
        message = (
            f"This fit leaves {listed(names)} undetermined: other values fit as well.{known} Its residuals are not "
            "noise, so suspect the fit and the model before the data: raise the effort, or give starting values."
        )
    else:
        which = "one of them" if len(names) > 1 else "it"
        message = (
            f"The data cannot determine {listed(names)}: other values fit as well.{known} "
            f"Fix {which}, measure another state, or add a run under other conditions."
        )
    yield diagnose(Code.NOT_IDENTIFIABLE, message, names)


def _combination(exact: Solution, covariance: np.ndarray, first: int, operation: str, second: int) -> Iterator[str]:
    """A function of two parameters with its error by the delta method, if that error is small enough to tell."""
    pair = [first, second]
    names = _names(exact, pair)
    formula = apply(operation, *map(symbol, names))
    values = dict(zip(names, exact.estimate.p[pair], strict=True))
    derivatives = np.array([evaluate(each, values, np) for each in gradient(formula).values()], float)
    error = math.sqrt(max(derivatives @ covariance[np.ix_(pair, pair)] @ derivatives, 0.0))
    value = evaluate(formula, values, np)
    if error < THRESHOLDS.combination_error * abs(value):
        yield f"{formula} ({value:.4g} +/- {error:.2g})"


def _numerical_trouble(exact: Solution) -> Iterator[Diagnostic]:
    if not exact.estimate.converged:
        yield diagnose(
            Code.NOT_CONVERGED,
            "The last fit did not converge, so the numbers are approximate. Try other terms or starting values.",
        )
    if failure := exact.simulation.failure:
        yield diagnose(
            Code.SIMULATION_FAILED,
            f"A simulation from the fitted start fails. {failure.cause} Do not forecast with this model.",
        )


def _states_out_of_bounds(exact: Solution) -> Iterator[Diagnostic]:
    """No candidate term takes a state past its bounds, but the known part may."""
    system = exact.system
    for state, low, high in system.rules.limits:
        index = system.states.index(state)
        least, greatest = exact.estimate.u[:, index].min(), exact.estimate.u[:, index].max()
        if max(low - least, greatest - high) > THRESHOLDS.sigmas * exact.objective.state_noise[:, index].mean():
            yield diagnose(
                Code.STATE_OUT_OF_BOUNDS,
                f"{state} leaves its bounds: the fit takes it from {least:.3g} to {greatest:.3g}. Check the bounds "
                "against the data, and the part of the equations that you wrote.",
                [state],
            )


def _unresolved(exact: SmoothedSolution) -> Iterator[Diagnostic]:
    if exact.estimate.converged and shortfall(exact.objective, exact.estimate).max() > THRESHOLDS.mesh_shortfall:
        yield diagnose(
            Code.UNRESOLVED,
            "The model changes too fast between samples for the search to resolve it in full. Sample more often, or "
            "fit it again written out, with a name for each parameter.",
        )


def _constant_columns(exact: Solution) -> Iterator[Diagnostic]:
    samples = exact.samples
    names = [name for v, name in enumerate(samples.system.output_names) if np.ptp(samples.columns[v]) == 0]
    if names:
        yield diagnose(
            Code.CONSTANT_COLUMN,
            f"Constant throughout: {listed(names)}. The data say nothing of how such a column acts on the rest.",
            names,
        )


def _symmetric_pairs(outcome: SearchOutcome) -> Iterator[list[int]]:
    """The pairs of parameters in a search's known part whose exchange leaves the fitted curves as they are."""
    objective, fit, shared = outcome.beam.objective, outcome.beam.best, outcome.search.prior.shared
    if not objective.samples.hidden.any() or len(shared) > THRESHOLDS.most_symmetric:
        return
    nearest, farthest = THRESHOLDS.symmetric_log_ratio
    for pair in map(list, itertools.combinations(shared, 2)):
        first, second = fit.p[pair]
        if first * second <= 0 or not nearest < abs(math.log(first / second)) < farthest:
            continue
        p = fit.p.copy()
        p[pair] = second, first
        swapped = tighten(objective, fit.u, p, np.setdiff1d(fit.free, pair))
        swapped = objective.minimise(
            swapped.u, swapped.p, swapped.free, THRESHOLDS.swap_steps, THRESHOLDS.swap_tolerance
        )
        change = np.square(swapped.residuals - fit.residuals).sum() / objective.variance(fit.squares)
        if np.array_equal(swapped.p[pair], p[pair]) and change < THRESHOLDS.swap_change:
            yield pair


def _symmetries(exact: Solution, pairs: Iterable[Sequence[int]]) -> Iterator[Diagnostic]:
    for pair in pairs:
        names = _names(exact, pair)
        yield diagnose(
            Code.PERMUTATION_SYMMETRY,
            f"{listed(names)} can be swapped: the model fits as well either way. A bound would settle it.",
            names,
        )


def _names(exact: Solution, parameters: Iterable[int]) -> list[str]:
    return [exact.system.label(index) for index in parameters]


def _is_at_bound(exact: Solution) -> np.ndarray:
    objective, fit = exact.objective, exact.estimate
    return ((fit.p <= objective.lower) | (fit.p >= objective.upper))[fit.free]


def _at_bounds(exact: Solution) -> Iterator[Diagnostic]:
    if names := _names(exact, exact.estimate.free[_is_at_bound(exact)]):
        yield diagnose(
            Code.AT_BOUND,
            f"At a bound: {listed(names)}. The data would go beyond it. The other errors hold with it kept there.",
            names,
        )


def _discounted(outliers: list[Outlier]) -> Iterator[Diagnostic]:
    if not outliers:
        return
    places = [f"{outlier.column} at t = {outlier.time:.10g}" for outlier in outliers[: THRESHOLDS.outliers_named]]
    if len(outliers) > len(places):
        places.append(f"{len(outliers) - len(places)} more")
    columns = dict.fromkeys(outlier.column for outlier in outliers)
    yield diagnose(Code.OUTLIERS, f"Discounted as outliers: {listed(places)}. The result lists them all.", columns)


def _sensitive(exact: Solution) -> Iterator[Diagnostic]:
    if THRESHOLDS.sigmas < exact.departure < math.inf and exact.estimate.converged:
        yield diagnose(
            Code.SENSITIVE,
            "The simulation drifts away from the fitted trajectory, as it does for a chaotic system over a long time. "
            "R^2 then understates the model, and forecasts hold only for a while.",
        )
