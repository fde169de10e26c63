"""How the starts are shared out: how many make a round, how much work each may take, and on which workers.

Work is in the nominal seconds of `meter.py`, so nothing here depends on the machine.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from ..homotopy.journal import Entry
from ..meter import metered
from .archive import Archive, Optimum, from_arrays, to_arrays

ROUND = 16
# All starts together may take so much work, and one of them this share of it.
SECONDS, _SHARE = 600.0, 0.04
# A step that costs the first spends most of it in the solver. Of one that costs the second, few can be afforded.
_DEAR, _VERY_DEAR = 0.03, 0.2
# Past so much work, the time that processes take to start is well spent.
_WORTH_PROCESSES = 10.0

Job = Callable[[], list[Optimum]]


@dataclass(frozen=True)
class Batches:
    """For descents whose steps cost `step_seconds` each.

    Attributes:
        n_jobs: for joblib.
        remember: runs one round, or replays it from disk.
    """

    step_seconds: float
    n_jobs: int | None
    remember: Callable[[Callable[[], Entry]], Entry]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"remember": None}  # a worker keeps no journal

    @property
    def is_dear(self) -> bool:
        return self.step_seconds > _DEAR

    @property
    def is_very_dear(self) -> bool:
        return self.step_seconds > _VERY_DEAR

    def size(self, tally: Archive, effort: float) -> int:
        """Rounds grow with the search, but none takes over a quarter of the work that is left."""
        each = tally.seconds / tally.tried if tally.tried else min(100 * self.step_seconds, _SHARE * SECONDS * effort)
        affordable = 2 * int((effort * SECONDS - tally.seconds) / max(each, 1e-9) / 8)
        return max(min(max(ROUND, tally.tried // 4), affordable), 2)

    def run(self, jobs: Sequence[Job], effort: float, so_far: float = 0.0) -> tuple[list[Optimum], float]:
        """The optima, and the work that they took."""

        def compute() -> Entry:
            # The solver frees the interpreter's lock, so threads will do where it has most of the work.
            prefer = "processes" if so_far > _WORTH_PROCESSES and not self.is_dear else "threads"
            workers = Parallel(self.n_jobs or get_active_backend()[1] or -1, prefer=prefer, max_nbytes=None)
            done = workers(delayed(_within)(job, _SHARE * SECONDS * effort) for job in jobs)
            seconds = np.array(sum(seconds for _, seconds in done))
            return to_arrays([optimum for optima, _ in done for optimum in optima]) | {"seconds": seconds}

        entry = self.remember(compute)
        return from_arrays(entry), float(entry["seconds"])


def _within(job: Job, seconds: float) -> tuple[list[Optimum], float]:
    with metered(seconds) as meter:
        return job(), meter.seconds
