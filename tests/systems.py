"""Known systems, integrated by SciPy, for the tests to rediscover."""

import numpy as np
from scipy.integrate import solve_ivp

from torch_iip.diagnostics import Code


def solve(rate, u0, t, **options):
    return solve_ivp(rate, (t[0], t[-1]), u0, "DOP853", t_eval=t, rtol=1e-11, atol=1e-12, **options).y.T


def noisy(u, level, seed=0):
    return u + level * u.std(0) * np.random.default_rng(seed).standard_normal(u.shape)


def support(terms):
    return {state: set(row) for state, row in terms.items()}


def assert_terms(result, truth, rtol):
    assert support(result.terms) == support(truth), str(result)
    for state, row in truth.items():
        np.testing.assert_allclose([result.terms[state][term] for term in row], list(row.values()), rtol=rtol)


def warned(result, code, *names):
    """The first diagnostic with this code and, if any are given, just these names. None if there is none."""
    found = (each for each in result.diagnostics if each.code is Code(code))
    return next((each for each in found if not names or each.names == names), None)


def lorenz(t, u):
    x, y, z = u
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def van_der_pol(t, u):
    x, y = u
    return [y, 1.5 * (1 - x**2) * y - x]


def predator_prey(t, u):
    x, y = u
    return [x - 0.5 * x * y, -0.8 * y + 0.3 * x * y]


LORENZ = {"x": {"x": -10, "y": 10}, "y": {"x": 28, "y": -1, "x*z": -1}, "z": {"z": -8 / 3, "x*y": 1}}
VAN_DER_POL = {"x": {"y": 1}, "y": {"x": -1, "y": 1.5, "x**2*y": -1.5}}
PREDATOR_PREY = {"x": {"x": 1, "x*y": -0.5}, "y": {"y": -0.8, "x*y": 0.3}}
