"""The autograd Function of a root: Newton's method forward, and the implicit function theorem backward.

At a root of F(u, p) = 0, du/dp = -(dF/du)^-1 dF/dp. So reverse mode solves the adjoint equation
(dF/du)' adjoint = dL/du and returns -adjoint' dF/dp, and forward mode solves the tangent equation.

Reference: Griewank and Walther (2008), Evaluating Derivatives, second edition, chapter 15.
"""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import private_api
from ..linalg.operator import Operator, Transposed
from .adjoint import AdjointSolver, Direct
from .derivatives import jvp, reverse_mode_only, vjp
from .newton import Newton
from .problem import Problem

NEWTON, DIRECT = Newton(), Direct()


def solve_problem(
    problem: Problem, guess: Tensor, *params: Tensor, newton: Newton = NEWTON, adjoint: AdjointSolver = DIRECT
) -> Tensor:
    """The root (batch, ...) of `problem` near `guess`, differentiable in `params` to any order."""
    return ImplicitFunction.apply(RootTask(problem, newton, adjoint), guess, *params)


class RootTask:
    """The arguments that are not tensors. A plain class, which `torch.func` does not look inside."""

    def __init__(self, problem: Problem, newton: Newton, adjoint: AdjointSolver) -> None:
        self.problem, self.newton, self.adjoint = problem, newton, adjoint

    def solve_linearised(
        self, solver: AdjointSolver, rhs: Tensor, u: Tensor, params: Sequence[Tensor], transposed: bool
    ) -> Tensor:
        linearised = LinearisedProblem(self.problem, solver, transposed)
        return solve_problem(linearised, rhs.detach(), rhs, u, *params, adjoint=solver.cold())

    def differentiable_pullback(
        self, gradient: Tensor, u: Tensor, params: Sequence[Tensor], needed: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        """For a pass that may be differentiated in turn, and so cannot use a subclass's compiled pullback."""
        adjoint = self.solve_linearised(self.adjoint, gradient, u, params, transposed=True)
        return Problem.pullback(self.problem, adjoint, u, params, needed)


class LinearisedProblem(Problem):
    """J x = rhs, or J' x = rhs, where J = dF/du. The parameters are rhs, u and those of F.

    Solving for an adjoint or a tangent is thus an implicit problem too, which gives all higher derivatives.
    """

    def __init__(self, problem: Problem, solver: AdjointSolver, transposed: bool) -> None:
        self.problem, self.solver, self.transposed = problem, solver, transposed
        self._last: tuple[Sequence[Tensor], Operator] | None = None

    def residual(self, u: Tensor, *params: Tensor) -> Tensor:
        rhs, root, *rest = params

        def function(point: Tensor) -> Tensor:
            return self.problem.residual(point, *rest)

        product = vjp(function, [root], u)[0] if self.transposed else jvp(function, [root], [u], like=root)
        return product - rhs

    def jacobian(self, u: Tensor, *params: Tensor) -> Operator:
        operator = self._operator(params[1:])
        return Transposed(operator) if self.transposed else operator

    def solve(self, newton: Newton, guess: Tensor, *params: Tensor) -> Tensor:
        return self.solver.solve(self._operator(params[1:]), params[0], self.transposed)

    def _operator(self, point: Sequence[Tensor]) -> Operator:
        # `jacrev` solves for many right-hand sides at one point.
        if self._last is None or any(a is not b for a, b in zip(point, self._last[0], strict=True)):
            self._last = point, checked_jacobian(self.problem, *point)
        return self._last[1]


class ImplicitFunction(torch.autograd.Function):
    """(task, guess, *params) to the root u of F(u, *params). The guess gets no gradient."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        task, guess, *params = inputs
        return task.problem.solve(task.newton, guess, *params)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.task = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output, *inputs[2:])
        ctx.save_for_forward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        (gradient,), task, needed = gradients, ctx.task, ctx.needs_input_grad[2:]
        if gradient is None or not any(needed):
            return (None,) * (2 + len(needed))
        u, *params = ctx.saved_tensors
        if torch.is_grad_enabled() or not reverse_mode_only():
            return None, None, *task.differentiable_pullback(gradient, u, params, needed)
        u = u.detach()
        adjoint = task.adjoint.solve(checked_jacobian(task.problem, u, *params), gradient, transposed=True)
        return None, None, *task.problem.pullback(adjoint, u, params, needed)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        task, moving = ctx.task, [tangent is not None for tangent in tangents[2:]]
        # Torch calls this with forward mode off, which would drop the terms of an outer `jacfwd` in silence.
        with private_api.set_forward_mode(True):
            u, *params = (forward_ad.unpack_dual(saved).primal for saved in ctx.saved_tensors)
            if not any(moving):
                return torch.zeros_like(u)
            function, chosen = task.problem.residual_of(u, params, moving)
            drift = jvp(function, chosen, [tangent for tangent in tangents[2:] if tangent is not None], like=u)
            return task.solve_linearised(task.adjoint.cold(), -drift, u, params, transposed=False)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        # Iteration counts and meshes depend on the values, so each member is solved on its own.
        def member(index: int) -> list[Any]:
            return [x if dim is None else x.select(dim, index) for x, dim in zip(inputs, in_dims, strict=True)]

        roots = [ImplicitFunction.apply(*member(index)) for index in range(info.batch_size)]
        return inputs[0].problem.stack(roots), 0


# `apply` asks for this signature on every call, and working it out costs as much as a small solve.
ImplicitFunction.forward.__signature__ = inspect.signature(ImplicitFunction.forward)  # type: ignore[attr-defined]


def checked_jacobian(problem: Problem, u: Tensor, *params: Tensor) -> Operator:
    jacobian = problem.jacobian(u, *params)
    problem.check_root(jacobian, u, *params)
    return jacobian
