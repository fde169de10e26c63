"""All the steps at one alpha as a single kernel, for the paper's own loss, penalty and solvers on the CPU.

It runs the kernels that the autograd Function runs, without torch's overhead of half a millisecond a step. At the
first sign of trouble it gives up, and `Descent` repeats the alpha through the Function, which can say what is wrong.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..dynamics.trapezoid import trapezoid_jacobian, trapezoid_newton, trapezoid_pullback
from ..formulas.tape import Tape
from ..linalg.bidiagonal_kernels import landweber
from ..linalg.jit import kernel


class Rules(NamedTuple):
    """The numbers in `AdjointDescent` and its solvers, and the loss beyond which a descent has diverged."""

    step: float
    max_iter: int
    patience: int
    tol: float
    threshold: float
    newton_iter: int
    newton_tol: float
    landweber_iter: int
    landweber_tol: float
    eps: float
    runaway: float


@kernel
def descend(
    tape: Tape,
    rules: Rules,
    alpha: float,
    m: ndarray,
    root: ndarray,
    adjoint: ndarray,
    u0: ndarray,
    t: ndarray,
    d: ndarray,
) -> tuple[int, bool, ndarray, ndarray]:
    """Descend from `m` (terms, U). `root`, `adjoint` and the samples `d`, NaN where none, are (runs, N, 1, U).

    Returns the steps made, or zero on failure; whether they only overshot; m; and the root. Overwrites `adjoint`.
    """
    best, lowest, stalled, gained, value, steps = m, np.inf, 0, -1, 0.0, 0
    slope, blocks = np.empty(root.shape), (len(root), root.shape[1], root.shape[3])
    while steps < rules.max_iter:
        root, converged = trapezoid_newton(tape, rules.newton_iter, rules.newton_tol, root, u0, t, m)
        loss = _squared_error(root.ravel(), d.ravel(), slope.ravel())
        if not (converged and loss <= rules.runaway):
            return 0, False, m, root
        diagonal, lower = trapezoid_jacobian(tape, root, u0, t, m)
        for run in range(len(root)):
            rhs, multipliers = slope.reshape(blocks)[run], adjoint.reshape(blocks)[run]
            landweber(diagonal[run], lower[run], rhs, multipliers, rules.landweber_iter, rules.landweber_tol, True)
        moved = trapezoid_pullback(tape, adjoint, root, u0, t, m)
        steps, value = steps + 1, loss + alpha * _step(rules, alpha, m.ravel(), moved.ravel())
        if value + rules.tol * abs(value) < lowest:
            best, lowest, stalled, gained = m, value, 0, gained + 1
        elif (stalled := stalled + 1) == rules.patience:
            m = best
            break
        m = moved
    return steps, gained == 0 and value > 2 * abs(lowest), m, root


@kernel
def _squared_error(u: ndarray, d: ndarray, slope: ndarray) -> float:
    """The loss, with its gradient written to `slope`."""
    loss = 0.0
    for i in range(len(u)):
        misfit = 0.0 if np.isnan(d[i]) else u[i] - d[i]
        loss, slope[i] = loss + misfit * misfit, 2 * misfit
    return loss


@kernel
def _step(rules: Rules, alpha: float, m: ndarray, gradient: ndarray) -> float:
    """Overwrite the loss's `gradient` with the next m, and return the penalty at this one."""
    penalty = 0.0
    for i in range(len(m)):
        size = np.sqrt(m[i] * m[i] + rules.eps * rules.eps)
        moved = m[i] - rules.step * (gradient[i] + alpha * m[i] / size)
        penalty, gradient[i] = penalty + size, 0.0 if abs(moved) <= rules.threshold * alpha else moved
    return penalty
