import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from torch_iip.data.sources import observe
from torch_iip.errors import InputError

T = np.array([0.0, 1.0, 2.0, 4.0])
U = np.array([[1.0, 5.0], [2.0, np.nan], [3.0, 7.0], [4.0, 8.0]])


@pytest.mark.parametrize(
    ("data", "t"),
    [
        (U, T),
        (U.T, T),
        (U, T[:, None]),
        (U.tolist(), T.tolist()),
        (U.tolist(), T[:, None].tolist()),
        (list(U), T),
        ([U], [T]),
        (np.ma.masked_equal(np.nan_to_num(U, nan=-1), -1), T),
        (torch.tensor(U, dtype=torch.bfloat16, requires_grad=True), torch.tensor([0, 1, 2, 4])),
        (list(torch.tensor(U, requires_grad=True)), list(torch.tensor(T))),
    ],
)
def test_every_unambiguous_shape_gives_the_same_run(data, t):
    found = observe(data, t)
    (run,) = found.runs
    assert found.names == ("x", "y")
    assert_array_equal(run.t, T, strict=True)
    assert_array_equal(run.values, U, strict=True)


def test_the_result_shares_no_memory_with_the_input():
    (run,) = observe(U, T).runs
    assert not np.shares_memory(run.values, U)
    assert not np.shares_memory(run.t, T)


def test_default_names_follow_the_number_of_columns():
    assert observe(T, T).names == ("x",)
    assert observe(np.ones((4, 3)), T).names == ("x", "y", "z")
    assert observe(np.ones((4, 5)), T).names == ("x0", "x1", "x2", "x3", "x4")


@pytest.mark.parametrize("data", [[U, 2 * U], np.stack([U, 2 * U]), np.stack([U, 2 * U], axis=1)])
def test_runs_may_share_their_times(data):
    first, second = observe(data, T).runs
    assert_array_equal(first.values, U)
    assert_array_equal(second.values, 2 * U)


def test_runs_may_differ_in_length_and_hold_replicates():
    runs = observe([U, U[:3]], [[0, 1, 1, 2], T[:3]]).runs
    assert [run.t.tolist() for run in runs] == [[0, 1, 1, 2], [0, 1, 2]]


def test_observations_pass_through():
    found = observe(U, T)
    assert observe(found) is found
    assert observe(found, names="a, b").names == ("a", "b")


def test_unusable_names_are_changed_with_a_note():
    found = observe(U, T, names=["lambda", "prey (k)"])
    assert (found.names, found.labels) == (("lambda_", "prey"), ("lambda", "prey (k)"))
    assert "called lambda_" in found.notes[0]


def test_coarse_float32_times_get_a_note():
    assert "resolution of 0.0625" in observe(U, np.float32(1e6 + T)).notes[0]
    assert not observe(U, np.float32(T)).notes


@pytest.mark.parametrize(
    ("data", "t", "message"),
    [
        (U, None, "Pass t"),
        ([], T, "no data"),
        (U, T[:3], r"shape \(4, 2\) and t has shape \(3,\)"),
        (U, [0, np.nan, 2, 3], r"index 1: the time is missing \(NaN\)"),
        (U, [4, 2, 3, 0], "index 1: the times are out of order, 2 after 4"),
        ([U, U], [T, [0, 2, 1, 3]], r"data\[1\], index 2"),
        (np.nan_to_num(U, nan=np.inf), T, "index 1: a value is infinite"),
        (U + 1j, T, "complex"),
        (torch.ones(4, 2, dtype=torch.complex64), T, "complex"),
        (U[:2], T[:2], "too few rows"),
        (U * [1, np.nan], T, "column 'y' is missing"),
        ([U, U[:, :1]], T, r"shapes \(4, 2\), \(4, 1\)"),
        ([U, U], [T, T, T], "2 run.* t holds 3"),
        ([[1, 2], [3], [4, 5], [6, 7]], T, "not a rectangular array"),
        ({"x": T}, T, "not a rectangular array"),
        (U, torch.tensor(1.7e9 + T, dtype=torch.float32), "float32 times near 1.7e.09"),
    ],
)
def test_bad_arrays_are_refused_with_their_place(data, t, message):
    with pytest.raises(InputError, match=message):
        observe(data, t)


def test_names_must_match_the_columns():
    with pytest.raises(InputError, match=r"1 name.* 2 column"):
        observe(U, T, names=["x"])
