"""The result of `invert` in words, for the terminal and for the page."""

import math
import textwrap
from typing import NamedTuple

import numpy as np

from ..diagnostics import is_confident, verdict
from ..homotopy.path import Trace
from ..inverse.checks import Labels
from ..inverse.choice import Rule
from ..inverse.findings import InverseErrors, InverseEstimate
from .number_text import span, with_error

_MOST_LISTED = 12  # More entries of one parameter are summed up instead.
_WIDTH = 100


class Overview(NamedTuple):
    """All that is shown of a result. `x` and `std_errors` are (n,), and `ends` (2, n)."""

    path: Trace
    estimate: InverseEstimate
    errors: InverseErrors
    labels: Labels
    x: np.ndarray
    std_errors: np.ndarray
    ends: np.ndarray

    @property
    def m_count(self) -> int:
        return math.prod(self.estimate.shapes[0])


class ListedEntry(NamedTuple):
    name: str
    value: str
    interval: str


def summary(overview: Overview) -> str:
    lines = [title(overview)]
    for line in descriptions(overview):
        lines += textwrap.wrap(line, _WIDTH, initial_indent="  ", subsequent_indent="  ")
    if entries := listed_entries(overview):
        name_width, value_width = (max(len(entry[column]) for entry in entries) for column in (0, 1))
        lines += [f"  {name:<{name_width}} = {value:<{value_width}}   95%: {ends}" for name, value, ends in entries]
    lines += ["", *(f"{name}: {fact}" for name, fact in facts(overview).items()), "", verdict_sentence(overview)]
    for each in overview.errors.diagnostics:
        lines += textwrap.wrap(f"Warning: {each.message}", _WIDTH, subsequent_indent="  ")
    return "\n".join(lines)


def title(overview: Overview) -> str:
    unknowns, count = len(overview.x), np.count_nonzero(~np.isnan(overview.estimate.data))
    return f"{unknowns:,} {'unknowns' if unknowns > 1 else 'unknown'} from {count:,} {'data' if count > 1 else 'datum'}"


def verdict_sentence(overview: Overview) -> str:
    diagnostics = overview.errors.diagnostics
    return "Nothing casts doubt on this answer." if is_confident(diagnostics) else verdict(diagnostics)


def descriptions(overview: Overview) -> list[str]:
    """A line for each parameter that has too many entries to list them all."""
    lines = []
    for name, indices in _parts(overview).items():
        if len(indices) <= _MOST_LISTED:
            continue
        values, errors = overview.x[indices], overview.std_errors[indices]
        line = f"{name} has {len(values):,} entries from {values.min():.4g} to {values.max():.4g}"
        if np.isfinite(typical := np.median(errors)):
            line += f", with a median error of {typical:.2g}"
        if not values.all():
            clear = len(_clear_of_zero(overview, indices))
            line += f". Exactly zero: {np.count_nonzero(values == 0):,}. Clearly not zero: {clear:,}"
        lines.append(f"{line}.")
    return lines


def listed_entries(overview: Overview) -> list[ListedEntry]:
    """Every entry of a small parameter, and those of a sparse one that are clearly not zero."""
    entries = []
    for indices in _parts(overview).values():
        shown = indices if len(indices) <= _MOST_LISTED else _clear_of_zero(overview, indices)
        if len(shown) > _MOST_LISTED or (len(indices) > _MOST_LISTED and overview.x[indices].all()):
            continue
        for index in shown:
            value, error = overview.x[index], overview.std_errors[index]
            ends = [float(end) if np.isfinite(end) else None for end in overview.ends[:, index]]
            text = (
                f"0 +/- {error:.2g}"
                if value == 0 and error < np.inf
                else with_error(value, error if error < np.inf else None)
            )
            entries.append(ListedEntry(overview.labels[index], text, span(ends)))
    return entries


def facts(overview: Overview) -> dict[str, str]:
    estimate, errors, path = overview.estimate, overview.errors, overview.path
    point, told = path.points[estimate.index], {}
    if path.settings.get("penalty") != "None":
        told["Penalty"] = path.settings.get("penalty", "")
        how = "as given" if estimate.rule is Rule.GIVEN else f"chosen among {len(path)} by {estimate.rule}"
        told["Alpha"] = f"{point.alpha:.4g}, {how}"
    level, is_stated = errors.fit.residuals.sigma[0], errors.fit.residuals.freedom == math.inf
    if estimate.noise_kind == "counts":
        told["Noise"] = "Poisson's" if is_stated else f"{level:.3g} times Poisson's"
    else:
        size = f"{100 * level:.3g}% of each datum" if estimate.noise_kind == "relative" else f"{level:.3g}"
        told["Noise"] = f"{size}, {'as given' if is_stated else 'from the residuals'}"
    told["Misfit"] = f"{point.diagnostics['loss/data']:.6g}, using {errors.degrees_of_freedom:.1f} degrees of freedom"
    return told


def _parts(overview: Overview) -> dict[str, np.ndarray]:
    """The indices of each parameter's entries."""
    return overview.labels.parts(np.arange(len(overview.x)))


def _clear_of_zero(overview: Overview, indices: np.ndarray) -> np.ndarray:
    low, high = overview.ends[:, indices]
    return indices[(low > 0) | (high < 0)]
