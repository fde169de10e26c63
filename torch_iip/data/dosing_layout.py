"""The layout of a dosing table: which columns are its items, which rows are comments, and its several analytes."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from ..names import identifiers, stem
from . import limits
from .cells import BELOW_LIMIT, CellKind, is_missing, kind_of
from .items import TELLTALES, Item, follows_convention, item_of
from .numbers import read_numbers, shown_mark
from .options import Options
from .roles import column_kind, listed_keys, subject_column
from .stacked import masked, names_quantities
from .table import Table, listing

# What people call the measurement where they do not call it DV.
_MEASUREMENT = re.compile(r"(?i)conc|concentration|cp|obs|observation")
_AMOUNT = re.compile(r"(?i)amount|dose")
_TRUTHS = dict.fromkeys(("y", "yes", "true"), "1") | dict.fromkeys(("n", "no", "false"), "0")
_UNSUPPORTED = {
    "L2": "correlates the errors of several rows",
    "CONT": "continues one event over several rows",
    **dict.fromkeys(("DAT1", "DAT2", "DAT3"), "holds dates in one of NONMEM's own forms"),
}


def find_items(table: Table, options: Options, known: Mapping[str, Item]) -> dict[Item, str]:
    """The header of each item, if the table has doses or flags. `known` gives items that go by other names."""
    items: dict[Item, str] = {}
    twice = None
    for header in table.headers if table.named else ():
        item = known.get(stem(header)) or item_of(stem(header))
        if item and header not in (options.time, options.run) and items.setdefault(item, header) != header:
            twice = twice or (item is not Item.OCCASION and (items[item], header))
    if Item.AMOUNT not in items and (amounts := _amounts_by_another_name(table, items, options)):
        items[Item.AMOUNT] = amounts
    if Item.AMOUNT not in items and items.keys().isdisjoint(TELLTALES):
        return {}
    if twice and follows_convention(items):
        raise InputError(f"{table.source}: {twice[0]!r} and {twice[1]!r} have the same meaning. Keep one of them.")
    if options.value is not None:
        items[Item.MEASUREMENT] = table.headers[table.find(options.value, "value")]
    likely = [header for header in table.headers if _MEASUREMENT.fullmatch(stem(header))]
    if len(likely) == 1 and follows_convention(items):
        items.setdefault(Item.MEASUREMENT, likely[0])
    return items


def _amounts_by_another_name(table: Table, items: dict[Item, str], options: Options) -> str | None:
    """A column like DOSE holds the amounts if a subject has rows with and without one. Otherwise it is a covariate."""
    if items.keys().isdisjoint((Item.MEASUREMENT, *TELLTALES)):
        return None
    subject = options.run or subject_column(table, options.time)
    subjects = np.zeros(len(table.rows)) if subject is None else table.columns[table.find(subject, "run")]
    for header, cells in zip(table.headers, table.columns, strict=True):
        if _AMOUNT.fullmatch(stem(header)) and column_kind(cells) is CellKind.NUMBER:
            is_given = pd.Series([not is_missing(cell) and _label(cell) != "" for cell in cells.tolist()])
            if (is_given.groupby(subjects).nunique() > 1).any():
                return header
    return None


def dosing_table(table: Table, items: dict[Item, str], options: Options) -> tuple[Table, Options]:
    """`table` with its items marked, without comments and with a column for each analyte; and the options for that."""
    table = replace(table, items=items)
    if follows_convention(items):
        table = _without_comments(table)
        _refuse_unsupported(table)
        table = _with_numeric_flags(table)
    if options.run is None:
        table.run_header = subject_column(table, options.time)
    if Item.MEASUREMENT not in items:
        return table, options
    if Item.QUANTIFICATION_LIMIT in items:
        table = _with_stated_limits(table, options)
    measurement = items[Item.MEASUREMENT]
    table = _with_analytes(replace(table, measurements=[measurement]), options)
    if options.columns is not None:
        chosen = listed_keys(options.columns, table.headers)
        is_measurement = (measurement, stem(measurement)).__contains__
        chosen = [part for key in chosen for part in (table.measurements if is_measurement(key) else [key])]
        options = replace(options, columns=chosen)
    return table, options


def _without_comments(table: Table) -> Table:
    """NONMEM's IGNORE=C leaves out each row that begins with a C. Tables often keep a column called C for that."""
    own = (i for i, header in enumerate(table.headers) if header in ("C", "c") and _holds_only_marks(table.columns[i]))
    column = next(own, None)
    cells = table.columns[column or 0].tolist()
    is_marked = np.array(list(map(_is_comment_mark, cells)))
    if column is not None:
        kept = [i for i in range(len(table.headers)) if i != column]
        table = replace(table, headers=[table.headers[i] for i in kept], columns=[table.columns[i] for i in kept])
    elif (kinds := Counter(map(kind_of, cells)))[CellKind.NUMBER] <= kinds[CellKind.TEXT]:
        return table
    if not is_marked.any():
        return table
    table.note(f"left out {is_marked.sum()} row(s) marked with C, first {table.place(int(is_marked.argmax()))}.")
    return table.of_rows(~is_marked)


def _is_comment_mark(cell: object) -> bool:
    return isinstance(cell, str) and cell[:1] in ("C", "c")


def _holds_only_marks(cells: np.ndarray) -> bool:
    return all(_is_comment_mark(cell) or is_missing(cell) for cell in cells.tolist())


