"""Functions and models at the edges of what a route can take."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torch_iip as iip
from torch_iip.dynamics.module import Dynamics
from torch_iip.implicit.errors import GradientWarning
from torch_iip.integrate.forcing import Forcing
from torch_iip.models.equations import parse_equations
from torch_iip.ode.batched_adjoint import LinearisedStages

ONE, T = torch.ones(1, dtype=torch.float64), torch.tensor([0.0, 2.0], dtype=torch.float64)


def module(text, columns="x", **values):
    model = Dynamics(parse_equations(text, columns), torch.float64)
    for name, value in values.items():
        model[name] = value
    return model


def constant(level):
    return Forcing(np.array([0.0, 9.0]), np.full((2, 1), level)).as_torch


@pytest.mark.parametrize("method", [None, "radau9", "rk4"])
def test_a_function_may_return_the_same_memory_each_time(method):
    memory = np.zeros(2)

    def rotation(t, y):
        memory[:] = t.cos().item(), -t.sin().item()
        return torch.from_numpy(memory)

    u = iip.odeint(rotation, torch.tensor([0.0, 1.0]).double(), torch.linspace(0, 2, 21).double(), method=method)
    assert u[-1].tolist() == pytest.approx([math.sin(2), math.cos(2)], rel=1e-5)


def test_the_gradient_in_a_time_at_which_f_switches_is_that_from_within(odeint):
    t = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    odeint(lambda t, y: torch.where((t > 1) & (t < 2), 3.0, 0.0) + 0 * y, ONE, t)[-1].backward()
    assert t.grad.tolist() == pytest.approx([-3, 3])


@pytest.mark.parametrize("route", ["default", "radau9", "create_graph", "adjoint"])
@pytest.mark.parametrize("change", ["inputs", "attribute"])
def test_a_change_between_the_passes_does_not_reach_the_gradient_in_silence(route, change):
    class Scaled(nn.Module):
        def forward(self, t, u):
            return self.gain * self.model(t, u)

    model = module("x' = k*w - x", "xw", k=1.0)
    model.inputs, scaled = constant(1.0), Scaled()
    scaled.gain, scaled.model = ONE, model
    f = model if change == "inputs" else scaled
    solve = iip.odeint_adjoint if route == "adjoint" else iip.odeint
    last = solve(f, ONE, T, method="radau9" if route == "radau9" else None)[-1]
    model.inputs, scaled.gain = (constant(5.0), ONE) if change == "inputs" else (model.inputs, 5 * ONE)
    if route == "adjoint":
        with pytest.warns(GradientWarning, match="changed"):
            last.backward()
        return
    (gradient,) = torch.autograd.grad(last, model.constants, create_graph=route == "create_graph")
    assert gradient.item() == pytest.approx(1 - math.exp(-2), rel=1e-5)


@pytest.mark.parametrize("interpolation", ["held", "linear"])
def test_a_wrapped_model_does_not_step_over_a_short_pulse_of_its_input(interpolation):
    model = module("x' = k*w", "xw", k=1.0)
    model.follow(Forcing(np.array([0, 1.3, 1.31, 1.32, 2]), np.array([[0.0], [0], [100], [0], [0]]), interpolation))
    assert iip.odeint(lambda t, u: 2 * model(t, u), ONE, T)[-1].item() == pytest.approx(3, rel=1e-5)


def test_a_wrapper_keeps_a_delay():
    model = module("x' = -a*x(t - 1)", a=0.25)
    last = iip.odeint(lambda t, u: 2 * model(t, u), ONE, T)[-1]
    last.backward()
    assert (last.item(), model.constants.grad.item()) == pytest.approx((1 - 1 + 0.125, -4 + 1), rel=1e-5)


def test_a_wrapper_that_hands_attributes_on_is_still_called():
    class Doubled:
        def __getattr__(self, name):
            return getattr(model, name)

        def __call__(self, t, u):
            return 2 * model(t, u)

    model = module("x' = -k*x; x += 1 at 1", k=0.5)
    assert iip.odeint(Doubled(), ONE, T)[-1].item() == pytest.approx(math.exp(-2) + math.exp(-1), rel=1e-6)


def test_doses_on_another_clock_or_in_another_model_are_refused():
    late, other = module("x' = -k*x; x += 1 at 30", k=0.1), module("x' = -k*x; x += 1 at 1", k=0.1)
    for f in (lambda t, u: 24 * late(24 * t, u), lambda t, u: late(t, u) + other(t, u)):
        with pytest.raises(iip.InputError, match="jumps"):
            iip.odeint(f, ONE, T)


def test_a_route_with_no_gradient_in_a_switching_time_says_so():
    with pytest.warns(GradientWarning, match="switching time, t = 1"):
        iip.odeint_adjoint(module("x' = step(t - when1) - x", when1=1.0), ONE, T)


class WithoutDoubles(TorchFunctionMode):
    """As on Apple's GPUs."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if getattr(result, "dtype", None) == torch.float64:
            raise TypeError("This device has no float64.")
        return result


def test_a_device_without_float64(odeint):
    k, t = torch.ones(1, requires_grad=True), torch.tensor([0.0, 0.5, 1.0], requires_grad=True)
    with WithoutDoubles():
        odeint(lambda t, u: -k * u, torch.ones(1), t)[-1].backward()
        time, _ = iip.odeint_event(lambda t, u: -k * u, torch.ones(1), t[0], event_fn=lambda t, u: u - 0.5)
    assert (k.grad.item(), t.grad[-1].item()) == pytest.approx((-math.exp(-1), -math.exp(-1)), rel=1e-4)
    assert time.item() == pytest.approx(math.log(2), rel=1e-4)


@pytest.fixture
def batched_solves(monkeypatch):
    solves, attached = [], LinearisedStages.attached
    monkeypatch.setattr(LinearisedStages, "attached", lambda *a: solves.append(1) or attached(*a))
    return solves


@pytest.mark.parametrize("coupling", [0.0, 0.5])
def test_the_batched_adjoint_gives_the_derivatives_of_the_recorded_steps(batched_solves, coupling):
    torch.manual_seed(0)
    net, t = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2)).double(), torch.linspace(0, 3, 9).double()
    leaves = [torch.randn(3, 2, dtype=torch.float64, requires_grad=True), *net.parameters()]

    def derivatives():
        u = iip.odeint(lambda t, u: net(u) * t.cos() - u - coupling * u.mean(0), leaves[0], t)
        first = torch.autograd.grad(u.sin().sum(), leaves, retain_graph=True)
        again = torch.autograd.grad(u.sin().sum(), leaves, create_graph=True)
        return first, torch.autograd.grad(sum(x.square().sum() for x in again), leaves)

    batched = derivatives()
    assert batched_solves == [1]
    kept = []
    net[1].register_forward_hook(lambda *call: kept.append(call[-1]))
    assert_close(batched, derivatives(), rtol=1e-6, atol=1e-7)
    # What the hook keeps may enter a loss, so autograd has recorded those calls.
    assert batched_solves == [1]
    assert kept[-1].requires_grad


def test_a_model_takes_times_for_each_sample():
    t = torch.tensor([[0.0, 0.0], [1.0, 2.0]], dtype=torch.float64)
    assert iip.odeint(module("x' = k*t", k=2.0), ONE.expand(2, 1), t)[-1, :, 0].tolist() == pytest.approx([2, 5])
