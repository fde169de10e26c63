"""Reading a formula from text. The text is parsed and checked node by node, never run."""

import ast
import difflib
import math
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import NoReturn

from ..errors import InputError
from .expression import FUNCTIONS, OPERATORS, Expr, apply, number, symbol

MAX_LENGTH = 20_000
MAX_DEPTH = 100
# Stands for `...` in a parsed formula; no identifier can clash with it.
HOLE = symbol("...")

_OPERATOR_NAMES = {node: name for name, node in OPERATORS.items()}
_ALIASES = {"ln": "log", "arctan": "atan", "Abs": "abs"}


@dataclass(frozen=True)
class Source:
    """The stretch `text[start:stop]` of something a user wrote, which can point at a mistake in it."""

    text: str
    start: int
    stop: int

    def __str__(self) -> str:
        return self.text[self.start : self.stop]

    def part(self, start: int, stop: int | None = None) -> "Source":
        """A stretch within this one, without the blanks around it."""
        inner = str(self)[start:stop]
        first = self.start + start + len(inner) - len(inner.lstrip())
        return Source(self.text, first, first + len(inner.strip()))

    def fail(self, problem: str, offset: int = 0) -> NoReturn:
        position = self.start + offset
        line_start = self.text.rfind("\n", 0, position) + 1
        line = self.text[line_start:].split("\n")[0]
        column = position - line_start
        shown = max(0, column - 60)
        row = self.text.count("\n", 0, position) + 1
        excerpt = f"    {line[shown : shown + 120]}\n    {' ' * (column - shown)}^"
        raise InputError(f"Line {row}, column {column + 1}: {problem}\n{excerpt}")


def whole(text: str) -> Source:
    """All of `text`, refused at once if it is too long."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The text has {len(text):,} characters and the limit is {MAX_LENGTH:,}. Shorten it.")
    return Source(text, 0, len(text))


def suggestion(word: str, known: Collection[str]) -> str:
    """A question that offers the known word nearest to `word`, or nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean '{by_lower_case[close[0]]}'?" if close else ""


def parse_formula(source: Source, names: Collection[str] | None = None) -> Expr:
    """The formula in `source`. Where `names` is given, any other name is a mistake."""
    text = str(source)
    if not text:
        source.fail("a formula is missing here.")
    if "^" in text:
        source.fail("'^' is not a power. Write '**'.", text.index("^"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's remarks on odd code; the walk below refuses it anyway
            tree = ast.parse(text, mode="eval")
    except SyntaxError as error:
        place = min(max((error.offset or len(text) + 1) - 1, 0), len(text))
        source.fail(f"{error.msg}. Check the brackets, and write every product with '*', as in 2*x.", place)
    except (RecursionError, MemoryError, ValueError):
        source.fail("this cannot be read as a formula. Simplify it, and remove any control characters.")

    def fail(node: ast.expr, problem: str) -> NoReturn:
        source.fail(problem, len(text.encode()[: node.col_offset].decode()))

    def convert(node: ast.expr, depth: int) -> Expr:
        if depth > MAX_DEPTH:
            fail(node, f"the formula nests more than {MAX_DEPTH} operations. Simplify it.")
        expr = translate(node, depth + 1)
        if expr.op == "number" and not math.isfinite(expr.value):
            fail(node, "this is not a finite number. Correct it.")
        return expr

    def translate(node: ast.expr, depth: int) -> Expr:
        match node:
            case ast.Constant(value) if value is Ellipsis and names is None:
                return HOLE
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                return number(value if abs(value) < 1e308 else math.inf)
            case ast.Name("pi"):
                return number(math.pi)
            case ast.Name(name) if name in FUNCTIONS:
                fail(node, f"'{name}' is a function. Give it an argument, as in {name}(x).")
            case ast.Name(name) if names is not None and name not in names:
                fail(node, f"'{name}' is not one of {', '.join(names)}.{suggestion(name, names)}")
            case ast.Name(name):
                return symbol(name)
            case ast.UnaryOp(ast.USub(), operand):
                return -convert(operand, depth)
            case ast.UnaryOp(ast.UAdd(), operand):
                return convert(operand, depth)
            case ast.BinOp(left, op, right) if type(op) in _OPERATOR_NAMES:
                return apply(_OPERATOR_NAMES[type(op)], convert(left, depth), convert(right, depth))
            case ast.Call(ast.Name(name), [argument], []) if _ALIASES.get(name, name) in FUNCTIONS:
                return apply(_ALIASES.get(name, name), convert(argument, depth))
            case ast.Call(ast.Name(name)):
                hint = suggestion(name, FUNCTIONS) or f" For a product, write {name}*(...)."
                fail(node, f"the functions are {', '.join(FUNCTIONS)}, each of one argument.{hint}")
        fail(node, "a formula holds only numbers, names, + - * / **, brackets and functions such as sin(x).")

    return convert(tree.body, 0)
