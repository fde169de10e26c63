"""One step of the compiled solver, by either method of `tableaus.py`, with forward sensitivities.

The unknown y is (U, W): each state, followed by its sensitivities. Those are the exact derivatives of the step, so they
have its order and its stability. This is internal numerical differentiation (Bock, 1981, "Numerical treatment of
inverse problems in chemical reaction kinetics", in Modelling of Chemical Reaction Systems, Springer). A Rosenbrock step
depends on J and f_t, so its derivative needs the second derivatives of f.
"""

import numpy as np
from numpy import ndarray

from ..formulas.tape import operate
from ..linalg.elimination import factorise, substitute
from ..linalg.jit import inner_kernel
from .tableaus import RosenbrockTableau
from .vector_field import VectorField
from .workspace import Workspace

# How far through the sections of the code to go.
_RATES, _JACOBIAN, _SENSITIVITIES, _SECOND = 1, 2, 3, 4
# A state may end this many absolute tolerances below zero, and still count as zero where its rate has no value.
_OVERSHOOT = 100


@inner_kernel
def run(code: ndarray, table: ndarray, first: int, stop: int) -> None:
    """Carry out the instructions `code[first:stop]` on `table`."""
    for i in range(np.uint64(first), np.uint64(stop)):
        table[code[i, 3]] = operate(code[i, 0], table[code[i, 1]], table[code[i, 2]])


@inner_kernel
def step(
    field: VectorField, tableau: RosenbrockTableau, work: Workspace, clock: float, h: float, reuse_first: bool
) -> bool:
    """Fill `work.k` and `work.trial` for a step of length `h`.

    If `reuse_first`, the first stage of an explicit step is there already, as the last stage of the step before.
    Returns False for a stiff step so long that it would damp a growing mode, or pass over a pole.
    """
    y, k, trial, stiff = work.y, work.k, work.trial, tableau.gamma > 0
    states, width = y.shape
    for s in range(int(reuse_first and not stiff), len(tableau.nodes)):
        combine(y, h, tableau.stages[s], s, k, trial)
        depth = _SENSITIVITIES if width > 1 else _RATES
        if stiff and s == 0:
            depth = _SECOND if width > 1 else _JACOBIAN
        stage = k[s]
        _evaluate(field, work, clock + tableau.nodes[s] * h, depth, stage)
        if not stiff:
            continue
        if s == 0 and not _linearise(field, work, clock, tableau.gamma * h):
            return False
        combine(stage, 1.0, tableau.coupling[s], s, k, stage)
        for i in range(states):
            stage[i, 0] += tableau.drift[s] * h * work.drift[i]
        substitute(field.plan, work.matrix, stage, 0, 1)
        if width > 1:
            for entry in range(len(field.second)):
                i, moving, unknown = field.second[entry, 0], field.second[entry, 1], field.second[entry, 2]
                is_state = 1 <= moving <= states
                rate = tableau.gamma * stage[moving - 1, 0] if is_state else tableau.drift[s] * work.time_rates[moving]
                change = h * rate * work.second[entry]
                if unknown < states:
                    for c in range(np.uint64(1), np.uint64(width)):
                        stage[i, c] += change * y[unknown, c]
                elif len(work.seeds):
                    stage[i, work.columns[unknown - states]] += change * work.seeds[unknown - states]
            substitute(field.plan, work.matrix, stage, 1, width)
    if stiff:  # the last explicit stage is the end already
        combine(y, h, tableau.weights, len(tableau.weights), k, trial)
    return True


@inner_kernel
def combine(y: ndarray, h: float, weights: ndarray, count: int, k: ndarray, out: ndarray) -> None:
    """out = y + h * sum(weights[s] * k[s] for s in range(count))."""
    entries, target, source = np.uint64(y.size), out.flat, k.flat
    for c in range(entries):
        target[c] = y.flat[c]
    for s in range(np.uint64(count)):
        weight = h * weights[s]
        for c in range(entries):
            target[c] += weight * source[s * entries + c]


@inner_kernel
def _evaluate(field: VectorField, work: Workspace, clock: float, depth: int, out: ndarray) -> None:
    """The rate of `work.trial`, with the code run to the section `depth`."""
    y, table, cubics = work.trial, work.table, work.cubics
    states, width = y.shape
    table[0] = min(max(work.segment[0] + clock, work.segment[1]), work.segment[2])
    for i in range(len(cubics)):
        table[1 + states + i] = cubics[i, 0] + clock * (cubics[i, 1] + clock * (cubics[i, 2] + clock * cubics[i, 3]))
    # An amount that runs out may end a tolerance below zero, where its root has no value. It then counts as zero.
    for clamped in (False, True):
        for i in range(states):
            table[1 + i] = 0.0 if clamped and -_OVERSHOOT * work.atol[i] < y[i, 0] < 0 else y[i, 0]
        run(field.code, table, field.ends[0], field.ends[depth])
        check = 0.0
        for i in range(states):
            out[i, 0] = table[field.rates[i]]
            check += out[i, 0]
        if not np.isnan(check):
            break
    if width > 1:
        sensitivities = range(np.uint64(1), np.uint64(width))
        for i in range(states):
            for c in sensitivities:
                out[i, c] = 0.0
        for entry in range(len(field.by_state)):
            i, state = field.by_state[entry, 0], field.by_state[entry, 1]
            partial = _finite_or_zero(table[field.by_state[entry, 2]])
            for c in sensitivities:
                out[i, c] += partial * y[state, c]
        if len(work.seeds):
            for entry in range(len(field.by_parameter)):
                i, parameter = field.by_parameter[entry, 0], field.by_parameter[entry, 1]
                partial = _finite_or_zero(table[field.by_parameter[entry, 2]])
                out[i, work.columns[parameter]] += partial * work.seeds[parameter]


@inner_kernel
def _linearise(field: VectorField, work: Workspace, clock: float, length: float) -> bool:
    """Keep the derivatives that the table holds, and factorise I - length J."""
    table, matrix, cubics, states = work.table, work.matrix, work.cubics, len(work.matrix)
    for i in range(states):
        for j in range(states):
            matrix[i, j] = 0.0
        matrix[i, i], work.drift[i] = 1.0, 0.0
    for entry in range(len(field.by_state)):
        work.jacobian[entry] = _finite_or_zero(table[field.by_state[entry, 2]])
        matrix[field.by_state[entry, 0], field.by_state[entry, 1]] -= length * work.jacobian[entry]
    for i in range(len(cubics)):
        work.time_rates[1 + states + i] = cubics[i, 1] + clock * (2 * cubics[i, 2] + 3 * clock * cubics[i, 3])
    for entry in range(len(field.by_time)):
        partial = _finite_or_zero(table[field.by_time[entry, 2]])
        work.drift[field.by_time[entry, 0]] += partial * work.time_rates[field.by_time[entry, 1]]
    for entry in range(len(field.second)):
        work.second[entry] = _finite_or_zero(table[field.second[entry, 3]])
    return factorise(field.plan, matrix)


@inner_kernel
def _finite_or_zero(value: float) -> float:
    """A root has a value at zero but no derivative. A solution only touches such a point, so zero will do."""
    return value if abs(value) < np.inf else 0.0
