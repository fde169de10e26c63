"""`odeint_event` and `odeint_dense`, against closed forms."""

import math

import pytest
import torch
import torchdiffeq
from torch.testing import assert_close

import torch_iip as iip
from torch_iip.implicit.errors import GradientWarning, IntegrationError

ZERO = torch.zeros((), dtype=torch.float64)


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def fall(t, y):
    return torch.stack([y[..., 1], torch.full_like(y[..., 1], -10)], -1)


def height(t, y):
    return y[..., 0]


@pytest.mark.parametrize("batched", [False, True])
def test_a_state_at_rest_gets_its_gradient(batched):
    k = leaf(0.0)
    _, y = iip.odeint_event(lambda t, y: k - 3 * y, ZERO[None], ZERO, event_fn=lambda t, y: t - 10, batched=batched)
    y[-1].backward()
    assert k.grad.item() == pytest.approx(1 / 3, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"batched": True}, {"method": "dopri5"}, {"method": "radau9"}])
def test_the_second_derivatives_of_an_event(options):
    def found(p):
        time, y = iip.odeint_event(lambda t, y: -p[0] * y**2, p[1:2], p[3], event_fn=lambda t, y: y - p[2], **options)
        return (time * y[-1]).sum()

    def exact(p):
        return (p[3] + (1 / p[2] - 1 / p[1]) / p[0]) * p[2]

    p = leaf([0.7, 2.0, 0.5, 0.3])
    assert_close(*(torch.autograd.functional.hessian(each, p) for each in (found, exact)), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("batched", [False, True])
def test_a_stiff_event(batched):
    k = leaf(0.1)

    def rate(t, y):
        return torch.stack([-1e7 * (y[:, 0] - y[:, 1]), -k * y[:, 1]], 1)

    start = torch.tensor([[2.0, 1.0]], dtype=torch.float64)
    time, _ = iip.odeint_event(rate, start, ZERO, event_fn=lambda t, y: y[:, 0] - 0.5, batched=batched)
    time.sum().backward()
    assert (time.item(), k.grad.item()) == pytest.approx((10 * math.log(2), -100 * math.log(2)), rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_ball_bounces_from_the_very_state_of_its_last_landing(dtype):
    speed = torch.tensor(5.0, dtype=dtype, requires_grad=True)
    time, y = torch.zeros((), dtype=dtype), torch.stack([0 * speed, speed])
    for _ in range(4):
        time, states = iip.odeint_event(fall, y, time, event_fn=height)
        y = states[-1] * y.new_tensor([1, -0.5])
    time.backward()
    assert (time.item(), speed.grad.item()) == pytest.approx((1.875, 0.375), rel=1e-4)


def test_a_tuple_stops_at_the_first_of_several_levels():
    start = (leaf([1.0, 3.0]), leaf(0.0))
    time, (x, clock) = iip.odeint_event(
        lambda t, y: (-y[0], torch.ones_like(y[1])), start, ZERO, event_fn=lambda t, y: y[0] - 0.5
    )
    assert_close((time, clock[-1], x[-1]), (ZERO + math.log(2), ZERO + math.log(2), leaf([0.5, 1.5])))


def test_an_event_without_a_slope_or_without_an_end_is_told():
    with pytest.warns(GradientWarning, match="no slope"):
        iip.odeint_event(fall, leaf([1.0, 0.0]), ZERO, event_fn=lambda t, y: y[0].sign())
    with pytest.raises(IntegrationError, match="max_steps"):
        iip.odeint_event(lambda t, y: t.cos() + 0 * y, ZERO, ZERO, event_fn=lambda t, y: y - 2, max_steps=50)


@pytest.mark.parametrize(("method", "end"), [(None, 3.0), ("dopri5", -1.0), ("radau9", 3.0), ("radau5", -1.0)])
def test_a_dense_solution_and_its_gradients(method, end):
    k, y0, t0 = leaf(0.8), leaf([1.0, 2.0]), leaf(0.2)
    t = torch.linspace(0.2, end, 6, dtype=torch.float64).reshape(2, 3).requires_grad_()
    found = iip.odeint_dense(lambda t, y: -k * t * y, y0, t0, end, method=method)(t)
    exact = y0 * torch.exp(-k * (t**2 - t0**2) / 2)[..., None]
    outcomes = ((y, *torch.autograd.grad(y.square().sum(), [k, y0, t0, t])) for y in (found, exact))
    assert_close(*outcomes, rtol=1e-4, atol=1e-5)


def test_a_dense_solution_is_called_like_torchdiffeqs_and_only_within_its_span():
    call = lambda t, y: -y, torch.ones(2, 3), torch.tensor(0.0), torch.tensor(0.7)
    solution, time = iip.odeint_dense(*call), torch.tensor(0.3)
    assert_close(solution(time), torchdiffeq.odeint_dense(*call)(time))
    assert_close(solution(0.7), torch.full((2, 3), math.exp(-0.7)))
    with pytest.raises(iip.InputError, match="only from t = 0 to"):
        solution(0.8)


def test_a_stiff_dense_solution_is_accurate_between_its_steps():
    t = torch.linspace(0.1, 6, 50, dtype=torch.float64)
    solution = iip.odeint_dense(lambda t, y: -1e6 * (y - t.cos()), 1 + ZERO, 0.0, 6.0)
    assert_close(solution(t), t.cos() + 1e-6 * t.sin(), rtol=0, atol=1e-6)
