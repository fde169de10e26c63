"""A new law of noise and a new forward model are one class each, and need no other edit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq, least_squares, minimize

import torch_iip as iip
from torch_iip.dynamics.module import Dynamics
from torch_iip.formulas.expression import symbol
from torch_iip.inference.estimation import estimate
from torch_iip.models.equations import parse_equations
from torch_iip.noise.model import ScaleFamily, Terms
from torch_iip.optimize.forward_model import ForwardModel, Prediction
from torch_iip.optimize.space import ParameterSpace


class Student(ScaleFamily):
    """With four degrees of freedom."""

    name = "student"
    sd = np.sqrt(2)

    def terms(self, z):
        weight = 5 / (4 + z**2)
        return Terms(-2 * stats.t.logpdf(z, 4), weight * z, weight, 1 - weight * z**2, np.full(len(z), 8 / 7))

    def draw(self, rng, count):
        return rng.standard_t(4, count)


class MichaelisMenten(ForwardModel):
    """An algebraic model, with no differential equation behind it."""

    space = ParameterSpace(["vmax", "km"])

    def __init__(self, substrate):
        self.substrate = substrate

    def predict(self, p, units, rtol):
        share = self.substrate / (p[1] + self.substrate)
        return Prediction(p[0] * share, np.column_stack([share, -p[0] * share / (p[1] + self.substrate)]) * units)


SUBSTRATE = np.geomspace(0.02, 1.1, 40)


def rates(p):
    return p[0] * SUBSTRATE / (p[1] + SUBSTRATE)


def test_a_new_forward_model_gets_scipys_estimates_and_the_exact_profile_intervals():
    data = rates([212, 0.064]) + np.random.default_rng(0).normal(0, 15, 40)
    fit, intervals = estimate(MichaelisMenten(SUBSTRATE), data)
    reference = least_squares(lambda p: rates(p) - data, [200, 0.05], xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(fit.p, reference.x, rtol=1e-4)
    covariance = np.linalg.inv(reference.jac.T @ reference.jac) * 2 * reference.cost / 38
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert fit.starts.reached >= 3
    assert fit.identifiability.undetermined == []

    def excess(km):
        share = rates([1, km])
        squares = data @ data - (share @ data) ** 2 / (share @ share)
        return squares - 2 * reference.cost * (1 + stats.t.ppf(0.975, 38) ** 2 / 38)

    expected = brentq(excess, 1e-3, fit.p[1]), brentq(excess, fit.p[1], 1)
    assert tuple(intervals.ends[1]) == pytest.approx(expected, rel=2e-3)


def test_a_new_forward_model_takes_a_new_law_of_noise():
    data = Student().sample(rates([212, 0.064]), 8.0, np.random.default_rng(1))
    fit, intervals = estimate(MichaelisMenten(SUBSTRATE), data, Student())
    reference = minimize(
        lambda x: -stats.t.logpdf(data, 4, rates(np.exp(x)), np.exp(x[2])).sum(), np.log([200, 0.05, 8]), tol=1e-8
    )
    np.testing.assert_allclose(fit.p, np.exp(reference.x[:2]), rtol=1e-3)
    assert fit.neg_log_likelihood == pytest.approx(reference.fun, abs=1e-4)
    (low, high), half_width = intervals.ends.T, np.diff(intervals.ends)[:, 0] / 2
    assert ((low < [212, 0.064]) & (high > [212, 0.064])).all()
    np.testing.assert_allclose(half_width, 2 * np.sqrt(reference.hess_inv.diagonal()[:2]) * fit.p, rtol=0.25)


def test_a_differential_equation_takes_the_new_law_through_to_intervals_and_forecasts():
    t = np.linspace(0, 10, 60)
    data = Student().sample(5 * np.exp(-0.4 * t), 0.1, np.random.default_rng(2))
    system = parse_equations("x' = -k*x; sd(x) = s", ["x"])
    assert system.stated_noise[0].sd == symbol("s")
    system = replace(system, stated_noise=(replace(system.stated_noise[0], family="student"),))
    result = iip.select(iip.HomotopyTrainer(Dynamics(system), iip.GaussNewton(), progress=False).fit(data, t))

    reference = minimize(
        lambda x: -stats.t.logpdf(data, 4, x[2] * np.exp(-x[0] * t), np.exp(x[1])).sum(), [0.4, -2, 5], tol=1e-8
    )
    assert result.parameters == pytest.approx({"k": reference.x[0], "s": np.exp(reference.x[1])}, rel=1e-3)
    assert result.neg_log_likelihood == pytest.approx(reference.fun, abs=1e-3)
    low, high = result.intervals["s"]
    assert low < 0.1 < high < 2 * low
    low, high = result.forecast([30], (0.05, 0.95), draws=2000).ravel()
    assert high - low == pytest.approx(2 * stats.t.ppf(0.95, 4) * result.parameters["s"], rel=0.15)


def test_a_model_that_has_no_value_anywhere_is_a_clear_error():
    class Broken(MichaelisMenten):
        def predict(self, p, units, rtol):
            raise iip.NumericalError("No solution.")

    with pytest.raises(iip.NumericalError, match="no value at any of"):
        estimate(Broken(SUBSTRATE), rates([1, 1]))
