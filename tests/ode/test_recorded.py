"""A gradient belongs to the function that the forward pass called, whatever that does and whatever happens later."""

import math

import numpy as np
import pytest
import torch
import torchdiffeq
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_iip as iip
from torch_iip.implicit.errors import GradientWarning


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


UNIT, ONE = tensor(0, 1), tensor(1)


def test_a_loop_variable_is_that_of_each_solve(odeint):
    u, y = torch.zeros(3).double().requires_grad_(), ONE
    for i in range(3):
        y = odeint(lambda t, y: -y + u[i], y, UNIT)[-1]  # noqa: B023
    assert_close(torch.autograd.grad(y, u)[0], (1 - math.exp(-1)) * tensor(-2, -1, 0).exp())


def test_a_second_implicit_derivative_of_a_changed_function_is_refused_even_if_its_values_agree():
    u, i = torch.zeros(2).double().requires_grad_(), 0
    y = iip.odeint(lambda t, y: -y + u[i], ONE, UNIT, method="radau9")[-1]
    i = 1
    with pytest.raises(iip.InputError, match="changed since the forward pass"):
        torch.autograd.grad(y, u, create_graph=True)


@pytest.mark.parametrize("cached", [False, True])
def test_a_tensor_that_f_stores_has_its_gradient(odeint, cached):
    w, store = tensor(1).requires_grad_(), {}

    def f(t, y):
        if not (cached and store):
            store["k"] = w.exp()
        return -store["k"] * y

    (odeint(f, ONE, UNIT)[-1] + store["k"] ** 2).backward()
    assert w.grad.item() == pytest.approx(2 * math.e**2 - math.e * math.exp(-math.e), rel=1e-6)


def test_hooks_fire_in_the_backward_pass_alone_and_change_the_gradient():
    k, fired = tensor(0.7).requires_grad_(), []

    def f(t, y):
        slope = -k * y
        slope.register_hook(lambda g: fired.append(1) or 2 * g)
        return slope

    y = iip.odeint(f, ONE, UNIT)[-1]
    assert not fired
    y.backward()
    assert k.grad.item() == pytest.approx(2 * (math.exp(-1.4) - math.exp(-0.7)) / 0.7, rel=1e-5)


def test_batch_normalisation_counts_each_call_once_and_the_backward_pass_leaves_it_alone():
    torch.manual_seed(0)
    net, calls = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Tanh()).double(), []
    y0 = torch.randn(8, 2).double()
    y = iip.odeint(lambda t, y: calls.append(1) or net(y), y0, tensor(0, 0.5, 1))
    mean = net[1].running_mean.clone()
    ours = torch.autograd.grad(y.square().sum(), net[0].weight)
    assert (net[1].num_batches_tracked.item(), net[1].running_mean.tolist()) == (len(calls), mean.tolist())
    y = torchdiffeq.odeint(lambda t, y: net(y), y0, tensor(0, 0.5, 1), rtol=1e-9)
    assert_close(ours, torch.autograd.grad(y.square().sum(), net[0].weight), rtol=1e-5, atol=1e-5)


def test_dropout_gets_the_gradient_of_the_masks_that_were_drawn():
    torch.manual_seed(0)
    push = torch.ones(50, requires_grad=True)
    y = iip.odeint(lambda t, y: nn.functional.dropout(push, 0.3), torch.zeros(50), UNIT, rtol=1e-2, atol=1e-2)[-1]
    assert_close(torch.autograd.grad(y.sum(), push)[0], y.detach())
    assert y.std() > 0.01


class Twice(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, gradient: 2 * gradient)


def scripted(k):
    module = nn.Linear(1, 1, bias=False)
    module.weight = k
    script = torch.jit.script(module)
    return lambda t, y: -2 * script(y)


