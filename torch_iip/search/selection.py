"""Model selection: choosing one model from a path and the named laws, without knowing the truth.

The search's own criterion decides among its models when the best leaves many white residuals. Otherwise, and against
any named law, they are scored anew by `comparison.py`. A chaotic record defeats the single shooting which that needs.
There the smallest model leads whose fitted trajectory follows the data about as well as any.

The chosen model is refitted without the penalty and with the constraint exact, and its errors are those of that fit.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ..diagnostics import Code, Diagnostic, by_severity, diagnose, is_confident
from ..errors import NumericalError
from ..homotopy.loop import Task
from ..homotopy.path import Path
from ..inference.fit import Fit, ResidualPattern
from ..laws.multiplied import multiplied_out
from ..models.expansion import equation_lines
from ..objectives.data_misfit import JointEstimate
from ..objectives.multiple_shooting import MultipleShooting
from ..objectives.ode_space import origins
from ..objectives.residual_covariance import Relaxation, assess
from ..objectives.smoothed_solution import SmoothedSolution
from ..objectives.solution import Solution
from ..objectives.stated_noise import under_true_likelihood
from ..optimize.options import COMPETING_MARGIN
from .beam import Beam
from .check_thresholds import THRESHOLDS
from .checks import (
    common_diagnostics,
    estimation_diagnostics,
    law_diagnostics,
    search_diagnostics,
)
from .comparison import Comparison, as_reported, compare
from .contenders import Contender
from .design import discriminating_start
from .endings import disturbed_solution, endings
from .equivalence import is_equivalent
from .findings import Candidate, Curves, Findings, NoiseEstimate, Outlier, StartCount
from .fit_checks import as_good_as_a_walk
from .method import GaussNewton, GaussNewtonSolver
from .offsets import simplest_offset
from .options import CONTENDERS
from .outcome import SearchOutcome
from .parameter_checks import competing_optima
from .population.findings import population_findings
from .population.laws import has_varying_parameter, population_laws
from .population.method import PopulationSolver
from .ranking import Ranking, Scored
from .score import smallest_adequate
from .weak.method import WeakForm, WeakFormSolver
from .weak.selection import field_findings


@dataclass(frozen=True)
class FindingsOptions:
    """What is worth keeping in the findings."""

    # A value counts as an outlier once the robust loss has taken away more than half of its weight.
    outlier_weight: float = 0.5
    # A population may leave this many times the misfit of a model whose runs have free values, which overfits.
    population_misfit: float = 2.0


_OPTIONS = FindingsOptions()


def select(path: Path, method: GaussNewton) -> Findings:
    """Refit the supports on `path` without their penalty, and weigh them by an information criterion.

    `method` says how to treat the noise if the path was not traced by the Gauss-Newton method itself.
    """
    solver = path.solver
    if not isinstance(solver, GaussNewtonSolver | WeakFormSolver | PopulationSolver):
        task = Task(path.system, path.observations, path.points[0].m, path.u0)
        # Each support starts from its least shrunken coefficients, which come last.
        seeds = {(point.p != 0).tobytes(): point.p for point in path.points}
        if path.system.space or path.system.population:
            solver = (WeakForm() if path.system.space else method).start(task)
        else:
            solver = GaussNewtonSolver(method, task, [*seeds.values()])
        for _ in solver.prepare():
            pass
    # Poor models overflow when they are simulated, which their R^2 then shows.
    with np.errstate(all="ignore"):
        if isinstance(solver, WeakFormSolver):
            return field_findings(solver)
        if isinstance(solver, PopulationSolver):
            tried = [effect.dependence.covariate for effect in solver.candidates]
            return population_findings(solver.models, solver.is_given, tried)
        if not isinstance(solver.outcome, Fit):
            return _or_population(solver, _search_findings(solver, solver.outcome))
        if solver.named:
            ranking, contenders = Ranking(list(map(_scored, solver.named))), dict(enumerate(solver.named))
            return _or_population(solver, _contender_findings(solver.outcome, ranking, contenders, []))
        return _estimation_findings(solver.outcome)


def _or_population(solver: GaussNewtonSolver, findings: Findings) -> Findings:
    """The `findings`, unless they leave room for a law whose parameters vary between the runs, and one is found."""
    has_own_values = any(name.endswith("]") for name in findings.chosen.parameters)
    is_settled = is_confident(findings.diagnostics) and findings.noise.pattern == ResidualPattern.WHITE
    if not solver.may_vary or (is_settled and not has_own_values):
        return findings
    fitter, front = solver.population_fitter, () if isinstance(solver.outcome, Fit) else solver.front.fits
    models = population_laws(fitter, solver.named, solver.system, front)
    if not (models and has_varying_parameter(models[0])):
        return findings
    try:
        found = population_findings([fitter.finished(models[0]), *models[1:]], is_given=False)
    except NumericalError as error:
        message = f"A law whose parameters vary between the runs seemed to fit better, but its last fit failed. {error}"
        doubt = diagnose(Code.COMPETING_MODELS, message)
        return replace(findings, diagnostics=by_severity([*findings.diagnostics, doubt]))
    # A law that follows the runs less closely than the search's own model has only had its misfit called variation.
    own, theirs = ([share or 0.0 for share in each.chosen.r2.values()] for each in (found, findings))
    return found if 1 - np.mean(own) < _OPTIONS.population_misfit * (1 - np.mean(theirs)) else findings


def _estimation_findings(fit: Fit[Solution]) -> Findings:
    solution, starts = fit.solution, fit.starts
    assert starts is not None
    system, names = solution.system, solution.system.constant_names
    others = sorted(starts.competing, key=lambda each: each.behind)
    optima = [(fit.p, 0.0), *((each.p, each.behind) for each in others)]
    ranking = Ranking([Scored(system, p, fit.free, behind) for p, behind in optima])
    # A date on a clock far from zero needs more digits than other numbers do, as far as its error warrants.
    dates = np.flatnonzero(origins(solution.samples))
    resolutions = {names[index]: math.sqrt(fit.covariance[index, index]) for index in dates}

    def with_digits(candidate: Candidate, p: np.ndarray) -> Candidate:
        return replace(candidate, equations=equation_lines(system, p, resolutions=resolutions))

    chosen = with_digits(ranking.candidate(0, r2=solution.r2(solution.simulated)), fit.p)
    diagnostics = [*estimation_diagnostics(fit, starts), *competing_optima(system, starts)]
    findings = _findings(fit, ranking, chosen, 0, [chosen], diagnostics)
    return replace(
        findings,
        rivals=[with_digits(rival, other.p) for rival, other in zip(findings.rivals, others, strict=False)],
        starts=StartCount(starts.tried, starts.reached),
        endings=endings(fit, ranking, 0, {}),
    )


def _contender_findings(
    fit: Fit[Solution], ranking: Ranking, contenders: Mapping[int, Contender], ladder: list[Candidate]
) -> Findings:
    """For a named law or a model with a dead time, which is the best of the `ranking` and has the `fit`.

    `ladder` is the Pareto front of any search.
    """
    leader = ranking.best
    winner = contenders[leader]
    solution, law = fit.solution, as_reported(winner) if winner.law else None
    assert fit.starts is not None
    models = list(ranking.models)
    models[leader] = models[leader]._replace(system=solution.system, p=fit.p, law=law)
    ranking = Ranking(models)
    chosen = ranking.candidate(leader, r2=solution.r2(solution.simulated))
    diagnostics = [*estimation_diagnostics(fit, fit.starts), *competing_optima(solution.system, fit.starts)]
    findings = _findings(fit, ranking, chosen, leader, ladder or [chosen], diagnostics)
    findings = replace(
        findings,
        system=solution.system,
        discrepancy=winner.discrepancy,
        endings=endings(fit, ranking, leader, contenders),
    )
    if law is None:
        return findings
    diagnostics = [*findings.diagnostics, *as_good_as_a_walk(solution, findings.curves)]
    return replace(
        findings,
        diagnostics=by_severity(law_diagnostics(diagnostics, law, winner.discrepancy)),
        source=law.law.source,
        derived=tuple(law.derived.items()),
    )


def _search_findings(solver: GaussNewtonSolver, outcome: SearchOutcome) -> Findings:
    beam, prior = solver.front, outcome.search.prior
    objective, ranking = beam.objective, _ranking(outcome, beam)

    @cache
    def plain(index: int) -> JointEstimate:
        return simplest_offset(objective, prior, beam.fits[index])

    @cache
    def exact(index: int) -> SmoothedSolution:
        return SmoothedSolution.exact(objective, plain(index))

    sizes, leader, searched = ranking.front(len(beam.fits)), 0, len(ranking.models)
    comparison = _comparison(solver, outcome, ranking, exact)
    contenders: dict[int, Contender] = {}
    if comparison:
        contenders = {**comparison.found, **dict(enumerate(comparison.named, searched))}
        ranking = _rescored(ranking, comparison)
        leader = ranking.best
    elif outcome.disturbed:
        leader = smallest_adequate(ranking, {i: exact(i) for i in sizes if exact(i).estimate.cost < math.inf})

    def on_front(index: int, solution: Solution) -> Candidate:
        return ranking.candidate(index, solution.estimate.p, solution.r2(solution.simulated))

    if leader >= searched:
        winner = contenders[leader]
        fit = solver.fitted(winner)
        findings = _contender_findings(fit, ranking, contenders, [on_front(i, exact(i)) for i in sizes])
        if set(objective.system.states) <= set(winner.shooting.system.states):
            findings = replace(findings, noticed=solver.model_class.noticed)
        return _with_next_start(findings, fit.solution, ranking) if _can_advise(outcome, winner) else findings

    smoothed = exact(leader) if isinstance(objective.grid, MultipleShooting) else exact(leader).polished()
    final, relaxed = under_true_likelihood(smoothed), None
    # Where the smoother only approximates the likelihood, its call for process noise is no evidence of a disturbance.
    if outcome.disturbed and final is smoothed:
        loose = objective.minimise(plain(leader).u, plain(leader).p, plain(leader).free)
        gain = final.objective.deviance(final.estimate) - objective.deviance(loose)
        relaxed = Relaxation(SmoothedSolution(objective, loose), gain)
    fit = assess(final, lambda: relaxed)
    chosen = on_front(leader, fit.solution)
    ladder = [chosen if ranking.sizes[i] == chosen.size else on_front(i, exact(i)) for i in sizes]
    own = np.isin(fit.free, smoothed.estimate.free)
    diagnostics = search_diagnostics(smoothed, outcome, fit.covariance[np.ix_(own, own)], fit.residuals.is_clear)
    findings = replace(_findings(fit, ranking, chosen, leader, ladder, diagnostics), noticed=solver.model_class.noticed)
    discrepancy = contenders[leader].discrepancy if leader in contenders else None
    findings = replace(findings, discrepancy=discrepancy, endings=endings(fit, ranking, leader, contenders, beam))
    return _with_next_start(findings, smoothed, ranking) if _can_advise(outcome, None) else findings


def _comparison(
    solver: GaussNewtonSolver, outcome: SearchOutcome, ranking: Ranking, exact: Callable[[int], Solution]
) -> Comparison | None:
    """None where the search's own criterion is enough, or where single shooting cannot score its models."""
    prior, count = outcome.search.prior, len(solver.front.fits)
    is_too_rich = prior.assumed.latent or prior.system.has_externals or not outcome.search.samples.has_plain_likelihood
    # A name would only mislead for a law that misses much of what the data do, or for the search's empty model.
    named = [law for law in solver.named if law.r2.mean() > THRESHOLDS.least_r2 and len(law.parameters)]
    if not named and (outcome.is_complete or is_too_rich):
        return None
    indices = [0]
    if not outcome.is_complete:
        close = np.flatnonzero(ranking.scores[:count] < COMPETING_MARGIN).tolist()
        indices = list(dict.fromkeys([0, *ranking.front(count), *close]))[: CONTENDERS.most_found]
    found = {index: exact(index) for index in indices}
    return compare(solver.referee, named, found, prior, solver.model_class.penalty)


