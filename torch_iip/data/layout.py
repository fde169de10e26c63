"""Finding the table on a page: its header and body, among titles, comments, units and footers."""

import re
from collections import Counter
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from ..errors import InputError
from . import limits
from .cells import CellKind, is_comment, kind_of
from .checks import MIN_TIMES
from .grid import CellGrid
from .heading import Heading, find_heading, headers_of, note_heading
from .heuristics import TABLES
from .options import Options
from .roles import names_time
from .table import INDEX, Table

_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|median|std|sd|min|max|count", re.IGNORECASE)

Kinds = dict[int, list[CellKind]]


def find_table(grid: CellGrid, options: Options) -> Table:
    """Cut the table out of the grid, with a note on each part left out that is not empty."""
    grid = _within(grid, options)
    filled = grid.filled()
    comments = {number for number in filled if is_comment(grid.rows[number][0])}
    content = [number for number in filled if number not in comments]
    kinds = {number: [kind_of(cell) for cell in grid.rows[number]] for number in islice(content, TABLES.layout_rows)}
    kinds = _first_block(grid, kinds, options.header)
    if not (valued := _value_columns(kinds)):
        raise InputError(
            f"{grid.source} holds no table of numbers. Give a column of times and one or more of values, "
            "with a row for each time."
        )

    start = _first_data_row(kinds, valued)
    above = [number for number in filled if number < start]
    heading = None if options.header == 0 else find_heading(grid, above, valued, options.header)
    if heading:
        # A row between them that holds any value is data, if only with a mistake in it.
        skipped = {n for n in above if CellKind.TEXT in kinds.get(n, ()) and not any(k.is_value for k in kinds[n])}
        start = next(n for n in content if n > heading.rows[-1] and n not in skipped)
    else:
        start = min(start, next((n for n in kinds if sum(k.is_value for k in kinds[n]) > 1), start))
    titles = [grid.rows[number] for number in content if heading and heading.rows[0] <= number < start]
    body, blocks = _body(grid, [number for number in content if number >= start], titles, valued)

    used, rest = {*body, *(heading.rows if heading else ())}, [n for n in content if n >= start]
    grid.note_skipped([n for n in content if n < start and n not in used], "text above the table")
    grid.note_skipped(sorted(comments - used), "comments")
    grid.note_skipped([n for n in rest if n < body[-1] and n not in used], "repeats of the header")
    grid.note_skipped([n for n in rest if n > body[-1]], "text below the table")
    return replace(_table(grid, heading, body), blocks=np.array(blocks[: len(body)]) if blocks[-1] else None)


def _within(grid: CellGrid, options: Options) -> CellGrid:
    """Without the rows of values that the user has not asked for. What stands above them may be their heading."""
    if options.header and options.header not in grid.filled():
        raise InputError(f"{grid.source} has nothing in {grid.row_word} {options.header}. Correct the `header` option.")
    if options.rows is None:
        return grid
    first, last = options.row_range
    rows = {number: row for number, row in grid.rows.items() if number <= last}
    for number in [number for number in rows if number < first and number != options.header]:
        if any(kind_of(cell).is_value for cell in rows[number]):
            del rows[number]
    return replace(grid, rows=rows)


def _first_block(grid: CellGrid, kinds: Kinds, header: int | None) -> Kinds:
    """The rows that show the table's form: those under the header that names a time, if there is one.

    The settings of an instrument above it, or its results below, may outnumber them.
    """
    numbers = list(kinds)
    for index, number in enumerate(numbers):
        clocks = [
            i for i, cell in enumerate(grid.rows[number]) if kinds[number][i] is CellKind.TEXT and names_time(cell)
        ]
        if number != header and (header or not clocks or any(kind.is_value for kind in kinds[number])):
            continue
        below = numbers[index + 1 :]
        is_data = [
            any(k.is_value for k in kinds[n]) and (header or kind_of(grid.at(n, clocks)[0]) is not CellKind.TEXT)
            for n in below[: TABLES.max_heading_rows + MIN_TIMES]
        ]
        if header or (
            True in is_data[: TABLES.max_heading_rows] and sum(is_data[is_data.index(True) :][:MIN_TIMES]) == MIN_TIMES
        ):
            ends = (i for i, n in enumerate(below) if i >= len(is_data) and not any(k.is_value for k in kinds[n]))
            return {n: kinds[n] for n in below[: next(ends, None)]}
    return {n: row for n, row in kinds.items() if n > (header or 0)}


