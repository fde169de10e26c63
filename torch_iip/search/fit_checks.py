"""Whether a model follows its data: its residuals, the data themselves, and the soundness of its solution.

A stated noise level is checked by Pearson's chi-squared test.
"""

import difflib
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.stats import chi2, rankdata

from ..diagnostics import Code, Diagnostic, diagnose
from ..inference.fit import Fit, ResidualPattern
from ..models.system import System
from ..names import listed
from ..objectives.mesh_refinement import shortfall
from ..objectives.samples import Samples, Series
from ..objectives.smoothed_solution import SmoothedSolution
from ..objectives.solution import Solution
from ..optimize.options import DOUBTING_MARGIN
from .check_thresholds import THRESHOLDS
from .findings import Curves, Outlier


def unused_columns(samples: Samples) -> Iterator[Diagnostic]:
    """Those whose name is so like that of a fitted parameter that it may be a slip of the pen."""
    system = samples.system
    used = {*system.output_names, *system.inputs, *system.dose_columns, *system.noise_columns}
    unused = [name for name in samples.observations.names if name not in used]
    for column, parameter in itertools.product(unused, system.constant_names):
        if _are_alike(column, parameter):
            yield diagnose(
                Code.UNUSED_COLUMN,
                f"{parameter} was fitted as a parameter, and the column {column} was not used. If you meant that "
                f"column, write {column} in the equations. If not, leave the column out, or rename the parameter.",
                [parameter, column],
            )


def _are_alike(first: str, second: str) -> bool:
    shorter, longer = sorted((name.replace("_", "").casefold() for name in (first, second)), key=len)
    if len(shorter) >= THRESHOLDS.shortest_prefix and longer.startswith(shorter):
        return True
    return difflib.SequenceMatcher(None, shorter, longer).ratio() > THRESHOLDS.similar_names


def poor_fit(fit: Fit[Solution]) -> Iterator[Diagnostic]:
    """A column that is only noise about a fixed value has no variance to explain, if the model follows some other."""
    solution, system = fit.solution, fit.solution.system
    if failed_columns(fit):
        return
    # A chaotic or disturbed system leaves any simulation behind.
    is_simulated = not (fit.is_relaxed or can_be_chaotic(system))
    r2 = solution.r2(solution.simulated if is_simulated else solution.estimate.u)
    is_missed = r2 < THRESHOLDS.least_r2
    if (r2 >= THRESHOLDS.least_r2).any():
        is_missed &= [_plainly_changes(series) for series in solution.samples.series]
    if names := list(itertools.compress(system.output_names, is_missed)):
        yield diagnose(
            Code.FIT_FAILED,
            f"The model does not follow {listed(names)}: R^2 is {r2[is_missed].min():.2f}. Either a term or an input "
            "is missing, or the data are mostly noise. Look at the plot, and at the data for mistaken values.",
            names,
        )


def _plainly_changes(series: Series) -> bool:
    """By the rank version of von Neumann's ratio (Bartels, JASA 77, 1982), on which outliers have little effect."""
    ranks = [rankdata(values) - (len(values) + 1) / 2 for _, values in series]
    products, squares = sum(each[1:] @ each[:-1] for each in ranks), sum(each @ each for each in ranks)
    count = sum(map(len, ranks))
    return bool(squares > 0 and (products / squares + len(ranks) / count) * math.sqrt(count) > THRESHOLDS.plain_change)


def can_be_chaotic(system: System) -> bool:
    """By the theorem of Poincaré and Bendixson that takes three states, of which the time may be one.

    A delayed state is as good as infinitely many.
    """
    if any(node.args[0].value in system.states for node in system.delays):
        return True
    uses_time = any("t" in formula.names for formula in (*system.known, *system.terms))
    is_driven = bool(uses_time or system.inputs or system.jumps)
    return len(system.differential_states) >= (2 if is_driven else 3)


def scant_data(exact: Solution) -> Iterator[Diagnostic]:
    samples = exact.samples
    searched, freedom = any(samples.system.searched), exact.objective.freedom(exact.estimate)
    fitted = int((samples.side == 0).sum()) - freedom
    if searched:
        needed = max(THRESHOLDS.freedom_per_parameter * fitted, THRESHOLDS.freedom_per_column * len(samples.counts))
    else:
        needed = THRESHOLDS.least_freedom
    if freedom < needed:
        yield diagnose(
            Code.TOO_FEW_DATA,
            f"The data are too few to trust this model: {samples.count} values for {fitted} fitted numbers. "
            "Add samples or runs, or give the part of the equations that you know.",
        )
    if searched and samples.time_scale < THRESHOLDS.least_time_scale * samples.step:
        yield diagnose(
            Code.UNDERSAMPLED,
            "Neighbouring samples are almost unrelated, so the data are mostly noise or too few for how fast the "
            "system moves. Sample more often.",
        )


def residual_pattern(fit: Fit[Solution]) -> Iterator[Diagnostic]:
    errors = fit.residuals
    source = "the library" if any(fit.solution.system.searched) else "the model"
    if not errors.is_explained:
        yield diagnose(
            Code.LACK_OF_FIT,
            f"The residuals are not noise: they follow a pattern in time. Either {source} lacks a term, or the system "
            "was disturbed, or the measurements were filtered. The error bars allow for the pattern, but not for what "
            "is missing.",
        )
    elif errors.is_clear:
        if errors.pattern is ResidualPattern.DISTURBED:
            code, cause = Code.PROCESS_NOISE, "disturbances of the system (process noise)"
        else:
            code, cause = Code.CORRELATED_NOISE, "noise that is correlated in time"
        yield diagnose(
            code,
            f"The residuals are not noise of the plain kind. They look like {cause}, and the error bars allow for "
            f"that. A term that {source} lacks can look the same.",
        )


