"""Choosing a partial differential equation from the models that `WeakFormSolver` scored."""

import itertools

import numpy as np
from scipy.stats import chi2

from ...models.field_simulation import simulate_field
from ...models.simulation import BlowUpError
from ..findings import Curves, Findings, NoiseEstimate
from ..ranking import Ranking, doubts_about_choice
from .method import WeakFormSolver

# A chaotic field forgets its start, so the check by simulation sets out afresh from the denoised field this often.
_WINDOWS = 8


def field_findings(solver: WeakFormSolver) -> Findings:
    system, models, data = solver.system, solver.models, solver.data
    ranking = Ranking(system, [(model.p, model.free, model.score) for model in models])
    denoised, sigma = np.stack([f.field for f in solver.fields], 1), np.array([f.sigma for f in solver.fields])
    variance = np.array([np.nanvar(field) for field in data])
    seen = ~np.isnan(data)

    simulations = {index: _simulated(solver, models[index].p, denoised) for index in ranking.rungs()}
    misfits = {
        index: np.array([np.mean((u[:, h] - data[h])[seen[h]] ** 2) for h in range(len(data))])
        for index, u in simulations.items()
    }
    r2 = {index: 1 - misfit / variance for index, misfit in misfits.items()}
    # A wrong library may meet every test function with many terms, and then shows only in the simulation.
    spare = max(solver.test_count - len(models[0].free), 1)
    patterned = chi2.sf(models[0].misfit, spare) < 1e-6 or (misfits[0] > 1.1 * sigma**2 + 0.005 * variance).any()
    leader = ranking.smallest_adequate({i: np.nan_to_num(shares) for i, shares in r2.items()}) if patterned else 0
    ladder = {index: ranking.candidate(index, r2=shares) for index, shares in r2.items()}

    doubts = [*doubts_about_choice(ladder[leader], ladder[0])]
    if patterned:
        doubts.append(
            "The residuals are not noise: the model does not reproduce the field. Either the library lacks a term, "
            "or the grid is too coarse for the field, or the noise is not white. Take the error bars as rough."
        )
    if np.isnan(simulations[leader]).any():
        doubts.append("Simulated from the denoised field, the model blows up. Do not forecast with it.")
    model = models[leader]
    root = solver.quadratic.restricted(np.isin(solver.quadratic.free, model.free)).root()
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
        warnings=doubts,
        confident=not doubts,
    )


def _simulated(solver: WeakFormSolver, p: np.ndarray, denoised: np.ndarray) -> np.ndarray:
    """(T, U, ...), NaN from a blow-up on."""
    u, t = np.full_like(denoised, np.nan), solver.t
    for start, stop in itertools.pairwise(np.linspace(0, len(t), _WINDOWS + 1).astype(int)):
        try:
            u[start:stop] = simulate_field(
                solver.system, p, denoised[start], t[start:stop], denoised[start:stop], 1e-3, 128
            )
        except BlowUpError:
            break
    return u
