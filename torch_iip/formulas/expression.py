"""Formulas as immutable trees: building, differentiating, evaluating and printing them."""

import ast
import json
import operator
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..names import FUNCTIONS

OPERATORS = {"add": ast.Add, "sub": ast.Sub, "mul": ast.Mult, "truediv": ast.Div, "pow": ast.Pow}
# Each is 1 where it holds, and 0 elsewhere.
COMPARISONS = {"lt": ast.Lt, "le": ast.LtE, "gt": ast.Gt, "ge": ast.GtE, "eq": ast.Eq, "ne": ast.NotEq}
# gate(c, a) is c*a, but zero where c is, even if a has no value there. No user writes it.
SWITCHES = ("step", "min", "max", "where", "gate")
# delay(x, lag) is x(t - lag), and at(x, time) is x(time). Neither has a value or a gradient at a single point.
OTHER_TIMES = ("delay", "at")
OPS = ("number", "name", "pick", "neg", "log10", "floor", *OPERATORS, *FUNCTIONS, *COMPARISONS, *SWITCHES, *OTHER_TIMES)
# partial(a) is the derivative of a in the coordinate that is its value. It has no value at a single point either.
OPS += ("partial",)
# The variable that counts the runs from zero. No identifier can clash with it.
RUN = "run number"


class Category(float):
    """The number that stands for a text, such as "male", in formulas and in data alike.

    It depends on the text alone, so that every table has the same codes. It has 24 bits, which float32 holds exactly.
    """

    text: str

    def __new__(cls, text: str) -> "Category":
        text = unicodedata.normalize("NFKC", text)
        category = super().__new__(cls, 1 + zlib.crc32(text.encode()) % (2**24 - 1))
        category.text = text
        return category

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Category, (self.text,)


@dataclass(frozen=True)
class External:
    """One output of a user's torch callable, or its derivative with respect to the argument `wrt`."""

    function: Callable[..., Any]
    output: int
    label: str
    wrt: int | None = None


@dataclass(frozen=True)
class Expr:
    """A node of a formula. `op` is "external" or one of OPS.

    The op "pick" is a condition-specific value. Its arguments are the run, and then its value under each condition.
    """

    op: str
    args: tuple["Expr", ...] = ()
    value: Any = None

    def __post_init__(self) -> None:
        # The arguments have theirs already. On first use, a deep derivative would recurse past Python's limit.
        vars(self)["_hash"] = hash((self.op, self.args, self.value))

    def __hash__(self) -> int:
        return vars(self)["_hash"]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """For the pickles of earlier releases, which hold the fields."""
        vars(self).update(state)
        self.__post_init__()

    def __reduce__(self) -> tuple[type, tuple]:
        # Without the cached hash, which differs from process to process.
        return Expr, (self.op, self.args, self.value)

    def __add__(self, other: "Expr | float") -> "Expr":
        return apply("add", self, other)

    def __sub__(self, other: "Expr | float") -> "Expr":
        return apply("sub", self, other)

    def __mul__(self, other: "Expr | float") -> "Expr":
        return apply("mul", self, other)

    def __truediv__(self, other: "Expr | float") -> "Expr":
        return apply("truediv", self, other)

    def __pow__(self, other: "Expr | float") -> "Expr":
        return apply("pow", self, other)

    def __neg__(self) -> "Expr":
        return apply("neg", self)

    def __str__(self) -> str:
        text = ast.unparse(_syntax(self))
        return text.replace(" ** ", "**").replace(" * ", "*").replace(" / ", "/")

    def walk(self) -> Iterator["Expr"]:
        """This node and all below it."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    def rebuilt(self, args: Sequence["Expr"]) -> "Expr":
        """The same operation on other arguments."""
        if self.op in OTHER_TIMES:
            return Expr(self.op, tuple(args)) if args[0].names else args[0]
        if self.op == "partial":
            return Expr(self.op, tuple(args), self.value) if args[0].names else ZERO
        if self.op != "pick":
            return apply(self.op, *args)
        return args[1 + int(args[0].value)] if args[0].op == "number" else Expr("pick", tuple(args), self.value)

    def summands(self, sign: int = 1) -> Iterator[tuple[int, "Expr"]]:
        """The parts that are added, each with its sign."""
        if self.op in ("add", "sub"):
            yield from self.args[0].summands(sign)
            yield from self.args[1].summands(sign if self.op == "add" else -sign)
        elif self.op == "neg":
            yield from self.args[0].summands(-sign)
        elif self != ZERO:
            yield sign, self

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names that occur, in order of first appearance."""
        if self.op == "name":
            return (self.value,)
        return tuple(dict.fromkeys(name for arg in self.args for name in arg.names))

    @cached_property
    def looks_back(self) -> bool:
        """Whether it holds a delayed value."""
        return self.op == "delay" or any(arg.looks_back for arg in self.args)

    @cached_property
    def extent(self) -> tuple[int, int]:
        """How many nodes it has when it is written out, and how deeply they nest."""
        sizes, depths = zip((0, 0), *(arg.extent for arg in self.args), strict=True)
        return 1 + sum(sizes), 1 + max(depths)


