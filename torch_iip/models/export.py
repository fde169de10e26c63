"""Handing a fitted model to SymPy, LaTeX and Python."""

import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from ..errors import InputError
from ..formulas.expression import COMPARISONS, FUNCTIONS, OPERATORS, OTHER_TIMES, Category, Expr, in_run, substitute
from .expansion import as_numbers, expand, jump_modifiers
from .system import System

_OPERATIONS: dict[str, Callable[..., Any]] = {name: getattr(operator, name) for name in (*OPERATORS, "neg")}
_OPERATIONS |= {name: getattr(sympy, "Abs" if name == "abs" else name) for name in FUNCTIONS}
_OPERATIONS |= {"min": sympy.Min, "max": sympy.Max, "step": lambda x: sympy.Heaviside(x, 1)}
_OPERATIONS |= {"log10": lambda x: sympy.log(x, 10), "floor": sympy.floor}


def to_sympy(system: System, p: np.ndarray, run: int | None, digits: int = 17) -> dict[sympy.Symbol, sympy.Expr]:
    """With no `run`, what differs between runs keeps its name. Algebraic states have no rate, and so no entry."""

    def coefficient(value: float) -> Any:
        return int(value) if abs(value) == 1 else sympy.Float(value, digits)

    return {
        sympy.Symbol(state): sympy.Add(*(coefficient(c.value) * _converted(term, run) for term, c in terms.items()))
        for state, terms in expand(system, p, digits).items()
    }


def to_latex(system: System, p: np.ndarray, digits: int, run: int | None) -> str:
    def typeset(formula: Any, is_test: bool = False) -> str:
        if isinstance(formula, Expr):
            formula = (_test if is_test else _converted)(substitute(formula, as_numbers(system, p, digits)), run)
        return str(sympy.latex(formula, symbol_names={s: _latex_name(s.name) for s in formula.free_symbols}))

    d, lines = r"\partial " if system.space or system.domain else "d", []
    for state, rate in to_sympy(system, p, run, digits).items():
        order = "^{2}" if system.rate_name(state.name).endswith("_tt") else ""
        lines.append(rf"\frac{{{d}{order}{typeset(state)}}}{{{d}t{order}}} &= {typeset(rate)}")
    lines += [f"0 &= {typeset(state.residual)}" for state in system.algebraic]
    for jump in system.jumps:
        clauses = [
            ("t = " if word == "at" else rf"\text{{{word} }} ")
            + ", ".join(typeset(formula, word in ("if", "when")) for formula in formulas)
            for word, formulas in jump_modifiers(jump)
        ]
        remark = rf" \quad ({'; '.join(clauses)})" if clauses else ""
        lines += [rf"\Delta {_latex_name(state)} &= {typeset(amount)}{remark}" for state, amount in jump.changes]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def to_python(system: System, p: np.ndarray, run: int) -> str:
    """The source of a function rate(t, state, *inputs) that needs only the standard library."""
    if system.delays or system.algebraic:
        raise InputError(
            "A function of the present state cannot hold a delay or an algebraic state. Use predict(), simulate(), "
            "the torch module or to_sbml()."
        )
    rates, taken = to_sympy(system, p, run, 10), {*system.states, *system.inputs}
    # The function's own names give way to the user's, and the user's to the functions that it calls.
    padding = "_" * max(map(len, taken))
    math, state = (name + padding if name in taken else name for name in ("math", "state"))
    own = {sympy.Symbol(name): sympy.Symbol(f"{name}_") for name in taken & {"abs", "min", "max"}}
    names = [str(own.get(symbol, symbol)) for symbol in map(sympy.Symbol, system.states)]
    inputs = {symbol: own.get(symbol, symbol) for symbol in map(sympy.Symbol, system.inputs)}
    calls = {symbol: sympy.Symbol(f"{function}(t)") for symbol, function in inputs.items()}
    arguments = ", ".join(["t", state, *map(str, inputs.values())])
    formulas = (sympy.pycode(rate.xreplace(own | calls)) for rate in rates.values())
    unpacked = f"{names[0]}," if len(names) == 1 else ", ".join(names)
    lines = ["import math" if math == "math" else f"import math as {math}", "", "", f"def rate({arguments}):"]
    lines += [f"    {unpacked} = {state}", "    return ["]
    lines += [f"        {re.sub(r'(?<![A-Za-z0-9_])math[.]', f'{math}.', formula)}," for formula in formulas]
    lines.append("    ]")
    if system.jumps:
        lines += ["", "", "# The jumps are not in this function."]
    return "\n".join(lines) + "\n"


def _converted(expr: Expr, run: int | None) -> Any:
    if expr.op == "pick" and run is not None:
        return _converted(in_run(expr, run), run)
    if expr.op in ("name", "pick"):
        return sympy.Symbol(expr.value)
    if isinstance(expr.value, Category):
        return sympy.Symbol(str(expr))
    if expr.op in OTHER_TIMES:
        name, time = (_converted(arg, run) for arg in expr.args)
        return sympy.Function(str(name))(sympy.Symbol("t") - time if expr.op == "delay" else time)
    if expr.op == "partial":
        return sympy.Derivative(_converted(expr.args[0], run), sympy.Symbol(expr.value), evaluate=False)
    if expr.op == "number":
        return (
            sympy.Integer(expr.value) if expr.value.is_integer() and abs(expr.value) < 1e15 else sympy.Float(expr.value)
        )
    if expr.op == "where":
        return sympy.Piecewise(
            (_converted(expr.args[1], run), _test(expr.args[0], run)), (_converted(expr.args[2], run), True)
        )
    if expr.op in COMPARISONS:
        return sympy.Piecewise((1, _test(expr, run)), (0, True))
    args = [_converted(arg, run) for arg in expr.args]
    return (sympy.Function(expr.value.label) if expr.op == "external" else _OPERATIONS[expr.op])(*args)


def _test(expr: Expr, run: int | None) -> Any:
    if expr.op in COMPARISONS:
        return sympy.Rel(*(_converted(arg, run) for arg in expr.args), expr.op)
    if expr.op in ("mul", "max"):
        return (sympy.And if expr.op == "mul" else sympy.Or)(*(_test(arg, run) for arg in expr.args))
    return sympy.Not(_test(expr.args[1], run)) if expr.op == "sub" else sympy.Ne(_converted(expr, run), 0)


def _latex_name(name: str) -> str:
    """SymPy's form for letters, Greek names and subscripts; upright text for a word."""
    if name.startswith('"'):
        return r"\text{" + re.sub(r"[^\w .+/-]|_", " ", name[1:-1]) + "}"
    stem = name.split("_")[0].rstrip("0123456789")
    if len(stem) == 1 or sympy.latex(sympy.Symbol(stem or "x")) == f"\\{stem}":
        return f"{{{sympy.latex(sympy.Symbol(name))}}}"
    return "\\mathrm{" + name.replace("_", "\\_") + "}"
