"""Estimates, errors and intervals as text, with as many digits as they warrant."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class NumberLayout:
    """When an error describes an interval, and how many digits it can warrant."""

    # An interval with one side so many times the other is shown as such, since a standard error would mislead.
    lopsided_ratio: float = 1.5
    # A value with an error below this is shown to eight digits at most.
    least_error_of_a_date: float = 1e-6


_LAYOUT = NumberLayout()


def named_values(parameters: Mapping[str, float], errors: Mapping[str, Any] | None = None) -> str:
    """Each as far as the first digit of its error, with at least three digits; with no error, to four."""
    texts = []
    for name, value in parameters.items():
        digits = 4
        if errors and errors[name]:
            digits = max(_digits(value, errors[name]) - 1, 3)
        # Rounded first, so that 1234 to three digits is 1230 and not 1.23e+03.
        texts.append(f"{name} = {float(f'{value:.{digits}g}'):.8g}")
    return ", ".join(texts)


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


def shares(r2: Mapping[str, float | None]) -> str:
    return ", ".join(f"{name} {r2_text(value)}" for name, value in r2.items())


def r2_text(value: float | None) -> str:
    if value is None:
        return "undefined"
    return "below -1" if value < -1 else f"{value:z.4f}"
