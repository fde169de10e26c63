"""The figure of the profile likelihoods of a result's parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..inference.intervals import Interval, Profile
from .path_figures import label_axes, panel_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HIGHEST_RISE = 12  # of -log likelihood. It is six times the rise at the ends of a 95% interval.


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
        # The view holds the interval, and one point beyond those that are low enough to be seen.
        seen = np.flatnonzero(
            (misfits - misfits.min() < _HIGHEST_RISE) | ((interval[0] <= values) & (values <= interval[1]))
        )
        low, high = values[max(seen[0] - 1, 0)], values[min(seen[-1] + 1, len(values) - 1)]
        if 0 < 100 * low < high:
            axes.set_xscale("log")
        axes.set(xlim=(low, high), ylim=(-0.2, min(axes.get_ylim()[1], _HIGHEST_RISE)))
    for spare in panels.flat[len(profiles) :]:
        spare.remove()
    return figure
