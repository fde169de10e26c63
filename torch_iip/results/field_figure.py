"""The figure of a fitted field against its data."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ..data.observations import Observations
from ..homotopy.path import Path
from ..search.findings import Curves
from .path_figures import label_axes, panel_grid, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 8


def field_caption(path: Path) -> str:
    caption = (
        "Left are the data. In the middle, the equation is simulated from the first frame, with its noise removed and "
        "with any edges as measured. Right is their difference, which should look like noise."
    )
    if len(path.observations.runs) > _runs_shown(path):
        caption += f" These are the first {_runs_shown(path)} of {len(path.observations.runs)} runs."
    return caption


def field_figure(path: Path, curves: Sequence[Curves]) -> Figure:
    """A row for each run and field: the data, the simulation, the residual. In two dimensions, at one middle time."""
    observations, runs = path.observations, range(_runs_shown(path))
    figure, panels = panel_grid(len(runs) * len(observations.names), 3)
    for (run, (field, label)), row in zip(product(runs, enumerate(observations.labels)), panels, strict=True):
        name = shortened(label) if len(curves) == 1 else f"{shortened(label)}, run {observations.run_labels[run]}"
        _draw_row(
            row,
            observations,
            name,
            curves[run].t,
            observations.runs[run].values[..., field],
            curves[run].simulated[..., field],
        )
    return figure


def _runs_shown(path: Path) -> int:
    return min(len(path.observations.runs), max(_MOST_ROWS // len(path.observations.names), 1))


def _draw_row(
    row: Sequence[Axes], observations: Observations, name: str, t: np.ndarray, data: np.ndarray, fitted: np.ndarray
) -> None:
    axes, (low, high) = observations.axes, np.nanquantile(data, [0.001, 0.999])
    up, up_label, moment = t, observations.time_label, ""
    if len(axes) > 1:
        frame = len(t) // 2
        data, fitted = data[frame].T, fitted[frame].T
        up, up_label, moment = axes[1].points, axes[1].name, f", t = {t[frame]:.4g}"
    reach = np.nanmax(np.abs(data - fitted), initial=1e-300)
    images = {
        "data": (data, low, high, "viridis"),
        "model": (fitted, low, high, "viridis"),
        "data - model": (data - fitted, -reach, reach, "RdBu_r"),
    }
    for panel, (title, (image, least, most, colours)) in zip(row, images.items(), strict=True):
        panel.figure.colorbar(
            panel.pcolormesh(axes[0].points, up, image, vmin=least, vmax=most, cmap=colours), ax=panel
        )
        panel.set_title(f"{name}: {title}{moment}", parse_math=False)
        label_axes(panel, axes[0].name, up_label)
