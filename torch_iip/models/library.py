"""The families of terms that are tried, simplest first, when no basis is given."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..formulas.expression import ONE, Expr, apply, symbol
from .basis import monomials
from .parts import Constant
from .system import System

# A family is left out if it would take the candidates, terms times equations, past this. Linear terms never are.
_MAX_CANDIDATES = 600


def with_library(system: System, columns: Mapping[str, np.ndarray]) -> System:
    """`system` with families of terms in its states and inputs, suited to the measured `columns`."""
    names = (*system.states, *system.inputs)
    measured = {name: values[~np.isnan(values)] for name, values in columns.items() if name in names}
    varying = {name: values for name, values in measured.items() if np.ptp(values) > 0}
    taken = {*system.variables, *columns}
    constants: dict[str, Constant] = {}

    def constant(name: str, start: float, lower: float = -math.inf) -> Expr:
        while name in taken:
            name += "_"
        taken.add(name)
        constants[name] = Constant(name, float(start), float(lower))
        return symbol(name)

    def trigonometric() -> Iterator[Expr]:
        # sin(x) differs from a polynomial only if x spans about a radian, and is noise if it spans a great many.
        angles = [name for name, values in varying.items() if 0.3 < np.ptp(values) < 200]
        for name, wave in itertools.product(angles, ("sin", "cos")):
            yield from (apply(wave, symbol(name)), apply(wave, ONE * 2 * symbol(name)))
            yield from (symbol(other) * apply(wave, symbol(name)) for other in names if other != name)
        for a, b in itertools.combinations(map(symbol, angles), 2):
            yield from (
                apply("sin", a - b),
                apply("sin", a) * apply("cos", b),
                apply("cos", a) * apply("sin", b),
            )
        for name, values in varying.items():
            yield apply("sin", constant(f"wavenumber_{name}", 1 / _size(values)) * symbol(name))

    def exponential() -> Iterator[Expr]:
        for name, values in varying.items():
            if np.abs(values).max() < 20 * values.std():
                yield apply("exp", constant(f"growth_{name}", 1 / np.ptp(values)) * symbol(name))
                yield apply("exp", -constant(f"decay_{name}", 2 / np.ptp(values)) * symbol(name))
            if values.min() > 0:
                yield symbol(name) * apply("log", symbol(name))

    def saturating() -> Iterator[Expr]:
        for name, values in varying.items():
            x, size = symbol(name), _size(values)
            for suffix, factor in [
                ("", ONE),
                *((f"_{other}", symbol(other)) for other in names if other != name),
            ]:
                if values.min() > -0.2 * size:
                    yield factor * x / (constant(f"half_{name}{suffix}", 0.5 * size, 1e-3 * size) + x)
                width = constant(f"width_{name}{suffix}", 0.7 * size, 1e-3 * size)
                yield (factor * x if suffix else x**2) / (width**2 + x**2)
            yield apply("tanh", constant(f"gain_{name}", 1.5 / size, 0.0) * x)
            if values.min() < 0 < values.max():
                yield x * apply("abs", x)

    families = {
        "linear": itertools.chain([ONE], monomials(names, 1)),
        "quadratic": monomials(names, 2),
        "cubic": monomials(names, 3),
        "trigonometric": trigonometric(),
        "exponential": exponential(),
        "saturating": saturating(),
    }
    terms: list[Expr] = []
    libraries = []
    for family, members in families.items():
        room = _MAX_CANDIDATES // sum(system.searched) - len(terms) if terms else len(names) + 1
        added = list(itertools.islice(members, max(room, 0) + 1))
        if 0 < len(added) <= room:
            terms += added
            libraries.append((family, len(terms)))
    used = tuple(c for name, c in constants.items() if any(name in term.names for term in terms))
    return replace(system, terms=tuple(terms), constants=system.constants + used, libraries=tuple(libraries))


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
