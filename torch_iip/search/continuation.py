"""The homotopy on the constraint: from a trajectory that follows the data to one that obeys the equation.

1. Sigma starts from the median of fourth differences, and is then re-estimated from the fit.
2. There are two starts, at `q` = 3, 1 and 0.3: all terms, and none. The first can turn stiff and absorb the noise; the
   second cannot.
3. At each `q` from 0.1 down to 1e-4, walks of add, drop and swap moves on the quadratic propose sets of terms. The best
   four are refitted in full, until none gains. Four models are carried to the next `q`. A winner that holds its place
   with white residuals skips one.
4. At `q` = 0.03 and at the end, the best model without each of the winner's terms is refitted too, because the
   quadratic misjudges models with other dynamics. With under 200 values, so are the best sets of one and two more
   terms.
5. With no basis, shapes are screened by the same quadratic, taken in each equation's rate as a curve. The constants of
   the better ones are fitted by variable projection, and the best three join the library. That is repeated while it
   gains.

A candidate is a rate times its effects on the states, so a term, a reaction and a conserving pair are alike to the
search. No single step improves a network whose species is hidden or short-lived, so those searches also start from
plain steps that give the species a course. For a short-lived one, `F` is the miss of the solver's own flow from sample
to sample. Each form that the columns suggest is searched on its own, and one score decides.

With more than 800 candidates, the quadratic in all of them only picks a shortlist, which is renewed until it stops
helping.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter

import numpy as np

from ..homotopy.path import Stage
from ..objectives.noise_levels import COMPETING_MARGIN, ENOUGH_TO_SEE_A_PATTERN, SUSPECT_PATTERN, NoiseLevels
from ..objectives.outliers import has_outliers
from ..objectives.process_noise import LOOSE, negligible_process_noise, process_noise_penalty
from ..objectives.samples import Samples
from ..objectives.solution import Solution
from ..objectives.variance_components import most_likely
from .beam import Beam
from .growth import grown
from .initialisation import Initialisation
from .moves import Search
from .prior import ASSUMPTION_PENALTY, Prior
from .ranking import Scored
from .simulation_error import simulation_score
from .surrogate import Proposal

_SEARCH_SLACKS = (LOOSE, 0.03, 0.01, 0.003, 0.001, 0.0003)
# Here, and at the end, the winner must also beat the best model without each of its terms.
_SHAKING_SLACK = 0.03
# Tightening stops once it has cost this much evidence: no model on offer fits exactly.
_HOPELESS = 100.0
# More candidates than this are searched through shortlists, of which at most `_SHORTLISTS` are drawn up.
_WIDE = 800
_SHORTLISTS = 4
_LONG = 4000
# Scores this close are as good as equal.
_NO_GAIN, _TIE = 1.0, 1e-6
# A kind of noise under which the winner trails by more than this is not worth a search of its own.
_NOISE_MARGIN = 3 * COMPETING_MARGIN
_RELAXING_ROUNDS = 3
_GROWING_ROUNDS = 5
# Where no model fits exactly, every detail is statistically real. A less plausible one must gain this for each value.
_MATERIAL = 0.1
_FILTERED = 0.5
_FOLLOWS = 0.9
_LAST_REFITS = 8

Progress = Generator[Stage, None, "SearchOutcome"]
Remember = Callable[[Samples, Callable[[], Beam]], Beam]


@dataclass(frozen=True)
class SearchOutcome:
    """Where a descent ended.

    Attributes:
        disturbed: whether the evidence asks for slack in the constraint, so that the residuals are not noise.
        score: that of the best model, with the price of any slack.
        loose: the standing at the first slack, from which a larger library can set out.
        elsewhere: models that came close under any kind of noise, tightness or library, with their scores.
    """

    search: Search
    beam: Beam
    disturbed: bool
    score: float
    loose: Beam
    elsewhere: tuple[Scored, ...] = ()

    @property
    def is_complete(self) -> bool:
        """Whether the residuals are noise, and many enough to show it."""
        objective = self.beam.objective
        is_exact = self.score < math.inf and not self.disturbed and objective.samples.count >= ENOUGH_TO_SEE_A_PATTERN
        return is_exact and not objective.is_patterned(self.beam.best, SUSPECT_PATTERN)

    @property
    def model(self) -> Scored:
        return Scored(self.search.prior.system, self.beam.best.p, self.beam.best.free, self.score)

    @property
    def follows(self) -> bool:
        """Whether the best model still explains most of each column once it has no slack."""
        return bool(self._exact.explained.min() > _FOLLOWS)

    def displaces(self, other: "SearchOutcome", margin: float = 0.0) -> bool:
        """Where neither is exact, a driven system's simulation decides, or else a material gain in the score."""
        if not (self.disturbed and other.disturbed):
            return self.score < other.score - margin
        if min(self._simulation_score, other._simulation_score) < math.inf:
            return self._simulation_score < other._simulation_score
        return self.score < other.score - margin - _MATERIAL * self.search.samples.count

    @cached_property
    @np.errstate(all="ignore")
    def _simulation_score(self) -> float:
        return simulation_score(self._exact, self.search.prior) if self.search.samples.system.inputs else math.inf

    @property
    def exact_deviance(self) -> float:
        return self._exact.objective.deviance(self._exact.fit)

    @cached_property
    @np.errstate(all="ignore")
    def _exact(self) -> Solution:
        return Solution.of(self.beam.objective, self.beam.best)


