"""What a user should know about the fit of a written field: its residuals, its parameters and its mesh."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.stats import chi2

from ..diagnostics import Code, Diagnostic, diagnose
from ..inference.fit import Fit
from ..names import listed
from ..search.check_thresholds import THRESHOLDS
from ..search.findings import Outlier
from ..search.parameter_checks import (
    combination,
    competing_optima,
    doubtful_optimum,
    not_identifiable,
    parameter_names,
    pinned,
    preferences,
    symmetries,
)
from .options import REFINEMENT
from .refinement import Refinement


def field_diagnostics(fit: Fit[Refinement], outliers: Sequence[Outlier]) -> Iterator[Diagnostic]:
    optimum = fit.exact.fine
    if failed := [name for name, r2 in zip(_outputs(fit), optimum.r2, strict=True) if r2 < THRESHOLDS.least_r2]:
        yield diagnose(
            Code.FIT_FAILED,
            f"The model does not follow {listed(failed)}: R^2 is {np.nanmin(optimum.r2):.2f}, so its parameters may "
            "mean nothing. Check the equations, the signs and the places of the boundary conditions, and the initial "
            "profile; then raise the effort, as in effort=5, or give starting values.",
            failed,
        )
    yield from _of_residuals(fit)
    yield from _of_mesh(fit)
    yield from _of_parameters(fit)
    yield from _of_outliers(fit, outliers)


def _outputs(fit: Fit[Refinement]) -> tuple[str, ...]:
    return fit.exact.fine.problem.samples.system.output_names


def _of_residuals(fit: Fit[Refinement]) -> Iterator[Diagnostic]:
    optimum, count = fit.exact.fine, len(fit.exact.fine.residuals)
    if optimum.freedom < THRESHOLDS.least_freedom:
        yield diagnose(
            Code.TOO_FEW_DATA,
            f"The data are too few to trust this model: {count} values for {len(optimum.end.p)} fitted numbers. Add "
            "samples, or give the initial profile.",
        )
    if not fit.residuals.is_explained:
        yield diagnose(
            Code.LACK_OF_FIT,
            "The residuals are not noise: they follow a pattern in time or in space. The model lacks a term, a "
            "boundary or initial condition is not as it was written, or the sensors differ. The error bars allow for "
            "the pattern, but not for what is missing.",
        )
    elif fit.residuals.is_clear:
        yield diagnose(
            Code.CORRELATED_NOISE,
            "The residuals are not noise of the plain kind. Neighbouring ones are correlated, and the error bars allow "
            "for that. A term that the model lacks can look the same.",
        )
    squares = float(optimum.residuals @ optimum.residuals)
    if optimum.knows_noise and chi2.sf(squares, optimum.freedom) < THRESHOLDS.noise_test_level:
        yield diagnose(
            Code.NOISE_UNDERSTATED,
            f"The residuals are {math.sqrt(squares / optimum.freedom):.3g} times the noise that was given. Check that "
            "figure, or leave it out to have it estimated.",
        )
    if not fit.converged:
        yield diagnose(
            Code.NOT_CONVERGED,
            "The last fit did not converge, so the numbers are approximate. Give starting values or bounds.",
        )


def _of_mesh(fit: Fit[Refinement]) -> Iterator[Diagnostic]:
    refinement, samples = fit.exact, fit.exact.fine.problem.samples
    is_large = np.abs(refinement.remaining) > REFINEMENT.doubtful_error * refinement.fine.errors
    moving = [index for index in refinement.unsettled if is_large[index]]
    if not moving and refinement.predictions_have_settled:
        return
    names = parameter_names(samples.searched, samples.used[moving])
    share = np.abs(refinement.remaining / fit.p)[moving].max(initial=0.0)
    effect = f"{listed(names)} by up to {share:.2%}" if moving else "the predictions by more than the noise"
    yield diagnose(
        Code.MESH_TOO_COARSE,
        f"The finest mesh, of {refinement.fine.problem.discrete.mesh.cells} cells, still misses {effect}. The error "
        "bars allow for that. The solution has a feature that is too sharp, such as a shock or a thin front: add "
        "the diffusion that smooths it, or fit a shorter stretch.",
        names,
    )


def _of_parameters(fit: Fit[Refinement]) -> Iterator[Diagnostic]:
    problem, identifiability = fit.exact.fine.problem, fit.identifiability
    samples, count = problem.samples, problem.parameter_count
    assert identifiability is not None
    names = parameter_names(samples.searched, samples.used)
    known = [text for each in identifiability.combinations for text in combination(names, fit.p, fit.root, *each)]
    yield from not_identifiable([names[i] for i in identifiability.undetermined], fit.residuals.is_clear, known)
    yield from symmetries(
        samples.searched, [samples.used[list(each.pair)].tolist() for each in identifiability.symmetries]
    )
    if fit.starts:
        yield from doubtful_optimum(fit.starts)
        yield from competing_optima(samples.system, fit.starts)
        yield from preferences(samples.system, fit.starts)
    yield from pinned([names[i] for i in np.flatnonzero(~problem.space.is_inside(fit.exact.fine.end.p)[:count])])


def _of_outliers(fit: Fit[Refinement], outliers: Sequence[Outlier]) -> Iterator[Diagnostic]:
    if not outliers:
        return
    samples, places = fit.exact.fine.problem.samples, []
    observations, x = samples.observations, samples.domain.coordinate
    for each in outliers[: THRESHOLDS.outliers_named]:
        place = observations.column(observations.runs[each.run], x)[each.row]
        places.append(f"{each.column} at t = {each.time:.10g}, {x} = {place:.6g}")
    if len(outliers) > len(places):
        places.append(f"{len(outliers) - len(places)} more")
    columns = dict.fromkeys(each.column for each in outliers)
    yield diagnose(Code.OUTLIERS, f"Discounted as outliers: {'; '.join(places)}. The result lists them all.", columns)


def noticed(fit: Fit[Refinement]) -> Iterator[str]:
    """What was decided about the initial profiles that the text left open."""
    problem = fit.exact.fine.problem
    system, start = problem.samples.system, problem.samples.starts[0]
    stated = {condition.state for condition in system.conditions}
    open_ones = [each for each in problem.profiles if system.states[each.state] not in stated]
    if estimated := list(dict.fromkeys(system.states[each.state] for each in open_ones if each.is_free)):
        yield f"The initial profile of {listed(estimated)} was estimated with the parameters."
    if measured := list(dict.fromkeys(system.states[each.state] for each in open_ones if each.is_snapshot)):
        yield (
            f"The initial profile of {listed(measured)} is the first snapshot, whose noise the error bars allow for. "
            f"An estimated one would absorb some of the model's misfit; {measured[0]}({start:g}) = ... asks for that."
        )
