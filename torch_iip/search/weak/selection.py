"""Choosing a partial differential equation from the models that `WeakFormSolver` scored.

The best model of each size is simulated from the denoised field. If the best of all reproduces the field and passes a
chi-squared test of its weak residuals, it is chosen. Otherwise the smallest model that simulates about as well is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.stats import chi2

from ...diagnostics import Code, Diagnostic, diagnose
from ...dynamics.field_equations import FieldEquations
from ...models.space import Space
from ...names import listed
from ..findings import Curves, Findings, NoiseEstimate
from ..ranking import Ranking, Scored
from .boundaries import find_boundaries, without_conditions
from .boundary_text import boundary_diagnostics, boundary_remarks
from .method import WeakFormSolver
from .trials import Trial


@dataclass(frozen=True)
class FieldSelectionOptions:
    """How a model of a field is tried by simulation."""

    # A chaotic field forgets its start, so a simulation that fails as a whole is tried again in this many windows.
    windows: int = 8
    # A simulation reproduces the field if it leaves less than this share of the field's change unexplained.
    unexplained_share: float = 0.01
    # A model that leaves more than this can tell nothing about the edges.
    unexplained_for_edges: float = 0.1
    # The noise variance is only an estimate, so a misfit of up to this multiple of it still counts as noise.
    noise_allowance: float = 1.1
    # The level of the test of the weak residuals. It is strict because their covariance is approximate.
    test_level: float = 1e-6


_OPTIONS = FieldSelectionOptions()


def field_findings(solver: WeakFormSolver) -> Findings:
    system, models, runs = solver.system, solver.models, solver.runs
    ranking = Ranking([Scored(system, model.p, model.free, model.score) for model in models])
    counts = sum(run.counts for run in runs)
    sigma = np.sqrt(sum(run.counts * run.sigma**2 for run in runs) / counts)
    variance = np.array([np.nanvar(field) for field in np.concatenate([run.data for run in runs], 1)])

    def misfit(frames: Sequence[np.ndarray]) -> np.ndarray:
        return np.sum([run.squares(each) for run, each in zip(runs, frames, strict=True)], 0) / counts

    @cache
    def trials(index: int, windows: int) -> list[Trial]:
        equations = FieldEquations.of(system, models[index].p)
        return [Trial(equations, run, windows, is_patient=index == 0) for run in runs]

    @cache
    def simulation(index: int, windows: int) -> list[np.ndarray]:
        return [trial.simulated() for trial in trials(index, windows)]

    def unexplained(index: int, windows: int) -> np.ndarray:
        """The misfit beyond the noise, as a share of that of a field that stands still."""
        frames = simulation(index, windows)
        of_grid = np.sum(list(map(Trial.grid_error, trials(index, windows), frames)), 0) / counts
        excess = np.maximum(misfit(frames) - _OPTIONS.noise_allowance * sigma**2 - of_grid, 0)
        still = misfit([trial.still() for trial in trials(index, windows)])
        return excess / np.maximum(still - sigma**2, 1e-8 * variance)

    def reproduces(windows: int) -> bool:
        return bool((unexplained(0, windows) < _OPTIONS.unexplained_share).all())

    reproducing = next(filter(reproduces, (1, _OPTIONS.windows)), None)
    windows = 1 if reproducing is None else reproducing
    r2 = {index: 1 - misfit(simulation(index, windows)) / variance for index in ranking.front()}
    # A wrong library may meet every test function with many terms, and then shows only in the simulation.
    spare, leader = max(solver.test_count - len(models[0].free), 1), 0
    patterned = reproducing is None or chi2.sf(models[0].misfit, spare) < _OPTIONS.test_level
    if patterned:
        skill = {index: np.nan_to_num(1 - unexplained(index, windows)) for index in r2}
        leader = ranking.smallest_adequate(skill)
    ladder = {index: ranking.candidate(index, r2=shares) for index, shares in r2.items()}

    model, simulated = models[leader], list(zip(trials(leader, windows), simulation(leader, windows), strict=True))
    if (unexplained(leader, windows) < _OPTIONS.unexplained_for_edges).all():
        boundaries = [find_boundaries(trial, frames) for trial, frames in simulated]
    else:
        boundaries = [without_conditions(trial) for trial, _ in simulated]
    has_failed = any(np.isnan(frames).any() for _, frames in simulated)
    diagnostics = (
        *ranking.doubts(ladder[leader], leader),
        *_field_diagnostics(solver, leader, has_failed, patterned, windows),
        *boundary_diagnostics(boundaries, solver.space),
    )
    quadratic = model.problem.quadratic
    root = quadratic.restricted(np.isin(quadratic.free, model.free)).root()
    return Findings(
        p=model.p,
        free=model.free,
        covariance=root @ root.T * (max(model.misfit / spare, 1.0) if patterned else 1.0),
        scale=np.sqrt(variance),
        curves=[_curves(trial, frames, solver.space) for trial, frames in simulated],
        chosen=ladder[leader],
        rivals=ranking.rivals(leader),
        ladder=list(ladder.values()),
        noise=NoiseEstimate("absolute", dict(zip(system.states, sigma.tolist(), strict=True)), {}),
        outliers=[],
        diagnostics=diagnostics,
        noticed=tuple(boundary_remarks(boundaries, solver.space)),
        edges=tuple(tuple(finding.edge for finding in findings) for findings in boundaries),
    )


def _curves(trial: Trial, simulated: np.ndarray, space: Space) -> Curves:
    """The states are the denoised fields, followed by any velocities. Their first frame is the simulation's."""
    run, no_errors, fields = trial.run, np.zeros(0), len(trial.run.fields)
    frames = trial.states.copy()
    frames[0] = trial.starts[0]
    states = run.as_measured(frames, space)
    outputs = states if frames.shape[1] == fields else run.as_measured(run.denoised, space)
    return Curves(run.time.points, states, no_errors, outputs, no_errors, run.as_measured(simulated, space))


def _field_diagnostics(
    solver: WeakFormSolver, leader: int, has_failed: bool, patterned: bool, windows: int
) -> Iterator[Diagnostic]:
    if patterned:
        wraps = any(axis.periodic for axis in solver.space.axes)
        seam = "or the domain does not wrap round (periodic=False), " if wraps else ""
        yield diagnose(
            Code.LACK_OF_FIT,
            "The residuals are not noise: the model does not reproduce the field. Either the library lacks a term, "
            f"{seam}or the grid is too coarse for the field, or the noise is not white. Take the error bars as rough.",
        )
    if has_failed:
        yield diagnose(
            Code.SIMULATION_FAILED,
            "From the denoised field, the model blows up or cannot be solved. Do not forecast with it.",
        )
    if not patterned:
        for collinear in solver.substitutes(solver.models[leader]):
            names = [str(solver.system.term(index)) for index in collinear]
            yield diagnose(
                Code.COLLINEAR_TERMS,
                f"The terms {listed(names)} cannot be told apart: this field fits any of them. A run from a field "
                "with more wavelengths in it would settle it.",
                names,
            )
    if windows > 1:
        yield diagnose(
            Code.SENSITIVE,
            f"R^2 is that of {windows} shorter simulations, each from the denoised field. A single one drifts away, "
            "as it does for a chaotic field, so forecasts hold only for a while.",
        )
