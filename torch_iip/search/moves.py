"""The search for the best set of terms at one tightness of the constraint."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..objectives.mesh_refinement import refined
from ..objectives.noise_levels import COMPETING_MARGIN, ENOUGH_TO_SEE_A_PATTERN, PLAIN_PATTERN
from ..objectives.process_noise import LOOSE, negligible_process_noise, tighten
from ..objectives.samples import Samples
from ..objectives.stated_noise import restated
from ..objectives.weak_constraint import JointEstimate, WeakConstraint
from .beam import Beam
from .prior import Prior
from .surrogate import Proposal, Surrogate

# Models that are carried from one slack to the next.
BEAM_WIDTH = 4
# Proposals that are refitted in full in one round.
_REFITS = 4
_ROUNDS = 12
# A refit that leaves less than this share of the cost shows the other proposals to come from a quadratic far astray.
_LEAP = 0.25
# The share of a pattern in the residuals that a term must explain.
_MATERIAL = 0.05
_LEANING = 0.5


@dataclass(frozen=True)
class Search:
    """Looks for good models among the coefficients `offered`."""

    samples: Samples
    prior: Prior
    offered: np.ndarray

    def score(self, objective: WeakConstraint, fit: JointEstimate) -> float:
        """-2 log of the evidence for a model, up to a constant that depends on the data alone."""
        return objective.deviance(fit) + self.penalty(objective, fit)

    def penalty(self, objective: WeakConstraint, fit: JointEstimate) -> float:
        return self.prior.penalty(fit.free, fit.p) + _toll(objective, fit) * len(self.prior.support(fit.free))

    def ranked(self, objective: WeakConstraint, fits: Iterable[JointEstimate]) -> Beam:
        """The distinct models among `fits`, best first."""
        distinct: list[JointEstimate] = []
        for fit in sorted(
            (self._without_limits(objective, fit) for fit in fits), key=lambda fit: self.score(objective, fit)
        ):
            if not any(self._same(fit, other) for other in distinct):
                distinct.append(fit)
        return Beam(objective, tuple(distinct))

    def narrowed(self, beam: Beam) -> "Search":
        """Without the grown shapes that none of the models has."""
        system, offered = self.prior.system, self.offered
        used = {system.term(i) for fit in beam.fits for i in fit.free[fit.free < system.coefficient_count]}
        idle = {term for grown in self.prior.grown if used.isdisjoint(grown.factors) for term in grown.factors}
        kept = [index >= system.coefficient_count or system.term(index) not in idle for index in offered]
        return replace(self, offered=offered[np.array(kept, bool)])

    def trimmed(self, beam: Beam) -> Beam:
        """The beam, and any further models that the data cannot rule out."""
        scores = [self.score(beam.objective, fit) for fit in beam.fits]
        rivals = sum(score < scores[0] + COMPETING_MARGIN for score in scores)
        return Beam(beam.objective, beam.fits[: max(BEAM_WIDTH, rivals)])

    def moved(self, beam: Beam, objective: WeakConstraint, keep: int = BEAM_WIDTH) -> Beam:
        """The best `keep` models, refitted under another objective."""
        old = beam.objective.grid
        fits: list[JointEstimate] = []
        for fit in beam.fits[:keep]:
            u = fit.u if objective.grid is old else old.carry_over(fit.steps, objective.grid)
            ceiling = self._ceiling(objective, fits[0], fit.free, 10 * COMPETING_MARGIN) if fits else math.inf
            fits.append(objective.minimise(u, fit.p, fit.free, ceiling=ceiling))
        return self.ranked(objective, fits)

    def calibrated(self, beam: Beam) -> Beam:
        """The standing with the noise and the grid that suit its best model; itself if they already do."""
        for _ in range(4):
            objective = restated(beam.objective.rescaled(beam.best), beam.best)
            grid = refined(objective, beam.best) if beam.best.cost < math.inf else objective.grid
            change = np.log(objective.noise.sigma / beam.objective.noise.sigma)
            reshaped = np.abs(np.log(objective.noise.shape / beam.objective.noise.shape)).max() > 0.2
            if grid is objective.grid and np.ptp(change) < 0.05 and np.abs(change).max() < 0.2 and not reshaped:
                break
            moved = self.moved(beam, WeakConstraint(grid, objective.noise))
            if moved.best.cost == math.inf:  # a very stiff model may not survive interpolation to another grid
                break
            beam = moved
        return beam

    def settled(self, beam: Beam) -> Beam:
        """Calibrate and improve in turn until neither changes anything."""
        beam = self.calibrated(beam)
        for _ in range(3):
            improved = self.improved(beam)
            beam = self.calibrated(improved)
            if beam is improved:
                break
        return beam

    def improved(
        self, beam: Beam, refits: int = _REFITS, margin: float = 4.0, known: Sequence[JointEstimate] = ()
    ) -> Beam:
        """Refit what the quadratic about the best model proposes, and go on from any model that beats it.

        It stops where it arrives at the best of the `known` models, from which another search has gone on already.
        """
        for _ in range(_ROUNDS):
            best = beam.best
            for surrogate in self._surrogates(beam.objective, best):
                beam = self.with_refits(beam, surrogate.proposals(self._tried(beam), refits, margin))
                if beam.best is not best:
                    break
            if beam.best is best and self.samples.count < ENOUGH_TO_SEE_A_PATTERN:
                beam = self.with_refits(beam, surrogate.larger(self._tried(beam)))
            if beam.best is best or any(self._same(beam.best, fit) for fit in known[:1]):
                break
        return beam

    def shaken(self, beam: Beam) -> Beam:
        """Try the best model that does without each term in turn, even where the quadratic advises against it.

        The quadratic is only local, and may misjudge a model whose dynamics differ from those it was made with.
        """
        for _ in range(_ROUNDS):
            best, surrogate = beam.best, self.surrogate(beam.objective, beam.best)
            beam = self.with_refits(beam, surrogate.alternatives(self._tried(beam), 30 * COMPETING_MARGIN))
            if beam.best is best:
                break
            beam = self.improved(beam)
        return beam

    def surrogate(self, objective: WeakConstraint, fit: JointEstimate) -> Surrogate:
        """The score of every set of offered terms, as far as the quadratic about `fit` can tell."""
        return next(self._surrogates(objective, fit))

    def _surrogates(self, objective: WeakConstraint, fit: JointEstimate) -> Iterator[Surrogate]:
        """With the constants inside its terms held and then, if it has any, free."""
        usable = fit.cost < math.inf and len(self.offered)
        quadratic = objective.quadratic(fit, np.union1d(self.offered, fit.free)) if usable else None
        variance, toll = objective.variance(fit.squares), _toll(objective, fit)
        for bends in (False, True) if len(self.prior.inner(fit.free)) else (False,):
            yield Surrogate(self.prior, fit.p, fit.free, quadratic, variance, toll, bends)

    def _without_limits(self, objective: WeakConstraint, fit: JointEstimate) -> JointEstimate:
        """A rate that has fallen to zero is no part of the model. A shape that has run off to a limit is no model."""
        pinned = fit.free[((fit.p <= objective.lower) | (fit.p >= objective.upper))[fit.free]]
        system = objective.system
        if self.prior.grown and fit.cost < math.inf:
            values = dict(zip(system.variables, objective.grid.points(fit.u, fit.p), strict=True))
            fitted, held = ({system.label(index) for index in each} for each in (fit.free, pinned))
            for shape in (grown.shape for grown in self.prior.grown):
                names = {constant.name for constant in shape.constants}
                if names & held or (names & fitted and shape.has_run_off(values)):
                    return replace(fit, cost=math.inf)
        if not len(pinned):
            return fit
        return replace(fit, free=self.prior.free(np.setdiff1d(self.prior.support(fit.free), pinned)))

    def with_refits(self, beam: Beam, proposals: Iterable[Proposal], afar: bool = False) -> Beam:
        """With the proposals fitted. Those from `afar` are all tried, and are given slack if they stall."""
        objective, best = beam.objective, beam.best
        fits = []
        for p, free in proposals:
            ceiling = self._ceiling(objective, best, free, 2 * COMPETING_MARGIN)
            fits.append(objective.minimise(best.u, p, free, ceiling=ceiling))
            if afar and not fits[-1].converged:
                fits.append(tighten(objective, best.u, p, free, slack=LOOSE / 3))
            if not afar and fits[-1].cost < _LEAP * best.cost:
                break
        if objective.noise.process.max() <= negligible_process_noise(self.samples) and _on_slack(best) < _LEANING:
            # Huge rates can blow up even this slack into noise of their own, and so follow anything.
            fits = [fit for fit in fits if _on_slack(fit) < _LEANING or fit.cost > best.cost]
        return self.ranked(objective, [*beam.fits, *fits])

    def _tried(self, beam: Beam) -> set[bytes]:
        return {self.prior.support(fit.free).tobytes() for fit in beam.fits}

    def _ceiling(self, objective: WeakConstraint, best: JointEstimate, free: np.ndarray, margin: float) -> float:
        """The squares above which a model with the parameters `free` trails `best` by more than `margin`."""
        allowance = self.penalty(objective, best) - self.prior.penalty(free) + margin
        growth = math.exp(min(max(allowance, 0) / objective.samples.count, 50))
        return best.cost + allowance * growth * objective.variance(best.squares)

    def _same(self, fit: JointEstimate, other: JointEstimate) -> bool:
        """Whether two fits have the same terms and have not found different optima of the shared constants."""
        prior, shared = self.prior, self.prior.shared
        return prior.form(fit.free) == prior.form(other.free) and np.allclose(fit.p[shared], other.p[shared], 0.05, 0)


def _on_slack(fit: JointEstimate) -> float:
    """The share of its squares that its defects make up."""
    return float(1 - fit.robust_weights @ fit.residuals**2 / max(fit.squares, 1e-300))


def _toll(objective: WeakConstraint, fit: JointEstimate) -> float:
    """What each term pays on top of its price while the residuals follow a pattern. Every detail is real then."""
    if fit.cost == math.inf:
        return 0.0
    counts = objective.samples.counts
    return _MATERIAL * max(float((counts * objective.correlation(fit) - PLAIN_PATTERN * np.sqrt(counts)).max()), 0.0)
