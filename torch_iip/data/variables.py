"""Tables from files of arrays: npy, npz, mat and HDF5. Nothing is unpickled."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..names import default_names, identifiers
from . import limits
from .heuristics import TABLES
from .options import Key, Options
from .roles import names_time
from .steps import add_times, sampling_in
from .table import Table, as_cell, from_frame, listing

_GENERIC = re.compile(r"(?i)values?|data|signal")


def numpy_variables(raw: bytes) -> dict[str, Any]:
    loaded = np.load(io.BytesIO(raw), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return {"data": loaded}
    with loaded:
        return dict(loaded)


def flattened(variables: dict[str, Any]) -> dict[str, Any]:
    """Each leaf under its own name, or where that is taken, under its path."""
    leaves = list(_leaves(variables))
    counts = Counter(path[-1] for path, _ in leaves)
    return {path[-1] if counts[path[-1]] == 1 else ".".join(path): value for path, value in leaves}


def _children(value: Any, name: str) -> dict[str, Any] | None:
    """Those of a struct, or of an array of structs."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        return {f"{name}{number}": item for number, item in enumerate(value, 1)}
    return value if isinstance(value, dict) else None


def _leaves(variables: dict[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    label = variables.get("label")
    for name, value in variables.items():
        if (children := _children(value, name)) is not None:
            yield from _leaves(children, (*path, name))
        else:  # Simulink keeps each signal's name beside its values.
            yield (*path, label if name == "values" and isinstance(label, str) and label else name), value


def _records(variables: dict[str, Any], time: Key | None, name: str = "") -> list[tuple[str, dict[str, Any]]]:
    """The structs that have their own times, by name. Each is without any such struct within it."""
    inner = {key: _records(_children(value, key) or {}, time, key) for key, value in variables.items()}
    own = {key: value for key, value in variables.items() if not inner[key]}
    is_timed = any((key == time or names_time(key)) and getattr(x, "ndim", 0) == 1 for key, x in own.items())
    nested = [record for records in inner.values() for record in records]
    return [(name, own), *nested] if is_timed else nested


def variables_table(variables: dict[str, Any], source: str, options: Options) -> Table:
    """Several structs with times of their own are runs if they hold the same quantities, and otherwise one run."""
    records = [(name, flattened(record)) for name, record in _records(variables, options.time)]
    records = [(name, record) for name, record in records if len(_arrays(record)) > 1]
    if len(records) < 2:
        return _table(records[0][1] if records else flattened(variables), source, options)
    tables = [_table(record, source, options) for _, record in records]
    clock, names = options.time or "t", identifiers([name or "top" for name, _ in records])
    frames = [
        pd.DataFrame(dict(zip(table.headers, table.columns, strict=True))).rename(
            columns={_clock(_arrays(record), options.time): clock}
        )
        for table, (_, record) in zip(tables, records, strict=True)
    ]
    quantities, sizes = [set(frame.columns) - {clock} for frame in frames], [len(frame) for frame in frames]
    if all(len(own) == 1 and _GENERIC.fullmatch(*own) for own in quantities):
        frames = [f.rename(columns={own.pop(): name}) for f, own, name in zip(frames, quantities, names, strict=True)]
    limits.check_size(source, sum(sizes) * len(set().union(*frames)), limits.MAX_CELLS, "cells")
    table, parts = from_frame(pd.concat(frames, ignore_index=True), source), np.repeat(range(len(frames)), sizes)
    table.rows = np.concatenate([each.rows for each in tables])
    table.notes = list(dict.fromkeys(note for each in tables for note in each.notes))
    if len(table.headers) - 1 < sum(frame.shape[1] - 1 for frame in frames):
        return replace(table, headers=["run", *table.headers], columns=[np.array(names, object)[parts], *table.columns])
    table.note(f"joined {listing(names)}, each at its own times.")
    return replace(table, parts=parts)


def _arrays(variables: dict[str, Any]) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray):
            fields = {key: value[key] for key in value.dtype.names} if value.dtype.names else {name: value}
            arrays |= {key: array.squeeze() for key, array in fields.items()}
    return {name: a for name, a in arrays.items() if a.ndim in (1, 2) and a.size and a.dtype.kind != "O"}


def _clock(arrays: dict[str, np.ndarray], time: Key | None) -> Key | None:
    vectors = [name for name, array in arrays.items() if array.ndim == 1]
    return time if time in vectors else next(filter(names_time, vectors), None)


def _table(variables: dict[str, Any], source: str, options: Options) -> Table:
    arrays = _arrays(variables)
    clock, vectors = _clock(arrays, options.time), [name for name, array in arrays.items() if array.ndim == 1]
    scalars = [
        f"{name} {value}"
        for name, value in variables.items()
        if isinstance(value, Real) or getattr(value, "ndim", 1) == 0
    ]
    sampling = None if options.step or options.time else sampling_in(scalars)
    if len(arrays) == 1 and not vectors:
        table, used = _from_matrix(next(iter(arrays.values())), source), list(arrays)
        if sampling:
            add_times(table, sampling, is_given=False)
    elif clock is not None:
        table, used = _from_named(arrays, str(clock), source)
    elif arrays and (sampling or options.step):
        table, used = _from_named(arrays, max(arrays, key=lambda name: max(arrays[name].shape)), source)
        if sampling:
            add_times(table, sampling, is_given=True)
    else:
        shapes = [f"{name} {getattr(value, 'shape', ())}" for name, value in variables.items()]
        raise InputError(
            f"{source} holds {listing(shapes) or 'nothing'}, with no vector of times. Name it with the "
            "`time` option, give the `step`, or save one matrix whose first column is the time."
        )
    if skipped := [name for name, value in variables.items() if name not in used and not _has_fields(value)]:
        table.note(f"left out {listing(skipped)}, which do(es) not have a value for each time.")
    return table


def _has_fields(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(value.dtype.names)


def _from_matrix(matrix: np.ndarray, source: str) -> Table:
    # A wide matrix whose first row rises, while its first column does not, has its times in that row.
    row_rises, column_rises = (bool((line[1:] >= line[:-1]).all()) for line in (matrix[0], matrix[:, 0]))
    height, width = matrix.shape[:2]
    wide = width > height and row_rises and (not column_rises or width > TABLES.wide_ratio * height)
    columns = [_cells(column) for column in (matrix if wide else matrix.T)]
    headers = [str(i + 1) for i in range(len(columns))]
    table = Table(source, headers, columns, np.arange(len(columns[0])) + 1, named=False)
    if wide:
        table.note(f"transposed the array from shape {matrix.shape}, to have a row for each time.")
    return table


def _from_named(arrays: dict[str, np.ndarray], clock: str, source: str) -> tuple[Table, list[str]]:
    count = max(arrays[clock].shape)
    used = [name for name, array in arrays.items() if count in array.shape]
    headers, columns = [], []
    for name in used:
        array = arrays[name]
        if array.ndim == 1:
            headers.append(name)
            columns.append(array)
        else:
            block = array.T if len(array) == count else array
            numbered = [f"{name}{i}" for i in range(len(block))]
            headers += default_names(len(block)) if len(used) == 2 else numbered
            columns += list(block)
    return Table(source, headers, [_cells(column) for column in columns], np.arange(count) + 1), used


def _cells(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "SU":
        return np.array([as_cell(text) for text in column.astype(str)], dtype=object)
    return column
