import numpy as np
import pytest
import torch
import torchdiffeq
from scipy.integrate import solve_ivp

import torch_iip as iip
from torch_iip.implicit.errors import IntegrationError


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def robertson(t, y, p, xp):
    a, b, c = p * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [b - a, a - b - c, c]


def van_der_pol(t, y, p, xp):
    return [y[1], p * (1 - y[0] ** 2) * y[1] - y[0]]


# name: (slopes(t, y, parameter, array library), parameter, y0, t)
PROBLEMS = {
    "logistic": (lambda t, y, p, xp: [p * y[0] * (1 - y[0])], 2.0, [0.01], [0, 1, 5]),
    "oscillator": (lambda t, y, p, xp: [y[1], -p * y[0]], 9.0, [1, 0], [0, 7, 20]),
    "pendulum": (lambda t, y, p, xp: [y[1], -p * xp.sin(y[0])], 9.8, [3, 0], [0, 2, 6]),
    "predator": (lambda t, y, p, xp: [y[0] * (p - y[1]), y[1] * (y[0] - 3)], 1.5, [10, 5], [0, 4, 10]),
    "lorenz": (
        lambda t, y, p, xp: [10 * (y[1] - y[0]), y[0] * (p - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]],
        28.0, [-8, 8, 27], [0, 1, 3],
    ),
    "brusselator": (
        lambda t, y, p, xp: [1 + y[0] ** 2 * y[1] - (p + 1) * y[0], p * y[0] - y[0] ** 2 * y[1]],
        3.0, [1.5, 3], [0, 10, 20],
    ),
    "van der pol": (van_der_pol, 2.0, [2, 0], [0, 5, 10]),
    "stiff van der pol": (van_der_pol, 1000.0, [2, 0], [0, 500, 1000]),
    "stiff forcing": (lambda t, y, p, xp: [-p * (y[0] - xp.cos(t))], 50.0, [0], [0, 1.5, 10]),
    "robertson": (robertson, 0.04, [1, 0, 0], [0, 0.4, 4, 40]),
}  # fmt: skip


def reference(name, factor=1.0):
    slopes, p, y0, t = PROBLEMS[name]
    options = {"method": "LSODA", "t_eval": t, "rtol": 1e-12, "atol": 1e-14}
    return solve_ivp(lambda t, y: slopes(t, y, p * factor, np), (t[0], t[-1]), y0, **options).y.T


