"""Each state's noise and slack by restricted maximum likelihood, for data that obey no model exactly."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from .noise_levels import floor
from .weak_constraint import JointEstimate, WeakConstraint

_SLACK_RANGE = (1e-3, 1e2)


def most_likely(objective: WeakConstraint, fit: JointEstimate) -> WeakConstraint:
    """The objective whose weights make the data likeliest, with the model linearised about `fit`."""
    noise, samples = objective.noise, objective.samples
    sigmas = {"each": len(noise.sigma), "common": 1, "none": 0}[noise.estimate]

    def weighted(logarithms: np.ndarray) -> WeakConstraint:
        factors = np.exp(logarithms)
        sigma = noise.sigma * factors[:sigmas] if sigmas else noise.sigma
        return objective.with_noise(replace(noise, sigma=sigma, process=factors[sigmas:]))

    def deviance(logarithms: np.ndarray) -> float:
        trial = weighted(logarithms)
        linear = trial.linearise(trial.evaluate(fit.u, fit.p, fit.free), fit.free)
        if linear is None:
            return math.inf
        quadratic = linear.quadratic
        # Integrating the parameters out is what makes the likelihood restricted, and the variances unbiased.
        restriction = np.log(np.maximum(quadratic.spectrum[0], 1e-9)).sum() - 2 * np.log(quadratic.unit).sum()
        total = quadratic.minimum + linear.log_variance + restriction + trial.normaliser
        return float(total) / samples.count

    lowest = np.minimum(np.log(floor(samples, noise.relative) / noise.sigma), 0)[:sigmas]
    bounds = [(low, 10.0) for low in lowest] + [tuple(np.log(_SLACK_RANGE))] * len(noise.process)
    # The likelihood is flat where the slack is tiny, so a descent must not start there.
    start = np.concatenate([np.zeros(sigmas), np.log(np.clip(noise.process, 0.03, _SLACK_RANGE[1]))])
    options = {"maxiter": 25, "eps": 1e-4, "ftol": 0.01 / samples.count / max(abs(deviance(start)), 1.0)}
    with np.errstate(invalid="ignore"):
        return weighted(minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options=options).x)
