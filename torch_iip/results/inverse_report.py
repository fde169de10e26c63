"""The files that the command line makes of an inversion: its values, its figures and its page."""

import io
import json
from collections.abc import Iterator

import numpy as np

from . import inverse_text
from .html import rendered
from .inverse_figures import frame_figure
from .inverse_result import InverseResult
from .page_text import ESTIMATE_HEADINGS
from .path_figures import png, spread_out
from .run_folder import REPORT
from .text import note_messages, warning_messages

MAX_FRAMES = 30  # Each is a picture of about 50 kB.
_MEANINGS = {
    "Penalty": "Among the values of m that fit the data, this prefers the simple ones.",
    "Alpha": "This is the strength of the penalty.",
    "Noise": "This is the standard deviation of the data about the fit.",
    "Misfit": "This is what the fit leaves over. The degrees of freedom count the unknowns that the data determine.",
}


def outputs(result: InverseResult) -> Iterator[tuple[str, bytes]]:
    """The name and content of each file. They are made one by one, so that a failure keeps those before it."""
    yield "result.json", json.dumps(result.to_dict()).encode()
    np.save(stream := io.BytesIO(), result.m.numpy(force=True))
    yield "m.npy", stream.getvalue()
    figures = {}
    for name, figure in result.figures().items():
        figures[name] = png(figure)
        yield f"{name}.png", figures[name]
    yield REPORT, _page(result, figures)


def _page(result: InverseResult, figures: dict[str, bytes]) -> bytes:
    overview, canvas, frames = result._overview(), result._canvas(), []
    shown = sorted({*spread_out(len(result.path), MAX_FRAMES).tolist(), result.index})
    if len(shown) > 1:
        for index in shown:
            point = result.path.points[index]
            caption = f"alpha {point.alpha:.3g} · misfit {point.diagnostics['loss/data']:.4g}"
            caption += " · chosen" if index == result.index else ""
            frames.append((caption, png(frame_figure(overview, canvas, index))))
    entries = [(name, value.replace("+/-", "±"), span) for name, value, span in inverse_text.listed_entries(overview)]
    return rendered(
        "inverse_page",
        title=inverse_text.title(overview),
        overview=overview,
        estimates=[("Unknown", *ESTIMATE_HEADINGS), *entries],
        meanings=_MEANINGS,
        warnings=warning_messages(result.diagnostics),
        notes=note_messages(result.diagnostics),
        settings=result.path.settings,
        confident=result.confident,
        figures=figures,
        frames=frames,
        chosen_frame=shown.index(result.index),
        text=inverse_text,
    )
