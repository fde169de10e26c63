"""The homotopy on the constraint, for one model: from a trajectory that follows the data to one that obeys it."""

import math

import numpy as np

from .samples import Samples
from .weak_constraint import JointEstimate, WeakConstraint

# A slack at which the trajectory still follows the data, whatever the model.
LOOSE = 0.1


def negligible_process_noise(samples: Samples) -> float:
    """A slack at which a whole run drifts from the equation by less than the data can resolve."""
    return min(1e-4, 0.1 * samples.step / samples.span)


def process_noise_penalty(samples: Samples) -> float:
    """What slack of each state's own must gain, in deviance, to count as real."""
    return math.log(samples.count) + len(samples.system.states)


def tighten(
    objective: WeakConstraint, u: np.ndarray, p: np.ndarray, free: np.ndarray, max_iter: int = 4, slack: float = LOOSE
) -> JointEstimate:
    """Fit a model that is far from the data, by closing the `slack` step by step down to that of `objective`."""
    target = objective.noise.process
    while slack > max(3 * target.min(), 10 * negligible_process_noise(objective.samples)):
        fit = objective.with_process_noise(np.maximum(target, slack)).minimise(u, p, free, max_iter, tolerance=1.0)
        u, p, slack = fit.u, fit.p, slack / 10
    return objective.minimise(u, p, free, 2 * max_iter, tolerance=1.0)
