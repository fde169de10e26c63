"""Where the unknowns of a written model may lie, and where to look for them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .magnitudes import Balance, exponents, frequencies, instants, logarithms
from .samples import Samples
from .single_shooting import SingleShooting
from .trust_region import Transform

# Either way from its likely size, an unknown is a logarithm over this factor.
_RANGE = 1e15
# The standard deviations, in decades, with which starts take turns to scatter about the likely sizes.
_SCATTERS = (0.5, 1.0, 1.0, 2.0)
_EXPONENT_SCATTER = 0.3
# The same for a small move, in natural logarithms.
_SHIFTS = (0.1, 0.3, 1.0)
# The share of the starts that take no hint but the bounds, for unknowns that have two.
_IN_BOX = 0.4


def _in_box(lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Evenly in the logarithm, or else in the value. Bounds are generous, so some starts keep to their middle."""
    share = 0.5 + rng.choice((0.3, 0.6, 1.0)) * (rng.random(len(lower)) - 0.5)
    positive = lower > 0
    ratio = np.divide(upper, lower, out=np.ones(len(lower)), where=positive)
    return np.where(positive, lower * ratio**share, lower + share * (upper - lower))


class OdeSpace:
    """The unknowns of the system of `samples`, in the order of `shooting`. Each array is (P,).

    Attributes:
        size: the likely size of each unknown.
        given: the user's starting value, or NaN.
        centre: the likeliest value: the user's, the first datum, or else the size.
        presumed_positive: the constants whose sign the user has left open.
    """

    def __init__(self, samples: Samples) -> None:
        # The user's starting values have no say in the likely sizes, so a poor one spoils only the starts near it.
        self._balance, system = Balance(samples, trusts_starts=False), samples.system
        sizes = self._balance.sizes()
        self.shooting = shooting = SingleShooting(samples, np.array([sizes[state] for state in system.states]))
        constants, shape = system.constants, shooting.open.shape

        def joined(of_constants: Sequence | np.ndarray, of_states: object) -> np.ndarray:
            return shooting.unknowns(np.asarray(of_constants), np.broadcast_to(np.asarray(of_states), shape))

        def flags(of_constants: Sequence[bool], of_states: object = False) -> np.ndarray:
            return joined(of_constants, of_states).astype(bool)

        self.lower, self.upper = joined(system.bounds[0], -np.inf), joined(system.bounds[1], np.inf)
        self.given = joined([np.nan if c.start is None else c.start for c in constants], np.nan)
        farthest, nearest = np.maximum(-self.lower, self.upper), np.maximum(np.maximum(self.lower, -self.upper), 0)
        self.size = np.clip(joined([sizes[c.name] for c in constants], shooting.size), nearest, farthest)
        self.presumed_positive = flags([c.lower == -np.inf and c.upper > 0 and (c.start or 0) >= 0 for c in constants])
        self._is_constant = flags([True] * len(constants))
        self._is_exponent = flags([c.name in exponents(system) for c in constants])
        self._likely_values = frequencies(samples)
        self._likely_values |= dict.fromkeys(
            instants(system).tolist(), (samples.knots - samples.gaps / 2)[samples.lasts]
        )
        # A state that swings through zero has no sign to keep, and nor has a hidden one beside it.
        self._swings = flags([c.name in logarithms(system) for c in constants], samples.signed)
        self.presumed_positive &= ~self._swings
        first = np.full(shape, np.nan)
        for state, output in enumerate(samples.source):
            if output >= 0:
                first[:, state] = samples.at_knots(samples.series[output])[samples.gaps == 0]
        self._seen = joined([np.nan] * len(constants), first)
        self._seen[(self._seen <= 0) & ~self._swings] = np.nan
        likely = np.where(self.upper > 0, self.size, -self.size) * ~self._swings
        self.centre = np.where(np.isnan(self.given), np.where(np.isnan(self._seen), likely, self._seen), self.given)

    def within_signs(self, unknowns: np.ndarray) -> Transform:
        """Logarithms, in which no unknown can change its sign, but for a state that swings or a logarithm."""
        size, negative = np.abs(unknowns), (unknowns < 0) | (self.upper <= 0)
        knee = np.where(self._swings, self.size, np.minimum(self.size, np.where(size > 0, size, np.inf)) / _RANGE)
        reach = np.maximum(_RANGE * self.size, size)
        lower, upper = np.where(negative | self._swings, -reach, 0.0), np.where(~negative | self._swings, reach, 0.0)
        return Transform(knee, np.maximum(lower, self.lower), np.minimum(upper, self.upper))

    def through_zero(self, unknowns: np.ndarray, resolution: np.ndarray, positive: np.ndarray) -> Transform:
        """Linear within the `resolution` of the data, so that all but the `positive` unknowns can change sign."""
        reach = np.maximum(_RANGE * self.size, np.abs(unknowns))
        knee = np.where(self._swings, self.size, np.clip(resolution, self.size / _RANGE, self.size))
        return Transform(knee, np.maximum(np.where(positive, 0.0, -reach), self.lower), np.minimum(reach, self.upper))

    def drawn(self, rng: np.random.Generator, signs: bool) -> np.ndarray:
        """A random start: about the likely sizes, or about the user's values. With `signs`, some are negative."""
        count = len(self.size)
        scatter = rng.choice(_SCATTERS) * np.where(self._is_constant, self._breadth, 1.0)
        factors = 10 ** (np.where(self._is_exponent, _EXPONENT_SCATTER, scatter) * rng.standard_normal(count))
        trusts_user = rng.random() < 0.5
        sizes, size = self._balance.sizes(rng), self.size.copy()
        size[: self.shooting.constants] = [sizes[name] for name in self.shooting.system.constant_names]
        unknowns = np.where(trusts_user & (np.abs(self.given) > 0), self.given, size) * factors
        for index, values in self._likely_values.items():
            unknowns[index] = rng.choice(values) if rng.random() < 0.7 else unknowns[index]
        swing = np.where(self._is_constant, 4.0, 0.5 * self.size) * rng.standard_normal(count)
        unknowns = np.where(self._swings, swing + trusts_user * np.nan_to_num(self.given), unknowns)
        # A datum that is lost in the noise says little of a state that grows from almost nothing.
        faint = ~self._swings & (self._seen < 0.05 * self.size) & (rng.random(count) < 0.5)
        unknowns = np.where(np.isnan(self._seen), unknowns, self._seen * np.where(faint, factors, 1.0))
        unknowns = np.where(self._measured_near_zero, 0.01 * unknowns, unknowns)
        flipped = signs & np.isnan(self._seen) & (rng.random(count) < max(0.25, 1 / max(count, 1)))
        flipped |= (self._is_exponent | ((self.lower < 0) & (self.lower > -np.inf))) & (rng.random(count) < 0.25)
        unknowns = np.where(flipped & ~self._swings, -unknowns, unknowns)
        boxed = np.isfinite(self.upper - self.lower)
        if boxed.any() and rng.random() < _IN_BOX:
            unknowns[boxed] = _in_box(self.lower[boxed], self.upper[boxed], rng)
        return self._within_bounds(unknowns, rng)

    def shifted(self, unknowns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random start near these."""
        factors = np.exp(rng.choice(_SHIFTS) * rng.standard_normal(len(unknowns)))
        return np.clip(unknowns * factors, self.lower, self.upper)

    def _within_bounds(self, unknowns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """What is out of bounds is mirrored, or else drawn again among the six decades next to the bound it broke."""
        unknowns = np.where(
            (unknowns < self.lower) & (unknowns < 0) | (self.upper <= 0) & (unknowns > 0), -unknowns, unknowns
        )
        chart = Transform(1e-6 * self.size, self.lower, self.upper)
        low, high, x = map(chart.place, (self.lower, self.upper, unknowns))
        inward = np.minimum(high - low, np.log(1e6)) * rng.random(len(x))
        redrawn = chart.knee * np.sinh(np.where(x < low, low + inward, np.where(x > high, high - inward, x)))
        return np.where((x < low) | (x > high), redrawn, unknowns)

    @cached_property
    def _measured_near_zero(self) -> np.ndarray:
        measured = np.broadcast_to(self.shooting.samples.source >= 0, self.shooting.open.shape)
        return self.shooting.unknowns(np.zeros(self.shooting.constants, bool), measured) & np.isnan(self._seen)

    @cached_property
    def _breadth(self) -> float:
        """Times that are spaced over many decades are a sign of rates that are, too."""
        samples = self.shooting.samples
        return max(1.0, float(np.log10(samples.span / np.quantile(samples.gaps[samples.lasts], 0.1))) / 4)
