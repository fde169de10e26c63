"""Where the starts of a written model ended, and how their ends are ranked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..homotopy.journal import Entry

# Deviances this close are the same value.
SAME_DEVIANCE = 0.1
# A fit with a negative constant must beat the best positive one by this much: a likelihood-ratio test at 95%.
_SIGN_MARGIN = 3.84
# An oscillation with whole cycles more between each two samples meets them just as well, so it must do far better.
_ALIAS_MARGIN = 20.0


@dataclass(frozen=True)
class Optimum:
    """Where a start ended.

    Attributes:
        kind: the index of its kind of noise.
        pattern: the correlation of neighbouring residuals, in its standard deviations.
        negative: whether a constant that was presumed positive is not.
        aliased: whether the solution oscillates between the samples.
        loose: whether the constraint still had slack.
    """

    unknowns: np.ndarray
    deviance: float
    start: int
    kind: int
    pattern: float
    negative: bool
    aliased: bool
    loose: bool
    converged: bool

    @property
    def score(self) -> float:
        return self.deviance + _SIGN_MARGIN * self.negative + _ALIAS_MARGIN * self.aliased


@dataclass(frozen=True)
class Archive:
    """The optima that so many starts have found in so many nominal seconds, best first.

    Scores within `same` count as one value.
    """

    same: float
    tried: int = 0
    optima: tuple[Optimum, ...] = ()
    seconds: float = 0.0

    def after(self, tried: int, found: Iterable[Optimum], seconds: float = 0.0) -> "Archive":
        optima = sorted((*self.optima, *found), key=lambda optimum: optimum.score)
        return Archive(self.same, tried, tuple(optima), self.seconds + seconds)

    def only(self, loose: bool) -> "Archive":
        return replace(self, optima=tuple(optimum for optimum in self.optima if optimum.loose == loose))

    @property
    def score(self) -> float:
        return self.optima[0].score if self.optima else math.inf

    def reached(self, score: float | None = None) -> list[int]:
        """The starts that got down to `score`, or to the best."""
        limit = (self.score if score is None else score) + self.same
        return sorted({optimum.start for optimum in self.optima if optimum.score < limit})

    def distinct(self, count: int) -> list[Optimum]:
        """The best optima whose values differ."""
        kept = list(self.optima[:1])
        for optimum in self.optima:
            if len(kept) < count and optimum.score > kept[-1].score + self.same:
                kept.append(optimum)
        return kept


def to_arrays(optima: list[Optimum]) -> Entry:
    return {name: np.array([getattr(optimum, name) for optimum in optima]) for name in Optimum.__dataclass_fields__}


def from_arrays(entry: Entry) -> list[Optimum]:
    columns = [entry[name] if name == "unknowns" else entry[name].tolist() for name in Optimum.__dataclass_fields__]
    return [Optimum(*values) for values in zip(*columns, strict=True)]
