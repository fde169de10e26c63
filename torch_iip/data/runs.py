"""From tables to observations: parse the chosen columns, split the runs and put them in order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ..errors import InputError
from ..names import default_names, identifiers, stem, unused
from . import times
from .annotations import clock_shifts, implied_items, read_categories
from .cells import CellKind
from .checks import MIN_TIMES, check_resolution, check_run, is_reversed
from .items import CLOCK_SHIFT, MAY_BE_TEXT, MODIFIERS, Item
from .numbers import read_numbers, take_off_limits
from .observations import Observations, Run
from .options import Options
from .roles import Roles
from .stacked import gathered, names_units
from .table import Table, listing

_REORDER = (
    "Sort the rows by time, or choose another column with the `time` option. If the time restarts for each "
    "experiment, name the column that tells them apart with the `run` option. If "
    "the rows are evenly spaced and have no time, give the `step`."
)


@dataclass(frozen=True)
class Reading:
    """The runs of one table. Times that were dates or clock times are in seconds."""

    table: Table
    observations: Observations
    time_kind: CellKind


def read_runs(table: Table, roles: Roles, options: Options, is_design: bool = False) -> Reading:
    """Parse and check the columns that have a role. The runs of a design may have any number of rows."""
    kind = roles.time_kind if roles.time_kind.is_value else CellKind.NUMBER
    categories = read_categories(table, skipped=(roles.time, *_numeric_columns(table, roles)))
    items = [table.headers.index(header) for header in table.items.values() if header not in table.measurements]
    annotated = [i for i in dict.fromkeys((*items, *categories)) if i not in (*roles.values, roles.time)]

    sides = np.zeros((len(table.rows), len(roles.values)), np.int8)
    for index, column in enumerate(roles.values):
        if column not in categories:
            sides[:, index] = take_off_limits(table, column, options.limits)
    numeric = [i for i in (*roles.values, *annotated) if i not in categories]
    numbers = read_numbers(table, [roles.time, *numeric] if kind is CellKind.NUMBER else numeric, options.decimal)
    numbers |= {column: codes for column, (codes, _) in categories.items()}
    if sides.any():
        table.note(
            f"took {np.count_nonzero(sides)} cell(s) like <0.1 as censored: known only to lie beyond that limit."
        )
    implied = implied_items(table, numbers, options.limits)
    t, kind = _times(table, roles, kind, numbers, options)
    values = np.column_stack([np.empty((len(t), 0)), *(numbers[column] for column in roles.values)])

    found, names = _described(table, roles, annotated)
    annotations = {names[column]: numbers[column] for column in annotated}
    implied_names = {item: unused(item.value, names.values()) for item in implied}
    annotations |= {implied_names[item]: cells for item, cells in implied.items()}
    found = replace(
        found,
        items=tuple((dict(found.items) | implied_names).items()),
        categories=tuple((names[column], texts) for column, (_, texts) in categories.items()),
        run_header=table.headers[roles.run] if is_design and roles.run is not None else "",
    )
    whole = Run(t, values, "", sides, annotations or None, table.rows if is_design else None)
    fewest = 1 if is_design or (table.items and roles.run is not None) else MIN_TIMES
    return Reading(table, replace(found, runs=_runs(table, roles, whole, found, kind, fewest)), kind)


def _numeric_columns(table: Table, roles: Roles) -> list[int]:
    """Those in which text is a mistake, and no category."""
    headers = [header for item, header in table.items.items() if item not in MAY_BE_TEXT]
    columns = [table.headers.index(header) for header in (*headers, *table.measurements)]
    return columns + roles.values if len(roles.values) == 1 else columns


def _described(table: Table, roles: Roles, annotated: list[int]) -> tuple[Observations, dict[int, str]]:
    """The observations with no runs yet, and the name of each column of values or annotations."""
    labels = tuple(table.headers[i] for i in roles.values) if table.named else default_names(len(roles.values))
    names = dict(zip(roles.values, identifiers(labels), strict=True))
    for column in annotated:
        names[column] = unused(identifiers([table.headers[column]])[0], names.values())
    by_header = {table.headers[column]: name for column, name in names.items()}
    found = Observations(
        runs=(),
        names=identifiers(labels),
        labels=labels,
        time_label=table.headers[roles.time] if table.named else "t",
        named=table.named,
        items=tuple((item, by_header[header]) for item, header in table.items.items() if header in by_header),
        measurements=tuple(by_header[header] for header in table.measurements if header in by_header),
    )
    return found, names


def _times(
    table: Table, roles: Roles, kind: CellKind, numbers: dict[int, np.ndarray], options: Options
) -> tuple[np.ndarray, CellKind]:
    """The time of each row, and the kind that it turns out to have."""
    if kind is CellKind.DATE:
        t = times.read_dates(table, roles.time, options.dayfirst)
    elif kind is CellKind.CLOCK:
        t = times.read_clock(table, roles.time)
    elif (t := _packed_dates(numbers[roles.time], table.headers[roles.time])).dtype.kind == "M":
        kind = CellKind.DATE
    if roles.clock is not None:
        t = t + pd.to_timedelta(times.read_clock(table, roles.clock), unit="s").to_numpy()
    return t, kind


def _runs(table: Table, roles: Roles, whole: Run, found: Observations, kind: CellKind, fewest: int) -> tuple[Run, ...]:
    """The runs into which all the rows, `whole`, fall. `found` names their columns."""
    blank = pd.isna(whole.t)
    blank[blank] = np.isnan(whole.values[blank]).all(axis=1)
    if blank.all():
        raise InputError(f"{table.source} has no row with values. Add some, or choose other columns.")
    if blank.any() and table.parts is None:
        table.note(f"skipped {blank.sum()} row(s) with no time or value, first {table.place(blank.argmax())}.")
    runs, restarting = [], []
    may_repeat = roles.run is not None and names_units(table.headers[roles.run]) and not table.items
    for label, rows in _groups(table, roles.run, np.flatnonzero(~blank), whole.t).items():
        if may_repeat and table.parts is None and _repeats(whole.t[rows]):
            table.note(f"run {label!r} holds several series from the same first time, which were taken as replicates.")
            rows = rows[np.argsort(whole.t[rows], stable=True)]
        run = replace(_of_rows(whole, rows), label=label)
        if table.parts is not None:
            run, first = gathered(run, table.parts[rows])
            rows = rows[first]
        items = {item: found.column(run, name) for item, name in found.items}
        if kind is CellKind.NUMBER and (shifts := clock_shifts(run.t, items)) is not None:
            run = replace(run, t=run.t + shifts, annotations=(run.annotations or {}) | {CLOCK_SHIFT: shifts})
            restarting.append(label)
        runs.append(_in_order(table, run, rows, kind, table.columns[roles.time].dtype, fewest))
    if restarting:
        table.note(
            f"the clock restarts in {len(restarting)} run(s), first {restarting[0]!r}. Each later occasion begins with "
            "a reset, and its times are shifted to follow the one before."
        )
    return tuple(runs)


def _repeats(t: np.ndarray) -> bool:
    """Whether the times go back, and only ever to the first."""
    restarts = t[1:][t[1:] < t[:-1]]
    return len(restarts) > 0 and bool((restarts == t[0]).all())


def _packed_dates(t: np.ndarray, header: str) -> np.ndarray:
    """Numbers like 20240131 in a column called date, as dates. Any other numbers are left alone."""
    if stem(header).lower() != "date" or not ((t >= 1e7) & (t < 1e8) & (np.floor(t) == t)).all():
        return t
    dates = pd.to_datetime(t.astype(int).astype(str), format="%Y%m%d", errors="coerce")
    return t if dates.hasnans else dates.to_numpy()


def _groups(table: Table, column: int | None, rows: np.ndarray, t: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of each run, in order of first appearance, under its label."""
    if column is None:
        blocks = [rows] if table.blocks is None else np.split(rows, np.flatnonzero(np.diff(table.blocks[rows])) + 1)
        if len(blocks) < 2 or not all(t[b[0]] < t[a[-1]] > t[a[0]] for a, b in pairwise(blocks)):
            return {"": rows}
        table.note(f"the time starts afresh under each header, which gives {len(blocks)} runs.")
        return {str(number): block for number, block in enumerate(blocks, 1)}
    codes, keys = pd.factorize(table.columns[column][rows])
    # Only a blank is missing here: "none" and "NA" are fair names for a run.
    spelt = pd.Categorical([re.sub(r"^(\d+)\.0$", r"\1", str(key)) or None for key in keys] + [None])
    labels = pd.Series(spelt[codes])
    if labels.hasnans:
        if labels.isna()[0] or labels.dropna().duplicated().any():
            raise table.error(rows[labels.isna().argmax()], column, "names no run. Fill in the run on every row.")
        table.note(f"column {table.headers[column]!r} names each run in its first row only.")
    codes, names = pd.factorize(labels.ffill())
    table.note(f"column {table.headers[column]!r} gives {len(names)} run(s): {listing(list(names))}.")
    return dict(
        zip(names, np.split(rows[np.argsort(codes, stable=True)], np.bincount(codes).cumsum()[:-1]), strict=True)
    )


