"""What is printed, drawn, saved and resumed, in Python and on the command line."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from inverse_models import Identity, Linear, Rod, rod_data
from matplotlib import pyplot
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_iip as iip
from torch_iip.cli import main
from torch_iip.inverse.minimiser import ProximalMinimiser
from torch_iip.module_command import _array
from torch_iip.penalties import L1, Tikhonov, TotalVariation

SOURCE = """
import torch
import torch_iip as iip


class Rod(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.m = torch.nn.Parameter(torch.zeros(30, dtype=torch.float64))
        self.guess = torch.zeros(30, dtype=torch.float64)
        self.mixed = iip.penalties.L1() + 0.5 * iip.penalties.Tikhonov()

    def residual(self, u, m):
        return 0.5 * u + 0.1 * u**3 - torch.nn.functional.pad(u, (1, 1)).diff(2) - m
"""


@pytest.fixture(scope="module")
def result():
    return iip.invert(Rod(), rod_data())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rod.py").write_text(SOURCE)
    np.save("data.npy", rod_data().numpy())
    return tmp_path


def test_the_summary_lists_what_is_clearly_not_zero(result):
    assert re.findall(r"m\[\d+\]", str(result)) == ["m[12]"]
    assert f"{result.m[12]:.3f} +/- {result.std_errors['m'][12]:.2g}" in str(result)
    assert f"Alpha: {result.alpha:.4g}, chosen among {len(result.path)}" in str(result)


@pytest.mark.parametrize("way", ["file", "pickle"])
def test_a_result_comes_back_whole(result, way, tmp_path):
    result.save(tmp_path)
    loaded = iip.load(tmp_path) if way == "file" else pickle.loads(pickle.dumps(result))
    assert (str(loaded), loaded.to_dict()) == (str(result), result.to_dict())
    assert all(torch.equal(getattr(loaded.path, name), getattr(result.path, name)) for name in ("m", "u", "adjoint"))
    np.testing.assert_allclose(loaded.sample(4000).std(0), result.std_errors["m"], rtol=0.1)
    with pytest.raises(iip.InputError, match="exists"):
        loaded.save(tmp_path)


def test_m_is_drawn_as_a_line_an_image_or_a_mesh():
    data = np.random.default_rng(0).standard_normal(12)
    line = iip.invert(Identity(12), data, Tikhonov(), 1.0, alphas=1)
    image = iip.invert(Linear(np.eye(12), (3, 4)), data, Tikhonov(), 1.0, alphas=1)
    points = np.random.default_rng(1).random((12, 2))
    np.testing.assert_allclose(line.plot().axes[0].lines[0].get_ydata(), data / 2)
    np.testing.assert_allclose(image.plot().axes[0].images[0].get_array(), data.reshape(3, 4) / 2)
    np.testing.assert_allclose(line.plot(points).axes[0].collections[0].get_array(), data / 2)
    with pytest.raises(iip.InputError, match="12 entries for 13 points"):
        line.plot(np.r_[points, [[2, 2]]])
    pyplot.close("all")


def test_tensorboard_gets_the_path_and_the_answer(tmp_path):
    result = iip.invert(Rod(), rod_data(), L1(), alphas=[1, 0.1, 0.01], log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [each.value for each in events.Scalars("path/terms")] == result.path.m.count_nonzero(1).tolist()
    assert {"answer/2 path", "answer in detail/solution", "answer in detail/l-curve"} <= set(events.Tags()["images"])
    assert b"m[12]" in events.Tensors("answer/text_summary")[0].tensor_proto.string_val[0]


def test_a_killed_run_resumes_to_the_same_answer(result, tmp_path, monkeypatch):
    run, calls = ProximalMinimiser.run, []

    def counted(*args, **kwargs):
        calls.append(None)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return run(*args, **kwargs)

    monkeypatch.setattr(ProximalMinimiser, "run", counted)
    with pytest.raises(KeyboardInterrupt):
        iip.invert(Rod(), rod_data(), checkpoint=tmp_path)
    resumed = iip.invert(Rod(), rod_data(), checkpoint=tmp_path)
    assert len(calls) == len(result.path) + 2  # the one that was killed, and the refinement of the choice
    np.testing.assert_allclose(resumed.path.m, result.path.m, atol=1e-9)

    for other in ({"model": Rod(unit=2.0)}, {"data": rod_data(seed=1)}, {"penalty": TotalVariation(weights=[2.0])}):
        with pytest.raises(iip.InputError, match="belongs to a run with"):
            iip.invert(**{"model": Rod(), "data": rod_data(), **other}, checkpoint=tmp_path)


def test_the_command_line_writes_the_report_with_its_slider_on_the_answer(folder, capsys):
    command = ["train", "data.npy", "--module", "rod.py:Rod", "--alphas", "1,0.03,0.0001", "--out", "run"]
    assert main(command) == 0
    loaded, page = iip.load("run"), (folder / "run" / "report.html").read_text()
    assert capsys.readouterr().out == f"{loaded}\n"
    assert (loaded.alpha, np.load("run/m.npy").argmax()) == (0.03, 12)
    assert re.search(r'id="slider".* max="2" value="1"', page)
    assert re.findall(r'class="wide frame"( hidden)?', page) == [" hidden", "", " hidden"]
    assert main(command) == 0
    assert main([*command, "--bounds=0,"]) == 2
    assert main(["simulate", "run"]) == main(["predict", "run", "data.npy"]) == 2
    assert capsys.readouterr().err.count("holds an inversion") == 2


@pytest.mark.parametrize(("shape", "delimiter"), [((30, 1), " "), ((1, 30), ",")])
def test_a_text_file_may_start_and_end_with_a_missing_datum(folder, shape, delimiter):
    data = rod_data().numpy().copy()
    data[[0, 1, -1]] = np.nan
    np.savetxt("data.txt", data.reshape(shape), delimiter=delimiter)
    assert _array(Path("data.txt")).ravel() == pytest.approx(data, nan_ok=True)


def test_the_command_line_reads_a_table_and_every_setting(folder, capsys):
    rows = [f"{place};{value!r}".replace(".", ",") for place, value in enumerate(rod_data().tolist())]
    Path("data.csv").write_text("\n".join(["place;heat", *rows]))
    np.save("noise.npy", noise := np.linspace(0.01, 0.02, 30))
    settings = ["--penalty", "mixed", "--noise", "noise.npy", "--bounds=0,", "--state-bounds=,1", "--alphas", "50"]
    assert main(["train", "data.csv", "--columns", "heat", "--module", "rod.py:Rod", "--json", *settings]) == 0
    expected = iip.invert(Rod(), rod_data(), L1() + Tikhonov() / 2, noise, (0, None), (None, 1), 50)
    assert json.loads(capsys.readouterr().out)["m"] == pytest.approx(expected.m.tolist())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data.npy --module rod.py", "rod.py:Rod"),
        ("data.npy --module rod.py:Bar", "defines no Bar"),
        ("data.npy --module rod.py:torch", "no torch module"),
        ("data.npy --module rod.py:Rod --basis poly:2", "--basis"),
        ("data.npy --module rod.py:Rod --penalty l3", "tikhonov"),
        ("data.npy --module rod.py:Rod --bounds 0", "LOW,HIGH"),
        ("none.npy --module rod.py:Rod", "Cannot read"),
        ("--module rod.py:Rod", "one DATA file"),
        ("data.npy --penalty tv", "Give --module"),
    ],
)
def test_the_command_line_names_what_is_wrong(arguments, message, folder, capsys):
    assert main(["train", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "runs").exists()
