"""The forms that a law may have inside: each a formula of a variable or two, with constants to fit."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..formulas.expression import ONE, Expr, apply, evaluate, gradient, substitute, symbol
from ..models.parts import Constant

# Values (N,) of each variable.
Course = Mapping[str, np.ndarray]
_MOST_IN_PAIRS = 6
_UNDER_WAY = 0.05


@dataclass(frozen=True, eq=False)
class ParametricTerm:
    """A formula, the bounds of its constants, and `starts` (G, constants) for them.

    Where its last constant has one of the values `plain`, it is a simpler term that is on offer too. One that
    `is_switch` lies between 0 and 1, and is a simpler term too if it stays close to either.
    """

    formula: Expr
    constants: tuple[Constant, ...] = ()
    starts: Sequence[Sequence[float]] = ((),)
    plain: tuple[float, ...] = ()
    is_switch: bool = False

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(name for name in self.formula.names if name not in {c.name for c in self.constants})

    @cached_property
    def _with_slopes(self) -> list[Expr]:
        return [self.formula, *(gradient(self.formula)[constant.name] for constant in self.constants)]

    def curves(self, course: Course, values: np.ndarray) -> np.ndarray:
        """(G, 1 + constants, N) the shape and its slope in each constant, for their `values` (G, constants)."""
        known = dict(course) | {c.name: values[:, [i]] for i, c in enumerate(self.constants)}
        return np.stack([np.atleast_2d(evaluate(formula, known, np)) for formula in self._with_slopes], 1)

    def has_run_off(self, values: Mapping[str, np.ndarray | float]) -> bool:
        """Whether it is a switch that never gets under way at these values of its variables and constants."""
        curve = evaluate(self.formula, values, np) if self.is_switch else np.array([0.0, 1.0])
        return bool(curve.max() < _UNDER_WAY or curve.min() > 1 - _UNDER_WAY)

    def moved(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Within their bounds. A positive constant moves in its logarithm, by a factor of e at most."""
        lower, upper = np.array([(constant.lower, constant.upper) for constant in self.constants]).T
        shares = np.where(lower > 0, np.nan_to_num(step / values), 0.0)
        cut = max(np.abs(shares).max(), 1.0)
        return np.clip(np.where(lower > 0, values * np.exp(shares / cut), values + step / cut), lower, upper)

    def times(self, factor: Expr) -> Expr:
        """Grouped as one would write it."""
        if self.formula.op == "truediv":
            return factor * self.formula.args[0] / self.formula.args[1]
        base, power = (factor.args[0], factor.args[1]) if factor.op == "pow" else (factor, ONE)
        if self.formula.op == "pow" and self.formula.args[0] == base:
            return base ** (power + self.formula.args[1])
        return factor * self.formula

    def factors(self, names: Sequence[str], angles: Collection[str]) -> list[Expr]:
        """What it may be multiplied by: a variable, a product of two, or the wave of an angle.

        A denominator, or a shape with no constant, takes products with its own variable. An Arrhenius factor takes
        those of the others, which react.
        """
        own, is_arrhenius = set(self.variables), self.formula.op == "exp" and self.formula.args[0].op == "truediv"
        takes_own = not self.constants or (self.formula.op == "truediv" and not self.is_switch)
        every = itertools.combinations_with_replacement(names, 2)
        pairs = (pair for pair in every if (is_arrhenius if own.isdisjoint(pair) else takes_own))
        products = [symbol(a) * symbol(b) if a != b else symbol(a) ** 2 for a, b in pairs]
        waves = [apply(wave, symbol(name)) for name in angles for wave in ("sin", "cos") if not self.constants]
        factors = [ONE, *map(symbol, names), *products, *waves]
        # A fitted or negative power has room for any more of its own variable, and a Hill term for none.
        absorbs = any(node.op == "pow" and node.args[1].op != "number" for node in self.formula.walk())
        absorbs |= self.formula.op == "truediv" and not self.constants and self.formula.args[1].op != "tan"
        return [f for f in factors if not (absorbs and f not in waves and own & set(f.names))]

    def started(self, values: np.ndarray, taken: Collection[str]) -> "ParametricTerm":
        """With constants that start at `values`, under names that are not `taken`."""
        constants = []
        for constant, value in zip(self.constants, values.tolist(), strict=True):
            stem = constant.name.strip()
            names = (stem if n == 1 else f"{stem}_{n}" for n in itertools.count(1))
            constants.append(replace(constant, name=next(n for n in names if n not in taken), start=value))
        names_now = {old.name: symbol(new.name) for old, new in zip(self.constants, constants, strict=True)}
        return replace(self, formula=substitute(self.formula, names_now), constants=tuple(constants))