@pytest.mark.parametrize("name", PROBLEMS)
def test_values_and_gradients_agree_with_scipy(name):
    slopes, value, y0, t = PROBLEMS[name]
    p = tensor(value)[0].requires_grad_()
    u = iip.odeint(lambda t, y: torch.stack(slopes(t, y, p, torch)), tensor(*y0), tensor(*t), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(u.detach(), reference(name), rtol=1e-5, atol=1e-8)
    u[-1, 0].backward()
    difference = (reference(name, 1 + 1e-5) - reference(name, 1 - 1e-5))[-1, 0] / (2e-5 * value)
    assert p.grad.item() == pytest.approx(difference, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_robertson_needs_no_options(dtype):
    u0, t = tensor(1, 0, 0).to(dtype), tensor(0, 0.4, 4, 40).to(dtype)
    u = iip.odeint(lambda t, y: torch.stack(robertson(t, y, 0.04, torch)), u0, t)
    assert u.dtype == dtype
    assert u[-1, 0].item() == pytest.approx(0.7158, abs=5e-5)


@pytest.mark.parametrize(("method", "order"), [("trapezoid", 2), ("hermite-simpson", 4), ("radau5", 5)])
def test_a_fixed_grid_shows_the_order_of_the_scheme(method, order):
    def error(steps):
        t = torch.linspace(0, 2, steps + 1, dtype=torch.float64)
        u = iip.odeint(lambda t, u: u * t.cos(), tensor(1), t, method=method, adaptive=False)
        return (u[:, 0] - t.sin().exp()).abs().max()

    assert torch.log2(error(10) / error(20)).item() == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("method", ["trapezoid", "hermite-simpson", "radau5", "radau9"])
def test_every_scheme_controls_its_error(method):
    u = iip.odeint(lambda t, u: u * t.cos(), tensor(1), tensor(0, 2), method=method)
    assert u[-1].item() == pytest.approx(np.exp(np.sin(2)), rel=1e-5)


@pytest.mark.parametrize("shape", [(), (3,), (4, 3), (2, 2, 3)])
def test_any_state_shape_gives_what_torchdiffeq_gives(odeint, shape):
    torch.manual_seed(0)
    u0, t = torch.randn(shape, dtype=torch.float64), tensor(2, 1.5, 0)

    def f(t, u):
        return torch.sin(t + (u.roll(1, -1) if shape else u))

    torch.testing.assert_close(odeint(f, u0, t), torchdiffeq.odeint(f, u0, t, rtol=1e-10, atol=1e-12))


def test_a_tuple_state_gives_a_tuple(odeint):
    u0, t = (tensor(1, 2, 3, 4).reshape(2, 2), tensor(0.5, 1)), tensor(0, 1, 2)

    def f(t, u):
        return -u[0] * u[1][:, None], u[0].sum(1).cos()

    torch.testing.assert_close(odeint(f, u0, t), torchdiffeq.odeint(f, u0, t, rtol=1e-10, atol=1e-12))


def test_each_sample_may_have_its_own_times():
    t = tensor(0, 1, 5, 1, 1.1, 3, 2, 4, 2).reshape(3, 3).requires_grad_()
    u = iip.odeint(lambda t, u: u * t.cos(), torch.ones(3, 2, dtype=torch.float64), t)
    exact = (t.sin() - t[0].sin()).exp()[..., None].expand(-1, -1, 2)
    torch.testing.assert_close(u, exact)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), t) for x in (u, exact)), rtol=1e-6, atol=1e-6)


def test_a_large_batch_is_not_solved_as_one_system(odeint):
    u0 = torch.linspace(1, 2, 8000, dtype=torch.float64).reshape(4000, 2)
    torch.testing.assert_close(odeint(lambda t, u: -u.flip(1), u0, tensor(0, 0.1))[1].sum(1), u0.sum(1) * np.exp(-0.1))


def test_a_function_that_branches_on_time_is_followed_across_its_jump(odeint):
    u = odeint(lambda t, u: -u if t < 0.7 else 2 * u, tensor(1), tensor(0, 1))
    assert u[-1].item() == pytest.approx(np.exp(-0.7 + 0.6), rel=1e-6)


def test_a_function_may_take_its_forcing_from_numpy(odeint):
    u = odeint(lambda t, u: torch.from_numpy(np.cos([t.item()])), tensor(0), tensor(0, 1))
    assert u[-1].item() == pytest.approx(np.sin(1))


def test_one_time_gives_the_initial_state():
    assert iip.odeint(lambda t, u: u, tensor(1, 2), tensor(0)).tolist() == [[1, 2]]


def test_a_blow_up_is_reported_with_its_time_and_the_part_computed():
    with pytest.raises(IntegrationError, match=r"t = 1\b.*blows up") as caught:
        iip.odeint(lambda t, u: u**2, tensor(1), tensor(0, 0.5, 2))
    assert caught.value.time == pytest.approx(1, abs=1e-5)
    torch.testing.assert_close(caught.value.partial[:, 0], tensor(1, 2, np.nan), equal_nan=True)


@pytest.mark.parametrize(
    ("f", "time"),
    [(lambda t, u: u, 88), (lambda t, u: -u.sign(), 1), (lambda t, u: -1 / u, 0.5)],
    ids=["overflow", "sliding", "pole"],
)
def test_a_solution_that_cannot_be_continued_is_reported_with_its_time(f, time):
    with pytest.raises(IntegrationError) as caught:
        iip.odeint(f, torch.ones(1), torch.tensor([0.0, 200.0]))
    assert caught.value.time == pytest.approx(time, rel=0.02)


