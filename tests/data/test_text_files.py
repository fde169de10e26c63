import csv
import io
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torch_iip.data import limits
from torch_iip.data.sources import observe
from torch_iip.errors import InputError

BODY = "0,30,4\n0.5,47.25,6.1\n1,1070.5,-9.8\n"
CLEAN = "t,hare,lynx\n" + BODY


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return observe(path, **options)

    return read


SAVED_FORMS = {
    "byte-order mark": (CLEAN.encode("utf-8-sig"), ""),
    "utf-16": (CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), ""),
    "unmarked utf-16": (CLEAN.encode("utf-16-be"), ""),
    "code page": (CLEAN.replace("hare", "hare (°)").encode("cp1252"), "cp1252"),
    "stray byte": (("t,haré,lynx (°".encode() + b"\xe9)\n" + BODY.encode()), "not valid UTF-8"),
    "decimal commas": (CLEAN.replace(",", ";").replace(".", ","), ""),
    "declared delimiter": ("sep=;\n" + CLEAN.replace(",", ";"), ""),
    "spaces": (CLEAN.replace(",", "   "), ""),
    "aligning tabs": ("t\t\thare\tlynx\n0\t\t30\t4\n0.5\t47.25\t6.1\n1\t\t1070.5\t-9.8\n", ""),
    "spaces and units": ("t (s) hare (k) lynx (k)\n" + BODY.replace(",", " "), ""),
    "commented header": ("# run 7\n# t hare lynx\n" + BODY.replace(",", " "), "as the header"),
    "title": ("Pelts, by year\nRate,100\n2024-01-31,12:00\n\n" + CLEAN, "above the table, line 1"),
    "comment": (CLEAN.replace("\n1,", "\n# refilled, 2, 3\n1,"), "comments, line 4"),
    "units": ("t,hare,lynx\nyr,thousands,thousands\n" + BODY, "as the units"),
    "unfamiliar units": ("t,hare,lynx\nseasons,pelts,pelts\n" + BODY, "as the units"),
    "dashes for units": ("t,hare,lynx\n-,-,-\n" + BODY, "no time or value, first line 2"),
    "empty rows and columns": ("".join(f",{line},,\n,,,,,\n" for line in CLEAN.split()), ""),
    "footer": (CLEAN + "Total,1147.75,0.3\n\nSource: Hewitt, 1921\n", "below the table, line 5"),
    "repeated header": (CLEAN.replace("\n1,", "\nt,hare,lynx\n1,"), "repeats of the header"),
    "pandas index": (",t,hare,lynx\n0,0,30,4\n1,0.5,47.25,6.1\n2,1,1070.5,-9.8\n", "left out 'index'"),
    "row names": ('"t" "hare" "lynx"\n"1" 0 30 4\n"2" 0.5 47.25 6.1\n"3" 1 1070.5 -9.8\n', "left out"),
    "newest first": ("\n".join(["t,hare,lynx", *BODY.split()[::-1]]), "reversed"),
    "time last": ("hare,site,lynx,Time\n30,a,4,0\n47.25,b,6.1,0.5\n1070.5,c,-9.8,1\n", "left out 'site'"),
    "typography": (CLEAN.replace("1070.5", '"1,070.5"').replace("-", "\u2212"), ""),
    "fortran": (CLEAN.replace("1070.5", "1.0705D+03"), ""),
}


@pytest.mark.parametrize(("content", "note"), SAVED_FORMS.values(), ids=SAVED_FORMS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, content, note):
    found = read(content)
    assert found.names == ("hare", "lynx")
    assert found.runs[0].t.tolist() == [0, 0.5, 1]
    assert found.runs[0].values.tolist() == [[30, 4], [47.25, 6.1], [1070.5, -9.8]]
    assert note in " ".join(found.notes) if note else not found.notes


def test_labels_keep_the_headers_and_their_units(read):
    found = read("Time,=1+1,<script>\n(s),(m),\n" + BODY)
    assert (found.time_label, found.labels) == ("Time (s)", ("=1+1 (m)", "<script>"))


