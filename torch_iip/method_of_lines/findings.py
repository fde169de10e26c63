"""What the fit of a written field concludes, as plain values from which its solution can be had again."""

from dataclasses import dataclass, replace

import numpy as np

from ..diagnostics import by_severity
from ..errors import InputError
from ..formulas.expression import symbol
from ..homotopy.path import Path
from ..inference.fit import Fit
from ..models.expansion import form_lines
from ..noise.laws import Counts
from ..objectives.noise_levels import NoiseLevels
from ..optimize.options import COMPETING_MARGIN
from ..search.findings import Candidate, Curves, Findings, NoiseEstimate, Outlier, StartCount
from ..search.ranking import Ranking, Scored
from .checks import field_diagnostics, noticed
from .discretisation import Discretisation
from .initial_profiles import Profiles
from .mesh import Mesh
from .method import FieldShootingSolver
from .optimum import FieldOptimum
from .options import FIELD_SAMPLES, REFINEMENT
from .problem import FieldProblem
from .refinement import Refinement
from .samples import FieldSamples
from .term_search import FoundModel


@dataclass(frozen=True, kw_only=True)
class FieldFindings(Findings):
    """Its `curves` have one more axis, after the time, for the `places`.

    Attributes:
        mesh, profiles, levels, weights: those of the final `FieldProblem`.
        root: times its transpose, the covariance of the unknowns of that problem once it is `loosened`.
        places: (X,) those that were measured, or evenly spaced ones if they are too many.
    """

    mesh: Mesh
    profiles: Profiles
    levels: NoiseLevels
    weights: np.ndarray
    root: np.ndarray
    places: np.ndarray

    def problem(self, path: Path) -> FieldProblem:
        system, interpolation = self.system or path.system, path.settings["interpolation"]
        samples = FieldSamples(system, self.free, path.observations, interpolation)
        return FieldProblem(Discretisation(samples, self.mesh), self.profiles, self.levels, self.weights)


@np.errstate(all="ignore")
def written_field_findings(path: Path) -> FieldFindings:
    if not isinstance(solver := path.solver, FieldShootingSolver):
        raise InputError("The path of a written field cannot be selected from once it has been saved. Fit it again.")
    fit, optimum = solver.fit, solver.fit.exact.fine
    problem, samples = optimum.changed(), optimum.problem.samples
    p = np.zeros(samples.searched.parameter_count)
    p[samples.used] = fit.p
    best = Scored(samples.searched, p, samples.used, 0.0)
    if solver.models:
        ranking, candidates = _searched(solver, best)
    else:
        assert fit.starts is not None
        others = sorted(fit.starts.competing, key=lambda each: each.behind)
        ranking = Ranking([best, *(best._replace(p=each.p, score=each.behind) for each in others)])
        candidates = [ranking.candidate(index) for index in range(len(ranking.models))]
    chosen = replace(candidates[0], r2=ranking.candidate(0, r2=optimum.r2).r2)
    candidates[0], outliers = chosen, _outliers(optimum)
    sizes = sorted({each.size for each in candidates}) if solver.models else [chosen.size]
    law = solver.models[0].law if solver.models else None
    places = spread_evenly(samples.x[samples.measured])
    return FieldFindings(
        p=p,
        free=samples.used,
        covariance=fit.covariance,
        scale=samples.spreads,
        curves=[_curves(problem, fit, run, places) for run in range(len(samples.starts))],
        chosen=chosen,
        rivals=[each for each in candidates[1:] if each.score < COMPETING_MARGIN],
        ladder=[next(each for each in candidates if each.size == size) for size in sizes],
        noise=_noise(fit),
        outliers=outliers,
        diagnostics=by_severity([*field_diagnostics(fit, outliers), *ranking.doubts(chosen, 0)]),
        neg_log_likelihood=fit.neg_log_likelihood,
        starts=StartCount(fit.starts.tried, fit.starts.reached) if fit.starts else None,
        noticed=tuple(noticed(fit)),
        freedom=fit.residuals.freedom,
        system=law.multiplied if law else None,
        source=law.law.source if law else "",
        derived=law.derived if law else (),
        mesh=problem.discrete.mesh,
        profiles=problem.profiles,
        levels=problem.noise,
        weights=problem.weights,
        root=fit.root,
        places=places,
    )


