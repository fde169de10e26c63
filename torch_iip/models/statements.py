"""Cutting the text of a model into statements, and telling apart the kinds in docs/reference/language.md."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

from ..formulas.parser import LEIBNIZ, QUOTED, Source, whole
from ..names import FUNCTIONS
from .wolfram import respelt, without_braces

NAME = r"[^\W\d]\w*"
# What word processors make of the characters that equations need. One for one, so that positions hold.
_TYPOGRAPHY = str.maketrans("\u2019\u2032\u2212\u00d7\u00b7\u22c5\u00a0\t\u2018\u201c\u201d", "''-***  '\"\"")
_SPELT_OUT = {"\u2026": "...", "\u2033": "''", "\u2264": "<=", "\u2265": ">=", "\u2192": "->", "\u21d2": "=>"}
_SPELT_OUT |= {"\u21cc": "<->", "\u21c4": "<->", "\u2194": "<->", "\u2205": "0"}
_RELATION = r"<-+>|<=>|-+>|=>|[-+<>=!]=|[=~<>]"
# Text in single quotes can be told from primes only beside a comparison.
_SINGLY_QUOTED = re.compile(r"([=!]=\s*)'([^'\"\n]*)'")
# A pattern that fails may try every way to share out a run of blanks, so a long run is cut short.
_LONG_BLANK = re.compile(r"([^\S\n]{60})[^\S\n]+")
_APPLIED = re.compile(rf"(?P<name>{NAME}\s*'*)\s*(?:\((?P<argument>.*)\))?")
_SUBJECT = rf"({NAME}'*)\s*(?:\((0)\))?"
_SUBJECTS = rf"{NAME}'*(?:\(0\))?(?:(?:\s*,\s*(?:and\s+)?|\s+and\s+){NAME}'*(?:\(0\))?)*"
_EXAMPLES = (
    "x' = -k*x, y = 2*x, A + B -> C : k, x(0) = 1, x += 5 at 2, k ~ 0.5, k >= 0, k per run, k varies or steady state"
)
# A field's derivative in time, as in u_t or u_tt.
IN_TIME = re.compile(rf"(?<![\w.])({NAME}?)_(tt?)(?!\w)")


class StatementKind(Enum):
    DIFFERENTIAL = auto()
    FORMULA = auto()
    CONDITION = auto()
    NOISE = auto()
    LIMIT = auto()
    REACTION = auto()
    JUMP = auto()
    STEADY_STATE = auto()
    PER_RUN = auto()
    MAY_DIFFER = auto()
    VARIES = auto()
    MAY_DEPEND = auto()
    CONSERVE = auto()
    ALGEBRAIC = auto()
    REPORT = auto()
    BOUNDARY = auto()
    SEARCH_ALL = auto()  # a lone '...'


@dataclass(frozen=True)
class Statement:
    """`left relation right`. Where the left side is `name` or `name(argument)`, those are given too.

    Attributes:
        argument: for a boundary condition, what follows `at`.
        library: what follows `from` in an equation with a hole.

    A statement of variation is about one `name`. Its `left` is all that vary together with that one, and its `relation`
    is "normally" or empty.
    """

    kind: StatementKind
    source: Source
    left: Source
    relation: str
    right: Source
    name: str = ""
    argument: Source | None = None
    library: Source | None = None


def statements(text: str) -> list[Statement]:
    """Those of `text` in order, with typographic characters made plain and comments dropped."""
    plain = (
        "\n".join(text.removeprefix("\ufeff").splitlines()).translate(_TYPOGRAPHY).translate(str.maketrans(_SPELT_OUT))
    )
    plain = without_braces(_LONG_BLANK.sub(r"\1", str(whole(plain))))
    source = whole(_SINGLY_QUOTED.sub(r'\1"\2"', plain))
    pieces = re.finditer(rf"#[^\n]*|(?:{QUOTED.pattern}|[^;\n#])+", source.text)
    parts = (source.part(*piece.span()) for piece in pieces)
    sd_is_a_state = bool(re.search(r"(?<!\w)sd\s*'", plain))
    listed = [each for part in parts if str(part)[:1] not in ("", "#") for each in _read(part, sd_is_a_state)]
    return _with_implied_equations(listed)


def _with_implied_equations(listed: list[Statement]) -> list[Statement]:
    """F = m*x'' looks like a named formula, but it is the equation for x'' unless another statement is."""
    defined = " ".join(str(s.source) for s in listed if s.kind is StatementKind.DIFFERENTIAL)
    reactions = (s for s in listed if s.kind is StatementKind.REACTION)
    defined += " ".join(f" {name}'" for s in reactions for name in re.findall(NAME, str(s.source)))
    if LEIBNIZ.search(defined):
        return listed

    def is_an_equation(statement: Statement) -> bool:
        derivatives = re.findall(rf"(?<![^\W\d]){NAME}'+", str(statement.right))
        is_defined = all(re.search(rf"(?<!\w){name}", defined) for name in derivatives)
        return statement.kind is StatementKind.FORMULA and not is_defined

    return [replace(s, kind=StatementKind.DIFFERENTIAL) if is_an_equation(s) else s for s in listed]


def names_in(text: str) -> tuple[set[str], set[str]]:
    """The words in the statements of `text`, and those of them that it defines by a rate or a formula."""
    listed = [statement for statement in statements(text) if statement.kind is not StatementKind.PER_RUN]
    by_right = (StatementKind.STEADY_STATE, StatementKind.MAY_DEPEND)
    sources = [each.right if each.kind in by_right else each.source for each in listed]
    used = {word for source in sources for word in re.findall(NAME, QUOTED.sub("", str(source)))}
    defining = (StatementKind.DIFFERENTIAL, StatementKind.FORMULA, StatementKind.ALGEBRAIC, StatementKind.REPORT)
    return used, {statement.name.rstrip("'") for statement in listed if statement.kind in defining}


def name_in(source: Source) -> str:
    """The one name that `source` holds, as Python's parser would spell it."""
    if not re.fullmatch(rf"{NAME}\s*'*", str(source)):
        source.fail("a name is needed here.")
    name = unicodedata.normalize("NFKC", str(source)).replace(" ", "")
    if name.rstrip("'") in ("t", "pi", *FUNCTIONS):
        source.fail(f"'{name}' has a meaning of its own. Choose another name, such as {name.rstrip(chr(39))}_.")
    return name


