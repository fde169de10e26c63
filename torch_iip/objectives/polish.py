"""From where a start ended to the final numbers: converged in full, on an accurate solution, with outliers weighed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..meter import is_spent
from .archive import SAME_DEVIANCE, Optimum
from .likelihood import Likelihood
from .multiple_shooting import MultipleShooting
from .multistart import LOOSE_PULL
from .noise_levels import PLAIN_PATTERN, NoiseLevels
from .nudging import Nudging
from .ode_space import OdeSpace
from .outliers import has_outliers
from .process_noise import LOOSE, negligible_process_noise, tighten
from .shooting_solution import ShootingSolution, scaled
from .solution import Solution
from .trust_region import Anchor, Iterate, TrustRegion
from .weak_constraint import JointEstimate, WeakConstraint

# Unknowns that the data leave open are drawn toward their likely size, as far as this much deviance will pay for.
_TRIFLE = 0.01
# The least curvature in the logarithms at which there is nothing to tidy: a standard error of a tenth.
_WELL_DETERMINED = 100.0
# A fit is a coincidence if the constants that achieve it fill this much less room, in -2 log of the volume.
_COINCIDENCE = 6.0
_REWEIGHTINGS = 8
FINAL_RTOL = 1e-8


@dataclass(frozen=True)
class Polished:
    """A final fit.

    Attributes:
        shot: the descent that reached it, and its end. None if no single shot can follow it, as on a chaotic record.
        forgone: the deviance that was given up to do without a coincidence.
    """

    exact: Solution
    shot: tuple[TrustRegion, Iterate] | None = None
    forgone: float = 0.0


class Polish:
    """For the kinds of noise and the `robust_weights` in each entry of the samples with which the starts were made.

    Args:
        watch_outliers: whether to turn to the robust loss if the residuals call for it.
    """

    def __init__(
        self,
        space: OdeSpace,
        noises: Sequence[NoiseLevels],
        robust_weights: np.ndarray,
        watch_outliers: bool,
        rtol: float = FINAL_RTOL,
    ) -> None:
        self.space, self.shooting, self.samples = space, space.shooting, space.shooting.samples
        self.noises, self.robust_weights, self.watch_outliers, self.rtol = noises, robust_weights, watch_outliers, rtol

    def exact(self, optimum: Optimum) -> Polished | None:
        """From an optimum with no slack."""
        descent = self._descent(self.noises[optimum.kind], self.robust_weights)
        if (best := self._settled(descent, optimum.unknowns)) is None:
            return None
        end = self._tidied(descent, best)
        forgone = end.deviance - best.deviance
        # Without the coincidence, another kind of noise may be the likelier.
        for other in (self._descent(noise, self.robust_weights) for noise in self.noises if forgone > SAME_DEVIANCE):
            if (again := self._held_near(other, end)) and again.deviance < end.deviance - SAME_DEVIANCE:
                descent, end = other, again

        noise, robust_weights = descent.likelihood.noise, self.robust_weights
        exact = self._as_exact(descent, end, noise)
        patterned = exact.objective.is_patterned(exact.fit, PLAIN_PATTERN)
        if self.watch_outliers and not patterned and has_outliers(exact.fit.residuals):
            noise = replace(noise, robust=True)
            exact = self._as_exact(descent, end, noise)
        for _ in range(_REWEIGHTINGS):
            if np.abs(exact.fit.robust_weights - robust_weights).max() < 0.01:
                break
            descent = self._descent(noise, robust_weights := exact.fit.robust_weights)
            end = self._settled(descent, end.unknowns) or end
            exact = self._as_exact(descent, end, noise)
        return Polished(exact, (descent, end), forgone) if exact.fit.cost < math.inf else None

    def tightened(self, optimum: Optimum) -> Polished | None:
        """From an optimum with slack, by the smoother, which closes the slack without losing the data."""
        shooting, noise, free = self.shooting, self.noises[optimum.kind], np.arange(self.shooting.constants)
        units = self.space.within_signs(optimum.unknowns).units(optimum.unknowns)
        shot = shooting.shoot(
            optimum.unknowns, units, TrustRegion.rtol, Nudging(self.space).at(optimum.unknowns, LOOSE_PULL)
        )
        # What a pull leaves unexplained overstates the noise, and so does the roughness of a coarse record.
        sigma = np.minimum(Likelihood(shooting, noise, self.robust_weights)(shot).sigma, noise.sigma)
        noise = scaled(self.samples, noise, sigma, shot.u)
        objective = WeakConstraint(
            MultipleShooting(self.samples, shooting.size),
            noise.with_process_noise(negligible_process_noise(self.samples)),
        )
        fit = objective.with_process_noise(LOOSE).minimise(shot.u, optimum.unknowns[free], free[:0], 4, 1.0)
        fit = tighten(objective, fit.u, fit.p, free, max_iter=10)
        for _ in range(3 if _is_closed(objective, fit) else 0):
            objective = objective.rescaled(fit).with_process_noise(0.1 * negligible_process_noise(self.samples))
            fit = objective.minimise(fit.u, fit.p, free, 20, 1e-4)
        return Polished(Solution(objective, fit)) if _is_closed(objective, fit) else None

    def _descent(self, noise: NoiseLevels, robust_weights: np.ndarray) -> TrustRegion:
        return TrustRegion(
            self.shooting, Likelihood(self.shooting, noise, robust_weights), self.rtol, tolerance=100 * self.rtol
        )

    def _settled(self, descent: TrustRegion, unknowns: np.ndarray) -> Iterate | None:
        """At the optimum in all that the data determine. What they do not is kept from running off for a trifle."""
        end = None
        for _ in range(10):
            last, end = end, descent(unknowns, self.space.within_signs(unknowns), Anchor(unknowns, 10.0))
            if end is None or is_spent() or (last is not None and last.deviance - end.deviance < 0.1 * _TRIFLE):
                return end or last
            unknowns = end.unknowns
        return end

    def _held_near(self, descent: TrustRegion, end: Iterate | None) -> Iterate | None:
        """The same, on a leash so short that no valley is followed."""
        for _ in range(3):
            end = end and descent(end.unknowns, self.space.within_signs(end.unknowns), Anchor(end.unknowns, 1.0))
        return end

    def _tidied(self, descent: TrustRegion, best: Iterate) -> Iterate:
        """Among unknowns that fit as well, those nearest to their likely sizes, or to the user's starting values."""
        space, slopes = self.space, best.misfit.slopes
        if is_spent() or np.linalg.eigvalsh(slopes.T @ slopes).min(initial=math.inf) > _WELL_DETERMINED:
            return best
        chart, rough = space.within_signs(best.unknowns), replace(descent, rtol=1e-6, tolerance=1e-3)
        likely = np.where(space.centre * best.unknowns > 0, space.centre, np.copysign(space.size, best.unknowns))
        users = descent.foothold(space.centre, space.within_signs(space.centre))
        never_above = max(users.deviance, best.deviance) if users else math.inf
        for reach in (1.0, 5.0, 100.0):
            near = rough(best.unknowns, chart, Anchor(likely, reach))
            if near is None or np.abs(chart.place(near.unknowns) - chart.place(best.unknowns)).max() < math.log(2):
                break
            near = self._held_near(descent, near)
            if near and near.deviance <= min(best.deviance + self._allowance(best, near), never_above):
                return replace(near, converged=near.converged or best.converged)
        return best

    def _allowance(self, best: Iterate, tidier: Iterate) -> float:
        """The deviance that tidying may cost: a trifle, unless the best fit needs a coincidence.

        Two huge rates that cancel but for a thousandth can follow a little of the noise. The evidence, by Laplace's
        approximation in the logarithms, charges for how exactly they must cancel. Whoever bounds every
        unknown on both sides has already said what is plausible.
        """
        if np.isfinite(self.space.upper - self.space.lower).all():
            return _TRIFLE
        room = [np.log1p(np.linalg.svd(end.misfit.slopes, compute_uv=False) ** 2).sum() for end in (best, tidier)]
        return float(room[0] - room[1]) if room[0] - room[1] > _COINCIDENCE else _TRIFLE

    def _as_exact(self, descent: TrustRegion, end: Iterate, noise: NoiseLevels) -> ShootingSolution:
        return ShootingSolution.of_shot(self.space, end, noise, descent.rtol)


def _is_closed(objective: WeakConstraint, fit: JointEstimate) -> bool:
    """Whether the trajectory has ceased to lean on the slack."""
    return bool(np.square(fit.steps.defect * objective.defect_weight).sum() < 0.01 * fit.squares < math.inf)
