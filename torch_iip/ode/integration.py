"""The implicit solver of `odeint`, which takes any problem: it integrates, reports failures and attaches derivatives.

For the implicit schemes, the unknown is the whole trajectory. Each Newton iteration evaluates `f` at all points of a
window of steps in one `torch.vmap` call, and solves one block-bidiagonal system. Steps that have converged and meet the
tolerance are kept, the others are divided again, and the window moves on. Every output time ends a step. Time and
memory are linear in the number of steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..implicit.adjoint import AdjointSolver
from ..implicit.derivatives import own_saving, reverse_mode_only
from ..implicit.errors import IntegrationError, name_samples
from ..implicit.function import solve_problem
from ..implicit.recorded import attached
from .adaptive_solve import AdaptiveSolve
from .collocation import Collocation, trajectory
from .discrete_adjoint import ConvergedCollocation
from .field import Field, Layout
from .implicit_loop import Failure, masked
from .interpolant import Interpolant
from .krylov import KrylovCollocation
from .mesh import times_at
from .options import SolveSettings


@dataclass(frozen=True)
class Integration:
    """The arguments of one call of `odeint`. `times` is (batch or 1, T), and was given in `precision`."""

    field: Field
    times: Tensor
    precision: torch.dtype
    settings: SolveSettings
    adjoint: AdjointSolver
    status: list[str] | None

    def __call__(self, start: Tensor) -> Tensor:
        """The solution (T, size) from a packed state."""
        stages, u0, positions, failed = self._stages(start)
        u = _sampled(stages, u0, positions, self.times.shape[1])
        return (u if failed is None else u.masked_fill(failed[:, None], torch.nan)).flatten(1).contiguous()

    def interpolant(self, start: Tensor) -> Interpolant:
        """The same at all times, for one list of fixed times."""
        stages, u0, positions, _ = self._stages(start)
        mesh = np.array(times_at(self.times, positions)[0].tolist())
        starts = trajectory(stages, u0)[:, :-1].transpose(0, 1).flatten(1)
        return Interpolant.of_collocation(mesh, starts, stages.permute(1, 2, 0, 3).flatten(2), self.settings.scheme)

    def _stages(self, start: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The differentiable stages, the start (batch, U), the mesh's positions in t, and which samples failed."""
        field, times, status, settings = self.field, self.times, self.status, self.settings
        batch_sizes = field.layout.batch_sizes() if len(times) == 1 else [len(times)]
        with own_saving():
            field.close(times[:, 0], start)
            closure = field.closure
            adaptive = AdaptiveSolve(field, settings, self.precision, batch_sizes, self._varied(start))
            integrate = partial(adaptive.integrate, start, times)
            stages, positions = (
                integrate(()) if closure.can_record and not self._has_long_graph else closure.apply(integrate)
            )
        u0 = start.reshape(len(stages), -1)

        def solve(f: Callable[..., Tensor], *rest: Tensor) -> Tensor:
            collocation = Collocation(f, settings.scheme)
            if adaptive.preconditioner:
                collocation = KrylovCollocation(f, settings.scheme, adaptive.preconditioner, settings.rtol)
            problem, given = ConvergedCollocation(collocation, settings), (u0, times_at(times, positions), *rest)
            if closure.can_record:
                return attached(problem, stages, given, closure, self.adjoint)
            root = solve_problem(problem, stages, *given, *closure.captured, adjoint=self.adjoint)
            closure.seal()
            return root

        if status is not None and adaptive.mapped:
            raise InputError("status cannot be filled under torch.vmap. Put the samples on the first axis of u0.")
        if status is not None:
            status[:] = [_describe(adaptive.failures[i]) if i in adaptive.failures else "ok" for i in range(len(u0))]
        elif adaptive.failures:
            raise _error(adaptive, field.layout, _sampled(stages, u0, positions, times.shape[1]).detach())
        if not adaptive.failures:
            return solve(field), u0, positions, None
        alive = torch.tensor([i not in adaptive.failures for i in range(len(u0))], device=u0.device)
        # A failed sample stands still in the masked equation, so its stages must too, or they would be no root of it.
        stages = torch.where(alive[:, None, None, None], stages, u0.detach().nan_to_num(0, 0, 0)[:, None, None])
        return solve(masked(field), alive), u0, positions, ~alive

    @property
    def _has_long_graph(self) -> bool:
        """Whether f says that it uses earlier solutions. Unless they are detached, each Jacobian walks their graph."""
        return bool(getattr(self.field.f, "uses_earlier_solutions", False))

    def _varied(self, start: Tensor) -> list[bool] | None:
        """Which of the tensors that f captures may get derivatives. None if nothing may."""
        closure, is_plain = self.field.closure, reverse_mode_only()
        varied = [x.is_floating_point() and (x.requires_grad or not is_plain) for x in closure.captured]
        is_wanted = any(varied) or start.requires_grad or self.times.requires_grad or closure.failure
        if not is_plain or (is_wanted and torch.is_grad_enabled()):
            return varied
        return None


def _sampled(stages: Tensor, u0: Tensor, positions: Tensor, outputs: int) -> Tensor:
    """The states (T, batch, U) at the output times."""
    return trajectory(stages, u0)[:, _output_rows(positions, outputs)].transpose(0, 1)


def _output_rows(positions: Tensor, outputs: int) -> Tensor:
    """The first index at which `positions` reaches each whole number: a search that `vmap` can batch."""
    whole = positions.floor().long()
    counts = whole.new_zeros(outputs).scatter_add(0, whole, torch.ones_like(whole))
    return counts.cumsum(0) - counts


def _describe(failure: Failure) -> str:
    return f"at t = {failure.time:.6g}, {failure.cause}."


def _error(adaptive: AdaptiveSolve, layout: Layout, u: Tensor) -> IntegrationError:
    """`u` is (T, batch, U)."""
    samples = tuple(sorted(adaptive.failures))
    first = min(adaptive.failures.values(), key=lambda failure: failure.outputs)
    failed = torch.tensor([i in samples for i in range(u.shape[1])])
    message = f"odeint failed{name_samples(failed)}: {_describe(first)}"
    if adaptive.mapped:
        return IntegrationError(message, first.time, kind=first.kind)
    for sample, failure in adaptive.failures.items():
        u[failure.outputs :, sample] = torch.nan
    if not failed.all():
        message += " Pass status=[] to keep the other samples."
    return IntegrationError(message, first.time, samples, layout.unpack(u.flatten(1)), first.kind)
