"""Choosing one model from a path, without knowing the truth."""

import math

import numpy as np

from ..fitting.exact import Exact
from ..homotopy.loop import Task
from ..homotopy.path import Path
from .cautions import cautions, residuals_are_patterned
from .findings import Curves, Findings, NoiseEstimate, Outlier
from .method import GaussNewton, GaussNewtonSolver
from .ranking import Ranking, doubts_about_choice
from .weak.method import WeakForm, WeakFormSolver
from .weak.selection import field_findings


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
        return field_findings(solver) if isinstance(solver, WeakFormSolver) else _Selection(solver).findings()


class _Selection:
    def __init__(self, solver: GaussNewtonSolver) -> None:
        self.outcome, self.objective, self.fits = solver.outcome, solver.rungs.objective, solver.rungs.fits
        self.samples, self.system = solver.samples, solver.samples.system
        self.columns = self.system.output_names
        best = self.outcome.search.score(self.objective, self.fits[0])
        models = [(fit.p, fit.free, self.outcome.search.score(self.objective, fit) - best) for fit in self.fits]
        # A model that loses with the slack or the noise of the winner may be a close rival with its own.
        for score, fit in self.outcome.elsewhere:
            twin = next((i for i, (_, free, _) in enumerate(models) if np.array_equal(fit.free, free)), None)
            if twin is None:
                models.append((fit.p, fit.free, max(score, 0.0)))
            elif score < models[twin][2]:
                models[twin] = (fit.p, fit.free, max(score, 0.0))
        self.ranking = Ranking(self.system, models)

    def findings(self) -> Findings:
        ranking, leader = self.ranking, 0
        rungs = {index: Exact.of(self.objective, self.fits[index]) for index in ranking.rungs(len(self.fits))}
        if self.outcome.disturbed:
            # The fitted trajectory judges here: unlike a simulation, it is not thrown off by chaos.
            fitted = {index: rung.r2(rung.fit.u) for index, rung in rungs.items() if rung.fit.cost < math.inf}
            leader = ranking.smallest_adequate({index: np.nan_to_num(r2, nan=1.0) for index, r2 in fitted.items()})
        exact = rungs[leader] = rungs[leader].polished()
        ladder = {i: ranking.candidate(i, rung.fit.p, rung.r2(rung.simulated)) for i, rung in rungs.items()}
        variance, outliers = exact.variance(residuals_are_patterned(exact, self.outcome)), self._outliers(exact)
        covariance = exact.covariance(variance)
        doubts, notes = cautions(exact, self.outcome, covariance, outliers)
        doubts += doubts_about_choice(ladder[leader], ladder[0])
        slack = dict(zip(self.system.states, self.objective.noise.slack.tolist(), strict=True))
        sigma = dict(zip(self.columns, exact.spread.tolist(), strict=True))
        return Findings(
            p=exact.fit.p,
            free=exact.fit.free,
            covariance=covariance,
            scale=exact.objective.noise.scale,
            curves=self._curves(exact, variance),
            chosen=ladder[leader],
            rivals=ranking.rivals(leader),
            ladder=list(ladder.values()),
            noise=NoiseEstimate(exact.objective.noise.kind, sigma, slack if self.outcome.disturbed else {}),
            outliers=outliers,
            warnings=[*doubts, *notes],
            confident=not doubts,
        )

    def _outliers(self, exact: Exact) -> list[Outlier]:
        samples, grid = self.samples, exact.objective.grid
        fitted = exact.objective.predictions(exact.fit.u, exact.fit.p)[grid.nodes, samples.gauge]
        first_rows = samples.observations.first_rows
        outliers = []
        for i in np.flatnonzero(exact.fit.trust < 0.5):
            run, time = int(samples.run[samples.knot[i]]), float(samples.knots[samples.knot[i]])
            row, column = int(samples.row[i] - first_rows[run]), self.columns[samples.gauge[i]]
            outliers.append(Outlier(run, row, time, column, float(samples.value[i]), float(fitted[i])))
        return outliers

    def _curves(self, exact: Exact, variance: float) -> list[Curves]:
        objective, fit = exact.objective, exact.fit
        outputs, simulated = (objective.predictions(u, fit.p)[:, : len(self.columns)] for u in (fit.u, exact.simulated))
        state_errors, output_errors = exact.deviations(variance)
        arrays = (objective.grid.t, fit.u, state_errors, outputs, output_errors, simulated)
        runs = zip(*(np.split(array, objective.grid.firsts[1:]) for array in arrays), strict=True)
        return [Curves(*run) for run in runs]
