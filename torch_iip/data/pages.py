"""From a page, or from the bytes of a text file, to its table."""

import io
from dataclasses import replace
from itertools import islice

from . import limits
from .across import upright
from .bulk import with_body
from .grid import CellGrid
from .heuristics import TABLES
from .layout import find_table
from .options import Options
from .side_settings import take_side_settings
from .steps import Sampling, add_times, sampling_in, take_sampling
from .table import Table
from .text import read_text


def page_table(grid: CellGrid, options: Options) -> Table:
    settings = take_side_settings(grid)
    if turned := upright(grid, options):
        return find_table(turned, replace(options, header=min(turned.rows), rows=None))
    sampling = take_sampling(grid) or sampling_in(settings)
    return _timed(find_table(grid, options), sampling, options)


def text_table(raw: bytes, source: str, options: Options) -> Table:
    if table := _long_table(raw, source, options):
        return table
    lines = max(raw.count(b"\n"), raw.count(b"\r"))
    limits.check_size(source, lines + max(map(raw.count, b",;\t|")), limits.MAX_CELLS, "cells")
    return page_table(read_text(raw, source, options.encoding)[0], options)


def _long_table(raw: bytes, source: str, options: Options) -> Table | None:
    end = max(TABLES.end_bytes, sum(map(len, islice(io.BytesIO(raw), TABLES.end_lines))))
    head, tail = raw.find(b"\n", end) + 1, raw.rfind(b"\n", 0, -end) + 1
    if not 0 < head < tail or options.rows or options.across or b"\0" in raw[:head]:
        return None
    lines = (raw[:head] + raw[tail:]).split(b"\n")
    try:
        grid, delimiter = read_text(b"\n".join(lines), source, options.encoding)
        above, between = raw.count(b"\n", 0, head), raw.count(b"\n", head, tail)
        # The rows of the tail get the numbers that they have in the whole file.
        grid.rows = {number + between if number > above else number: row for number, row in grid.rows.items()}
        if take_side_settings(grid) or upright(replace(grid, notes=[]), options):
            return None
        sampling, sample = take_sampling(grid), find_table(grid, options)
    except ValueError:  # The whole file will show the fault in its place.
        return None
    first, last = int(sample.rows[0]), int(sample.rows[-1]) - between
    if not first <= above < last or len(sample.rows) != last - first + 1 or len(lines) < last:
        return None
    start, after = (sum(len(line) + 1 for line in part) for part in (lines[: first - 1], lines[last:]))
    table = with_body(sample, memoryview(raw)[start : len(raw) - after], delimiter, options.decimal)
    return None if table is None else _timed(table, sampling, options)


def _timed(table: Table, sampling: Sampling | None, options: Options) -> Table:
    if sampling and options.time is None and options.step is None:
        add_times(table, sampling, is_given=False)
    return table
