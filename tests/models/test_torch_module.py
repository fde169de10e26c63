"""A model as a torch module: its mask, penalty, names and observables."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

import torch_iip as iip
from torch_iip.dynamics.module import Dynamics
from torch_iip.models.equations import parse_equations

T = torch.linspace(0, 1, 4, dtype=torch.float64)
START = torch.tensor([1.0, 0.0], dtype=torch.float64)


def rotation(basis="x, y, x*y"):
    model = iip.BasisDynamics(basis, 2, dtype=torch.float64)
    model["y in x'"], model["x in y'"] = -2.0, 2.0
    return model


def step(model, optimiser, **options):
    def loss():
        optimiser.zero_grad()
        value = (iip.odeint(model, START, T, **options) - 1).square().sum() + 0.1 * model.penalty()
        value.backward()
        return value

    optimiser.step(loss)


@pytest.mark.parametrize("method", [None, "rk4"])
@pytest.mark.parametrize(
    "make",
    [
        lambda p: torch.optim.AdamW(p, 0.01),
        lambda p: torch.optim.SGD(p, 0.001, momentum=0.9),
        lambda p: torch.optim.LBFGS(p, 0.01, max_iter=2),
    ],
)
def test_thresholded_coefficients_stay_zero_under_an_optimiser_with_a_history(make, method):
    model = rotation()
    optimiser = make(model.parameters())
    step(model, optimiser, method=method)
    assert model.m.count_nonzero() == 6
    assert model.threshold(0.5) == 4
    before = model.m.detach().clone()
    for _ in range(2):
        step(model, optimiser, method=method)
    assert torch.equal(model.state_dict()["m"] != 0, model.mask)
    assert torch.equal(model.m != before, model.mask)


@pytest.mark.parametrize("method", [None, "radau9", "dopri5"])
def test_rejected_terms_are_neither_evaluated_nor_trained(method):
    model = rotation("1/y, x, y")
    model.reject_unused_terms()
    u = iip.odeint(model, START, T, method=method)
    assert_close(u[:, 0], torch.cos(2 * T), rtol=1e-5, atol=1e-6)
    u[-1, 0].backward()
    expected = torch.tensor([[0, 0], [0, -np.sin(2) / 2], [np.sin(2) / 2, 0]], dtype=torch.float64)
    assert_close(model.m.grad, expected, rtol=1e-5, atol=0)


def test_a_rejected_term_comes_back_when_it_is_given_a_value_and_a_pruned_one_does_not():
    model = rotation()
    model.reject_unused_terms()
    assert not model.has_pruned_terms
    model.mask[1, 0] = False
    model.m.data[:, 0] = 0.5
    assert model.equations == ["x' = 0.5*x + 0.5*x*y", "y' = 2*x"]
    assert model.has_pruned_terms


def test_lent_coefficients_are_masked_but_not_changed():
    model, other = rotation(), rotation()
    model.threshold(1.0)
    other["x in x'"] = 7.0
    assert functional_call(model, dict(other.named_parameters()), (0.0, START)).tolist() == [0, 2]
    assert other["x in x'"] == 7


def test_the_mask_is_saved_and_a_state_without_one_still_loads():
    model = rotation()
    model.threshold(1.0)
    loaded = rotation()
    loaded.load_state_dict(model.state_dict())
    for twin in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        twin.m.data += 1
        assert twin.m.count_nonzero() == 2
    loaded.load_state_dict({"m": torch.ones(3, 2)})
    assert loaded.m.all()


def test_it_prints_its_equations_and_has_a_penalty():
    model = rotation()
    assert str(model) == "BasisDynamics(\n  x' = -2*y\n  y' = 2*x\n)"
    assert (model.penalty().item(), model.penalty(iip.penalties.Tikhonov()).item()) == (4, 8)
    with pytest.raises(iip.InputError, match="threshold"):
        model.threshold(torch.ones(5))


def test_parameters_and_observables_go_by_name():
    model = Dynamics(parse_equations("A' = -k*A; DV = A/V + t", ["DV"]), torch.float64)
    model["k"], model["V"] = 0.5, 4.0
    u = iip.odeint(model, torch.ones(4, 1, dtype=torch.float64), T)
    found = model.observe(T, u)["DV"][:, 0]
    expected = torch.exp(-model["k"] * T) / model["V"] + T
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each.sum(), model.constants) for each in (found, expected)))
    with pytest.raises(iip.InputError, match="Did you mean 'V'"):
        model["v"]


@pytest.mark.parametrize("name", ["rate", "forward"])
@pytest.mark.parametrize("method", [None, "radau9"])
def test_an_override_is_honoured(name, method):
    def doubled(self, *arguments):
        return 2 * getattr(iip.BasisDynamics, name)(self, *arguments)

    model = type("Doubled", (iip.BasisDynamics,), {name: doubled})("x, step(t - 0.5)", dtype=torch.float64)
    model["x in x'"] = -1.0
    assert_close(iip.odeint(model, START[:1], T, method=method)[:, 0], torch.exp(-2 * T), rtol=1e-6, atol=0)
