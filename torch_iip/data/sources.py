"""The one way in: whatever the user brings becomes `Observations`."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..names import identifiers, unused
from .arrays import as_numbers, from_arrays
from .categories import check_known_categories
from .checks import check_observed, observed_columns
from .dosing_layout import dosing_table, find_items
from .files import read_file
from .flags import with_flags_applied
from .items import FLAGS, Item
from .observations import Observations
from .options import Key, Limit, Options
from .roles import assign_roles, listed_keys, names_time, subject_column
from .runs import Reading, combine, read_runs
from .stacked import widened
from .steps import Sampling, add_times
from .table import Table, from_frame, listing

_TABULAR = (str, os.PathLike, pd.DataFrame, pd.Series)


def observe(
    data: Any,
    t: Any = None,
    *,
    names: str | Sequence[str] | None = None,
    time: Key | None = None,
    columns: Key | Sequence[Key] | None = None,
    run: Key | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    header: int | None = None,
    rows: str | tuple[int, int] | None = None,
    across: bool | None = None,
    variable: Key | None = None,
    value: Key | None = None,
    step: float | None = None,
    limit: Limit | None = None,
) -> Observations:
    """Read and check measurements. The result's `notes` list whatever was decided or left out.

    Args:
        data: an array or tensor (T, U) with NaN for a gap, a DataFrame, or a file's path; a list of
            any one of these for several runs; or `Observations`.
        t: (T,) times, or a list of them for several runs. Files and DataFrames usually carry their own.
        names: new names for the U columns, as a list or separated by commas.
        time: a table's time column, by header or identifier. By default the one called t, time, date,
            year or the like, else one in a unit of time, else a DataFrame's index, else the first.
        columns: the columns to keep, as a list or separated by commas. By default all that hold numbers.
        run: the column that tells runs apart. By default one called run, experiment, ID, subject or the like.
        encoding: that of a text file, such as "cp1250".
        decimal: "." or ",", for a file whose numbers, like 1,234, can be read either way.
        dayfirst: whether 01/02/2024 is in February, for a file whose dates do not show it.
        sheet: the sheet's name, for a workbook with several tables.
        header: the row of a file that names the columns, counted from 1, or 0 for none.
        rows: the first and last row of a file to read, as in "5-40" or "5-".
        across: whether the time runs across a file's columns, with a row for each quantity.
        variable: in a long table, the column that names the quantity.
        value: in a long table, the column that holds its numbers.
        step: the time from one row to the next, for a table with no times.
        limit: the limit of quantification for cells like <LOQ: a number, or one for each column.

    Raises:
        InputError: with the place, the cause and a remedy.
    """
    options = Options(
        time, columns, run, encoding, decimal, dayfirst, sheet, header, rows, across, variable, value, step, limit
    )
    items = list(data) if isinstance(data, list | tuple) else [data]
    if data is None or not items:
        raise InputError("There are no data. Give an array, a DataFrame or the path of a file.")

    if all(isinstance(item, _TABULAR) for item in items):
        found = combine([_reading(*each) for each in _tables(items, t, options)])
        if found.measurements:
            found = with_flags_applied(found, found.measurements)
        if columns is None and (names is None or len(listed_keys(names)) != len(found.names)):
            found = _without_empty_columns(found.hiding([found.name_of(item) for item in FLAGS]))
    elif any(option is not None for option in vars(options).values()):
        raise InputError(
            "The options `time`, `columns`, `run` and those for files apply to files and DataFrames. Leave "
            "them out, and slice the data instead."
        )
    elif isinstance(data, Observations):
        if t is not None:
            raise InputError("Observations carry their own times. Leave t out.")
        found = data
    elif t is None:
        raise InputError("Arrays carry no times. Pass t, of shape (T,), beside data of shape (T, columns).")
    else:
        found = from_arrays(data, t)

    if names is not None:
        found = _renamed(found, listed_keys(names))
    check_observed(found.runs, found.labels)
    return found


def observe_design(table: Any, like: Observations | None = None, **options: Any) -> Observations:
    """Read the times, doses, inputs and covariates for which a model is to be simulated.

    It is read as by `observe`, with the same `options`, but it needs no measurements and a run may have a single row.
    If it is meant for a fitted model, it may name its columns as the data `like` did.
    """
    known = {name: item for item, name in like.items} if like else {}
    tables = _tables(list(table) if isinstance(table, list | tuple) else [table], None, Options(**options))
    found = combine([_reading(*each, known, is_design=True) for each in tables])
    if like:
        found = found.renamed({name: like.name_of(item) for item, name in found.items if like.has(item)})
        check_known_categories(found, like)
    return found


def _without_empty_columns(found: Observations) -> Observations:
    """Such as a logger keeps for events. Measurements that a dosing table has flagged away are left to be refused."""
    is_observed = observed_columns(found.runs)
    empty = [name for name in compress(found.names, ~is_observed) if name not in found.measurements]
    if not empty or not is_observed.any():
        return found
    note = f"Left out {listing([found.labels[i] for i in found.columns(empty)])}, in which every cell is empty."
    return replace(found.hiding(empty), notes=(*found.notes, note))


def _tables(items: list[Any], t: Any, options: Options) -> list[tuple[Table, Options]]:
    """Each file or DataFrame as a table, with the options for it."""
    tables = []
    for i, item in enumerate(items):
        if isinstance(item, str | os.PathLike):
            if t is not None:
                raise InputError("A file carries its own times. Leave t out, and use the `time` option.")
            table = read_file(Path(item), options)
        else:
            table = from_frame(pd.DataFrame(item), "the DataFrame" if len(items) == 1 else f"data[{i}]")
        clock = options.time if t is None else _add_times(table, _times_of(t, i, len(items)), options.time)
        tables.append((table, replace(options, time=clock)))
    return tables


def _reading(
    table: Table, options: Options, known: Mapping[str, Item] | None = None, is_design: bool = False
) -> Reading:
    if (options.header is not None or options.rows or options.across) and not table.places:
        raise InputError(f"`header`, `rows` and `across` apply to text files and sheets, not to {table.source}.")
    if options.step is not None:
        if options.time is not None:
            raise InputError("Both the times and the `step` option are given. Leave one out.")
        add_times(table, Sampling(options.step), is_given=True)
    items = find_items(table, options, known or {})
    if is_design and options.run is None:
        table.run_header = subject_column(table, options.time)
    if items:
        table, options = dosing_table(table, items, options)
    if not table.measurements and not (is_design and options.variable is None):
        table = widened(table, options)
    if table.parts is not None:
        table.items = {item: header for item, header in table.items.items() if header in table.headers}
    chosen = None if options.columns is None else listed_keys(options.columns, table.headers)
    return read_runs(table, assign_roles(table, options.time, chosen, options.run, is_design), options, is_design)


def _times_of(t: Any, run: int, runs: int) -> Any:
    has_one_each = isinstance(t, list | tuple) and len(t) == runs and getattr(t[0], "__len__", None)
    return t[run] if has_one_each else t


def _add_times(table: Table, t: Any, time: Key | None) -> str:
    """Put `t` in the table, in place of its own time column, and return the header to find it by."""
    if time is not None:
        raise InputError("Both t and the `time` option are given. Leave one out.")
    dated = isinstance(t, pd.Series | pd.Index) and t.dtype.kind in "mM"
    cells = from_frame(pd.DataFrame({"t": t}), "t").columns[-1] if dated else as_numbers(t, "t")
    if cells.size != len(table.rows) or cells.size not in cells.shape:
        raise InputError(
            f"{table.source} has {len(table.rows)} rows and t has shape {cells.shape}. Give one time a row."
        )
    own = next((i for i, header in enumerate(table.headers) if names_time(header)), None)
    if own is not None:
        table.note(f"t replaces column {table.headers[own]!r}.")
        del table.headers[own], table.columns[own]
    table.headers.append("t")
    table.columns.append(cells.ravel())
    return "t"


def _renamed(found: Observations, labels: list[str]) -> Observations:
    if len(labels) != len(found.names):
        raise InputError(
            f"There are {len(labels)} name(s), {listing(labels)}, for {len(found.names)} column(s), "
            f"{listing(found.labels)}. Give one name for each column, the time excepted."
        )
    names = identifiers(labels)
    notes = [
        f"{label!r} cannot be a name in equations, so it is called {name}."
        for label, name in zip(labels, names, strict=True)
        if label != name
    ]
    units = (re.search(r" [(\[][^(\[]*[)\]]$", header) for header in found.labels)
    labels = [
        label + (unit[0] if unit and label.isidentifier() else "") for label, unit in zip(labels, units, strict=True)
    ]
    # An annotation gives way to a column that takes its name.
    aside = {name: unused(name, names) for name in found.annotation_names if name in names}
    found = found.renamed(dict(zip(found.names, names, strict=True)) | aside)
    return replace(found, labels=tuple(labels), notes=(*found.notes, *notes), named=True)
