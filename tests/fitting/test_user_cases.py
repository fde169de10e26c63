"""Models that people bring, typed with no starting values. `--seeds 20` repeats them on other noise."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from systems import solve, warned

import torch_iip as iip
from torch_iip.cli import main

BOEHM = """
    A' = -2*1.25e-7*exp(-k_epo*t)*k_phos*A**2 - 1.25e-7*exp(-k_epo*t)*k_phos*A*B + r*(2*k_exp_homo*nAA + k_exp_hetero*nAB)
    B' = -2*1.25e-7*exp(-k_epo*t)*k_phos*B**2 - 1.25e-7*exp(-k_epo*t)*k_phos*A*B + r*(2*k_exp_homo*nBB + k_exp_hetero*nAB)
    AA' = 1.25e-7*exp(-k_epo*t)*k_phos*A**2 - k_imp_homo*AA
    AB' = 1.25e-7*exp(-k_epo*t)*k_phos*A*B - k_imp_hetero*AB
    BB' = 1.25e-7*exp(-k_epo*t)*k_phos*B**2 - k_imp_homo*BB
    nAA' = k_imp_homo*AA/r - k_exp_homo*nAA
    nAB' = k_imp_hetero*AB/r - k_exp_hetero*nAB
    nBB' = k_imp_homo*BB/r - k_exp_homo*nBB
    r = 0.45/1.4; s = 0.107
    pSTAT5A_rel = (100*AB + 200*AA*s)/(AB + A*s + 2*AA*s)
    pSTAT5B_rel = (100*AB + 200*BB*(1 - s))/(B*(1 - s) + AB + 2*BB*(1 - s))
    rSTAT5A_rel = (100*AB + 100*A*s + 200*AA*s)/(2*AB + A*s + 2*AA*s + B*(1 - s) + 2*BB*(1 - s))
    A(0) = 207.6*0.693; B(0) = 207.6*0.307; AA(0) = 0; AB(0) = 0; BB(0) = 0; nAA(0) = 0; nAB(0) = 0; nBB(0) = 0
