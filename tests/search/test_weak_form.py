"""Runs, uneven grids, second order in time, shocks and boundary conditions, against closed forms."""

import json

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from systems import assert_terms, warned

import torch_iip as iip
from torch_iip.cli import main
from torch_iip.data.fields import observe_field

T, X = np.linspace(0, 1, 40), np.linspace(0, 1, 40)
RING = np.linspace(0, 2 * np.pi, 64, endpoint=False)
HEAT = "u_t = D*u_xx"


def noisy(u, level, seed=0):
    return u + level * u.std() * np.random.default_rng(seed).standard_normal(u.shape)


def decaying(wave, wavenumbers, t=T, x=X, sizes=(1, 0.6, 0.4)):
    """A solution of u_t = 0.1*u_xx."""
    return sum(a * np.exp(-0.1 * k**2 * t[:, None]) * wave(k * x) for k, a in zip(wavenumbers, sizes, strict=True))


def insulated(t=T, x=X, **options):
    return 1 + decaying(np.cos, np.pi * np.arange(1, 4), t, x, **options)


def held(t=T, x=X):
    return 2 + 3 * x + decaying(np.sin, np.pi * np.arange(1, 4), t, x)


def cooled(t):
    """Insulated at 0, and u_x = -3*(u - 0.5) at 1."""
    roots = [brentq(lambda k: k * np.tan(k) - 3, j * np.pi, j * np.pi + 1.57) for j in range(3)]
    return 0.5 + decaying(np.cos, roots, t)


def drifting(t, x, wavenumbers=(1, 2, 3, 5)):
    """A solution of u_t = -0.7*u_x + 0.05*u_xx."""
    return sum(np.exp(-0.05 * k**2 * t[:, None]) * np.sin(k * (x - 0.7 * t[:, None]) + k**2) for k in wavenumbers)


DRIFT = {"u": {"u_x": -0.7, "u_xx": 0.05}}


def plucked(t, x, damping=0.0, sizes=(1, 0.6, 0.4)):
    """A solution of u_tt = 2*u_xx - damping*u_t that starts at rest."""
    u = 0
    for k, size in enumerate(sizes, 1):
        w, s = np.sqrt(2 * k**2 - damping**2 / 4), t[:, None]
        u = u + size * np.exp(-damping * s / 2) * (np.cos(w * s) + damping / (2 * w) * np.sin(w * s)) * np.sin(k * x)
    return u


def test_an_insulated_rod_is_forecast_with_no_flux_at_its_ends_also_after_saving(tmp_path):
    iip.discover_pde(noisy(insulated(), 0.01), T, X, equations=HEAT).save(tmp_path)
    result = iip.load(tmp_path)
    assert result.boundaries == ["u_x = 0 at x = 0", "u_x = 0 at x = 1"]
    assert all(line in " ".join(str(result).split()) for line in result.boundaries)
    other = insulated(3 * T, sizes=(-1, 0.2, 0.5))
    np.testing.assert_allclose(result.simulate(other[0], 3 * T), other, atol=0.01)
    rate = (insulated(np.array([1e-6]))[0] - insulated()[0]) / 1e-6
    np.testing.assert_allclose(result.to_scipy()(0.0, insulated()[0]), rate, atol=0.03 * np.abs(rate).max())


@pytest.mark.parametrize("seed", range(3))
def test_a_search_on_a_small_bounded_grid_adds_no_higher_derivative(seed):
    result = iip.discover_pde(noisy(insulated(), 0.01, seed), T, X)
    assert_terms(result, {"u": {"u_xx": 0.1}}, rtol=0.02)
    assert result.confident


@pytest.mark.parametrize(
    ("solution", "starts"),
    [
        (held, ["u = 2", "u = 5"]),
        (cooled, ["u_x = 0 at", "u_x = -"]),
        (lambda t: insulated(t) + X**2 + 0.2 * t[:, None], ["u_x = 0 at", "u_x = 2"]),
    ],
    ids=["held", "cooled", "heated"],
)
def test_other_boundary_conditions_are_named_and_hold_beyond_the_data(solution, starts):
    result = iip.discover_pde(noisy(solution(T), 0.01, 1), T, X, equations=HEAT)
    assert all(line.startswith(start) for line, start in zip(result.boundaries, starts, strict=True))
    np.testing.assert_allclose(result.simulate(None, 2 * T), solution(2 * T), atol=0.03)


def test_the_walls_of_a_grid_of_centres_lie_half_a_cell_beyond_it():
    centres = (np.arange(40) + 0.5) / 40
    result = iip.discover_pde(noisy(insulated(x=centres), 0.01), T, centres, equations=HEAT)
    assert result.boundaries == ["u_x = 0 at x = 0", "u_x = 0 at x = 1"]


