import json

import numpy as np
import pytest
import torch
from scipy.io import savemat
from systems import assert_terms, warned

import torch_iip as iip
from torch_iip.cli import main
from torch_iip.results.field_figure import field_figure
from torch_iip.results.path_figures import png

T, X = np.linspace(0, 3, 60), np.linspace(0, 2 * np.pi, 96, endpoint=False)
BURGERS = {"u": {"u*u_x": -1, "u_xx": 0.15}}


def burgers(depth, t=T, x=X):
    """Cole and Hopf's solution u = -2 nu (log f)_x, for f a heat kernel summed as a Fourier series."""
    k = np.arange(1, 30)[:, None, None]
    modes = np.exp(-0.15 * k**2 * (t[:, None] + depth))
    return 0.3 * (2 * k * modes * np.sin(k * x)).sum(0) / (1 + (2 * modes * np.cos(k * x)).sum(0))


def noisy(u, level, seed=0):
    return u + level * u.std() * np.random.default_rng(seed).standard_normal(u.shape)


FIELD = burgers(2.5)


@pytest.fixture(scope="module")
def result():
    return iip.discover_pde(noisy(FIELD, 0.05), T, X)


def test_burgers_is_found_within_its_error_bars_and_denoised(result):
    assert_terms(result, BURGERS, rtol=0.03)
    assert all(abs(result.terms["u"][k] - v) < 3 * result.std_errors["u"][k] for k, v in BURGERS["u"].items())
    assert result.equations[0].startswith("u_t = ")
    assert "u_t  u_xx" in str(result)
    assert result.confident
    assert result.noise.sigma["u"] == pytest.approx(0.05 * FIELD.std(), rel=0.05)
    assert (result.field - FIELD).std() < 0.02 * FIELD.std()


def test_a_new_field_is_simulated_also_after_saving(result, tmp_path):
    result.save(tmp_path)
    other = burgers(4.0)
    forecast = iip.load(tmp_path).simulate(other[0], T[::10])
    np.testing.assert_allclose(forecast, other[::10], atol=0.01 * other.max())
    rate = (burgers(4.0, np.array([1e-6]))[0] - other[0]) / 1e-6
    for rates in (result.model(0.0, torch.tensor(other[0])).detach(), result.to_scipy()(0.0, other[0])):
        np.testing.assert_allclose(rates, rate, atol=0.03 * np.abs(rate).max())


@pytest.mark.parametrize("seed", range(3))
def test_one_wavelength_cannot_tell_decay_from_diffusion(seed):
    t, x = np.linspace(0, 3, 64), np.linspace(0, 10, 100, endpoint=False)
    field = np.exp(-2 * t)[:, None] * np.sin(2 * np.pi * x / 10) + np.random.default_rng(seed).normal(
        0, 0.004, (64, 100)
    )
    found = iip.discover_pde(field, t, x)
    assert warned(found, "collinear_terms", "u", "u_xx", "u_xxxx")
    assert not found.confident


def test_known_terms_get_named_constants():
    found = iip.discover_pde(noisy(FIELD, 0.05), T, X, equations="u_t = nu*u_xx + ...", basis="u, u_x, u*u_x")
    assert_terms(found, BURGERS, rtol=0.03)
    assert found.parameters == pytest.approx({"nu": 0.15}, rel=0.03)


def test_missing_values_and_sparse_sensors_are_filled():
    rng = np.random.default_rng(1)
    gappy = np.where(rng.random(FIELD.shape) < 0.6, np.nan, noisy(FIELD, 0.03))
    assert_terms(iip.discover_pde(gappy, T, X), BURGERS, rtol=0.05)
    kept = np.r_[0, np.sort(rng.choice(np.arange(1, 95), 50, replace=False)), 95]
    assert_terms(iip.discover_pde(noisy(FIELD, 0.03)[:, kept], T, X[kept], periodic=True), BURGERS, rtol=0.05)


def test_a_bounded_domain_is_recognised_and_simulated_from_its_edge():
    widths = [(start, first + 0.2 * T[:, None]) for start, first in ((4.2, 0.2), (-0.3, 0.4))]
    u = sum(np.exp(-((X - start - 0.8 * T[:, None]) ** 2) / width) / np.sqrt(width) for start, width in widths)
    found = iip.discover_pde(noisy(u, 0.05), T, X)
    assert_terms(found, {"u": {"u_x": -0.8, "u_xx": 0.05}}, rtol=0.03)
    assert any("bounded in x" in each.message for each in found.diagnostics if each.code == "reading")
    np.testing.assert_allclose(found.simulate(u[0], T, inputs={"boundary": u}), u, atol=0.02)


