"""What a user should know before trusting a result, as values that a program can test."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

from .names import listed


class Severity(StrEnum):
    """How much a diagnostic matters. The members are in falling order."""

    DOUBT = "doubt"  # It rules out confidence in the model.
    CAUTION = "caution"  # The model may be right, but its numbers need care.
    NOTE = "note"  # It tells how the data were read, and says nothing of the model.


class Code(StrEnum):
    """The kind of a diagnostic. Saved results hold the values, so those never change. The manual explains each."""

    FIT_FAILED = "fit_failed"
    TOO_FEW_DATA = "too_few_data"
    UNDERSAMPLED = "undersampled"
    LACK_OF_FIT = "lack_of_fit"
    CORRELATED_NOISE = "correlated_noise"
    PROCESS_NOISE = "process_noise"
    NOISE_UNDERSTATED = "noise_understated"
    NOT_CONVERGED = "not_converged"
    SIMULATION_FAILED = "simulation_failed"
    STATE_OUT_OF_BOUNDS = "state_out_of_bounds"
    UNRESOLVED = "unresolved"
    NOT_IDENTIFIABLE = "not_identifiable"
    OPTIMUM_REACHED_ONCE = "optimum_reached_once"
    ALIASED = "aliased"
    INSIGNIFICANT_TERM = "insignificant_term"
    OVERFITTED = "overfitted"
    CONSTANT_LOSS = "constant_loss"
    COLLINEAR_TERMS = "collinear_terms"
    NO_TERMS = "no_terms"
    SMALLER_MODEL_SHOWN = "smaller_model_shown"
    COMPETING_MODELS = "competing_models"
    NOISE_NOT_REACHED = "noise_not_reached"
    ALPHA_AT_END = "alpha_at_end"
    PATH_ENDED_EARLY = "path_ended_early"
    DOSES_MISREAD = "doses_misread"
    MESH_TOO_COARSE = "mesh_too_coarse"

    SMALL_DISCREPANCY = "small_discrepancy"
    NOISE_KIND = "noise_kind"
    UNUSED_COLUMN = "unused_column"
    PERMUTATION_SYMMETRY = "permutation_symmetry"
    NEGATIVE_PARAMETER = "negative_parameter"
    POSITIVE_PREFERRED = "positive_preferred"
    CANCELLING_PARAMETERS = "cancelling_parameters"
    CONSTANT_COLUMN = "constant_column"
    AT_BOUND = "at_bound"
    OUTLIERS = "outliers"
    SENSITIVE = "sensitive"
    NEXT_RUN = "next_run"
    NOT_GAUSSIAN = "not_gaussian"
    RESIDUAL_PATTERN = "residual_pattern"
    HELD_FIXED = "held_fixed"
    NEVER_REACHED = "never_reached"
    EXTRAPOLATED = "extrapolated"
    OPEN_BOUNDARY = "open_boundary"
    UNDEFINED_VALUE = "undefined_value"
    FEW_RUNS = "few_runs"
    ZERO_VARIANCE = "zero_variance"
    SINGULAR_BLOCK = "singular_block"

    READING = "reading"
    UNCLASSIFIED = "unclassified"


# The codes that are doubts, each with the clause that ends "This answer is in doubt, because".
_REASONS = {
    Code.FIT_FAILED: "the fit failed: the model does not follow {names}",
    Code.DOSES_MISREAD: "the model does not use {names} as a dosing table means it",
    Code.TOO_FEW_DATA: "the data are too few to trust this model",
    Code.UNDERSAMPLED: "neighbouring samples are almost unrelated",
    Code.LACK_OF_FIT: "the residuals are not noise: they follow a pattern",
    Code.CORRELATED_NOISE: "the residuals are not noise of the plain kind",
    Code.PROCESS_NOISE: "the residuals are not noise of the plain kind",
    Code.NOISE_UNDERSTATED: "the residuals are larger than the noise that was given",
    Code.NOT_CONVERGED: "the last fit did not converge",
    Code.SIMULATION_FAILED: "a simulation of the model fails",
    Code.STATE_OUT_OF_BOUNDS: "{names} leaves its bounds",
    Code.UNRESOLVED: "the model changes too fast between samples for the search to resolve it in full",
    Code.MESH_TOO_COARSE: "the finest mesh does not resolve the solution",
    Code.NOT_IDENTIFIABLE: "other values of {names} fit as well",
    Code.OPTIMUM_REACHED_ONCE: "only one start reached this optimum",
    Code.ALIASED: "the fitted solution oscillates between the samples",
    Code.INSIGNIFICANT_TERM: "the data leave {names} within two standard errors of zero",
    Code.OVERFITTED: "the equation for {names} may be overfitted",
    Code.CONSTANT_LOSS: "a constant loss would take {names} below zero, where the data never go",
    Code.COLLINEAR_TERMS: "the terms {names} cannot be told apart",
    Code.NO_TERMS: "no term is supported by the data",
    Code.SMALLER_MODEL_SHOWN: "the information criterion prefers a larger model",
    Code.COMPETING_MODELS: "the data do not single out this model",
    Code.NOISE_NOT_REACHED: "no alpha fits the data to within the noise",
    Code.ALPHA_AT_END: "the chosen alpha is at an end of the path",
    Code.PATH_ENDED_EARLY: "the path ended early",
}


@dataclass(frozen=True)
class Diagnostic:
    """One thing to know about a result.

    Attributes:
        code: its kind, such as "not_identifiable". Test this, since the wording of a message may change.
        severity: "doubt", "caution" or "note".
        names: the parameters, terms, states or columns that it concerns, if any.
        message: the cause and a remedy, in plain words.
    """

    code: Code
    severity: Severity
    names: tuple[str, ...]
    message: str


def diagnose(code: Code, message: str, names: Iterable[str] = ()) -> Diagnostic:
    """A diagnostic with the severity that belongs to its code."""
    if code in _REASONS:
        severity = Severity.DOUBT
    elif code is Code.READING:
        severity = Severity.NOTE
    else:
        severity = Severity.CAUTION
    return Diagnostic(code, severity, tuple(names), message)


def by_severity(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """The gravest come first. Those of one severity keep their order."""
    return tuple(sorted(diagnostics, key=lambda each: list(Severity).index(each.severity)))


def is_confident(diagnostics: Iterable[Diagnostic]) -> bool:
    return all(each.severity is not Severity.DOUBT for each in diagnostics)


def verdict(diagnostics: Iterable[Diagnostic]) -> str:
    """One sentence. It gives the first doubt, unless the fit failed, which explains every other."""
    doubts = [each for each in diagnostics if each.severity is Severity.DOUBT]
    if not doubts:
        return "This model explains the data down to their noise, and nothing casts doubt on it."
    chief = next((each for each in doubts if each.code is Code.FIT_FAILED), doubts[0])
    if chief.code not in _REASONS:
        return "This answer is in doubt, for the reason that its first warning gives."
    names = listed(chief.names) if chief.names else ""
    return f"This answer is in doubt, because {_REASONS[chief.code].format(names=names)}."


def from_texts(warnings: Sequence[str], confident: bool) -> tuple[Diagnostic, ...]:
    """The diagnostics of a result that was saved before there were codes.

    Such a result lists its doubts first but does not count them, so only its first warning is known to be one.
    """
    diagnostics = [diagnose(Code.UNCLASSIFIED, text) for text in warnings]
    if not confident:
        diagnostics[0] = Diagnostic(Code.UNCLASSIFIED, Severity.DOUBT, (), warnings[0])
    return tuple(diagnostics)
