import io
import json
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from systems import PREDATOR_PREY, noisy, predator_prey, solve, support
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_iip as iip
from torch_iip.cli import main
from torch_iip.homotopy import descent

SCRIPT = Path(__file__).resolve().parents[1] / "scripts" / "train.py"
T = np.linspace(0, 15, 80)


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y = noisy(solve(predator_prey, [4, 1], T), 0.03).T
    pd.DataFrame({"t": T, "x": x, "y": y}).to_csv("prey.csv", index=False)
    return "prey.csv"


def test_training_prints_one_json_object_and_fills_a_new_folder(table, capsys):
    assert main(["train", table, "--basis", "poly:2", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    keys = "format states equations terms parameters std_errors noise r2 rivals ladder warnings"
    assert set(keys.split()) <= set(printed)
    assert support(printed["terms"]) == support(PREDATOR_PREY)
    (folder,) = Path("runs").iterdir()
    assert {"fit.png", "path.png", "report.html", "result.json"} <= {file.name for file in folder.iterdir()}
    assert iip.load(folder).to_dict() == printed
    assert "coefficients of x'/x*y" in EventAccumulator(str(folder)).Reload().Tags()["scalars"]


def test_without_data_the_papers_first_experiment_is_solved(tmp_path, capsys):
    assert main(["train", "--out", str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["terms"]["x"] == pytest.approx({"cos(x)": 1, "cos(2*x)": -1}, abs=0.15)
    assert iip.load(tmp_path).path.m.shape == (100, 6, 1)


def test_equations_come_from_a_file_and_a_forecast_from_the_folder(table, capsys):
    Path("model.txt").write_text("x\u2019 = a*x - b*x*y  # prey\r\ny' = c*x*y - d*y\r\n", encoding="utf-16")
    assert main(["train", table, "--equations", "model.txt", "--out", "run"]) == 0
    assert capsys.readouterr().out.splitlines()[:2] == iip.load("run").equations
    assert main(["simulate", "run", "--u0", "3", "2", "--until", "5", "--samples", "11", "--band", "0.9"]) == 0
    forecast = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(forecast[["x", "y"]], solve(predator_prey, [3, 2], np.linspace(0, 5, 11)), rtol=0.03)
    assert ((forecast.x_low < forecast.x) & (forecast.x < forecast.x_high))[1:].all()


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("t,x\n0,1\nNaN,2\n2,3\n3,4\n", [], "time"),
        ("t,x\n0,1\n2,2\n1,3\n3,4\n", [], "order"),
        ("\x00\x01\x02", [], "bad.csv"),
        (None, [], "bad.csv"),
        ("t,x\n0,1\n1,2\n2,3\n", ["--basis", "spline:3"], "unknown basis"),
        ("t,x\n0,1\n1,2\n2,3\n", ["--names", "a,b"], "one name for each"),
        ("t,x\n0,1\n1,2\n2,3\n", ["--noise", "loud"], "absolute"),
        ("t,x\n0,1\n1,2\n2,3\n", ["--equations", "absent.txt"], "readable file"),
        ("t,x\n0,1\n1,2\n2,3\n", ["--method", "landweber"], "--basis"),
        ("t,x\n0,1\n1,2\n2,3\n", ["--basis", "laws:astrology"], "growth"),
        ("t,x\n0,1\n1,2\n2,3\n", ["--laws", "absent.toml"], "absent.toml"),
        ("t,x\n0,1\n1,2\n2,3\n", ["--basis", "laws", "--method", "landweber"], "no named laws"),
        ("t,x\n0,1\n1,2\n2,3\n", ["--out", "bad.csv"], "another folder"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_no_folder(tmp_path, monkeypatch, capsys, content, options, words):
    monkeypatch.chdir(tmp_path)
    if content is not None:
        Path("bad.csv").write_text(content)
    assert main(["train", "bad.csv", "--json", *options]) == 2
    captured = capsys.readouterr()
    assert captured.out == ""
    assert words in captured.err
    assert not Path("runs").exists()


def test_headers_that_look_like_code_stay_text_in_every_output(table, capsys):
    Path(table).write_text(Path(table).read_text().replace("t,x,y", "t,<script>alert(1)</script>,=1+1"))
    assert main(["train", table, "--basis", "poly:1", "--out", "run", "--json"]) == 0
    assert all(name.isidentifier() for name in json.loads(capsys.readouterr().out)["states"])
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;alert(1)" in page
    assert "<script>alert" not in page
    assert main(["simulate", "run"]) == 0
    assert all(cell.isidentifier() for cell in capsys.readouterr().out.splitlines()[0].split(","))


def test_a_driven_model_with_a_hidden_state_is_reported_and_forecast_under_new_inputs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def response(force):
        return solve(lambda t, u: [u[1], force(t) - 2 * u[0] - 0.5 * u[1]], [0, 0], T)

    pd.DataFrame({"t": T, "x": noisy(response(np.sin)[:, 0], 0.01), "f": np.sin(T)}).to_csv("driven.csv", index=False)
    pd.DataFrame({"t": T, "f": np.cos(T / 2)}).to_csv("new.csv", index=False)
    assert main(["train", "driven.csv", "--equations", "x' = v; v' = f - k*x - c*v", "--out", "run"]) == 0
    assert "v (not measured)" in Path("run/report.html").read_text(encoding="utf-8")
    capsys.readouterr()
    assert main(["simulate", "run", "--u0", "0", "0", "--samples", "80", "--inputs", "new.csv"]) == 0
    forecast = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(forecast[["x", "v"]], response(lambda t: np.cos(t / 2)), atol=0.02)
    by_layer = iip.odeint(iip.load("run").model, torch.zeros(2).double(), torch.tensor(T), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(by_layer.detach(), response(np.sin), atol=0.02)


def test_a_numerical_failure_exits_with_1(table, capsys):
    assert main(["train", table, "--basis", "poly:3", "--method", "landweber"]) == 1
    assert "alpha" in capsys.readouterr().err


def test_another_runs_folder_is_left_alone(table, capsys):
    assert main(["train", table, "--basis", "poly:1", "--out", "run"]) == 0
    before = {file: file.read_bytes() for file in Path("run").rglob("*") if file.is_file()}
    assert main(["train", table, "--basis", "poly:2", "--out", "run"]) == 2
    assert "left as it is" in capsys.readouterr().err
    assert {file: file.read_bytes() for file in Path("run").rglob("*") if file.is_file()} == before


@pytest.mark.parametrize("name", ["parameters.tsv", "result.json", "fit.png", "report.html", "checkpoint/00000.npz"])
def test_a_file_of_the_users_in_the_folder_is_refused_and_left_as_it_is(table, capsys, name):
    own = Path("run", name)
    own.parent.mkdir(parents=True)
    own.write_text("mine")
    assert main(["train", table, "--basis", "poly:1", "--out", "run"]) == 2
    assert f"{own} already exists" in capsys.readouterr().err
    assert [(file, file.read_text()) for file in Path("run").rglob("*") if file.is_file()] == [(own, "mine")]


@pytest.mark.parametrize(
    "failing", ["results.result.Result.to_dict", "results.run_folder.png", "results.run_folder.report_page"]
)
def test_a_run_whose_report_fails_is_saved_and_the_same_command_finishes_it(table, capsys, failing):
    command = ["train", table, "--basis", "poly:2", "--out", "run", "--json"]
    with patch(f"torch_iip.{failing}", side_effect=MemoryError), pytest.raises(MemoryError):
        main(command)
    assert "The result is saved in run" in capsys.readouterr().err
    assert support(iip.load("run").terms) == support(PREDATOR_PREY)
    Path("run/fit.png").write_text("mine")
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out) == json.loads(Path("run/result.json").read_text())
    assert Path("run/report.html").exists()
    assert Path("run/fit.png").read_text() == "mine"


def test_an_oral_dose_whose_rivals_have_other_states_is_printed_and_reported(tmp_path, capsys):
    t = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    level = 10 * (np.exp(-0.08 * t) - np.exp(-1.5 * t)) + np.random.default_rng(0).normal(0, 0.5, len(t))
    pd.DataFrame({"t": t, "c": level}).to_csv(tmp_path / "oral.csv", index=False)
    assert main(["train", str(tmp_path / "oral.csv"), "--out", str(tmp_path)]) == 0
    result = iip.load(tmp_path)
    assert any(len(rival.terms) != len(result.terms) for rival in result.rivals)
    assert result.equations[0] in capsys.readouterr().out
    assert 'id="rivals"' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_killed_run_resumes_to_the_result_of_an_unbroken_one(table, capsys):
    process = subprocess.Popen([sys.executable, SCRIPT, table, "--out", "run"], stderr=subprocess.DEVNULL)
    while process.poll() is None and not Path("run/checkpoint/00004.npz").exists():
        time.sleep(0.005)
    process.kill()
    process.wait()
    assert Path("run/checkpoint/00004.npz").exists()
    assert main(["train", table, "--out", "run", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == iip.discover(table).to_dict()


def test_compile_reaches_the_kernel_of_the_papers_descent():
    with patch.object(descent, "descend", wraps=descent.descend) as kernel:
        main(["compile"])
    assert kernel.called