def test_a_window_on_a_longer_rod_has_no_conditions_and_says_when_it_guesses():
    x = 0.07 + 0.8 * X
    u = insulated(x=x)
    result = iip.discover_pde(noisy(u, 0.01), T, x, equations=HEAT)
    assert result.boundaries == []
    assert warned(result, "open_boundary")
    np.testing.assert_allclose(result.simulate(u[0], T), u, atol=0.04)
    with pytest.warns(RuntimeWarning, match="rests there after t = 1"):
        result.simulate(u[0], 2 * T)
    with pytest.warns(RuntimeWarning, match="keeps its first values"):
        result.simulate(-u[0], T)


def test_a_plate_has_a_condition_for_each_side():
    t, x = T[::2], np.linspace(0, 1, 20)
    modes = [(1, 1, 1.0), (2, 1, 0.5), (0, 2, 0.5)]
    u = sum(
        size
        * np.exp(-0.1 * np.pi**2 * (a**2 + b**2) * t[:, None, None])
        * np.cos(a * np.pi * x[:, None])
        * np.sin(b * np.pi * x)
        for a, b, size in modes
    )
    result = iip.discover_pde(noisy(u, 0.02), t, (x, x), equations="u_t = D*(u_xx + u_yy)", periodic=False)
    assert result.boundaries == ["u_x = 0 at x = 0", "u_x = 0 at x = 1", "u = 0 at y = 0", "u = 0 at y = 1"]
    np.testing.assert_allclose(result.simulate(u[0], t), u, atol=0.02)


def test_runs_settle_what_each_alone_cannot():
    t = [np.linspace(0, 3, 40), np.linspace(0, 2, 30), np.linspace(1, 2, 24)]
    runs = [noisy(drifting(own, RING, [k]), 0.02, k) for k, own in enumerate(t, 1)]
    assert not iip.discover_pde(runs[0], t[0], RING).confident
    result = iip.discover_pde(runs, t, RING)
    assert_terms(result, DRIFT, rtol=0.02)
    assert result.confident
    np.testing.assert_allclose(result.of_run(2).field, drifting(t[1], RING, [2]), atol=0.05)
    assert len(result.plot().axes) == 3 * 6  # each picture has a colour bar


