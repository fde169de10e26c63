"""Fitting a model that is written out in full: the starts, then the best of them polished and examined."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..errors import NumericalError
from ..formulas.solver import SimulationError
from ..homotopy.loop import Task
from ..homotopy.path import Stage
from .ambiguity import Ambiguity, examine
from .descent import Descent
from .exact import Exact
from .excerpt import excerpt
from .flows import Flows
from .noise import RIVAL_MARGIN, Noise
from .objective import Objective
from .polish import Polish
from .samples import Samples
from .slack import slack_price, tight_slack
from .space import Space
from .starts import SAME, Starts, Tally
from .variances import most_likely

# In standard deviations of the correlation between neighbouring residuals. Below it, slack has nothing to explain.
_SUSPECT_PATTERN = 1.5


@dataclass(frozen=True)
class Written:
    """The best fit of a written model, and what the search for it showed.

    Attributes:
        tried, reached: how many starts there were, and how many of them got as far as this value.
        slack: (U,) if the evidence is that the system does not obey the model exactly, what each equation needs.
        rivals: the constants at other optima that come close, each with the deviance by which it trails.
        ambiguity: None for a fit that no single shot can follow, as on a chaotic record.
        negative: the constants that are below zero, though presumed positive.
        other_signs: by how much deviance the best fit trails that has negative constants if this has none, or has
            none if this has.
        forgone: the deviance that was given up to do without a coincidence.
    """

    exact: Exact
    tried: int
    reached: int
    slack: np.ndarray | None
    rivals: list[tuple[np.ndarray, float]]
    ambiguity: Ambiguity | None
    negative: np.ndarray
    other_signs: float
    forgone: float


def fit_written(
    samples: Samples,
    noises: Sequence[Noise],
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
        return _conclusion(starts, Polish(starts.space, noises, starts.trust, watch_outliers), tally)


def _conclusion(starts: Starts, polish: Polish, tally: Tally) -> Written:
    judged, loose = tally.only(loose=False), tally.only(loose=True)
    final = next(filter(None, map(polish.exact, judged.distinct(3))), None)
    if starts.needs_slack(tally) and (tightened := polish.tightened(loose.optima[0])):
        to_beat = final.exact.neg_log_likelihood - SAME if final else math.inf
        final, judged = (tightened, loose) if tightened.exact.neg_log_likelihood < to_beat else (final, judged)
    if final is None:
        raise NumericalError(_failure(starts.space, tally))
    exact, best = final.exact, judged.optima[0]
    ambiguity = examine(*final.shot, starts.space) if final.shot else None
    others = (optimum.deviance for optimum in judged.optima if optimum.negative != best.negative)
    return Written(
        exact=exact,
        tried=tally.tried,
        reached=len(judged.reached(best.score + final.forgone)),
        slack=_needed_slack(exact, starts.shooting.size),
        rivals=_rivals(judged, exact, ambiguity),
        ambiguity=ambiguity,
        negative=np.flatnonzero(starts.space.presumed_positive[exact.fit.free] & (exact.fit.p < 0)),
        other_signs=min(others, default=math.inf) - best.deviance,
        forgone=final.forgone,
    )


def _needed_slack(exact: Exact, size: np.ndarray) -> np.ndarray | None:
    if not exact.objective.is_patterned(exact.fit, _SUSPECT_PATTERN):
        return None
    samples, fit, u = exact.objective.samples, exact.fit, exact.fit.u[exact.objective.grid.knot_nodes]
    tight = Objective(Flows(samples, size), exact.objective.noise.with_slack(tight_slack(samples)))
    loose = tight.with_slack(1.0)
    if (relaxed := loose.minimise(u, fit.p, fit.free, 5, 1.0)).cost == math.inf:
        return None
    loose = most_likely(loose, relaxed)
    relaxed = loose.minimise(relaxed.u, relaxed.p, fit.free, 5, 1.0)
    gain = tight.deviance(tight.minimise(u, fit.p, fit.free, 0)) - loose.deviance(relaxed)
    return loose.noise.slack if gain > slack_price(samples) else None


def _failure(space: Space, tally: Tally) -> str:
    cause = "A measured column's formula has no value."
    try:
        space.shooting.shoot(space.centre, space.size, Descent.rtol)
    except SimulationError as error:
        cause = error.cause
    return (
        f"The equations could not be evaluated along the data from any of {tally.tried} starts. From the likeliest: "
        f"{cause} Check the formulas and the fixed values, and give starting values, as in k ~ 0.5."
    )


def _rivals(tally: Tally, exact: Exact, ambiguity: Ambiguity | None) -> list[tuple[np.ndarray, float]]:
    """Other optima that come close, and differ in a constant that seemed determined."""
    p, best, errors = exact.fit.p, tally.optima[0], np.sqrt(exact.covariance(exact.variance(False)).diagonal())
    determined = errors < 0.5 * np.abs(p)
    determined[ambiguity.open if ambiguity else []] = False
    others = [(twin, 0.0) for _, twin in ambiguity.swaps] if ambiguity else []
    for optimum in tally.optima:
        if optimum.score < best.score + RIVAL_MARGIN and optimum.converged and optimum.negative <= best.negative:
            others.append((optimum.unknowns[: len(p)], optimum.score - best.score))
    kept = [(p, 0.0)]
    for other, behind in others:
        apart = np.maximum((2 + math.sqrt(behind)) * errors, 0.01 * np.abs(p))
        if all((np.abs(other - known) > apart)[determined].any() for known, _ in kept):
            kept.append((other, behind))
    return kept[1:]
