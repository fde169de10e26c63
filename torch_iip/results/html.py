"""A result as one web page that needs nothing but itself."""

import base64
import hashlib
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from ..diagnostics import Code
from . import page_text, text, typeset
from .path_slider import Slider, path_slider
from .result import Result
from .section import Section


def report_page(
    result: Result, figures: Mapping[str, bytes], sources: Mapping[str, str], sections: Sequence[Section] = ()
) -> bytes:
    """The page, in UTF-8.

    Args:
        figures: as PNG: those of the `sections`, and any of "path" and "network".
        sources: the model as text to copy, by the name of its language.
    """
    values, observations = result.to_dict(), result.path.observations
    # The verdict already tells of a slight pattern, and it calls for no action.
    routine = [each for each in result.diagnostics if each.code is Code.SMALL_DISCREPANCY]
    diagnostics = [each for each in result.diagnostics if each not in routine]
    return rendered(
        "page",
        title=page_text.title(values),
        result=values,
        verdict=text.verdict_sentence(result.diagnostics),
        answers=text.answers(values, result.diagnostics),
        provenance=page_text.provenance(values, observations),
        form=result.form or result._as_written(),
        estimates=page_text.estimate_rows(values),
        quality=page_text.quality_rows(values, observations),
        noise_pattern=page_text.noise_pattern(values),
        remarks=page_text.population_remarks(values),
        r2_of=page_text.r2_of,
        warnings=text.warning_messages(diagnostics),
        noticed=[*result.noticed, *(each.message for each in routine)],
        notes=text.note_messages(diagnostics),
        time_label=observations.time_label,
        settings=result.path.settings,
        slider=_slider(result),
        figures=figures,
        sources=sources,
        sections=sections,
        text=text,
        typeset=typeset,
    )


def rendered(template: str, **values: Any) -> bytes:
    """The page of that name in UTF-8, with the script of that name and the common style inside it.

    Among its `values`, every page has a `title`, `notes` and `settings`.
    """
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"base64": _base64, "prose": _prose}
    script = _asset(f"{template}.js")
    page = environment.get_template(f"{template}.html").render(
        **values,
        style=_asset("page.css"),
        script=script,
        # The page's policy lets this one script run and nothing load: a second guard behind the escaping.
        script_digest=hashlib.sha256(script.encode()).digest(),
    )
    return page.encode(errors="replace")


def _slider(result: Result) -> Slider | None:
    """Only a path on which terms come and go has one."""
    path = result.path
    if len(path) < 2 or not path.system.is_searched:
        return None
    return path_slider(path, result._on_path())


def _prose(message: str) -> Markup:
    """A message, escaped, in which what stands between backticks is set as code."""
    parts = re.split(r"`([^`]+)`", message)
    return Markup().join(Markup("<code>{}</code>").format(part) if i % 2 else part for i, part in enumerate(parts))


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
