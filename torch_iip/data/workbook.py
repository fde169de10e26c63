"""Tables from workbooks: xlsx by openpyxl, xls by xlrd, and ods by Calamine."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from datetime import datetime, timedelta
from functools import cache, partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import iterparse

from .. import private_api
from ..errors import InputError
from . import limits
from .cells import UNCOMPUTED
from .grid import CellGrid
from .heuristics import TABLES
from .options import Options
from .pages import page_table
from .table import Table, as_cell, listing

Rows = dict[int, list]
# Further from the epoch than so many days, a date may leave the range of `datetime`.
_FURTHEST_DAY = 6e5
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Sheet(NamedTuple):
    title: str
    is_visible: bool
    read: Callable[[], Rows]


def read_workbook(
    opened: Callable[..., AbstractContextManager[list[Sheet]]], raw: bytes, source: str, options: Options
) -> Table:
    """The table on the named sheet, or on the only visible sheet that has one."""
    with opened(raw, limits.Budget(source)) as sheets:
        titles, chosen = [sheet.title for sheet in sheets], options.sheet
        if chosen is not None and chosen not in titles:
            raise InputError(f"{source} has no sheet {chosen!r}. Set the `sheet` option from these: {listing(titles)}.")
        wanted = [sheet for sheet in sheets if (sheet.is_visible if chosen is None else sheet.title == chosen)]
        grids = {sheet.title: _grid(sheet.read(), f"{source}, sheet {sheet.title!r}") for sheet in wanted}

    candidates = [title for title, grid in grids.items() if grid.holds_numbers()] or list(grids)[:1]
    if len(candidates) > 1:
        raise InputError(
            f"{source} has tables on several sheets: {listing(candidates)}. Choose with the `sheet` option."
        )
    table = page_table(grids[candidates[0]], options)
    if chosen is None and len(titles) > 1:
        others = [title for title in titles if title != candidates[0]]
        table.note(f"skipped the hidden or tableless sheet(s) {listing(others)}.")
    return table


def _grid(rows: Rows, source: str) -> CellGrid:
    rows = {number: row for number, row in sorted(rows.items()) if any(cell != "" for cell in row)}
    width = max(map(len, rows.values()), default=0)
    limits.check_size(source, width * len(rows), limits.MAX_CELLS, "cells")
    return CellGrid(source, {number: row + [""] * (width - len(row)) for number, row in rows.items()})


def _fill_down(rows: Rows, merged: Iterable[tuple[int, int, int]], budget: limits.Budget) -> Rows:
    """Merged cells as (first row, last row, column from 0). Across the page they are titles, or labels of groups."""
    for top, bottom, column in merged:
        budget.spend(bottom - top)
        if column >= len(rows.get(top, ())):
            continue
        for row in filter(None, map(rows.get, range(top + 1, bottom + 1))):
            row += [""] * (column + 1 - len(row))
            row[column] = rows[top][column]
    return rows


def _duration(days: float) -> str:
    seconds, nanoseconds = divmod(round(days * 86_400e9), 10**9)
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{nanoseconds:09}"


def _moment(serial: float, form: str, epoch: datetime) -> str:
    """A number of days that is shown in the `form` of a date or a time. The libraries round it to milliseconds."""
    letters = re.sub(r'"[^"]*"|\\.|\[[^hms].*?\]', "", form.lower())
    if "y" not in letters and re.search("[hs]", letters) and 0 <= serial < TABLES.max_duration_days:
        return _duration(serial)
    days = serial
    if serial < 60 and epoch.year < 1904:
        days += 1  # Excel's calendar has a 29th of February in 1900, which is its day 60.
    if not abs(days) < _FURTHEST_DAY:
        return "#VALUE!"
    return str(epoch + timedelta(microseconds=round(days * 86_400e6, -1)))


@contextmanager
def xlsx(raw: bytes, budget: limits.Budget) -> Iterator[list[Sheet]]:
    import openpyxl  # Each library is slow to import, and most data are not workbooks.

    with warnings.catch_warnings():
        # Its warnings are about styles and extensions, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
            pages = book.worksheets
            yield [Sheet(p.title, p.sheet_state == "visible", partial(_xlsx_rows, p, budget)) for p in pages]


def _xlsx_rows(page: Any, budget: limits.Budget) -> Rows:
    """By openpyxl's own parser, since its rows show neither merged cells nor formulas that have no value."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.styles.numbers import is_date_format

    formula_tag = private_api.FORMULA_TAG

    @cache
    def date_form(style: int) -> str | None:
        form = ReadOnlyCell(page, 1, 1, None, style_id=style).number_format
        return form if is_date_format(form) else None

    class CellParser(private_api.SheetParser):
        def parse_cell(self, element: Any) -> tuple[int, Any]:
            cell = super().parse_cell(element)
            value = cell["value"]
            if value is None and element.get("t") != "str" and element.find(formula_tag) is not None:
                value = UNCOMPUTED
            elif value is not None and cell["data_type"] == "n" and (form := date_form(cell["style_id"])):
                value = _moment(value, form, page.parent.epoch)
            return cell["column"] - 1, as_cell(value)

    rows = {}
    with private_api.open_sheet(page) as stream:
        parser = CellParser(stream, private_api.shared_strings(page), data_only=True)
        for number, cells in parser.parse():
            filled = {column: cell for column, cell in cells if cell != ""}
            budget.spend(len(cells) + 1 + (width := max(filled, default=-1) + 1) - len(filled))
            rows[number] = [filled.get(column, "") for column in range(width)]
    merged = parser.merged_cells.mergeCell if parser.merged_cells else ()
    return _fill_down(rows, ((each.min_row, each.max_row, each.min_col - 1) for each in merged), budget)


