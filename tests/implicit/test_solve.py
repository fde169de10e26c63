import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_iip as iip
from torch_iip.implicit.errors import ConvergenceError, SingularJacobianError

# Torch's forward mode loads its own rules with torch.jit.script, which it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("adjoint", [iip.Direct(), iip.Landweber(max_iter=5000)])
def test_first_and_second_derivatives_pass_gradcheck(adjoint):
    inputs = [tensor(2, 0.5, -0.3, 1.5).reshape(2, 2).requires_grad_(), tensor(1, -2).requires_grad_()]

    def root(a, b):
        return iip.implicit_solve(lambda u, a: a @ u + u.tanh() - b, tensor(0, 0), a, adjoint=adjoint)

    assert gradcheck(root, inputs, check_forward_ad=True)
    assert gradgradcheck(root, inputs, fast_mode=True)


def test_a_full_step_out_of_the_domain_is_damped():
    assert iip.implicit_solve(torch.log, tensor(10)).item() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("guess", [0.0, 1.0, 0.3])
def test_no_root_is_an_error(guess):
    with pytest.raises(ConvergenceError, match="guess"):
        iip.implicit_solve(lambda z: z**2 + 1, tensor(guess))


def test_a_cycle_gives_a_root_or_an_error():
    try:
        root = iip.implicit_solve(lambda z: z**3 - 2 * z + 2, tensor(0))
    except ConvergenceError:
        return
    assert root.item() == pytest.approx(-1.7692923542)


@pytest.mark.parametrize("guess", [0.0, 1.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_double_root_has_a_value_but_no_derivative(guess, dtype):
    p = torch.zeros((), dtype=dtype, requires_grad=True)
    root = iip.implicit_solve(lambda z, p: z**2 - p, torch.tensor(guess, dtype=dtype), p)
    assert root.item() == pytest.approx(0, abs=1e-6)
    with pytest.raises(SingularJacobianError):
        root.backward()


def test_landweber_gives_the_pseudo_inverse_adjoint_where_the_direct_solve_refuses():
    a, b = tensor(1, 2, 2, 4).reshape(2, 2), tensor(1, 2).requires_grad_()
    with pytest.raises(SingularJacobianError, match="Landweber"):
        iip.implicit_solve(lambda u: a @ u - b, tensor(0, 0))[0].backward()
    iip.implicit_solve(lambda u: a @ u - b, tensor(0, 0), adjoint=iip.Landweber())[0].backward()
    assert_close(b.grad, torch.linalg.pinv(a)[0])


def test_the_tolerance_follows_the_dtype():
    assert_close(iip.implicit_solve(lambda z: z**2 - 2, torch.ones(())), torch.tensor(2.0).sqrt())


def test_unknowns_of_very_different_sizes_are_each_accurate():
    p = tensor(1e20, 1e-20)
    assert_close(iip.implicit_solve(lambda z: z**2 - p, tensor(1e9, 1)), p.sqrt(), rtol=1e-12, atol=0)


def test_a_batch_keeps_its_systems_apart_and_names_the_one_that_fails():
    p = torch.linspace(1, 9, 100_000, dtype=torch.float64, requires_grad=True)
    iip.implicit_solve(lambda z: z**2 - p, torch.ones_like(p), batched=True).sum().backward()
    assert_close(p.grad, 0.5 / p.detach().sqrt())
    with pytest.raises(ConvergenceError, match="sample 1"):
        iip.implicit_solve(lambda z: z**2 - tensor(4, -1), tensor(1, 1), batched=True)


def test_function_transforms_match_the_closed_form():
    def root(p):
        return iip.implicit_solve(lambda z: z**2 - p, tensor(1)[0])

    p = tensor(2, 3)
    assert_close(torch.vmap(torch.func.hessian(root))(p), -0.25 * p**-1.5)


def test_a_residual_that_changes_before_the_backward_pass_keeps_its_gradient():
    p, power = tensor(4).requires_grad_(), 2
    root = iip.implicit_solve(lambda z: z**power - p, tensor(1))
    power = 3
    assert torch.autograd.grad(root, p, retain_graph=True)[0].item() == pytest.approx(0.25)
    with pytest.raises(iip.InputError, match="changed since the forward pass"):
        torch.autograd.grad(root, p, create_graph=True)


@pytest.mark.parametrize("through", [torch.as_tensor, np.asarray])
def test_a_preconditioner_solves_what_is_too_ill_conditioned_without_one(through):
    rates, source = torch.logspace(0, 12, 3000).double(), torch.ones(3000).double().requires_grad_()
    u = iip.implicit_solve(
        lambda u: rates * u + 0.3 * u.roll(1) - source,
        torch.zeros(3000).double(),
        preconditioner=lambda u, v: torch.as_tensor(through(v) / through(rates)),
    )
    u.sum().backward()
    matrix = torch.diag(rates) + 0.3 * torch.eye(3000).double().roll(1, 0)
    torch.testing.assert_close(source.grad, torch.linalg.solve(matrix.T, source.detach()))


def test_a_residual_of_the_wrong_size_is_refused():
    with pytest.raises(iip.InputError, match="one equation for each unknown"):
        iip.implicit_solve(lambda z: z.sum(), tensor(1, 2))
