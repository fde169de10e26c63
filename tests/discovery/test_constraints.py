"""What the user rules out is never offered, and what may differ between runs is decided by the data."""

import numpy as np
import pytest
from systems import VAN_DER_POL, assert_terms, noisy, solve, support, van_der_pol

import torch_iip as iip

T = np.linspace(0, 10, 120)


def test_a_conserved_sum_holds_exactly_on_every_rung():
    u = solve(lambda t, u: [-2 * u[0] ** 2 + 0.6 * u[1], u[0] ** 2 - 0.3 * u[1]], [2, 0], T)
    result = iip.discover(noisy(u, 0.02), T, names=["A", "B"], equations="conserve A + 2*B", basis="poly:2")
    assert_terms(result, {"A": {"A**2": -2, "B": 0.6}, "B": {"A**2": 1, "B": -0.3}}, 0.1)
    for rung in result.ladder:
        assert rung.terms["A"] == pytest.approx({term: -2 * value for term, value in rung.terms["B"].items()})


def test_no_model_on_offer_takes_a_state_below_its_bound():
    falling = noisy(12 - T[:, None], 0.01)
    assert support(iip.discover(falling, T, basis="poly:2").terms) == {"x": {"1"}}
    result = iip.discover(falling, T, equations="x >= 0", basis="poly:2")
    assert all(rung.terms["x"].get("1", 0) >= 0 for rung in (*result.ladder, *result.rivals))


def test_a_bound_other_than_zero_brings_terms_that_vanish_there():
    u = solve(lambda t, u: u * (1 - u), [0.02], T)
    result = iip.discover(noisy(u, 0.02), T, equations="0 <= x <= 1", basis="poly:2")
    assert result.simulate([0.5], [0, 100])[1, 0] == pytest.approx(1, abs=1e-6)


def test_each_equation_may_have_a_library_of_its_own():
    data = noisy(solve(van_der_pol, [2, 0], T), 0.02)
    result = iip.discover(data, T, equations="x' = ... from y, x*y; y' = ... from poly:3")
    assert_terms(result, VAN_DER_POL, 0.05)
    assert all(set(rung.terms["x"]) <= {"y", "x*y"} for rung in result.ladder)


@pytest.mark.parametrize(("rates", "differing"), [((0.5, 0.5, 0.8, 0.5), ["k[3]"]), ((0.5,) * 4, [])])
def test_the_search_decides_in_which_runs_a_constant_differs(rates, differing):
    runs = [noisy((2 + np.exp(-k * T))[:, None], 0.03, seed) for seed, k in enumerate(rates)]
    result = iip.discover(runs, [T] * 4, equations="x' = k*(c - x); k may differ; c may differ")
    assert [name for name in result.parameters if "[" in name] == differing
    assert result.parameters["k"] == pytest.approx(0.5, rel=0.03)
    assert result.of_run(3).simulate([3], [0, 1])[1, 0] == pytest.approx(2 + np.exp(-rates[2]), rel=0.01)
