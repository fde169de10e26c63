"""The headings, sentences and tables of a report, for a result in the form of `Result.to_dict`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data.observations import Observations
from ..names import listed
from . import text, typeset
from .number_text import is_described, r2_text, shares, span, with_error
from .population_text import covariate_lines, method_line

ESTIMATE_HEADINGS = ("Value ± standard error", "95% interval")
_MOST_NAMES = 6  # More than these are counted instead.
Rows = list[Sequence[str]]


def title(result: Mapping[str, Any]) -> str:
    if result["law"]:
        return text.title(result)
    if result["starts"]:
        return f"Fit of a given model to {_names([*result['r2']], 'columns')}"
    return f"Equation{'s' if len(result['states']) > 1 else ''} for {_names(result['states'], 'states')}"


def provenance(result: Mapping[str, Any], observations: Observations) -> str:
    """How many data the result rests on. Inputs and doses do not count."""
    columns, runs = observations.columns(result["r2"]), len(observations.runs)
    count = sum(np.isfinite(run.values[..., columns]).sum() for run in observations.runs)
    sentence = f"From {count:,} measurements of {_names([observations.labels[i] for i in columns], 'columns')}"
    if observations.axes:
        sentence += f" at {' by '.join(str(axis.size) for axis in observations.axes)} places"
    if runs > 1:
        sentence += f" in {runs} runs"
    return f"{sentence}." if observations.time_label == "t" else f"{sentence}, against {observations.time_label}."


def estimate_rows(result: Mapping[str, Any]) -> Rows:
    """The headings, and a row for everything that was fitted. A lopsided interval has no standard error beside it."""
    estimates = list(text.estimates(result))
    has_terms = any(each.equation for each in estimates)
    subject = "Parameter of the typical run" if result["variation"] else "Parameter"
    rows: Rows = [("Equation", "Term" if has_terms else subject, *ESTIMATE_HEADINGS)]
    for each in estimates:
        name = typeset.line(each.name) if " -> " in each.name else typeset.formula(each.name)
        if each.name in result["derived"]:
            name += " (derived)"
        if each.value is None:
            value = "none"
        elif is_described(each.value, each.error, each.interval):
            value = with_error(each.value, each.error).replace("+/-", "±")
        else:
            value = f"{each.value:.4g}"
        interval = "" if each.value is None and each.interval[0] is None else span(each.interval)
        rows.append((each.equation, name, value, interval))
    return rows if has_terms else [row[1:] for row in rows]


def quality_rows(result: Mapping[str, Any], observations: Observations) -> Rows:
    labels, noise = dict(zip(observations.names, observations.labels, strict=True)), result["noise"]
    rows: Rows = [("Measured", "R² of a simulation", "Noise")]
    for name, share in result["r2"].items():
        sigma = noise["sigma"][name]
        level = f"{100 * sigma:.3g}% of the value" if noise["kind"] == "relative" else f"{sigma:.3g}"
        if noise["kind"] not in ("absolute", "relative"):
            level += f" ({noise['kind']})"
        rows.append((labels[name], r2_text(share), level))
    return rows


def noise_pattern(result: Mapping[str, Any]) -> str:
    noise = result["noise"]
    if noise["pattern"] == "correlated":
        return f"It is correlated, by {noise['correlation']:.2f} between neighbouring samples."
    if noise["pattern"] == "disturbed":
        return "The system itself is disturbed too, and strays from its equations."
    return ""


def population_remarks(result: Mapping[str, Any]) -> list[str]:
    if "population" not in result:
        return []
    remarks = [*covariate_lines(result), method_line(result)]
    return ["R² and the noise are those of each run's own fit.", *remarks] if result["variation"] else remarks


def r2_of(model: Mapping[str, Any]) -> str:
    """That of a model on the Pareto front. One column needs no name."""
    return r2_text(*model["r2"].values()) if len(model["r2"]) == 1 else shares(model["r2"])


def _names(names: Sequence[str], plural: str) -> str:
    return listed(names) if 0 < len(names) <= _MOST_NAMES else f"{len(names)} {plural}"
