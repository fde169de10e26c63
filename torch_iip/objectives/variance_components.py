"""The levels of measurement and process noise by restricted maximum likelihood (Patterson and Thompson, 1971)."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from .data_misfit import JointEstimate
from .noise_levels import least_sigma
from .options import SMOOTHER
from .weak_constraint import WeakConstraint


def likeliest_levels(objective: WeakConstraint, estimate: JointEstimate) -> WeakConstraint:
    """The objective whose weights make the data likeliest, with the model linearised about `estimate`."""
    noise, samples = objective.noise, objective.samples
    sigmas = {"each": len(noise.sigma), "common": 1, "none": 0}[noise.estimate]

    def weighted(logarithms: np.ndarray) -> WeakConstraint:
        factors = np.exp(logarithms)
        sigma = noise.sigma * factors[:sigmas] if sigmas else noise.sigma
        return objective.with_noise(replace(noise, sigma=sigma, process=factors[sigmas:]))

    def deviance(logarithms: np.ndarray) -> float:
        trial = weighted(logarithms)
        linear = trial.linearise(trial.evaluate(estimate.u, estimate.p, estimate.free), estimate.free)
        if linear is None:
            return math.inf
        quadratic = linear.quadratic
        # Integrating the parameters out is what makes the likelihood restricted, and the variances unbiased.
        restriction = np.log(np.maximum(quadratic.spectrum[0], 1e-9)).sum() - 2 * np.log(quadratic.unit).sum()
        total = quadratic.minimum + linear.log_variance + restriction + trial.normaliser
        return float(total) / samples.count

    lowest = np.minimum(np.log(least_sigma(samples, noise.relative) / noise.sigma), 0)[:sigmas]
    bounds = [(low, 10.0) for low in lowest] + [tuple(np.log(SMOOTHER.process_noise_range)) for _ in noise.process]
    first_process = np.clip(noise.process, SMOOTHER.least_first_process_noise, SMOOTHER.process_noise_range[1])
    start = np.concatenate([np.zeros(sigmas), np.log(first_process)])
    options = {"maxiter": 25, "eps": 1e-4, "ftol": 0.01 / samples.count / max(abs(deviance(start)), 1.0)}
    with np.errstate(invalid="ignore"):
        return weighted(minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options=options).x)