"""  # noqa: E501
BOEHM_OPTIMUM = {"k_epo": 0.0269825, "k_exp_hetero": 1.00068e-5, "k_exp_homo": 0.00617023}
BOEHM_OPTIMUM |= {"k_imp_hetero": 0.0163679, "k_imp_homo": 97749.4, "k_phos": 15766.5}


@pytest.fixture
def rng(any_seed):
    return np.random.default_rng(any_seed)


def assert_holds_the_truth(result, truth, rtol):
    """Each constant is within four standard errors of the truth, and those are below `rtol` of it."""
    for name, value in truth.items():
        assert abs(result.parameters[name] - value) < 4 * result.std_errors[name] < 4 * rtol * abs(value), result


def test_theophylline_has_two_positive_rates():
    # Subject 4 of Upton's study, as in Boeckmann, Sheiner and Beal's NONMEM Users Guide and R's `Theoph`.
    hours = [0, 0.35, 0.6, 1.07, 2.13, 3.5, 5.02, 7.02, 9.02, 11.98, 24.65]
    conc = [0, 1.89, 4.6, 8.6, 8.38, 7.54, 6.88, 5.78, 5.33, 4.19, 1.15]
    equations = "G' = -ka*G; conc' = ka*G - ke*conc; conc(0) = 0"
    result = iip.discover(conc, hours, names=["conc"], equations=equations, noise="absolute")
    assert sorted(result.parameters.values()) == pytest.approx([0.087, 1.171], abs=6e-4)
    assert warned(result, "permutation_symmetry", "ka", "ke")


def test_a_motor_is_fitted_from_rest(rng):
    t, truth = 0.005 * np.arange(400), {"L": 2e-3, "R": 2, "kt": 0.05, "J": 1e-4, "B": 2e-5}

    def volts(t):
        return 6 + 2 * np.sin(4 * np.pi * t)

    u = solve(lambda t, u: [(volts(t) - 2 * u[0] - 0.05 * u[1]) / 2e-3, (0.05 * u[0] - 2e-5 * u[1]) / 1e-4], [0, 0], t)
    table = pd.DataFrame(u + rng.normal(0, [0.01, 0.3], u.shape), columns=["I", "w"]).assign(t=t, V=volts(t))
    result = iip.discover(table, equations="I' = (V - R*I - kt*w)/L; w' = (kt*I - B*w)/J; I(0) = 0; w(0) = 0")
    assert_holds_the_truth(result, truth, 0.1)


def test_an_arrhenius_factor_and_an_order_are_found(rng):
    t, runs = np.linspace(0, 10, 11), []
    for kelvin in (425, 450, 475, 500):
        c = (1 + 0.5e9 * np.exp(-90000 / (8.31 * kelvin)) * t) ** -2
        runs.append(pd.DataFrame({"t": t, "c": c + rng.normal(0, 0.01, 11), "T": kelvin}))
    result = iip.discover(runs, equations="c' = -a*exp(-90000/(8.31*T))*c**n; c(0) = 1")
    assert_holds_the_truth(result, {"a": 1e9, "n": 1.5}, 0.05)


def test_two_exponentials_are_told_apart_from_five_times(rng):
    t, firsts = np.array([0, 0.08, 0.5, 1, 4]), [(2, 3.5), (1.5, 4), (1, 4.5), (4, 15), (3, 16), (5, 14)]
    runs = [(f * np.exp(-20 * t) + s * np.exp(-0.02 * t)) * (1 + rng.normal(0, 0.05, 5)) for f, s in firsts]
    result = iip.discover(runs, [t] * 6, names=["C"], equations="f' = -kf*f; s' = -ks*s; C = f + s", noise="common")

    def misses(x):
        return (x[2:].reshape(6, 2) @ np.exp(-np.outer(x[:2], t)) - runs).ravel()

    peer = least_squares(misses, [20, 0.02, *np.ravel(firsts)], bounds=([0, 0] + [-np.inf] * 12, np.inf))
    assert result.neg_log_likelihood < 15 * np.log(2 * np.pi * np.e * np.mean(peer.fun**2)) + 0.02
    slow, fast = sorted(result.parameters.values())
    assert (slow < 0.1 and fast > 3) or not result.confident, result


@pytest.mark.parametrize("guess", ["", "; lg ~ -6", "; lg ~ -30", "; lg ~ -7.8; r ~ 0.8; K ~ 0.9"])
def test_a_guess_never_spoils_a_culture_that_starts_from_almost_nothing(guess, rng):
    t = np.linspace(0, 39, 40)
    s = 0.9 / (1 + np.exp(-0.8 * (t - 22.45))) + rng.normal(0, 0.004, 40)
    result = iip.discover(s, t, names=["s"], equations="s' = r*s*(1 - s/K); s(0) = 10**lg" + guess)
    assert_holds_the_truth(result, {"r": 0.8, "K": 0.9, "lg": np.log10(0.9) - 0.8 * 22.45 / np.log(10)}, 0.02)
    assert result.confident
    assert not warned(result, "negative_parameter")


def test_early_growth_determines_only_the_difference_of_two_rates(rng):
    t = np.arange(13.0)
    cases = 45 * np.exp(0.3 * t) * (1 + rng.normal(0, 0.05, 13))
    equations = "S' = -beta*S*I/N; I' = beta*S*I/N - gamma*I; N = 1.4e9; S(0) = 1.4e9; I(0) = 45"
    result = iip.discover(cases, t, names=["I"], equations=equations)
    assert result.r2["I"] > 0.98
    assert result.parameters["beta"] - result.parameters["gamma"] == pytest.approx(0.3, rel=0.1)
    assert "beta - gamma" in warned(result, "not_identifiable").message, result


@pytest.mark.parametrize("fixed", ["", "; A(0) = 1; B(0) = 0; C(0) = 0"])
def test_robertsons_kinetics_are_fitted(fixed, rng):
    def rate(_, u):
        slow, fast, back = 0.04 * u[0], 3e7 * u[1] ** 2, 1e4 * u[1] * u[2]
        return [back - slow, slow - fast - back, fast]

    t = np.geomspace(1e-4, 1e5, 40)
    u = solve_ivp(rate, (0, 1e5), [1, 0, 0], "LSODA", t, rtol=1e-10, atol=1e-18).y.T
    equations = "A' = -k1*A + k3*B*C; B' = k1*A - k3*B*C - k2*B**2; C' = k2*B**2" + fixed
    result = iip.discover(u * np.exp(rng.normal(0, 0.02, u.shape)), t, names=["A", "B", "C"], equations=equations)
    assert_holds_the_truth(result, {"k1": 0.04, "k2": 3e7, "k3": 1e4}, 0.03)


@pytest.fixture
def table(outside_data):
    (file,) = outside_data.glob("petab/Boehm*/measurementData*")
    return pd.read_csv(file, sep="\t").pivot_table("measurement", "time", "observableId").reset_index()


def test_the_command_line_fits_a_stiff_model_to_measured_data(table, tmp_path, capsys):
    table.to_csv(tmp_path / "stat5.csv", index=False)
    assert main(["train", str(tmp_path / "stat5.csv"), "--equations", BOEHM, "--out", str(tmp_path / "run")]) == 0
    assert "-log likelihood 138.20" in capsys.readouterr().out
    assert "-log likelihood 138.20" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("told", ["the optimum", "the optimum and the bounds"])
def test_boehms_model_reaches_its_published_likelihood(told, table):
    starts = "".join(f"{name} ~ {value}\n" for name, value in BOEHM_OPTIMUM.items())
    bounds = "".join(f"{name} >= 1e-5; {name} <= 1e5\n" for name in BOEHM_OPTIMUM) * ("bounds" in told)
    result = iip.discover(table, equations=BOEHM + starts + bounds)
    # One constant rests on its bound at the published optimum, and without that gains a trifle more.
    assert result.neg_log_likelihood == pytest.approx(138.22 if bounds else 138.20, abs=0.01), result
    assert result.parameters["k_imp_hetero"] == pytest.approx(0.0164, rel=0.02)
    assert not warned(result, "permutation_symmetry")
    if bounds:
        assert result.intervals["k_imp_hetero"] == pytest.approx((0.012, 0.022), abs=1e-3)
        assert result.std_errors["k_imp_hetero"] == pytest.approx(0.002, abs=6e-4)


def monod(half, rng):
    t = np.linspace(0, 4, 15)
    u = solve(lambda t, u: 0.4 * u[1] / (half + u[1]) * u[0] * np.array([1, -2]), [0.2, 20], t)
    equations = "X' = mu*S/(Ks + S)*X; S' = -mu*S/(Ks + S)*X/Y"
    return iip.discover(u + rng.normal(0, [0.01, 0.05], u.shape), t, names=["X", "S"], equations=equations)


def test_a_positive_fit_that_is_about_as_good_is_preferred(rng):
    result = monod(0.01, rng)
    assert min(result.parameters.values()) >= 0 or warned(result, "negative_parameter")
    assert result.r2["X"] > 0.99


def test_a_constant_is_negative_where_the_data_need_it_and_that_is_said(rng):
    result = monod(-8, rng)
    assert_holds_the_truth(result, {"mu": 0.4, "Ks": -8, "Y": 0.5}, 0.2)
    assert warned(result, "negative_parameter", "Ks")


@pytest.fixture(scope="module")
def doses():
    t = np.unique([*np.arange(0, 40.0, 2), *(start + 0.01 for start in (0, 12, 24, 36))])
    u = np.where(t % 12 == 0, 1000.0, 0.0)
    x = sum(1e4 * -np.expm1(-0.001) * np.exp(-0.1 * (t - s - 0.01)) * (t > s) for s in (0, 12, 24, 36))
    return pd.DataFrame({"t": t, "u": u, "x": x + np.random.default_rng(0).normal(0, 0.05, len(t))})


def test_a_simulation_steps_over_no_dose(doses):
    result = iip.discover(doses, equations="x' = -0.1*x + u", interpolation="held")
    assert result.simulate([0], [0, 38])[-1] == pytest.approx(11.63, abs=0.005)
    assert result.r2["x"] > 0.999
    assert not result.warnings


def test_a_long_noisy_input_is_no_blow_up(doses, rng):
    result = iip.discover(doses, equations="x' = -x + u", interpolation="linear")
    t, u, h = 0.1 * np.arange(40_000), rng.standard_normal(40_000), 0.1
    x = np.zeros(len(t))
    for k in range(1, len(t)):
        slope = (u[k] - u[k - 1]) / h
        x[k] = u[k] - slope + (x[k - 1] - u[k - 1] + slope) * np.exp(-h)
    np.testing.assert_allclose(result.simulate([0], t, inputs={"u": u})[:, 0], x, atol=1e-8)
