"""From the headers that people write to the identifiers that equations use."""

import keyword
import re
import unicodedata
from collections.abc import Container, Iterable, Sequence

FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh", "sinh", "cosh", "atan", "sign")
RESERVED = frozenset({"t", "pi", "__debug__", *FUNCTIONS, *keyword.kwlist})

_BRACKETED = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}")


def default_names(count: int) -> tuple[str, ...]:
    """x, y, z for up to three columns, and x0, x1, ... for more."""
    return ("x", "y", "z")[:count] if count <= 3 else tuple(f"x{i}" for i in range(count))


def stem(header: str) -> str:
    """The words of a header joined by underscores, without accents or units in brackets."""
    header = _plain(header)
    # A header that is all brackets, like the concentration "[A]", has its name inside them.
    first_bracket = _BRACKETED.search(header)
    return _words(_BRACKETED.sub(" ", header)) or _words(first_bracket[0] if first_bracket else "")


def identifiers(headers: Sequence[str]) -> tuple[str, ...]:
    """A distinct identifier for each header. A header that already is one keeps it."""
    taken = {header for header in headers if _is_usable(header)}
    stems = [stem(header) for header in headers]
    names: list[str] = []
    for header, base, default in zip(headers, stems, default_names(len(headers)), strict=True):
        if _is_usable(header) and header not in names:
            names.append(header)
            continue
        # In "Conc (A)" and "Conc (B)" the brackets hold the difference, not a unit.
        base = (_words(header) if stems.count(base) > 1 else base) or default
        if not base.isidentifier():
            base = f"x{base}"
        name, repeat = f"{base}_" if base in RESERVED else base, 1
        while name in taken:
            repeat += 1
            name = f"{base}_{repeat}"
        taken.add(name)
        names.append(name)
    return tuple(names)


def unused(name: str, taken: Container[str]) -> str:
    """`name`, with as many underscores after it as make it differ from those `taken`."""
    while name in taken:
        name += "_"
    return name


def _is_usable(name: str) -> bool:
    # Python's parser applies NFKC to identifiers, so a name that it changes would never match.
    return name.isidentifier() and name not in RESERVED and name == _plain(name)


def _plain(text: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", text) if not "\u0300" <= c <= "\u036f")
    return unicodedata.normalize("NFKC", "".join(letters))


def _words(text: str) -> str:
    spaced = "".join(c if c != "_" and f"_{c}".isidentifier() else " " for c in _plain(text))
    return "_".join(spaced.split())


def listed(words: Iterable[str]) -> str:
    """One or more words as in a sentence: "a, b and c"."""
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def counted(count: int, noun: str) -> str:
    """Such as "1 term" or "3 terms"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"
