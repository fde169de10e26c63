"""Checks on what users pass to the layer."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from ..errors import InputError
from .adjoint import AdjointSolver
from .options import ROOTS

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def outside_compiler(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`torch.compiler.disable`, without the second or so that it takes to import the compiler."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        chosen = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return chosen(*args, **kwargs)

    return wrapper


def check_real(name: str, value: Any) -> None:
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a tensor, not a {type(value).__name__}. Wrap it in torch.as_tensor.")
    if value.dtype not in (torch.float32, torch.float64):
        remedy = "Split it with torch.view_as_real" if value.is_complex() else "Convert it with .double()"
        raise InputError(f"{name} must be float32 or float64, not {value.dtype}. {remedy}.")
    if value.numel() == 0:
        raise InputError(f"{name} is empty, with shape {tuple(value.shape)}. Give it at least one entry.")


def check_adjoint(adjoint: Any) -> None:
    if not isinstance(adjoint, AdjointSolver):
        raise InputError(f"adjoint must be Direct() or Landweber(...), not {adjoint!r}.")


def check_times(t: Tensor, precision: torch.dtype) -> None:
    """`t` is (samples, T) and was given in `precision`."""
    if not t.isfinite().all():
        raise InputError("t contains NaN or inf. Remove those times.")
    if t.shape[1] == 1:
        return
    steps, size = t.diff(), t.abs().amax(1)
    resolution = torch.finfo(precision).eps * size
    is_coarse = (resolution > ROOTS.max_time_resolution * (t.amax(1) - t.amin(1))).any()
    if is_coarse and (steps.any() or size.max() > ROOTS.large_time):
        raise InputError(
            f"t has lost resolution: near {size.max():.3g}, {precision} tells times apart only to about "
            f"{resolution.max():.2g}. Build t in float64, or measure it from its first value."
        )
    ordered = steps * steps[:, :1].sign() > 0
    if not ordered.all():
        sample, index = (~ordered).nonzero()[0].tolist()
        raise InputError(
            f"t must strictly increase or strictly decrease, but t[{index}] = {t[sample, index]:.10g} "
            f"is followed by {t[sample, index + 1]:.10g}. Sort it and drop repeated times."
        )
