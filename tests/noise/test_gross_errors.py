"""Mistaken cells count as missing, and fast starts and narrow peaks as real."""

import numpy as np
import pytest
from scipy.optimize import curve_fit
from systems import warned

import torch_iip as iip
from torch_iip.objectives.gross_errors import gross_errors


@pytest.mark.parametrize(("row", "cell"), [(20, 1e6), (0, -999), (0, 1e6), (49, -999), (3, 0.15)])
def test_a_gross_error_is_as_if_missing(row, cell):
    t = np.linspace(0, 10, 50)
    x = 5 * np.exp(-0.4 * t) + np.random.default_rng(row).normal(0, 0.05, 50)
    (_, k), _ = curve_fit(lambda t, a, k: a * np.exp(-k * t), np.delete(t, row), np.delete(x, row), (5, 0.4))
    x[row] = cell
    result = iip.discover(x, t, equations="x' = -k*x", n_jobs=1)
    assert result.parameters["k"] == pytest.approx(k, rel=1e-3)
    assert result.noise.kind == "absolute"
    assert [outlier.row for outlier in result.outliers] == [row]
    assert warned(result, "outliers", "x")


@pytest.mark.parametrize("factor", [0.1, 10])
@pytest.mark.parametrize("row", [5, 10, 11])
def test_a_slipped_decimal_shows_in_a_short_record_without_a_model(row, factor):
    t = np.linspace(0, 22, 12)
    for seed in range(3):
        y = 10 - 9 * np.exp(-0.12 * t) + np.random.default_rng(seed).normal(0, 0.2, 12)
        y[row] *= factor
        assert np.flatnonzero(gross_errors(t, y, may_jump=False)).tolist() == [row]


@pytest.mark.parametrize("count", [7, 12, 40])
@pytest.mark.parametrize(
    "curve",
    [
        lambda t: 100 * np.exp(-5 * t) + 3 * np.exp(-0.1 * t),
        lambda t: 80 * (1 - np.exp(-6 * t)) + t,
        lambda t: 10 * (np.exp(-t) - np.exp(-4 * t)),
        lambda t: 10 * np.exp(-((t - 5) ** 2)),
        lambda t: np.exp(3 * t) - 2,
        lambda t: 1.0 * (t > 5),
    ],
    ids=["bolus", "adsorption", "absorption", "peak", "blow-up", "step"],
)
def test_fast_changes_are_real(curve, count):
    t = np.linspace(0, 10, count)
    for seed in range(5):
        values = curve(t) + np.random.default_rng(seed).normal(0, 0.02, count)
        assert not gross_errors(t, values, may_jump=False).any()
