"""The benchmark of short series must judge a law by its solutions, and simulate the same series from the same seed."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

LOGISTIC = "x' = r*x*(1 - x/K)"
RICHARDS = "x' = r*x*(1 - (x/K)**n)"
TWO_COMPARTMENTS = "x' = -(k10 + k12)*x + k21*p; p' = k12*x - k21*p; p(0) = 0"
SIR = "S' = -b*S*I; I' = b*S*I - g*I"


@pytest.fixture
def series(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts" / "benchmarks")
    return importlib.import_module("series")


def is_accepted(series, law, columns=("x",), inputs=(), form=(), equations=()):
    data = pd.DataFrame({name: [1990.0, 2000.0] for name in ("t", *columns, *inputs)})
    return series.is_accepted(
        SimpleNamespace(form=form, equations=equations), series.Case("case", "law", data, (law,), inputs)
    )


@pytest.mark.parametrize(
    ("form", "law", "expected"),
    [
        ("x' = a*x - b*x**2", LOGISTIC, True),
        ("x' = x*(a - b*log(x))", "x' = r*x*log(K/x)", True),
        ("slow' = -b*slow; fast' = -a*fast; x = fast + slow", TWO_COMPARTMENTS, True),
        ("x' = -a*x/(b + t - 1990.0)", "x' = -k*x**n", True),
        ("x' = w; w' = g - c*w*abs(w)", "x' = v; v' = -g + c*v**2", True),
        (RICHARDS, LOGISTIC, False),
        (LOGISTIC, RICHARDS, False),
        ("x' = r*x*log(K/x)", LOGISTIC, False),
        ("x' = -v*x/(K + x)", "x' = -k*x", False),
        # Both are parabolas, but only until the tank is empty.
        ("x' = v; v' = g", "x' = -k*sqrt(x - h)", False),
    ],
)
def test_a_named_answer_is_judged_by_the_solutions_of_its_form(series, form, law, expected):
    assert is_accepted(series, law, form=form.split("; ")) is expected


@pytest.mark.parametrize(
    ("equations", "law", "columns", "expected"),
    [
        (["x' = 2*x - 3.1e-05*x**2"], LOGISTIC, ("x",), True),
        (["x' = 0.001 + 2*x - 3.1e-05*x**2"], LOGISTIC, ("x",), False),
        (["x' = -0.1*x**1.54"], "x' = -k*x**n", ("x",), True),
        (["x' = 0"], "x' = -k", ("x",), False),
        (["I' = 0.02*I*S - 3.2*I", "S' = -0.02*I*S"], SIR, ("S", "I"), True),
        (["I' = 0.03*I*S - 3.2*I", "S' = -0.02*I*S"], SIR, ("S", "I"), False),
    ],
)
def test_an_answer_with_no_name_has_its_numbers_freed(series, equations, law, columns, expected):
    assert is_accepted(series, law, columns, equations=equations) is expected


def test_an_input_may_not_have_an_equation(series):
    law, rate = "x' = (A - x)/tau + b*u", "x' = 4.1 - 0.2*x + 0.7*u"
    assert is_accepted(series, law, inputs=("u",), equations=[rate])
    assert not is_accepted(series, law, inputs=("u",), equations=[rate, "u' = 0"])


def test_a_simulated_series_depends_on_its_seed_alone(series):
    forward = [series.simulated_series(seed).data for seed in range(20)]
    backward = [series.simulated_series(seed).data for seed in reversed(range(20))]
    assert all(a.equals(b) for a, b in zip(forward, reversed(backward), strict=True))
    assert all(np.isfinite(data).all(axis=None) for data in forward)
    assert len({data.iloc[-1, 0] for data in forward}) == 20
