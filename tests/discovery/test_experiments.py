import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.optimize import least_squares
from systems import (
    LORENZ,
    PREDATOR_PREY,
    VAN_DER_POL,
    assert_terms,
    lorenz,
    noisy,
    predator_prey,
    solve,
    van_der_pol,
    warned,
)

import torch_iip as iip

T = np.linspace(0, 12, 150)


def test_alpha_pinene_reaches_the_published_sum_of_squares(outside_data):
    table = pd.read_csv(outside_data / "alpha_pinene.csv").to_numpy()
    equations = """
        y1' = -(k1 + k2)*y1; y2' = k1*y1; y3' = k2*y1 - (k3 + k4)*y3 + k5*y5; y4' = k3*y3; y5' = k4*y3 - k5*y5
        y1(0) = 100; y2(0) = 0; y3(0) = 0; y4(0) = 0; y5(0) = 0
    """
    names = ["y1", "y2", "y3", "y4", "y5"]
    result = iip.discover(table[:, 1:], table[:, 0], names=names, equations=equations, noise="common")
    squares = np.sum((result.simulate(table[0, 1:], table[:, 0]) - table[:, 1:]) ** 2)
    assert squares == pytest.approx(19.8721, rel=1e-4)


def test_influenza_is_fitted_with_a_hidden_state_from_before_the_first_sample(outside_data):
    equations = "S' = -beta*S*I/763; I' = beta*S*I/763 - gamma*I; in_bed = I; S(0) = 762; I(0) = 1"
    result = iip.discover(outside_data / "influenza_1978.csv", equations=equations, noise="absolute")
    assert result.parameters == pytest.approx({"beta": 1.6692, "gamma": 0.44345}, rel=1e-3)


def test_lotka_volterra_under_relative_noise_matches_the_refit(outside_data):
    equations = "hare' = a*hare - b*hare*lynx; lynx' = -c*lynx + d*hare*lynx"
    result = iip.discover(outside_data / "lynx_hare.csv", equations=equations, noise="relative")
    assert result.parameters == pytest.approx({"a": 0.540, "b": 0.0272, "c": 0.796, "d": 0.0237}, rel=0.02)


def test_a_pendulum_is_fitted_from_its_angle_alone(outside_data):
    data = iip.observe(outside_data / "pendulum.csv", columns="theta")
    result = iip.discover(data, equations="theta' = omega; omega' = A*sin(theta) - B*omega")
    assert result.parameters["A"] == pytest.approx(64.1, rel=0.01)


def test_an_absorbed_dose_reaches_scipys_optimum_and_the_rates_are_swappable():
    t = np.array([0.25, 0.5, 1, 1.5, 2, 3, 5, 7, 9, 12, 24])

    def curve(ka, ke, volume):
        return np.array([expm(np.array([[-ka, 0], [ka / volume, -ke]]) * s)[1, 0] * 320 for s in t])

    c = curve(1.4, 0.09, 32) + 0.25 * np.random.default_rng(0).standard_normal(len(t))
    equations = "gut' = -ka*gut; c' = ka*gut/V - ke*c; gut(0) = 320; c(0) = 0"
    result = iip.discover(c, t, names=["c"], equations=equations, noise="absolute")
    ka, ke, volume = least_squares(lambda v: curve(*v) - c, [1.4, 0.09, 32], xtol=1e-14).x
    twins = [{"ka": ka, "ke": ke, "V": volume}, {"ka": ke, "ke": ka, "V": volume * ke / ka}]
    assert any(result.parameters == pytest.approx(twin, rel=1e-3) for twin in twins)
    assert warned(result, "permutation_symmetry", "ka", "ke")
    bounded = iip.discover(c, t, names=["c"], equations=equations + "; ke <= 0.5", noise="absolute")
    assert bounded.parameters == pytest.approx(twins[0], rel=1e-3)
    assert not warned(bounded, "permutation_symmetry")


@pytest.mark.parametrize("unit", [1, 1e-4])
@pytest.mark.parametrize(
    ("equations", "rate", "truth"),
    [
        ("x' = a*exp(-k*t) - b*x", lambda t, x: 3 * np.exp(-0.4 * t) - 1.1 * x, {"a": 3, "k": 0.4, "b": 1.1}),
        ("x' = c - v*x/(k + x)", lambda t, x: 0.6 - 1.5 * x / (0.7 + x), {"c": 0.6, "v": 1.5, "k": 0.7}),
    ],
)
def test_constants_inside_terms_need_no_starting_values(equations, rate, truth, unit):
    runs = [noisy(solve(rate, [x0], T), 0.005) * unit for x0 in (0.1, 5)]
    result = iip.discover(runs, [T, T], equations=equations)
    scaled = {
        name: value * (unit if name in "acv" or (name == "k" and "v" in truth) else 1) for name, value in truth.items()
    }
    assert result.parameters == pytest.approx(scaled, rel=0.03)


def test_duffing_is_found_from_position_alone():
    t = np.linspace(0, 25, 500)
    u = solve(lambda t, u: [u[1], u[0] - 0.15 * u[1] - u[0] ** 3], [2.2, 0], t)
    result = iip.discover(noisy(u[:, 0], 0.02), t, equations="x' = v; v' = ...", basis="poly:3")
    assert_terms(result, {"x": {"v": 1}, "v": {"x": 1, "v": -0.15, "x**3": -1}}, rtol=0.02)
    curves = result.curves[0]
    hidden = np.interp(t, curves.t, curves.states[:, 1])
    assert (np.abs(hidden - u[:, 1]) < 4 * np.interp(t, curves.t, curves.state_errors[:, 1])).all()


