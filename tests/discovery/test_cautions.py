import numpy as np
import pytest
import torch
from systems import (
    assert_terms,
    lorenz,
    noisy,
    solve,
    van_der_pol,
    warned,
)

import torch_iip as iip

T = np.linspace(0, 15, 300)


def test_a_blow_up_is_reported_with_its_time_and_the_part_before_it():
    t = np.linspace(0, 0.5, 100)
    result = iip.discover(1 / (1 - t), t, basis="poly:2")
    with pytest.raises(iip.NumericalError, match="blows up") as caught:
        result.simulate([1.0], np.linspace(0, 2, 40))
    error = caught.value
    assert error.time == pytest.approx(1, abs=1e-3)
    assert len(error.t) == 20
    np.testing.assert_allclose(error.u[:, 0], 1 / (1 - error.t), rtol=1e-2)


@pytest.mark.parametrize("level", [0, 0.02])
def test_dependent_terms_give_the_simplest_model(level):
    result = iip.discover(noisy(np.column_stack([np.sin(T), np.cos(T)]), level), T, basis="poly:2")
    assert_terms(result, {"x": {"y": 1}, "y": {"x": -1}}, rtol=0.01)


def test_terms_that_move_alike_leave_doubt_and_the_run_that_is_advised_settles_it():
    def run(start, seed):
        return noisy(solve(lambda t, u: [-0.3 * u[0], -0.3 * u[1], u[0] - u[2]], start, T), 0.01, seed)

    first = run([1, 2, 0], 0)
    result = iip.discover(first, T, equations="x' = -0.3*x; y' = -0.3*y; z' = ...", basis="poly:1")
    assert warned(result, "competing_models")
    assert warned(result, "next_run")
    assert not result.confident
    runs = [first, run([*result.next_start.values()], 1)]
    result = iip.discover(runs, [T, T], equations="x' = -0.3*x; y' = -0.3*y; z' = ...", basis="poly:1")
    assert result.terms["z"] == pytest.approx({"x": 1, "z": -1}, rel=0.03)
    assert (result.confident, result.next_start) == (True, None)


@pytest.mark.parametrize(
    ("rate", "starts"),
    [
        (lambda t, u: [u[1], -u[0] - 0.8 * u[1] * np.exp(-(u[0] ** 2))], [[3, 0], [0, 1]]),
        (lambda t, x: 1 - np.log(1 + x**2), [[9], [-1]]),
    ],
)
def test_a_law_that_no_library_holds_is_imitated_but_not_with_confidence(rate, starts):
    result = iip.discover([noisy(solve(rate, u0, T), 0.01, seed) for seed, u0 in enumerate(starts)], [T, T])
    assert min(result.r2.values()) > 0.999
    assert warned(result, "overfitted")
    assert not result.confident


def test_a_wrong_library_is_called_out():
    result = iip.discover(noisy(solve(van_der_pol, [2, 0], T), 0.02), T, basis="poly:2")
    assert warned(result, "lack_of_fit")
    assert not result.confident


def test_ten_samples_of_a_chaotic_system_are_too_few():
    t = np.arange(10.0)
    result = iip.discover(solve(lorenz, [-8, 8, 27], t), t)
    assert warned(result, "undersampled")
    assert not result.confident


@pytest.mark.parametrize("seed", range(4))
def test_pure_noise_has_no_equation(seed):
    result = iip.discover(np.random.default_rng(seed).standard_normal((100, 2)), T[:100], basis="poly:3")
    assert result.terms == {"x": {}, "y": {}}
    assert not result.confident


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_constant_column_is_named_and_spoils_nothing(value):
    result = iip.discover(np.column_stack([noisy(np.exp(-0.3 * T), 0.01), np.full(len(T), value)]), T)
    assert_terms(result, {"x": {"x": -0.3}, "y": {}}, rtol=0.02)
    assert warned(result, "constant_column", "y")
    assert result.r2["y"] is None
    assert not iip.discover(np.full(20, value), T[:20]).confident


def test_too_wide_a_search_is_refused_before_any_work():
    with pytest.raises(iip.InputError, match="limit is 6,000"):
        iip.discover(np.random.default_rng(0).standard_normal((300, 200)), T)


def test_three_samples_get_an_answer_with_no_confidence():
    result = iip.discover([1.0, 0.6, 0.3], [0, 1, 2])
    assert warned(result, "too_few_data")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"basis": "ploy:2"}, "Did you mean 'poly'"),
        ({"basis": "1, q"}, "'q' is not one of"),
        ({"basis": "poly:9999"}, "limit"),
        ({"basis": "x, log(x)"}, r"log\(x\) cannot be evaluated"),
        ({"noise": "gaussian"}, "absolute, relative"),
        ({"noise": -1.0}, "positive"),
        ({"noise": [1, 2, 3]}, "3 values"),
        ({"noise": "relative"}, "exact zeros in x"),
        ({"interpolation": "cubic"}, "smooth, linear, held"),
        ({"equations": 3}, "must be text"),
    ],
)
def test_bad_options_are_refused_with_the_cause(options, words):
    with pytest.raises(iip.InputError, match=words):
        iip.discover(np.column_stack([np.sin(T), np.cos(T)]), T, **options)


def test_a_model_with_a_callable_term_names_its_failure_too():
    t = np.linspace(0, 1, 60)
    result = iip.discover(noisy((2 - t) ** 2, 0.002), t, basis=iip.Basis(torch.sqrt, names=["root"]))
    np.testing.assert_allclose(result.simulate([1], t[::-1])[:, 0], (2 - t[::-1]) ** 2, rtol=0.01)
    with pytest.raises(iip.NumericalError, match="cannot be evaluated at t = 0"):
        result.simulate([-1], t)
