"""The rows above a table's body that name its columns: groups, names and units."""

import re
from itertools import islice, pairwise
from typing import NamedTuple

from .cells import CellKind, is_comment, kind_of
from .grid import CellGrid
from .roles import names_time

_SIMPLE_UNIT = (
    r"(?:[kcmn\u00b5\u03bcu]?(?:m|s|g|l|L|mol|M|V|A|N|Pa|Hz|W|J|K|rad)|sec|min|h|hr|d|yr|deg|ppm|%|#|-|\u00b0[CF]?"
    r"|(?i:deg ?[CF]|(?:milli)?(?:second|volt|amp|ampere|watt|ohm|newton|met(?:er|re)|degree)s?"
    r"|celsius|kelvin|sequence)"
    r"|(?:minute|hour|day|week|month|year|thousand|count|unit)s?)(?:\^?-?\d|[\u00b2\u00b3])?"
)
_UNIT = re.compile(rf"[(\[].*[)\]]|{_SIMPLE_UNIT}(?:[/* ]{_SIMPLE_UNIT})*")
# How a logger has condensed each interval, which it may say in a row under the units.
_STATISTIC = re.compile(r"(?i)avg|average|mean|smp|sample|inst|max|min|tot|total|sum|std|sd|wvc|")


class Heading(NamedTuple):
    """The numbers of its rows. A group's label stands over the first of its columns."""

    names: int
    units: int | None = None
    groups: tuple[int, ...] = ()

    @property
    def rows(self) -> list[int]:
        return [*self.groups, self.names] + ([] if self.units is None else [self.units])


def find_heading(grid: CellGrid, above: list[int], valued: list[int], given: int | None) -> Heading | None:
    """Among the rows `above` the body, whose values stand in the columns `valued`. The user's row may be `given`."""
    if given:
        below = next((number for number in above if number > given), None)
        heading = Heading(given, below if below and _is_units(grid, below, given) else None)
    elif (found := _likely_heading(grid, above, valued)) is None:
        return None
    else:
        heading = found
    # A row above is needed only while it tells columns apart.
    while (number := heading.rows[0] - 1) in above and CellKind.TEXT in map(kind_of, grid.rows[number][1:]):
        wider = heading._replace(groups=(number, *heading.groups))
        if _told_apart(grid, wider, valued) <= _told_apart(grid, heading, valued):
            break
        heading = wider
    return heading


def _told_apart(grid: CellGrid, heading: Heading, valued: list[int]) -> int:
    return len({header for i, header in enumerate(headers_of(grid, heading)) if header and i in valued})


def _likely_heading(grid: CellGrid, above: list[int], valued: list[int]) -> Heading | None:
    def is_header(number: int, allow_values: bool = False) -> bool:
        cells = grid.at(number, valued)
        must_be_text = cells[:1] if allow_values else cells
        if any(kind_of(cell).is_value for cell in must_be_text):
            return False
        named = [cell != "" for cell in cells]
        return CellKind.TEXT in map(kind_of, cells) and (all(named[1:]) or sum(named) > len(named) / 2)

    plain = [number for number in above if not is_comment(grid.rows[number][0])]
    width = max(len(row) for row in islice((r for n, r in grid.rows.items() if n > max(above, default=0)), 50))
    # numpy.savetxt and gnuplot put the header in a comment.
    commented = [n for n in above[-2:] if n not in plain and len(grid.rows[n]) == width]
    for rows in (plain, commented):
        if headers := [number for number in rows if is_header(number)]:
            last = rows.index(headers[-1])
            if last > 1 and rows[last - 2] in headers and _is_statistics(grid, rows[last]):
                return Heading(rows[last - 2], rows[last - 1])
            pairs = list(pairwise(rows[max(last - 1, 0) : last + 2]))
            # A row of units looks like a comment if the first is "#", for a count.
            if (below := headers[-1] + 1) in above and grid.rows[below][0] == "#" and _is_as_wide(grid, below):
                pairs.append((headers[-1], below))
            # A logger may say under the units how it averaged each column.
            if last > 1 and _times(grid, rows[last - 2]) and not _times(grid, rows[last]):
                pairs.append((rows[last - 2], rows[last - 1]))
            found = (Heading(*pair) for pair in pairs if pair[0] in headers and _is_units(grid, pair[1], pair[0]))
            return next(found, Heading(headers[-1]))
    # Headers may be numbers, such as wavelengths, as long as the first is not.
    return next((Heading(number) for number in plain[-1:] if is_header(number, allow_values=True)), None)


def _is_statistics(grid: CellGrid, number: int) -> bool:
    return all(_STATISTIC.fullmatch(str(cell)) for cell in grid.rows[number])


def _is_as_wide(grid: CellGrid, number: int) -> bool:
    """Whether a row has as many cells as the one above it."""
    return len(grid.rows[number]) == len(grid.rows[number - 1])


def _times(grid: CellGrid, number: int) -> int:
    return sum(names_time(str(cell)) for cell in grid.rows[number])


def _is_units(grid: CellGrid, number: int, header: int) -> bool:
    cells = [str(cell) for cell in grid.rows[number] if cell != ""]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    if set(map(kind_of, cells)) - {CellKind.MISSING} != {CellKind.TEXT} or {"t", "time"} & {
        cell.lower() for cell in cells
    }:
        return False
    # Unfamiliar words are names, not units, where the row above leaves their columns to a group's label.
    used = [i for i, cell in enumerate(grid.rows[number]) if cell != ""]
    is_covered = "" not in grid.at(header, used)
    return units > len(cells) / 2 or (
        is_covered and _times(grid, header) > 0 and (units > 0 or not _times(grid, number))
    )


def headers_of(grid: CellGrid, heading: Heading) -> list[str]:
    """Each as its groups and its name, with its unit in brackets."""
    columns = list(range(max(len(grid.rows[number]) for number in (*heading.groups, heading.names))))

    def texts(number: int) -> list[str]:
        first, *rest = (" ".join(str(cell).split()) for cell in grid.at(number, columns))
        return [first.lstrip("#%/ ") if is_comment(first) else first, *rest]

    headers = texts(heading.names)
    for number in reversed(heading.groups):
        group = ""
        for i, label in enumerate(texts(number)):
            group = label or (group if headers[i] else "")
            if group != headers[i] and not names_time(headers[i]):
                headers[i] = f"{group} {headers[i]}".strip()
            group = "" if names_time(group) else group
    if heading.units is None:
        return headers
    for i, unit in enumerate(texts(heading.units)):
        if (unit := unit.lstrip("#").strip(" ()[]")) and unit != headers[i]:
            headers[i] += f" ({unit})"
    return headers


def note_heading(grid: CellGrid, heading: Heading) -> None:
    if is_comment(grid.rows[heading.names][0]):
        grid.note(f"took the comment in {grid.quote(heading.names)} as the header.")
    if any(kind_of(cell).is_value for cell in grid.rows[heading.names]):
        grid.note(f"took {grid.quote(heading.names)} as the header, numbers and all.")
    if heading.units is not None:
        grid.note(f"took {grid.quote(heading.units)} as the units.")
    for number in heading.groups:
        grid.note(f"joined {grid.quote(number)} to the names below it.")
