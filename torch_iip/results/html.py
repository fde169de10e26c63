"""A result as one web page that needs nothing but itself."""

import base64
import hashlib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2

from ..homotopy.path import Path
from . import text
from .path_slider import path_slider

MAX_OUTLIERS = 200


def report_page(
    result: Mapping[str, Any],
    path: Path,
    fit: bytes,
    coefficients: bytes | None,
    network: bytes | None = None,
    validation: bytes | None = None,
) -> bytes:
    """The page, in UTF-8, for a result in the form of `Result.to_dict`.

    Args:
        fit, coefficients, network, validation: those figures as PNG. All but the first may be absent.
    """
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = _base64
    script = _asset("page.js")
    page = environment.from_string(_asset("page.html")).render(
        result=result,
        observations=path.observations,
        settings=path.settings,
        slider=path_slider(path)
        if path.points and not (text.is_large(result) or (text.columns(result) and result["starts"]))
        else None,
        fit=fit,
        coefficients=coefficients,
        network=network,
        validation=validation,
        text=text,
        max_outliers=MAX_OUTLIERS,
        style=_asset("page.css"),
        script=script,
        # The page's policy lets this one script run and nothing load: a second guard behind the escaping.
        script_digest=hashlib.sha256(script.encode()).digest(),
    )
    return page.encode(errors="replace")


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
