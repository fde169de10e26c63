"""Algebraic states of index one: their consistent values, sensitivities and rates.

The equations are M du/dt = f with a diagonal M, which is zero for an algebraic state. Rodas5P takes steps of such a
system as it is. At the start and after each event, the algebraic states are found by Newton's method, damped by the
natural monotonicity test (Deuflhard, 2004, "Newton Methods for Nonlinear Problems", Springer, section 3.3). Their
sensitivities and rates then follow from the implicit function theorem.
"""

import numpy as np
from numpy import ndarray

from ..linalg.elimination import factorise, substitute
from ..linalg.jit import called_kernel, inner_kernel
from .progress import NO_ROOT, fail
from .stepping import Extras, copy, evaluate_here, take_time_derivatives
from .vector_field import VectorField
from .workspace import Workspace

ALGEBRAIC = np.dtype(
    [
        ("state", np.int64),
        ("lower", float),
        ("upper", float),
        ("atol", float),  # the absolute tolerance that was asked for
        ("rounding", float),  # the error in the state that the rounding of its residual causes
    ]
)

# On an exponential, each iteration takes only one off the exponent.
_ITERATIONS, _HALVINGS = 300, 30
# A correction of fewer tolerances than this is not made, so that consistent states stay exactly as they are.
_CONVERGED = 1e-3
# One iteration goes at most this share of the way to a bound, where a residual may have no value.
_TO_BOUND = 0.999
# If Newton's method fails, it starts again from these multiples of each state's size.
_GUESSES = np.array([1.0, -1.0, 1e2, -1e2, 1e-2, -1e-2, 1e4, -1e4, 1e-4, -1e-4, 1e8, -1e8, 1e-8, -1e-8, 1e12, -1e12])
# A state that is beyond its bound by more than this many tolerances of its size has lost its root.
_BEYOND = 100.0
# The rounding error of a residual, as a share of the sum of the sizes of its terms.
_ROUNDING = 64 * float(np.finfo(float).eps)
# Newton's method resolves a state down to this share of its absolute tolerance, as that of hydrogen ions needs.
_NEWTON_SHARE = 1e-8


@called_kernel
def make_consistent(field: VectorField, work: Workspace, extras: Extras) -> None:
    """Solve for the algebraic states of `work.y` and their sensitivities, at the start of the segment."""
    y, algebraic = work.y, extras.algebraic
    for attempt in range(1 + len(_GUESSES)):
        for each in algebraic:
            guess = _GUESSES[attempt - 1] * work.size[each["state"]] if attempt else y[each["state"], 0]
            if attempt and not each["lower"] < guess < each["upper"]:
                inward = min(abs(guess), (each["upper"] - each["lower"]) / (1 + attempt))
                guess = each["lower"] + inward if guess <= each["lower"] else each["upper"] - inward
            for c in range(y.shape[1]):
                y[each["state"], c] = 0.0
            y[each["state"], 0] = min(max(guess, each["lower"]), each["upper"])
        if _newton(field, work, extras):
            for each in algebraic:
                for c in range(1, y.shape[1]):
                    y[each["state"], c] = work.k[1, each["state"], c]
            return
    fail(extras.progress, NO_ROOT)


@called_kernel
def take_rates(field: VectorField, work: Workspace, extras: Extras, clock: float) -> None:
    """Fill `work.time_rates` with d/dt of all that moves, at `work.y`."""
    rates = work.k[0]
    evaluate_here(field, work, extras, clock, rates)
    take_time_derivatives(field, work, extras, clock)
    if len(extras.algebraic):
        _factorise(field, work, extras)
        for each in extras.algebraic:
            rates[each["state"], 0] = work.drift[each["state"]]
        substitute(field.plan, work.matrix, rates, 0, 1)
    for i in range(len(rates)):
        work.time_rates[1 + i] = rates[i, 0]


