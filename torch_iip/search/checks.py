"""Which checks apply to which kind of model: one that was found, one that was given, or a named law."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..data.dose_checks import dosing_doubts
from ..diagnostics import Code, Diagnostic, diagnose
from ..inference.fit import Fit, Starts
from ..laws.binding import BoundLaw
from ..names import listed
from ..objectives.smoothed_solution import SmoothedSolution
from ..objectives.solution import Solution
from .findings import Outlier
from .fit_checks import (
    can_be_chaotic,
    constant_columns,
    discounted,
    failed_columns,
    numerical_trouble,
    poor_fit,
    residual_pattern,
    scant_data,
    sensitive,
    states_out_of_bounds,
    understated_noise,
    unresolved,
    unused_columns,
)
from .options import CONTENDERS
from .outcome import SearchOutcome
from .overfitting import constant_losses, insignificant_terms, overfitted_equations
from .parameter_checks import (
    at_bounds,
    close_call_of_noise,
    combination,
    doubtful_optimum,
    not_identifiable,
    parameter_names,
    preferences,
    symmetric_pairs,
    symmetries,
    unidentified,
)


def common_diagnostics(fit: Fit[Solution], outliers: list[Outlier]) -> Iterator[Diagnostic]:
    """Those that apply to any model."""
    exact = fit.solution
    yield from unused_columns(exact.samples)
    yield from dosing_doubts(exact.system, exact.samples.observations)
    yield from poor_fit(fit)
    yield from scant_data(exact)
    yield from residual_pattern(fit)
    yield from understated_noise(exact)
    yield from numerical_trouble(exact)
    yield from states_out_of_bounds(exact)
    yield from constant_columns(exact)
    yield from at_bounds(exact)
    yield from discounted(outliers)
    if not fit.is_relaxed and can_be_chaotic(exact.system):
        yield from sensitive(exact)


def search_diagnostics(
    exact: SmoothedSolution, outcome: SearchOutcome, covariance: np.ndarray, patterned: bool
) -> Iterator[Diagnostic]:
    """Those of a model whose terms were found by search. `patterned` says that its residuals are not white."""
    prior, fit = outcome.search.prior, exact.estimate
    yield from unresolved(exact)
    yield from not_identifiable(parameter_names(exact.system, unidentified(exact, covariance)), patterned)
    if not patterned:
        yield from insignificant_terms(prior, fit, covariance)
        yield from overfitted_equations(prior, fit)
        yield from constant_losses(prior, fit)
    yield from symmetries(exact.system, symmetric_pairs(outcome))


def estimation_diagnostics(fit: Fit[Solution], starts: Starts) -> Iterator[Diagnostic]:
    """Those of a given model, whose parameters alone were estimated."""
    covariance, patterned = fit.covariance, fit.residuals.is_clear
    exact, identifiability = fit.exact, fit.identifiability
    yield from doubtful_optimum(starts)
    if failed := failed_columns(fit):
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
        yield from not_identifiable(parameter_names(exact.system, unidentified(exact, covariance)), patterned)
    else:
        labels, p = parameter_names(exact.system, range(len(fit.p))), exact.estimate.p
        known = [text for pair in identifiability.combinations for text in combination(labels, p, fit.root, *pair)]
        yield from not_identifiable(parameter_names(exact.system, identifiability.undetermined), patterned, known)
        yield from symmetries(exact.system, [symmetry.pair for symmetry in identifiability.symmetries])
    yield from preferences(exact.system, starts)
    yield from close_call_of_noise(fit)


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