def _in_order(table: Table, run: Run, rows: np.ndarray, kind: CellKind, dtype: np.dtype, fewest: int) -> Run:
    t, source = run.t, f"{table.source} (run {run.label!r})" if run.label else table.source
    if kind is CellKind.DATE:
        first = pd.DatetimeIndex(t).min()
        table.notes.append(f"{source}: time 0 is {first}.")
        t = (t - first.to_datetime64()) / np.timedelta64(1, "s")
    elif kind is CellKind.CLOCK and (continued := times.past_midnight(t)) is not None:
        table.notes.append(f"{source}: the clock passes midnight, so the time runs on into the next day.")
        t = continued
    if is_reversed(t):
        table.notes.append(f"{source}: the newest row comes first, so the rows were reversed.")
        rows, t, run = rows[::-1], t[::-1].copy(), _of_rows(run, np.arange(len(t))[::-1])
    run = replace(run, t=t)
    table.notes += check_resolution(t, dtype, source)
    check_run(run, source, lambda row: table.place(rows[row]), _REORDER, fewest)
    return run


def _of_rows(run: Run, rows: np.ndarray) -> Run:
    censored = run.censored[rows] if run.censored is not None and run.censored[rows].any() else None
    annotations = run.annotations and {name: cells[rows] for name, cells in run.annotations.items()}
    numbers = None if run.rows is None else run.rows[rows]
    return Run(run.t[rows], run.values.take(rows, 0), run.label, censored, annotations, numbers)


