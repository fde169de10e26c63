"""The tuning constants of the searches among population models. A deviance is -2 log likelihood."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class PopulationSearchOptions:
    # At each step, at most so many covariates are fitted: those whose score statistic is this share of the largest.
    fitted_covariates: int = 3
    close_statistic: float = 0.5
    # The path goes on for so many steps past its best model, to show what was turned down.
    steps_past_best: int = 1
    # A column of text with more values than this is a label, and no covariate.
    most_categories: int = 12
    # With fewer runs, a free value for each serves a search for the law better than a variance does.
    fewest_runs_for_a_law: int = 4
    # So many of the leading named laws, and of the smallest models of the sparse search, are tried as populations.
    laws: int = 8
    found_models: int = 4
    # The work that all of those may take together.
    budget: float = 20.0
    # A further compartment, a lag and saturable elimination each divide a model's prior weight by six.
    refinement_penalty: float = 2 * math.log(6)
    # An absorption that has so many lifetimes before the first samples is a bolus, and only slows the solver.
    fastest_absorption: float = 20.0
    # Elimination that saturates only at so many times the highest level is linear.
    largest_saturation: float = 50.0
    # A new peripheral compartment starts with each of these multiples of the clearance as its flow.
    first_flows: tuple[float, ...] = (3.0, 0.3)
    # A lag starts at these shares of the usual time from a first dose to the sample after it.
    first_lags: tuple[float, ...] = (0.3, 0.8)


@dataclass(frozen=True)
class PopulationCheckOptions:
    # A standard deviation below this, in the logarithm or as a share of the parameter, is zero.
    no_variation: float = 1e-3
    # A block is singular if the other effects in it leave less than this share of one's variance unexplained.
    singular_share: float = 0.01
    # A weighted residual is an outlier beyond so many times their robust standard deviation.
    outlying: float = 6.0
    # The residuals show a pattern at this level of significance, over so many spans of time.
    pattern_level: float = 1e-3
    pattern_bins: int = 8


SEARCH, CHECKS = PopulationSearchOptions(), PopulationCheckOptions()
