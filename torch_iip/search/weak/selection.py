"""Choosing a partial differential equation from the models that `WeakFormSolver` scored.

The best model of each size is simulated from the denoised field. If the best of all reproduces the field and passes a
chi-squared test of its weak residuals, it is chosen. Otherwise the smallest model that simulates about as well is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.stats import chi2

from ...diagnostics import Code, Diagnostic, diagnose
from ...dynamics.field_simulation import simulate_field
from ...integrate.solver import SimulationError
from ...names import listed
from ..findings import Curves, Findings, NoiseEstimate
from ..ranking import Ranking, Scored
from .method import WeakFormSolver


@dataclass(frozen=True)
class FieldSelectionOptions:
    """How a model of a field is tried by simulation."""

    # A chaotic field forgets its start, so a simulation that fails as a whole is tried again in this many windows.
    windows: int = 8
    # A simulation reproduces the field if it leaves less than this share of the field's change unexplained.
    unexplained_share: float = 0.01
    # The noise variance is only an estimate, so a misfit of up to this multiple of it still counts as noise.
    noise_allowance: float = 1.1
    # The level of the test of the weak residuals. It is strict because their covariance is approximate.
    test_level: float = 1e-6
    # The simulation only has to be finer than the share above, and a poor model must not take long.
    tolerance: float = 1e-4
    max_steps: int = 256


_OPTIONS = FieldSelectionOptions()


def field_findings(solver: WeakFormSolver) -> Findings:
    system, models, data = solver.system, solver.models, solver.data
    ranking = Ranking([Scored(system, model.p, model.free, model.score) for model in models])
    denoised, sigma = np.stack([f.field for f in solver.fields], 1), np.array([f.sigma for f in solver.fields])
    variance = np.array([np.nanvar(field) for field in data])
    seen = ~np.isnan(data)

    def misfit(u: np.ndarray) -> np.ndarray:
        return np.array([np.mean((u[:, h] - data[h])[seen[h]] ** 2) for h in range(len(data))])

    def unexplained(u: np.ndarray, windows: int) -> np.ndarray:
        """The misfit beyond the noise, as a share of that of a field that stands still."""
        still = np.concatenate([np.broadcast_to(part[0], part.shape) for part in np.array_split(denoised, windows)])
        excess = np.maximum(misfit(u) - _OPTIONS.noise_allowance * sigma**2, 0)
        return excess / np.maximum(misfit(still) - sigma**2, 1e-8 * variance)

    @cache
    def simulation(index: int, windows: int) -> np.ndarray:
        return _simulated(solver, models[index].p, denoised, windows)

    def reproduces(windows: int) -> bool:
        return bool((unexplained(simulation(0, windows), windows) < _OPTIONS.unexplained_share).all())

    reproducing = next(filter(reproduces, (1, _OPTIONS.windows)), None)
    windows = 1 if reproducing is None else reproducing
    simulations = {index: simulation(index, windows) for index in ranking.front()}
    r2 = {index: 1 - misfit(u) / variance for index, u in simulations.items()}
    # A wrong library may meet every test function with many terms, and then shows only in the simulation.
    spare, leader = max(solver.test_count - len(models[0].free), 1), 0
    patterned = reproducing is None or chi2.sf(models[0].misfit, spare) < _OPTIONS.test_level
    if patterned:
        skill = {index: np.nan_to_num(1 - unexplained(u, windows)) for index, u in simulations.items()}
        leader = ranking.smallest_adequate(skill)
    ladder = {index: ranking.candidate(index, r2=shares) for index, shares in r2.items()}

    model = models[leader]
    diagnostics = (
        *ranking.doubts(ladder[leader], leader),
        *_field_diagnostics(solver, leader, simulations[leader], patterned, windows),
    )
    quadratic = model.problem.quadratic
    root = quadratic.restricted(np.isin(quadratic.free, model.free)).root()
    states, simulated = (np.moveaxis(u, 1, -1) for u in (denoised, simulations[leader]))
    no_errors = np.zeros(0)
    return Findings(
        p=model.p,
        free=model.free,
        covariance=root @ root.T * (max(model.misfit / spare, 1.0) if patterned else 1.0),
        scale=np.sqrt(variance),
        curves=[Curves(solver.t, states, no_errors, states, no_errors, simulated)],
        chosen=ladder[leader],
        rivals=ranking.rivals(leader),
        ladder=list(ladder.values()),
        noise=NoiseEstimate("absolute", dict(zip(system.states, sigma.tolist(), strict=True)), {}),
        outliers=[],
        diagnostics=diagnostics,
    )


def _field_diagnostics(
    solver: WeakFormSolver, leader: int, simulated: np.ndarray, patterned: bool, windows: int
) -> Iterator[Diagnostic]:
    if patterned:
        yield diagnose(
            Code.LACK_OF_FIT,
            "The residuals are not noise: the model does not reproduce the field. Either the library lacks a term, "
            "or the grid is too coarse for the field, or the noise is not white. Take the error bars as rough.",
        )
    if np.isnan(simulated).any():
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


def _simulated(solver: WeakFormSolver, p: np.ndarray, denoised: np.ndarray, windows: int) -> np.ndarray:
    """(T, U, ...), NaN from a blow-up on."""
    u, t = np.full_like(denoised, np.nan), solver.t
    for rows in np.array_split(np.arange(len(t)), windows):
        try:
            u[rows] = simulate_field(
                solver.system,
                p,
                denoised[rows[0]],
                t[rows],
                denoised[rows],
                _OPTIONS.tolerance,
                _OPTIONS.max_steps,
            )
        except SimulationError:
            break
    return u
