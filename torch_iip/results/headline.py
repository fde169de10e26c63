"""The answer of any kind of result in brief, as TensorBoard shows it first."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from ..diagnostics import verdict
from ..homotopy.choice import Choice
from ..homotopy.path import Trace
from ..models.expansion import form_lines
from ..models.system import System
from . import inverse_text, tags, text
from .chosen_point import ChosenPoint, as_on_path, chosen_point
from .inverse_result import InverseResult
from .number_text import with_interval
from .path_chart import PathChart, is_penalised
from .path_figures import panel_grid
from .pipeline_result import PipelineResult
from .result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class CardLayout:
    """A picture for one of TensorBoard's cards, which has room for about 340 by 220 pixels."""

    inches: tuple[float, float] = (3.4, 2.2)
    # Twice that size stays sharp when it is enlarged. At more, a minus sign could vanish when it is shrunk.
    dots_per_inch: int = 200
    # So many characters of the equations, and of the verdict, fit in a line at this size in points.
    font_size: float = 8.5
    code_width: int = 46
    prose_width: int = 50
    # The card holds this many lines. The Text tab has the rest.
    lines: int = 13


_CARD = CardLayout()
AnyResult = Result | InverseResult | PipelineResult | Choice


class Status(StrEnum):
    """The verdict in a word or two."""

    UNDECIDED = "No answer yet"
    CONFIDENT = "Confident"
    # For a pipeline, whose loss only its user can judge.
    UNJUDGED = "No warnings"
    IN_DOUBT = "In doubt"

    @classmethod
    def of(cls, confident: bool) -> Status:
        return cls.CONFIDENT if confident else cls.IN_DOUBT


