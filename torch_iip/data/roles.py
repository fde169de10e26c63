"""Which column of a table is the time, which tells runs apart, and which are measurements."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from ..errors import InputError
from ..names import stem
from .cells import CellKind, is_missing, kind_of
from .checks import MIN_TIMES
from .options import Key
from .table import INDEX, Table, listing

# In order of preference. A capital T is left out: it is a temperature or a cell count as often as a time.
_TIME_NAMES = (
    re.compile(r"t(_(s|ms|sec|min|h|d))?|(?i:(elapsed_?)?times?(_(s|ms|sec|min|h|d))?)"),
    re.compile(r"(?i)date_?(time)?|time_?(stamp|point)|elapsed|zeit|temps|tiempo|tempo|tijd|datum|fecha|x_value"),
    re.compile(r"(?i)(year|month|week|day|hour|minute|second)s?|jahr|annee|anno|ano|time_in_\w+"),
)
_TIME_UNIT = re.compile(
    r".*[(\[](?:[mnu\u00b5\u03bc]?s|(?i:(?:milli)?sec(?:ond)?|min(?:ute)?|hr|hour|day|week|month|year)s?|h|d)[)\]]"
)
_RUN_NAME = re.compile(r"(?i)(run|experiment|trial|trajectory)(_?(id|no|number))?")
_SUBJECT_NAME = re.compile(r"(?i)id|(u?subj|subject|patient|animal)(_?(id|no|number))?")
_INDEX_NAME = re.compile(rf"(?i){INDEX}|unnamed: 0|#")
_COUNTER_NAME = re.compile(
    r"(?i)(record|reading|sequence|cycle|sample|scan|frame|point|pt|row|index|idx)s?(_?(nr|no|number))?|nr|no"
)
_REMARK_NAME = re.compile(r"(?i)(note|comment|remark)s?|untitled ?\d*")
# Cells like "3 mg" or "<0.1" are measurements to be corrected, not labels to be left out.
_NEAR_NUMBER = re.compile(r"[<>\u2264\u2265=~(+\-$\u20ac\u00a3 ]*\.?\d\S{0,50}( \S+)?")


@dataclass(frozen=True)
class Roles:
    """Positions of columns. `clock` holds the time of day where `time` holds only the date."""

    time: int
    time_kind: CellKind
    clock: int | None
    run: int | None
    values: list[int]


def names_time(header: str) -> bool:
    return any(pattern.fullmatch(stem(header)) for pattern in _TIME_NAMES)


def listed_keys(keys: Key | Iterable[Key], headers: Sequence[str] = ()) -> list[str]:
    """A list of the keys. Commas separate them, except in a header that has one."""
    if isinstance(keys, str) and keys not in headers:
        return [key.strip() for key in keys.split(",")]
    return list(map(str, keys)) if isinstance(keys, Iterable) and not isinstance(keys, str) else [str(keys)]


def subject_column(table: Table, time: Key | None) -> str | None:
    """The header of a column that names subjects, however few rows each has, unless it only numbers the rows."""
    for header, cells in zip(table.headers, table.columns, strict=True):
        if header != time and _SUBJECT_NAME.fullmatch(stem(header)) and (len(cells) == 1 or not counts_rows(cells)):
            return header
    return None


def assign_roles(
    table: Table, time: Key | None, columns: Sequence[Key] | None, run: Key | None, is_design: bool = False
) -> Roles:
    """Follow the user's choices, make the others, and note each column that is left out.

    A design needs no measurements.
    """
    kinds = [column_kind(cells) for cells in table.columns]
    chosen = [] if columns is None else [table.find(key, "columns") for key in columns]
    time_at = None if time is None else table.find(time, "time")
    run_at = None if run is None else table.find(run, "run")
    taken = [i for i in (*chosen, time_at, run_at) if i is not None]
    if len(set(taken)) < len(taken):
        twice = table.headers[Counter(taken).most_common(1)[0][0]]
        raise InputError(f"Column {twice!r} is chosen twice. Name it once among `time`, `run` and `columns`.")
    free = [i for i in range(len(kinds)) if i not in taken]

    if run_at is None:
        run_at = next((i for i in free if table.headers[i] == table.run_header), None)
    if run_at is None:
        run_at = next((i for i in free if _RUN_NAME.fullmatch(stem(table.headers[i]))), None)
    if run_at is None:
        run_at = next((i for i in free if _names_subjects(table.headers[i], table.columns[i])), None)
    if run_at is None and time_at is None and (pair := _runs_in_blocks(table, kinds, free)):
        run_at, time_at = pair
        table.note(f"took column {table.headers[time_at]!r} as the time. The `time` option chooses another.")
    free = [i for i in free if i != run_at]
    if time_at is None:
        time_at = _default_time(table, kinds, free)
    clock_at = None
    dates, clocks = ([i for i in {time_at, *free} if kinds[i] is kind] for kind in (CellKind.DATE, CellKind.CLOCK))
    if len(dates) == len(clocks) == 1 and time_at in dates + clocks:
        time_at, clock_at = dates[0], clocks[0]
        table.note(f"joined {table.headers[time_at]!r} and {table.headers[clock_at]!r} into the time.")
    free = [i for i in free if i not in (time_at, clock_at)]

    values = chosen if columns is not None else [i for i in free if _is_measurement(table, i, kinds[i])]
    if not (values or is_design):
        raise InputError(
            f"{table.source} has no column of numbers besides the time; it has {listing(table.headers)}. "
            "Give a column of times and one or more of values."
        )
    left_out = [table.headers[i] for i in free if i not in values and not _is_annotation(table, i, kinds[i])]
    if columns is None and left_out:
        table.note(
            f"left out {listing(left_out)}, which hold(s) no measurements. Equations can still compare a column with "
            "a text. If a column tells runs apart, name it with the `run` option."
        )
    return Roles(time_at, kinds[time_at], clock_at, run_at, values)


def _runs_in_blocks(table: Table, kinds: list[CellKind], free: list[int]) -> tuple[int, int] | None:
    """The run and the time where no header shows either: a column of labels, and one that starts again with each."""
    if any(names_time(table.headers[i]) or kinds[i] in (CellKind.DATE, CellKind.CLOCK) for i in free):
        return None
    for run in free if len(free) > 2 else ():
        cells = table.columns[run]
        is_within = cells[1:] == cells[:-1]
        blocks = 1 + np.count_nonzero(~is_within)
        if not 1 < blocks <= len(cells) / MIN_TIMES:
            continue
        codes, labels = pd.factorize(cells)
        if len(labels) != blocks:
            continue
        numbers = {i: _rough_numbers(table.columns[i]) for i in free if kinds[i] is CellKind.NUMBER}
        # A first column that rises in blocks is the time of replicates, unless it only counts them.
        if run == next(iter(numbers), None) and not np.array_equal(numbers[run], codes + 1):
            continue
        for time, values in numbers.items():
            steps, distinct = np.diff(values), len(np.unique(values))
            restarts = (steps[is_within] > 0).all() and (steps[~is_within] < 0).all()
            is_counter = values[0] == 1 and (steps[is_within] == 1).all()
            if restarts and not is_counter and 2 * distinct <= len(values) and len(numbers.keys() - {run, time}):
                return run, time
    return None


def _is_annotation(table: Table, column: int, kind: CellKind) -> bool:
    """Whether it is a dosing table's item or covariate, which is kept though it is no measurement."""
    return bool(table.items) and (kind is CellKind.TEXT or table.headers[column] in table.items.values())


