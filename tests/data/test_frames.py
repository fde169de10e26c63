import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torch_iip.data.sources import observe
from torch_iip.errors import InputError

FRAME = pd.DataFrame({"T": [5.0, 3.0, 4.0], "Year": [0, 1, 3], "Hare (k)": [1.0, np.nan, 2.0]})
VALUES = FRAME.drop(columns="Year")
DATES = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-04"])


@pytest.mark.parametrize(
    ("frame", "t"),
    [
        (FRAME, None),
        (FRAME[::-1], None),
        (FRAME.convert_dtypes(), None),
        (FRAME.astype(str), None),
        (FRAME.set_index("Year"), None),
        (VALUES.set_axis([0.0, 1.0, 3.0]), None),
        (VALUES.set_axis(DATES.tz_localize("Europe/Rome")), None),
        (VALUES.set_axis(DATES.to_period("D")), None),
        (VALUES.set_axis(DATES - DATES[0]), None),
        (VALUES, [0, 1, 3]),
        (VALUES, DATES),
        (FRAME, FRAME["Year"]),
    ],
)
def test_the_time_is_found_in_a_column_the_index_or_t(frame, t):
    found = observe(frame, t)
    assert (found.names, found.labels) == (("T", "Hare"), ("T", "Hare (k)"))
    assert_array_equal(found.runs[0].t, [0, 1, 3])
    assert_array_equal(found.runs[0].values, VALUES)


@pytest.mark.parametrize("columns", ["Hare,T", ["Hare (k)", "T"]])
def test_columns_are_chosen_by_header_or_identifier(columns):
    assert_array_equal(observe(FRAME, columns=columns).runs[0].values, FRAME[["Hare (k)", "T"]])


def test_a_run_column_splits_interleaved_rows():
    frame = pd.DataFrame({"flask": list("bababa"), "t": [0, 5, 1, 6, 2, 7], "x": range(6)})
    for found in (observe(frame, run="flask"), observe(frame.rename(columns={"flask": "run"}))):
        assert [run.values.ravel().tolist() for run in found.runs] == [[0, 2, 4], [1, 3, 5]]
        assert [run.t.tolist() for run in found.runs] == [[0, 1, 2], [5, 6, 7]]


def test_several_files_are_matched_by_name(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv")
    FRAME.iloc[:, ::-1].to_csv(tmp_path / "b.tsv", sep="\t", index=False)
    for run in observe([tmp_path / "a.csv", str(tmp_path / "b.tsv")]).runs:
        assert_array_equal(run.values, VALUES)


def test_dated_runs_share_one_unit():
    hourly = VALUES.set_axis(pd.date_range("2025-06-01", periods=3, freq="6h"))
    found = observe([VALUES.set_axis(DATES), hourly])
    assert [run.t.tolist() for run in found.runs] == [[0, 24, 72], [0, 6, 12]]
    assert found.time_label == "hours since the first sample"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAME, {"time": "when"}, "no single column 'when'.*'T', 'Year'"),
        (FRAME, {"time": "T"}, "row 1: the times are out of order"),
        (FRAME, {"time": "Year", "columns": "Year"}, "chosen twice"),
        (FRAME, {"t": [0, 1]}, r"3 rows and t has shape \(2,\)"),
        (FRAME, {"decimal": ";"}, "`decimal`"),
        (FRAME[:0], {}, "no row with values"),
        (FRAME.assign(run=["a", None, "a"]), {}, "row 1, column 'run'"),
        (FRAME.assign(T=1j), {}, "complex"),
        (VALUES.set_axis([DATES[0], pd.NaT, DATES[2]]).fillna(0), {}, "row 1: the time is missing"),
        ([FRAME, FRAME.drop(columns="T")], {}, "different columns"),
        ([FRAME, VALUES.set_axis(DATES)], {}, "one has dates"),
    ],
)
def test_a_bad_frame_or_choice_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        observe(data, **options)
