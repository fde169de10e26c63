"""What a user may say about how a table is to be read. `observe` describes each."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ..errors import InputError

Key = str | int
Limit = float | str | Mapping[str, float]


@dataclass(frozen=True)
class Options:
    time: Key | None = None
    columns: Key | Sequence[Key] | None = None
    run: Key | None = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | None = None
    header: int | None = None
    rows: str | tuple[int, int] | None = None
    across: bool | None = None
    variable: Key | None = None
    value: Key | None = None
    step: float | None = None
    limit: Limit | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The `decimal` option is {self.decimal!r}. Set it to '.' or ','.")
        if not (self.header is None or (isinstance(self.header, Integral) and self.header >= 0)):
            raise InputError(f"The `header` option is {self.header!r}. Give its row, counted from 1, or 0 for none.")
        if not (self.step is None or (isinstance(self.step, Real) and 0 < self.step < math.inf)):
            raise InputError(f"The `step` option is {self.step!r}. Give the time between two rows, above zero.")

    @property
    def row_range(self) -> tuple[int, float]:
        """The first and last row to read, as the page numbers them."""
        if self.rows is None:
            return 1, math.inf
        text = "-".join(map(str, self.rows)) if isinstance(self.rows, tuple | list) else str(self.rows)
        ends = re.fullmatch(r"\s*(\d{0,18})\s*[-:]\s*(\d{0,18})\s*", text)
        if not ends or (ends[2] and int(ends[1] or 1) > int(ends[2])):
            raise InputError(f"The `rows` option is {self.rows!r}. Give the first and last row, as in '5-40' or '5-'.")
        return int(ends[1] or 1), int(ends[2]) if ends[2] else math.inf

    @property
    def limits(self) -> dict[str, float]:
        """The limit of quantification by column. That under "" serves the others."""
        given = self.limit
        pairs: list[tuple[str, Any]]
        if isinstance(given, str):
            pairs = [part.rpartition("=")[::2] for part in given.split(",")]
        elif isinstance(given, Mapping):
            pairs = list(given.items())
        elif given is None:
            pairs = []
        else:
            pairs = [("", given)]
        try:
            limits = {str(name).strip(): float(number) for name, number in pairs}
            if len(limits) == len(pairs) and all(map(math.isfinite, limits.values())):
                return limits
        except (TypeError, ValueError):
            pass
        raise InputError(f"The `limit` option is {given!r}. Give a number, or one for each column: 'A=0.05,B=0.1'.")
