"""Dates and clock times as numbers."""

import re

import numpy as np
import pandas as pd

from .cells import CLOCK, DATE, TYPOGRAPHY, is_missing
from .heuristics import TABLES
from .table import Table

SECONDS_IN = {"days": 86400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}

_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?!\d)(.*)")


def unit_for(runs: list[np.ndarray]) -> str:
    """The largest unit that the typical step between these times, in seconds, about fills."""
    step = np.median(np.concatenate([steps[steps > 0] for steps in map(np.diff, runs)]))
    return next((unit for unit, size in SECONDS_IN.items() if step >= TABLES.unit_share * size), "seconds")


def read_dates(table: Table, column: int, dayfirst: bool | None) -> np.ndarray:
    """(rows,) datetime64, NaT where missing. Times with a zone are moved to UTC."""
    cells = table.columns[column]
    if cells.dtype.kind == "M":
        return cells
    texts = ["" if is_missing(cell) else str(cell).translate(TYPOGRAPHY) for cell in cells]
    for row, text in enumerate(texts):
        if text and not DATE.fullmatch(text):
            raise table.error(row, column, "is not a date. Write it like 2024-01-31 or 2024-01-31 14:30.")
    written = pd.Series(_year_first(texts, table, column, dayfirst), dtype=object)
    dates = pd.to_datetime(written, format="ISO8601", errors="coerce", utc=True)
    if (dates.isna() & (written != "")).any():
        dates = pd.to_datetime(written, format="mixed", errors="coerce", utc=True)
    if (invalid := np.flatnonzero(dates.isna() & (written != ""))).size:
        problem = "is not a date in the calendar. Correct it, or check the `dayfirst` option."
        raise table.error(invalid[0], column, problem)
    return dates.dt.tz_convert(None).to_numpy()


def _year_first(texts: list[str], table: Table, column: int, dayfirst: bool | None) -> list[str]:
    """Rewrite 31/01/2024 and 01/31/2024, with one order of day and month for the whole column."""
    matches = {row: match for row, text in enumerate(texts) if (match := _YEAR_LAST.fullmatch(text))}
    unequal = {row: (int(m[1]), int(m[3])) for row, m in matches.items() if int(m[1]) != int(m[3])}
    if dayfirst is None and unequal:
        dayfirst = next((first > 12 for first, second in unequal.values() if max(first, second) > 12), None)
        row = next(iter(unequal))
        if dayfirst is None and matches[row][2] != ".":
            problem = "may have the day or the month first. Say which with the `dayfirst` option."
            raise table.error(row, column, problem)
        # No convention puts the month first in a date with dots.
        dayfirst = dayfirst is not False
        table.note(f"read dates like {texts[row]!r} with the {'day' if dayfirst else 'month'} first.")
    texts = texts.copy()
    for row, match in matches.items():
        first, _, second, year, clock = match.groups()
        day, month = (first, second) if dayfirst else (second, first)
        if int(month) > 12:
            raise table.error(row, column, f"has month {month}. Correct it, or check the `dayfirst` option.")
        if len(year) == 2:
            year = ("19" if int(year) >= 69 else "20") + year  # the POSIX rule
        texts[row] = f"{year}-{month:0>2}-{day:0>2}{clock}"
    return texts


def read_clock(table: Table, column: int) -> np.ndarray:
    """Times of day or durations as (rows,) seconds, NaN where missing."""
    cells = table.columns[column]
    if cells.dtype.kind == "m":
        return cells / np.timedelta64(1, "s")
    seconds = np.full(len(cells), np.nan)
    doubtful = None
    for row, cell in enumerate(cells):
        if is_missing(cell):
            continue
        if not (clock := CLOCK.fullmatch(str(cell))):
            raise table.error(row, column, "is not a clock time. Write it like 14:30:00.")
        first, second = int(clock["first"]), int(clock["second"])
        if clock["half"]:
            first = first % 12
            if clock["half"].lower() == "pm":
                first += 12
        fraction = float((clock["fraction"] or "0").replace(",", "."))
        if fraction_of_minutes := clock["fraction"] and not clock["third"]:
            seconds[row] = 60 * first + second + fraction
        else:
            hours = 24 * int(clock["days"] or 0) + first
            seconds[row] = 3600 * hours + 60 * second + int(clock["third"] or 0) + fraction
        if not (clock["third"] or clock["half"] or fraction_of_minutes):
            doubtful = cell
    if doubtful:
        table.note(f"read times like {doubtful!r} as hours:minutes. For minutes:seconds, write 0:{doubtful}.")
    return seconds


def past_midnight(seconds: np.ndarray) -> np.ndarray | None:
    """The times of day with whole days added, if that is what puts them in order."""
    if _is_monotone(seconds) or not seconds.max() < SECONDS_IN["days"]:
        return None
    continued = np.unwrap(seconds, period=SECONDS_IN["days"])
    continued -= np.floor(continued.min() / SECONDS_IN["days"]) * SECONDS_IN["days"]
    return continued if _is_monotone(continued) else None


def _is_monotone(t: np.ndarray) -> bool:
    steps = np.diff(t)
    return bool((steps >= 0).all() or (steps <= 0).all())
