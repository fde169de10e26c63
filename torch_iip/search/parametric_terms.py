"""The catalogue of parametric terms: formulas of one or two variables, with parameters to fit inside them.

The numbers here define the terms, in units of the size or the range of their variables. The bounds of a parameter are
where its term becomes a simpler one, such as a straight line or a step. Its starting values are spaced closely enough
for the variable projection of `screening.py` to reach any value between them.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..formulas.expression import ONE, Expr, apply, evaluate, gradient, substitute, symbol
from ..models.parts import Constant
from .options import GROWTH

# The values (N,) of each variable along a fitted trajectory.
Trajectory = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class ParametricTerm:
    """A formula with parameters inside it.

    Attributes:
        constants: those parameters, with their bounds.
        starts: (G, parameters) the values from which to fit them.
        whole_exponents: the values of the last parameter that make it a simpler term, which is a candidate too.
        is_switch: whether it lies between 0 and 1, and so is a simpler term if it stays close to either.
    """

    formula: Expr
    constants: tuple[Constant, ...] = ()
    starts: Sequence[Sequence[float]] = ((),)
    whole_exponents: tuple[float, ...] = ()
    is_switch: bool = False

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(name for name in self.formula.names if name not in {c.name for c in self.constants})

    @cached_property
    def _with_derivatives(self) -> list[Expr]:
        return [self.formula, *(gradient(self.formula)[constant.name] for constant in self.constants)]

    def curves(self, trajectory: Trajectory, values: np.ndarray) -> np.ndarray:
        """(G, 1 + parameters, N) the term and its derivative in each parameter, for their `values` (G, parameters)."""
        known = dict(trajectory) | {c.name: values[:, [i]] for i, c in enumerate(self.constants)}
        return np.stack([np.atleast_2d(evaluate(formula, known, np)) for formula in self._with_derivatives], 1)

    def is_saturated(self, values: Mapping[str, np.ndarray | float]) -> bool:
        """Whether it is a switch that stays off, or stays on, at these values of its variables and parameters."""
        if not self.is_switch:
            return False
        curve = evaluate(self.formula, values, np)
        return bool(curve.max() < GROWTH.saturation or curve.min() > 1 - GROWTH.saturation)

    def moved(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The `values` after a `step`, within their bounds. A positive one moves in its logarithm, by 1 at most."""
        lower, upper = np.array([(constant.lower, constant.upper) for constant in self.constants]).T
        shares = np.where(lower > 0, np.nan_to_num(step / values), 0.0)
        cut = max(np.abs(shares).max(), 1.0)
        return np.clip(np.where(lower > 0, values * np.exp(shares / cut), values + step / cut), lower, upper)

    def times(self, factor: Expr) -> Expr:
        """Its product with `factor`, grouped as one would write it."""
        if self.formula.op == "truediv":
            return factor * self.formula.args[0] / self.formula.args[1]
        base, power = (factor.args[0], factor.args[1]) if factor.op == "pow" else (factor, ONE)
        if self.formula.op == "pow" and self.formula.args[0] == base:
            return base ** (power + self.formula.args[1])
        return factor * self.formula

    def factors(self, names: Sequence[str], angles: Collection[str]) -> list[Expr]:
        """What it may be multiplied by: a variable, a product of two, or the wave of an angle.

        A denominator, or a term with no parameter, takes products with its own variable. An Arrhenius factor takes
        those of the others, which react.
        """
        own, is_arrhenius = set(self.variables), self.formula.op == "exp" and self.formula.args[0].op == "truediv"
        takes_own = not self.constants or (self.formula.op == "truediv" and not self.is_switch)
        factors = [ONE, *map(symbol, names)]
        for a, b in itertools.combinations_with_replacement(names, 2):
            is_allowed = is_arrhenius if own.isdisjoint((a, b)) else takes_own
            if is_allowed:
                factors.append(symbol(a) * symbol(b) if a != b else symbol(a) ** 2)
        # A fitted or negative power already holds any further power of its own variable, and a Hill term needs none.
        has_fitted_power = any(node.op == "pow" and node.args[1].op != "number" for node in self.formula.walk())
        is_negative_power = self.formula.op == "truediv" and not self.constants and self.formula.args[1].op != "tan"
        if has_fitted_power or is_negative_power:
            factors = [factor for factor in factors if own.isdisjoint(factor.names)]
        if not self.constants:
            factors += [apply(wave, symbol(name)) for name in angles for wave in ("sin", "cos")]
        return factors

    def started(self, values: np.ndarray, taken: Collection[str]) -> "ParametricTerm":
        """This term with parameters that start at `values`, under names that are not `taken`."""
        constants = []
        for constant, value in zip(self.constants, values.tolist(), strict=True):
            stem = constant.name.strip()
            names = (stem if n == 1 else f"{stem}_{n}" for n in itertools.count(1))
            constants.append(replace(constant, name=next(n for n in names if n not in taken), start=value))
        names_now = {old.name: symbol(new.name) for old, new in zip(self.constants, constants, strict=True)}
        return replace(self, formula=substitute(self.formula, names_now), constants=tuple(constants))


