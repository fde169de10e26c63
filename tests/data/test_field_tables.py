"""Rows of time, place and value, in the layouts that they come in."""

import numpy as np
import pandas as pd
import pytest

import torch_iip as iip
from torch_iip.written_pde import posed_field

MODEL = "u_t = D*u_xx; u_x = 0 at edges"
WIDE = pd.DataFrame({"time": [0.0, 1, 2], "near": [1.0, 2, 3], "far": [4.0, 5, 6]})
ROWS = {(0, 30, 1), (1, 30, 2), (2, 30, 3), (0, 90, 4), (1, 90, 5), (2, 90, 6)}


def rows_of(data, t=None, x=None):
    observations, _ = posed_field(data, t, x, MODEL, None, None, None, {})
    (run,) = observations.runs
    assert observations.names == ("x", "u")
    assert (np.diff(run.t) >= 0).all()
    return set(map(tuple, np.column_stack([run.t, run.values]).tolist()))


def test_every_layout_gives_the_same_rows(tmp_path):
    long = pd.DataFrame(sorted(ROWS, key=lambda row: -row[2]), columns=["Time", "Depth (m)", "Head"])
    long.to_csv(tmp_path / "long.csv", index=False, sep=";")
    for name in ("near", "far"):
        WIDE[["time", name]].to_csv(tmp_path / f"{name}.csv", index=False)
    assert rows_of(long.sample(frac=1, random_state=0)) == ROWS
    assert rows_of(tmp_path / "long.csv") == ROWS
    assert rows_of(long.rename(columns={"Depth (m)": "well"}), "Time", "well") == ROWS
    assert rows_of(WIDE, x={"near": 30, "far": 90}) == ROWS
    assert rows_of([tmp_path / "near.csv", tmp_path / "far.csv"], x=[30, 90]) == ROWS
    assert rows_of(WIDE[["near", "far"]].to_numpy(), WIDE.time, [30, 90]) == ROWS


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (WIDE, {"equations": MODEL}, "no single column for the place"),
        (WIDE.assign(x=[1, 2, 3]), {"equations": MODEL}, "No column is called u"),
        (pd.DataFrame({"t": [0, 1, 2], "x": [0, np.nan, 1], "u": 1.0}), {"equations": MODEL}, "has no place"),
        (pd.DataFrame(ROWS, columns=["t", "x", "u"]), {}, "needs their boundary conditions"),
        (pd.DataFrame(ROWS, columns=["t", "x", "u"]), {"equations": MODEL, "colums": "u"}, "Did you mean 'columns'"),
    ],
)
def test_a_table_that_cannot_be_read_as_a_field_says_why(table, options, message):
    with pytest.raises(iip.InputError, match=message):
        iip.discover_pde(table, **options)
