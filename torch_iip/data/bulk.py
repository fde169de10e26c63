"""The body of a long, clean text file, read by Arrow once its two ends have shown the layout."""

import io
import re
from dataclasses import replace

import numpy as np

from .cells import MISSING, is_comment, is_missing
from .numbers import shown_mark
from .table import Table
from .text import SPACES

_ISO_MOMENT = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?)?")
_GAPS = sorted({spell(word) for word in MISSING for spell in (str.lower, str.upper, str.title)} | {"NaN"})


def with_body(sample: Table, body: memoryview, delimiter: str, decimal: str | None) -> Table | None:
    """`sample`, with all the rows of `body` for its own. None if any of them needs a closer look."""
    marks = {decimal} if decimal else set(map(shown_mark, sample.columns)) - {None} or {sample.usual_decimal}
    if len(marks) > 1 or (mark := marks.pop()) is None:
        return None
    types = {place: _type(cells, mark) for place, cells in zip(sample.places, sample.columns, strict=True)}
    try:
        columns = _words(body, types) if delimiter == SPACES else _fields(body, types, delimiter, mark)
    except (ValueError, ModuleNotFoundError):  # Arrow's errors are of the first kind, and Arrow is optional.
        return None
    rows = np.arange(sample.rows[0], sample.rows[-1] + 1)
    return replace(sample, columns=columns, rows=rows) if {len(cells) for cells in columns} == {len(rows)} else None


def _type(cells: np.ndarray, mark: str) -> str:
    present = [cell for cell in cells if not is_missing(cell)]
    # A label like 007 stays as it is written.
    number = re.compile(rf"[+-]?(?!0\d)\d*[{mark}]?\d*(?:[eE][+-]?\d+)?")
    if present and all(map(number.fullmatch, present)):
        return "float64"
    return "timestamp[us]" if present and all(map(_ISO_MOMENT.fullmatch, present)) else "string"


def _words(body: memoryview, types: dict[int, str]) -> list[np.ndarray]:
    if set(types.values()) != {"float64"}:
        raise ValueError
    return list(np.loadtxt(io.BytesIO(body), comments=None, ndmin=2).T)


def _fields(body: memoryview, types: dict[int, str], delimiter: str, mark: str) -> list[np.ndarray]:
    import pyarrow as pa  # Slow to import, and most files are short.
    from pyarrow import compute, csv

    named = {f"f{place}": pa.type_for_alias(name) for place, name in types.items()}
    table = csv.read_csv(
        pa.BufferReader(body),
        csv.ReadOptions(autogenerate_column_names=True),
        csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=named, null_values=_GAPS, decimal_point=mark),
    )
    if any(table[name].null_count < len(table) for name in table.column_names if name not in named):
        raise ValueError("A column that seemed empty is not.")
    numbers = [table[name].is_null().to_numpy() for name in named if named[name] == pa.float64()]
    if np.all(numbers, 0).any():
        raise ValueError("A row may be empty.")
    columns = []
    for name in named:
        cells = table[name] if name in table.column_names else pa.chunked_array([pa.repeat("", len(table))])
        if cells.type == pa.string():
            cells = compute.dictionary_encode(cells).combine_chunks()
            texts = [text.strip() for text in cells.dictionary.to_pylist()]
            if name == "f0" and any(map(is_comment, texts)):
                raise ValueError("A row is a comment.")
            columns.append(np.array(texts, object)[cells.indices.to_numpy()])
        else:
            columns.append(cells.to_numpy())
    return columns
