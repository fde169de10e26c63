"""The tuning constants of the search, one frozen value for each of its parts.

Penalties, gains and margins are in the units of the score, -2 log likelihood. A process noise is relative to the
measurement noise. A value that cites no source is empirical: its comment says what it trades off. Each of them can
change which model is found, so check a change with `scripts/benchmarks/recorded_fits.py` and the accuracy benchmarks.

Two kinds of number live elsewhere: those compiled into the kernel of `tabu_search.py`, and the bounds and starting
values that define each term of `parametric_terms.py`.
"""

from dataclasses import dataclass

from ..objectives.options import SMOOTHER
from ..optimize.options import COMPETING_MARGIN


@dataclass(frozen=True)
class PenaltyOptions:
    """The parts of the complexity penalty beyond those of the extended BIC. docs/background/search.md lists them."""

    # For each degree of a term. Under heavy noise, terms of high degree can mimic those of low degree.
    degree: float = 2.0
    # For a term that contains no state that it changes. Growth, decay and reactions act on what is there.
    foreign_term: float = 2.0
    # For going against an assumption that the data suggest: odds of about fifty to one.
    assumption: float = 8.0
    # A reaction that is a multiple of another has the same dynamics. At this penalty it competes, but never wins.
    multiple_reaction: float = 5.0
    # For a network in which matter appears or vanishes inside a reaction.
    unbalanced_network: float = 6.0
    # For the choice among about a dozen families of parametric term.
    parametric_family: float = 2.0
    # For each term that has a parametric factor.
    parametric_term: float = 3.0
    # For each variable in a parametric term, on top of the choice of that variable.
    parametric_variable: float = 2.0
    # A nonlinear parameter runs through many quite different curves, each of which is a chance to fit noise.
    nonlinear_parameter: float = 3.0
    # A discount, enough to have x/(k + x) chosen over the equivalent 1 - k/(k + x).
    saturation_discount: float = 0.5
    # A fitted exponent this close to a whole number is more often the trace of a small missing term than a law.
    whole_exponent_distance: float = 0.1
    # Enough to keep rounding from choosing a later copy of a parametric term.
    copy: float = 0.1
    # While the residuals are autocorrelated, each term must explain this share of that autocorrelation.
    autocorrelation_share: float = 0.05


@dataclass(frozen=True)
class ComparisonOptions:
    """When one model or search counts as better than another. `score.py` states the rules."""

    # A smaller gain changes the odds by less than a factor of 1.7, and is not worth another round.
    least_gain: float = 1.0
    # Scores this close differ only by rounding.
    tie: float = 1e-6
    # Where no model fits exactly, every detail is significant. A less plausible model must gain this for each value.
    material_gain: float = 0.1
    # A noise model under which the best model trails by more than this is not worth a search of its own.
    noise_model_margin: float = 3 * COMPETING_MARGIN
    # Residuals that stay this autocorrelated under process noise show that the measurement noise is coloured.
    coloured_noise_correlation: float = 0.5
    # A model follows the data if it explains this share of each column with no process noise.
    following_r2: float = 0.9
    # Chaos has thrown a simulation off if its R^2 is this much below that of the fitted trajectory.
    chaotic_r2_loss: float = 0.05
    # The misfit of a real machine is systematic, so the effective size of its record lies in this range.
    effective_sample_size: tuple[int, int] = (20, 200)
    # A simulation that leaves this share of the variance says nothing about which model is better.
    useless_misfit: float = 0.5
    # A driven model must stay finite on inputs that swing this much more widely than those it was fitted to.
    input_amplification: float = 1.5
    # That test looks only for divergence, so the solver gets a loose tolerance and a budget of steps.
    stress_rtol: float = 1e-5
    stress_steps: int = 5000
    stress_steps_per_sample: int = 30


