"""Practical identifiability: what the data leave open at an optimum, as shown by other fits that do as well.

A parameter is non-identifiable if its profile likelihood stays within the 95% threshold out to a far value. Two
parameters have a permutation symmetry if they can trade values with no change to the predictions, as the rates of
absorption and elimination can.

References:
    Raue et al., "Structural and practical identifiability analysis of partially observed dynamical models by exploiting
    the profile likelihood", Bioinformatics 25, 2009.
"""

import itertools
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..meter import is_spent, metered
from ..optimize.options import LIKELIHOOD_RATIO_95, POLISH
from ..optimize.space import ParameterSpace
from .options import IDENTIFIABILITY, PROFILE
from .profiles import Profiler

# Where two large rates differ by a small one, their ratio is near 1 and stays the same too. So differences come first.
_OPERATIONS = ("sub", "add", "mul", "truediv")


class Combination(NamedTuple):
    """Two non-identifiable parameters, and the function of `operator` whose result is determined all the same."""

    first: int
    operation: str
    second: int


class Symmetry(NamedTuple):
    """Two parameters that can trade values, and all the parameters `p` once they have."""

    pair: tuple[int, int]
    p: np.ndarray


@dataclass(frozen=True)
class Identifiability:
    """Parameters are named by their index."""

    undetermined: list[int]
    combinations: list[Combination]
    symmetries: list[Symmetry]

    def preferred_order(self, space: ParameterSpace) -> np.ndarray | None:
        """The parameters after an exchange, if that order is the better. Rounding must not decide it.

        It is the order of the user's starting values. Without those, the one written first is the larger.
        """
        for (i, j), p in self.symmetries:
            given = np.abs(space.given[[i, j]])
            kept, exchanged = (np.nansum(np.abs(np.log(np.abs(p[order]) / given))) for order in ([j, i], [i, j]))
            if exchanged < kept or (exchanged == kept and abs(p[i]) > abs(p[j])):
                return p
        return None


def examine(profiler: Profiler, seconds: float) -> Identifiability:
    """Parameters that the `seconds` of work leave no time to profile are judged by the quadratic."""
    best, space = profiler.best, profiler.space
    rough = replace(profiler.minimiser, rtol=PROFILE.rtol, tolerance=0.05, max_steps=PROFILE.refit_steps)
    profiler = Profiler(rough, best, space)
    relative_errors = profiler.errors / best.units
    examined = np.flatnonzero(space.is_inside(best.p) & ~space.nuisance).tolist()
    far_fits, undetermined = {}, []
    with metered(seconds):
        for index in examined:
            if not relative_errors[index] > IDENTIFIABILITY.plainly_determined or _is_near_zero(profiler, index):
                continue
            if not is_spent() and (far := _far_fit(profiler, index)) is not None:
                far_fits[index] = far
            if index in far_fits or (is_spent() and relative_errors[index] > 1):
                undetermined.append(index)
        exchangeable = [index for index in examined if index not in undetermined and space.exchangeable[index]]
        symmetries = list(_symmetries(profiler, exchangeable))
    return Identifiability(undetermined, list(_combinations(best.p, far_fits)), symmetries)


def _is_near_zero(profiler: Profiler, index: int) -> bool:
    """Whether the data confine a parameter to a small share of its likely size, which determines it as about zero."""
    best, space = profiler.best, profiler.space
    reach, origin = IDENTIFIABILITY.near_zero * space.size[index], space.origin[index]
    if not abs(best.p[index] - origin) + math.sqrt(LIKELIHOOD_RATIO_95) * profiler.errors[index] < reach:
        return False
    # In a valley, as of a product, the others make up for it, and would have to diverge at zero.
    alone = best.units[index] / np.linalg.norm(best.jacobian[:, index])
    if not profiler.errors[index] < PROFILE.valley * alone:
        return False
    limit = best.deviance + LIKELIHOOD_RATIO_95
    value = origin + math.copysign(reach, best.p[index] - origin)
    if not space.lower[index] <= value <= space.upper[index]:
        return False
    held = profiler.held_at(best, index, value, limit)
    return held is not None and held.deviance > limit


def _far_fit(profiler: Profiler, index: int) -> np.ndarray | None:
    """Parameters that fit about as well with this one far from its best value, if walking out to there finds some."""
    best, space = profiler.best, profiler.space
    origin, limit = space.origin[index], best.deviance + LIKELIHOOD_RATIO_95
    value = best.p[index] - origin
    for factor in (1 / IDENTIFIABILITY.far_factor, IDENTIFIABILITY.far_factor):
        if not space.lower[index] <= origin + value * factor <= space.upper[index]:
            continue
        here = best
        for power in IDENTIFIABILITY.far_stops:
            further = profiler.held_at(here, index, origin + value * factor**power, limit)
            if further is None or further.deviance > limit:
                break
            here = further
        else:
            return here.p
    return None


def _combinations(best: np.ndarray, far_fits: dict[int, np.ndarray]) -> Iterator[Combination]:
    for i, j in itertools.combinations(far_fits, 2):
        far = np.array([far_fits[i], far_fits[j]])
        changes = np.abs(np.log(np.abs(far[:, [i, j]] / best[[i, j]])))
        if changes.min(1).max() < IDENTIFIABILITY.joint_change:
            continue
        for name in _OPERATIONS:
            operation = getattr(operator, name)
            change = np.abs(operation(far[:, i], far[:, j]) / operation(best[i], best[j]) - 1).max()
            if change < IDENTIFIABILITY.steady_combination:
                yield Combination(i, name, j)
                break


def _symmetries(profiler: Profiler, exchangeable: list[int]) -> Iterator[Symmetry]:
    minimiser, best, space = profiler.minimiser, profiler.best, profiler.space
    if len(exchangeable) > IDENTIFIABILITY.most_to_exchange:
        return
    least, most = IDENTIFIABILITY.exchange_range
    for i, j in itertools.combinations(exchangeable, 2):
        p, ratio = best.p.copy(), best.p[i] / best.p[j]
        p[[i, j]] = p[[j, i]]
        is_allowed = (space.lower <= p).all() and (p <= space.upper).all()
        if is_spent() or not (is_allowed and ratio > 0 and least < abs(math.log(ratio)) < most):
            continue
        transform = space.within_signs(p).holding(np.isin(np.arange(len(p)), [i, j]), p)
        end = replace(minimiser, max_steps=IDENTIFIABILITY.exchange_steps).minimise(p, transform)
        if end is None or not end.deviance < best.deviance + 1:
            continue
        end = replace(minimiser, rtol=POLISH.rtol, tolerance=1e-5).minimise(end.p, transform)
        if end and np.square(end.residuals - best.residuals).sum() < IDENTIFIABILITY.same_predictions:
            yield Symmetry((i, j), end.p)