@called_kernel
def allow_for_rounding(field: VectorField, work: Workspace, extras: Extras) -> None:
    """Keep the tolerance of each algebraic state above its rounding error, as in z = 1 - x where x is near 1."""
    table = work.table
    for each in extras.algebraic:
        state, terms, own = each["state"], 0.0, 0.0
        for entry in range(len(field.by_state)):
            if field.by_state[entry, 0] == state:
                partial = abs(table[field.by_state[entry, 2]])
                terms += partial * abs(work.y[field.by_state[entry, 1], 0])
                own += partial * (field.by_state[entry, 1] == state)
        for entry in range(len(field.by_time)):
            if field.by_time[entry, 0] == state:
                terms += abs(table[field.by_time[entry, 2]] * table[field.by_time[entry, 1]])
        rounding = _ROUNDING * terms / own
        each["rounding"] = rounding if rounding < np.inf else 0.0
        work.atol[state] = max(each["atol"], each["rounding"])


@inner_kernel
def has_left_bounds(work: Workspace, extras: Extras) -> bool:
    """Whether the step in `work.trial` ends with an algebraic state plainly beyond a bound."""
    for each in extras.algebraic:
        value, margin = work.trial[each["state"], 0], _BEYOND * extras.progress["rtol"] * work.size[each["state"]]
        if not each["lower"] - margin <= value <= each["upper"] + margin:
            return True
    return False


@inner_kernel
def _newton(field: VectorField, work: Workspace, extras: Extras) -> bool:
    """Whether it converges from `work.y`. If so, `work.k[1]` holds the last correction of every column."""
    y, correction, simplified, before = work.y, work.k[1], work.k[2], work.k[3]
    for _ in range(_ITERATIONS):
        evaluate_here(field, work, extras, 0.0, correction)
        extras.progress["orientation"] = _factorise(field, work, extras)
        copy(y, before)
        allow_for_rounding(field, work, extras)
        length = _correct(field, work, extras, correction, before)
        if length < _CONVERGED or not length < np.inf:
            return length < _CONVERGED
        for halving in range(_HALVINGS + 1):
            if halving == _HALVINGS or (halving and length < 1):  # within the tolerance, only rounding is in the way
                copy(before, y)
                return length < 1
            for each in extras.algebraic:
                value = before[each["state"], 0]
                least, most = _TO_BOUND * (each["lower"] - value), _TO_BOUND * (each["upper"] - value)
                y[each["state"], 0] = value + min(max(0.5**halving * correction[each["state"], 0], least), most)
            evaluate_here(field, work, extras, 0.0, simplified)
            if _correct(field, work, extras, simplified, before) < length:
                break
    return False


@called_kernel
def _correct(field: VectorField, work: Workspace, extras: Extras, residuals: ndarray, y: ndarray) -> float:
    """Turn the `residuals` (U, W) into Newton's correction. Returns its length in the tolerances at `y`."""
    for i in range(len(y)):
        if extras.mass[i]:
            for c in range(y.shape[1]):
                residuals[i, c] = 0.0
    substitute(field.plan, work.matrix, residuals, 0, y.shape[1])
    squares = 0.0
    for each in extras.algebraic:
        state = each["state"]
        tolerance = _NEWTON_SHARE * each["atol"] + each["rounding"] + extras.progress["rtol"] * abs(y[state, 0])
        correction = residuals[state, 0]
        # An amount that has run out may end a tolerance below zero, and take the root just past its bound.
        is_on_bound = abs(y[state, 0] - (each["lower"] if correction < 0 else each["upper"])) <= _CONVERGED * tolerance
        if not (is_on_bound and abs(correction) < _BEYOND * extras.progress["rtol"] * work.size[state]):
            squares += (correction / tolerance) ** 2
    return np.sqrt(squares)


@called_kernel
def _factorise(field: VectorField, work: Workspace, extras: Extras) -> bool:
    """Factorise the matrix with the rows of I for differential states, and those of -J for algebraic ones."""
    matrix = work.matrix
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = 0.0
        matrix[i, i] = extras.mass[i]
    for entry in range(len(field.by_state)):
        i, partial = field.by_state[entry, 0], work.table[field.by_state[entry, 2]]
        if not extras.mass[i] and abs(partial) < np.inf:
            matrix[i, field.by_state[entry, 1]] -= partial
    return factorise(field.plan, matrix)
