"""`invert`: from a user's own constraint F(u, m) = 0 and noisy samples of u to m."""

import os
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from .data.arrays import finite
from .errors import InputError
from .homotopy.loop import DivergenceError
from .homotopy.penalties import PenaltyLike
from .inverse.findings import Assessment
from .inverse.method import DEFAULT_PENALTY, ProximalGaussNewton
from .results.inverse_result import InverseResult
from .results.tensorboard import log_answer
from .trainer import HomotopyTrainer, is_implicit_model


def invert(
    model: torch.nn.Module,
    data: Any,
    penalty: PenaltyLike | None = DEFAULT_PENALTY,
    noise: Any = None,
    bounds: Any = None,
    state_bounds: Any = None,
    alphas: ArrayLike | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    progress: bool = False,
) -> InverseResult:
    """Find the unknown m of the constraint `residual(u, m) = 0` from noisy measurements of the state u.

    It minimises `|(observe(u) - data) / noise|**2 + alpha * penalty(m)` along falling alphas, and chooses one of them.

    Args:
        model: a module with a tensor `m` to start from, a first `guess` at u, a method `residual(u, m)` and perhaps
            `observe(u)`. Its other parameters that need a gradient are fitted too, with no penalty. It is left as it
            is; `result.model` is a copy with the fitted values.
        data: shaped like what the model observes, with NaN for a gap. If it is a tensor that needs a gradient, then
            `result.m` and `result.u` are differentiable in it, at the chosen alpha.
        penalty: one of `iip.penalties`, a sum of them, a smooth torch function of m, or None. The default is the L1
            norm, with each entry weighted by its effect on the data, so that its units do not matter.
        noise: the standard deviation of the data, as a number or an array. Left out, it is estimated. It may also be
            "relative" for an unknown share of each datum, or "counts" for Poisson's law.
        bounds: (lowest, highest) for m, each a number, an array or None; or {name: such a pair} for any parameters.
        state_bounds: the same pair for u.
        alphas: one strength of the penalty, or falling ones to choose among. Left out, they are found too.
        log_dir: a folder for TensorBoard events.
        checkpoint: a folder in which to record each alpha. The same call with the same folder resumes from there.
        progress: whether to show progress on standard error.

    Raises:
        NumericalError: if the constraint cannot be solved at the start. A later failure ends the path early, and is
            among the result's warnings.
    """
    if not is_implicit_model(model):
        raise InputError(
            "The model must be a torch module with the tensors `m` and `guess` and a method `residual(u, m)`, but this "
            f"{type(model).__name__} is not. For a time series, use `discover`."
        )
    trainer = HomotopyTrainer(
        model,
        ProximalGaussNewton(penalty, noise, bounds, state_bounds),
        alphas=None if alphas is None else np.atleast_1d(finite("alphas", alphas)),
        log_dir=log_dir,
        checkpoint=checkpoint,
        progress=progress,
    )
    try:
        assessment = Assessment(trainer.traced(data))
    except DivergenceError as error:
        if not trainer.path.points:
            raise
        assessment = Assessment(trainer.path, failure=str(error))
    result = InverseResult.of(assessment, data)
    if log_dir is not None:
        log_answer(log_dir, trainer.path, result)
    return result
