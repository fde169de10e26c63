"""A run of the command line: one fit, and the folder that holds all that it makes."""

import csv
import io
import itertools
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..atomic import written
from ..errors import InputError
from . import storage
from .field_figure import field_figure
from .fit_figure import fit_figure
from .html import report_page
from .network_figure import MAX_REACTIONS, network_figure
from .path_figures import coefficient_figure, png
from .result import Result
from .validation import Validation

CHECKPOINT = "checkpoint"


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


def is_finished(folder: Path) -> bool:
    return (folder / storage.FILE_NAME).exists()


def check_unclaimed(folder: Path) -> None:
    """Refuse a folder with a result that no checkpoint vouches for. A checkpoint checks its own owner."""
    if is_finished(folder) and not (folder / CHECKPOINT).exists():
        raise InputError(f"{folder} already holds a result, which is left as it is. Choose another folder.")


def as_json(result: Result, validation: Validation | None) -> dict[str, Any]:
    return result.to_dict() | ({"validation": validation.to_dict()} if validation else {})


def finish(
    folder: Path,
    result: Result,
    parameters: Sequence[Sequence[object]] | None = None,
    validation: Validation | None = None,
) -> None:
    """Write the outputs. The result comes last, since its presence is what marks a run as finished.

    `parameters` are the rows of their table, if the problem came with one.
    """
    path, curves = result.path, result.curves
    figure = field_figure(path, curves[0]) if path.system.space else fit_figure(path, curves, result.outliers)
    files = {
        "result.json": json.dumps(values := as_json(result, validation), indent=2).encode(),
        "fit.png": png(figure),
    }
    if result.parameters or parameters:
        rows = [(name, value, result.std_errors[name]) for name, value in result.parameters.items()]
        csv.writer(text := io.StringIO(), "excel-tab", lineterminator="\n").writerows(
            parameters or [("parameterId", "nominalValue", "standardError"), *rows]
        )
        files["parameters.tsv"] = text.getvalue().encode()
    if result.path.system.terms:
        files["path.png"] = png(coefficient_figure(result.path))
    if 0 < len(result.reactions) <= MAX_REACTIONS:
        files["network.png"] = png(network_figure([*result.reactions]))
    if validation:
        files["validation.png"] = png(validation.plot())
    figures = files["fit.png"], files.get("path.png"), files.get("network.png"), files.get("validation.png")
    files["report.html"] = report_page(values, result.path, *figures)
    for name, content in files.items():
        with written(folder / name) as stream:
            stream.write(content)
    result.save(folder)