def _read(part: Source, sd_is_a_state: bool) -> Iterator[Statement]:
    text = str(part)
    if match := re.fullmatch(r"(?i)steady[ _-]+state(?:\s+with\s+(.*))?", text):
        yield Statement(
            StatementKind.STEADY_STATE, part, part, "with", part.part(match.start(1) if match[1] else len(text))
        )
        return
    if match := re.fullmatch(r"([^=]*\S)\s+(?:(per\s+run)|may\s+differ)", text):
        for each in part.part(*match.span(1)).split(","):
            yield Statement(
                StatementKind.PER_RUN if match[2] else StatementKind.MAY_DIFFER, each, each, "per", each, name_in(each)
            )
        return
    if match := re.fullmatch(rf"({_SUBJECTS})\s+(?:var(?:y|ies)((?:\s+\S+)*)|may\s+depend\s+on\s+([^=]+))", text):
        yield from _variations(part, match)
        return
    if match := re.fullmatch(rf"report\s+({NAME}\s*(?:,\s*{NAME}\s*)*)(?:=(?!=)(.*))?", text):
        yield from _reports(part, match)
        return
    if text == "...":
        yield Statement(StatementKind.SEARCH_ALL, part, part, "", part)
        return
    if match := re.fullmatch(r"conserve\s+([\w(][^=]*?)\s*(=.*)?", text):
        if match[2]:
            part.fail(f"the first values decide the total. Write conserve {match[1]}", match.start(2))
        if re.fullmatch(rf"{NAME}(?:[\s,]+{NAME})+", match[1]):
            part.fail(f"what is conserved is a sum. Write conserve {' + '.join(re.findall(NAME, match[1]))}")
        yield Statement(StatementKind.CONSERVE, part, part, "", part.part(match.start(1)))
        return
    if "..." in text and (match := next(part.outside_brackets(r"(?<=[\w).'])\s+from(?:\s+(?=[\w(])|$)"), None)):
        library = part.part(match.end())
        yield from (replace(each, library=library) for each in _read(part.part(0, match.start()), sd_is_a_state))
        return
    relations = list(part.outside_brackets(_RELATION))
    if not relations:
        part.fail(f"a statement looks like {_EXAMPLES}.")
    first, relation = relations[0], relations[0][0]
    if (ours := respelt(text, first)) != text:
        yield from _read(replace(part, text=part.text[: part.start] + ours + part.text[part.stop :]), sd_is_a_state)
        return
    left, right = part.part(0, first.start()), part.part(first.end())
    if relation.endswith(("->", "=>")):
        yield Statement(StatementKind.REACTION, part, left, "<->" if relation[0] == "<" else relation[-2:], right)
    elif relation in ("+=", "-="):
        yield Statement(StatementKind.JUMP, part, left, relation, right, name_in(left))
    elif relation == "!=":
        part.fail(f"'{relation}' is a test, and no statement. Write {left} = {right}", first.start())
    elif relation == "=" and (match := next(right.outside_brackets(r"(?<=[\w).'])\s+for(?:\s+|$)"), None)):
        name = name_in(right.part(match.end()))
        yield Statement(StatementKind.ALGEBRAIC, part, left, "=", right.part(0, match.start()), name)
    elif relation == "=" and (match := next(right.outside_brackets(r"(?<=[\w).'])\s+at(?:\s+|$)"), None)):
        value, place = right.part(0, match.start()), right.part(match.end())
        yield Statement(StatementKind.BOUNDARY, part, left, "=", value, argument=place)
    elif relation == "=":
        yield _equality(part, left, right, sd_is_a_state)
    elif relation != "~" and len(relations) == 2 and relations[1][0][0] == relation[0]:
        middle = part.part(first.end(), relations[1].start())
        yield _limit(part, middle, relation.translate(str.maketrans("<>", "><")), left)
        yield _limit(part, middle, relation, part.part(relations[1].end()))
    else:
        yield _limit(part, left, relation, right)


