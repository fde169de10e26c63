"""Outliers that hide by pulling a fit toward themselves, as they do in a short record or at its ends.

Each value is judged by its externally studentised residual: what the fit gains without it, against the scatter that
then remains, with Bonferroni's allowance for having picked the worst (Cook and Weisberg, Residuals and Influence in
Regression, 1982, section 2.2). The linearised fit names the suspects, and a refit without each one decides.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import orth
from scipy.special import stdtr

from ..noise.likelihood import Misfit
from ..noise.options import NOISE
from ..noise.runs import runs_probability
from ..optimize.trust_region import Iterate
from .noise_levels import NoiseLevels
from .options import DELETION, PATTERN, SHOOTING
from .single_shooting import SingleShooting


@dataclass(frozen=True)
class Influence:
    """That of each value on the fit `end` of `shooting`, under this `noise` and these `weights` of the entries.

    An index is a place in `shooting.entries`.
    """

    shooting: SingleShooting
    end: Iterate
    noise: NoiseLevels
    weights: np.ndarray

    def suspects(self) -> list[int]:
        """The values that are worth a refit without them."""
        leverage, squares = self._leverage, np.square(self.end.residuals[: len(self._group)]) * self._is_counted
        gains = squares / np.maximum(1 - leverage, 1e-6)
        remaining = np.maximum(np.bincount(self._group, squares)[self._group] - gains, 1e-12)
        freedom = self._freedom - 1
        sizes = np.sqrt(np.where(freedom >= DELETION.least_freedom, freedom * gains / remaining, 0.0))
        worst, suspects = int(sizes.argmax()), []
        if self._chance(sizes[worst], freedom[worst]) < DELETION.suspect_level:
            suspects.append(worst)
        # A fit that bends to meet one value leaves it no residual, and leaves a pattern in the others.
        strongest = int((leverage * self._is_counted).argmax())
        if leverage[strongest] > DELETION.high_leverage and strongest not in suspects and self.has_runs:
            suspects.append(strongest)
        return [index for index in suspects if not self._is_on_the_way(index)]

    def clears(self, index: int, before: Iterate) -> bool:
        """Whether the value at `index`, which this fit leaves out and the fit `before` did not, is an outlier."""
        assert isinstance(before.evaluation, Misfit)
        assert isinstance(self.end.evaluation, Misfit)
        freedom, sd = self._freedom[index], self.end.evaluation.sd[index]
        count = np.count_nonzero(self._is_counted & (self._group == self._group[index]))
        ratio = (before.evaluation.sd[index] / sd) ** 2 * (count + 1) / max(count, 1)
        if freedom < DELETION.least_freedom or not ratio > 1:
            return False
        size, samples, entry = np.sqrt(freedom * (ratio - 1)), self.shooting.samples, self.shooting.entries[index]
        predicted = self.shooting.predict(self.end.p, self.end.units, SHOOTING.rough_rtol).values[index]
        value = samples.value[entry]
        factor = max(abs(value / predicted), abs(predicted / value))
        least, most = DELETION.slipped_factors
        if value * predicted > 0 and least < factor < most and abs(value - predicted) > NOISE.outlier * sd:
            return 2 * stdtr(freedom, -size) < DELETION.slipped_level and self._runs_probability > PATTERN.runs_level
        if self.has_runs:
            return False
        extent = np.ptp(samples.columns[samples.observable[entry]])
        is_large = abs(value - predicted) > DELETION.least_share_of_range * extent or factor > DELETION.least_factor
        return is_large and size > DELETION.least_residual and self._chance(size, freedom) < DELETION.level

    def _is_on_the_way(self, index: int) -> bool:
        """Whether a value lies between its neighbours in time, where a slight delay would explain any miss."""
        samples, entry = self.shooting.samples, self.shooting.entries[index]
        knot = samples.knot[entry]
        t, values = samples.series[samples.observable[entry]][samples.run[knot]]
        before, after = values[t < samples.knots[knot]], values[t > samples.knots[knot]]
        if not (len(before) and len(after)):
            return False
        return bool(min(before[-1], after[0]) <= samples.value[entry] <= max(before[-1], after[0]))

    @property
    def has_runs(self) -> bool:
        is_short = self.shooting.samples.count < PATTERN.fewest_to_judge
        return self._runs_probability < (DELETION.runs_level if is_short else PATTERN.runs_level)

    @cached_property
    def _runs_probability(self) -> float:
        samples, entries = self.shooting.samples, self.shooting.entries
        residuals, basis = np.zeros(len(samples.value)), np.zeros((len(samples.value), self._basis.shape[1]))
        residuals[entries], basis[entries] = self.end.residuals[: len(entries)] * self._is_counted, self._basis
        return runs_probability(samples.serial_order, residuals, basis)

    def _chance(self, size: float, freedom: float) -> float:
        """That of a residual so large somewhere in the data."""
        return float(2 * stdtr(max(freedom, 1.0), -size) * np.count_nonzero(self._is_counted))

    @cached_property
    def _is_counted(self) -> np.ndarray:
        return (self.shooting.samples.measured & (self.weights > 0))[self.shooting.entries]

    @cached_property
    def _group(self) -> np.ndarray:
        """Which values share a level of noise."""
        observable = self.shooting.samples.observable[self.shooting.entries]
        return observable if self.noise.estimate == "each" else np.zeros_like(observable)

    @cached_property
    def _basis(self) -> np.ndarray:
        jacobian = self.end.jacobian[: len(self._group)]
        return orth(jacobian / np.linalg.norm(jacobian, axis=0).clip(1e-150))

    @cached_property
    def _leverage(self) -> np.ndarray:
        return np.square(self._basis).sum(1)

    @cached_property
    def _freedom(self) -> np.ndarray:
        """The degrees of freedom of each value's group."""
        return np.bincount(self._group, (1 - self._leverage) * self._is_counted)[self._group]
