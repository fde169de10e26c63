import numpy as np
import pytest
import torch
from systems import solve

import torch_iip as iip
from torch_iip.dynamics.module import Dynamics
from torch_iip.models.equations import parse_equations

T = torch.linspace(0, 3, 7, dtype=torch.float64)
STARTS = torch.tensor([[1.0, 0.5], [-0.3, 2.0]], dtype=torch.float64)


def model_with(m, basis="x, y, x**2*y, cos(t)"):
    model = iip.BasisDynamics(basis, states=len(m[0]), dtype=torch.float64)
    model.assign(np.ravel(m).astype(float))
    return model


@pytest.fixture
def forced():
    return model_with([[0, -1], [1, 0.8], [0, -0.8], [0, 0.4]])


@pytest.mark.parametrize("t", [T, T.flip(0) / 3])
def test_the_compiled_pass_meets_the_tolerance(forced, t):
    assert forced.model_structure().compiled(STARTS, t, 1e-7, 1e-9) is not None
    expected = [solve(lambda t, u: forced(t, torch.tensor(u)).detach(), u0, t.numpy()) for u0 in STARTS.numpy()]
    np.testing.assert_allclose(iip.odeint(forced, STARTS, t).detach(), np.stack(expected, 1), rtol=1e-6, atol=1e-7)


def test_its_first_and_second_derivatives_are_those_of_the_general_solver(forced):
    def derivatives(create_graph, **options):
        u0 = STARTS.clone().requires_grad_()
        loss = iip.odeint(forced, u0, T, **options).sin().sum()
        first = torch.autograd.grad(loss, (u0, forced.m), create_graph=create_graph)
        return torch.autograd.grad(first[1].square().sum(), (u0, forced.m)) if create_graph else first

    for create_graph in (False, True):
        torch.testing.assert_close(
            derivatives(create_graph), derivatives(create_graph, method="radau9"), rtol=1e-5, atol=1e-6
        )


def test_a_state_at_rest_still_gets_accurate_gradients():
    model, u0 = model_with([[-2.0]], "x"), torch.zeros(1, dtype=torch.float64, requires_grad=True)
    iip.odeint(model, u0, T[[0, 3]])[-1].backward()
    assert u0.grad.item() == pytest.approx(np.exp(-3), rel=1e-6)


def test_a_stiff_model_stays_compiled_and_a_blow_up_or_a_hook_goes_to_the_general_solver():
    one = torch.ones(1, dtype=torch.float64)
    stiff = model_with([[1e7], [-1e7]], "cos(t), x")
    assert stiff.model_structure().compiled(one, T, 1e-7, 1e-9) is not None
    assert iip.odeint(stiff, one, T)[-1].item() == pytest.approx(np.cos(3), rel=1e-6)
    with pytest.raises(iip.NumericalError, match="t = 1"):
        iip.odeint(model_with([[1]], "x**2"), one, T)
    decay = model_with([[-1]], "x")
    decay.register_forward_hook(lambda module, arguments, rate: 2 * rate)
    assert iip.odeint(decay, one, T)[-1].item() == pytest.approx(np.exp(-6), rel=1e-5)


def test_a_written_model_of_many_states_stays_compiled():
    names = [f"u{i}" for i in range(40)]
    model = Dynamics(parse_equations("; ".join(f"{name}' = -k*{name}" for name in names), names), torch.float64)
    model["k"] = 0.5
    u = model.model_structure().compiled(torch.ones(40, dtype=torch.float64), T, 1e-7, 1e-9)
    u[-1, 0].backward()
    assert model.constants.grad.item() == pytest.approx(-3 * np.exp(-1.5), rel=1e-6)
