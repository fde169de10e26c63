"""What `discover` returns."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..data.arrays import finite
from ..errors import InputError, NumericalError
from ..formulas.forcing import Forcing
from ..formulas.solver import Accuracy, SimulationError
from ..homotopy.path import Path
from ..models import export
from ..models.dynamics import Dynamics
from ..models.expansion import expand
from ..models.simulation import right_hand_side, simulate
from ..search.findings import Candidate, Curves, Findings, NoiseEstimate, Outlier, StartCount
from . import storage
from .text import summary

JSON_FORMAT = 1
Inputs = Mapping[str, ArrayLike]


class Result:
    """A model, how sure it is, and the path that led to it. Print it for a summary.

    Attributes:
        path: the regularisation path, with the stages of the search.
        states: the names of the U states.
        equations: a line of text for each state.
        terms: {state: {term: coefficient}}, the non-zero terms of each whole equation, in the data's units.
        parameters: {name: value} for named constants.
        std_errors: {state: {term: error}} for the terms, and {name: error} for the constants.
        r2: {column: R^2} of the simulated model against the data; None where that is undefined.
        noise: the kind of noise, and its level in each column.
        neg_log_likelihood: that of the data under the fitted model and noise, with all its constants.
        starts: for a written model, how many starts were `tried` and how many `reached` the best value.
        weight: the model's probability among those examined.
        confident: True if nothing casts doubt on the model.
        rivals: the other models that the data cannot rule out, best first.
        ladder: the best model of each size.
        outliers: the values that were discounted.
        warnings: what to know before trusting the model.
        curves: the fitted solution over each run, with hidden states and standard errors.
    """

    # For a result that was pickled before it had these.
    neg_log_likelihood: float | None = None
    starts: StartCount | None = None

    def __init__(self, path: Path, findings: Findings) -> None:
        self.path, self._findings, self._system = path, findings, path.system
        self.states: tuple[str, ...] = path.system.states
        self.equations: list[str] = findings.chosen.equations
        self.terms: dict[str, dict[str, float]] = findings.chosen.terms
        self.r2: dict[str, float | None] = findings.chosen.r2
        self.noise: NoiseEstimate = findings.noise
        self.neg_log_likelihood = findings.neg_log_likelihood
        self.starts = findings.starts
        self.weight: float = findings.chosen.weight
        self.confident: bool = findings.confident
        self.rivals: list[Candidate] = findings.rivals
        self.ladder: list[Candidate] = findings.ladder
        self.outliers: list[Outlier] = findings.outliers
        self.warnings: list[str] = findings.warnings
        self.curves: list[Curves] = findings.curves
        self.parameters: dict[str, float] = {}
        self.std_errors: dict[str, Any] = {
            state: {str(term): self._error(c.gradient[findings.free]) for term, c in terms.items()}
            for state, terms in expand(path.system, findings.p, digits=8).items()
        }
        for index, name in enumerate(path.system.constant_names, path.system.coefficient_count):
            if index in findings.free:
                self.parameters[name] = float(findings.p[index])
                self.std_errors[name] = self._error((findings.free == index).astype(float))

    def __str__(self) -> str:
        return summary(self.to_dict())

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    @cached_property
    def model(self) -> Dynamics:
        """The fitted right-hand side as a torch module, in the dtype and on the device of the data."""
        like = self.path.points[0].m
        model = Dynamics(self._system, like.dtype, like.device)
        model.assign(self._findings.p)
        if len(self.curves) == 1 and (forcing := self._forcing(None, None)):
            model.inputs = forcing.as_torch
        return model

    def simulate(
        self,
        u0: ArrayLike | Mapping[str, float],
        t: ArrayLike,
        *,
        inputs: Inputs | None = None,
        quantiles: float | Sequence[float] | None = None,
        draws: int = 200,
        seed: int = 0,
    ) -> Any:
        """The states (T, U) at the times `t` (T,), from `u0` (U,) at the first of them.

        Args:
            inputs: {name: a number, or values (T,) at `t`}. Left out, the inputs of the data are used.
            quantiles: (Q,) levels of a forecast band, such as (0.025, 0.975). The answer is then (Q, T, U):
                those quantiles of `draws` simulations with the parameters drawn from their error bars.

        The answer is a tensor if `u0` or `t` is one, and a NumPy array otherwise.

        Raises:
            NumericalError: for a blow-up, a formula with no value or a spent budget of steps, with the `time`, and
                the part `t` and `u` that was computed before it.
        """
        start, times = self._start(u0), _times(t)
        forcing = self._forcing(inputs, times)
        u = self._solve(self._findings.p, start, times, forcing, 1e-10)
        if quantiles is not None:
            levels = finite("quantiles", quantiles)
            if not ((levels > 0) & (levels < 1)).all() or draws < 2:
                raise InputError(
                    "A band needs quantiles between 0 and 1, such as (0.025, 0.975), and two or more draws."
                )
            u = _band(
                np.array([self._draw(p, start, times, forcing) for p in self._parameters(draws, seed)]),
                levels,
            )
        like = next((x for x in (u0, t) if isinstance(x, torch.Tensor) and x.is_floating_point()), None)
        return u if like is None else like.new_tensor(u)

    def to_scipy(self, t: ArrayLike | None = None, inputs: Inputs | None = None) -> Callable[..., np.ndarray]:
        """f(t, u) for `scipy.integrate.solve_ivp`. Any `inputs` are given at the times `t`, as for `simulate`."""
        return right_hand_side(self._system, self._findings.p, self._forcing(inputs, None if t is None else _times(t)))

    def to_sympy(self) -> dict[Any, Any]:
        """{state's symbol: its rate as a SymPy expression}."""
        return export.to_sympy(self._system, self._findings.p)

    def to_latex(self, digits: int = 4) -> str:
        """The equations as one `aligned` environment."""
        return export.to_latex(self._system, self._findings.p, digits)

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON values. A number that is not finite becomes None."""
        names = "states equations terms parameters std_errors noise r2 weight confident rivals ladder outliers warnings"
        names += " neg_log_likelihood starts"
        return {"format": JSON_FORMAT} | {name: _json(getattr(self, name)) for name in names.split()}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result into `folder`, for `load`. It refuses to replace another result."""
        storage.save(folder, self.path, self._findings)

    def _error(self, gradient: np.ndarray) -> float:
        used = gradient != 0
        return math.sqrt(max(gradient[used] @ self._findings.covariance[np.ix_(used, used)] @ gradient[used], 0.0))

    def _start(self, u0: Any) -> np.ndarray:
        if isinstance(u0, Mapping):
            u0 = [u0[name] for name in self.states] if set(u0) == set(self.states) else []
        start = finite("u0", u0)
        if start.size != len(self.states):
            raise InputError(f"u0 has the shape {start.shape}. Give one value for each of {', '.join(self.states)}.")
        return start.ravel()

    def _forcing(self, inputs: Inputs | None, t: np.ndarray | None) -> Forcing | None:
        names, observations = self._system.inputs, self.path.observations
        if inputs is None and not names:
            return None
        if inputs is None and len(observations.runs) == 1:
            return self.path.forcing_of(observations.runs[0])
        if inputs is None or set(inputs) != set(names):
            raise InputError(
                f"The model's inputs are: {', '.join(names) or 'none'}. Pass inputs={{name: values}} for those."
            )
        t = np.zeros(1) if t is None else t
        columns = [finite(f"The input {name}", inputs[name]).ravel() for name in names]
        if any(len(column) not in (1, len(t)) for column in columns):
            raise InputError(f"Each input needs one value, or one for each of the {len(t)} times.")
        return self.path.forcing(t, np.column_stack([np.broadcast_to(c, t.shape) for c in columns] or [t]))

    def _parameters(self, draws: int, seed: int) -> np.ndarray:
        findings, system = self._findings, self._system
        errors = np.sqrt(findings.covariance.diagonal())
        if not np.isfinite(errors).all():
            raise NumericalError("The error bars are not finite, so there is no band. See the result's warnings.")
        errors = np.where(errors > 0, errors, 1.0)
        correlation, rng = findings.covariance / errors / errors[:, None], np.random.default_rng(seed)
        p = np.tile(findings.p, (draws, 1))
        if len(errors):
            p[:, findings.free] += errors * rng.multivariate_normal(
                0 * errors, correlation, draws, "ignore", method="eigh"
            )
        return np.clip(p, *system.bounds)

    def _solve(self, p: np.ndarray, u0: np.ndarray, t: np.ndarray, forcing: Any, tolerance: float) -> np.ndarray:
        return simulate(self._system, p, u0, t, self._findings.scale, forcing, Accuracy(tolerance))

    def _draw(self, p: np.ndarray, u0: np.ndarray, t: np.ndarray, forcing: Forcing | None) -> np.ndarray:
        try:
            return self._solve(p, u0, t, forcing, 1e-8)
        except SimulationError as error:
            return np.concatenate([error.u, np.full((len(t) - len(error.u), *error.u.shape[1:]), np.nan)])


def _band(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Quantiles in which a draw that blew up counts against both edges, so that the band widens for it."""
    edges = [
        np.quantile(np.where(np.isnan(draws), np.copysign(np.inf, level - 0.5), draws), level, 0, method="nearest")
        for level in levels.flat
    ]
    return np.reshape(edges, levels.shape + draws.shape[1:])


def _times(t: Any) -> np.ndarray:
    times = np.atleast_1d(finite("t", t).squeeze())
    if times.ndim != 1 or not len(times) or not ((np.diff(times) >= 0).all() or (np.diff(times) <= 0).all()):
        raise InputError(f"t must have the shape (T,) and be in order, but has the shape {times.shape}. Sort it.")
    return times


def _json(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
