"""The search within one class of model: a continuation for each noise model and each library.

`tightening.py` has the continuation itself, on the objective of weak-constraint 4D-Var, and its sources. This module
decides which continuations to run, as a forward selection over ever larger libraries:

1. Each family of terms is searched together with all the families before it.
2. With no basis given, `growth.py` then adds parametric terms, for as long as that gains.
3. Last come the terms that an assumption held back.
4. All of that is repeated under each other noise model that comes close, and with a robust loss if there are outliers.

A candidate is a rate times its effects on the states, so a term, a reaction and a conserving pair are alike to the
search. If the candidates are very many, the quadratic in all of them only picks a shortlist, which is renewed until it
stops helping. That is iterated screening, as in Fan and Lv (2008), Sure independence screening for ultrahigh
dimensional feature space, J. R. Statist. Soc. B 70.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..noise.robust import has_outliers
from ..objectives.noise_levels import NoiseLevels
from ..objectives.options import SMOOTHER
from ..objectives.samples import Samples
from ..optimize.options import COMPETING_MARGIN
from .beam import Beam
from .growth import with_parametric_terms
from .initialisation import Initialisation
from .moves import Search
from .options import COMPARISON, CONTINUATION, PENALTY
from .outcome import SearchOutcome
from .prior import Prior
from .score import (
    better_noise_model,
    deserves_restart,
    deserves_search,
    displaces,
    lower_scoring,
    material_gain,
    overrules_assumption,
    stalls,
)
from .surrogate import Proposal
from .tightening import Progress, Remember, Tightening


class Continuation:
    """Finds the best model, the models that compete with it, the noise model and the process noise.

    Args:
        remember: runs one step. Steps are pure and come in a fixed order, so it may replay them from disk.
        grows: whether to go beyond the families of terms, to the parametric terms and those that were held back.
    """

    def __init__(
        self, samples: Samples, prior: Prior, initialisation: Initialisation, remember: Remember, grows: bool = True
    ) -> None:
        self.samples, self.prior, self.initialisation, self.remember = samples, prior, initialisation, remember
        self._tightening, self._grows = Tightening(samples, remember), grows

    def run(self, noises: Sequence[NoiseLevels], watch_outliers: bool) -> Progress:
        """Yield each stage, and return the outcome under the best of the noise models `noises`."""
        tightening = self._tightening
        best = yield from self._search_libraries(noises[0])
        for noise in noises[1:]:
            probe = yield from tightening.step(best.search, partial(_reweighted, best, noise))
            if deserves_search(best.search.score(probe.objective, probe.best), best):
                other = yield from self._search_libraries(noise)
                best = better_noise_model(best, other)
        noise, residuals = best.beam.objective.noise, best.beam.best.residuals
        if watch_outliers and not noise.robust and not best.disturbed and has_outliers(residuals):
            best = yield from self._search_libraries(replace(noise, robust=True))
        if best.score == math.inf:
            return best
        last_step = partial(best.search.improved, best.beam, CONTINUATION.final_refits, COMPETING_MARGIN)
        beam = yield from tightening.step(best.search, last_step)
        best = tightening.outcome(best.search, beam, best.disturbed, best.loose)
        competing = tuple(model for model in tightening.scored if model.score < best.score + COMPETING_MARGIN)
        return replace(best, competing=competing)

    def _search_libraries(self, noise: NoiseLevels) -> Progress:
        """Search the families of terms, then the parametric terms, then the terms that were held back."""
        system = self.samples.system
        held_back = self.prior.assumed.held_back(system)
        best = None
        for name, stop in system.libraries or (("given", len(system.terms)),):
            self._tightening.library = name
            later = np.arange(stop * len(system.states), system.coefficient_count)
            candidates = np.setdiff1d(self.prior.candidates, np.append(later, held_back))
            best = yield from self._search_family(Search(self.samples, self.prior, candidates), noise, best)
        assert best is not None
        if not self._grows:
            return best
        best = yield from self._add_parametric_terms(best)
        if len(held_back) and best.score < math.inf and (self.prior.assumed.latent or not best.has_coloured_noise):
            best = yield from self._add_held_back_terms(best, held_back, noise)
        return best

    def _search_family(self, search: Search, noise: NoiseLevels, best: SearchOutcome | None) -> Progress:
        """Search with one more family of terms. Return that outcome, or the `best` so far if it is not displaced."""
        tightening = self._tightening
        if best is not None and best.disturbed and self.samples.count > CONTINUATION.long_record:
            tried = yield from tightening.step(search, partial(search.improved, best.beam))
            if search.score(tried.objective, tried.best) > best.score - material_gain(self.samples):
                return best
        if len(search.candidates) > CONTINUATION.max_candidates:
            outcome = yield from self._search_shortlists(search, noise)
            search = outcome.search
        else:
            outcome = yield from tightening.run(search, self._first_beam(search, noise))
        if best is None:
            return outcome
        beam = best.beam
        if not best.disturbed:
            beam = yield from tightening.step(search, partial(search.converged, beam))
        incumbent = tightening.outcome(search, beam, best.disturbed, outcome.loose)
        return outcome if displaces(outcome, incumbent) else incumbent

    def _search_shortlists(self, wide: Search, noise: NoiseLevels) -> Progress:
        """The quadratic in thousands of terms is costly, so use it only to choose a few hundred, and to check them."""
        tightening = self._tightening
        length = int(CONTINUATION.shortlist_share * CONTINUATION.max_candidates)
        beam = self._first_beam(replace(wide, candidates=wide.candidates[:0]), noise)
        best = None
        for _ in range(CONTINUATION.shortlist_rounds):
            with np.errstate(all="ignore"):
                search = replace(wide, candidates=wide.surrogate(beam.objective, beam.best).shortlist(length))
            if best is not None and not best.disturbed:
                beam = yield from tightening.step(search, partial(search.converged, beam))
                outcome = tightening.outcome(search, beam, disturbed=False, loose=best.loose)
            else:
                outcome = yield from tightening.run(search, beam)
            if best is not None and stalls(outcome.score, best.score):
                break
            best, beam = outcome, outcome.beam
        assert best is not None
        return best

    def _add_parametric_terms(self, best: SearchOutcome) -> Progress:
        """Grow the library from the best model for as long as that gains. A basis that the user gave is not grown."""
        self._tightening.library = "grown"
        if not self.samples.system.libraries or not best.score < math.inf:
            return best
        for _ in range(CONTINUATION.growing_rounds):
            with np.errstate(all="ignore"):
                growth = with_parametric_terms(best.search, best.beam)
            if growth is None:
                break
            before = best.score
            best = yield from self._challenge(best, *growth)
            if stalls(best.score, before):
                break
        return best

    def _add_held_back_terms(self, best: SearchOutcome, held_back: np.ndarray, noise: NoiseLevels) -> Progress:
        """Search with the terms that an assumption held back, and keep them if they overrule it."""
        tightening = self._tightening
        tightening.library = "every term"
        earlier, tightening.scored = tightening.scored, []
        search = replace(best.search, candidates=np.union1d(best.search.candidates, held_back))
        is_complete = best.is_complete
        challenger = yield from self._challenge(replace(best, search=search), search, [])
        if not is_complete:
            if self.prior.assumed.latent:
                restarted = yield from tightening.run(search, self._first_beam(search, noise))
                challenger = lower_scoring(challenger, restarted)
            challenger = yield from self._add_parametric_terms(challenger)
        later = [] if challenger.disturbed else tightening.scored
        # The winner keeps its score, so the penalty of the assumption shifts the models of the other side.
        if overrules_assumption(challenger, best):
            tightening.scored = [*(model.penalised(-PENALTY.assumption) for model in earlier), *later]
            return challenger
        tightening.scored = [*earlier, *(model.penalised(PENALTY.assumption) for model in later)]
        return best

    def _challenge(self, best: SearchOutcome, search: Search, proposals: list[Proposal]) -> Progress:
        """Return the outcome of a `search` with more candidates if that gains, and otherwise `best` itself."""
        tightening = self._tightening
        start, loose = best.beam.widened(search.samples), best.loose.widened(search.samples)
        recorded = len(tightening.scored)
        improve = search.improved if best.disturbed else search.converged
        beam = yield from tightening.step(search, lambda: improve(search.with_refits(start, proposals, distant=True)))
        outcome = tightening.outcome(search, beam, best.disturbed, loose)
        if deserves_restart(outcome, best):
            loosen = partial(search.moved, beam, beam.objective.with_process_noise(SMOOTHER.loose))
            restarted = yield from tightening.run(search, self.remember(search.samples, loosen))
            outcome = lower_scoring(outcome, restarted)
        if displaces(outcome, best, -COMPARISON.tie):
            return replace(outcome, search=search.narrowed(outcome.beam))
        if outcome.disturbed:
            # These models may have lost in spite of a lower score, so they cannot be ranked with the others by it.
            del tightening.scored[recorded:]
        return best

    def _first_beam(self, search: Search, noise: NoiseLevels) -> Beam:
        return self.remember(search.samples, partial(self.initialisation, search, noise))


def _reweighted(outcome: SearchOutcome, noise: NoiseLevels) -> Beam:
    """The best model of `outcome`, refitted under another model of the measurement noise."""
    objective, search = outcome.beam.objective, outcome.search
    other = objective.with_noise(noise.with_process_noise(objective.noise.process))
    return search.calibrated(search.moved(outcome.beam, other, keep=1))