def _body(grid: CellGrid, rows: list[int], titles: list[list], valued: list[int]) -> tuple[list[int], list[int]]:
    """The rows of the table, and the block of each. A block ends at a repeat of the header, or at text after a gap."""
    body: list[int] = []
    blocks: list[int] = []
    block, clock, resume = 0, kind_of(grid.at(rows[0], valued)[0]), 0
    for index, (before, number) in enumerate(pairwise([rows[0], *rows])):
        if index < resume:
            continue
        if grid.rows[number] in titles:
            while len(body) > 1 and _is_footer(grid.at(body[-1], valued), grid.rows[body[-1]]):
                del body[-1], blocks[-1]
            block = blocks[-1] + 1 if blocks else 0
        elif number > before + 1 and body and _is_footer(grid.at(number, valued), grid.rows[number]):
            resume = next((i for i in range(index, len(rows)) if grid.rows[rows[i]] in titles), len(rows))
            _check_no_table(grid, rows[index:resume], valued, clock, (body[0], body[-1]))
        else:
            body.append(number)
            blocks.append(block)
    while len(body) > 1 and _is_footer(grid.at(body[-1], valued), grid.rows[body[-1]]):
        del body[-1], blocks[-1]
    # A total may have summed the times too.
    if _SUMMARY.fullmatch(str(label := grid.rows[rows[-1]][0])) and [grid.rows[n][0] for n in body].count(label) == 1:
        del body[-1], blocks[-1]
    return body or rows[:1], blocks or [0]


def _check_no_table(grid: CellGrid, rows: list[int], valued: list[int], clock: CellKind, ends: tuple[int, int]) -> None:
    """Rows that look like the table's own are not skipped in silence."""
    alike = 0
    for number in rows:
        first, *rest = map(kind_of, grid.at(number, valued))
        alike = alike + 1 if first is clock and CellKind.TEXT not in rest and CellKind.NUMBER in rest else 0
        if alike == MIN_TIMES:
            raise InputError(
                f"{grid.source}, {grid.quote(rows[0])}: another table starts here. Choose one with the `rows` option, "
                f"such as '{ends[0]}-{ends[1]}' for the first."
            )


def _value_columns(kinds: Kinds) -> list[int]:
    """The columns that hold values in the rows with the commonest pattern of text."""
    rows = [row for row in kinds.values() if sum(kind.is_value for kind in row) > 1]
    rows = rows or [row for row in kinds.values() if any(kind.is_value for kind in row)]
    patterns = [tuple(i for i, kind in enumerate(row) if kind is CellKind.TEXT) for row in rows]
    counts = Counter(patterns)
    usual = max(counts, key=lambda pattern: (counts[pattern], -len(pattern)), default=None)
    typical = (row for row, pattern in zip(rows, patterns, strict=True) if pattern == usual)
    return sorted({i for row in typical for i, kind in enumerate(row) if kind.is_value})


def _first_data_row(kinds: Kinds, valued: list[int]) -> int:
    def is_data(number: int) -> bool:
        found = [kinds[number][column] for column in valued if column < len(kinds[number])]
        return CellKind.TEXT not in found and sum(kind.is_value for kind in found) >= min(2, len(valued))

    # A lone row of values may be a date or a count in the title, so prefer two in succession.
    pairs = (first for first, second in pairwise(islice(kinds, 50)) if is_data(first) and is_data(second))
    return next(pairs, None) or next(filter(is_data, kinds), max(kinds))


def _is_footer(cells: list, row: list) -> bool:
    """`cells` are those of the `row` that stand in the columns of values."""
    first, *rest = cells
    if kind_of(first).is_value:
        return False
    if not any(kind_of(cell).is_value for cell in rest):
        return True
    # Values beside a label are a summary; beside a mistyped or missing time, they are data.
    is_label = kind_of(first) is CellKind.TEXT and not any(character.isdigit() for character in first)
    return is_label or any(_SUMMARY.fullmatch(str(cell)) for cell in row)


def _table(grid: CellGrid, heading: Heading | None, body: list[int]) -> Table:
    rows = [grid.rows[number] for number in body]
    headers = headers_of(grid, heading) if heading else []
    if heading:
        note_heading(grid, heading)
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
        grid.note("found no header, so the columns go by number.")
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
        used,
    )


def _has_row_names(rows: list[list]) -> bool:
    """R's write.table numbers the rows and gives that column no header."""
    return all(row[0] == str(number) and row[-1] != "" for number, row in enumerate(rows, 1))


def _even_rows(grid: CellGrid, body: list[int], width: int) -> list[list]:
    short, longest = [], max(len(grid.rows[number]) for number in body)
    for number in body:
        row = grid.rows[number]
        if any(cell != "" for cell in row[width:]) or (len(row) < width and not grid.marks_gaps):
            raise InputError(
                f"{grid.source}, {grid.quote(number)}: {len(row)} cells in a table of {width} columns. Give "
                "each column one header, write NA for a gap, and quote cells that hold the delimiter."
            )
        if len(row) < min(width, longest):
            short.append(number)
    if short:
        grid.notes.append(
            f"{grid.source}: {len(short)} row(s) end early, first {grid.quote(short[0])}; their last columns "
            "are read as missing."
        )
    return [(grid.rows[number] + [""] * width)[:width] for number in body]
