"""A result as one web page that needs nothing but itself."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2

from ..diagnostics import Diagnostic
from ..homotopy.path import Path
from . import text, typeset
from .path_slider import path_slider
from .section import Section

MAX_OUTLIERS = 200  # of the table on the page; result.json has them all


def report_page(
    result: Mapping[str, Any],
    diagnostics: Sequence[Diagnostic],
    path: Path,
    figures: Mapping[str, bytes],
    sources: Mapping[str, str],
    sections: Sequence[Section] = (),
) -> bytes:
    """The page, in UTF-8, for a result in the form of `Result.to_dict`.

    Args:
        figures: as PNG: those of the `sections`, and any of "path", "network", "validation" and "profiles".
        sources: the model as text to copy, by the name of its language.
    """
    return rendered(
        "page",
        result=result,
        verdict=text.verdict_sentence(diagnostics),
        answers=text.answers(result, diagnostics),
        warnings=text.warning_messages(diagnostics),
        notes=text.note_messages(diagnostics),
        observations=path.observations,
        settings=path.settings,
        slider=path_slider(path) if _has_slider(result, path) else None,
        figures=figures,
        sources=sources,
        sections=sections,
        labels=dict(zip(path.observations.names, path.observations.labels, strict=True)),
        text=text,
        typeset=typeset,
        max_outliers=MAX_OUTLIERS,
    )


def rendered(template: str, **values: Any) -> bytes:
    """The page of that name in UTF-8, with the script of that name and the common style inside it."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = _base64
    script = _asset(f"{template}.js")
    page = environment.from_string(_asset(f"{template}.html")).render(
        **values,
        style=_asset("page.css"),
        script=script,
        # The page's policy lets this one script run and nothing load: a second guard behind the escaping.
        script_digest=hashlib.sha256(script.encode()).digest(),
    )
    return page.encode(errors="replace")


def _has_slider(result: Mapping[str, Any], path: Path) -> bool:
    """A given model that is long, or that has many columns, has too much to show and no terms that come and go."""
    if result["law"] and not path.system.terms:  # only named laws were tried
        return False
    has_many_columns = bool(text.columns(result) and result["starts"])
    return bool(path.points) and not text.is_large(result) and not has_many_columns


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
