"""The record of a fit: what was tried on the way, and the solution at each alpha."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..data.observations import Observations, Run
from ..integrate.forcing import Forcing
from ..models.system import System


@dataclass(frozen=True)
class Point:
    """The solution at one alpha.

    Attributes:
        m: (terms, U) coefficients.
        constants: (constants,) values of the system's named parameters.
        u: (T, U) states at the sample times; several runs follow one another.
        adjoint: (T, U) multipliers of the constraint.
        diagnostics: numbers for the logs, such as "loss/data" and "solver/iterations".
    """

    alpha: float
    m: Tensor
    constants: Tensor
    u: Tensor
    adjoint: Tensor
    diagnostics: Mapping[str, float]

    @property
    def p(self) -> np.ndarray:
        """The parameters as the system's one vector."""
        return torch.cat([self.m.flatten(), self.constants]).double().cpu().numpy()


@dataclass(frozen=True)
class Stage:
    """One step of the search that the Gauss-Newton method makes before its first alpha.

    Attributes:
        library: the terms that were candidates.
        noise: "absolute" or "relative".
        slack: the process noise, which is how far a step could miss the constraint, in units of the noise.
        size: the number of terms in the best model.
        score: that model's information criterion; lower is better.
        starts, reached: for a given model, how many starts have been tried, and how many reached that score.
    """

    library: str
    noise: str
    slack: float
    size: int
    score: float
    starts: int = 0
    reached: int = 0


@dataclass(kw_only=True, repr=False)
class Trace:
    """What every regularisation path has, from the largest alpha to the smallest. Its tensors are detached.

    Attributes:
        settings: the method's settings, as text.
        complete: False if an error or Ctrl-C ended the path early.
        log_dir: the folder of its TensorBoard events, to which `select` adds the answer. It is not saved or pickled.
    """

    settings: dict[str, str] = field(default_factory=dict)
    stages: list[Stage] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    complete: bool = False
    log_dir: str | os.PathLike[str] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"log_dir": None}

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} alphas, {'complete' if self.complete else 'ended early'})"

    @property
    def alphas(self) -> Tensor:
        """(L,)"""
        alphas = [point.alpha for point in self.points]
        return self.points[0].m.new_tensor(alphas) if alphas else torch.empty(0)

    @property
    def m(self) -> Tensor:
        """(L, *m.shape); for dynamics, (L, terms, U)."""
        return self._stack("m")

    @property
    def u(self) -> Tensor:
        """(L, *u.shape); for dynamics, (L, T, U), and for fields (L, T, ..., U)."""
        return self._stack("u")

    @property
    def adjoint(self) -> Tensor:
        """Shaped like `u`."""
        return self._stack("adjoint")

    def _stack(self, name: str) -> Tensor:
        return torch.stack([getattr(point, name) for point in self.points]) if self.points else torch.empty(0)


@dataclass(repr=False)
class Path(Trace):
    """The regularisation path of a differential equation: `alphas`, `m`, `u`, `adjoint`, and what was fitted.

    Attributes:
        u0: (U,) the state at the first sample, if it was given.
        solver: the inner method as it was left, from which selection goes on. It is not saved.
    """

    system: System
    observations: Observations
    u0: Tensor | None = None
    solver: object = None

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"solver": None}

    @property
    def term_names(self) -> tuple[str, ...]:
        return self.system.term_names

    @property
    def interpolation(self) -> str:
        """That of the inputs in the fit. A method with no such setting takes them as smooth."""
        return self.settings.get("interpolation", "smooth")

    def forcing(self, t: np.ndarray, values: np.ndarray) -> Forcing:
        """Inputs `values` (T, inputs) at the times `t`, interpolated as they were in the fit."""
        return Forcing(t, values, self.interpolation)

    def forcing_of(self, run: Run) -> Forcing:
        """The inputs and the doses of one of the fitted runs."""
        for index, own in enumerate(self.observations.runs):
            if own is run:
                return self.observations.forcing(self.system, index, self.interpolation)
        return replace(self.observations, runs=(run,)).forcing(self.system, 0, self.interpolation)

    def _stack(self, name: str) -> Tensor:
        rows = len(self.system.terms) if name == "m" else int(self.observations.first_rows[-1])
        return super()._stack(name) if self.points else torch.empty(0, rows, len(self.system.states))
