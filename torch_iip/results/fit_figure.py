"""The figure of a fitted model against its data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..homotopy.path import Path
from ..search.findings import Curves, Outlier
from .path_figures import MAX_PANELS, label_axes, panel_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BAND = 1.96


def fit_figure(path: Path, curves: Sequence[Curves], outliers: Sequence[Outlier]) -> Figure:
    """A row for each column: the data, the fit with its 95% band, and the residuals. Then the hidden states."""
    system, observations = path.system, path.observations
    hidden = [state for state, output in enumerate(system.sources) if output < 0][:MAX_PANELS]
    shown = system.output_names[:MAX_PANELS]
    figure, panels = panel_grid(len(shown) + len(hidden), 2)
    for output, (name, (fit, misfit)) in enumerate(zip(shown, panels, strict=False)):
        column = observations.names.index(name)
        for index, (run, curve) in enumerate(zip(observations.runs, curves, strict=True)):
            values, colour = run.values[:, column], f"C{index % 10}"
            dots = {
                "color": "0.35" if len(curves) == 1 else colour,
                "markersize": 6 if len(values) < 100 else 2,
            }
            fit.plot(run.t, values, ".", **dots)
            _draw_band(fit, curve.t, curve.outputs[:, output], curve.output_errors[:, output], colour)
            misfit.plot(run.t, values - np.interp(run.t, curve.t, curve.outputs[:, output]), ".", **dots)
        doubtful = [(outlier.time, outlier.value) for outlier in outliers if outlier.column == name]
        fit.plot(*np.reshape(doubtful, (-1, 2)).T, "x", color="C3")
        misfit.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        label_axes(fit, observations.time_label, observations.labels[column])
        label_axes(misfit, observations.time_label, "data - model")
    for state, (fit, spare) in zip(hidden, panels[len(shown) :], strict=True):
        for index, curve in enumerate(curves):
            _draw_band(fit, curve.t, curve.states[:, state], curve.state_errors[:, state], f"C{index % 10}")
        label_axes(fit, observations.time_label, f"{system.states[state]} (not measured)")
        spare.remove()
    return figure


def _draw_band(axes: Axes, t: np.ndarray, values: np.ndarray, errors: np.ndarray, colour: str) -> None:
    axes.plot(t, values, color=colour, linewidth=1.3)
    # An undetermined state's band would otherwise flatten the curve to a line.
    reach = np.minimum(_BAND * errors, 2 * np.ptp(values) + np.abs(values).max())
    axes.fill_between(t, values - reach, values + reach, color=colour, alpha=0.25, linewidth=0)
