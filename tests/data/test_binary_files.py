import bz2
import datetime
import gzip
import lzma
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from torch_iip.data import limits
from torch_iip.data.fields import field_arguments
from torch_iip.data.sources import observe
from torch_iip.errors import InputError

T = np.array([0.0, 1.0, 2.0, 4.0])
U = np.array([[9.0, 5.0], [2.0, np.nan], [3.5, 7.0], [1.234, 8.0]])


def assert_is_the_run(found, names):
    assert found.names == names
    assert_array_equal(found.runs[0].t, T)
    assert_array_equal(found.runs[0].values, U)


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("matrix", [np.column_stack([T, U]), np.vstack([T, U.T])])
def test_a_lone_matrix_starts_with_the_time(tmp_path, matrix):
    np.save(tmp_path / "a.npy", matrix)
    assert_is_the_run(observe(tmp_path / "a.npy"), ("x", "y"))


def test_a_structured_array_names_its_columns(tmp_path):
    np.save(tmp_path / "a.npy", np.rec.fromarrays([*U.T, T], names="a,b,time"))
    assert_is_the_run(observe(tmp_path / "a.npy"), ("a", "b"))


def test_named_arrays_are_matched_with_the_time(tmp_path):
    np.savez(tmp_path / "a.npz", u=U, t=T, seed=3)
    found = observe(tmp_path / "a.npz")
    assert_is_the_run(found, ("x", "y"))
    assert "left out 'seed'" in found.notes[0]


def test_a_mat_file_may_hold_a_struct(tmp_path):
    savemat(tmp_path / "a.mat", {"log": {"a": U[:, 0], "b": U[:, 1:], "tt": T}})
    assert_is_the_run(observe(tmp_path / "a.mat", time="tt"), ("a", "b"))
    with pytest.raises(InputError, match=r"'tt \(4,\)'.*`time`"):
        observe(tmp_path / "a.mat")


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], dtype=object))
    with pytest.raises(InputError, match="Object arrays"):
        observe(tmp_path / "a.npy")


def test_complex_arrays_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, u=U + 1j)
    with pytest.raises(InputError, match="complex"):
        observe(tmp_path / "a.npz")


def test_a_sheet_is_found_behind_its_cover_page(tmp_path):
    days = [datetime.date(2024, 1, 1 + int(t)) for t in T]
    cells = [[9, 5], [2], ["3,5", 7], [1.234, 8]]
    rows = [
        ["Pelts"],
        [],
        [None, "Date", "a", "b"],
        *([None, d, *c] for d, c in zip(days, cells, strict=True)),
    ]
    found = observe(save_workbook(tmp_path / "a.xlsx", about=[["Field notes"]], data=rows))
    assert_is_the_run(found, ("a", "b"))
    assert any("'about'" in note for note in found.notes)


def test_several_tables_need_a_choice_of_sheet(tmp_path):
    rows = [["t", "a"], [0, 1], [1, 2], [2, 3]]
    path = save_workbook(tmp_path / "a.xlsx", one=rows, two=[*rows, [3, 4]])
    assert len(observe(path, sheet="two").runs[0].t) == 4
    for sheet in (None, "three"):
        with pytest.raises(InputError, match="'one', 'two'"):
            observe(path, sheet=sheet)


def test_a_truncated_archive_is_named(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", data=[[1, 2]])
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match=r"Cannot read .*a\.xlsx"):
        observe(path)


def test_an_archive_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 5000)
    np.savez_compressed(tmp_path / "a.npz", t=np.zeros(1000))
    with pytest.raises(InputError, match="5,000 bytes unpacked"):
        observe(tmp_path / "a.npz")


FRAME = pd.DataFrame({"t": T, "a": U[:, 0], "b": U[:, 1]})


def save_xls(path, rows, form="General"):
    book = xlwt.Workbook()
    page, style = book.add_sheet("data"), xlwt.easyxf(num_format_str=form)
    for (row, column), cell in np.ndenumerate(np.array(rows, object)):
        if cell == cell:
            page.write(row, column, cell, *[style] * (column == 0))
    book.save(path)


def save_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("export/a.csv", FRAME.to_csv(index=False))


def save_mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name in FRAME:
            file[f"log/{name}"] = FRAME[name].to_numpy()[None]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "xls": lambda path: save_xls(path, [list(FRAME), *FRAME.to_numpy().tolist()]),
    "ods": lambda path: FRAME.to_excel(path, engine="odf", index=False),
    "parquet": FRAME.to_parquet,
    "mat v4": lambda path: savemat(path, dict(FRAME), format="4"),
    "mat v7.3": save_mat73,
    "Simulink": lambda path: savemat(
        path,
        {"out": {"time": T, "signals": np.array([(U[:, 0], "a"), (U[:, 1], "b")], [("values", "O"), ("label", "O")])}},
        do_compression=True,
    ),
    "a struct for each signal": lambda path: savemat(
        path, {name: {"time": T, "data": FRAME[name].to_numpy()} for name in "ab"}
    ),
    "zip": save_zip,
    **{
        m.__name__: lambda path, m=m: path.write_bytes(m.compress(FRAME.to_csv(index=False).encode()))
        for m in (gzip, bz2, lzma)
    },
}


@pytest.mark.parametrize("name", SAVERS)
def test_each_format_is_told_by_its_content(tmp_path, name):
    SAVERS[name](tmp_path / "a.mat")
    assert_is_the_run(observe(tmp_path / "a.mat"), ("a", "b"))


