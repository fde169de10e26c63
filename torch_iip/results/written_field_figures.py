"""The figures of a written field: its profiles and its series at the sensors, with the fit and its band."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..method_of_lines.problem import FieldProblem
from .path_figures import add_legend, label_axes, panel_grid, shortened, spread_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The outputs (T, X, V) of a run at some times and places, and their standard errors.
Fitted = Callable[[int, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class FieldFigureLayout:
    """How much a figure shows."""

    # More curves than these in a panel, or more rows of panels, could not be told apart.
    most_curves: int = 6
    most_rows: int = 6
    # The points of a curve, and the standard errors on each side of a 95% band.
    points: int = 200
    band: float = 1.96
    # An axis is logarithmic if half of its values lie within this share of its length from the start.
    crowded: float = 0.05
    # Dots are small where a panel has more than so many.
    many_dots: int = 400
    # The residuals at which the colours end, in standard deviations.
    reach: float = 3.0


_LAYOUT = FieldFigureLayout()


def profile_and_series_figure(problem: FieldProblem, fitted: Fitted) -> Figure:
    """A row for each column and run: profiles at some of the measured times, and series at some of the sensors."""
    samples, rows = problem.samples, _rows(problem)
    observations, coordinate = samples.observations, samples.domain.coordinate
    figure, panels = panel_grid(len(rows), 2)
    for (output, run), (across, along) in zip(rows, panels, strict=True):
        own = (samples.observable == output) & (samples.entry_run == run)
        t, x, values = samples.t[own], samples.x[own], samples.value[own]
        times, places = _shown(t, x), _shown(x, t)
        line_x, line_t = _line(x, _reach(problem), across), _line(t, (samples.starts[run], t.max()), along)
        curves, errors = (each[..., output] for each in fitted(run, times, line_x))
        _draw(across, line_x, curves, errors, times, (t, x, values), "t")
        curves, errors = (each[..., output].T for each in fitted(run, line_t, places))
        _draw(along, line_t, curves, errors, places, (x, t, values), coordinate)
        label = _label(problem, samples.system.output_names[output])
        _finish(across, _label(problem, coordinate), label, _title(problem, run, "Profiles"))
        _finish(along, observations.time_label, label, _title(problem, run, "Series"))
    return figure


def residual_figure(problem: FieldProblem, predicted: np.ndarray, residuals: np.ndarray) -> Figure:
    """For the predicted entries: where and when the data lie above the fit, and the residuals against the fit."""
    samples, entries, rows = problem.samples, problem.entries, _rows(problem)
    figure, panels = panel_grid(len(rows), 2)
    for (output, run), (plane, against) in zip(rows, panels, strict=True):
        own = (samples.observable[entries] == output) & (samples.entry_run[entries] == run)
        size, x, t = 30 if own.sum() < _LAYOUT.many_dots else 6, samples.x[entries][own], samples.t[entries][own]
        dots = plane.scatter(t, x, size, residuals[own], cmap="RdBu_r", vmin=-_LAYOUT.reach, vmax=_LAYOUT.reach)
        plane.set_facecolor("0.85")
        figure.colorbar(dots, ax=plane, label="data - fit, in deviations")
        against.axhline(0, color="0.5", linewidth=0.8)
        against.plot(predicted[own], residuals[own], ".", color="0.3", markersize=np.sqrt(size))
        name, title = _label(problem, samples.system.output_names[output]), _title(problem, run, "Residuals")
        if len(t) and _is_crowded(t):
            plane.set_xscale("log")
        _finish(plane, samples.observations.time_label, _label(problem, samples.domain.coordinate), title)
        _finish(against, f"fitted {name}", "data - fit, in deviations", title)
    return figure


def _rows(problem: FieldProblem) -> list[tuple[int, int]]:
    """The outputs and runs that have samples, as many as are shown."""
    samples = problem.samples
    pairs = np.unique([samples.observable[samples.measured], samples.entry_run[samples.measured]], axis=1).T
    return [(int(output), int(run)) for output, run in pairs[spread_out(len(pairs), _LAYOUT.most_rows)]]


def _shown(levels: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Some of the distinct `levels`, from among those that have the most places or times."""
    distinct, counts = np.unique(np.unique([levels, along], axis=1)[0], return_counts=True)
    full = distinct[2 * counts >= counts.max()]
    return full[spread_out(len(full), _LAYOUT.most_curves)]


def _reach(problem: FieldProblem) -> tuple[float, float]:
    """The extent of the data, and any fixed end that is not far beyond it."""
    (first, last), nodes, ends = problem.samples.extent, problem.discrete.mesh.nodes, problem.samples.domain.ends
    margin = problem.discrete.mesh.scale
    low, high = max(nodes[0], first - margin), min(nodes[-1], last + margin)
    is_near = [
        end.op == "number" and (edge == node or first == last)
        for end, edge, node in zip(ends, (low, high), nodes[[0, -1]], strict=True)
    ]
    return low if is_near[0] else first, high if is_near[1] else last


def _is_crowded(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and np.median(np.unique(values)) < _LAYOUT.crowded * values.max())


def _line(values: np.ndarray, reach: tuple[float, float], axes: Axes) -> np.ndarray:
    if not _is_crowded(values):
        return np.linspace(*reach, _LAYOUT.points)
    axes.set_xscale("log")
    return np.geomspace(values.min(), reach[1], _LAYOUT.points)


def _draw(
    axes: Axes, line: np.ndarray, curves: np.ndarray, errors: np.ndarray, levels: np.ndarray,
    data: tuple[np.ndarray, np.ndarray, np.ndarray], name: str,
) -> None:  # fmt: skip
    """The `data` are each sample's level, its position along the line, and its value.

    Where the samples are scattered, all are shown, each in the colour of the nearest curve.
    """
    from matplotlib import colormaps

    level, position, values = data
    nearest = np.abs(level[:, None] - levels).argmin(1)
    is_shown = levels[nearest] == level
    if is_shown.sum() <= len(levels):
        is_shown[:] = True
    lines, size = [], 4 if is_shown.sum() < _LAYOUT.many_dots else 1.5
    for index, colour in enumerate(colormaps["viridis"](np.linspace(0, 0.85, len(levels)))):
        own, half = is_shown & (nearest == index), _LAYOUT.band * errors[index]
        axes.plot(position[own], values[own], "o", color=colour, markersize=size, alpha=0.7, markeredgewidth=0)
        lines += axes.plot(line, curves[index], color=colour, linewidth=1.2)
        axes.fill_between(line, curves[index] - half, curves[index] + half, color=colour, alpha=0.2, linewidth=0)
    span = np.array([min(values.min(), np.nanmin(curves)), max(values.max(), np.nanmax(curves))])
    axes.set_ylim(span + np.array([-0.08, 0.08]) * (np.ptp(span) or 1.0))
    add_legend(axes, lines, [f"{name} = {each:.4g}" for each in levels], fontsize="small", framealpha=0.6)


def _label(problem: FieldProblem, name: str) -> str:
    observations = problem.samples.observations
    return observations.labels[observations.names.index(name)]


def _title(problem: FieldProblem, run: int, subject: str) -> str:
    labels = problem.samples.observations.run_labels
    return subject if len(labels) == 1 else f"{subject} of run {labels[run]}"


def _finish(axes: Axes, x: str, y: str, title: str) -> None:
    if axes.get_xscale() == "linear":
        label_axes(axes, x, y)
    else:
        axes.set_xlabel(shortened(x), parse_math=False)
        axes.set_ylabel(shortened(y), parse_math=False)
    axes.set_title(shortened(title), parse_math=False)
