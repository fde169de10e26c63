"""How the starts are shared out: how many make a batch, how much work each may take, and on which workers.

Work is in the nominal seconds of `meter.py`, so nothing here depends on the machine.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from ..meter import metered
from .archive import Archive, LocalMinimum, from_arrays, to_arrays
from .options import MULTISTART

Job = Callable[[], list[LocalMinimum]]
Arrays = dict[str, np.ndarray]
# Runs one batch and records it, or replays it from a checkpoint.
Remember = Callable[[Callable[[], Arrays]], Arrays]


@dataclass(frozen=True)
class Batches:
    """For descents whose steps cost `step_seconds` each, on joblib's `n_jobs` workers."""

    step_seconds: float
    n_jobs: int | None
    remember: Remember | None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"remember": None}  # a worker keeps no checkpoint

    @property
    def is_expensive(self) -> bool:
        return self.step_seconds > MULTISTART.expensive_step

    @property
    def is_very_expensive(self) -> bool:
        return self.step_seconds > MULTISTART.very_expensive_step

    def size(self, archive: Archive, effort: float, least: int) -> int:
        """Batches grow from the `least` with the search, but none takes over a quarter of the work that is left."""
        if archive.tried:
            each = archive.seconds / archive.tried
        else:
            each = min(MULTISTART.typical_steps * self.step_seconds, _limit_of_one_start(effort))
        left = effort * MULTISTART.budget - archive.seconds
        affordable_pairs = int(left / max(each, 1e-9) / 8)
        wanted = max(least, archive.tried // 4)
        return max(min(wanted, 2 * affordable_pairs), 2)

    def run(self, jobs: Sequence[Job], effort: float, spent: float = 0.0) -> tuple[list[LocalMinimum], float]:
        """The minima that the jobs find, and the work that they took. `spent` is that of the batches before."""

        def compute() -> Arrays:
            # A compiled model frees the interpreter's lock, so threads will do where it has most of the work.
            prefer = "processes" if spent > MULTISTART.worth_processes and not self.is_expensive else "threads"
            workers = Parallel(self.n_jobs or get_active_backend()[1] or -1, prefer=prefer, max_nbytes=None)
            done = workers(delayed(_within)(job, _limit_of_one_start(effort)) for job in jobs)
            seconds = np.array(sum(seconds for _, seconds in done))
            return to_arrays([minimum for minima, _ in done for minimum in minima]) | {"seconds": seconds}

        arrays = self.remember(compute) if self.remember else compute()
        return from_arrays(arrays), float(arrays["seconds"])


def _limit_of_one_start(effort: float) -> float:
    return MULTISTART.share_for_one_start * MULTISTART.budget * effort


@np.errstate(all="ignore")  # A worker does not inherit the caller's setting, and poor starts overflow.
def _within(job: Job, seconds: float) -> tuple[list[LocalMinimum], float]:
    with metered(seconds) as meter:
        return job(), meter.seconds
