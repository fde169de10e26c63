"""From tables to observations: parse the chosen columns, split the runs and put them in order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ..errors import InputError
from ..names import default_names, identifiers, stem
from . import times
from .cells import CellKind
from .checks import check_resolution, check_run
from .numbers import read_numbers, take_off_limits
from .observations import Observations, Run
from .options import Options
from .roles import Roles
from .stacked import gathered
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
    runs: list[Run]
    names: tuple[str, ...]
    labels: tuple[str, ...]
    time_label: str
    time_kind: CellKind


def read_runs(table: Table, roles: Roles, options: Options) -> Reading:
    """Parse and check the columns that have a role."""
    kind = roles.time_kind if roles.time_kind.is_value else CellKind.NUMBER
    sides = np.column_stack([take_off_limits(table, column, options.limits) for column in roles.values])
    numeric = [roles.time, *roles.values] if kind is CellKind.NUMBER else roles.values
    numbers = read_numbers(table, numeric, options.decimal)
    values = np.column_stack([numbers[column] for column in roles.values])
    if kind is CellKind.DATE:
        t = times.read_dates(table, roles.time, options.dayfirst)
    elif kind is CellKind.CLOCK:
        t = times.read_clock(table, roles.time)
    elif (t := _packed_dates(numbers[roles.time], table.headers[roles.time])).dtype.kind == "M":
        kind = CellKind.DATE
    if roles.clock is not None:
        t = t + pd.to_timedelta(times.read_clock(table, roles.clock), unit="s").to_numpy()

    blank = pd.isna(t)
    blank[blank] = np.isnan(values[blank]).all(axis=1)
    if blank.all():
        raise InputError(f"{table.source} has no row with values. Add some, or choose other columns.")
    if blank.any() and table.parts is None:
        table.note(f"skipped {blank.sum()} row(s) with no time or value, first {table.place(blank.argmax())}.")
    if sides.any():
        table.note(
            f"took {np.count_nonzero(sides)} cell(s) like <0.1 as censored: known only to lie beyond that limit."
        )
    runs = []
    for label, rows in _groups(table, roles.run, np.flatnonzero(~blank), t).items():
        run = Run(t[rows], values.take(rows, 0), label, sides[rows] if sides.any() and sides[rows].any() else None)
        if table.parts is not None:
            run, first = gathered(run, table.parts[rows])
            rows = rows[first]
        runs.append(_in_order(table, run, rows, kind, table.columns[roles.time].dtype))
    labels = tuple(table.headers[i] for i in roles.values) if table.named else default_names(values.shape[1])
    time_label = table.headers[roles.time] if table.named else "t"
    return Reading(table, runs, identifiers(labels), labels, time_label, kind)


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


def _in_order(table: Table, run: Run, rows: np.ndarray, kind: CellKind, dtype: np.dtype) -> Run:
    t, source = run.t, f"{table.source} (run {run.label!r})" if run.label else table.source
    if kind is CellKind.DATE:
        first = pd.DatetimeIndex(t).min()
        table.notes.append(f"{source}: time 0 is {first}.")
        t = (t - first.to_datetime64()) / np.timedelta64(1, "s")
    elif kind is CellKind.CLOCK and (continued := times.past_midnight(t)) is not None:
        table.notes.append(f"{source}: the clock passes midnight, so the time runs on into the next day.")
        t = continued
    if np.isfinite(t).all() and t[0] > t[-1] and (np.diff(t) <= 0).all():
        table.notes.append(f"{source}: the newest row comes first, so the rows were reversed.")
        rows, t, run = rows[::-1], t[::-1].copy(), _taken(run, range(len(t))[::-1], 0)
    run = replace(run, t=t)
    table.notes += check_resolution(t, dtype, source)
    check_run(run, source, lambda row: table.place(rows[row]), _REORDER)
    return run


def _taken(run: Run, order: Sequence[int], axis: int) -> Run:
    censored = None if run.censored is None else run.censored.take(order, axis)
    return replace(run, values=run.values.take(order, axis), censored=censored)


def combine(readings: Sequence[Reading]) -> Observations:
    """Join the tables' runs, matching columns by name and giving dates one unit."""
    first = readings[0]
    runs: list[Run] = []
    for reading in readings:
        both = f"{first.table.source} and {reading.table.source}"
        if set(reading.names) != set(first.names):
            raise InputError(
                f"{both} have different columns: {listing(first.labels)} against {listing(reading.labels)}. "
                "Give them the same headers, or choose the shared ones with the `columns` option."
            )
        if (reading.time_kind is CellKind.NUMBER) != (first.time_kind is CellKind.NUMBER):
            raise InputError(f"Of {both}, one has dates or clock times and one has numbers. Use one kind.")
        order = [reading.names.index(name) for name in first.names]
        ours, theirs = (
            [first.time_label, *first.labels],
            [reading.time_label, *np.take(reading.labels, order)],
        )
        if unlike := [str(label) for label, own in zip(theirs, ours, strict=True) if label != own]:
            reading.table.note(f"took {listing(unlike)} to have the same units as in {first.table.source}.")
        runs += [run if order == sorted(order) else _taken(run, order, 1) for run in reading.runs]

    notes = [note for reading in readings for note in reading.table.notes]
    time_label = first.time_label
    if first.time_kind is not CellKind.NUMBER:
        unit = times.unit_for([run.t for run in runs])
        runs = [replace(run, t=run.t / times.SECONDS_IN[unit]) for run in runs]
        origin = "the first sample" if first.time_kind is CellKind.DATE else "0:00"
        time_label = f"{unit} since {origin}"
        notes.append(f"Time is in {time_label}, so rates are per {unit.removesuffix('s')}.")
    return Observations(tuple(runs), first.names, first.labels, time_label, tuple(notes), named=first.table.named)
