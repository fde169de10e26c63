"""Progress on standard error."""

import sys
import time
from collections.abc import Sequence

from tqdm import tqdm

from ..homotopy.loop import Callback
from ..homotopy.path import Trace
from ..names import counted

_SECONDS_BETWEEN_LINES = 10.0  # in a log, which keeps them all


class ProgressBar(Callback):
    """A counter for the stages of a search, if the method has any, and then one for the alphas.

    At a terminal or in a notebook it redraws one line. Anywhere else it writes plain lines, as for a log.
    """

    def __init__(self) -> None:
        self._counter: _Counter | None = None

    def on_stage(self, path: Trace) -> None:
        stage = path.stages[-1]
        if self._counter is None:
            self._counter = _Counter("fit", "start") if stage.starts else _Counter("search", "stage")
        if stage.starts:
            self._counter.show(stage.starts, f"{stage.reached} at the best optimum")
        else:
            self._counter.show(len(path.stages), f"the best model has {counted(stage.size, 'term')}")

    def on_alphas(self, path: Trace, alphas: Sequence[float]) -> None:
        self._close()
        # A given model has been fitted by now, and has no path to follow.
        if not (len(alphas) == 1 and path.stages):
            self._counter = _Counter("path", "alpha", len(alphas))

    def on_point(self, path: Trace) -> None:
        point = path.points[-1]
        counted_among = point.m if point.m.numel() else point.constants
        status = f"alpha {point.alpha:.2g}, {int(counted_among.count_nonzero())} not zero"
        loss = point.diagnostics.get("loss/data")
        if self._counter is not None:
            self._counter.show(len(path), status if loss is None else f"{status}, misfit {loss:.4g}")

    def on_end(self, path: Trace) -> None:
        self._close()

    def _close(self) -> None:
        if self._counter is not None:
            self._counter.close()
            self._counter = None


class _Counter:
    """One phase of a fit. Its steps differ too much in length for any promise of the time left."""

    def __init__(self, name: str, unit: str, total: int = 0) -> None:
        self._name, self._unit, self._total = name, unit, f"/{total}" if total else ""
        self._began = self._written = time.monotonic()
        self._unwritten, self._bar = "", None
        if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
            form = f"{name}: {{n}}{self._total} {unit}s in {{elapsed}}{{postfix}}"
            self._bar = tqdm(file=sys.stderr, bar_format=form)

    def show(self, count: int, status: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(count - self._bar.n)
            return
        elapsed = tqdm.format_interval(time.monotonic() - self._began)
        done = f"{count}{self._total} {self._unit}s" if self._total else counted(count, self._unit)
        self._unwritten = f"{self._name}: {done} in {elapsed}, {status}"
        if time.monotonic() - self._written > _SECONDS_BETWEEN_LINES:
            self._write()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._write()

    def _write(self) -> None:
        if self._unwritten and sys.stderr is not None:
            print(self._unwritten, file=sys.stderr, flush=True)
        self._unwritten, self._written = "", time.monotonic()
