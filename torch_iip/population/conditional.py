"""The likelihood of each run's data, given that run's own parameters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..integrate.solver import Accuracy
from ..meter import charge
from ..noise.laws import Counts, Overdispersed
from ..noise.model import NoiseModel, ScaleFamily
from ..noise.wrappers import Censored
from ..objectives.noise_levels import NoiseLevels
from ..objectives.noise_models import least_stated, noise_model
from ..objectives.samples import Samples
from .cohort import Cohort, Readings
from .layout import PopulationLayout

# What the interpreter spends on one evaluation, in the operations that `meter.py` counts.
_OVERHEAD = 1e5
# The level of a column whose noise has none to estimate.
NO_LEVEL = -1


@dataclass(frozen=True)
class ResidualError:
    """The noise of each of the V measured columns. Its scale is the stated one, times the known factor and the level.

    Attributes:
        kind: what a result calls it.
        level: (V,) the index of each column's estimated level, or `NO_LEVEL`.
        known: (V,)
    """

    kind: str
    laws: tuple[NoiseModel, ...]
    level: np.ndarray
    known: np.ndarray

    @classmethod
    def candidates(cls, samples: Samples, noise: NoiseLevels) -> Iterator["ResidualError"]:
        """The one that `noise` and the system describe. Counts may be overdispersed or not, which makes two."""
        system = samples.system
        stated = [{each.output: each for each in system.stated_noise}.get(name) for name in system.output_names]
        laws = [noise_model(each, noise.relative) for each in stated]
        is_open = np.array([each is None for each in stated])
        is_count = np.array([isinstance(law, Counts) for law in laws])
        known = np.where(is_open & noise.is_given, noise.sigma, 1.0)
        has_level = is_open & (not noise.is_given)
        level = np.where(has_level, 0 if noise.estimate == "common" else np.cumsum(has_level) - 1, NO_LEVEL)
        if not is_count.any():
            yield cls(noise.kind if is_open.any() else "stated", tuple(laws), level, known)
            return
        yield cls("poisson", tuple(Counts(0.0) if isinstance(law, Counts) else law for law in laws), level, known)
        overdispersed = tuple(Overdispersed() if isinstance(law, Counts) else law for law in laws)
        yield cls("negative binomial", overdispersed, np.where(is_count, level.max() + is_count.cumsum(), level), known)

    @property
    def level_count(self) -> int:
        return int(self.level.max()) + 1

    def scales(self, levels: np.ndarray) -> np.ndarray:
        """(..., V) the factor on each column's stated scale, under these `levels` (..., G)."""
        return self.known * np.concatenate([levels, np.ones((*levels.shape[:-1], 1))], -1)[..., self.level]


@dataclass(frozen=True)
class RunTerms:
    """Half the deviance of R runs at some `coordinates` (R, Q), with derivatives in those.

    Fisher's information is the sum over the n data of the squares of their `rows` and their `scale_rows`.

    Attributes:
        value: (R,) infinite for a run that has no solution.
        gradient: (R, Q)
        residuals: (n,) the working residuals.
        rows, scale_rows: (n, Q) for the predictions, and for the scales of the noise.
        sums: (R, n) the matrix that adds up the data of each run.
    """

    coordinates: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    readings: Readings
    residuals: np.ndarray
    sd: np.ndarray
    rows: np.ndarray
    scale_rows: np.ndarray
    sums: csr_array

    def summed(self, values: np.ndarray) -> np.ndarray:
        """(R, ...) from (n, ...)."""
        return (self.sums @ values.reshape(len(values), -1)).reshape(len(self.value), *values.shape[1:])

    def information(self, among: np.ndarray) -> np.ndarray:
        """(R, K, K) Fisher's, in the coordinates `among` (K,)."""
        rows, scale_rows = self.rows[:, among], self.scale_rows[:, among]
        return self.summed(rows[:, :, None] * rows[:, None] + scale_rows[:, :, None] * scale_rows[:, None])


