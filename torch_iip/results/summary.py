"""A result as it is printed at a terminal, and as it opens in a notebook."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..diagnostics import Code, Diagnostic
from .number_text import r2_text, shares, with_interval
from .population_text import covariate_lines, method_line, variation_table
from .text import (
    answers,
    estimates,
    exhibit,
    has_trade_off,
    is_chosen,
    is_large,
    is_network,
    model_lines,
    note_messages,
    title,
    verdict_sentence,
    warning_messages,
)


@dataclass(frozen=True)
class SummaryLayout:
    """What a summary shows, so that it fits about one screen."""

    # The length of a line of prose.
    width: int = 100
    # The rest of the competing models are in the report.
    competing_shown: int = 3
    # Long models reach this many lines sooner. The first competitor is shown whatever its length.
    competing_lines: int = 24
    # Above this weight, all the competitors of a model that is not in doubt are left to the report.
    decisive_weight: float = 0.9
    # A weight below this would print as 0.0%.
    least_weight: float = 1e-3
    # With more columns than these, their R^2 and noise get a table in place of a line.
    columns_in_a_line: int = 6


_LAYOUT = SummaryLayout()
_TIED_EQUALS = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
# Where no model fits exactly, the size is for the user to choose, so these call for the Pareto front.
_INEXACT = {Code.LACK_OF_FIT, Code.CORRELATED_NOISE, Code.PROCESS_NOISE, Code.SMALLER_MODEL_SHOWN}


def summary(result: Mapping[str, Any], diagnostics: Sequence[Diagnostic]) -> str:
    """The text of a result in the form of `Result.to_dict`."""
    sections = [_law_lines(result)]
    if is_large(result):
        sections.append([f"A model of {len(result['states'])} states, which `equations` and the report show."])
    elif "population" not in result:
        sections.append(model_lines(result))
    sentence = _wrapped(verdict_sentence(diagnostics), indent="")
    sections.append(sentence + _table([(each.question, each.text) for each in answers(result, diagnostics)]))
    sections.append(_estimate_table(result))
    if "population" in result:
        sections += [_table(variation_table(result)), covariate_lines(result)]
    sections.append(_quality(result))
    sections.append([line for text in result["noticed"] for line in _wrapped(f"Noticed: {text}")])
    if not (result["confident"] and result["weight"] > _LAYOUT.decisive_weight):
        sections.append(_competing_models(result))
    if any(each.code in _INEXACT for each in diagnostics) and has_trade_off(result):
        sections.append(_pareto_front(result))
    sections += [_wrapped(f"Warning: {message}") for message in warning_messages(diagnostics)]
    sections.append([line for message in note_messages(diagnostics) for line in _wrapped(f"Note: {message}")])
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def markdown(result: Mapping[str, Any], diagnostics: Sequence[Diagnostic], latex: str) -> str:
    """The opening of the summary for a notebook, with the equations typeset as `latex`."""
    rows = _table([(each.question, each.text) for each in answers(result, diagnostics)])
    lines = [*_wrapped(verdict_sentence(diagnostics), indent=""), *rows, "", *_estimate_table(result)]
    blocks = [
        verbatim(_law_lines(result)),
        latex,
        verbatim(lines),
        "Print the result for its competing models and warnings.",
    ]
    return "\n\n".join(block for block in blocks if block)


def verbatim(lines: Iterable[str]) -> str:
    """An indented Markdown block. Unlike a fenced one, no text inside can end it."""
    return "\n".join(f"    {line}" for line in "\n".join(lines).splitlines())


def _law_lines(result: Mapping[str, Any]) -> list[str]:
    if not result["law"]:
        return ["With its parameters named:", *(f"  {line}" for line in result["form"])] if result["form"] else []
    lines = _wrapped(title(result)) + [f"  {line}" for line in result["form"]]
    if result["source"]:
        lines += _wrapped(f"  Source: {result['source']}", indent="    ")
    return lines


def _wrapped(paragraph: str, indent: str = "  ", margin: int = 0) -> list[str]:
    """No line ends between a name and its value. The `margin` is taken up by a column to the left."""
    lines = textwrap.wrap(paragraph.replace(" = ", _TIED_EQUALS), _LAYOUT.width - margin, subsequent_indent=indent)
    return [line.replace(_TIED_EQUALS, " = ") for line in lines]


def _estimate_table(result: Mapping[str, Any]) -> list[str]:
    return _table([(each.equation, each.name, with_interval(*each[2:])) for each in estimates(result)])


def _noise_levels(noise: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {sigma:.3g}" for name, sigma in noise["sigma"].items()) + f" ({_noise_kind(noise)})"


def _noise_kind(noise: Mapping[str, Any]) -> str:
    patterns = {
        "correlated": f"; correlated, by {noise['correlation']:.2f} between neighbours",
        "disturbed": "; the system is disturbed",
    }
    return str(noise["kind"] + patterns.get(noise["pattern"], ""))


def _columns(result: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """A table of the measured columns with its heading, or nothing if a line can hold them."""
    sigma = result["noise"]["sigma"]
    rows = [(name, r2_text(share), f"{sigma[name]:.3g}") for name, share in result["r2"].items()]
    if len(rows) <= _LAYOUT.columns_in_a_line:
        return []
    return [("Column", "Simulated R^2", f"Noise ({result['noise']['kind']})"), *rows]


def _optimum(result: Mapping[str, Any]) -> str:
    starts, value = result["starts"], result["neg_log_likelihood"]
    return f"-log likelihood {value:.2f}, reached by {starts['reached']} of {starts['tried']} starts"


def _quality(result: Mapping[str, Any]) -> list[str]:
    if rows := _columns(result):
        lines = _table(rows)
    else:
        lines = [f"Simulated R^2: {shares(result['r2'])}", f"Noise: {_noise_levels(result['noise'])}"]
    if "population" in result:
        lines.append(method_line(result))
    if result["starts"]:
        lines.append(f"Optimum: {_optimum(result)}")
    return lines


def _competing_models(result: Mapping[str, Any]) -> list[str]:
    rows: list[tuple[str, str]] = []
    margin = len("  00.0%  ")
    for index, rival in enumerate(result["rivals"]):
        shown = exhibit(result, rival)
        lines = [*_wrapped(shown.heading, margin=margin), *shown.lines, *_wrapped(shown.remark, margin=margin)]
        if index == _LAYOUT.competing_shown or (rows and len(rows) + len(lines) > _LAYOUT.competing_lines):
            rows.append(("", f"and {len(result['rivals']) - index} more, in `rivals` and in the report"))
            break
        rows.append((f"{shown.weight:5.1%}", lines[0]))
        rows += [("", line) for line in lines[1:]]
    # A model that was chosen for being small and adequate is not in the running for the weight.
    own = f" (this model has the weight {result['weight']:.1%})" if result["weight"] > _LAYOUT.least_weight else ""
    return [f"Competing models{own}:", *_table(rows)] if rows else []


def _pareto_front(result: Mapping[str, Any]) -> list[str]:
    unit = "steps" if is_network(result) else "terms"
    rows = []
    for model in result["ladder"]:
        mark = "<- this model" if is_chosen(result, model) else ""
        rows.append((f"{model['size']:>2} {unit}", shares(model["r2"]), mark))
    owner = " of the sparse search" if result["law"] else ""
    return [f"Pareto front{owner} (simulated R^2 of the best model of each size):", *_table(rows)]


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    filled = [column for column in zip(*rows, strict=True) if any(column)]
    widths = [max(map(len, column)) for column in filled]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in zip(*filled, strict=True)]
