import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import torch_iip as iip
from torch_iip.diagnostics import Code, diagnose
from torch_iip.results import run_folder, typeset

DOUBT = diagnose(Code.LACK_OF_FIT, "?")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """A driven decay, whose names are also those of Python's module and of the exported function's argument."""
    path, t = tmp_path_factory.mktemp("data") / "a.csv", np.linspace(0, 4, 30)
    level = 2 - np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.01, 30)
    np.savetxt(path, np.c_[t, level, 1 + 0 * t], delimiter=",", header="Time (h),math (mM),state", comments="")
    return iip.discover(path, equations="math' = a*sqrt(state) - k*math")


def shape(markup):
    """Its text, with the structure that sets it."""

    def spelt(node):
        inner = [spelt(child) for child in node]
        if node.tag in ("mfrac", "msup", "msub", "msqrt"):
            return f"{node.tag[1:]}[{'|'.join(inner)}]{node.tail or ''}"
        return (node.text or "") + "".join(inner) + (node.tail or "")

    return spelt(ElementTree.fromstring(f"<p>{markup}</p>")).replace("\u2212", "-").replace(" ", "")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("x' = -2*x**2/(1 + y) - 3", "frac[dx|dt]=-frac[2sup[x|2]|1+y]-3"),
        ("z = 2*(a - (b + c))*(-x)**3", "z=2(a-(b+c))sup[(-x)|3]"),
        ("u_t = 1e-05*u_xx + sqrt(theta)", "sub[u|t]=1\u00d7sup[10|-5]sub[u|xx]+sqrt[\u03b8]"),
        ("u_t = (D*u_x)_x", "sub[u|t]=sub[(Dsub[u|x])|x]"),
        ("u_x = 0 at x = 2", "sub[u|x]=0atx=2"),
        ("y = -ka*g + k*g", "y=-ka\u22c5g+kg"),
        ("head_t = head_xx", "sub[head|t]=sub[head|xx]"),
        ("2 A + B -> 0 : 0.5", "2A+B\u27f6\u22050.5"),
        ("x = <img src=x>", "x=<imgsrc=x>"),
    ],
)
def test_a_typeset_line_keeps_its_meaning(line, expected):
    assert shape(typeset.line(line)) == expected


def test_another_optimum_of_a_given_model_is_shown_with_its_values(result):
    other = replace(result._findings.chosen, weight=0.5, equations=["math' = -3*math"], parameters={"a": 0, "k": 3})
    text = " ".join(
        str(iip.Result(result.path, replace(result._findings, rivals=[other], diagnostics=(DOUBT,)))).split()
    )
    assert "50.0% Another optimum: a = 0, k = 3 math' = -3*math" in text
    assert "It was given, and no other was tried." in text


@pytest.mark.parametrize(
    ("size", "r2", "is_shown"), [(1, 0.9, True), (1, 0.0, False), (3, 0.99, True), (3, 0.9501, False)]
)
def test_the_pareto_front_is_printed_only_if_it_offers_a_choice(result, size, r2, is_shown):
    chosen = replace(result._findings.chosen, size=2, r2={"math": 0.95})
    other = replace(chosen, size=size, r2={"math": r2}, equations=["math' = 1"])
    findings = replace(result._findings, chosen=chosen, ladder=[chosen, other], diagnostics=(DOUBT,))
    assert ("Pareto front" in str(iip.Result(result.path, findings))) == is_shown


def test_the_python_source_simulates_the_model(result):
    exec(result.to_python(), scope := {})
    t = np.linspace(0, 4, 5)
    theirs = solve_ivp(scope["rate"], (0, 4), [1.0], t_eval=t, args=(lambda _: 4.0,), rtol=1e-9).y.T
    assert_allclose(theirs, result.simulate([1.0], t, inputs={"state": 4}), rtol=1e-5)


def test_the_plot_has_the_users_labels_and_shows_in_a_script_and_in_a_notebook(result):
    figure = result.plot()
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("Time (h)", "math (mM)")
    assert pyplot.gcf() is figure
    assert figure._repr_png_().startswith(b"\x89PNG")
    pyplot.close(figure)
    assert result.to_latex() in result._repr_markdown_()


def test_the_report_has_the_intervals_and_profiles(result, tmp_path):
    run_folder.finish(tmp_path, result)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    shown = np.array(re.findall(r">([\d.]+) to ([\d.]+)<", page), float)
    assert_allclose(shown, [result.intervals[name] for name in result.parameters], rtol=5e-3)
    assert 'id="profiles-figure"' in page
