import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import least_squares
from scipy.stats import norm
from systems import lorenz, noisy, solve, warned

import torch_iip as iip
from torch_iip.optimize.multistart import Multistart

T = np.linspace(0, 10, 30)
DECAY = 2 + 3 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.05, len(T))
RELAXATION = "x' = c - k*x"


def curve(c, k, x0):
    return c / k + (x0 - c / k) * np.exp(-k * T)


@pytest.fixture(scope="module")
def result():
    return iip.discover(DECAY, T, equations=RELAXATION, noise="absolute")


def test_the_estimates_errors_and_likelihood_are_those_of_the_closed_form(result):
    peer = least_squares(lambda v: curve(*v) - DECAY, [1.4, 0.7, 5], xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * (peer.fun @ peer.fun) / (len(T) - 3))
    np.testing.assert_allclose([*result.parameters.values()], peer.x[:2], rtol=1e-4)
    np.testing.assert_allclose([result.std_errors["c"], result.std_errors["k"]], errors[:2], rtol=1e-3)
    assert result.curves[0].state_errors[0, 0] == pytest.approx(errors[2], rel=0.2)
    likelihood = norm.logpdf(peer.fun, 0, np.sqrt(np.mean(peer.fun**2))).sum()
    assert result.neg_log_likelihood == pytest.approx(-likelihood, abs=1e-5)


def test_the_adjoint_is_the_gradient_of_the_misfit_still_to_come(result):
    misses, k = result.path.u[0, :, 0].numpy() - DECAY, result.parameters["k"]
    to_come = np.triu(np.exp(-k * (T - T[:, None]))) @ (2 * misses / np.mean(misses**2))
    np.testing.assert_allclose(result.path.adjoint[0, 1:, 0], to_come[1:], rtol=0.01, atol=0.1)


@pytest.mark.parametrize("noise", [0.05, "relative"])
def test_the_likelihood_has_all_its_constants(noise):
    result = iip.discover(DECAY, T, equations=RELAXATION, noise=noise)
    fitted = curve(*result.parameters.values(), result.curves[0].states[0, 0])
    logs = np.log(DECAY / fitted)
    density = (
        norm.logpdf(DECAY, fitted, 0.05)
        if noise == 0.05
        else norm.logpdf(logs, 0, np.sqrt(np.mean(logs**2))) - np.log(DECAY)
    )
    assert result.neg_log_likelihood == pytest.approx(-density.sum(), abs=1e-5)


def test_the_starts_are_counted_shown_and_raised_by_effort(result, capsys):
    assert 3 <= result.starts.reached <= result.starts.tried
    assert f"reached by {result.starts.reached} of {result.starts.tried} starts" in str(result)
    harder = iip.discover(DECAY, T, equations=RELAXATION, noise="absolute", effort=6, progress=True)
    assert harder.starts.tried >= 3 * result.starts.tried
    assert f"{harder.starts.tried} starts" in capsys.readouterr().err
    with pytest.raises(iip.InputError, match="effort"):
        iip.discover(DECAY, T, equations=RELAXATION, effort=0)


def test_an_optimum_that_was_found_once_is_doubted():
    # No start is likely to hit on the frequency of a chirp, but for the user's own.
    t = np.linspace(0, 10, 400)
    data = noisy(np.sin(t**2) + 2, 0.02)
    result = iip.discover(data, t, equations="x' = 2*t*cos(a*t**2/1e9 - t**2*37); a ~ 38e9; x(0) = 2", effort=0.1)
    assert result.parameters["a"] == pytest.approx(38e9, rel=1e-4)
    assert warned(result, "optimum_reached_once")
    assert not result.confident


@pytest.mark.parametrize("start", ["k ~ 1e9", "k ~ -5", "c ~ 0; k ~ 0", "c ~ 1e-12; k >= 0; k <= 1e3"])
def test_a_poor_starting_value_does_no_harm(result, start):
    again = iip.discover(DECAY, T, equations=f"{RELAXATION}; {start}", noise="absolute")
    assert again.parameters == pytest.approx(result.parameters, rel=1e-4)


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_the_number_of_workers_changes_nothing(result, n_jobs):
    assert iip.discover(DECAY, T, equations=RELAXATION, noise="absolute", n_jobs=n_jobs).to_dict() == result.to_dict()


def test_a_killed_fit_resumes_from_its_last_round(tmp_path, monkeypatch):
    options = {"equations": RELAXATION, "effort": 5, "checkpoint": tmp_path}
    unbroken = iip.discover(DECAY, T, **options)
    *kept, last = sorted(tmp_path.glob("*.npz"))
    last.unlink()
    followed, follow = [], Multistart._from_scratch
    monkeypatch.setattr(
        Multistart, "_from_scratch", lambda self, number, *rest: followed.append(number) or follow(self, number, *rest)
    )
    assert iip.discover(DECAY, T, **options).to_dict() == unbroken.to_dict()
    assert min(followed) == unbroken.path.stages[len(kept) - 1].starts > 0