def number(value: float) -> Expr:
    return Expr("number", value=float(value))


def category(text: str) -> Expr:
    return Expr("number", value=Category(text))


def symbol(name: str) -> Expr:
    return Expr("name", value=name)


ZERO, ONE = number(0), number(1)


def condition_specific(label: str, options: Sequence[Expr]) -> Expr:
    """The formula that is `options[i]` in run i. It prints as `label`."""
    return Expr("pick", (symbol(RUN), *options), label) if len(set(options)) > 1 else options[0]


def apply(op: str, *operands: Expr | float) -> Expr:
    """A new node, with numbers folded and zeros and ones dropped so that derivatives stay small."""
    args = tuple(arg if isinstance(arg, Expr) else number(arg) for arg in operands)
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(_operation(op, np)(*(np.float64(arg.value) for arg in args)))
    first, last = args[0], args[-1]
    if op == "where" and (first.op == "number" or args[1] == last):
        return last if first == ZERO else args[1]
    if (op in ("add", "sub") and last == ZERO) or (op in ("mul", "truediv", "pow") and last == ONE):
        return first
    if (op == "add" and first == ZERO) or (op in ("mul", "gate") and first == ONE):
        return last
    if (op in ("mul", "gate") and ZERO in args) or (op == "truediv" and first == ZERO):
        return ZERO
    if op == "sub" and first == ZERO:
        return -last
    if op == "pow" and last == ZERO:
        return ONE
    return Expr(op, args)


def total(parts: Sequence[Expr]) -> Expr:
    return balanced("add", parts) if parts else ZERO


def balanced(op: str, parts: Sequence[Expr]) -> Expr:
    """One or more parts joined by `op`, as a balanced tree so that a long one is not a deep one."""
    if len(parts) == 1:
        return parts[0]
    half = (len(parts) + 1) // 2
    return apply(op, balanced(op, parts[:half]), balanced(op, parts[half:]))


def is_test(expr: Expr) -> bool:
    """Whether it can only be 0 or 1."""
    joins_tests = expr.op in ("mul", "max") or (expr.op == "sub" and expr.args[0] == ONE)
    return expr.op in (*COMPARISONS, "step") or expr in (ZERO, ONE) or (joins_tests and all(map(is_test, expr.args)))


def truth(expr: Expr) -> Expr:
    """1 where `expr` is not zero, and 0 where it is."""
    return expr if is_test(expr) else apply("ne", expr, ZERO)