def test_columns_without_a_header_go_by_number(read):
    found = read(BODY, columns=[3])
    assert (found.names, found.runs[0].values.tolist()) == (("x",), [[4], [6.1], [-9.8]])


def test_a_header_may_hold_numbers(read):
    assert read("time,450,500\n" + BODY).labels == ("450", "500")


def test_a_header_that_looks_like_units_is_still_the_header(read):
    assert read("Operator,Ann,Lee\nt,m,s\n" + BODY).names == ("m", "s")


def test_a_named_code_page_is_used(read):
    assert read(f"t,Žába,Rys\n{BODY}".encode("cp1250"), encoding="cp1250").labels == ("Žába", "Rys")


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "#N/A", "NaN", "null", "-", "?"])
def test_gaps_have_many_spellings(read, gap):
    assert_array_equal(read(f"x,t\n{gap},0\n2,1\n{gap},2\n").runs[0].values[:, 0], [np.nan, 2, np.nan])


def test_a_doubtful_mark_follows_the_other_columns_or_the_option(read):
    assert read("t;x\n0,5;1.234\n1;2.500\n2;7\n").runs[0].values[0, 0] == 1234
    assert read("t;x\n0;1,234\n1;2,500\n2;7\n", decimal=",").runs[0].values[0, 0] == 1.234


@pytest.mark.parametrize(
    ("times", "options", "t", "unit"),
    [
        ("2024-02-28|2024-02-29|2024-03-02", {}, [0, 1, 3], "days"),
        ("20240228|20240229|20240302", {}, [0, 1, 3], "days"),
        ("28/02/2024|29/02/2024|02/03/2024", {}, [0, 1, 3], "days"),
        ("2/28/24|2/29/24|3/2/24", {}, [0, 1, 3], "days"),
        ("28 Feb 2024|Feb 29, 2024|2-Mar-2024", {}, [0, 1, 3], "days"),
        ("01.02.2024|02.02.2024|04.02.2024", {}, [0, 1, 3], "days"),
        ("01/02/2024|02/02/2024|03/02/2024", {"dayfirst": False}, [0, 31, 60], "days"),
        ("2024-03-31T01:00+01:00|2024-03-31T03:00+02:00|2024-03-31T02:00Z", {}, [0, 1, 2], "hours"),
        ("1/31/2024 11:59 AM|1/31/2024 12:00 PM|1/31/2024 12:02 PM", {}, [0, 1, 3], "minutes"),
        ("0:00:00|0:00:00,5|0:00:02", {}, [0, 0.5, 2], "seconds"),
        ("23:00|00:00|01:30", {}, [23, 24, 25.5], "hours"),
    ],
)
def test_dates_and_clock_times_become_numbers_in_a_stated_unit(read, times, options, t, unit):
    found = read("date;x\n" + "".join(f"{time};1\n" for time in times.split("|")), **options)
    assert found.runs[0].t.tolist() == t
    assert found.time_label.startswith(unit)


