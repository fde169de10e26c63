"""The gradient of explicit steps of a small f, from one batched evaluation at all their stages.

Recording a small f costs far more than computing it. So the steps are taken without a graph, and f's trace is then
replayed at all the stages in one `torch.vmap` call. That gives the Jacobian J of f at each stage. The stages Y of a
step from u satisfy Y - u - h A f(Y) = 0, whose Jacobian I - h A J is triangular. One solve with its transpose gives the
discrete adjoint, which is the very gradient that backpropagation through the steps would give.

The embedded error formula is differentiated in the same way, to check that the steps suit the derivatives too.

Reference: Hager (2000), Runge-Kutta methods in optimal control and the transformed adjoint system, Numerische
Mathematik 87.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..implicit.linearisation import Linearisation
from .dormand_prince import ERROR, STAGES
from .options import EXPLICIT

# f at all the stages: from the states (N * 7, size) and the tensors that it uses, to the rates.
StageRates = Callable[..., Tensor]


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Products of very many tiny matrices (..., U, U) and vectors (..., U), for which a loop is the quickest."""
    total, *columns = (matrices * vectors[..., None, :]).unbind(-1)
    return sum(columns, total)


@dataclass(frozen=True)
class StepAdjoint:
    """The transposed linearisation of N steps. Vectors at the stages are (N, batch, 7, U).

    Attributes:
        lengths: (N, 1, 1, 1) those of the steps.
        jacobians: (N, batch, 7, U, U) df/du at each stage.
    """

    lengths: Tensor
    jacobians: Tensor

    @cached_property
    def _tableau(self) -> Tensor:
        """(N, 1, 7, 7): h A, transposed."""
        return self.lengths * self.lengths.new_tensor(STAGES.T)

    @cached_property
    def _matrix(self) -> Tensor:
        """(N, batch, 7 U, 7 U): the transpose of -h A J. Its unit diagonal is left to the solver."""
        blocks = -self._tableau[:, :, :, None, :, None] * self.jacobians.mT[..., None, :]
        return blocks.flatten(4).flatten(2, 3)

    def _solved(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._matrix, columns, upper=True, unitriangular=True)

    @cached_property
    def of_end(self) -> Tensor:
        """(N, batch, 7, U, U): the adjoint of the stages, for each unit cotangent of the step's end."""
        size, states = self._matrix.shape[-1], self.jacobians.shape[-1]
        units = torch.eye(size, dtype=self.lengths.dtype, device=self.lengths.device)[:, -states:]
        return self._solved(units.expand(*self._matrix.shape[:2], -1, -1)).unflatten(2, (-1, states))

    def within_steps(self, of_points: Tensor | float, of_rates: Tensor) -> Tensor:
        """The adjoint of the stages, from the cotangents of their states and rates, with each step on its own."""
        total = of_points + _times(self.jacobians.mT, of_rates)
        return self._solved(total.reshape(*total.shape[:2], -1, 1)).reshape(total.shape)

    def across_steps(self, of_points: Tensor, of_rates: Tensor) -> Tensor:
        """The same, where each step ends at the start of the next."""
        own = self.within_steps(of_points, of_rates)
        ends = [torch.zeros_like(own[0, :, 0, :, None])]
        transfers, sources = self.of_end.sum(2).unbind()[1:], own.sum(2)[..., None].unbind()[1:]
        for transfer, source in zip(reversed(transfers), reversed(sources), strict=True):
            ends.append(torch.baddbmm(source, transfer, ends[-1]))
        return own + _times(self.of_end, torch.stack(ends[::-1]).mT)

    def of_rates(self, stages: Tensor, direct: Tensor | float = 0.0) -> Tensor:
        """The whole cotangent (N * 7, size) of f's values, from the adjoint of the `stages` and any `direct` one."""
        whole = (direct + self._tableau @ stages).transpose(1, 2)
        return whole.reshape(whole.shape[0] * whole.shape[1], -1)


