"""A network of reactions as a drawing: a box for each species, and a dot where the arrows of each step meet."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .path_figures import panel_grid, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_REACTIONS = 30  # a drawing of more is a tangle


def network_figure(reactions: Sequence[str]) -> Figure:
    """For reactions as the language writes them. A source or a sink is an arrow with a free end."""
    import networkx

    graph = networkx.DiGraph()
    for step, text in enumerate(reactions):
        graph.add_node(step)
        for inward, side in zip((True, False), re.split(" [-=]> ", text), strict=True):
            if side == "0":
                continue
            for part in side.split(" + "):
                count, _, name = part.rpartition(" ")
                graph.add_edge(*((name, step) if inward else (step, name)), count=count)
    joined = graph.to_undirected()
    places = networkx.kamada_kawai_layout(joined, dist=_distances(dict(networkx.shortest_path_length(joined))))
    figure, ((axes,),) = panel_grid(1, 1)
    figure.set_size_inches(np.array([7, 4.5]) * max(1, len(graph) / 20) ** 0.5)
    box = {"boxstyle": "round,pad=0.35", "facecolor": "#e3eefa", "edgecolor": "#3b75af"}
    dot = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": "0.3"}
    marks = {
        node: axes.text(*place, shortened(node, 18), bbox=box, ha="center", va="center", parse_math=False)
        if isinstance(node, str)
        else axes.text(*place, str(node + 1), bbox=dot, ha="center", va="center", fontsize="x-small")
        for node, place in places.items()
    }
    for tail, head, count in graph.edges(data="count"):
        bend = 0.25 if graph.has_edge(head, tail) else 0.0
        style = {"arrowstyle": "-|>", "color": "0.3", "connectionstyle": f"arc3,rad={bend}"}
        ends = {"patchA": marks[tail].get_bbox_patch(), "patchB": marks[head].get_bbox_patch()}
        axes.annotate("", places[head], places[tail], arrowprops=style | ends)
        across = (places[head] - places[tail])[::-1] * [1, -1]
        axes.text(*(places[head] + places[tail]) / 2 + (bend / 2 + 0.1) * across, count, ha="center", va="center")
    axes.update_datalim(list(places.values()))
    axes.margins(0.12)
    axes.autoscale_view()
    axes.set_axis_off()
    axes.set_title("Steps are numbered as they are listed", fontsize="small", color="0.4")
    return figure


def _distances(lengths: dict[object, dict[object, int]]) -> dict[object, dict[object, int]]:
    """Parts that are not connected lie a few steps apart, instead of infinitely far."""
    apart = 1 + max(max(row.values()) for row in lengths.values())
    return {node: {other: row.get(other, apart) for other in lengths} for node, row in lengths.items()}
