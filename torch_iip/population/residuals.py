"""Each run at its own conditional mode: its curves, and its weighted residuals."""

from collections.abc import Iterator

import numpy as np

from ..integrate.experiment import CompiledSystem
from ..objectives.options import SHOOTING
from .cohort import Cohort
from .estimation import PopulationOptimum


def weighted_residuals(optimum: PopulationOptimum) -> np.ndarray:
    """(n,) the conditional weighted residuals of Hooker, Staatz and Karlsson (Pharmaceutical Research 24, 2007).

    They are the data less their mean, times the inverse root of their covariance, both by the model linearised at the
    mode. Under the true model they are close to independent standard normal numbers.
    """
    residuals = []
    for finder, (b, terms) in zip(optimum.finders(), optimum.evaluation.modes, strict=True):
        ends = np.searchsorted(finder.likelihood.cohort.run, np.arange(1, len(b)))
        rows = np.split(terms.rows[:, finder.random] @ finder.root, ends)
        for own, matrix, misses in zip(b, rows, np.split(terms.residuals, ends), strict=True):
            marginal = matrix @ own - misses
            vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
            residuals.append(marginal + vectors @ ((1 / np.hypot(1, values) - 1) * (marginal @ vectors)))
    return np.concatenate(residuals)


def individual_curves(optimum: PopulationOptimum) -> Iterator[tuple[np.ndarray, ...]]:
    """For each run: times (N,), the states (N, U) and their errors, and the measured columns (N, V) and their errors.

    The errors are those of the run's own effects.
    """
    shooting, layout = optimum.estimator.shooting, optimum.layout
    samples, (p, units) = shooting.samples, optimum.individual_parameters()
    count = max(SHOOTING.curve_points // len(p), SHOOTING.curve_points_a_run)
    times = [_refined(knots, count) for knots in np.split(samples.knots, np.flatnonzero(np.diff(samples.run)) + 1)]
    cohort = Cohort(samples, CompiledSystem(samples.system), shooting.size, range(len(p)), times)
    y = cohort.states(p, units, optimum.finders()[0].likelihood.accuracy)
    ends = np.cumsum([len(t) for t in times[:-1]], dtype=np.int64)
    runs = zip(times, np.split(y, ends), np.split(cohort.columns(y, p, units), ends), strict=True)
    for (t, *solutions), spread in zip(runs, optimum.evaluation.runs.spread, strict=True):
        arrays = []
        for solution in solutions:
            slopes = solution[..., 1 + layout.random]
            arrays += [solution[..., 0].copy(), np.sqrt(((slopes @ spread) * slopes).sum(-1).clip(0))]
        yield t, *arrays


def _refined(knots: np.ndarray, count: int) -> np.ndarray:
    """About `count` more times, half of them spread evenly over the time and half over the knots."""
    even = np.linspace(knots[0], knots[-1], count // 2)
    between = np.interp(np.linspace(0, len(knots) - 1, count // 2), np.arange(len(knots)), knots)
    return np.unique(np.concatenate([knots, even, between]))
