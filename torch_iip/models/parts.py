"""What a model may state beside its rates."""

import math
from dataclasses import dataclass

from ..formulas.expression import Expr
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
class Jump:
    """An event: states that change at once, each by an amount that is computed before any of them does.

    It comes just after each of the `times`. If there are none, it comes at the rows where an amount is not zero.
    """

    changes: tuple[tuple[str, Expr], ...]
    times: tuple[Expr, ...] = ()

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return (*(amount for _, amount in self.changes), *self.times)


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


NO_RULES = Rules()
# The names by which older pickles ask for these classes.
Belief, Rest, Spread = ParameterPrior, Preequilibration, StatedNoise
