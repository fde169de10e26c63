import runpy
from pathlib import Path

import pandas as pd
import pytest
import torch
import torchdiffeq

import torch_iip as iip
from torch_iip.paper import BASIS, TRUTHS, experiment

SCRIPT = str(Path(__file__).parents[1] / "scripts" / "paper_experiments.py")


@pytest.mark.parametrize("truth", TRUTHS)
def test_the_data_solve_the_true_equation(truth):
    data, model = experiment(truth), iip.BasisDynamics(BASIS, dtype=torch.float64)
    with torch.no_grad():
        model.m.copy_(data.m)
        u = torchdiffeq.odeint(model, data.u0, data.t, rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(data.u, u, rtol=0, atol=1e-6)


def test_the_noise_is_seeded_and_has_the_size_asked_for():
    data = experiment("m2", 0.2, seed=1)
    assert torch.equal(data.d, experiment("m2", 0.2, seed=1).d)
    assert not torch.equal(data.d, experiment("m2", 0.2, seed=2).d)
    assert (data.d - data.u).std().item() == pytest.approx(0.2, rel=0.25)


@pytest.mark.parametrize("arguments", [{"truth": "m3"}, {"sigma": -1}, {"seed": -1}])
def test_an_experiment_that_cannot_be_made_is_refused(arguments):
    with pytest.raises(iip.InputError, match=next(iter(arguments))):
        experiment(**arguments)


def test_the_script_writes_the_table_and_four_figures(tmp_path, capsys):
    runpy.run_path(SCRIPT)["main"](["--trials", "1", "--jobs", "1", "--max-iter", "1", "--out", str(tmp_path)])
    trials, printed = pd.read_csv(tmp_path / "trials.csv"), capsys.readouterr().out
    assert len(trials) == trials.seed.nunique() == 6
    assert f"| m | m1 | here  | {trials.m[0]:.3f}" in printed
    assert "using the true coefficients" in printed
    assert {file.stem for file in tmp_path.glob("*.png")} == {"data", "violins", "paths", "semi_convergence"}


def test_the_script_refuses_zero_trials():
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(SCRIPT)["main"](["--trials", "0"])
