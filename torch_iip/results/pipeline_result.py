"""What `select` returns for a pipeline."""

import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from torch import nn

from ..diagnostics import is_confident, verdict
from ..errors import InputError
from ..pipeline.elimination import eliminate
from ..pipeline.method import PipelinePath
from .chosen_point import nearest_point
from .path_chart import ALPHA_LABEL, PathChart
from .path_figures import on_screen, panel_grid, scale_alphas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LISTED = 30  # More terms than these would bury the verdict.
_WIDTH = 100


class PipelineResult:
    """The sparse model that was chosen from the path of a `MinibatchDescent`. Print it for a summary.

    Attributes:
        model: the module that was trained, which now holds the answer. It is not wrapped for several processes.
        m: the coefficients. Those of several parameters are flattened and joined.
        terms: {name: value} for the coefficients that are not zero.
        equations: a line for each state of each `BasisDynamics` in the model.
        loss: the answer's loss on the validation data, or without those on the training data.
        losses_without: {name: the loss that training reached without that term}. Of many terms, only the weakest few
            were tried.
        alpha: the strength of the penalty at which the `path` comes nearest to the answer.
        index: the place of that alpha on the `path`.
        diagnostics: what to know before trusting the answer, each with a `code`.
        warnings: the messages of the diagnostics.
        confident: True if nothing casts doubt on the choice of terms. It does not say that the loss is low.
    """

    def __init__(self, path: PipelinePath) -> None:
        solver = path.solver
        if solver is None:
            raise InputError(
                "A pickled path has no model to train. Fit again, with the same `checkpoint` if it had one."
            )
        outcome = eliminate(path, solver)
        self.path, self.m, self.loss = path, outcome.m, outcome.loss
        self.model: nn.Module = solver.processes.module
        self._values = self.m.flatten().double().numpy(force=True)
        self.terms = {path.labels[index]: float(self._values[index]) for index in np.flatnonzero(self._values)}
        self.equations = solver.coefficients.equations
        self.losses_without = {path.labels[index]: loss for index, loss in outcome.losses_without.items()}
        self._chosen = nearest_point(PathChart.of(path).values, self._values)
        self.index, self.alpha = self._chosen.index, path.points[self._chosen.index].alpha
        self.diagnostics = list(outcome.diagnostics)
        self.warnings = [each.message for each in self.diagnostics]
        self.confident = is_confident(self.diagnostics)
        self._tolerance = solver.settings.tolerance

    def __str__(self) -> str:
        sections = [self.equations, textwrap.wrap(self._verdict(), _WIDTH), self._table()]
        sections += [textwrap.wrap(f"Warning: {each}", _WIDTH, subsequent_indent="  ") for each in self.warnings]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)

    __repr__ = __str__

    def plot(self) -> "Figure":
        """The coefficients and the losses against alpha, with the answer marked, as a Matplotlib figure."""
        figure, ((left, right),) = panel_grid(1, 2)
        self._chart().draw(left)
        self._draw_losses(right)
        return on_screen(figure)

    @property
    def _data(self) -> str:
        return "validation" if "loss/validation" in self.path.points[0].diagnostics else "training"

    def _verdict(self) -> str:
        if not self.confident:
            return verdict(self.diagnostics)
        which = "any one" if len(self.losses_without) == len(self.terms) else "any of the weakest"
        return (
            f"Without {which} of these terms, the {self._data} loss is more than {100 * self._tolerance:g}% higher. "
            f"Whether a loss of {self.loss:.4g} is low enough is for you to judge."
        )

    def _table(self) -> list[str]:
        rows = [("term", "value", f"{self._data} loss without it")]
        for name, value in list(self.terms.items())[:_MOST_LISTED]:
            without = self.losses_without.get(name)
            rows.append((name, f"{value:.5g}", "not tried" if without is None else f"{without:.4g}"))
        widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
        lines = [f"  {name:<{widths[0]}}  {value:>{widths[1]}}  {loss}" for name, value, loss in rows]
        if len(self.terms) > _MOST_LISTED:
            lines.append(f"  ... and {len(self.terms) - _MOST_LISTED} more, which `terms` has.")
        heading = f"{len(self.terms)} of {len(self._values)} terms, with a {self._data} loss of {self.loss:.4g}"
        return [f"{heading}:", *lines] if self.terms else [f"{heading}."]

    def _chart(self) -> PathChart:
        return replace(PathChart.of(self.path), chosen=self._chosen, answer=self._values)

    def _draw_losses(self, axes: "Axes") -> None:
        points, lowest = self.path.points, self.loss
        alphas = np.array([point.alpha for point in points])
        for name, key in (("training", "loss/data"), ("validation", "loss/validation")):
            if key in points[0].diagnostics:
                losses = [point.diagnostics[key] for point in points]
                axes.plot(alphas, losses, marker=".", label=name)
                lowest = min(lowest, *losses)
        axes.axhline(self.loss, color="black", linestyle="--", linewidth=1, label=f"the answer ({self._data})")
        scale_alphas(axes, alphas)
        axes.set(xlabel=ALPHA_LABEL, ylabel="loss", yscale="log" if lowest > 0 else "linear")
        axes.legend(fontsize="small")
