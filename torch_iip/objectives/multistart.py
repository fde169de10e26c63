"""The search for a written model's best optimum, from as many starts as it takes.

Starts come in rounds. Each is a pure function of its number and of the rounds before, so any number of workers gives
the same result, and a killed search resumes from its last round.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..homotopy.journal import Entry
from ..homotopy.path import Stage
from ..meter import metered
from .archive import SAME_DEVIANCE, Archive, Optimum
from .batches import ROUND, SECONDS, Batches
from .likelihood import Likelihood
from .noise_levels import NoiseLevels
from .nudging import Nudging
from .ode_space import OdeSpace
from .outliers import spikes
from .samples import Samples
from .trust_region import Anchor, Iterate, TrustRegion

_AGREEING = 3
# Once so many distinct optima are known, this share of the starts is bred from the best of them.
_PARENTS, _BRED = 6, 0.6
# The share of those that are one parent moved a little, which finds the next ripple of an oscillator's cost.
_SHIFTED = 0.35
# The pulls toward the data through which a start with slack goes, before the constraint is exact.
_PULLS = (8.0, 3.0, 0.6)
# Starts with slack are compared under this one, which is still enough to hold a chaotic model to its data.
LOOSE_PULL = _PULLS[1]
# In standard deviations of the correlation between neighbouring residuals.
_SUSPECT_PATTERN = 2.0
# How closely a condition inside a run must hold for a start, as a share of its state's size.
_STRICTNESS = 1e-3
# An optimum that trails the best by more than this is not worth finding exactly.
_OUT_OF_REACH = 10.0
_PULLED_STEPS, _FEW_STEPS = 60, 25
_BEGINNINGS = (0.15, 0.3, 0.6)
# So many of an excerpt's optima, with slack and without, are followed on the whole record.
_CARRIED = 3


class Starts:
    """Makes the starts for the system of `samples`, and follows each down.

    Args:
        noises: first guesses for each kind of noise that is to be considered.
        seeds: constants to start from, before the user's own and any others.
        n_jobs, remember: as for `Batches`.

    Attributes:
        trust: the weight of each entry of the samples.
    """

    def __init__(
        self,
        samples: Samples,
        noises: Sequence[NoiseLevels],
        seeds: Sequence[np.ndarray],
        n_jobs: int | None,
        remember: Callable[[Callable[[], Entry]], Entry],
    ) -> None:
        self.space = OdeSpace(samples)
        self.shooting, centre = self.space.shooting, self.space.centre
        self.seeds = [*(np.concatenate([p, centre[len(p) :]]) for p in seeds), centre]
        self.pulls = Nudging(self.space)
        # No start knows the noise yet, so the robust loss has to wait. Until then, spikes are left out.
        self.robust_weights = 1.0 - spikes(samples, noises[0]) * noises[0].robust
        # On many data, a tenth of a percent of the variance is lost in the error of a rough solution.
        self._same = max(SAME_DEVIANCE, 1e-3 * samples.count)
        likelihoods = (Likelihood(self.shooting, noise, self.robust_weights, _STRICTNESS) for noise in noises)
        self.descents = [TrustRegion(self.shooting, each, tolerance=0.1 * self._same) for each in likelihoods]
        with metered() as meter:
            self.descents[0].foothold(centre, self.space.within_signs(centre))
        self.rounds = Batches(meter.seconds, n_jobs, remember)
        self._has_gauges = bool(samples.system.stated_noise) and not self.shooting.is_dynamic.all()
        if self._has_gauges and self.rounds.is_dear:
            self.descents = [replace(descent, regauges=True) for descent in self.descents]
        if self.rounds.is_very_dear:
            self.descents = [
                replace(descent, rtol=10 * descent.rtol, max_steps=_FEW_STEPS) for descent in self.descents
            ]
        order = np.argsort(samples.observable[self.shooting.entries], kind="stable")
        self._in_columns = order[samples.measured[self.shooting.entries][order]]

    def search(self, effort: float) -> Generator[Stage, None, Archive]:
        """Yield a stage after each round, until more starts are unlikely to do better."""
        tally = Archive(self._same)
        while not self._is_settled(tally, effort):
            numbers = range(tally.tried, tally.tried + (self.rounds.size(tally, effort) if self.shooting.count else 1))
            exact, loose = tally.only(loose=False), tally.only(loose=True)
            rivals = exact.score + _OUT_OF_REACH, loose.score + _OUT_OF_REACH
            parents = (loose if self.needs_slack(tally) else exact).distinct(_PARENTS)
            jobs = [partial(self._from_scratch, number, parents, *rivals) for number in numbers]
            for best in (best for best in exact.optima[:1] if not best.converged and self.rounds.is_dear):
                jobs[-1] = partial(self._follow, best.start, best.unknowns, best.kind, ())
            tally = tally.after(numbers.stop, *self.rounds.run(jobs, effort, tally.seconds))
            judged = self._judged(tally)
            noise = self.descents[judged.optima[0].kind if judged.optima else 0].likelihood.noise
            yield Stage("written", noise.kind, 0.0, 0, judged.score, tally.tried, len(judged.reached()))
        return tally

    def carried_over(self, tally: Archive) -> Archive:
        """The leading optima of an excerpt, followed down on these data. Each stands for the starts that found it."""
        parts = tally.only(loose=False), tally.only(loose=True)
        leaders = [
            (optimum, set(part.reached(optimum.score)) - set(part.reached(optimum.score - 2 * tally.same)))
            for part in parts[: 1 + self._slack_helps(tally)]
            for optimum in part.distinct(_CARRIED)
            if optimum.score < part.score + _OUT_OF_REACH
        ]
        jobs = [partial(self._follow, i, o.unknowns, o.kind, _PULLS[1:] * o.loose) for i, (o, _) in enumerate(leaders)]
        jobs += [partial(self._follow, len(jobs), self.space.centre, 0, ())] * bool(np.isfinite(self.space.given).any())
        starts = [*(starts for _, starts in leaders), {len(self.seeds) - 1}]
        found = (
            replace(optimum, start=start)
            for optimum in self.rounds.run(jobs, 10.0)[0]
            for start in starts[optimum.start]
        )
        return Archive(self._same).after(tally.tried, found)

    def needs_slack(self, tally: Archive) -> bool:
        """Whether slack lets the model follow the data with a clearly smaller variance than any exact solution has."""
        gain = tally.only(loose=False).score - tally.only(loose=True).score
        return self.shooting.samples.is_plain and not self.pulls.held.any() and gain > 0.2 * len(self._in_columns)

    def _slack_helps(self, tally: Archive) -> bool:
        """A longer record may need the slack that its excerpt could do without."""
        return tally.only(loose=True).score < math.inf and self.shooting.samples.swings > 3

    def _judged(self, tally: Archive) -> Archive:
        """On a chaotic record no two starts agree without slack. They are judged with it, then."""
        exact = tally.only(loose=False)
        return tally.only(loose=True) if len(exact.reached()) < _AGREEING and self.needs_slack(tally) else exact

    def _is_settled(self, tally: Archive, effort: float) -> bool:
        """Whether several starts agree on the best value, and enough have failed to beat it since it was found."""
        constants, judged = self.shooting.constants, self._judged(tally)
        if tally.tried >= (effort * (100 + 40 * constants) if self.shooting.count else 1):
            return True
        if tally.seconds > effort * SECONDS:
            return True
        if len(reached := judged.reached()) < _AGREEING:
            return False
        best = judged.optima[0]
        suspect = best.negative or best.aliased or best.pattern > _SUSPECT_PATTERN
        return tally.tried - reached[0] >= effort * (4 + 2 * constants) * (4 if suspect else 1)

    @np.errstate(all="ignore")  # A worker does not inherit the caller's setting.
    def _from_scratch(self, number: int, parents: list[Optimum], rival: float, loose_rival: float) -> list[Optimum]:
        rng = np.random.default_rng(number)
        unknowns, kind = self._start(number, parents, rng), int(rng.integers(len(self.descents)))
        samples = self.shooting.samples
        pulls: tuple[float, ...] = ()
        # Later rounds mean that plain starts have not sufficed.
        later, is_drawn = number >= ROUND, number >= len(self.seeds)
        if self.rounds.is_very_dear and samples.swings <= 3:
            return self._follow(number, unknowns, kind, (), rival)
        can_pull = self.pulls.is_possible and samples.time_scale > samples.step
        if is_drawn and can_pull and rng.random() < (0.75 if samples.swings > 3 else 0.5 if later else 0.15):
            pulls = (*self._firm_pulls() * (later and rng.random() < 0.5), *_PULLS)
        elif is_drawn and later and rng.random() < 0.5:
            unknowns = self._from_the_beginning(unknowns, kind)
        return self._follow(number, unknowns, kind, pulls, rival, loose_rival)

    def _firm_pulls(self) -> tuple[float, ...]:
        """From one that all but replaces the state at each sample, for features far briefer than the time scale."""
        samples = self.shooting.samples
        firmest = 2 * samples.time_scale / samples.step
        return tuple(pull for pull in (firmest, firmest / 4) if pull > 2 * _PULLS[0])

    def _from_the_beginning(self, unknowns: np.ndarray, kind: int) -> np.ndarray:
        """Fitted to ever longer beginnings of the runs, so that an oscillation falls into step bit by bit."""
        samples, descent = self.shooting.samples, self.descents[kind]
        run = samples.run[samples.knot]
        place = (np.arange(len(run)) - np.searchsorted(run, run)) / np.bincount(run)[run]
        for share in _BEGINNINGS:
            likelihood = Likelihood(
                self.shooting, descent.likelihood.noise, self.robust_weights * (place < share), _STRICTNESS
            )
            early = replace(descent, likelihood=likelihood, tolerance=10 * self._same, max_steps=_PULLED_STEPS)
            end = early(unknowns, self.space.within_signs(unknowns), Anchor(unknowns, 1.0))
            unknowns = end.unknowns if end else unknowns
        return unknowns

    @np.errstate(all="ignore")
    def _follow(
        self,
        number: int,
        unknowns: np.ndarray,
        kind: int,
        pulls: Sequence[float],
        rival: float = math.inf,
        loose_rival: float = math.inf,
    ) -> list[Optimum]:
        """Down under each of the `pulls`, then with the constraint exact, under each kind of noise, and past zero."""
        space, optima = self.space, []
        unknowns = self.pulls.within_reach(unknowns, number) if pulls else self._gauged(unknowns, kind)
        for pull in pulls:
            compared, descent = (
                pull == LOOSE_PULL,
                replace(self.descents[kind], pulls=self.pulls.at(unknowns, pull), max_steps=_PULLED_STEPS),
            )
            descent = descent if compared else replace(descent, tolerance=10 * self._same)
            end = descent(
                unknowns,
                space.within_signs(unknowns).holding(self.pulls.held, unknowns),
                rival=loose_rival if compared else math.inf,
            )
            if end is None:
                break
            if compared:
                if not self.pulls.held.any():
                    end = self._released(descent, end, np.zeros_like(space.presumed_positive), loose_rival)
                optima.append(self._optimum(end, number, kind, loose=True))
                if end.deviance > max(loose_rival, rival):  # without its slack it would only be worse
                    return optima
            unknowns = end.unknowns

        chart = space.within_signs(unknowns)
        if (end := self.descents[kind](unknowns, chart, rival=rival)) is None:
            return optima
        for other in set(range(len(self.descents))) - {kind}:
            again = self.descents[other](end.unknowns, chart, rival=min(rival, end.deviance))
            if again and again.deviance < end.deviance:
                end, kind = again, other
        positive = self._released(self.descents[kind], end, space.presumed_positive & (end.unknowns >= 0), rival)
        either = self._released(self.descents[kind], positive, np.zeros_like(space.presumed_positive), rival)
        ends = [positive] if either is positive else [positive, either]
        optima += [self._optimum(end, number, kind, loose=False) for end in ends]
        return optima

    def _gauged(self, unknowns: np.ndarray, kind: int) -> np.ndarray:
        descent = replace(self.descents[kind], tolerance=1.0)
        if not self._has_gauges or descent.regauges:
            return unknowns
        end = descent.gauged(unknowns, self.space.within_signs(unknowns))
        return end.unknowns if end else unknowns

    def _start(self, number: int, parents: list[Optimum], rng: np.random.Generator) -> np.ndarray:
        if number < len(self.seeds):
            return self.seeds[number]
        fresh = self.space.drawn(rng, signs=number >= ROUND and rng.random() < 0.25)
        if len(parents) < _PARENTS or rng.random() > _BRED:
            return fresh
        first, second = (parents[i].unknowns for i in np.sort(rng.choice(len(parents), 2, replace=False)))
        if rng.random() < _SHIFTED:
            return self.space.shifted(first, rng)
        # An unknown that has run off to a limit would stay there.
        astray = np.abs(np.log10(np.abs(first) / self.space.size)) > 5
        changed = rng.random(len(first)) < rng.uniform(0.1, 0.5)
        changed[rng.integers(len(first))] = True
        child = np.where(changed, second if rng.random() < 0.3 else fresh, first)
        return np.where(astray & (rng.random(len(first)) < 0.7), fresh, child)

    def _released(self, descent: TrustRegion, end: Iterate, positive: np.ndarray, rival: float) -> Iterate:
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

    def _optimum(self, end: Iterate, number: int, kind: int, loose: bool) -> Optimum:
        residuals = end.misfit.residuals[self._in_columns]
        pattern = residuals[1:] @ residuals[:-1] / math.sqrt(len(residuals))
        negative = (self.space.presumed_positive & (end.unknowns < 0)).any()
        aliased = not loose and not self.rounds.is_very_dear and self.shooting.is_aliased(end.unknowns)
        return Optimum(
            end.unknowns, end.deviance, number, kind, float(pattern), bool(negative), aliased, loose, end.converged
        )
