"""The three questions that decide whether a result can be believed, answered from the codes of its diagnostics."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..diagnostics import Code, Diagnostic, Severity

# Each doubt bears on one question.
DOUBTS_OF_FIT = frozenset(
    {
        Code.FIT_FAILED,
        Code.LACK_OF_FIT,
        Code.CORRELATED_NOISE,
        Code.PROCESS_NOISE,
        Code.NOISE_UNDERSTATED,
        Code.NOISE_NOT_REACHED,
        Code.SIMULATION_FAILED,
        Code.STATE_OUT_OF_BOUNDS,
        Code.DOSES_MISREAD,
    }
)
DOUBTS_OF_CHOICE = frozenset(
    {
        Code.COMPETING_MODELS,
        Code.SMALLER_MODEL_SHOWN,
        Code.TOO_FEW_DATA,
        Code.UNDERSAMPLED,
        Code.UNRESOLVED,
        Code.INSIGNIFICANT_TERM,
        Code.OVERFITTED,
        Code.CONSTANT_LOSS,
        Code.COLLINEAR_TERMS,
        Code.NO_TERMS,
        Code.ALPHA_AT_END,
        Code.PATH_ENDED_EARLY,
    }
)
DOUBTS_OF_PARAMETERS = frozenset(
    {
        Code.NOT_IDENTIFIABLE,
        Code.OPTIMUM_REACHED_ONCE,
        Code.NOT_CONVERGED,
        Code.ALIASED,
        Code.MESH_TOO_COARSE,
    }
)


@dataclass(frozen=True)
class Verdict:
    """A result is `confident` if all three are true.

    Attributes:
        follows_data: whether the model follows the data, apart from noise and at most a small discrepancy.
        singled_out: whether the data prefer it clearly to the other models that were tried.
        determined: whether the data determine its parameters.
    """

    follows_data: bool
    singled_out: bool
    determined: bool

    @classmethod
    def of(cls, diagnostics: Iterable[Diagnostic]) -> "Verdict":
        doubts = {each.code for each in diagnostics if each.severity is Severity.DOUBT}
        # A failed fit is checked no further, and a doubt that was saved without a code may be about anything.
        if Code.FIT_FAILED in doubts or doubts - (DOUBTS_OF_FIT | DOUBTS_OF_CHOICE | DOUBTS_OF_PARAMETERS):
            return cls(False, False, False)
        return cls(
            follows_data=doubts.isdisjoint(DOUBTS_OF_FIT),
            singled_out=doubts.isdisjoint(DOUBTS_OF_CHOICE),
            determined=doubts.isdisjoint(DOUBTS_OF_PARAMETERS),
        )
