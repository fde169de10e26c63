"""Tables in NONMEM's form: what is read from them, and which models they refuse."""

import numpy as np
import pandas as pd
import pytest

import torch_iip as iip
from torch_iip.data.sources import observe_design
from torch_iip.discovery import posed
from torch_iip.models.doses import MODELLED, SteadyState

BOLUS = "A' = -k*A; DV = A/V; A += AMT"
NAN = np.nan


def table(**columns):
    """One subject with a dose at 0 and at 4. Each of the `columns` is one value for all rows, or one for each."""
    rows = {"ID": 1, "TIME": [0, 1, 2, 4, 5, 6], "DV": [NAN, 8, 7, NAN, 12, 10], "AMT": [100, 0, 0, 100, 0, 0]}
    return pd.DataFrame(rows | columns)


def at_doses(first, second=None):
    return [first, 0, 0, first if second is None else second, 0, 0]


def matched(data, text=BOLUS, **options):
    return posed(iip.observe(data, **options), None, text, "smooth")[:2]


def doses(data, text=BOLUS, **options):
    observations, system = matched(data, text, **options)
    return observations.doses(system, 0)


def samples(observations, name="DV"):
    return observations.by_name()[name]


@pytest.mark.parametrize("spelling", [str.upper, str.lower])
@pytest.mark.parametrize("options", [{}, {"columns": ["DV", "AMT"]}, {"columns": ["DV", "AMT"], "names": ["c", "mg"]}])
def test_the_items_are_honoured_whatever_is_chosen_or_renamed(spelling, options):
    data = table(RATE=at_doses(50, 0), TINF=at_doses(0, 3), ADDL=at_doses(0, 2), II=at_doses(12), SS=at_doses(1, 0))
    data = data.assign(EVID=at_doses(1, 4), MDV=[1, 0, 1, 1, 0, 0], CENS=[0, 0, 0, 0, 0, 1]).rename(columns=spelling)
    options = options | ({"columns": [*map(spelling, options["columns"])]} if options else {})
    observations, system = matched(data, "A' = -k*A; c = A/V; A += mg" if "names" in options else BOLUS, **options)
    first, second = observations.doses(system, 0)
    assert (first.values, first.rate, first.steady_state, first.interval) == ((100,), 50, SteadyState.REPLACES, 12)
    assert (second.time, second.duration, second.additional, second.resets) == (4, 3, 2, True)
    (column,) = observations.columns(system.output_names)
    np.testing.assert_array_equal(observations.runs[0].values[:, column], [NAN, 8, NAN, NAN, 12, 10])
    assert observations.runs[0].censored[:, column].tolist() == [0, 0, 0, 0, 0, -1]


def test_names_may_count_the_flags_or_not():
    data = table(DV=[9, 8, 7, 9, 12, 10], MDV=at_doses(1))
    for names in (["c", "dose"], ["c", "dose", "flag"]):
        np.testing.assert_array_equal(samples(iip.observe(data, names=names), "c"), table().DV)


@pytest.mark.parametrize("name", ["DV", "CONC", "level"])
@pytest.mark.parametrize("flags", [{}, {"MDV": at_doses(1)}, {"EVID": at_doses(101)}])
def test_a_zero_beside_a_dose_is_no_sample_but_a_covariate_keeps_its_zeros(name, flags):
    data = table(SEX=0, **flags).fillna(0).rename(columns={"DV": name})
    observations, _ = matched(data, f"A' = -k*(1 + SEX)*A; {name} = A/V; A += AMT")
    np.testing.assert_array_equal(samples(observations, name), table().DV)
    assert not samples(observations, "SEX").any()


def test_a_second_measured_column_is_not_flagged_by_mdv_but_loses_its_zeros_beside_doses():
    data = table(MDV=[1, 0, 1, 1, 0, 0], effect=[0, 1, 2, 3, 0, 5])
    observations, _ = matched(data, f"{BOLUS}; effect = slope*A")
    np.testing.assert_array_equal(samples(observations, "effect"), [NAN, 1, 2, 3, 0, 5])


