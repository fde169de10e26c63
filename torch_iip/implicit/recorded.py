"""A root's gradient from what the forward pass recorded, so that it does not rest on a second call of the function.

With F the residual at the root, as autograd recorded it, the root moves by -J^-1 dF. So the backward pass solves one
adjoint equation with the forward pass's Jacobian, and leaves the rest to F's own graph: hooks, TorchScript and all.
Only a backward pass that is itself differentiated calls the function again, and its `Closure` then checks the calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import NumericalError
from ..linalg.operator import Operator
from .adjoint import AdjointSolver
from .closure import Closure
from .derivatives import own_saving
from .function import NEWTON, RootTask, checked_jacobian
from .problem import Problem


def attached(
    problem: Problem, root: Tensor, given: Sequence[Tensor], closure: Closure, adjoint: AdjointSolver
) -> Tensor:
    """`root`, with its derivatives. Passed only what is `given`, `problem` calls the user's function as it stands."""
    if not torch.is_grad_enabled() or not (residual := problem.residual(root, *given)).requires_grad:
        return root
    plain = [x.detach() for x in given]
    with own_saving():
        closure.explore(lambda captured: problem.residual(root, *plain, *captured))
        jacobian: Operator | NumericalError
        try:
            with torch.no_grad():
                jacobian = checked_jacobian(problem, root, *plain)
        except NumericalError as error:  # A root that has no derivative is still a root.
            jacobian = error
    record = _Record(RootTask(problem, NEWTON, adjoint), jacobian)
    return _Recorded.apply(record, root, residual, *given, *closure.captured)


@dataclass(frozen=True)
class _Record:
    task: RootTask
    jacobian: Operator | NumericalError


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, record: _Record, root: Tensor, _: Tensor, *params: Tensor) -> Tensor:
        ctx.record, output = record, root.clone()
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output, *params)
        return output

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        (gradient,), record, needed = gradients, ctx.record, ctx.needs_input_grad[3:]
        if gradient is None:
            return (None,) * (3 + len(needed))
        if isinstance(record.jacobian, NumericalError):
            raise record.jacobian
        if torch.is_grad_enabled():
            u, *params = ctx.saved_tensors
            return None, None, None, *record.task.differentiable_pullback(gradient, u, params, needed)
        adjoint = record.task.adjoint.solve(record.jacobian, gradient, transposed=True)
        return None, None, -adjoint, *[None] * len(needed)
