import numpy as np
import pytest
import torch

import torch_iip as iip
from torch_iip.dynamics.trapezoid import CompiledTrapezoid, Trapezoid, trapezoid_problem
from torch_iip.implicit.errors import ConvergenceError
from torch_iip.implicit.function import solve_problem


def case(basis="poly:2+cos:1, t", states=2, dtype=torch.float64, grids=2):
    """Two runs on uneven grids, with one step of length zero."""
    rng = np.random.default_rng(0)
    system = iip.BasisDynamics(basis, states).system
    steps = rng.uniform(0.02, 0.1, (grids, 9))
    steps[:, 4] = 0
    u0 = torch.tensor(rng.uniform(0.2, 1, (2, states)), dtype=dtype)
    m = torch.tensor(rng.normal(0, 0.3, (len(system.terms), states)), dtype=dtype)
    return system, u0[:, None, None].repeat(1, 8, 1, 1), (u0, torch.tensor(steps.cumsum(1)), m)


@pytest.mark.parametrize(("states", "grids"), [(1, 2), (3, 2), (2, 1)])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_the_kernels_agree_with_plain_torch(states, grids, dtype, tol):
    system, guess, (u0, t, m) = case(states=states, dtype=dtype, grids=grids)
    answers = []
    for problem in (Trapezoid(system), CompiledTrapezoid(system)):
        u = solve_problem(problem, guess, u0, t, m.requires_grad_())
        jacobian = problem.jacobian(u.detach(), u0, t, m.detach())
        answers.append((u, jacobian.diagonal, jacobian.lower, *torch.autograd.grad(u.sin().sum(), m)))
    torch.testing.assert_close(*answers, rtol=tol, atol=tol)


def test_linear_decay_follows_the_closed_form_of_the_trapezoidal_rule():
    system, guess, (u0, t, _) = case("x", states=1)
    u = solve_problem(CompiledTrapezoid(system), guess, u0, t, u0.new_tensor([[-2.0]]))
    torch.testing.assert_close(u[:, :, 0, 0], u0 * ((1 - t.diff()) / (1 + t.diff())).cumprod(1))


@pytest.mark.parametrize("moving", ["m", "u0 and m"])
def test_gradients_match_finite_differences(moving):
    system, guess, (u0, t, m) = case("poly:2")
    problem = CompiledTrapezoid(system)
    inputs = u0.requires_grad_("u0" in moving), m.requires_grad_()
    assert torch.autograd.gradcheck(lambda u0, m: solve_problem(problem, guess, u0, t, m), inputs, fast_mode=True)


def test_a_start_too_far_for_plain_newton_is_damped():
    system = iip.BasisDynamics("atan(x)").system
    u0, t, m = (torch.tensor([x], dtype=torch.float64) for x in ([0.0], [0.0, 1.0], [-100.0]))
    u = solve_problem(CompiledTrapezoid(system), u0.new_full((1, 1, 1, 1), 5.0), u0, t, m)
    assert abs(u.item()) < 1e-12


def test_a_solution_that_blows_up_is_an_error():
    system, guess, (u0, t, _) = case("x**2", states=1)
    with pytest.raises(ConvergenceError):
        solve_problem(CompiledTrapezoid(system), guess, u0, t, u0.new_tensor([[100.0]]))


@pytest.mark.parametrize(
    ("basis", "device", "kind"),
    [("cos:2", "cpu", CompiledTrapezoid), ("cos:2", "cuda", Trapezoid), (torch.cos, "cpu", Trapezoid)],
)
def test_only_formulas_on_the_cpu_are_compiled(basis, device, kind):
    assert type(trapezoid_problem(iip.BasisDynamics(basis).system, torch.device(device))) is kind
