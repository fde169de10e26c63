"""Choosing one model from a path, without knowing the truth."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..errors import InputError
from ..models.expansion import equation_lines, term_table
from .cautions import cautions, residuals_are_patterned
from .findings import Candidate, Curves, Findings, NoiseEstimate, Outlier
from .gauss_newton.exact import Exact
from .gauss_newton.method import GaussNewton, GaussNewtonSolver
from .gauss_newton.noise import RESOLUTION
from .gauss_newton.objective import Fit
from .gauss_newton.search import RIVAL_MARGIN
from .loop import Task
from .path import Path

_MAX_RIVALS = 8
# Where no model fits exactly, a smaller one leads if it gives up less than this share of each column's variance.
_NEGLIGIBLE = 0.01
# On nearly exact data a term below that share can still be plain to see: without it the misfit grows by this factor.
_MUCH_WORSE = 100.0


def select(path: Path, method: GaussNewton) -> Findings:
    """Refit the supports on `path` without their penalty, and weigh them by their evidence.

    `method` says how to treat the noise if the path was not traced by the Gauss-Newton method itself.
    """
    # Poor rungs overflow when they are simulated, which their R^2 then shows.
    with np.errstate(all="ignore"):
        return _Selection(_solver(path, method)).findings()


def _solver(path: Path, method: GaussNewton) -> GaussNewtonSolver:
    if not path.points:
        raise InputError("The path has no points to select from. Let the fit reach its first alpha.")
    if isinstance(path.solver, GaussNewtonSolver):
        return path.solver
    # Each support starts from its least shrunken coefficients, which come last.
    seeds = {(point.p != 0).tobytes(): point.p for point in path.points}
    solver = GaussNewtonSolver(
        method, Task(path.system, path.observations, path.points[0].m, path.u0), [*seeds.values()]
    )
    for _ in solver.prepare():
        pass
    return solver


class _Selection:
    def __init__(self, solver: GaussNewtonSolver) -> None:
        self.outcome, self.objective, self.fits = solver.outcome, solver.rungs.objective, solver.rungs.fits
        self.samples, self.system = solver.samples, solver.samples.system
        self.columns = [name for name, _ in self.system.outputs]
        scores = np.array([self.outcome.search.score(self.objective, fit) for fit in self.fits])
        scores, self._rung_count = scores - scores[0], len(self.fits)
        # A model that loses with the slack or the noise of the winner may be a close rival with its own.
        for score, fit in sorted(self.outcome.elsewhere, key=lambda pair: pair[0]):
            twins = [i for i, other in enumerate(self.fits) if np.array_equal(fit.free, other.free)]
            if not twins:
                self.fits, scores = (*self.fits, fit), np.append(scores, np.inf)
            index = twins[0] if twins else -1
            scores[index] = min(scores[index], max(score, 0.0))
        self.scores, self.weights = scores, softmax(-scores / 2)
        self.sizes = [len(self.outcome.search.prior.support(fit.free)) for fit in self.fits]

    def findings(self) -> Findings:
        best_of_size = [self.sizes.index(size) for size in sorted(set(self.sizes[: self._rung_count]))]
        rungs = {index: Exact.of(self.objective, self.fits[index]) for index in best_of_size}
        leader = self._smallest_adequate(rungs) if self.outcome.disturbed else 0
        exact = rungs[leader] = rungs[leader].polished()
        ladder = {
            index: replace(self._candidate(index, rung.fit), r2=self._by_column(rung.r2(rung.simulated)))
            for index, rung in rungs.items()
        }
        order = np.argsort(self.scores, kind="stable").tolist()
        close = [index for index in order if index != leader and self.scores[index] < RIVAL_MARGIN]
        rivals = [self._candidate(index, self.fits[index]) for index in close[:_MAX_RIVALS]]
        correlated = residuals_are_patterned(exact, self.outcome)
        variance, outliers = exact.variance(correlated), self._outliers(exact)
        covariance = exact.covariance(variance)
        doubts, notes = cautions(exact, self.outcome, covariance, ladder[leader], ladder[0], outliers)
        slack = dict(zip(self.system.states, self.objective.noise.slack.tolist(), strict=True))
        sigma = dict(zip(self.columns, exact.spread.tolist(), strict=True))
        return Findings(
            p=exact.fit.p,
            free=exact.fit.free,
            covariance=covariance,
            scale=exact.objective.noise.scale,
            curves=self._curves(exact, variance),
            chosen=ladder[leader],
            rivals=rivals,
            ladder=list(ladder.values()),
            noise=NoiseEstimate(exact.objective.noise.kind, sigma, slack if self.outcome.disturbed else {}),
            outliers=outliers,
            warnings=[*doubts, *notes],
            confident=not doubts,
        )

    def _smallest_adequate(self, rungs: dict[int, Exact]) -> int:
        """With imperfect data every detail is statistically real, so ask instead which terms matter."""
        r2 = {i: np.nan_to_num(rung.r2(rung.fit.u), nan=1.0) for i, rung in rungs.items() if rung.fit.cost < math.inf}
        r2 = {index: shares for index, shares in r2.items() if self.sizes[index] <= self.sizes[0]}
        best = max(r2.values(), key=np.mean, default=np.zeros(1))
        if best.mean() < 0.5:  # no rung follows the data, so R^2 cannot rank them
            return 0
        enough = np.maximum(best - _NEGLIGIBLE, 1 - _MUCH_WORSE * np.maximum(1 - best, RESOLUTION**2))
        return next(index for index, shares in r2.items() if (shares >= enough).all())

    def _candidate(self, index: int, fit: Fit) -> Candidate:
        equations, terms = equation_lines(self.system, fit.p), term_table(self.system, fit.p)
        return Candidate(equations, terms, self.sizes[index], float(self.scores[index]), float(self.weights[index]))

    def _by_column(self, values: np.ndarray) -> dict[str, float | None]:
        return {name: None if math.isnan(v) else v for name, v in zip(self.columns, values.tolist(), strict=True)}

    def _outliers(self, exact: Exact) -> list[Outlier]:
        samples, grid = self.samples, exact.objective.grid
        fitted = exact.objective.predictions(exact.fit.u, exact.fit.p)[grid.nodes, samples.gauge]
        first_rows = np.cumsum([0, *(len(run.t) for run in samples.observations.runs)])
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