# The partial derivatives of each operation, from its node and its arguments.
_PARTIALS: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "add": lambda node, a, b: (ONE, ONE),
    "sub": lambda node, a, b: (ONE, -ONE),
    "mul": lambda node, a, b: (b, a),
    "truediv": lambda node, a, b: (ONE / b, -node / b),
    # sign(a)**2 is 0 at a = 0 alone, where it keeps log from turning the limit 0 into NaN.
    "pow": lambda node, a, b: (b * a ** (b - 1), node * apply("log", a + (ONE - apply("sign", a) ** 2))),
    "neg": lambda node, a: (-ONE,),
    "sin": lambda node, a: (apply("cos", a),),
    "cos": lambda node, a: (-apply("sin", a),),
    "tan": lambda node, a: (node**2 + 1,),
    "exp": lambda node, a: (node,),
    "log": lambda node, a: (ONE / a,),
    "log10": lambda node, a: (number(1 / np.log(10)) / a,),
    "sqrt": lambda node, a: (number(0.5) / node,),
    "abs": lambda node, a: (apply("sign", a),),
    "tanh": lambda node, a: (ONE - node**2,),
    "sinh": lambda node, a: (apply("cosh", a),),
    "cosh": lambda node, a: (apply("sinh", a),),
    "atan": lambda node, a: (ONE / (a**2 + 1),),
}
_FLAT = ("sign", "step", "floor", *COMPARISONS)


def branches(expr: Expr) -> list[tuple[Expr, Expr]]:
    """The pairs of a test and a value among which a node chooses. The list is empty if it makes no choice."""
    if expr.op == "where":
        return [(expr.args[0], expr.args[1]), (ONE - expr.args[0], expr.args[2])]
    if expr.op in ("min", "max"):
        first = apply("le" if expr.op == "min" else "ge", *expr.args)
        return [(first, expr.args[0]), (ONE - first, expr.args[1])]
    if expr.op == "pick":
        runs: dict[Expr, list[Expr]] = {}
        for run, option in enumerate(expr.args[1:]):
            runs.setdefault(option, []).append(apply("eq", expr.args[0], run))
        return [(total(tests), option) for option, tests in runs.items()]
    return []


def gradient(expr: Expr, known: dict[Expr, dict[str, Expr]] | None = None) -> dict[str, Expr]:
    """The derivatives that are not zero, by name. `known` caches those of every subexpression."""
    known = {} if known is None else known
    if expr in known:
        return known[expr]
    partials: dict[str, Expr] = {}
    if expr.op == "name":
        partials[expr.value] = ONE
    elif expr.op == "external":
        for wrt, arg in enumerate(expr.args):
            partials[arg.value] = Expr("external", expr.args, replace(expr.value, wrt=wrt))
    elif expr.names and expr.op not in _FLAT:
        parts: dict[str, list[Expr]] = {}
        for name, part in _chain_rule(expr, known):
            parts.setdefault(name, []).append(part)
        partials = {name: total(each) for name, each in parts.items()}
    known[expr] = {name: partial for name, partial in partials.items() if partial != ZERO}
    return known[expr]


def _chain_rule(expr: Expr, known: dict[Expr, dict[str, Expr]]) -> Iterator[tuple[str, Expr]]:
    if expr.op == "gate":
        share, value = expr.args
        yield from ((name, apply("gate", inner, value)) for name, inner in gradient(share, known).items())
    if choices := [expr.args] if expr.op == "gate" else branches(expr):
        for share, value in choices:
            yield from ((name, apply("gate", share, inner)) for name, inner in gradient(value, known).items())
        return
    for partial, arg in zip(_PARTIALS[expr.op](expr, *expr.args), expr.args, strict=True):
        yield from ((name, partial * inner) for name, inner in gradient(arg, known).items())


def derivative(expr: Expr, name: str) -> Expr:
    """d(expr)/d(name)."""
    return gradient(expr).get(name, ZERO) if name in expr.names else ZERO


def substitute(expr: Expr, replacements: Mapping[str, Expr]) -> Expr:
    """`expr` with names replaced."""
    if expr.op == "name":
        return replacements.get(expr.value, expr)
    if expr.op == "external" or replacements.keys().isdisjoint(expr.names):
        return expr
    return expr.rebuilt([substitute(arg, replacements) for arg in expr.args])


