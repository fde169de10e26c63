import contextlib

import numpy as np
import pytest
import torch
import torchdiffeq
from hypothesis import assume, given
from hypothesis import strategies as st

import torch_iip as iip
from torch_iip.formulas.expression import evaluate
from torch_iip.formulas.parser import parse_formula, whole
from torch_iip.formulas.tape import Program
from torch_iip.models.equations import parse_equations
from torch_iip.names import FUNCTIONS

formulas = st.recursive(
    st.sampled_from(["x", "y", "k", "2", "0.5", "3"]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["-", *FUNCTIONS]), inner)
    ),
    max_leaves=6,
)


def parsed(text):
    try:
        return parse_formula(whole(text))
    except iip.InputError:  # such as a division by zero among its numbers
        return assume(False)


@given(formulas)
def test_a_printed_formula_reads_back_as_itself(text):
    formula = parsed(text)
    assert parse_formula(whole(str(formula))) == formula


def check_tape_against_torch(formula):
    point = torch.tensor([0.7, 1.3, 0.4], dtype=torch.float64, requires_grad=True)
    value = evaluate(formula, dict(zip("xyk", point, strict=True)), torch) + 0 * point.sum()
    (gradient,) = torch.autograd.grad(value, point)
    wrt = np.array([(v, -1) for v in range(3)])
    values, slopes = Program([formula], "xyk", "xyk").linearise(point.detach().numpy()[:, None], np.ones((1, 1)), wrt)
    if value.isfinite() and gradient.isfinite().all() and np.isfinite(slopes).all():
        np.testing.assert_allclose([values.item(), *slopes.ravel()], [value.item(), *gradient], rtol=1e-8, atol=1e-12)
        return True
    return False


@given(formulas)
def test_the_compiled_tape_agrees_with_autograd(text):
    assume(check_tape_against_torch(parsed(text)))


@pytest.mark.parametrize("text", [*(f"{name}(x*y)" for name in FUNCTIONS), "x**k", "x**5/y", "-x - k"])
def test_every_operation_has_the_right_derivative(text):
    assert check_tape_against_torch(parse_formula(whole(text)))


@pytest.mark.parametrize(
    ("spec", "terms"),
    [
        ("poly:2", "1 x y x**2 x*y y**2"),
        ("cos:2", "cos(x) cos(y) cos(2*x) cos(2*y)"),
        ("poly:1 + fourier:1", "1 x y sin(x) sin(y) cos(x) cos(y)"),
        ("1, x, sin(x), x * abs(x), x", "1 x sin(x) x*abs(x)"),
        ("sin:1+exp(-t), y", "sin(x) sin(y) exp(-t) y"),
    ],
)
def test_a_basis_has_the_terms_that_its_text_says(spec, terms):
    model = iip.BasisDynamics(spec, states=2)
    assert model.term_names == tuple(terms.split())
    assert torch.equal(model.m, torch.zeros(len(terms.split()), 2))


def test_basis_dynamics_couples_its_states_and_runs_in_torchdiffeq():
    model = iip.BasisDynamics("poly:1", states=["q", "p"])
    with torch.no_grad():
        model.m[2, 0], model.m[1, 1] = 1, -1
    t = torch.linspace(0, 3, 7, dtype=torch.float64)
    u = torchdiffeq.odeint(model, torch.tensor([[0.0, 1.0]], dtype=torch.float64), t)[:, 0]
    torch.testing.assert_close(u, torch.stack([t.sin(), t.cos()], 1), atol=1e-6, rtol=0)


@pytest.mark.parametrize("text", ["\ufeffx' = -k*x\r\n", "# decay\rx' = -k*x", "x\u2019\u00a0=\t\u2212k\u00d7x"])
def test_equations_read_the_same_however_they_were_typed_or_saved(text):
    assert parse_equations(text, ["x"]) == parse_equations("x' = -k*x", ["x"])


def test_each_kind_of_statement_means_what_the_manual_says():
    text = "N = 763; S' = -b*S*I/N + u  # infection\nI' = b*S*I/N + ...; cases = rho*I; S(-1) = N - 1; b ~ 2; b >= 0"
    system = parse_equations(text, ["cases", "u"])
    assert (system.states, system.searched, system.inputs) == (("S", "I"), (False, True), ("u",))
    assert [str(known) for known in system.known] == ["-b*S*I/763 + u", "b*S*I/763"]
    assert [(name, str(formula)) for name, formula in system.outputs] == [("cases", "rho*I")]
    assert [(c.name, c.start, c.lower) for c in system.constants] == [("b", 2, 0), ("rho", None, -np.inf)]
    assert [(c.state, c.time, str(c.value)) for c in system.conditions] == [("S", -1, "762")]


@pytest.mark.parametrize(
    ("text", "place", "advice"),
    [
        ("x' = x^2 + sinn(x)", "Line 1, column 12", "Did you mean 'sin'"),
        ("x' = v\nv' = sinn(x)", "Line 2, column 6", "Did you mean 'sin'"),
        ("x' = 2x", "Line 1, column 6", r"2\*x"),
        ("x''^2 = -x", "Line 1, column 1", "linear in x''"),
        ("x' = k*...", "Line 1, column 8", "only be added"),
        ("x' = -rate*x; rte >= 0", "Line 1, column 15", "Did you mean 'rate'"),
        ("x' = -k*x; k >= 1; k <= 0", "Line 1, column 20", "contradicts"),
        ("x' = x; x' = 1", "Line 1, column 9", "twice"),
        ("hare' = x; x' = 1", "Line 1, column 1", "Did you mean 'Hare'"),
        ("z' = -z", "Line 1, column 1", "no state is measured"),
        ("x' = x; y(0) = 1", "Line 1, column 9", "has no equation"),
        ("x' = 9**9**9", "Line 1, column 6", "not a finite number"),
        ("x' = __import__('os').system('x')", "Line 1, column", "only numbers, names"),
        ("x' = x.real", "Line 1, column 6", "only numbers, names"),
        ("x' = " + "sin(" * 150 + "x" + ")" * 150, "Line 1", "more than 100"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_gets_its_place_and_a_suggestion(text, place, advice):
    with pytest.raises(iip.InputError, match=f"{place}.*{advice}"):
        parse_equations(text, ["x", "Hare"])


@given(st.lists(st.sampled_from([*"xk'=;~()+-*/.,#\n 10e[]\\\"\0\u00e9", "...", "sin", ">=", "x' = "]), max_size=14))
def test_any_text_is_either_understood_or_refused_as_bad_input(pieces):
    with contextlib.suppress(iip.InputError):
        assert parse_equations("x' = " + "".join(pieces), ["x"]).states[0] == "x"
