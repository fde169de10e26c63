"""Whether the data determine a model's parameters: flat directions, other optima, symmetries and bounds.

A parameter is practically non-identifiable if the likelihood is nearly flat along some direction that changes it (Raue
et al. 2009, "Structural and practical identifiability analysis of partially observed dynamical models by exploiting
the profile likelihood", Bioinformatics 25).
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..diagnostics import Code, Diagnostic, diagnose
from ..formulas.expression import apply, evaluate, gradient, symbol
from ..inference.fit import Fit, Starts
from ..inference.options import IDENTIFIABILITY
from ..models.system import System
from ..names import listed
from ..objectives.magnitudes import Balance
from ..objectives.process_noise import tighten
from ..objectives.smoothed_solution import SmoothedSolution
from ..objectives.solution import Solution
from ..optimize.options import DOUBTING_MARGIN, MULTISTART
from .check_thresholds import THRESHOLDS
from .outcome import SearchOutcome


def competing_optima(system: System, starts: Starts) -> Iterator[Diagnostic]:
    """The doubt about a given model's parameters that another optimum casts, unless starting values settle it."""
    close = (each for each in starts.competing if each.behind < DOUBTING_MARGIN and not each.is_overruled)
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


def doubtful_optimum(starts: Starts) -> Iterator[Diagnostic]:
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


def preferences(system: System, starts: Starts) -> Iterator[Diagnostic]:
    """Where a presumption has chosen the fit, or the data have overruled one."""
    if len(starts.negative):
        names = parameter_names(system, starts.negative)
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


def close_call_of_noise(fit: Fit[Solution]) -> Iterator[Diagnostic]:
    if (other := fit.other_noise) is None:
        return
    moved = np.flatnonzero(np.abs(other.p - fit.p) > np.sqrt(fit.covariance.diagonal()))
    if names := parameter_names(fit.solution.system, moved):
        values = listed(f"{name} = {value:.4g}" for name, value in zip(names, other.p[moved], strict=True))
        yield diagnose(
            Code.NOISE_KIND,
            f"The noise is taken as {fit.solution.noise_kind}, but {other.kind} noise fits about as well, and gives "
            f'{values}. If you know which it is, say so, as in noise="{other.kind}".',
            names,
        )


def unidentified(exact: SmoothedSolution, covariance: np.ndarray) -> np.ndarray:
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
        likely = np.array([sizes[name] for name in parameter_names(system, fit.free[is_vague])])
        is_vague[is_vague] = THRESHOLDS.sigmas * errors[is_vague] > IDENTIFIABILITY.near_zero * likely
    return np.compress((is_flat | is_vague) & is_named & ~_is_at_bound(exact), fit.free)


def not_identifiable(names: list[str], patterned: bool, combinations: Sequence[str] = ()) -> Iterator[Diagnostic]:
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


def combination(
    labels: Sequence[str], p: np.ndarray, root: np.ndarray, first: int, operation: str, second: int
) -> Iterator[str]:
    """A function of two parameters with its error by the delta method, if that error is small enough to tell.

    `root` is a square root of the covariance. In the covariance itself, rounding would swamp the small variance of the
    function with the huge ones of its parameters.
    """
    pair = [first, second]
    names = [labels[index] for index in pair]
    formula = apply(operation, *map(symbol, names))
    values = dict(zip(names, p[pair], strict=True))
    derivatives = np.array([evaluate(each, values, np) for each in gradient(formula).values()], float)
    error = np.linalg.norm(derivatives @ root[pair])
    value = evaluate(formula, values, np)
    if error < THRESHOLDS.combination_error * abs(value):
        yield f"{formula} ({value:.4g} +/- {error:.2g})"


def symmetric_pairs(outcome: SearchOutcome) -> Iterator[list[int]]:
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


def symmetries(system: System, pairs: Iterable[Sequence[int]]) -> Iterator[Diagnostic]:
    for pair in pairs:
        names = parameter_names(system, pair)
        yield diagnose(
            Code.PERMUTATION_SYMMETRY,
            f"{listed(names)} can be swapped: the model fits as well either way. A bound would settle it.",
            names,
        )


def parameter_names(system: System, parameters: Iterable[int]) -> list[str]:
    return [system.label(index) for index in parameters]


def _is_at_bound(exact: Solution) -> np.ndarray:
    objective, fit = exact.objective, exact.estimate
    return ((fit.p <= objective.lower) | (fit.p >= objective.upper))[fit.free]


def at_bounds(exact: Solution) -> Iterator[Diagnostic]:
    return pinned(parameter_names(exact.system, exact.estimate.free[_is_at_bound(exact)]))


def pinned(names: Sequence[str]) -> Iterator[Diagnostic]:
    """The caution for any parameters that end on a bound."""
    if names:
        yield diagnose(
            Code.AT_BOUND,
            f"At a bound: {listed(names)}. The data would go beyond it. The other errors hold with it kept there.",
            names,
        )
