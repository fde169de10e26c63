"""The part of an implicit solve that depends on values, and is not differentiated.

It finds how the state splits into independent samples, chooses between dense and Newton-Krylov steps, and runs the
integration loop, which gives the mesh and the solution on it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..implicit.function import solve_problem
from ..implicit.newton import Newton
from ..implicit.problem import Problem
from ..implicit.structure import matrix_free
from .collocation import Collocation, trajectory
from .field import Field
from .implicit_loop import Failure, ImplicitLoop
from .krylov import KrylovCollocation, Preconditioner, SparsePreconditioner, user_preconditioner
from .mesh import times_at
from .options import IMPLICIT, SolveSettings
from .switches import warn_of_jumps
from .tangent import TangentErrorControl


class MeshSolution(NamedTuple):
    """The N steps that the integration loop accepted."""

    stages: Tensor  # (batch, N, stages, U)
    positions: Tensor  # (N + 1,): the mesh, as fractional indices into t


class AdaptiveSolve(Problem):
    """The adaptive solve, on detached tensors.

    It is a `Problem` because the inside of the Function is where `torch.func` hands over plain values. Its
    "root" is a table with a row for each step: the stages, then the position of the step's end.
    """

    def __init__(
        self,
        field: Field,
        settings: SolveSettings,
        precision: torch.dtype,
        batch_sizes: list[int],
        varied: list[bool] | None,
    ) -> None:
        """`varied` tells which of the captured tensors will get derivatives. It is None if nothing will."""
        self.field, self.settings, self.precision, self.batch_sizes = field, settings, precision, batch_sizes
        self.varied = varied
        self.preconditioner: Preconditioner | None = None
        self.failures: dict[int, Failure] = {}
        self.mapped = False

    def integrate(self, u0: Tensor, t: Tensor, captured: Sequence[Tensor]) -> MeshSolution:
        """Integrate from the packed state u0 through t (batch or 1, T)."""
        table = solve_problem(self, u0.detach(), t.detach(), *(tensor.detach() for tensor in captured))
        stages = table[:, :-1].to(u0.dtype).unflatten(1, (len(self.settings.scheme.stages), self.batch_sizes[0], -1))
        return MeshSolution(stages.permute(2, 0, 1, 3), torch.nn.functional.pad(table[:, -1], (1, 0)))

    def solve(self, newton: Newton, guess: Tensor, *params: Tensor) -> Tensor:
        t, *captured = params
        self.field.adopt_times(t, self.precision)
        while self.batch_sizes:
            u0 = guess.reshape(self.batch_sizes[0], -1)
            if (solution := self._solve_as_batch(u0, t, captured)) is not None:
                stages, positions = solution
                return torch.cat([stages.permute(1, 2, 0, 3).flatten(1).to(t.dtype), positions[:, None]], 1)
            self.batch_sizes = self.batch_sizes[1:]
        raise InputError(
            "f couples the samples, or each has thousands of states, so they cannot each have their own times. Pass t "
            "of shape (T,)."
        )

    def stack(self, roots: Sequence[Tensor]) -> Tensor:
        """Pad the shorter tables with steps of no length."""
        self.mapped = True
        steps, stages = max(root.shape[-2] for root in roots), len(self.settings.scheme.stages)

        def padded(table: Tensor) -> Tensor:
            end = table[..., -1:, :-1].chunk(stages, -1)[-1]
            row = torch.cat([*[end] * stages, table[..., -1:, -1:]], -1)
            return torch.cat([table, *[row] * (steps - table.shape[-2])], -2)

        return torch.stack([padded(root) for root in roots])

    def _solve_as_batch(self, u0: Tensor, t: Tensor, captured: Sequence[Tensor]) -> tuple[Tensor, Tensor] | None:
        """The stages and the ends of the steps, or None if the rows of u0 cannot be solved as independent samples."""
        if not self.field.separates(t[:, :1], u0[:, None], captured, structurally=True):
            return None
        collocation = self._collocation(u0, t, captured)
        if collocation is None:
            return None
        tangent = self._tangent(u0, t, captured)
        loop = ImplicitLoop(lambda at, u: self.field(at, u, *captured), u0, t, self.settings, collocation, tangent)
        stages, positions = loop.run()
        times, states = times_at(t, positions), trajectory(stages, u0)[:, 1:]
        # A coupling can set in later, as a contact force does.
        if not self.field.separates(times, states, captured, structurally=False):
            return None
        if loop.failures:
            self.failures = loop.failures
        if self.varied is not None and self.field.closure.tracer.moves_switch and not self.failures:
            self._warn_of_jumps(times, states, captured)
        return stages, positions

    def _collocation(self, u0: Tensor, t: Tensor, captured: Sequence[Tensor]) -> Callable[..., Collocation] | None:
        """Dense blocks or Newton-Krylov steps. None if the latter are needed and the state must be one sample."""
        settings, block = self.settings, u0.shape[1] * len(self.settings.scheme.stages)
        dense, self.preconditioner = partial(Collocation, scheme=settings.scheme), None
        largest_dense = IMPLICIT.small_block if len(u0) == 1 else IMPLICIT.max_dense_block
        if settings.preconditioner is None and block <= largest_dense:
            return dense
        if settings.scheme.uses_start:
            if settings.preconditioner is None and block <= IMPLICIT.max_dense_block:
                return dense
            raise InputError(
                f"With {u0.shape[1]} coupled states, or a preconditioner, only Radau's schemes will do. Leave out "
                "`method`."
            )
        if len(u0) > 1:
            return None
        if settings.preconditioner:
            self.preconditioner = user_preconditioner(settings.preconditioner, self.field)
        else:
            factorised = SparsePreconditioner(matrix_free(lambda u: self.field.at_point(t[:, 0], u, *captured), u0[0]))
            if factorised.pattern is None and block <= IMPLICIT.max_dense_block:
                return dense
            self.preconditioner = factorised
        return partial(
            KrylovCollocation,
            scheme=settings.scheme,
            preconditioner=self.preconditioner,
            accuracy=IMPLICIT.krylov_accuracy,
        )

    def _tangent(self, u0: Tensor, t: Tensor, captured: Sequence[Tensor]) -> TangentErrorControl | None:
        if self.varied is None or not self.settings.adaptive:
            return None
        closure, generator = self.field.closure, torch.Generator(u0.device).manual_seed(0)
        step, perturbed = IMPLICIT.tangent_perturbation, []
        for x, is_varied in zip(captured or closure.captured, self.varied, strict=False):
            if is_varied:
                size = torch.where(x == 0, 1, x.abs())
                x = x + step * size * torch.empty_like(x).uniform_(generator=generator)
            perturbed.append(x)
        has_parameters = any(self.varied)

        def forcing(times: Tensor, states: Tensor) -> Tensor:
            """A finite difference of f in all the parameters at once."""
            # This only shapes the steps, so an f that cannot be converted, or fails when perturbed, goes without it.
            if has_parameters and not closure.failure:
                with suppress(InputError, RuntimeError):
                    return (self.field(times, states, *perturbed) - self.field(times, states, *captured)) / step
            return torch.zeros_like(states)

        if closure.tracer.switches or closure.tracer.branches:
            allowed = self.settings.rtol**IMPLICIT.nonsmooth_tangent_exponent
        else:
            allowed = self.settings.rtol**IMPLICIT.tangent_exponent
        if self.preconditioner:
            allowed = max(allowed, IMPLICIT.tangent_krylov_margin * IMPLICIT.krylov_accuracy)
        return TangentErrorControl(forcing, u0, t, allowed)

    def _warn_of_jumps(self, times: Tensor, states: Tensor, captured: Sequence[Tensor]) -> None:
        if times.shape[1] > 1:
            changes = self.field(times, states, *captured).diff(dim=1).abs().amax((0, 2))
            warn_of_jumps(times[0].numpy(force=True), changes.numpy(force=True))
