import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import brentq, minimize_scalar
from scipy.signal import lfilter
from systems import noisy, predator_prey, solve, warned

import torch_iip as iip


def test_an_interval_and_a_profile_are_those_of_the_likelihood_where_the_quadratic_misleads():
    t = np.arange(9.0)
    y = 5 * np.exp(-1.1 * t) + np.random.default_rng(0).normal(0, 0.4, len(t))
    result = iip.discover(y, t, equations="x' = -k*x", noise=0.4)

    def misfit(k):
        shape = np.exp(-k * t)
        return -stats.norm.logpdf(y, shape * (shape @ y) / (shape @ shape), 0.4).sum()

    best = minimize_scalar(misfit, bounds=(0.1, 5))
    ends = [brentq(lambda k: misfit(k) - best.fun - 1.92, best.x, far) for far in (0.1, 9)]
    assert result.intervals["k"] == pytest.approx(ends, rel=0.02)
    assert ends[1] - best.x > 1.3 * (best.x - ends[0])
    assert result.intervals["x"]["x"] == pytest.approx([-ends[1], -ends[0]], rel=0.02)
    values, misfits = result.profile("k")
    np.testing.assert_allclose(misfits, [*map(misfit, values)], atol=0.03)
    assert values[0] < ends[0] < ends[1] < values[-1]
    with pytest.raises(iip.InputError, match="'K' was not fitted"):
        result.profile("K")


def test_a_rate_too_fast_to_see_has_an_open_end(tmp_path):
    t = np.arange(12.0)
    y = 1 - np.exp(-30 * t) + np.random.default_rng(0).normal(0, 0.02, len(t))
    iip.discover(y, t, equations="x' = k*(1 - x); x(0) = 0").save(tmp_path)
    result = iip.load(tmp_path)
    low, high = result.intervals["k"]
    assert (2 < low < 5, high) == (True, np.inf)
    assert result.to_dict()["intervals"]["k"] == [low, None]
    assert "95%: above" in str(result)


def test_correlated_noise_is_named_and_widens_the_error_as_the_closed_form_does():
    t = np.linspace(0, 10, 1500)
    errors = 0.05 * lfilter([0.6], [1, -0.8], np.random.default_rng(0).standard_normal(len(t)))
    result = iip.discover(0.3 * t + errors, t, equations="x' = a")
    assert result.noise.pattern == "correlated"
    assert result.noise.correlation == pytest.approx(0.8, abs=0.05)
    assert result.std_errors["a"] == pytest.approx(0.05 * np.sqrt(1.8 / 0.2 / len(t)) / t.std(), rel=0.2)


def test_disturbances_are_named_with_their_size_and_widen_a_forecast_as_they_should():
    rng, t, u = np.random.default_rng(0), np.linspace(0, 60, 600), [np.array([5.0, 0.0])]
    for _ in t[1:]:
        u.append(expm(t[1] * np.array([[0, 1], [-4, -0.5]])) @ u[-1] + [0, 0.3 * t[1] ** 0.5 * rng.standard_normal()])
    result = iip.discover(u + rng.normal(0, 0.05, (600, 2)), t, equations="x' = y; y' = -k*x - c*y")
    assert result.noise.pattern == "disturbed"
    assert result.noise.disturbance["y"] == pytest.approx(0.3, rel=0.25)
    assert result.intervals["c"][0] < 0.5 < result.intervals["c"][1]
    assert warned(result, "process_noise")
    low, high = result.forecast([75], (0.16, 0.84))[:, 0, 1]
    assert (high - low) / 2 == pytest.approx(np.hypot(0.3 / np.sqrt(2 * 0.5), 0.05), rel=0.25)


def test_the_band_for_a_straight_line_is_students_prediction_interval():
    t, later = np.arange(10.0), np.array([9.0, 30.0])
    y = 2 + 0.5 * t + np.random.default_rng(0).normal(0, 0.1, len(t))
    result, line = iip.discover(y, t, equations="x' = a", noise="absolute"), stats.linregress(t, y)
    expected = line.intercept + line.slope * later
    spread = line.stderr * np.sqrt(len(t) * t.var() + t.var() + (later - t.mean()) ** 2)
    np.testing.assert_allclose(result.forecast(later)[:, 0], expected, rtol=1e-4)
    band = result.forecast(later, (0.05, 0.95), draws=2000)[..., 0]
    np.testing.assert_allclose(band - expected, np.outer([-1, 1], stats.t.ppf(0.95, 8) * spread), rtol=0.12)
    with pytest.raises(iip.InputError, match="begins where the last run ends"):
        result.forecast([5, 20])


def test_a_forecast_of_a_search_repeats_and_holds_new_measurements():
    t = np.linspace(0, 20, 200)
    data = noisy(solve(predator_prey, [4, 1], t), 0.05)
    result = iip.discover(data[:120], t[:120], basis="poly:2")
    low, high = band = result.forecast(t[120:], (0.05, 0.95), draws=200)
    assert 0.8 < np.mean((low < data[120:]) & (data[120:] < high)) < 0.98
    np.testing.assert_array_equal(band, result.forecast(t[120:], (0.05, 0.95), draws=200))