@pytest.mark.parametrize(
    ("columns", "options", "limit", "side"),
    [
        ({"CENS": [0, 0, 0, 0, 0, -1]}, {}, 10, 1),
        ({"BLQ": [0, 0, 0, 0, 0, 1]}, {}, 10, -1),
        ({"BLQ": [0, 0, 0, 0, 0, 1], "LLOQ": 0.5, "DV": [NAN, 8, 7, NAN, 12, 0]}, {}, 0.5, -1),
        ({"BLQ": [*"NNNNNY"]}, {}, 10, -1),
        ({"LLOQ": 0.5, "DV": [".", "8", "7", ".", "12", "BLQ"]}, {}, 0.5, -1),
        ({"BQL": [0, 0, 0, 0, 0, 1], "DV": [NAN, 8, 7, NAN, 12, NAN]}, {"limit": 0.2}, 0.2, -1),
    ],
)
def test_a_flagged_sample_is_censored_at_its_limit(columns, options, limit, side):
    observations = iip.observe(table(**columns), **options)
    assert (samples(observations)[-1], observations.runs[0].censored[-1, 0]) == (limit, side)
    assert np.count_nonzero(observations.runs[0].censored) == 1


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"DVID": [0, 1, 2, 0, 1, 2]}, ["DV_1", "DV_2"]),
        ({"CMT": [1, 2, 3, 1, 2, 3]}, ["DV_2", "DV_3"]),
        ({"dvid": [".", "cp", "pca", ".", "cp", "pca"], "CMT": [1, 2, 2, 1, 2, 2]}, ["cp", "pca"]),
        ({"analyte": ["", "parent", "m1", "", "parent", "m1"]}, ["parent", "m1"]),
    ],
)
def test_each_analyte_gets_a_column(columns, names):
    observations = iip.observe(table(**columns), columns=["DV", "AMT"])
    assert observations.names == (*names, "AMT")
    np.testing.assert_array_equal(samples(observations, names[0]), [NAN, 8, NAN, NAN, 12, NAN])
    np.testing.assert_array_equal(samples(observations, names[1]), [NAN, NAN, 7, NAN, NAN, 10])


def test_a_file_with_comments_dots_and_spaces_after_its_commas_is_read(tmp_path):
    rows = [
        "C, ID, TIME, DV, AMT, ADDL",
        "., 1, 0, ., 100, .",
        "., 1, 1, 8, ., .",
        "C, 1, 2, 99, ., .",
        "., 1, 3, 5, ., .",
    ]
    (file := tmp_path / "trial.csv").write_text("\n".join([*rows, "., 2, 0, ., 50, .", "., 2, 2, 3, ., ."]))
    observations = iip.observe(file)
    assert observations.names == ("DV", "AMT")
    assert [run.t.tolist() for run in observations.runs] == [[0, 1, 3], [0, 2]]
    np.testing.assert_array_equal(samples(observations), [NAN, 8, 5, NAN, 3])


def test_empty_items_of_a_dataframe_are_left_out():
    assert iip.observe(table(C=NAN, ADDL=NAN, II=None)).names == ("DV", "AMT")


def test_a_column_called_dose_holds_the_amounts_unless_it_is_a_covariate():
    data = table(RATE=at_doses(50)).rename(columns={"AMT": "DOSE"})
    assert [dose.rate for dose in doses(data, "A' = -k*A; DV = A/V; A += DOSE")] == [50, 50]
    assert not iip.observe(data.assign(DOSE=100)).items


def test_a_hidden_state_that_any_column_doses_as_each_run_begins_starts_empty():
    data = table().rename(columns={"DV": "c", "AMT": "feed"})
    _, system = matched([data, data.assign(TIME=data.TIME + 8)], "A' = -k*A; c = A/V; A += feed")
    assert [(each.state, each.time) for each in system.conditions] == [("A", 0)]


