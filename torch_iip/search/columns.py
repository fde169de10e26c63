"""Tests on the measured columns, before any fit, for structure that suggests a class of model.

They find non-negative states, a column that is the derivative of another (by integral matching and an F test), a
conserved sum (by its variance), and turning points. docs/how-to/mechanisms.md states what is assumed from each.
"""

import itertools
import re
from collections.abc import Iterator

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from ..objectives.noise_levels import first_sigma
from ..objectives.samples import Samples
from .options import MODEL_CLASSES

_ANGLE = re.compile(
    r"(?i)(^|[_\W])(theta|phi|psi|angle|phase|rad|deg|degrees|radians|[\u03b8\u03c6\u03c8])(\d|[_\W]|$)"
)


def is_non_negative(values: np.ndarray, sigma: float) -> bool:
    """Whether the values go below zero by no more than their noise, `sigma`, explains."""
    allowance = min(MODEL_CLASSES.negative_sigmas * sigma, MODEL_CLASSES.negative_share * values.max())
    return bool(values.min() >= -allowance)


class Columns:
    """The states that are measured directly, at the rows that have them all.

    Attributes:
        runs: the times (T,) and the values (T, V) of each run that has a few such rows.
        sigma: (V,) their noise, which coarse sampling overstates.
    """

    def __init__(self, samples: Samples) -> None:
        system, outputs = samples.system, samples.source[~samples.hidden]
        self.names = tuple(itertools.compress(system.states, ~samples.hidden))
        self.sigma, self._samples, self.runs = first_sigma(samples, False)[outputs], samples, []
        self._whole = [samples.columns[output] for output in outputs]
        for series in zip(*(samples.series[output] for output in outputs), strict=True):
            t = series[0][0][np.all([np.isin(series[0][0], times) for times, _ in series], 0)]
            if len(t) >= MODEL_CLASSES.min_rows:
                self.runs.append((t, np.column_stack([values[np.isin(times, t)] for times, values in series])))

    def non_negative(self) -> tuple[str, ...]:
        """The states that go below zero by no more than noise, and are not named as angles."""
        labels = dict(zip(self._samples.observations.names, self._samples.observations.labels, strict=True))
        found = []
        for name, values, sigma in zip(self.names, self._whole, self.sigma, strict=True):
            if is_non_negative(values, sigma) and not _ANGLE.search(labels.get(name, name)):
                found.append(name)
        return tuple(found)

    def derivatives(self) -> Iterator[tuple[str, str]]:
        """Each (x, y) for which x changes by the integral of y, and neither the other columns nor a factor help."""
        changes, integrals, lag_time = [], [], self._samples.time_scale / 2
        for t, values in self.runs:
            # Rounding can put the last of these times beyond the last sample.
            times = np.arange(t[0], t[-1], max(lag_time, np.ptp(t) / len(t))).clip(max=t[-1])
            ends = np.unique(np.searchsorted(t, times))
            # A spline follows a coarse record closely, but swings wildly between uneven noisy samples.
            is_even = np.ptp(np.diff(t)) < np.diff(t).min()
            if is_even:
                area = CubicSpline(t, values).antiderivative()(t)
            else:
                area = cumulative_trapezoid(values, t, axis=0, initial=0)
            changes.append(np.diff(values[ends], axis=0))
            integrals.append(np.diff(np.column_stack([area, t])[ends], axis=0))
        if sum(map(len, changes)) < 2 * (len(self.names) + 2):
            return
        change, integral = np.concatenate(changes), np.concatenate(integrals)
        taken = set[int]()
        for x, y in itertools.permutations(range(len(self.names)), 2):
            total, missed = change[:, x] @ change[:, x], change[:, x] - integral[:, y]
            left = missed - integral @ np.linalg.lstsq(integral, missed)[0]
            regressors = integral.shape[1]
            by_chance = MODEL_CLASSES.derivative_f_statistic * regressors * (left @ left) / (len(left) - regressors)
            is_close = missed @ missed < MODEL_CLASSES.derivative_misfit * total
            is_complete = missed @ missed - left @ left < max(by_chance, MODEL_CLASSES.instrument_error * total)
            if is_close and is_complete and x not in taken:
                taken.add(x)
                yield self.names[x], self.names[y]

    def conserved(self, among: tuple[str, ...]) -> dict[str, int]:
        """The weights of the simplest sum of several of these columns that stays constant in each run, if any does."""
        places = [self.names.index(name) for name in among]
        if not self.runs or not 2 <= len(places) <= MODEL_CLASSES.max_columns_in_sum:
            return {}
        centred = np.concatenate([values - values.mean(0) for _, values in self.runs])[:, places]
        covariance = centred.T @ centred / (len(centred) - len(self.runs))
        for largest in (1, 2):
            weights = np.array([*itertools.product(range(largest + 1), repeat=len(places))])
            weights = weights[(weights.max(1) == largest) & ~weights[:, covariance.diagonal() == 0].any(1)]
            own, parts = ((weights @ covariance) * weights).sum(1), weights**2 @ covariance.diagonal()
            allowance = 1 + MODEL_CLASSES.conservation_allowance / np.sqrt(len(centred))
            noise = weights**2 @ self.sigma[places] ** 2 * allowance
            holds = own < np.clip(
                noise, MODEL_CLASSES.instrument_error * parts, MODEL_CLASSES.conservation_misfit * parts
            )
            if holds.any():
                best = weights[holds][(own / parts)[holds].argmin()]
                return {name: int(weight) for name, weight in zip(among, best, strict=True) if weight}
        return {}

    def turns_back(self) -> bool:
        """Whether the first column both rises and falls within a run, by far more than its noise."""
        for _, values in self.runs:
            x, width = values[:, 0], max(len(values) // MODEL_CLASSES.turn_windows, 1)
            x = np.convolve(x, np.ones(width) / width, "valid")
            rise, fall = (x - np.minimum.accumulate(x)).max(), (np.maximum.accumulate(x) - x).max()
            noise = MODEL_CLASSES.turn_sigmas * self.sigma[0] / np.sqrt(width)
            if min(rise, fall) > max(noise, MODEL_CLASSES.turn_share * np.ptp(x)):
                return True
        return False
