"""A result as plain text."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..diagnostics import Code, Diagnostic, Severity, verdict
from .changes import Change, changes, remark


@dataclass(frozen=True)
class TextLayout:
    """What a summary shows, so that it fits about one screen."""

    # The length of a line of prose.
    width: int = 100
    # The rest of the competing models are in the report.
    competing_shown: int = 3
    # Above this weight, all the competitors of a model that is not in doubt are left to the report.
    decisive_weight: float = 0.9
    # A weight below this would print as 0.0%.
    least_weight: float = 1e-3
    # The equations of a given model that are longer than this, in characters, would bury what was estimated.
    longest_model: int = 1000
    # With more columns than these, their R^2 and noise get a table in place of a line.
    columns_in_a_line: int = 6
    # An interval with one side so many times the other is shown as such, since a standard error would mislead.
    lopsided_ratio: float = 1.5


_LAYOUT = TextLayout()
# Where no model fits exactly, the size is for the user to choose, so these call for the Pareto front.
_INEXACT = {Code.LACK_OF_FIT, Code.CORRELATED_NOISE, Code.PROCESS_NOISE, Code.SMALLER_MODEL_SHOWN}


def summary(result: Mapping[str, Any], diagnostics: Sequence[Diagnostic]) -> str:
    """The text of a result in the form of `Result.to_dict`."""
    sections = []
    if is_large(result):
        sections.append([f"A model of {len(result['states'])} states, which `equations` and the report show."])
    else:
        sections.append(model_lines(result))
    sections.append(_wrapped(verdict(diagnostics), indent=""))
    sections.append(_table([(each.equation, each.name, with_interval(*each[2:])) for each in estimates(result)]))
    sections.append(_quality(result))
    sections.append([line for text in result["noticed"] for line in _wrapped(f"Noticed: {text}")])
    if not (result["confident"] and result["weight"] > _LAYOUT.decisive_weight):
        sections.append(_competing_models(result))
    if any(each.code in _INEXACT for each in diagnostics):
        sections.append(_pareto_front(result))
    sections += [_wrapped(f"Warning: {message}") for message in warning_messages(diagnostics)]
    sections.append([line for message in note_messages(diagnostics) for line in _wrapped(f"Note: {message}")])
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def warning_messages(diagnostics: Sequence[Diagnostic]) -> list[str]:
    return [each.message for each in diagnostics if each.severity is not Severity.NOTE]


def note_messages(diagnostics: Sequence[Diagnostic]) -> list[str]:
    return [each.message for each in diagnostics if each.severity is Severity.NOTE]


def _wrapped(paragraph: str, indent: str = "  ") -> list[str]:
    return textwrap.wrap(paragraph, _LAYOUT.width, subsequent_indent=indent)


def model_lines(result: Mapping[str, Any]) -> list[str]:
    return [*candidate_lines(result, is_network(result)), *result["statements"]]


def candidate_lines(candidate: Mapping[str, Any], as_network: bool) -> list[str]:
    """The reactions of a network, as the language writes them; otherwise the equations."""
    return reaction_lines(candidate["reactions"]) if as_network and candidate["reactions"] else candidate["equations"]


def reaction_lines(reactions: Mapping[str, float | str]) -> list[str]:
    return [f"{text} : {rate if isinstance(rate, str) else f'{rate:.5g}'}" for text, rate in reactions.items()]


def is_network(result: Mapping[str, Any]) -> bool:
    """Whether reactions were found by search. Those have errors under their own names."""
    if not result["reactions"]:
        return any(model["reactions"] for model in result["ladder"])
    return not result["reactions"].keys().isdisjoint(result["std_errors"])


def is_large(result: Mapping[str, Any]) -> bool:
    """Whether the model would bury what was found out about it."""
    return len("".join(model_lines(result))) > _LAYOUT.longest_model and bool(result["starts"])


class Estimate(NamedTuple):
    equation: str  # Its left side, for the coefficient of a term.
    name: str
    value: float
    error: float | None
    interval: Sequence[float | None]


def estimates(result: Mapping[str, Any]) -> Iterator[Estimate]:
    """Everything that was fitted. A coefficient that is simply one of the parameters is not told twice."""
    errors, intervals = result["std_errors"], result["intervals"]
    for name, value in {**result["parameters"], **result["reactions"]}.items():
        if name in errors and not isinstance(value, str):
            yield Estimate("", name, value, errors[name], intervals[name])
    if is_large(result) or is_network(result):
        return
    for state, rate in _rates(result):
        for term, value in result["terms"][state].items():
            if errors[state][term] != 0 and abs(value) not in map(abs, result["parameters"].values()):
                yield Estimate(rate, term, value, errors[state][term], intervals[state][term])


def with_interval(value: float, error: float | None, interval: Sequence[float | None]) -> str:
    """With its standard error, or else with its interval."""
    if is_described(value, error, interval):
        return with_error(value, error)
    return f"{value:.{3 if None in interval else 4}g} (95%: {span(interval)})"


def is_described(value: float, error: float | None, interval: Sequence[float | None]) -> bool:
    """Whether the error tells the interval, which is then neither open, lopsided nor of another size."""
    low, high = interval
    if low is None or high is None:
        return False
    near, far = sorted((high - value, value - low))
    return not error or error < far <= _LAYOUT.lopsided_ratio * near


def span(interval: Sequence[float | None]) -> str:
    """With as many digits as tell its ends apart."""
    low, high = interval
    if low is None:
        return "any value" if high is None else f"below {high:.3g}"
    if high is None:
        return f"above {low:.3g}"
    digits = 6
    if high > low:
        digits = min(max(math.ceil(math.log10(max(-low, high) / (high - low))) + 2, 3), 9)
    return f"{low:.{digits}g} to {high:.{digits}g}"


def with_error(value: float, error: float | None) -> str:
    """The value to as many digits as two digits of its error justify."""
    if error is None:
        return f"{value:.5g} +/- unknown"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2 if value and error else 6
    return f"{value:#.{min(max(digits, 2), 8)}g} +/- {error:#.2g} ".replace(". ", " ").strip()


def rival_changes(result: Mapping[str, Any], rival: Mapping[str, Any]) -> tuple[list[Change], str]:
    """What a competing model changes, and any remark on that."""
    found = changes(result, rival, is_network(result))
    return found, remark(result, rival, found)


def shares(r2: Mapping[str, float | None]) -> str:
    def text(value: float | None) -> str:
        if value is None:
            return "undefined"
        return "below -1" if value < -1 else f"{value:z.4f}"

    return ", ".join(f"{name} {text(value)}" for name, value in r2.items())


def noise_levels(noise: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {sigma:.3g}" for name, sigma in noise["sigma"].items()) + f" ({_noise_kind(noise)})"


def _noise_kind(noise: Mapping[str, Any]) -> str:
    patterns = {
        "correlated": f"; correlated, by {noise['correlation']:.2f} between neighbours",
        "disturbed": "; the system is disturbed",
    }
    return str(noise["kind"] + patterns.get(noise["pattern"], ""))


def columns(result: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """A table of the measured columns with its heading, or nothing if a line can hold them."""
    sigma = result["noise"]["sigma"]
    rows = [(name, shares({"": share}).strip(), f"{sigma[name]:.3g}") for name, share in result["r2"].items()]
    if len(rows) <= _LAYOUT.columns_in_a_line:
        return []
    return [("Column", "Simulated R^2", f"Noise ({result['noise']['kind']})"), *rows]


def optimum(result: Mapping[str, Any]) -> str:
    starts, value = result["starts"], result["neg_log_likelihood"]
    return f"-log likelihood {value:.2f}, reached by {starts['reached']} of {starts['tried']} starts"


def _rates(result: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each state, with the left side of its equation."""
    return zip(result["terms"], (line.partition(" =")[0] for line in result["equations"]), strict=True)


