"""Columns of cells as numbers, with the decimal mark that the table shows."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..names import identifiers
from .cells import BELOW_LIMIT, NUMBER, SIDES, TYPOGRAPHY, UNCOMPUTED, CellKind, is_missing, kind_of
from .table import Table

_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}(?: ?%)?")
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '%"), ",": str.maketrans("dD,", "ee.", ". '%")}


def read_numbers(table: Table, columns: Sequence[int], decimal: str | None) -> dict[int, np.ndarray]:
    """Each of the columns as (rows,) float64, with NaN where a cell is missing."""
    marks = {column: decimal or shown_mark(table.columns[column]) for column in columns}
    shown = set(marks.values()) - {None}
    shared = shown.pop() if len(shown) == 1 else None
    return {
        column: _parse(table, column, mark or _assumed_mark(table, column, shared)) for column, mark in marks.items()
    }


def take_off_limits(table: Table, column: int, limits: dict[str, float]) -> np.ndarray:
    """Turn each cell like <0.1 or >50 into its number. Returns (rows,) -1 for the first kind, +1 for the second."""
    cells, sides, header = table.columns[column], np.zeros(len(table.rows), np.int8), table.headers[column]
    if cells.dtype != object:
        return sides
    name = identifiers([header])[0]
    limit = next((limits[key] for key in (header, name, "") if key in limits), None)
    for row, cell in enumerate(cells):
        if not isinstance(cell, str) or cell[:1].isdigit():
            continue
        if BELOW_LIMIT.fullmatch(cell):
            if limit is None:
                remedy = f"Give it with the `limit` option, as a number or for each column ('{name}=0.05')"
                raise table.error(row, column, f"needs the limit of quantification. {remedy}, or write <0.05.")
            cells[row], sides[row] = limit, -1
        elif cell[:1] in SIDES and kind_of(cell) is CellKind.NUMBER:
            cells[row], sides[row] = cell[1:].lstrip("= "), SIDES[cell[0]]
    return sides


def shown_mark(cells: np.ndarray) -> str | None:
    """The decimal mark of the first cell that reads only one way."""
    if cells.dtype != object:
        return None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            marks = [mark for mark, number in NUMBER.items() if number.fullmatch(cell.translate(TYPOGRAPHY))]
            if len(marks) == 1:
                return marks[0]
    return None


def _assumed_mark(table: Table, column: int, shared: str | None) -> str:
    cells = table.columns[column]
    if cells.dtype != object:
        return shared or "."
    for row, cell in enumerate(cells):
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
        return cells.astype(np.float64, copy=False)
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
        elif cell == UNCOMPUTED:
            problem = "stands for a formula with no value: the sheet was never calculated."
            raise table.error(row, column, f"{problem} Open it in a spreadsheet program, and save it again.")
        elif cell[:1] in SIDES:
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
