"""What every presentation of a result says: its title, verdict, estimates and competing models.

The functions take a result in the form of `Result.to_dict`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..diagnostics import Code, Diagnostic, Severity, is_confident, verdict
from .number_text import named_values


@dataclass(frozen=True)
class TextLayout:
    """What is too long to show, and what counts as the same."""

    # More values than these, as with one for each run, are left to the table below the name of a law.
    values_in_a_title: int = 8
    # The equations of a given model that are longer than this, in characters, would bury what was estimated.
    longest_model: int = 1000
    # Coefficients that agree to this share read as the same, given that each model was fitted on its own.
    same_coefficient: float = 1e-2
    # A model on the Pareto front is no alternative if its mean R^2 is below this.
    least_r2: float = 0.5
    # Nor is a larger one, unless it gains this much in mean R^2.
    least_r2_gain: float = 1e-3


_LAYOUT = TextLayout()


def title(result: Mapping[str, Any]) -> str:
    """The name of the result's law with its values, as in "Logistic growth: r = 0.547, K = 663"."""
    if len(parameters := _fitted_parameters(result)) > _LAYOUT.values_in_a_title:
        return _heading(result["law"], "")
    return _heading(result["law"], named_values(parameters, result["std_errors"]))


def _fitted_parameters(model: Mapping[str, Any]) -> dict[str, float]:
    """Those of a result or of one of its rivals, without any that are only reported."""
    return {name: value for name, value in model["parameters"].items() if name not in model.get("derived", ())}


def _heading(name: str, values: str) -> str:
    if name.partition(" ")[0].islower():  # not pH, for one
        name = name[0].upper() + name[1:]
    return f"{name}: {values}" if values else name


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


class Exhibit(NamedTuple):
    """A model as it is shown among its competitors. The `heading` and the `remark` may be empty."""

    weight: float
    heading: str
    lines: list[str]
    remark: str


def exhibit(result: Mapping[str, Any], model: Mapping[str, Any]) -> Exhibit:
    """`model` is one of the result's rivals, or the result itself."""
    if "population" in result:
        heading = _heading(model["law"] or "a model", named_values(_fitted_parameters(model)))
        return Exhibit(model["weight"], heading, [] if model["law"] else model["form"][: len(model["equations"])], "")
    if model["law"]:
        return Exhibit(
            model["weight"], _heading(model["law"], named_values(_fitted_parameters(model))), model["form"], ""
        )
    if result["starts"]:
        name = "this optimum" if model is result else "another optimum"
        heading = _heading(name, named_values(_fitted_parameters(model)))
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


def _rates(result: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each state, with the left side of its equation."""
    return zip(result["terms"], (line.partition(" =")[0] for line in result["equations"]), strict=True)
