"""What a population fit adds to the findings, as plain values."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class VariationEstimate:
    """A standard deviation or a correlation of the random effects, with its standard error and its 95% interval."""

    value: float
    error: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class ResidualTable:
    """The n measured values. Each array is (n,).

    Attributes:
        run, output, t, value: where each stands, and what was measured.
        side: -1 or +1 where the value is only a limit, and otherwise 0.
        population, individual: its predictions at the typical values and at its run's own (PRED and IPRED).
        weighted: its conditional weighted residual (CWRES), which is NaN for a limit.
    """

    run: np.ndarray
    output: np.ndarray
    t: np.ndarray
    value: np.ndarray
    side: np.ndarray
    population: np.ndarray
    individual: np.ndarray
    weighted: np.ndarray


@dataclass(frozen=True)
class PopulationFindings:
    """For the K random effects of the chosen system, and R runs. An effect is in its own terms, or is a logarithm.

    Attributes:
        method: "FOCE with interaction" or "Laplace's method".
        root: (K, K) times its transpose, the covariance of the effects.
        effects, spreads: (R, K) the conditional mode of each run, and (R, K, K) the covariance about it.
        variation: the standard deviation of each effect, by name.
        correlations: those within blocks, by one name and then the other.
        covariates: {parameter: {covariate: effect}} for those that were chosen.
        candidates: the columns that were tried as covariates.
        scales: (V,) the factor on each column's stated scale of noise. For counts it is the root of their dispersion.
        count: the number of unknowns that were fitted.
    """

    method: str
    root: np.ndarray
    effects: np.ndarray
    spreads: np.ndarray
    variation: dict[str, VariationEstimate]
    correlations: dict[str, dict[str, VariationEstimate]]
    covariates: dict[str, dict[str, float | dict[str, float]]]
    candidates: tuple[str, ...]
    scales: np.ndarray
    count: int
    residuals: ResidualTable
