"""From SBML's mathematics to formulas."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from ..errors import InputError
from ..formulas.expression import ONE, ZERO, Expr, apply, balanced, number, symbol, truth
from ..formulas.parser import MAX_DEPTH, MAX_NODES, is_too_large

Node = Any


def _by_type(**named: Any) -> dict[int, Any]:
    return {getattr(libsbml, f"AST_{name}"): value for name, value in named.items()}


_NUMBERS = _by_type(
    CONSTANT_E=math.e, CONSTANT_PI=math.pi, CONSTANT_TRUE=1, CONSTANT_FALSE=0, NAME_AVOGADRO=6.02214179e23
)
_JOINED = _by_type(PLUS=("add", ZERO), TIMES=("mul", ONE), FUNCTION_MIN=("min", None), FUNCTION_MAX=("max", None))
_LOGICAL = _by_type(LOGICAL_AND=("mul", ONE), LOGICAL_OR=("max", ZERO), LOGICAL_XOR=("ne", ZERO))
_RELATIONS = _by_type(
    RELATIONAL_LT="lt", RELATIONAL_LEQ="le", RELATIONAL_GT="gt", RELATIONAL_GEQ="ge", RELATIONAL_EQ="eq",
    RELATIONAL_NEQ="ne",
)  # fmt: skip
_UNARY = _by_type(
    **{f"FUNCTION_{name.upper()}": name for name in ("sin", "cos", "tan", "exp", "abs", "tanh", "sinh", "cosh")},
    FUNCTION_LN="log",
    FUNCTION_ARCTAN="atan",
)
_RECIPROCALS = _by_type(
    FUNCTION_SEC="cos", FUNCTION_CSC="sin", FUNCTION_COT="tan", FUNCTION_SECH="cosh", FUNCTION_COTH="tanh"
)
_BINARY = _by_type(
    MINUS=Expr.__sub__,
    DIVIDE=Expr.__truediv__,
    POWER=Expr.__pow__,
    FUNCTION_POWER=Expr.__pow__,
    FUNCTION_ROOT=lambda degree, x: apply("sqrt", x) if degree == number(2) else x ** (ONE / degree),
    FUNCTION_LOG=lambda base, x: apply("log10", x) if base == number(10) else apply("log", x) / apply("log", base),
)


class Mathematics:
    """Converts the formulas of one model, with its function definitions written out."""

    def __init__(self, model: libsbml.Model, source: str) -> None:
        self.source, self._functions = source, {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._nodes_left = 3 * MAX_NODES

    def unsupported(self, construct: str, remedy: str = "Rewrite the model without it") -> InputError:
        return InputError(f"{self.source} has {construct}, which is not supported. {remedy}.")

    def formula(self, node: Node, place: str, scope: Mapping[str, Expr] | None = None, depth: int = 0) -> Expr:
        """Names stay names unless they are in `scope`. `place` says where it stands, for messages."""
        if node is None:
            raise InputError(f"{self.source}: {place} has no formula. Give it one.")
        self._nodes_left -= 1
        if depth > MAX_DEPTH or self._nodes_left < 0:
            raise self.unsupported(f"a formula too large or too deeply nested, in {place}", "Simplify it")
        return self.checked(self._converted(node, place, scope or {}, depth + 1), place)

    def checked(self, expr: Expr, place: str) -> Expr:
        if is_too_large(expr):
            raise self.unsupported(f"a formula too large or too deeply nested, in {place}", "Simplify it")
        return expr

    def _converted(self, node: Node, place: str, scope: Mapping[str, Expr], depth: int) -> Expr:
        kind = node.getType()
        if kind in _NUMBERS or node.isNumber():
            return number(_NUMBERS[kind] if kind in _NUMBERS else node.getValue())
        if kind == libsbml.AST_NAME_TIME:
            return symbol("t")
        if kind == libsbml.AST_NAME:
            return scope.get(node.getName()) or symbol(own_name(node.getName()))
        args = [self.formula(child, place, scope, depth) for child in _arguments(node)]
        if kind == libsbml.AST_FUNCTION and (function := self._functions.get(node.getName())):
            names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
            if len(names) == len(args):
                return self.formula(function.getBody(), place, dict(zip(names, args, strict=True)), depth)
        if (operation := _operation(kind, len(args))) is None:
            raise self.unsupported(
                f"the function '{node.getName() or node.getOperatorName()}' of {len(args)} argument(s), in {place}"
            )
        return operation(*args)


def own_name(identifier: str) -> str:
    """`t` is the time here, and an ordinary identifier in SBML."""
    return f"{identifier}_" if identifier.rstrip("_") == "t" else identifier


def _arguments(node: Node) -> list[Node]:
    """Those of a long sum or product too, which libSBML nests two at a time."""
    later: list[Node] = []
    kind = node.getType()
    while kind in _JOINED and node.getNumChildren() == 2 and node.getChild(0).getType() == kind:
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]


def _operation(kind: int, count: int) -> Callable[..., Expr] | None:
    if kind in _JOINED and (count or _JOINED[kind][1]):
        return lambda *args: balanced(_JOINED[kind][0], args or [_JOINED[kind][1]])
    if kind in _LOGICAL:
        return lambda *args: balanced(_LOGICAL[kind][0], [*map(truth, args)] or [_LOGICAL[kind][1]])
    if kind in _RELATIONS and count > 1:
        return lambda *args: balanced("mul", [apply(_RELATIONS[kind], *pair) for pair in itertools.pairwise(args)])
    if kind == libsbml.AST_FUNCTION_PIECEWISE and count:
        return _piecewise
    if count == 2:
        return _BINARY.get(kind)
    if count != 1:
        return None
    if kind in _UNARY:
        return lambda x: apply(_UNARY[kind], x)
    if kind in _RECIPROCALS:
        return lambda x: ONE / apply(_RECIPROCALS[kind], x)
    if kind == libsbml.AST_LOGICAL_NOT:
        return lambda x: ONE - truth(x)
    return Expr.__neg__ if kind == libsbml.AST_MINUS else None


def _piecewise(*args: Expr) -> Expr:
    """Pairs of a value and a test, then any value for the other cases. Halved, so that a long one is not deep."""
    if len(args) == 1:
        return args[0]
    if len(args) <= 3:
        # SBML leaves it undefined where no test holds. NaN makes that loud.
        otherwise = args[2] if len(args) == 3 else math.nan
        return apply("where", truth(args[1]), args[0], otherwise)
    half = len(args) // 4 * 2
    if half == 2:
        return apply("where", truth(args[1]), args[0], _piecewise(*args[2:]))
    early = balanced("max", [truth(test) for test in args[1:half:2]])
    return apply("where", early, _piecewise(*args[: half - 1]), _piecewise(*args[half:]))
