"""The visual predictive check: quantiles of the data over time, beside those of studies simulated from the fit.

Runs differ in their doses and covariates, which would blur the quantiles. So each value is scaled by the median typical
prediction of its span of time over its own, where those are positive. That is the prediction correction of Bergstrand,
Hooker, Wallin and Karlsson (AAPS Journal 13, 2011).
"""

from dataclasses import dataclass

import numpy as np

from ..homotopy.path import Path
from ..integrate.experiment import CompiledSystem
from ..integrate.solver import Accuracy
from ..objectives.samples import Samples
from ..population.cohort import Cohort
from ..search.findings import Findings
from .individuals import PopulationRandomness, population_of, under_effects

LEVELS = (0.1, 0.5, 0.9)
_STUDIES, _MOST_SPANS, _FEWEST_IN_A_SPAN = 200, 10, 10
_ACCURACY = Accuracy(1e-5)


@dataclass(frozen=True)
class PredictiveCheck:
    """For one column, in B spans of time, at the three `LEVELS`.

    Attributes:
        t, values: (n,) its data, corrected.
        centres: (B,) the median time of each span.
        observed: (3, B) the quantiles of the data.
        simulated: (2, 3, B) the ends of the range that holds each quantile in 95% of the simulated studies.
    """

    t: np.ndarray
    values: np.ndarray
    centres: np.ndarray
    observed: np.ndarray
    simulated: np.ndarray


@np.errstate(all="ignore")
def predictive_checks(path: Path, findings: Findings) -> list[PredictiveCheck]:
    """One for each column."""
    table, studies, checks = population_of(findings).residuals, _studies(path, findings), []
    for output in range(len(path.system.outputs)):
        rows = table.output == output
        t, values, simulated, typical = table.t[rows], table.value[rows], studies[:, rows], table.population[rows]
        # What lies beyond a limit of quantification is seen at that limit, in the simulations too.
        sides = table.side[rows]
        simulated = simulated.clip(values[sides < 0].max(initial=-np.inf), values[sides > 0].min(initial=np.inf))
        count = int(np.clip(len(t) // _FEWEST_IN_A_SPAN, 1, _MOST_SPANS))
        span = np.searchsorted(np.unique(np.quantile(t, np.linspace(0, 1, count + 1)[1:-1])), t)
        spans, factor = [span == each for each in np.unique(span)], np.ones(len(t))
        for own in (each for each in spans if (typical[each] > 0).all()):
            factor[own] = np.median(typical[own]) / typical[own]
        observed = np.transpose([np.quantile((factor * values)[own], LEVELS) for own in spans])
        quantiles = np.stack([np.nanquantile((factor * simulated)[:, own], LEVELS, 1) for own in spans], -1)
        centres = np.array([np.median(t[own]) for own in spans])
        checks.append(
            PredictiveCheck(t, factor * values, centres, observed, np.nanquantile(quantiles, (0.025, 0.975), 1))
        )
    return checks


def _studies(path: Path, findings: Findings) -> np.ndarray:
    """(studies, n) new values for the same design, from new runs."""
    system, population, rng = path.system, population_of(findings), np.random.default_rng(0)
    samples = Samples(system, path.observations, path.interpolation)
    cohort = Cohort(samples, CompiledSystem(system), findings.scale, range(len(samples.forcings)))
    laws, output = PopulationRandomness(path, findings).laws, population.residuals.output
    studies = np.empty((_STUDIES, len(output)))
    for study in studies:
        p = under_effects(system, findings.p, rng.standard_normal(population.effects.shape) @ population.root.T)
        readings = cohort.read(p, np.zeros_like(p), _ACCURACY)
        for index, law in enumerate(laws):
            rows = output == index
            study[rows] = law.sample(
                readings.values[rows], population.scales[index] * np.abs(readings.scales[rows]), rng
            )
    return studies
