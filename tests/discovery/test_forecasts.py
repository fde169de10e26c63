"""Forecasts from the posterior of the competing models."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import torch_iip as iip
from torch_iip.inference.discrepancy import RecordEnd
from torch_iip.inference.evidence import RunColumn, Spectrum
from torch_iip.inference.posterior_draws import LevelPrior, LinearisedPosterior
from torch_iip.integrate.solver import SimulationError


def record_of(t, values):
    return RunColumn(0, np.arange(len(t)), t, values)


def test_the_continued_discrepancy_has_the_moments_of_gaussian_process_regression():
    t, later, rng = np.arange(12.0) / 2, np.array([5.5, 6.0, 7.5, 40.0]), np.random.default_rng(0)
    record, misses, (white, rough, smooth) = record_of(t, t), np.sin(t), (0.1, 0.3, 1.0)
    length = Spectrum([record], 1).correlation_times[0]

    def kernel(a, b):
        r = np.abs(a[:, None] - b) / length
        return rough * np.exp(-r) + smooth * (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)

    gain = kernel(later, t) @ np.linalg.inv(kernel(t, t) + white * np.eye(len(t)))
    end, copies = RecordEnd(record), (20_000, 1)
    draws = end.continued(np.tile(end.misses(-misses), copies), np.tile([white, rough, smooth], copies), later, rng)
    np.testing.assert_allclose(draws.mean(0), gain @ misses, atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), kernel(later, later) - gain @ kernel(t, later), atol=0.04)


def test_the_draws_of_an_exact_models_mean_follow_students_law():
    rng, count = np.random.default_rng(0), 6
    values = stats.zscore(rng.standard_normal(count)) + 3
    # The prior of the mean is 1000 wide, and the residuals are taken at a mean of zero.
    residuals, jacobian = np.append(-values, 0.0), np.append(np.full(count, 1e3), 1.0)[:, None]
    spectrum = Spectrum([record_of(np.arange(float(count)), values)], 1)
    linear = LinearisedPosterior(spectrum, residuals, jacobian, LevelPrior(np.ones(1), False, True))
    means = 1e3 * linear.steps(linear.variances(np.ones(1), np.zeros(1), 20_000, rng), rng)
    expected = stats.t.ppf([0.025, 0.975], count - 1, 0, stats.sem(values))
    np.testing.assert_allclose(np.quantile(means - 3, [0.025, 0.975]), expected, rtol=0.06)


def test_a_forecast_sets_out_from_the_data_where_the_law_misses_them():
    t = np.linspace(0, 4, 80)
    truth = 10 * np.exp(-0.3 * t) + 0.15 * np.sin(5 * t)
    result = iip.discover(truth + np.random.default_rng(0).normal(0, 0.005, len(t)), t, basis="laws")
    assert abs(result.curves[0].outputs[-1, 0] - truth[-1]) > 0.05
    assert result.forecast([4.0])[0, 0] == pytest.approx(truth[-1], abs=0.015)
    low, high = result.forecast([4.0, 5.0], (0.05, 0.95), draws=200)[..., 0]
    assert high[0] - low[0] < 0.05
    assert low[1] < 10 * np.exp(-1.5) + 0.15 * np.sin(25) < high[1]


def test_growth_whose_limit_is_not_yet_seen_may_level_off_or_go_on_but_does_not_fall():
    t = np.arange(10.0)
    data = 100 / (1 + 99 * np.exp(-0.35 * t)) * np.exp(np.random.default_rng(0).normal(0, 0.04, len(t)))
    low, high = iip.discover(data, t, basis="laws:growth").forecast([20], (0.025, 0.975), draws=200).ravel()
    assert data[-1] < low < 100 / (1 + 99 * np.exp(-7)) < high < np.inf


def test_the_columns_keep_their_order_and_a_saved_or_pickled_result_forecasts_the_same(tmp_path):
    t = np.linspace(0, 8, 17)
    truth = solve_ivp(lambda _, u: [u[1] * (u[0] * -0.002), u[1] * (u[0] * 0.002 - 0.5)], (0, 8), [900, 20], t_eval=t).y
    data = truth * np.exp(np.random.default_rng(0).normal(0, 0.02, truth.shape))
    result = iip.discover(pd.DataFrame({"t": t, "I": data[1], "S": data[0]})[:13], basis="laws")
    expected = pd.DataFrame({"I": truth[1], "S": truth[0]})[list(result.r2)][13:]
    np.testing.assert_allclose(result.forecast(t[13:]), expected, rtol=0.1)
    band = result.forecast(t[13:], (0.05, 0.95), draws=20)
    result.save(tmp_path)
    for copy in (iip.load(tmp_path), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copy.forecast(t[13:], (0.05, 0.95), draws=20), band)


def test_a_forecast_past_a_blow_up_fails_as_a_simulation_does():
    t = np.linspace(0, 4, 20)
    result = iip.discover(np.exp(np.random.default_rng(0).normal(0, 0.01, len(t))) / (4.5 - t), t, basis="poly:2")
    assert result.forecast([4.2])[0, 0] == pytest.approx(1 / 0.3, rel=0.05)
    with pytest.raises(SimulationError):
        result.forecast([6])
