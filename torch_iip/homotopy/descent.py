"""The paper's inner loop: gradient descent with hard thresholding, and gradients by the adjoint-state method.

Each step solves F(u, m) = 0 by Newton-Raphson, approaches the adjoint by Landweber's iteration, moves m against the
gradient of the Lagrangian, and sets its small entries to zero.

Reference: Parodi, Benvenuto, Garbarino and Piana (2025), Solving Implicit Inverse Problems with Homotopy-Based
Regularization Path, arXiv 2505.19608, Algorithm 1.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from ..dynamics.trapezoid import CompiledTrapezoid, as_array, as_tensor
from ..errors import InputError, NumericalError
from ..implicit.adjoint import AdjointSolver, Landweber, WarmStart
from ..implicit.errors import ConvergenceError
from ..implicit.function import solve_problem
from ..implicit.newton import Newton
from .descent_kernel import DescentSettings, descend
from .forward import checked_scalar, forward_for, solved_point
from .journal import Entry
from .loop import ImplicitTask, Task
from .options import PATH
from .path import Point, Stage
from .penalties import SmoothedL1, squared_error
from .sample_grid import SampleGrid


@dataclass(frozen=True)
class AdjointDescent:
    """The inner loop of the paper's Algorithm 1. The defaults are the paper's settings.

    Attributes:
        step: the gradient step tau, which has the units of the data.
        max_iter: the most steps at one alpha.
        patience: after this many steps without a new lowest objective, an alpha ends at its best step.
        tol: to count as a new lowest, the objective must undercut the last one by this share.
        threshold: after each step, a coefficient smaller than `threshold * alpha` is set to zero.
        newton: solves the constraint, the trapezoidal rule on the sample times.
        adjoint: solves the adjoint equation. `Landweber` resumes from the previous step's adjoint.
        loss: h(u, d), from states and samples (T, U) to a scalar.
        penalty: g(m), from coefficients (terms, U) to a scalar.
    """

    step: float = 1e-3
    max_iter: int = 1000
    patience: int = 5
    tol: float = 1e-6
    threshold: float = 0.5
    newton: Newton = field(default=Newton(max_iter=50))
    adjoint: AdjointSolver = field(default=Landweber(max_iter=100))
    loss: Callable[[Tensor, Tensor], Tensor] = squared_error
    penalty: Callable[[Tensor], Tensor] = field(default=SmoothedL1())

    def __post_init__(self) -> None:
        requirements = {
            "step": (isinstance(self.step, Real) and 0 < self.step < math.inf, "a positive number"),
            "max_iter": (isinstance(self.max_iter, Integral) and self.max_iter > 0, "a positive integer"),
            "patience": (isinstance(self.patience, Integral) and self.patience > 0, "a positive integer"),
            "tol": (isinstance(self.tol, Real) and 0 <= self.tol < 1, "at least 0 and below 1"),
            "threshold": (isinstance(self.threshold, Real) and 0 <= self.threshold < math.inf, "0 or more"),
            "newton": (isinstance(self.newton, Newton), "a Newton(...)"),
            "adjoint": (isinstance(self.adjoint, AdjointSolver), "a Landweber(...) or Direct()"),
            "loss": (callable(self.loss), "a function of (u, d)"),
            "penalty": (callable(self.penalty), "a function of m"),
        }
        for name, (met, wanted) in requirements.items():
            if not met:
                raise InputError(f"AdjointDescent's {name} must be {wanted}, not {getattr(self, name)!r}.")

    def start(self, task: Task | ImplicitTask) -> "AdjointDescentSolver":
        return AdjointDescentSolver(self, task)


class AdjointDescentSolver:
    """`AdjointDescent` at work. It carries m, u and the adjoint from step to step and alpha to alpha."""

    @torch.inference_mode(False)
    def __init__(self, settings: AdjointDescent, task: Task | ImplicitTask) -> None:
        self.settings, self.forward, self.journal = settings, forward_for(task), task.journal
        self.m, self.root = task.m.detach().clone(), self.forward.at_rest()
        self.searched = None  # A mask of the coefficients that may move, unless all may.
        if isinstance(task, Task) and not all(task.system.searched):
            self.searched = self.m.new_tensor(task.system.searched)
        self.warm, self.adjoint = WarmStart(), settings.adjoint
        if isinstance(self.adjoint, Landweber):
            self.adjoint = replace(self.adjoint, warm_start=self.warm)
        with torch.enable_grad():
            self.unfitted_loss = checked_scalar("loss", self._loss(self.root.clone().requires_grad_()))
            checked_scalar("penalty", settings.penalty(self.m.clone().requires_grad_()))
        self.steps_taken = self.overshoots = 0

    def prepare(self) -> Iterator[Stage]:
        return iter(())

    def default_alphas(self) -> Sequence[float]:
        return np.logspace(*PATH.descent_alphas).tolist()

    @torch.inference_mode(False)
    @torch.enable_grad()
    def advance(self, alpha: float) -> Point:
        steps_before = self.steps_taken
        if entry := self.journal.replay():
            self._restore(entry)
        else:
            self.m = hardshrink(self.m.detach(), self.settings.threshold * alpha)
            overshot = self._descend_compiled(alpha) if self._compilable() else None
            if overshot is None:
                overshot = self._descend(alpha)
            self.overshoots = self.overshoots + 1 if overshot else 0
            if self.overshoots == PATH.max_overshoots:
                raise self._diverged(f"For {PATH.max_overshoots} alphas the steps have only raised the objective")
            self.journal.record(self._entry())
        return self._point(alpha, self.steps_taken - steps_before)

    def _entry(self) -> Entry:
        """The state after an alpha. Checkpoints hold these keys, so they stay whatever the attributes are called."""
        entry = {
            "m": self.m.numpy(force=True),
            "root": self.root.numpy(force=True),
            "counts": np.array([self.steps_taken, self.overshoots]),
            "unfitted_loss": np.array(self.unfitted_loss),
        }
        if self.warm.adjoint is not None:
            entry["adjoint"] = self.warm.adjoint.numpy(force=True)
        return entry

    def _restore(self, entry: Entry) -> None:
        self.m, self.root = self.m.new_tensor(entry["m"]), self.m.new_tensor(entry["root"])
        self.warm.adjoint = self.m.new_tensor(entry["adjoint"]) if "adjoint" in entry else None
        self.steps_taken, self.overshoots = entry["counts"].tolist()
        self.unfitted_loss = float(entry["unfitted_loss"])

    def _descend(self, alpha: float) -> bool:
        """The steps at one alpha. Returns whether they overshot: gained nothing, and raised the objective far."""
        settings = self.settings
        first = best = self.m
        lowest, stalled = math.inf, 0
        for _ in range(settings.max_iter):
            m = self.m.requires_grad_()
            loss = self._loss(self._solve(m))  # Newton-Raphson
            objective = torch.add(loss, settings.penalty(m), alpha=alpha)
            (gradient,) = torch.autograd.grad(objective, m)  # Landweber, then the Lagrangian's gradient
            self._check(loss.item())
            if self.searched is not None:
                gradient = gradient * self.searched
            self.m = hardshrink(m.detach().sub(gradient, alpha=settings.step), settings.threshold * alpha)
            self.steps_taken += 1

            value = objective.item()
            if value + settings.tol * abs(value) < lowest:
                best, lowest, stalled = m, value, 0
            elif (stalled := stalled + 1) == settings.patience:
                # The lagging adjoint makes m oscillate. Restoring m, but not the adjoint, damps that.
                self.m = best.detach()
                break
        return best is first and value > PATH.overshoot_factor * abs(lowest)

    def _compilable(self) -> bool:
        # The first alpha goes through the Function, which sets the warm start and the scale of the loss.
        settings = self.settings
        stock = settings.loss is squared_error and type(settings.penalty) is SmoothedL1 and self.searched is None
        return stock and isinstance(self.forward.problem, CompiledTrapezoid) and self.warm.adjoint is not None

    def _descend_compiled(self, alpha: float) -> bool | None:
        """`_descend` in one kernel. None, with nothing changed, if that met trouble."""
        settings, grid, dtype = self.settings, self.forward, self.m.dtype
        assert isinstance(grid, SampleGrid)
        assert isinstance(grid.problem, CompiledTrapezoid)
        assert isinstance(self.adjoint, Landweber)
        assert isinstance(settings.penalty, SmoothedL1)
        assert self.warm.adjoint is not None
        compiled = DescentSettings(
            step=float(settings.step),
            max_iter=int(settings.max_iter),
            patience=int(settings.patience),
            tol=float(settings.tol),
            threshold=float(settings.threshold),
            newton_iter=settings.newton.max_iter,
            newton_tol=settings.newton.tolerance(dtype),
            landweber_iter=self.adjoint.max_iter,
            landweber_tol=self.adjoint.tolerance(dtype),
            eps=settings.penalty.eps,
            max_loss=PATH.runaway_factor * self.unfitted_loss,
            overshoot_factor=PATH.overshoot_factor,
        )
        m, root, adjoint = map(as_array, (self.m, self.root, self.warm.adjoint.clone()))
        data = map(as_array, (grid.u0, grid.t, grid.padded))
        is_done, steps, overshot, m, root = descend(grid.problem.tape, compiled, float(alpha), m, root, adjoint, *data)
        if not is_done:
            return None
        self.m, self.root, self.warm.adjoint = (as_tensor(array, self.m) for array in (m, root, adjoint))
        self.steps_taken += steps
        return overshot

    def _solve(self, m: Tensor) -> Tensor:
        forward, newton = self.forward, self.settings.newton
        try:
            root = solve_problem(forward.problem, self.root, *forward.params(m), newton=newton, adjoint=self.adjoint)
        except ConvergenceError as error:
            if self.steps_taken == 0:
                raise NumericalError(
                    "The starting model has no solution. Start from another m, and check that the model is finite "
                    "at u0 or at its guess. For dynamics, method=GaussNewton() needs no starting solution."
                ) from error
            if not m.isfinite().all():
                raise NumericalError(
                    "The gradient is not finite. Check that every term is finite along the solution, and "
                    "that the loss and the penalty are differentiable, the penalty at m = 0 too."
                ) from error
            raise self._diverged("Newton's method found no solution for the new coefficients") from error
        self.root = root.detach()
        return root

    def _loss(self, root: Tensor) -> Tensor:
        return self.settings.loss(self.forward.predicted(root), self.forward.d)

    def _check(self, loss: float) -> None:
        if self.steps_taken == 0:
            self.unfitted_loss = max(self.unfitted_loss, loss)
        if not math.isfinite(loss) or 0 < PATH.runaway_factor * self.unfitted_loss < loss:
            raise self._diverged(f"The data loss rose from {self.unfitted_loss:.3g} to {loss:.3g}")

    def _diverged(self, symptom: str) -> NumericalError:
        return NumericalError(
            f"{symptom}, so the step {self.settings.step:g} is probably too long for these data. Shorten it, "
            f"as in AdjointDescent(step={self.settings.step / 10:g}), or use method=GaussNewton() or "
            "QuasiNewton(), which need none."
        )

    def _point(self, alpha: float, iterations: int) -> Point:
        """The last step moved m, so u and the adjoint are brought up to date with it."""
        root = self._solve(self.m).requires_grad_()
        loss = self._loss(root)
        self._check(loss.item())
        point = solved_point(self.forward, self.adjoint, alpha, self.m, root, loss, self.settings.penalty(self.m))
        counts = {"solver/iterations": iterations}
        if self.warm.iterations is not None:
            counts["solver/adjoint_iterations"] = int(self.warm.iterations.max())
        return replace(point, diagnostics={**point.diagnostics, **counts})
