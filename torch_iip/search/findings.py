"""What selection concludes, as plain values."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..diagnostics import Diagnostic, from_texts
from ..formulas.expression import Expr
from ..models.edges import Edge
from ..models.system import System
from .population.record import PopulationFindings


@dataclass(frozen=True)
class Candidate:
    """A model that was considered.

    Attributes:
        equations: one line for each state.
        terms: {state: {term: coefficient}}.
        size: the number of terms that were found by search; for a named law, that of its parameters.
        score: its information criterion, on the scale of -2 log probability, less that of the best model.
        weight: its probability among the models that were examined.
        r2: on the Pareto front, each column's R^2 when the model is simulated; None where that is undefined.
        reactions: {reaction: its rate}, for those that were written or found.
        differing: the values, such as "k[2]", in which one run was found to differ from the rest.
        law: its name, if it is a named law.
        form, parameters: that law's equations as they are usually written, and the value of each name in them.
    """

    equations: list[str]
    terms: dict[str, dict[str, float]]
    size: int
    score: float
    weight: float
    r2: dict[str, float | None] = field(default_factory=dict)
    reactions: dict[str, float | str] = field(default_factory=dict)
    differing: list[str] = field(default_factory=list)
    law: str | None = None
    form: list[str] = field(default_factory=list)
    parameters: dict[str, float] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle may be older than the last fields."""
        vars(self).update({"reactions": {}, "differing": [], "form": [], "parameters": {}} | state)


@dataclass(frozen=True)
class Outlier:
    """A value that the robust loss discounted. `run` and `row` count from zero."""

    run: int
    row: int
    time: float
    column: str
    value: float
    fitted: float


@dataclass(frozen=True)
class NoiseEstimate:
    """How the data scatter about the model.

    Attributes:
        kind: "absolute" or "relative".
        sigma: each column's standard deviation, in its own units or as a share of its value.
        slack: the process noise. Where the data obey no model exactly, it is by how much one step misses each
            equation, in units of that state's measurement noise. It is empty otherwise.
        pattern: "white", "correlated", or "disturbed" if the system itself strays from its equations.
        correlation, correlation_time: if correlated, that of neighbouring samples, and the time in which it fades.
        disturbance: if disturbed, the standard deviation that each state gains in one unit of time.
    """

    kind: str
    sigma: dict[str, float]
    slack: dict[str, float]
    pattern: str = "white"
    correlation: float = 0.0
    correlation_time: float = 0.0
    disturbance: dict[str, float] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle may be older than the last fields."""
        vars(self).update({"disturbance": {}} | state)


@dataclass(frozen=True)
class StartCount:
    """How many starts were `tried` for a given model, and how many of them `reached` the best value."""

    tried: int
    reached: int


@dataclass(frozen=True)
class Curves:
    """The fitted solution over one run, on a grid that includes the sample times.

    Attributes:
        t: (N,)
        states, state_errors: (N, U) every state, hidden or not, and its standard error.
        outputs, output_errors: (N, V) the same for each measured column.
        simulated: (N, V) the columns from a simulation that starts at the fitted first state; NaN after it fails.
    """

    t: np.ndarray
    states: np.ndarray
    state_errors: np.ndarray
    outputs: np.ndarray
    output_errors: np.ndarray
    simulated: np.ndarray


@dataclass(frozen=True)
class Ending:
    """Where one model has the last run end, for a forecast to set out from.

    Attributes:
        root: (P + U, K) times its transpose, the joint covariance of the parameters `free` and of the `state` (U,).
    """

    weight: float
    p: np.ndarray
    free: np.ndarray
    state: np.ndarray
    root: np.ndarray


@dataclass(frozen=True)
class PosteriorMode:
    """A model that the final comparison has scored, with all that a forecast needs to draw from its posterior.

    Attributes:
        system: its own, whose states and order of columns may differ from those of the chosen model.
        interpolation: that of the inputs.
        size: (U,) the typical size of each state.
        p: (P,) the unknowns of single shooting at the mode.
        prior: (4, P) the fields of their `ScaledPrior`.
        is_counted: (n,) False for each of the predicted values that was left out as an outlier.
        sigma: (V,) the unit of each column's residuals, which are those of logarithms if the noise `is_relative`.
        signal: (V,) the spread of each column, in that unit.
        exact_probability: the posterior probability that the model has no discrepancy.
        noise, discrepancy: (V,) the likeliest level of each if it has one, in that unit.
    """

    weight: float
    system: System
    interpolation: str
    size: np.ndarray
    p: np.ndarray
    prior: np.ndarray
    is_counted: np.ndarray
    sigma: np.ndarray
    is_relative: bool
    knows_noise: bool
    signal: np.ndarray
    exact_probability: float
    noise: np.ndarray
    discrepancy: np.ndarray


@dataclass(frozen=True)
class Findings:
    """The chosen model and everything that qualifies it.

    Attributes:
        p: the system's parameters, of which those in `free` (P,) were fitted, with the `covariance` (P, P).
        scale: (U,) the typical size of each state.
        rivals, ladder: the competing models, and the Pareto front of size against fit.
        diagnostics: what to know before trusting the model, with the gravest first.
        neg_log_likelihood, starts: None where they do not apply, and in a file of format 1.
        noticed: what was presumed from the look of the data, and the conventions for latent states.
        freedom: the degrees of freedom behind the covariance.
        is_sensitive: whether a simulation from the first state loses the fitted trajectory.
        endings: what a forecast sets out from, for the chosen model and then for the competing ones.
        next_start: where competing models leave doubt, the first state of the run that would best settle it.
        system: the form of the chosen model, if it is a named law and so not that of the path.
        source, derived: whom that law is due to, and the formula of each value that follows from its parameters.
        discrepancy: the largest share of a column's spread by which the model misses the data systematically.
        population: what is known of the random effects, if the fit is that of a population.
        edges: for a field on a bounded grid, what each run shows at its edges.
    """

    p: np.ndarray
    free: np.ndarray
    covariance: np.ndarray
    scale: np.ndarray
    curves: list[Curves]
    chosen: Candidate
    rivals: list[Candidate]
    ladder: list[Candidate]
    noise: NoiseEstimate
    outliers: list[Outlier]
    diagnostics: tuple[Diagnostic, ...]
    neg_log_likelihood: float | None = None
    starts: StartCount | None = None
    noticed: tuple[str, ...] = ()
    freedom: float = math.inf
    is_sensitive: bool = False
    endings: tuple[Ending | PosteriorMode, ...] = ()
    next_start: dict[str, float] | None = None
    system: System | None = None
    source: str = ""
    derived: tuple[tuple[str, Expr], ...] = ()
    discrepancy: float | None = None
    population: PopulationFindings | None = None
    edges: tuple[tuple[Edge, ...], ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be older than the diagnostics."""
        if "diagnostics" not in state:
            state["diagnostics"] = from_texts(state.pop("warnings"), state.pop("confident"))
        vars(self).update(state)
