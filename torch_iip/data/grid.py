"""A page of cells, before anything is known of where its table lies."""

from dataclasses import dataclass, field
from itertools import islice

from .cells import kind_of
from .checks import MIN_TIMES
from .heuristics import TABLES
from .table import excerpt


@dataclass
class CellGrid:
    """The rows and columns of cells of a text file or a sheet, with any titles and notes around the table.

    Attributes:
        rows: the cells of each row, by its number on the page.
        marks_gaps: False for whitespace tables, where an empty cell leaves no trace.
    """

    source: str
    rows: dict[int, list]
    row_word: str = "row"
    marks_gaps: bool = True
    usual_decimal: str | None = "."
    notes: list[str] = field(default_factory=list)

    def quote(self, number: int) -> str:
        cells = " ".join(str(cell) for cell in self.rows[number] if cell != "")
        return f"{self.row_word} {number} ({excerpt(cells)})"

    def filled(self) -> list[int]:
        return [number for number, row in self.rows.items() if row.count("") < len(row)]

    def at(self, number: int, columns: list[int]) -> list:
        row = self.rows[number]
        return [row[column] if column < len(row) else "" for column in columns]

    def holds_numbers(self) -> bool:
        """Whether there are enough values to be a table rather than a cover page."""
        counts = [sum(kind_of(cell).is_value for cell in row) for row in islice(self.rows.values(), TABLES.layout_rows)]
        return sum(count > 1 for count in counts) >= MIN_TIMES or sum(count >= MIN_TIMES for count in counts) > 1

    def note(self, text: str) -> None:
        self.notes.append(f"{self.source}: {text}")

    def note_skipped(self, numbers: list[int], what: str) -> None:
        if numbers:
            more = f" and {len(numbers) - 1} more" if len(numbers) > 1 else ""
            self.note(f"skipped {what}, {self.quote(numbers[0])}{more}.")