def _names_subjects(header: str, cells: np.ndarray) -> bool:
    """Such a column may instead just number the rows, and then no value has enough of them for a run."""
    if not _SUBJECT_NAME.fullmatch(stem(header)):
        return False
    counts = pd.Series(cells).value_counts().drop("", errors="ignore")
    return bool(counts.min() >= MIN_TIMES or (counts.max() == 1 and len(counts) * MIN_TIMES <= len(cells)))


def counts_rows(cells: np.ndarray, header: str | None = None) -> bool:
    """Whether the column goes up by one in every row, and has a counter's `header` if one is given."""
    if header is not None and not _COUNTER_NAME.fullmatch(stem(header)):
        return False
    try:
        return bool((np.diff(cells.astype(float)) == 1).all())
    except (TypeError, ValueError):
        return False


def column_kind(cells: np.ndarray) -> CellKind:
    if cells.dtype != object:
        return {"M": CellKind.DATE, "m": CellKind.CLOCK}.get(cells.dtype.kind, CellKind.NUMBER)
    present = list(islice((cell for cell in cells if not is_missing(cell)), 200))
    kinds = Counter(
        CellKind.NUMBER if kind is CellKind.TEXT and _NEAR_NUMBER.fullmatch(cell) else kind
        for cell, kind in zip(present, map(kind_of, present), strict=True)
    )
    # A fifth of values is enough, so that text among them is reported rather than the column left out.
    return max(kinds, key=lambda kind: kinds[kind] * (4 if kind.is_value else 1), default=CellKind.MISSING)


