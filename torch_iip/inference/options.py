"""The tuning constants of inference. Work is in the nominal seconds of `meter.py`; a deviance is -2 log likelihood.

Those with no other source were set by trial on the coverage benchmarks in `scripts/benchmarks/trust.py`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ProfileOptions:
    """For the walk along a profile likelihood. Lengths are in the natural logarithm of the held parameter."""

    # An end is open if the parameter can change by this factor without reaching it.
    open_factor: float = 1e4
    # A step changes it by this factor at most, and the first by this length.
    largest_factor: float = 10.0
    longest_first_step: float = 0.5
    # A step this much shorter than the way so far has met a cliff.
    shortest_step: float = 1e-3
    # The factors by which one step may be longer or shorter than the one before.
    step_growth: float = 3.0
    step_shrinkage: float = 0.2
    # The other parameters follow by at most this length before they are refitted.
    longest_follow: float = 3.0
    most_steps: int = 40
    # The end is interpolated from within this share of it, or from two points that straddle it within the second.
    end_tolerance: float = 0.05
    straddle: float = 0.3
    # A refit may give up at this multiple of the rise that ends the walk.
    hopeless_rise: float = 3.0
    # The logarithm turns linear at this share of the estimate, so that a walk can pass through zero.
    knee: float = 0.01
    # A positive parameter whose error is this many times what it would be alone lies in a valley that never crosses
    # zero.
    valley: float = 10.0
    # The accuracy of each refit, which need only be small beside the rise of about 4.
    rtol: float = 1e-6
    tolerance: float = 0.02
    refit_steps: int = 40


@dataclass(frozen=True)
class IntervalOptions:
    """When the quadratic serves for an interval, and when the profile does."""

    # The quadratic is trusted for a parameter whose standard error is below this share of it.
    precise: float = 0.02
    # Above this share, the standard error itself is checked against the profile.
    vague: float = 0.5
    # The work for all the intervals of one fit. The rest then come from the quadratic.
    budget: float = 15.0
    # A drawn profile has so many points on each side, out to this multiple of the rise at the interval's end.
    points: int = 8
    drawn_rise: float = 1.7
    # Bounds are a parameter's prior if its error is this many times their width.
    beyond_bounds: float = 3.0


@dataclass(frozen=True)
class IdentifiabilityOptions:
    """For finding what the data leave open."""

    # A parameter is open if the data allow it to be this many times larger or smaller. The walk there stops at these
    # powers of that factor.
    far_factor: float = 10.0
    far_stops: tuple[float, ...] = (0.15, 0.5, 1.0)
    # One whose standard error is below this share of it is determined, with no need to ask.
    plainly_determined: float = 0.1
    # So is one whose interval lies within this share of its likely size from zero.
    near_zero: float = 0.05
    # Two parameters move together if both change by this much in their logarithms. A combination of them is determined
    # if it changes by less than this share meanwhile.
    joint_change: float = 0.3
    steady_combination: float = 0.2
    # Exchanges are tried among at most so many parameters, of pairs whose logarithms differ by so much.
    most_to_exchange: int = 10
    exchange_range: tuple[float, float] = (0.05, 8.0)
    exchange_steps: int = 12
    # Predictions that differ by less than this, summed in squares of the noise, are the same.
    same_predictions: float = 1e-3
    # Another minimum competes if a parameter known to within `determined` of itself differs there by so many errors,
    # and by this share.
    determined: float = 0.5
    distinct_errors: float = 2.0
    distinct_share: float = 0.01
    # The work for polishing after a short search, and the share of a long search's. Half as much goes into the above.
    finishing_budget: float = 8.0
    finishing_share: float = 0.1
    # So many of the best minima are polished in turn, until one can be.
    polished_minima: int = 3


@dataclass(frozen=True)
class EvidenceOptions:
    """For the marginal likelihood. The priors were set on simulated series (`scripts/benchmarks/series.py`)."""

    # The prior probability that a model is exact.
    exact_probability: float = 0.2
    # Otherwise it misses by at least this share of each column's standard deviation. The natural logarithm of any
    # larger share is half-normal about that, with this deviation.
    discrepancy: float = 0.01
    discrepancy_spread: float = 0.7
    # Over fewer samples than these a discrepancy could not be told from noise.
    shortest_length: float = 2.0
    # Between imperfect models, each correlation length counts as at most so many independent values. A long run
    # only repeats the same discrepancy, so each of its columns counts as at most the second number.
    values_per_length: float = 4.0
    most_values: float = 24.0
    # Noise below this share of the signal counts as none, as in `noise/options.py`.
    resolution: float = 1e-4
    # The spectra change by under a half within one bin.
    bins_per_e_fold: int = 10
    # The variances change by at most this factor at a time, so often, or until the deviance changes by this little.
    largest_change: float = 10.0
    iterations: int = 50
    tolerance: float = 0.01


PROFILE = ProfileOptions()
INTERVALS = IntervalOptions()
IDENTIFIABILITY = IdentifiabilityOptions()
EVIDENCE = EvidenceOptions()