def test_a_date_and_a_time_of_day_are_joined(read):
    found = read("Date Time x\n2024-01-31 23:00 1\n2024-02-01 00:00 2\n2024-02-01 02:00 3\n")
    assert (found.names, found.runs[0].t.tolist()) == (("x",), [0, 1, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table of numbers"),
        ("t,x\n", "no table of numbers"),
        ("t\n1\n2\n3\n", "no column of numbers besides the time"),
        ("t,x\n0,1\n1,2\n", "too few rows"),
        (b"\x89PNG\r\n\0\0" + bytes(range(256)), "not a text table"),
        (CLEAN.replace("30", "3O"), "line 2, column 'hare': '3O' is not a number"),
        (CLEAN.replace("\n0,", "\n#REF!,"), "line 2, column 't'"),
        (CLEAN.replace("\n1,", "\n1x,"), "line 4, column 't'"),
        (CLEAN.replace("0.5,47", ",47"), "line 3: the time is missing"),
        (CLEAN.replace("6.1", "inf"), "line 3: a value is infinite"),
        (CLEAN + BODY, "line 5: the times are out of order, 0 after 1.*`run`"),
        (CLEAN.replace("6.1", "6,1"), "line 3 .*4 cells in a table of 3"),
        (CLEAN.replace("47.25", '"47.25'), "line 3.*quotation mark"),
        ("t x y\n0 1 2\n1 3\n2 4 5\n", "line 3 .*2 cells in a table of 3"),
        ("t,y\n0,\n1,\n2,\n", "column 'y' is missing"),
        ("t,x,y\n0,1,3 mg\n1,2,4 mg\n2,3,5 mg\n", "'3 mg' is not a number"),
        ("t;x\n0;7\n1;1,234\n2;2,500\n", "line 3, column 'x': '1,234'.*`decimal`"),
        ("t;x\n0;1,5\n1;2.5\n2;3\n", "line 3, column 'x': '2.5'"),
        ("date,x\n01/02/2024,1\n02/02/2024,2\n03/02/2024,3\n", "line 2.*'01/02/2024'.*`dayfirst`"),
        ("date,x\n2024-02-28,1\n2024-02-29,2\n2024-02-30,3\n", "line 4.*not a date in the calendar"),
        ("year,month,x\n2020,11,1\n2020,12,2\n2021,1,3\n2022,1,4\n", "several columns that may be the time"),
        (",age,x\n0,2,5\n1,4,3\n2,6,4\n", "either 'index' or 'age'"),
    ],
)
def test_a_bad_or_doubtful_file_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_unreadable_paths_are_named(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match=f"Cannot read .*{path.name}"):
            observe(path)


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="limit of 10 bytes"):
        read(CLEAN)


@pytest.mark.parametrize("has_arrow", [True, False])
def test_a_long_file_is_read_to_its_last_line(read, monkeypatch, has_arrow):
    if not has_arrow:
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    (run,) = read("t;x\n" + "".join(f"{i};{i},5\n" for i in range(20_000)) + "End of log\n").runs
    assert_array_equal(run.values[:, 0], np.arange(20_000) + 0.5)


def test_the_pelt_records_are_read(outside_data):
    found = observe(outside_data / "lynx_hare.csv")
    assert (found.names, found.notes) == (("hare", "lynx"), ())
    assert (found.runs[0].t[-1], found.runs[0].values[1].tolist()) == (1920, [47.2, 6.1])


SAMPLES = st.floats(allow_nan=False, allow_infinity=False)


@given(
    rows=st.lists(st.tuples(SAMPLES, SAMPLES | st.just(np.nan)), min_size=2, max_size=8),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Pelts", "# exported 2024-01-31", "Site 4; plot 2, north"]),
    footer=st.sampled_from(["", "End of data"]),
    newest_first=st.booleans(),
)
def test_any_table_survives_any_way_of_saving(read, rows, marks, encoding, ending, title, footer, newest_first):
    delimiter, decimal = marks
    table = np.column_stack([np.arange(len(rows) + 1) / 4, [*rows, (1.0, 2.0)]])
    cells = [[repr(value).replace(".", decimal) for value in row] for row in table.tolist()]
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending)
    writer.writerows([["Time (s)", "Lièvre", "lynx"], *cells[:: -1 if newest_first else 1]])
    found = read(f"{title}{ending}{text.getvalue()}{footer}".encode(encoding))
    assert found.names == ("Lievre", "lynx")
    assert_array_equal(np.column_stack([found.runs[0].t, found.runs[0].values]), table)


@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.text('019.,;:-/e#"t \n\0é', max_size=4)), max_size=4))
def test_a_damaged_file_gives_valid_runs_or_an_input_error(read, edits):
    text = CLEAN
    for position, inserted in edits:
        text = text[:position] + inserted + text[position + 1 :]
    try:
        found = read(text)
    except InputError:
        return
    for run in found.runs:
        assert run.values.shape == (len(run.t), len(found.names))
        assert (np.diff(run.t) >= 0).all()