def test_a_clock_that_restarts_begins_an_occasion_with_a_reset():
    first, second = doses(table(TIME=[0, 1, 2, 0, 1, 2]))
    assert (first.time, first.resets, second.time, second.resets) == (0, False, 3, True)


def test_doses_that_are_listed_after_the_samples_are_no_new_occasion():
    with pytest.raises(iip.InputError, match="out of order"):
        iip.observe(table().sort_values("AMT", kind="stable"))


def test_an_amount_in_a_row_that_is_no_dose_is_not_given():
    assert [dose.time for dose in doses(table(AMT=100, EVID=[1, 0, 2, 1, 0, 0]))] == [0, 4]


def test_a_dose_is_as_long_as_the_model_says_where_the_table_leaves_that_open():
    assert [dose.rate for dose in doses(table(), f"{BOLUS} over D")] == [MODELLED, MODELLED]
    assert [dose.rate for dose in doses(table(RATE=at_doses(-2, NAN)), f"{BOLUS} over D")] == [-2, 0]


def test_a_covariate_that_is_given_once_holds_for_every_dose():
    assert [dose.values for dose in doses(table(WT=[70, *[NAN] * 5]), f"{BOLUS}*WT")] == [(100, 70)] * 2


def test_only_the_states_that_wait_for_the_drug_start_empty():
    text = """
        gut' = -ka*gut; A' = ka*gut - k*A - q*(A - P); P' = q*(A - P); effect' = A**n/(1 + A**n) - effect
        R' = kin*(1 - effect) - R; tumour' = (g - A)*tumour; DV = A/V + R + tumour; gut += AMT
    """
    later = table(ID=2).assign(TIME=lambda rows: rows.TIME + 8)
    _, system = matched(pd.concat([later, table()]), text)
    assert [(each.state, each.time) for each in system.conditions] == [("gut", 0), ("A", 0), ("P", 0), ("effect", 0)]


def test_a_measured_state_that_is_above_zero_before_a_lone_amount_keeps_a_free_start():
    data = table(DV=[3, 8, 7, 6, 12, 10]).rename(columns={"DV": "c"})
    assert not matched(data, "c' = -k*c; c += AMT/V")[1].conditions


def test_a_subject_with_one_sample_is_kept_and_one_with_none_is_left_out():
    observations, system = matched(pd.concat([table(), table(ID=2)[:1], table(ID=3)[:2]]), f"{BOLUS}; k per run")
    assert observations.run_labels == ("1", "3")
    assert system.constant_names == ("k[1]", "k[3]", "V")


def test_a_covariate_that_changes_is_held():
    data = iip.observe(table(WT=[70, 70, 70, 72, 72, 72]))
    assert posed(data, None, "A' = -k*WT*A; DV = A/V; A += AMT", "smooth")[2] == "held"


