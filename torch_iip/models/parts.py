"""What a model may state beside its rates."""

import math
from dataclasses import dataclass

from ..formulas.expression import Expr


@dataclass(frozen=True)
class Belief:
    """A prior on a constant, or on its natural logarithm.

    Attributes:
        family: "normal" or "laplace".
        of_value: whether the density is that of the constant itself, though the family is of its logarithm.
    """

    family: str
    centre: float
    width: float
    logarithmic: bool = False
    of_value: bool = False


@dataclass(frozen=True)
class Constant:
    """A named number to fit."""

    name: str
    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    belief: Belief | None = None


@dataclass(frozen=True)
class Condition:
    """`state` equals `value` at `time`, in every run."""

    state: str
    time: float
    value: Expr


@dataclass(frozen=True)
class Jump:
    """States that change at once, each by an amount that is reckoned before any does.

    It comes just after each of the `times`. If there are none, it comes at the rows where an amount is not zero.
    """

    changes: tuple[tuple[str, Expr], ...]
    times: tuple[Expr, ...] = ()

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return (*(amount for _, amount in self.changes), *self.times)


@dataclass(frozen=True)
class Rest:
    """A run starts in the steady state that its first values lead to.

    Attributes:
        values: inputs and constants that have another value meanwhile.
        under: for each run, the number under which picks are decided meanwhile, or -1 if it does not rest. Time then
            runs from zero. If there are none, picks are the run's own and time stands still.
        then: what changes before the first sample.
    """

    values: tuple[tuple[str, float], ...] = ()
    under: tuple[int, ...] = ()
    then: Jump | None = None


@dataclass(frozen=True)
class Spread:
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
