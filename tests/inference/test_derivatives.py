"""Each forward model's and each objective's derivatives, against central differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torch_iip as iip
from torch_iip.discovery import system_for
from torch_iip.models.parts import ParameterPrior
from torch_iip.objectives.collocation import CollocationGrid
from torch_iip.objectives.multiple_shooting import MultipleShooting
from torch_iip.objectives.noise_levels import NoiseLevels
from torch_iip.objectives.noise_models import maximum_likelihood
from torch_iip.objectives.nudging import Nudging
from torch_iip.objectives.samples import Samples
from torch_iip.objectives.single_shooting import SingleShooting
from torch_iip.objectives.weak_constraint import NO_PARAMETERS, WeakConstraint

RTOL = 1e-11
T = np.linspace(0, 4, 13)
TABLE = pd.DataFrame({"t": T, "x": np.round(6 + 3 * np.cos(T)), "u": 1 + 0.1 * T})
CENSORED = TABLE.assign(x=[str(x) if x > 4 else "<4" for x in TABLE.x])
MODELS = {
    "plain": (TABLE, "x' = a*u - k*x**2"),
    "hidden state and gain": (TABLE, "y' = z; z' = -k*y - c*z*u; x = g*y + 6"),
    "jump at a fitted time": (TABLE, "x' = -k*x*u; x += d at 2*lag"),
    "steady start": (TABLE, "x' = a + b*u - k*x; steady state with u = 0"),
    "fixed values": (TABLE, "y' = -k*y; x' = y - c*x*u; y(0) = 2*a; x(2) = 5"),
    "runs": ([TABLE, TABLE.assign(x=TABLE.x + 1)], "x' = u - k*x; k per run"),
    "stated noise": (TABLE, "x' = a*u - k*x; sd(x) = s + r*x"),
    "censored": (CENSORED, "x' = a*u - k*x"),
}


def samples_of(name):
    data, equations = MODELS[name]
    observations = iip.observe(data)
    return Samples(system_for(observations, None, equations), observations, "linear")


def point(shooting):
    p = np.random.default_rng(0).uniform(0.6, 0.9, len(shooting.space))
    return p, np.linspace(0.5, 2, len(p))


def differences(function, p, units, step=1e-5):
    moves = np.diag(step * units)
    return np.transpose([(function(p + move) - function(p - move)) / (2 * step) for move in moves])


def noise_for(samples, relative=False, **options):
    states = np.ones(len(samples.hidden))
    return NoiseLevels(np.array([0.3]), states, states, relative, **options)


@pytest.mark.parametrize("nudged", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_shooting_has_the_jacobian_of_its_predictions(name, nudged):
    shooting = SingleShooting(samples_of(name))
    p, units = point(shooting)
    model = Nudging(shooting).model(p, 3.0) if nudged else shooting
    prediction = model.predict(p, units, RTOL)
    expected = differences(lambda p: model.predict(p, units, RTOL).values, p, units)
    np.testing.assert_allclose(prediction.jacobian, expected, rtol=1e-4, atol=1e-5)
    if name == "stated noise":
        expected = differences(lambda p: model.predict(p, units, RTOL).noise_scale, p, units)
        np.testing.assert_allclose(prediction.noise_jacobian, expected, rtol=1e-4, atol=1e-5)


def test_frozen_states_follow_the_parameters_that_they_do_not_hold():
    shooting = SingleShooting(samples_of("hidden state and gain"))
    p, units = point(shooting)
    frozen, held = shooting.conditional(p, units, RTOL)
    assert np.compress(~held, shooting.space.names).tolist() == ["g"]
    moved = np.where(held, p, 3 * p)
    expected = differences(lambda p: shooting.predict(p, units, RTOL).values, moved, units)
    np.testing.assert_allclose(frozen.predict(moved, units, RTOL).jacobian, expected, rtol=1e-4, atol=1e-5)


def assert_gradient(objective, p, units):
    gradient = 2 * objective.evaluate(p, units, RTOL).quadratic.gradient
    expected = differences(lambda p: objective.evaluate(p, units, RTOL).deviance, p, units)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("noise", [{}, {"relative": True}, {"estimate": "none"}], ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_maximum_likelihood_has_the_gradient_of_its_deviance(name, noise):
    shooting = SingleShooting(samples_of(name))
    weights = np.linspace(0.5, 1, len(shooting.samples.value))
    objective = maximum_likelihood(shooting, noise_for(shooting.samples, **noise), weights, 0.1)
    assert_gradient(objective, *point(shooting))


@pytest.mark.parametrize(
    "prior",
    [
        ParameterPrior("normal", 0.2, 0.3),
        ParameterPrior("laplace", 0.2, 0.3, logarithmic=True),
        ParameterPrior("normal", 0.2, 0.3, logarithmic=True, of_value=True),
    ],
)
def test_a_prior_adds_its_gradient(prior):
    samples = samples_of("plain")
    first, *rest = samples.system.constants
    shooting = SingleShooting(
        samples.of_system(replace(samples.system, constants=(replace(first, prior=prior), *rest)))
    )
    objective, (p, units) = maximum_likelihood(shooting, noise_for(samples)), point(shooting)
    assert objective.evaluate(p, units, RTOL).penalty != 0
    assert_gradient(objective, p, units)


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("by_flow", [False, True], ids=["collocation", "multiple shooting"])
@pytest.mark.parametrize("name", ["plain", "hidden state and gain", "runs", "censored"])
def test_the_weak_constraint_has_the_gradient_of_its_cost_with_the_trajectory_eliminated(name, by_flow, relative):
    samples = samples_of(name)
    pieces, states = np.ones(len(samples.knots), np.int64), len(samples.hidden)
    grid = MultipleShooting(samples, np.ones(states), rtol=RTOL) if by_flow else CollocationGrid(samples, pieces)
    objective, free = WeakConstraint(grid, noise_for(samples, relative)), np.arange(samples.system.parameter_count)
    p = np.random.default_rng(0).uniform(0.2, 0.4, len(free))

    def settled(p):
        return objective.minimise(np.full((len(grid), states), 3.0), p, NO_PARAMETERS, 200, 1e-12)

    expected = differences(lambda p: settled(p).squares, p, np.ones(len(p)), 1e-4)
    for quadratic in (objective.quadratic(settled(p), free), objective.linearise(settled(p), free).quadratic):
        np.testing.assert_allclose(2 * quadratic.gradient, expected, rtol=2e-3, atol=1e-4 * np.abs(expected).max())
