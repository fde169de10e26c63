"""What to know before trusting a population fit."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import chi2, norm

from ...data.dose_checks import dosing_doubts
from ...diagnostics import Code, Diagnostic, diagnose
from ...names import listed
from ...population.estimation import PopulationOptimum
from ...population.options import ESTIMATION
from ...population.space import is_of_noise
from ..fit_checks import unused_columns
from ..options import CONTENDERS
from ..parameter_checks import not_identifiable, pinned
from .options import CHECKS
from .record import ResidualTable


def population_diagnostics(
    optimum: PopulationOptimum, errors: np.ndarray, residuals: ResidualTable, r2: np.ndarray
) -> Iterator[Diagnostic]:
    """`errors` (P,) are those of the unknowns, and `r2` (V,) that of the individual predictions."""
    samples = optimum.objective.samples
    yield from unused_columns(samples)
    yield from dosing_doubts(samples.system, samples.observations)
    yield from _outliers(optimum, residuals)
    if failed := [name for name, share in zip(samples.system.output_names, r2, strict=True) if share < 0]:
        yield diagnose(
            Code.FIT_FAILED,
            f"The fit failed: the model does not follow {listed(failed)}, so its parameters mean nothing. Check the "
            "equations, their signs and the fixed values; then raise the effort, as in effort=5, or give starting "
            "values.",
            failed,
        )
        return
    if not optimum.end.converged:
        yield diagnose(Code.NOT_CONVERGED, "The last fit did not converge. Let fewer parameters vary, or fix one.")
    if optimum.objective.count <= len(errors):
        message = f"The {optimum.objective.count} values are too few for {len(errors)} unknowns. Let fewer vary."
        yield diagnose(Code.TOO_FEW_DATA, message)
    yield from _typical_values(optimum, errors)
    yield from _variances(optimum)
    yield from _pattern(optimum, residuals)


def _outliers(optimum: PopulationOptimum, table: ResidualTable) -> Iterator[Diagnostic]:
    """A mistaken value inflates the noise that it is judged by, so the measure is the scatter of the others."""
    samples, sizes = optimum.objective.samples, np.nan_to_num(np.abs(table.weighted))
    usual = np.median(sizes[table.side == 0]) / norm.ppf(0.75)
    if sizes.max() > CHECKS.outlying * usual > 0:
        row, labels = sizes.argmax(), samples.observations.run_labels
        column = samples.system.output_names[table.output[row]]
        yield diagnose(
            Code.OUTLIERS,
            f"The value {table.value[row]:g} of {column} at t = {table.t[row]:g} in run {labels[table.run[row]]} lies "
            "far from the fit, and a population fit discounts nothing. If it is a mistake, mark it as missing. The "
            "column CWRES of `residuals` shows any others.",
            [column],
        )


def _typical_values(optimum: PopulationOptimum, errors: np.ndarray) -> Iterator[Diagnostic]:
    layout, space = optimum.layout, optimum.estimator.space
    free, names = layout.free, np.array(layout.system.constant_names)[layout.free]
    p, errors = optimum.end.p[layout.places.typical], errors[layout.places.typical]
    # A value that may have either sign is determined if it is known to be small.
    may_be_zero = ~layout.is_logarithmic[free] & (space.lower[free] < 0)
    sizes = np.where(may_be_zero, np.maximum(layout.units, space.size)[free], 0.0)
    is_at_bound = (p <= space.lower[free]) | (p >= space.upper[free])
    is_open = ~(errors < np.maximum(np.abs(p - space.origin[free]), sizes)) & ~is_at_bound
    of_noise = is_of_noise(layout.system)[free]
    yield from not_identifiable(names[is_open & ~of_noise].tolist(), patterned=False)
    if vanishing := names[is_open & of_noise].tolist():
        message = f"The data do not tell {listed(vanishing)} from zero. The noise can do without that part."
        yield diagnose(Code.AT_BOUND, message, vanishing)
    yield from pinned(names[is_at_bound].tolist())


def _variances(optimum: PopulationOptimum) -> Iterator[Diagnostic]:
    layout, runs = optimum.layout, len(optimum.evaluation.runs.value)
    names, root = np.array([effect.name for effect in layout.effects]), layout.root(optimum.end.p)
    variances = np.square(root).sum(1)
    is_zero = variances < CHECKS.no_variation**2
    if zero := names[is_zero].tolist():
        yield diagnose(
            Code.ZERO_VARIANCE,
            f"The variance of {listed(zero)} goes to zero: the runs differ no more in that than the noise explains. "
            "Its interval shows how much variation could have gone unseen. The other estimates stay the same if you "
            "leave that variation out.",
            zero,
        )
    is_determined = ~is_zero & (root.diagonal() ** 2 < CHECKS.singular_share * variances)
    for block in sorted({layout.effects[index].block for index in np.flatnonzero(is_determined)}):
        members = [effect.name for effect in layout.effects if effect.block == block]
        yield diagnose(
            Code.SINGULAR_BLOCK,
            f"The covariance of {listed(members)} is singular: one of their effects follows from the rest, as with a "
            "correlation of 1 or -1. The data cannot support all of these correlations. Leave out 'together', or let "
            "fewer of them vary.",
            members,
        )
    if len(names) and runs < ESTIMATION.few_runs:
        yield diagnose(
            Code.FEW_RUNS,
            f"With only {runs} runs the variation between them is poorly known, and tends to come out too small. The "
            "intervals allow for that. A band for a new run is a rough guide.",
        )


def _pattern(optimum: PopulationOptimum, table: ResidualTable) -> Iterator[Diagnostic]:
    """A trend that the runs have in common, by a chi-squared test of the mean residual in each span of time."""
    samples, largest = optimum.objective.samples, 0.0
    for output, spread in enumerate(samples.spread):
        # Near a limit of quantification, only the values with a lucky error were seen.
        rows = (table.output == output) & samples.unbiased[samples.measured]
        if not rows.any():
            continue
        edges = np.unique(np.quantile(table.t[rows], np.linspace(0, 1, CHECKS.pattern_bins + 1)[1:-1]))
        _, bins, counts = np.unique(np.searchsorted(edges, table.t[rows]), return_inverse=True, return_counts=True)
        statistic = (np.bincount(bins, table.weighted[rows]) ** 2 / counts).sum()
        if chi2.sf(statistic, len(counts)) < CHECKS.pattern_level:
            misses = np.bincount(bins, (table.value - table.individual)[rows]) / counts
            largest = max(largest, float(np.sqrt(np.average(misses**2, weights=counts)) / spread), 1e-300)
    if largest > CONTENDERS.tolerable_discrepancy:
        yield diagnose(
            Code.LACK_OF_FIT,
            f"The residuals are not noise: the model misses all the runs in the same way, by {largest:.0%} of their "
            "spread. It lacks a term or a compartment. The weighted residuals in the report show where.",
        )
    elif largest:
        yield diagnose(
            Code.SMALL_DISCREPANCY,
            "The residuals have a slight trend that the runs share, which the weighted residuals in the report show. "
            "The error bars do not allow for it.",
        )