def replace_nodes(expr: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """`expr` with whole subexpressions replaced, the outermost first."""
    if expr in replacements:
        return replacements[expr]
    if not (replacements and expr.args) or expr.op == "external":
        return expr
    args = tuple(replace_nodes(arg, replacements) for arg in expr.args)
    return expr if args == expr.args else expr.rebuilt(args)


def in_run(expr: Expr, run: int) -> Expr:
    """`expr` with each condition-specific value replaced by that of one run."""
    return substitute(expr, {RUN: number(run)})


def evaluate(expr: Expr, values: Mapping[str, Any], library: Any) -> Any:
    """The value of `expr`, with its functions taken from `library`: torch, numpy or the like."""
    if expr.op == "number":
        return _plain(expr.value)
    if expr.op == "name":
        return values[expr.value]
    if expr.op == "pick":
        return evaluate(expr.args[1 + int(values[RUN])], values, library)
    args = [evaluate(arg, values, library) for arg in expr.args]
    if expr.op == "external":
        return call_external(expr.value.function, library.stack(args, -1))[..., expr.value.output]
    return _operation(expr.op, library)(*args)


def call_external(function: Callable[..., Any], u: Any) -> Any:
    """A user's callable at states (..., U), as (..., outputs) even where it gives a single term."""
    return function(u).reshape(*u.shape[:-1], -1)


def _operation(op: str, library: Any) -> Callable[..., Any]:
    if op in SWITCHES or op in COMPARISONS:
        return lambda *args: _switched(op, args, library)
    return getattr(operator if op in OPERATORS or op == "neg" else library, op)


def _switched(op: str, operands: Sequence[Any], library: Any) -> Any:
    # Plain numbers become arrays like the rest, or torch would make float32 of them.
    typed = [x for x in operands if hasattr(x, "dtype")] or [np.float64(0)]
    like = next((x for x in typed if x.ndim), typed[0])
    args = [x if hasattr(x, "dtype") else library.full_like(like, x) for x in operands]
    zero = library.zeros_like(like)
    if op in ("min", "max"):
        return (library.minimum if op == "min" else library.maximum)(*args)
    if op == "where":
        return library.where(args[0] != 0, args[1], args[2])
    if op == "gate":
        return library.where(args[0] != 0, args[0] * args[1], zero)
    holds = args[0] >= 0 if op == "step" else getattr(operator, op)(*args)
    return library.where(holds, zero + 1, zero)


def _plain(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _without_its_minus(expr: Expr) -> Expr | None:
    """The opposite of a negative number, or of a product that starts with one."""
    if expr.op == "mul" and (first := _without_its_minus(expr.args[0])):
        return Expr("mul", (first, expr.args[1]))
    return number(-expr.value) if expr.op == "number" and expr.value < 0 else None


def _syntax(expr: Expr) -> ast.expr:
    if isinstance(expr.value, Category):
        return ast.Name(json.dumps(expr.value.text, ensure_ascii=False))
    if expr.op in OTHER_TIMES:
        time = Expr("sub", (symbol("t"), expr.args[1])) if expr.op == "delay" else expr.args[1]
        return ast.Call(_syntax(expr.args[0]), [_syntax(time)], [])
    if expr.op == "partial":
        inner = str(expr.args[0])
        return ast.Name(inner + expr.value if expr.args[0].op == "partial" else f"({inner})_{expr.value}")
    if expr.op == "number":
        magnitude = ast.Constant(_plain(abs(expr.value)))
        return ast.UnaryOp(ast.USub(), magnitude) if expr.value < 0 else magnitude
    if expr.op in ("name", "pick"):
        return ast.Name(expr.value)
    if expr.op == "external":
        return ast.Name(expr.value.label)
    if expr.op in ("add", "sub") and (opposite := _without_its_minus(expr.args[1])):
        return _syntax(Expr("sub" if expr.op == "add" else "add", (expr.args[0], opposite)))
    args = [_syntax(arg) for arg in expr.args]
    if expr.op == "neg":
        return ast.UnaryOp(ast.USub(), args[0])
    if expr.op in OPERATORS:
        return ast.BinOp(args[0], OPERATORS[expr.op](), args[1])
    if expr.op in COMPARISONS:
        return ast.Compare(args[0], [COMPARISONS[expr.op]()], args[1:])
    return ast.Call(ast.Name(expr.op), args, [])
