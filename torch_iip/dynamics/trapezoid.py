"""A system's Cauchy problem under the implicit trapezoidal rule, in plain torch and compiled for the CPU.

The residual of step k is F_k = u_{k+1} - u_k - h_k (f_k + f_{k+1}) / 2. Newton's method solves all the steps at once,
with a block bidiagonal Jacobian. This is the discretisation on which `HomotopyTrainer` runs the paper's Algorithm 1.
For the rule, see Hairer, Norsett and Wanner (1993), "Solving Ordinary Differential Equations I", section II.7.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..formulas.tape import OF_VARIABLE, Tape, run_tape
from ..implicit.newton import Newton
from ..linalg import bidiagonal_kernels
from ..linalg.bidiagonal import BlockBidiagonal
from ..linalg.jit import kernel
from ..models.system import System
from ..ode.collocation import Collocation
from ..ode.schemes import TRAPEZOID
from .module import Dynamics


def trapezoid_problem(system: System, device: torch.device) -> "Trapezoid":
    """The quickest form of the problem that can run on `device`."""
    compilable = device.type == "cpu" and not system.rates.externals
    return CompiledTrapezoid(system) if compilable else Trapezoid(system)


class Trapezoid(Collocation):
    """du/dt of a system without inputs or named parameters, on a given grid.

    The parameters are u0 (batch, U), t (batch or 1, N + 1) and m (terms, U). The unknown is (batch, N, 1, U).
    """

    def __init__(self, system: System) -> None:
        super().__init__(Dynamics(system).rate, TRAPEZOID)


class CompiledTrapezoid(Trapezoid):
    """The same problem with Newton's method, dF/du and the gradient in m as float64 kernels."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.tape = system.rates.tape

    def solve(self, newton: Newton, guess: Tensor, *params: Tensor) -> Tensor:
        arrays = map(as_array, (guess, *params))
        u, converged = trapezoid_newton(self.tape, newton.max_iter, newton.tolerance(guess.dtype), *arrays)
        # A hard start is rare, so it is left to the general solver, which damps and explains its failures.
        return as_tensor(u, guess) if converged else super().solve(newton, guess, *params)

    def jacobian(self, u: Tensor, *params: Tensor) -> BlockBidiagonal:
        diagonal, lower = trapezoid_jacobian(self.tape, *map(as_array, (u, *params)))
        return BlockBidiagonal(as_tensor(diagonal, u), as_tensor(lower, u))

    def pullback(
        self, adjoint: Tensor, u: Tensor, params: Sequence[Tensor], needed: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        if needed[0] or needed[1]:
            return super().pullback(adjoint, u, params, needed)
        return (
            None,
            None,
            as_tensor(trapezoid_pullback(self.tape, *map(as_array, (adjoint, u, *params))), params[2]),
        )


def as_array(tensor: Tensor) -> ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True), np.float64)


def as_tensor(array: ndarray, like: Tensor) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if like.dtype is torch.float64 else tensor.to(like.dtype)


@kernel
def trapezoid_newton(
    tape: Tape, max_iter: int, tol: float, guess: ndarray, u0: ndarray, t: ndarray, m: ndarray
) -> tuple[ndarray, bool]:
    """Undamped Newton, which gives up as soon as its steps stop shrinking."""
    u = guess.copy()
    batch, steps, _, states = u.shape
    diagonal, lower = np.empty((steps, states, states)), np.empty((steps - 1, states, states))
    for run in range(batch):
        previous, converged = np.inf, False
        for iteration in range(max_iter):
            step = _linearise(tape, u[run], u0[run], t[run % len(t)], m, diagonal, lower)
            bidiagonal_kernels.solve(diagonal, lower, step, False)
            change = _take_step(u[run], step)
            if not (change <= tol or change < previous):
                break
            # What remains after a step is at most its length times the rate at which steps shrink.
            converged = change <= tol or (iteration > 0 and change * change <= tol * previous)
            if converged:
                break
            previous = change
        if not converged:
            return u, False
    return u, True


@kernel
def _take_step(u: ndarray, step: ndarray) -> float:
    """Subtract `step` (N, U) from `u` (N, 1, U). Returns the largest relative change of a state."""
    change = 0.0
    for i in range(step.shape[1]):
        length = size = 0.0
        for k in range(len(step)):
            u[k, 0, i] -= step[k, i]
            length += abs(step[k, i])
            size += abs(u[k, 0, i])
        if not np.isfinite(size):
            return np.inf
        if length > 0:
            change = max(change, length / size)
    return change


@kernel
def trapezoid_jacobian(tape: Tape, u: ndarray, u0: ndarray, t: ndarray, m: ndarray) -> tuple[ndarray, ndarray]:
    batch, steps, _, states = u.shape
    diagonal, lower = np.empty((batch, steps, states, states)), np.empty((batch, steps - 1, states, states))
    for run in range(batch):
        _linearise(tape, u[run], u0[run], t[run % len(t)], m, diagonal[run], lower[run])
    return diagonal, lower


@kernel
def _linearise(
    tape: Tape, u: ndarray, u0: ndarray, t: ndarray, m: ndarray, diagonal: ndarray, lower: ndarray
) -> ndarray:
    """One run's F (N, U), with the blocks of dF/du written to `diagonal` and `lower`."""
    terms, states = m.shape
    weights, wrt = np.zeros((terms + states, states)), np.full((states, 2), OF_VARIABLE)
    for i in range(states):
        for j in range(terms):
            weights[j, i] = m[j, i]
        weights[terms + i, i], wrt[i, 0] = 1.0, 1 + i
    points = _points(u, u0, t)
    f, jacobian = run_tape(tape, points, weights, wrt)
    residual = np.empty((len(u), states))
    for k in range(len(u)):
        half = (t[k + 1] - t[k]) / 2
        for i in range(states):
            residual[k, i] = points[1 + i, k + 1] - points[1 + i, k] - half * (f[k, i] + f[k + 1, i])
            for j in range(states):
                identity = 1.0 if i == j else 0.0
                diagonal[k, i, j] = identity - half * jacobian[k + 1, i, j]
                if k > 0:
                    lower[k - 1, i, j] = -identity - half * jacobian[k, i, j]
    return residual


@kernel
def trapezoid_pullback(tape: Tape, adjoint: ndarray, u: ndarray, u0: ndarray, t: ndarray, m: ndarray) -> ndarray:
    """-adjoint' dF/dm, (terms, U)."""
    terms, states = m.shape
    # The derivatives of a single sum in its weights are the terms themselves.
    weights, wrt = np.zeros((terms + states, 1)), np.zeros((terms, 2), np.int64)
    for j in range(terms):
        wrt[j, 0] = j
    gradient = np.zeros((terms, states))
    for run in range(len(u)):
        times = t[run % len(t)]
        _, basis = run_tape(tape, _points(u[run], u0[run], times), weights, wrt)
        for k in range(u.shape[1]):
            half = (times[k + 1] - times[k]) / 2
            for i in range(states):
                for j in range(terms):
                    gradient[j, i] += half * adjoint[run, k, 0, i] * (basis[k, 0, j] + basis[k + 1, 0, j])
    return gradient


@kernel
def _points(u: ndarray, u0: ndarray, t: ndarray) -> ndarray:
    """The tape's variables (1 + U, N + 1): the time, then the states."""
    points = np.empty((1 + len(u0), len(t)))
    for k in range(len(t)):
        points[0, k] = t[k]
        for i in range(len(u0)):
            points[1 + i, k] = u[k - 1, 0, i] if k > 0 else u0[i]
    return points
