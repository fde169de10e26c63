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

# A value that is known only to lie below or above a limit, which it may name or not.
SIDES = dict.fromkeys("<\u2264\uff1c", -1) | dict.fromkeys(">\u2265\uff1e", 1)
BELOW_LIMIT = re.compile(r"(?i)[<\u2264]=? ?(?:l?lo[dq]|[mi]?dl|ql)|b(?:l?lo[dq]|lq|ql|dl)")
# Stands for a formula in a workbook that holds no value for it.
UNCOMPUTED = "#UNCOMPUTED!"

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


class CellKind(Enum):
    """What the content of one cell reads as."""

    MISSING = "missing"
    NUMBER = "number"
    DATE = "date"
    CLOCK = "clock"
    TEXT = "text"

    @property
    def is_value(self) -> bool:
        return self not in (CellKind.MISSING, CellKind.TEXT)


def is_missing(cell: object) -> bool:
    return cell.lower() in MISSING if isinstance(cell, str) else cell != cell


def is_comment(cell: object) -> bool:
    # Spreadsheet errors such as #DIV/0! start like comments, but their rows hold data.
    marked = isinstance(cell, str) and cell.startswith(("#", "%", "//")) and not is_missing(cell)
    return marked and not re.fullmatch(r"#[A-Z/0]+[!?]", str(cell))


def kind_of(cell: object) -> CellKind:
    if is_missing(cell):
        return CellKind.MISSING
    if not isinstance(cell, str) or cell == UNCOMPUTED:
        return CellKind.NUMBER
    text = cell.translate(TYPOGRAPHY)
    bare = text[1:].lstrip("= ") if text[:1] in SIDES else text
    if any(number.fullmatch(bare) for number in NUMBER.values()) or BELOW_LIMIT.fullmatch(text):
        return CellKind.NUMBER
    if DATE.fullmatch(text):
        return CellKind.DATE
    return CellKind.CLOCK if CLOCK.fullmatch(text) else CellKind.TEXT