@dataclass(frozen=True)
class ContinuationOptions:
    """The schedule of the process noise, and the rounds in which the library is enlarged."""

    # Factors of about three keep each fit within the basin of the next.
    process_noises: tuple[float, ...] = (SMOOTHER.loose, 0.03, 0.01, 0.003, 0.001, 0.0003)
    # A level below this many sampling steps over the span lets a run drift too little to matter, and is left out.
    least_drift: float = 0.3
    # At this level, and at the last, the best model must also beat the best one without each of its terms.
    exclusion_process_noise: float = 0.03
    # Tightening stops once it has made the score this much worse: no candidate model fits exactly.
    hopeless_loss: float = 100.0
    # Each state's own process noise is estimated from this level, at which the trajectory follows the data.
    relaxed_process_noise: float = 1.0
    # Rounds of estimating the process noise and searching under it. They end sooner if the terms stay the same.
    relaxing_rounds: int = 3
    # Rounds of adding parametric terms. They end sooner if one does not gain.
    growing_rounds: int = 5
    # The quadratic costs the square of the number of candidates, so more than this are searched through shortlists.
    max_candidates: int = 800
    # A shortlist holds this share of that number, and is renewed at most so many times.
    shortlist_share: float = 0.25
    shortlist_rounds: int = 4
    # With more values than this, a family of terms that is of any use shows it at once, with no new continuation.
    long_record: int = 4000
    # The last step refits more proposals than the others, to find the competing models.
    final_refits: int = 8


@dataclass(frozen=True)
class BeamOptions:
    """The beam search at one level of process noise, and the tabu searches that propose its moves."""

    # The models that are carried from one level to the next. The time grows in proportion.
    width: int = 4
    # The proposals that are refitted in one round, if the surrogate puts them within the margin of the best model.
    refits: int = 4
    proposal_margin: float = 4.0
    # Limits on rounds of refits, of estimating the noise and the grid, and of the two in turn. Each ends when idle.
    rounds: int = 12
    calibration_rounds: int = 4
    alternations: int = 3
    # The noise has converged when its logarithms change by less than the first, and their ratios by the second.
    noise_tolerance: float = 0.2
    noise_ratio_tolerance: float = 0.05
    # A fit is abandoned when it trails by this much. A model that was once in the beam gets more patience.
    refit_margin: float = 2 * COMPETING_MARGIN
    carry_over_margin: float = 10 * COMPETING_MARGIN
    # The surrogate can misjudge a model with other dynamics by about this much.
    exclusion_margin: float = 30 * COMPETING_MARGIN
    # A refit that leaves less than this share of the cost shows that the other proposals came from a poor surrogate.
    outdating_cost_share: float = 0.25
    # A distant proposal that stalls is fitted again by continuation from this process noise.
    restart_process_noise: float = SMOOTHER.loose / 3
    # Under a tight constraint, a fit whose defects make up this share of its squares does not obey its equations.
    max_defect_share: float = 0.5
    # Fits with the same terms have found the same optimum if their shared parameters agree to this share.
    same_optimum_rtol: float = 0.05
    # Few candidates have few local optima, so a tabu search has a perturbation for each, plus some, up to a limit.
    extra_perturbations: int = 10
    max_perturbations: int = 100
    # A search for a given size, or without a given term, seldom gives the answer, and so gets fewer.
    restricted_perturbations: int = 10
    # A tabu search also starts from all the candidates of one equation, unless they are too many to drop one by one.
    max_full_start: int = 40


