"""The tuning constants of the noise models. A deviance is -2 log likelihood."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NoiseOptions:
    """Those with no other source were set by trial on the benchmarks' development seeds."""

    # Misfit below this share of a column's spread counts as none, or exact data would have their rounding modelled.
    resolution: float = 1e-4
    # Beyond so many standard deviations the robust loss starts to doubt a value. Normal noise puts one in 16,000 there.
    outlier: float = 4.0
    # A value is taken for a gross error before any robust fit at this multiple of `outlier`.
    gross_error: float = 1.5
    # Outliers are looked for among at least so many residuals, and only believed while they are below this share.
    fewest_for_outliers: int = 50
    most_outliers: float = 0.1
    # Absolute noise is the usual assumption, so relative noise must beat it by this much deviance: odds of seven to 1.
    relative_penalty: float = 3.84
    # The choice between them is a close call if the other's deviance is within this.
    close_call: float = 6.0
    # Overdispersion is believed if it gains this much deviance: a likelihood-ratio test at 95% on the edge of the
    # parameter's range (Self and Liang, 1987).
    overdispersion_penalty: float = 2.71
    # The range of the natural logarithm of the dispersion: from Poisson's law to a deviation of twenty times the mean.
    log_dispersion_range: tuple[float, float] = (-16.0, 6.0)
    # Within this of its kink, Laplace's law is given the curvature of a parabola.
    laplace_kink: float = 0.01
    # Expectation-maximisation of a level ends after so many steps, or when one changes the variance by this share.
    level_steps: int = 200
    level_tolerance: float = 1e-7
    # Residuals whose neighbours correlate by so many standard deviations may not be noise, or plainly are not.
    suspect_pattern: float = 3.0
    plain_pattern: float = 4.5
    # With fewer values than this, a weaker correlation does not clear them.
    enough_to_see_a_pattern: int = 200


@dataclass(frozen=True)
class CorrelationOptions:
    """For noise that is correlated in time."""

    # The ranges of the logarithm of the correlation time in typical steps (its lower end), and of the white share's
    # logit.
    shortest_log_time: float = -1.5
    white_logit_range: tuple[float, float] = (-8.0, 4.0)
    # A fitted variance below this share of the residuals' own shows them to be a smooth misfit, and no noise.
    smooth_variance: float = 0.5
    # Correlated noise is mostly correlated, and is forgotten so many times within the record.
    most_white_share: float = 0.5
    fewest_correlation_times: float = 10.0
    # Student's law with fewer degrees of freedom would give intervals of no use.
    least_freedom: float = 4.0


NOISE = NoiseOptions()
CORRELATION = CorrelationOptions()
