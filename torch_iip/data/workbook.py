"""Tables from xlsx workbooks."""

import io
import warnings
from contextlib import closing
from typing import Any

from ..errors import InputError
from . import limits
from .layout import Grid, find_table
from .table import Table, as_cell, listing


def read_workbook(raw: bytes, source: str, sheet: str | None) -> Table:
    """The table on the named sheet, or on the only visible sheet that has one."""
    import openpyxl  # Slow to import, and most data are not workbooks.

    with warnings.catch_warnings():
        # Its warnings are about styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
            titles = [page.title for page in book.worksheets]
            if sheet is not None and sheet not in titles:
                raise InputError(
                    f"{source} has no sheet {sheet!r}. Set the `sheet` option from these: {listing(titles)}."
                )
            visible = [page.title for page in book.worksheets if page.sheet_state == "visible"]
            grids = {title: _grid(book[title], source) for title in (visible if sheet is None else [sheet])}

    candidates = [title for title, grid in grids.items() if grid.holds_numbers()] or list(grids)[:1]
    if len(candidates) > 1:
        raise InputError(
            f"{source} has tables on several sheets: {listing(candidates)}. Choose with the `sheet` option."
        )
    table = find_table(grids[candidates[0]])
    if sheet is None and len(titles) > 1:
        others = [title for title in titles if title != candidates[0]]
        table.note(f"skipped the hidden or tableless sheet(s) {listing(others)}.")
    return table


def _grid(page: Any, source: str) -> Grid:
    page.reset_dimensions()  # Some programs declare a wrong size.
    rows, cells = {}, 0
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        cells += len(row) + 1
        limits.check_size(source, cells, limits.MAX_CELLS, "cells")
        if any(value is not None for value in row):
            rows[number] = [as_cell(value) for value in row]
    width = max(map(len, rows.values()), default=0)
    limits.check_size(source, width * len(rows), limits.MAX_CELLS, "cells")
    rows = {number: row + [""] * (width - len(row)) for number, row in rows.items()}
    return Grid(f"{source}, sheet {page.title!r}", rows)
