import libsbml
import numpy as np
import pandas as pd
import pytest

import torch_iip as iip
from torch_iip.cli import main

roadrunner = pytest.importorskip("roadrunner")
T = np.linspace(0, 10, 41)


def in_roadrunner(text, t, selections):
    document = libsbml.readSBMLFromString(text)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    return np.array(runner.simulate(times=list(t), selections=selections))


@pytest.mark.parametrize(
    "text",
    [
        "x' = -\u03b2*x + u; x(0) = 1",
        "x' = -k*x + where(t < 3.1, 1, min(x, 0.2)) + step(t - 6.1)*abs(sin(t)) + log10(2 + sign(x)); x(0) = 1",
        "x <-> time : k, 0.3; time(0) = 0; x(0) = 1; time += AMT; x += -x/2 at 2.1, 5.1; x += 1 at 2.1",
        "x'' = -k*x - x' + u; steady state with u = 2",
    ],
)
@pytest.mark.parametrize("interpolation", ["smooth", "held"])
def test_an_exported_model_has_the_same_curves_in_libroadrunner(text, interpolation):
    table = pd.DataFrame({"t": T + 0.05 * (T > 0), "x": np.exp(-T / 3), "u": np.cos(T), "AMT": 2.0 * (T == 4)})
    result = iip.discover(table, equations=text, interpolation=interpolation, noise=1.0)
    selections = [f"[{state}_]" if state == "time" else f"[{state}]" for state in result.states]
    np.testing.assert_allclose(in_roadrunner(result.to_sbml(), T, selections), result.simulate(None, T), atol=1e-6)


def test_a_found_model_that_starts_late_exports_and_reads_back(tmp_path, capsys):
    result = iip.discover(np.exp(-T / 3) + np.exp(-T), 1900 + T, basis="x, exp(1900 - t)")
    expected = result.simulate(None, 1900 + T)
    np.testing.assert_allclose(in_roadrunner(result.to_sbml(), T, ["[x]"]), expected, atol=1e-7)
    (file := tmp_path / "model.xml").write_text(result.to_sbml())
    assert main(["simulate", "--equations", str(file), "--until", "10", "--samples", "41"]) == 0
    np.testing.assert_allclose(
        np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")[:, 1:], expected, atol=1e-7
    )