@dataclass(frozen=True)
class InitialisationOptions:
    """The starting points of a search, and their first fits."""

    # At these levels of process noise the problem is nearly linear, so a few rough iterations at each are enough.
    process_noises: tuple[float, ...] = (3.0, 1.0, 0.3)
    iterations: int = 4
    tolerance: float = 1.0
    # Fitting every candidate at once is a good start only while they are few enough to be told apart.
    max_dense_candidates: int = 400
    # Each start costs a fit, so their number grows with the unknown parameters only up to a limit.
    starts_per_parameter: int = 12
    max_starts: int = 48
    # Starts lie within this factor of the size that balances the equations.
    start_range: float = 30.0
    # Most parameters are positive, so only one start in this many draws their signs.
    signed_start_period: int = 4
    # The networks of one more reaction that are fitted from each starting network.
    larger_networks: int = 3
    # The trajectory that a starting network gives a hidden species is a guess, with this weight beside a measured one.
    hidden_weight: float = 0.2
    # A starting reaction turns a hidden species over this many times in a run: once slowly, once fast.
    turnovers: tuple[float, ...] = (1.0, 4.0)
    # Two fluxes balance if their ratio varies by less than this share of what the species does, on a logarithmic scale.
    balance_scatter: float = 0.3
    # That can be judged only if both fluxes are positive at this share of the nodes.
    balance_coverage: float = 0.5
    # Each balance is a start for a stiff search, which is slow, so only the closest are kept.
    max_balances: int = 3
    # A short-lived species lives about as long as the shorter sampling steps: its rate is this quantile of 1/step.
    decay_quantile: float = 0.75


@dataclass(frozen=True)
class GrowthOptions:
    """The screening of parametric terms."""

    # The terms to screen grow with the square of the number of variables, and those of two variables with its cube.
    max_variables: int = 10
    max_variables_for_pairs: int = 6
    # The random sums of terms that span the basis, and the nodes at which terms are projected on it. Both bound time.
    random_curves: int = 100
    projection_nodes: int = 1200
    # The basis is evaluated at this many nodes at a time, to bound the memory.
    chunk_nodes: int = 5000
    # A direction with less than this share of the largest singular value adds nothing to the basis.
    basis_rtol: float = 1e-7
    # The factors that are kept for each parametric term and each set of other terms.
    factors: int = 2
    # In an equation of up to this many terms, a parametric term is also tried in place of each.
    max_swaps: int = 4
    # About what the choice of its factor adds to the penalty of a term.
    factor_penalty: float = 4.0
    # The trials that enter each round of variable projection: many cheap looks, then a few thorough ones.
    survivors: tuple[int, ...] = (36, 12, 6)
    # Variable projection only ranks the trials, so it takes few steps and stops at this relative gain.
    steps: int = 10
    gain_rtol: float = 1e-3
    # The factors by which its step grows after a success and shrinks after a failure.
    step_growth: float = 2.0
    step_shrinkage: float = 4.0
    # The parametric terms that join the library for each equation. Every one costs a full fit.
    kept_terms: int = 3
    # A switch that stays this close to 0 or to 1 is a simpler term in disguise.
    saturation: float = 0.05
    # The fitted trajectory of a non-negative state that runs out may dip below zero by this share of its peak.
    negative_dip: float = 0.02
    # A tangent is a candidate only if its denominator stays this far from zero.
    pole_distance: float = 0.02


@dataclass(frozen=True)
class ModelClassOptions:
    """The tests on the raw columns that suggest classes of model. docs/how-to/mechanisms.md states each."""

    # The number of mass-action reactions grows with the fourth power of the number of species.
    max_species: int = 6
    # Each way to fix the scale of the latent states may cost a whole search.
    max_anchorings: int = 9
    # The fewest complete rows of a run that determine a cubic spline.
    min_rows: int = 4
    # A non-negative state may be measured below zero by this many sigmas, but not by this share of its peak.
    negative_sigmas: float = 4.0
    negative_share: float = 0.15
    # A relation holds if it leaves only noise, or this share of the variance: instruments are not exact either.
    instrument_error: float = 1e-3
    # The integral of a derivative must explain all but this share of the changes, however noisy they are.
    derivative_misfit: float = 0.1
    # The other columns help to explain those changes if their F statistic exceeds this.
    derivative_f_statistic: float = 2.5
    # Every sum with weights of 0, 1 or 2 is tried, which is 3**8 sums for this many columns.
    max_columns_in_sum: int = 8
    # The variance of a conserved sum may exceed that of its noise by this over the root of the number of rows.
    conservation_allowance: float = 8.0
    # It may never exceed this share of the variance of its parts, since coarse sampling overstates the noise.
    conservation_misfit: float = 0.05
    # A column is averaged over windows, this many to a run, before its turns are measured.
    turn_windows: int = 50
    # A turn must exceed this many sigmas of that average, and this share of the range.
    turn_sigmas: float = 8.0
    turn_share: float = 0.05


