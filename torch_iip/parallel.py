"""Many independent fits at once, through joblib."""

from collections.abc import Iterable
from typing import Any

from joblib import Parallel, delayed

from .discovery import discover
from .errors import InputError
from .results.result import Result
from .trainer import checked_jobs


def discover_each(
    datasets: Iterable[Any], t: Any = None, *, n_jobs: int | None = None, **options: Any
) -> list[Result | Exception]:
    """`discover` on each of `datasets`, such as subjects, seeds or bootstrap samples, for a model of its own.

    Args:
        t: (T,) times that all share. Data with times of their own go in as files, DataFrames or from `observe`.
        n_jobs: as in joblib, whose active backend does the work, be it local processes or a Dask cluster.
        options: those of `discover`.

    Returns:
        For each dataset in order, its result or the error that ended its fit, so that one failure loses no other.
    """
    if shared := {"log_dir", "checkpoint"} & set(options):
        raise InputError(f"The fits cannot share a {shared.pop()}. Leave it out, and save each result afterwards.")
    return Parallel(checked_jobs(n_jobs))(delayed(_attempt)(data, t, options) for data in datasets)


def _attempt(data: Any, t: Any, options: dict[str, Any]) -> Result | Exception:
    try:
        return discover(data, t, n_jobs=1, **options)
    except Exception as error:
        return error
