"""Written partial differential equations against closed forms and published values."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import brentq, least_squares
from systems import warned

import torch_iip as iip
from torch_iip.cli import main
from torch_iip.formulas.expression import evaluate
from torch_iip.laws.field_laws import field_laws, laws_within
from torch_iip.written_pde import posed_field

SLAB = "u_t = D*u_xx; u_x = 0 at x = 0; -u_x = h*(u - air) at x = 1; u(0) = 10"


def table_of(t, x, solution, noise, seed=0):
    t, x = (each.ravel() for each in np.meshgrid(t, x))
    return pd.DataFrame({"t": t, "x": x, "u": solution(t, x) + np.random.default_rng(seed).normal(0, noise, len(t))})


def fitted(table, equations, **options):
    return iip.discover_pde(table, equations=equations, n_jobs=1, **options)


def assert_within_errors(result, truth):
    for name, value in truth.items():
        assert abs(result.parameters[name] - value) < 3 * result.std_errors[name] < 0.15 * abs(value)


def slab(t, x, diffusivity=0.1, biot=2.0, air=3.0):
    """Cooling through one face, by its series of eigenfunctions."""
    roots = [brentq(lambda m: m * np.tan(m) - biot, k * np.pi, (k + 0.5) * np.pi - 1e-9) for k in range(30)]
    m = np.array(roots)[:, None]
    modes = 4 * np.sin(m) / (2 * m + np.sin(2 * m)) * np.cos(m * x) * np.exp(-diffusivity * m**2 * t)
    return air + (10 - air) * modes.sum(0)


def rod(t, x):
    return 1 + sum(a * np.exp(-0.05 * (k * np.pi) ** 2 * t) * np.cos(k * np.pi * x) for k, a in ((1, 1), (3, 0.5)))


@pytest.fixture(scope="module")
def slab_table():
    return table_of(np.linspace(0.5, 15, 30), [0, 0.5, 0.9], slab, 0.05).assign(air=3.0)


@pytest.fixture(scope="module")
def cooled(slab_table):
    return fitted(slab_table, SLAB + "; report tau = 1/D")


def test_a_mixed_boundary_gives_the_estimates_and_errors_of_the_series_solution(slab_table, cooled):
    t, x, u = slab_table[["t", "x", "u"]].to_numpy().T
    reference = least_squares(lambda p: slab(t, x, *p) - u, [0.1, 2])
    errors = np.sqrt(np.diag(np.linalg.inv(reference.jac.T @ reference.jac)) * 2 * reference.cost / (len(u) - 2))
    for name, value, error in zip("Dh", reference.x, errors, strict=True):
        assert cooled.parameters[name] == pytest.approx(value, abs=0.2 * error)
        assert cooled.std_errors[name] == pytest.approx(error, rel=0.03)
    assert cooled.std_errors["tau"] == pytest.approx(errors[0] / reference.x[0] ** 2, rel=0.03)
    assert cooled.confident
    assert cooled.states == ("u",)
    assert "u(x" not in str(cooled) + json.dumps(cooled.to_dict())


def test_simulations_follow_other_inputs_and_other_starts(cooled):
    t, x, p = np.array([1.0, 5, 30]), np.array([0.2, 1.0]), (cooled.parameters["D"], cooled.parameters["h"])
    expected = slab(np.repeat(t, 2), np.tile(x, 3), *p, air=20.0)
    design = pd.DataFrame({"t": np.repeat(t, 2), "x": np.tile(x, 3), "air": 20.0})[::-1]
    np.testing.assert_allclose(cooled.predict(design).u[::-1], expected, atol=0.02)
    warmed = cooled.simulate(10, np.append(100, 100 + t), x=x, inputs={"air": 20})
    np.testing.assert_allclose(warmed[1:].ravel(), expected, atol=0.02)
    low, high = cooled.forecast([20], (0.025, 0.975), x=[0.5], draws=150).ravel()
    assert low < slab(20, 0.5) < high
    assert high - low == pytest.approx(3.92 * cooled.noise.sigma["u"], rel=0.25)
    other = table_of(np.arange(1.0, 9), [0.3, 0.7], slab, 0.05, seed=1).assign(air=3.0)
    assert cooled.validate(other).rmse["u"] == pytest.approx(0.05, rel=0.4)
    with pytest.raises(iip.InputError, match="lies between"):
        cooled.simulate(None, t, x=[2.0])


def test_the_torch_module_has_the_gradient_of_the_series_solution(cooled):
    model, t = cooled.model, torch.tensor([0.0, 4.0], dtype=torch.float64)
    start = model.first_state(torch.zeros(len(model.state_names), dtype=torch.float64))
    sensor = model.observe(t, iip.odeint(model, start, t))["u(x=0.5)"][-1]
    (gradient,) = torch.autograd.grad(sensor, model.constants)
    p = np.array([cooled.parameters[name] for name in "Dh"])
    expected = [(slab(4.0, 0.5, *(p + step)) - slab(4.0, 0.5, *(p - step)))[0] / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(gradient, expected, rtol=2e-3)


def test_a_saved_or_pickled_result_is_whole(cooled, tmp_path):
    cooled.save(tmp_path)
    for again in (iip.load(tmp_path), pickle.loads(pickle.dumps(cooled))):
        assert str(again) == str(cooled)
        np.testing.assert_allclose(again.simulate(None, cooled.grid["t"]), cooled.field, atol=1e-4)
        np.testing.assert_allclose(again.profile("h").values, cooled.profile("h").values)


def test_a_fit_resumes_from_its_checkpoint(slab_table, cooled, tmp_path):
    for _ in range(2):
        assert fitted(slab_table, SLAB, checkpoint=tmp_path).parameters["h"] == cooled.parameters["h"]


def test_a_gross_error_is_discounted_and_the_place_of_a_boundary_is_found(slab_table):
    spoilt = slab_table.assign(u=np.where(slab_table.index == 17, 900, slab_table.u))
    result = fitted(spoilt, "u_t = D*u_xx; u_x = 0 at x = 0; -u_x = 2*(u - air) at x = L; u(0) = 10")
    assert_within_errors(result, {"D": 0.1, "L": 1.0})
    assert [each.value for each in result.outliers] == [900]
    assert result.noise.kind == "absolute"


def test_a_ratio_that_alone_is_determined_is_said_to_be(slab_table):
    assert warned(fitted(slab_table, SLAB.replace("u_t = D", "rho*u_t = k")), "not_identifiable")


def test_a_sphere_takes_up_solute_at_the_rate_of_its_series():
    n = np.arange(1, 100)[:, None]

    def sphere(t, x):
        return 1 + 2 * ((-1.0) ** n * np.sinc(n * x / 2) * np.exp(-0.3 * (n * np.pi / 2) ** 2 * t)).sum(0)

    table = table_of(np.linspace(0.2, 5, 25), [0, 1, 1.6], sphere, 0.002).rename(columns={"x": "r"})
    result = fitted(table, "u_t = D*(r**2*u_r)_r/r**2; u_r = 0 at r = 0; u = s at r = 2; u(0) = 0")
    assert_within_errors(result, {"D": 0.3, "s": 1.0})


def test_a_damped_string_gives_its_speed():
    frequency = np.sqrt(4 * np.pi**2 - 0.15**2)

    def string(t, x):
        return (
            np.sin(np.pi * x) * np.exp(-0.15 * t) * (np.cos(frequency * t) + 0.15 / frequency * np.sin(frequency * t))
        )

    table = table_of(np.linspace(0, 4, 50), [0.3, 0.6], string, 0.03)
    result = fitted(table, "u_tt = c**2*u_xx - g*u_t; u = 0 at x = 0, 1; u(0) = sin(pi*x); u_t(0) = 0")
    assert_within_errors(result, {"c": 2.0, "g": 0.3})
    assert set(result.terms["u"]) == {"u_xx", "u_t"}


def test_a_hidden_field_reacts_into_a_measured_one():
    table = table_of(np.linspace(0.2, 3, 8), np.linspace(0, 1, 8), lambda t, x: rod(t, x) * -np.expm1(-t / 2), 0.01)
    text = "a -> u : k; a_t = D*a_xx; u_t = D*u_xx; a_x = 0 at edges; u_x = 0 at edges; u(0) = 0"
    assert_within_errors(fitted(table, text + "; a(0) = 1 + cos(pi*x) + cos(3*pi*x)/2"), {"D": 0.05, "k": 0.5})


def test_two_layers_pass_one_flux():
    table = table_of([50, 60], np.linspace(0.05, 0.95, 12), lambda t, x: np.minimum(4 * x, x + 1.2) / 2.2, 0.005)
    result = fitted(table, "u_t = (where(x < 0.4, 1, D)*u_x)_x; u = 0 at x = 0; u = 1 at x = 1; steady state")
    assert_within_errors(result, {"D": 4.0})


def test_runs_have_their_own_parameters_and_estimated_starts_and_keep_their_mass():
    runs = [
        table_of(np.linspace(0, 3, 5) / k, np.linspace(0, 1, 14), lambda t, x, k=k: rod(k * t, x), 0.02, k)
        for k in (1, 2)
    ]
    result = fitted(runs, "u_t = D*u_xx; u_x = 0 at edges; D per run")
    assert_within_errors(result, {"D[1]": 0.05, "D[2]": 0.1})
    np.testing.assert_allclose(result.of_run(2).simulate(lambda x: 3 * x**2, [0, 100])[-1], 1, atol=1e-3)


def test_the_errors_from_a_measured_start_allow_for_its_noise():
    t, x = np.linspace(0, 1, 9), np.linspace(0, 1, 21)
    table = table_of(t, x, rod, 0.03)
    result = fitted(table, "u_t = D*u_xx; u_x = 0 at edges; u(0) = data", noise=0.03)

    # The same two steps by cosine series, in which the later values are linear in the first snapshot.
    fine, k = (np.arange(2000) + 0.5) / 2000, np.pi * np.arange(60)
    hats = np.array([np.interp(fine, x, row) for row in np.eye(len(x))])
    series = hats @ np.cos(np.outer(fine, k)) / 1000 / (1 + (k == 0))
    later = np.exp(-0.05 * np.multiply.outer(t[1:], k**2))[:, None] * np.cos(np.outer(x, k))
    slope = (later * -np.multiply.outer(t[1:], k**2)[:, None]).reshape(-1, len(k)) @ (rod(0, x) @ series)
    passed_on = slope @ later.reshape(-1, len(k)) @ series.T
    expected = 0.03 * np.sqrt(slope @ slope + passed_on @ passed_on) / (slope @ slope)
    assert expected > 1.5 * 0.03 / np.linalg.norm(slope)
    assert expected * 0.85 < result.std_errors["D"] < expected * 1.4


def test_the_search_finds_a_named_law_in_five_snapshots():
    def drifting(t, x):
        return np.exp(-((x - 2 - 0.8 * t) ** 2) / (1 + 0.8 * t)) / np.sqrt(1 + 0.8 * t)

    table = table_of(np.linspace(0, 4, 5), np.linspace(-1, 10, 20), drifting, 0.01)
    result = fitted(table, "u_t = ...; u = 0 at x = -3, 12; u(0) = exp(-(x - 2)**2)")
    assert result.law == "advection-dispersion"
    assert_within_errors(result, {"D": 0.2, "v": 0.8})
    assert result.terms["u"] == pytest.approx({"u_xx": result.parameters["D"], "u_x": -result.parameters["v"]})


def test_each_named_law_is_the_sum_of_its_terms():
    table, rng, seen = table_of([0, 1], [0, 1], rod, 0), np.random.default_rng(0), set()
    for left in ("u_t", "u_tt"):
        system = posed_field(table, None, None, f"{left} = ...; u = 0 at edges", None, None, None, {})[1]
        point = {name: rng.uniform(1, 2) for name in ("u", "u_t", "u_x", "u_xx")}
        for law in laws_within(system):
            seen.add(law.law.name)
            signs = np.array([1, -1, -1] if "Fisher" not in law.law.name else [1, 1, -1])[: len(law.coefficients)]
            p = np.zeros(system.parameter_count)
            p[list(law.coefficients)] = signs * rng.uniform(1, 2, len(signs))
            values = point | dict(zip(law.system.constant_names, law.parameters(p), strict=True))

            def value_of(formula, values=values, system=system):
                return evaluate(system.domain.expanded(formula, system.states), values, np)

            terms = sum(p[index] * value_of(system.term(index)) for index in law.coefficients)
            assert value_of(law.system.known[-1]) == pytest.approx(terms)
    assert seen == {law.name for law in field_laws()}


def test_the_command_line_fits_reports_and_simulates_a_loggers_table(slab_table, cooled, tmp_path, capsys):
    slab_table.pivot(index="t", columns="x", values="u").set_axis(list("ABC"), axis=1).to_csv(tmp_path / "log.csv")
    arguments = ["--place", "A=0,B=0.5,C=0.9", "--equations", SLAB + "; air = 3", "--jobs", "1", "--json"]
    assert main(["train", str(tmp_path / "log.csv"), *arguments, "--out", str(tmp_path / "run")]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"]["h"] == pytest.approx(cooled.parameters["h"], rel=1e-3)
    assert {"report.html", "fit.png", "residuals.png"} <= {file.name for file in (tmp_path / "run").iterdir()}
    assert main(["simulate", str(tmp_path / "run"), "--start", "1", "--samples", "3"]) == 0
    rows = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(rows.u, slab(rows.t.to_numpy(), rows.x.to_numpy()), atol=0.03)


def test_a_scratch_assay_and_a_pumping_test_give_their_reference_values(outside_data):
    fisher = "u_t = D*u_xx + r*u*(1 - u/K); K = 1.7e-3; u_x = 0 at edges"
    assay = fitted(outside_data / "fields" / "CellDensity_10.csv", fisher, columns="AvgDens")
    assert assay.parameters == pytest.approx({"D": 310, "r": 0.0440}, rel=0.02)
    assert warned(assay, "lack_of_fit")
    wells = [outside_data / "fields" / f"piezometer_h{distance}.txt" for distance in (30, 90)]
    theis = "1440*Ss*u_t = k*(x*u_x)_x/x; 2*pi*x*7*k*u_x = 788 at x = 0.2; u = 0 at x = inf; u(0) = 0"
    assert fitted(wells, theis, x=[30, 90]).parameters == pytest.approx({"k": 66.089, "Ss": 2.541e-5}, rel=0.02)
