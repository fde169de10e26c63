"""The part of `odeint` that looks at values: finding the batch, the mesh and the solution on it."""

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
from .krylov import NEWTON_ACCURACY, Factorised, Krylov, Preconditioner, given
from .march import Control, Failure, March
from .mesh import times_at
from .switches import warn_of_jumps
from .tangent import Tangent

# Unknowns of one sample in one step. Beyond the first, sparse factors are quicker. The second alone takes 290 MB.
SMALL_BLOCK, LARGEST_BLOCK = 1000, 6000
# The change in each parameter, as a share of it, from which the tangent's push is taken. It dwarfs float32's rounding.
NUDGE = 0.01


class Trace(NamedTuple):
    stages: Tensor  # (batch, N, stages, U)
    positions: Tensor  # (N + 1,): the mesh, as fractional indices into t


class Survey(Problem):
    """The adaptive solve, on detached tensors.

    It is a `Problem` because the inside of the Function is where `torch.func` hands over plain values. Its
    "root" is a table with a row for each step: the stages, then the position of the step's end.
    """

    def __init__(
        self, field: Field, control: Control, precision: torch.dtype, batch_sizes: list[int], varied: list[bool] | None
    ) -> None:
        """`varied` tells which of the captured tensors will get derivatives. It is None if nothing will."""
        self.field, self.control, self.precision, self.batch_sizes = field, control, precision, batch_sizes
        self.varied = varied
        self.preconditioner: Preconditioner | None = None
        self.failures: dict[int, Failure] = {}
        self.mapped = False

    def trace(self, u0: Tensor, t: Tensor, captured: Sequence[Tensor]) -> Trace:
        """Integrate from the packed state u0 through t (batch or 1, T)."""
        table = solve_problem(self, u0.detach(), t.detach(), *(tensor.detach() for tensor in captured))
        stages = table[:, :-1].to(u0.dtype).unflatten(1, (len(self.control.scheme.stages), self.batch_sizes[0], -1))
        return Trace(stages.permute(2, 0, 1, 3), torch.nn.functional.pad(table[:, -1], (1, 0)))

    def solve(self, newton: Newton, guess: Tensor, *params: Tensor) -> Tensor:
        t, *captured = params
        self.field.adopt_times(t, self.precision)
        while self.batch_sizes:
            u0 = guess.reshape(self.batch_sizes[0], -1)
            if self.field.separates(t[:, :1], u0[:, None], captured, structurally=True):
                if (collocation := self._collocation(u0, t, captured)) is None:
                    self.batch_sizes = self.batch_sizes[1:]
                    continue
                tangent = self._tangent(u0, t, captured)
                march = March(lambda at, u: self.field(at, u, *captured), u0, t, self.control, collocation, tangent)
                stages, positions = march.run()
                # A coupling can set in later, as a contact force does.
                if self.field.separates(times_at(t, positions), trajectory(stages, u0)[:, 1:], captured, False):
                    self.failures = march.failures or self.failures
                    if self.varied is not None and self.field.closure.watch.moves_switch and not self.failures:
                        self._warn_of_jumps(times_at(t, positions), trajectory(stages, u0)[:, 1:], captured)
                    return torch.cat([stages.permute(1, 2, 0, 3).flatten(1).to(t.dtype), positions[:, None]], 1)
            self.batch_sizes = self.batch_sizes[1:]
        raise InputError(
            "f couples the samples, or each has thousands of states, so they cannot each have their own times. Pass t "
            "of shape (T,)."
        )

    def stack(self, roots: Sequence[Tensor]) -> Tensor:
        """Pad the shorter tables with steps of no length."""
        self.mapped = True
        steps, stages = max(root.shape[-2] for root in roots), len(self.control.scheme.stages)

        def padded(table: Tensor) -> Tensor:
            end = table[..., -1:, :-1].chunk(stages, -1)[-1]
            row = torch.cat([*[end] * stages, table[..., -1:, -1:]], -1)
            return torch.cat([table, *[row] * (steps - table.shape[-2])], -2)

        return torch.stack([padded(root) for root in roots])

    def _collocation(self, u0: Tensor, t: Tensor, captured: Sequence[Tensor]) -> Callable[..., Collocation] | None:
        """Dense blocks or Newton-Krylov steps. None if the latter are needed and the state must be one sample."""
        control, block = self.control, u0.shape[1] * len(self.control.scheme.stages)
        dense, self.preconditioner = partial(Collocation, scheme=control.scheme), None
        if control.preconditioner is None and block <= (SMALL_BLOCK if len(u0) == 1 else LARGEST_BLOCK):
            return dense
        if control.scheme.uses_start:
            if control.preconditioner is None and block <= LARGEST_BLOCK:
                return dense
            raise InputError(
                f"With {u0.shape[1]} coupled states, or a preconditioner, only Radau's schemes will do. Leave out "
                "`method`."
            )
        if len(u0) > 1:
            return None
        if control.preconditioner:
            self.preconditioner = given(control.preconditioner, self.field)
        else:
            factorised = Factorised(matrix_free(lambda u: self.field.at_point(t[:, 0], u, *captured), u0[0]))
            if factorised.pattern is None and block <= LARGEST_BLOCK:
                return dense
            self.preconditioner = factorised
        return partial(Krylov, scheme=control.scheme, preconditioner=self.preconditioner, accuracy=NEWTON_ACCURACY)

    def _tangent(self, u0: Tensor, t: Tensor, captured: Sequence[Tensor]) -> Tangent | None:
        if self.varied is None or not self.control.adaptive:
            return None
        closure, generator = self.field.closure, torch.Generator(u0.device).manual_seed(0)
        nudged = [
            x + NUDGE * torch.where(x == 0, 1, x.abs()) * torch.empty_like(x).uniform_(generator=generator)
            if moves
            else x
            for x, moves in zip(captured or closure.captured, self.varied, strict=False)
        ]

        def push(times: Tensor, states: Tensor) -> Tensor:
            # This only shapes the steps, so a function that cannot be followed, or bear the nudge, goes without it.
            with suppress(InputError, RuntimeError):
                if any(self.varied or ()) and not closure.flaw:
                    return (self.field(times, states, *nudged) - self.field(times, states, *captured)) / NUDGE
            return torch.zeros_like(states)

        # The estimate is of about half the scheme's order, unless f has jumps. It cannot be finer than its solves.
        allowed = self.control.rtol ** (0.8 if closure.watch.switches or closure.watch.branches else 0.5)
        return Tangent(push, u0, t, max(allowed, 20 * NEWTON_ACCURACY) if self.preconditioner else allowed)

    def _warn_of_jumps(self, times: Tensor, states: Tensor, captured: Sequence[Tensor]) -> None:
        if times.shape[1] > 1:
            changes = self.field(times, states, *captured).diff(dim=1).abs().amax((0, 2))
            warn_of_jumps(times[0].numpy(force=True), changes.numpy(force=True))
