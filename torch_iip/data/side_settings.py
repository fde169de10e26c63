"""Settings that stand beside the samples, in the same rows, as some oscilloscopes write them."""

from itertools import islice

from .cells import CellKind, kind_of
from .checks import MIN_TIMES
from .grid import CellGrid
from .heuristics import TABLES


def take_side_settings(grid: CellGrid) -> list[str]:
    """Take each block of settings off the page. Returns the settings as phrases, such as 'Sample Interval 1e-3'.

    A block is a column of names that all differ, and then their values and any units. It ends before the samples do.
    """
    numbers = list(islice(grid.filled(), TABLES.layout_rows))
    if not grid.marks_gaps or len(numbers) <= MIN_TIMES:
        return []
    columns = list(range(max(len(grid.rows[number]) for number in numbers[:MIN_TIMES])))
    cells = list(zip(*(grid.at(number, columns) for number in numbers), strict=True))
    has_samples = [all(kind_of(cell).is_value for cell in column[1:]) for column in cells]
    if not any(has_samples):
        return []
    has_header = not kind_of(cells[has_samples.index(True)][0]).is_value
    settings = []
    for first in columns[:-1]:
        names, values = cells[first][has_header:], cells[first + 1][has_header:]
        if not _are_settings(names, values, has_header):
            continue
        block = [first, first + 1]
        if first + 2 in columns and _are_units(names, cells[first + 2][has_header:]):
            block.append(first + 2)
        own = [number for number in numbers if any(cell != "" for cell in grid.at(number, block))]
        settings += [" ".join(map(str, grid.at(number, block))) for number in own]
        grid.note(f"skipped the settings beside the samples, in columns {block[0] + 1} to {block[-1] + 1}.")
        for number in own:
            grid.rows[number] = ["" if i in block else cell for i, cell in enumerate(grid.rows[number])]
    return settings


def _are_settings(names: tuple, values: tuple, has_header: bool) -> bool:
    given = [name for name in names if name != ""]
    if names[0] == "" or names[-1] != "" or len(set(given)) < max(len(given), MIN_TIMES):
        return False
    if set(map(kind_of, given)) != {CellKind.TEXT} or not _stand_beside(names, values):
        return False
    # Under a header, numbers beside labels may be measurements or doses, unless there is text among them.
    kinds = set(map(kind_of, values))
    return CellKind.NUMBER in kinds and (CellKind.TEXT in kinds or not has_header)


def _are_units(names: tuple, units: tuple) -> bool:
    return _stand_beside(names, units) and not any(kind_of(unit).is_value for unit in units)


def _stand_beside(names: tuple, cells: tuple) -> bool:
    return all(name != "" or cell == "" for name, cell in zip(names, cells, strict=True))
