"""A result as plain text."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..diagnostics import Code, Diagnostic, Severity, is_confident, verdict
from .population_text import covariate_lines, method_line, variation_table


@dataclass(frozen=True)
class TextLayout:
    """What a summary shows, so that it fits about one screen."""

    # The length of a line of prose.
    width: int = 100
    # The rest of the competing models are in the report.
    competing_shown: int = 3
    # Long models reach this many lines sooner. The first competitor is shown whatever its length.
    competing_lines: int = 24
    # More values than these, as with one for each run, are left to the table below the name of a law.
    values_in_a_title: int = 8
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
    # A value with an error below this is shown to eight digits at most.
    least_error_of_a_date: float = 1e-6
    # Coefficients that agree to this share read as the same, given that each model was fitted on its own.
    same_coefficient: float = 1e-2
    # A model on the Pareto front is no alternative if its mean R^2 is below this.
    least_r2: float = 0.5
    # Nor is a larger one, unless it gains this much in mean R^2.
    least_r2_gain: float = 1e-3


_LAYOUT = TextLayout()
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


def title(result: Mapping[str, Any]) -> str:
    """The name of the result's law with its values, as in "Logistic growth: r = 0.547, K = 663"."""
    if len(parameters := _fitted_parameters(result)) > _LAYOUT.values_in_a_title:
        return _heading(result["law"], "")
    return _heading(result["law"], _values(parameters, result["std_errors"]))


def _fitted_parameters(model: Mapping[str, Any]) -> dict[str, float]:
    """Those of a result or of one of its rivals, without any that are only reported."""
    return {name: value for name, value in model["parameters"].items() if name not in model.get("derived", ())}


def _heading(name: str, values: str) -> str:
    if name.partition(" ")[0].islower():  # not pH, for one
        name = name[0].upper() + name[1:]
    return f"{name}: {values}" if values else name


def _values(parameters: Mapping[str, float], errors: Mapping[str, Any] | None = None) -> str:
    """Each as far as the first digit of its error, with at least three digits; with no error, to four."""
    texts = []
    for name, value in parameters.items():
        digits = 4
        if errors and errors[name]:
            digits = max(_digits(value, errors[name]) - 1, 3)
        # Rounded first, so that 1234 to three digits is 1230 and not 1.23e+03.
        texts.append(f"{name} = {float(f'{value:.{digits}g}'):.8g}")
    return ", ".join(texts)


def _law_lines(result: Mapping[str, Any]) -> list[str]:
    if not result["law"]:
        return ["With its parameters named:", *(f"  {line}" for line in result["form"])] if result["form"] else []
    lines = _wrapped(title(result)) + [f"  {line}" for line in result["form"]]
    if result["source"]:
        lines += _wrapped(f"  Source: {result['source']}", indent="    ")
    return lines


def verdict_sentence(diagnostics: Sequence[Diagnostic]) -> str:
    if is_confident(diagnostics) and _has_discrepancy(diagnostics):
        return "This model follows the data closely, and nothing casts doubt on it."
    return verdict(diagnostics)


class Answer(NamedTuple):
    question: str
    holds: bool
    text: str


def answers(result: Mapping[str, Any], diagnostics: Sequence[Diagnostic]) -> list[Answer]:
    """The three parts of the verdict in words."""
    follows = "Yes, but for a slight pattern in the residuals." if _has_discrepancy(diagnostics) else "Yes."
    singled_out = "It was given, and no other was tried." if result["starts"] else "Yes."
    parts = [
        ("Does the model follow the data?", result["verdict"]["follows_data"], follows),
        ("Do the data single it out?", result["verdict"]["singled_out"], singled_out),
        ("Are its parameters determined?", result["verdict"]["determined"], "Yes."),
    ]
    is_uncoded = any(each.code is Code.UNCLASSIFIED and each.severity is Severity.DOUBT for each in diagnostics)
    denial = "Not known." if is_uncoded else "No."
    return [Answer(question, holds, yes if holds else denial) for question, holds, yes in parts]


def _has_discrepancy(diagnostics: Sequence[Diagnostic]) -> bool:
    return any(each.code is Code.SMALL_DISCREPANCY for each in diagnostics)


def warning_messages(diagnostics: Sequence[Diagnostic]) -> list[str]:
    return [each.message for each in diagnostics if each.severity is not Severity.NOTE]


def note_messages(diagnostics: Sequence[Diagnostic]) -> list[str]:
    return [each.message for each in diagnostics if each.severity is Severity.NOTE]


def _wrapped(paragraph: str, indent: str = "  ", margin: int = 0) -> list[str]:
    """No line ends between a name and its value. The `margin` is taken up by a column to the left."""
    lines = textwrap.wrap(paragraph.replace(" = ", _TIED_EQUALS), _LAYOUT.width - margin, subsequent_indent=indent)
    return [line.replace(_TIED_EQUALS, " = ") for line in lines]


def model_lines(result: Mapping[str, Any]) -> list[str]:
    return [*candidate_lines(result, is_network(result)), *result["statements"]]


def candidate_lines(candidate: Mapping[str, Any], as_network: bool) -> list[str]:
    """The reactions of a network, as the language writes them; otherwise the equations."""
    return reaction_lines(candidate["reactions"]) if as_network and candidate["reactions"] else candidate["equations"]


def reaction_lines(reactions: Mapping[str, float | str]) -> list[str]:
    return [f"{text} : {rate if isinstance(rate, str) else f'{rate:.5g}'}" for text, rate in reactions.items()]


