"""What every run must satisfy, wherever it came from."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..errors import InputError
from .heuristics import TABLES
from .observations import Observations, Run

# Any two samples lie on a straight line, so they show no dynamics.
MIN_TIMES = 3
# A sum of the squares of larger numbers may overflow.
_LARGEST = 1e150


def check_run(run: Run, source: str, place: Callable[[int], str], reorder: str, fewest: int = MIN_TIMES) -> None:
    """Raise unless the run's times are finite, in order and enough, and no value is infinite.

    Args:
        source: what the messages call the run.
        place: what they call the row at an index.
        reorder: the remedy for times out of order.
        fewest: how many distinct times it needs.
    """
    t = run.t
    if (unknown := np.flatnonzero(~np.isfinite(t))).size:
        row = unknown[0]
        cause = "missing (NaN)" if np.isnan(t[row]) else "infinite"
        raise InputError(f"{source}, {place(row)}: the time is {cause}. Fill it in, or remove the row.")
    if (backward := np.flatnonzero(np.diff(t) < 0)).size:
        row = backward[0] + 1
        raise InputError(
            f"{source}, {place(row)}: the times are out of order, {t[row]:.15g} after {t[row - 1]:.15g}. {reorder}"
        )
    if (infinite := np.isinf(run.values)).any():
        raise InputError(
            f"{source}, {place(infinite.any(1).argmax())}: a value is infinite. Correct it, or mark it as missing "
            "(NaN)."
        )
    count = np.count_nonzero(np.diff(t)) + 1 if len(t) else 0
    if count < fewest:
        raise InputError(
            f"{source} has too few rows: {count} distinct time(s). Give samples at {fewest} or more times."
        )


def observed_columns(runs: Sequence[Run]) -> np.ndarray:
    """(columns,) whether each has a value in some run."""
    return np.any([[not np.isnan(column).all() for column in run.values.T] for run in runs], axis=0)


def check_observed(runs: Sequence[Run], labels: Sequence[str]) -> None:
    """Raise if a column has no value in any run."""
    if not (observed := observed_columns(runs)).all():
        raise InputError(
            f"Every value of column {labels[int(observed.argmin())]!r} is missing. Leave it out of the data "
            "(in a table, with the `columns` option); a state with an equation and no column is hidden."
        )


def check_magnitudes(observations: Observations, names: Iterable[str]) -> None:
    """Raise if a time, or a value in one of the columns with these `names`, is too large for least squares."""
    columns = observations.columns([name for name in names if name in observations.names])
    for run in observations.runs:
        if (furthest := np.abs(run.t).max()) > _LARGEST:
            raise InputError(f"A time of {furthest:.3g} is too large to square. Correct it, or use a larger unit.")
        for row, index in np.argwhere(np.abs(run.values[:, columns]) > _LARGEST)[:1]:
            raise InputError(
                f"Column {observations.labels[columns[index]]!r} holds {run.values[row, columns[index]]:.3g} at the "
                f"time {run.t[row]:.15g}, which is too large to square. If it stands for an overflow, mark it as "
                "missing. Otherwise use a larger unit."
            )


def is_reversed(t: np.ndarray) -> bool:
    """Whether the newest sample comes first, and the times never rise."""
    return bool(len(t) and np.isfinite(t).all() and t[0] > t[-1] and (np.diff(t) <= 0).all())


def check_resolution(t: np.ndarray, dtype: object, source: str) -> list[str]:
    """Raise if the times' original dtype could not tell samples apart; return a note if it barely could."""
    name = str(dtype).lower().removeprefix("torch.")
    bits = {"float32": 23, "float16": 10, "bfloat16": 7}.get(name)
    t = t[np.isfinite(t)]
    if bits is None or t.size < 2 or not t.any():
        return []
    largest = np.abs(t).max()
    resolution, step = 2.0 ** (np.floor(np.log2(largest)) - bits), np.ptp(t) / (t.size - 1)
    message = (
        f"{source}: {name} times near {largest:.3g} have a resolution of {resolution:.3g}, and the mean step "
        f"is {step:.3g}. Make the times in float64, or count them from the first sample."
    )
    if resolution > TABLES.refused_resolution * step:
        raise InputError(message)
    return [message] if resolution > TABLES.noted_resolution * step else []
