"""What the text of a field may say, and what it gets for each way of being wrong."""

import numpy as np
import pandas as pd
import pytest

import torch_iip as iip
from torch_iip.formulas.expression import evaluate
from torch_iip.models.expansion import equation_lines, statement_lines
from torch_iip.written_pde import posed_field

T, X = np.meshgrid([0.0, 1, 2], [0.0, 0.5, 1])
TABLE = pd.DataFrame({"t": T.ravel(), "x": X.ravel(), "u": (1 + T + X).ravel()})
CLOSED = "; u_x = 0 at edges"


def system_of(text, table=TABLE):
    return posed_field(table, None, None, text, None, None, None, {})[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u_t = D*u_xx", "conditions on u are missing"),
        ("u_t = D*u_xx; u = 0 at x = 0", "missing at the right end"),
        ("u_t = D*u_xx; u = 0 at x = 0" + CLOSED, "2 boundary conditions on u at x = 0"),
        ("u_t = D*u_xx; u = 0 at x = 0, 1; u = 1 at x = 0", "gives u at x = 0 already"),
        ("u_t = D*u_xx; u_xx = 0 at edges", "one too many"),
        ("u_t = D*u_xx; u = 0 at x = 0.5, 1", "lies among the data"),
        ("u_t = D*u_xx; u = 0 at x = -1, 0, 1", "left end is at x = -1 already"),
        ("u_t = -v*u_x; u = 0 at x = 1", "where the flow enters"),
        ("u_t = -D*u_xx" + CLOSED, "ill-posed"),
        ("u_tt + c**2*u_xx = 0" + CLOSED, "ill-posed"),
        ("u_t = D*(x*u_x)_x/x; u = 0 at edges", "only symmetry"),
        ("u_t = D*(u_xx + u_yy)" + CLOSED, "iip.invert"),
        ("u_t = -k*u" + CLOSED, "use discover"),
        ("u_t = D*u_xx; u_x(0) = 0", "as in u_x = 0 at x = 0"),
        ("u_t = D*u_xx; u_x**2 = 1 at edges", "linear in u_x"),
        ("u_t = D*u_xx; u_t = u" + CLOSED, "u_t is given twice"),
        ("u_t = D*u_xx; u += 1 at 1" + CLOSED, "for ordinary differential equations"),
        ("u_t = D*u_xx; u(1) = 0" + CLOSED, "cannot be solved backward"),
    ],
)
def test_a_wrong_text_is_refused_with_its_cause(text, message):
    with pytest.raises(iip.InputError, match=message):
        iip.discover_pde(TABLE, equations=text)


def test_a_written_model_on_a_plane_points_to_invert():
    with pytest.raises(iip.InputError, match="invert"):
        iip.discover_pde(np.ones((3, 4, 4)), np.arange(3), (np.arange(4),) * 2, equations="u_t = D*u_xx" + CLOSED)


def test_an_ordinary_equation_takes_no_boundary():
    with pytest.raises(iip.InputError, match="discover_pde"):
        iip.discover(np.ones(5), np.arange(5), equations="y' = -k*y; y = 1 at x = 0")


def test_a_mixed_condition_is_solved_for_the_slope_and_a_diffusivity_stays_positive():
    system = system_of("c*u_t = k*u_xx; v*u - k*u_x = v*u_in at x = 0; u_x = 0 at x = inf")
    values = {"u": 2.0, "u_in": 5.0, "v": 3.0, "k": 4.0}
    assert evaluate(system.domain.conditions[0].value, values, np) == pytest.approx(3 * (2 - 5) / 4)
    assert {each.name: each.lower for each in system.constants} == {"k": 0, "c": 0, "v": -np.inf, "u_in": -np.inf}


def test_the_printed_model_reads_back():
    system = system_of("u_tt + g*u_t = (a*(1 + x)*u_x)_x; u = 0 at x = 0; -u_x = h*u at x = 1; u_t(0) = 0")
    p = np.arange(2.0, 5.0)
    lines = equation_lines(system, p) + statement_lines(system, p)
    assert lines[0] == "u_tt = 2*((1 + x)*u_x)_x - 3*u_t"
    again = system_of("\n".join(lines))
    assert equation_lines(again, p[:0]) + statement_lines(again, p[:0]) == lines


def test_a_column_is_an_input_or_a_profile_by_what_it_varies_with():
    table = TABLE.assign(air=TABLE.t**2, porosity=1 + TABLE.x, both=TABLE.u**2)
    system = system_of("porosity*u_t = D*u_xx; u = air at edges", table)
    assert (system.inputs, system.domain.profiles) == (("air",), ("porosity",))
    with pytest.raises(iip.InputError, match="both the time and the place"):
        system_of("u_t = D*u_xx + both" + CLOSED, table)
