"""Headings, settings and empty columns as potentiostats, loggers and oscilloscopes write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import torch_iip as iip
from torch_iip.data.sources import observe
from torch_iip.errors import InputError

SETTINGS = [
    "Record Length,2.5e+03,Points",
    "Sample Interval,2.0e-03,s",
    "Trigger Point,1250,Samples",
    ",,",
    "Source,CH1,",
    "Vertical Scale,2.0,",
    "Firmware Version,FV:v22.11,",
]


@pytest.fixture
def read(tmp_path):
    def read(heading, rows, **options):
        (tmp_path / "data.csv").write_text("".join(f"{line}\n" for line in (*heading, *rows)), encoding="utf-8")
        return observe(tmp_path / "data.csv", **options)

    return read


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        (["Pt,T,Im", "#,s,A"], "{},{},{}"),
        (["CURVE\tTABLE\t8", "\tPt\tT\tIm", "\t#\ts\tA"], "\t{}\t{}\t{}"),
        (["Reading;Dauer [min];Im"], "{};{};{}"),
        (["index,Im,T (ms)"], "{0},{2},{1}"),
    ],
)
def test_a_column_in_units_of_time_is_the_time_and_a_counter_is_not(read, heading, form):
    found = read(heading, [form.format(i, 30 * i + 0.5, 9 - i) for i in range(8)])
    assert found.names == ("Im",)
    assert_array_equal(found.runs[0].t, 30 * np.arange(8) + 0.5)


def test_a_measured_duration_is_not_the_time(read):
    assert read(["age,sleep (h),mass"], ["1,14,9", "2,13,12", "3,13.5,14", "4,12,16"]).time_label == "age"
    assert read(["cycle,duration (s)"], ["1,10", "2,11", "3,13"]).time_label == "cycle"


@pytest.mark.parametrize("below", [[",W/m2,Deg C", ",Avg,Avg"], [",umol/m2/s,mbar", ",Tot,Smp"]])
def test_names_stand_above_the_units_and_the_statistics(read, below):
    found = read([",Q_in,T_int", *below], [f"2024-01-01 00:0{i}:00,{i * i},2{i}" for i in range(5)])
    assert found.names == ("Q_in", "T_int")
    assert found.labels[1] == f"T_int ({below[0].split(',')[2]})"


@pytest.mark.parametrize(
    ("heading", "form", "columns", "count"),
    [
        ([], "{0},{1},{2},", 1, 30),
        ([], "{0},{1},{2},", 1, 3000),
        ([], "{1},{2},{0}", 1, 30),
        ([], "{0},{2}", 1, 30),
        (["Setting,Value,Unit,Time,Volts"], "{0},{1},{2}", 1, 30),
        ([], "{0},{1},{2},,{0},{2}", 2, 30),
    ],
    ids=["left", "long", "right", "no times", "header", "two channels"],
)
def test_settings_beside_the_samples_are_skipped(read, heading, form, columns, count):
    t = 0.002 * np.arange(count)
    volts = np.cos(100 * t).round(3)
    found = read(heading, [form.format([*SETTINGS, ",,"][min(i, 7)], f"{t[i]:.3f}", volts[i]) for i in range(count)])
    assert_allclose(found.runs[0].t, t)
    assert_array_equal(found.runs[0].values, np.tile(volts[:, None], columns))
    assert "skipped the settings beside the samples" in found.notes[0]


def test_doses_beside_their_labels_are_no_settings(read):
    found = read(["t,x,step,dose"], ["0,1,load,5", "1,2,boost,3", "2,3,top up,1", "3,2,,", "4,1,,"])
    assert_array_equal(found.runs[0].values[:, 1], [5, 3, 1, np.nan, np.nan])


def test_an_empty_column_is_left_out_with_a_note(read):
    heading, rows = ["t,Temp,Event"], ["0,20,", "1,21,", "2,23,"]
    frame = pd.DataFrame({"t": [0, 1, 2], "Temp": [20, 21, 23], "Event": np.nan})
    for found in (read(heading, rows), observe(frame)):
        assert found.names == ("Temp",)
        assert "'Event'" in found.notes[0]
    assert observe(frame, names="T").names == ("T",)
    assert observe([frame, frame.fillna(1)]).names == ("Temp", "Event")
    with pytest.raises(InputError, match="column 'Event' is missing"):
        read(heading, rows, columns="Temp,Event")
    with pytest.raises(InputError, match="Event"):
        iip.discover(frame, equations="Temp' = a*Event")


@pytest.mark.parametrize("rows", [['1,0,"1,000",0', "1,1,0,6.5", "1,2,0,4"], ["1;0;1.000;0", "1;1;0;6,5", "1;2;0;4"]])
def test_the_samples_of_a_dosing_table_show_what_the_mark_in_its_amounts_means(read, rows):
    found = read(["ID,TIME,AMT,DV".replace(",", rows[0][1])], rows)
    assert found.column(found.runs[0], "AMT")[0] == 1000


@pytest.mark.parametrize(
    ("heading", "form"), [("c,id,time,amt,dv", "{0},1,{1}"), ("ID,TIME,AMT,DV,C", "{2}1,{1},7")], ids=["own", "first"]
)
def test_a_row_marked_as_a_comment_is_left_out_however_the_columns_are_named(read, heading, form):
    rows = [(".", "0,100,.", ""), (".", "1,0,8", ""), ("C", "2,0,99", "C"), (".", "3,0,5", "")]
    assert_array_equal(read([heading], [form.format(*row) for row in rows]).runs[0].t, [0, 1, 3])
