"""Networks of reactions, found from data that SciPy simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from systems import noisy, solve

import torch_iip as iip

T = 6 * np.linspace(0, 1, 25) ** 2
ABC = ["A", "B", "C"]


def binding(t, u):
    a, b, c = u
    net = 1.2 * a * b - 0.4 * c
    return [-net, -net - 0.3 * b, net]


BINDING = {"A + B -> C": 1.2, "C -> A + B": 0.4, "B -> 0": 0.3}


def runs_of(rate, starts, level=0.01):
    return [noisy(solve(rate, u0, T), level, seed) for seed, u0 in enumerate(starts)]


@pytest.fixture(scope="module")
def bound():
    return iip.discover(runs_of(binding, [[1, 2, 0], [1.5, 0.3, 1]]), [T, T], names=ABC, basis="reactions:2")


def test_the_steps_and_their_rates_are_found(bound):
    assert bound.reactions == pytest.approx(BINDING, rel=0.05)
    for step, rate in BINDING.items():
        assert abs(bound.reactions[step] - rate) < 4 * bound.std_errors[step]
    assert "A + B -> C :" in str(bound)
    assert [len(rung.reactions) for rung in bound.ladder] == [rung.size for rung in bound.ladder]


def test_a_network_that_was_found_simulates_and_is_saved(bound, tmp_path):
    np.testing.assert_allclose(bound.simulate([2, 1, 0], T), solve(binding, [2, 1, 0], T), atol=0.02)
    bound.save(tmp_path)
    loaded = iip.load(tmp_path)
    assert (loaded.reactions, str(loaded)) == (bound.reactions, str(bound))


def test_its_reactions_can_be_typed_in_again(bound):
    text = "; ".join(f"{step} : {rate}" for step, rate in sorted(bound.reactions.items()))
    written = iip.discover(solve(binding, [1, 2, 0], T), T, names=ABC, equations=text)
    np.testing.assert_allclose(written.simulate([2, 1, 0], T), bound.simulate([2, 1, 0], T), atol=1e-6)


def test_known_reactions_are_completed():
    data, text = runs_of(binding, [[1, 2, 0], [1.5, 0.3, 1]]), "A + B -> C : k; ..."
    result = iip.discover(data, [T, T], names=ABC, equations=text, basis="reactions:2")
    assert result.reactions == pytest.approx(BINDING, rel=0.05)


def test_a_network_with_the_same_equations_is_a_rival():
    data = runs_of(lambda t, u: [-u[0], 0.5 * u[0], 0.5 * u[0]], [[1, 0, 0]], 0.02)
    result = iip.discover(data[0], T, names=ABC, basis="reactions:2")
    networks = [set(each.reactions) for each in (result, *result.rivals)]
    assert {"A -> B", "A -> C"} in networks
    assert "the same equations, so no data can tell them apart" in str(result)


def test_a_hidden_species_is_found_to_be_used_up():
    t = np.arange(1.0, 21)
    u = solve(lambda t, u: [-0.003 * u[0] * u[1], 0.003 * u[0] * u[1] - 0.4 * u[1]], [500, 2], np.append(0, t))
    result = iip.discover(noisy(u[1:, 1], 0.03), t, names=["I"], equations="S(0) = 500", basis="reactions:2")
    assert result.reactions == pytest.approx({"S + I -> 2 I": 0.003, "I -> 0": 0.4}, rel=0.1)


def test_a_short_lived_species_is_found():
    def robertson(t, u):
        slow, fast, back = 0.04 * u[0], 3e7 * u[1] ** 2, 1e4 * u[1] * u[2]
        return [back - slow, slow - fast - back, fast]

    rng, t = np.random.default_rng(0), np.geomspace(1e-4, 1e3, 20)
    runs = [
        solve_ivp(robertson, (0, 1e3), u0, "LSODA", t, rtol=1e-10, atol=1e-16).y.T for u0 in ([1, 0, 0], [0.7, 0, 0.3])
    ]
    result = iip.discover([u * rng.normal(1, 0.01, u.shape) for u in runs], [t, t], names=ABC, basis="reactions:2")
    assert result.reactions == pytest.approx({"A -> B": 0.04, "2 B -> B + C": 3e7, "B + C -> A + C": 1e4}, rel=0.3)


def test_the_influenza_outbreak_gives_sir(outside_data):
    table = pd.read_csv(outside_data / "influenza_1978.csv")[["t", "in_bed"]]
    result = iip.discover(table, equations="S(0) = 762", basis="reactions:2")
    assert result.reactions == pytest.approx({"S + in_bed -> 2 in_bed": 1.66 / 763, "in_bed -> 0": 0.455}, rel=0.1)
