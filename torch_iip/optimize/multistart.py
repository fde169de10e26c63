"""Multistart: local descents from as many random starts as it takes to agree on the best minimum.

Starts come in batches. The first are drawn from the parameter space. Once several distinct minima are known, most are
made from the best of those, by perturbation or by uniform crossover as in a memetic algorithm. A descent keeps the
signs of its start, and a parameter that ends pressed against zero is then let through it.

The search ends when several starts agree on the best value, and enough have failed to beat it since. `options.py` has
the numbers. Each start is a pure function of its number and of the batches before it, so any number of workers gives
the same result, and a killed search resumes from its last batch.

References:
    Raue et al., "Lessons learned from quantitative dynamical modeling in systems biology", PLoS ONE 8, 2013.
    Syswerda, "Uniform crossover in genetic algorithms", Third International Conference on Genetic Algorithms, 1989.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..meter import metered
from .archive import Archive, LocalMinimum
from .batches import Batches, Job, Remember
from .objective import Objective
from .options import COMPETING_MARGIN, MULTISTART
from .space import ParameterSpace
from .trust_region import Iterate, TrustRegion


class Start(NamedTuple):
    """One start: its number, its parameters, and the index of the objective that it descends on first."""

    number: int
    p: np.ndarray
    objective: int


class Targets(NamedTuple):
    """The deviances above which a minimum is not worth finding exactly: of the real problem, and of a relaxed one."""

    exact: float = math.inf
    relaxed: float = math.inf


class Multistart:
    """The search for the lowest minimum of any of several `objectives`, such as one for each kind of noise.

    A model that knows an easier way into the right basin overrides `_explore`, and `leading`.

    Args:
        seeds: values of the first parameters to start from, before the centre of the space and any random start.
        n_jobs, remember: as for `Batches`.
        projects: whether variable projection pays, because some of the parameters are cheap to change.
    """

    def __init__(
        self,
        objectives: Sequence[Objective],
        space: ParameterSpace,
        seeds: Sequence[np.ndarray] = (),
        n_jobs: int | None = None,
        remember: Remember | None = None,
        projects: bool = False,
    ) -> None:
        self.space, self._projects = space, projects
        self.seeds = [*(np.concatenate([p, space.centre[len(p) :]]) for p in seeds), space.centre]
        self.resolution = max(MULTISTART.same_deviance, MULTISTART.same_deviance_per_datum * objectives[0].count)
        self.minimisers = [TrustRegion(objective, tolerance=0.1 * self.resolution) for objective in objectives]
        with metered() as meter, np.errstate(all="ignore"):
            self.minimisers[0].iterate_at(space.centre, space.within_signs(space.centre))
        self.batches = Batches(meter.seconds, n_jobs, remember)
        if projects and self.batches.is_expensive:
            self.minimisers = [replace(each, projects=True) for each in self.minimisers]
        if self.batches.is_very_expensive:
            steps = MULTISTART.steps_when_very_expensive
            self.minimisers = [replace(each, rtol=10 * each.rtol, max_steps=steps) for each in self.minimisers]

    def run(self, effort: float = 1.0, batch: int = MULTISTART.batch) -> Iterator[Archive]:
        """Yield the archive after each batch, until more starts are unlikely to do better.

        `effort` multiplies every limit on the starts and on the work. A `batch` has at least so many starts.
        """
        archive = Archive(self.resolution)
        while True:
            count = self.batches.size(archive, effort, batch) if len(self.space) else 1
            numbers = range(archive.tried, archive.tried + count)
            found, seconds = self.batches.run(self._jobs(numbers, archive), effort, archive.seconds)
            archive = archive.extended(numbers.stop, found, seconds)
            yield archive
            if self._is_finished(archive, effort):
                return

    def leading(self, archive: Archive) -> Archive:
        """The minima by whose agreement the search is judged."""
        return archive.exact

    def _parents(self, archive: Archive) -> list[LocalMinimum]:
        return archive.exact.distinct(MULTISTART.parents)

    def _jobs(self, numbers: range, archive: Archive) -> list[Job]:
        exact, parents = archive.exact, self._parents(archive)
        targets = Targets(exact.score + COMPETING_MARGIN, archive.relaxed.score + COMPETING_MARGIN)
        jobs: list[Job] = [partial(self._from_scratch, number, parents, targets) for number in numbers]
        if self.batches.is_expensive and exact.minima and not exact.best.converged:
            jobs[-1] = partial(self._descend, Start(exact.best.start, exact.best.p, exact.best.objective))
        return jobs

    def _is_finished(self, archive: Archive, effort: float) -> bool:
        parameters = np.bincount(self.space.family[~self.space.nuisance]).clip(max=MULTISTART.most_of_a_family).sum()

        def scaled(rule: tuple[int, int]) -> float:
            return effort * (rule[0] + rule[1] * parameters)

        if not len(self.space) or archive.tried >= scaled(MULTISTART.most_starts):
            return True
        if archive.seconds > effort * MULTISTART.budget:
            return True
        leading = self.leading(archive)
        if len(reached := leading.reached()) < MULTISTART.agreeing:
            return False
        wanted = scaled(MULTISTART.confirming_starts)
        if leading.best.is_suspect:
            wanted *= MULTISTART.suspect_factor
        return archive.tried - reached[0] >= wanted

    def _from_scratch(self, number: int, parents: list[LocalMinimum], targets: Targets) -> list[LocalMinimum]:
        rng = np.random.default_rng(number)
        p = self.seeds[number] if number < len(self.seeds) else self._draw(number, parents, rng)
        return self._explore(Start(number, p, int(rng.integers(len(self.minimisers)))), targets, rng)

    def _draw(self, number: int, parents: list[LocalMinimum], rng: np.random.Generator) -> np.ndarray:
        fresh = self.space.draw(rng, signs=number >= MULTISTART.batch and rng.random() < MULTISTART.share_with_signs)
        if len(parents) < MULTISTART.parents or rng.random() > MULTISTART.share_from_parents:
            return fresh
        first, second = (parents[i].p for i in np.sort(rng.choice(len(parents), 2, replace=False)))
        if rng.random() < MULTISTART.share_perturbed:
            return self.space.perturbed(first, rng)
        runaway = np.abs(np.log10(np.abs(first - self.space.origin) / self.space.size)) > MULTISTART.runaway_decades
        changed = rng.random(len(first)) < rng.uniform(*MULTISTART.crossover_range)
        changed[rng.integers(len(first))] = True
        child = np.where(changed, second if rng.random() < MULTISTART.share_second_parent else fresh, first)
        return np.where(runaway & (rng.random(len(first)) < MULTISTART.share_runaways_redrawn), fresh, child)

    def _explore(self, start: Start, targets: Targets, rng: np.random.Generator) -> list[LocalMinimum]:
        """The minima that a new start leads to."""
        return self._descend(start, targets.exact)

    def _descend(self, start: Start, target: float = math.inf) -> list[LocalMinimum]:
        minimiser = replace(self.minimisers[start.objective], tolerance=1.0)
        if self._projects and not minimiser.projects:
            projected = minimiser.projected(start.p, self.space.within_signs(start.p))
            start = start._replace(p=projected.p) if projected else start
        return self._minima(start, target)

    def _minima(self, start: Start, target: float) -> list[LocalMinimum]:
        """Down on the start's objective, then on each of the others, and last past zero."""
        space, chosen = self.space, start.objective
        transform = space.within_signs(start.p)
        end = self.minimisers[chosen].minimise(start.p, transform, target=target)
        if end is None:
            return []
        for index, other in enumerate(self.minimisers):
            if index != start.objective:
                again = other.minimise(end.p, transform, target=min(target, end.deviance))
                if again and again.deviance < end.deviance:
                    end, chosen = again, index
        positive = self._past_zero(self.minimisers[chosen], end, space.presumed_positive & (end.p >= 0), target)
        either = self._past_zero(self.minimisers[chosen], positive, np.zeros(len(space), bool), target)
        ends = [positive] if either is positive else [positive, either]
        return [self._record(end, start.number, chosen) for end in ends]

    def _past_zero(self, minimiser: TrustRegion, end: Iterate, positive: np.ndarray, target: float) -> Iterate:
        """`end`, or a lower point if some parameter that need not be `positive` presses toward the other sign."""
        step, lengths = end.gauss_newton_step()
        step = step * end.units
        crosses = np.where(end.p < self.space.origin, -step, step) < -np.abs(end.p - self.space.origin)
        if not (crosses & ~positive & (self.space.lower < self.space.origin)).any():
            return end
        transform = self.space.through_zero(end.p, end.units / lengths, positive)
        freed = minimiser.minimise(end.p, transform, target=min(target, end.deviance))
        return freed if freed and freed.deviance < end.deviance else end

    def _record(self, end: Iterate, number: int, objective: int, is_relaxed: bool = False) -> LocalMinimum:
        is_negative = bool((self.space.presumed_positive & (end.p < 0)).any())
        return LocalMinimum(
            end.p,
            end.deviance,
            number,
            objective,
            is_negative=is_negative,
            is_relaxed=is_relaxed,
            converged=end.converged,
        )
