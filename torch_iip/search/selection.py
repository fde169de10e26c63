"""Model selection: choosing one model from a path, without knowing the truth.

Real data obey no model, and an exact constraint would then keep nearly every term. So each state's measurement noise
and process noise are also estimated by restricted maximum likelihood (Patterson and Thompson 1971, "Recovery of
inter-block information when block sizes are unequal", Biometrika 58), and the search is repeated under them. If that
scores better, by more than `log(samples) + states`, the residuals are not noise. (The exception is process noise that
would replace a whole equation whose residuals are white: a random walk can follow any short record.) Then:

- Each model on the Pareto front is refitted with the constraint exact, since a weak-constraint fit simulates badly. A
  tenth of each column's spread is added to its sigma, so that no column is fitted at the expense of another.
- The smallest model within 1% of each column's variance of the best one leads, and a diagnostic says so. It may not
  leave more than 100 times the misfit of the best, which protects small terms in nearly exact data.
- With inputs, the score of each model's own simulation decides instead. A machine's misfit is systematic, so the record
  counts as one value for each of its time scales, from 20 to 200. A model that diverges on inputs that swing half as
  widely again is out.
- The errors allow for the pattern.
- Competing models show their coefficients as fitted with the process noise.

The chosen model is refitted without the penalty and with the constraint exact. Standard errors come from the inverse
of that fit's quadratic. It is then simulated by the compiled solver, which shares no scheme with the fit. The grid is
halved until the two agree, and R² is that of the simulation.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..diagnostics import Code, Diagnostic, by_severity, diagnose
from ..homotopy.loop import Task
from ..homotopy.path import Path
from ..inference.fit import Fit, ResidualPattern
from ..objectives.multiple_shooting import MultipleShooting
from ..objectives.residual_covariance import Relaxation, assess, under_white_noise
from ..objectives.smoothed_solution import SmoothedSolution
from ..objectives.solution import Solution
from ..objectives.stated_noise import under_true_likelihood
from ..optimize.options import COMPETING_MARGIN
from .beam import Beam
from .checks import THRESHOLDS, common_diagnostics, estimation_diagnostics, search_diagnostics
from .design import discriminating_start
from .equivalence import is_equivalent
from .findings import Candidate, Curves, Ending, Findings, NoiseEstimate, Outlier, StartCount
from .method import GaussNewton, GaussNewtonSolver
from .offsets import simplest_offset
from .outcome import SearchOutcome
from .ranking import Ranking, Scored
from .score import best_by_simulation
from .weak.method import WeakForm, WeakFormSolver
from .weak.selection import field_findings


@dataclass(frozen=True)
class FindingsOptions:
    """What is worth keeping in the findings."""

    # A competing model of less weight would get only a handful of a forecast's draws.
    least_forecast_weight: float = 0.01
    # A value counts as an outlier once the robust loss has taken away more than half of its weight.
    outlier_weight: float = 0.5


_OPTIONS = FindingsOptions()


def select(path: Path, method: GaussNewton) -> Findings:
    """Refit the supports on `path` without their penalty, and weigh them by an information criterion.

    `method` says how to treat the noise if the path was not traced by the Gauss-Newton method itself.
    """
    solver = path.solver
    if not isinstance(solver, GaussNewtonSolver | WeakFormSolver):
        task = Task(path.system, path.observations, path.points[0].m, path.u0)
        # Each support starts from its least shrunken coefficients, which come last.
        seeds = {(point.p != 0).tobytes(): point.p for point in path.points}
        solver = WeakForm().start(task) if path.system.space else GaussNewtonSolver(method, task, [*seeds.values()])
        for _ in solver.prepare():
            pass
    # Poor models overflow when they are simulated, which their R^2 then shows.
    with np.errstate(all="ignore"):
        if isinstance(solver, WeakFormSolver):
            return field_findings(solver)
        if isinstance(solver.outcome, Fit):
            return _estimation_findings(solver.outcome)
        return replace(_search_findings(solver.outcome, solver.front), noticed=solver.noticed)


def _estimation_findings(fit: Fit[Solution]) -> Findings:
    solution, starts = fit.solution, fit.starts
    assert starts is not None
    ranking = Ranking([Scored(solution.system, p, fit.free, behind) for p, behind in [(fit.p, 0.0), *starts.competing]])
    ladder = {0: ranking.candidate(0, r2=solution.r2(solution.simulated))}
    findings = _findings(fit, ranking, ladder, 0, list(estimation_diagnostics(fit, starts)))
    return replace(findings, starts=StartCount(starts.tried, starts.reached))


def _search_findings(outcome: SearchOutcome, beam: Beam) -> Findings:
    objective, fits, leader = beam.objective, beam.fits, 0
    ranking = _ranking(outcome, beam)
    plain = {index: simplest_offset(objective, outcome.search.prior, fits[index]) for index in ranking.front(len(fits))}
    front = {index: SmoothedSolution.exact(objective, fit) for index, fit in plain.items()}
    if outcome.disturbed:
        leader = best_by_simulation(
            ranking,
            outcome.search.prior,
            {index: model for index, model in front.items() if model.estimate.cost < math.inf},
        )
    smoothed = front[leader] if isinstance(objective.grid, MultipleShooting) else front[leader].polished()
    exact, relaxed = under_true_likelihood(smoothed), None
    # Where the smoother only approximates the likelihood, its call for process noise is no evidence of a disturbance.
    if outcome.disturbed and exact is smoothed:
        loose = objective.minimise(plain[leader].u, plain[leader].p, plain[leader].free)
        gain = exact.objective.deviance(exact.estimate) - objective.deviance(loose)
        relaxed = Relaxation(SmoothedSolution(objective, loose), gain)
    fit = assess(exact, lambda: relaxed)
    shown = {**front, leader: fit.solution}
    ladder = {i: ranking.candidate(i, model.estimate.p, model.r2(model.simulated)) for i, model in shown.items()}
    own = np.isin(exact.estimate.free, smoothed.estimate.free)
    diagnostics = search_diagnostics(smoothed, outcome, fit.covariance[np.ix_(own, own)], fit.residuals.is_clear)
    findings = _findings(fit, ranking, ladder, leader, list(diagnostics))
    if leader == 0:
        findings = replace(findings, endings=(*findings.endings, *_competing_endings(beam, ranking)))
    # Nobody can set a latent state, and a new run leaves a lack of fit as it is.
    is_open = not (outcome.disturbed or outcome.search.prior.assumed.latent)
    if is_open and (start := discriminating_start(smoothed, ranking.challengers)):
        place = ", ".join(f"{name} = {value:g}" for name, value in start.items())
        advice = diagnose(Code.NEXT_RUN, f"A new run from {place} would best tell this model from the others.", start)
        findings = replace(findings, next_start=start, diagnostics=(*findings.diagnostics, advice))
    return findings


def _competing_endings(beam: Beam, ranking: Ranking) -> list[Ending]:
    """Where the models that have a say in a forecast, other than the best, end the last run."""
    endings = []
    for fit, weight in zip(beam.fits[1:], ranking.weights[1:], strict=False):
        if weight > _OPTIONS.least_forecast_weight:
            ending = _ending(under_white_noise(SmoothedSolution(beam.objective, fit)), weight)
            if np.isfinite(ending.root).all():
                endings.append(ending)
    return endings


def _ranking(outcome: SearchOutcome, beam: Beam) -> Ranking:
    score = partial(outcome.search.score, beam.objective)
    system, best = beam.objective.system, score(beam.best)
    models = [Scored(system, fit.p, fit.free, score(fit) - best) for fit in beam.fits]
    # A model on the Pareto front may have beaten the winner of the search.
    lowest = outcome.score + best - score(outcome.beam.best)
    # A model that loses under the winner's process and measurement noise may come close under its own.
    for other in outcome.competing:
        model = other._replace(score=max(other.score - lowest, 0.0))
        if (place := next((i for i, each in enumerate(models) if model.repeats(each)), None)) is None:
            models.append(model)
        elif model.score < models[place].score:
            models[place] = models[place]._replace(score=model.score)
    is_same = partial(is_equivalent, model=models[0], grid=beam.objective.grid, fitted=beam.best.u)
    return Ranking(
        [each.penalised(math.inf) if each.score < COMPETING_MARGIN and is_same(each) else each for each in models]
    )


def _findings(
    fit: Fit[Solution], ranking: Ranking, ladder: dict[int, Candidate], leader: int, own: Iterable[Diagnostic]
) -> Findings:
    solution, outliers = fit.solution, _outliers(fit.solution)
    diagnostics = [*common_diagnostics(fit, outliers), *own, *ranking.doubts(ladder[leader], leader)]
    return Findings(
        p=fit.p,
        free=fit.free,
        covariance=fit.covariance,
        scale=solution.objective.noise.scale,
        curves=_curves(solution, fit.residuals.variance),
        chosen=ladder[leader],
        rivals=ranking.rivals(leader),
        ladder=list(ladder.values()),
        noise=_noise(fit),
        outliers=outliers,
        diagnostics=by_severity(diagnostics),
        neg_log_likelihood=fit.neg_log_likelihood,
        freedom=fit.residuals.freedom,
        is_sensitive=solution.departure > THRESHOLDS.sigmas,
        endings=(_ending(fit, ladder[leader].weight if leader == 0 else 1.0),),
    )


def _disturbed(fit: Fit[Solution]) -> Solution | None:
    """The trajectory under process noise, if that is what explains the residuals."""
    return fit.relaxed if fit.residuals.pattern is ResidualPattern.DISTURBED and fit.residuals.is_explained else None


def _ending(fit: Fit[Solution], weight: float) -> Ending:
    """A disturbed system goes on from where it is, not from where its equations alone would have taken it."""
    last_state = (_disturbed(fit) or fit.solution).estimate.u[-1]
    return Ending(float(weight), fit.p, fit.free, last_state, fit.root)


def _noise(fit: Fit[Solution]) -> NoiseEstimate:
    system, correlation = fit.solution.system, fit.residuals.correlation
    sigma = dict(zip(system.output_names, fit.residuals.sigma.tolist(), strict=True))
    noise = NoiseEstimate(fit.solution.noise_kind, sigma, {}, fit.residuals.pattern.value)
    if correlation:
        noise = replace(noise, correlation=correlation.neighbours, correlation_time=correlation.time)
    if fit.relaxed:
        process = fit.relaxed.objective.noise.process
        noise = replace(noise, slack=dict(zip(system.states, process.tolist(), strict=True)))
    if disturbed := _disturbed(fit):
        objective = disturbed.objective
        rates = objective.noise.process * objective.state_noise[-1] / math.sqrt(objective.samples.local_step[-1])
        rates *= math.sqrt(disturbed.variance)
        noise = replace(noise, disturbance=dict(zip(system.states, rates.tolist(), strict=True)))
    return noise


def _outliers(exact: Solution) -> list[Outlier]:
    samples, grid = exact.samples, exact.objective.grid
    fitted = exact.objective.predictions(exact.estimate.u, exact.estimate.p)[grid.nodes, samples.observable]
    first_rows = samples.observations.first_rows
    outliers = []
    for i in np.flatnonzero(exact.estimate.robust_weights < _OPTIONS.outlier_weight):
        run, time = int(samples.run[samples.knot[i]]), float(samples.knots[samples.knot[i]])
        row, column = int(samples.row[i] - first_rows[run]), samples.system.output_names[samples.observable[i]]
        outliers.append(Outlier(run, row, time, column, float(samples.value[i]), float(fitted[i])))
    return outliers


def _curves(exact: Solution, variance: float) -> list[Curves]:
    objective, fit, columns = exact.objective, exact.estimate, len(exact.system.outputs)
    outputs, simulated = (objective.predictions(u, fit.p)[:, :columns] for u in (fit.u, exact.simulated))
    state_errors, output_errors = exact.curve_errors(variance)
    arrays = (objective.grid.t, fit.u, state_errors, outputs, output_errors, simulated)
    return [Curves(*(array[nodes] for array in arrays)) for nodes in objective.grid.runs]
