"""The tuning constants of population fits. A deviance is -2 log likelihood, and work is as `meter.py` counts it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ModeOptions:
    """For the conditional modes of the random effects."""

    # A run has converged when its next step promises less deviance than this many times the solver's tolerance. That
    # step is then added to first order, so the error that remains is of the same size.
    tolerance: float = 10.0
    most_steps: int = 40
    # A run that has stopped short of that, as at a kink, gets the last step only if it promises less than this.
    trusted_step: float = 0.01
    # No step changes a parameter by more than this, in its logarithm or in its own size.
    longest_step: float = 1.5
    # A step that fails is cut by this factor, and a run gives up once it is down to the least share.
    backtracking: float = 0.3
    least_share: float = 1e-3
    # At the optimum, each run's mode is sought again from the best of so many random effects, in case it has a better
    # one. An oscillation has a mode for each cycle that it can slip, and so gets the second number.
    draws: int = 8
    draws_if_oscillating: int = 64
    # They scatter so many times wider than the effects do, since a run that was lost has not added to their variance.
    widening: float = 2.0
    # The fit is repeated from better modes at most so often.
    most_rounds: int = 4
    # In Laplace's method no direction counts as flatter than this share of what Fisher's information gives it.
    least_curvature: float = 0.2
    # A step that shows a curvature so many times above or below Fisher's is not used to correct that.
    secant_range: float = 10.0
    # The differences that give its third derivatives span this share of a conditional standard deviation.
    laplace_step: float = 0.1


@dataclass(frozen=True)
class EstimationOptions:
    """For the search over typical values and variances."""

    # A variance cannot be told from the noise with fewer runs, and is poorly known below the second number.
    fewest_runs: int = 3
    few_runs: int = 8
    # One solution of the runs that a worker takes together costs about this much, so that sharing them out pays.
    cohort_seconds: float = 0.01
    # The solver's tolerances and the deviances at which a descent ends: for a start, and for the final fit.
    rough_rtol: float = 1e-5
    rough_tolerance: float = 0.05
    rtol: float = 1e-7
    tolerance: float = 1e-3
    most_steps: int = 60
    # The fit without random effects only has to show where to start, so it gets this share of the usual effort.
    pooled_effort: float = 0.4
    pooled_batch: int = 5
    pooled_minima: int = 3
    # It sees at most so many runs, spread evenly over them.
    pooled_runs: int = 24
    # The standard deviations of the effects at successive starts. 30% is usual for a drug's clearance.
    first_variations: tuple[float, ...] = (0.3, 0.6, 0.15)
    # A parameter starts again from its likely size if a factor of e in it moves that fit by fewer deviations than this.
    least_effect: float = 0.1
    # Later starts scatter about the best by this much, in the logarithms.
    perturbation: float = 0.5
    # An oscillation loses its phase under any but a small share of that.
    oscillating_share: float = 0.1
    # The first level of noise, as a share of the spread of the data, or of each value if it is relative.
    first_noise: float = 0.3
    # A value that keeps its sign may shrink by this factor in one descent.
    reach: float = 1e6
    # Deviances within this are one optimum. The search ends when so many starts agree, or after the most.
    same_deviance: float = 0.2
    agreeing: int = 2
    most_starts: int = 8
    # Below this relative standard deviation a variance moves linearly, so that it can reach zero and leave it.
    linear_variation: float = 0.05
    # A typical value moves linearly below this share of its start, so that it can change sign.
    linear_share: float = 0.03
    # The differences that give the Hessian span this share of a standard error.
    hessian_step: float = 0.05
    # They are too coarse for a direction whose standard error is larger than this, in the logarithms.
    vague_error: float = 10.0


MODES, ESTIMATION = ModeOptions(), EstimationOptions()
