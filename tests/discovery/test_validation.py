import json

import numpy as np
import pandas as pd
import pytest
from systems import solve

import torch_iip as iip
from torch_iip.cli import main

T = np.linspace(0, 20, 200)
SPRING = "x' = v; v' = -k*x - c*v + u"


def record(push, start, seed, t=T):
    x = solve(lambda t, s: [s[1], -4 * s[0] - 0.3 * s[1] + push(t)], start, t)[:, 0]
    return pd.DataFrame({"t": t, "u": push(t), "x": x + np.random.default_rng(seed).normal(0, 0.01, len(t))})


@pytest.fixture(scope="module")
def fitted():
    return iip.discover(record(np.sin, [1, 0], 0), equations=SPRING)


def test_the_true_model_misses_other_data_by_their_noise_from_a_hidden_start(fitted):
    test = record(lambda t: np.cos(1.7 * t), [-1, 2], 1)
    validation = fitted.validate(test)
    assert validation.rmse["x"] == pytest.approx(0.01, rel=0.25)
    assert validation.r2["x"] == pytest.approx(1 - validation.rmse["x"] ** 2 / test.x[50:].var(ddof=0))


def test_no_sample_after_the_opening_steers_the_simulation(fitted):
    test = record(np.cos, [0, 1], 1)
    shifted = fitted.validate(test.assign(x=test.x + 3.0 * (test.index >= 50)))
    np.testing.assert_allclose(shifted.simulated, fitted.validate(test).simulated, atol=1e-4)
    assert shifted.rmse["x"] == pytest.approx(3, rel=0.01)


def test_a_missing_column_is_named(fitted):
    with pytest.raises(iip.InputError, match="lack u"):
        fitted.validate(record(np.cos, [0, 1], 1).drop(columns="u"))


def test_a_simulation_that_blows_up_has_an_infinite_error_and_says_why():
    t = np.linspace(0, 0.5, 60)
    validation = iip.discover(1 / (1 - t), t, equations="x' = k*x**2").validate(
        1 / (1 - np.minimum(T / 10, 0.6)), T / 10
    )
    assert validation.rmse == {"x": np.inf}
    assert "blows up" in str(validation)
    assert validation.to_dict()["rmse"] == {"x": None}


def test_the_command_line_reports_the_test_with_a_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    record(np.sin, [1, 0], 0).to_csv("train.csv", index=False)
    record(np.cos, [0, 1], 1).to_csv("test.csv", index=False)
    assert main(["train", "train.csv", "--equations", SPRING, "--test", "test.csv", "--out", "run", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["validation"]["rmse"]["x"] == pytest.approx(0.01, rel=0.25)
    assert (tmp_path / "run" / "validation.png").stat().st_size > 5000
    assert "RMSE" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_a_band_limited_input_with_four_samples_a_cycle_leaves_the_gain_unbiased():
    rng, t = np.random.default_rng(0), np.arange(400.0)
    frequencies, phases = np.linspace(0.1, 1.6, 25), rng.uniform(0, 2 * np.pi, 25)
    waves = np.exp(1j * (np.outer(t, frequencies) + phases))
    x = (waves @ (2 / (1j * frequencies + 0.7))).real + rng.normal(0, 0.01, len(t))
    result = iip.discover(pd.DataFrame({"t": t, "u": waves.real.sum(1), "x": x}), equations="x' = -a*x + b*u")
    assert result.parameters == pytest.approx({"a": 0.7, "b": 2}, rel=1e-3)