@pytest.mark.parametrize(
    ("name", "library"), [("mat v7.3", "h5py"), ("parquet", "pyarrow"), ("ods", "python_calamine"), ("xls", "xlrd")]
)
def test_a_rare_format_names_the_extra_that_reads_it(tmp_path, monkeypatch, name, library):
    SAVERS[name](tmp_path / "a.mat")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"a.mat needs {library}.* pip install '.\[formats\]'"):
        observe(tmp_path / "a.mat")


def test_structs_with_the_same_quantities_are_runs(tmp_path):
    savemat(tmp_path / "a.mat", {"first": {"t": T, "x": U[:, 0]}, "second": {"t": 2 * T, "x": U[:, 0]}})
    found = observe(tmp_path / "a.mat")
    assert (found.names, found.run_labels, found.runs[1].t[-1]) == (("x",), ("first", "second"), 8)


def test_a_sampling_rate_stands_for_the_times(tmp_path):
    savemat(tmp_path / "a.mat", {"fs": 4.0, "x": U[:, 0]})
    assert observe(tmp_path / "a.mat").runs[0].t.tolist() == [0, 0.25, 0.5, 0.75]


def test_hdf5_data_in_another_file_are_not_read(tmp_path):
    U[:, 0].tofile(tmp_path / "other.bin")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["x"] = U[:, 0]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"], file["a"], file["linked"] = T, U[:, 0], h5py.ExternalLink(tmp_path / "other.h5", "x")
        file.create_dataset("stored", (4,), "f8", external=[(str(tmp_path / "other.bin"), 0, 32)])
    assert observe(tmp_path / "a.h5").names == ("a",)


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
@pytest.mark.parametrize(
    ("form", "step", "unit"), [("mm:ss.000", 2e-4, 1), ("h:mm:ss", 36_000, 3600), ("[h]:mm", 36_000, 3600)]
)
def test_a_clock_keeps_its_digits_and_runs_past_a_day(tmp_path, kind, form, step, unit):
    rows, path = [["Time", "x"], *([t * step / 86_400, 1] for t in T)], tmp_path / "a.xlsx"
    if kind == "xls":
        save_xls(path, rows, form)
    else:
        book = openpyxl.load_workbook(save_workbook(path, data=rows))
        for cell in book.active["A"]:
            cell.number_format = form
        book.save(path)
    assert_allclose(observe(path).runs[0].t, T * step / unit)


def test_a_merged_cell_holds_for_all_its_rows(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", data=[["t", "x", "heat"], [0, 1, 37], [1, 2], [2, 3]])
    book = openpyxl.load_workbook(path)
    book.active.merge_cells("C2:C4")
    book.save(path)
    assert observe(path).runs[0].values[:, 1].tolist() == [37, 37, 37]


def test_a_formula_that_was_never_calculated_is_no_gap(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", data=[["t", "x"], [0, 1], [1, 2], [2, 3], [3, "=B4*2"]])
    with pytest.raises(InputError, match=r"row 5.*never calculated"):
        observe(path)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_small_files_that_hold_too_much_are_refused_under_a_cap_on_memory(tmp_path):
    savemat(tmp_path / "struct.mat", {"s": {"in": {"x": np.zeros(30_000_000, np.uint8)}}}, do_compression=True)
    with h5py.File(tmp_path / "empty.h5", "w") as file:
        file.create_dataset("s/x", (10**6, 10**4), "f8", chunks=(100, 100))
    (tmp_path / "text.gz").write_bytes(300 * gzip.compress(b"0,0\n" * 1_000_000))
    (tmp_path / "lines.gz").write_bytes(100 * gzip.compress(b"\n" * 1_000_000))
    book = openpyxl.Workbook()
    for row in range(1, 2000):
        book.active.cell(row, 16_000, 1)
    book.save(tmp_path / "wide.xlsx")
    SAVERS["ods"](tmp_path / "small")
    with zipfile.ZipFile(tmp_path / "small") as small, zipfile.ZipFile(tmp_path / "repeated.ods", "w") as large:
        for name in small.namelist():
            row = b"<table:table-row"
            large.writestr(name, small.read(name).replace(row + b">", row + b' table:number-rows-repeated="99999999">'))
    script = """
import resource, sys
from torch_iip.data.sources import observe
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
for file in sys.argv[1:]:
    try:
        observe(file)
    except ValueError as error:
        print(error)
"""
    files = list(tmp_path.glob("*.*"))
    done = subprocess.run([sys.executable, "-c", script, *files], capture_output=True, text=True)
    assert done.stdout.count("is past the limit") == len(files) == 6, done


@pytest.mark.parametrize("form", ["a mesh", "another name", "compressed"])
def test_a_field_is_found_in_its_file(tmp_path, form):
    t, x = np.linspace(0, 1, 20), np.arange(16.0)
    grid = dict(zip("tx", np.meshgrid(t, x), strict=True)) if form == "a mesh" else {"t": t, "depth": x}
    savemat(path := tmp_path / "a.mat", {"run": grid | {"c": np.sin(x - t[:, None])}})
    path.write_bytes(gzip.compress(path.read_bytes()) if form == "compressed" else path.read_bytes())
    fields, times, (points,) = field_arguments(path)
    assert (list(fields), times.tolist(), points.tolist()) == (["u"], t.tolist(), x.tolist())
