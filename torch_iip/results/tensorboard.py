"""TensorBoard events for a path and for the answer that was chosen from it.

The answer comes first, as pictures, since the tab on which TensorBoard opens shows no text. The scalars of the path
follow, and their step is the index of their alpha or of their stage. `tags.py` says what each one means.
"""

from __future__ import annotations

import io
import os
import time
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import uniform_filter
from torch import Tensor

from ..homotopy.forward import further_parameters
from ..homotopy.loop import Callback, ImplicitPath
from ..homotopy.path import Path, Stage, Trace
from ..models.system import System
from ..pipeline.method import PipelinePath
from . import tags
from .headline import AnyResult, Headline, headline, undecided
from .path_figures import coefficient_figure, parameter_figure, png, solution_figure
from .summary import verbatim

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .event_file import EventFile

# Beyond this many coefficients, one gets a chart only if it leaves zero: flat charts would bury the rest.
MAX_FLAT_CHARTS = 60
# The chart of a growing path is drawn again after this many seconds, which is how often TensorBoard looks by default.
REDRAW_SECONDS = 30.0


class TensorBoardLogger(Callback):
    """Writes a path to `log_dir` as it grows, and its figures when it ends, however it ends.

    A log is not worth a fit. If anything here fails, it warns once and leaves the rest of that path unlogged.

    Args:
        log_dir: a folder, made if need be.
        truth: (terms, U) true coefficients. With them, the relative error of m is logged too.
    """

    def __init__(self, log_dir: str | os.PathLike[str], truth: Tensor | None = None) -> None:
        self.log_dir = os.fspath(log_dir)
        self.truth = None if truth is None else truth.detach().cpu().double()
        self._file: EventFile | None = None
        self._charted: set[tuple[int, int]] = set()
        self._has_failed = False
        self._drawn_at = 0.0

    def on_stage(self, path: Trace) -> None:
        self._log(path, self._write_stage)

    def on_alphas(self, path: Trace, alphas: Sequence[float]) -> None:
        self._log(path, lambda *_: None)  # the settings show before the first alpha is done

    def on_point(self, path: Trace) -> None:
        self._log(path, self._write_point)

    def on_end(self, path: Trace) -> None:
        self._log(path, self._write_end)
        self._file, self._charted, self._has_failed = None, set(), False

    def _log(self, path: Trace, write: Callable[[EventFile, Trace], None]) -> None:
        if self._has_failed:
            return
        try:
            if self._file is None:
                from .event_file import EventFile

                self._file = EventFile(self.log_dir or os.curdir)
                self._file.add_text("settings", verbatim(_setting_lines(path)))
                self._drawn_at = time.monotonic()
            write(self._file, path)
        except Exception as error:
            self._has_failed = True
            message = f"Cannot write TensorBoard events to {self.log_dir}: {error}. The fit goes on without them."
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _write_stage(self, file: EventFile, path: Trace) -> None:
        stage = path.stages[-1]
        scalars = {"search/score": stage.score}
        if stage.starts:
            scalars |= {"search/starts": stage.starts, "search/starts at the best": stage.reached}
        else:
            scalars |= {"search/slack": stage.slack, "search/terms": stage.size}
        file.add_scalars(scalars, len(path.stages) - 1)

    def _write_point(self, file: EventFile, path: Trace) -> None:
        point, step = path.points[-1], len(path) - 1
        m = point.m.detach().cpu().double()
        scalars = {"path/alpha": point.alpha, **point.diagnostics}
        if m.numel():
            scalars["path/terms"] = int(m.count_nonzero())
        if isinstance(path, Path):
            self._write_coefficients(file, path, m.numpy())
            for name, value in zip(path.system.constant_names, point.constants.tolist(), strict=True):
                scalars[f"constants/{name}"] = value
        elif isinstance(path, PipelinePath) and m.numel() <= MAX_FLAT_CHARTS:
            scalars |= {f"coefficients/{name}": v for name, v in zip(path.labels, m.flatten().tolist(), strict=True)}
        else:
            file.add_histogram("m", m.numpy(), step)
            scalars |= _further_scalars(path)
        if self.truth is not None:
            scalars["error/m"] = float((m - self.truth).norm()) / (float(self.truth.norm()) or 1.0)
        file.add_scalars(scalars, step)
        if time.monotonic() - self._drawn_at > REDRAW_SECONDS:
            _write_pictures(file, undecided(path, has_ended=False), step)
            self._drawn_at = time.monotonic()

    def _write_coefficients(self, file: EventFile, path: Path, m: np.ndarray) -> None:
        """A coefficient that gets its chart late is given its earlier zeros too."""
        system, step = path.system, len(path) - 1
        is_wanted = m != 0
        if m.size <= MAX_FLAT_CHARTS and not system.effects:
            is_wanted |= np.array(system.searched)
        entering = {(term, state) for term, state in np.argwhere(is_wanted).tolist()} - self._charted
        self._charted |= entering
        if entering:
            zeros = {_coefficient_tag(system, term, state): 0.0 for term, state in sorted(entering)}
            for earlier in range(step):
                file.add_scalars(zeros, earlier)
        file.add_scalars({_coefficient_tag(system, *place): m[place] for place in sorted(self._charted)}, step)

    def _write_end(self, file: EventFile, path: Trace) -> None:
        outcome = "complete" if path.complete else "ended early"
        file.add_text("outcome", verbatim([f"{outcome}, with {len(path)} alphas"]))
        if path.stages:
            file.add_text("search", verbatim(_stage_line(*each) for each in enumerate(path.stages)))
        _write_pictures(file, undecided(path, has_ended=True), len(path))
        if path.points:
            for name, figure in _figures(path, self.truth).items():
                file.add_image(f"figures/{name}", _pixels(figure), len(path) - 1)
        file.close()


