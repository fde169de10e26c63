"""The figure of a fitted field against its data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..homotopy.path import Path
from ..search.findings import Curves
from .path_figures import label_axes, panel_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def field_figure(path: Path, curves: Curves) -> Figure:
    """A row for each field: the data, the simulated model, the residual. In two dimensions, at one middle time."""
    observations = path.observations
    data, axes = observations.runs[0].values, observations.axes
    figure, panels = panel_grid(len(observations.names), 3)
    frame = len(data) // 2
    across, up = (axes[0].points, curves.t) if len(axes) == 1 else (axes[0].points, axes[1].points)
    for field, (label, row) in enumerate(zip(observations.labels, panels, strict=True)):
        given, fitted = data[..., field], curves.simulated[..., field]
        if len(axes) > 1:
            given, fitted = given[frame].T, fitted[frame].T
        low, high = np.nanquantile(data[..., field], [0.001, 0.999])
        reach = np.nanmax(np.abs(given - fitted), initial=1e-300)
        images = {
            "data": (given, low, high, "viridis"),
            "model": (fitted, low, high, "viridis"),
            "data - model": (given - fitted, -reach, reach, "RdBu_r"),
        }
        for panel, (title, (image, least, most, colours)) in zip(row, images.items(), strict=True):
            figure.colorbar(panel.pcolormesh(across, up, image, vmin=least, vmax=most, cmap=colours), ax=panel)
            moment = "" if len(axes) == 1 else f", t = {curves.t[frame]:.4g}"
            panel.set_title(f"{label[:32]}: {title}{moment}", parse_math=False)
            label_axes(panel, axes[0].name, observations.time_label if len(axes) == 1 else axes[1].name)
    return figure