def _rescored(ranking: Ranking, comparison: Comparison) -> Ranking:
    """The search's models under the scores of the comparison, followed by the named laws.

    A model that was not scored anew stays as far behind the search's best as it was.
    """
    first = comparison.found[0].score if 0 in comparison.found else math.inf
    models = []
    for index, (model, behind) in enumerate(zip(ranking.models, ranking.scores, strict=True)):
        score = first + behind
        if contender := comparison.found.get(index):
            score = math.inf if comparison.is_redundant(contender) else contender.score
        elif len(comparison.found) > 1:
            score = math.inf
        models.append(model._replace(score=score))
    return Ranking([*models, *map(_scored, comparison.named)])


def _scored(named: Contender) -> Scored:
    p = named.parameters
    return Scored(multiplied_out(named.shooting.system), p, np.arange(len(p)), named.score, named.law)


def _can_advise(outcome: SearchOutcome, winner: Contender | None) -> bool:
    """Nobody can set a latent state, and a new run leaves a lack of fit as it is."""
    if winner and winner.shooting.system.states != outcome.search.prior.system.states:
        return False
    return not (outcome.disturbed or outcome.search.prior.assumed.latent)


def _with_next_start(findings: Findings, solution: Solution, ranking: Ranking) -> Findings:
    start = discriminating_start(solution, ranking.challengers)
    if not start:
        return findings
    place = ", ".join(f"{name} = {value:g}" for name, value in start.items())
    advice = diagnose(Code.NEXT_RUN, f"A new run from {place} would best tell this model from the others.", start)
    return replace(findings, next_start=start, diagnostics=(*findings.diagnostics, advice))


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
    fit: Fit[Solution],
    ranking: Ranking,
    chosen: Candidate,
    leader: int,
    ladder: list[Candidate],
    own: Iterable[Diagnostic],
) -> Findings:
    solution, outliers = fit.solution, _outliers(fit.solution)
    diagnostics = [*common_diagnostics(fit, outliers), *own, *ranking.doubts(chosen, leader)]
    return Findings(
        p=fit.p,
        free=fit.free,
        covariance=fit.covariance,
        scale=solution.objective.noise.scale,
        curves=_curves(solution, fit.residuals.variance),
        chosen=chosen,
        rivals=ranking.rivals(leader),
        ladder=ladder,
        noise=_noise(fit),
        outliers=outliers,
        diagnostics=by_severity(diagnostics),
        neg_log_likelihood=fit.neg_log_likelihood,
        freedom=fit.residuals.freedom,
        is_sensitive=solution.departure > THRESHOLDS.sigmas,
    )


def _noise(fit: Fit[Solution]) -> NoiseEstimate:
    system, correlation = fit.solution.system, fit.residuals.correlation
    sigma = dict(zip(system.output_names, fit.residuals.sigma.tolist(), strict=True))
    noise = NoiseEstimate(fit.solution.noise_kind, sigma, {}, fit.residuals.pattern.value)
    if correlation:
        noise = replace(noise, correlation=correlation.neighbours, correlation_time=correlation.time)
    if fit.relaxed:
        process = fit.relaxed.objective.noise.process
        noise = replace(noise, slack=dict(zip(system.states, process.tolist(), strict=True)))
    if disturbed := disturbed_solution(fit):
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
