"""The figures by which a population fit is judged."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..data.items import Item
from ..formulas.expression import Category
from ..homotopy.path import Path
from ..search.findings import Findings
from .chosen_point import chosen_point
from .individuals import population_of
from .path_chart import PathChart
from .path_figures import MAX_PANELS, add_legend, label_axes, panel_grid, shortened
from .predictive_check import predictive_checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_RUNS = 60
_RUNS_IN_A_ROW = 4
_MOST_COVARIATES = 5
# Values that span more than this factor are drawn on a logarithmic axis.
_WIDE = 200.0


def goodness_figure(path: Path, findings: Findings) -> Figure:
    """The data against both kinds of prediction, and the weighted residuals against the time and the prediction."""
    table, labels = population_of(findings).residuals, _labels(path)[: MAX_PANELS // 2]
    figure, panels = panel_grid(2 * len(labels), 2)
    for output, label in enumerate(labels):
        rows = (table.output == output) & (table.side == 0)
        values, is_wide = table.value[rows], _is_wide(table.value[rows]) and (table.individual[rows] > 0).all()
        for axes, kind in zip(panels[2 * output], ("population", "individual"), strict=True):
            axes.plot(getattr(table, kind)[rows], values, ".", alpha=0.6)
            axes.plot(*[[values.min(), values.max()]] * 2, color="0.3", linewidth=1)
            label_axes(axes, f"{kind} prediction", f"measured {label}")
            if is_wide:
                axes.set(xscale="log", yscale="log")
        against = (table.t, path.observations.time_label), (table.population, "population prediction")
        for axes, (x, name) in zip(panels[2 * output + 1], against, strict=True):
            axes.plot(x[rows], table.weighted[rows], ".", alpha=0.6)
            for level in (-2, 0, 2):
                axes.axhline(level, color="0.3", linewidth=1, linestyle=":" if level else "-")
            label_axes(axes, name, "weighted residual (CWRES)")
        if is_wide:
            panels[2 * output + 1, 1].set_xscale("log")
    return figure


def runs_figure(path: Path, findings: Findings) -> Figure:
    """A panel for each run, with a colour for each column."""
    table, labels = population_of(findings).residuals, _labels(path)
    count = min(len(findings.curves), MOST_RUNS)
    columns = min(count, _RUNS_IN_A_ROW if count <= _RUNS_IN_A_ROW**2 else _RUNS_IN_A_ROW + 2)
    figure, panels = panel_grid(math.ceil(count / columns), columns)
    figure.set_size_inches(9.6, len(panels) * 7.2 / max(columns, 3) + 0.6)
    is_wide = _is_wide(table.value[table.side == 0])
    for run, (axes, curves) in enumerate(zip(panels.flat, findings.curves[:count], strict=False)):
        for output in range(len(labels)):
            rows, colour = (table.run == run) & (table.output == output), f"C{output % 10}"
            fitted, errors = curves.outputs[:, output], 1.96 * curves.output_errors[:, output]
            axes.fill_between(curves.t, fitted - errors, fitted + errors, color=colour, alpha=0.2, linewidth=0)
            axes.plot(curves.t, fitted, color=colour, linewidth=1.2)
            axes.plot(table.t[rows], table.population[rows], "x--", color="0.5", linewidth=0.8, markersize=3)
            for side, marker in ((0, "o"), (-1, "v"), (1, "^")):
                own = rows & (table.side == side)
                axes.plot(table.t[own], table.value[own], marker, color=colour, markersize=3.5)
        axes.set_title(shortened(path.observations.run_labels[run]), fontsize="medium", parse_math=False)
        axes.locator_params(nbins=4)
        if is_wide:
            axes.set(yscale="log", ylim=(table.value[table.value > 0].min() / 3, 2 * table.value.max()))
    for axes in panels.flat[count:]:
        axes.set_visible(False)
    figure.supxlabel(shortened(path.observations.time_label), parse_math=False)
    figure.supylabel(shortened(", ".join(labels)), parse_math=False)
    if len(labels) > 1:
        add_legend(panels[0, 0], panels[0, 0].lines[::5], labels, fontsize="small")
    return figure


def covariate_columns(path: Path, findings: Findings) -> dict[str, np.ndarray]:
    """{name: its value (R,) in each run} for the columns that are fixed within runs and differ between them."""
    observations, columns = path.observations, {}
    others = (*path.system.output_names, *(name for item, name in observations.items if item is not Item.OCCASION))
    for name in dict.fromkeys(
        (*population_of(findings).candidates, *observations.names, *observations.annotation_names)
    ):
        each = [np.unique(c[~np.isnan(c)]) for c in (observations.column(run, name) for run in observations.runs)]
        if name not in others and all(len(values) == 1 for values in each) and len(np.unique(each)) > 1:
            columns[name] = np.concatenate(each)
    return dict(list(columns.items())[:_MOST_COVARIATES])


def effects_figure(path: Path, findings: Findings) -> Figure:
    """Each random effect against each covariate."""
    population, columns = population_of(findings), covariate_columns(path, findings)
    effects = path.system.population.effects[:MAX_PANELS]
    figure, panels = panel_grid(len(effects), len(columns))
    figure.set_size_inches(min(9.6, 4.0 * len(columns)), 2.3 * len(effects) + 0.3)
    for (row, column), axes in np.ndenumerate(panels):
        name, values = list(columns.items())[column]
        _scatter(axes, values, population.effects[:, row], dict(path.observations.categories).get(name, ()))
        axes.axhline(0, color="0.3", linewidth=1)
        axes.set_xlabel(shortened(name) if row == len(effects) - 1 else "", parse_math=False)
        axes.set_ylabel("" if column else shortened(f"effect on {effects[row].name}"), parse_math=False)
    return figure


def check_figure(path: Path, findings: Findings) -> Figure:
    """The visual predictive check of each column."""
    checks, labels = predictive_checks(path, findings)[:MAX_PANELS], _labels(path)
    figure, panels = panel_grid(len(checks), 1)
    figure.set_figwidth(7.2)
    for axes, check, label in zip(panels.flat, checks, labels, strict=False):
        axes.plot(check.t, check.values, ".", color="0.6", markersize=3)
        for observed, low, high, colour in zip(check.observed, *check.simulated, ("C0", "C3", "C0"), strict=True):
            axes.fill_between(check.centres, low, high, color=colour, alpha=0.25, linewidth=0)
            axes.plot(check.centres, observed, "o-", color=colour, linewidth=1.2, markersize=3)
        label_axes(axes, path.observations.time_label, label)
        if _is_wide(check.values):
            axes.set_yscale("log")
    return figure


def covariate_path_figure(path: Path, findings: Findings) -> Figure:
    """The effects of the covariates against alpha, with the answer marked."""
    assert findings.system is not None
    figure, ((axes,),) = panel_grid(1, 1)
    figure.set_figwidth(7.2)
    replace(PathChart.of(path), chosen=chosen_point(path, findings.system, findings.p)).draw(axes)
    return figure


def _scatter(axes: Axes, x: np.ndarray, y: np.ndarray, categories: Sequence[str]) -> None:
    if not categories:
        axes.plot(x, y, ".", alpha=0.7)
        ends = np.array([x.min(), x.max()])
        axes.plot(ends, np.polynomial.Polynomial.fit(x, y, 1)(ends), color="C3", linewidth=1)
        return
    for place, text in enumerate(categories):
        own = y[x == Category(text)]
        axes.plot(np.full(len(own), place), own, ".", color="C0", alpha=0.7)
    axes.set_xticks(range(len(categories)), list(map(shortened, categories)), parse_math=False)
    axes.set_xlim(-0.5, len(categories) - 0.5)


def _labels(path: Path) -> list[str]:
    observations = path.observations
    return [observations.labels[column] for column in observations.columns(path.system.output_names)]


def _is_wide(values: np.ndarray) -> bool:
    return bool(len(values) and values.min() > 0 and values.max() > _WIDE * values.min())
