"""The result of a population fit: typical values, how the runs vary about them, and each run's own values."""

import math
import os
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ..dynamics.reports import RunReport
from ..inference.intervals import Intervals
from ..models.system import System
from ..objectives.samples import Samples
from ..population.space import first_values
from ..search.findings import Findings
from ..search.population.record import PopulationFindings, VariationEstimate
from . import storage
from .fitted_run import FittedRun
from .individuals import Individual, TypicalIntervals, population_of, under_effects
from .json_values import as_json_value
from .population_figures import (
    MOST_RUNS,
    check_figure,
    covariate_columns,
    covariate_path_figure,
    effects_figure,
    goodness_figure,
    runs_figure,
)
from .population_text import variation_table
from .section import Section
from .series_result import SeriesResult


class PopulationResult(SeriesResult):
    """A `Result` whose parameters vary between the runs.

    Its `parameters`, equations, simulations and exports are those of the typical run, and `of_run` gives those of one
    that was fitted. `neg_log_likelihood` is marginal, and `r2` is that of the individual predictions.
    """

    _typical_findings: Findings | None = None

    @property
    def variation(self) -> dict[str, float]:
        return {name: each.value for name, each in self._population.variation.items()}

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        both: dict[str, dict[str, float]] = {}
        for first, partners in self._population.correlations.items():
            for second, each in partners.items():
                both.setdefault(first, {})[second] = both.setdefault(second, {})[first] = each.value
        return both

    @property
    def covariates(self) -> dict[str, dict[str, Any]]:
        return self._population.covariates

    @property
    def shrinkage(self) -> dict[str, float]:
        seen = self._population.effects.std(0)
        return {
            name: float(1 - own / sd) if sd else 1.0
            for (name, sd), own in zip(self.variation.items(), seen, strict=True)
        }

    @cached_property
    def individuals(self) -> pd.DataFrame:
        path, system = self._fitted, self._system
        samples = Samples(system, path.observations, path.interpolation)
        p = under_effects(system, self._typical.p, self._population.effects)
        columns = {effect.name: first_values(samples, effect.formula, p) for effect in system.population.effects}
        for report in system.reports:
            reported = (
                RunReport(report, run.scenario, run.curves.t)(*run.split(run.values)) for run in self._individuals
            )
            columns[report.name] = np.array([each.value for each in reported])
        return pd.DataFrame(columns, pd.Index(path.observations.run_labels, name="run"))

    @property
    def residuals(self) -> pd.DataFrame:
        """A row for each measured value, with its predictions PRED and IPRED and its weighted residual CWRES."""
        table, observations = self._population.residuals, self.path.observations
        columns = {
            "run": np.array(observations.run_labels)[table.run],
            "time": table.t,
            "column": np.array(self._system.output_names)[table.output],
            "measured": table.value,
        }
        return pd.DataFrame(columns | {"PRED": table.population, "IPRED": table.individual, "CWRES": table.weighted})

    @cached_property
    def std_errors(self) -> dict[str, Any]:
        return super().std_errors | {name: each.error for name, each in self._variation_estimates.items()}

    @cached_property
    def intervals(self) -> dict[str, Any]:
        return super().intervals | {name: each.interval for name, each in self._variation_estimates.items()}

    @property
    def aic(self) -> float:
        return self._deviance + 2 * self._population.count

    @property
    def bic(self) -> float:
        return self._deviance + math.log(len(self._population.residuals.t)) * self._population.count

    def of_run(self, run: int | str) -> Self:
        chosen = super().of_run(run)
        assert chosen._run is not None
        vars(chosen).update(std_errors=self.std_errors, intervals=self.intervals, _typical_findings=self._typical)
        chosen._findings = self._individuals[chosen._run].findings
        return chosen

    def save(self, folder: str | os.PathLike[str]) -> None:
        storage.save(folder, self.path, self._typical)

    def to_dict(self) -> dict[str, Any]:
        population = {
            "estimates": {name: asdict(each) for name, each in self._variation_estimates.items()},
            "method": self._population.method,
            "runs": len(self.curves),
            "candidates": self._population.candidates,
            "objective": self._deviance - self._constant,
            "laws": {
                each.name: "normal" if each.is_normal else "log-normal" for each in self._system.population.effects
            },
            "shrinkage": self.shrinkage,
            "individuals": self.individuals.to_dict("index"),
        }
        return super().to_dict() | {"population": as_json_value(population)}

    def _sections(self) -> list[Section]:
        def section(name: str, title: str, caption: str, figure: Any) -> Section:
            return Section(name, title, caption, partial(figure, self._fitted, self._typical))

        limits = ", and triangles are limits" if self._population.residuals.side.any() else ""
        more = f" Only the first {MOST_RUNS} runs are shown." if len(self.curves) > MOST_RUNS else ""
        sections = [
            section(
                "fit",
                "Each run",
                f"Dots are data{limits}. The line is the run's own fit, with a 95% band. Grey crosses are what the "
                f"typical values predict for that run.{more}",
                runs_figure,
            ),
            section(
                "residuals",
                "Predictions and residuals",
                "A population prediction uses the typical values, and an individual one the run's own. Both should "
                "scatter evenly about the diagonal. The conditional weighted residuals should show no trend, and about "
                "95% of them should lie between the dotted lines.",
                goodness_figure,
            ),
            section(
                "check",
                "Visual predictive check",
                "The lines join the 10th, 50th and 90th percentiles of the data. Each band holds that percentile in "
                "95% of the studies that were simulated from the model, so a line should stay mostly inside its band. "
                "Values are scaled to the typical prediction of their time, to allow for doses and covariates.",
                check_figure,
            ),
        ]
        if self._population.candidates and len(self.path) > 1:
            caption = (
                "The search charges a penalty for each effect of a covariate, and alpha is its strength. As alpha "
                "falls, more effects enter. The answer is the model at the dashed line."
            )
            draw = partial(covariate_path_figure, self.path, self._typical)
            sections.append(Section("covariates", "How the covariates were chosen", caption, draw))
        if not self.variation:
            return sections
        if covariate_columns(self._fitted, self._typical):
            caption = (
                "Each dot is one run's random effect: how far it lies from what the model expects of it. A trend "
                "suggests a covariate that the model lacks, unless the shrinkage is high."
            )
            sections.append(section("effects", "Effects against covariates", caption, effects_figure))
        caption = (
            "A log-normal standard deviation of 0.3 means that runs differ by about 30%. Shrinkage is how far the "
            "runs' own values are drawn toward the typical one for lack of data. Above about 30%, they say little."
        )
        return [
            Section("variation", "Variation between runs", caption, table=variation_table(self.to_dict())),
            *sections,
        ]

    def _as_searched(self) -> tuple[System, np.ndarray]:
        return self._system, self._findings.p

    @property
    def _typical(self) -> Findings:
        """The findings, whichever run `of_run` has chosen."""
        return self._typical_findings or self._findings

    @property
    def _population(self) -> PopulationFindings:
        return population_of(self._findings)

    @property
    def _deviance(self) -> float:
        return 2 * (self._findings.neg_log_likelihood or 0.0)

    @property
    def _constant(self) -> float:
        """The part of the deviance that NONMEM's objective leaves out: log(2 pi) for each normal density."""
        table = self._population.residuals
        counted = {each.output for each in self._system.stated_noise if each.family == "counts"}
        is_normal = np.array([name not in counted for name in self._system.output_names])[table.output]
        return math.log(2 * math.pi) * np.count_nonzero(is_normal & (table.side == 0))

    @property
    def _variation_estimates(self) -> dict[str, VariationEstimate]:
        estimates = {f"sd({name})": each for name, each in self._population.variation.items()}
        for first, partners in self._population.correlations.items():
            estimates |= {f"corr({first}, {second})": each for second, each in partners.items()}
        return estimates

    @cached_property
    def _intervals(self) -> Intervals:
        system, findings = self._system, self._typical
        logarithmic = [effect.parameter for effect in system.population.effects if effect.is_logarithmic]
        keep_sign = np.isin(system.constant_names, logarithmic) | (system.bounds[0] == 0)
        return TypicalIntervals(
            values=findings.p[findings.free],
            covariance=findings.covariance,
            freedom=findings.freedom,
            bounds=system.bounds[:, findings.free],
            neg_log_likelihood=self._deviance / 2,
            profiling=_no_profiling,
            keep_sign=keep_sign[findings.free],
        )

    @cached_property
    def _runs(self) -> list[FittedRun]:
        return [FittedRun(self._fitted, self._typical, lambda: self._intervals, i) for i in range(len(self.curves))]

    @property
    def _individuals(self) -> list[FittedRun]:
        return [Individual.fitted(run) for run in self._runs]

    @property
    def _default_run(self) -> FittedRun:
        return Individual.new(self._runs[0]) if self._run is None else Individual.fitted(self._runs[self._run])


def _no_profiling() -> None:
    return None
