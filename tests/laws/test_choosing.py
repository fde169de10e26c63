"""Short and imperfect series, with no options, get the law that their field would accept."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from systems import noisy, solve

import torch_iip as iip

SATURATING = ("logistic growth", "Gompertz growth", "Richards growth", "first-order approach")
# Draper and Smith, Applied Regression Analysis (1998), as in R's `Orange`.
AGES = np.array([118.0, 484, 664, 1004, 1231, 1372, 1582])
TRUNKS = np.array(
    [
        [30.0, 58, 87, 115, 120, 142, 145],
        [33, 69, 111, 156, 172, 203, 203],
        [30, 51, 75, 108, 115, 139, 140],
        [32, 62, 112, 167, 179, 209, 214],
        [30, 49, 81, 125, 142, 174, 177],
    ]
)
# Kwan et al., J. Pharmacokinet. Biopharm. 4 (1976), as in R's `Indometh`.
HOURS = np.array([0.25, 0.5, 0.75, 1, 1.25, 2, 3, 4, 5, 6, 8])
INDOMETACIN = {
    1: [1.50, 0.94, 0.78, 0.48, 0.37, 0.19, 0.12, 0.11, 0.08, 0.07, 0.05],
    2: [2.03, 1.63, 0.71, 0.70, 0.64, 0.36, 0.32, 0.20, 0.25, 0.12, 0.08],
}


def laws_shown(result):
    return [result.law, *(rival.law for rival in result.rivals)]


@pytest.mark.parametrize("rows", [6, 8])
def test_a_logistic_curve_in_few_samples_saturates(rows):
    t = np.linspace(0, 14, rows)
    result = iip.discover(noisy(100 / (1 + 19 * np.exp(-0.55 * t)), 0.04, rows), t)
    assert result.law in SATURATING
    assert "logistic growth" in laws_shown(result)[:2]


def test_one_tree_has_a_saturating_law_and_its_rivals():
    result = iip.discover(TRUNKS[3], AGES)
    assert set(laws_shown(result)[:3]) <= set(SATURATING)
    assert (result.verdict.follows_data, result.verdict.singled_out) == (True, False)


def test_five_trees_differ_in_their_capacity():
    result = iip.discover(list(TRUNKS), [AGES] * 5)
    assert result.law in SATURATING
    assert np.corrcoef(result.individuals.K, TRUNKS[:, -1])[0, 1] > 0.95


def test_three_trees_are_too_few_for_a_variance_and_get_a_capacity_each():
    result = iip.discover(list(TRUNKS[:3]), [AGES] * 3, basis="laws:growth")
    assert result.law in [f"{law}, with K per run" for law in SATURATING]
    assert result.parameters["K[2]"] > 1.3 * result.parameters["K[1]"]


def test_a_late_rise_and_a_slow_fall_is_absorption_and_its_two_rates_can_be_swapped():
    # Subject 4 of Upton's study, as in R's `Theoph`. Its delayed rise also suits an epidemic, but only an absurd one.
    t = [0, 0.35, 0.6, 1.07, 2.13, 3.5, 5.02, 7.02, 9.02, 11.98, 24.65]
    result = iip.discover(np.array([0, 1.89, 4.6, 8.6, 8.38, 7.54, 6.88, 5.78, 5.33, 4.19, 1.15]), t)
    assert result.law == "absorption and elimination"
    assert result.parameters["ka"] > 5 * result.parameters["ke"]
    assert (result.verdict.singled_out, result.verdict.determined) == (True, False)


def test_two_compartments_win_where_they_gain_and_compete_where_they_do_not():
    clear, close = (iip.discover(np.array(INDOMETACIN[subject]), HOURS) for subject in (1, 2))
    assert clear.law == "two compartments"
    assert {"two compartments", "second-order decay"} <= set(laws_shown(close))
    assert not close.confident


def test_an_imperfect_cooling_curve_has_one_law_in_any_units_and_on_any_clock():
    t = np.linspace(0, 60, 120)
    celsius = 21 + 65 * np.exp(-t / 18) + 0.5 * np.exp(-t / 2) + np.random.default_rng(0).normal(0, 0.03, len(t))
    results = [
        iip.discover(celsius, t),
        iip.discover(1.8 * celsius + 32, 60 * t),
        iip.discover(celsius + 273.15, t + 2e3),
    ]
    assert {result.law for result in results} == {"exponential relaxation"}
    ambient = [result.parameters["ambient"] for result in results]
    assert ambient == pytest.approx([21, 69.8, 294.15], abs=0.5)
    assert all(result.verdict.follows_data for result in results)


def test_a_law_that_is_not_in_the_catalogue_still_wins_where_it_is_exact():
    t = np.linspace(0, 10, 150)
    runs = [solve(lambda _, x: 0.4 * x - 0.1 * x**3 + 0.3, [first], t) for first in (0.1, 5.0)]
    result = iip.discover([noisy(run, 0.01, seed) for seed, run in enumerate(runs)], [t, t])
    assert (result.law, set(result.terms["x"])) == (None, {"1", "x", "x**3"})


def test_a_named_law_with_one_more_term():
    t = np.linspace(0, 30, 16)
    rate = lambda _, u: [-0.5 * u[0] * u[1] + 0.01, 0.5 * u[0] * u[1] - 0.2 * u[1]]  # noqa: E731
    result = iip.discover(noisy(solve(rate, [0.95, 0.05], t), 0.01), t, names=["S", "I"])
    assert result.law == "SIR epidemic, with one more term"
    assert result.terms["S"]["1"] == pytest.approx(0.01, rel=0.1)


def test_the_error_of_a_solver_at_its_default_tolerance_starts_no_long_search():
    t = np.linspace(0, 100, 101)
    rate = lambda _, u: [-0.3 * u[0] * u[1], 0.3 * u[0] * u[1] - 0.1 * u[1], 0.1 * u[1]]  # noqa: E731
    result = iip.discover(solve_ivp(rate, (0, 100), [0.99, 0.01, 0], t_eval=t).y.T, t)
    assert (result.law, result.confident) == ("SIR epidemic", True)
    assert len(result.path.stages) < 20


def test_a_random_walk_gets_no_name_and_no_confidence():
    result = iip.discover(50 + np.random.default_rng(3).standard_normal(150).cumsum(), np.arange(150.0))
    assert (result.law, result.confident) == (None, False)


def test_a_law_that_follows_a_short_random_walk_is_in_doubt():
    walk = 20 + np.random.default_rng(14).standard_normal(25).cumsum()
    result = iip.discover(walk, np.arange(25.0), basis="laws")
    assert (result.verdict.follows_data, result.verdict.singled_out) == (True, False)
    assert "random walk" in result.warnings[0]


def test_a_stepped_column_is_an_input():
    t = np.arange(0.0, 200, 2)
    power = np.select([t < 20, t < 110], [0.0, 80.0], 30.0)
    rate = lambda time, x: (20 + 0.5 * power[np.searchsorted(t, time, "right") - 1] - x) / 25  # noqa: E731
    result = iip.discover(pd.DataFrame({"t": t, "T": noisy(solve(rate, [20], t, max_step=1), 0.02)[:, 0], "Q": power}))
    assert result.law == "first-order lag"
    assert result.parameters == pytest.approx({"rest": 20, "gain": 0.5, "tau": 25}, rel=0.05)
    assert any("Q" in text and "taken as an input" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("name", "accepted"),
    [
        ("eyam", ["SIR epidemic"]),
        ("tumour", ["Richards growth"]),
        ("baranyi", ["Baranyi growth in log10 counts"]),
        ("cooling_water", ["exponential relaxation", "Newton cooling with a quadratic loss"]),
    ],
)
def test_real_series(outside_data, name, accepted):
    result = iip.discover(outside_data / "series" / f"{name}.csv")
    assert result.law in accepted
    for rival in result.rivals:
        assert rival.weight == pytest.approx(result.weight * np.exp(-rival.score / 2))


def test_the_order_of_replicates_does_not_change_the_verdict(outside_data):
    table = pd.read_csv(outside_data / "series" / "croaker.csv")
    first, second = iip.discover(table), iip.discover(table.sample(frac=1, random_state=0).sort_values("t"))
    assert (first.law, first.verdict) == (second.law, second.verdict)
    assert first.weight == pytest.approx(second.weight, abs=0.01)