def test_known_terms_stay_and_only_the_rest_is_searched():
    u = solve(van_der_pol, [0.5, 0], T)
    result = iip.discover(noisy(u, 0.02), T, equations="x' = y; y' = -k*x + ...")
    assert_terms(result, VAN_DER_POL, rtol=0.03)
    assert result.std_errors["y"]["x"] == pytest.approx(result.std_errors["k"])


def test_a_held_input_is_fitted_and_simulated_to_the_last_sample():
    step = np.where(T >= 3, 1.0, 0.0)
    x = 2 * (1 - np.exp(-np.maximum(T - T[step > 0][0], 0)))
    frame = pd.DataFrame({"t": T, "x": noisy(x, 0.01), "u": step})
    result = iip.discover(frame, equations="x' = ...", basis="poly:1", interpolation="held")
    assert_terms(result, {"x": {"x": -1, "u": 2}}, rtol=0.02)
    np.testing.assert_allclose(result.simulate([0], T)[:, 0], x, atol=0.02)
    np.testing.assert_allclose(result.simulate([0], T, inputs={"u": 3})[:, 0], 6 * (1 - np.exp(-T)), atol=0.08)


def test_a_smooth_input_is_interpolated_between_its_samples():
    x = solve(lambda t, x: -x + 2 * np.sin(t), [1], T)[:, 0]
    frame = pd.DataFrame({"t": T, "x": noisy(x, 0.002), "u": np.sin(T)})
    assert iip.discover(frame, equations="x' = -a*x + b*u").parameters == pytest.approx({"a": 1, "b": 2}, rel=3e-3)


@pytest.mark.parametrize("equations", ["x' = v; v' = ...", None])
def test_a_setting_that_differs_between_runs_enters_one_law(equations):
    runs = [
        np.column_stack([noisy(np.column_stack([np.cos(w * T), -w * np.sin(w * T)]), 0.02, seed), np.full(len(T), w)])
        for seed, w in enumerate([0.6, 1, 1.3, 1.9, 2.4])
    ]
    result = iip.discover(runs, [T] * 5, names=["x", "v", "w"], equations=equations, basis="poly:3")
    assert result.terms["v"] == pytest.approx({"x*w**2": -1}, rel=0.01)


def test_a_column_may_measure_a_function_of_the_states():
    t = np.linspace(0, 30, 60)
    u = solve(lambda t, u: [-0.9 * u[0] * u[1], 0.9 * u[0] * u[1] - 0.25 * u[1]], [0.99, 0.01], t)
    equations = "S' = -b*S*I; I' = b*S*I - g*I; cases = rho*I; S(0) = 0.99; I(0) = 0.01"
    result = iip.discover(noisy(400 * u[:, 1], 0.01), t, names=["cases"], equations=equations)
    assert result.parameters == pytest.approx({"b": 0.9, "g": 0.25, "rho": 400}, rel=0.03)


def test_constants_that_the_data_cannot_separate_are_named():
    result = iip.discover(noisy(np.exp(-0.3 * T) + 1, 0.01), T, equations="x' = c - a*b*x")
    assert warned(result, "not_identifiable", "a", "b")
    assert result.terms["x"]["x"] == pytest.approx(-0.3, rel=0.02)
    assert result.std_errors["x"]["x"] < 0.01


def test_a_bound_holds_and_is_reported():
    result = iip.discover(noisy(np.exp(-0.3 * T), 0.01), T, equations="x' = c - k*x; c >= 0.01")
    assert result.parameters["c"] == 0.01
    assert warned(result, "at_bound", "c")


@pytest.mark.parametrize("seed", range(3))
def test_random_times_with_missing_values_give_the_exact_terms(seed):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 20, 80))
    data = noisy(solve(predator_prey, [4, 1], t), 0.03, seed)
    data[rng.random(data.shape) < 0.3] = np.nan
    assert_terms(iip.discover(data, t, basis="poly:2"), PREDATOR_PREY, rtol=0.06)


def test_columns_sampled_at_different_times_and_replicates_are_used():
    data = np.repeat(solve(predator_prey, [4, 1], T[::3]), 2, axis=0)
    data = noisy(data, 0.03)
    data[np.arange(len(data)) // 2 % 2 == 0, 0] = data[np.arange(len(data)) // 2 % 2 == 1, 1] = np.nan
    assert_terms(iip.discover(data, np.repeat(T[::3], 2), basis="poly:2"), PREDATOR_PREY, rtol=0.06)


def test_gross_outliers_are_discounted_and_listed():
    t, rng = np.arange(0, 6, 0.01), np.random.default_rng(0)
    u = solve(lorenz, [-8, 8, 27], t)
    wrong = rng.random(u.shape) < 0.02
    data = noisy(u, 0.05) + wrong * rng.choice([-1, 1], u.shape) * rng.uniform(1, 10, u.shape) * u.std(0)
    result = iip.discover(data, t, basis="poly:2")
    assert_terms(result, LORENZ, rtol=0.06)
    assert {(o.row, "xyz".index(o.column)) for o in result.outliers} == set(map(tuple, np.argwhere(wrong).tolist()))
