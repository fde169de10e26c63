"""`odeint` for a small model made of formulas, as one compiled pass.

Dormand and Prince's explicit pair carries the sensitivities along with the states. It gives up on a stiff or failing
problem, which the general implicit solver then takes, as it does every derivative beyond the first.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..implicit.dormand_prince import DENSE, ERROR, NODES, STAGES, share
from ..implicit.function import solve_problem
from ..implicit.shortcut import Shortcut
from ..linalg.jit import kernel
from .system import System
from .tape import Tape, run_tape

# The sensitivities cost in proportion to their number. Past this many an adjoint solve is cheaper.
_MOST_SENSITIVITIES = 1_000
_MOST_STEPS = 20_000
_share = kernel(share)


def flow(
    system: System, u0: object, t: object, m: Tensor, rtol: float, atol: float, general: Callable[..., Tensor]
) -> Tensor | None:
    """The solution (T, ..., U) from u0 (..., U). None for anything unusual, mistakes included."""
    states = len(system.states)
    plain = not (system.constants or system.inputs or system.rates.externals)
    if not (plain and isinstance(u0, Tensor) and isinstance(t, Tensor) and u0.is_cpu and m.is_cpu):
        return None
    if u0.shape[-1:] != (states,) or t.ndim != 1 or not t.is_floating_point():
        return None
    if states * (states + m.numel()) > _MOST_SENSITIVITIES:
        return None
    start = u0.reshape(-1, states)
    first, times, p = (np.array(x.numpy(force=True), np.float64, order="C") for x in (start, t, m))
    steps = np.diff(times)
    if not len(steps) or not (steps * np.sign(steps[0]) > 4 * torch.finfo(t.dtype).eps * np.abs(times[1:])).all():
        return None
    wanted = torch.is_grad_enabled() and (u0.requires_grad or m.requires_grad)
    wrt = system.directions(np.arange(m.numel()))[: None if wanted else 0]
    values, finished = _flow(system.rates.tape, system.weights(p.ravel()), wrt, first, times, rtol, atol)
    if not finished:
        return None
    u = torch.from_numpy(values[..., 0]).to(u0.dtype).transpose(0, 1)
    return solve_problem(Flow(values, general), u, start, m).view(len(t), *u0.shape)


class Flow(Shortcut):
    """The solution (T, batch, U), with the sensitivities that came with it. The parameters are u0 (batch, U) and m."""

    def __init__(self, values: ndarray, general: Callable[..., Tensor]) -> None:
        super().__init__(general)
        self.values = values

    def pullback(
        self, adjoint: Tensor, u: Tensor, params: Sequence[Tensor], needed: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        (u0, m), states = params, u.shape[-1]
        slopes = torch.from_numpy(self.values).flatten(1, 2)
        gradient = (adjoint.transpose(0, 1).flatten(1)[:, None].double() @ slopes)[:, 0]
        return gradient[:, 1 : 1 + states].to(u0.dtype), gradient[:, 1 + states :].sum(0).view_as(m).to(m.dtype)


@kernel
def _flow(
    tape: Tape, weights: ndarray, wrt: ndarray, u0: ndarray, t: ndarray, rtol: float, atol: float
) -> tuple[ndarray, bool]:
    """(batch, T, U, 1 + C): each state, then its derivatives with respect to the start and to the coefficients."""
    batch, states = u0.shape
    width = 1 + len(wrt)
    size = states * width
    values = np.zeros((batch, len(t), size))
    rates, trial, point = np.empty((7, size)), np.empty(size), np.empty((1 + states, 1))
    for sample in range(batch):
        y = np.zeros(size)
        for i in range(states):
            y[i * width] = u0[sample, i]
            if width > 1:
                y[i * width + 1 + i] = 1.0
        values[sample, 0] = y
        _rate(tape, weights, wrt, t[0], y, point, rates[0])
        span, elapsed, h, done = t[-1] - t[0], 0.0, (t[-1] - t[0]) / 100, 1
        for _ in range(_MOST_STEPS):
            last = abs(h) >= abs(span - elapsed)
            h = span - elapsed if last else h
            for stage in range(1, 7):
                for c in range(size):
                    total = 0.0
                    for earlier in range(stage):
                        total += STAGES[stage, earlier] * rates[earlier, c]
                    trial[c] = y[c] + h * total
                _rate(tape, weights, wrt, t[0] + elapsed + NODES[stage] * h, trial, point, rates[stage])
            error = _error(y, trial, rates, h, width, rtol, atol) / _share(h, span)
            if not error < np.inf:
                return values.reshape(batch, len(t), states, width), False
            if error <= 1:
                while done < len(t) and (last or abs(t[done] - t[0]) <= abs(elapsed + h)):
                    _interpolate(y, rates, h, (t[done] - t[0] - elapsed) / h, values[sample, done])
                    done += 1
                if last:
                    break
                for c in range(size):
                    y[c], rates[0, c] = trial[c], rates[6, c]
                elapsed += h
            h *= min(5.0, max(0.2, 0.9 * max(error, 1e-10) ** -0.2))
        if done < len(t):
            return values.reshape(batch, len(t), states, width), False
    return values.reshape(batch, len(t), states, width), True


@kernel
def _rate(tape: Tape, weights: ndarray, wrt: ndarray, t: float, y: ndarray, point: ndarray, out: ndarray) -> None:
    states, width = len(point) - 1, 1 + len(wrt)
    point[0, 0] = t
    for i in range(states):
        point[1 + i, 0] = y[i * width]
    f, slopes = run_tape(tape, point, weights, wrt)
    for i in range(states):
        out[i * width] = f[0, i]
        for c in range(1, width):
            total = slopes[0, i, c - 1] if c > states else 0.0
            for j in range(states):
                total += slopes[0, i, j] * y[j * width + c]
            out[i * width + c] = total


@kernel
def _error(y: ndarray, trial: ndarray, rates: ndarray, h: float, width: int, rtol: float, atol: float) -> float:
    """The step's error in tolerances. Sensitivities count too, or a state at rest would allow any step."""
    worst = 0.0
    for first in range(0, len(y), width):
        largest = 0.0
        for c in range(first, first + width):
            largest = max(largest, abs(y[c]), abs(trial[c]))
        for c in range(first, first + width):
            estimate = 0.0
            for stage in range(7):
                estimate += ERROR[stage] * rates[stage, c]
            size = max(abs(y[c]), abs(trial[c])) if c == first else 10 * largest
            ratio = abs(h * estimate) / (atol + rtol * size)
            if not ratio < np.inf:
                return np.inf
            worst = max(worst, ratio)
    return worst


@kernel
def _interpolate(y: ndarray, rates: ndarray, h: float, part: float, out: ndarray) -> None:
    for c in range(len(y)):
        out[c] = y[c]
    for stage in range(7):
        weight = 0.0
        for power in range(3, -1, -1):
            weight = (weight + DENSE[stage, power]) * part
        for c in range(len(y)):
            out[c] += h * weight * rates[stage, c]