def _is_measurement(table: Table, column: int, kind: CellKind) -> bool:
    header = table.headers[column]
    if (column == 0 and _INDEX_NAME.fullmatch(header)) or counts_rows(table.columns[column], header):
        return False
    if table.items and (kind is CellKind.MISSING or pd.isna(table.columns[column]).all()):
        return header in table.measurements
    return kind is CellKind.NUMBER or (kind is CellKind.MISSING and not _REMARK_NAME.fullmatch(header))


def _default_time(table: Table, kinds: list[CellKind], free: list[int]) -> int:
    usable = [i for i in free if kinds[i].is_value]
    named = [i for pattern in _TIME_NAMES for i in free if pattern.fullmatch(stem(table.headers[i]))]
    dated = [i for i in usable if kinds[i] is not CellKind.NUMBER]
    if not named + usable:
        raise InputError(
            f"{table.source} has no column left for the time among [{listing(table.headers)}]. Add one, and "
            "name it with the `time` option."
        )
    # Of two columns, one in units of time may be a measured duration. The other is then all that it can depend on.
    timed = [i for i in usable if len(usable) > 2 and _is_elapsed_time(table.headers[i], table.columns[i])]
    time = ([i for i in named if i in usable] + dated + named + timed + usable)[0]
    calendar = [table.headers[i] for i in named if _TIME_NAMES[-1].fullmatch(stem(table.headers[i]))]
    if table.headers[time] in calendar and len(calendar) > 1:
        raise InputError(
            f"{table.source} has several columns that may be the time: {listing(calendar)}. Join them into "
            "one, or choose with the `time` and `columns` options."
        )
    if time not in named + dated + timed and _is_doubtful_index(table, usable):
        raise InputError(
            f"{table.source}: either {table.headers[time]!r} or {table.headers[usable[1]]!r} may be the "
            "time. Choose with the `time` option."
        )
    if time not in named or (len(named) > 1 and kinds[time] is CellKind.NUMBER):
        table.note(f"took column {table.headers[time]!r} as the time. The `time` option chooses another.")
    return time


def _is_doubtful_index(table: Table, usable: list[int]) -> bool:
    """Whether the first column may only number the rows, with the real time rising beside it."""
    if len(usable) < 3 or not _INDEX_NAME.fullmatch(table.headers[usable[0]]):
        return False
    index, beside = (_rough_numbers(table.columns[i]) for i in usable[:2])
    return bool((index % 1 == 0).all() and (np.diff(beside) >= 0).all())


def _is_elapsed_time(header: str, cells: np.ndarray) -> bool:
    """Whether the column is in a unit of time and rises, but for starting afresh in another run."""
    if not _TIME_UNIT.fullmatch(header):
        return False
    numbers = _rough_numbers(cells)
    steps = np.diff(numbers)
    return bool(((steps >= 0) | (numbers[1:] <= numbers[0])).all() and np.count_nonzero(steps > 0) > len(steps) / 2)


def _rough_numbers(cells: np.ndarray) -> np.ndarray:
    """Good enough to tell whether a column rises. All are NaN if any cell is no plain number."""
    try:
        return np.char.replace(cells.astype(str), ",", ".").astype(float)
    except ValueError:
        return np.full(len(cells), np.nan)
