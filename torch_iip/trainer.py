"""`HomotopyTrainer`: a model, an inner method and the reports, joined to the outer loop."""

import dataclasses
import os
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .data.arrays import as_numbers, finite
from .data.matching import for_system
from .data.observations import Observations
from .data.sources import observe
from .dynamics.module import Dynamics
from .errors import InputError
from .homotopy.descent import AdjointDescent
from .homotopy.forward import further_parameters
from .homotopy.journal import Journal
from .homotopy.loop import Callback, ImplicitPath, ImplicitTask, InnerSolver, Method, Task, trace
from .homotopy.path import Path
from .homotopy.quasi_newton import QuasiNewton
from .integrate import precompile
from .linalg.kernel_notices import compiling_announced
from .models.system import System
from .pipeline.coefficients import CoefficientVector
from .pipeline.epochs import Batches
from .pipeline.method import MinibatchDescent, PipelinePath, PipelineTask
from .pipeline.processes import Processes
from .results.progress import ProgressBar
from .results.schema import settings_of
from .results.storage import fingerprint
from .results.tensorboard import TensorBoardLogger
from .search.method import GaussNewton
from .search.precompile import compile_search_meanwhile


class HomotopyTrainer:
    """Traces a model's regularisation path. With no options this is the paper's Algorithm 1.

    Args:
        model: a `BasisDynamics`; or any module with a parameter `m`, a first `guess` at u and a method
            `residual(u, m)`, and optionally `observe(u)` and a `jacobian` as for `implicit_solve`. The path starts
            from its `m` and leaves its last value there. With `MinibatchDescent` it is any module that holds sparse
            coefficients, and may be wrapped in `DistributedDataParallel`.
        method: the inner method with its settings: `AdjointDescent()`, the paper's; `GaussNewton()`; or
            for a module of your own `QuasiNewton()`, its default, or `ProximalGaussNewton()`, that of `invert`;
            or `MinibatchDescent(loss, optimizer)` for a pipeline.
        alphas: (L,) decreasing strengths of the penalty. Left out, the method chooses them; the paper's
            are 100, evenly spaced in the logarithm from 1 to 1e-6.
        log_dir: a folder for TensorBoard events.
        checkpoint: a folder in which to record each step. The same fit with the same folder resumes from there.
        truth: (terms, U) true coefficients, used only to log the error.
        progress: whether to show progress on standard error.
        callbacks: further watchers of the path.
        n_jobs: as in joblib, for the starts of `GaussNewton`. The path does not depend on it.

    Attributes:
        path: the latest path. After an error or Ctrl-C it holds the part that was finished.
    """

    def __init__(
        self,
        model: Any,
        method: Method | None = None,
        *,
        alphas: ArrayLike | None = None,
        log_dir: str | os.PathLike[str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        truth: ArrayLike | None = None,
        progress: bool = True,
        callbacks: Sequence[Callback] = (),
        n_jobs: int | None = None,
    ) -> None:
        _check_model(model, method)
        self.model = model
        if method is None:
            method = AdjointDescent() if isinstance(model, Dynamics) else QuasiNewton()
        self.method = method
        if not hasattr(self.method, "start") or isinstance(self.method, type):
            raise InputError(
                "The method must be AdjointDescent(), GaussNewton(), ProximalGaussNewton(), QuasiNewton() or "
                f"MinibatchDescent(loss), not {method!r}."
            )
        self.alphas = None if alphas is None else _decreasing(alphas)
        self.truth = None if truth is None else _shaped("truth", truth, self._shape_of_coefficients())
        self.log_dir, self.progress, self.callbacks = log_dir, progress, tuple(callbacks)
        self.checkpoint, self.n_jobs = checkpoint, checked_jobs(n_jobs)
        self.path: Any = None

    def fit(self, d: Any, t: Any = None, *, u0: ArrayLike | None = None, validation: Batches | None = None) -> Any:
        """The `Path` for samples `d` (T, U) at times `t` (T,), or for anything else that `observe` reads.

        `u0` (U,) is the state at the first sample, and is estimated if left out. A module of your own takes only `d`,
        shaped like what it observes, with NaN for a gap. The path has the dtype and the device of `d`.

        For `MinibatchDescent`, `d` is a `DataLoader` or a list of batches. Early stopping and the choice of terms go by
        the loss on the `validation` batches, or without those by that on `d`.
        """
        earlier = self.path
        system = self.model.system if isinstance(self.model, Dynamics) else None
        try:
            return self.traced(d, t, u0=u0, validation=validation)
        finally:
            if self.path is not earlier and self.path.points:
                self._leave_last_point(system)

    def traced(self, d: Any, t: Any = None, *, u0: ArrayLike | None = None, validation: Batches | None = None) -> Any:
        """The same as `fit`, but the model is left as it is."""
        if isinstance(self.method, MinibatchDescent):
            if t is not None or u0 is not None:
                raise InputError("A pipeline takes only batches, as in fit(loader, validation=other_loader).")
            return self._traced_pipeline(self.method, d, validation)
        if validation is not None:
            raise InputError("Only MinibatchDescent takes `validation`. For other data, use result.validate.")
        m = self.model.m.detach().to(**placement(d, self.model.m), copy=True)
        settings = settings_of(self.method)
        if isinstance(self.model, Dynamics):
            _check_unmasked(self.model)
            precompile.begin()
            start = None if u0 is None else _shaped("u0", u0, m.shape[1:]).to(m)
            system, observations = self.model.system, self._observations(d, t)
            journal = self._journal(system, observations, start, m, settings)
            solver = self.method.start(Task(system, observations, m, start, journal, self.n_jobs))
            self.path = Path(system, observations, start, solver, settings=settings)
        else:
            data = m.new_tensor(as_numbers(d, "d"))
            if t is not None or u0 is not None or data.isinf().any() or data.isnan().all():
                raise InputError("A module of your own takes only the data: finite numbers, with NaN for a gap.")
            journal = self._journal(_dense_state(self.model), data, settings)
            task = ImplicitTask(self.model, data, m, journal, self.alphas)
            solver = self.method.start(task)
            self.path = ImplicitPath(task, self.method, solver, settings=settings)
        self._trace(solver)
        return self.path

    def _traced_pipeline(self, method: MinibatchDescent, training: Batches, validation: Batches | None) -> PipelinePath:
        settings = settings_of(method)
        solver = method.start(PipelineTask(self.model, training, validation, partial(self._journal, settings)))
        self.path = PipelinePath(solver.coefficients.labels, solver, settings=settings | solver.description)
        start = solver.learner.snapshot()
        try:
            self._trace(solver, is_reporting=solver.processes.is_first)
        finally:
            solver.learner.restore(start)
        return self.path

    def _trace(self, solver: InnerSolver, is_reporting: bool = True) -> None:
        """Of several processes, only one `is_reporting`. The user's callbacks run in all."""
        callbacks: list[Callback] = [*self.callbacks]
        if self.progress and is_reporting:
            callbacks.append(ProgressBar())
        if self.log_dir is not None and is_reporting:
            self.path.log_dir = self.log_dir
            callbacks.append(TensorBoardLogger(self.log_dir, self.truth))
        with compiling_announced(self.progress):
            if isinstance(self.method, GaussNewton):
                compile_search_meanwhile(self.model.system)
            trace(solver, self.path, self.alphas, callbacks)

    def _shape_of_coefficients(self) -> torch.Size:
        if isinstance(self.method, MinibatchDescent):
            return CoefficientVector(Processes(self.model).module, self.method.coefficients).shape
        return self.model.m.shape

    def _leave_last_point(self, system: System | None) -> None:
        """`system` is the form that a differential equation had before the fit."""
        if isinstance(self.path, PipelinePath) and self.path.solver is not None:
            self.path.solver.learner.restore(self.path.solver.last.snapshot)
            return
        point = self.path.points[-1]
        if system is not None:
            if dataclasses.replace(self.path.system, conditions=system.conditions) != system:
                self.model.take_form(self.path.system, self.model.m.dtype, self.model.m.device)
            self.model.assign(point.p)
            return
        self.model.m.detach().copy_(point.m)
        if len(point.constants):
            further = further_parameters(self.model).values()
            for own, values in zip(further, point.constants.split([each.numel() for each in further]), strict=True):
                own.copy_(values.view(own.shape))

    def _journal(self, *identity: Any) -> Journal:
        if self.checkpoint is None:
            return Journal()
        return Journal(self.checkpoint, fingerprint(version("torch-iip"), self.alphas, *identity))

    def _observations(self, d: Any, t: Any) -> Observations:
        """The data, with their columns under the names that the model knows."""
        system = self.model.system
        if system.space:
            return d
        observations = for_system(system, observe(d, t))
        wanted = (*system.output_names, *system.inputs)
        if (observations.named or d is observations) and set(wanted) <= set(observations.names):
            return observations
        if len(wanted) != len(observations.names):
            raise InputError(
                f"The model expects {len(wanted)} columns ({', '.join(wanted)}) but the data have the shape "
                f"{observations.runs[0].values.shape}. Give one column for each state."
            )
        return dataclasses.replace(observations, names=wanted)


def _check_model(model: Any, method: Method | None) -> None:
    if isinstance(method, MinibatchDescent):
        if not isinstance(model, torch.nn.Module):
            raise InputError(f"The model must be a torch module, but this is a {type(model).__name__}.")
    elif not (isinstance(model, Dynamics) or is_implicit_model(model)):
        raise InputError(
            "The model must be a BasisDynamics, or a module with the tensors `m` and `guess` and a method "
            f"`residual(u, m)`, but this {type(model).__name__} is neither. To train any other module, give the "
            "method MinibatchDescent(loss, optimizer)."
        )


def _check_unmasked(model: Dynamics) -> None:
    if model.has_pruned_terms:
        raise InputError(
            "The model's mask holds some coefficients at zero, and this method would fit them all. Free them with "
            "model.mask.fill_(True), or train with MinibatchDescent, which keeps to the mask."
        )


def is_implicit_model(model: Any) -> bool:
    tensors = all(isinstance(getattr(model, name, None), Tensor) for name in ("m", "guess"))
    return isinstance(model, torch.nn.Module) and tensors and callable(getattr(model, "residual", None))


def _dense_state(model: torch.nn.Module) -> dict[str, Any]:
    """A module's state for a fingerprint, in which a sparse buffer stands as its entries."""
    state = dict(model.state_dict())
    for name, value in state.items():
        if isinstance(value, Tensor) and value.layout is not torch.strided:
            state[name] = value.to_sparse_coo().coalesce().values()
    return state


def placement(data: Any, default: Tensor | None = None) -> dict[str, Any]:
    """The dtype and the device of `data`. Data that have none follow `default`, or are float64 on the CPU."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    if isinstance(first, np.ndarray):
        first = torch.empty(0, dtype=torch.float32 if first.dtype == np.float32 else torch.float64)
    if not (isinstance(first, Tensor) and first.is_floating_point()):
        first = torch.empty(0, dtype=torch.float64) if default is None else default
    return {"dtype": first.dtype, "device": first.device}


def checked_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and not (isinstance(n_jobs, Integral) and n_jobs != 0):
        raise InputError(f"n_jobs={n_jobs!r} cannot be used. Give a number of workers, or -1 for all.")
    return n_jobs


def _shaped(name: str, values: ArrayLike, shape: torch.Size) -> Tensor:
    tensor = torch.from_numpy(finite(name, values))
    if tensor.squeeze().shape != tuple(size for size in shape if size != 1):
        raise InputError(f"{name} has the shape {tuple(tensor.shape)}, but this model needs {tuple(shape)}.")
    return tensor.reshape(shape)


def _decreasing(alphas: ArrayLike) -> list[float]:
    values = torch.from_numpy(finite("alphas", alphas))
    if values.ndim != 1 or len(values) == 0 or values[-1] < 0 or (values.diff() >= 0).any():
        raise InputError("alphas must be a list of non-negative numbers that decrease, such as [1, 0.1, 0.01].")
    return values.tolist()
