import math

import pytest
import torch
import torchdiffeq
from torch import nn
from torch.testing import assert_close

import torch_iip as iip
from torch_iip.implicit.errors import GradientWarning, IntegrationError


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


T = tensor(0, 0.5, 1)


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.k, self.gain = nn.Parameter(tensor(0.7)), 1.0

    def forward(self, t, y):
        return -self.gain * self.k * y


@pytest.mark.parametrize(
    "call",
    [
        {"method": "rk4", "options": {"step_size": 0.1}},
        {"method": "dopri8", "rtol": 1e-3},
        {"options": {"jump_t": tensor(0.3)}},
        {"y0": torch.tensor([1j])},
        {"y0": torch.ones(2).half(), "func": lambda t, y: -y, "rtol": 1e-2, "atol": 1e-2},
        {"y0": (tensor(1), tensor(2)), "func": lambda t, y: (y[1], -y[0]), "rtol": [1e-3, 1e-6], "atol": [1e-3, 1e-6]},
        {"t": T[:2], "event_fn": lambda t, y: y - 0.5},
    ],
)
def test_torchdiffeqs_own_calls_give_its_answers(call):
    call = {"func": Decay(), "y0": tensor(1), "t": T} | call
    assert_close(iip.odeint(**call), torchdiffeq.odeint(**call), rtol=0, atol=0)


@pytest.mark.parametrize("solve", [iip.odeint, iip.odeint_adjoint])
def test_callbacks_are_called_and_the_gradient_is_right(solve):
    f, steps = Decay(), []
    f.callback_accept_step = lambda t, y, dt: steps.append(dt.item())
    solve(func=f, y0=tensor(1), t=T)[-1].backward()
    assert sum(steps) >= 1
    assert f.k.grad.item() == pytest.approx(-math.exp(-0.7), rel=1e-5)


def test_the_adjoint_warns_of_what_it_would_get_wrong():
    f = Decay()
    y = iip.odeint_adjoint(f, tensor(1), T)
    f.gain = 2.0
    with pytest.warns(GradientWarning, match="changed since the forward pass"):
        y.sum().backward()
    f.gain = tensor(1).requires_grad_()
    with pytest.warns(GradientWarning, match="not among its parameters"):
        iip.odeint_adjoint(f, tensor(1), T)


@pytest.mark.parametrize("interface", [iip.odeint, iip.odeint_adjoint])
@pytest.mark.parametrize("batched", [False, True])
def test_falling_balls_land_when_they_should_with_every_gradient(batched, interface):
    class Fall(nn.Module):
        def __init__(self):
            super().__init__()
            self.g = nn.Parameter(tensor(9.8))

        def forward(self, t, y):
            return torch.stack([y[:, 1], -self.g.expand(len(y))], 1)

    fall, t0, floor = Fall(), tensor(2)[0].requires_grad_(), tensor(0.5).requires_grad_()
    heights = (tensor(1, 30, 400, 5) if batched else tensor(5)).requires_grad_()
    y0 = torch.stack([heights, 0 * heights], 1)
    options = {"event_fn": lambda t, y: y[:, 0] - floor, "odeint_interface": interface, "batched": batched}
    times, states = iip.odeint_event(fall, y0, t0, **options)
    lasted = (2 * (heights - floor) / fall.g).sqrt()
    outcomes = (
        (t, y, *torch.autograd.grad(t.square().sum() + y.square().sum(), [heights, t0, floor, fall.g]))
        for t, y in (
            (times.reshape(-1), states[-1]),
            (t0 + lasted, torch.stack([floor + 0 * lasted, -fall.g * lasted], 1)),
        )
    )
    assert_close(*outcomes, rtol=1e-5, atol=1e-5)


def test_a_sample_that_has_stopped_cannot_blow_up_and_time_may_run_backward():
    y0 = tensor(-1, -0.1, -10)
    options = {"event_fn": lambda t, y: y + 10, "batched": True, "reverse_time": True}
    times, states = iip.odeint_event(lambda t, y: y**2, y0, tensor(0), **options)
    assert_close((times, states[-1]), (1 / y0 + 0.1, tensor(-10, -10, -10)), rtol=1e-5, atol=1e-6)


def test_a_sample_whose_event_never_comes_is_named():
    with pytest.raises(IntegrationError, match=r"sample 1.*not changed sign"):
        iip.odeint_event(
            lambda t, y: -torch.ones_like(y), tensor(1, -1), tensor(0), event_fn=lambda t, y: y, batched=True
        )
