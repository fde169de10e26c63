"""What the statements mean, with no fit."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torch_iip as iip
from torch_iip.formulas.expression import evaluate
from torch_iip.models.equations import parse_equations


def rates(text, columns=("x",), **values):
    system = parse_equations(text, columns)
    return {state: float(evaluate(rate, values, np)) for state, rate in zip(system.states, system.known, strict=True)}


@pytest.mark.parametrize(
    "text",
    [
        "dx/dt = -k*x^2",
        "d/dt(x) = -k*x**2",
        "d/dt x = -k*x\u00b2",
        "dx(t)/dt = -k*x(t)^2",
        "d(x)/dt = -k*x^2",
        "x'(t) = -k*x(t)*x(t)",
        "x' + k*x^2 = 0",
        "0 = 2*dx/dt + 2*k*x^2",
        "x' = -loss*x; loss = k*x",
        "2 x -> x : k",
        "x => 0 : k*x^2",
        "2x \u2192 \u2205 : k/2",
    ],
)
def test_the_usual_spellings_mean_the_same(text):
    assert rates(text, x=3.0, k=0.5) == {"x": -4.5}


@pytest.mark.parametrize("name", ["\u03b2", "lambda", "step", "max", "at", "dt", "where", "run", "steady", "sd", "ln"])
def test_any_word_but_a_released_function_can_be_a_constant_or_a_state(name):
    assert parse_equations(f"x' = -{name}*x; {name} >= 0", ["x"]).constant_names == (name,)
    assert parse_equations(f"{name}' = x; x' = {name}; {name}(0) = 1", ["x"]).conditions[0].state == name


def test_a_quotient_of_constants_called_dx_and_dt_stays_one():
    assert rates("x' = dx/dt", dx=1.0, dt=4.0) == {"x": 0.25}


@pytest.mark.parametrize(
    "text",
    [
        "m*x'' + c*x' + k*x = u",
        "m*d^2x/dt^2 + c*dx/dt + k*x = u",
        "x'' = (u - c*x' - k*x)/m",
        "u = m*x'' + c*x' + k*x",
        "m*(x'' + x') + (c - m)*x' = u - k*x",
    ],
)
def test_an_equation_that_is_linear_in_its_highest_derivative_is_solved_for_it(text):
    found = rates(text, ["x", "u"], m=2.0, c=0.5, k=3.0, u=1.0, x=1.5, x_dot=-2.0)
    assert found == pytest.approx({"x": -2.0, "x_dot": (1 + 1 - 4.5) / 2})


def test_equations_coupled_through_a_mass_matrix_are_solved_together():
    found = rates("2*x'' + y'' = -x; x'' + 3*y'' = -y", x=1.0, y=2.0, x_dot=0.0, y_dot=0.0)
    assert [found["x_dot"], found["y_dot"]] == pytest.approx(np.linalg.solve([[2, 1], [1, 3]], [-1, -2]))


def test_reactions_and_equations_add_up_and_a_rate_on_the_right_is_the_whole_one():
    text = "x + B -> C; 2 C <-> B : kf, kr; x' = 1; heat' = -x'"
    found = rates(text, x=2.0, B=3.0, C=5.0, k1=0.1, kf=0.01, kr=7.0)
    assert found == pytest.approx({"x": 0.4, "B": -0.6 + 0.25 - 21, "C": 0.6 - 0.5 + 42, "heat": -0.4})


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("min(x, 2, 5)", 2),
        ("max(x, 4)", 4),
        ("clip(x, 0, 1)", 1),
        ("step(x - 3) + step(x - 4)", 1),
        ("sgn(-x)", -1),
        ("ln(x) + log10(x)", np.log(3) + np.log10(3)),
        ("where(1 < x <= 3, 7, sqrt(-x))", 7),
        ("where(x > 5 or not x < 4, 7, 8)", 8),
    ],
)
def test_the_further_functions_have_their_usual_values(formula, value):
    with np.errstate(invalid="ignore"):
        assert rates(f"x' = {formula}", x=np.float64(3)) == {"x": pytest.approx(value)}


def test_evenly_spaced_jumps_can_be_abridged():
    (jump,) = parse_equations("x' = -x; x += 1 at 0, 0.1, ..., 0.4", ["x"]).jumps
    assert [time.value for time in jump.times] == [0, 0.1, 0.2, 0.3, 0.4]


@pytest.mark.parametrize(
    ("text", "place", "wrong", "pattern"),
    [
        ("x' = -2k x", "Line 1, column 7", "-2k x", r"Write (.*)"),
        ("x' = -k*x\nx += 5", "Line 2, column 6", "x += 5", r"write (.*)"),
        ("x <-> B : k", "Line 1, column 11", "x <-> B : k", r"as in (.*)"),
        ("x -> B : a, b", "Line 1, column 10", "x -> B : a, b", r"as in (.*)"),
        ("x' = -k*x; k => 0", "Line 1, column 12", "k => 0", r"write (.*)"),
        ("x' != -k*x", "Line 1, column 4", "x' != -k*x", r"Write (.*)"),
        ("x' = -k*x; x(0) >= 1", "Line 1, column 12", "x(0) >= 1", r"write (.*)"),
        ("x' = clip(x)", "Line 1, column 6", "clip(x)", r"as in (.*)\."),
        ("x' = -k*x; total = 2*x", "Line 1, column 12", "total = 2*x", r"as in (.*)"),
        (
            "x' = v - x; v = 2; steady state with v = 0",
            "Line 1, column 38",
            "v = 2; steady state with v = 0",
            r"write (.*)",
        ),
    ],
)
def test_a_mistake_gets_its_place_and_a_rewrite_that_works(text, place, wrong, pattern):
    with pytest.raises(iip.InputError, match=place) as caught:
        parse_equations(text, ["x", "signal"])
    rewrite = re.search(pattern, str(caught.value))[1]
    assert "x" in parse_equations(text.replace(wrong, rewrite), ["x", "signal"]).states


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("x' = -k*x; signl = 2*x", "nothing uses it. Did you mean 'signal'"),
        ("x' = a; a = b; b = a", "in terms of itself"),
        ("x' = -x + f(t)", "nothing says how it varies"),
        ("x' = -x; x per run", "own values in each run"),
        ("x' = -x; sd(y) = 1", "no measured column"),
        ("x -> B -> C", "each step of a chain"),
        ("x' = ...; y' = x'", "still to be found"),
        ("x' = -x; x += 1 at 0, 3, ..., 10", "whole steps"),
        ("x' = a0; " + "; ".join(f"a{i} = a{i + 1}*sin(a{i + 1})" for i in range(40)), "too large"),
        ("x' = a0; " + "; ".join(f"a{i} = a{i + 1}" for i in range(900)), "too many formulas"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_meant_is_refused_with_its_cause(text, advice):
    with pytest.raises(iip.InputError, match=f"Line 1, column .*{advice}"):
        parse_equations(text, ["x", "signal"])


WORDS = [
    "x",
    "y",
    "k",
    "u",
    "'",
    "''",
    " ",
    "=",
    ";",
    "(",
    ")",
    "+",
    "-",
    "*",
    "/",
    "^",
    ",",
    ":",
    "0",
    "2",
    "t",
    "...",
]
WORDS += ["->", "<->", "=>", "+=", " at ", "dx/dt", "sd(x)", "steady state", " with ", " per run", "<", "where(", "[1]"]


@given(st.lists(st.lists(st.sampled_from(WORDS), max_size=7).map("".join), max_size=3))
def test_any_statement_is_either_understood_or_refused_as_bad_input(statements):
    with contextlib.suppress(iip.InputError):
        assert "x" in parse_equations("\n".join(["x' = -k*x + y", *statements]), ["x", "u"]).states
