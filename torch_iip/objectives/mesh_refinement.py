"""Choosing a grid on which the discretisation error stays below the noise."""

import numpy as np

from .collocation import CollocationGrid
from .samples import Samples
from .weak_constraint import JointEstimate, WeakConstraint

_MAX_PIECES = 256
# The grid may grow to 64 nodes a sample but this many in all, or else to twice its first size.
_MAX_NODES = 8_000


def first_grid(samples: Samples) -> CollocationGrid:
    """The samples' own times, with nodes added where the data change a lot between two of them."""
    return CollocationGrid(
        samples, np.clip(np.ceil(2 * samples.gaps / samples.time_scale - 1e-6), 1, 16).astype(np.int64)
    )


def shortfall(objective: WeakConstraint, fit: JointEstimate) -> np.ndarray:
    """(K,) by what factor the steps before each knot are too long."""
    grid, samples = objective.grid, objective.samples
    # Errors may add up along a run, and the data resolve its course to about sigma / sqrt(samples).
    allowed = np.maximum(0.3 * objective.noise.process, 0.2 * samples.step / samples.span)
    errors = grid.local_error(fit.u, fit.p) / (allowed * objective.state_noise())
    return np.nan_to_num(errors.max(1), nan=1.0, posinf=1.0) ** 0.25


def refined(objective: WeakConstraint, fit: JointEstimate) -> CollocationGrid:
    """A grid that suits the model of `fit`; the present one if that is neither too coarse nor wasteful."""
    grid, factor = objective.grid, shortfall(objective, fit)
    coarsest = first_grid(grid.samples).pieces
    wanted = np.clip(np.ceil(grid.pieces * np.clip(1.2 * factor, 0.5, 4)), coarsest, _MAX_PIECES**grid.samples.lasts)
    spare = max(min(_MAX_NODES, 64 * len(coarsest)), 2 * coarsest.sum()) - coarsest.sum()
    extra = wanted - coarsest
    pieces = coarsest + np.floor(extra * min(1.0, spare / max(extra.sum(), 1))).astype(np.int64)
    needed = ((factor > 1.2) & (pieces > grid.pieces)).any() or pieces.sum() < 0.6 * len(grid)
    return CollocationGrid(grid.samples, pieces) if needed else grid
