"""What a release offered keeps working. The files beside this one were made by that release, and never change."""

import importlib
import inspect
import json
import operator
from pathlib import Path

import numpy as np
import pytest
import torch
from systems import predator_prey, solve

import torch_iip as iip
from torch_iip.cli import main

HERE = Path(__file__).parent
RELEASES = [json.loads(file.read_text()) for file in sorted(HERE.glob("interface*.json"))]
NAMES = list(dict.fromkeys(pair for release in RELEASES for pair in release["names"].items()))
FLAGS = [pair for release in RELEASES for pair in release["flags"].items()]


def spelt(parameter):
    """As in interface.json: `*` marks a keyword-only argument, and `...` a default that is no plain value."""
    name, default = "*" * (parameter.kind is parameter.KEYWORD_ONLY) + parameter.name, parameter.default
    if default is parameter.empty:
        return name
    return f"{name}={default!r}" if isinstance(default, int | float | str | None) else f"{name}=..."


@pytest.mark.parametrize(("place", "arguments"), NAMES, ids=[place for place, _ in NAMES])
def test_a_released_name_takes_its_arguments_in_order_with_their_defaults(place, arguments):
    module, name = place.split(":")
    value = operator.attrgetter(name)(importlib.import_module(module))
    if arguments is None:
        return
    parameters = inspect.signature(value).parameters.values()
    now = [spelt(p) for p in parameters if p.name != "self" and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    released = arguments.split(", ") if arguments else []
    positional = [argument for argument in released if not argument.startswith("*")]
    assert now[: len(positional)] == positional
    assert set(released) <= set(now)
    assert all("=" in argument for argument in set(now) - set(released))


@pytest.mark.parametrize(("command", "flags"), FLAGS)
def test_the_released_flags_are_offered(command, flags, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(flags.split()) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_a_search_saved_in_format_1_opens():
    loaded, t = iip.load(HERE / "format_1.npz"), np.linspace(0, 15, 60)
    assert loaded.equations == ["x' = 1.0046*x - 0.50118*x*y", "y' = 0.29814*x*y - 0.7955*y"]
    np.testing.assert_allclose(loaded.simulate([4, 1], t), solve(predator_prey, [4, 1], t), rtol=0.05)
    assert loaded.path.u.shape[1:] == (60, 2)


def test_a_written_model_saved_in_format_1_opens():
    loaded = iip.load(HERE / "format_1_written.npz")
    assert loaded.parameters == pytest.approx({"a": 1.0072, "b": 2.0115}, rel=1e-4)
    assert loaded.simulate([0], [0, 1])[1] == pytest.approx(2.0115 / 1.0072 * (1 - np.exp(-1.0072)), rel=1e-4)
    assert "Simulated R^2: x 0.9999" in str(loaded)
    assert (loaded.starts, loaded.neg_log_likelihood) == (None, None)
    assert iip.select(loaded.path).parameters == pytest.approx(loaded.parameters, rel=1e-3)


def test_a_file_of_format_2_opens():
    loaded = iip.load(HERE / "format_2.npz")
    assert loaded.parameters == pytest.approx({"a": 1.0072, "b": 2.0115}, rel=1e-4)
    assert (loaded.starts.tried, loaded.path.stages[-1].starts) == (16, 16)
    assert loaded.neg_log_likelihood == pytest.approx(-42.97, abs=0.01)


def test_an_experiment_saved_in_format_2_opens():
    loaded = iip.load(HERE / "format_2_experiment.npz")
    assert loaded.parameters == pytest.approx({"k": 0.5, "V[a]": 2, "V[b]": 4, "s": 0.01}, rel=0.25)
    assert loaded.statements[1:3] == ["steady state", "A += AMT"]
    assert loaded.path.observations.runs[1].censored.any()
    k = loaded.reactions["A -> 0"]
    assert loaded.of_run("b").simulate(None, [0, 2])[1, 0] == pytest.approx(8 * np.exp(-2 * k))


def test_a_network_saved_in_format_2_opens_and_forecasts():
    loaded = iip.load(HERE / "format_2_network.npz")
    assert loaded.reactions == pytest.approx({"A -> B": 1.0063, "B -> 0": 0.39832}, rel=1e-4)
    assert set(loaded.rivals[0].reactions) == {"A -> B", "B -> 0", "A -> 0"}
    low, high = loaded.forecast([9], (0.05, 0.95))[:, 0, 1]
    assert low < (np.exp(-0.4 * 9) - np.exp(-9)) / 0.6 < high < low + 0.02


def test_a_layer_and_a_result_that_were_pickled_whole_still_run():
    saved, t = torch.load(HERE / "whole.pt", weights_only=False), torch.tensor([0.0, 1.0]).double()
    expected = pytest.approx(2.0115 / 1.0072 * (1 - np.exp(-1.0072)), rel=1e-4)
    assert saved["layer"](torch.zeros(1).double(), t)[1].item() == expected
    assert saved["result"].simulate([0], t)[1].item() == expected
    assert saved["result"].to_scipy()(0.0, [0.0]) == pytest.approx(2.0115, rel=1e-4)
    assert "Simulated R^2: x 0.9999" in str(saved["result"])


def test_a_printed_result_with_every_kind_of_statement_that_was_pickled_whole_still_works():
    """It has a steady state, an input, a jump, stated noise and a prior on k, and its intervals had been computed."""
    saved = torch.load(HERE / "whole_experiment.pt", weights_only=False)
    result, model = saved["result"], saved["model"]
    assert result.statements == ["steady state with u = 0", "x += 3.0122 at 5.1", "sd(x) = 0.01561"]
    assert "0.4991 +/- 0.0026" in str(result)
    assert (result.confident, result.diagnostics) == (True, [])
    assert [each.name for each in result.path.system.constants if each.prior] == ["k"]
    states = [1.0053796, 2.82954743, 3.24112593]
    np.testing.assert_allclose(result.simulate(None, [0, 5, 10])[:, 0], states, rtol=1e-6)
    by_model = iip.odeint(model, torch.tensor(states[:1]).double(), torch.tensor([0, 5, 10]).double())
    np.testing.assert_allclose(by_model.detach()[:, 0], states, rtol=1e-4)
    # A result for one run starts with nothing cached. The noise level's interval is a profile's.
    afresh = result.of_run(result.path.observations.run_labels[0])
    assert afresh.intervals["k"] == pytest.approx((0.49377, 0.50435), rel=1e-4)
    assert afresh.intervals["s"] == pytest.approx((0.012578, 0.020086), rel=1e-3)
    values, neg_log_likelihood = result.profile("k")
    assert values[neg_log_likelihood.argmin()] == pytest.approx(0.49906, rel=1e-4)


@pytest.mark.parametrize("name", ["doubtful.npz", "doubtful.pt"])
def test_the_warnings_of_a_release_without_codes_become_diagnostics(name):
    result = iip.load(HERE / name) if name.endswith("npz") else torch.load(HERE / name, weights_only=False)
    assert [(each.code, each.severity) for each in result.diagnostics] == [
        ("unclassified", "doubt"),
        ("reading", "note"),
    ]
    assert result.warnings == [each.message for each in result.diagnostics]
    assert result.warnings[0].startswith("The data cannot determine a and b")
    assert not result.confident
    assert "This answer is in doubt" in str(result)


def test_a_named_law_saved_in_format_3_opens_and_forecasts():
    loaded = iip.load(HERE / "format_3.npz")
    assert (loaded.law, loaded.source, loaded.verdict.follows_data) == ("logistic growth", "Verhulst (1838)", True)
    assert loaded.parameters == pytest.approx({"r": 0.55, "K": 663}, rel=0.02)
    assert loaded.derived["doubling_time"] == pytest.approx(np.log(2) / loaded.parameters["r"])
    assert loaded.rivals[0].law == "Richards growth"
    low, high = loaded.forecast([20], (0.05, 0.95), draws=50)[:, 0, 0]
    assert low < 663 / (1 + 65 * np.exp(-0.55 * 20)) < high < low + 60


def test_a_dosing_table_with_every_kind_of_event_saved_in_format_4_opens():
    loaded = iip.load(HERE / "format_4.npz")
    assert loaded.equations == ["""A' = -where(sex == "male", 0.19978, 0.30053)*f - 0.01*A(t - 2)"""]
    assert loaded.statements[1:] == [
        "0 = A - f - 20*f/(10 + f) for f; f >= 0",
        "A(0) = 0",
        "A += AMT after 0.5 if CMT == 1",
        "A += 10 when A < 30 and t > 9",
    ]
    assert (loaded.parameters["half"], loaded.parameters["low[2]"]) == pytest.approx((3.4696, 13.356), rel=1e-4)
    # The second subject's samples at these times, which follow an infusion and its repeat.
    assert loaded.of_run(2).simulate(None, [0, 4, 13])[1:, 1] / 10 == pytest.approx([4.12, 2.20], abs=0.03)


def test_an_inversion_saved_in_format_4_opens():
    loaded = iip.load(HERE / "format_4_inversion.npz")
    assert (loaded.alpha, len(loaded.path), loaded.rule) == (0.03, 3, "generalised cross-validation")
    assert loaded.m[12].item() == pytest.approx(1.86556, rel=1e-5)
    assert loaded.parameters == pytest.approx({"cooling": 0.459932}, rel=1e-5)
    assert loaded.std_errors["cooling"] == pytest.approx(0.041951, rel=1e-4)
    assert "m[12]" in str(loaded)
    assert loaded.sample(20).min() == 0


def test_a_population_saved_in_format_5_opens():
    loaded = iip.load(HERE / "format_5_population.npz")
    assert loaded.covariates == {"CL": {"WT": pytest.approx(1.08907, rel=1e-5)}}
    assert loaded.variation == pytest.approx({"CL": 0.141297, "V": 0.121894}, rel=1e-5)
    assert loaded.correlations["V"]["CL"] == pytest.approx(-0.249543, rel=1e-5)
    assert loaded.individuals.CL["3"] == pytest.approx(1.65773, rel=1e-5)
    assert "sd(CL)" in str(loaded)


def test_fields_saved_in_format_5_open():
    written, found = (iip.load(HERE / f"format_5_{name}.npz") for name in ("written_field", "field"))
    assert written.parameters == pytest.approx({"D": 0.100946}, rel=1e-5)
    assert written.predict({"t": [2.0], "x": [0.0]}).u[0] == pytest.approx(1.1367, abs=1e-3)
    assert found.terms == {"u": {"u_xx": pytest.approx(0.100273, rel=1e-5)}}
    assert found.boundaries == ["u_x = 0 at x = 0", "u_x = 0 at x = 1"]
