"""Which rung to report when no model fits exactly, so that every detail is statistically real."""

from dataclasses import replace

import numpy as np

from ..fitting.exact import Exact
from ..formulas.solver import Accuracy, SimulationError
from ..models.simulation import simulate
from .ranking import Ranking

# Chaos has thrown a simulation off if its R^2 is this much below that of the fitted trajectory.
_RETRACES = 0.05
# A driven record tries a model on many transients, so there a term that cuts the misfit by this factor is of use.
_OF_USE = 1.15
# A model must bear inputs that swing this much more widely than those it was fitted to.
_HARDER = 1.5


def serviceable(ranking: Ranking, rungs: dict[int, Exact]) -> int:
    """The smallest that simulates about as well as the best. If chaos rules that out, the fitted trajectory judges."""
    fitted = {index: np.nan_to_num(rung.explained, nan=1.0) for index, rung in rungs.items()}
    simulated = {
        index: np.where(np.isnan(rung.explained), 1.0, np.nan_to_num(rung.r2(rung.simulated), nan=-1.0))
        for index, rung in rungs.items()
    }
    if any(rung.objective.system.inputs for rung in rungs.values()):
        steady = {index: r2 for index, r2 in simulated.items() if r2.mean() > 0.5 and _bears_more(rungs[index])}
        if steady:
            least = min(float(np.mean(1 - r2)) for r2 in steady.values())
            return next(index for index, r2 in steady.items() if np.mean(1 - r2) <= _OF_USE * least)
    retraces = 0 in rungs and (simulated[0] > fitted[0] - _RETRACES).all()
    return ranking.smallest_adequate(simulated if retraces else fitted)


def _bears_more(rung: Exact) -> bool:
    """Whether its simulation stays finite when the inputs swing more widely, within their signs."""
    grid, fit = rung.objective.grid, rung.fit
    for nodes, forcing in zip(grid.runs, grid.samples.forcings, strict=True):
        centre, values = np.nanmean(forcing.values, 0), forcing.values
        harder = np.maximum(
            centre + _HARDER * (values - centre), np.where(np.nanmin(values, 0) < 0, -np.inf, values / 2)
        )
        try:
            simulate(
                grid.system, fit.p, fit.u[nodes.start], grid.t[nodes][[0, -1]], rung.objective.noise.scale,
                replace(forcing, values=harder), Accuracy(1e-5, budget=5000 + 30 * len(values), per_stop=30),
            )  # fmt: skip
        except SimulationError:
            return False
    return True
