"""The figure of the profile likelihoods of a result's parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ..inference.intervals import Interval, Profile
from .path_figures import label_axes, panel_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def profile_figure(profiles: Mapping[str, tuple[Profile, Interval]]) -> Figure:
    """A panel for each, with its 95% interval shaded."""
    across = 2 if len(profiles) == 4 else min(len(profiles), 3)
    figure, panels = panel_grid(math.ceil(len(profiles) / across), across)
    figure.set_size_inches(3.2 * across, 2.4 * len(panels))
    for axes, (name, ((values, misfits), interval)) in zip(panels.flat, profiles.items(), strict=False):
        axes.plot(values, misfits - misfits.min(), ".-")
        axes.axvspan(*(min(max(end, values[0]), values[-1]) for end in interval), alpha=0.12, linewidth=0)
        label_axes(axes, name, "rise of -log likelihood" if axes in panels[:, 0] else "")
        axes.locator_params(axis="x", nbins=3)
        if 0 < 100 * values[0] < values[-1]:
            axes.set_xscale("log")
        axes.set_ylim(-0.2, min(axes.get_ylim()[1], 12))
    for spare in panels.flat[len(profiles) :]:
        spare.remove()
    return figure
