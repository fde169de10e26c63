"""Many independent fits at once, through joblib."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs

from .discovery import discover
from .errors import InputError
from .results.result import Result
from .trainer import checked_jobs

Outcome = Result | Exception


def discover_each(
    datasets: Iterable[Any], t: Any = None, *, n_jobs: int | None = None, **options: Any
) -> list[Result | Exception]:
    """Run `discover` on each of several data sets, so that each gets a model of its own.

    Args:
        datasets: the data sets, such as wells, seeds or bootstrap samples. Each is given as to `discover`.
        t: (T,) times that all share. Data with times of their own go in as files, DataFrames or from `observe`.
        n_jobs: as in joblib, whose active backend does the work, be it local processes or a Dask cluster.
        options: those of `discover`.

    Returns:
        For each dataset in order, its result or the error that ended its fit, so that one failure loses no other.
        That holds even if a fit kills its worker, as it may when memory runs out.
    """
    if shared := {"log_dir", "checkpoint"} & set(options):
        raise InputError(f"The fits cannot share a {shared.pop()}. Leave it out, and save each result afterwards.")
    tasks = [delayed(_attempt)(index, data, t, options) for index, data in enumerate(datasets)]
    outcomes = _outcomes(tasks, checked_jobs(n_jobs))
    return [outcomes[index] for index in range(len(tasks))]


def _outcomes(tasks: Sequence[Any], n_jobs: int | None) -> dict[int, Outcome]:
    """A worker's death ends all the tasks under way, and joblib does not say whose it was. So those are tried alone."""
    try:
        parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    except ValueError:  # the backend gives all of its results or none
        parallel = Parallel(n_jobs, batch_size=1)
    outcomes: dict[int, Outcome] = {}
    while len(outcomes) < len(tasks):
        with suppress(Exception):  # the task at fault raises it again below
            for index, outcome in parallel([task for i, task in enumerate(tasks) if i not in outcomes]):
                outcomes[index] = outcome
        # Tasks begin in order, so those that were under way are the first of the unfinished.
        unfinished = [index for index in range(len(tasks)) if index not in outcomes]
        for index in unfinished[: effective_n_jobs(n_jobs)]:
            try:
                outcomes.update(Parallel(n_jobs)([tasks[index]]))
            except Exception as error:
                outcomes[index] = error
    return outcomes


def _attempt(index: int, data: Any, t: Any, options: dict[str, Any]) -> tuple[int, Outcome]:
    try:
        return index, discover(data, t, n_jobs=1, **options)
    except Exception as error:
        return index, error