def parametric_terms(trajectory: Trajectory, angles: Collection[str]) -> Iterator[ParametricTerm]:
    """The terms that suit the signs and the ranges of the variables."""
    for name, values in trajectory.items():
        yield from _of_any(name, values)
        if is_non_negative(values):
            yield from _of_non_negative(name, values)
        else:
            yield from _of_signed(name, values)
        yield from _of_angle(name, values, name in angles)
    if len(trajectory) <= GROWTH.max_variables_for_pairs:
        for first, second in itertools.combinations(trajectory, 2):
            yield from _of_pair(first, second, trajectory)


def _parameter(name: str, lower: float, upper: float) -> tuple[Expr, Constant]:
    """A parameter as a symbol and as a record. The leading blank keeps its name apart from any that a user can give."""
    return symbol(f" {name}"), Constant(f" {name}", lower=float(lower), upper=float(upper))


def is_non_negative(values: np.ndarray) -> bool:
    """Whether the values are never negative, but for the dip of a fitted state that runs out."""
    return bool(values.min() > -GROWTH.negative_dip * values.max())


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _grid(*axes: Sequence[float] | np.ndarray) -> list[tuple[float, ...]]:
    return list(itertools.product(*axes))


def _of_any(name: str, values: np.ndarray) -> Iterator[ParametricTerm]:
    """A cube, a Lorentzian, exponential growth and decay, and a logistic switch."""
    x, size, extent = symbol(name), _size(values), np.ptp(values)
    yield ParametricTerm(x**3)
    k, width = _parameter(f"width_{name}", size / 300, 30 * size)
    yield ParametricTerm(ONE / (k**2 + x**2), (width,), _grid(size * np.array([0.1, 0.3, 1, 3])))
    steepest = min(200 / np.abs(values).max(), 100 / extent)
    if steepest > 1 / extent:
        starts = np.minimum(np.array([1, 3, 10]) / extent, steepest / 2)
        k, growth = _parameter(f"growth_{name}", 0.1 / extent, steepest)
        yield ParametricTerm(apply("exp", k * x), (growth,), _grid(starts))
        k, decay = _parameter(f"decay_{name}", 0.1 / extent, steepest)
        yield ParametricTerm(apply("exp", -k * x), (decay,), _grid(starts))
    k, gain = _parameter(f"gain_{name}", -300 / extent, 300 / extent)
    b, offset = _parameter(f"offset_{name}", -1e4, 1e4)
    low, middle, high = np.quantile(values, [0.15, 0.5, 0.85])
    gains = np.geomspace(3, np.clip(5 * extent / (high - low + 1e-9 * extent), 20, 99), 3) / extent
    # A run may rush through the part of its range where the switch is, and leave few samples there.
    centres = (low, middle, high, values.min() + 0.1 * extent, values.max() - 0.1 * extent)
    starts_of_sigmoid = [(slope, -slope * centre) for slope in (*gains, *-gains) for centre in centres]
    yield ParametricTerm(ONE / (ONE + apply("exp", k * x + b)), (gain, offset), starts_of_sigmoid, is_switch=True)


