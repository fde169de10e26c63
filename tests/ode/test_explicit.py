"""The default first attempt of `odeint`: where it must be taken, and what it must not get wrong."""

import math

import pytest
import torch
import torchdiffeq
from torch import nn
from torch.testing import assert_close

import torch_iip as iip
from torch_iip.ode.integration import Integration

T = torch.linspace(0, 4, 81, dtype=torch.float64)


def leaf(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.fixture
def explicit_only(monkeypatch):
    monkeypatch.setattr(Integration, "__call__", lambda *_: pytest.fail("The implicit solver was called."))


def network(states):
    return nn.Sequential(nn.Linear(states, 16), nn.Tanh(), nn.Linear(16, states)).double()


# name: (the module, the shape of u0, the times, f(module, t, u))
CASES = {
    "one sample": (lambda: network(2), (2,), T, lambda net, t, u: net(u)),
    "a batch, backwards": (lambda: network(2), (5, 2), T.flip(0), lambda net, t, u: net(u)),
    "coupled samples": (lambda: network(2), (3, 2), T, lambda net, t, u: net(u) - u.mean(0)),
    "wide samples": (lambda: network(12), (2, 12), T, lambda net, t, u: net(u)),
    "forced": (lambda: network(2), (5, 2), T[::20], lambda net, t, u: net(u) * t.cos()),
    "an image": (
        lambda: nn.Conv2d(2, 2, 3, padding=1).double(), (1, 2, 40, 40), T[:9], lambda net, t, u: net(u).tanh()
    ),
}  # fmt: skip


@pytest.mark.usefixtures("explicit_only")
@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_are_those_of_torchdiffeq(name):
    torch.manual_seed(0)
    build, shape, t, f = CASES[name]
    module, u0 = build(), torch.randn(shape, dtype=torch.float64, requires_grad=True)
    target = torch.randn(len(t), *shape, dtype=torch.float64)

    def outcome(odeint, **options):
        u = odeint(lambda t, u: f(module, t, u), u0, t, **options)
        return u, *torch.autograd.grad((u - target).square().sum(), [u0, *module.parameters()])

    assert_close(outcome(iip.odeint), outcome(torchdiffeq.odeint, rtol=1e-10, atol=1e-12), rtol=1e-6, atol=1e-6)


@pytest.mark.usefixtures("explicit_only")
def test_more_outputs_cost_no_more_calls():
    def calls(outputs):
        seen = []
        iip.odeint(lambda t, u: seen.append(t) or -u, leaf(1), torch.linspace(0, 1, outputs)).sum().backward()
        return len(seen)

    assert calls(1000) == calls(2)


@pytest.mark.usefixtures("explicit_only")
def test_a_gradient_that_vanishes_at_an_optimum_is_not_taken_for_inaccurate():
    k = leaf(1)
    u = iip.odeint(lambda t, u: -k * u, torch.ones(1).double(), T, rtol=1e-5)[:, 0]
    sensitivity, residual = -T * (-T).exp(), (3 * T).sin()
    u.backward(residual - sensitivity * (residual @ sensitivity) / (sensitivity @ sensitivity))
    assert abs(k.grad.item()) < 1e-5


def test_a_state_at_rest_gets_accurate_gradients():
    u0, push = leaf(0), leaf(0)
    iip.odeint(lambda t, u: push - 2 * u, u0, T)[-1].backward()
    assert [u0.grad.item(), push.grad.item()] == pytest.approx([math.exp(-8), (1 - math.exp(-8)) / 2], abs=1e-7)


@pytest.mark.usefixtures("explicit_only")
def test_a_wide_state_at_rest_gets_accurate_gradients_from_shorter_steps():
    u0 = torch.zeros(1500, dtype=torch.float64, requires_grad=True)
    iip.odeint(lambda t, u: -u.roll(1), u0, T[[0, 40]])[-1].sum().backward()
    assert_close(u0.grad, torch.full_like(u0, math.exp(-2)))


@pytest.mark.usefixtures("explicit_only")
@pytest.mark.parametrize(("row", "factor"), [(0, 1), (-1, 0), (-1, math.nan)])
def test_a_gradient_that_is_zero_or_not_a_number_is_passed_on(row, factor):
    shift, gain = leaf(1), leaf(1)
    u = iip.odeint(lambda t, u: (gain * u + shift).softmax(0), leaf(1, 2), T[:9])
    (factor * u[row, 0]).backward()
    assert gain.grad.item() == pytest.approx(0 * factor, nan_ok=True)
    iip.odeint(lambda t, u: (u + shift).softmax(0), leaf(1, 2), T[:9])[-1, 0].backward()
    assert shift.grad.item() == pytest.approx(0 * factor, abs=1e-12, nan_ok=True)


def test_a_state_far_below_atol_is_still_followed():
    u = iip.odeint(lambda t, u: torch.stack([u[1], -9 * u[0]]), 1e-12 * leaf(1, 0), T)
    assert_close(1e12 * u[:, 0], (3 * T).cos(), atol=1e-5, rtol=0)


@pytest.mark.usefixtures("explicit_only")
def test_autocast_leaves_the_solvers_own_sums_alone():
    with torch.autocast("cpu"):
        u = iip.odeint(lambda t, u: -u, torch.ones(1), T[:21])
    assert_close(u[:, 0], (-T[:21]).exp().float())


def test_a_term_of_zero_strength_gets_an_accurate_gradient():
    strength = leaf(0)
    iip.odeint(lambda t, u: 1 + strength * (9 * u).cos(), torch.zeros(1).double(), T)[-1].backward()
    assert strength.grad.item() == pytest.approx(math.sin(36) / 9, rel=1e-7)


def test_a_pulse_of_zero_height_gets_its_gradient():
    height, t = leaf(0), torch.tensor([0, 2.5, 2.51, 4], dtype=torch.float64)
    iip.odeint(lambda t, u: torch.where((t > 2.5) & (t <= 2.51), height, 0), leaf(1), t)[-1].backward()
    assert height.grad.item() == pytest.approx(0.01)


def test_a_long_step_does_not_leap_over_a_narrow_barrier():
    def f(t, u):
        x = (u[0] - 2.6) / 0.03
        return torch.stack([u[1], 2 * x / 0.03 * (-(x**2)).exp()])

    position, speed = iip.odeint(f, leaf(0, 1), T)[-1].tolist()
    assert position < 2.6
    assert speed == pytest.approx(-1, rel=1e-6)


def test_a_tensor_and_the_time_on_a_later_branch_of_the_state_are_found():
    late = leaf(2)
    iip.odeint(lambda t, u: torch.ones_like(u) if u < 1 else 1 + late * (t - 1) ** 3, leaf(0), T[::40])[-1].backward()
    assert late.grad.item() == pytest.approx(81 / 4, rel=1e-5)
