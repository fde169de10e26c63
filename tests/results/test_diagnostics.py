import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_iip as iip
from torch_iip.diagnostics import Code, Severity, diagnose, verdict
from torch_iip.results import run_folder

T = np.linspace(0, 4, 30)
DECAY = 2 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.01, 30)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """A product of two parameters, from a file whose newest row comes first."""
    file = tmp_path_factory.mktemp("data") / "decay.csv"
    pd.DataFrame({"t": T, "x": DECAY})[::-1].to_csv(file, index=False)
    return iip.discover(file, equations="x' = -a*b*x", n_jobs=1)


def test_each_warning_is_a_value_that_survives_saving(result, tmp_path):
    first, *_, last = result.diagnostics
    assert (first.code, first.severity, first.names) == ("not_identifiable", "doubt", ("a", "b"))
    assert (last.code, last.severity) == ("reading", "note")
    assert result.warnings == [each.message for each in result.diagnostics]
    assert not result.confident
    assert json.loads(json.dumps(result.to_dict()))["diagnostics"][0] == vars(first) | {"names": ["a", "b"]}
    result.save(tmp_path)
    loaded = iip.load(tmp_path)
    assert loaded.diagnostics == result.diagnostics
    assert loaded.diagnostics[0].severity is Severity.DOUBT


def test_a_note_on_the_file_is_not_shown_as_a_warning(result, tmp_path):
    assert "reversed" in str(result).partition("\nNote: ")[2]
    run_folder.finish(tmp_path, result)
    before, _, notes = (tmp_path / "report.html").read_text(encoding="utf-8").partition('<section id="notes">')
    assert "reversed" in notes
    assert "reversed" not in before


def test_the_verdict_comes_from_the_codes_and_not_from_the_messages():
    caution, doubt = diagnose(Code.OUTLIERS, "?"), diagnose(Code.NOT_IDENTIFIABLE, "?", ["k", "V"])
    assert "nothing casts doubt" in verdict([caution, diagnose(Code.READING, "The fit failed")])
    assert verdict([caution, doubt]) == "This answer is in doubt, because other values of k and V fit as well."
    assert "does not follow y" in verdict([doubt, diagnose(Code.FIT_FAILED, "?", ["y"])])


def test_the_manual_lists_every_code_under_its_severity():
    page = (Path(__file__).parents[2] / "docs/reference/diagnostics.md").read_text(encoding="utf-8")
    doubts, _, milder = page.partition("| Doubt |")[2].partition("| Caution |")
    for code in Code:
        assert f"`{code}`" in (doubts if diagnose(code, "").severity is Severity.DOUBT else milder)