@dataclass(frozen=True)
class Headline:
    """What to show of an answer.

    Attributes:
        lines: the model, as equations or as values.
        verdict: a sentence on how far to trust it.
        status: the same in a word or two.
        summary: all that the result prints.
        chart: that of the path, unless it has only one alpha.
        figures: further figures by their names, such as the fit.
        numbers: the values by which runs can be compared, by their names.
    """

    lines: list[str]
    verdict: str
    status: Status
    summary: str = ""
    chart: PathChart | None = None
    figures: Mapping[str, Figure] = field(default_factory=dict)
    numbers: Mapping[str, float] = field(default_factory=dict)

    def card(self) -> Figure:
        """The model and the verdict as a picture."""
        figure, axes = _blank_card()
        axes.remove()
        prose = textwrap.wrap(self.verdict, _CARD.prose_width, max_lines=_CARD.lines // 3)
        code = [part for line in self.lines for part in _wrapped_formula(line)]
        room = _CARD.lines - len(prose) - 2
        if len(code) > room:
            code = [*code[: room - 1], "... The Text tab has the rest."]
        rows: list[tuple[str, dict[str, Any]]] = [(line, {"family": "monospace"}) for line in code]
        if code:
            rows.append(("", {}))
        colour = {Status.CONFIDENT: "darkgreen", Status.IN_DOUBT: "firebrick"}.get(self.status, "0.3")
        rows.append((self.status, {"weight": "bold", "color": colour}))
        rows += [(line, {}) for line in prose]
        for row, (line, style) in enumerate(rows, 1):
            figure.text(0.01, 1 - row / (_CARD.lines + 0.4), line, size=_CARD.font_size, parse_math=False, **style)
        return figure

    def chart_figure(self) -> Figure:
        assert self.chart is not None
        figure, axes = _blank_card()
        self.chart.draw(axes, _CARD.font_size)
        return figure


def undecided(path: Trace, has_ended: bool) -> Headline:
    """What stands in for the answer until one is chosen."""
    if not has_ended:
        sentence = "The run is still going, or it was killed."
    elif path.complete:
        sentence = "The path is complete. Call iip.select(path) to choose a model from it."
    else:
        sentence = f"The path ended early, after {len(path)} alphas."
    return Headline([], sentence, Status.UNDECIDED, chart=_chart(path))


def headline(path: Trace, result: AnyResult) -> Headline:
    """That of a `result` which was chosen from `path`."""
    if isinstance(result, Result):
        return _of_equations(result)
    if isinstance(result, InverseResult):
        return _of_inversion(result)
    if isinstance(result, PipelineResult):
        return _of_pipeline(result)
    return _of_choice(path, result)


def _of_equations(result: Result) -> Headline:
    path, (system, p) = result.path, result._as_searched()
    numbers = dict(result.parameters)
    if system.terms:
        for state, terms in result.terms.items():
            numbers |= {f"{term} in {system.rate_name(state)}": value for term, value in terms.items()}
        numbers[tags.TERMS] = sum(map(len, result.terms.values()))
    if scores := [score for score in result.r2.values() if score is not None]:
        numbers[tags.LOWEST_R2] = min(scores)

    chart, chosen = _chart(path), chosen_point(path, system, p)
    if chart is not None and chosen is not None:
        chart = replace(chart, chosen=chosen, answer=is_penalised(path) * as_on_path(path, system, p))
        numbers[tags.CHOSEN_ALPHA] = path.points[chosen.index].alpha
    elif chart is not None:
        chart = replace(chart, remark="The search, which the answer beat")
    lines, sentence = _model_lines(result, system), text.verdict_sentence(result.diagnostics)
    figures = {section.name: section.draw() for section in result._sections() if section.draw}
    return Headline(lines, sentence, Status.of(result.confident), str(result), chart, figures, numbers)


def _model_lines(result: Result, system: System) -> list[str]:
    """Equations that were found have numbers in them. A named law or a given model has its parameters below it."""
    record = result.to_dict()
    if system.terms and not result.law:
        return text.model_lines(record)
    if result.law:
        lines = [result.law, *result.form]
    else:
        lines = [f"A model of {len(result.states)} states"] if text.is_large(record) else form_lines(system)
    named = (each for each in text.estimates(record) if not each.equation)
    return lines + [f"{each.name} = {with_interval(each.value, each.error, each.interval)}" for each in named]


def _of_inversion(result: InverseResult) -> Headline:
    overview = result._overview()
    lines = [inverse_text.title(overview), *inverse_text.descriptions(overview)]
    lines += [f"{entry.name} = {entry.value}" for entry in inverse_text.listed_entries(overview)]
    numbers = {name: value for name, value in result.parameters.items() if isinstance(value, float)}
    numbers |= {tags.CHOSEN_ALPHA: result.alpha, "noise": result.noise}
    chart = _chart(result.path, ChosenPoint(result.index, is_exact=True))
    sentence = inverse_text.verdict_sentence(overview)
    return Headline(lines, sentence, Status.of(result.confident), str(result), chart, result.figures(), numbers)


def _of_pipeline(result: PipelineResult) -> Headline:
    lines = result.equations or [f"{name} = {value:.5g}" for name, value in result.terms.items()]
    numbers = result.terms | {
        tags.TERMS: len(result.terms),
        tags.CHOSEN_ALPHA: result.alpha,
        tags.FINAL_LOSS: result.loss,
    }
    losses, ((axes,),) = panel_grid(1, 1)
    result._draw_losses(axes)
    status = Status.UNJUDGED if result.confident else Status.IN_DOUBT
    return Headline(lines, result._verdict(), status, str(result), result._chart(), {"losses": losses}, numbers)


def _of_choice(path: Trace, choice: Choice) -> Headline:
    m = choice.m.double().numpy(force=True)
    lines = [
        f"m has {m.size:,} entries from {m.min():.4g} to {m.max():.4g}. Exactly zero: {np.count_nonzero(m == 0):,}.",
        f"alpha = {choice.alpha:.4g}, by the {choice.rule} rule",
    ]
    sentence = "Nothing casts doubt on this answer." if choice.confident else verdict(choice.diagnostics)
    summary = "\n".join([*lines, "", sentence, *(f"Warning: {warning}" for warning in choice.warnings)])
    chart = _chart(path, ChosenPoint(choice.index, is_exact=True))
    return Headline(
        lines, sentence, Status.of(choice.confident), summary, chart, numbers={tags.CHOSEN_ALPHA: choice.alpha}
    )


def _chart(path: Trace, chosen: ChosenPoint | None = None) -> PathChart | None:
    return replace(PathChart.of(path), chosen=chosen) if len(path) > 1 else None


def _blank_card() -> tuple[Figure, Axes]:
    figure, ((axes,),) = panel_grid(1, 1)
    figure.set(size_inches=_CARD.inches, dpi=_CARD.dots_per_inch)
    return figure, axes


def _wrapped_formula(line: str) -> list[str]:
    """No line ends between a sign and its term."""
    tie = "\N{NO-BREAK SPACE}"
    tied = line.replace(" + ", f" +{tie}").replace(" - ", f" -{tie}").replace(" = ", f"{tie}={tie}")
    parts = textwrap.wrap(tied, _CARD.code_width, subsequent_indent="    ", break_on_hyphens=False)
    return [part.replace(tie, " ") for part in parts]