class LinearisedStages:
    """f near the `points` (N, 7, size) of the steps on a `mesh`, in those and in the tensors that it has `used`."""

    def __init__(self, rates: StageRates, mesh: np.ndarray, points: Tensor, used: Sequence[Tensor]) -> None:
        self._rates, self._points, self._used = rates, points, used
        self._lengths = points.new_tensor(np.diff(mesh)[:, None, None, None])
        self._needed = [x.requires_grad for x in used]
        self._local = Linearisation(rates, points.flatten(0, 1), used, self._needed)
        self._batch = 1

    def split(self, batch_sizes: Sequence[int]) -> bool:
        """Take the first of these numbers of samples that do not act on each other, and say if there is one."""
        for batch in batch_sizes:
            if self._local.separates(batch):
                self._batch = batch
                return True
        return False

    def agrees_with(self, rates: Tensor) -> bool:
        """Whether the replay has the values (N, 7, size) that f had in the steps."""
        allowed = torch.finfo(rates.dtype).eps ** 0.5 * rates.abs().max()
        return bool((self._local.value.view_as(rates) - rates).abs().max() <= allowed)

    @cached_property
    def _adjoint(self) -> StepAdjoint:
        jacobians = self._local.jacobians((*self._points.shape[:2], self._batch, self._states))
        return StepAdjoint(self._lengths, jacobians.transpose(1, 2))

    @property
    def _states(self) -> int:
        return self._points.shape[-1] // self._batch

    def is_accurate(self, allowed: np.ndarray) -> bool:
        """Whether the relative errors of the derivatives of each step are within those `allowed` (N,).

        They are measured along a random cotangent for each step. In the tensors that f uses, the steps' errors are
        thus added as squares.
        """
        adjoint, like = self._adjoint, self._points
        if not adjoint.jacobians.isfinite().all():
            return False
        if not np.isfinite(allowed).any():
            return True
        generator = torch.Generator(like.device).manual_seed(0)
        directions = like.new_empty(len(like), self._batch, 1, self._states).normal_(generator=generator)
        directions /= torch.linalg.vector_norm(directions, dim=(1, 2, 3), keepdim=True)
        of_error = directions * self._lengths * like.new_tensor(ERROR[:, None] / allowed[:, None, None, None])
        errors = adjoint.within_steps(0.0, of_error)
        if not torch.linalg.vector_norm(errors.sum(2), dim=(1, 2)).max() <= 1:
            return False
        if not any(self._needed):
            return True
        effects = _times(adjoint.of_end, directions)
        wrong, sizes = (
            torch.stack([torch.linalg.vector_norm(x) for x in self._local.parameter_vjps(cotangent)])
            for cotangent in (adjoint.of_rates(errors, of_error), adjoint.of_rates(effects))
        )
        # Of a tensor that has no effect, as a bias before a normalisation, both are only rounding.
        least = EXPLICIT.derivative_roundings * torch.finfo(like.dtype).eps * sizes.max() / allowed.min()
        # The derivative grows over the steps, while each step's error counts once.
        return bool((wrong <= len(like) * sizes + least).all())

    def attached(self, start: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
        """The points and the `rates` (N, 7, size), differentiable in the packed `start` and in what f uses."""
        return _Steps.apply(self, self._points, rates, start, *self._used)

    def pullback(self, of_points: Tensor, of_rates: Tensor) -> list[Tensor | None]:
        """The gradients of the start and of each tensor that f uses."""
        return self._pullback(self._adjoint, self._local.parameter_gradients, of_points, of_rates)

    def differentiable_pullback(
        self, of_points: Tensor, of_rates: Tensor, points: Tensor, used: Sequence[Tensor]
    ) -> list[Tensor | None]:
        """The same, with a graph that leads back to these `points` and tensors."""
        # Fresh aliases make these partial derivatives, although the points depend on the tensors.
        points, used = points.flatten(0, 1), [x.view_as(x) for x in used]
        rates = self._rates(points, *used)

        def products(inputs: Sequence[Tensor], cotangent: Tensor) -> Sequence[Tensor]:
            if not (inputs and rates.requires_grad):
                return [torch.zeros_like(x) for x in inputs]
            return torch.autograd.grad(rates, inputs, cotangent, create_graph=True, materialize_grads=True)

        units = torch.eye(self._states, dtype=rates.dtype, device=rates.device).repeat(1, self._batch)
        rows = [self._by_sample(products([points], unit.expand_as(rates))[0]) for unit in units]
        wanted = [x for x, is_needed in zip(used, self._needed, strict=True) if is_needed]
        adjoint = StepAdjoint(self._lengths, torch.stack(rows, -2))
        return self._pullback(adjoint, partial(products, wanted), of_points, of_rates)

    def _pullback(
        self,
        adjoint: StepAdjoint,
        products: Callable[[Tensor], Sequence[Tensor | None]],
        of_points: Tensor,
        of_rates: Tensor,
    ) -> list[Tensor | None]:
        of_rates = self._by_sample(of_rates)
        stages = adjoint.across_steps(self._by_sample(of_points), of_rates)
        gradients = iter(products(adjoint.of_rates(stages, of_rates)))
        return [stages[0].sum(1).reshape(-1), *(next(gradients) if needed else None for needed in self._needed)]

    def _by_sample(self, vectors: Tensor) -> Tensor:
        return vectors.reshape(*self._points.shape[:2], self._batch, self._states).transpose(1, 2)


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, stages: LinearisedStages, points: Tensor, rates: Tensor, start: Tensor, *used: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.stages, points = stages, points.clone()
        ctx.save_for_backward(points, *used)
        return points, rates.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return None, None, None, *ctx.stages.pullback(*cotangents)
        points, *used = ctx.saved_tensors
        return None, None, None, *ctx.stages.differentiable_pullback(*cotangents, points, used)
