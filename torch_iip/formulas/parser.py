"""Reading a formula from text. The text is parsed and checked node by node, never run."""

import ast
import contextlib
import difflib
import functools
import itertools
import keyword
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NoReturn

from ..errors import InputError
from .expression import COMPARISONS, FUNCTIONS, ONE, OPERATORS, Expr, apply, balanced, category, number, symbol, truth

MAX_LENGTH = 20_000
MAX_DEPTH = 100
# The operations in one formula, once the formulas that it names are written out.
MAX_NODES = 100_000
# Stands for `...` in a parsed formula; no identifier can clash with it.
HOLE = symbol("...")

_OPERATOR_NAMES = {node: name for name, node in (OPERATORS | COMPARISONS).items()}
_ALIASES = {"ln": "log", "arctan": "atan", "Abs": "abs", "sgn": "sign", "heaviside": "step", "Min": "min", "Max": "max"}
# How each function is called. Those beyond FUNCTIONS are not reserved, so each can be a name too.
_CALLS = dict.fromkeys((*FUNCTIONS, "log10", "step"), "x")
_CALLS |= {"min": "a, b", "max": "a, b", "clip": "x, low, high", "where": "t < 5, a, b"}
# Letters to Python, which stand for a prime and mark a keyword that is meant as a name.
_PRIME, _MARK = "\u02b9", "\u02ba"
_NAME = r"[^\W\d\u00b2\u00b3][^\W\u00b2\u00b3]*"
_ORDER = r"(?:\s*(?:\^|\*\*)\s*[1-9]|[1-9\u00b2\u00b3])?"
LEIBNIZ = re.compile(
    rf"(?<![\w.])(?:d(?P<order>{_ORDER})\s*/\s*dt{_ORDER}\s*(?:\(\s*(?P<inside>{_NAME})(?:\(t\))?\s*\)|\s(?P<after>{_NAME}))"
    rf"|d(?P<times>{_ORDER})\s?(?:(?P<above>{_NAME})(?:\(t\))?|\((?P<held>{_NAME})\))\s*/\s*dt{_ORDER}(?!\w))"
)
# The derivative of a bracket, as in (D*u_x)_x. Python is given it as a marked attribute.
_SUBSCRIPT = re.compile(r"(?<=\))_([^\W\d_]+)(?!\w)")
QUOTED = re.compile(r'"[^"\n]*"')
_SPELLING = re.compile(rf"(?P<power>\^)|(?P<raised>[\u00b2\u00b3])|(?<![\w.])(?P<name>{_NAME})(?P<primes>'*)")


@dataclass(frozen=True)
class Source:
    """The part `text[start:stop]` of something a user wrote, which can point at a mistake in it."""

    text: str
    start: int
    stop: int

    def __str__(self) -> str:
        return self.text[self.start : self.stop]

    def part(self, start: int, stop: int | None = None) -> "Source":
        """A part of this one, without the blanks around it."""
        inner = str(self)[start:stop]
        first = self.start + start + len(inner) - len(inner.lstrip())
        return Source(self.text, first, first + len(inner.strip()))

    def split(self, separator: str) -> Iterator["Source"]:
        """The parts between separators that stand outside brackets."""
        start = 0
        for match in self.outside_brackets(re.escape(separator)):
            yield self.part(start, match.start())
            start = match.end()
        yield self.part(start)

    def outside_brackets(self, pattern: str) -> Iterator[re.Match[str]]:
        depth = 0
        for match in re.finditer(rf"{pattern}|[()]|{QUOTED.pattern}", str(self)):
            depth += (match[0] == "(") - (match[0] == ")")
            if depth <= 0 and match[0] not in "()" and not match[0].startswith('"'):
                yield match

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


