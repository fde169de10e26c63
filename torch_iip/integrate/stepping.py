"""One step of the compiled solver, by either scheme of `schemes.py`.

The unknown y is (U, W): each state, and then its sensitivities. Those are the exact derivatives of the step, so they
have its order and its stability. A stiff step depends on J and f_t, so its derivative takes f's second derivatives.
"""

import numpy as np
from numpy import ndarray

from ..formulas.tape import operate
from ..linalg.elimination import factorise, substitute
from ..linalg.jit import inner_kernel
from .tableaus import Scheme
from .vector_field import VectorField
from .workspace import Work

# How far through the sections of the code to go.
_RATES, _JACOBIAN, _SENSITIVITIES, _SECOND = 1, 2, 3, 4


@inner_kernel
def run(code: ndarray, table: ndarray, first: int, stop: int) -> None:
    for i in range(np.uint64(first), np.uint64(stop)):
        table[code[i, 3]] = operate(code[i, 0], table[code[i, 1]], table[code[i, 2]])


@inner_kernel
def step(field: VectorField, scheme: Scheme, work: Work, clock: float, h: float, resumed: bool) -> bool:
    """Fill `work.slopes` and `work.trial`. If `resumed`, the first slope of an explicit step is there already.

    Returns False for a stiff step so long that it would damp a growing mode, or leap over a pole.
    """
    y, slopes, trial, stiff = work.y, work.slopes, work.trial, scheme.gamma > 0
    states, width = y.shape
    for s in range(int(resumed and not stiff), len(scheme.nodes)):
        combine(y, h, scheme.stages[s], s, slopes, trial)
        depth = _SENSITIVITIES if width > 1 else _RATES
        if stiff and s == 0:
            depth = _SECOND if width > 1 else _JACOBIAN
        slope = slopes[s]
        _evaluate(field, work, clock + scheme.nodes[s] * h, depth, slope)
        if not stiff:
            continue
        if s == 0 and not _linearise(field, work, clock, scheme.gamma * h):
            return False
        combine(slope, 1.0, scheme.coupling[s], s, slopes, slope)
        for i in range(states):
            slope[i, 0] += scheme.drift[s] * h * work.drift[i]
        substitute(field.plan, work.matrix, slope, 0, 1)
        if width > 1:
            for entry in range(len(field.second)):
                i, moving, unknown = field.second[entry, 0], field.second[entry, 1], field.second[entry, 2]
                is_state = 1 <= moving <= states
                rate = scheme.gamma * slope[moving - 1, 0] if is_state else scheme.drift[s] * work.pace[moving]
                change = h * rate * work.second[entry]
                if unknown < states:
                    for c in range(np.uint64(1), np.uint64(width)):
                        slope[i, c] += change * y[unknown, c]
                elif len(work.seeds):
                    slope[i, work.columns[unknown - states]] += change * work.seeds[unknown - states]
            substitute(field.plan, work.matrix, slope, 1, width)
    if stiff:  # the last explicit stage is the end already
        combine(y, h, scheme.weights, len(scheme.weights), slopes, trial)
    return True


@inner_kernel
def combine(y: ndarray, h: float, weights: ndarray, count: int, slopes: ndarray, out: ndarray) -> None:
    """out = y + h * the first `count` slopes, weighted."""
    entries, target, source = np.uint64(y.size), out.flat, slopes.flat
    for c in range(entries):
        target[c] = y.flat[c]
    for s in range(np.uint64(count)):
        weight = h * weights[s]
        for c in range(entries):
            target[c] += weight * source[s * entries + c]


@inner_kernel
def _evaluate(field: VectorField, work: Work, clock: float, depth: int, out: ndarray) -> None:
    """The rate of `work.trial`, with the code run to the section `depth`."""
    y, table, cubics = work.trial, work.table, work.cubics
    states, width = y.shape
    table[0] = min(max(work.stretch[0] + clock, work.stretch[1]), work.stretch[2])
    for i in range(len(cubics)):
        table[1 + states + i] = cubics[i, 0] + clock * (cubics[i, 1] + clock * (cubics[i, 2] + clock * cubics[i, 3]))
    # An amount that runs out may end a tolerance below zero, where its root has no value. It then counts as zero.
    for forgiving in (False, True):
        for i in range(states):
            table[1 + i] = 0.0 if forgiving and -100 * work.atol[i] < y[i, 0] < 0 else y[i, 0]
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
            slope = _slope(table[field.by_state[entry, 2]])
            for c in sensitivities:
                out[i, c] += slope * y[state, c]
        for entry in range(len(field.by_constant) if len(work.seeds) else 0):
            i, constant, row = field.by_constant[entry, 0], field.by_constant[entry, 1], field.by_constant[entry, 2]
            out[i, work.columns[constant]] += _slope(table[row]) * work.seeds[constant]


@inner_kernel
def _linearise(field: VectorField, work: Work, clock: float, length: float) -> bool:
    """Keep the derivatives that the table holds, and factorise I - length J."""
    table, matrix, cubics, states = work.table, work.matrix, work.cubics, len(work.matrix)
    for i in range(states):
        for j in range(states):
            matrix[i, j] = 0.0
        matrix[i, i], work.drift[i] = 1.0, 0.0
    for entry in range(len(field.by_state)):
        work.jacobian[entry] = _slope(table[field.by_state[entry, 2]])
        matrix[field.by_state[entry, 0], field.by_state[entry, 1]] -= length * work.jacobian[entry]
    for i in range(len(cubics)):
        work.pace[1 + states + i] = cubics[i, 1] + clock * (2 * cubics[i, 2] + 3 * clock * cubics[i, 3])
    for entry in range(len(field.by_clock)):
        slope = _slope(table[field.by_clock[entry, 2]])
        work.drift[field.by_clock[entry, 0]] += slope * work.pace[field.by_clock[entry, 1]]
    for entry in range(len(field.second)):
        work.second[entry] = _slope(table[field.second[entry, 3]])
    return factorise(field.plan, matrix)


@inner_kernel
def _slope(value: float) -> float:
    """A root has no slope at zero, though it has a value. A solution only touches such a point, so none is used."""
    return value if abs(value) < np.inf else 0.0
