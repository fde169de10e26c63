"""The settings of one call of `odeint`, and the tuning constants of its explicit and implicit solvers.

"Hairer I" is Hairer, Norsett and Wanner (1993), Solving Ordinary Differential Equations I, and "Hairer II" is Hairer
and Wanner (1996), Solving Ordinary Differential Equations II. An error "in tolerances" has been divided by
atol + rtol * |u|, so that 1 is the most that a step may have.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .schemes import Scheme


@dataclass(frozen=True)
class SolveSettings:
    """What the caller of `odeint` chose, with the defaults filled in."""

    scheme: Scheme
    rtol: float
    atol: float
    adaptive: bool
    max_steps: int
    preconditioner: Callable[..., Tensor] | None = None
    is_dense: bool = False  # Whether the solution must be accurate between the steps too.


@dataclass(frozen=True)
class ExplicitStepOptions:
    """The tuning constants of the explicit solver and of the search for events."""

    # The errors of the steps add up. So each gets a share of the tolerance, and a smaller one where steps cost little.
    tolerance_share: float = 0.5
    cheap_tolerance_share: float = 0.02
    # The step size controller's safety factor and limits, which are those of the code DOPRI5 in Hairer I.
    safety: float = 0.9
    min_factor: float = 0.2
    max_factor: float = 10.0
    # A step is lengthened by up to this factor to reach a stop, so that no sliver is left before it.
    max_stretch: float = 1.1
    # The first step takes the error constant to be 1 / this, as the starting step in Hairer I, section II.4, does.
    first_step_scale: float = 100.0
    # However large the state, no entry's error counts for less than this share of itself.
    min_entry_weight: float = 1 / 30
    # atol is capped at this multiple of rtol times the largest state. Otherwise a state that is small as a whole
    # would pass for zero, and the steps would grow until they are unstable.
    atol_cap: float = 10.0

    # The budget of attempted steps grows with the cost of f between these bounds. Past it, implicit steps are quicker.
    min_attempts: int = 64
    max_attempts: int = 20_000
    # The budget is spread over the span, but this share of it, and at most this many steps, may go on a slow start.
    early_share: float = 0.25
    max_early_attempts: int = 2000
    # A step is stiff if h * |df/du| exceeds this, which is a little inside the scheme's stability limit of about 3.3.
    stability_limit: float = 3.0
    # Stiff steps go on if few are left: one for so many entries of df/du, which make implicit steps dear, in bounds.
    entries_per_stiff_step: float = 300.0
    min_stiff_steps: int = 100
    max_stiff_steps: int = 3000

    # Where the defect is checked between two outputs. In the middle of a step it is too small to tell.
    defect_position: float = 0.4
    # The largest defect in tolerances. A smooth f stays under 1, but a kink such as a ReLU's comes near this.
    max_defect: float = 30.0

    # A solution whose error in tolerances is below this shows too little of f to vouch for its derivatives.
    featureless_error: float = 1e-4
    # While the derivatives' errors in tolerances stay below the margin, a cheap f has one step in so many checked.
    derivative_margin: float = 0.1
    derivative_stride: int = 4
    # An error of a derivative below this many roundings is only noise.
    derivative_roundings: float = 100.0

    # The batched adjoint has a fixed cost, which a solve that is expected to take so many steps repays.
    min_batched_steps: float = 4.0
    # It passes over all of f's entries once for each state of a sample, and about this often beside.
    passes_beside_jacobian: int = 6
    # Recording one torch call, and its backward pass, take as long as one such pass over this many entries.
    entries_per_recorded_call: int = 8000

    # Events are sought over intervals of time that grow by this factor from 1, and so reach about 3e14.
    event_interval_growth: float = 4.0
    event_intervals: int = 25
    # So many of that search's explicit steps may be stiff before implicit steps take over.
    event_stiff_steps: int = 10
    # A step below this share of the elapsed time shows a blow-up. A jump of f needs none so short.
    event_shortest_step: float = 1e-14
    # The event function is checked this often in a step, since it may change sign twice within one.
    event_checks: int = 4
    # A change of sign within this many roundings of the first step is the start itself, as after a bounce.
    event_roundings: float = 256.0
    # Even bisection narrows a bracket to the resolution of float64 in fewer iterations.
    event_iterations: int = 100
    # Each step of the chord method makes one more order of the derivatives of an event's time right.
    event_chord_steps: int = 2


@dataclass(frozen=True)
class ImplicitStepOptions:
    """The tuning constants of the collocation solver."""

    # Newton has converged at an update this small in tolerances. That update is still made, so far less remains.
    newton_tolerance: float = 0.05
    # After this many iterations a shorter step is the better cure. The code RADAU5 in Hairer II has the same default.
    newton_iterations: int = 7
    # The limit where the step may not be shortened instead.
    fixed_step_newton_iterations: int = 50

    # Steps are made this much shorter than the error estimate allows.
    safety: float = 1.4
    # A step is divided into at most and at least this many. The second lets it grow fivefold.
    max_pieces: float = 12.0
    min_pieces: float = 0.2
    # Below this the step is still growing quickly, so most of a long window would be wasted.
    growing_pieces: float = 0.5
    # The steps in a window, which share each call of f, and the entries of its Jacobian, which bound the memory.
    min_window: int = 16
    max_window: int = 4096
    max_window_entries: int = 2**23
    # The solve has stalled if so many windows add less than this share to the elapsed time.
    stall_windows: int = 60
    stall_progress: float = 1e-5

    # Unknowns of one sample in one step. Beyond the first, sparse factors are quicker. The second alone takes 290 MB.
    small_block: int = 1000
    max_dense_block: int = 6000
    # The relative residuals of the Krylov solves: Newton's next iteration corrects the first, and the second only
    # filters an error estimate.
    krylov_accuracy: float = 1e-3
    filter_accuracy: float = 0.1
    # Sparse factors serve as the preconditioner while gamma is within this ratio of theirs, and for this many solves.
    max_gamma_ratio: float = 2.0
    max_solves_per_factorisation: int = 300
    # SuperLU keeps a diagonal pivot down to this share of the largest, which preserves the fill-reducing order.
    pivot_threshold: float = 0.01

    # The relative change in each parameter from which the tangent's forcing is taken. It dwarfs float32's rounding.
    tangent_perturbation: float = 0.01
    # The tangent's tolerance is rtol to this power. Its estimate has about half the scheme's order, unless f jumps.
    tangent_exponent: float = 0.5
    nonsmooth_tangent_exponent: float = 0.8
    # That tolerance cannot be finer than the Krylov solves, so it is at least this multiple of their accuracy.
    tangent_krylov_margin: float = 20.0
    # The tangent shortens no step below this share of the span, so that a cusp of f cannot stall the solve.
    tangent_min_step: float = 1e-5
    # The random forcing alone takes the tangent to about 1. A stiff transient far below that need not be followed.
    tangent_min_size: float = 0.03

    # A step that misses its equations by this many tolerances in the backward pass shows that f has changed.
    max_drift: float = 10.0
    # At a jump of f the steps shrink and the change of f does not, so one step curves this much more than its
    # neighbours. A change below the given share of the largest is ignored. Explicit steps use the same test.
    jump_ratio: float = 10.0
    min_jump_share: float = 1e-3


EXPLICIT = ExplicitStepOptions()
IMPLICIT = ImplicitStepOptions()
