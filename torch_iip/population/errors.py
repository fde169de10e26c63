"""The errors and intervals of a population's estimates."""

import math

import numpy as np
from scipy.stats import chi2
from scipy.stats import t as student

from ..errors import NumericalError
from .estimation import PopulationOptimum
from .options import ESTIMATION

Estimate = tuple[float, float, tuple[float, float]]
# The observed information is not trusted if it is below this share of Fisher's in some direction.
_LEAST_SHARE = 0.05


def freedom_of(optimum: PopulationOptimum) -> int:
    """Each run is one observation of what varies, so the runs set the degrees of freedom."""
    if optimum.layout.effects:
        return len(optimum.evaluation.runs.value) - 1
    return max(optimum.objective.count - len(optimum.layout.free), 1)


def covariance_of(optimum: PopulationOptimum) -> np.ndarray:
    """(P, P) the inverse of the observed information, from differences of the exact gradient.

    Along a direction in which that shows no clear minimum, Fisher's information stands in. An unknown on a bound is
    held there, and has the error that Fisher's information gives it.
    """
    end, evaluation = optimum.end, optimum.evaluation
    transform = optimum.estimator.spaces[optimum.choice].transform(end.p)
    inverse = np.linalg.pinv(evaluation.jacobian, rtol=0.0)
    covariance = np.diag(np.square(inverse).sum(1) * end.units**2)
    steps = ESTIMATION.hessian_step / np.linalg.norm(evaluation.jacobian, axis=0) * end.units
    inside = np.flatnonzero((end.p > transform.lower) & (end.p < transform.upper))
    # In the coordinates that `whitening` leads back from, Fisher's information is the identity.
    whitening = end.units[inside, None] * np.linalg.inv(np.linalg.qr(evaluation.jacobian[:, inside]).R)
    observed = evaluation.information[np.ix_(inside, inside)].copy()
    for row, index in enumerate(inside):
        moved = end.p.copy()
        moved[index] += min(steps[index], ESTIMATION.hessian_step * end.units[index])
        try:
            gradient = optimum.objective.evaluate(moved, end.units, ESTIMATION.rtol).gradient
        except NumericalError:
            continue
        observed[row] = (gradient - evaluation.gradient)[inside] / (moved - end.p)[index]
    shares, vectors = np.linalg.eigh(whitening.T @ (observed + observed.T) @ whitening / 2)
    # The differences are too coarse for a direction that the data hardly determine.
    is_vague = np.abs(whitening @ vectors / end.units[inside, None]).max(0, initial=0.0) > ESTIMATION.vague_error
    root = whitening @ vectors / np.sqrt(np.where((shares > _LEAST_SHARE) & ~is_vague, shares, 1.0))
    covariance[np.ix_(inside, inside)] = root @ root.T
    return covariance


def deviation_estimate(optimum: PopulationOptimum, covariance: np.ndarray, effect: int) -> Estimate:
    """The standard deviation of one effect.

    Its variance plus that of the error in a run's own estimate is taken to follow a scaled chi-squared law, whose
    width the standard error gives. That is exact for a balanced one-way layout with a known noise, and it still holds
    at zero, where Wald's interval fails.
    """
    layout, p, runs = optimum.layout, optimum.end.p, len(optimum.evaluation.runs.value)
    gradient, unit = layout.covariance_jacobian(p)[:, effect, effect], layout.effect_units[effect]
    variance = float(np.square(layout.root(p)[effect]).sum())
    error = math.sqrt(max(gradient @ covariance @ gradient, 0.0))
    whole = max(error * math.sqrt(runs / 2), variance)
    ends = whole * runs / chi2.ppf([0.975, 0.025], runs - 1) - (whole - variance)
    low, high = (unit * np.sqrt(ends.clip(0))).tolist()
    # A secant, since the root has no finite derivative at zero.
    of_deviation = error / (math.sqrt(variance + error / 2) + math.sqrt(max(variance - error / 2, 0.0)))
    return float(unit * math.sqrt(variance)), float(unit * of_deviation), (min(low, unit * math.sqrt(variance)), high)


def correlation_estimate(optimum: PopulationOptimum, covariance: np.ndarray, first: int, second: int) -> Estimate:
    """With an interval by Fisher's z transformation. Nothing is known of it if either variance is zero."""
    root, jacobian = optimum.layout.root(optimum.end.p), optimum.layout.covariance_jacobian(optimum.end.p)
    omega, pair = root @ root.T, [first, second]
    if not (variances := omega.diagonal()[pair]).all():
        return 0.0, math.inf, (-1.0, 1.0)
    value = float(np.clip(omega[first, second] / math.sqrt(variances.prod()), -1, 1))
    gradient = jacobian[:, first, second] / math.sqrt(variances.prod())
    gradient -= value / 2 * (jacobian[:, pair, pair] / variances).sum(1)
    error = math.sqrt(max(gradient @ covariance @ gradient, 0.0))
    reach = student.ppf(0.975, freedom_of(optimum)) * error * np.array([-1, 1])
    # Near 1 or -1 the transformation would stretch the interval over the whole range.
    is_near_edge = abs(value) + error >= 1
    low, high = np.clip(value + reach, -1, 1) if is_near_edge else np.tanh(math.atanh(value) + reach / (1 - value**2))
    return value, error, (float(low), float(high))
