"""How people spell a number, a moment or a gap in one cell."""

import re
from enum import Enum

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "<na>", "null", "none", "missing", "nd", "n.d."}
    | {"#n/a", "#na", "#nv", "\\n", "?", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014"}
)
# Typeset minus signs, the spaces and apostrophes that group digits, and full-width forms.
TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '") | {
    code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)
}


def _number(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{digits}(?: ?%)?|inf|infinity)", re.IGNORECASE)


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
CLOCK = re.compile(
    r"(?:(?P<days>\d+) days?,? )?(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?"
    r"(?P<fraction>[.,]\d+)?\s?(?P<half>[ap]m)?",
    re.IGNORECASE,
)
DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}[-/]\d\d|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|(?:[a-z]{{3,9}}, )?(?:{_DAY}[- ]{_MONTH},?[- ]|{_MONTH} {_DAY},? )(?:\d{{4}}|\d\d)"
    rf"|{_MONTH}[- ]\d{{4}})"
    r"(?:(?:T|,? +)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[ap]m|z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    DATE = "date"
    CLOCK = "clock"
    TEXT = "text"

    @property
    def is_value(self) -> bool:
        return self not in (Kind.MISSING, Kind.TEXT)


def is_missing(cell: object) -> bool:
    return cell.lower() in MISSING if isinstance(cell, str) else cell != cell


def kind_of(cell: object) -> Kind:
    if is_missing(cell):
        return Kind.MISSING
    if not isinstance(cell, str):
        return Kind.NUMBER
    text = cell.translate(TYPOGRAPHY)
    if any(number.fullmatch(text) for number in NUMBER.values()):
        return Kind.NUMBER
    if DATE.fullmatch(text):
        return Kind.DATE
    return Kind.CLOCK if CLOCK.fullmatch(text) else Kind.TEXT