@dataclass(frozen=True)
class AlternativeOptions:
    """The models that are shown beside the best one, and the run that would tell them apart."""

    # The Pareto front has every size up to the first, and those within the second of the best model's size.
    full_front: int = 16
    nearby_sizes: int = 2
    # A larger model starts next to its optimum, and a smaller one is only a first look: neither needs many iterations.
    larger_iterations: int = 8
    smaller_iterations: int = 2
    # That look stops when it gains less than this for each value.
    smaller_tolerance: float = 0.02
    # The process noises of that look. Continuation goes on from the last.
    smaller_process_noises: tuple[float, ...] = (SMOOTHER.loose, SMOOTHER.loose / 10)
    # A model that leaves this share of the variance even with process noise does not follow the data.
    poor_fit_share: float = 1 / 3
    # Different laws that fit the same data part within this many ranges of those data.
    equivalence_reach: float = 3.0
    # Equivalent rates agree to this share of the terms that differ, since each fit has converged no further.
    equivalence_rtol: float = 0.03
    # The design costs a simulation for each initial state and competing model, compared at so many times.
    design_starts: int = 32
    design_models: int = 4
    design_times: int = 40
    # The models were fitted within the ranges of the data. A new run starts, and stays, within so many ranges of them.
    design_reach: float = 0.5
    design_excursion: float = 3.0
    # Chaos parts any two models in the end, so only this many time scales of the data are compared.
    design_horizon: float = 20.0
    # The chi-square between two models that settles the matter, and the one beyond which more is of no use.
    decisive_chi_square: float = 50.0
    ample_chi_square: float = 5000.0
    # The solver's error must be far below the noise. A run that needs more steps than this has diverged.
    design_rtol: float = 1e-6
    design_steps: int = 3000
    design_steps_per_time: int = 10


@dataclass(frozen=True)
class WeakFormOptions:
    """The search for a partial differential equation."""

    # The orders of equation for which the first weights are made: advection, diffusion and hyperdiffusion.
    assumed_orders: tuple[int, ...] = (1, 2, 4)
    # The models that are reweighted from each of those.
    starts_per_order: int = 2
    # A limit on rounds of reweighting, which end when the best model stays the same.
    rounds: int = 4
    # A smaller model may be reweighted too, unless it trails by this much under the weights of the best.
    smaller_margin: float = 1000.0
    # The exact covariance costs several transforms for each candidate, so it is taken for about this many.
    shortlist: int = 40
    # The most competing models that are kept.
    competing_models: int = 10
    # At most so many terms, each at least so correlated with a chosen one, are tried in its place.
    substitutes: int = 3
    substitute_correlation: float = 0.95
    # The Fourier modes that are kept, and the terms that are transformed at once. Both bound the memory.
    max_modes: int = 30_000
    batch: int = 8
    # A mode is kept if its power is this many times the noise's. Elsewhere a derivative would be all noise.
    least_signal: float = 2.0
    # In cycles a sample. Closer to the Nyquist frequency, a sum over the grid is no longer a good integral.
    max_frequency: float = 0.4
    # A jump in the field aliases into lower frequencies too. These are safe from that, but an axis keeps some cycles.
    shock_frequency: float = 0.1
    fewest_cycles: int = 8
    # A misfit of this share of du/dt is put down to the grid, and costs only the chi-square that follows.
    resolution: float = 0.003
    resolution_chi_square: float = 15.0
    # The least noise, as a share of the field's deviation, which keeps the weights finite on exact data.
    least_noise: float = 1e-4
    # A sample's variance is estimated by its own squared residual, shrunk toward the mean variance with these weights.
    own_variance_weight: float = 0.9
    mean_variance_weight: float = 0.1
    # The field is unresolved where its residuals, averaged over about so many cells, have this many times the variance
    # of the noise. Noise alone does that at one sample in 10,000.
    shock_width: float = 1.5
    shock_variance: float = 3.0
    # Other forms are tried if the best equation misses this share of its left side, by so many standard errors.
    # One is taken if it misses less by the last factor.
    missed_share: float = 0.01
    missed_errors: float = 3.0
    missed_gain: float = 4.0
    # They are also tried if it takes more than this share of the candidates.
    suspect_size: float = 0.2


