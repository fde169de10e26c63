"""The route of `odeint` that runs in torch, against closed forms. Times that need a gradient select it."""

import math

import numpy as np
import pytest
import torch
import torchdiffeq
from torch.testing import assert_close

import torch_iip as iip
from torch_iip.dynamics.module import Dynamics
from torch_iip.integrate.forcing import Forcing
from torch_iip.models.equations import parse_equations

INFUSION = "x' = -k*x; x += 3 over D after lag at 0"


def module(text, dtype=torch.float64, columns=("x",), **values):
    model = Dynamics(parse_equations(text, columns), dtype)
    model.assign(np.array([values[name] for name in model.system.constant_names], float))
    return model


def solved(model, u0, t, **options):
    dtype = model.m.dtype
    return iip.odeint(model, torch.as_tensor(u0, dtype=dtype), torch.tensor(t, dtype=dtype).requires_grad_(), **options)


def named(model):
    return dict(zip(model.system.constant_names, model.constants, strict=True))


def assert_same_derivatives(found, expected, model, order=1, tolerance=1e-5):
    direction = torch.linspace(1, 2, len(model.constants), dtype=model.m.dtype)
    assert_close(found, expected, rtol=tolerance, atol=tolerance)
    found, expected = found.square().sum(), expected.square().sum()
    for _ in range(order):
        ours, theirs = (torch.autograd.grad(each, model.constants, create_graph=True)[0] for each in (found, expected))
        assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
        found, expected = ours @ direction, theirs @ direction


def infused(t, k, D, lag):
    since = (torch.tensor(t, dtype=k.dtype) - lag).clamp(min=0)
    return 3 / (D * k) * (torch.exp(-k * (since - D).clamp(min=0)) - torch.exp(-k * since))


@pytest.mark.parametrize(("method", "order"), [(None, 1), ("radau9", 2), ("dopri5", 1)])
def test_a_lagged_infusion_with_each_kind_of_method(method, order):
    model, t = module(INFUSION, k=0.7, D=1.5, lag=0.4), [0, 0.2, 1, 3.0]
    u = solved(model, [0.0], t, method=method)
    assert_same_derivatives(u[:, 0], infused(t, **named(model)), model, order)


def test_single_precision_and_an_infusion_that_began_before_the_first_time():
    model, t = module(INFUSION, torch.float32, k=0.7, D=1.5, lag=0.4), [1, 1.5, 3.0]
    expected = infused(t, **named(model))
    assert_same_derivatives(solved(model, expected[:1], t)[:, 0], expected, model, tolerance=1e-3)


def test_a_lag_of_zero_still_has_a_gradient():
    model = module("x' = -k*x; x += 3 after lag at 0", k=0.7, lag=0.0)
    p = named(model)
    assert_same_derivatives(solved(model, [0.0], [0, 2.0])[1, 0], 3 * torch.exp(-p["k"] * (2 - p["lag"])), model)


def test_each_sample_of_a_batch_is_triggered_at_its_own_time():
    model, first = module("x' = -k*x; x += d when x < low", k=1.0, d=2.0, low=1.0), torch.tensor([1.5, 2.5]).double()
    k, d, low = (named(model)[name] for name in ("k", "d", "low"))
    expected = (low + d) * torch.exp(-k * (1.3 - torch.log(first / low) / k))
    u = solved(model, first[:, None], [0, 1.3], method="radau9")
    assert_same_derivatives(u[1, :, 0], expected, model, order=2)


def test_a_trigger_catches_a_solution_that_would_blow_up():
    model = module("x' = a*x**2; x += 1 - x when x > 10", a=1.0)
    a = named(model)["a"]
    assert_same_derivatives(solved(model, [1.0], [0, 2.2])[1, 0], 1 / (1 - a * (2.2 - 2 * 0.9 / a)), model)


