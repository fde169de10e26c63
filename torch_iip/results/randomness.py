"""What a new measurement adds to the solution of a model: the disturbances of the system, and the noise."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..dynamics.scenario import Impulses, Scenario
from ..formulas.expression import Expr, number, substitute
from ..homotopy.path import Path
from ..noise.model import NoiseModel
from ..objectives.noise_models import noise_model
from ..search.findings import Findings

# The process noise of one draw comes in at most so many impulses.
_MOST_IMPULSES = 2_000


@dataclass(frozen=True)
class Randomness:
    """As the fit has found it. Each deviation of a draw is multiplied by that draw's `spread`."""

    path: Path
    findings: Findings

    def spread(self, rng: np.random.Generator) -> float:
        """A random factor, since the level of the noise is itself uncertain."""
        freedom = self.findings.freedom
        return math.sqrt(freedom / rng.chisquare(freedom)) if freedom < math.inf else 1.0

    def disturbances(self, start: float, end: float, spread: float, rng: np.random.Generator) -> Impulses | None:
        rates, run = np.array([*self.findings.noise.disturbance.values()]), self.path.observations.runs[-1]
        if not rates.any() or (length := end - start) <= 0:
            return None
        count = min(math.ceil(2 * length * len(run.t) / (np.ptp(run.t) or length)), _MOST_IMPULSES)
        times = start + length * (np.arange(count) + 0.5) / count
        return Impulses(times, spread * rates * math.sqrt(length / count) * rng.standard_normal((count, len(rates))))

    def scales(self, scenario: Scenario, p: np.ndarray, t: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(T, V) the scale of each column's noise at the times `t` (T,), where the states are `u` (T, U)."""
        return scenario.read(self._scale_formulas, p, t, u)

    def measured(self, columns: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(T, V) new measurements of the `columns` (T, V)."""
        samples = [law.sample(columns[:, v], scales[:, v], rng) for v, law in enumerate(self.laws)]
        return np.column_stack(samples)

    @cached_property
    def _scale_formulas(self) -> list[Expr]:
        """A column of deviations keeps its median."""
        system, columns = self.path.system, self.path.observations.by_name()
        medians = {name: number(np.nanmedian(columns[name])) for name in system.noise_columns}
        stated = {each.output: substitute(each.sd, medians) for each in system.stated_noise}
        return [stated.get(name) or number(self.findings.noise.sigma[name]) for name in system.output_names]

    @cached_property
    def laws(self) -> list[NoiseModel]:
        """That of each column, with any parameters of its own as the fit had them."""
        system, observations, laws = self.path.system, self.path.observations, []
        stated = {each.output: each for each in system.stated_noise}
        is_relative = self.findings.noise.kind == "relative"
        for v, name in enumerate(system.output_names):
            pairs = zip(observations.runs, self.findings.curves, strict=True)
            fitted = np.concatenate([np.interp(run.t, curve.t, curve.outputs[:, v]) for run, curve in pairs])
            seen = ~np.isnan(observed := observations.by_name()[name])
            laws.append(noise_model(stated.get(name), is_relative).estimated(fitted[seen], observed[seen]))
        return laws
