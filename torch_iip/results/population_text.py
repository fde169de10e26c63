"""What a summary says of a population, from a result in the form of `Result.to_dict`."""

from collections.abc import Mapping
from typing import Any


def variation_table(result: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Its headings, and a row for each standard deviation and each correlation. Empty if nothing varies."""
    population = result["population"]
    rows = []
    for label, estimate in population["estimates"].items():
        (low, high), name = estimate["interval"], label.removeprefix("sd(").removesuffix(")")
        span = "unknown" if low is None or high is None else f"{low:z.3g} to {high:z.3g}"
        shrinkage = f"{population['shrinkage'][name]:z.0%}" if result["variation"].get(name) else ""
        rows.append((label, f"{estimate['value']:z.3g}", span, population["laws"].get(name, ""), shrinkage))
    return [("Between runs", "Estimate", "95% interval", "Distribution", "Shrinkage"), *rows] if rows else []


def covariate_lines(result: Mapping[str, Any]) -> list[str]:
    """Which of the covariates that were tried have been chosen."""
    tried = result["population"]["candidates"]
    if not tried:
        return []
    chosen = "; ".join(f"{name} depends on {', '.join(own)}" for name, own in result["covariates"].items())
    return [f"Covariates: {chosen or 'none has a clear effect'} (tried: {', '.join(tried)})"]


def method_line(result: Mapping[str, Any]) -> str:
    population = result["population"]
    method = f"{population['runs']} runs, by {population['method']}" if result["variation"] else "No random effects"
    return f"{method}. Objective as in NONMEM: {population['objective']:.3f}"