def _variations(part: Source, match: re.Match[str]) -> Iterator[Statement]:
    """One for each subject of "CL, V vary together" or of "CL, V may depend on WT"."""
    subjects, words = part.part(*match.span(1)), set((match[2] or "").split())
    if not words <= {"together", "normally", "log-normally", "lognormally"}:
        part.fail("this looks like CL varies, A varies normally or CL, V vary together", match.start(2) + 1)
    for found in re.finditer(_SUBJECT, str(subjects)):
        if found[1] == "and":
            continue
        each, name = subjects.part(*found.span()), name_in(subjects.part(*found.span(1)))
        first_time = subjects.part(*found.span(2)) if found[2] else None
        if match[3]:
            yield Statement(StatementKind.MAY_DEPEND, each, each, "", part.part(match.start(3)), name, first_time)
        else:
            block, law = subjects if "together" in words else each, "normally" if "normally" in words else ""
            yield Statement(StatementKind.VARIES, each, block, law, each, name, first_time)


def _reports(part: Source, match: re.Match[str]) -> Iterator[Statement]:
    """Either one name with its formula, or names whose formulas are given elsewhere."""
    names = part.part(*match.span(1))
    if match[2] is not None:
        yield Statement(StatementKind.REPORT, part, names, "=", part.part(match.start(2)), name_in(names))
        return
    for each in names.split(","):
        yield Statement(StatementKind.REPORT, each, each, "", each, name_in(each))


def _limit(part: Source, left: Source, relation: str, right: Source) -> Statement:
    if not (match := re.fullmatch(rf"({NAME})\s*(\[.*\])?", str(left))):
        problem = f"'{relation}' applies only to parameters and states, as in k {relation} 1."
        is_rate = "'" in str(left) or LEIBNIZ.search(str(left))
        if is_rate and (arrow := re.search("<-", str(part))):  # R's assignment, and no minus sign
            left.fail(f"{problem} For a rate, write {left} = {part.part(arrow.end())}")
        if is_rate or re.fullmatch(rf"{NAME}\s*\([-+\d.eE\s]+\)", str(left)):
            left.fail(f"{problem} For a value, write {left} = {right}")
        left.fail(f"{problem} Put a name alone on the left.")
    return Statement(
        StatementKind.LIMIT, part, left, relation, right, name_in(left.part(*match.span(1))) + (match[2] or "")
    )


def _equality(part: Source, left: Source, right: Source, sd_is_a_state: bool) -> Statement:
    if (match := _APPLIED.fullmatch(str(left))) and not next(left.outside_brackets("[-+*/^]"), None):
        name = name_in(left.part(*match.span("name")))
        argument = None if match["argument"] is None else left.part(*match.span("argument"))
        if argument is None or str(argument) == "t":
            return Statement(
                StatementKind.DIFFERENTIAL if "'" in name else StatementKind.FORMULA, part, left, "=", right, name
            )
        if not ("'" in str(argument) or LEIBNIZ.search(str(left))):
            kind = StatementKind.NOISE if name == "sd" and not sd_is_a_state else StatementKind.CONDITION
            return Statement(kind, part, left, "=", right, name, argument)
    if "'" not in str(part) and not LEIBNIZ.search(str(part)) and not IN_TIME.search(str(part)):
        part.fail(
            f"the left side is neither a name nor a derivative. A statement looks like {_EXAMPLES}. "
            "An algebraic equation ends with the state that it determines, as in 0 = x - f - f**3 for f"
        )
    return Statement(StatementKind.DIFFERENTIAL, part, left, "=", right)