def suggestion(word: str, known: Collection[str], likeness: float = 0.6) -> str:
    """A question that proposes the known word nearest to `word`, or nothing."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, 1, likeness)
    return f" Did you mean '{by_lower_case[close[0]]}'?" if close else ""


def is_too_large(expr: Expr) -> bool:
    """Formulas that name each other can grow exponentially, and all that follows them would hang or overflow."""
    nodes, depth = expr.extent
    return nodes > MAX_NODES or depth > MAX_DEPTH + 20


def no_such_function(name: str) -> str:
    """What to say where `name` is written like a function."""
    hint = suggestion(name, _CALLS) or f" For a product, write {name}*(...)."
    return f"the functions are {', '.join(_CALLS)}.{hint}"


def parse_formula(
    source: Source,
    names: Collection[str] | None = None,
    leibniz: bool = False,
    other_times: bool = False,
    coordinate: str = "",
) -> Expr:
    """The formula in `source`. A derivative becomes a name with primes.

    Args:
        names: if given, any other name is a mistake.
        leibniz: whether dx/dt is a derivative, and not a quotient.
        other_times: whether x(time) is read, as a node "at". The caller decides whether x can be taken at that time.
        coordinate: the letter, if any, in which a bracket may be differentiated, as in (D*u_x)_x.
    """
    if not str(source):
        source.fail("a formula is missing here.")
    return _Reader(source, names, leibniz, other_times, coordinate).formula()


def _in_python(text: str, leibniz: bool) -> tuple[str, list[int]]:
    """`text` as Python spells it, and where in `text` each character of that comes from."""
    pieces: list[tuple[str, int]] = []
    position = 0
    while position < len(text):
        if match := QUOTED.match(text, position):
            piece = match[0].replace("\\", "\\\\")
        elif match := _SUBSCRIPT.match(text, position):
            piece = f".{_MARK}{match[1]}"
        elif leibniz and (match := LEIBNIZ.match(text, position)):
            order = (match["order"] or match["times"] or "1")[-1].translate({0xB2: "2", 0xB3: "3"})
            piece = (match["inside"] or match["after"] or match["above"] or match["held"]) + _PRIME * int(order)
        elif (match := _SPELLING.match(text, position)) is None:
            piece = text[position]
        elif name := match["name"]:
            is_keyword = keyword.iskeyword(name) and name not in ("and", "or", "not", "if", "else", "True", "False")
            piece = name + _MARK if is_keyword else name
            piece += _PRIME * len(match["primes"])
        else:
            piece = "**" + {"^": "", "\u00b2": "2", "\u00b3": "3"}[match[0]]
        pieces.append((piece, position))
        position = match.end() if match else position + 1
    return "".join(piece for piece, _ in pieces), [*(at for piece, at in pieces for _ in piece), len(text)]


def _chain(node: ast.expr, operator: type, inverse: type) -> list[tuple[bool, ast.expr]]:
    """The parts of a sum or a product, each after whether `operator` joins it, and not its `inverse`.

    Python nests them, but a long chain is no deep formula.
    """
    later = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, operator | inverse):
        later.append((isinstance(node.op, operator), node.right))
        node = node.left
    return [(True, node), *reversed(later)]


class _Reader:
    def __init__(
        self, source: Source, names: Collection[str] | None, leibniz: bool, other_times: bool, coordinate: str
    ) -> None:
        self.source, self.names, self.other_times, self.coordinate = source, names, other_times, coordinate
        self.text, self.places = _in_python(str(source), leibniz)

    def formula(self) -> Expr:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Python's remarks on odd code; the walk below refuses it anyway
                tree = ast.parse(self.text, mode="eval")
        except SyntaxError as error:
            place = self.places[min(max((error.offset or len(self.text) + 1) - 1, 0), len(self.text))]
            self.source.fail(f"{error.msg.partition('.')[0]}. {self._remedy()}", place)
        except (RecursionError, MemoryError, ValueError):
            self.source.fail("this cannot be read as a formula. Simplify it, and remove any control characters.")
        return self._convert(tree.body, 0)

    def _remedy(self) -> str:
        """The text with its products spelt out, if that makes a formula of it."""
        text = str(self.source)
        if re.search(r"(?<![\w'])['\"]|\"", text):
            return "A formula holds only numbers, names and functions, and a prime follows a name, as in x'."
        text = re.sub(r"(?<![\w.])(?>\d+\.?\d*(?:[eE][-+]?\d+)?)(?=[^\W\d]|\()", r"\g<0>*", text)
        text = re.sub(r"(?<=[\w)'])\s+(?=[\w(])|(?<=\))(?=[\w(])", "*", text)
        if text != str(self.source) and len(text) < 200:
            with contextlib.suppress(InputError):
                parse_formula(whole(text), self.names)
                return f"A product needs '*'. Write {text}"
        return "Check the brackets, and write every product with '*', as in 2*x."

    def _fail(self, node: ast.expr, problem: str) -> NoReturn:
        self.source.fail(problem, self.places[len(self.text.encode()[: node.col_offset].decode())])

    def _convert(self, node: ast.expr, depth: int) -> Expr:
        if depth > MAX_DEPTH:
            self._fail(node, f"the formula nests more than {MAX_DEPTH} operations. Simplify it.")
        expr = self._translate(node, functools.partial(self._convert, depth=depth + 1))
        if expr.op == "number" and not math.isfinite(expr.value):
            self._fail(node, "this is not a finite number. Correct it.")
        if is_too_large(expr):
            self._fail(node, f"the formula nests more than {MAX_DEPTH} operations. Simplify it.")
        return expr

    def _translate(self, node: ast.expr, convert: Callable[[ast.expr], Expr]) -> Expr:
        match node:
            case ast.Constant(value) if value is Ellipsis and self.names is None:
                return HOLE
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                return number(value if abs(value) < 1e308 else math.inf)
            case ast.Name(name):
                return self._name(node, name.replace(_MARK, "").replace(_PRIME, "'"))
            case ast.UnaryOp(ast.USub(), operand):
                return -convert(operand)
            case ast.UnaryOp(ast.UAdd(), operand):
                return convert(operand)
            case ast.UnaryOp(ast.Not(), operand):
                return ONE - truth(convert(operand))
            case ast.BinOp() if len(summands := _chain(node, ast.Add, ast.Sub)) > MAX_DEPTH / 2:
                return balanced("add", [convert(part) if added else -convert(part) for added, part in summands])
            case ast.BinOp() if len(factors := _chain(node, ast.Mult, ast.Div)) > MAX_DEPTH / 2:
                return balanced("mul", [convert(part) if above else ONE / convert(part) for above, part in factors])
            case ast.BinOp(left, op, right) if type(op) in _OPERATOR_NAMES:
                return apply(_OPERATOR_NAMES[type(op)], convert(left), convert(right))
            case ast.Compare(ast.Name() as column, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as text)]) | (
                ast.Compare(ast.Constant(str() as text), [ast.Eq() | ast.NotEq() as op], [ast.Name() as column])
            ):
                return apply(_OPERATOR_NAMES[type(op)], convert(column), category(text))
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATOR_NAMES for op in ops):
                sides = [convert(side) for side in (left, *others)]
                tests = (apply(_OPERATOR_NAMES[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops))
                return balanced("mul", list(tests))
            case ast.BoolOp(op, values):
                return balanced("mul" if isinstance(op, ast.And) else "max", [truth(convert(v)) for v in values])
            case ast.IfExp(test, body, otherwise):
                return apply("where", truth(convert(test)), convert(body), convert(otherwise))
            case ast.Call(ast.Name(name), arguments, []) if _ALIASES.get(name, name) in _CALLS:
                return self._call(node, _ALIASES.get(name, name), [convert(argument) for argument in arguments])
            case ast.Call(ast.Name(name) as variable, [ast.Name("t")], []) if not suggestion(name, _CALLS, 0.8):
                return convert(variable)
            case ast.Call(ast.Name(name) as variable, [time], []) if self.other_times:
                return Expr("at", (convert(variable), convert(time)))
            case ast.Call(ast.Name(name)):
                self._fail(node, no_such_function(name))
            case ast.Attribute(inner, subscript) if subscript.startswith(_MARK):
                return self._differentiated(node, convert(inner), subscript.removeprefix(_MARK))
            case ast.Constant(str()):
                remedy = 'Text can only be compared with a column, as in sex == "male".'
                self._fail(node, f"a formula holds only numbers, names and functions. {remedy}")
        return self._fail(
            node, "a formula holds only numbers, names, + - * / ^, brackets and functions such as sin(x)."
        )

    def _differentiated(self, node: ast.expr, formula: Expr, letters: str) -> Expr:
        if not self.coordinate:
            self._fail(node, "the derivative of a bracket needs discover_pde, and a model with boundary conditions.")
        if set(letters) != {self.coordinate}:
            self._fail(node, f"a bracket can be differentiated only in space, as in (D*u)_{self.coordinate}.")
        for letter in letters:
            formula = Expr("partial", value=letter).rebuilt([formula])
        return formula

    def _name(self, node: ast.expr, name: str) -> Expr:
        if self.names is not None and name in self.names:
            return symbol(name)
        if name == "pi":
            return number(math.pi)
        if name in FUNCTIONS:
            self._fail(node, f"'{name}' is a function. Give it an argument, as in {name}(x).")
        if self.names is not None:
            known = ", ".join(itertools.islice(self.names, 30))
            self._fail(node, f"'{name}' is not one of {known}.{suggestion(name, self.names)}")
        return symbol(name)

    def _call(self, node: ast.expr, name: str, args: list[Expr]) -> Expr:
        if name in ("min", "max") and len(args) > 1:
            return balanced(name, args)
        if name == "log" and len(args) == 2:
            return apply("log", args[0]) / apply("log", args[1])
        if len(args) != _CALLS[name].count(",") + 1:
            self._fail(node, f"{name} is called as in {name}({_CALLS[name]}).")
        if name == "clip":
            return apply("min", apply("max", *args[:2]), args[2])
        return apply(name, truth(args[0]), *args[1:]) if name == "where" else apply(name, *args)
