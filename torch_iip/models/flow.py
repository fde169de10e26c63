"""`odeint` for a small model made of formulas, as one compiled pass.

Dormand and Prince's explicit pair carries the sensitivities along with the states. It gives up on a stiff or failing
problem, which `odeint` then takes in its usual way. Derivatives beyond the first come from the implicit solver.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..formulas.tape import Tape, run_at_point
from ..implicit.function import solve_problem
from ..implicit.shortcut import Shortcut
from ..linalg.jit import kernel
from ..ode.dormand_prince import DENSE, ERROR, NODES, STAGES, share
from .system import System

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
    first, times, p = (np.array(x.numpy(force=True), np.float64, order="C") for x in (u0, t, m))
    wanted = torch.is_grad_enabled() and (u0.requires_grad or m.requires_grad)
    values = np.empty((1 + wanted * (states + p.size), len(times), first.size))
    # Numba is slow to recognise a named tuple, so the tape goes in piece by piece.
    arguments = *system.rates.tape, system.weights(p.ravel()), first.reshape(-1, states), times
    if not _flow(*arguments, torch.finfo(t.dtype).eps, rtol, atol, values):
        return None
    u = torch.from_numpy(values[0].reshape(len(times), *u0.shape)).to(u0.dtype)
    return solve_problem(Flow(values, general), u, u0, m)


class Flow(Shortcut):
    """The solution (T, ..., U), with the sensitivities that came with it. The parameters are u0 and m."""

    def __init__(self, values: ndarray, general: Callable[..., Tensor]) -> None:
        super().__init__(general)
        self.values = values

    def pullback(
        self, adjoint: Tensor, u: Tensor, params: Sequence[Tensor], needed: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        (u0, m), states, adjoint = params, u.shape[-1], adjoint.double()
        to_start = to_m = None
        if needed[0]:
            slopes = torch.from_numpy(self.values[1 : 1 + states].reshape(states, *u.shape))
            to_start = (slopes * adjoint).sum((1, -1)).movedim(0, -1).to(u0.dtype)
        if needed[1]:
            slopes = torch.from_numpy(self.values[1 + states :].reshape(*m.shape, u.numel()))
            to_m = (slopes @ adjoint.reshape(-1)).to(m.dtype)
        return to_start, to_m


@kernel
def _flow(
    code: ndarray, numbers: ndarray, rows: ndarray, partials: ndarray,
    weights: ndarray, u0: ndarray, t: ndarray, resolution: float, rtol: float, atol: float, values: ndarray,
) -> bool:  # fmt: skip
    """Fill `values` (1 + C, T, batch * U): u, then its derivatives in the start and in m. False if that fails."""
    tape, (batch, states), width = Tape(code, numbers, rows, partials), u0.shape, len(values)
    if len(t) < 2:
        return False
    span, size = t[-1] - t[0], states * width
    for k in range(1, len(t)):
        if not (t[k] - t[k - 1]) * np.sign(span) > 4 * resolution * abs(t[k]):
            return False
    rates, trial, table = np.empty((7, size)), np.empty(size), np.empty(1 + states + len(code))
    for sample in range(batch):
        y = np.zeros(size)
        for i in range(states):
            y[i * width] = u0[sample, i]
            if width > 1:
                y[i * width + 1 + i] = 1.0
        _rate(tape, weights, t[0], y, table, rates[0])
        elapsed, h, done = 0.0, span / 100, 0
        for _ in range(_MOST_STEPS):
            last = abs(h) >= abs(span - elapsed)
            h = span - elapsed if last else h
            for stage in range(1, 7):
                _advance(y, h, STAGES[stage, :stage], rates, trial)
                _rate(tape, weights, t[0] + elapsed + NODES[stage] * h, trial, table, rates[stage])
            error = _error(y, trial, rates, h, width, rtol, atol) / _share(h, span)
            if not error < np.inf:
                return False
            if error <= 1:
                while done < len(t) and (last or abs(t[done] - t[0]) <= abs(elapsed + h)):
                    _interpolate(y, rates, h, (t[done] - t[0] - elapsed) / h, values[:, done, sample * states :])
                    done += 1
                if last:
                    break
                for c in range(size):
                    y[c], rates[0, c] = trial[c], rates[6, c]
                elapsed += h
            h *= min(5.0, max(0.2, 0.9 * max(error, 1e-10) ** -0.2))
        if done < len(t):
            return False
    return True


@kernel
def _advance(y: ndarray, h: float, weights: ndarray, rates: ndarray, out: ndarray) -> None:
    for c in range(len(y)):
        total = 0.0
        for stage in range(len(weights)):
            total += weights[stage] * rates[stage, c]
        out[c] = y[c] + h * total


@kernel
def _rate(tape: Tape, weights: ndarray, t: float, y: ndarray, table: ndarray, out: ndarray) -> None:
    """The rate of y, in which each state is followed by its sensitivities."""
    formulas, states = weights.shape
    width = len(y) // states
    table[0] = t
    for i in range(states):
        table[1 + i] = y[i * width]
    run_at_point(tape, table)
    out[:] = 0.0
    for i in range(states):
        for j in range(formulas):
            if weights[j, i] != 0:  # An unused term must not spread its NaN.
                out[i * width] += weights[j, i] * table[tape.values[j]]
            if width > 1 and j < formulas - states:
                out[i * width + 1 + states + j * states + i] = table[tape.values[j]]
        for k in range(len(tape.partials)):
            weight, state = weights[tape.partials[k, 0], i], tape.partials[k, 1] - 1
            for c in range(1, width if weight != 0 else 0):
                out[i * width + c] += weight * table[tape.partials[k, 2]] * y[state * width + c]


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
    """Write y at `part` of the step to the first columns of `out` (1 + C, ...)."""
    width = len(out)
    for i in range(len(y) // width):
        for c in range(width):
            out[c, i] = y[i * width + c]
        for stage in range(7):
            weight = 0.0
            for power in range(3, -1, -1):
                weight = (weight + DENSE[stage, power]) * part
            for c in range(width):
                out[c, i] += h * weight * rates[stage, i * width + c]
