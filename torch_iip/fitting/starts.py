"""The search for a written model's best optimum, from as many starts as it takes.

Starts come in rounds. Each is a pure function of its number and of the rounds before, so any number of workers gives
the same result, and a killed search resumes from its last round.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from ..homotopy.journal import Entry
from ..homotopy.path import Stage
from .descent import Descent, Foothold
from .likelihood import Likelihood
from .noise import Noise
from .space import Space

# Deviances this close are the same value.
SAME = 0.1
# A fit with a negative constant must beat the best positive one by this much: a likelihood-ratio test at 95%.
SIGN_MARGIN = 3.84
_ROUND = 16
_AGREEING = 3
# Once so many distinct optima are known, this share of the starts is bred from the best of them.
_PARENTS, _BRED = 6, 0.5
# The pulls toward the data through which a start with slack goes, before the constraint is exact.
_PULLS = (3.0, 0.5)
# In standard deviations of the correlation between neighbouring residuals.
_SUSPECT_PATTERN = 2.0
# How closely a condition inside a run must hold for a start, as a share of its state's size.
_STRICTNESS = 1e-3
# An optimum that trails the best by more than this is not worth finding exactly.
_OUT_OF_REACH = 10.0


@dataclass(frozen=True)
class Optimum:
    """Where a start ended.

    Attributes:
        kind: the index of its kind of noise.
        pattern: the correlation of neighbouring residuals, in its standard deviations.
        negative: whether a constant that was presumed positive is not.
        loose: whether the constraint still had slack.
    """

    unknowns: np.ndarray
    deviance: float
    start: int
    kind: int
    pattern: float
    negative: bool
    loose: bool
    converged: bool

    @property
    def score(self) -> float:
        return self.deviance + SIGN_MARGIN * self.negative


@dataclass(frozen=True)
class Tally:
    """The optima that so many starts have found, best first."""

    tried: int = 0
    optima: tuple[Optimum, ...] = ()

    def only(self, loose: bool) -> "Tally":
        return Tally(self.tried, tuple(optimum for optimum in self.optima if optimum.loose == loose))

    @property
    def score(self) -> float:
        return self.optima[0].score if self.optima else math.inf

    @property
    def reached(self) -> list[int]:
        """The starts that reached the best value."""
        return sorted({optimum.start for optimum in self.optima if optimum.score < self.score + SAME})

    def distinct(self, count: int) -> list[Optimum]:
        """The best optima whose values differ."""
        kept = list(self.optima[:1])
        for optimum in self.optima:
            if len(kept) < count and optimum.score > kept[-1].score + SAME:
                kept.append(optimum)
        return kept


class Starts:
    """Makes the starts and follows each down.

    Args:
        noises: the kinds of noise to consider.
        trust: the weight of each entry of the samples.
        seeds: unknowns to start from, before any others.
    """

    last_pull = _PULLS[-1]

    def __init__(
        self, space: Space, noises: Sequence[Noise], trust: np.ndarray, seeds: Sequence[np.ndarray] = ()
    ) -> None:
        self.space, self.shooting, self.seeds = space, space.shooting, [*seeds, space.centre]
        self.descents = [Descent(self.shooting, Likelihood(self.shooting, n, trust, _STRICTNESS)) for n in noises]
        samples = self.shooting.samples
        self._can_pull = bool((samples.source >= 0).any()) and samples.time_scale > samples.step
        order = np.argsort(samples.gauge[self.shooting.entries], kind="stable")
        self._in_columns = order[samples.measured[self.shooting.entries][order]]

    def search(
        self, effort: float, n_jobs: int | None, remember: Callable[[Callable[[], Entry]], Entry]
    ) -> Generator[Stage, None, Tally]:
        """Yield a stage after each round, until more starts are unlikely to do better."""
        tally = Tally()
        # The solver frees the interpreter's lock, so threads will do, and unlike processes they start at once.
        workers = Parallel(n_jobs or get_active_backend()[1] or -1, prefer="threads", max_nbytes=None)
        while not self._is_settled(tally, effort):
            numbers = range(tally.tried, tally.tried + max(_ROUND, tally.tried // 4))
            found = _from_arrays(remember(partial(self._round, workers, tally, numbers)))
            tally = Tally(numbers.stop, tuple(sorted((*tally.optima, *found), key=lambda optimum: optimum.score)))
            exact = tally.only(loose=False)
            noise = self.descents[exact.optima[0].kind if exact.optima else 0].likelihood.noise
            yield Stage("written", noise.kind, 0.0, 0, exact.score, tally.tried, len(exact.reached))
        return tally

    def _is_settled(self, tally: Tally, effort: float) -> bool:
        """Whether several starts agree on the best value, and enough have failed to beat it since it was found."""
        constants = self.shooting.constants
        if tally.tried >= effort * (100 + 40 * constants):
            return True
        exact, loose = tally.only(loose=False), tally.only(loose=True)
        # On a chaotic record no two starts agree without slack. They are judged with it, then.
        judged = loose if len(exact.reached) < _AGREEING and needs_slack(tally, len(self._in_columns)) else exact
        if len(judged.reached) < _AGREEING:
            return False
        best = judged.optima[0]
        suspect = best.negative or best.pattern > _SUSPECT_PATTERN
        patience = effort * (4 + 2 * constants) * (4 if suspect else 1)
        return tally.tried - judged.reached[0] >= patience

    def _round(self, workers: Parallel, tally: Tally, numbers: range) -> Entry:
        exact = tally.only(loose=False)
        rivals = exact.score + _OUT_OF_REACH, tally.only(loose=True).score + _OUT_OF_REACH
        parents = exact.distinct(_PARENTS)
        found = workers(delayed(self._follow)(number, parents, *rivals) for number in numbers)
        return _to_arrays([optimum for optima in found for optimum in optima])

    @np.errstate(all="ignore")  # A worker does not inherit the caller's setting.
    def _follow(self, number: int, parents: list[Optimum], rival: float, loose_rival: float) -> list[Optimum]:
        rng, space, optima = np.random.default_rng(number), self.space, []
        unknowns, kind = self._start(number, parents, rng), int(rng.integers(len(self.descents)))
        if self._can_pull and number >= len(self.seeds) and rng.random() < self._pulled_share:
            for pull in _PULLS:
                last = pull == _PULLS[-1]
                descent = replace(self.descents[kind], pull=pull, tolerance=0.03 if last else 1.0, max_steps=40)
                if (
                    end := descent(unknowns, space.within_signs(unknowns), rival=loose_rival if last else math.inf)
                ) is None:
                    break
                unknowns = end.unknowns
                optima += [self._optimum(end, number, kind, loose=True)] * last

        chart = space.within_signs(unknowns)
        if (end := self.descents[kind](unknowns, chart, rival=rival)) is None:
            return optima
        for other in set(range(len(self.descents))) - {kind}:
            if (
                again := self.descents[other](end.unknowns, chart, rival=min(rival, end.deviance))
            ) and again.deviance < end.deviance:
                end, kind = again, other
        for positive in (space.presumed_positive & (end.unknowns >= 0), np.zeros_like(space.presumed_positive)):
            end = self._released(self.descents[kind], end, positive, rival)
            optima.append(self._optimum(end, number, kind, loose=False))
        return optima

    def _start(self, number: int, parents: list[Optimum], rng: np.random.Generator) -> np.ndarray:
        if number < len(self.seeds):
            return self.seeds[number]
        fresh = self.space.drawn(rng, signs=number >= _ROUND and rng.random() < 0.25)
        if len(parents) < _PARENTS or rng.random() > _BRED:
            return fresh
        first, second = (parents[i].unknowns for i in np.sort(rng.choice(len(parents), 2, replace=False)))
        # An unknown that has run off to a limit would stay there.
        astray = np.abs(np.log10(np.abs(first) / self.space.size)) > 5
        changed = rng.random(len(first)) < rng.uniform(0.1, 0.5)
        changed[rng.integers(len(first))] = True
        child = np.where(changed, second if rng.random() < 0.3 else fresh, first)
        return np.where(astray & (rng.random(len(first)) < 0.7), fresh, child)

    def _released(self, descent: Descent, end: Foothold, positive: np.ndarray, rival: float) -> Foothold:
        """`end`, or a lower point if some unknown that need not be `positive` presses toward the other sign."""
        slopes, residuals = end.misfit.slopes, end.misfit.residuals
        lengths = np.maximum(np.linalg.norm(slopes, axis=0), 1e-250)
        step = np.linalg.lstsq(slopes / lengths, -residuals, 1e-8)[0] / lengths * end.units
        crosses = (np.where(end.unknowns < 0, -step, step) < -np.abs(end.unknowns)) & ~positive & (self.space.lower < 0)
        if not crosses.any():
            return end
        chart = self.space.through_zero(end.unknowns, end.units / lengths, positive)
        freed = descent(end.unknowns, chart, rival=min(rival, end.deviance))
        return freed if freed and freed.deviance < end.deviance else end

    def _optimum(self, end: Foothold, number: int, kind: int, loose: bool) -> Optimum:
        residuals = end.misfit.residuals[self._in_columns]
        pattern = residuals[1:] @ residuals[:-1] / math.sqrt(len(residuals))
        negative = (self.space.presumed_positive & (end.unknowns < 0)).any()
        return Optimum(end.unknowns, end.deviance, number, kind, float(pattern), bool(negative), loose, end.converged)

    @property
    def _pulled_share(self) -> float:
        return 0.75 if self.shooting.samples.swings > 3 else 0.15


def needs_slack(tally: Tally, count: int) -> bool:
    """Whether slack lets the model follow `count` data with a clearly smaller variance than any exact solution has."""
    return tally.only(loose=True).score < tally.only(loose=False).score - 0.2 * count


def _to_arrays(optima: list[Optimum]) -> Entry:
    return {name: np.array([getattr(optimum, name) for optimum in optima]) for name in Optimum.__dataclass_fields__}


def _from_arrays(entry: Entry) -> list[Optimum]:
    columns = [entry[name] if name == "unknowns" else entry[name].tolist() for name in Optimum.__dataclass_fields__]
    return [Optimum(*values) for values in zip(*columns, strict=True)]
