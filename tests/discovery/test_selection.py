import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from systems import (
    LORENZ,
    VAN_DER_POL,
    assert_terms,
    lorenz,
    noisy,
    predator_prey,
    solve,
    support,
    van_der_pol,
    warned,
)

import torch_iip as iip
from torch_iip.paper import BASIS, experiment

T = np.linspace(0, 15, 200)
PREY = solve(predator_prey, [4, 1], T)


@pytest.fixture(scope="module")
def fitted():
    return iip.discover(noisy(PREY, 0.05), T, basis="poly:2")


def test_a_chaotic_system_is_found_under_heavy_noise():
    t = np.arange(0, 8, 0.01)
    result = iip.discover(noisy(solve(lorenz, [-8, 8, 27], t), 0.2), t, basis="poly:2")
    assert_terms(result, LORENZ, rtol=0.15)
    assert result.confident
    assert min(result.r2.values()) > 0.94


def test_a_library_too_wide_for_one_quadratic_is_searched_by_shortlists(monkeypatch):
    monkeypatch.setattr("torch_iip.search.options.ContinuationOptions.max_candidates", property(lambda _: 24))
    t = np.arange(0, 4, 0.01)
    assert_terms(iip.discover(noisy(solve(lorenz, [-8, 8, 27], t), 0.05), t, basis="poly:3"), LORENZ, rtol=0.1)


def test_coefficients_and_errors_are_those_of_least_squares_told_the_terms(fitted):
    sigma, data = np.array([*fitted.noise.sigma.values()]), noisy(PREY, 0.05)

    def residuals(v):
        u = solve(lambda t, u: [v[0] * u[0] + v[1] * u[0] * u[1], v[2] * u[1] + v[3] * u[0] * u[1]], v[4:], T)
        return ((u - data) / sigma).ravel()

    reference = least_squares(residuals, [1, -0.5, -0.8, 0.3, 4, 1], diff_step=1e-6)
    errors = np.sqrt(np.linalg.inv(reference.jac.T @ reference.jac).diagonal())[:4]
    keys = [("x", "x"), ("x", "x*y"), ("y", "y"), ("y", "x*y")]
    np.testing.assert_allclose([fitted.terms[s][term] for s, term in keys], reference.x[:4], rtol=1e-4)
    np.testing.assert_allclose([fitted.std_errors[s][term] for s, term in keys], errors, rtol=0.01)
    np.testing.assert_allclose(sigma, 0.05 * PREY.std(0), rtol=0.12)


def test_the_ladder_has_every_size_and_the_weights_are_probabilities(fitted):
    assert [rung.size for rung in fitted.ladder] == list(range(7))
    assert fitted.ladder[4].terms == fitted.terms
    assert min(r2 or 0 for r2 in fitted.ladder[3].r2.values()) < 0.9 < min(fitted.r2.values())
    weights = [fitted.weight, *(rival.weight for rival in fitted.rivals)]
    assert weights == sorted(weights, reverse=True)
    assert 0.9 < sum(weights) <= 1 + 1e-12


def test_the_path_runs_from_no_terms_through_the_chosen_model(fitted):
    path = fitted.path
    sizes = (path.m != 0).sum((1, 2))
    assert (path.alphas.diff() < 0).all()
    assert sizes[0] == 0
    assert (sizes.diff() >= 0).all()
    assert path.u.shape == path.adjoint.shape == (len(path), 200, 2)
    torch.testing.assert_close(path.m[path.alphas == 1][0], fitted.model.m.detach(), rtol=1e-2, atol=0)


def test_the_forecast_band_holds_the_truth_and_widens(fitted):
    t = np.linspace(0, 60, 121)
    low, high = fitted.simulate([3, 2.5], t, quantiles=(0.005, 0.995), draws=100)
    truth = solve(predator_prey, [3, 2.5], t)
    assert np.mean((low <= truth) & (truth <= high)) > 0.9
    assert 2 * (high - low)[:30].mean() < (high - low)[-30:].mean() < 0.5 * truth.std()


def test_a_seeded_fit_repeats_exactly(fitted):
    assert iip.discover(noisy(PREY, 0.05), T, basis="poly:2").to_dict() == fitted.to_dict()


def test_exact_data_give_the_exact_equation_and_no_warning():
    t = np.linspace(0, 15, 300)
    result = iip.discover(solve(van_der_pol, [0.5, 0], t), t)
    assert_terms(result, VAN_DER_POL, rtol=1e-4)
    assert result.warnings == []


def test_coarse_samples_leave_no_bias_from_the_discretisation():
    t = np.arange(0, 30, 0.75)
    result = iip.discover(noisy(solve(van_der_pol, [0.5, 0], t), 0.001), t, basis="poly:3")
    assert_terms(result, VAN_DER_POL, rtol=3e-3)


def test_no_threshold_hides_a_term_that_is_thousands_of_times_smaller():
    t = np.arange(0, 20, 0.005)
    u = solve(lambda t, u: [u[1], -100 * u[0] - 0.02 * u[1]], [1, 0], t)
    result = iip.discover(noisy(u, 0.01), t, basis="poly:2", names=["x", "v"])
    assert_terms(result, {"x": {"v": 1}, "v": {"x": -100, "v": -0.02}}, rtol=0.02)


