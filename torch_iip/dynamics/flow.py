"""`odeint` for a small model made of formulas, as one pass of the compiled solver.

Forward sensitivities are integrated along with the states, so the backward pass is only a product with them. A problem
that fails is left to `odeint`'s usual route, which explains it sample by sample. Derivatives beyond the first come from
the implicit solver.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..implicit.derivatives import vjp
from ..integrate.experiment import experiment_of
from ..integrate.forcing import Forcing
from ..integrate.solver import Accuracy, SimulationError
from ..models.system import System


@dataclass(frozen=True)
class FlowOptions:
    """When the compiled solver takes a problem from `odeint`, and how hard it tries.

    Attributes:
        max_sensitivities: they cost in proportion to their number. Past this many, an adjoint solve is cheaper.
        max_written_sensitivities: the same for a model with no candidate terms, such as the method of lines gives.
            In torch, its formulas are evaluated one state at a time.
        max_entries: the most numbers that such a model's solution may hold with its sensitivities, which is 800 MB.
        budget, per_stop: as in `Accuracy`. They are modest, since the usual route takes over when they run out.
        tolerance_share: the errors of the steps add up, so each step gets this share of the tolerance.
    """

    max_sensitivities: int = 1_000
    max_written_sensitivities: int = 2_000_000
    max_entries: int = 100_000_000
    budget: int = 100_000
    per_stop: int = 20
    tolerance_share: float = 0.03


FLOW = FlowOptions()


def flow(
    system: System,
    u0: object,
    t: object,
    parameters: Sequence[Tensor],
    mask: Tensor,
    forcing: Forcing | None,
    rtol: float,
    atol: float,
    general: Callable[..., Tensor],
) -> Tensor | None:
    """The solution (T, ..., U) from `u0` (..., U), or None for any unusual or invalid problem.

    `parameters` holds m, and then any named parameters. Only the coefficients in the `mask` count. `general` gives the
    same solution in differentiable torch.
    """
    states = len(system.states)
    if not (isinstance(u0, Tensor) and isinstance(t, Tensor) and u0.is_cpu and parameters[0].is_cpu):
        return None
    if u0.shape[-1:] != (states,) or t.ndim != 1 or len(t) < 2 or not t.is_floating_point() or system.space:
        return None
    first, times = (np.asarray(x.numpy(force=True), np.float64) for x in (u0, t))
    p = np.concatenate([x.numpy(force=True).ravel() for x in parameters], dtype=np.float64)
    steps = times[1:] - times[:-1] if times[-1] > times[0] else times[:-1] - times[1:]
    if not (steps > 4 * torch.finfo(t.dtype).eps * np.abs(times[1:])).all() or not math.isfinite(times[0]):
        return None
    wanted = torch.is_grad_enabled() and any(x.requires_grad for x in (u0, *parameters))
    if system.moving_switches and times[-1] < times[0]:
        return None
    is_kept = np.ones(len(p), bool)
    is_kept[: mask.numel()] = mask.numpy().ravel()
    used = is_kept.nonzero()[0] if wanted else system.used(np.where(is_kept, p, 0))
    followed = states if wanted and u0.requires_grad else 0
    width = 1 + followed + len(used) if wanted else 1
    if not _is_affordable(system, len(used), len(times) * first.size * width):
        return None
    if (experiment := experiment_of(system, used, forcing)) is None:
        return None
    start = np.zeros((first.size // states, states, width))
    start[..., 0] = first.reshape(-1, states)
    for state in range(followed):
        start[:, state, 1 + state] = 1.0
    # Below the size at which the two tolerances meet, a state's error counts as absolute.
    size = np.full(states, max(atol / rtol, 1e-200))
    accuracy = Accuracy(FLOW.tolerance_share * rtol, 1.0, budget=FLOW.budget, per_stop=FLOW.per_stop)
    try:
        scales = np.ones(len(used)) if wanted else None
        values = experiment.solve(p[used], start, times, size, accuracy, forcing, scales)
    except SimulationError:
        return None
    return _Flow.apply(np.ascontiguousarray(values.swapaxes(0, 1)), used, general, u0, *parameters)


def _is_affordable(system: System, parameters: int, entries: int) -> bool:
    sensitivities = len(system.states) * (len(system.states) + parameters)
    if sensitivities <= FLOW.max_sensitivities:
        return True
    return not system.terms and sensitivities <= FLOW.max_written_sensitivities and entries <= FLOW.max_entries


class _Flow(torch.autograd.Function):
    """From the solver's `values` (T, batch, U, W): the states, any sensitivities to `u0`, and those to the `used`."""

    @staticmethod
    def forward(
        ctx: Any, values: np.ndarray, used: np.ndarray, general: Callable[..., Tensor], u0: Tensor, *parameters: Tensor
    ) -> Tensor:
        ctx.values, ctx.used, ctx.general = values, used, general
        ctx.save_for_backward(u0, *parameters)
        return torch.from_numpy(values[..., 0].reshape(len(values), *u0.shape).copy()).to(u0.dtype)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        (u0, *parameters), (adjoint,), needed = ctx.saved_tensors, cotangents, ctx.needs_input_grad[3:]
        if torch.is_grad_enabled():
            return None, None, None, *vjp(ctx.general, [u0, *parameters], adjoint)
        states, adjoint = u0.shape[-1], adjoint.double()
        gradients: list[Tensor | None] = [None]
        if needed[0]:
            sensitivities = torch.from_numpy(ctx.values[..., 1 : 1 + states].reshape(*adjoint.shape, states))
            gradients[0] = (sensitivities * adjoint[..., None]).sum((0, -2)).to(u0.dtype)
        sizes = [x.numel() for x in parameters]
        # In torch, so that a batch of cotangents can pass through.
        columns = torch.from_numpy(ctx.values.reshape(adjoint.numel(), -1)[:, 1 + states * needed[0] :].T)
        whole = columns @ adjoint.reshape(-1)
        if len(ctx.used) < sum(sizes):
            whole = whole.new_zeros(sum(sizes)).index_add(0, torch.from_numpy(ctx.used), whole)
        parts = whole.split_with_sizes(sizes) if len(sizes) > 1 else [whole]
        for x, part, wanted in zip(parameters, parts, needed[1:], strict=True):
            gradients.append(part.reshape(x.shape).to(x.dtype) if wanted else None)
        return None, None, None, *gradients
