"""With no options: laws with structure inside, what is noticed in the columns, and how the data overrule it."""

import re

import numpy as np
import pytest
from systems import LORENZ, assert_terms, lorenz, noisy, solve, support, warned

import torch_iip as iip
from torch_iip.models.system import System
from torch_iip.objectives.samples import Samples
from torch_iip.search.columns import Columns

T = np.linspace(0, 10, 300)


def found(rate, starts, level=0.003, **options):
    runs = [noisy(solve(rate, u0, T), level, seed) for seed, u0 in enumerate(starts)]
    return iip.discover(runs, [T] * len(runs), **options)


def noticed(result, words):
    return any(words in text for text in result.noticed)


@pytest.mark.parametrize(
    ("rate", "starts", "size"),
    [
        (lambda t, x: 0.2 + 3 * x**4 / (2**4 + x**4) - 0.9 * x, [[1.7], [2.1], [6]], 3),
        (lambda t, x: -0.4 * x**0.7, [[9], [5]], 1),
        (lambda t, x: 2 / x - 0.3, [[0.3], [12]], 2),
        (lambda t, x: 0.7 * x * np.log(20 / x), [[0.2], [50]], 2),
        (lambda t, u: [-900 * u[0] * np.exp(-3000 / u[1]), 20 + 0 * u[1]], [[1, 280], [2, 330]], 2),
        (lambda t, u: [-2 * u[0] / (1 + u[0] + 3 * u[1]), -0.3 * u[1]], [[9, 4], [4, 0.5]], 2),
    ],
    ids=["hill", "power", "reciprocal", "gompertz", "arrhenius", "competitive"],
)
def test_a_law_with_structure_inside_is_grown_and_holds_from_a_new_start(rate, starts, size):
    result, elsewhere = found(rate, starts), 1.3 * np.max(starts, 0)
    assert sum(map(len, result.terms.values())) == size, str(result)
    truth = solve(rate, elsewhere, T[:30])
    np.testing.assert_allclose(result.simulate(elsewhere, T[:30]), truth, atol=0.03 * np.abs(truth[:, 0]).max())


def test_a_saturating_rate_is_spelt_as_monod_did_and_its_other_spelling_is_no_rival():
    def culture(t, u):
        growth = u[0] * u[1] / (1.2 + u[0])
        return [-1.6 * growth, 0.8 * growth - 0.1 * u[1]]

    result = found(culture, [[10, 0.2], [4, 1]], names=["s", "b"])
    (rate,) = result.terms["s"]
    assert rate.startswith("s*b/("), str(result)
    assert result.confident
    assert_terms(result, {"s": {rate: -1.6}, "b": {rate: 0.8, "b": -0.1}}, 0.02)


def test_a_switch_that_the_runs_rush_through_is_found_with_no_spare_term():
    result = found(lambda t, x: 3 / (1 + np.exp(4 - 2 * x)) - 0.5 * x, [[1.6], [12]])
    assert sorted(result.terms["x"].values()) == pytest.approx([-0.5, 3], rel=0.01), str(result)
    assert result.parameters == pytest.approx({"gain_x": -2, "offset_x": 4}, rel=0.03)


def test_a_saturated_loss_passes_for_a_constant_one_but_not_with_confidence():
    result = found(lambda t, x: 0.3 * x - 2 * x / (0.01 + x), [[6.6], [6.8]])
    assert support(result.terms) == {"x": {"1", "x"}}
    assert warned(result, "constant_loss", "x")
    assert not result.confident


def test_constants_that_meet_inside_a_term_are_rounded_as_one():
    result = found(lambda t, x: 3 * x / (1.3 + x**2) - 0.5 * x, [[0.01], [9]])
    assert re.search(r"/\(1\.\d{1,4} \+ x\*\*2\)", result.equations[0]), result.equations


def test_a_law_in_the_library_is_not_passed_over_for_a_wave():
    t = np.linspace(0, 50, 500)
    u = solve(lambda t, u: [0.8 - 0.5 * u[0], 2 * u[0] ** 2 / (4 + u[0] ** 2) - 0.1 * u[1]], [1, 0], t)
    result = iip.discover(u, t)
    assert result.equations == ["x' = 0.8 - 0.5*x", "y' = -0.1*y + 2*x**2/(4 + x**2)"]


def test_eight_samples_of_a_culture_give_the_logistic_law():
    t = np.linspace(0, 14, 8)
    culture = 300 / (1 + 29 * np.exp(-0.6 * t)) * np.random.default_rng(0).normal(1, 0.02, 8)
    assert_terms(iip.discover(culture, t, names=["N"]), {"N": {"N": 0.6, "N**2": -0.002}}, 0.05)


