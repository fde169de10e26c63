"""Tables as instruments and spreadsheets lay them out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torch_iip.data import pages
from torch_iip.data.heuristics import TableHeuristics
from torch_iip.data.sources import observe
from torch_iip.errors import InputError

T, U = [0, 2, 4], [[5, 1.5], [3, 2.5], [4, 0.5]]
BODY = "0,5,1.5\n2,3,2.5\n4,4,0.5\n"
VALUES = "5,1.5\n3,2.5\n4,0.5\n"
LONG = "0,a,5\n0,b,1.5\n2,a,3\n2,b,2.5\n4,a,4\n4,b,0.5\n"
SETTINGS = "".join(f"Gain {i},{i},{i + 1}\n" for i in range(9))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data.csv").write_text(content, encoding="utf-8", newline="")
        return observe(tmp_path / "data.csv", **options)

    return read


LAYOUTS = {
    "long": ("time,species,count\n" + LONG, {}),
    "long, one quantity after another": ("name,t,value\na,0,5\na,2,3\na,4,4\nb,4,0.5\nb,2,2.5\nb,0,1.5\n", {}),
    "long, by option": ("t,kind,n\n" + LONG, {"variable": "kind"}),
    "long, with errors": ("t,species,n,sd\n" + LONG.replace(".5\n", ".5,0.1\n"), {"value": "n"}),
    "long, with units": ("t,species,n,unit\n" + LONG.replace("\n", ",mM\n"), {"columns": "a,b"}),
    "across": ("Reader 7\n\nCycle,1,2,3\nTime [s],0,2,4\na,5,3,4\nb,1.5,2.5,0.5\n\nEnd,2024-01-31\n", {}),
    "across, under no name": ("species,0,2,4\na,5,3,4\nb,1.5,2.5,0.5\n", {}),
    "across, by option": ("a,5,3,4\nage,0,2,4\nb,1.5,2.5,0.5\n", {"across": True, "header": 2}),
    "units in words": ("Source,a,b\nSecond,Volt,Volt\n" + BODY, {}),
    "a logger's four rows": ("TOA5,x,y,z\nTIMESTAMP,a,b\nTS,Deg C,%\n,Avg,Smp\n" + BODY, {}),
    "a counter": ("t,RECORD,a,b\n0,7,5,1.5\n2,8,3,2.5\n4,9,4,0.5\n", {}),
    "a total of every column": ("run,t,a,b\n" + BODY.replace("\n", "\np,", 2).join(["p,", "Total,6,12,4.5\n"]), {}),
    "settings above": (SETTINGS + "\nTime,a,b\n" + BODY, {}),
    "results below": ("Time,a,b\n" + BODY + "\nResults\n,1,2\nA,0.5,0.6\nB,0.1,0.2\nC,7,8\n", {}),
    "a step above": ("# dt = 2\na,b\n" + VALUES, {}),
    "a rate above": ("Sample rate:,0.0005 kHz\na,b\n" + VALUES, {}),
    "a step beside": ("X,a,b,Start,Increment\nSequence,V,V,0,2\n0,5,1.5\n1,3,2.5\n2,4,0.5\n", {}),
    "a step for an empty clock": ("X0,0,0\nDelta_X,2,2\nX_Value,a,b\n,5,1.5\n,3,2.5\n,4,0.5\n", {}),
    "a step that the times overrule": ("# dt = 0.001\nage,a,b\n" + BODY, {}),
    "and newest first": ("# dt = 0.001\nage,a,b\n4,4,0.5\n2,3,2.5\n0,5,1.5\n", {}),
    "a step by option": ("a,b\n" + VALUES, {"step": 2}),
    "two equal clocks": ("t,a,t,b\n0,5,0,1.5\n2,3,2,2.5\n4,4,4,0.5\n", {}),
    "the header by option": ("age,a,b\nfirst,second,third\n" + BODY, {"header": 1}),
    "the second table": ("t,x,y\n0,1,1\n1,1,1\n2,1,1\n\nt,a,b\n" + BODY, {"rows": "7-"}),
    "some rows": ("t,a,b\n-1,9,9\n" + BODY + "6,9,9\n", {"rows": (3, 5)}),
}  # fmt: skip


@pytest.mark.parametrize(("content", "options"), LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
def test_each_layout_gives_the_same_run(read, content, options, delimiter):
    found = read(content.replace(",", delimiter), **options)
    assert (found.names, found.runs[0].t.tolist(), found.runs[0].values.tolist()) == (("a", "b"), T, U)


@pytest.mark.parametrize(
    "heading", ["time,Control,,Treated,\n,a,b,a,b\n", ",Control,,Treated,\ntime,a,b,a,b\n,g,g,g,g\n"]
)
def test_columns_keep_their_group_and_their_name(read, heading):
    found = read("Growth\n" + heading + "0,1,2,3,4\n1,1,2,3,4\n2,1,2,3,4\n")
    assert found.names == ("Control_a", "Control_b", "Treated_a", "Treated_b")


@pytest.mark.parametrize(
    "content", ["t,a,t,b\n0,5,1,7\n2,3,2,8\n4,4,,\n", "t,species,n\n0,a,5\n2,a,3\n4,a,4\n1,b,7\n2,b,8\n4,b,NA\n"]
)
def test_quantities_at_times_of_their_own_share_one_clock(read, content):
    (run,) = read(content).runs
    assert_array_equal(np.c_[run.t, run.values], [[0, 5, np.nan], [1, np.nan, 7], [2, 3, 8], [4, 4, np.nan]])


def test_a_long_frame_keeps_its_runs_its_replicates_and_what_its_quantities_share():
    rows = [(r, t, s, 10 * t + k + (s == "b"), 20 + r) for r in (1, 2) for s in "ab" for t in T for k in (0, 0.5)]
    found = observe(pd.DataFrame(rows, columns=["run", "t", "variable", "value", "heat"]))
    assert (found.names, found.run_labels) == (("heat", "a", "b"), ("1", "2"))
    assert found.runs[1].values[:3].tolist() == [[22, 0, 1], [22, 0.5, 1.5], [22, 20, 21]]


@pytest.mark.parametrize(
    "content",
    [
        "t,a,b\n" + BODY + "\nSecond flask\nt,a,b\n" + BODY,
        "run,t,a,b\n" + "p,0,5,1.5\n,2,3,2.5\n,4,4,0.5\nq,0,5,1.5\n,2,3,2.5\n,4,4,0.5\n",
    ],
)
def test_blocks_whose_time_starts_afresh_are_runs(read, content):
    assert [run.values.tolist() for run in read(content).runs] == [U, U]


@pytest.mark.parametrize("limit", [0.2, "x=0.2,y=9", {"x": 0.2}])
@pytest.mark.parametrize("cell", ["<LOQ", "BLQ", "< LLOQ"])
def test_a_value_below_the_limit_takes_it_from_the_option(read, cell, limit):
    (run,) = read(f"t,x\n0,{cell}\n1,2\n2,3\n", limit=limit).runs
    assert (run.values[:, 0].tolist(), run.censored[:, 0].tolist()) == ([0.2, 2, 3], [-1, 0, 0])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,kind,n\n" + LONG, {}, "told apart by 'kind'.*`variable`.*`run`"),
        ("t,a,b\n" + BODY + "\nt,c,d\n" + BODY, {}, "line 6 .*another table.*'2-4'"),
        ("t,name,n\n" + LONG.replace("2,b", "2,B") + "6,b,1\n", {}, "line 5.*'B' is spelt another way"),
        ("t,x\n0,<LOQ\n1,2\n2,3\n", {}, "line 2, column 'x'.*`limit`"),
        ("t,0,1,2,3\na,1,2,OVER,4\nb,1,2,3,4\n", {}, "column 4, row 'a': 'OVER'"),
        ("a,b\n" + VALUES, {}, "out of order.*`step`"),
        ("t,a,b\n" + BODY, {"rows": "9-2"}, "`rows`"),
        ("t,a,b\n" + BODY, {"header": 9}, "nothing in line 9"),
        ("t,a,b\n" + BODY, {"limit": "0,5"}, "`limit`"),
    ],
)
def test_a_doubtful_layout_is_refused_with_the_option_that_decides_it(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


LONG_FORMS = {
    "plain": ("t,a,b\n", "{i},{x!r},{gap}\n", ""),
    "framed": ("Logger 7\r\n\r\nt;a;b\r\ns;V;V\r\n", "{i};{comma};{gap}\r\n", "\r\nEnd of log\r\n"),
    "aligned": ("# t a b\n", "{i:6} {x:+.6E}  {x!r}\n", ""),
    "dated": ("time,run,a\n", '2024-01-31 00:{m:02}:{s:02},"{run}",{x!r}\n', ""),
    "stepped": ("X,a,Start,Increment,\nSequence,Volt,-1,0.5\n", "{i},{x!r},\n", ""),
}


@pytest.mark.parametrize("form", LONG_FORMS.values(), ids=LONG_FORMS)
@pytest.mark.parametrize("intruder", ["", "# refilled\n", "\n"])
def test_a_long_file_reads_in_bulk_as_it_does_cell_by_cell(read, monkeypatch, form, intruder):
    rows = [
        form[1].format(
            i=i, x=x, comma=repr(x).replace(".", ","), gap=i % 7 or "NA", m=i // 60, s=i % 60, run="pq"[i % 2]
        )
        for i, x in enumerate(np.random.default_rng(0).normal(size=300).tolist())
    ]
    content = "".join([form[0], *rows[:150], intruder, *rows[150:], form[2]])
    monkeypatch.setattr(pages, "TABLES", TableHeuristics(end_bytes=10**6))
    slow, tables, with_body = read(content), [], pages.with_body
    monkeypatch.setattr(pages, "TABLES", TableHeuristics(end_bytes=500, end_lines=10))
    monkeypatch.setattr(pages, "with_body", lambda *given: tables.append(with_body(*given)) or tables[-1])
    quick = read(content)
    assert (tables[0] is None) == bool(intruder)
    assert (quick.labels, quick.notes, quick.run_labels) == (slow.labels, slow.notes, slow.run_labels)
    for ours, theirs in zip(quick.runs, slow.runs, strict=True):
        assert_array_equal(np.c_[ours.t, ours.values], np.c_[theirs.t, theirs.values])


FILES = {
    "long.csv": (("hare", "lynx"), 1, 2.9),
    "two_structs.mat": (("x",), 2, 2.9),
    "fine_clock.xlsx": (("x",), 1, 0.0058),
    "merged_header.xlsx": (("Control_prey", "Control_pred", "Treated_prey", "Treated_pred"), 1, 2.9),
    "scope_units.csv": (("CH1", "CH2"), 1, 2.9),
    "scope_increment.csv": (("CH1", "CH2"), 1, -0.00571),
    "merged_runs.xlsx": (("x",), 2, 2.9),
    "past_24_hours.xlsx": (("x",), 1, 29),
    "nested_struct.mat": (("x", "y"), 1, 2.9),
    "toa5.dat": (("AirT_Avg", "RH"), 1, 29),
    "plate_across.csv": (("Temp", "A1", "A2", "A3", "A4", "A5", "A6"), 1, 17400),
    "plate_results.txt": (("T_600", "A1", "A2"), 1, 290),
    "short.lvm": (("Excitation", "Response"), 1, 9 * 3.90625e-5),
    "multi_time_column.lvm": (("Voltage", "Acceleration"), 1, 3.90625e-5),
    "with_empty_fields.lvm": (("Dev0_Ai0", "Dev0_Ai2", "Dev0_Ai0_1"), 1, 0.006),
}


@pytest.mark.parametrize("name", FILES)
def test_instruments_files_are_read(outside_data, name):
    found, (names, runs, end) = observe(outside_data / "files" / name), FILES[name]
    assert (found.names, len(found.runs)) == (names, runs)
    assert_allclose(found.runs[0].t[-1], end)