class Continuation:
    """Finds the best model, its rivals, the kind of noise and the tightness of the constraint.

    Args:
        remember: runs one step. Steps are pure and come in a fixed order, so it may replay them from disk.
    """

    def __init__(self, samples: Samples, prior: Prior, initialisation: Initialisation, remember: Remember) -> None:
        self.samples, self.prior, self._start, self.remember = samples, prior, initialisation, remember
        self._library = ""
        self._scored: list[Scored] = []

    def run(self, noises: Sequence[NoiseLevels], watch_outliers: bool) -> Progress:
        """Yield each stage and return the outcome, for the best of the first guesses `noises`."""
        best = yield from self._grow(noises[0])
        for noise in noises[1:]:
            probe = yield from self._step(best.search, partial(self._reweighted, best, noise))
            is_close = best.search.score(probe.objective, probe.best) < best.score + _NOISE_MARGIN
            if is_close or self.samples.count < ENOUGH_TO_SEE_A_PATTERN:
                other = yield from self._grow(noise)
                # The final fit has no slack, so for one model it is that fit which the kind of noise must suit.
                same = (best.disturbed or other.disturbed) and best.model.repeats(other.model)
                best = min(best, other, key=lambda each: each.exact_deviance) if same else _better(best, other)
        noise, residuals = best.beam.objective.noise, best.beam.best.residuals
        if watch_outliers and not noise.robust and not best.disturbed and has_outliers(residuals):
            best = yield from self._grow(replace(noise, robust=True))
        if best.score == math.inf:
            return best
        search, wider = best.search, partial(best.search.improved, best.beam, _LAST_REFITS, COMPETING_MARGIN)
        beam = yield from self._step(search, wider)
        best = self._outcome(search, beam, best.disturbed, best.loose)
        return replace(
            best, elsewhere=tuple(each for each in self._scored if each.score < best.score + COMPETING_MARGIN)
        )

    def _grow(self, noise: NoiseLevels) -> Progress:
        """Offer the families of terms one after another, each with all before it. Then grow what the best lacks."""
        system, candidates, best = self.samples.system, self.prior.candidates, None
        held_back = self.prior.assumed.held_back(system)
        for self._library, stop in system.libraries or (("given", len(system.terms)),):
            later = np.arange(stop * len(system.states), system.coefficient_count)
            search = Search(self.samples, self.prior, np.setdiff1d(candidates, np.append(later, held_back)))
            if best is not None and best.disturbed and self.samples.count > _LONG:
                # A descent is dear, and on so many samples a family that is of any use shows it at once.
                tried = yield from self._step(search, partial(search.improved, best.beam))
                if search.score(tried.objective, tried.best) > best.score - _MATERIAL * self.samples.count:
                    continue
            if len(search.offered) > _WIDE:
                outcome = yield from self._descend_by_shortlists(search, noise)
                search = outcome.search
            else:
                start = self.remember(self.samples, partial(self._start, search, noise))
                outcome = yield from self._descend(search, start)
            if best is not None:
                beam = best.beam
                if not best.disturbed:
                    beam = yield from self._step(search, partial(search.settled, beam))
                incumbent = self._outcome(search, beam, best.disturbed, outcome.loose)
                outcome = outcome if outcome.displaces(incumbent) else incumbent
            best = outcome
        assert best is not None
        best = yield from self._with_shapes(best)
        if len(held_back) and best.score < math.inf and (self.prior.assumed.latent or not _is_filtered(best)):
            best = yield from self._with_every_term(best, held_back, noise)
        return best

    def _with_every_term(self, best: SearchOutcome, held_back: np.ndarray, noise: NoiseLevels) -> Progress:
        """With the terms that were held back, if the model is then exact and clearly better."""
        self._library, scored = "every term", self._scored
        search = replace(best.search, offered=np.union1d(best.search.offered, held_back))
        self._scored, unsure = [], not best.is_complete
        opened = yield from self._challenged(replace(best, search=search), search, [])
        if unsure and self.prior.assumed.latent:
            start = self.remember(search.samples, partial(self._start, search, noise))
            opened = min(opened, (yield from self._descend(search, start)), key=lambda outcome: outcome.score)
        opened = (yield from self._with_shapes(opened)) if unsure else opened
        wins = opened.score < best.score - ASSUMPTION_PENALTY and not opened.disturbed
        tried = [] if opened.disturbed else self._scored
        self._scored = [
            *(m.penalised(-ASSUMPTION_PENALTY * wins) for m in scored),
            *(m.penalised(ASSUMPTION_PENALTY * (not wins)) for m in tried),
        ]
        return opened if wins else best

    def _with_shapes(self, best: SearchOutcome) -> Progress:
        """Grow the library from the leading model for as long as that gains."""
        self._library = "grown"
        for _ in range(_GROWING_ROUNDS if self.samples.system.libraries else 0):
            with np.errstate(all="ignore"):
                growth = grown(best.search, best.beam) if best.score < math.inf else None
            before, best = best, best if growth is None else (yield from self._challenged(best, *growth))
            if best.score > before.score - _NO_GAIN:
                break
        return best

    def _challenged(self, best: SearchOutcome, search: Search, proposals: list[Proposal]) -> Progress:
        """The outcome of a `search` with more on offer, if that gains. Otherwise `best` itself."""
        beam, loose = best.beam.widened(search.samples), best.loose.widened(search.samples)
        first, refitted = len(self._scored), partial(search.with_refits, beam, proposals, afar=True)
        improved = search.improved if best.disturbed else search.settled
        beam = yield from self._step(search, lambda: improved(refitted()))
        outcome = self._outcome(search, beam, best.disturbed, loose)
        is_real = _is_filtered(best) or bool(self.samples.system.inputs)
        if best.disturbed and outcome.score < best.score - (_MATERIAL * self.samples.count if is_real else _NO_GAIN):
            looser = partial(search.moved, beam, beam.objective.with_process_noise(LOOSE))
            afresh = yield from self._descend(search, self.remember(search.samples, looser))
            outcome = min(outcome, afresh, key=lambda outcome: outcome.score)
        if not outcome.displaces(best, -_TIE):
            del self._scored[first if outcome.disturbed else len(self._scored) :]
            return best
        return replace(outcome, search=search.narrowed(outcome.beam))

    def _descend_by_shortlists(self, wide: Search, noise: NoiseLevels) -> Progress:
        """The quadratic in thousands of terms is dear, so use it only to choose a few hundred, and to check them."""
        beam = self.remember(self.samples, partial(self._start, replace(wide, offered=wide.offered[:0]), noise))
        best = None
        for _ in range(_SHORTLISTS):
            with np.errstate(all="ignore"):
                search = replace(wide, offered=wide.surrogate(beam.objective, beam.best).shortlist(_WIDE // 4))
            if best is not None and not best.disturbed:
                beam = yield from self._step(search, partial(search.settled, beam))
                outcome = self._outcome(search, beam, False, best.loose)
            else:
                outcome = yield from self._descend(search, beam)
            if best is not None and outcome.score > best.score - _NO_GAIN:
                break
            best, beam = outcome, outcome.beam
        assert best is not None
        return best

    def _descend(self, search: Search, beam: Beam) -> Progress:
        """Tighten the constraint while searching. End with it exact, or with slack if the evidence asks for some."""
        slacks = [*_search_slacks(self.samples), negligible_process_noise(self.samples)]
        trail: list[tuple[float, Beam]] = []
        skips_next = False
        for slack in slacks:
            if skips_next and slack != slacks[-1]:
                skips_next = False
                continue
            before = beam.best.free
            beam = yield from self._step(search, partial(self._tightened, search, beam, slack))
            # A winner that holds its place and leaves white residuals can bear a longer stride.
            holds = np.array_equal(beam.best.free, before) and slack < _SHAKING_SLACK
            skips_next = holds and not beam.objective.is_patterned(beam.best, SUSPECT_PATTERN)
            trail.append((search.score(beam.objective, beam.best), beam))
            best_score, best_on_the_way = min(trail, key=itemgetter(0))
            if trail[-1][0] > best_score + _HOPELESS:
                break
        loose, reached_exact = trail[0][1], slack == slacks[-1]
        exact = self._outcome(search, beam, False, loose)
        residuals_are_white = not beam.objective.is_patterned(beam.best, SUSPECT_PATTERN)
        if reached_exact and best_score > exact.score - _NO_GAIN:
            if residuals_are_white and self.samples.count >= ENOUGH_TO_SEE_A_PATTERN:
                return exact
            # No slack on the way did better, but one of each state's own might.
            best_on_the_way = self.remember(
                search.samples, lambda: search.moved(loose, loose.objective.with_process_noise(1.0))
            )
        relaxed = self._outcome(search, (yield from self._relax(search, best_on_the_way)), True, loose)
        return _better(exact, relaxed) if reached_exact else relaxed

    def _relax(self, search: Search, beam: Beam) -> Generator[Stage, None, Beam]:
        """Estimate the slack of each state and search under it, in turn."""
        for _ in range(_RELAXING_ROUNDS):
            before = beam.best.free
            beam = yield from self._step(search, partial(self._relaxed, search, beam))
            if np.array_equal(beam.best.free, before):
                break
        return beam

    def _outcome(self, search: Search, beam: Beam, disturbed: bool, loose: Beam) -> SearchOutcome:
        penalty = process_noise_penalty(self.samples) if disturbed else 0.0
        system, score = search.prior.system, partial(search.score, beam.objective)
        scored = [Scored(system, fit.p, fit.free, score(fit) + penalty) for fit in beam.fits]
        self._scored += scored
        return SearchOutcome(search, beam, disturbed, scored[0].score, loose)

    def _step(self, search: Search, compute: Callable[[], Beam]) -> Generator[Stage, None, Beam]:
        beam = self.remember(search.samples, lambda: search.trimmed(compute()))
        noise, best = beam.objective.noise, beam.best
        size, score = len(search.prior.support(best.free)), search.score(beam.objective, best)
        yield Stage(self._library, noise.kind, float(noise.process.max()), size, score)
        return beam

    @staticmethod
    def _tightened(search: Search, beam: Beam, slack: float) -> Beam:
        beam = search.settled(search.moved(beam, beam.objective.with_process_noise(slack)))
        if slack in (_SHAKING_SLACK, negligible_process_noise(beam.objective.samples)):
            beam = search.calibrated(search.shaken(beam))
        return beam

    @staticmethod
    def _relaxed(search: Search, beam: Beam) -> Beam:
        beam = search.calibrated(beam)
        return search.improved(search.moved(beam, most_likely(beam.objective, beam.best)))

    @staticmethod
    def _reweighted(outcome: SearchOutcome, noise: NoiseLevels) -> Beam:
        objective, search = outcome.beam.objective, outcome.search
        other = objective.with_noise(noise.with_process_noise(objective.noise.process))
        return search.calibrated(search.moved(outcome.beam, other, 1))


def _better(first: SearchOutcome, second: SearchOutcome) -> SearchOutcome:
    """Slack may stand in for a model's details, but not for a whole equation that leaves white residuals."""
    for exact, relaxed in ((first, second), (second, first)):
        objective, replaced = exact.beam.objective, _equations(exact.beam) & ~_equations(relaxed.beam)
        holds = relaxed.disturbed and not exact.disturbed and replaced.any() and exact.score < math.inf
        if holds and not objective.is_patterned(exact.beam.best, SUSPECT_PATTERN):
            return exact
    return min(first, second, key=lambda outcome: outcome.score)


def _is_filtered(outcome: SearchOutcome) -> bool:
    """Whether the residuals follow a pattern even with slack. The noise itself does, then, and no model is exact."""
    return outcome.disturbed and outcome.beam.objective.correlation(outcome.beam.best).max() > _FILTERED


def _equations(beam: Beam) -> np.ndarray:
    """(U,) whether the best model has terms in each."""
    return np.asarray(beam.objective.system.coefficients(beam.best.p).any(0))


def _search_slacks(samples: Samples) -> list[float]:
    """The first, and those after it at which a run can still drift from the equation by enough to matter."""
    first, *rest = _SEARCH_SLACKS
    return [first, *(slack for slack in rest if slack > 0.3 * samples.step / samples.span)]
