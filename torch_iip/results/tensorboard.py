"""TensorBoard events for a path. The step of a scalar is the index of its alpha, or of its stage.

The tags are loss/ (data, penalty and total), "coefficients of x'/TERM" (with more than 60, only those that ever leave
zero), constants/, path/ (alpha and the number of terms), solver/ (steps, residuals and Landweber's iterations), error/m
if a truth was given, search/ (slack, size and score), figures/, and the texts settings, search and outcome.
"""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..errors import InputError
from ..homotopy.loop import Callback
from ..homotopy.path import Path, Trace
from .path_figures import coefficient_figure, parameter_figure, png, solution_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

# Beyond this many coefficients, one gets a chart only if it leaves zero: flat charts would bury the rest.
MAX_FLAT_CHARTS = 60


class TensorBoardLogger(Callback):
    """Writes a path to `log_dir` as it grows, and its figures when it ends, however it ends.

    Args:
        log_dir: a folder, made if need be.
        truth: (terms, U) true coefficients. With them, the relative error of m is logged too.
    """

    def __init__(self, log_dir: str | os.PathLike[str], truth: Tensor | None = None) -> None:
        self.log_dir = os.fspath(log_dir)
        self.truth = None if truth is None else truth.detach().cpu().double()
        self._writer: SummaryWriter | None = None
        self._charted: set[tuple[int, int]] = set()

    def on_stage(self, path: Trace) -> None:
        writer, stage = self._open(path), path.stages[-1]
        for name, value in {"slack": stage.slack, "terms": stage.size, "score": stage.score}.items():
            writer.add_scalar(f"search/{name}", value, len(path.stages) - 1)

    def on_alphas(self, path: Trace, alphas: Sequence[float]) -> None:
        self._open(path)

    def on_point(self, path: Trace) -> None:
        writer, point = self._open(path), path.points[-1]
        m = point.m.cpu().double()
        scalars = {"path/alpha": point.alpha, "path/terms": int(m.count_nonzero()), **point.diagnostics}
        if isinstance(path, Path):
            self._write_coefficients(writer, path, m.numpy())
            for name, value in zip(path.system.constant_names, point.constants.tolist(), strict=True):
                scalars[f"constants/{name}"] = value
        else:
            writer.add_histogram("m", m, len(path) - 1)
        if self.truth is not None:
            scalars["error/m"] = float((m - self.truth).norm()) / (float(self.truth.norm()) or 1.0)
        for tag, value in scalars.items():
            writer.add_scalar(tag, value, len(path) - 1)

    def on_end(self, path: Trace) -> None:
        with self._open(path) as writer:
            self._writer, self._charted = None, set()
            outcome = "complete" if path.complete else "ended early"
            writer.add_text("outcome", _verbatim([f"{outcome}, with {len(path)} alphas"]))
            if path.stages:
                writer.add_text("search", _verbatim(_stage_lines(path)))
            if path.points:
                for name, figure in _figures(path, self.truth).items():
                    writer.add_image(f"figures/{name}", _pixels(figure), len(path) - 1, dataformats="HWC")

    def _write_coefficients(self, writer: SummaryWriter, path: Path, m: np.ndarray) -> None:
        system, step = path.system, len(path) - 1
        wanted = (m != 0) | (np.array(system.searched) & (m.size <= MAX_FLAT_CHARTS and not system.effects))
        entering = {(term, state) for term, state in np.argwhere(wanted).tolist()} - self._charted
        self._charted |= entering
        for term, state in sorted(self._charted):
            tag = f"coefficients of {system.rate_name(system.states[state])}/{system.terms[term]}"
            tag = f"rates/{system.label(term * m.shape[1])}" if system.effect(term * m.shape[1]) else tag
            for earlier in range(step if (term, state) in entering else 0):
                writer.add_scalar(tag, 0.0, earlier)
            writer.add_scalar(tag, m[term, state], step)

    def _open(self, path: Trace) -> SummaryWriter:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            try:
                self._writer = SummaryWriter(self.log_dir or os.curdir, max_queue=1000, flush_secs=5)
            except OSError as error:
                raise InputError(
                    f"Cannot write TensorBoard events to {self.log_dir}: {error}. Choose another folder."
                ) from error
            self._writer.add_text("settings", _verbatim(_setting_lines(path)))
        return self._writer


def _figures(path: Trace, truth: Tensor | None) -> dict[str, Figure]:
    if not isinstance(path, Path):
        return {"parameters": parameter_figure(path)}
    figures = {} if path.system.space else {"solutions": solution_figure(path)}
    return figures | ({"coefficients": coefficient_figure(path, truth)} if path.system.terms else {})


def _setting_lines(path: Trace) -> list[str]:
    facts = path.settings | (_facts(path) if isinstance(path, Path) else {})
    return [f"{name}: {value}" for name, value in facts.items()]


def _facts(path: Path) -> dict[str, str]:
    runs = path.observations.runs
    return {
        "states": ", ".join(path.system.states),
        "terms": ", ".join(path.term_names),
        "columns": ", ".join(path.observations.labels),
        "samples": f"{sum(len(run.t) for run in runs)} in {len(runs)} run(s)",
    }


def _stage_lines(path: Trace) -> list[str]:
    return [
        f"{index}: {stage.library}, {stage.noise} noise, slack {stage.slack:.3g}, {stage.size} terms, "
        f"score {stage.score:.6g}" + f", reached by {stage.reached} of {stage.starts} starts" * bool(stage.starts)
        for index, stage in enumerate(path.stages)
    ]


def _verbatim(lines: Iterable[str]) -> str:
    """An indented Markdown block. Unlike a fenced one, no text inside can end it."""
    return "\n".join(f"    {line}" for line in "\n".join(lines).splitlines())


def _pixels(figure: Figure) -> np.ndarray:
    """(height, width, 3). `SummaryWriter.add_figure` would do this through pyplot and its global state."""
    from matplotlib.image import imread

    return imread(io.BytesIO(png(figure)))[..., :3]
