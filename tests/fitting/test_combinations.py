"""What a fit says of a combination of parameters that the data determine, when they determine neither alone."""

import re

import numpy as np
import pytest

import torch_iip as iip


@pytest.mark.parametrize("seed", range(3))
def test_a_determined_sum_has_the_error_of_one_parameter_in_its_place(seed):
    t = np.linspace(0, 30_000, 60)
    x = np.random.default_rng(seed).normal(100 * np.exp(-9e-5 * t), 1)
    plain = iip.discover(x, t, equations="x' = -k*x", noise="absolute", n_jobs=1)

    result = iip.discover(x, t, equations="x' = -k1*x - k2*x", noise="absolute", n_jobs=1)
    (message,) = (each.message for each in result.diagnostics if each.code == "not_identifiable")
    value, error = map(float, re.search(r"k1 \+ k2 \((\S+) \+/- (\S+)\)", message).groups())
    assert value == pytest.approx(plain.parameters["k"], rel=1e-3)
    assert error == pytest.approx(plain.std_errors["k"], rel=0.02)
