"""The compiled solver's runs: setting one up, and the segments into which its inputs and switches cut it."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..linalg.jit import inner_kernel
from .reference import by_reference
from .step_control import Accuracy
from .stepping import copy, run
from .vector_field import VectorField
from .workspace import Workspace, workspace_in

EPS = float(np.finfo(float).eps)
# A switch is smoothed over this many tolerances, so that the steps resolve it.
_LAYER = 100.0


class Inputs(NamedTuple):
    """Piecewise cubics. Piece k ends at `breaks[k]`, and is in powers of the time since the break before, if any."""

    breaks: ndarray  # (B,)
    cubics: ndarray  # (B + 1, inputs, 4)


class Runs(NamedTuple):
    """R runs, one after another in each array that is not indexed by the run."""

    firsts: ndarray  # (R + 1, 3) where the times, the breaks and the entries of each begin
    t: ndarray
    breaks: ndarray  # as in `Inputs`
    cubics: ndarray
    parameters: ndarray  # (R, parameters)
    seeds: ndarray  # (R, parameters with sensitivities, or 0)
    columns: ndarray  # likewise
    nudging: ndarray  # (times or 0, U, 2)


@inner_kernel
def set_up(
    field: VectorField, accuracy: Accuracy, runs: Runs, index: int, memory: ndarray, size: ndarray, restarts: ndarray,
    delays: int, starts: ndarray,
) -> tuple[ndarray, Inputs, ndarray, Workspace]:  # fmt: skip
    """The times, the inputs and the nudging of the start `index`, and a workspace that is ready for it."""
    which = index % (len(runs.firsts) - 1)
    first, stop = runs.firsts[which], runs.firsts[which + 1]
    t, nudging = runs.t[first[0] : stop[0]], runs.nudging[first[0] : stop[0]]
    inputs = Inputs(runs.breaks[first[1] : stop[1]], runs.cubics[first[1] + which : stop[1] + which + 1])
    seeds, columns, width = runs.seeds[which], runs.columns[which], starts.shape[2]
    work = workspace_in(memory, field, seeds, columns, restarts, runs.cubics.shape[1], delays, width)
    _fill_table(field, by_reference(work), runs.parameters[which], size, _LAYER * accuracy.rtol, abs(t[-1] - t[0]))
    y = work.y
    copy(starts[index], y)
    for i in range(len(y)):
        # A state that starts far below its size, as an infection does, must be followed down there.
        least = min(abs(y[i, 0]), size[i]) if y[i, 0] else size[i]
        work.size[i], work.atol[i] = size[i] + abs(y[i, 0]), accuracy.rtol * accuracy.floor * least + 1e-290
        work.mode[0, i] = 0.0
    return t, inputs, nudging, work


@inner_kernel
def _fill_table(
    field: VectorField, work: Workspace, parameters: ndarray, size: ndarray, layer: float, span: float
) -> None:
    """Put in the numbers, the parameters and the widths of switches, and compute all that depends on them alone."""
    first_width = len(work.time_rates) + len(parameters)
    copy(field.table, work.table)
    copy(parameters, work.table[len(work.time_rates) :])
    for i in range(1 + len(size)):
        work.table[first_width + i] = layer * (size[i - 1] if i else span)
    run(field.code, work.table, 0, field.ends[0])


@inner_kernel
def enter(inputs: Inputs, work: Workspace, piece: int, origin: float, direction: float) -> int:
    """The piece of the inputs after `origin`, sought from `piece` on. `work` gets it in powers of the clock."""
    breaks, ahead = inputs.breaks, 0 if direction > 0 else -1
    while 0 <= piece + ahead < len(breaks) and direction * (breaks[piece + ahead] - origin) <= 0:
        piece += int(direction)
    shift = origin - breaks[piece - 1] if piece else 0.0
    for i in range(len(work.cubics)):
        for power in range(4):
            work.cubics[i, power] = inputs.cubics[piece, i, power]
        for lowest in range(3):  # Horner's rule, repeated, moves the origin of a polynomial
            for power in range(2, lowest - 1, -1):
                work.cubics[i, power] += shift * work.cubics[i, power + 1]
    return piece


@inner_kernel
def next_break(inputs: Inputs, piece: int, last: float, direction: float) -> float:
    """The end of this piece of the inputs, or the time `last` if that comes first."""
    end = piece if direction > 0 else piece - 1
    return inputs.breaks[end] if 0 <= end < len(inputs.breaks) and direction * (inputs.breaks[end] - last) < 0 else last


@inner_kernel
def begin_segment(field: VectorField, work: Workspace, origin: float, stop: float, direction: float) -> float:
    """The first switch after `origin`, or `stop` if that comes first. It prepares `work` for the time between."""
    for row in field.switches:
        if direction * origin < direction * work.table[row] < direction * stop:
            stop = work.table[row]
    # A formula that jumps at an end of the segment must give its value on this side.
    inset = 4 * EPS * max(abs(origin), abs(stop)) if len(field.switches) else 0.0
    work.segment[0], work.segment[1], work.segment[2] = origin, min(origin, stop) + inset, max(origin, stop) - inset
    return stop


@inner_kernel
def nudge(y: ndarray, nudging: ndarray, output: int, restarts: ndarray) -> None:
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
