import json
import subprocess
import sys

import numpy as np
import pytest
import sympy
import torch
import torchdiffeq
from scipy.integrate import solve_ivp
from systems import noisy, predator_prey, solve

import torch_iip as iip
from torch_iip.paper import BASIS, experiment

T = np.linspace(0, 15, 60)
DATA = noisy(solve(predator_prey, [4, 1], T), 0.03)
EQUATIONS = "x' = a*x + ...; y' = c*x*y - d*y; d >= 0"


@pytest.fixture(scope="module")
def result():
    return iip.discover(DATA, T, equations=EQUATIONS, basis="poly:2")


def test_a_new_process_loads_the_same_numbers(result, tmp_path):
    result.save(tmp_path)
    script = "import sys, torch_iip as iip; print(iip.load(sys.argv[1]).to_scipy()(0.0, [2.0, 3.0]).tolist())"
    printed = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, check=True).stdout
    assert json.loads(printed) == result.to_scipy()(0.0, [2.0, 3.0]).tolist()


def test_a_loaded_result_is_whole(result, tmp_path):
    result.save(tmp_path)
    loaded = iip.load(tmp_path)
    assert (str(loaded), loaded.to_dict()) == (str(result), result.to_dict())
    assert (loaded.path.system, loaded.path.stages) == (result.path.system, result.path.stages)
    for name in ("alphas", "m", "u", "adjoint"):
        assert torch.equal(getattr(loaded.path, name), getattr(result.path, name))
    np.testing.assert_array_equal(*(r.simulate([3, 2], T, quantiles=[0.1], draws=5) for r in (loaded, result)))
    assert iip.select(loaded.path).terms["x"] == pytest.approx(result.terms["x"], rel=1e-4)


def test_saving_never_replaces_a_result(result, tmp_path):
    result.save(tmp_path)
    before = (tmp_path / "result.npz").read_bytes()
    with pytest.raises(iip.InputError, match="already exists"):
        result.save(tmp_path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("result.npz", before)]


def test_a_missing_damaged_or_newer_file_is_named_as_such(result, tmp_path):
    with pytest.raises(iip.InputError, match="no saved result"):
        iip.load(tmp_path)
    result.save(tmp_path)
    file = tmp_path / "result.npz"
    file.write_bytes(file.read_bytes()[:-500])
    with pytest.raises(iip.InputError, match="damaged"):
        iip.load(tmp_path)
    np.savez(file, manifest=np.frombuffer(b'{"format": 99}', np.uint8))
    with pytest.raises(iip.InputError, match="Upgrade"):
        iip.load(tmp_path)


def test_a_callable_is_not_saved_but_can_be_given_again(tmp_path):
    basis = iip.Basis(torch.tanh, names=["g"])
    found = iip.discover(noisy(solve(lambda t, u: -np.tanh(u), [6], T), 0.01), T, basis=basis)
    found.save(tmp_path)
    assert iip.load(tmp_path).terms == found.terms
    with pytest.raises(iip.InputError, match="basis="):
        iip.load(tmp_path).simulate([1], T)
    np.testing.assert_array_equal(iip.load(tmp_path, basis).simulate([1], T), found.simulate([1], T))


def test_every_export_is_the_same_model(result):
    expected = result.simulate([3, 2], T)
    by_scipy = solve_ivp(result.to_scipy(), T[[0, -1]], [3, 2], t_eval=T, rtol=1e-10, atol=1e-10).y.T
    by_torch = torchdiffeq.odeint(result.model, torch.tensor([3.0, 2.0]).double(), torch.tensor(T)).detach()
    np.testing.assert_allclose(by_scipy, expected, rtol=1e-6)
    np.testing.assert_allclose(by_torch, expected, rtol=1e-4)
    x, y = sympy.symbols("x y")
    rates = [float(rate.subs({x: 3, y: 2})) for rate in result.to_sympy().values()]
    assert rates == pytest.approx(result.to_scipy()(0, [3, 2]), rel=1e-12)
    assert result.to_latex().count(r"\frac{d") == 2
    assert result._repr_latex_().startswith(r"$$\begin{aligned}")


def test_the_printed_equations_can_be_fed_back(result):
    again = iip.discover(DATA, T, equations="\n".join(result.equations))
    assert again.equations == result.equations
    assert again.r2 == pytest.approx(result.r2, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (([1], T), {}, "each of x, y"),
        (([1, np.nan], T), {}, "NaN"),
        (([1, 1], [0, 2, 1]), {}, "in order"),
        (([1, 1], T), {"quantiles": 95}, "between 0 and 1"),
        (([1, 1], T), {"inputs": {"u": 1}}, "inputs are: none"),
    ],
)
def test_bad_arguments_to_simulate_are_refused(result, arguments, options, words):
    with pytest.raises(iip.InputError, match=words):
        result.simulate(*arguments, **options)


def test_the_search_resumes_from_any_step_to_the_same_result(result, tmp_path):
    options = {"equations": EQUATIONS, "basis": "poly:2", "checkpoint": tmp_path}
    iip.discover(DATA, T, **options)
    for kept in range(len(list(tmp_path.glob("*.npz"))), 0, -2):
        for file in sorted(tmp_path.glob("*.npz"))[kept:]:
            file.unlink()
        assert iip.discover(DATA, T, **options).to_dict() == result.to_dict()
    with pytest.raises(iip.InputError, match="other data"):
        iip.discover(2 * DATA, T, **options)


def test_the_papers_method_resumes_from_its_last_alpha(tmp_path):
    data = experiment()

    def fit():
        options = {"alphas": np.logspace(0, -1, 6), "checkpoint": tmp_path, "progress": False}
        return iip.HomotopyTrainer(iip.BasisDynamics(BASIS), **options).fit(data.d, data.t)

    unbroken = fit()
    entries = sorted(tmp_path.glob("*.npz"))
    stamps = [file.stat().st_mtime_ns for file in entries[:3]]
    for file in entries[3:]:
        file.unlink()
    resumed = fit()
    assert torch.equal(resumed.m, unbroken.m)
    assert torch.equal(resumed.adjoint, unbroken.adjoint)
    assert [file.stat().st_mtime_ns for file in entries[:3]] == stamps
