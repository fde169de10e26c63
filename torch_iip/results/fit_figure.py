"""The figure of a fitted model against its data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.observations import Run
from ..homotopy.path import Path
from ..names import listed
from ..search.findings import Curves, Outlier
from .design import Design
from .path_figures import MAX_PANELS, add_legend, label_axes, panel_grid, shortened, spread_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BAND = 1.96  # the standard errors on each side of a 95% band
# Beyond so many rows, or more runs than there are colours, each column gets only a small panel.
_MOST_ROWS, _MOST_RUNS = 8, 10
_MOST_COLUMNS = 80  # of those small panels
_MOST_BANDS = 3  # in one small panel, where more would hide the data
# A column with fewer samples than this in each run, such as a dose response, is no time course.
_LEAST_SAMPLES = 3


def fit_caption(path: Path, curves: Sequence[Curves], outliers: Sequence[Outlier]) -> str:
    """How to read that figure. It names only the marks that are in it."""
    sentences = ["Dots are the data, and lines are the fit."]
    if _is_crowded(path, curves):
        sentences.append(f"A panel with up to {_MOST_BANDS} runs has the fit's 95% band too.")
    else:
        sentences.append("The shading is its 95% band.")
        sentences.append("The residuals are the data less the fit, and should scatter about zero with no pattern.")
        if outliers:
            sentences.append("Red crosses are outliers.")
        if hidden := [path.system.states[state] for state in _hidden_states(path)]:
            sentences.append(f"At the bottom is what the model infers of {listed(hidden)} (not measured).")
    if any(run.censored is not None and run.censored.any() for run in path.observations.runs):
        sentences.append("A triangle is a limit, and points to where the true value lies.")
    return " ".join(sentences)


def _hidden_states(path: Path) -> list[int]:
    return [state for state, output in enumerate(path.system.sources) if output < 0][:MAX_PANELS]


def _is_crowded(path: Path, curves: Sequence[Curves]) -> bool:
    return len(path.system.outputs) + len(_hidden_states(path)) > _MOST_ROWS or len(curves) > _MOST_RUNS


def fit_figure(path: Path, curves: Sequence[Curves], outliers: Sequence[Outlier]) -> Figure:
    """A row for each column: the data, the fit with its 95% band, and the residuals. Then the hidden states.

    With many columns or runs, it is a small panel for each column instead.
    """
    system, observations = path.system, path.observations
    if _is_crowded(path, curves):
        return _overview(path, curves)
    hidden, shown = _hidden_states(path), system.output_names[:MAX_PANELS]
    figure, panels = panel_grid(len(shown) + math.ceil(len(hidden) / 2), 2)
    for output, (name, (fit, misfit)) in enumerate(zip(shown, panels, strict=False)):
        column = observations.names.index(name)
        for index, (run, curve) in enumerate(zip(observations.runs, curves, strict=True)):
            values, colour = run.values[:, column], f"C{index % 10}"
            dots = {
                "color": "0.35" if len(curves) == 1 else colour,
                "markersize": 6 if len(values) < 100 else 2,
            }
            _draw_samples(fit, run, column, **dots)
            _draw_band(fit, curve.t, curve.outputs[:, output], curve.output_errors[:, output], colour)
            fitted = np.interp(Design(observations).times(system, index, index), curve.t, curve.outputs[:, output])
            misses = np.where(_sides(run, column), np.nan, values - fitted)
            misfit.plot(run.t, misses, ".", **dots)
        doubtful = [(outlier.time, outlier.value) for outlier in outliers if outlier.column == name]
        fit.plot(*np.reshape(doubtful, (-1, 2)).T, "x", color="C3")
        misfit.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        label_axes(fit, observations.time_label, observations.labels[column])
        label_axes(misfit, observations.time_label, f"residual of {observations.labels[column]}")
    for state, fit in zip(hidden, panels[len(shown) :].flat, strict=False):
        for index, curve in enumerate(curves):
            _draw_band(fit, curve.t, curve.states[:, state], curve.state_errors[:, state], f"C{index % 10}")
        label_axes(fit, observations.time_label, f"{system.states[state]} (not measured)")
    if len(hidden) % 2:
        panels[-1, -1].remove()
    if len(curves) > 1:
        _add_key(figure, observations.run_labels)
    return figure


def _add_key(figure: Figure, labels: Sequence[str]) -> None:
    """The colour of each run, above all the panels."""
    from matplotlib.lines import Line2D

    lines = [Line2D([], [], color=f"C{index}", marker=".") for index in range(len(labels))]
    names = [shortened(label, 20) for label in labels]
    across = len(names) if max(map(len, names)) <= 3 else min(len(names), 4)
    add_legend(figure, lines, names, title="Run", loc="outside upper center", ncols=across, frameon=False)


def _overview(path: Path, curves: Sequence[Curves]) -> Figure:
    """Each column with only the runs that measure it."""
    system, observations = path.system, path.observations
    shown, logarithmic = system.output_names[:_MOST_COLUMNS], {s.output for s in system.stated_noise if s.logarithmic}
    across = min(len(shown), 3 if len(shown) <= 9 else 4)
    figure, panels = panel_grid(math.ceil(len(shown) / across), across)
    figure.set_size_inches(max(3.3 * across, 7), 4.5 if across == 1 else 2.7 * len(panels))
    for output, (name, axes) in enumerate(zip(shown, panels.flat, strict=False)):
        column = observations.names.index(name)
        runs = zip(observations.run_labels, observations.runs, curves, strict=True)
        own = [(label, run, curve) for label, run, curve in runs if not np.isnan(run.values[:, column]).all()]
        times = [np.unique(run.t[~np.isnan(run.values[:, column])]) for _, run, _ in own]
        if max(map(len, times)) < _LEAST_SAMPLES:
            _draw_by_run(axes, own, column, output)
        else:
            lines = {}
            for index, (label, run, curve) in enumerate(own):
                colour, within = f"C{index % 10}", curve.t <= times[index][-1]
                _draw_samples(axes, run, column, color=colour, markersize=4 if len(run.t) < 100 else 1)
                errors = curve.output_errors[within, output]
                if len(own) > _MOST_BANDS:
                    errors = np.zeros_like(errors)
                _draw_band(axes, curve.t[within], curve.outputs[within, output], errors, colour)
                lines[label] = axes.lines[-1]
            label_axes(axes, observations.time_label, "")
            if len(curves) > 1:
                _name_runs(axes, lines)
        values = np.concatenate([run.values[:, column] for _, run, _ in own])
        if name in logarithmic:
            axes.set(yscale="log", ylim=(np.nanmin(values) / 2, np.nanmax(values) * 2))
        elif reach := np.nanmax(values) - np.nanmin(values):  # no band may flatten the data
            axes.set_ylim(np.clip(axes.get_ylim(), np.nanmin(values) - reach / 2, np.nanmax(values) + reach / 2))
        axes.set_title(shortened(observations.labels[column]), fontsize="medium", parse_math=False)
    for spare in panels.flat[len(shown) :]:
        spare.remove()
    if len(shown) < len(system.outputs):
        figure.suptitle(f"The first {len(shown)} of {len(system.outputs)} columns.", fontsize="medium")
    return figure


def _draw_by_run(axes: Axes, own: Sequence[tuple[str, Run, Curves]], column: int, output: int) -> None:
    for place, (_, run, curve) in enumerate(own):
        rows = ~np.isnan(run.values[:, column])
        axes.plot(np.full(rows.sum(), place), run.values[rows, column], ".", color="0.35", markersize=4)
        axes.plot(
            np.full(rows.sum(), place),
            np.interp(run.t[rows], curve.t, curve.outputs[:, output]),
            "_",
            color="C0",
            mew=2,
        )
    ticks = spread_out(len(own), 12)
    names = [shortened(own[place][0], 16) for place in ticks]
    axes.set_xticks(ticks, names, rotation=60, ha="right", fontsize="x-small", parse_math=False)


def _name_runs(axes: Axes, lines: dict[str, Any]) -> None:
    if len(lines) > _MOST_RUNS:
        axes.set_ylabel(f"{len(lines)} runs", color="0.4")
    elif lines:
        add_legend(
            axes,
            list(lines.values()),
            [shortened(label, 24) for label in lines],
            fontsize="xx-small",
            framealpha=0.5,
            ncols=math.ceil(len(lines) / 5),
        )


def _sides(run: Run, column: int) -> np.ndarray:
    return np.zeros(len(run.t)) if run.censored is None else run.censored[:, column]


def _draw_samples(axes: Axes, run: Run, column: int, **style: Any) -> None:
    """A limit is a triangle that points to where the truth lies."""
    for side, marker in ((0, "."), (-1, "v"), (1, "^")):
        if (rows := _sides(run, column) == side).any():
            axes.plot(run.t[rows], run.values[rows, column], marker, **style)


def _draw_band(axes: Axes, t: np.ndarray, values: np.ndarray, errors: np.ndarray, colour: str) -> None:
    axes.plot(t, values, color=colour, linewidth=1.3)
    # An undetermined state's band would otherwise flatten the curve to a line.
    reach = np.minimum(_BAND * errors, 2 * np.ptp(values) + np.abs(values).max())
    axes.fill_between(t, values - reach, values + reach, color=colour, alpha=0.25, linewidth=0)