def shapes(course: Course, angles: Collection[str]) -> Iterator[ParametricTerm]:
    """Those that suit the signs and the ranges of the variables. Beyond its bounds a shape is a simpler one."""
    for name, values in course.items():
        yield from _of_any(name, values)
        if is_non_negative(values):
            yield from _of_amount(name, values)
        else:
            yield from _of_signed(name, values)
        yield from _of_angle(name, values, name in angles)
    for first, second in itertools.combinations(course, 2) if len(course) <= _MOST_IN_PAIRS else ():
        yield from _of_pair(first, second, course)


def _constant(name: str, lower: float, upper: float) -> tuple[Expr, Constant]:
    """The blank keeps its name apart from any that a user can give."""
    return symbol(f" {name}"), Constant(f" {name}", lower=float(lower), upper=float(upper))


def is_non_negative(values: np.ndarray) -> bool:
    """Never negative, but for the dip of a fitted course that runs out."""
    return bool(values.min() > -0.02 * values.max())


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _grid(*axes: Sequence[float] | np.ndarray) -> list[tuple[float, ...]]:
    return list(itertools.product(*axes))


def _of_any(name: str, values: np.ndarray) -> Iterator[ParametricTerm]:
    x, size, extent = symbol(name), _size(values), np.ptp(values)
    yield ParametricTerm(x**3)
    k, width = _constant(f"width_{name}", size / 300, 30 * size)
    yield ParametricTerm(ONE / (k**2 + x**2), (width,), _grid(size * np.array([0.1, 0.3, 1, 3])))
    steepest = min(200 / np.abs(values).max(), 100 / extent)
    for sign, word in ((1, "growth"), (-1, "decay")) if steepest > 1 / extent else ():
        k, rate = _constant(f"{word}_{name}", 0.1 / extent, steepest)
        starts = np.minimum(np.array([1, 3, 10]) / extent, steepest / 2)
        yield ParametricTerm(apply("exp", (k if sign > 0 else -k) * x), (rate,), _grid(starts))
    (k, gain), (b, offset) = (
        _constant(f"gain_{name}", -300 / extent, 300 / extent),
        _constant(f"offset_{name}", -1e4, 1e4),
    )
    low, middle, high = np.quantile(values, [0.15, 0.5, 0.85])
    gains = np.geomspace(3, np.clip(5 * extent / (high - low + 1e-9 * extent), 20, 99), 3) / extent
    # A run may rush through the part of its range where the switch is, and leave few samples there.
    centres = (low, middle, high, values.min() + 0.1 * extent, values.max() - 0.1 * extent)
    starts_of_sigmoid = [(slope, -slope * centre) for slope in (*gains, *-gains) for centre in centres]
    yield ParametricTerm(ONE / (ONE + apply("exp", k * x + b)), (gain, offset), starts_of_sigmoid, is_switch=True)


