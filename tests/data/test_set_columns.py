"""Which columns the experimenter has evidently set."""

import numpy as np
import pytest

import torch_iip as iip
from torch_iip.data.set_columns import set_columns

T = np.linspace(0, 20, 100)
RNG = np.random.default_rng(0)
MEASURED = np.sin(T) + RNG.normal(0, 0.05, 100)


def is_set(values):
    return set_columns(iip.observe(np.column_stack([MEASURED, values]), T, names=["x", "u"])) == ("u",)


@pytest.mark.parametrize(
    "values",
    [5.0 * (T > 3), np.repeat([0, 30, 10, 80, 50.0], 20), RNG.choice([-1.0, 1.0], 100), 2 * T + 1, np.sin(1.3 * T)],
    ids=["step", "staircase", "binary", "ramp", "sine"],
)
def test_a_setting_is_an_input(values):
    assert is_set(values)


@pytest.mark.parametrize(
    "values",
    [
        np.exp(-T / 5),
        np.maximum(5 - T / 2, 0) ** 2,
        np.round(4 * np.exp(-T / 8)),
        np.round(20 + 10 * np.exp(-T / 8), 1),
        5.0 * (T > 3) + RNG.normal(0, 0.05, 100),
        np.ones(100),
    ],
    ids=["exact decay", "runs out", "small counts", "rounded", "noisy step", "constant"],
)
def test_a_state_is_not(values):
    assert not is_set(values)


def test_one_column_always_remains_a_state():
    assert set_columns(iip.observe(5.0 * (T > 3), T)) == ()