def _quality(result: Mapping[str, Any]) -> list[str]:
    if rows := columns(result):
        lines = _table(rows)
    else:
        lines = [f"Simulated R^2: {shares(result['r2'])}", f"Noise: {noise_levels(result['noise'])}"]
    if result["starts"]:
        lines.append(f"Optimum: {optimum(result)}")
    return lines


def _competing_models(result: Mapping[str, Any]) -> list[str]:
    rivals = result["rivals"][: _LAYOUT.competing_shown]
    rows: list[tuple[str, str]] = []
    for rival in rivals:
        found, note = rival_changes(result, rival)
        lines = [line for change in found for line in change.lines()]
        if note:
            lines.append(note)
        rows += zip([f"{rival['weight']:.1%}"] + [""] * len(lines), lines, strict=False)
    # A model that was chosen for being small and adequate is not in the running for the weight.
    own = f" (this model has the weight {result['weight']:.1%})" if result["weight"] > _LAYOUT.least_weight else ""
    return [f"Competing models{own}:", *_table(rows)] if rows else []


def _pareto_front(result: Mapping[str, Any]) -> list[str]:
    if len(result["ladder"]) < 2:
        return []
    unit = "steps" if is_network(result) else "terms"
    rows = []
    for model in result["ladder"]:
        mark = "<- this model" if model["terms"] == result["terms"] else ""
        rows.append((f"{model['size']:>2} {unit}", shares(model["r2"]), mark))
    return ["Pareto front (simulated R^2 of the best model of each size):", *_table(rows)]


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]
