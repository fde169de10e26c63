"""Finding the table on a page: its header and body, among titles, comments, units and footers."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice, pairwise

import numpy as np

from ..errors import InputError
from . import limits
from .cells import Kind, is_missing, kind_of
from .checks import MIN_TIMES
from .roles import names_time
from .table import INDEX, Table, excerpt

_COMMENT_MARKS = ("#", "%", "//")
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|median|std|sd|min|max|count", re.IGNORECASE)
_SIMPLE_UNIT = (
    r"(?:[kcmn\u00b5\u03bcu]?(?:m|s|g|l|L|mol|M|V|A|N|Pa|Hz|W|J|K|rad)|sec|min|h|hr|d|yr|deg|ppm|%|-"
    r"|\u00b0[CF]?|(?:second|minute|hour|day|week|month|year|thousand|count|unit)s?)(?:\^?-?\d|[\u00b2\u00b3])?"
)
_UNIT = re.compile(rf"[(\[].*[)\]]|{_SIMPLE_UNIT}(?:[/* ]{_SIMPLE_UNIT})*")
_SAMPLE = 1000


@dataclass
class Grid:
    """The cells of a text file or a sheet.

    Attributes:
        rows: the cells of each row, by its number on the page.
        marks_gaps: False for whitespace tables, where an empty cell leaves no trace.
    """

    source: str
    rows: dict[int, list]
    row_word: str = "row"
    marks_gaps: bool = True
    usual_decimal: str | None = "."
    notes: list[str] = field(default_factory=list)

    def quote(self, number: int) -> str:
        cells = " ".join(str(cell) for cell in self.rows[number] if cell != "")
        return f"{self.row_word} {number} ({excerpt(cells)})"

    def holds_numbers(self) -> bool:
        """Whether there are enough rows of values to be a table rather than a cover page."""
        rows = islice(self.rows.values(), _SAMPLE)
        return sum(sum(kind_of(cell).is_value for cell in row) > 1 for row in rows) >= MIN_TIMES

    def note_skipped(self, numbers: list[int], what: str) -> None:
        if numbers:
            more = f" and {len(numbers) - 1} more" if len(numbers) > 1 else ""
            self.notes.append(f"{self.source}: skipped {what}, {self.quote(numbers[0])}{more}.")


def find_table(grid: Grid) -> Table:
    """Cut the table out of the grid, with a note on each part left out that is not empty."""
    filled = [number for number, row in grid.rows.items() if row.count("") < len(row)]
    comments = {number for number in filled if _is_comment(grid.rows[number][0])}
    content = [number for number in filled if number not in comments]
    kinds = {number: [kind_of(cell) for cell in grid.rows[number]] for number in islice(content, _SAMPLE)}
    valued = _value_columns(kinds)
    if not valued:
        raise InputError(
            f"{grid.source} holds no table of numbers. Give a column of times and one or more of values, "
            "with a row for each time."
        )

    start = _first_data_row(kinds, valued)
    heading = _heading(grid, [number for number in filled if number < start], comments, valued)
    if not heading:
        start = min(start, next((n for n in kinds if sum(k.is_value for k in kinds[n]) > 1), start))
    body = [number for number in content if number > (heading[-1] if heading else start - 1)]
    footer: list[int] = []
    while len(body) > 1 and _is_footer(grid.rows[body[-1]], valued):
        footer.insert(0, body.pop())
    titles = [grid.rows[number] for number in heading]
    repeats = {number for number in body if grid.rows[number] in titles}

    grid.note_skipped([n for n in content if n < body[0] and n not in heading], "text above the table")
    grid.note_skipped(sorted(comments - set(heading)), "comments")
    grid.note_skipped(sorted(repeats), "repeats of the header")
    grid.note_skipped(footer, "text below the table")
    return _table(grid, heading, [number for number in body if number not in repeats])


def _is_comment(cell: object) -> bool:
    # Spreadsheet errors such as #DIV/0! start like comments, but their rows hold data.
    marked = isinstance(cell, str) and cell.startswith(_COMMENT_MARKS) and not is_missing(cell)
    return marked and not re.fullmatch(r"#[A-Z/0]+[!?]", str(cell))


def _at(row: list, columns: list[int]) -> list:
    return [row[column] if column < len(row) else "" for column in columns]


def _value_columns(kinds: dict[int, list[Kind]]) -> list[int]:
    """The columns that hold values in the rows with the commonest pattern of text."""
    rows = [row for row in kinds.values() if sum(kind.is_value for kind in row) > 1]
    rows = rows or [row for row in kinds.values() if any(kind.is_value for kind in row)]
    patterns = [tuple(i for i, kind in enumerate(row) if kind is Kind.TEXT) for row in rows]
    counts = Counter(patterns)
    usual = max(counts, key=lambda pattern: (counts[pattern], -len(pattern)), default=None)
    typical = (row for row, pattern in zip(rows, patterns, strict=True) if pattern == usual)
    return sorted({i for row in typical for i, kind in enumerate(row) if kind.is_value})


def _first_data_row(kinds: dict[int, list[Kind]], valued: list[int]) -> int:
    def is_data(number: int) -> bool:
        found = [kinds[number][column] for column in valued if column < len(kinds[number])]
        return Kind.TEXT not in found and sum(kind.is_value for kind in found) >= min(2, len(valued))

    # A lone row of values may be a date or a count in the title, so prefer two in succession.
    pairs = (first for first, second in pairwise(islice(kinds, 50)) if is_data(first) and is_data(second))
    return next(pairs, None) or next(filter(is_data, kinds), max(kinds))


def _heading(grid: Grid, above: list[int], comments: set[int], valued: list[int]) -> list[int]:
    """The numbers of the header row and of its units row, where they exist."""

    def is_header(number: int, allow_values: bool = False) -> bool:
        cells = _at(grid.rows[number], valued)
        if any(kind_of(cell).is_value for cell in cells[: 1 if allow_values else None]):
            return False
        named = [cell != "" for cell in cells]
        return Kind.TEXT in map(kind_of, cells) and (all(named[1:]) or sum(named) > len(named) / 2)

    def is_units(number: int, header: int) -> bool:
        cells = [str(cell) for cell in grid.rows[number] if cell != ""]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
        times = [sum(names_time(str(cell)) for cell in grid.rows[n]) for n in (header, number)]
        is_text = set(map(kind_of, cells)) - {Kind.MISSING} == {Kind.TEXT}
        if not is_text or {"t", "time"} & {cell.lower() for cell in cells}:
            return False
        return units > len(cells) / 2 or (times[0] > 0 and (units > 0 or not times[1]))

    plain = [number for number in above if number not in comments]
    width = max(len(row) for row in islice((r for n, r in grid.rows.items() if n > max(above, default=0)), 50))
    # numpy.savetxt and gnuplot put the header in a comment.
    commented = [n for n in above[-2:] if n in comments and len(grid.rows[n]) == width]
    for rows in (plain, commented):
        if headers := [number for number in rows if is_header(number)]:
            last = rows.index(headers[-1])
            for header, units in pairwise(rows[max(last - 1, 0) : last + 2]):
                if header in headers and is_units(units, header):
                    return [header, units]
            return headers[-1:]
    # Headers may be numbers, such as wavelengths, as long as the first is not.
    return [number for number in plain[-1:] if is_header(number, allow_values=True)]


def _is_footer(row: list, valued: list[int]) -> bool:
    first, *rest = _at(row, valued)
    if kind_of(first).is_value:
        return False
    if not any(kind_of(cell).is_value for cell in rest):
        return True
    # Values beside a label are a summary; beside a mistyped or missing time, they are data.
    is_label = kind_of(first) is Kind.TEXT and not any(character.isdigit() for character in first)
    return is_label or any(_SUMMARY.fullmatch(str(cell)) for cell in row)


def _table(grid: Grid, heading: list[int], body: list[int]) -> Table:
    rows = [grid.rows[number] for number in body]
    headers = _headers(grid, heading)
    lengths = Counter(map(len, rows))
    if heading and set(lengths) == {len(headers) + 1} and _has_row_names(rows):
        headers.insert(0, "")
    width = len(headers) or lengths.most_common(1)[0][0]
    if set(lengths) != {width}:
        limits.check_size(grid.source, width * len(rows), limits.MAX_CELLS, "cells")
        rows = _even_rows(grid, body, width)

    cells = np.array(rows, dtype=object)
    used = [i for i in range(width) if (headers and headers[i]) or (cells[:, i] != "").any()]
    if heading:
        headers = [headers[i] or (INDEX if i == used[0] else f"column {i + 1}") for i in used]
    else:
        headers = [str(i + 1) for i in used]
        grid.notes.append(f"{grid.source}: found no header, so the columns go by number.")
    columns = [cells[:, i] for i in used]
    return Table(
        grid.source,
        headers,
        columns,
        np.array(body),
        grid.row_word,
        bool(heading),
        grid.usual_decimal,
        grid.notes,
    )


def _headers(grid: Grid, heading: list[int]) -> list[str]:
    if not heading:
        return []
    headers, *below = ([" ".join(str(cell).split()) for cell in grid.rows[number]] for number in heading)
    if _is_comment(headers[0]):
        headers[0] = headers[0].lstrip("#%/ ")
        grid.notes.append(f"{grid.source}: took the comment in {grid.quote(heading[0])} as the header.")
    if any(kind_of(header).is_value for header in headers):
        grid.notes.append(f"{grid.source}: took {grid.quote(heading[0])} as the header, numbers and all.")
    for units in below:
        grid.notes.append(f"{grid.source}: took {grid.quote(heading[1])} as the units.")
        for i, unit in enumerate(units[: len(headers)]):
            if unit := unit.lstrip("#").strip(" ()[]"):
                headers[i] += f" ({unit})"
    return headers


def _has_row_names(rows: list[list]) -> bool:
    """R's write.table numbers the rows and gives that column no header."""
    return all(row[0] == str(number) and row[-1] != "" for number, row in enumerate(rows, 1))


def _even_rows(grid: Grid, body: list[int], width: int) -> list[list]:
    short = []
    for number in body:
        row = grid.rows[number]
        if any(cell != "" for cell in row[width:]) or (len(row) < width and not grid.marks_gaps):
            raise InputError(
                f"{grid.source}, {grid.quote(number)}: {len(row)} cells in a table of {width} columns. Give "
                "each column one header, write NA for a gap, and quote cells that hold the delimiter."
            )
        if len(row) < width:
            short.append(number)
    if short:
        grid.notes.append(
            f"{grid.source}: {len(short)} row(s) end early, first {grid.quote(short[0])}; their last columns "
            "are read as missing."
        )
    return [(grid.rows[number] + [""] * width)[:width] for number in body]
