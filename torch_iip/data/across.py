"""Pages on which the time runs across the columns, with a row for each quantity, as plate readers write them."""

from dataclasses import replace
from itertools import islice, takewhile

from ..errors import InputError
from .cells import CellKind, kind_of
from .checks import MIN_TIMES
from .grid import CellGrid
from .heuristics import TABLES
from .options import Options
from .roles import names_time


def upright(grid: CellGrid, options: Options) -> CellGrid | None:
    """The block of such rows as a page of its own, turned. None if the page is not of this kind."""
    if options.across is False:
        return None
    first, last = options.row_range
    filled = [number for number in grid.filled() if first <= number <= last or number == options.header]
    spans = {number: span for number in islice(filled, TABLES.layout_rows) if (span := _span(grid.rows[number]))}
    if (clock := _clock(grid, filled, spans, options)) is None:
        if options.across:
            raise InputError(f"{grid.source} has no row of times. Give its number with the `header` option.")
        return None
    start, stop = spans[clock]

    def belongs(number: int) -> bool:
        row = grid.rows[number]
        is_joined = any(cell != "" for cell in grid.rows.get(number - 1, ()))
        values = sum(kind_of(cell).is_value for cell in row[start:stop])
        return values >= (1 if is_joined else MIN_TIMES) and any(cell != "" for cell in row[:start])

    def is_whole(number: int) -> bool:
        return spans.get(number) == (start, stop)

    above = list(takewhile(is_whole, range(clock - 1, 0, -1)))[::-1]
    below = list(takewhile(belongs, (number for number in filled if number > clock)))
    if not (above or below):
        return None
    block = [clock, *above, *below]
    grid.note(f"the time runs across the columns, in {grid.quote(clock)}.")
    grid.note_skipped([number for number in filled if number not in {*block}], "text around the table")
    labels = [" ".join(str(cell) for cell in grid.rows[number][:start] if cell != "") for number in block]
    labels[0] = labels[0] if names_time(labels[0]) or labels[0] == options.time else "t"
    rows = {column + 1: [grid.at(number, [column])[0] for number in block] for column in range(start, stop)}
    return replace(grid, rows={start: labels} | rows, row_word="column")


def _span(row: list) -> tuple[int, int] | None:
    """Where the values lie in a row that has labels, and then enough values with no text between."""
    if len(row) < MIN_TIMES or kind_of(row[0]).is_value:
        return None
    kinds = list(map(kind_of, row))
    values = [i for i, kind in enumerate(kinds) if kind.is_value]
    if len(values) < MIN_TIMES or CellKind.TEXT in kinds[values[0] : values[-1]]:
        return None
    return values[0], values[-1] + 1


def _clock(grid: CellGrid, filled: list[int], spans: dict[int, tuple[int, int]], options: Options) -> int | None:
    if options.header:
        return options.header if options.header in spans and options.across else None
    ordinary = sum(kind_of(grid.rows[number][0]).is_value for number in islice(filled, TABLES.layout_rows))
    for number, (start, stop) in spans.items():
        labels, times = grid.rows[number][:start], grid.rows[number][start:stop]
        if any(names_time(str(cell)) or cell == options.time for cell in labels) and len(set(times)) >= MIN_TIMES:
            # Over values, as in `time,450,500,550`, this is a header, or a setting above an ordinary table.
            under = (grid.at(n, [start - 1])[0] for n in islice(filled, TABLES.layout_rows) if n > number)
            if options.across or sum(kind_of(cell).is_value for cell in under) < MIN_TIMES:
                return number
    if not spans:
        return None
    # With no name for it, the times can only be the first row: rising, over labelled rows, and under no header.
    number = next(iter(spans))
    start, stop = spans[number]
    over = (grid.rows[n][start:stop] for n in filled if n < number)
    is_headed = any([*map(kind_of, cells)].count(CellKind.TEXT) > 1 for cells in over)
    labels = [tuple(grid.rows[n][:start]) for n in spans]
    is_alone = not (is_headed or ordinary or options.time) and len(set(labels)) == len(labels)
    return number if options.across or (is_alone and _rises(grid.rows[number][start:stop])) else None


def _rises(cells: list) -> bool:
    if kind_of(cells[0]) is not CellKind.NUMBER:
        return len(set(map(kind_of, cells))) == 1
    try:
        numbers = [float(str(cell).replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return numbers == sorted(set(numbers))
