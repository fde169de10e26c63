"""Step size control for the compiled solver: a step's error, the next step's length, and the choice of method.

The step size follows the embedded error estimate by the elementary controller h * safety * error**(-1/5) (Hairer,
Norsett and Wanner, 1993, "Solving Ordinary Differential Equations I", section II.4). The solver changes to the stiff
method when h times the fastest rate, estimated from the last two explicit stages, stays large (Hairer and Wanner, 1996,
"Solving Ordinary Differential Equations II", section IV.2). It changes back when the power method on |J| shows that
explicit steps would be stable. A step that is longer than a delay needs its own dense output, and is repeated until
that no longer changes.

The constants below are compiled into the kernel. What a caller may choose is in `Accuracy`.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.jit import inner_kernel
from .history import hold, record_step
from .progress import BLOWN_UP, OUT_OF_STEPS, UNDEFINED
from .stepping import Extras, step
from .tableaus import EXPLICIT, RosenbrockTableau
from .vector_field import VectorField
from .workspace import Workspace

# The most error that is forgiven for a tick, as a share of a state's size. With no limit, a tick next to a pole could
# throw the state anywhere.
_MOST_JITTER = 1e-8
# A stalled solution that would cross its whole range this many times in the time elapsed by has met a pole.
_RUNAWAY = 1e4
# The controller's safety factor, and its limits on the change from one step to the next, as in Hairer's code RODAS.
_SAFETY, MIN_FACTOR, _MAX_FACTOR = 0.9, 0.2, 6.0
# A step may be this much longer than proposed if it then reaches its goal, so that no sliver is left.
REACH = 1.01
# A step that overlaps a delay is repeated at most so often, until its end moves by less than this many tolerances.
_SWEEPS, _SETTLED = 8, 0.3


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


@inner_kernel
def attempt(
    field: VectorField, tableau: RosenbrockTableau, accuracy: Accuracy, work: Workspace, extras: Extras | None,
    clock: float, h: float, reuse_first: bool, tick: float, lag: float,
) -> float:  # fmt: skip
    """Try a step, and give it to the history if a state has a finite `lag`. Returns its error in tolerances."""
    if extras is not None and lag < np.inf:
        hold(extras.history, work.y)
    for _ in range(_SWEEPS):
        if not step(field, tableau, work, extras, clock, h, reuse_first):
            break
        error = _error(tableau, accuracy, work, h, tick)
        if extras is not None and lag < np.inf and error < np.inf:
            moved = record_step(extras.history, tableau.dense, work.k, h, work.atol, accuracy.rtol)
            if REACH * h > lag and moved > _SETTLED:
                continue
        return error
    return np.inf


@inner_kernel
def step_factor(error: float) -> float:
    """The ratio of the next step's length to this one's, from its error in tolerances."""
    if not error < np.inf:
        return MIN_FACTOR
    return min(max(_SAFETY * max(error, 1e-10) ** -0.2, MIN_FACTOR), _MAX_FACTOR)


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
def stiffness(accuracy: Accuracy, work: Workspace) -> float:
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
def fastest_rate(field: VectorField, work: Workspace) -> float:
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
def why_stalled(work: Workspace, elapsed: float, undefined: bool) -> int:
    """Why the steps have stalled."""
    for i in range(len(work.size)):
        if _RUNAWAY * work.size[i] < abs(work.k[0, i, 0]) * elapsed < np.inf:
            return BLOWN_UP
    return UNDEFINED if undefined else OUT_OF_STEPS
