"""A part of a report that a kind of result contributes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """A title and a caption, above a table, a figure or both. All of its text is plain, and the page escapes it.

    Attributes:
        name: what `Result.plot` calls the figure. It also names the figure's file and the section's place on the page.
        title: the heading.
        caption: how to read the section, for someone who has not seen the manual.
        draw: makes the figure. It is called only when the figure is wanted.
        table: the headings, and then the rows.
    """

    name: str
    title: str
    caption: str
    draw: Callable[[], "Figure"] | None = None
    table: Sequence[Sequence[str]] = ()
