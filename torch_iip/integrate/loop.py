"""The compiled solver's integration loop: step size control, stiffness switching, stops, and causes of failure.

The step size follows the embedded error estimate by the elementary controller h * safety * error**(-1/5) (Hairer,
Norsett and Wanner, 1993, "Solving Ordinary Differential Equations I", section II.4). The loop changes to the stiff
method when h times the fastest rate, estimated from the last two explicit stages, stays large (Hairer and Wanner, 1996,
"Solving Ordinary Differential Equations II", section IV.2). It changes back when the power method on |J| shows that
explicit steps would be stable.

The constants below are compiled into the kernel. What a caller may choose is in `Accuracy`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ..linalg.elimination import Plan
from ..linalg.jit import inner_kernel, lean_kernel
from .stepping import combine, run, step
from .tableaus import EXPLICIT, STIFF, RosenbrockTableau
from .vector_field import VectorField
from .workspace import Workspace, workspace_in

DONE, OUT_OF_STEPS, BLOWN_UP, UNDEFINED = range(4)

_EPS = float(np.finfo(float).eps)
_FALSE: Any = np.False_  # Numba would compile `step` once more for a literal False
# One tick of the clock is this share of the elapsed time. No step can resolve less.
_TICK = 64 * _EPS
# The most error that is forgiven for a tick, as a share of a state's size. With no limit, a tick next to a pole could
# throw the state anywhere.
_MOST_JITTER = 1e-8
# A switch is smoothed over this many tolerances, so that the steps resolve it.
_LAYER = 100.0
# The method changes after this many steps in a row that suit the other one.
_PATIENCE = 5
# The steps have stalled if so many attempts add less than this share to the time elapsed by.
_WINDOW, _NO_PROGRESS = 20_000, 1e-4
# A stalled solution that would cross its whole range this many times in the time elapsed by has met a pole.
_RUNAWAY = 1e4
# The controller's safety factor, and its limits on the change from one step to the next, as in Hairer's code RODAS.
_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.2, 6.0
# The first step tries this many times less than the whole span. The controller soon corrects it.
_FIRST_DIVISOR = 100
# A step may be this much longer than proposed if it then reaches its goal, so that no sliver is left.
_REACH = 1.01


class Accuracy(NamedTuple):
    """How well to solve, and when to give up.

    Attributes:
        rtol, floor: a step may err by rtol * (|u| + floor * the size of that state).
        sensitivity_factor: the tolerance of the sensitivities, as a multiple of that of the states.
        budget: the number of steps that may be tried.
        per_stop: how many more steps each output and each break of an input adds to the budget.
        ceiling: the multiple of its size at which a state has blown up.
    """

    rtol: float
    floor: float = 1e-4
    sensitivity_factor: float = 10.0
    budget: float = 1e7
    ceiling: float = 1e100
    per_stop: float = 1e3


class Inputs(NamedTuple):
    """Piecewise cubics. Piece k ends at `breaks[k]`, and is in powers of the time since the break before, if any."""

    breaks: ndarray  # (B,)
    cubics: ndarray  # (B + 1, inputs, 4)


@lean_kernel
def integration_loop(
    plan: tuple, field_parts: tuple, accuracy_parts: tuple, input_parts: tuple, memory: ndarray, parameters: ndarray,
    size: ndarray, seeds: ndarray, columns: ndarray, restarts: ndarray, t: ndarray, nudging: ndarray,
    stops_at_outputs: bool, out: ndarray,
) -> tuple[int, int, float, int]:  # fmt: skip
    """Fill `out` (batch, T, U, W) from its first time on.

    If `stops_at_outputs`, every output ends a step. The other arguments are as for `Solver.solve`, except that an empty
    array stands for None, and a plain tuple for a named one, which Numba is slow to recognise.

    Returns:
        The status, the number of outputs done, the time reached, and the number of steps tried.
    """
    field, accuracy, inputs = VectorField(Plan(*plan), *field_parts), Accuracy(*accuracy_parts), Inputs(*input_parts)
    work = workspace_in(memory, field, seeds, columns, restarts, inputs.cubics.shape[1], out.shape[3])
    y, direction = work.y, -1.0 if t[-1] < t[0] else 1.0
    _fill_table(field, work, parameters, size, _LAYER * accuracy.rtol, abs(t[-1] - t[0]))
    # An explicit step on the fastest mode itself has h * rate near 4 rtol^(1/5), and is stable up to 3.3. Far longer
    # ones show that this mode has died away, and only holds the steps back.
    threshold = min(20 * accuracy.rtol**0.2, 2.0)
    attempts = 0
    for outputs in out:
        # Time is `origin + clock`. The clock restarts at each stop, so that epoch seconds leave digits for small steps.
        origin, stop, clock, done = t[0], t[0], 0.0, 0
        piece, proposal = (0 if direction > 0 else len(inputs.breaks)), abs(t[-1] - t[0]) / _FIRST_DIVISOR
        budget, attempts, votes, earlier = accuracy.budget, 0, 0, 0.0
        stiff = undefined = reuse_first = _FALSE
        _copy(outputs[0], y)
        for i in range(len(y)):
            # A state that starts far below its size, as an infection does, must be followed down there.
            least = min(abs(y[i, 0]), size[i]) if y[i, 0] else size[i]
            work.size[i], work.atol[i] = size[i] + abs(y[i, 0]), accuracy.rtol * accuracy.floor * least + 1e-290
        while True:
            while done < len(t) and direction * (t[done] - origin - clock) <= 0:
                _copy(y, outputs[done])
                _nudge(y, nudging, done, work.restarts)
                done, budget = done + 1, budget + accuracy.per_stop
            if done == len(t):
                break
            if clock == stop - origin:
                origin, clock, reuse_first, budget = stop, 0.0, _FALSE, budget + accuracy.per_stop
                last = t[done] if stops_at_outputs else t[-1]
                piece, stop = _next_stop(field, inputs, work, piece, origin, last, direction)
            goal = (t[done] if stiff and direction * (t[done] - stop) < 0 else stop) - origin
            arrives, elapsed = _REACH * proposal >= abs(goal - clock), abs(origin - t[0] + clock)
            h = goal - clock if arrives else direction * proposal
            attempts += 1
            if attempts % _WINDOW == 0:
                if elapsed - earlier < _NO_PROGRESS * elapsed:
                    return _why_stalled(work, elapsed, undefined), done, origin + clock, attempts
                earlier = elapsed
            if undefined and proposal < _EPS * elapsed + 1e-250:
                return _why_stalled(work, elapsed, undefined), done, origin + clock, attempts
            if attempts > budget:
                return OUT_OF_STEPS, done, origin + clock, attempts

            tableau, error = STIFF if stiff else EXPLICIT, np.inf
            if step(field, tableau, work, clock, h, reuse_first):
                error = _error(tableau, accuracy, work, h, _TICK * elapsed)
            undefined, reuse_first = np.isnan(error) or (undefined and abs(h) < _TICK * elapsed), not stiff
            factor = _step_factor(error)
            # A step that was cut short to arrive says nothing against the longer one.
            proposal = max(proposal, abs(h) * factor) if arrives and factor > 1 else abs(h) * factor
            if not error <= 1:
                continue

            end = goal if arrives else clock + h
            while direction * (t[done] - origin - end) < 0:
                _interpolate(work, h, (t[done] - origin - clock) / h, outputs[done])
                done += 1
            if stiff:
                votes = votes + 1 if abs(h) * _fastest_rate(field, work) < threshold / 2 else 0
            else:
                votes = votes + 1 if _stiffness(accuracy, work) > threshold else max(votes - 1, 0)
                _copy(work.k[len(tableau.nodes) - 1], work.k[0])
            if votes == _PATIENCE:
                stiff, votes = not stiff, 0
            _copy(work.trial, y)
            for i in range(len(y)):
                if abs(y[i, 0]) > accuracy.ceiling * work.size[i]:
                    return BLOWN_UP, done, origin + clock, attempts
            clock = end
    return DONE, len(t), t[-1], attempts


@inner_kernel
def _step_factor(error: float) -> float:
    """The ratio of the next step's length to this one's, from its error in tolerances."""
    if not error < np.inf:
        return _MIN_FACTOR
    return min(max(_SAFETY * max(error, 1e-10) ** -0.2, _MIN_FACTOR), _MAX_FACTOR)


@inner_kernel
def _fill_table(
    field: VectorField, work: Workspace, parameters: ndarray, size: ndarray, layer: float, span: float
) -> None:
    """Put in the numbers, the parameters and the widths of switches, and compute all that depends on them alone."""
    first_width = len(work.time_rates) + len(parameters)
    _copy(field.table, work.table)
    _copy(parameters, work.table[len(work.time_rates) :])
    for i in range(1 + len(size)):
        work.table[first_width + i] = layer * (size[i - 1] if i else span)
    run(field.code, work.table, 0, field.ends[0])


@inner_kernel
def _next_stop(
    field: VectorField, inputs: Inputs, work: Workspace, piece: int, origin: float, last: float, direction: float
) -> tuple[int, float]:
    """The piece of the inputs after `origin`, and the time up to which all is smooth. It prepares `work` for that."""
    breaks, stop = inputs.breaks, last
    ahead = 0 if direction > 0 else -1
    while 0 <= piece + ahead < len(breaks) and direction * (breaks[piece + ahead] - origin) <= 0:
        piece += int(direction)
    if 0 <= piece + ahead < len(breaks) and direction * (breaks[piece + ahead] - stop) < 0:
        stop = breaks[piece + ahead]
    for row in field.switches:
        if direction * origin < direction * work.table[row] < direction * stop:
            stop = work.table[row]
    shift = origin - breaks[piece - 1] if piece else 0.0
    for i in range(len(work.cubics)):
        for power in range(4):
            work.cubics[i, power] = inputs.cubics[piece, i, power]
        for lowest in range(3):  # Horner's rule, repeated, moves the origin of a polynomial
            for power in range(2, lowest - 1, -1):
                work.cubics[i, power] += shift * work.cubics[i, power + 1]
    # A formula that jumps at an end of the segment must give its value on this side.
    inset = 4 * _EPS * max(abs(origin), abs(stop)) if len(field.switches) else 0.0
    work.segment[0], work.segment[1], work.segment[2] = origin, min(origin, stop) + inset, max(origin, stop) - inset
    return piece, stop


@inner_kernel
def _error(tableau: RosenbrockTableau, accuracy: Accuracy, work: Workspace, h: float, tick: float) -> float:
    """The step's error in tolerances, or NaN. Sensitivities count too, or a state at rest would allow any step.

    What a state moves in one `tick` of the clock is forgiven: no step could place a jump in its rate more exactly.
    """
    y, k, trial, worst = work.y, work.k, work.trial, 0.0
    for i in range(len(y)):
        size = max(abs(y[i, 0]), abs(trial[i, 0]))
        own, others, largest, check = 0.0, 0.0, size, 0.0
        for c in range(y.shape[1]):
            estimate = 0.0
            for s in range(len(tableau.error)):
                estimate += tableau.error[s] * k[s, i, c]
            if c == 0:
                own = abs(estimate)
            else:
                others = max(others, abs(estimate))
            largest, check = max(largest, abs(trial[i, c])), check + estimate + trial[i, c]
        if not abs(check) < np.inf:
            return np.nan
        jitter = min(tick * (abs(k[0, i, 0]) + own), _MOST_JITTER * work.size[i])
        worst = max(worst, abs(h) * own / (work.atol[i] + accuracy.rtol * size + jitter))
        worst = max(
            worst,
            abs(h) * others / (accuracy.sensitivity_factor * (work.atol[i] + accuracy.rtol * largest) + tick * others),
        )
    return worst


@inner_kernel
def _stiffness(accuracy: Accuracy, work: Workspace) -> float:
    """h times the fastest rate, from the last two explicit stages, which stand at the same time (Hairer and Wanner)."""
    k, last, rise, distance = work.k, len(EXPLICIT.nodes) - 1, 0.0, 0.0
    for i in range(k.shape[1]):
        unit = 1 / (work.atol[i] + accuracy.rtol * abs(work.trial[i, 0]))
        for c in range(min(k.shape[2], 2)):
            apart = 0.0
            for s in range(last):
                apart += (EXPLICIT.stages[last, s] - EXPLICIT.stages[last - 1, s]) * k[s, i, c]
            rise += (unit * (k[last, i, c] - k[last - 1, i, c])) ** 2
            distance += (unit * apart) ** 2
    return np.sqrt(rise / distance) if distance > 0 else 0.0


@inner_kernel
def _fastest_rate(field: VectorField, work: Workspace) -> float:
    """The spectral radius of |J|, whatever the units, by two more turns of the power method from the last."""
    mode, growth = work.mode, 1.0
    for turn in range(2):
        largest = 1e-300
        for i in range(mode.shape[1]):
            mode[1 - turn, i] = 0.0
        for entry in range(len(field.by_state)):
            i = field.by_state[entry, 0]
            mode[1 - turn, i] += abs(work.jacobian[entry]) * (mode[turn, field.by_state[entry, 1]] + 1e-30)
            largest = max(largest, mode[1 - turn, i])
        for i in range(mode.shape[1]):
            mode[1 - turn, i] /= largest
        growth *= largest
    return np.sqrt(growth)


@inner_kernel
def _why_stalled(work: Workspace, elapsed: float, undefined: bool) -> int:
    """Why the steps have stalled."""
    for i in range(len(work.size)):
        if _RUNAWAY * work.size[i] < abs(work.k[0, i, 0]) * elapsed < np.inf:
            return BLOWN_UP
    return UNDEFINED if undefined else OUT_OF_STEPS


@inner_kernel
def _interpolate(work: Workspace, h: float, part: float, out: ndarray) -> None:
    """The dense output of an explicit step, at the share `part` of its length."""
    weights = work.weights
    for s in range(len(EXPLICIT.nodes)):
        weights[s] = 0.0
        for power in range(EXPLICIT.dense.shape[1] - 1, -1, -1):
            weights[s] = (weights[s] + EXPLICIT.dense[s, power]) * part
    combine(work.y, h, weights, len(EXPLICIT.nodes), work.k, out)


@inner_kernel
def _nudge(y: ndarray, nudging: ndarray, output: int, restarts: ndarray) -> None:
    """Move each state a share of the way to its target at this output, and restart its sensitivity if asked."""
    if not len(nudging):
        return
    for i in range(len(y)):
        share = nudging[output, i, 0]
        for c in range(y.shape[1]):
            y[i, c] *= 1 - share
        y[i, 0] += share * nudging[output, i, 1]
        if len(restarts) and share:
            y[i, 1 + i] = restarts[i]


@inner_kernel
def _copy(source: ndarray, target: ndarray) -> None:
    for c in range(np.uint64(source.size)):
        target.flat[c] = source.flat[c]