@dataclass(frozen=True)
class DenoisingOptions:
    """The Wiener filter for a field."""

    # Each pass fills the gaps better, which lowers the noise floor of the next.
    passes: int = 3
    # The filter assumes at least this much noise, as a share of the spread, which keeps its equations well conditioned.
    least_noise: float = 0.003
    # A bounded axis is padded by this share, so that its two ends do not meet.
    padding: float = 0.25
    # If a chessboard gives one half a share of the samples outside this range, they are dealt in turn instead.
    half_share: tuple[float, float] = (0.3, 0.7)
    # The order to which a taper vanishes, and the share of the axis that it takes. Space has up to four derivatives.
    time_taper: tuple[int, float] = (3, 0.12)
    space_taper: tuple[int, float] = (5, 0.25)
    # A taper over fewer samples than this is not resolved by the grid.
    least_taper_samples: int = 8
    # Gaps are first filled by several blurs, each wider and fainter by these factors, so that the nearest data lead.
    blurs: int = 3
    blur_widening: int = 3
    blur_fading: int = 100
    # The periodogram is smoothed over this many modes, shared among the axes.
    smoothing: float = 3.0
    # The scatter of the noise floor is a factor. Signal in the lower quantiles may not inflate it beyond this.
    max_floor_scatter: float = 2.0
    # In powers of that factor, the height above the floor of a region of signal, and of the peak that it must have.
    region_threshold: int = 2
    peak_threshold: int = 7
    # Stopping conjugate gradients early leaves a slightly smoother field, which the held-out half corrects.
    cg_rtol: float = 1e-5
    cg_iterations: int = 60


@dataclass(frozen=True)
class PriorOptions:
    """The priors of the parameters in the final comparison. A width is a standard deviation in natural logarithms."""

    # A positive parameter is seldom more than a factor of twenty from the size that balances its equation.
    positive_width: float = 1.5
    # One with a usual value, such as an exponent, is within a factor of four of that, unless the law calls it broad.
    usual_value_width: float = 0.7
    broad_width: float = 2.0
    # A parameter of either sign is about uniform within this share of its size, and has long tails beyond.
    signed_knee: float = 0.3
    signed_width: float = 2.0
    # A level, such as an ambient temperature, is within a few ranges of its column.
    level_width: float = 1.5
    # A first value is a logarithm down to this share of its column's range, which noise seldom lets one see below.
    first_value_knee: float = 0.02
    # Delayed negative feedback oscillates with a period of two to four delays, and a sine's time scale is a sixth of
    # its period. So the delay of a state is within a factor of four of so many time scales.
    feedback_delay: float = 2.0
    # The dead time of an input is more often short than long, beside the time that the response takes.
    dead_time: float = 0.3


