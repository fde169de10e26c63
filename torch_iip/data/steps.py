"""A start and a step in place of a column of times, as oscilloscopes and loggers write them."""

import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..names import stem
from .cells import CellKind, is_missing, kind_of
from .grid import CellGrid
from .roles import counts_rows, names_time
from .table import Table

_STEP = r"(?:x[ _]?)?increment|delta[ _]?[xt]|dt|ts|(?:time[ _]?)step|(?:sampl(?:e|ing)|time)[ _]?(?:interval|period)"
_RATE = r"fs|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)"
_START = r"start(?:[ _]?time)?|[xt]0|x[ _]?origin"
_LABEL = re.compile(rf"(?i)(?P<step>{_STEP})|(?P<rate>{_RATE})|(?P<start>{_START})")
_UNIT = r"[mnu\u00b5\u03bc]?s|sec|min|h|[kmg]?hz|[kmg]?sa?/s"
_SETTING = re.compile(
    rf"(?i)(?<!\w)(?:{_LABEL.pattern[4:]})(?:\s*[(\[](?P<before>{_UNIT})[)\]])?[\s:=]+"
    rf"(?P<number>[+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)(?![\w.,:/-]*\d)\s*(?P<after>(?:{_UNIT})(?!\w))?"
)
_PER_SECOND = {"k": 1e3, "m": 1e6, "g": 1e9}


class Sampling(NamedTuple):
    step: float
    start: float = 0.0
    unit: str = ""


def take_sampling(grid: CellGrid, rows: int = 100) -> Sampling | None:
    """What the top of the page says. Settings that stand beside the header, over their values, are taken off it."""
    top = list(islice(grid.filled(), rows))
    texts = [" ".join(map(str, grid.rows[number]))[:500] for number in top]
    for names, values, after in zip(top[:5], top[1:], top[2:], strict=False):
        for column in reversed(range(2, len(grid.rows[names]))):
            label, value, below = (grid.at(number, [column])[0] for number in (names, values, after))
            if _LABEL.fullmatch(str(label)) and kind_of(value) is CellKind.NUMBER and below == "":
                if kind_of(grid.rows[values][0]).is_value:
                    break
                texts.append(f"{label} {value}")
                grid.rows[names][column] = grid.rows[values][column] = ""
    return sampling_in(texts)


def sampling_in(texts: list[str]) -> Sampling | None:
    """From phrases like `dt = 0.01` or `Sample rate: 2 kHz`."""
    found: dict[str, tuple[float, str]] = {}
    for match in (match for text in texts for match in _SETTING.finditer(text)):
        # 1,000 might be one or a thousand.
        if not re.fullmatch(r"[1-9]\d{0,2},\d{3}", match["number"]):
            kind = next(name for name in ("step", "rate", "start") if match[name])
            found.setdefault(kind, (float(match["number"].replace(",", ".")), match["before"] or match["after"] or ""))
    step, unit = found.get("step", (0.0, ""))
    if not step and (rate := found.get("rate", (0.0, "")))[0] > 0:
        step, unit = 1 / (rate[0] * _PER_SECOND.get(rate[1][:1].lower(), 1)), "s" if rate[1] else ""
    start, start_unit = found.get("start", (0.0, ""))
    if not 0 < step < np.inf:
        return None
    return Sampling(step, start if start_unit in ("", unit) else 0.0, unit)


def add_times(table: Table, sampling: Sampling, is_given: bool) -> None:
    """Make the column of times, unless the table has one and the user has not asked."""
    header, cells, counts = table.headers[0], table.columns[0], np.arange(len(table.rows))
    is_blank = all(map(is_missing, cells))
    is_counter = counts_rows(cells) and (counts_rows(cells, header) or stem(header).upper() == "X" or not table.named)
    has_clock = any(map(names_time, table.headers[is_blank:])) or kind_of(cells[0]) in (CellKind.DATE, CellKind.CLOCK)
    if not is_given and (has_clock or (not (is_blank or is_counter) and _rises(cells))):
        return
    if is_blank or is_counter:
        del table.headers[0], table.columns[0]
    table.headers.insert(0, f"t ({sampling.unit})" if sampling.unit else "t")
    table.columns.insert(0, sampling.start + sampling.step * counts)
    table.note(f"the times start at {sampling.start:g} and go in steps of {sampling.step:g}.")


def _rises(cells: np.ndarray) -> bool:
    """From first to last, or within runs that each start afresh; or evenly from last to first."""
    try:
        numbers = np.char.replace(cells[:1000].astype(str), ",", ".").astype(float)
    except ValueError:
        return False
    steps = np.diff(numbers)
    if len(steps) and steps[0] < 0 and np.allclose(steps, steps[0], atol=0):
        return True
    return bool(((steps >= 0) | (numbers[1:] == numbers[0])).all() and (steps > 0).any())
