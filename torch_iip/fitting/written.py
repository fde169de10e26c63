"""Fitting a model that is written out in full: the starts, then the best of them made exact and examined."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import NumericalError
from ..formulas.solver import SimulationError
from ..homotopy.journal import Entry
from ..homotopy.path import Stage
from .ambiguity import Ambiguity, examine
from .descent import Anchor, Descent, Foothold
from .exact import Exact
from .flows import Flows
from .likelihood import Likelihood
from .magnitudes import magnitudes
from .noise import PLAIN_PATTERN, Noise
from .objective import Objective
from .outliers import has_outliers, spikes
from .samples import Samples
from .shooting import Shooting
from .slack import tight_slack, tighten
from .space import Space
from .starts import SAME, Optimum, Starts, Tally, needs_slack
from .variances import most_likely

# The slack at which the smoother takes a solution as it is, however far below the noise a state may start.
_NO_SLACK = 1e-14
# The fitted curves get about this many points, or one for each sample.
_NODES = 400
# Unknowns that the data leave open are drawn toward their likely size, as far as this much deviance will pay for.
_TIDINESS = 0.01
# In standard deviations of the correlation between neighbouring residuals.
_SUSPECT_PATTERN = 1.5
_RIVAL_MARGIN = 10.0


@dataclass(frozen=True)
class Written:
    """The best fit of a written model, and what the search for it showed.

    Attributes:
        tried, reached: how many starts there were, and how many of them ended at this value.
        slack: (U,) if the evidence is that the system does not obey the model exactly, what each equation needs.
        rivals: the constants at other optima that come close, each with the deviance by which it trails.
        ambiguity: None for a fit that no single shot can follow, as on a chaotic record.
        negative: the constants that are below zero, though presumed positive.
        sign_gain: by how much deviance the best fit of the other kind, positive or not, trails or leads.
    """

    exact: Exact
    tried: int
    reached: int
    slack: np.ndarray | None
    rivals: list[tuple[np.ndarray, float]]
    ambiguity: Ambiguity | None
    negative: np.ndarray
    sign_gain: float


class WrittenFit:
    """Fits the system of `samples`.

    Args:
        noises: first guesses for each kind of noise that is to be considered.
        seeds: constants to start from, beside the user's own.
        watch_outliers: whether to turn to the robust loss if the residuals call for it.
    """

    def __init__(
        self, samples: Samples, noises: Sequence[Noise], seeds: Sequence[np.ndarray], watch_outliers: bool
    ) -> None:
        self.samples, self.noises, self.watch_outliers = samples, noises, watch_outliers
        sizes = magnitudes(samples, trusts_starts=False)
        self.shooting = Shooting(samples, np.array([sizes[state] for state in samples.system.states]))
        self.space = Space(self.shooting, sizes)
        # No start knows the noise yet, so the robust loss has to wait. Until then, spikes are left out.
        self.trust = 1.0 - spikes(samples, noises[0]) * noises[0].robust
        seeds = [np.concatenate([p, self.space.centre[len(p) :]]) for p in seeds]
        self.starts = Starts(self.space, noises, self.trust, seeds)

    def run(
        self, effort: float, n_jobs: int | None, remember: Callable[[Callable[[], Entry]], Entry]
    ) -> Generator[Stage, None, Written]:
        tally = yield from self.starts.search(effort, n_jobs, remember)
        with np.errstate(all="ignore"):
            return self._conclusion(tally)

    def _conclusion(self, tally: Tally) -> Written:
        judged, loose = tally.only(loose=False), tally.only(loose=True)
        exact, descent, end = next(filter(None, map(self._polished, judged.distinct(3))), (None, None, None))
        tightened = self._tightened(loose.optima[0]) if needs_slack(tally, self.samples.count) else None
        if tightened and (exact is None or tightened.neg_log_likelihood < exact.neg_log_likelihood - SAME):
            exact, descent, judged = tightened, None, loose
        if exact is None:
            raise NumericalError(self._failure(tally))
        constants, best = self.shooting.constants, judged.optima[0]
        ambiguity = examine(descent, self.space, end) if descent and end else None
        others = [optimum for optimum in judged.optima if optimum.negative != best.negative]
        return Written(
            exact,
            tally.tried,
            len(judged.reached),
            self._needed_slack(exact),
            self._rivals(judged, exact, ambiguity),
            ambiguity,
            self.space.presumed_positive[:constants] & (exact.fit.p < 0),
            min((optimum.deviance - best.deviance for optimum in others), default=math.inf),
        )

    def _polished(self, optimum: Optimum) -> tuple[Exact, Descent, Foothold] | None:
        """Converged in full on an accurate solution, with outliers discounted if there are any."""
        noise, trust, end = self.noises[optimum.kind], self.trust, None
        descent = Descent(self.shooting, Likelihood(self.shooting, noise, trust), rtol=1e-8, tolerance=1e-5)
        if (end := self._settled(descent, optimum.unknowns)) is None:
            return None
        end = self._tidied(descent, end)
        exact = self._as_exact(end, noise)
        if (
            self.watch_outliers
            and has_outliers(exact.fit.residuals)
            and not exact.objective.is_patterned(exact.fit, PLAIN_PATTERN)
        ):
            noise = replace(noise, robust=True)
            exact = self._as_exact(end, noise)
        for _ in range(8 if noise.robust else 0):
            if np.abs(exact.fit.trust - trust).max() < 0.01:
                break
            trust = exact.fit.trust
            descent = replace(descent, likelihood=Likelihood(self.shooting, noise, trust))
            end = self._settled(descent, end.unknowns) or end
            exact = self._as_exact(end, noise)
        return (exact, descent, end) if exact.fit.cost < math.inf else None

    def _settled(self, descent: Descent, unknowns: np.ndarray) -> Foothold | None:
        """At the optimum in all that the data determine. What they do not is kept from running off for a trifle."""
        end = None
        for _ in range(10):
            chart = self.space.within_signs(unknowns)
            last, end = end, descent(unknowns, chart, Anchor(unknowns, 10.0))
            if end is None or (last is not None and last.deviance - end.deviance < 0.1 * _TIDINESS):
                return end or last
            unknowns = end.unknowns
        return end

    def _tidied(self, descent: Descent, end: Foothold) -> Foothold:
        """Among unknowns that fit as well, those nearest to their likely sizes, or to the user's starting values."""
        space, slopes = self.space, end.misfit.slopes
        if np.linalg.eigvalsh(slopes.T @ slopes).min(initial=math.inf) > 1:
            return end
        chart, rough = space.within_signs(end.unknowns), replace(descent, rtol=1e-6, tolerance=1e-3)
        likely = np.where(space.centre * end.unknowns > 0, space.centre, np.copysign(space.size, end.unknowns))
        own = descent.foothold(space.centre, space.within_signs(space.centre))
        allowed = min(end.deviance + _TIDINESS, max(own.deviance, end.deviance) if own else math.inf)
        for reach in (3.0, 100.0):
            if near := rough(end.unknowns, chart, Anchor(likely, reach)):
                near = descent(near.unknowns, chart, Anchor(near.unknowns, 1.0))
                if near and near.deviance <= allowed:
                    return replace(near, converged=near.converged or end.converged)
        return end

    def _as_exact(self, end: Foothold, noise: Noise) -> Exact:
        samples, p = self.samples, end.unknowns[: self.shooting.constants]
        pieces = np.where(
            samples.gaps > 0, np.ceil(_NODES / 2 * (samples.gaps / samples.gaps.sum() + 1 / len(samples.gaps))), 1
        )
        grid = Flows(samples, pieces.astype(np.int64), self.shooting.size)
        u = grid.followed(self.shooting.first_states(end.unknowns), p)
        objective = Objective(grid, self._scaled(noise, end.misfit.sigma, u).with_slack(_NO_SLACK))
        fit = objective.minimise(u, p, np.arange(len(p)), max_iter=0)
        return Exact(objective, replace(fit, converged=end.converged))

    def _tightened(self, optimum: Optimum) -> Exact | None:
        """By the smoother, from an optimum with slack. It follows what no single shot can, such as chaos."""
        shooting, noise, free = self.shooting, self.noises[optimum.kind], np.arange(self.shooting.constants)
        shot = shooting.shoot(optimum.unknowns, np.abs(optimum.unknowns), 1e-5, self.starts.last_pull)
        noise = self._scaled(noise, Likelihood(shooting, noise, self.trust)(shot).sigma, shot.u)
        objective = Objective(self._knots(), noise.with_slack(tight_slack(self.samples)))
        fit = objective.with_slack(1.0).minimise(shot.u, optimum.unknowns[free], free, 8, 1.0)
        fit = tighten(objective, fit.u, fit.p, free, max_iter=10)
        for _ in range(3):
            objective = objective.rescaled(fit).with_slack(0.1 * tight_slack(self.samples))
            fit = objective.minimise(fit.u, fit.p, free, 40, 1e-4)
        return Exact(objective, fit) if fit.cost < math.inf else None

    def _needed_slack(self, exact: Exact) -> np.ndarray | None:
        if not exact.objective.is_patterned(exact.fit, _SUSPECT_PATTERN):
            return None
        samples, fit = self.samples, exact.fit
        objective = Objective(self._knots(), exact.objective.noise.with_slack(tight_slack(samples)))
        u = fit.u[exact.objective.grid.knot_nodes]
        tight = objective.deviance(objective.minimise(u, fit.p, fit.free, 0))
        relaxed = objective.with_slack(1.0).minimise(u, fit.p, fit.free, 5, 1.0)
        if relaxed.cost == math.inf:
            return None
        objective = most_likely(objective.with_slack(1.0), relaxed)
        gain = tight - objective.deviance(objective.minimise(relaxed.u, relaxed.p, fit.free, 5, 1.0))
        return objective.noise.slack if gain > math.log(samples.count) + len(samples.system.states) else None

    def _rivals(self, tally: Tally, exact: Exact, ambiguity: Ambiguity | None) -> list[tuple[np.ndarray, float]]:
        """Other optima that come close, and differ in a constant that seemed determined."""
        errors, p = np.sqrt(exact.covariance(exact.variance(False)).diagonal()), exact.fit.p
        determined = errors < 0.5 * np.abs(p)
        determined[ambiguity.open if ambiguity else []] = False
        kept, best = [(p, 0.0)], tally.optima[0]
        twins = [(twin, 0.0) for _, twin in ambiguity.swaps] if ambiguity else []
        close = [
            o
            for o in tally.optima
            if o.score < best.score + _RIVAL_MARGIN and o.converged and o.negative <= best.negative
        ]
        for other, behind in [*twins, *((o.unknowns[: len(p)], max(o.score - best.score, 0.0)) for o in close)]:
            apart = np.maximum((2 + math.sqrt(behind)) * errors, 0.01 * np.abs(p))
            if all((np.abs(other - known) > apart)[determined].any() for known, _ in kept):
                kept.append((other, behind))
        return kept[1:]

    def _knots(self) -> Flows:
        return Flows(self.samples, np.ones(len(self.samples.knots), np.int64), self.shooting.size)

    def _scaled(self, noise: Noise, sigma: np.ndarray, u: np.ndarray) -> Noise:
        """With these levels, and with the sizes that the hidden states turned out to have."""
        largest = np.nan_to_num(np.abs(u).max(0))
        return replace(
            noise, sigma=sigma, scale=np.where((self.samples.source < 0) & (largest > 0), largest, noise.scale)
        )

    def _failure(self, tally: Tally) -> str:
        cause = "The outputs cannot be evaluated."
        try:
            self.shooting.shoot(self.space.centre, self.space.size, 1e-5)
        except SimulationError as error:
            cause = error.cause
        return (
            f"The equations could not be evaluated along the data from any of {tally.tried} starts. From the likeliest: "
            f"{cause} Check them for a division by zero or a logarithm of a negative number, also at the first state, "
            "and give starting values, as in k ~ 0.5."
        )