def test_a_bad_sample_is_named():
    k = tensor(1, 1e4, np.nan)
    with pytest.raises(IntegrationError, match="sample 2") as caught:
        iip.odeint(lambda t, u: -k * u, tensor(1, 1, 1), tensor(0, 1))
    assert caught.value.samples == (2,)


def test_on_request_a_bad_sample_leaves_the_others_intact():
    k, status = tensor(1, 1e4, np.nan).requires_grad_(), []
    u = iip.odeint(lambda t, u: -k * u, tensor(1, 1, 1), tensor(0, 1), status=status)
    assert [s == "ok" for s in status] == [True, True, False]
    torch.testing.assert_close(u[-1], tensor(np.exp(-1), 0, np.nan), equal_nan=True)
    u[-1, :2].sum().backward()
    torch.testing.assert_close(k.grad[:2], tensor(-np.exp(-1), 0))


def test_a_sample_that_blows_up_does_not_stop_the_others():
    status = []
    u = iip.odeint(lambda t, u: u**2, tensor(1, 0.25), tensor(0, 2), status=status, rtol=1e-4)
    assert "blows up" in status[0]
    assert u[-1, 1].item() == pytest.approx(0.5, rel=1e-4)


def test_a_sample_that_blows_up_leaves_the_gradient_of_the_others():
    k, status = tensor(1).requires_grad_(), []
    u = iip.odeint(lambda t, u: k * u**2, tensor(1, 0.25), tensor(0, 2), status=status, rtol=1e-4)
    assert [s == "ok" for s in status] == [False, True]
    u[-1, 1].backward()
    assert k.grad.item() == pytest.approx(0.5, rel=1e-3)  # u = 1 / (4 - k t), so du/dk = t u**2


def test_the_number_of_steps_can_be_limited():
    with pytest.raises(IntegrationError, match="max_steps"):
        iip.odeint(lambda t, u: (100 * t).cos() + 0 * u, tensor(0), tensor(0, 100), max_steps=20)


def test_epoch_times_work_in_float64_and_are_refused_in_float32(odeint):
    t = 1.7e9 + tensor(0, 1, 2)
    u = odeint(lambda t, u: -u * (t - 1.7e9), torch.ones(1), t)
    assert u[-1].item() == pytest.approx(np.exp(-2), rel=1e-4)
    with pytest.raises(iip.InputError, match="resolution"):
        odeint(lambda t, u: -u, torch.ones(1), t.float())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": tensor(0, np.nan)}, "NaN"),
        ({"t": tensor(0, 2, 1)}, "strictly"),
        ({"t": torch.ones(2, 5)}, r"\(2, 5\)"),
        ({"t": tensor(0, 0, 1, 2).reshape(2, 2), "f": lambda t, u: u.flip(0)}, "couples"),
        ({"u0": torch.tensor([1, 2])}, "float32 or float64"),
        ({"f": lambda t, u: torch.zeros(3)}, "shaped like u"),
        ({"f": lambda t, u: torch.randn_like(u)}, "random"),
        ({"method": "dopri6"}, "dopri6.*radau9.*dopri5"),
        ({"options": {"step_size": 0.1}, "method": "radau5"}, "options"),
        ({"method": "rk4", "status": []}, "status"),
        ({"adjoint_rtol": 1e-3}, "odeint_adjoint"),
        ({"preconditioner": 1}, "callable"),
        ({"rtol": -1}, "rtol"),
        ({"adjoint": True}, "adjoint"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, message):
    with pytest.raises(iip.InputError, match=message):
        iip.odeint(**{"f": lambda t, u: -u, "u0": tensor(1, 2), "t": tensor(0, 1)} | change)