@dataclass(frozen=True)
class ContenderOptions:
    """For the final comparison. A penalty is -2 log of a prior weight, over that of a common named law."""

    # All the variants of a law together pay these: with one more term, with one parameter for each run, and with
    # one of those that it calls individual.
    extra_term_penalty: float = 9.0
    per_run_penalty: float = 4.0
    individual_penalty: float = 1.0
    # A variant counts only if its marginal likelihood beats its parent's by this, a Bayes factor of three.
    favour: float = 2.2
    # So many of the leading laws get variants for the runs. Only the first gets more terms.
    varied_laws: int = 3
    # Noise is absolute unless the data favour relative noise by three to one.
    relative_noise_penalty: float = 2.2
    # A record that begins within this share of its length after time zero is taken to count from there.
    near_origin: float = 0.25
    # A named law follows the data if it misses no column systematically by more than this share of its spread.
    tolerable_discrepancy: float = 0.06
    # Below this share, noise included, it leaves no more than an ODE solver does at its default tolerance.
    negligible_misfit: float = 0.005
    # The effort of the final fit, which has the posterior mode to start from.
    final_effort: float = 0.25
    # Of the search's models, at most so many are scored anew.
    most_found: int = 12
    # Two models are the same if their tangent spaces differ by less than this angle.
    same_angle: float = 0.02
    # A score is needed to a small part of 1, or of its scatter on a long record.
    tolerance: float = 0.02
    tolerance_per_value: float = 1e-4
    nudged_tolerance: float = 1.0
    rtol: float = 1e-6
    steps: int = 60
    # A model gets a + b * parameters starts, which scatter by this share of the prior's width. Two agree within so
    # many tolerances, and one is abandoned if it will trail by this much.
    most_starts: tuple[int, int] = (2, 1)
    start_scatter: float = 0.6
    agreement: float = 10.0
    hopeless: float = 2.0
    # The work for one model, in the nominal seconds of `meter.py`.
    budget: float = 0.15
    budget_per_value: float = 2e-4
    # A first value at or below zero starts at this share of its knee.
    least_first_value: float = 0.1
    # The optimiser's coordinate for a level stays linear up to this multiple of its offset.
    offset_knee: float = 1.0


@dataclass(frozen=True)
class DeadTimeOptions:
    """For the first estimate of an input's dead time, and for the models that have one."""

    # A model with a dead time is six times less probable beforehand than the same without, as a usual law is.
    penalty: float = 3.6
    # A window lasts this share of the data's time scale, so that its change stands out from the noise. It is at most
    # this share of a run, so that a run has several.
    window: float = 0.5
    longest_window: float = 0.1
    # A long record is thinned to so many windows, and a short one needs so many for each term of the regression.
    most_rows: int = 4000
    rows_per_term: int = 3
    # The integrals and the dead time are resolved to this part of a step.
    subdivisions: int = 4
    # A dead time is at most this share of a run, or little of the response would be seen, and so many time scales.
    longest: float = 0.5
    longest_in_time_scales: float = 20.0
    most_lags: int = 200
    # One under this share of a step cannot be told from the way in which the input is interpolated.
    shortest: float = 0.3
    # The gain in deviance that makes one worth fitting. Each sample ends two windows, so this is twice a usual margin.
    least_gain: float = 20.0
    tie: float = 4.0
    # Residuals below this share of the changes may be errors of the quadrature.
    resolution: float = 1e-3
    # Times that differ by less than this share of a step are the same.
    rounding: float = 1e-6
    # So many of the search's models get their dead times fitted.
    most_models: int = 5
    # The search is run at most so often, and not again once the dead times move by less than this share of a step.
    most_searches: int = 2
    settled: float = 0.05


PENALTY = PenaltyOptions()
PRIORS = PriorOptions()
CONTENDERS = ContenderOptions()
DEAD_TIMES = DeadTimeOptions()
COMPARISON = ComparisonOptions()
CONTINUATION = ContinuationOptions()
BEAM = BeamOptions()
INITIALISATION = InitialisationOptions()
GROWTH = GrowthOptions()
MODEL_CLASSES = ModelClassOptions()
ALTERNATIVES = AlternativeOptions()
WEAK_FORM = WeakFormOptions()
DENOISING = DenoisingOptions()
