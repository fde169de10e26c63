"""Continuation in the process noise: from a trajectory that follows the data to one that obeys the equations.

The objective is that of weak-constraint 4D-Var, in which the trajectory `u` may depart from the model by process noise
of relative size `q`:

    |(u - d) / sigma|^2  +  |F(u, m) / (q sigma)|^2

At large `q` it is nearly quadratic, and as `q` falls it becomes the fit of an exact solution. Each level starts from
the models of the level before.

1. At each `q`, from 0.1 down to 1e-4 or less, the beam search of `moves.py` improves the models. A best model that
   keeps its place with white residuals skips a level.
2. At `q` = 0.03 and at the end, the best model without each of the winner's terms is refitted too.
3. Unless the last level is as good as any and leaves white residuals, each state's own `q` is estimated by restricted
   maximum likelihood and the search is repeated under it. `score.better` chooses between the two outcomes.

References:
    Trémolet (2006), Accounting for an imperfect model in 4D-Var, Q. J. R. Meteorol. Soc. 132.
    Allgower and Georg (1990), Numerical Continuation Methods: An Introduction.
    Ye et al. (2015), Systematic variational method for statistical nonlinear state and parameter estimation,
    Physical Review E 92, where the same schedule is called annealing.
"""

from collections.abc import Callable, Generator
from functools import partial
from operator import itemgetter

import numpy as np

from ..homotopy.path import Stage
from ..noise.options import NOISE
from ..objectives.process_noise import negligible_process_noise, process_noise_penalty
from ..objectives.samples import Samples
from ..objectives.variance_components import likeliest_levels
from .beam import Beam
from .moves import Search
from .options import CONTINUATION
from .outcome import SearchOutcome
from .ranking import Scored
from .score import lower_scoring, stalls

# A search that yields each of its stages and returns its outcome.
Progress = Generator[Stage, None, SearchOutcome]
# Runs one step of a search. Steps are pure and come in a fixed order, so it may replay them from a checkpoint.
Remember = Callable[[Samples, Callable[[], Beam]], Beam]


class Tightening:
    """Runs the steps of a search, reports each as a stage, and records the models that they score.

    Attributes:
        library: the name of the library that is being searched, for the stages.
        scored: the models of every outcome so far, from which the competing models are drawn.
    """

    def __init__(self, samples: Samples, remember: Remember) -> None:
        self.samples, self.remember = samples, remember
        self.library = ""
        self.scored: list[Scored] = []

    def run(self, search: Search, beam: Beam) -> Progress:
        """Lower the process noise while searching. End with none, or with as much as the data call for."""
        levels = _process_noises(self.samples)
        trail: list[tuple[float, Beam]] = []
        skips_next = False
        for level in levels:
            if skips_next and level != levels[-1]:
                skips_next = False
                continue
            before = beam.best.free
            beam = yield from self.step(search, partial(_tightened, search, beam, level))
            is_stable = np.array_equal(beam.best.free, before) and level < CONTINUATION.exclusion_process_noise
            skips_next = is_stable and _is_white(beam)
            score = search.score(beam.objective, beam.best)
            trail.append((score, beam))
            best_score, best_beam = min(trail, key=itemgetter(0))
            if score > best_score + CONTINUATION.hopeless_loss:
                break
        loose, reached_last = trail[0][1], level == levels[-1]
        exact = self.outcome(search, beam, disturbed=False, loose=loose)
        if reached_last and stalls(best_score, exact.score):
            if _is_white(beam) and self.samples.count >= NOISE.enough_to_see_a_pattern:
                return exact
            # No common level did better, but a separate level for each state might.
            objective = loose.objective.with_process_noise(CONTINUATION.relaxed_process_noise)
            best_beam = self.remember(search.samples, partial(search.moved, loose, objective))
        beam = yield from self._relax(search, best_beam)
        relaxed = self.outcome(search, beam, disturbed=True, loose=loose)
        return lower_scoring(exact, relaxed) if reached_last else relaxed

    def step(self, search: Search, compute: Callable[[], Beam]) -> Generator[Stage, None, Beam]:
        """Compute the next beam, or replay it, and yield its stage."""
        beam = self.remember(search.samples, lambda: search.trimmed(compute()))
        noise, best = beam.objective.noise, beam.best
        size, score = len(search.prior.support(best.free)), search.score(beam.objective, best)
        yield Stage(self.library, noise.kind, float(noise.process.max()), size, score)
        return beam

    def outcome(self, search: Search, beam: Beam, disturbed: bool, loose: Beam) -> SearchOutcome:
        """Score the models of `beam`, record them, and return them as an outcome."""
        penalty = process_noise_penalty(self.samples) if disturbed else 0.0
        system, score = search.prior.system, partial(search.score, beam.objective)
        scored = [Scored(system, fit.p, fit.free, score(fit) + penalty) for fit in beam.fits]
        self.scored += scored
        return SearchOutcome(search, beam, disturbed, scored[0].score, loose)

    def _relax(self, search: Search, beam: Beam) -> Generator[Stage, None, Beam]:
        """Estimate the process noise of each state and search under it, in turn."""
        for _ in range(CONTINUATION.relaxing_rounds):
            before = beam.best.free
            beam = yield from self.step(search, partial(_relaxed, search, beam))
            if np.array_equal(beam.best.free, before):
                break
        return beam


def _process_noises(samples: Samples) -> list[float]:
    """The first level, those at which a run can still drift by enough to matter, and a negligible one."""
    first, *rest = CONTINUATION.process_noises
    least = CONTINUATION.least_drift * samples.step / samples.span
    return [first, *(level for level in rest if level > least), negligible_process_noise(samples)]


def _tightened(search: Search, beam: Beam, level: float) -> Beam:
    beam = search.converged(search.moved(beam, beam.objective.with_process_noise(level)))
    if level in (CONTINUATION.exclusion_process_noise, negligible_process_noise(beam.objective.samples)):
        beam = search.calibrated(search.improved_by_exclusion(beam))
    return beam


def _relaxed(search: Search, beam: Beam) -> Beam:
    beam = search.calibrated(beam)
    return search.improved(search.moved(beam, likeliest_levels(beam.objective, beam.best)))


def _is_white(beam: Beam) -> bool:
    return not beam.objective.is_patterned(beam.best, NOISE.suspect_pattern)