def log_answer(log_dir: str | os.PathLike[str], path: Trace, result: AnyResult) -> None:
    """Add the `result` that was chosen from a logged `path`. A failure is only a warning."""
    try:
        from .event_file import EventFile

        answer, file = headline(path, result), EventFile(os.fspath(log_dir) or os.curdir)
        file.add_text(tags.ANSWER, verbatim([answer.summary]))
        numbers = list(answer.numbers.items())[-MAX_FLAT_CHARTS:]
        for step in (0, 1):  # TensorBoard draws nothing for a single point.
            file.add_scalars({f"{tags.NUMBERS}/{name}": value for name, value in numbers}, step)
        cells = {"model": "; ".join(answer.lines), "verdict": answer.status, "method": path.settings.get("method", "")}
        columns = (tags.TERMS, tags.CHOSEN_ALPHA, tags.LOWEST_R2, tags.FINAL_LOSS)
        file.add_table_row(cells, [f"{tags.NUMBERS}/{name}" for name in columns])
        _write_pictures(file, answer, len(path) + 1)
        file.close()
    except Exception as error:
        warnings.warn(f"Cannot write the answer for TensorBoard to {log_dir}: {error}.", RuntimeWarning, stacklevel=2)


def _write_pictures(file: EventFile, answer: Headline, step: int) -> None:
    """A card shows the picture with the highest `step`, so the answer must come after all that stood in for it."""
    file.add_image(tags.CARD, _pixels(answer.card()), step)
    if answer.chart is not None:
        file.add_image(tags.CHART, _pixels(answer.chart_figure()), step)
    for name, figure in answer.figures.items():
        file.add_image(f"{tags.DETAIL}/{name}", _pixels(figure), step)


def _further_scalars(path: Trace) -> dict[str, float]:
    """The last values of a module's other parameters, as far as they were fitted and are single numbers."""
    values, scalars, first = path.points[-1].constants.tolist(), {}, 0
    if isinstance(path, ImplicitPath) and values:
        for name, like in further_parameters(path.task.model).items():
            if like.numel() == 1:
                scalars[f"constants/{name}"] = values[first]
            first += like.numel()
    return scalars


def _coefficient_tag(system: System, term: int, state: int) -> str:
    first_of_term = term * len(system.states)
    if system.effect(first_of_term):
        return f"rates/{system.label(first_of_term)}"
    return f"coefficients of {system.rate_name(system.states[state])}/{system.terms[term]}"


def _figures(path: Trace, truth: Tensor | None) -> dict[str, Figure]:
    if isinstance(path, PipelinePath):
        return {}
    if not isinstance(path, Path):
        return {"parameters": parameter_figure(path)}
    figures = {}
    if not path.system.space:
        figures["solutions"] = solution_figure(path)
    if path.system.terms and truth is not None:
        figures["coefficients"] = coefficient_figure(path, truth)
    return figures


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


def _stage_line(index: int, stage: Stage) -> str:
    line = f"{index}: {stage.library}, {stage.noise} noise, process noise {stage.slack:.3g}, {stage.size} terms"
    line += f", score {stage.score:.6g}"
    if stage.starts:
        line += f", reached by {stage.reached} of {stage.starts} starts"
    return line


def _pixels(figure: Figure) -> np.ndarray:
    """The figure as an image (height, width, 3), made without pyplot and its global state.

    TensorBoard shrinks an image by leaving out pixels, which loses thin strokes unless they are blurred a little.
    """
    from matplotlib.image import imread

    return uniform_filter(imread(io.BytesIO(png(figure)))[..., :3], size=(2, 2, 1)).clip(0, 1)
