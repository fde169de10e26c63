"""Runs from arrays, tensors and lists of them."""

from numbers import Number
from typing import Any

import numpy as np

from ..errors import InputError
from ..names import default_names
from .checks import check_resolution, check_run, is_reversed
from .observations import Observations, Run

_REORDER = "Sort the samples by time; if the time restarts, pass the runs as a list."


def from_arrays(data: Any, t: Any) -> Observations:
    """Pair samples with their times. Either may be one array or a list with one for each run."""
    notes: list[str] = []
    pairs = _pair_runs(data, t, notes)
    runs = tuple(
        _run(values, times, "data" if len(pairs) == 1 else f"data[{i}]", notes)
        for i, (values, times) in enumerate(pairs)
    )
    if len({run.values.shape[1] for run in runs}) > 1:
        shapes = ", ".join(str(run.values.shape) for run in runs)
        raise InputError(f"The runs have shapes {shapes}. Give each the same columns, NaN where unmeasured.")
    names = default_names(runs[0].values.shape[1])
    return Observations(runs, names, names, notes=tuple(notes), named=False)


def as_numbers(array: Any, source: str) -> np.ndarray:
    """A float64 copy of an array, a tensor or nested lists, with NaN for whatever is masked."""
    try:
        array = _without_tensors(array)
        if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "biuf":
            array = np.ma.filled(array.astype(float), np.nan)
        array = np.asarray(array)
        if array.dtype.kind not in "cmM":
            return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"{source} is not a rectangular array of numbers ({error}). Use NaN for a gap.") from None
    if array.dtype.kind == "c":
        raise InputError(f"{source} holds complex values. Give the real part, or both parts as separate columns.")
    raise InputError(f"{source} holds dates or durations. Convert them to numbers, or pass a DataFrame.")


def finite(name: str, values: Any) -> np.ndarray:
    """`as_numbers` for an argument that may have no gaps."""
    array = as_numbers(values, name)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def _without_tensors(array: Any) -> Any:
    if hasattr(array, "detach"):
        tensor = array.detach().cpu()
        return (tensor if tensor.is_complex() else tensor.double()).numpy(force=True)
    if isinstance(array, list | tuple):
        return [_without_tensors(item) for item in array]
    return array


def _holds_sequences(items: Any) -> bool:
    if not isinstance(items, list | tuple) or not items:
        return False
    first = items[0]
    return not isinstance(first, Number | str) and getattr(first, "ndim", hasattr(first, "__len__")) > 0


def _pair_runs(data: Any, t: Any, notes: list[str]) -> list[tuple[Any, Any]]:
    # A nested list of single times is a (T, 1) column, not T runs.
    if _holds_sequences(t) and len(t[0]) > 1:
        count = len(data) if _holds_sequences(data) or getattr(data, "ndim", 0) == 3 else 1
        if count != len(t):
            raise InputError(
                f"data holds {count} run(s) and t holds {len(t)}. Give one t for each run, or one for all."
            )
        return list(zip(data, t, strict=True)) if count > 1 or _holds_sequences(data) else [(data, t[0])]

    count = as_numbers(t, "t").size
    if _holds_sequences(data):
        first = as_numbers(data[0], "data[0]")
        are_rows = first.ndim == 1 and (len(data) == count or isinstance(data[0], list | tuple))
        if not are_rows:
            if first.ndim == 1 and len(data) > 1:
                notes.append(f"Read the list as {len(data)} runs of one column; stack them if they are columns.")
            return [(values, t) for values in data]

    values = as_numbers(data, "data")
    if values.ndim == 3 and values.shape[:2].count(count) == 1:
        batch = values if values.shape[1] == count else values.swapaxes(0, 1)
        notes.append(f"Read data of shape {values.shape} as {len(batch)} run(s) of shape {batch.shape[1:]}.")
        return [(run, t) for run in batch]
    return [(values, t)]


def _run(data: Any, t: Any, source: str, notes: list[str]) -> Run:
    values, times = as_numbers(data, source), as_numbers(t, "t")
    mismatch = InputError(
        f"{source} has shape {values.shape} and t has shape {times.shape}. Give data of shape (T, columns) "
        "and t of shape (T,), or a list of each for several runs."
    )
    if values.ndim not in (1, 2) or times.size not in times.shape or times.size not in values.shape:
        raise mismatch
    if values.ndim == 1:
        values = values[:, None]
    elif len(values) != times.size:
        notes.append(f"Transposed {source} from shape {values.shape}, to have a row for each time.")
        values = np.ascontiguousarray(values.T)
    if values.shape[1] == 0:
        raise mismatch
    run = Run(times.ravel(), values)
    if is_reversed(run.t):
        notes.append(f"{source}: the newest sample comes first, so the samples were reversed.")
        run = Run(run.t[::-1].copy(), run.values[::-1].copy())
    notes += check_resolution(run.t, getattr(t, "dtype", None), source)
    check_run(run, source, lambda row: f"index {row}", _REORDER)
    return run
