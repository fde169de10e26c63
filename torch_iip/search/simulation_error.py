"""Which rung to report when no model fits exactly, so that every detail is statistically real."""

import math
from dataclasses import replace

import numpy as np

from ..dynamics.simulation import simulate
from ..integrate.solver import Accuracy, SimulationError
from ..objectives.solution import Solution
from .prior import Prior
from .ranking import Ranking

# Chaos has thrown a simulation off if its R^2 is this much below that of the fitted trajectory.
_RETRACES = 0.05
# The misfit of a real machine is systematic, so however long its record, that counts as no more values than these.
_FEWEST, _MOST = 20, 200
# A model must bear inputs that swing this much more widely than those it was fitted to.
_HARDER = 1.5


def best_by_simulation(ranking: Ranking, prior: Prior, rungs: dict[int, Solution]) -> int:
    """The smallest that simulates about as well as the best. If chaos rules that out, the fitted trajectory judges."""
    fitted = {index: np.nan_to_num(rung.explained, nan=1.0) for index, rung in rungs.items()}
    simulated = {
        index: np.where(np.isnan(rung.explained), 1.0, np.nan_to_num(rung.r2(rung.simulated), nan=-1.0))
        for index, rung in rungs.items()
    }
    if (
        min(
            (services := {index: simulation_score(rung, prior) for index, rung in rungs.items()}).values(),
            default=math.inf,
        )
        < math.inf
    ):
        return min(services, key=services.__getitem__)
    retraces = 0 in rungs and (simulated[0] > fitted[0] - _RETRACES).all()
    return ranking.smallest_adequate(simulated if retraces else fitted)


def simulation_score(rung: Solution, prior: Prior) -> float:
    """How badly a model of a driven system would simulate other records. Infinite if that cannot be told.

    It is the score of its own simulation, as if the record had only as many values as it has transients.
    """
    samples, fit = rung.objective.samples, rung.fit
    if not samples.system.inputs or fit.cost == math.inf:
        return math.inf
    misfit, values = (
        np.mean(1 - rung.r2(rung.simulated)),
        np.clip(samples.gaps.sum() / samples.time_scale, _FEWEST, _MOST),
    )
    if not (0 < misfit < 0.5 and _bears_more(rung)):
        return math.inf
    penalty = prior.penalty(fit.free, fit.p) - len(fit.free) * max(math.log(samples.count / values), 0.0)
    return float(values * math.log(misfit) + penalty * values / max(values - len(fit.free) - 1, 1))


def _bears_more(rung: Solution) -> bool:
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
