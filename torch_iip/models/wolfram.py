"""Equations as Mathematica writes them, such as `{x'[t] == -k*Sin[x[t]], x[0] == 1}`.

They are respelt character for character, so that a message still points at the right column.
"""

import re

from ..formulas.parser import QUOTED

_FUNCTION = re.compile(r"(?<!\w)(?:Sinh?|Cosh?|Tanh?|ArcTan|Exp|Log|Log10|Sqrt|Abs|Sign|Min|Max)(?=\[)")
_LIST = re.compile(r"\s*\{(?=.*==)[^{}]*\}\s*", re.DOTALL)
_SQUARE_TO_ROUND = str.maketrans("[]", "()")


def without_braces(text: str) -> str:
    """A list of equations in braces as statements. Any other text is left as it is."""
    if not _LIST.fullmatch(text):
        return text
    characters, depth = [], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character in "{}\n":
            characters.append(" ")
        else:
            characters.append(";" if character == "," and depth == 0 else character)
    return "".join(characters)


def respelt(statement: str, relation: re.Match[str]) -> str:
    """An equation whose `relation` is == or whose names take [t], in this language. Any other is left as it is."""
    if not (relation[0] == "==" or (relation[0] == "=" and re.search(r"[\w']\[t\]", QUOTED.sub("", statement)))):
        return statement
    statement = statement[: relation.start()] + "=".ljust(len(relation[0])) + statement[relation.end() :]
    statement = _FUNCTION.sub(lambda function: function[0].lower(), statement)
    parts = re.split(f"({QUOTED.pattern})", statement)
    return "".join(part if part.startswith('"') else part.translate(_SQUARE_TO_ROUND) for part in parts)