@pytest.mark.parametrize("basis", ["poly:3", None])
@pytest.mark.parametrize(("a", "b", "origin", "tick"), [(1e-7, 1e8, 0, 1), (1e6, 1, 1.7e9, 3600)])
def test_units_change_the_coefficients_but_not_the_terms(fitted, basis, a, b, origin, tick):
    result = iip.discover(noisy(PREY, 0.05) * [a, b], origin + tick * T, basis=basis)
    x, y = fitted.terms["x"], fitted.terms["y"]
    scaled = {"x": {"x": x["x"], "x*y": x["x*y"] / b}, "y": {"y": y["y"], "x*y": y["x*y"] / a}}
    assert_terms(result, {s: {term: c / tick for term, c in row.items()} for s, row in scaled.items()}, rtol=1e-4)
    assert min(result.r2.values()) > 0.99


def test_unequal_runs_give_one_model():
    times = [np.linspace(0, 8, 50), np.linspace(3, 15, 200), np.linspace(-5, 15, 1000)]
    runs = [noisy(solve(van_der_pol, u0, t), 0.03) for u0, t in zip([[2, 0], [0.1, 1], [-3, 2]], times, strict=True)]
    assert_terms(iip.discover(runs, times, basis="poly:3"), VAN_DER_POL, rtol=0.02)


@pytest.mark.parametrize("kind", ["absolute", "relative"])
def test_the_evidence_tells_the_kind_of_noise(kind):
    normal = np.random.default_rng(1).standard_normal(PREY.shape)
    result = iip.discover(PREY + 0.05 * normal * (PREY if kind == "relative" else 1), T, basis="poly:2")
    assert result.noise.kind == kind
    np.testing.assert_allclose([*result.noise.sigma.values()], 0.05, rtol=0.15)


def test_a_given_noise_level_is_used_and_checked():
    data = PREY + 0.05 * np.random.default_rng(2).standard_normal(PREY.shape)
    right = iip.discover(data, T, basis="poly:2", noise=0.05)
    assert right.noise.sigma == {"x": 0.05, "y": 0.05}
    assert right.confident
    assert warned(iip.discover(data, T, basis="poly:2", noise=0.02), "noise_understated")


@pytest.mark.parametrize(
    ("rate", "u0", "term", "coefficient"),
    [
        (lambda t, u: [u[1], -2 * np.sin(u[0]) - 0.1 * u[1]], [2.9, 0], "sin(x)", -2),
        (lambda t, u: [u[1], -u[0] - 0.5 * u[1] * abs(u[1])], [4, 0], "y*abs(y)", -0.5),
    ],
)
def test_the_library_grows_to_the_family_that_is_needed(rate, u0, term, coefficient):
    result = iip.discover(noisy(solve(rate, u0, T), 0.01), T)
    assert result.terms["y"][term] == pytest.approx(coefficient, rel=0.02)
    tried = list(dict.fromkeys(stage.library for stage in result.path.stages))
    assert tried[:5] == ["linear", "quadratic", "cubic", "trigonometric", "grown"]


def test_a_saturating_term_is_found_with_its_constant():
    result = iip.discover(noisy(solve(lambda t, u: -2 * u / (3 + u), [12], T), 0.002), T)
    assert [*result.terms["x"].values()] == pytest.approx([-2], rel=0.02)
    assert result.parameters == pytest.approx({"vmax": 2, "km": 3}, rel=0.05)


def test_a_callable_basis_is_searched_like_any_other():
    u = solve(lambda t, u: [u[1], -2 * np.tanh(u[0])], [3, 0], T)
    basis = iip.Basis("poly:1") + iip.Basis(torch.tanh, names=["tanh_x", "tanh_y"])
    assert_terms(iip.discover(noisy(u, 0.02), T, basis=basis), {"x": {"y": 1}, "y": {"tanh_x": -2}}, rtol=0.02)


def test_selection_works_on_a_path_by_the_papers_method():
    data = experiment("m1", 0.05, seed=3)
    trainer = iip.HomotopyTrainer(iip.BasisDynamics(BASIS), alphas=np.logspace(0, -2, 8), progress=False)
    result = iip.select(trainer.fit(data.d, data.t, u0=data.u0))
    assert_terms(result, {"x": {"cos(x)": 1, "cos(2*x)": -1}}, rtol=0.1)
    assert result.curves[0].states[0] == pytest.approx(0.2, abs=1e-6)


def test_a_random_walk_does_not_displace_an_equation_that_leaves_white_residuals():
    data = experiment("m1", 0.2, seed=1021)
    trainer = iip.HomotopyTrainer(iip.BasisDynamics(BASIS), iip.GaussNewton(), progress=False)
    result = iip.select(trainer.fit(data.d, data.t, u0=data.u0))
    assert_terms(result, {"x": {"cos(x)": 1, "cos(2*x)": -1}}, rtol=0.2)


def test_results_follow_the_dtype_of_the_data():
    result = iip.discover(torch.tensor(noisy(PREY, 0.05), dtype=torch.float32), torch.tensor(T), basis="poly:2")
    assert result.model.m.dtype == result.path.u.dtype == torch.float32
    assert result.simulate(torch.ones(2), T).dtype == torch.float32


def test_lynx_and_hare_follow_lotka_and_volterra(outside_data):
    result = iip.discover(outside_data / "lynx_hare.csv", basis="poly:2")
    assert support(result.terms) == {"hare": {"hare", "hare*lynx"}, "lynx": {"lynx", "hare*lynx"}}
    assert min(result.r2.values()) > 0.9


def test_a_real_pendulum_gets_a_short_model_and_a_ladder(outside_data):
    result = iip.discover(outside_data / "pendulum.csv", basis="poly:1+fourier:1")
    assert sum(map(len, result.terms.values())) <= 5
    assert result.terms["theta"]["omega"] * result.terms["omega"]["sin(theta)"] == pytest.approx(64.1, rel=0.01)
    assert min(result.r2.values()) > 0.99
    assert result.ladder[-1].size > 5
    assert not result.confident
