"""A run of the command line: one fit, and the folder that holds all that it makes.

The result is saved first, and the other outputs are made from it, with the report last. No file is ever replaced.
"""

import csv
import io
import itertools
import json
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..atomic import written
from ..errors import InputError
from . import storage, text
from .html import report_page
from .network_figure import MAX_REACTIONS, network_figure
from .path_figures import coefficient_figure, png
from .report_sections import report_sections
from .result import Result
from .validation import Validation

CHECKPOINT = "checkpoint"
REPORT = "report.html"
_FIGURES = ("fit", "path", "network", "validation", "profiles", "residuals", "check", "effects", "covariates")
_OUTPUTS = (storage.FILE_NAME, "result.json", "parameters.tsv", *(f"{name}.png" for name in _FIGURES), REPORT)
Rows = Sequence[Sequence[object]]


def new_folder(parent: Path) -> Path:
    """A folder in `parent`, named after the time, that no other run has."""
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        folder = parent / (stamp if attempt == 1 else f"{stamp}-{attempt}")
        try:
            folder.mkdir(parents=True)
            break
        except OSError as error:
            if not folder.is_dir():
                raise InputError(f"Cannot make {folder}: {error.strerror}. Choose a folder with --out.") from error
    return folder


def has_result(folder: Path) -> bool:
    return (folder / storage.FILE_NAME).exists()


def has_report(folder: Path) -> bool:
    return (folder / REPORT).exists()


def check_unclaimed(folder: Path, further: Sequence[str] = ()) -> None:
    """Refuse a folder in which a file that a run would write is not a run's. A checkpoint checks its own owner."""
    is_of_a_run = (folder / CHECKPOINT / "fingerprint").exists()
    if is_of_a_run and has_result(folder):
        return
    taken = [folder / name for name in (*_OUTPUTS, *further) if os.path.lexists(folder / name)]
    if not is_of_a_run:
        taken += sorted((folder / CHECKPOINT).glob("*.npz"))
    if taken:
        raise InputError(f"{taken[0]} already exists and is left as it is. Choose another folder.")


def as_json(result: Result, validation: Validation | None) -> dict[str, Any]:
    return result.to_dict() | ({"validation": validation.to_dict()} if validation else {})


def finish(
    folder: Path, result: Result, parameters: Rows | None = None, validation: Validation | None = None
) -> list[Path]:
    """Write the outputs beside a saved result. Returns those that were there already, which are left as they are.

    `parameters` are the rows of their table, if the problem came with one.
    """
    return write_new(folder, _outputs(result, parameters, validation))


def write_new(folder: Path, files: Iterable[tuple[str, bytes]]) -> list[Path]:
    """Write each of the `files`, by its name and content. Returns those that were there already."""
    existing = []
    for name, content in files:
        if os.path.lexists(folder / name):
            existing.append(folder / name)
        else:
            with written(folder / name, overwrite=False) as stream:
                stream.write(content)
    return existing


def _outputs(result: Result, parameters: Rows | None, validation: Validation | None) -> Iterator[tuple[str, bytes]]:
    """The name and content of each file. They are made one by one, so that a failure keeps those before it."""
    values = as_json(result, validation)
    yield "result.json", json.dumps(values, indent=2).encode()
    if parameters:
        yield "parameters.tsv", _tab_separated(parameters)
    elif result.parameters:
        rows = [(name, value, result.std_errors[name]) for name, value in result.parameters.items()]
        yield "parameters.tsv", _tab_separated([("parameterId", "nominalValue", "standardError"), *rows])
    figures, sections = {}, []
    for section in report_sections(result, validation):
        sections.append(section)
        if section.draw:
            figures[section.name] = png(section.draw())
            yield f"{section.name}.png", figures[section.name]
    for name, figure in _model_figures(result):
        figures[name] = png(figure)
        yield f"{name}.png", figures[name]
    yield REPORT, report_page(result, figures, _sources(result, values), sections)


def _tab_separated(rows: Rows) -> bytes:
    table = io.StringIO()
    csv.writer(table, "excel-tab", lineterminator="\n").writerows(rows)
    return table.getvalue().encode()


def _model_figures(result: Result) -> Iterator[tuple[str, Any]]:
    if result.path.system.terms:
        chosen = result._on_path()
        yield "path", coefficient_figure(result.path, chosen=chosen.index if chosen else None)
    if 0 < len(result.reactions) <= MAX_REACTIONS:
        yield "network", network_figure([*result.reactions])


def _sources(result: Result, values: dict[str, Any]) -> dict[str, str]:
    """The model as text to copy, by its language."""
    sources = {"The equation language": "\n".join([*result.equations, *result.statements])}
    if not text.is_large(values):
        sources["LaTeX"] = result.to_latex()
        with suppress(InputError):
            sources["Python"] = result.to_python()
    return sources