def test_a_column_that_is_the_derivative_of_another_is_taken_as_that():
    result = found(lambda t, u: [u[1], -4 * u[0] - 0.3 * u[1]], [[1, 0]], 0.03)
    assert noticed(result, "y follows the derivative of x")
    assert result.terms["x"] == {"y": 1}


def test_the_data_overrule_a_derivative():
    result = found(lambda t, u: [u[1] - 0.04 * u[0] ** 3, -4 * u[0]], [[1, 0], [0.5, 0]], 0.001)
    assert support(result.terms) == {"x": {"y", "x**3"}, "y": {"x"}}


def test_a_sum_that_stays_constant_gives_a_network():
    result = found(lambda t, u: [-u[0], u[0] - 0.4 * u[1], 0.4 * u[1]], [[1, 0, 0]], 0.02, names=["A", "B", "C"])
    assert noticed(result, "A + B + C stays constant")
    assert result.reactions == pytest.approx({"A -> B": 1, "B -> C": 0.4}, rel=0.03)


def test_the_data_overrule_a_sum():
    result = found(lambda t, u: [-u[0], u[0] - 0.002 * u[1]], [[1, 0], [2, 1]], 0.001)
    assert_terms(result, {"x": {"x": -1}, "y": {"x": 1, "y": -0.002}}, 0.05)
    assert not noticed(result, "stays constant")


@pytest.mark.parametrize(
    ("rate", "starts", "truth"),
    [
        (lambda t, x: 1.5 - np.sin(x), [[0.1], [2]], {"1": 1.5, "sin(x)": -1}),
        (lambda t, x: -0.2 - 0.1 * x, [[9], [5]], {"1": -0.2, "x": -0.1}),
    ],
    ids=["an angle", "a drain"],
)
def test_the_data_overrule_an_amount(rate, starts, truth):
    result = found(rate, starts)
    assert noticed(result, "Never negative")
    assert_terms(result, {"x": truth}, 0.05)


def test_one_column_that_swings_gets_its_rate_as_a_state():
    x = solve(lambda t, u: [u[1], -4 * u[0] - 0.3 * u[1]], [1, 0], T)[:, 0]
    assert_terms(iip.discover(noisy(x, 0.02), T), {"x": {"x_dot": 1}, "x_dot": {"x": -4, "x_dot": -0.3}}, 0.05)


def test_a_latent_state_is_found_up_to_its_scale():
    t = np.arange(0, 5, 0.01)
    data, text = noisy(solve(lorenz, [-8, 8, 27], t), 0.01)[:, [0, 2]], "x' = ...; y' = ...; z' = ..."
    result = iip.discover(data, t, names=["x", "z"], equations=text, basis="poly:2")
    scaled = {"x": {"x": -10, "y": 1}, "y": {"x": 280, "y": -1, "x*z": -10}, "z": {"z": -8 / 3, "x*y": 0.1}}
    assert support(scaled) == support(LORENZ)
    assert_terms(result, scaled, 0.1)
    assert noticed(result, "y was not measured, so it is known only up to its scale and its offset")


def test_a_latent_state_may_enter_by_its_square():
    t = np.linspace(0, 20, 500)
    u = solve(lambda t, u: [u[1], -u[0] + 0.3 * u[1] ** 2 - 0.1 * u[1]], [1, 0], t)
    result = iip.discover(noisy(u[:, 0], 0.003), t, equations="x' = ...; y' = ...", basis="poly:2")
    assert_terms(result, {"x": {"y": 1}, "y": {"x": -1, "y": -0.1, "y**2": 0.3}}, 0.05)


def test_lynx_and_hare_give_lotka_volterra(outside_data):
    truth = {"hare": {"hare": 0.5, "hare*lynx": -0.026}, "lynx": {"lynx": -0.85, "hare*lynx": 0.026}}
    assert_terms(iip.discover(outside_data / "lynx_hare.csv"), truth, 0.15)


def test_a_measured_pendulum_has_gravity_and_friction(outside_data):
    result = iip.discover(outside_data / "pendulum.csv")
    assert_terms(result, {"theta": {"omega": 1}, "omega": {"sin(theta)": 64.1, "omega": -0.056}}, 0.03)
    assert result.std_errors["omega"]["sin(theta)"] < 0.5


def test_times_whose_steps_overshoot_the_end_by_rounding_are_read():
    for first in np.random.default_rng(0).uniform(0, 1, 200):
        t = first + np.linspace(0, 0.0233, 21)
        observations = iip.observe(noisy(1.0 * (np.arange(21) > 8), 0.01), t)
        assert not list(Columns(Samples(System.unknown(observations.names), observations, "smooth")).derivatives())
