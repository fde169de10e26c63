"""The tuning constants of the method of lines. A deviance is -2 log likelihood."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NodeOptions:
    """Where the nodes go. A density is per unit of length, and only its shape matters."""

    # The starts are tried with so many cells, or with so many for each place of a snapshot, up to a limit. With fewer,
    # the mesh would not see all the values of an estimated profile.
    first_cells: int = 32
    cells_a_place: float = 1.5
    most_first_cells: int = 96
    # The extent of the data gets as many cells as two thirds of a half wave of the solution does.
    data_weight: float = 2.0
    # Beyond the data the spacing grows by this multiple of the distance from them, in units of their extent.
    thinning: float = 8.0
    # A cell of the first mesh is at most this share longer than its neighbour. Each refinement halves that.
    grading: float = 0.5
    # An infinite end is put so many times the extent of the data beyond them, and a fitted one starts at the second.
    infinity: float = 1e3
    fitted_reach: float = 0.5
    # The initial profile is looked at in so many cells, so that the first mesh does not miss a narrow one.
    probing_cells: int = 256
    # A mesh is adapted to the solution at so many of the measured times, and as many evenly spaced ones.
    monitored_times: int = 20
    # The cubic interpolation between two breaks needs so many cells.
    fewest_cells: int = 3


@dataclass(frozen=True)
class RefinementOptions:
    """When a mesh is fine enough. The error that remains is a third of the last move, as the scheme is of order two."""

    remaining_share: float = 1 / 3
    # An estimate has settled if halving the cells moves it by less than this share of its standard error,
    settled_in_errors: float = 0.4
    # and also by less than this share of itself, so that a vague one still has digits that compare with other work.
    settled_in_value: float = 0.01
    # A move below the first share of the error, or the second of the value, is negligible in any case.
    negligible_in_errors: float = 0.1
    negligible_in_value: float = 3e-4
    # The predictions have settled if they move by less than this share of the noise, or the second of their spread.
    settled_in_noise: float = 0.6
    negligible_in_spread: float = 1e-3
    # The solver holds its Jacobian as a full matrix, so it is not given more states than these.
    most_states: int = 1200
    # Nor is a mesh halved again if the fit on it has taken so much work, in the nominal seconds of `meter.py`.
    most_work: float = 20.0
    # If the finest mesh still leaves an error of so many standard errors, the answer is in doubt.
    doubtful_error: float = 1.0
    # Residuals are not judged for a pattern if the mesh may account for more than this share of them.
    misfit_of_the_mesh: float = 0.2
    # A value that is missed by less than this share of its column's spread is no outlier.
    least_outlier: float = 5e-3
    # A parameter that a coarse mesh has pressed to this share of its likely size gets a fresh start on the next.
    collapsed: float = 1e-3
    # A simulation is resolved if its error is below this share of its range, and may take so many steps.
    forecast_error: float = 2e-3
    forecast_steps: float = 1e6
    # The solver's tolerance and a descent's, which leave the estimates within a few hundredths of their errors.
    rtol: float = 1e-6
    tolerance: float = 2e-3
    # A descent that begins near its minimum takes a few steps, so one that needs more than these has none to find.
    most_steps: int = 40


@dataclass(frozen=True)
class InitialProfileOptions:
    """For an initial profile that no formula gives."""

    # A snapshot has at least so many places, which cover this share of the extent of its run.
    snapshot_places: int = 8
    snapshot_coverage: float = 0.9
    # An estimated profile has at most so many knots at measured places, and at least so many values for each.
    most_knots: int = 64
    values_a_knot: int = 3
    # Where the places are sparse, knots are added until their range is cut into at least so many parts.
    fewest_parts: int = 8
    # The knots reach at most so many times the extent of the data beyond them.
    reach: float = 2.0
    # A knot is left out that is nearer to the one before than this share of the usual gap.
    nearest_share: float = 0.3
    # The prior deviation of a knot's value about its first guess, in spreads of the field. It only keeps those finite
    # that the data do not see.
    prior_width: float = 2.0
    # An amount is lost in the noise below this multiple of its most negative value.
    lost_in_noise: float = 1.5
    # Further than so many knots from where it shows, an amount keeps only one knot in so many.
    knots_beside_a_front: int = 2
    thinning: int = 3
    # The first snapshot is not taken as exact if the later data then scatter so many times more.
    worst_held_noise: float = 3.0


@dataclass(frozen=True)
class FieldSampleOptions:
    """For what is read off the data of a field."""

    # Places are sensors, and times are snapshots, if they typically have so many values.
    fewest_in_a_series: int = 3
    # Scattered places are gathered into bands of about so many values, each of which stands for a sensor.
    values_a_band: int = 20
    # A parameter that is a place starts at one of so many, evenly spaced among the data.
    likely_places: int = 20
    # A solve of a field is costly, so the first batches have only so many starts.
    batch: int = 8
    # A start on oscillating data is first fitted to so many of their time scales, and then to so many times more.
    first_horizon: float = 3.0
    horizon_growth: float = 4.0
    horizon_steps: int = 10
    # The tolerance of a field with a large offset is tightened by at most this factor.
    most_offset: float = 1e3
    # A state is followed down to this share of its size, since a front grows from its faint tip.
    floor: float = 1e-2
    # A step of a wave may err by this share of its size. The shortest waves of the mesh never fade, and would set the
    # length of the steps if they were followed closely. The long waves are far more accurate.
    ripple: float = 2e-4
    # The grid on which a result is shown has at most so many times, and as many places.
    most_grid_points: int = 256


@dataclass(frozen=True)
class TermSearchOptions:
    """For the search of the terms of transport and reaction."""

    # The first model has so many of each equation's candidates.
    first_terms: int = 4
    # A positive coefficient that a model did not have starts at this share of its likely size.
    first_share: float = 0.1
    # Directions of the other unknowns below this share of the strongest are lost in the error of the Jacobian.
    rank_tolerance: float = 1e-6
    # The prior odds of the models of one size against those with one more term.
    size_odds: float = 3.0
    # The linearised screening keeps so many sets of terms of each size, up to so many terms for each equation.
    beam_width: int = 80
    most_terms: int = 5
    # In each round so many of its best sets are fitted, if they promise to trail the best by less than the margin.
    fitted_in_a_round: int = 6
    margin: float = 20.0
    most_rounds: int = 8
    # Those fits are rough. Each ends at this gain of deviance, or after so many steps.
    tolerance: float = 0.1
    most_steps: int = 20
    # The search is repeated at most so often, when the fit of its winner has changed the mesh or the noise.
    most_passes: int = 3


MESH = NodeOptions()
REFINEMENT = RefinementOptions()
INITIAL_PROFILE = InitialProfileOptions()
FIELD_SAMPLES = FieldSampleOptions()
TERM_SEARCH = TermSearchOptions()
