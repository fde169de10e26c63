"""What `invert` returns."""

import copy
import os
from collections.abc import Callable
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import stdtrit
from torch import Tensor

from ..diagnostics import Diagnostic, is_confident
from ..errors import InputError
from ..homotopy.path import Trace
from ..inverse.checks import Labels
from ..inverse.derivative import attached_to
from ..inverse.findings import Assessment, InverseErrors, InverseEstimate
from ..inverse.module import as_array
from ..inverse.regulariser import lengths
from . import inverse_figures, inverse_text, storage
from .json_values import as_json_object
from .path_figures import on_screen

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_JSON_KEYS = (
    *("m", "alpha", "rule", "parameters", "std_errors", "intervals", "noise", "degrees_of_freedom"),
    *("neg_log_likelihood", "confident", "warnings", "diagnostics"),
)


class InverseResult:
    """The solution of an inverse problem, how sure it is, and the path that led to it. Print it for a summary.

    The errors and the diagnostics are computed when they are first asked for. Tensors have the dtype and the device of
    the data.

    Attributes:
        m: the solution.
        u: its state.
        alpha: the chosen strength of the penalty.
        index: its place on the `path`.
        rule: how alpha was chosen.
        parameters: {name: value} for the module's other parameters. One with no axes is a number.
        predicted: what the model expects of the data, in their gaps too.
        path: the regularisation path, with its `alphas`, `m`, `u` and `adjoint`.
    """

    def __init__(self, path: Trace, estimate: InverseEstimate, source: Assessment | InverseErrors) -> None:
        self.path, self._estimate, self._source = path, estimate, source
        self._labels, point = Labels(estimate.names, estimate.shapes), path.points[estimate.index]
        self.m, self.u, self.alpha = point.m.clone(), point.u.clone(), point.alpha
        self.index, self.rule = estimate.index, estimate.rule
        self.predicted = point.m.new_tensor(estimate.predicted)
        self._x = np.append(as_array(point.m), as_array(point.constants))
        self.parameters: dict[str, Any] = {name: value for name, value in self._split(self._x).items() if name != "m"}

    @classmethod
    def of(cls, assessment: Assessment, data: Any = None) -> "InverseResult":
        """If `data`, which are those of the assessment, need a gradient, then m and u have one in them."""
        result = cls(assessment.path, assessment.estimate, assessment)
        if isinstance(data, Tensor) and data.requires_grad and torch.is_grad_enabled():
            problem, minimum = assessment.problem, assessment.minimum
            params = problem.module.unpacked(attached_to(data, problem, minimum, result.alpha))
            result.m, result.u = params[0].to(data), problem.module.root(minimum.point.root, *params)[0].to(data)
        return result

    def __reduce__(self) -> tuple[Callable[..., "InverseResult"], tuple[Any, ...]]:
        """A pickle holds what a saved file does, and so no code of the user's."""
        return InverseResult, self._record()

    def __str__(self) -> str:
        return inverse_text.summary(self._overview())

    __repr__ = __str__

    @cached_property
    def std_errors(self) -> dict[str, Any]:
        """{"m": a tensor like m}, and each of the `parameters` by its name. They are infinite if undetermined."""
        return self._split(self._std_errors)

    @cached_property
    def intervals(self) -> dict[str, tuple[Any, Any]]:
        """95% intervals (low, high) of the Gaussian approximation, within the bounds, and keyed like `std_errors`."""
        low, high = map(self._split, self._ends)
        return {name: (low[name], high[name]) for name in low}

    @property
    def noise(self) -> float:
        """Its standard deviation, as a root mean square over the data; for relative noise, as a share of them."""
        return float(self._errors.fit.residuals.sigma[0])

    @property
    def degrees_of_freedom(self) -> float:
        """How many of the data the fit has used up. Under L1 that is the number of entries that are not zero."""
        return self._errors.degrees_of_freedom

    @property
    def neg_log_likelihood(self) -> float:
        return self._errors.fit.neg_log_likelihood

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """What to know before trusting the result, each with a `code`."""
        return list(self._errors.diagnostics)

    @property
    def warnings(self) -> list[str]:
        """The messages of the diagnostics."""
        return [each.message for each in self.diagnostics]

    @property
    def confident(self) -> bool:
        """Whether nothing casts doubt on the result."""
        return is_confident(self.diagnostics)

    @cached_property
    def model(self) -> torch.nn.Module:
        """A copy of the user's module that holds the fitted values."""
        if not isinstance(self._source, Assessment):
            raise InputError("No file holds a module's code. Make the module again, and copy result.m into its m.")
        module = self._source.problem.module
        model = copy.deepcopy(module.model)
        for name, value in zip(module.names, module.unpacked(self._source.minimum.point.x), strict=True):
            (model.m if name == "m" else model.get_parameter(name)).detach().copy_(value)
        return model

    def sample(self, n: int, name: str = "m", *, seed: int = 0) -> Tensor:
        """`n` draws (n, ...) of m, or of another parameter by its `name`. With one seed, the draws belong together.

        Each solves the problem again with the data and the prior perturbed, so it follows the model's nonlinearity and
        keeps the bounds. A result that was loaded has no model, and draws from the Gaussian approximation instead.
        What is undetermined is NaN.
        """
        if not (isinstance(n, Integral) and n >= 1):
            raise InputError(f"sample takes a number of draws, such as 100, but got {n!r}.")
        if name not in self._estimate.names:
            raise InputError(f"{name!r} was not fitted. Choose one of {', '.join(self._estimate.names)}.")
        rng, errors = np.random.default_rng(seed), self._errors
        if isinstance(self._source, Assessment):
            self._source.problem.check_unchanged(self._source.minimum.point)
            draws = np.array([self._source.posterior.drawn(rng) for _ in range(n)])
        else:
            root = errors.fit.root
            draws = np.clip(self._x + rng.standard_normal((n, root.shape[1])) @ root.T, *self._estimate.bounds)
        draws[:, errors.is_undetermined] = np.nan
        return torch.stack([self._tensors(draw)[name] for draw in draws])

    def plot(self, points: ArrayLike | None = None, triangles: ArrayLike | None = None) -> "Figure":
        """m with its errors, the fit and the L-curve, as a Matplotlib figure.

        m is a line if it has one axis, and an image if it has more. `points` (N,) are the places of a line's entries.
        `points` (N, 2) make it a mesh, with the `triangles` (T, 3) or else Delaunay's, and a value for each point or
        each triangle. A module with attributes of those names needs neither argument.
        """
        return on_screen(inverse_figures.overview_figure(self._overview(), self._canvas(points, triangles)))

    def figures(self) -> dict[str, "Figure"]:
        """The parts of `plot`, by their names: "solution", "fit" and, where alpha was chosen, "l-curve"."""
        return inverse_figures.figures(self._overview(), self._canvas())

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON values. A number that is not finite becomes None."""
        return as_json_object(self, _JSON_KEYS)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result into `folder`, for `load`. It refuses to replace another result."""
        storage.save_records(folder, self._record())

    def _record(self) -> tuple[Trace, InverseEstimate, InverseErrors]:
        path = self.path
        return Trace(settings=path.settings, points=path.points, complete=path.complete), self._estimate, self._errors

    @property
    def _errors(self) -> InverseErrors:
        return self._source.errors if isinstance(self._source, Assessment) else self._source

    @cached_property
    def _std_errors(self) -> np.ndarray:
        return np.where(self._errors.is_undetermined, np.inf, lengths(self._errors.fit.root))

    @cached_property
    def _ends(self) -> np.ndarray:
        quantile = stdtrit(min(self._errors.fit.residuals.freedom, 1e9), 0.975)
        return np.clip(self._x + quantile * np.outer([-1, 1], self._std_errors), *self._estimate.bounds)

    def _tensors(self, vector: np.ndarray) -> dict[str, Tensor]:
        parts = zip(self._labels.parts(vector).items(), self._labels.shapes, strict=True)
        return {name: self.predicted.new_tensor(part).view(shape) for (name, part), shape in parts}

    def _split(self, vector: np.ndarray) -> dict[str, Any]:
        named = self._tensors(vector).items()
        return {name: value if value.ndim or name == "m" else value.item() for name, value in named}

    def _overview(self) -> inverse_text.Overview:
        return inverse_text.Overview(
            self.path, self._estimate, self._errors, self._labels, self._x, self._std_errors, self._ends
        )

    def _canvas(self, points: ArrayLike | None = None, triangles: ArrayLike | None = None) -> inverse_figures.Canvas:
        if points is None and triangles is None:
            points, triangles = self._estimate.points, self._estimate.triangles
        return inverse_figures.Canvas(tuple(self.m.shape), points, triangles)