def understated_noise(exact: Solution) -> Iterator[Diagnostic]:
    objective, fit = exact.objective, exact.estimate
    freedom = max(objective.freedom(fit), 1)
    if objective.noise.is_given and chi2.sf(fit.squares, freedom) < THRESHOLDS.noise_test_level:
        yield diagnose(
            Code.NOISE_UNDERSTATED,
            f"The residuals are {math.sqrt(fit.squares / freedom):.3g} times the noise that was given. "
            "Check that figure, or leave it out to have it estimated.",
        )


def failed_columns(fit: Fit[Solution]) -> list[str]:
    """The columns that a given model follows from none of its starts, beyond what their roughness excuses."""
    if fit.starts is None or not fit.residuals.is_clear:
        return []
    exact = fit.solution
    is_smooth = exact.objective.correlation(exact.estimate) > THRESHOLDS.smooth_correlation
    is_missed = exact.r2(exact.estimate.u) < THRESHOLDS.least_r2
    return list(itertools.compress(exact.system.output_names, is_smooth & is_missed))


def numerical_trouble(exact: Solution) -> Iterator[Diagnostic]:
    if not exact.estimate.converged:
        yield diagnose(
            Code.NOT_CONVERGED,
            "The last fit did not converge, so the numbers are approximate. Try other terms or starting values.",
        )
    if failure := exact.simulation.failure:
        yield diagnose(
            Code.SIMULATION_FAILED,
            f"A simulation from the fitted start fails. {failure.cause} Do not forecast with this model.",
        )


def states_out_of_bounds(exact: Solution) -> Iterator[Diagnostic]:
    """No candidate term takes a state past its bounds, but the known part may."""
    system = exact.system
    for state, low, high in system.rules.limits:
        index = system.states.index(state)
        least, greatest = exact.estimate.u[:, index].min(), exact.estimate.u[:, index].max()
        if max(low - least, greatest - high) > THRESHOLDS.sigmas * exact.objective.state_noise[:, index].mean():
            yield diagnose(
                Code.STATE_OUT_OF_BOUNDS,
                f"{state} leaves its bounds: the fit takes it from {least:.3g} to {greatest:.3g}. Check the bounds "
                "against the data, and the part of the equations that you wrote.",
                [state],
            )


def unresolved(exact: SmoothedSolution) -> Iterator[Diagnostic]:
    if exact.estimate.converged and shortfall(exact.objective, exact.estimate).max() > THRESHOLDS.mesh_shortfall:
        yield diagnose(
            Code.UNRESOLVED,
            "The model changes too fast between samples for the search to resolve it in full. Sample more often, or "
            "fit it again written out, with a name for each parameter.",
        )


def constant_columns(exact: Solution) -> Iterator[Diagnostic]:
    samples = exact.samples
    names = [name for v, name in enumerate(samples.system.output_names) if np.ptp(samples.columns[v]) == 0]
    if names:
        yield diagnose(
            Code.CONSTANT_COLUMN,
            f"Constant throughout: {listed(names)}. The data say nothing of how such a column acts on the rest.",
            names,
        )


def discounted(outliers: list[Outlier]) -> Iterator[Diagnostic]:
    if not outliers:
        return
    places = [f"{outlier.column} at t = {outlier.time:.10g}" for outlier in outliers[: THRESHOLDS.outliers_named]]
    if len(outliers) > len(places):
        places.append(f"{len(outliers) - len(places)} more")
    columns = dict.fromkeys(outlier.column for outlier in outliers)
    yield diagnose(Code.OUTLIERS, f"Discounted as outliers: {listed(places)}. The result lists them all.", columns)


def sensitive(exact: Solution) -> Iterator[Diagnostic]:
    if THRESHOLDS.sigmas < exact.departure < math.inf and exact.estimate.converged:
        yield diagnose(
            Code.SENSITIVE,
            "The simulation drifts away from the fitted trajectory, as it does for a chaotic system over a long time. "
            "R^2 then understates the model, and forecasts hold only for a while.",
        )


def as_good_as_a_walk(exact: Solution, curves: Sequence[Curves]) -> Iterator[Diagnostic]:
    """A flexible law follows a short random walk roughly, so it must beat that walk by BIC (Meese and Rogoff 1983)."""
    samples, gain, count = exact.samples, 0.0, 0
    if np.nanmin(exact.r2(exact.simulated), initial=1.0) > THRESHOLDS.beyond_a_walk:
        return
    for column, series in enumerate(samples.series):
        pairs = [(run, curve) for run, curve in zip(series, curves, strict=True) if len(run[0]) > 1]
        misses = [miss for (t, values), c in pairs for miss in values - np.interp(t, c.t, c.simulated[:, column])]
        steps = [step for (_, values), _ in pairs for step in np.diff(values)]
        if np.any(steps) and np.any(misses):
            gain += len(steps) * math.log(np.mean(np.square(steps)) / np.mean(np.square(misses)))
            count += len(misses)
    cost = len(exact.estimate.free) * math.log(max(count, 1)) + 2 * math.log(THRESHOLDS.laws_tried)
    if count and gain - cost < DOUBTING_MARGIN:
        yield diagnose(
            Code.COMPETING_MODELS,
            "The data do not single out this law: a random walk, with no law at all, describes them about as well. "
            "Repeat the experiment, and fit both runs.",
        )
