"""Continuation in the process noise, for one model: from a trajectory that follows the data to one that obeys it.

This is the quadratic penalty method (Nocedal and Wright, Numerical Optimization, 2006, section 17.1), known in data
assimilation as variational annealing (Ye et al., Physical Review E 92, 2015).
"""

import math

import numpy as np

from .data_misfit import JointEstimate
from .options import SMOOTHER
from .samples import Samples
from .weak_constraint import WeakConstraint


def negligible_process_noise(samples: Samples) -> float:
    """A level at which a whole run drifts from the equation by less than the data can resolve."""
    return min(SMOOTHER.negligible, SMOOTHER.negligible_drift * samples.step / samples.span)


def process_noise_penalty(samples: Samples) -> float:
    """The deviance that process noise, with a level for each state, must gain to count as real."""
    return math.log(samples.count) + len(samples.system.states)


def tighten(
    objective: WeakConstraint,
    u: np.ndarray,
    p: np.ndarray,
    free: np.ndarray,
    max_iter: int = 4,
    start: float = SMOOTHER.loose,
) -> JointEstimate:
    """Fit a model that is far from the data, by lowering the process noise from `start` to that of `objective`."""
    level, target = start, objective.noise.process
    while level > max(3 * target.min(), 10 * negligible_process_noise(objective.samples)):
        estimate = objective.with_process_noise(np.maximum(target, level)).minimise(u, p, free, max_iter, tolerance=1.0)
        u, p, level = estimate.u, estimate.p, level / 10
    return objective.minimise(u, p, free, 2 * max_iter, tolerance=1.0)
