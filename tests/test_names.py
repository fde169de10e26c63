import ast

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_iip.names import RESERVED, identifiers


@pytest.mark.parametrize(
    ("headers", "names"),
    [
        (["Hare (thousands)", "in bed", "Température [°C]"], ("Hare", "in_bed", "Temperature")),
        (["t", "pi", "exp", "class"], ("t_", "pi_", "exp_", "class_")),
        (["<script>", "=1+1", "???"], ("script", "x1_1", "z")),
        (["[A] (mM)", "Conc (B)", "Conc (C)"], ("A", "Conc_B", "Conc_C")),
        (["x", "x", "x_2"], ("x", "x_3", "x_2")),
        (["CO\u2082", "θ", "mass\uff08g\uff09"], ("CO2", "θ", "mass")),
    ],
)
def test_headers_become_readable_identifiers(headers, names):
    assert identifiers(headers) == names


@given(st.lists(st.text(max_size=6) | st.sampled_from(["x", "t", "t_", "x_2", "if"]), max_size=6))
def test_any_headers_give_distinct_names_that_python_reads_back(headers):
    names = identifiers(headers)
    assert len(set(names) - RESERVED) == len(headers)
    assert [ast.parse(name, mode="eval").body.id for name in names] == list(names)
    assert identifiers(names) == names