@pytest.mark.parametrize(
    ("columns", "text", "message"),
    [
        ({"CMT": [1, 2, 2, 2, 2, 2]}, BOLUS, "does not tell them apart.*if CMT == 1"),
        ({"EVID": at_doses(101, 201)}, BOLUS, "does not tell them apart"),
        ({"CMT": [1, 2, 2, 3, 2, 2]}, f"{BOLUS} if CMT == 1", "No jump takes the doses whose CMT is 3"),
        ({"CMT": [1, 2, 2, -2, 2, 2]}, BOLUS, "turns a compartment off"),
        ({"RATE": at_doses(-2)}, BOLUS, "RATE is -2. .* over D"),
        ({"RATE": at_doses(-5)}, BOLUS, "RATE is -5"),
        ({"RATE": 0}, f"{BOLUS} over D", "applies to no dose"),
        ({"RATE": at_doses(50), "DUR": at_doses(3)}, BOLUS, "give a duration of 2"),
        ({"ADDL": at_doses(1.5), "II": 1}, BOLUS, "whole number"),
        ({"SS": at_doses(1)}, BOLUS, "SS is 1. That needs the interval"),
        ({"SS": at_doses(4), "II": 1}, BOLUS, "SS is 4"),
        ({"EVID": at_doses(10101)}, BOLUS, "event that is not supported"),
        ({"CENS": [0, 0, 0, 0, 0, 2]}, BOLUS, "CENS is 2"),
        ({"CENS": [0, 0, 0, 0, 0, 1], "LIMIT": 0}, BOLUS, "second limit is not supported"),
        ({"BLQ": [0, 0, 0, 0, 0, 1], "DV": [NAN, 8, 7, NAN, 12, 0]}, BOLUS, "limit of quantification is missing"),
        ({"CMT": [1, 2, 3, 1, 2, 3]}, BOLUS, "several analytes, since CMT differs.*DV_2 = "),
        ({"L2": 1}, BOLUS, "'L2' correlates"),
        ({"DATE": 1}, BOLUS, "'DATE' counts the days"),
        ({"DUR": 0, "TINF": 0}, BOLUS, "same meaning"),
        ({"DVID": [0, 1, 2, 0, 1, NAN]}, BOLUS, "does not say what was measured"),
        ({}, "DV' = -k*DV", "does not take them"),
        ({"DOSE": at_doses(5), "RATE": at_doses(1)}, "A' = -k*A; DV = A/V; A += DOSE", "only those of a column called"),
        ({"sex": "male"}, f"{BOLUS}*sex", "holds text"),
        ({"sex": "male"}, f'{BOLUS} if sex == "Male"', "Did you mean 'male'"),
        ({"sex": ["male"] * 5 + ["Male"]}, f'{BOLUS} if sex == "male"', "spells one value in several ways"),
        ({"sex": 1}, f'{BOLUS} if sex == "male"', "no column of text"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(columns, text, message):
    with pytest.raises(iip.InputError, match=message):
        matched(table(**columns), text)


def test_an_amount_and_a_rate_that_were_measured_are_ordinary_columns():
    data = pd.DataFrame({"t": range(5), "amt": [5, 4, 3, 2, 0.0], "rate": [-1, -1.5, 0, -1, -0.5]})
    observations, system = matched(data, None)
    assert system.output_names == observations.names == ("amt", "rate")
    np.testing.assert_array_equal(observations.runs[0].values, data[["amt", "rate"]])


def test_a_design_needs_no_samples_and_keeps_the_places_of_its_rows():
    fitted, _ = matched(table(sex="male"), "A' = -k*A; c = A/V; A += mg if sex == 'male'", names=["c", "mg"])
    design = pd.DataFrame({"id": [2, 1, 2], "time": [0, 0, 3], "amt": [5, 7, 0], "sex": "male"})
    read = observe_design(design, like=fitted)
    assert (read.names, read.run_header) == (("mg",), "id")
    assert [run.rows.tolist() for run in read.runs] == [[0, 2], [1]]
    with pytest.raises(iip.InputError, match="has not seen 'female'"):
        observe_design(design.assign(sex="female"), like=fitted)


def test_soils_are_runs_and_a_repeated_series_holds_replicates():
    data = pd.DataFrame({"soil": ["a"] * 3 + ["b"] * 6, "time": [0, 1, 2] * 3, "value": range(9)})
    first, second = iip.observe(data).runs
    assert (first.label, second.t.tolist(), second.values[:, 0].tolist()) == (
        "a",
        [0, 0, 1, 1, 2, 2],
        [3, 6, 4, 7, 5, 8],
    )


def test_a_basis_cannot_say_where_the_doses_go():
    with pytest.raises(iip.InputError, match="must say where the doses go"):
        iip.discover(table(), basis="poly:2")
