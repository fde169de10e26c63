"""The sections of a report that any kind of result may have: test data, outliers and profile likelihoods."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from ..errors import InputError
from ..inference.intervals import Interval, Profile
from ..meter import is_spent, metered
from ..names import counted
from .number_text import r2_text
from .profile_figure import profile_figure
from .result import Result
from .section import Section
from .validation import Validation


@dataclass(frozen=True)
class ReportLimits:
    """How much of a report goes to profile likelihoods and to outliers."""

    # The profiles fill a figure of three by three.
    most_profiles: int = 9
    # Their work, in nominal seconds. A report should not take longer than a small fit.
    profile_seconds: float = 3.0
    # The file result.json has them all.
    most_outliers: int = 200


_LIMITS = ReportLimits()


def report_sections(result: Result, validation: Validation | None) -> Iterator[Section]:
    """The result's own, and then those that apply to it. Each is made only when it is asked for."""
    yield from result._sections()
    observations = result.path.observations
    labels = dict(zip(observations.names, observations.labels, strict=True))
    if validation:
        yield _test_data(validation, labels)
    if result.outliers:
        yield _outliers(result, labels)
    if profiles := _profiles(result):
        caption = (
            "Each curve shows how much worse the best fit gets when one parameter is held at another value. This is "
            "its profile likelihood, and the 95% interval is shaded. Where a side stays flat, the data set no limit."
        )
        if result.discrepancy or result.noise.pattern != "white":
            caption += (
                " The intervals also allow for the pattern in the residuals, so they can be wider than the curves."
            )
        yield Section("profiles", "How well each parameter is known", caption, partial(profile_figure, profiles))


def _test_data(validation: Validation, labels: dict[str, str]) -> Section:
    values = validation.to_dict()
    rows = [(labels[name], _number(error, 4), r2_text(values["r2"][name])) for name, error in values["rmse"].items()]
    caption = "The model is simulated on data that the fit never saw. The shaded samples gave it its first state."
    table = [("Measured", "Root mean square error (RMSE)", "R²"), *rows]
    return Section("validation", "Test data", " ".join([caption, *values["warnings"]]), validation.plot, table)


def _outliers(result: Result, labels: dict[str, str]) -> Section:
    count, runs = len(result.outliers), result.path.observations.run_labels
    caption = f"The fit gave little weight to {counted(count, 'value')} far from the model."
    if count > _LIMITS.most_outliers:
        caption += f" The first {_LIMITS.most_outliers} are here, and all are in result.json."
    rows = [
        (runs[each.run], f"{each.time:.10g}", labels[each.column], _number(each.value, 6), _number(each.fitted, 6))
        for each in result.outliers[: _LIMITS.most_outliers]
    ]
    table = [("Run", "Time", "Measured", "Value", "Fitted"), *rows]
    return Section("outliers", "Outliers", caption, table=table if len(runs) > 1 else [row[1:] for row in table])


def _number(value: float | None, digits: int) -> str:
    return "undefined" if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def _profiles(result: Result) -> dict[str, tuple[Profile, Interval]]:
    """Those of the named parameters and rates, the least certain first. A population has only the quadratics."""
    if result._findings.population:
        return {}
    relative_errors = {
        name: result.std_errors[name] / (abs(value) or 1)
        for name, value in (result.parameters | result.reactions).items()
        if name in result.std_errors and not isinstance(value, str)
    }
    profiles = {}
    with metered(_LIMITS.profile_seconds):
        for name in sorted(relative_errors, key=lambda name: -relative_errors[name])[: _LIMITS.most_profiles]:
            if is_spent():
                break
            with suppress(InputError):  # a parameter with no finite error has no profile
                profile = result.profile(name)
                if len(profile.values) > 2:
                    profiles[name] = profile, result.intervals[name]
    return profiles
