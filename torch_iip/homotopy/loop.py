"""The outer loop of the homotopy, shared by every inner method.

This is continuation in the strength alpha of the penalty: each alpha is solved from the solution at the one before.

Reference: Parodi, Benvenuto, Garbarino and Piana (2025), Solving Implicit Inverse Problems with Homotopy-Based
Regularization Path, arXiv 2505.19608, Algorithm 1.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch

from ..data.observations import Observations
from ..errors import NumericalError
from ..models.system import System
from .journal import Journal
from .options import PATH
from .path import Path, Point, Stage, Trace


@dataclass(frozen=True)
class Task:
    """What an inner method is asked to fit.

    Attributes:
        m: (terms, U) starting coefficients. The points of the path take its dtype and device.
        u0: (U,) the state at the first sample, or None to estimate it.
        journal: where the method records each step, and finds those of an earlier run.
        n_jobs: for joblib, where the method makes independent fits.
    """

    system: System
    observations: Observations
    m: torch.Tensor
    u0: torch.Tensor | None = None
    journal: Journal = field(default_factory=Journal)
    n_jobs: int | None = None


@dataclass(frozen=True)
class ImplicitTask:
    """The same for a user's own module, with the data `d` (NaN for a gap) the starting `m`, and any given `alphas`."""

    model: Any
    d: torch.Tensor
    m: torch.Tensor
    journal: Journal = field(default_factory=Journal)
    alphas: Sequence[float] | None = None


class InnerSolver(Protocol):
    """An inner method at work on one task. It keeps whatever it needs for warm restarts.

    One that changes the form of the model as it prepares has the new one as its `system`.
    """

    def prepare(self) -> Iterator[Stage]:
        """Do what must precede the first alpha."""

    def default_alphas(self) -> Sequence[float] | Iterator[float]:
        """Decreasing alphas that suit the task; asked for after `prepare`. An iterator may see each point first."""

    def advance(self, alpha: float) -> Point:
        """Minimise at `alpha`, starting from the previous solution."""


class Method(Protocol):
    """The settings of an inner method, as a frozen dataclass."""

    def start(self, task: Any) -> InnerSolver:
        """`task` is a `Task`, or an `ImplicitTask` for a method that takes one."""


@dataclass(repr=False)
class ImplicitPath(Trace):
    """The regularisation path of any implicit model, with the task and the method, which selection may run again.

    Attributes:
        solver: the inner method as it was left, from which selection may go on. It is not pickled.
    """

    task: ImplicitTask
    method: Method
    solver: object = None

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"solver": None}


class Callback:
    """Is told of each step of a path. Override any of the methods."""

    def on_stage(self, path: Trace) -> None:
        """`path.stages` has gained one."""

    def on_alphas(self, path: Trace, alphas: Sequence[float]) -> None:
        """These alphas are about to be visited. There are none if the method chooses each in its turn."""

    def on_point(self, path: Trace) -> None:
        """`path.points` has gained one."""

    def on_end(self, path: Trace) -> None:
        """The path is over, whether or not it is complete."""


class DivergenceError(NumericalError):
    """The inner method failed at `alpha`. `path` holds the points before it."""

    def __init__(self, message: str, alpha: float | None = None, path: Trace | None = None) -> None:
        super().__init__(message)
        self.alpha, self.path = alpha, path


def alphas_between(misfits: np.ndarray, penalties: np.ndarray) -> list[float]:
    """Alphas for a path through some models (M,), from where the simplest wins down to where terms are almost free."""
    simplest = penalties.argmin()
    others = penalties > penalties[simplest]
    if not others.any():
        return [1.0]
    largest = ((misfits[simplest] - misfits[others]) / (penalties[others] - penalties[simplest])).max()
    per_decade = PATH.alphas_per_decade
    first = math.floor(per_decade * math.log10(max(largest, 1.0))) + 1
    last = per_decade * PATH.lowest_decade
    return (10.0 ** (np.arange(first, last - 1, -1) / per_decade)).tolist()


def trace(solver: InnerSolver, path: Trace, alphas: Sequence[float] | None, callbacks: Sequence[Callback]) -> None:
    """Fill `path` in place, so that whatever stops the loop leaves the part already computed."""
    with ExitStack() as endings:
        for callback in callbacks:
            endings.callback(callback.on_end, path)
        for stage in solver.prepare():
            path.stages.append(stage)
            for callback in callbacks:
                callback.on_stage(path)
        if isinstance(path, Path):
            path.system = getattr(solver, "system", path.system)
        schedule = solver.default_alphas() if alphas is None else alphas
        for callback in callbacks:
            callback.on_alphas(path, () if isinstance(schedule, Iterator) else schedule)
        for alpha in schedule:
            try:
                path.points.append(solver.advance(alpha))
            except NumericalError as error:
                kept = f"The {len(path)} alphas before it are kept in the path."
                raise DivergenceError(
                    f"The path diverged at alpha = {alpha:.3g}. {error} {kept}", alpha, path
                ) from error
            for callback in callbacks:
                callback.on_point(path)
        path.complete = True
