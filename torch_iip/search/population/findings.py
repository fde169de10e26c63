"""The findings of a population fit: its estimates and errors, each run's curves, the residuals and the rivals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ...diagnostics import Diagnostic, by_severity
from ...inference.fit import Starts
from ...models.expansion import equation_lines, reaction_rates, term_table, written_lines
from ...optimize.options import COMPETING_MARGIN, DOUBTING_MARGIN
from ...population.errors import correlation_estimate, covariance_of, deviation_estimate, freedom_of
from ...population.estimation import PopulationOptimum
from ...population.residuals import individual_curves, weighted_residuals
from ..findings import Candidate, Curves, Findings, NoiseEstimate, StartCount
from ..parameter_checks import competing_optima, doubtful_optimum
from ..ranking import not_singled_out
from .checks import population_diagnostics
from .models import ScoredPopulation
from .record import PopulationFindings, ResidualTable, VariationEstimate


@np.errstate(all="ignore")
def population_findings(models: Sequence[ScoredPopulation], is_given: bool, candidates: Sequence[str] = ()) -> Findings:
    """For the first of the `models`, with the rest as its rivals. `candidates` are the covariates that were tried."""
    chosen, optimum = models[0], models[0].optimum
    layout, typical = optimum.layout, optimum.layout.places.typical
    covariance, table = covariance_of(optimum), _residual_table(optimum)
    errors, r2 = np.sqrt(covariance.diagonal()), _r2(optimum)
    scores = np.array([model.score - chosen.score for model in models])
    weights, starts = softmax(-scores / 2), _starts(optimum, errors[typical])
    shown = [_candidate(*each) for each in zip(models, scores.tolist(), weights.tolist(), strict=True)]
    diagnostics = [
        *population_diagnostics(optimum, errors, table, r2),
        *doubtful_optimum(starts),
        *competing_optima(chosen.system, starts),
        *_doubts(models, float(weights[0])),
    ]
    return Findings(
        p=chosen.p,
        free=layout.free,
        covariance=covariance[np.ix_(typical, typical)],
        scale=optimum.estimator.shooting.size,
        curves=[Curves(t, u, u_errors, y, y_errors, y) for t, u, u_errors, y, y_errors in individual_curves(optimum)],
        chosen=shown[0],
        rivals=[each for each in shown[1:] if each.score < COMPETING_MARGIN],
        ladder=sorted({each.size: each for each in reversed(shown)}.values(), key=lambda each: each.size),
        noise=_noise(optimum),
        outliers=[],
        diagnostics=by_severity(diagnostics),
        neg_log_likelihood=optimum.end.deviance / 2,
        starts=StartCount(starts.tried, starts.reached) if is_given else None,
        freedom=freedom_of(optimum),
        system=chosen.system,
        source=chosen.law.law.source if chosen.law else "",
        derived=tuple(chosen.law.derived.items()) if chosen.law else (),
        population=_record(chosen, covariance, table, candidates),
    )


def _record(
    model: ScoredPopulation, covariance: np.ndarray, table: ResidualTable, candidates: Sequence[str]
) -> PopulationFindings:
    optimum, layout = model.optimum, model.optimum.layout
    units, runs, names = layout.effect_units, optimum.evaluation.runs, [effect.name for effect in layout.effects]
    variation = {name: VariationEstimate(*deviation_estimate(optimum, covariance, k)) for k, name in enumerate(names)}
    correlations: dict[str, dict[str, VariationEstimate]] = {}
    for row, column in layout.pairs:
        estimate = VariationEstimate(*correlation_estimate(optimum, covariance, row, column))
        correlations.setdefault(names[column], {})[names[row]] = estimate
    covariates: dict[str, dict[str, float | dict[str, float]]] = {}
    for effect in model.covariates:
        covariates.setdefault(effect.dependence.name, {})[effect.dependence.covariate] = effect.reported(optimum.values)
    return PopulationFindings(
        method="Laplace's method" if optimum.objective.is_laplace else "FOCE with interaction",
        root=units[:, None] * layout.root(optimum.end.p),
        effects=units * runs.effects,
        spreads=np.outer(units, units) * runs.spread,
        variation=variation,
        correlations=correlations,
        covariates=covariates,
        candidates=tuple(dict.fromkeys(candidates)),
        scales=optimum.objective.error.scales(optimum.end.p[layout.places.levels]),
        count=len(optimum.end.p),
        residuals=table,
    )


def _residual_table(optimum: PopulationOptimum) -> ResidualTable:
    samples, finders = optimum.objective.samples, optimum.finders()
    typical = [
        finder.at(np.zeros_like(own.b)).terms for finder, own in zip(finders, optimum.evaluation.modes, strict=True)
    ]
    knot, side = samples.knot[samples.measured], samples.side[samples.measured]
    return ResidualTable(
        run=samples.run[knot],
        output=samples.observable[samples.measured],
        t=samples.knots[knot],
        value=samples.value[samples.measured],
        side=side,
        population=np.concatenate([terms.readings.values for terms in typical]),
        individual=_individual_predictions(optimum),
        weighted=np.where(side == 0, weighted_residuals(optimum), np.nan),
    )


def _individual_predictions(optimum: PopulationOptimum) -> np.ndarray:
    return np.concatenate([modes.terms.readings.values for modes in optimum.evaluation.modes])


def _r2(optimum: PopulationOptimum) -> np.ndarray:
    """(V,) that of the individual predictions, or NaN for a constant column."""
    samples = optimum.objective.samples
    values, predicted = samples.value[samples.measured], _individual_predictions(optimum)
    shares = []
    for output in range(len(samples.counts)):
        rows = ((samples.observable == output) & (samples.side == 0))[samples.measured]
        shares.append(1 - np.mean((predicted[rows] - values[rows]) ** 2) / values[rows].var())
    return np.where(np.isfinite(shares), shares, np.nan)


def _noise(optimum: PopulationOptimum) -> NoiseEstimate:
    samples = optimum.objective.samples
    squares = np.concatenate([modes.terms.sd for modes in optimum.evaluation.modes]) ** 2
    output = samples.observable[samples.measured]
    sigma = np.sqrt(np.bincount(output, squares) / np.bincount(output)).tolist()
    return NoiseEstimate(optimum.objective.error.kind, dict(zip(samples.system.output_names, sigma, strict=True)), {})


def _starts(optimum: PopulationOptimum, errors: np.ndarray) -> Starts:
    """Of the typical values alone."""
    objectives, layout, every_error = optimum.estimator.objectives, optimum.layout, np.zeros(len(optimum.layout.units))
    minima = tuple(replace(m, p=objectives[m.objective].layout.parameters(m.p)) for m in optimum.archive.minima)
    every_error[layout.free] = errors
    archive, p = replace(optimum.archive, minima=minima), layout.parameters(optimum.end.p)
    return Starts.of(archive, p, every_error, optimum.estimator.space, None, 0.0)


def _candidate(model: ScoredPopulation, score: float, weight: float) -> Candidate:
    system, p, free = model.system, model.p, model.optimum.layout.free
    shares = (share if math.isfinite(share) else None for share in _r2(model.optimum).tolist())
    return Candidate(
        equations=equation_lines(system, p),
        terms=term_table(system, p),
        size=len(free),
        score=score,
        weight=weight,
        r2=dict(zip(system.output_names, shares, strict=True)),
        reactions=reaction_rates(system, p, 0),
        law=model.name,
        form=written_lines(system),
        parameters={system.constant_names[index]: float(p[index]) for index in free},
    )


def _doubts(models: Sequence[ScoredPopulation], weight: float) -> Iterator[Diagnostic]:
    """A rival that only adds to the best casts doubt by its weight alone."""
    best, size = models[0], len(models[0].optimum.layout.free)
    close = (model for model in models[1:] if model.score < best.score + DOUBTING_MARGIN)
    if weight < 0.5 or any(len(model.optimum.layout.free) <= size for model in close):
        yield not_singled_out(weight)