def test_a_fit_that_fails_says_so_and_does_not_blame_the_data():
    t = np.linspace(0, 20, 120)
    result = iip.discover(noisy(np.sin(t), 0.02), t, equations="x' = -a*b*x")
    assert warned(result, "fit_failed")
    assert not warned(result, "not_identifiable")


def test_equations_that_cannot_be_evaluated_are_an_error_with_the_cause():
    with pytest.raises(iip.NumericalError, match=r"any of \d+ starts.*cannot be evaluated at t = 0"):
        iip.discover(DECAY, T, equations="x' = k*log(-1 - x**2)")


def test_constants_that_the_data_leave_open_stay_of_a_sensible_size():
    result = iip.discover(DECAY, T, equations="x' = c - a*b*x")
    assert "a*b (0.7" in warned(result, "not_identifiable", "a", "b").message
    assert all(0.1 < value < 10 for value in result.parameters.values())


def test_a_column_that_never_moves_determines_no_rate():
    assert warned(iip.discover(np.full(len(T), 2.0), T, equations=RELAXATION), "not_identifiable", "c", "k")


def test_a_poor_starting_value_does_not_spoil_a_search():
    x = solve(lambda t, x: -1.5 * x / (2 + x), [10], T)
    result = iip.discover(noisy(x, 0.005), T, equations="x' = -v*x/(k + x) + ...; k ~ -1e6", basis="x**3")
    assert result.parameters == pytest.approx({"v": 1.5, "k": 2}, rel=0.1)


def test_a_condition_inside_a_run_holds():
    result = iip.discover(DECAY, T, equations=f"{RELAXATION}; x(4) = 2.25", noise="absolute")

    def misses(v):
        return curve(*v, v[0] / v[1] + (2.25 - v[0] / v[1]) * np.exp(4 * v[1])) - DECAY

    np.testing.assert_allclose([*result.parameters.values()], least_squares(misses, [1.4, 0.7]).x, rtol=1e-3)


def test_outliers_are_discounted_and_listed():
    t = np.linspace(0, 10, 80)
    data = noisy(2 + 3 * np.exp(-0.7 * t), 0.03)
    data[[1, 40]] += 3
    result = iip.discover(data, t, equations=RELAXATION)
    assert [outlier.row for outlier in result.outliers] == [1, 40]
    assert result.parameters == pytest.approx({"c": 1.4, "k": 0.7}, rel=0.04)


@pytest.mark.parametrize("guess", ["", "; k ~ 53"])
def test_an_oscillation_is_not_traded_for_one_with_more_cycles_between_the_samples(guess):
    t = np.arange(25.0)  # at these times, the frequencies 1 and 1 + 2 pi look alike
    result = iip.discover(noisy(np.cos(t), 0.05), t, equations="x' = v; v' = -k*x" + guess)
    assert result.parameters["k"] == pytest.approx(1, rel=0.02)


def test_a_frequency_needs_no_start():
    t = np.linspace(0, 40, 200)
    x = solve(lambda t, x: -0.5 * x + 2 * np.sin(2 * np.pi * t / 2.3), [1], t)
    result = iip.discover(noisy(x, 0.05), t, equations="x' = -k*x + a*sin(2*pi*t/period)")
    assert result.parameters == pytest.approx({"k": 0.5, "a": 2, "period": 2.3}, rel=0.05)


def test_a_long_chaotic_record_is_fitted_through_the_slack():
    t = np.arange(0, 30, 0.02)
    data = noisy(solve(lorenz, [-8, 8, 27], t), 0.05)
    result = iip.discover(data, t, equations="x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z", effort=0.3)
    assert result.parameters == pytest.approx({"s": 10, "r": 28, "b": 8 / 3}, rel=0.01)
    assert result.confident


def test_a_long_record_is_fitted_in_full_though_its_start_shows_nothing():
    t = np.linspace(0, 100, 5000)
    step = 1.0 * (t >= t[3500])
    x = 2 * step * (1 - np.exp(-0.7 * np.maximum(t - t[3500], 0))) + np.random.default_rng(0).normal(0, 0.1, len(t))
    result = iip.discover(pd.DataFrame({"t": t, "u": step, "x": x}), equations="x' = b*u - k*x", interpolation="held")
    for name, value in {"b": 1.4, "k": 0.7}.items():
        assert abs(result.parameters[name] - value) < 3 * result.std_errors[name] < 0.1


def test_the_fitted_module_follows_its_pulses_with_gradients():
    t = np.array([0, 1, 1.001, 2, 3, 4, 5])
    x = np.where(t > 1, np.exp(-0.5 * (t - 1)), 0.0)
    table = pd.DataFrame({"t": t, "u": 1e3 * (t == 1), "x": x})
    model = iip.discover(table, equations="x' = u - k*x; x(0) = 0", interpolation="held", noise=0.01).model
    end = iip.odeint(model, torch.zeros(1).double(), torch.tensor([0.0, 5.0]).double())[-1, 0]
    (slope,) = torch.autograd.grad(end, model.constants)
    assert (end.item(), slope.item()) == pytest.approx((np.exp(-2), -4 * np.exp(-2)), rel=2e-3)
