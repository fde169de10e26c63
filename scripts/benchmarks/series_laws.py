"""The textbook laws behind the simulated series, in units where the main rate and the main size are about one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

Draw = Callable[[np.random.Generator], float]


def between(least: float, most: float) -> Draw:
    """Uniform in the logarithm."""
    return lambda rng: float(np.exp(rng.uniform(np.log(least), np.log(most))))


def zero_or(draw: Draw) -> Draw:
    """Zero two times in three, as most experiments that build something up start from none of it."""
    return lambda rng: 0.0 if rng.random() < 2 / 3 else draw(rng)


def _reaction_order(rng: np.random.Generator) -> float:
    """An order that is not next to one of those that are laws of their own."""
    least, most = [(0.65, 0.8), (1.25, 1.75), (1.25, 1.75), (2.3, 3.0)][rng.integers(4)]
    return rng.uniform(least, most)


def _richards_exponent(rng: np.random.Generator) -> float:
    """An exponent that is not next to the logistic's one or Gompertz's zero."""
    return between(0.3, 0.6)(rng) if rng.random() < 0.5 else between(1.7, 4)(rng)


@dataclass(frozen=True)
class TrueLaw:
    """A law, and the experiments in which it is met.

    Attributes:
        frequency: how often it is drawn, relative to the others. These are a judgement of how often each is met in
            teaching laboratories and in collections of regression data.
        values: the parameters and first states. The first is the rate that may drift.
        span: the length of the record.
        progress: in place of a span, the share of the way from its first value to one at which the record stops.
        has_level: whether the law holds with any offset of the measured value.
        least_length: the fewest times at which anyone would record it.
        may_be_log_spaced: whether anyone would sample it ever more sparsely.
    """

    name: str
    frequency: float
    equations: str
    values: Mapping[str, float | Draw] = field(repr=False)
    span: Draw | None = None
    progress: tuple[float, float] = (0.6, 0.999)
    columns: tuple[str, ...] = ("x",)
    inputs: tuple[str, ...] = ()
    has_level: bool = False
    least_length: int = 6
    may_be_log_spaced: bool = True


_SIGMOID = (0.7, 0.999)
TRUE_LAWS = (
    TrueLaw("zero-order decay", 2, "x' = -k", {"k": 1, "x": 1}, between(0.3, 0.95)),
    TrueLaw("first-order decay", 12, "x' = -k*x", {"k": 1, "x": 1}, between(1, 6)),
    TrueLaw("second-order decay", 4, "x' = -k*x**2", {"k": 1, "x": 1}, between(1.5, 15)),
    TrueLaw("decay of order n", 2, "x' = -k*x**n", {"k": 1, "n": _reaction_order, "x": 1}, between(1.5, 2.8)),
    TrueLaw("Michaelis-Menten", 3, "x' = -v*x/(K + x)", {"v": 1, "K": between(0.15, 1), "x": 1}, between(1.3, 3)),
    TrueLaw("cooling", 9, "x' = k*(A - x)", {"k": 1, "A": 0, "x": 1}, between(0.8, 6), has_level=True),
    TrueLaw("approach to a limit", 11, "x' = k*(A - x)", {"k": 1, "A": 1, "x": zero_or(between(0.03, 0.5))}),
    TrueLaw("pseudo-second order", 4, "x' = k*(A - x)**2", {"k": 1, "A": 1, "x": 0}, between(2, 30)),
    TrueLaw("Torricelli", 2, "x' = -k*sqrt(x)", {"k": 1, "x": 1}, between(1, 1.95), may_be_log_spaced=False),
    TrueLaw(
        "logistic",
        10,
        "x' = r*x*(1 - x/K)",
        {"r": 1, "K": 1, "x": between(0.003, 0.15)},
        progress=_SIGMOID,
        may_be_log_spaced=False,
    ),
    TrueLaw(
        "Gompertz",
        6,
        "x' = r*x*log(K/x)",
        {"r": 1, "K": 1, "x": between(0.001, 0.1)},
        progress=_SIGMOID,
        may_be_log_spaced=False,
    ),
    TrueLaw(
        "Richards",
        2,
        "x' = r*x*(1 - (x/K)**n)",
        {"r": 1, "K": 1, "n": _richards_exponent, "x": between(0.003, 0.1)},
        progress=(0.9, 0.999),
        least_length=9,
        may_be_log_spaced=False,
    ),
    TrueLaw(
        "Bass",
        2,
        "x' = (p + q*x/m)*(m - x)",
        {"q": 1, "p": between(0.015, 0.25), "m": 1, "x": 0},
        progress=_SIGMOID,
        least_length=8,
        may_be_log_spaced=False,
    ),
    TrueLaw("exponential growth", 4, "x' = r*x", {"r": 1, "x": 1}, between(1, 5), may_be_log_spaced=False),
    TrueLaw(
        "oral absorption",
        5,
        "g' = -ka*g; x' = ka*g - ke*x",
        {"ke": 1, "ka": between(2, 20), "g": 1, "x": 0},
        between(1.5, 5),
        least_length=8,
    ),
    TrueLaw(
        "two compartments",
        5,
        "x' = -(k10 + k12)*x + k21*p; p' = k12*x - k21*p; p(0) = 0",
        {"k10": 1, "k12": between(0.5, 4), "k21": between(0.3, 2), "x": 1},
        between(4, 15),
        least_length=8,
    ),
    TrueLaw(
        "SIR",
        2,
        "S' = -b*S*I; I' = b*S*I - g*I",
        {"b": 1, "g": between(0.2, 0.6), "S": 1, "I": between(0.003, 0.04)},
        between(12, 30),
        columns=("S", "I"),
        least_length=8,
        may_be_log_spaced=False,
    ),
    TrueLaw(
        "parent and metabolite",
        4,
        "x' = -k1*x; y' = f*k1*x - k2*y",
        {"k1": 1, "f": between(0.2, 0.9), "k2": between(0.1, 1.5), "x": 1, "y": 0},
        between(2.5, 10),
        columns=("x", "y"),
    ),
    TrueLaw(
        "Monod",
        2,
        "mu = m*S/(K + S); X' = mu*X; S' = -mu*X/Y",
        {"m": 1, "K": between(0.08, 0.8), "Y": between(0.1, 0.6), "X": between(0.005, 0.03), "S": 1},
        between(5, 9),
        columns=("X", "S"),
        least_length=8,
        may_be_log_spaced=False,
    ),
    TrueLaw(
        "damped oscillator",
        4,
        "x' = v; v' = -k*(x - rest) - c*v",
        {"k": 1, "c": between(0.03, 0.4), "rest": 0, "x": 1, "v": lambda rng: rng.normal(0, 0.5)},
        between(12, 40),
        has_level=True,
        least_length=40,
        may_be_log_spaced=False,
    ),
    TrueLaw(
        "fall with linear drag",
        1,
        "x' = v; v' = g - c*v",
        {"c": 1, "g": 1, "x": 0, "v": zero_or(between(0.03, 0.3))},
        between(1.5, 6),
        has_level=True,
        least_length=12,
        may_be_log_spaced=False,
    ),
    TrueLaw(
        "fall with quadratic drag",
        1.5,
        "x' = v; v' = g - c*v*abs(v)",
        {"c": 1, "g": 1, "x": 0, "v": zero_or(between(0.03, 0.3))},
        between(1.5, 5),
        has_level=True,
        least_length=12,
        may_be_log_spaced=False,
    ),
    TrueLaw(
        "first-order lag",
        3,
        "x' = k*(rest + gain*u - x)",
        {"k": 1, "rest": 0, "gain": 1, "x": 0},
        between(5, 20),
        inputs=("u",),
        has_level=True,
        least_length=30,
        may_be_log_spaced=False,
    ),
)
