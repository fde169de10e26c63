"""The one record of a fitted model, whatever the model and whichever method fitted it."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..noise.correlation import Correlation
from ..optimize.archive import Archive
from ..optimize.options import COMPETING_MARGIN
from ..optimize.space import ParameterSpace
from .identifiability import Identifiability
from .options import IDENTIFIABILITY

SolutionType = TypeVar("SolutionType")


class ResidualPattern(StrEnum):
    """Why the data scatter about a fit."""

    WHITE = "white"
    CORRELATED = "correlated"
    DISTURBED = "disturbed"


@dataclass(frozen=True)
class ResidualCovariance:
    """The covariance of the residuals.

    Attributes:
        sigma: (V,) the deviation of each column's noise.
        variance: the typical factor that turns the inverse curvature into a covariance.
        freedom: the degrees of freedom of that, for Student's law.
        is_clear: whether the pattern is beyond what chance gives.
        is_explained: whether nothing but white noise is left once the pattern is allowed for.
        correlation: the likeliest correlated noise, if the residuals are not white.
    """

    sigma: np.ndarray
    variance: float
    freedom: float
    pattern: ResidualPattern = ResidualPattern.WHITE
    is_clear: bool = False
    is_explained: bool = True
    correlation: Correlation | None = None


class CompetingMinimum(NamedTuple):
    """Other values `p` of the parameters, and the deviance by which they trail, which is zero if they do not.

    Attributes:
        differing: the parameters that are further from the fit than their errors allow.
        is_overruled: whether the user's starting values are nearer to the fit.
    """

    p: np.ndarray
    behind: float
    differing: np.ndarray
    is_overruled: bool


class OtherNoise(NamedTuple):
    """The parameters `p` under a `kind` of noise that lost narrowly, and the deviance by which it trails or leads."""

    kind: str
    p: np.ndarray
    behind: float


@dataclass(frozen=True)
class Starts:
    """What a multistart has shown.

    Attributes:
        tried, reached: how many starts there were, and how many of them got as far as the fit.
        competing: other minima that come close.
        negative: the parameters that are below zero, though presumed positive.
        other_signs: the deviance by which the best minimum trails that has negative parameters if the fit has none, or
            has none if the fit has.
        is_aliased: whether the model oscillates between the data.
        forgone: the deviance that was given up to do without a coincidence.
    """

    tried: int
    reached: int
    competing: list[CompetingMinimum]
    negative: np.ndarray
    other_signs: float
    is_aliased: bool
    forgone: float

    @classmethod
    def of(
        cls,
        archive: Archive,
        p: np.ndarray,
        errors: np.ndarray,
        space: ParameterSpace,
        identifiability: Identifiability | None,
        forgone: float,
        other_noise: OtherNoise | None = None,
    ) -> "Starts":
        """For the best minimum of `archive`, whose first parameters were polished to `p`, with these `errors`."""
        best = archive.best
        other_signs = (
            minimum.deviance
            for minimum in archive.minima
            if minimum.is_negative != best.is_negative and minimum.is_aliased == best.is_aliased
        )
        return cls(
            tried=archive.tried,
            # If the polish went further than any start, only the start that it set out from has led there.
            reached=max(len(archive.reached(best.score + forgone)), 1),
            competing=_competing(archive, p, errors, space, identifiability, other_noise),
            negative=np.flatnonzero(space.presumed_positive[: len(p)] & (p < 0)),
            other_signs=min(other_signs, default=math.inf) - best.deviance,
            is_aliased=best.is_aliased,
            forgone=forgone,
        )


@dataclass(frozen=True)
class Fit(Generic[SolutionType]):
    """Estimates, their errors, and what qualifies them.

    Attributes:
        p: all the parameters, of which those in `free` (P,) were fitted.
        root: (P + extra, K) times its transpose, the joint covariance of those, and of anything that the model appends
            to them. A differential equation appends its last state.
        exact: what the model makes of the data when it is obeyed exactly. Inference does not look into it.
        relaxed: the same with process noise, where that proved real.
        is_relaxed: whether the estimates are those under process noise.
        starts: None unless a multistart found the fit.
        identifiability: None unless the fit could be profiled.
        other_noise: None unless the choice of the kind of noise was a close call.
    """

    p: np.ndarray
    free: np.ndarray
    converged: bool
    neg_log_likelihood: float
    root: np.ndarray
    residuals: ResidualCovariance
    exact: SolutionType
    relaxed: SolutionType | None = None
    is_relaxed: bool = False
    starts: Starts | None = None
    identifiability: Identifiability | None = None
    other_noise: OtherNoise | None = None

    @property
    def solution(self) -> SolutionType:
        """The one that the estimates belong to."""
        return self.relaxed if self.relaxed is not None and self.is_relaxed else self.exact

    @property
    def covariance(self) -> np.ndarray:
        """(P, P), infinite if the errors could not be computed."""
        root = self.root[: len(self.free)]
        if not np.isfinite(root).all():
            return np.full((len(root), len(root)), np.inf)
        return root @ root.T


def _competing(
    archive: Archive,
    p: np.ndarray,
    errors: np.ndarray,
    space: ParameterSpace,
    identifiability: Identifiability | None,
    other_noise: OtherNoise | None,
) -> list[CompetingMinimum]:
    """Other minima that come close, and differ in a parameter that seemed determined."""
    best, sizes = archive.best, np.abs(p - space.origin[: len(p)])
    determined, others = errors < IDENTIFIABILITY.determined * sizes, []
    if identifiability:
        determined[identifiability.undetermined] = False
        others = [(symmetry.p[: len(p)], 0.0) for symmetry in identifiability.symmetries]
    # Relaxing a problem shifts its minima, so those cannot be compared with the final one.
    for minimum in archive.exact.minima:
        is_close = minimum.score < best.score + COMPETING_MARGIN
        if is_close and minimum.converged and (best.is_negative or not minimum.is_negative):
            others.append((minimum.p[: len(p)], max(minimum.score - best.score, 0.0)))

    def differences(first: np.ndarray, second: np.ndarray, distance: np.ndarray) -> np.ndarray:
        change = first - second
        # A whole turn of a phase is no difference.
        change = np.where(space.is_angle[: len(p)], (change + math.pi) % math.tau - math.pi, change)
        return np.abs(change) > distance

    # The same minimum under another kind of noise is no competitor.
    own = [p] if other_noise is None else [p, other_noise.p]
    kept: list[CompetingMinimum] = []
    for other, behind in others:
        distance = (IDENTIFIABILITY.distinct_errors + math.sqrt(behind)) * errors
        distance = np.maximum(distance, IDENTIFIABILITY.distinct_share * sizes)
        if all(differences(other, known, distance)[determined].any() for known in (*own, *(each.p for each in kept))):
            is_overruled = space.distance_from_given(p) + IDENTIFIABILITY.distinct_share < space.distance_from_given(
                other
            )
            kept.append(CompetingMinimum(other, behind, np.flatnonzero(differences(other, p, distance)), is_overruled))
    return kept
