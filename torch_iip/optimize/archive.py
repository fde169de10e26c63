"""The archive of a multistart: where each start ended, and how those ends are ranked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .options import MULTISTART

# The key in a checkpoint of each field of a local minimum.
_SAVED_KEYS = {
    "p": "unknowns",
    "deviance": "deviance",
    "start": "start",
    "objective": "kind",
    "autocorrelation": "pattern",
    "is_negative": "negative",
    "is_aliased": "aliased",
    "is_relaxed": "loose",
    "converged": "converged",
}


@dataclass(frozen=True)
class LocalMinimum:
    """Where a start ended.

    Attributes:
        start: the number of that start.
        objective: the index of the objective that it minimises.
        autocorrelation: that of neighbouring residuals, in its standard deviations.
        is_negative: whether a parameter that was presumed positive is not.
        is_aliased: whether the model oscillates between the data.
        is_relaxed: whether it is the minimum of an easier problem, on the way to the real one.
    """

    p: np.ndarray
    deviance: float
    start: int
    objective: int
    autocorrelation: float = 0.0
    is_negative: bool = False
    is_aliased: bool = False
    is_relaxed: bool = False
    converged: bool = True

    @property
    def score(self) -> float:
        score = self.deviance
        if self.is_negative:
            score += MULTISTART.negative_penalty
        if self.is_aliased:
            score += MULTISTART.aliasing_penalty
        return score

    @property
    def is_suspect(self) -> bool:
        """Whether it looks like the wrong minimum, so that more starts are called for."""
        return self.is_negative or self.is_aliased or self.autocorrelation > MULTISTART.suspect_autocorrelation


@dataclass(frozen=True)
class Archive:
    """The minima that `tried` starts have found in so many nominal `seconds`, best first.

    Scores that differ by less than `resolution` count as one value.
    """

    resolution: float
    tried: int = 0
    minima: tuple[LocalMinimum, ...] = ()
    seconds: float = 0.0

    def extended(self, tried: int, found: Iterable[LocalMinimum], seconds: float = 0.0) -> "Archive":
        minima = sorted((*self.minima, *found), key=lambda minimum: minimum.score)
        return Archive(self.resolution, tried, tuple(minima), self.seconds + seconds)

    def led_by(self, chosen: LocalMinimum) -> "Archive":
        """With a minimum as the best that is preferred for another reason than its score."""
        return replace(self, minima=(chosen, *(each for each in self.minima if each is not chosen)))

    @property
    def exact(self) -> "Archive":
        """With only the minima of the real problem."""
        return replace(self, minima=tuple(each for each in self.minima if not each.is_relaxed))

    @property
    def relaxed(self) -> "Archive":
        return replace(self, minima=tuple(each for each in self.minima if each.is_relaxed))

    @property
    def best(self) -> LocalMinimum:
        return self.minima[0]

    @property
    def score(self) -> float:
        return self.best.score if self.minima else math.inf

    def reached(self, score: float | None = None) -> list[int]:
        """The starts that got down to `score`, or to the best."""
        limit = (self.score if score is None else score) + self.resolution
        return sorted({minimum.start for minimum in self.minima if minimum.score < limit})

    def distinct(self, count: int) -> list[LocalMinimum]:
        """Up to `count` of the best minima whose scores differ."""
        kept = list(self.minima[:1])
        for minimum in self.minima:
            if len(kept) < count and minimum.score > kept[-1].score + self.resolution:
                kept.append(minimum)
        return kept


def to_arrays(minima: list[LocalMinimum]) -> dict[str, np.ndarray]:
    return {key: np.array([getattr(minimum, name) for minimum in minima]) for name, key in _SAVED_KEYS.items()}


def from_arrays(arrays: dict[str, np.ndarray]) -> list[LocalMinimum]:
    columns = [arrays[key] if name == "p" else arrays[key].tolist() for name, key in _SAVED_KEYS.items()]
    return [LocalMinimum(**dict(zip(_SAVED_KEYS, row, strict=True))) for row in zip(*columns, strict=True)]
