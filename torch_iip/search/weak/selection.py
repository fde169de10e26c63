"""Choosing a partial differential equation from the models that `WeakFormSolver` scored."""

from functools import cache

import numpy as np
from scipy.stats import chi2

from ...dynamics.field_simulation import simulate_field
from ...integrate.solver import SimulationError
from ...names import listed
from ..findings import Curves, Findings, NoiseEstimate
from ..ranking import Ranking, Scored
from .method import WeakFormSolver

# A chaotic field forgets its start, so a simulation that fails as a whole is tried again in this many stretches.
_WINDOWS = 8
_RESTARTED = (
    f"R^2 is that of {_WINDOWS} shorter simulations, each from the denoised field. A single one drifts away, as it "
    "does for a chaotic field, so forecasts hold only for a while."
)
_REPRODUCED = 0.01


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
        return np.maximum(misfit(u) - 1.1 * sigma**2, 0) / np.maximum(misfit(still) - sigma**2, 1e-8 * variance)

    @cache
    def simulation(index: int, windows: int) -> np.ndarray:
        return _simulated(solver, models[index].p, denoised, windows)

    reproducing = next((w for w in (1, _WINDOWS) if (unexplained(simulation(0, w), w) < _REPRODUCED).all()), None)
    windows = reproducing or 1
    simulations = {index: simulation(index, windows) for index in ranking.front()}
    r2 = {index: 1 - misfit(u) / variance for index, u in simulations.items()}
    # A wrong library may meet every test function with many terms, and then shows only in the simulation.
    spare, leader = max(solver.test_count - len(models[0].free), 1), 0
    if patterned := reproducing is None or chi2.sf(models[0].misfit, spare) < 1e-6:
        skill = {index: np.nan_to_num(1 - unexplained(u, windows)) for index, u in simulations.items()}
        leader = ranking.smallest_adequate(skill)
    ladder = {index: ranking.candidate(index, r2=shares) for index, shares in r2.items()}

    doubts = [*ranking.doubts(ladder[leader], leader)]
    if patterned:
        doubts.append(
            "The residuals are not noise: the model does not reproduce the field. Either the library lacks a term, "
            "or the grid is too coarse for the field, or the noise is not white. Take the error bars as rough."
        )
    if np.isnan(simulations[leader]).any():
        doubts.append("From the denoised field, the model blows up or cannot be solved. Do not forecast with it.")
    model = models[leader]
    for twins in () if patterned else solver.twins(model):
        doubts.append(
            f"The terms {listed(str(system.term(index)) for index in twins)} cannot be told apart: this field fits "
            "any of them. A run from a field with more wavelengths in it would settle it."
        )
    quadratic = model.weighing.quadratic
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
        warnings=doubts + [_RESTARTED] * (windows > 1),
        confident=not doubts,
    )


def _simulated(solver: WeakFormSolver, p: np.ndarray, denoised: np.ndarray, windows: int) -> np.ndarray:
    """(T, U, ...), NaN from a blow-up on."""
    u, t = np.full_like(denoised, np.nan), solver.t
    for rows in np.array_split(np.arange(len(t)), windows):
        try:
            u[rows] = simulate_field(solver.system, p, denoised[rows[0]], t[rows], denoised[rows], 1e-4, 256)
        except SimulationError:
            break
    return u
