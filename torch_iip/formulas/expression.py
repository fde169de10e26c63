"""Formulas as immutable trees: building, differentiating, evaluating and printing them."""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..names import FUNCTIONS

OPERATORS = {"add": ast.Add, "sub": ast.Sub, "mul": ast.Mult, "truediv": ast.Div, "pow": ast.Pow}


@dataclass(frozen=True)
class External:
    """One output of a user's torch callable, or its derivative with respect to the argument `wrt`."""

    function: Callable[..., Any]
    output: int
    label: str
    wrt: int | None = None


@dataclass(frozen=True)
class Expr:
    """A node. `op` is "number", "name", "external", "neg", or one of OPERATORS and FUNCTIONS."""

    op: str
    args: tuple["Expr", ...] = ()
    value: Any = None

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple]:
        # Without the cached hash, which differs from process to process.
        return Expr, (self.op, self.args, self.value)

    @cached_property
    def _hash(self) -> int:
        return hash((self.op, self.args, self.value))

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


def number(value: float) -> Expr:
    return Expr("number", value=float(value))


def symbol(name: str) -> Expr:
    return Expr("name", value=name)


ZERO, ONE = number(0), number(1)


def apply(op: str, *operands: Expr | float) -> Expr:
    """A new node, with numbers folded and zeros and ones dropped so that derivatives stay small."""
    args = tuple(arg if isinstance(arg, Expr) else number(arg) for arg in operands)
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(_operation(op, np)(*(np.float64(arg.value) for arg in args)))
    first, last = args[0], args[-1]
    if (op in ("add", "sub") and last == ZERO) or (op in ("mul", "truediv", "pow") and last == ONE):
        return first
    if (op == "add" and first == ZERO) or (op == "mul" and first == ONE):
        return last
    if (op == "mul" and ZERO in args) or (op == "truediv" and first == ZERO):
        return ZERO
    if op == "sub" and first == ZERO:
        return -last
    if op == "pow" and last == ZERO:
        return ONE
    return Expr(op, args)


def total(parts: Sequence[Expr]) -> Expr:
    """The sum, as a balanced tree so that a long one is not a deep one."""
    if len(parts) < 2:
        return parts[0] if parts else ZERO
    return total(parts[: len(parts) // 2]) + total(parts[len(parts) // 2 :])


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
    "sqrt": lambda node, a: (number(0.5) / node,),
    "abs": lambda node, a: (apply("sign", a),),
    "tanh": lambda node, a: (ONE - node**2,),
    "sinh": lambda node, a: (apply("cosh", a),),
    "cosh": lambda node, a: (apply("sinh", a),),
    "atan": lambda node, a: (ONE / (a**2 + 1),),
    "sign": lambda node, a: (ZERO,),
}


def gradient(expr: Expr, known: dict[Expr, dict[str, Expr]] | None = None) -> dict[str, Expr]:
    """The derivatives that are not zero, by name. Those of each part are kept in `known`, and found there."""
    known = {} if known is None else known
    if expr in known:
        return known[expr]
    slopes: dict[str, Expr] = {}
    if expr.op == "name":
        slopes[expr.value] = ONE
    elif expr.op == "external":
        for wrt, arg in enumerate(expr.args):
            slopes[arg.value] = Expr("external", expr.args, replace(expr.value, wrt=wrt))
    elif expr.names:
        for partial, arg in zip(_PARTIALS[expr.op](expr, *expr.args), expr.args, strict=True):
            for name, slope in gradient(arg, known).items():
                slopes[name] = slopes[name] + partial * slope if name in slopes else partial * slope
    known[expr] = {name: slope for name, slope in slopes.items() if slope != ZERO}
    return known[expr]


def derivative(expr: Expr, name: str) -> Expr:
    """d(expr)/d(name)."""
    return gradient(expr).get(name, ZERO) if name in expr.names else ZERO


def substitute(expr: Expr, replacements: Mapping[str, Expr]) -> Expr:
    """`expr` with names replaced."""
    if expr.op == "name":
        return replacements.get(expr.value, expr)
    if expr.op in ("number", "external"):
        return expr
    return apply(expr.op, *(substitute(arg, replacements) for arg in expr.args))


def evaluate(expr: Expr, values: Mapping[str, Any], library: Any) -> Any:
    """The value of `expr`, with its functions taken from `library`: torch, numpy or the like."""
    if expr.op == "number":
        return _plain(expr.value)
    if expr.op == "name":
        return values[expr.value]
    args = [evaluate(arg, values, library) for arg in expr.args]
    if expr.op == "external":
        return call_external(expr.value.function, library.stack(args, -1))[..., expr.value.output]
    return _operation(expr.op, library)(*args)


def call_external(function: Callable[..., Any], u: Any) -> Any:
    """A user's callable at states (..., U), as (..., outputs) even where it gives a single term."""
    return function(u).reshape(*u.shape[:-1], -1)


def _operation(op: str, library: Any) -> Callable[..., Any]:
    return getattr(library if op in FUNCTIONS else operator, op)


def _plain(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _syntax(expr: Expr) -> ast.expr:
    if expr.op == "number":
        magnitude = ast.Constant(_plain(abs(expr.value)))
        return ast.UnaryOp(ast.USub(), magnitude) if expr.value < 0 else magnitude
    if expr.op == "name":
        return ast.Name(expr.value)
    if expr.op == "external":
        return ast.Name(expr.value.label)
    args = [_syntax(arg) for arg in expr.args]
    if expr.op == "neg":
        return ast.UnaryOp(ast.USub(), args[0])
    if expr.op in OPERATORS:
        return ast.BinOp(args[0], OPERATORS[expr.op](), args[1])
    return ast.Call(ast.Name(expr.op), args, [])
