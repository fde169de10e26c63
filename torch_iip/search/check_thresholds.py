"""The tuning constants of the checks on a fitted model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CheckThresholds:
    """Where each check begins to speak."""

    # A model that explains less than this share of a column's variance does not follow it.
    least_r2: float = 0.5
    # A law of a few parameters all but never explains this share of a random walk.
    beyond_a_walk: float = 0.98
    # Against that walk, a law is the best of about so many that suit one shape.
    laws_tried: int = 15
    # Only a column whose residuals have a lag-one correlation above this can fail so: a rough one may be all noise.
    smooth_correlation: float = 0.5
    # A column plainly changes if the ranks of its neighbouring values correlate by so many standard deviations.
    plain_change: float = 2.5
    # Two names are alike if they have this share of their letters in common, or if one begins with the other and that
    # has so many letters.
    similar_names: float = 0.85
    shortest_prefix: int = 4
    # A search can fit noise with its choice of terms, so it needs so many spare values for each number and column.
    freedom_per_parameter: int = 2
    freedom_per_column: int = 8
    # A given model only has to leave enough values for an estimate of the noise.
    least_freedom: int = 3
    # The estimate of the time scale stops at one step, so this ratio to the step means that it has reached its floor.
    least_time_scale: float = 1.01
    # The level of the test of a stated noise. It is strict because users state round figures.
    noise_test_level: float = 1e-4
    # An eigenvalue of the scaled information matrix below this is rounding, and its direction is flat.
    flat_eigenvalue: float = 1e-10
    # A parameter takes part in a flat direction if its component in the unit vector exceeds this.
    flat_component: float = 0.03
    # A combination of parameters counts as determined if it lies two standard errors from zero.
    combination_error: float = 0.5
    # The usual three-sigma rule, for a state beyond its bounds and for a simulation that leaves the fit.
    sigmas: float = 3.0
    # The factor by which the mesh may fall short of what the model needs.
    mesh_shortfall: float = 3.0
    # Each pair of parameters costs a refit, so symmetries are sought only among so many parameters.
    most_symmetric: int = 10
    # The |log ratio| of a pair that is tried. Closer values swap trivially, and farther ones are of different kinds.
    symmetric_log_ratio: tuple[float, float] = (0.05, 5.0)
    # The refit after a swap starts at its answer if the symmetry is real, so a few coarse steps will do.
    swap_steps: int = 5
    swap_tolerance: float = 1e-3
    # A swap leaves the curves as they are if they move by less than this chi-squared in all.
    swap_change: float = 0.05
    # So many outliers are named in a message, to keep it short.
    outliers_named: int = 3


THRESHOLDS = CheckThresholds()
