"""Beam search for the best set of terms at one level of process noise.

The beam holds the few best models. A round builds the quadratic surrogate about the best one (`surrogate.py`), refits
in full the sets of terms that it proposes, and ranks them with the others by the score (`score.py`). Rounds go on until
the best model stays the same. Between them, the measurement noise is estimated again and the grid is refined.

Reference: Bisiani (1987), Beam search, in Encyclopedia of Artificial Intelligence.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..noise.options import NOISE
from ..objectives.data_misfit import JointEstimate
from ..objectives.mesh_refinement import refined
from ..objectives.process_noise import negligible_process_noise, tighten
from ..objectives.samples import Samples
from ..objectives.stated_noise import reweighted
from ..objectives.weak_constraint import WeakConstraint
from ..optimize.options import COMPETING_MARGIN
from .beam import Beam
from .options import BEAM
from .prior import Prior
from .score import autocorrelation_penalty, complexity_penalty, information_criterion
from .surrogate import Proposal, Surrogate

# Keeps an exponential finite.
_MAX_EXPONENT = 50


@dataclass(frozen=True)
class Search:
    """The moves of a beam search among the parameters `candidates`. Each takes a beam and returns another."""

    samples: Samples
    prior: Prior
    candidates: np.ndarray

    def score(self, objective: WeakConstraint, fit: JointEstimate) -> float:
        """The information criterion of `score.py`, under this search's prior."""
        return information_criterion(self.prior, objective, fit)

    def penalty(self, objective: WeakConstraint, fit: JointEstimate) -> float:
        """The complexity penalty of `score.py`, under this search's prior."""
        return complexity_penalty(self.prior, objective, fit)

    def ranked(self, objective: WeakConstraint, fits: Iterable[JointEstimate]) -> Beam:
        """The distinct models among `fits`, best first."""
        cleaned = [self._without_degenerate_terms(objective, fit) for fit in fits]
        distinct: list[JointEstimate] = []
        for fit in sorted(cleaned, key=lambda fit: self.score(objective, fit)):
            if not any(self._same(fit, other) for other in distinct):
                distinct.append(fit)
        return Beam(objective, tuple(distinct))

    def narrowed(self, beam: Beam) -> "Search":
        """This search without the parametric terms that none of the models uses."""
        system, candidates = self.prior.system, self.candidates
        used = {system.term(i) for fit in beam.fits for i in fit.free[fit.free < system.coefficient_count]}
        unused = {term for group in self.prior.grown if used.isdisjoint(group.factors) for term in group.factors}
        kept = [index >= system.coefficient_count or system.term(index) not in unused for index in candidates]
        return replace(self, candidates=candidates[np.array(kept, bool)])

    def trimmed(self, beam: Beam) -> Beam:
        """The beam cut to its width, but with any further models that the data cannot rule out."""
        scores = [self.score(beam.objective, fit) for fit in beam.fits]
        competing = sum(score < scores[0] + COMPETING_MARGIN for score in scores)
        return Beam(beam.objective, beam.fits[: max(BEAM.width, competing)])

    def moved(self, beam: Beam, objective: WeakConstraint, keep: int = BEAM.width) -> Beam:
        """The best `keep` models, refitted under another objective."""
        old = beam.objective.grid
        fits: list[JointEstimate] = []
        for fit in beam.fits[:keep]:
            u = fit.u if objective.grid is old else old.carry_over(fit.steps, objective.grid)
            ceiling = self._ceiling(objective, fits[0], fit.free, BEAM.carry_over_margin) if fits else math.inf
            fits.append(objective.minimise(u, fit.p, fit.free, ceiling=ceiling))
        return self.ranked(objective, fits)

    def calibrated(self, beam: Beam) -> Beam:
        """The beam under the noise levels and the grid that suit its best model. It is `beam` if they already do."""
        for _ in range(BEAM.calibration_rounds):
            objective = reweighted(beam.objective.rescaled(beam.best), beam.best)
            grid = refined(objective, beam.best) if beam.best.cost < math.inf else objective.grid
            if grid is objective.grid and _noise_has_converged(beam.objective, objective):
                break
            moved = self.moved(beam, WeakConstraint(grid, objective.noise))
            if moved.best.cost == math.inf:  # a very stiff model may not survive interpolation to another grid
                break
            beam = moved
        return beam

    def converged(self, beam: Beam) -> Beam:
        """Calibrate and improve in turn until neither changes anything."""
        beam = self.calibrated(beam)
        for _ in range(BEAM.alternations):
            improved = self.improved(beam)
            beam = self.calibrated(improved)
            if beam is improved:
                break
        return beam

    def improved(
        self,
        beam: Beam,
        refits: int = BEAM.refits,
        margin: float = BEAM.proposal_margin,
        known: Sequence[JointEstimate] = (),
    ) -> Beam:
        """Refit what the surrogate about the best model proposes, and go on from any model that beats it.

        It stops if it arrives at the best of the `known` models, from which another search has gone on already.
        """
        for _ in range(BEAM.rounds):
            best = beam.best
            for surrogate in self._surrogates(beam.objective, best):
                beam = self.with_refits(beam, surrogate.proposals(self._tried(beam), refits, margin))
                if beam.best is not best:
                    break
            if beam.best is best and self.samples.count < NOISE.enough_to_see_a_pattern:
                beam = self.with_refits(beam, surrogate.larger(self._tried(beam)))
            if beam.best is best or (known and self._same(beam.best, known[0])):
                break
        return beam

    def improved_by_exclusion(self, beam: Beam) -> Beam:
        """Exclude each term in turn and refit the best model without it, even where the surrogate advises against it.

        The surrogate is only local, and may misjudge a model whose dynamics differ from those it was made with.
        """
        for _ in range(BEAM.rounds):
            best, surrogate = beam.best, self.surrogate(beam.objective, beam.best)
            beam = self.with_refits(beam, surrogate.alternatives(self._tried(beam), BEAM.exclusion_margin))
            if beam.best is best:
                break
            beam = self.improved(beam)
        return beam

    def with_refits(self, beam: Beam, proposals: Iterable[Proposal], distant: bool = False) -> Beam:
        """The beam with the proposals fitted. `distant` ones are all tried, by continuation if a direct fit stalls."""
        objective, best = beam.objective, beam.best
        fits = []
        for p, free in proposals:
            ceiling = self._ceiling(objective, best, free, BEAM.refit_margin)
            fit = objective.minimise(best.u, p, free, ceiling=ceiling)
            fits.append(fit)
            if distant and not fit.converged:
                fits.append(tighten(objective, best.u, p, free, start=BEAM.restart_process_noise))
            if not distant and fit.cost < BEAM.outdating_cost_share * best.cost:
                break
        if objective.noise.process.max() <= negligible_process_noise(self.samples) and _obeys_equations(best):
            # Huge rates can amplify even this process noise until the trajectory follows anything.
            fits = [fit for fit in fits if _obeys_equations(fit) or fit.cost > best.cost]
        return self.ranked(objective, [*beam.fits, *fits])

    def surrogate(self, objective: WeakConstraint, fit: JointEstimate) -> Surrogate:
        """The score of every set of candidates, as far as the quadratic about `fit` can tell."""
        return next(self._surrogates(objective, fit))

    def _surrogates(self, objective: WeakConstraint, fit: JointEstimate) -> Iterator[Surrogate]:
        """The surrogate with the parameters inside the terms held and then, if there are any, with them free."""
        quadratic = None
        if fit.cost < math.inf and len(self.candidates):
            quadratic = objective.quadratic(fit, np.union1d(self.candidates, fit.free))
        variance, extra_penalty = objective.variance(fit.squares), autocorrelation_penalty(objective, fit)
        yield Surrogate(self.prior, fit.p, fit.free, quadratic, variance, extra_penalty)
        if len(self.prior.inner(fit.free)):
            yield Surrogate(self.prior, fit.p, fit.free, quadratic, variance, extra_penalty, frees_inner=True)

    def _without_degenerate_terms(self, objective: WeakConstraint, fit: JointEstimate) -> JointEstimate:
        """Drop each coefficient that has fallen to its bound. Reject a fit whose parametric term has degenerated."""
        pinned = fit.free[((fit.p <= objective.lower) | (fit.p >= objective.upper))[fit.free]]
        system = objective.system
        if self.prior.grown and fit.cost < math.inf:
            values = dict(zip(system.variables, objective.grid.points(fit.u, fit.p), strict=True))
            fitted_names = {system.label(index) for index in fit.free}
            pinned_names = {system.label(index) for index in pinned}
            for group in self.prior.grown:
                names = {constant.name for constant in group.term.constants}
                if names & pinned_names or (names & fitted_names and group.term.is_saturated(values)):
                    return replace(fit, cost=math.inf)
        if not len(pinned):
            return fit
        return replace(fit, free=self.prior.free(np.setdiff1d(self.prior.support(fit.free), pinned)))

    def _tried(self, beam: Beam) -> set[bytes]:
        return {self.prior.support(fit.free).tobytes() for fit in beam.fits}

    def _ceiling(self, objective: WeakConstraint, best: JointEstimate, free: np.ndarray, margin: float) -> float:
        """The cost above which a model with the parameters `free` trails `best` by more than `margin`."""
        allowance = self.penalty(objective, best) - self.prior.penalty(free) + margin
        growth = math.exp(min(max(allowance, 0) / objective.samples.count, _MAX_EXPONENT))
        return best.cost + allowance * growth * objective.variance(best.squares)

    def _same(self, fit: JointEstimate, other: JointEstimate) -> bool:
        """Whether two fits have the same terms and have not found different optima of the shared parameters."""
        if self.prior.form(fit.free) != self.prior.form(other.free):
            return False
        shared = self.prior.shared
        return np.allclose(fit.p[shared], other.p[shared], rtol=BEAM.same_optimum_rtol, atol=0)


def _noise_has_converged(old: WeakConstraint, new: WeakConstraint) -> bool:
    """Whether the new estimate of the measurement noise is too close to the old one to be worth a refit."""
    if np.abs(np.log(new.noise.shape / old.noise.shape)).max() > BEAM.noise_tolerance:
        return False
    change = np.log(new.noise.sigma / old.noise.sigma)
    return bool(np.ptp(change) < BEAM.noise_ratio_tolerance and np.abs(change).max() < BEAM.noise_tolerance)


def _obeys_equations(fit: JointEstimate) -> bool:
    """Whether the collocation defects make up only the smaller part of the fit's sum of squares."""
    defect_share = 1 - fit.robust_weights @ fit.residuals**2 / max(fit.squares, 1e-300)
    return bool(defect_share < BEAM.max_defect_share)