def test_two_coupled_fields_in_two_dimensions():
    rng, x, t = np.random.default_rng(2), X[::4], T[::2]
    modes = [(a, b, rng.normal() + 1j * rng.normal()) for a in range(-2, 3) for b in range(-2, 3)]
    # z = u + iv obeys z_t = 0.1 z_xx + 0.2 z_yy + iz.
    z = sum(
        c * np.exp((1j - 0.1 * a**2 - 0.2 * b**2) * t[:, None, None] + 1j * (a * x[:, None] + b * x))
        for a, b, c in modes
    )
    basis = "poly:2, u_x, u_y, u_xx, u_xy, u_yy, v_x, v_y, v_xx, v_xy, v_yy"
    found = iip.discover_pde({"u": noisy(z.real, 0.05), "v": noisy(z.imag, 0.05, 1)}, t, (x, x), basis=basis)
    truth = {"u": {"v": -1, "u_xx": 0.1, "u_yy": 0.2}, "v": {"u": 1, "v_xx": 0.1, "v_yy": 0.2}}
    assert_terms(found, truth, rtol=0.03)
    assert found.field.shape == (30, 24, 24, 2)
    np.testing.assert_allclose(found.simulate({"u": z[0].real, "v": z[0].imag}, t)[..., 1], z.imag, atol=0.1)
    assert png(field_figure(found.path, found.curves)).startswith(b"\x89PNG")


def test_a_wrong_library_and_pure_noise_get_no_confidence():
    assert warned(iip.discover_pde(noisy(FIELD, 0.02), T, X, basis="u, u_x"), "lack_of_fit")
    assert not iip.discover_pde(np.random.default_rng(0).standard_normal(FIELD.shape), T, X).confident


def test_a_transposed_complex_file_that_repeats_its_end_runs_on_the_command_line(tmp_path, capsys):
    x = np.append(X, 2 * np.pi)
    savemat(tmp_path / "field.mat", {"usol": burgers(2.5, x=x).T + 1e-12j, "t": T[:, None], "x": x[None]})
    assert main(["train", str(tmp_path / "field.mat"), "--out", str(tmp_path / "run"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["terms"]["u"] == pytest.approx(BURGERS["u"], rel=2e-3)
    notes = [each["message"] for each in printed["diagnostics"] if each["code"] == "reading"]
    for words in ("reordered", "imaginary part", "repeats the first"):
        assert any(words in note for note in notes)
    assert (tmp_path / "run" / "report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((FIELD[:, :50], T, X), {}, r"\(60, 50\).*\(60, 96\)"),
        ((FIELD * 1j + 1, T, X), {}, "two fields"),
        (([FIELD], [T, T], X), {}, "list of 2 runs"),
        (([FIELD, FIELD[:30]], T, X), {}, "list of their times"),
        (([{"u": FIELD}, {"v": FIELD}], T, X), {}, "Run 2 has the fields v"),
        (({"u": FIELD, "v": FIELD}, T, X), {"equations": "u_t = v; v_tt = u"}, "different orders"),
        ((FIELD[:5], T[:5], X), {}, "too few"),
        ((FIELD,), {}, "needs its grid"),
        ((FIELD, T, X), {"equations": "u_t = exp(k*u)"}, "simply multiply"),
        ((FIELD, T, X), {"equations": "u_t = u_xxxxx"}, "not a derivative on offer"),
        ((FIELD, T, X), {"names": ["x"]}, "coordinate"),
    ],
)
def test_bad_fields_are_refused_with_the_cause(arguments, options, words):
    with pytest.raises(iip.InputError, match=words):
        iip.discover_pde(*arguments, **options)


def test_a_result_made_from_a_fields_path_simulates_fields_and_refuses_what_needs_a_series():
    found = iip.discover_pde(FIELD, T, X, basis="u_xx, u*u_x")
    rebuilt = iip.Result(found.path, found._findings)
    assert rebuilt.simulate(rebuilt.field[0], T[:3]).shape == (3, *rebuilt.field.shape[1:])
    for call in (lambda: rebuilt.forecast(T), lambda: rebuilt.validate(FIELD, T), rebuilt.to_python, rebuilt.to_sbml):
        with pytest.raises(iip.InputError, match="result of a time series"):
            call()
