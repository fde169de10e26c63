"""Handing a fitted model to SymPy and LaTeX."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy

from ..formulas.expression import FUNCTIONS, Expr, evaluate
from .expansion import expand
from .system import System

_SYMPY = SimpleNamespace(**{name: getattr(sympy, "Abs" if name == "abs" else name) for name in FUNCTIONS})


def to_sympy(system: System, p: np.ndarray, digits: int = 17) -> dict[sympy.Symbol, sympy.Expr]:
    symbols = {name: sympy.Symbol(name) for name in system.variables}

    def convert(term: Expr) -> Any:
        if term.op == "external":
            return sympy.Function(term.value.label)(*(symbols[name] for name in term.names))
        return evaluate(term, symbols, _SYMPY)

    def coefficient(value: float) -> Any:
        return int(value) if abs(value) == 1 else sympy.Float(value, digits)

    return {
        symbols[state]: sympy.Add(*(coefficient(c.value) * convert(term) for term, c in terms.items()))
        for state, terms in expand(system, p, digits).items()
    }


def to_latex(system: System, p: np.ndarray, digits: int) -> str:
    names = {sympy.Symbol(name): _latex_name(name) for name in system.variables}
    d = r"\partial " if system.space else "d"
    lines = [
        rf"\frac{{{d}{names[state]}}}{{{d}t}} &= {sympy.latex(rate, symbol_names=names)}"
        for state, rate in to_sympy(system, p, digits).items()
    ]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def _latex_name(name: str) -> str:
    """SymPy's form for letters, Greek names and subscripts; upright text for a word."""
    stem = name.split("_")[0].rstrip("0123456789")
    if len(stem) == 1 or sympy.latex(sympy.Symbol(stem or "x")) == f"\\{stem}":
        return f"{{{sympy.latex(sympy.Symbol(name))}}}"
    return "\\mathrm{" + name.replace("_", "\\_") + "}"