def is_network(result: Mapping[str, Any]) -> bool:
    """Whether reactions were found by search. Those have errors under their own names."""
    if result["law"]:
        return False
    if not result["reactions"]:
        return any(model["reactions"] for model in result["ladder"])
    return not result["reactions"].keys().isdisjoint(result["std_errors"])


def is_large(result: Mapping[str, Any]) -> bool:
    """Whether the model would bury what was found out about it."""
    return len("".join(model_lines(result))) > _LAYOUT.longest_model and bool(result["starts"])


class Estimate(NamedTuple):
    equation: str  # Its left side, for the coefficient of a term.
    name: str
    value: float | None  # None for a reported time that never comes, or a value that is undefined.
    error: float | None
    interval: Sequence[float | None]


def estimates(result: Mapping[str, Any]) -> Iterator[Estimate]:
    """Everything that was fitted. A coefficient that is simply one of the parameters is not told twice.

    The coefficients of a named law all follow from its parameters, so its derived values take their place.
    """
    errors, intervals = result["std_errors"], result["intervals"]
    for name, value in {**result["parameters"], **result["reactions"], **result["derived"]}.items():
        if name in errors and not isinstance(value, str):
            yield Estimate("", name, value, errors[name], intervals[name])
    if result["law"] or is_large(result) or is_network(result) or "population" in result:
        return
    for state, rate in _rates(result):
        for term, value in result["terms"][state].items():
            if errors[state][term] != 0 and abs(value) not in map(abs, _fitted_parameters(result).values()):
                yield Estimate(rate, term, value, errors[state][term], intervals[state][term])


def _estimate_table(result: Mapping[str, Any]) -> list[str]:
    return _table([(each.equation, each.name, with_interval(*each[2:])) for each in estimates(result)])


def with_interval(value: float | None, error: float | None, interval: Sequence[float | None]) -> str:
    """With its standard error, or else with its interval."""
    if value is None:
        return "none" if interval[0] is None else f"none (95%: {span(interval)})"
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
    return f"{value:#.{_digits(value, error)}g} +/- {error:#.2g} ".replace(". ", " ").strip()


def _digits(value: float, error: float) -> int:
    if not (value and error):
        return 6
    # A date on a clock far from zero can warrant every digit. Any other value that precise comes from exact data.
    most = 15 if error > _LAYOUT.least_error_of_a_date else 8
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 2), most)


class Exhibit(NamedTuple):
    """A model as it is shown among its competitors. The `heading` and the `remark` may be empty."""

    weight: float
    heading: str
    lines: list[str]
    remark: str


def exhibit(result: Mapping[str, Any], model: Mapping[str, Any]) -> Exhibit:
    """`model` is one of the result's rivals, or the result itself."""
    if "population" in result:
        heading = _heading(model["law"] or "a model", _values(_fitted_parameters(model)))
        return Exhibit(model["weight"], heading, [] if model["law"] else model["form"][: len(model["equations"])], "")
    if model["law"]:
        return Exhibit(model["weight"], _heading(model["law"], _values(_fitted_parameters(model))), model["form"], "")
    if result["starts"]:
        name = "this optimum" if model is result else "another optimum"
        heading = _heading(name, _values(_fitted_parameters(model)))
        return Exhibit(model["weight"], heading, [] if is_large(result) else model["equations"], "")
    remarks = [f"with its own {name}" for name in model.get("differing", ())]
    if model["reactions"] and model["reactions"].keys() != result["reactions"].keys() and _is_alike(result, model):
        remarks.append("the same equations, so no data can tell them apart")
    lines = candidate_lines(model, is_network(result) or bool(result["law"]))
    return Exhibit(model["weight"], "", lines, "; ".join(remarks))


def _is_alike(result: Mapping[str, Any], rival: Mapping[str, Any]) -> bool:
    """Whether the two have the same differential equations."""
    ours, theirs = (
        {(state, term): value for state, terms in model["terms"].items() for term, value in terms.items()}
        for model in (result, rival)
    )
    if ours.keys() != theirs.keys():
        return False
    return all(math.isclose(ours[key], theirs[key], rel_tol=_LAYOUT.same_coefficient) for key in ours)


def is_chosen(result: Mapping[str, Any], model: Mapping[str, Any]) -> bool:
    """Whether a model of the Pareto front is the result's own."""
    return bool(model["equations"] == result["equations"])


def has_trade_off(result: Mapping[str, Any]) -> bool:
    """Whether the Pareto front offers a choice: a model that follows the data better, or a smaller one that does."""
    own_size = next((model["size"] for model in result["ladder"] if is_chosen(result, model)), 0)
    for model in result["ladder"]:
        r2 = _mean_r2(model)
        if r2 > _LAYOUT.least_r2 and (model["size"] < own_size or r2 > _mean_r2(result) + _LAYOUT.least_r2_gain):
            return True
    return False


def _mean_r2(model: Mapping[str, Any]) -> float:
    defined = [share for share in model["r2"].values() if share is not None]
    return float(sum(defined) / len(defined)) if defined else -math.inf


def shares(r2: Mapping[str, float | None]) -> str:
    return ", ".join(f"{name} {r2_text(value)}" for name, value in r2.items())


def r2_text(value: float | None) -> str:
    if value is None:
        return "undefined"
    return "below -1" if value < -1 else f"{value:z.4f}"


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
    rows = [(name, r2_text(share), f"{sigma[name]:.3g}") for name, share in result["r2"].items()]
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
    if "population" in result:
        lines.append(method_line(result))
    if result["starts"]:
        lines.append(f"Optimum: {optimum(result)}")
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
