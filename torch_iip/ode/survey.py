"""The part of `odeint` that looks at values: finding the batch, the mesh and the solution on it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..implicit.function import solve_problem
from ..implicit.newton import Newton
from ..implicit.problem import Problem
from .collocation import trajectory
from .field import Field
from .march import Control, Failure, March
from .mesh import times_at

LARGEST_BLOCK = 6000  # Unknowns of one sample in one step. Such a block alone takes 290 MB.


class Trace(NamedTuple):
    stages: Tensor  # (batch, N, stages, U)
    positions: Tensor  # (N + 1,): the mesh, as fractional indices into t


class Survey(Problem):
    """The adaptive solve, on detached tensors.

    It is a `Problem` because the inside of the Function is where `torch.func` hands over plain values. Its
    "root" is a table with a row for each step: the stages, then the position of the step's end.
    """

    def __init__(self, field: Field, control: Control, precision: torch.dtype, batch_sizes: list[int]) -> None:
        self.field, self.control, self.precision, self.batch_sizes = field, control, precision, batch_sizes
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
                self._check_size(u0)
                march = March(lambda times, states: self.field(times, states, *captured), u0, t, self.control)
                stages, positions = march.run()
                # A coupling can set in later, as a contact force does.
                if self.field.separates(times_at(t, positions), trajectory(stages, u0)[:, 1:], captured, False):
                    self.failures = march.failures or self.failures
                    return torch.cat([stages.permute(1, 2, 0, 3).flatten(1).to(t.dtype), positions[:, None]], 1)
            self.batch_sizes = self.batch_sizes[1:]
        raise InputError("f couples the samples, so they cannot each have their own times. Pass t of shape (T,).")

    def stack(self, roots: Sequence[Tensor]) -> Tensor:
        """Pad the shorter tables with steps of no length."""
        self.mapped = True
        steps, stages = max(root.shape[-2] for root in roots), len(self.control.scheme.stages)

        def padded(table: Tensor) -> Tensor:
            end = table[..., -1:, :-1].chunk(stages, -1)[-1]
            row = torch.cat([*[end] * stages, table[..., -1:, -1:]], -1)
            return torch.cat([table, *[row] * (steps - table.shape[-2])], -2)

        return torch.stack([padded(root) for root in roots])

    def _check_size(self, u0: Tensor) -> None:
        if u0.shape[1] * len(self.control.scheme.stages) > LARGEST_BLOCK:
            raise InputError(
                f"f couples {u0.shape[1]} states, too many for the implicit method that this call needs: the "
                "problem is stiff or fails, or an option or a derivative asks for it. If the first axis is a batch, "
                "remove what mixes its samples; otherwise use torchdiffeq."
            )