def test_each_file_is_a_run_with_its_own_boundary_conditions(tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("insulated.npz", "held.npz")]
    for file, u in zip(files, (insulated(), held()), strict=True):
        np.savez(file, u=noisy(u, 0.01), t=T, x=X)
    assert main(["train", *files, "--equations", HEAT, "--out", str(tmp_path / "run"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"] == pytest.approx({"D": 0.1}, rel=0.02)
    result = iip.load(tmp_path / "run")
    assert [result.of_run(run).boundaries[0][:3] for run in (1, 2)] == ["u_x", "u ="]


def test_a_list_with_one_vector_of_times_is_fields_and_a_note_tells_how_to_give_runs():
    t = np.linspace(0, 3, 30)
    result = iip.discover_pde([drifting(t, RING), drifting(t, RING, [1, 2, 4])], t, RING, basis="u_x, u_xx, v_x, v_xx")
    assert result.states == ("u", "v")
    assert any("[t, t]" in each.message for each in result.diagnostics if each.code == "reading")


@pytest.mark.parametrize("level", [0.001, 0.05])
@pytest.mark.parametrize("grid", ["random places", "slowing times", "jitter on a ring"])
def test_uneven_grids_give_the_law_and_answers_at_their_own_points(grid, level, tmp_path):
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 50)
    t, x, periodic = {
        "random places": (t, np.sort(rng.uniform(0, 6, 120)), None),
        "slowing times": (np.geomspace(1, 4, 50) - 1, RING, None),
        "jitter on a ring": (t + rng.uniform(-0.02, 0.02, 50), RING + rng.uniform(-0.04, 0.04, 64), True),
    }[grid]
    u = drifting(t, x)
    iip.discover_pde(noisy(u, level), t, x, periodic=periodic).save(tmp_path)
    result = iip.load(tmp_path)
    assert_terms(result, DRIFT, rtol=0.03)
    np.testing.assert_allclose(result.grid["x"], x)
    assert (result.field - u).std() < 0.04 * u.std()
    assert (result.simulate(u[0], t) - u).std() < 0.04 * u.std()


def test_a_few_fixed_sensors_with_little_noise_add_no_false_terms():
    t, x = np.linspace(0, 3, 50), np.linspace(0, 2 * np.pi, 192, endpoint=False)
    kept = np.unique(np.r_[0, 1, 191, np.random.default_rng(0).choice(192, 90, replace=False)])
    assert_terms(iip.discover_pde(noisy(drifting(t, x[kept]), 0.005), t, x[kept], periodic=True), DRIFT, rtol=0.01)


@pytest.mark.parametrize("x", [RING, np.linspace(0, np.pi, 48)], ids=["ring", "string"])
def test_a_wave_is_found_to_be_of_second_order_in_time(x, tmp_path):
    t = np.linspace(0, 5, 80)
    iip.discover_pde(noisy(plucked(t, x), 0.05), t, x).save(tmp_path)
    result = iip.load(tmp_path)
    assert_terms(result, {"u": {"u_xx": 2}}, rtol=0.01)
    assert result.equations[0].startswith("u_tt = ")
    assert r"{\partial t^{2}}" in result.to_latex()
    assert result.confident
    other = plucked(4 * t * np.sqrt(result.terms["u"]["u_xx"] / 2), x, sizes=(0.3, 1, 0))
    np.testing.assert_allclose(result.simulate({"u": other[0], "u_t": 0}, 4 * t), other, atol=0.01)
    with pytest.raises(iip.InputError, match='"u_t": 0'):
        result.simulate(other[0], t)


def test_a_beam_is_of_fourth_order_with_hinged_ends():
    t, x = np.linspace(0, 3, 60), np.linspace(0, np.pi, 36)
    u = sum(np.cos(0.5 * k**2 * t[:, None]) * np.sin(k * x) / k for k in (1, 2, 3))
    result = iip.discover_pde(noisy(u, 0.02), t, x)
    assert_terms(result, {"u": {"u_xxxx": -0.25}}, rtol=0.03)
    assert result.boundaries[:2] == ["u = 0 at x = 0", "u_xx = 0 at x = 0"]


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_string_is_bounded_and_one_smooth_wave_is_periodic(seed):
    t, x = np.linspace(0, 5, 100), np.linspace(0, np.pi, 96)
    assert not observe_field(noisy(plucked(t, x), 0.2, seed), t, [x]).axes[0].periodic
    ring = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    assert observe_field(noisy(plucked(t, ring, sizes=[1]), 0.01, seed), t, [ring]).axes[0].periodic


def test_a_pulse_leaves_through_an_outflow_without_reflection():
    t, x = np.linspace(0, 2, 60), np.linspace(0, 3, 80)
    u = np.exp(-((x - 1.2 - t[:, None]) ** 2) / 0.1) + 0.5 * np.exp(-((x - 0.7 - t[:, None]) ** 2) / 0.03)
    result = iip.discover_pde(noisy(u, 0.02), t, x)
    assert result.boundaries == ["u = 0 at x = 0"]
    np.testing.assert_allclose(result.simulate(u[0], [0, 4])[-1], 0, atol=0.02)


def test_a_given_damped_wave_is_a_torch_module_of_first_order():
    t = np.linspace(0, 5, 80)
    u = plucked(t, RING, 0.3)
    result = iip.discover_pde(noisy(u, 0.05), t, RING, equations="u_tt = c*u_xx - g*u_t")
    assert result.parameters == pytest.approx({"c": 2, "g": 0.3}, rel=0.02)
    start = torch.tensor(np.stack([u[0], np.zeros_like(u[0])], -1))
    with torch.no_grad():
        np.testing.assert_allclose(iip.odeint(result.model, start, torch.tensor(t[:20]))[..., 0], u[:20], atol=0.02)


@pytest.mark.parametrize("level", [0, 0.03])
def test_a_shock_obeys_inviscid_burgers_and_moves_at_its_speed(level):
    t, x, feet = np.linspace(0, 2, 60), np.linspace(0, 2 * np.pi, 128, endpoint=False), np.linspace(-4, 10, 6001)
    # The formula of Lax and Oleinik gives the foot of the characteristic through each point.
    origins = [feet[np.argmin((x[:, None] - feet) ** 2 / (2 * s) + 0.3 * feet - np.cos(feet), 1)] for s in t[1:]]
    u = 0.3 + np.sin([x, *origins])
    result = iip.discover_pde(noisy(u, level), t, x)
    assert_terms(result, {"u": {"u*u_x": -1}}, rtol=0.01)
    assert result.confident
    assert np.abs(result.simulate(u[0], t)[-1] - u[-1]).mean() < 0.02


def test_fields_that_disperse_through_each_other_are_simulated_exactly():
    """z = u + iv obeys z_t = 0.5i*z_xx, which is stiff for an explicit method."""
    t = np.linspace(0, 2, 60)
    z = sum(np.exp(1j * (k * RING - k**2 * t[:, None] / 2 + k**3)) for k in (-2, 1, 3))
    u = np.stack([z.real, z.imag], -1)
    result = iip.discover_pde(u, t, RING, equations="u_t = -0.5*v_xx; v_t = a*u_xx")
    np.testing.assert_allclose(result.simulate(u[0], t[[0, -1]]), u[[0, -1]], atol=0.01)
