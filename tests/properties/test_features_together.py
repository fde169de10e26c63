"""The compiled solver, the torch module and SciPy must agree on random models that mix all the features."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from random_models import FEATURES, RUNS, RandomModel
from scipy import stats

import torch_iip as iip
from torch_iip.discovery import posed
from torch_iip.dynamics.module import Dynamics
from torch_iip.formulas.expression import number
from torch_iip.models.parts import StatedNoise
from torch_iip.objectives.noise_levels import NoiseLevels
from torch_iip.objectives.noise_models import maximum_likelihood
from torch_iip.objectives.samples import Samples
from torch_iip.objectives.single_shooting import SingleShooting

# Any seeds will do. These few cover every feature, and take little time in torch.
SEEDS = (9, 13, 15, 17, 18, 21)
STEP = 1e-5


@dataclass
class Case:
    """A model as the package has read it, and SciPy's states at `p` and a step to either side along `direction`."""

    model: RandomModel
    samples: Samples
    p: np.ndarray
    direction: np.ndarray
    states: np.ndarray

    @property
    def slopes(self):
        return (self.states[2] - self.states[0]) / (2 * STEP)


@cache
def case_of(seed):
    model = RandomModel.drawn(seed)
    table = pd.concat(model.tables.values(), ignore_index=True)
    if "input" not in model.features:
        table = table.drop(columns="u")
    observations, system, interpolation = posed(iip.observe(table), None, model.text, model.interpolation)
    # A dosing table asks for held covariates, but the solvers must take any inputs beside doses.
    samples = Samples(system, observations, model.interpolation)
    assert interpolation in (model.interpolation, "held")
    p = np.array([model.values[name] for name in system.constant_names])
    direction = np.random.default_rng(seed).standard_normal(len(p))
    moved = (
        model.values | dict(zip(system.constant_names, p + side * STEP * direction, strict=True)) for side in (-1, 0, 1)
    )
    states = np.array([np.concatenate([model.solution(values, run) for run in RUNS]) for values in moved])
    return Case(model, samples, p, direction, states)


def measured(case):
    """(3, samples) SciPy's DV in the rows that have one."""
    is_sample = pd.concat(case.model.tables.values())["EVID"].to_numpy() == 0
    return 1 + case.states[:, is_sample] @ [0, 1, 2]


def test_the_seeds_cover_every_feature():
    assert set().union(*(RandomModel.drawn(seed).features for seed in SEEDS)) == set(FEATURES)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fit_has_the_values_and_the_sensitivities_of_scipy(seed):
    case = case_of(seed)
    shooting = SingleShooting(case.samples)
    unknowns = shooting.unknowns(case.p, np.zeros(shooting.open.shape))
    assert len(unknowns) == len(case.p)
    prediction, (lower, middle, upper) = shooting.predict(unknowns, np.ones(len(unknowns)), 1e-10), measured(case)
    assert_allclose(prediction.values, middle, 1e-6)
    assert_allclose(prediction.jacobian @ case.direction, (upper - lower) / (2 * STEP), 1e-4, 1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_likelihood_and_its_gradient_are_those_of_scipy(seed):
    case = case_of(seed)
    system, data = case.samples.system, case.samples.value[case.samples.measured]
    output = dict(system.outputs)["DV"]
    laws = [
        (StatedNoise("DV", output * 0.2 + 0.3), lambda mean: stats.norm(mean, 0.3 + 0.2 * mean)),
        (StatedNoise("DV", number(0.4), logarithmic=True), lambda mean: stats.lognorm(0.4, scale=mean)),
        (StatedNoise("DV", number(0.5), family="laplace"), lambda mean: stats.laplace(mean, 0.5)),
    ]
    stated, law = laws[seed % len(laws)]
    observations, limit = case.samples.observations, 2.5 if stated.family == "normal" else 0
    is_dv = np.array(observations.names) == "DV"
    runs = tuple(replace(run, censored=-((run.values < limit) & is_dv).astype(np.int8)) for run in observations.runs)
    samples = Samples(
        replace(system, stated_noise=(stated,)), replace(observations, runs=runs), case.model.interpolation
    )
    shooting = SingleShooting(samples)
    objective = maximum_likelihood(shooting, NoiseLevels(np.ones(1), shooting.size, shooting.size))
    misfit = objective.evaluate(case.p, np.ones(len(case.p)), 1e-10)
    lower, middle, upper = (
        -2 * np.where(data < limit, law(mean).logcdf(data), law(mean).logpdf(data)).sum() for mean in measured(case)
    )
    assert misfit.deviance == pytest.approx(middle, rel=1e-5)
    slope = 2 * misfit.residuals @ misfit.jacobian @ case.direction
    assert slope == pytest.approx((upper - lower) / (2 * STEP), rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("route", ["compiled", "torch"])
def test_the_module_has_the_values_and_the_gradients_of_scipy(seed, route):
    case, run = case_of(seed), seed % len(RUNS)
    samples, model = case.samples, Dynamics(case.samples.system, torch.float64)
    model.assign(case.p)
    model.follow(samples.forcings[run])
    table, rows = case.model.tables[RUNS[run]], slice(*samples.observations.first_rows[run : run + 2])
    is_sample = (table["EVID"] == 0).to_numpy()
    follows_a_dose = table["TIME"].duplicated().to_numpy()
    # Times that need a gradient keep the compiled solver out.
    t = torch.tensor((table["TIME"] + 1e-9 * follows_a_dose)[is_sample].to_numpy(), requires_grad=route == "torch")
    u0 = model.first_state(torch.zeros(len(model.state_names), dtype=torch.float64))
    if route == "compiled":
        assert model.model_structure().compiled(u0, t, 1e-8, 1e-10) is not None
    u = iip.odeint(model, u0, t, rtol=1e-8, atol=1e-10)[:, :3]
    assert_allclose(u.detach(), case.states[1, rows][is_sample], 1e-5, 1e-6)
    weights = np.random.default_rng(seed).standard_normal(u.shape)
    (gradient,) = torch.autograd.grad((u * torch.tensor(weights)).sum(), model.constants)
    expected = (weights * case.slopes[rows][is_sample]).sum()
    assert gradient.numpy() @ case.direction == pytest.approx(expected, rel=1e-4, abs=1e-4)
