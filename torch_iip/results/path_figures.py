"""Figures of a regularisation path. The `draw_` functions fill given axes; the others make a whole figure."""

from __future__ import annotations

import io
import math
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..homotopy.path import Path, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 24
MAX_NAMED_CURVES = 10  # the length of the colour cycle
MAX_LABEL_LENGTH = 32


def coefficient_figure(path: Path, truth: Tensor | None = None, chosen: int | None = None) -> Figure:
    """The coefficients against alpha, in a panel for each equation or one for a network.

    Crosses show any `truth`, and a dotted line marks the point of the index `chosen`.
    """
    figure, panels = _state_panels(path, 1 if path.system.is_network else len(path.system.states))
    for state, axes in enumerate(panels):
        draw_coefficients(axes, path, state, truth)
        if chosen is not None:
            axes.axvline(path.points[chosen].alpha, color="0.2", linestyle=":", linewidth=1)
            axes.set_xlabel("alpha, with a dotted line at the answer")
    return figure


def solution_figure(path: Path) -> Figure:
    """The solution at each alpha over the data, a panel for each state."""
    figure, panels = _state_panels(path, len(path.system.states))
    for state, axes in enumerate(panels):
        draw_solutions(axes, path, state)
    return figure


def parameter_figure(path: Trace) -> Figure:
    """The m of any implicit model at six alphas: a picture of a matrix, and a curve of anything else."""
    shown = spread_out(len(path), 6)
    figure, panels = panel_grid(math.ceil(len(shown) / 3), 3)
    for axes, index in zip(panels.flat, shown, strict=False):
        m = _array(path.points[index].m).squeeze()
        if m.ndim == 2:
            figure.colorbar(axes.imshow(m, aspect="auto"), ax=axes)
        else:
            axes.plot(m.ravel(), marker=".", markersize=3)
        axes.set_title(f"alpha {path.points[index].alpha:.3g}")
    return figure


def panel_grid(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    """A figure that pyplot knows nothing of, and its axes (rows, columns)."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.8 * columns, 3.4 * rows), layout="constrained")
    # A notebook shows such a figure only if it offers a picture of itself.
    vars(figure)["_repr_png_"] = partial(png, figure)
    return figure, figure.subplots(rows, columns, squeeze=False)


def on_screen(figure: Figure) -> Figure:
    """Made known to pyplot, for `plt.show()`. In a notebook that would show it twice."""
    if "ipykernel" not in sys.modules:
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]
    return figure


def label_axes(axes: Axes, x: str, y: str) -> None:
    """Label with users' text, in which `$` starts no formula."""
    axes.locator_params(axis="x", nbins=5)  # years and epoch seconds make long ticks
    axes.set_xlabel(shortened(x), parse_math=False)
    axes.set_ylabel(shortened(y), parse_math=False)


def add_legend(axes: Axes | Figure, lines: Sequence[Any], names: Sequence[str], **style: Any) -> None:
    """The names are set afterwards, since a legend takes a leading underscore as an order to hide one."""
    for text, name in zip(axes.legend(lines, ["name"] * len(lines), **style).get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # A header in a script that the font lacks is no reason to alarm anyone at the end of a fit.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(stream, format="png")
    return stream.getvalue()


def draw_coefficients(axes: Axes, path: Path, state: int = 0, truth: Tensor | None = None) -> None:
    """One equation's coefficients against alpha. Those that stay zero are left out, and the largest named."""
    system = path.system
    m = _array(path.m[:, :, state])
    if system.effects and not system.is_network:
        m = np.array([system.coefficients(point.p)[:, state] for point in path.points]).reshape(m.shape)
    true = np.zeros(m.shape[1]) if truth is None else _array(truth[:, state])
    peaks = np.abs(np.vstack([m, true])).max(0)
    ranked = np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks)]
    named, unnamed = np.sort(ranked[:MAX_NAMED_CURVES]), ranked[MAX_NAMED_CURVES:]
    alphas, names = _alphas(path), path.term_names if system.is_network else list(map(str, system.terms))
    axes.plot(alphas, m[:, unnamed], color="0.8", linewidth=0.7)
    lines = [axes.plot(alphas, m[:, term], marker=".", markersize=3)[0] for term in named]
    if truth is not None:
        for term, line in zip(named, lines, strict=True):
            axes.plot(alphas[-1:], np.full_like(alphas[-1:], true[term]), "x", color=line.get_color(), ms=8)
    if lines:
        labels = [shortened(names[term]) for term in named]
        add_legend(axes, lines, labels, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    scale_alphas(axes, alphas)
    axes.set_xlabel("alpha")
    label = f"coefficients of {system.rate_name(shortened(system.states[state]))}"
    axes.set_ylabel("rates" if system.is_network else label, parse_math=False)


def draw_solutions(axes: Axes, path: Path, state: int = 0) -> None:
    """One state against time, from blue at the first alpha to red at the last, over any samples of it."""
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection

    observations, output = path.observations, path.system.sources[state]
    column = None if output < 0 else observations.names.index(path.system.output_names[output])
    colours = colormaps["coolwarm"](np.linspace(1, 0, len(path))[::-1])
    for run, curves in zip(observations.runs, observations.by_run(_array(path.u[:, :, state]).T), strict=True):
        segments = [np.column_stack([run.t, curve]) for curve in curves.T]
        axes.add_collection(LineCollection(segments, colors=colours, linewidths=1))
        if column is not None:
            axes.plot(run.t, run.values[:, column], ".", color="0.2", markersize=3, zorder=1)
    axes.autoscale_view()
    label = f"{path.system.states[state]} (not measured)" if column is None else observations.labels[column]
    label_axes(axes, observations.time_label, label)


def draw_against_alpha(axes: Axes, alphas: Sequence[float], values: Sequence[float], label: str) -> None:
    """Any one number (L,) along the path, such as a loss or an error."""
    axes.plot(alphas, values, marker=".", markersize=3)
    scale_alphas(axes, np.asarray(alphas))
    axes.set_xlabel("alpha")
    axes.set_ylabel(label, parse_math=False)


def _state_panels(path: Path, states: int) -> tuple[Figure, list[Axes]]:
    count = min(states, MAX_PANELS)
    columns = math.ceil(math.sqrt(count))
    figure, grid = panel_grid(math.ceil(count / columns), columns)
    for spare in grid.flat[count:]:
        spare.remove()
    remarks = []
    if not path.complete:
        remarks.append(f"The path ended early, after {len(path)} alphas.")
    if count < states:
        remarks.append(f"The first {count} of {states} states.")
    if remarks:
        figure.suptitle(" ".join(remarks), fontsize="medium")
    return figure, list(grid.flat[:count])


def scale_alphas(axes: Axes, alphas: np.ndarray) -> None:
    """Logarithmic, and falling to the right so that the path reads in the order in which it was traced."""
    positive = alphas[alphas > 0]
    if len(positive) == len(alphas):
        axes.set_xscale("log")
    elif len(positive):
        axes.set_xscale("symlog", linthresh=positive.min())
    axes.invert_xaxis()


def spread_out(length: int, most: int) -> np.ndarray:
    """At most so many indices, evenly from the first to the last."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def _alphas(path: Path) -> np.ndarray:
    return np.array([point.alpha for point in path.points], float)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def shortened(text: str, most: int = MAX_LABEL_LENGTH) -> str:
    """Long labels would squeeze the axes to nothing. Names that start alike often differ at their end."""
    line = " ".join(text.split())
    return line if len(line) <= most else f"{line[: most // 2 - 3]}...{line[-most // 2 :]}"
