"""The systems of the benchmarks, integrated by SciPy from their equations."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import sympy
from scipy.integrate import solve_ivp

from torch_iip.formulas.expression import Expr, evaluate
from torch_iip.formulas.parser import parse_formula, whole

Terms = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Problem:
    """`runs` holds a noise-free solution (T, U) at the times `t` for each start."""

    names: list[str]
    rates: list[Expr]
    t: np.ndarray
    runs: list[np.ndarray]

    @classmethod
    def of(cls, rates: dict[str, str], starts: Sequence[Sequence[float]], t: np.ndarray) -> "Problem":
        names, formulas = list(rates), [parse_formula(whole(text)) for text in rates.values()]

        def rate(_: float, u: np.ndarray) -> list[float]:
            return [evaluate(formula, dict(zip(names, u, strict=True)), np) for formula in formulas]

        runs = [solve_ivp(rate, t[[0, -1]], u0, "DOP853", t, rtol=1e-11, atol=1e-12).y.T for u0 in starts]
        return cls(names, formulas, t, runs)

    @property
    def degree(self) -> int:
        """That of the polynomial library: cubic for one or two states, quadratic for more."""
        return 3 if len(self.names) <= 2 else 2

    def terms(self) -> Terms | None:
        """The true coefficients, or None if the equations are not polynomials of degree three or less."""
        symbols = {name: sympy.Symbol(name) for name in self.names}
        if any(
            node.op not in ("name", "number", "neg", "add", "sub", "mul", "pow")
            for r in self.rates
            for node in r.walk()
        ):
            return None
        rates = [sympy.expand(evaluate(rate, symbols, sympy)) for rate in self.rates]
        if not all(rate.is_polynomial() and sympy.total_degree(rate) <= 3 for rate in rates):
            return None
        tables = ({str(term): float(c) for term, c in rate.as_coefficients_dict().items()} for rate in rates)
        return dict(zip(self.names, tables, strict=True))

    def noisy(self, sigma: np.ndarray | float, rng: np.random.Generator) -> list[np.ndarray]:
        return [u + sigma * rng.standard_normal(u.shape) for u in self.runs]

    @property
    def spread(self) -> np.ndarray:
        return np.concatenate(self.runs).std(0)


def same_terms(found: Terms, truth: Terms) -> bool:
    return all(found[state].keys() == terms.keys() for state, terms in truth.items())


def odebench(file: Path) -> list[Problem]:
    """ODEBench's 63 systems, each from both of its starts, at 512 times on [0, 10]."""
    problems = []
    for entry in json.loads(file.read_text()):
        rates = {f"x_{i}": text.replace("cot(", "1/tan(") for i, text in enumerate(entry["substituted"][0])}
        problems.append(Problem.of(rates, entry["init"], np.linspace(0, 10, 512)))
    return problems


def lorenz(span: float, step: float = 0.01) -> Problem:
    rates = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}
    return Problem.of(rates, [[-8, 8, 27]], np.arange(0, span, step))


def predator_prey(t: np.ndarray) -> Problem:
    return Problem.of({"x": "x - 0.5*x*y", "y": "0.3*x*y - 0.8*y"}, [[4, 1]], t)


def van_der_pol(t: np.ndarray) -> Problem:
    return Problem.of({"x": "y", "y": "1.5*(1 - x**2)*y - x"}, [[0.5, 0]], t)
