"""Progress on standard error."""

import sys
from collections.abc import Sequence

from tqdm import tqdm

from ..homotopy.loop import Callback
from ..homotopy.path import Trace


class ProgressBar(Callback):
    """A counter for the stages of a search, if the method has any, and then one for the alphas."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def on_stage(self, path: Trace) -> None:
        stage = path.stages[-1]
        if self._bar is None:
            name, unit = ("fit", " starts") if stage.starts else ("search", " stages")
            self._begin(name, unit, total=None)
        if stage.starts:
            new = stage.starts - (path.stages[-2].starts if len(path.stages) > 1 else 0)
            self._advance(f"{stage.reached} at the best, -log likelihood {stage.score / 2:.6g}", new)
        else:
            noise = f"{stage.noise} noise, process noise {stage.slack:.2g}"
            self._advance(f"{stage.library}, {noise}, {stage.size} terms")

    def on_alphas(self, path: Trace, alphas: Sequence[float]) -> None:
        self._begin("path", " alphas", total=len(alphas))

    def on_point(self, path: Trace) -> None:
        point = path.points[-1]
        status = f"alpha {point.alpha:.2g}, {int(point.m.count_nonzero())} terms"
        loss = point.diagnostics.get("loss/data")
        self._advance(status if loss is None else f"{status}, loss {loss:.4g}")

    def on_end(self, path: Trace) -> None:
        self._close()

    def _begin(self, name: str, unit: str, total: int | None) -> None:
        self._close()
        # A log file keeps every redraw, so it gets few.
        interval = 0.1 if sys.stderr.isatty() else 10.0
        # Steps differ too much in length for any promise of the time left.
        form = "{desc}: {n}" + ("/{total}" if total else "") + "{unit} in {elapsed}{postfix}"
        self._bar = tqdm(desc=name, unit=unit, total=total, file=sys.stderr, mininterval=interval, bar_format=form)

    def _advance(self, status: str, count: int = 1) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(count)

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
