"""All the steps at one alpha as a single kernel, for the paper's own loss, penalty and solvers on the CPU.

It runs the kernels that the autograd Function runs, without torch's overhead of half a millisecond a step. At the
first sign of trouble it gives up, and `AdjointDescentSolver` repeats the alpha through the Function, which can say what
is wrong. The method and its source are in `descent`.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..dynamics.trapezoid import trapezoid_jacobian, trapezoid_newton, trapezoid_pullback
from ..formulas.tape import Tape
from ..linalg.bidiagonal_kernels import landweber
from ..linalg.jit import kernel


class DescentSettings(NamedTuple):
    """The numbers in `AdjointDescent` and its solvers, and those that tell when a descent has diverged."""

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
    max_loss: float
    overshoot_factor: float


@kernel
def descend(
    tape: Tape,
    settings: DescentSettings,
    alpha: float,
    m: ndarray,
    root: ndarray,
    adjoint: ndarray,
    u0: ndarray,
    t: ndarray,
    d: ndarray,
) -> tuple[bool, int, bool, ndarray, ndarray]:
    """Descend from `m` (terms, U). `root`, `adjoint` and the samples `d`, NaN where none, are (runs, N, 1, U).

    Returns whether it got to the end without trouble, the number of steps, whether they only overshot, m, and the root.
    It overwrites `adjoint`.
    """
    best, lowest, value = m, np.inf, 0.0
    steps, stalled, new_lows = 0, 0, 0
    loss_gradient, blocks = np.empty(root.shape), (len(root), root.shape[1], root.shape[3])
    while steps < settings.max_iter:
        root, converged = trapezoid_newton(tape, settings.newton_iter, settings.newton_tol, root, u0, t, m)
        loss = _squared_error(root.ravel(), d.ravel(), loss_gradient.ravel())
        if not (converged and loss <= settings.max_loss):
            return False, steps, False, m, root
        diagonal, lower = trapezoid_jacobian(tape, root, u0, t, m)
        for run in range(len(root)):
            rhs, multipliers = loss_gradient.reshape(blocks)[run], adjoint.reshape(blocks)[run]
            landweber(
                diagonal[run], lower[run], rhs, multipliers, settings.landweber_iter, settings.landweber_tol, True
            )
        moved = trapezoid_pullback(tape, adjoint, root, u0, t, m)
        steps, value = steps + 1, loss + alpha * _step(settings, alpha, m.ravel(), moved.ravel())
        if value + settings.tol * abs(value) < lowest:
            best, lowest, stalled, new_lows = m, value, 0, new_lows + 1
        elif (stalled := stalled + 1) == settings.patience:
            m = best
            break
        m = moved
    # The starting point is always the first new low.
    overshot = new_lows == 1 and value > settings.overshoot_factor * abs(lowest)
    return True, steps, overshot, m, root


@kernel
def _squared_error(u: ndarray, d: ndarray, loss_gradient: ndarray) -> float:
    """The loss, with its gradient written to `loss_gradient`."""
    loss = 0.0
    for i in range(len(u)):
        misfit = 0.0 if np.isnan(d[i]) else u[i] - d[i]
        loss, loss_gradient[i] = loss + misfit * misfit, 2 * misfit
    return loss


@kernel
def _step(settings: DescentSettings, alpha: float, m: ndarray, gradient: ndarray) -> float:
    """Overwrite the loss's `gradient` with the next m, and return the penalty at this one."""
    penalty = 0.0
    for i in range(len(m)):
        size = np.sqrt(m[i] * m[i] + settings.eps * settings.eps)
        moved = m[i] - settings.step * (gradient[i] + alpha * m[i] / size)
        penalty, gradient[i] = penalty + size, 0.0 if abs(moved) <= settings.threshold * alpha else moved
    return penalty