WRAPPED = {
    "a custom Function": lambda k: lambda t, y: -Twice.apply(k)[0] * y,
    "TorchScript": scripted,
    "torch.func": lambda k: lambda t, y: -torch.func.grad(lambda x: (k * x**2).sum())(y),
    "a checkpoint": lambda k: lambda t, y: checkpoint(lambda x: -2 * k[0] * x, y, use_reentrant=False),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
@pytest.mark.parametrize("name", WRAPPED)
def test_f_may_hold(name, odeint):
    k = nn.Parameter(tensor(0.5)[None])
    odeint(WRAPPED[name](k), ONE, UNIT)[-1].backward()
    assert k.grad.item() == pytest.approx(-2 / math.e, rel=1e-6)


@pytest.mark.parametrize("rate", [1.0, 1e4])
@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_may_go_around_a_solve(rate, reentrant):
    level = tensor(2).requires_grad_()
    end = checkpoint(lambda a: iip.odeint(lambda t, y: rate * (a - y), ONE, UNIT)[-1], level, use_reentrant=reentrant)
    end.backward()
    assert level.grad.item() == pytest.approx(1 - math.exp(-rate), rel=1e-6)


def test_an_oscillator_at_rest_has_the_gradient_of_one_that_is_pushed(odeint):
    w = tensor(0).requires_grad_()
    odeint(lambda t, u: torch.stack([u[1], w[0] - 25 * u[0]]), tensor(0, 0), tensor(0, 10))[-1, 0].backward()
    assert w.grad.item() == pytest.approx((1 - math.cos(50)) / 25, rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("hidden_by", ["a checkpoint", "a custom Function"])
def test_so_has_one_whose_graph_is_hidden(hidden_by, dtype):
    def end(w):
        twice = Twice.apply if hidden_by == "a custom Function" else lambda x: 2 * x
        rest = torch.zeros(2, dtype=dtype)
        return iip.odeint(lambda t, u: twice(torch.stack([u[1], w - 25 * u[0]])), rest, tensor(0, 5))[-1, 0]

    w = torch.zeros((), dtype=dtype, requires_grad=True)
    (checkpoint(end, w, use_reentrant=False) if hidden_by == "a checkpoint" else end(w)).backward()
    assert w.grad.item() == pytest.approx((1 - math.cos(50)) / 25, abs=1e-6 if dtype == torch.float64 else 3e-4)


def test_a_module_with_a_backward_hook_takes_no_more_calls_than_one_without():
    def calls(is_hooked):
        torch.manual_seed(0)
        net, made, fired = nn.Linear(2, 2).double(), [], []
        if is_hooked:
            net.register_full_backward_hook(lambda *_: fired.append(1))
        iip.odeint(lambda t, y: made.append(1) or net(y).tanh(), tensor(1, 2).requires_grad_(), tensor(0, 3))
        assert not fired
        return len(made)

    assert calls(True) < 1.5 * calls(False)


def test_a_sparse_gradient_stays_sparse():
    table = nn.Embedding(3, 1, sparse=True).double()
    iip.odeint(lambda t, y: table(torch.tensor(1)) - y, ONE, UNIT)[-1].backward()
    assert table.weight.grad.is_sparse
    assert_close(table.weight.grad.to_dense()[:, 0], tensor(0, 1 - 1 / math.e, 0))


def test_a_network_that_takes_the_time_as_an_input_steps_over_the_outputs():
    torch.manual_seed(0)
    net, calls, t = nn.Linear(2, 1).double(), [], torch.linspace(0, 2, 300).double()

    def f(t, y):
        calls.append(1)
        return net(torch.cat([y, t[None] / 2])).tanh()

    y = iip.odeint(f, ONE, t)
    assert len(calls) < len(t)
    assert_close(y, torchdiffeq.odeint(f, ONE, t, rtol=1e-10, atol=1e-12), rtol=1e-6, atol=1e-7)


def test_switches_in_a_hidden_graph_are_warned_of():
    u = torch.zeros(20).double().requires_grad_()
    with pytest.warns(GradientWarning, match="times of the switches"):
        iip.odeint(lambda t, y: Twice.apply(u[min(int(20 * t), 19)] - y), ONE, UNIT)


@pytest.mark.parametrize("index", [lambda t: (20 * t).long().clamp(max=19), lambda t: min(int(20 * t), 19)])
def test_each_piece_of_a_control_that_is_zero_gets_its_gradient(odeint, index):
    u = torch.zeros(20).double().requires_grad_()
    odeint(lambda t, y: -0.1 * y + u[index(t)], ONE, UNIT, rtol=1e-6)[-1].backward()
    assert_close(u.grad, 10 * (0.1 * (torch.linspace(0, 1, 21).double() - 1)).exp().diff(), rtol=0.03, atol=0)


def test_a_switch_on_the_state_is_warned_of_if_f_jumps_there(odeint):
    a = tensor(1).requires_grad_()
    with pytest.warns(GradientWarning, match="jumps near t = 0.693"):
        odeint(lambda t, y: torch.where(y > 0.5, -a * y, -2 * y), ONE, UNIT)
    odeint(lambda t, y: torch.where(y > 0.5, -a * (y - 0.5), 0) - 1, ONE, UNIT)[-1].backward()
    assert a.grad.item() == pytest.approx(1 / 3 - math.log(1.5), rel=1e-2)


def test_a_stiff_function_in_numpy_takes_about_as_many_calls_as_in_torchdiffeq():
    def outcome(solve):
        calls = []
        y = solve(
            lambda t, y: calls.append(1) or torch.as_tensor(-1000 * (y.numpy() - np.cos(t.item()))), 0 * ONE, UNIT
        )
        return y[-1].item(), len(calls)

    (value, ours), (_, theirs) = outcome(iip.odeint), outcome(torchdiffeq.odeint)
    assert value == pytest.approx(0.54114, abs=1e-5)
    assert ours < 1.5 * theirs


@pytest.mark.parametrize("seed", range(8))
def test_drawn_functions_with_closures_loops_and_side_effects_agree_with_finite_differences(odeint, seed):
    def loss(p):
        rng, store, y = np.random.default_rng(seed), {"calls": 0}, tensor(0.5, -0.3)
        for _ in range(3):
            kinds, (i, j), gain = rng.integers(4, size=2), rng.integers(len(p), size=2).tolist(), rng.uniform(0.5, 2)

            def f(t, y):
                store["calls"] += 1
                store["k"], slope = p[i].exp(), -y  # noqa: B023
                terms = [store["k"] * y.flip(0).sin(), p[j] * (gain * t).cos(), p[j] * y.tanh(), p[i] * p[j] + 0 * y]  # noqa: B023
                for kind in kinds:  # noqa: B023
                    slope = slope + terms[kind]
                return slope

            y = odeint(f, y, tensor(0, 0.3, 0.6), rtol=1e-9, atol=1e-11)[-1] + 0.1 * store["k"]
        return y.square().sum()

    p = (torch.tensor(np.random.default_rng(seed).normal(size=3)) * (seed % 2)).requires_grad_()
    (gradient,) = torch.autograd.grad(loss(p), p)
    with torch.no_grad():
        differences = [(loss(p + step) - loss(p - step)) / 2e-4 for step in 1e-4 * torch.eye(3).double()]
    assert_close(gradient, torch.stack(differences), rtol=1e-5, atol=1e-6)