def _with_numeric_flags(table: Table) -> Table:
    columns = list(table.columns)
    for item in (Item.MISSING, Item.BELOW_LIMIT):
        if item in table.items and columns[column := table.headers.index(table.items[item])].dtype == object:
            columns[column] = np.array([_TRUTHS.get(str(cell).lower(), cell) for cell in columns[column]], object)
    return replace(table, columns=columns)


def _with_stated_limits(table: Table, options: Options) -> Table:
    """With the limit of its own row in each measurement that is written as BLQ or the like."""
    measured, stated = (
        table.headers.index(table.items[item]) for item in (Item.MEASUREMENT, Item.QUANTIFICATION_LIMIT)
    )
    if options.limit is not None or table.columns[measured].dtype != object:
        return table
    columns = list(table.columns)
    columns[measured] = columns[measured].copy()
    for row, (cell, limit) in enumerate(zip(columns[measured].tolist(), columns[stated].tolist(), strict=True)):
        if BELOW_LIMIT.fullmatch(str(cell)) and not is_missing(limit):
            columns[measured][row] = f"<{limit}"
    return replace(table, columns=columns)


def _refuse_unsupported(table: Table) -> None:
    for header, cells in zip(table.headers, table.columns, strict=True):
        name = stem(header).upper()
        if name in _UNSUPPORTED:
            raise InputError(
                f"{table.source}: column {header!r} {_UNSUPPORTED[name]}, which is not supported. Remove or rename it."
            )
        has_time = "TIME" in (stem(other).upper() for other in table.headers)
        if name == "DATE" and has_time and column_kind(cells) is CellKind.NUMBER:
            raise InputError(
                f"{table.source}: column {header!r} counts the days beside the time, which is not supported. Give the "
                "time as hours since the first dose, or write the dates like 2024-01-31."
            )


def _with_analytes(table: Table, options: Options) -> Table:
    """With the measurement spread over a column for each value that tells its samples apart, if there are several."""
    measured = table.headers.index(table.items[Item.MEASUREMENT])
    is_sample = _has_sample(table, measured, options)
    for column in _analyte_columns(table, options):
        labels = np.array([_label(cell) for cell in table.columns[column].tolist()], object)
        analytes = [label for label in pd.unique(labels[is_sample]) if label]
        if len(analytes) > 1:
            break
    else:
        return table
    if (unlabelled := np.flatnonzero(is_sample & (labels == ""))).size:
        raise table.error(int(unlabelled[0]), column, "does not say what was measured. Fill it in for every sample.")
    limits.check_size(table.source, len(analytes) * len(labels), limits.MAX_CELLS, "cells")

    headers, name = list(analytes), stem(table.headers[measured])
    if all(label.isdigit() for label in analytes):
        analytes.sort(key=int)
        headers = analytes if options.variable is not None else [f"{name}_{label}" for label in analytes]
    others = table.headers[:measured] + table.headers[measured + 1 :]
    headers = [f"{name} {header}" if header in others else header for header in headers]
    table.note(f"column {table.headers[column]!r} tells the analytes apart: {listing(identifiers(headers))}.")
    columns = [masked(table.columns[measured], is_sample & (labels == label)) for label in analytes]
    return replace(
        table,
        headers=[*table.headers[:measured], *headers, *table.headers[measured + 1 :]],
        columns=[*table.columns[:measured], *columns, *table.columns[measured + 1 :]],
        items={item: header for item, header in table.items.items() if item is not Item.MEASUREMENT},
        measurements=headers,
    )


def _analyte_columns(table: Table, options: Options) -> list[int]:
    """Those that may tell analytes apart, in order of preference."""
    if options.variable is not None:
        return [table.find(options.variable, "variable")]
    named = [table.items.get(Item.ANALYTE)]
    named += [
        header
        for header, cells in zip(table.headers, table.columns, strict=True)
        if names_quantities(header) and header != table.run_header and column_kind(cells) is CellKind.TEXT
    ]
    return [table.headers.index(header) for header in (*named, table.items.get(Item.COMPARTMENT)) if header]


def _has_sample(table: Table, measured: int, options: Options) -> np.ndarray:
    """(rows,) whether each is a sample, be it only one below the limit."""
    headers = {item: table.items[item] for item in Item if item in table.items}

    def is_set(*items: Item) -> np.ndarray:
        columns = [table.headers.index(headers[item]) for item in items if item in headers]
        # Only zeros matter here, so a cell like 1,000 may be read either way.
        marks = {column: options.decimal or shown_mark(table.columns[column]) or "." for column in columns}
        numbers = [read_numbers(replace(table, notes=[]), [column], mark)[column] for column, mark in marks.items()]
        return np.any([np.zeros(len(table.rows)), *map(np.nan_to_num, numbers)], axis=0)

    has_value = ~np.array([is_missing(cell) for cell in table.columns[measured].tolist()])
    is_flagged = is_set(Item.MISSING, Item.EVENT)
    if Item.EVENT not in headers and Item.MISSING not in headers:
        is_flagged = is_set(Item.AMOUNT)
    return (has_value | is_set(Item.CENSORED, Item.BELOW_LIMIT)) & ~is_flagged


def _label(cell: object) -> str:
    """The text of a cell, or none for a gap or for the 0 that stands for NONMEM's default."""
    label = "" if is_missing(cell) else re.sub(r"^(\d+)\.0*$", r"\1", str(cell))
    return "" if label == "0" else label