def _of_amount(name: str, values: np.ndarray) -> Iterator[ParametricTerm]:
    x, size, least = symbol(name), _size(values), values.min()
    # Beyond this, x/(k + x) is within a few percent of a straight line.
    unreached = values.max() / (2 * _UNDER_WAY)
    k, half = _constant(f"half_{name}", max(size / 1000, -2 * least), unreached)
    yield ParametricTerm(ONE / (k + x), (half,), _grid(size * np.array([0.1, 0.3, 1, 3])))
    j, inhibition = _constant(f"inhibition_{name}", size / 100, unreached)
    yield ParametricTerm(
        ONE / (k + x + x**2 / j), (half, inhibition), _grid([0.1 * size, size], [0.3 * size, 3 * size])
    )
    # The fitted course of an amount that runs out may dip below zero, where a power has no value.
    base = x if least > 1e-3 * size else apply("abs", x)
    n, hill = _constant(f"hill_{name}", 0.3, 20)
    starts = _grid(np.maximum(np.quantile(values, [0.15, 0.5, 0.85]), 0.1 * size), [2, 5])
    yield ParametricTerm(base**n / (k**n + base**n), (half, hill), starts, (1, 2))
    yield ParametricTerm(ONE / (ONE + (base / k) ** n), (half, hill), starts, (1, 2))
    n, power = _constant(f"power_{name}", -4 if least > 0 else 0.1, 8)
    yield ParametricTerm(base**n, (power,), _grid([-0.5, 0.5, 1.5, 2.5][int(least <= 0) :]), (0, 1, 2, 3))
    yield ParametricTerm(apply("sqrt", base))
    if least > 0:
        yield from (ParametricTerm(ONE / x), ParametricTerm(ONE / x**2), ParametricTerm(apply("log", x)))
        e, activation = _constant(f"activation_{name}", 0.1 * size, 100 * size)
        gains = np.array([1, 4]) * size / np.ptp(values)
        yield ParametricTerm(apply("exp", -e / x), (activation,), _grid(size * np.minimum(gains, 50)))


def _of_signed(name: str, values: np.ndarray) -> Iterator[ParametricTerm]:
    x, size = symbol(name), _size(values)
    if values.max() < 0:
        yield ParametricTerm(ONE / x)
        return
    yield from (ParametricTerm(apply("sign", x)), ParametricTerm(apply("abs", x)))
    k, gain = _constant(f"gain_{name}", 0.1 / size, 100 / size)
    yield ParametricTerm(apply("tanh", k * x), (gain,), _grid(np.array([0.7, 2, 8]) / size))


def _of_angle(name: str, values: np.ndarray, in_radians: bool) -> Iterator[ParametricTerm]:
    x, extent = symbol(name), np.ptp(values)
    k, wavenumber = _constant(f"wavenumber_{name}", 0.3 / extent, 300 / extent)
    for wave in ("sin", "cos"):
        yield ParametricTerm(apply(wave, k * x), (wavenumber,), _grid(np.array([1.5, 3, 5, 7, 10, 13]) / extent))
        yield from (ParametricTerm(apply(wave, x)), ParametricTerm(apply(wave, ONE * 2 * x))) if in_radians else ()
    if in_radians and np.abs(np.cos(values)).min() > 0.02:
        yield ParametricTerm(apply("tan", x))
    if in_radians and np.abs(np.sin(values)).min() > 0.02:
        yield ParametricTerm(ONE / apply("tan", x))


def _of_pair(first: str, second: str, course: Course) -> Iterator[ParametricTerm]:
    x, y, pair = symbol(first), symbol(second), (course[first], course[second])
    stated_noise, means, sizes = ([float(measure(values)) for values in pair] for measure in (np.std, np.mean, _size))
    (a, gain), (b, other) = (
        _constant(f"gain_{n}", -50 / s, 50 / s) for n, s in zip((first, second), stated_noise, strict=True)
    )
    c, offset = _constant(f"offset_{first}_{second}", -1e4, 1e4)
    gains = _grid(np.array([1, -1]) / stated_noise[0], np.array([1, -1]) / stated_noise[1])
    starts = [(*each, shift - float(np.dot(each, means))) for each in gains for shift in (-1, 1)]
    yield ParametricTerm(ONE / (ONE + apply("exp", a * x + b * y + c)), (gain, other, offset), starts, is_switch=True)
    if all(map(is_non_negative, pair)):
        k, half = _constant(f"half_{first}", sizes[0] / 300, 100 * sizes[0])
        ratio = sizes[0] / sizes[1]
        w, weight = _constant(f"weight_{second}", ratio / 100, 100 * ratio)
        yield ParametricTerm(
            ONE / (k + x + w * y), (half, weight), _grid([0.3 * sizes[0], 2 * sizes[0]], [ratio / 3, 3 * ratio])
        )
        yield ParametricTerm(ONE / (x + w * y), (weight,), _grid([ratio / 5, ratio, 5 * ratio]))
