"""What a fit says of outliers, of the kind of noise, of a lack of fit and of other optima."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from systems import warned

import torch_iip as iip

# The laboratory example L3 of the FOCUS guidance on degradation kinetics (2006).
L3 = pd.DataFrame({"t": [0, 3, 7, 14, 30, 60, 91, 120], "c": [97.8, 60, 51, 43, 35, 22, 15, 12]})
ORAL = "g' = -ka*g; DV' = ka*g/V - CL/V*DV; g += AMT"


def fit(*data, **options):
    return iip.discover(*data, n_jobs=1, **options)


def noise(seed, sd, count):
    return np.random.default_rng(seed).normal(0, sd, count)


def rise(t, first, k, top):
    return top + (first - top) * np.exp(-k * t)


@pytest.mark.parametrize(("count", "row", "first"), [(12, 0, 5), (12, 1, 3), (12, 11, 3), (48, 46, 3)])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_slipped_decimal_is_discounted_in_a_short_record_and_at_the_ends(count, row, first, seed):
    t = np.linspace(0, 24, count)
    y = rise(t, first, 0.12, 10) + noise(seed, 0.3, count)
    (_, k, _), _ = curve_fit(rise, np.delete(t, row), np.delete(y, row), (3, 0.12, 10))
    y[row] /= 10
    result = fit(y, t, equations="x' = k*(top - x)")
    assert [outlier.row for outlier in result.outliers] == [row]
    assert result.parameters["k"] == pytest.approx(k, rel=0.02)
    assert not result.rivals


@pytest.mark.parametrize("first", [60, -9])
def test_a_wrong_first_value_does_not_hold_the_fit(first):
    t = np.linspace(0, 10, 50)
    x = np.append(first, 5 * np.exp(-0.4 * t[1:]) + noise(1, 0.05, 49))
    result = fit(x, t, equations="x' = -k*x")
    assert result.parameters["k"] == pytest.approx(0.4, rel=0.03)
    assert [outlier.row for outlier in result.outliers] == [0]
    assert result.confident


def test_absolute_noise_wins_a_close_call_and_that_is_told():
    result = fit(L3, equations="c' = -a*c/(t + b)")
    (_, a, b), _ = curve_fit(lambda t, first, a, b: first * (1 + t / b) ** -a, L3.t, L3.c, (97, 0.4, 2))
    assert result.parameters == pytest.approx({"a": a, "b": b}, rel=0.01)
    assert warned(result, "noise_kind")


@pytest.mark.parametrize("kind", [None, "absolute"])
def test_runs_in_eight_residuals_are_a_lack_of_fit(kind):
    result = fit(L3, equations="c' = -k*c", noise=kind)
    assert warned(result, "lack_of_fit")
    assert not result.outliers


@pytest.mark.parametrize("seed", range(2))
def test_a_model_that_does_not_follow_a_column_is_in_doubt(seed):
    t = np.linspace(0, 10, 12)
    data = np.column_stack([5 * np.exp(-0.3 * t), 1 + 5 * t]) + noise(seed, 0.05, (12, 2))
    data[8, 1] *= 10
    assert warned(fit(data, t, equations="x' = -k*x; y' = 0"), "fit_failed", "y")
    data[:, 1] = 3 + noise(seed, 0.05, 12)
    assert fit(data, t, equations="x' = -k*x; y' = 0").confident


def test_one_state_is_never_called_chaotic():
    t = np.linspace(0, 10, 50)
    result = fit((t > 5) + noise(2, 0.01, 50), t, basis="poly:3")
    assert not warned(result, "sensitive")
    assert result.r2["x"] > 0.5 or not result.confident


def oral_doses(seed):
    t = np.array([0.5, 1, 2, 4, 6, 9, 12.5, 14, 16, 20, 24])
    since = np.maximum(t[:, None] - [0, 12], 0)
    level = 12 * (np.exp(-0.2 * since) - np.exp(-1.2 * since)).sum(1) + noise(seed, 0.2, 11)
    return pd.concat([pd.DataFrame({"t": [0, 12], "AMT": 100.0}), pd.DataFrame({"t": t, "DV": level})]).sort_values("t")


@pytest.mark.parametrize("seed", range(3))
def test_both_branches_of_a_flip_flop_are_shown_with_fast_absorption_first(seed):
    result = fit(oral_doses(seed), equations=ORAL)
    assert result.parameters == pytest.approx({"ka": 1.2, "V": 10, "CL": 2}, rel=0.15)
    assert result.rivals[0].parameters == pytest.approx({"ka": 0.2, "V": 10 / 6, "CL": 2}, rel=0.15)
    assert warned(result, "not_identifiable", "ka", "V")


@pytest.mark.parametrize(("hint", "ka"), [("ka >= 0.6", 1.2), ("ka ~ 0.1", 0.2)])
def test_a_bound_or_a_starting_value_settles_an_exact_flip_flop(hint, ka):
    result = fit(oral_doses(2), equations=f"{ORAL}; DV(0) = 0; {hint}")
    assert result.parameters["ka"] == pytest.approx(ka, rel=0.15)
    assert result.confident


@pytest.mark.parametrize("seed", range(2))
def test_a_parameter_close_to_zero_is_determined(seed):
    t = np.linspace(0, 20, 100)
    x = np.exp(-0.1 * t) * np.cos(2 * t) + noise(seed, 0.005, 100)
    assert fit(x, t, equations="x'' = -w**2*(x - rest) - c*x'").confident


@pytest.mark.parametrize(("column", "is_alike"), [("T amb", True), ("tamb", True), ("humidity", False)])
def test_an_unused_column_is_named_if_a_parameter_resembles_it(column, is_alike):
    t = np.linspace(0, 20, 30)
    table = pd.DataFrame({"t": t, "T": rise(t, 70, 0.2, 20) + noise(1, 0.1, 30), column: 20 + 0.1 * np.sin(t)})
    result = fit(table, equations="T' = -k*(T - Tamb)")
    assert bool(warned(result, "unused_column", "Tamb", column.replace(" ", "_"))) == is_alike


@pytest.mark.parametrize("origin", [2000, 1.7e9, -500])
def test_a_fitted_time_does_not_depend_on_the_clock(origin):
    t = np.linspace(0, 10, 50)

    def response(t, first, k, b, onset):
        return first * np.exp(-k * t) + b / k * (1 - np.exp(-k * np.maximum(t - onset, 0)))

    x = response(t, 2, 0.5, 1.5, 4.3) + noise(2, 0.02, 50)
    onset = curve_fit(response, t, x, (2, 0.5, 1.5, 4.3))[0][-1]
    result = fit(x, t + origin, equations="x' = -k*x + b*step(t - T)")
    assert result.parameters["T"] - origin == pytest.approx(onset, abs=1e-3)
    assert f"{abs(origin + onset):.3f}" in result.equations[0]
    assert result.confident


def test_a_change_of_rate_is_found_on_a_sample():
    """Data set B of the same guidance has its optimum on the kink at day 7."""
    t, c = np.array([0, 3, 7, 14, 30, 62, 90, 118.0]), [98.62, 81.43, 53.18, 34.89, 10.09, 1.5, 0.33, 0.08]

    def broken(t, first, k1, k2):
        return first * np.exp(-k1 * np.minimum(t, 7) - k2 * np.maximum(t - 7, 0))

    (_, k1, k2), _ = curve_fit(broken, t, c, (100, 0.08, 0.07))
    result = fit(np.array(c), t, equations="x' = -where(t < tb, k1, k2)*x", noise="absolute")
    assert result.parameters == pytest.approx({"tb": 7, "k1": k1, "k2": k2}, rel=2e-3)
    assert result.starts.reached > 1


def test_time_in_a_basis_on_epoch_seconds_counts_from_the_first_sample():
    t = np.linspace(0, 10, 80)
    x = 2.5 * np.exp(-0.8 * t) + 0.4 * (t - 1.25) + np.random.default_rng(0).normal(0, 0.005, len(t))
    result = iip.discover(x, t + 1.7e9, basis="1, x, t")
    assert result.terms["x"] == pytest.approx({"x": -0.8, "t - 1700000000": 0.32}, rel=0.02)