@contextmanager
def xls(raw: bytes, budget: limits.Budget) -> Iterator[list[Sheet]]:
    import xlrd

    def cell_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            form = book.format_map[book.xf_list[cell.xf_index].format_key].format_str or "y"
            return _moment(cell.value, form, datetime(1904, 1, 1) if book.datemode else datetime(1899, 12, 30))
        return as_cell(xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value)

    def rows_of(page: Any) -> Rows:
        budget.spend(page.nrows * page.ncols)
        rows = {number: list(map(cell_of, row)) for number, row in enumerate(page.get_rows(), 1)}
        return _fill_down(rows, ((top + 1, bottom, left) for top, bottom, left, _ in page.merged_cells), budget)

    with xlrd.open_workbook(None, io.StringIO(), file_contents=raw, formatting_info=True, ragged_rows=True) as book:
        yield [Sheet(page.name, not page.visibility, partial(rows_of, page)) for page in book.sheets()]


@contextmanager
def ods(raw: bytes, budget: limits.Budget) -> Iterator[list[Sheet]]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    def rows_of(title: str) -> Rows:
        cells = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        return {number: [_ods_cell(cell) for cell in row] for number, row in enumerate(cells, 1)}

    _count_ods(raw, budget)
    with CalamineWorkbook.from_filelike(io.BytesIO(raw)) as book:
        yield [
            Sheet(page.name, page.visible == SheetVisibleEnum.Visible, partial(rows_of, page.name))
            for page in book.sheets_metadata
        ]


def _ods_cell(cell: Any) -> Any:
    """Calamine passes on as text a duration of a day or more."""
    if isinstance(cell, str) and (parts := re.fullmatch(r"PT(\d{1,9})H(\d\d?)M(\d\d?(?:\.\d+)?)S", cell)):
        cell = timedelta(hours=int(parts[1]), minutes=int(parts[2]), seconds=float(parts[3]))
    return _duration(cell / timedelta(1)) if isinstance(cell, timedelta) else as_cell(cell)


def _count_ods(raw: bytes, budget: limits.Budget) -> None:
    """A few bytes can repeat a cell a billion times, and Calamine would make room for them all."""
    row = column = height = width = 0
    is_row_filled = False
    with zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open("content.xml") as stream:
        for _, element in iterparse(stream):
            if element.tag.endswith("table-cell"):
                column += int(element.get(f"{_ODS}number-columns-repeated", 1))
                if len(element) or any("value" in name for name in element.attrib):
                    width, is_row_filled = max(width, column), True
            elif element.tag == f"{_ODS}table-row":
                row, column = row + int(element.get(f"{_ODS}number-rows-repeated", 1)), 0
                if is_row_filled:
                    height, is_row_filled = row, False
                element.clear()
            elif element.tag == f"{_ODS}table":
                budget.spend(width * height)
                row = height = width = 0
