import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from torch_iip.data import limits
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
