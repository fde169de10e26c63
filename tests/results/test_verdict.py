import pytest

from torch_iip.diagnostics import Code, Severity, diagnose, from_texts, is_confident
from torch_iip.results.verdict import DOUBTS_OF_CHOICE, DOUBTS_OF_FIT, DOUBTS_OF_PARAMETERS, Verdict


def test_every_doubt_belongs_to_exactly_one_question():
    doubts = [code for code in Code if diagnose(code, "").severity is Severity.DOUBT]
    assert sorted([*DOUBTS_OF_FIT, *DOUBTS_OF_CHOICE, *DOUBTS_OF_PARAMETERS]) == sorted(doubts)


def test_a_result_is_confident_just_when_all_three_hold():
    for diagnostics in [*([diagnose(code, "")] for code in Code), from_texts(["?"], False), from_texts(["?"], True)]:
        assert all(vars(Verdict.of(diagnostics)).values()) == is_confident(diagnostics)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (Code.LACK_OF_FIT, (False, True, True)),
        (Code.COMPETING_MODELS, (True, False, True)),
        (Code.NOT_IDENTIFIABLE, (True, True, False)),
        (Code.SMALL_DISCREPANCY, (True, True, True)),
        (Code.FIT_FAILED, (False, False, False)),
    ],
)
def test_a_doubt_leaves_the_other_questions_alone_unless_the_fit_failed(code, expected):
    assert Verdict.of([diagnose(code, "")]) == Verdict(*expected)
