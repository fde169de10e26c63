"""Choosing alpha on a path, with no truth and perhaps no known noise.

Each alpha gets an estimate of its error in predicting new data: Mallows's Cp where the noise is known (Mallows, 1973,
Some comments on Cp, Technometrics 15), and otherwise generalised cross-validation (Golub, Heath and Wahba, 1979,
Technometrics 21). The best m needs more regularisation than the best prediction does, and both criteria now and then
undersmooth badly, so each degree of freedom is counted twice (compare Kim and Gu, 2004, JRSS B 66).

Both presume independent errors. The error of a model is not like that, and ever smaller alphas go on absorbing it. So
where the residuals stay correlated, the path is followed no further than the corner of its L-curve (Hansen, 1992,
Analysis of discrete ill-posed problems by means of the L-curve, SIAM Review 34).
"""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..homotopy.path import Point
from .options import CHOICE
from .problem import InverseProblem

FREEDOM, CORRELATION = "path/degrees_of_freedom", "path/residual_correlation"


class Rule(StrEnum):
    """Saved results hold the values, so those never change."""

    GIVEN = "given"
    MALLOWS = "Mallows's Cp"
    CROSS_VALIDATION = "generalised cross-validation"
    CORNER = "the corner of the L-curve"


class ChosenAlpha(NamedTuple):
    """Its place on the path. `is_final` if the path has gone far enough to show that no smaller alpha is better."""

    index: int  # type: ignore[assignment]
    rule: Rule
    is_final: bool


def correlation_length(residuals: np.ndarray) -> float:
    """How many residuals count as one: the sum of their squared autocorrelations over all lags.

    Chance doubles that sum in a sample, which is allowed for. Every lag counts, so a pattern shows along any axis of
    data that have been flattened.
    """
    power = np.abs(np.fft.fft(residuals)) ** 2
    return max(len(power) * float(np.square(power / power.sum()).sum()) / 2, 1.0) if power.any() else 1.0


def is_correlated(length: float, count: int, freedom: float) -> bool:
    """Whether that length is beyond chance, and beyond what the fit itself puts into `count` independent errors."""
    left = max(count - freedom, 1.0)
    return length * left / count > CHOICE.least_correlation + CHOICE.correlation_errors * math.sqrt(2 / left)


def exceeds_noise(misfit: float, count: int, freedom: float) -> bool:
    """Whether a chi-squared is clearly too large for the noise that was stated."""
    left = max(count - freedom, 1.0)
    return misfit / left > CHOICE.noise_margin + CHOICE.noise_errors * math.sqrt(2 / left)


def l_curve_slope(point: Point) -> float:
    """-d log(misfit) / d log(penalty), which each minimum gives exactly. An exact fit has reached the flat end."""
    misfit = point.diagnostics["loss/data"]
    return point.alpha * point.diagnostics["loss/penalty"] / misfit if misfit else 0.0


def chosen_alpha(points: Sequence[Point], problem: InverseProblem) -> ChosenAlpha:
    """Among the `points` of a path."""
    count = len(problem.data)
    if len(points) == 1:
        return ChosenAlpha(0, Rule.GIVEN, is_final=False)
    alphas = np.array([point.alpha for point in points])
    misfits, freedoms, correlations = (
        np.array([point.diagnostics[name] for point in points]) for name in ("loss/data", FREEDOM, CORRELATION)
    )
    with np.errstate(all="ignore"):
        used = -2 * np.log1p(-np.minimum(freedoms / count, 1))
        plain = np.nan_to_num(np.log(misfits) + used, nan=np.inf)
        scores = np.nan_to_num(np.log(misfits) + CHOICE.freedom_weight * used, nan=np.inf)
    best, rule = int(scores.argmin()), Rule.CROSS_VALIDATION
    may_improve = False
    if not problem.regulariser.norms and is_correlated(correlations[best], count, freedoms[best]):
        # A smooth penalty may need most of the data's freedom, and counting that twice would leave signal unfitted.
        is_usable = freedoms < CHOICE.most_freedom * count
        is_near = plain <= plain.min(where=is_usable, initial=plain[best]) + math.log(CHOICE.plain_factor)
        best = int(np.where(is_near, scores, np.inf).argmin())
        may_improve = bool(is_usable[-1] and plain[-1] < plain[-2] + math.log(CHOICE.plain_fall))
    if problem.data.is_known:
        by_noise = int(np.argmin(misfits + 2 * CHOICE.freedom_weight * freedoms))
        # A noise that is stated too low can always be met by using up the data, which then cannot show that.
        is_used_up = count >= CHOICE.enough_data and freedoms[by_noise] > CHOICE.most_freedom * count
        judged = best if is_used_up else by_noise
        if exceeds_noise(misfits[judged], count, freedoms[judged]):
            may_improve |= not is_used_up and misfits[-1] < CHOICE.plain_fall * misfits[-2]
        else:
            best, rule = by_noise, Rule.MALLOWS

    slopes = np.array([l_curve_slope(point) for point in points])
    corners = np.flatnonzero((slopes < CHOICE.corner_slope) & (np.fmax.accumulate(slopes) > CHOICE.steep_slope))
    if len(corners) and corners[0] <= best and rule is Rule.CROSS_VALIDATION:
        corner = int(corners[0])
        beyond = int(np.flatnonzero(alphas >= alphas[corner] / CHOICE.beyond_corner).max())
        # A pattern that is only signal fades as alpha falls.
        has_settled = correlations[beyond] > CHOICE.settled_correlation * correlations[beyond - 1]
        if has_settled and is_correlated(correlations[beyond], count, freedoms[beyond]):
            return ChosenAlpha(corner, Rule.CORNER, is_final=corner < len(points) - 1)
    has_moved = freedoms[-1] > freedoms[0] + 1 or misfits[-1] < misfits[0] / 2
    return ChosenAlpha(best, rule, has_moved and not may_improve and alphas[-1] * CHOICE.beyond_best <= alphas[best])