def _with_columns(run: Run, order: Sequence[int]) -> Run:
    censored = None if run.censored is None else run.censored.take(order, 1)
    return replace(run, values=run.values.take(order, 1), censored=censored)


def combine(readings: Sequence[Reading]) -> Observations:
    """Join the tables' runs, matching columns by name and giving dates one unit."""
    first, kind = readings[0].observations, readings[0].time_kind
    runs: list[Run] = []
    items: dict[Item, str] = {}
    categories: dict[str, tuple[str, ...]] = {}
    for reading in readings:
        found = reading.observations
        found = found.renamed({name: items[item] for item, name in found.items if item in items})
        both = f"{readings[0].table.source} and {reading.table.source}"
        if set(found.names) != set(first.names):
            raise InputError(
                f"{both} have different columns: {listing(first.labels)} against {listing(found.labels)}. "
                "Give them the same headers, or choose the shared ones with the `columns` option."
            )
        if (reading.time_kind is CellKind.NUMBER) != (kind is CellKind.NUMBER):
            raise InputError(f"Of {both}, one has dates or clock times and one has numbers. Use one kind.")
        if found.has(Item.EVENT) != first.has(Item.EVENT):
            raise InputError(f"Of {both}, only one has a column EVID. Give it to both or to neither.")
        order = found.columns(first.names)
        ours, theirs = [first.time_label, *first.labels], [found.time_label, *(found.labels[i] for i in order)]
        if unlike := [label for label, own in zip(theirs, ours, strict=True) if label != own]:
            reading.table.note(f"took {listing(unlike)} to have the same units as in {readings[0].table.source}.")
        runs += [run if order == sorted(order) else _with_columns(run, order) for run in found.runs]
        items |= found.items
        for name, texts in found.categories:
            categories[name] = tuple(dict.fromkeys((*categories.get(name, ()), *texts)))

    notes = [note for reading in readings for note in reading.table.notes]
    time_label = first.time_label
    if kind is not CellKind.NUMBER:
        # As in NONMEM, rates and intervals beside dates or clock times are in hours.
        unit = times.unit_for([run.t for run in runs]) if items.keys().isdisjoint(MODIFIERS) else "hours"
        runs = [replace(run, t=run.t / times.SECONDS_IN[unit]) for run in runs]
        origin = "the first sample" if kind is CellKind.DATE else "0:00"
        time_label = f"{unit} since {origin}"
        notes.append(f"Time is in {time_label}, so rates are per {unit.removesuffix('s')}.")
    return replace(
        first,
        runs=tuple(runs),
        time_label=time_label,
        notes=tuple(notes),
        items=tuple(items.items()),
        categories=tuple(categories.items()),
    )
