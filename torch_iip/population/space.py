"""Where the unknowns of a population fit start, and the coordinates in which a descent moves them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..formulas.expression import RUN, Expr, evaluate
from ..models.system import System
from ..noise.model import ScaleFamily
from ..noise.options import NOISE
from ..objectives.noise_levels import least_sigma
from ..objectives.samples import Samples
from ..optimize.space import ParameterSpace
from ..optimize.transform import Transform
from .marginal import MarginalLikelihood
from .options import ESTIMATION

Values = Mapping[str, float]


@dataclass(frozen=True)
class PopulationSpace:
    """That of the unknowns of `objective`, whose noise `is_relative` or not."""

    objective: MarginalLikelihood
    is_relative: bool

    def start(self, values: Values, number: int) -> np.ndarray:
        """The unknowns of the start with this `number`, with a guess for each that is not among the `values`."""
        layout, space = self.objective.layout, self.objective.shooting.space
        places, guesses = layout.places, np.zeros(len(layout.names))
        sigma = np.where(self._is_count | self.is_relative, 1.0, self.objective.samples.spread)
        guesses[places.typical] = space.centre[layout.free]
        guesses[places.levels] = [ESTIMATION.first_noise * sigma[columns].mean() for columns in self._level_columns]
        guesses[places.variances] = ESTIMATION.first_variations[number % len(ESTIMATION.first_variations)] ** 2
        p = np.array([values.get(name, guess) for name, guess in zip(layout.names, guesses, strict=True)])
        # A logarithm needs a value that is not zero.
        needs_size = self._keeps_sign & (p[places.typical] == 0)
        p[places.typical[needs_size]] = ESTIMATION.linear_share * space.size[layout.free[needs_size]]
        return p

    def transform(self, p: np.ndarray) -> Transform:
        """Logarithms, but that a variance can reach zero, and a value that need not keep its sign can change it."""
        layout, space = self.objective.layout, self.objective.shooting.space
        places, free, keeps_sign = layout.places, layout.free, self._keeps_sign
        knee, origin = np.ones(len(p)), np.zeros(len(p))
        lower, upper = np.full(len(p), -np.inf), np.full(len(p), np.inf)

        typical = p[places.typical]
        least = np.abs(typical) / ESTIMATION.reach
        linear_range = np.where(space.signed, 1.0, ESTIMATION.linear_share) * layout.units
        knee[places.typical] = np.where(keeps_sign, least, linear_range[free])
        origin[places.typical] = np.where(keeps_sign, 0.0, space.origin[free])
        lower[places.typical] = np.maximum(space.lower[free], np.where(keeps_sign & (typical > 0), least, -np.inf))
        upper[places.typical] = np.minimum(space.upper[free], np.where(keeps_sign & (typical < 0), -least, np.inf))

        least_noise = np.where(self._is_count, NOISE.resolution, least_sigma(self.objective.samples, self.is_relative))
        knee[places.levels] = lower[places.levels] = [least_noise[columns].min() for columns in self._level_columns]
        knee[places.variances], lower[places.variances] = ESTIMATION.linear_variation**2, 0.0
        return Transform(knee, lower, upper, origin)

    @cached_property
    def _keeps_sign(self) -> np.ndarray:
        """For each typical value."""
        layout = self.objective.layout
        return (layout.is_logarithmic | is_of_noise(layout.system))[layout.free]

    @cached_property
    def _is_count(self) -> np.ndarray:
        return np.array([not isinstance(law, ScaleFamily) for law in self.objective.error.laws])

    @cached_property
    def _level_columns(self) -> list[np.ndarray]:
        error = self.objective.error
        return [error.level == level for level in range(error.level_count)]


def is_of_noise(system: System) -> np.ndarray:
    """(C,) whether each parameter acts on the stated noise alone."""
    acting = {name for formula in system.formulas for name in formula.names}
    return ~np.isin(system.constant_names, list(acting))


def has_unlikely_sign(space: ParameterSpace, p: np.ndarray) -> bool:
    """Whether a parameter that is presumed positive is not. A covariate's exponent is as often negative."""
    return bool((space.presumed_positive & ~space.is_exponent & (p < 0)).any())


def units_at(samples: Samples, space: ParameterSpace, p: np.ndarray) -> np.ndarray:
    """(C,) the size of each parameter near `p`. One that is added to a formula as its effect has that formula's."""
    units = np.abs(p - space.origin)
    units = np.where(space.signed | space.is_exponent | (units == 0), np.maximum(units, space.size), units)
    in_each_run = np.tile(p, (len(samples.forcings), 1))
    for effect in samples.system.population.effects:
        if effect.name != effect.parameter:
            size = np.abs(first_values(samples, effect.formula, in_each_run)).mean() if effect.is_normal else 1.0
            units[space.names.index(effect.parameter)] = size
    return np.where(units > 0, units, 1.0)


def first_values(samples: Samples, formula: Expr, p: np.ndarray) -> np.ndarray:
    """(R,) a formula in the parameters `p` (R, C) and the inputs, at the start of each run."""
    names, values = (*samples.system.constant_names, *samples.system.inputs, RUN), []
    for run, (forcing, own) in enumerate(zip(samples.forcings, p, strict=True)):
        known = dict(zip(names, (*own, *forcing(forcing.t[:1])[0], run), strict=True))
        values.append(evaluate(formula, known, np))
    return np.array(values, float)
