"""The runs of a population as a prediction needs them: one that was fitted, or a new one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..inference.intervals import Intervals
from ..models.system import System
from ..noise.laws import Counts
from ..noise.model import NoiseModel
from ..objectives.noise_models import noise_model
from ..search.findings import Findings
from ..search.population.record import PopulationFindings
from .fitted_run import FittedRun
from .randomness import Randomness


def population_of(findings: Findings) -> PopulationFindings:
    assert findings.population is not None
    return findings.population


def under_effects(system: System, p: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """(..., C) the parameters of runs with these random `effects` (..., K), whose typical values are `p` (..., C)."""
    p = np.broadcast_to(p, (*effects.shape[:-1], p.shape[-1])).copy()
    for k, effect in enumerate(system.population.effects):
        index = system.constant_names.index(effect.parameter)
        if effect.is_logarithmic:
            p[..., index] *= np.exp(effects[..., k])
        else:
            p[..., index] += effects[..., k]
    return p


@dataclass(frozen=True, kw_only=True)
class TypicalIntervals(Intervals):
    """Wald's intervals, which are in the logarithm for the estimates that `keep_sign` (P,)."""

    keep_sign: np.ndarray

    @cached_property
    @np.errstate(all="ignore")
    def ends(self) -> np.ndarray:
        values, reach = self.values[:, None], self._quantile * self.errors[:, None] * np.array([-1, 1])
        in_logarithm = values * np.exp(reach / values)
        # Past a factor of a thousand, an end says only that the data leave it open.
        in_logarithm = np.where(reach / values > np.log(1e3), np.sign(values) * np.inf, in_logarithm)
        ends = np.where(self.keep_sign[:, None] & (values != 0), in_logarithm, values + reach)
        return np.clip(ends, *self.bounds[..., None])


@dataclass(frozen=True)
class Individual(FittedRun):
    """A run whose random effects have the covariance `spread` (K, K) about those that its findings hold.

    Its estimates are all of the system's parameters.

    Attributes:
        is_new: whether it shares the errors of the typical values. Those of a fitted run are in its spread.
    """

    spread: np.ndarray
    is_new: bool = False

    @classmethod
    def fitted(cls, run: FittedRun) -> "Individual":
        population = population_of(run.findings)
        p = under_effects(run.path.system, run.findings.p, population.effects[run.index])
        return cls(run.path, replace(run.findings, p=p), run.intervals, run.index, population.spreads[run.index])

    @classmethod
    def new(cls, run: FittedRun) -> "Individual":
        root = population_of(run.findings).root
        return cls(run.path, run.findings, run.intervals, run.index, root @ root.T, is_new=True)

    @cached_property
    def values(self) -> np.ndarray:
        return self.findings.p

    @cached_property
    def randomness(self) -> Randomness:
        return PopulationRandomness(self.path, self.findings)

    def split(self, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return estimates, self.curves.states[0].copy()

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        p = np.tile(self.findings.p, (count, 1))
        if self.is_new or not len(self.spread):
            typical = FittedRun(self.path, self.findings, self.intervals, self.index)
            p[:, self.findings.free] = typical.drawn(count, rng)
        if not len(self.spread):
            return p
        effects = rng.multivariate_normal(np.zeros(len(self.spread)), self.spread, count, "ignore", method="eigh")
        return under_effects(self.path.system, p, effects)


class PopulationRandomness(Randomness):
    """The noise of a population is known from all of its values, however few the runs are."""

    def spread(self, rng: np.random.Generator) -> float:
        return 1.0

    @cached_property
    def laws(self) -> list[NoiseModel]:
        system, kind = self.path.system, self.findings.noise.kind
        stated = {each.output: each for each in system.stated_noise}
        laws = [noise_model(stated.get(name), kind == "relative") for name in system.output_names]
        dispersions = population_of(self.findings).scales ** 2 * (kind == "negative binomial")
        return [Counts(each) if isinstance(law, Counts) else law for law, each in zip(laws, dispersions, strict=True)]