@dataclass(frozen=True)
class ConditionalLikelihood:
    """That of the `data` of one cohort, whose typical values have these `signs` (C,)."""

    data: "CohortData"
    layout: PopulationLayout
    signs: np.ndarray
    accuracy: Accuracy

    @property
    def cohort(self) -> Cohort:
        return self.data.cohort

    def __call__(self, coordinates: np.ndarray, readings: Readings | None = None) -> RunTerms:
        """At `coordinates` (R, Q). Any `readings` are those at coordinates that differ only in the levels."""
        data, count = self.data, len(self.signs)
        if readings is None:
            readings = self.cohort.read(*self.layout.at(coordinates, self.signs), self.accuracy)
        charge(_OVERHEAD + 20 * len(data.observed) * coordinates.shape[1])
        scale, stated = self.scale(coordinates, readings), np.hypot(readings.scales, data.least_stated)
        deviances, residuals, derivatives, scale_scores, scale_roots, sd = np.empty((6, len(scale)))
        for law, own in data.blocks:
            part = law.contribution(readings.values[own], data.observed[own], scale[own], np.ones(len(own)))
            deviances[own], residuals[own], derivatives[own] = part.deviances, part.residuals, part.derivatives
            scale_scores[own], sd[own] = part.scale_residuals * part.scale_derivatives, part.sd
            # FOCE takes the expected information in the scale, and not the one that suits a step of least squares.
            is_plain = isinstance(law, ScaleFamily) and law.has_density
            scale_roots[own] = np.sqrt(2) if is_plain else part.scale_derivatives

        rows, of_log_scale = np.zeros((2, len(scale), coordinates.shape[1]))
        rows[:, :count] = derivatives[:, None] * readings.jacobian
        of_log_scale[:, :count] = (readings.scales / stated**2)[:, None] * readings.scale_jacobian
        of_log_scale[:, count:] = data.has_level
        value = data.sums @ deviances / 2
        gradient = data.sums @ (residuals[:, None] * rows + scale_scores[:, None] * of_log_scale)
        is_lost = ~np.isfinite(value + np.square(gradient).sum(1))
        scale_rows = scale_roots[:, None] * of_log_scale
        if is_lost.any():
            value[is_lost], gradient[is_lost] = np.inf, 0.0
            rows[is_lost[self.cohort.run]] = scale_rows[is_lost[self.cohort.run]] = 0.0
        return RunTerms(coordinates, value, gradient, readings, residuals, sd, rows, scale_rows, data.sums)

    def scale(self, coordinates: np.ndarray, readings: Readings) -> np.ndarray:
        """(n,) that of each datum's noise."""
        factors = self.data.error.scales(np.exp(coordinates[:, len(self.signs) :]))
        return np.hypot(readings.scales, self.data.least_stated) * factors[self.cohort.run, self.data.output]


class CohortData:
    """The n measured values of a `cohort`, and the law of each under the residual `error`."""

    def __init__(self, cohort: Cohort, error: ResidualError) -> None:
        self.cohort, self.error = cohort, error
        samples, entries = cohort.samples, cohort.entries
        self.observed, self.output, side = samples.value[entries], samples.observable[entries], samples.side[entries]
        self.least_stated = least_stated(samples)[entries]
        self.has_level = error.level[self.output, None] == np.arange(error.level_count)
        places = cohort.run, np.arange(len(entries))
        self.sums = csr_array((np.ones(len(entries)), places), (len(cohort.runs), len(entries)))
        self.blocks: list[tuple[NoiseModel, np.ndarray]] = []
        for output, law in enumerate(error.laws):
            self.blocks.append((law, np.flatnonzero((self.output == output) & (side == 0))))
            if len(censored := np.flatnonzero((self.output == output) & (side != 0))):
                assert isinstance(law, ScaleFamily)
                self.blocks.append((Censored(law, side[censored]), censored))
