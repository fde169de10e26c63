"""Run the examples of the manual, and bring their printed output and their pictures up to date.

The `python` blocks of a page run in order, in one namespace and in an empty folder. A `text` block straight after one
is what it prints. If an example sets `figure` to a Matplotlib figure, that is the next picture on the page.

The tests compare each output with the page by `agrees`. This script rewrites only the outputs that fail that test,
unless it is given --exact.
"""

import argparse
import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

# Another processor rounds otherwise, so an optimiser stops elsewhere and a random draw may take another branch.
RELATIVE_TOLERANCE = Decimal("0.1")
# A picture is as wide as a page's text on a fine screen, and a palette makes its file a third as large.
PICTURE_WIDTH, PICTURE_COLOURS = 1000, 128

_EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```)?", re.DOTALL | re.MULTILINE)
_PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+\.png)\)")
# Which starts of an optimiser succeed hangs on rounding, so their count is not compared.
_STARTS = re.compile(r"\d+\s+of\s+\d+\s+starts")
_NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"


@dataclass(frozen=True)
class Example:
    """A block of code on a page, with the output and the picture that the page shows for it."""

    code: str
    line: int
    output: str | None
    output_span: tuple[int, int]
    picture: Path | None


def examples(page: Path) -> list[Example]:
    text = page.read_text(encoding="utf-8")
    matches = list(_EXAMPLE.finditer(text))
    ends = [match.start() for match in matches[1:]] + [len(text)]
    found = []
    for match, end in zip(matches, ends, strict=False):
        link = _PICTURE.search(text, match.end(), end)
        line = text.count("\n", 0, match.start("code"))
        picture = page.parent / link[1] if link else None
        found.append(Example(match["code"], line, match["output"], match.span("output"), picture))
    return found


def run(page: Path) -> Iterator[tuple[Example, str, Figure | None]]:
    """Run each example of a page in the current folder, and give it with its output and any figure that it made."""
    namespace: dict[str, Any] = {"__name__": "example"}
    for example in examples(page):
        earlier = namespace.get("figure")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            # The blank lines make a traceback point into the page.
            exec(compile("\n" * example.line + example.code, str(page), "exec"), namespace)
        figure = namespace.get("figure")
        yield example, printed.getvalue(), None if figure is earlier else figure


def agrees(shown: str, printed: str) -> bool:
    """Whether the words are the same and the numbers are close. In `shown`, three dots stand for anything."""
    shown, printed = _STARTS.sub("starts", shown), _STARTS.sub("starts", printed)
    pattern, numbers = "", []
    for piece in re.findall(rf"\.\.\.|{_NUMBER}|\S", shown):
        if piece == "...":
            pattern += ".*?"
        elif re.fullmatch(_NUMBER, piece):
            pattern += rf"\s*(?>({_NUMBER}))"
            numbers.append(piece)
        else:
            pattern += rf"\s*{re.escape(piece)}"
    match = re.fullmatch(pattern, printed.rstrip(), re.DOTALL)
    return match is not None and all(map(_is_close, numbers, match.groups()))


def _is_close(shown: str, printed: str) -> bool:
    """Within the tolerance, or one apart in the last decimal, as two roundings of almost the same number can be."""
    first, second = Decimal(shown), Decimal(printed)
    last_decimal = Decimal(1).scaleb(int(first.as_tuple().exponent)) if "." in shown or "e" in shown else 0
    return abs(first - second) <= max(RELATIVE_TOLERANCE * abs(first), last_decimal)


def refresh(page: Path, exact: bool) -> None:
    """Rewrite a page's outputs that are out of date, and draw its pictures."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outcomes = list(run(page))
    text = page.read_text(encoding="utf-8")
    for example, printed, figure in reversed(outcomes):
        if figure is not None and example.picture is not None:
            _save(figure, example.picture)
        if example.output is None:
            continue
        if not agrees(example.output, printed) or (exact and "..." not in example.output):
            start, end = example.output_span
            text = text[:start] + "".join(f"{line.rstrip()}\n" for line in printed.splitlines()) + text[end:]
    page.write_text(text, encoding="utf-8")


def _save(figure: Figure, file: Path) -> None:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=min(110, PICTURE_WIDTH / figure.get_figwidth()))
    Image.open(drawn).convert("RGB").quantize(PICTURE_COLOURS, Image.Quantize.MAXCOVERAGE).save(file, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="by default, all of them")
    parser.add_argument(
        "--exact", action="store_true", help="also rewrite outputs that are close, unless they have ..."
    )
    options = parser.parse_args()
    for page in options.pages:
        if examples(page):
            print(page)
            refresh(page.resolve(), options.exact)


if __name__ == "__main__":
    main()
