"""Tables from files of arrays: npy, npz and mat. Nothing is unpickled."""

import io
import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..names import default_names
from . import limits
from .roles import names_time
from .table import Table, as_cell, listing


def numpy_variables(raw: bytes) -> dict[str, Any]:
    loaded = np.load(io.BytesIO(raw), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return {"data": loaded}
    with loaded:
        return dict(loaded)


def mat_variables(raw: bytes, source: str) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat  # Slow to import, and most data are not from MATLAB.

    cells = sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(raw)))
    limits.check_size(source, cells, limits.MAX_CELLS, "cells")
    variables: dict[str, Any] = {}
    for name, value in loadmat(io.BytesIO(raw), simplify_cells=True).items():
        if not name.startswith("__"):
            fields = value if isinstance(value, dict) else {name: value}
            variables |= {f"{name}.{key}" if key in variables else key: fields[key] for key in fields}
    return variables


def variables_table(variables: dict[str, Any], source: str, time: str | int | None) -> Table:
    arrays: dict[str, np.ndarray] = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray):
            fields = {key: value[key] for key in value.dtype.names} if value.dtype.names else {name: value}
            arrays |= {key: array.squeeze() for key, array in fields.items()}
    arrays = {name: a for name, a in arrays.items() if a.ndim in (1, 2) and a.size and a.dtype.kind != "O"}
    vectors = [name for name, array in arrays.items() if array.ndim == 1]
    clock = time if time in vectors else next(filter(names_time, vectors), None)

    if len(arrays) == 1 and not vectors:
        table, used = _from_matrix(next(iter(arrays.values())), source), list(arrays)
    elif clock is not None:
        table, used = _from_named(arrays, str(clock), source)
    else:
        shapes = [f"{name} {getattr(value, 'shape', ())}" for name, value in variables.items()]
        raise InputError(
            f"{source} holds {listing(shapes) or 'nothing'}, with no vector of times. Name it with the "
            "`time` option, or save one matrix whose first column is the time."
        )
    if skipped := [name for name, value in variables.items() if name not in used and not _has_fields(value)]:
        table.note(f"left out {listing(skipped)}, which do(es) not have a value for each time.")
    return table


def _has_fields(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(value.dtype.names)


def _from_matrix(matrix: np.ndarray, source: str) -> Table:
    # A wide matrix whose first row rises, while its first column does not, has its times in that row.
    rises = [bool((line[1:] >= line[:-1]).all()) for line in (matrix[0], matrix[:, 0])]
    wide = matrix.shape[1] > len(matrix) and rises[0] and (not rises[1] or matrix.shape[1] > 5 * len(matrix))
    columns = [_cells(column) for column in (matrix if wide else matrix.T)]
    headers = [str(i + 1) for i in range(len(columns))]
    table = Table(source, headers, columns, np.arange(len(columns[0])) + 1, named=False)
    if wide:
        table.note(f"transposed the array from shape {matrix.shape}, to have a row for each time.")
    return table


def _from_named(arrays: dict[str, np.ndarray], clock: str, source: str) -> tuple[Table, list[str]]:
    count = len(arrays[clock])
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
