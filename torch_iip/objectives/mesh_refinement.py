"""Mesh refinement: a collocation grid on which the discretisation error stays below the noise.

The local error comes from step halving, and falls with the fourth power of the step (Betts, Practical Methods for
Optimal Control and Estimation Using Nonlinear Programming, 2010, section 4.7).
"""

import numpy as np

from .collocation import CollocationGrid
from .data_misfit import JointEstimate
from .options import MESH
from .samples import Samples
from .weak_constraint import WeakConstraint


def first_grid(samples: Samples) -> CollocationGrid:
    """The samples' own times, with nodes added where the data change a lot between two of them."""
    pieces = np.ceil(MESH.steps_a_time_scale * samples.gaps / samples.time_scale - 1e-6)
    return CollocationGrid(samples, np.clip(pieces, 1, MESH.first_most_pieces).astype(np.int64))


def shortfall(objective: WeakConstraint, estimate: JointEstimate) -> np.ndarray:
    """(K,) by what factor the steps before each knot are too long."""
    samples = objective.samples
    # Errors may add up along a run, and the data resolve its course to about sigma / sqrt(samples).
    of_a_run = MESH.share_of_noise * samples.step / samples.span
    allowed = np.maximum(MESH.share_of_process_noise * objective.noise.process, of_a_run)
    errors = objective.grid.local_error(estimate.u, estimate.p) / (allowed * objective.state_noise)
    return np.nan_to_num(errors.max(1), nan=1.0, posinf=1.0) ** 0.25


def refined(objective: WeakConstraint, estimate: JointEstimate) -> CollocationGrid:
    """A grid that suits the model of `estimate`; the present one if that is neither too coarse nor wasteful."""
    grid, factor = objective.grid, shortfall(objective, estimate)
    coarsest, finest = first_grid(grid.samples).pieces, np.where(grid.samples.lasts, MESH.most_pieces, 1)
    wanted = np.clip(np.ceil(grid.pieces * np.clip(MESH.safety * factor, *MESH.change_range)), coarsest, finest)
    most_nodes = max(min(MESH.most_nodes, MESH.most_mean_pieces * len(coarsest)), 2 * coarsest.sum())
    extra = wanted - coarsest
    affordable = min(1.0, (most_nodes - coarsest.sum()) / max(extra.sum(), 1))
    pieces = coarsest + np.floor(extra * affordable).astype(np.int64)
    is_too_coarse = ((factor > MESH.safety) & (pieces > grid.pieces)).any()
    is_wasteful = pieces.sum() < MESH.wasteful * len(grid)
    return CollocationGrid(grid.samples, pieces) if is_too_coarse or is_wasteful else grid
