"""Fitting a model that is written out in full: the starts, then the best of them polished and examined.

Starts. Likely sizes come from balancing the terms of the equations against the data's time scale. Each start favours
some of those balances at random, and scatters by half a decade to two decades, or more if the times span many. A
frequency is drawn from the peaks of the data's spectrum. Constants with two bounds are drawn between them in 40% of
starts. Once six optima are known, 60% of the starts are bred from them. After the first round, a quarter of the rest
have some negative constants.

Steps. Each start is followed by Gauss-Newton steps in the logarithms of the constants and of the open first states, in
a spherical trust region, never uphill. A constant that presses against zero is then let through it. Where a solve is
dear, its tolerance is coarser, and gains, offsets and noise levels are refitted after each step, which takes no
solving.

Slack. One long solve loses an oscillation whose period is a little wrong. So most starts on oscillating data, and a few
on any, begin with slack: after each sample, the measured states are pulled toward their data, through any gain and
offset, less and less. If no exact solve follows the data as well, as on a chaotic record, the smoother closes the slack
instead. Its links are then the solver's own flow from sample to sample, which no stiffness upsets. After the first
round, some starts are pulled more firmly, and some are fitted to ever longer beginnings of the record.

Stopping. Starts come in rounds of 16 or more. With `C` constants, the search ends when three starts agree on the best
value and `4 + 2*C` have followed the first of them; four times as many if that fit has a pattern in its residuals, a
negative constant or a hidden oscillation. It ends in any case at `100 + 40*C`, or after ten minutes' worth of work, of
which one start may take 4%. Work is counted in operations, so a fit repeats on any machine. `effort` multiplies those
limits.

Long records. From 1,200 rows on, the starts see block averages and, if need be, only the beginning. The leading optima
are then fitted to all the data.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import NumericalError
from ..homotopy.loop import Task
from ..homotopy.path import Stage
from ..integrate.solver import SimulationError
from ..meter import metered
from .archive import Archive
from .excerpt import excerpt
from .identifiability import Identifiability, examine
from .multiple_shooting import MultipleShooting
from .multistart import Starts
from .noise_levels import COMPETING_MARGIN, NoiseLevels
from .ode_space import OdeSpace
from .polish import FINAL_RTOL, Polish
from .process_noise import negligible_process_noise, process_noise_penalty
from .residual_covariance import Relaxed, ResidualCovariance, scatter_of
from .samples import Samples
from .solution import Solution
from .trust_region import TrustRegion
from .variance_components import most_likely
from .weak_constraint import WeakConstraint

# The work that polishing may take after a short search, in nominal seconds.
_FINISHING = 8.0


@dataclass(frozen=True)
class Written:
    """The best fit of a written model, and what the search for it showed.

    Attributes:
        tried, reached: how many starts there were, and how many of them got as far as this value.
        scatter: why the data scatter about the model.
        rivals: the constants at other optima that come close, each with the deviance by which it trails.
        ambiguity: None for a fit that no single shot can follow, as on a chaotic record.
        negative: the constants that are below zero, though presumed positive.
        other_signs: by how much deviance the best fit trails that has negative constants if this has none, or has
            none if this has.
        aliased: whether the solution oscillates between the samples.
        forgone: the deviance that was given up to do without a coincidence.
    """

    exact: Solution
    tried: int
    reached: int
    scatter: ResidualCovariance
    rivals: list[tuple[np.ndarray, float]]
    ambiguity: Identifiability | None
    negative: np.ndarray
    other_signs: float
    aliased: bool
    forgone: float


def fit_written(
    samples: Samples,
    noises: Sequence[NoiseLevels],
    seeds: Sequence[np.ndarray],
    watch_outliers: bool,
    effort: float,
    task: Task,
) -> Generator[Stage, None, Written]:
    """Yield a stage for each round of starts. The arguments are those of `Starts`, `Starts.search` and `Polish`."""
    starts_on = partial(Starts, noises=noises, seeds=seeds, n_jobs=task.n_jobs, remember=task.journal.remembered)
    with np.errstate(all="ignore"):
        starts, short = starts_on(samples), excerpt(samples)
        scouts = starts if short is samples else starts_on(short)
    tally = yield from scouts.search(effort)
    with np.errstate(all="ignore"):
        tally = tally if scouts is starts else starts.carried_over(tally)
        rtol = 1e-6 if starts.rounds.is_very_dear else FINAL_RTOL
        polish = Polish(starts.space, noises, starts.robust_weights, watch_outliers, rtol)
        return _conclusion(starts, polish, tally, max(effort * _FINISHING, 0.1 * tally.seconds))


def _conclusion(starts: Starts, polish: Polish, tally: Archive, seconds: float) -> Written:
    judged, loose = tally.only(loose=False), tally.only(loose=True)
    final = polish.tightened(loose.optima[0]) if starts.needs_slack(tally) else None
    if final is None or judged.score < 2 * final.exact.neg_log_likelihood + 2 * COMPETING_MARGIN + judged.same:
        with metered(seconds):
            shot = next(filter(None, map(polish.exact, judged.distinct(3))), None)
        final, judged = (shot, judged) if shot else (final, loose)
    else:
        judged = loose
    if final is None:
        raise NumericalError(_failure(starts.space, tally))
    best, ambiguity = judged.optima[0], final.shot and examine(*final.shot, starts.space, seconds / 2)
    if ambiguity and (twin := _preferred_twin(ambiguity, starts.space)) is not None:
        final = polish.exact(replace(best, unknowns=twin)) or final
        ambiguity = final.shot and examine(*final.shot, starts.space, seconds / 2)
    exact = final.exact
    others = (
        optimum.deviance
        for optimum in judged.optima
        if (optimum.negative, optimum.aliased) == (not best.negative, best.aliased)
    )
    return Written(
        exact=exact,
        tried=tally.tried,
        reached=len(judged.reached(best.score + final.forgone)),
        scatter=scatter_of(exact, partial(_relaxed, exact, starts.shooting.size)),
        rivals=_rivals(judged, exact, ambiguity),
        ambiguity=ambiguity,
        negative=np.flatnonzero(starts.space.presumed_positive[exact.fit.free] & (exact.fit.p < 0)),
        other_signs=min(others, default=math.inf) - best.deviance,
        aliased=best.aliased,
        forgone=final.forgone,
    )


def _preferred_twin(ambiguity: Identifiability, space: OdeSpace) -> np.ndarray | None:
    """Where two constants can be swapped, rounding must not decide the order.

    It is that of the user's starting values. Without those, the one written first is the larger, as absorption is.
    """
    for (i, j), twin in ambiguity.swaps:
        given = np.abs(space.given[[i, j]])
        kept, exchanged = (np.nansum(np.abs(np.log(np.abs(twin[order]) / given))) for order in ([j, i], [i, j]))
        if exchanged < kept or (exchanged == kept and abs(twin[i]) > abs(twin[j])):
            return twin
    return None


def _relaxed(exact: Solution, size: np.ndarray) -> Relaxed | None:
    if not exact.objective.samples.is_plain:
        return None
    samples, fit, u = exact.objective.samples, exact.fit, exact.fit.u[exact.objective.grid.knot_nodes]
    tight = WeakConstraint(
        MultipleShooting(samples, size), exact.objective.noise.with_process_noise(negligible_process_noise(samples))
    )
    loose = tight.with_process_noise(1.0)
    if (relaxed := loose.minimise(u, fit.p, fit.free, 5, 1.0)).cost == math.inf:
        return None
    loose = most_likely(loose, relaxed)
    relaxed = loose.minimise(relaxed.u, relaxed.p, fit.free, 12)
    gain = tight.deviance(tight.minimise(u, fit.p, fit.free, 0)) - loose.deviance(relaxed)
    return Relaxed(Solution(loose, relaxed), gain) if gain > process_noise_penalty(samples) else None


def _failure(space: OdeSpace, tally: Archive) -> str:
    cause = "A measured column's formula has no value."
    try:
        space.shooting.shoot(space.centre, space.size, TrustRegion.rtol)
    except SimulationError as error:
        cause = error.cause
    return (
        f"The equations could not be evaluated along the data from any of {tally.tried} starts. From the likeliest: "
        f"{cause} Check the formulas and the fixed values, and give starting values, as in k ~ 0.5."
    )


def _rivals(tally: Archive, exact: Solution, ambiguity: Identifiability | None) -> list[tuple[np.ndarray, float]]:
    """Other optima that come close, and differ in a constant that seemed determined."""
    p, best, errors = (
        exact.fit.p,
        tally.optima[0],
        np.linalg.norm(exact.directions[0][: len(exact.fit.p)], axis=1) * math.sqrt(exact.variance),
    )
    determined = errors < 0.5 * np.abs(p)
    determined[ambiguity.open if ambiguity else []] = False
    others = [(twin[: len(p)], 0.0) for _, twin in ambiguity.swaps] if ambiguity else []
    # Slack shifts an optimum, so those that were found with it cannot be compared with the final one.
    for optimum in tally.only(loose=False).optima:
        if optimum.score < best.score + COMPETING_MARGIN and optimum.converged and optimum.negative <= best.negative:
            others.append((optimum.unknowns[: len(p)], optimum.score - best.score))
    kept = [(p, 0.0)]
    for other, behind in others:
        apart = np.maximum((2 + math.sqrt(behind)) * errors, 0.01 * np.abs(p))
        if all((np.abs(other - known) > apart)[determined].any() for known, _ in kept):
            kept.append((other, behind))
    return kept[1:]
