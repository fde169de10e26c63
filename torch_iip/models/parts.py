"""What a model may state beside its rates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..formulas.expression import ONE, ZERO, Expr
from ..moved import FormerFields

# The time of a jump that does not happen. It is finite so that a formula for a time can choose it, and be saved.
NEVER = 1e300


@dataclass(frozen=True)
class ParameterPrior:
    """A prior on a parameter, or on its natural logarithm.

    Attributes:
        family: "normal" or "laplace".
        of_value: whether the density is that of the parameter itself, though the family is of its logarithm.
    """

    family: str
    centre: float
    width: float
    logarithmic: bool = False
    of_value: bool = False


@dataclass(frozen=True)
class Constant(FormerFields):
    """A named parameter, with its starting value, its bounds and its prior.

    Attributes:
        added_to: if it is the amount by which one run differs, the parameter from which it does. It is then zero
            unless a search finds otherwise.
    """

    name: str
    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    prior: ParameterPrior | None = None
    added_to: str = ""


@dataclass(frozen=True)
class Condition:
    """`state` equals `value` at `time`, in every run."""

    state: str
    time: float
    value: Expr


@dataclass(frozen=True)
class Trigger:
    """It fires each time that its `test` turns from false to true.

    Attributes:
        fires_at_start: whether a test that is true at the first time counts as having turned true.
        persistent: whether a jump that waits out its lag still acts if the test has turned false meanwhile.
        remembered: names that the jump's amounts may use, each with a formula that is evaluated as the trigger fires.
        priority: of the jumps that are due at one time, that with the highest acts first.
    """

    test: Expr
    fires_at_start: bool = False
    persistent: bool = True
    remembered: tuple[tuple[str, Expr], ...] = ()
    priority: Expr = ZERO


@dataclass(frozen=True)
class Jump:
    """An event: states that change together, each by an amount that is computed before any of them does.

    It is set off just after each of the `times`, or by its `trigger`. With neither, it is set off at the rows of the
    data where an amount is not zero. Its `lag` is evaluated then, and the rest when it acts.

    Attributes:
        lag: the time from when it is set off until it acts.
        duration: if this is above zero, the amounts are infused at a constant rate over that time.
        only_if: a test without which it does not act.
        absorbed: for a jump by the amounts of a dosing table, the amount times its bioavailability, in the table's
            unit. Only such a jump obeys the table's rates, durations, additional doses and steady states.
    """

    changes: tuple[tuple[str, Expr], ...]
    times: tuple[Expr, ...] = ()
    lag: Expr = ZERO
    duration: Expr = ZERO
    only_if: Expr = ONE
    trigger: Trigger | None = None
    absorbed: Expr | None = None

    @property
    def is_by_rows(self) -> bool:
        return not self.times and self.trigger is None

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """The amounts, then the times, and then whichever modifiers it has."""
        formulas = [*(amount for _, amount in self.changes), *self.times]
        formulas += [span for span in (self.lag, self.duration) if span != ZERO]
        if self.only_if != ONE:
            formulas.append(self.only_if)
        if self.trigger:
            formulas += [self.trigger.test, self.trigger.priority, *(formula for _, formula in self.trigger.remembered)]
        return tuple(formulas)

    def mapped(self, change: Callable[[Expr], Expr]) -> "Jump":
        """The jump with `change` applied to each of its formulas."""
        trigger = self.trigger
        if trigger:
            remembered = tuple((name, change(formula)) for name, formula in trigger.remembered)
            trigger = replace(
                trigger, test=change(trigger.test), remembered=remembered, priority=change(trigger.priority)
            )
        return Jump(
            changes=tuple((state, change(amount)) for state, amount in self.changes),
            times=tuple(map(change, self.times)),
            lag=change(self.lag),
            duration=change(self.duration),
            only_if=change(self.only_if),
            trigger=trigger,
            absorbed=None if self.absorbed is None else change(self.absorbed),
        )


@dataclass(frozen=True)
class AlgebraicState:
    """A state with no rate. Together, such states take the values at which all their residuals are zero.

    Attributes:
        lower, upper: the bounds within which the root lies.
        start: a first guess of it.
    """

    name: str
    residual: Expr
    lower: float = -math.inf
    upper: float = math.inf
    start: float | None = None


@dataclass(frozen=True)
class Report:
    """A value that follows from a fit, or, if it `is_time`, the first time at which the test `formula` is true."""

    name: str
    formula: Expr
    is_time: bool = False


# The entry of `Preequilibration.under` for a run that has none. Saved results hold this number.
NO_PREEQUILIBRATION = -1


@dataclass(frozen=True)
class Preequilibration:
    """A run starts in the steady state that its first values lead to.

    Attributes:
        values: the inputs and parameters that have another value until that state is reached.
        under: for each run, the experimental condition under which it equilibrates, or `NO_PREEQUILIBRATION`. The time
            then runs from zero. If this is empty, each run equilibrates under its own condition with the time frozen.
        then: what changes between the steady state and the first sample.
    """

    values: tuple[tuple[str, float], ...] = ()
    under: tuple[int, ...] = ()
    then: Jump | None = None

    @property
    def freezes_time(self) -> bool:
        return not self.under

    def condition_of(self, run: int) -> int | None:
        """The index that decides the condition-specific values while `run` equilibrates, or None if it does not."""
        if not self.under:
            return run
        return None if self.under[run] == NO_PREEQUILIBRATION else self.under[run]


@dataclass(frozen=True)
class StatedNoise:
    """The noise of one output.

    Attributes:
        sd: the scale of its errors, or of those of its natural logarithm.
        family: "normal", "laplace", or "counts", which have no scale.
    """

    output: str
    sd: Expr
    logarithmic: bool = False
    family: str = "normal"


@dataclass(frozen=True)
class Reaction:
    """One direction, such as "A + B -> C" with its rate constant, or "S => P" with its whole rate."""

    text: str
    rate: Expr


@dataclass(frozen=True)
class Effect:
    """What a term adds to the rate of each state, for each unit of its one coefficient.

    Attributes:
        positive: whether that coefficient cannot be negative.
        reaction: the mass-action step, if it is one.
    """

    changes: tuple[float, ...]
    positive: bool = False
    reaction: str = ""


@dataclass(frozen=True)
class Rules:
    """What every candidate model must obey.

    Attributes:
        conserved: for each sum that stays constant, the weight of every state.
        limits: a state, and the lowest and highest value that it may reach.
        libraries: a state, and the only terms that its equation may take.
    """

    conserved: tuple[tuple[float, ...], ...] = ()
    limits: tuple[tuple[str, float, float], ...] = ()
    libraries: tuple[tuple[str, tuple[Expr, ...]], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.conserved or self.limits or self.libraries)


@dataclass(frozen=True)
class RandomEffect:
    """What the user calls `name` differs from run to run at random.

    Attributes:
        parameter: the one that carries the effect. That is `name` itself, unless `name` is a formula.
        formula: its value in one run.
        is_normal: whether the effect is added to the typical value. Otherwise its exponential multiplies that.
        block: effects with the same number are correlated.
    """

    name: str
    parameter: str
    formula: Expr
    is_normal: bool = False
    block: int = 0

    @property
    def is_logarithmic(self) -> bool:
        """Whether the effect is added to the logarithm of the parameter."""
        return self.name == self.parameter and not self.is_normal


@dataclass(frozen=True)
class Dependence:
    """What the user calls `name` may depend on the column `covariate`. The `parameter` is as for a `RandomEffect`."""

    name: str
    parameter: str
    covariate: str


@dataclass(frozen=True)
class PopulationModel:
    """How the runs differ.

    Attributes:
        dependences: those among which a search chooses.
        ranks_compartments: whether the equations only stand for the family of compartment models.
    """

    effects: tuple[RandomEffect, ...] = ()
    dependences: tuple[Dependence, ...] = ()
    ranks_compartments: bool = False

    def __bool__(self) -> bool:
        return bool(self.effects or self.dependences or self.ranks_compartments)


NO_RULES, NO_POPULATION = Rules(), PopulationModel()
# The names by which older pickles ask for these classes.
Belief, Rest, Spread = ParameterPrior, Preequilibration, StatedNoise
