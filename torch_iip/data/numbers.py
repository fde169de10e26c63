"""Columns of cells as numbers, with the decimal mark that the table shows."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .cells import NUMBER, TYPOGRAPHY, Kind, is_missing, kind_of
from .table import Table

_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}(?: ?%)?")
_SIDES = dict.fromkeys("<\u2264\uff1c", -1) | dict.fromkeys(">\u2265\uff1e", 1)
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '%"), ",": str.maketrans("dD,", "ee.", ". '%")}


def read_numbers(table: Table, columns: Sequence[int], decimal: str | None) -> dict[int, np.ndarray]:
    """Each of the columns as (rows,) float64, with NaN where a cell is missing."""
    marks = {column: decimal or _shown_mark(table.columns[column]) for column in columns}
    shown = set(marks.values()) - {None}
    shared = shown.pop() if len(shown) == 1 else None
    return {
        column: _parse(table, column, mark or _assumed_mark(table, column, shared)) for column, mark in marks.items()
    }


def take_off_limits(table: Table, column: int) -> np.ndarray:
    """Turn each cell like <0.1 or >50 into its number. Returns (rows,) -1 for the first kind, +1 for the second."""
    cells, sides = table.columns[column], np.zeros(len(table.rows), np.int8)
    for row, cell in enumerate(cells if cells.dtype == object else ()):
        if (
            isinstance(cell, str)
            and cell[:1] in _SIDES
            and kind_of(limit := cell[1:].removeprefix("=").strip()) is Kind.NUMBER
        ):
            cells[row], sides[row] = limit, _SIDES[cell[0]]
    return sides


def _shown_mark(cells: np.ndarray) -> str | None:
    """The decimal mark of the first cell that reads only one way."""
    for cell in cells if cells.dtype == object else ():
        if isinstance(cell, str) and ("," in cell or "." in cell):
            marks = [mark for mark, number in NUMBER.items() if number.fullmatch(cell.translate(TYPOGRAPHY))]
            if len(marks) == 1:
                return marks[0]
    return None


def _assumed_mark(table: Table, column: int, shared: str | None) -> str:
    cells = table.columns[column]
    for row, cell in enumerate(cells if cells.dtype == object else ()):
        if not isinstance(cell, str) or not _EITHER_WAY.fullmatch(cell.translate(TYPOGRAPHY)):
            continue
        written = "," if "," in cell else "."
        if shared is None and written != table.usual_decimal:
            problem = "may have a decimal mark or a thousands mark. Set the `decimal` option to '.' or ','."
            raise table.error(row, column, problem)
        if shared not in (None, written):
            table.note(
                f"took {written!r} in {cell!r} ({table.place(row)}) to mark thousands, since other columns "
                f"have {shared!r} as their decimal mark."
            )
        break
    return shared or "."


def _parse(table: Table, column: int, mark: str) -> np.ndarray:
    cells = table.columns[column]
    if cells.dtype.kind in "biuf":
        return cells.astype(np.float64)
    if cells.dtype.kind != "O":
        what = "complex. Give the real part" if cells.dtype.kind == "c" else "not a number. Convert it"
        raise table.error(0, column, f"is {what}, or leave the column out with the `columns` option.")

    # Most columns hold only bare numbers, which convert several times faster all at once.
    with suppress(TypeError, ValueError):
        if re.fullmatch(rf"[0-9eE+{mark}-]*", "".join(cells)):
            return np.array([cell.replace(",", ".") or "nan" for cell in cells], dtype=np.float64)

    number, to_python = NUMBER[mark], _TO_PYTHON[mark]
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if not isinstance(cell, str):
            values[row] = cell
        elif number.fullmatch(text := cell if cell.isascii() else cell.translate(TYPOGRAPHY)):
            values[row] = float(text.translate(to_python))
        elif cell[:1] in _SIDES:
            raise table.error(row, column, f"names no limit. Write the number, as in {cell[0]}0{mark}1.")
        elif not is_missing(cell):
            raise table.error(
                row,
                column,
                f"is not a number with {mark!r} as its decimal mark. Correct it, write NA for a missing "
                "value, or choose other columns with the `time` and `columns` options.",
            )
    if any(isinstance(cell, str) and cell.endswith("%") for cell in cells):
        table.note(f"column {table.headers[column]!r} is read in percent, so 50% is 50.")
    return values
