"""Equations with free parameters, read as the family of curves that they can make.

The text is read and solved here, with no help from the package, so that a fault there cannot mark its own work.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

_STATEMENT = re.compile(r"(?P<name>\w+)\s*(?:(?P<prime>')|(?P<time>\([^()]*\)))?\s*=(?P<formula>.*)")
_BOUND = re.compile(r"[^=]*[<>].*")
_NAMESPACE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "log10", "tanh", "sinh", "cosh")},
    "abs": np.abs,
    "atan": np.arctan,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "pi": np.pi,
    # A tank that has run empty stays so.
    "sqrt": lambda x: np.sqrt(np.maximum(x, 0)),
    # Switches are rounded, alike in every family, so that a curve is a smooth function of its parameters.
    "sign": lambda x: np.tanh(5 * x),
    "step": lambda x: (1 + np.tanh(5 * x)) / 2,
}


@dataclass(frozen=True)
class Family:
    """Every name in the equations that is not otherwise accounted for is a parameter.

    Attributes:
        text: statements such as "x' = -k*x", "y = 2*x" and "z(0) = 0", with semicolons between them. A condition
            holds at the first time. Bounds are ignored, and so is a condition on a measured column, which describes
            the experiment and not the law.
        columns: the names that are measured.
        inputs: the names that are given functions of time.
    """

    text: str
    columns: tuple[str, ...]
    inputs: tuple[str, ...] = ()

    @cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(self._statements["rates"])

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        formulas = [formula for group in self._statements.values() for formula in group.values()]
        known = {"t", *self.states, *self.inputs, *self._statements["definitions"], *_NAMESPACE}
        return tuple(dict.fromkeys(name for formula in formulas for name in _names(formula) if name not in known))

    @cached_property
    def unknowns(self) -> tuple[str, ...]:
        """The parameters, and the states whose first value is free."""
        return (*self.parameters, *(state for state in self.states if state not in self._statements["conditions"]))

    @property
    def explains_the_columns(self) -> bool:
        """Whether it makes every measured column and takes every input as given."""
        made = {*self.states, *self._statements["definitions"]}
        return made >= set(self.columns) and made.isdisjoint(self.inputs)

    def first_state(self, unknowns: Mapping[str, Any]) -> list[Any]:
        conditions = self._statements["conditions"]
        values = dict(unknowns) | {state: eval(text, _NAMESPACE | dict(unknowns)) for state, text in conditions.items()}
        return [values[state] for state in self.states]

    @cached_property
    def rates(self) -> Callable[..., list[Any]]:
        """The rates, as a function of the time and then the states, the inputs and the parameters."""
        return self._function(list(self._statements["rates"].values()))

    @cached_property
    def measured(self) -> Callable[..., list[Any]]:
        """The columns, as a function of the same arguments as `rates`."""
        return self._function(self.columns)

    def _function(self, formulas: Sequence[str]) -> Callable[..., list[Any]]:
        definitions = self._statements["definitions"]
        order = TopologicalSorter({name: _names(formula) for name, formula in definitions.items()}).static_order()
        lines = [f"def function({', '.join(('t', *self.states, *self.inputs, *self.parameters))}):"]
        lines += [f"    {name} = {definitions[name]}" for name in order if name in definitions]
        lines.append(f"    return [{', '.join(formulas)}]")
        namespace = dict(_NAMESPACE)
        exec("\n".join(lines), namespace)
        return namespace["function"]

    @cached_property
    def _statements(self) -> dict[str, dict[str, str]]:
        groups: dict[str, dict[str, str]] = {"rates": {}, "conditions": {}, "definitions": {}}
        for match in _matches(self.text):
            if match["prime"]:
                group = "rates"
            elif match["time"]:
                group = "conditions"
            else:
                group = "definitions"
            if group != "conditions" or match["name"] not in self.columns:
                groups[group][match["name"]] = match["formula"].strip()
        return groups


def with_free_numbers(text: str) -> str:
    """The equations with a parameter for each number. Numbers of the same size share one.

    Zero, one, a whole base of a power and an exponent that is a multiple of a half are part of the form, and stay.
    """
    return _rewritten(text, _NumberFreer())


def counted_from(origin: float, text: str) -> str:
    """The equations in a time that is zero at `origin`."""
    return _rewritten(text, _TimeShifter(origin))


class _NumberFreer(ast.NodeTransformer):
    def __init__(self) -> None:
        self.names: dict[object, str] = {}

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        if node.value in (0, 1):
            return node
        return ast.Name(self.names.setdefault(node.value, f"_{len(self.names)}"))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if not isinstance(node.op, ast.Pow):
            return self.generic_visit(node)
        base = node.left if _is_multiple(node.left, 1) else self.visit(node.left)
        exponent = node.right if _is_multiple(node.right, 0.5) else self.visit(node.right)
        return ast.BinOp(base, node.op, exponent)


class _TimeShifter(ast.NodeTransformer):
    def __init__(self, origin: float) -> None:
        self.origin = float(origin)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.BinOp(node, ast.Add(), ast.Constant(self.origin)) if node.id == "t" else node


def _is_multiple(node: ast.expr, unit: float) -> bool:
    if isinstance(node, ast.UnaryOp):
        return _is_multiple(node.operand, unit)
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value % unit == 0


def _rewritten(text: str, transformer: ast.NodeTransformer) -> str:
    statements = []
    for match in _matches(text):
        mark = "(0)" if match["time"] else match["prime"] or ""
        formula = transformer.visit(ast.parse(match["formula"].strip(), mode="eval"))
        statements.append(f"{match['name']}{mark} = {ast.unparse(formula)}")
    return "; ".join(statements)


def _matches(text: str) -> list[re.Match[str]]:
    matches = []
    for statement in map(str.strip, text.split(";")):
        if match := _STATEMENT.fullmatch(statement):
            matches.append(match)
        elif not _BOUND.fullmatch(statement):
            raise ValueError(f"{statement!r} is not a rate, a definition, a condition or a bound.")
    return matches


def _names(formula: str) -> list[str]:
    return [node.id for node in ast.walk(ast.parse(formula, mode="eval")) if isinstance(node, ast.Name)]
