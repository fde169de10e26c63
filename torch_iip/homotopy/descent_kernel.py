"""All the steps at one alpha as a single kernel, for the paper's own loss, penalty and solvers on the CPU.

It runs the kernels that the autograd Function runs, without torch's overhead of half a millisecond a step. At the
first sign of trouble it gives up, and `Descent` repeats the alpha through the Function, which can say what is wrong.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..linalg.bidiagonal_kernels import landweber
from ..linalg.jit import kernel
from ..models.compiled import trapezoid_jacobian, trapezoid_newton, trapezoid_pullback
from ..models.tape import Tape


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
    while steps < rules.max_iter:
        root, converged = trapezoid_newton(tape, rules.newton_iter, rules.newton_tol, root, u0, t, m)
        misfit = np.where(np.isnan(d), 0.0, root - d)
        loss, sizes = np.sum(misfit * misfit), np.sqrt(m * m + rules.eps**2)
        if not (converged and loss <= rules.runaway):
            return 0, False, m, root
        diagonal, lower = trapezoid_jacobian(tape, root, u0, t, m)
        for run in range(len(root)):
            slope, multipliers = 2 * misfit[run].reshape(-1, len(m.T)), adjoint[run].reshape(-1, len(m.T))
            landweber(diagonal[run], lower[run], slope, multipliers, rules.landweber_iter, rules.landweber_tol, True)
        moved = m - rules.step * (trapezoid_pullback(tape, adjoint, root, u0, t, m) + alpha * m / sizes)
        steps, value = steps + 1, loss + alpha * sizes.sum()
        if value + rules.tol * abs(value) < lowest:
            best, lowest, stalled, gained = m, value, 0, gained + 1
        elif (stalled := stalled + 1) == rules.patience:
            m = best
            break
        m = np.where(np.abs(moved) <= rules.threshold * alpha, 0.0, moved)
    return steps, gained == 0 and value > 2 * abs(lowest), m, root