def test_a_ball_that_comes_to_rest_does_not_fall_through_the_floor():
    model = module("x' = v; v' = -g; v += -1.5*v when x < 0", g=2.0)
    assert solved(model, [1.0, 0.0], [0, 1.5])[1, 0].item() == pytest.approx(0.25)
    with pytest.raises(iip.NumericalError, match="chatters"):
        solved(model, [1.0, 0.0], [0, 4.0])


@pytest.mark.parametrize("method", [None, "radau9"])
def test_a_delayed_state_hands_a_jump_on(method):
    model = module("x' = -a*x(t - tau); x += 1 at 0", a=0.8, tau=0.7)
    a, tau = named(model)["a"], named(model)["tau"]
    expected = sum((-a * (2.5 - n * tau)) ** n / math.factorial(n) for n in range(4))
    u = solved(model, torch.zeros(2, 1), [0, 2.5], method=method)
    assert_same_derivatives(u[1, :, 0], expected.expand(2), model, order=2 if method else 1)


def test_a_held_input_with_a_dead_time():
    model = module("x' = -k*x + u(t - lag)", columns=("x", "u"), k=0.7, lag=0.5)
    model.follow(Forcing(np.arange(4.0), np.array([[0.0], [2], [2], [2]]), "held"))
    k, lag = named(model)["k"], named(model)["lag"]
    assert_same_derivatives(solved(model, [0.0], [0, 3.0])[1, 0], 2 / k * (1 - torch.exp(-k * (2 - lag))), model)


def test_an_algebraic_state_keeps_the_root_within_its_bounds_across_a_jump():
    model = module("x' = -k*z; 0 = z**2 - x for z; z <= 0; x += 5 at t1", k=0.6, t1=1.0)
    k, t1 = named(model)["k"], named(model)["t1"]
    root = torch.sqrt((2 + k * t1 / 2) ** 2 + 5) + k * (2 - t1) / 2
    u = solved(model, [4.0, 0.0], [0, 2.0])
    assert u[0, 1].item() == pytest.approx(-2)
    assert_same_derivatives(u[1], torch.stack([root**2, -root]), model)


def test_an_algebraic_state_follows_an_input_that_is_a_function_of_the_users():
    model = module("x' = z; 0 = z**3 - (a*u)**3 for z; z > 0", columns=("x", "u"), a=0.6)
    model.inputs = lambda t: 2 + torch.cos(t)[..., None]
    assert_same_derivatives(solved(model, [0.0, 1.0], [0, 2.0])[1, 0], named(model)["a"] * (4 + math.sin(2)), model)


def test_a_hook_changes_the_rates_and_keeps_the_jumps():
    model, t = module(INFUSION, k=0.7, D=1.5, lag=0.4), [0, 1, 3.0]
    model.register_forward_hook(lambda _, arguments, rate: rate - 0.2 * arguments[1])
    p = named(model)
    assert_same_derivatives(solved(model, [0.0], t)[:, 0], infused(t, p["k"] + 0.2, p["D"], p["lag"]), model)


def test_no_route_drops_an_event_in_silence():
    model, u0 = module(INFUSION, k=0.7, D=1.5, lag=0.4), torch.ones(1, dtype=torch.float64)
    t = torch.tensor([0.0, 3.0], dtype=torch.float64)
    routes = [
        lambda t: iip.odeint(lambda t, u: model(t, 2 * u), u0, t),
        lambda t: iip.odeint_adjoint(model, u0, t),
        lambda t: iip.odeint_event(model, u0, t[0], event_fn=lambda t, u: u - 0.5),
        lambda t: iip.odeint_event(model, u0[None], t[0], event_fn=lambda t, u: u - 0.5, batched=True),
        lambda t: iip.odeint(model, u0, t.flip(0), method="radau9"),
    ]
    for route in routes:
        with pytest.raises(iip.InputError, match="jumps"):
            route(t)
        route(t + 2)
    with pytest.warns(RuntimeWarning, match="jumps"):
        torchdiffeq.odeint(model, u0, t)
    with pytest.raises(iip.InputError, match="delay"):
        torchdiffeq.odeint(module("x' = -x(t - tau)", tau=1.0), u0, t)