def _of_non_negative(name: str, values: np.ndarray) -> Iterator[ParametricTerm]:
    """The Michaelis-Menten, Haldane, Hill and Arrhenius laws, powers, and a logarithm."""
    x, size, least = symbol(name), _size(values), values.min()
    # Beyond this, x/(k + x) is within a few percent of a straight line.
    unreached = values.max() / (2 * GROWTH.saturation)
    k, half = _parameter(f"half_{name}", max(size / 1000, -2 * least), unreached)
    yield ParametricTerm(ONE / (k + x), (half,), _grid(size * np.array([0.1, 0.3, 1, 3])))
    j, inhibition = _parameter(f"inhibition_{name}", size / 100, unreached)
    yield ParametricTerm(
        ONE / (k + x + x**2 / j), (half, inhibition), _grid([0.1 * size, size], [0.3 * size, 3 * size])
    )
    # The fitted trajectory of a state that runs out may dip below zero, where a power has no value.
    base = x if least > 1e-3 * size else apply("abs", x)
    n, hill = _parameter(f"hill_{name}", 0.3, 20)
    starts = _grid(np.maximum(np.quantile(values, [0.15, 0.5, 0.85]), 0.1 * size), [2, 5])
    yield ParametricTerm(base**n / (k**n + base**n), (half, hill), starts, (1, 2))
    yield ParametricTerm(ONE / (ONE + (base / k) ** n), (half, hill), starts, (1, 2))
    n, power = _parameter(f"power_{name}", -4 if least > 0 else 0.1, 8)
    exponents = [-0.5, 0.5, 1.5, 2.5] if least > 0 else [0.5, 1.5, 2.5]
    yield ParametricTerm(base**n, (power,), _grid(exponents), (0, 1, 2, 3))
    yield ParametricTerm(apply("sqrt", base))
    if least > 0:
        yield from (ParametricTerm(ONE / x), ParametricTerm(ONE / x**2), ParametricTerm(apply("log", x)))
        e, activation = _parameter(f"activation_{name}", 0.1 * size, 100 * size)
        gains = np.array([1, 4]) * size / np.ptp(values)
        yield ParametricTerm(apply("exp", -e / x), (activation,), _grid(size * np.minimum(gains, 50)))


def _of_signed(name: str, values: np.ndarray) -> Iterator[ParametricTerm]:
    """Dry friction, a magnitude and a smooth saturation. A variable that is always negative gets its reciprocal."""
    x, size = symbol(name), _size(values)
    if values.max() < 0:
        yield ParametricTerm(ONE / x)
        return
    yield from (ParametricTerm(apply("sign", x)), ParametricTerm(apply("abs", x)))
    k, gain = _parameter(f"gain_{name}", 0.1 / size, 100 / size)
    yield ParametricTerm(apply("tanh", k * x), (gain,), _grid(np.array([0.7, 2, 8]) / size))


def _of_angle(name: str, values: np.ndarray, in_radians: bool) -> Iterator[ParametricTerm]:
    """Waves of a fitted wavenumber and, for an angle in radians, its first two harmonics and its tangents."""
    x, extent = symbol(name), np.ptp(values)
    k, wavenumber = _parameter(f"wavenumber_{name}", 0.3 / extent, 300 / extent)
    for wave in ("sin", "cos"):
        yield ParametricTerm(apply(wave, k * x), (wavenumber,), _grid(np.array([1.5, 3, 5, 7, 10, 13]) / extent))
        if in_radians:
            yield ParametricTerm(apply(wave, x))
            yield ParametricTerm(apply(wave, ONE * 2 * x))
    if in_radians and np.abs(np.cos(values)).min() > GROWTH.pole_distance:
        yield ParametricTerm(apply("tan", x))
    if in_radians and np.abs(np.sin(values)).min() > GROWTH.pole_distance:
        yield ParametricTerm(ONE / apply("tan", x))


def _of_pair(first: str, second: str, trajectory: Trajectory) -> Iterator[ParametricTerm]:
    """A logistic switch in two variables and, for non-negative ones, competitive inhibition and ratio dependence."""
    x, y, pair = symbol(first), symbol(second), (trajectory[first], trajectory[second])
    deviations, means, sizes = ([float(measure(values)) for values in pair] for measure in (np.std, np.mean, _size))
    a, gain = _parameter(f"gain_{first}", -50 / deviations[0], 50 / deviations[0])
    b, other = _parameter(f"gain_{second}", -50 / deviations[1], 50 / deviations[1])
    c, offset = _parameter(f"offset_{first}_{second}", -1e4, 1e4)
    gains = _grid(np.array([1, -1]) / deviations[0], np.array([1, -1]) / deviations[1])
    starts = [(*each, shift - float(np.dot(each, means))) for each in gains for shift in (-1, 1)]
    yield ParametricTerm(ONE / (ONE + apply("exp", a * x + b * y + c)), (gain, other, offset), starts, is_switch=True)
    if all(map(is_non_negative, pair)):
        k, half = _parameter(f"half_{first}", sizes[0] / 300, 100 * sizes[0])
        ratio = sizes[0] / sizes[1]
        w, weight = _parameter(f"weight_{second}", ratio / 100, 100 * ratio)
        yield ParametricTerm(
            ONE / (k + x + w * y), (half, weight), _grid([0.3 * sizes[0], 2 * sizes[0]], [ratio / 3, 3 * ratio])
        )
        yield ParametricTerm(ONE / (x + w * y), (weight,), _grid([ratio / 5, ratio, 5 * ratio]))
