"""Input at the edge of what is possible gets an answer or a quick refusal, and a refusal's remedy works."""

import re

import numpy as np
import pytest

import torch_iip as iip
from torch_iip.cli import main
from torch_iip.models.equations import parse_equations

T = np.linspace(0, 10, 30)
X = 5 * np.exp(-0.4 * T) + np.random.default_rng(0).normal(0, 0.01, len(T))
DECAY = "x' = -k*x"


def parsed(text):
    system = parse_equations(text, ["x", "y"])
    return system.states, system.known, system.conditions


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("x'[t] == -k*x[t]", DECAY),
        ("x'[t] = -k*x[t]", DECAY),
        ("x' == -k*x; x(0) == 5", f"{DECAY}; x(0) = 5"),
        ("x'[t] == -k*x[t - 1]", "x' = -k*x(t - 1)"),
        ("x''[t] + w^2*Sin[x[t]] == 0; x'[0] == 0", "x'' + w**2*sin(x) = 0; x'(0) = 0"),
        ("{x'[t] == Max[y[t], 0],\n y'[t] == -Exp[x[t]], y[0] == 1}", "x' = max(y, 0); y' = -exp(x); y(0) = 1"),
    ],
)
def test_equations_may_be_written_as_in_mathematica(theirs, ours):
    assert parsed(theirs) == parsed(ours)


@pytest.mark.parametrize(
    ("before", "mistake", "meant"),
    [
        ("x'[t] == ", "-k x[t]", "-k*x"),
        ("", "x' != -k*x", DECAY),
        ("", "x' <- -k*x", DECAY),
        ("", "dx/dt ~ -k*x", DECAY),
        (f"{DECAY}; ", "x ~ 5", "x(0) = 5"),
        (f"{DECAY}; ", "x(0) ~ 5", "x(0) = 5"),
        (f"{DECAY}; ", "x += 5", "x += 5 at 0"),
        (f"{DECAY}; y' = k*x; ", "conserve x, y", "conserve x + y"),
        (f"{DECAY}; y' = k*x; ", "conserve x + y = 5", "conserve x + y"),
        (f"{DECAY}; y' = k*x; ", "conserve x" + " " * 19_000 + "y", "conserve x + y"),
    ],
    ids=lambda text: text[:20],
)
def test_the_text_that_a_refusal_offers_is_taken(before, mistake, meant):
    with pytest.raises(iip.InputError) as refusal:
        parsed(before + mistake)
    offered = re.search(r"[Ww]rite (.*)", str(refusal.value))[1]
    assert parsed(before + offered) == parsed(before + meant)


def test_a_left_side_that_can_have_no_value_is_not_offered_one():
    with pytest.raises(iip.InputError, match="Put a name alone on the left"):
        parsed(f"{DECAY}; 2*k ~ 5")


@pytest.mark.parametrize(
    "one", ["*".join(["exp(1e-9*x)"] * 90), "1" + "/(1 + 1e-9*x)" * 150, "1 + 1e-9*" + "x/(" * 90 + "x" + ")" * 90]
)
def test_a_long_or_deep_formula_is_fitted(one):
    assert iip.discover(X, T, equations=f"x' = -k*x*({one})").parameters["k"] == pytest.approx(0.4, rel=0.01)


def test_too_many_doses_in_all_are_refused():
    doses = "; ".join(f"x += 1 at {first}, {first + 1}, ..., {first + 999}" for first in range(300))
    with pytest.raises(iip.InputError, match="more than 100,000 jumps"):
        parsed(f"{DECAY}; {doses}")


def test_a_search_among_a_thousand_columns_is_refused():
    with pytest.raises(iip.InputError, match="1,001,000 candidates"):
        iip.discover(np.random.default_rng(0).normal(size=(30, 1000)), T)


@pytest.mark.parametrize("equations", [None, DECAY])
def test_a_number_too_large_to_square_is_named(equations):
    with pytest.raises(iip.InputError, match=r"'x' holds -1e\+300 at the time 10,"):
        iip.discover(np.append(X[:-1], -1e300), T, equations=equations)
    with pytest.raises(iip.InputError, match=r"time of 1e\+300"):
        iip.discover(X, np.append(T[:-1], 1e300), equations=equations)


def test_arrays_whose_newest_sample_comes_first_are_reversed():
    found = iip.observe(X[::-1], T[::-1])
    np.testing.assert_array_equal([found.runs[0].t, found.runs[0].values[:, 0]], [T, X])
    assert "reversed" in found.notes[0]


def test_a_tilde_is_the_home_folder_in_every_path(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    result = iip.discover(X, T, equations=DECAY, log_dir="~/events", checkpoint="~/steps")
    result.save("~/saved")
    assert iip.load("~/saved").parameters == result.parameters
    (home / "model.xml").write_text(result.to_sbml())
    assert iip.simulate("~/model.xml", [0, 1])["x"][1] == pytest.approx(5 * np.exp(-0.4), rel=0.01)
    (home / "model.txt").write_text("x' = -x; x(0) = 1")
    assert main(["simulate", "--equations=~/model.txt", "--until", "1"]) == main(["simulate", "~/saved"]) == 0
    assert list(tmp_path.iterdir()) == [home]
    assert {path.name for path in home.iterdir()} >= {"events", "steps", "saved", "model.xml", "model.txt"}


def test_the_column_that_a_refusal_offers_is_not_one_of_doses():
    with pytest.raises(iip.InputError, match="as in conc = A/V"):
        parse_equations("A' = -k*A; A += AMT; level = A/V", ["AMT", "conc"])
