"""The proximal Gauss-Newton method as an inner method of `HomotopyTrainer`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..errors import InputError
from ..homotopy.journal import Entry
from ..homotopy.loop import ImplicitTask, Task
from ..homotopy.path import Point, Stage
from ..homotopy.penalties import BY_SENSITIVITY, L1, PenaltyLike
from ..implicit.newton import Newton
from ..linalg.threads import one_blas_thread
from .alphas import largest_alpha
from .choice import CORRELATION, FREEDOM, chosen_alpha, correlation_length, l_curve_slope
from .minimiser import Minimum, ProximalMinimiser, StopRule
from .module import as_array
from .options import ALPHAS, CHOICE
from .problem import Evaluated, InverseProblem

DEFAULT_PENALTY = L1(BY_SENSITIVITY)


@dataclass(frozen=True, eq=False)
class ProximalGaussNewton:
    """The method of `invert`, which explains the first four settings.

    Attributes:
        max_iter: the most Gauss-Newton steps at one alpha. The point's "solver/converged" says whether they sufficed.
        tol: an alpha ends when a step would gain less than this share of the objective. Left out, that is 1e-8, but a
            large problem also ends once its steps are slow and far below the error bars.
        newton: solves the constraint.
    """

    penalty: PenaltyLike | None = DEFAULT_PENALTY
    noise: Any = None
    bounds: Any = None
    state_bounds: Any = None
    max_iter: int = 200
    tol: float | None = None
    newton: Newton = field(default=Newton())

    def __post_init__(self) -> None:
        if isinstance(self.penalty, type):
            raise InputError(f"The penalty is the class {self.penalty.__name__}. Call it: {self.penalty.__name__}().")
        if not (self.penalty is None or callable(self.penalty)):
            raise InputError(
                f"penalty={self.penalty!r} cannot be used. Give one of iip.penalties, such as L1() or "
                "TotalVariation(), a smooth torch function of m, or None."
            )
        if not (self.max_iter >= 1 and (self.tol is None or self.tol > 0)):
            raise InputError(f"max_iter must be at least 1 and tol above 0, but got {self.max_iter} and {self.tol}.")

    def start(self, task: Task | ImplicitTask) -> "ProximalSolver":
        if not isinstance(task, ImplicitTask):
            raise InputError("This method takes a module with a `residual`. For a BasisDynamics, use GaussNewton().")
        return ProximalSolver(self, task)


class ProximalSolver:
    """`ProximalGaussNewton` at work. It carries the unknowns and the state from alpha to alpha.

    Alphas of its own are solved only as far as choosing among them needs, and `refined` finishes the one that is
    chosen.
    """

    @one_blas_thread()
    def __init__(self, settings: ProximalGaussNewton, task: ImplicitTask) -> None:
        self.settings, self.task = settings, task
        self.problem = InverseProblem(
            task, settings.penalty, settings.noise, settings.bounds, settings.state_bounds, settings.newton
        )
        if not self.problem.regulariser and task.alphas is not None and len(task.alphas) > 1:
            raise InputError("With no penalty, every alpha gives the same answer. Leave out `alphas`.")
        self._points: list[Point] = []
        self._minima: list[Minimum] = []

    def prepare(self) -> Iterator[Stage]:
        return iter(())

    def default_alphas(self) -> Sequence[float] | Iterator[float]:
        return self._falling_alphas() if self.problem.regulariser else [0.0]

    @one_blas_thread()
    def advance(self, alpha: float) -> Point:
        minimiser, start, distance = self._minimiser(alpha), self.problem.start, 1.0
        # A strong penalty may have drawn m to a saddle, as zero is for a product, which the start is clear of.
        if self._minima and minimiser.objective(self._minima[-1].point) <= minimiser.objective(start):
            start, distance = self._minima[-1].point, ALPHAS.distance
        self._minima.append(self._remembered(minimiser, start, self._is_exploring, distance))
        self._points.append(self._point(alpha, self._minima[-1]))
        return self._points[-1]

    @one_blas_thread()
    def refined(self, point: Point) -> tuple[Point, Minimum]:
        """The minimum at a point of the path, in full accuracy."""
        for own, minimum in zip(self._points, self._minima, strict=True):
            if own is point and not self._is_exploring:
                return point, minimum
        x, guess = np.append(as_array(point.m), as_array(point.constants)), point.u[None].to(self.problem.start.root)
        start = self.problem.evaluated(self.problem.box.clipped(x), guess)
        minimum = self._remembered(self._minimiser(point.alpha), start, False, ALPHAS.refining_distance)
        return self._point(point.alpha, minimum), minimum

    @property
    def _is_exploring(self) -> bool:
        return self.task.alphas is None and bool(self.problem.regulariser)

    def _falling_alphas(self) -> Iterator[float]:
        """Until the choice among them is settled, or m no longer changes."""
        first = alpha = ALPHAS.margin * largest_alpha(self.problem)
        while alpha > first * 10.0**-ALPHAS.most_decades:
            yield alpha
            if chosen_alpha(self._points, self.problem).is_final or self.has_settled(self._points):
                return
            alpha /= 10.0 ** self._decades_to_next()

    def has_settled(self, points: Sequence[Point]) -> bool:
        """Whether the data have moved m, and smaller alphas than the last would move it no further."""
        if len(points) < 3:
            return False
        first, before, last = (points[index].m.double() for index in (0, -2, -1))
        return bool((last - before).norm() < ALPHAS.settled * (last - first).norm())

    def _decades_to_next(self) -> float:
        if not self.problem.is_large:
            return ALPHAS.fine_step
        last = self._points[-1]
        if len(self._points) == 1 or last.diagnostics[FREEDOM] < 1:
            return ALPHAS.stride
        slope = l_curve_slope(last)
        if slope < CHOICE.corner_slope:
            return ALPHAS.coarse_step
        # Nothing is chosen above the corner of the L-curve. Its slope falls no faster than alpha, so this stops there.
        return float(np.clip(math.log10(slope / ALPHAS.aimed_slope), ALPHAS.fine_step, ALPHAS.stride))

    def _minimiser(self, alpha: float) -> ProximalMinimiser:
        return ProximalMinimiser(self.problem, self.problem.regulariser, alpha)

    def _remembered(self, minimiser: ProximalMinimiser, start: Evaluated, is_rough: bool, distance: float) -> Minimum:
        rule = StopRule(self.settings.max_iter, self.settings.tol, is_rough)
        if (entry := self.task.journal.replay()) is not None:
            return self._replayed(entry, minimiser)
        is_compared = self.task.alphas is None or len(self.task.alphas) > 1
        minimum = minimiser.run(start, rule, distance, counts_freedom=is_compared)
        self.task.journal.record(_entry(minimum, minimiser.objective(minimum.point)))
        return minimum

    def _replayed(self, entry: Entry, minimiser: ProximalMinimiser) -> Minimum:
        point = self.problem.evaluated(entry["x"], self.problem.start.root.new_tensor(entry["root"]))
        # The fingerprint cannot see the code of a residual or of a penalty, but its effect shows here.
        rounding = math.sqrt(self.problem.module.eps)
        floor = (rounding * self.problem.data.size) ** 2
        if not math.isclose(minimiser.objective(point), entry["objective"], rel_tol=100 * rounding, abs_tol=floor):
            raise InputError(
                f"{self.task.journal.folder} belongs to a run with another model or penalty, and is left as it is. "
                "Choose another folder."
            )
        sizes = np.cumsum([len(each.offset) for each in minimiser.norms], dtype=int)
        return Minimum(
            point,
            bool(entry["converged"]),
            int(entry["iterations"]),
            int(entry["factorisations"]),
            tuple(np.split(entry["at_corner"], sizes)[:-1]),
            entry["multipliers"],
            entry["state_multipliers"],
            None if np.isnan(entry["freedom"]) else float(entry["freedom"]),
            str(entry["obstacle"]),
        )

    def _point(self, alpha: float, minimum: Minimum) -> Point:
        problem, solved, like = self.problem, minimum.point, self.task.m
        misfit, penalty = solved.residuals.misfit, problem.regulariser.value(solved.x)
        diagnostics = {
            "loss/data": misfit,
            "loss/penalty": penalty,
            "loss/total": misfit + alpha * penalty,
            "solver/iterations": minimum.iterations,
            "solver/factorisations": minimum.factorisations,
            "solver/converged": int(minimum.converged),
            CORRELATION: correlation_length(solved.residuals.values),
        }
        if minimum.freedom is not None:
            diagnostics[FREEDOM] = minimum.freedom
        m, further = like.new_tensor(solved.x).split([problem.m_count, len(solved.x) - problem.m_count])
        adjoint = problem.linearised(solved).sensitivity.adjoint(solved.residuals.values)
        u = solved.root[0].to(like)
        return Point(
            alpha, m.view(like.shape), further, u, torch.from_numpy(adjoint).to(like).view(u.shape), diagnostics
        )


def _entry(minimum: Minimum, objective: float) -> Entry:
    return {
        "x": minimum.point.x,
        "root": minimum.point.root.numpy(force=True),
        "objective": np.array(objective),
        "converged": np.array(minimum.converged),
        "iterations": np.array(minimum.iterations),
        "factorisations": np.array(minimum.factorisations),
        "at_corner": np.concatenate([np.zeros(0, bool), *minimum.at_corner]),
        "multipliers": minimum.multipliers,
        "state_multipliers": minimum.state_multipliers,
        "freedom": np.array(np.nan if minimum.freedom is None else minimum.freedom),
        "obstacle": np.array(minimum.obstacle),
    }
