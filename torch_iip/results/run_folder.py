"""A run of the command line: one fit, and the folder that holds all that it makes."""

import csv
import io
import itertools
import json
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..atomic import written
from ..errors import InputError
from ..meter import is_spent, metered
from . import storage, text
from .html import report_page
from .intervals import Interval, Profile
from .network_figure import MAX_REACTIONS, network_figure
from .path_figures import coefficient_figure, png
from .profile_figure import profile_figure
from .result import Result
from .validation import Validation

CHECKPOINT = "checkpoint"
# The profiles in a report, and the work for them in nominal seconds.
_MOST_PROFILES, _PROFILE_SECONDS = 9, 3.0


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
    files = {
        "result.json": json.dumps(values := as_json(result, validation), indent=2).encode(),
        "fit.png": png(result._figure()),
    }
    if result.parameters or parameters:
        rows = [(name, value, result.std_errors[name]) for name, value in result.parameters.items()]
        csv.writer(table := io.StringIO(), "excel-tab", lineterminator="\n").writerows(
            parameters or [("parameterId", "nominalValue", "standardError"), *rows]
        )
        files["parameters.tsv"] = table.getvalue().encode()
    if result.path.system.terms:
        files["path.png"] = png(coefficient_figure(result.path))
    if 0 < len(result.reactions) <= MAX_REACTIONS:
        files["network.png"] = png(network_figure([*result.reactions]))
    if validation:
        files["validation.png"] = png(validation.plot())
    if profiles := _profiles(result):
        files["profiles.png"] = png(profile_figure(profiles))
    figures = {name.removesuffix(".png"): content for name, content in files.items() if name.endswith(".png")}
    files["report.html"] = report_page(values, result.diagnostics, result.path, figures, _sources(result, values))
    for name, content in files.items():
        with written(folder / name) as stream:
            stream.write(content)
    result.save(folder)


def _profiles(result: Result) -> dict[str, tuple[Profile, Interval]]:
    """Those of the named constants and rates, the least certain first."""
    named = {name: value for name, value in (result.parameters | result.reactions).items() if name in result.std_errors}
    shares = {name: result.std_errors[name] / (abs(v) or 1) for name, v in named.items() if not isinstance(v, str)}
    profiles = {}
    with metered(_PROFILE_SECONDS):
        for name in sorted(shares, key=lambda name: -shares[name])[:_MOST_PROFILES]:
            with suppress(InputError):
                if not is_spent() and len((profile := result.profile(name)).values) > 2:
                    profiles[name] = profile, result.intervals[name]
    return profiles


def _sources(result: Result, values: dict[str, Any]) -> dict[str, str]:
    """The model as text to copy, by its language."""
    sources = {"torch_iip": "\n".join([*result.equations, *result.statements])}
    if not text.is_large(values):
        sources["LaTeX"] = result.to_latex()
        with suppress(InputError):
            sources["Python"] = result.to_python()
    return sources