def _searched(solver: FieldShootingSolver, best: Scored) -> tuple[Ranking, list[Candidate]]:
    """The models of a search, of which the first has been refitted as `best`."""
    system, models = solver.system, solver.models

    def scored(model: FoundModel) -> Scored:
        return Scored(system, model.p, system.used(model.p), model.score)

    ranking, candidates = Ranking([scored(each) for each in models]), []
    for index, model in enumerate(models):
        candidate = ranking.candidate(index, None if index or model.law else best.p, model.optimum.r2)
        if model.law and (values := model.law.parameters(model.p) if index else best.p) is not None:
            named = Ranking([Scored(model.law.multiplied, values, np.arange(len(values)), 0.0)]).candidate(0)
            form = form_lines(replace(model.law.system, conditions=()))
            candidate = replace(candidate, law=model.law.law.name, form=form, parameters=named.parameters)
            candidate = replace(candidate, equations=named.equations, terms=named.terms)
        candidates.append(candidate)
    return ranking, candidates


def spread_evenly(values: np.ndarray) -> np.ndarray:
    """The distinct ones in order, or evenly spaced ones over their range if they are too many."""
    distinct = np.unique(values)
    if len(distinct) <= FIELD_SAMPLES.most_grid_points:
        return distinct
    return np.linspace(distinct[0], distinct[-1], FIELD_SAMPLES.most_grid_points)


def with_errors(
    problem: FieldProblem, parameters: np.ndarray, root: np.ndarray, run: int, t: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states and then the outputs (T, X, U + V) of a run, and their standard errors by the delta method."""
    loosened, system = problem.loosened, problem.samples.system
    p, formulas = loosened.unknowns(parameters), [*map(symbol, system.states), *(f for _, f in system.outputs)]
    units = loosened.space.within_signs(p).units(p)
    sampler = loosened.sampler(run, np.repeat(t, len(x)), np.tile(x, len(t)), formulas)
    read = loosened.read(sampler, run, p, units, REFINEMENT.rtol).reshape(len(t), len(x), len(formulas), -1)
    return read[..., 0], np.linalg.norm(read[..., 1:] @ np.nan_to_num(root / units[:, None]), axis=-1)


def _curves(problem: FieldProblem, fit: Fit[Refinement], run: int, places: np.ndarray) -> Curves:
    samples, states = problem.samples, len(problem.samples.system.states)
    t = spread_evenly(np.append(samples.starts[run], samples.t[samples.entry_run == run]))
    values, errors = with_errors(problem, fit.p, fit.root, run, t, places)
    outputs = values[..., states:]
    return Curves(t, values[..., :states], errors[..., :states], outputs, errors[..., states:], outputs)


def _noise(fit: Fit[Refinement]) -> NoiseEstimate:
    optimum, system = fit.exact.fine, fit.exact.fine.problem.samples.system
    kind = "stated" if len(system.stated_noise) == len(system.outputs) else optimum.problem.noise.kind
    if any(each.family == Counts.name for each in system.stated_noise):
        kind = "negative binomial" if optimum.misfit.has_own_parameters else "poisson"
    sigma = dict(zip(system.output_names, fit.residuals.sigma.tolist(), strict=True))
    correlation = fit.residuals.correlation
    return NoiseEstimate(kind, sigma, {}, fit.residuals.pattern.value, correlation.neighbours if correlation else 0.0)


def _outliers(optimum: FieldOptimum) -> list[Outlier]:
    samples, entries, outliers = optimum.problem.samples, optimum.problem.entries, []
    for position in np.flatnonzero(optimum.problem.weights[entries] < 0.5):
        entry = entries[position]
        run, column = int(samples.entry_run[entry]), samples.system.output_names[samples.observable[entry]]
        row, fitted = int(samples.row[entry] - samples.observations.first_rows[run]), float(optimum.predicted[position])
        outliers.append(Outlier(run, row, float(samples.t[entry]), column, float(samples.value[entry]), fitted))
    return outliers
