"""Choosing one model from a path, without knowing the truth."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..fitting.exact import Exact
from ..fitting.flows import Flows
from ..fitting.noise import PLAIN_PATTERN
from ..fitting.stated import refitted
from ..fitting.written import Written
from ..homotopy.loop import Task
from ..homotopy.path import Path
from .cautions import cautions, search_cautions, written_cautions
from .continuation import Outcome
from .findings import Candidate, Curves, Findings, NoiseEstimate, Outlier, StartCount
from .method import GaussNewton, GaussNewtonSolver
from .offsets import plainest
from .ranking import Ranking, Scored, doubts_about_choice
from .standing import Standing
from .weak.method import WeakForm, WeakFormSolver
from .weak.selection import field_findings

_RETRACES = 0.05


def select(path: Path, method: GaussNewton) -> Findings:
    """Refit the supports on `path` without their penalty, and weigh them by their evidence.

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
    # Poor rungs overflow when they are simulated, which their R^2 then shows.
    with np.errstate(all="ignore"):
        if isinstance(solver, WeakFormSolver):
            return field_findings(solver)
        outcome = solver.outcome
        if isinstance(outcome, Written):
            return _written_findings(outcome)
        return replace(_search_findings(outcome, solver.rungs), noticed=solver.noticed)


def _written_findings(written: Written) -> Findings:
    exact = written.exact
    optima = [(exact.fit.p, 0.0), *written.rivals]
    ranking = Ranking([Scored(exact.objective.system, p, exact.fit.free, behind) for p, behind in optima])
    ladder = {0: ranking.candidate(0, r2=exact.r2(exact.simulated))}
    findings = _findings(exact, ranking, ladder, 0, written.slack, partial(written_cautions, written))
    return replace(findings, starts=StartCount(written.tried, written.reached))


def _search_findings(outcome: Outcome, standing: Standing) -> Findings:
    objective, fits, leader = standing.objective, standing.fits, 0
    ranking = _ranking(outcome, standing)
    plain = {index: plainest(objective, outcome.search.prior, fits[index]) for index in ranking.rungs(len(fits))}
    rungs = {index: Exact.of(objective, fit) for index, fit in plain.items()}
    if outcome.disturbed:
        leader = ranking.smallest_adequate(_merits({i: rung for i, rung in rungs.items() if rung.fit.cost < math.inf}))
    smoothed = rungs[leader] if isinstance(objective.grid, Flows) else rungs[leader].polished()
    exact = rungs[leader] = refitted(smoothed)
    ladder = {i: ranking.candidate(i, rung.fit.p, rung.r2(rung.simulated)) for i, rung in rungs.items()}
    # Where the smoother only approximates the likelihood, its call for slack is no evidence of a disturbance.
    slack = objective.noise.slack if outcome.disturbed and exact is smoothed else None

    def own_cautions(covariance: np.ndarray, patterned: bool) -> tuple[list[str], list[str]]:
        own = np.isin(exact.fit.free, smoothed.fit.free)
        return search_cautions(smoothed, outcome, covariance[np.ix_(own, own)], patterned)

    return _findings(exact, ranking, ladder, leader, slack, own_cautions)


def _merits(rungs: dict[int, Exact]) -> dict[int, np.ndarray]:
    """The R^2 (V,) of each rung's simulation; of its fitted trajectory, if chaos throws even the best one's off."""
    fitted = {index: np.nan_to_num(rung.explained, nan=1.0) for index, rung in rungs.items()}
    simulated = {
        index: np.where(np.isnan(rung.explained), 1.0, np.nan_to_num(rung.r2(rung.simulated), nan=-1.0))
        for index, rung in rungs.items()
    }
    return simulated if 0 in rungs and (simulated[0] > fitted[0] - _RETRACES).all() else fitted


def _ranking(outcome: Outcome, standing: Standing) -> Ranking:
    score = partial(outcome.search.score, standing.objective)
    system, best = standing.objective.system, score(standing.best)
    models = [Scored(system, fit.p, fit.free, score(fit) - best) for fit in standing.fits]
    # A model that loses with the slack or the noise of the winner may be a close rival with its own.
    for other in outcome.elsewhere:
        model = other._replace(score=max(other.score - outcome.score, 0.0))
        if (place := next((i for i, each in enumerate(models) if model.repeats(each)), None)) is None:
            models.append(model)
        elif model.score < models[place].score:
            models[place] = models[place]._replace(score=model.score)
    return Ranking(models)


def _findings(
    exact: Exact,
    ranking: Ranking,
    ladder: dict[int, Candidate],
    leader: int,
    slack: np.ndarray | None,
    own_cautions: Callable[[np.ndarray, bool], tuple[list[str], list[str]]],
) -> Findings:
    system = exact.objective.system
    patterned = slack is not None or exact.objective.is_patterned(exact.fit, PLAIN_PATTERN)
    variance, outliers = exact.variance(patterned), _outliers(exact)
    covariance = exact.covariance(variance)
    (doubts, notes), (more_doubts, more_notes) = (
        cautions(exact, patterned, outliers),
        own_cautions(covariance, patterned),
    )
    doubts += [*more_doubts, *doubts_about_choice(ladder[leader], ladder[0])]
    sigma = dict(zip(system.output_names, exact.spread.tolist(), strict=True))
    slacks = {} if slack is None else dict(zip(system.states, slack.tolist(), strict=True))
    return Findings(
        p=exact.fit.p,
        free=exact.fit.free,
        covariance=covariance,
        scale=exact.objective.noise.scale,
        curves=_curves(exact, variance),
        chosen=ladder[leader],
        rivals=ranking.rivals(leader),
        ladder=list(ladder.values()),
        noise=NoiseEstimate(exact.noise_kind, sigma, slacks),
        outliers=outliers,
        warnings=[*doubts, *more_notes, *notes],
        confident=not doubts,
        neg_log_likelihood=exact.neg_log_likelihood,
    )


def _outliers(exact: Exact) -> list[Outlier]:
    samples, grid = exact.objective.samples, exact.objective.grid
    fitted = exact.objective.predictions(exact.fit.u, exact.fit.p)[grid.nodes, samples.gauge]
    first_rows = samples.observations.first_rows
    outliers = []
    for i in np.flatnonzero(exact.fit.trust < 0.5):
        run, time = int(samples.run[samples.knot[i]]), float(samples.knots[samples.knot[i]])
        row, column = int(samples.row[i] - first_rows[run]), samples.system.output_names[samples.gauge[i]]
        outliers.append(Outlier(run, row, time, column, float(samples.value[i]), float(fitted[i])))
    return outliers


def _curves(exact: Exact, variance: float) -> list[Curves]:
    objective, fit, columns = exact.objective, exact.fit, len(exact.objective.system.outputs)
    outputs, simulated = (objective.predictions(u, fit.p)[:, :columns] for u in (fit.u, exact.simulated))
    state_errors, output_errors = exact.deviations(variance)
    arrays = (objective.grid.t, fit.u, state_errors, outputs, output_errors, simulated)
    return [Curves(*(array[nodes] for array in arrays)) for nodes in objective.grid.runs]
