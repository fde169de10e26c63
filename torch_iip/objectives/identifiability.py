"""What the data leave open at a written model's optimum. Every claim rests on another fit that does as well."""

import itertools
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..meter import is_spent, metered
from .ode_space import OdeSpace
from .profiles import Profiler
from .trust_region import Iterate, TrustRegion

# A constant is open if the data allow it to be this many times larger or smaller,
_FAR = 10.0
# which is to say that the other unknowns make up for all but this much deviance: a likelihood-ratio test at 95%.
_ALLOWED = 3.84
# A constant whose standard error is below this share of it is determined, with no need to ask.
_PLAINLY_DETERMINED = 0.1
# Curves that differ by less than this, summed in squares of the noise, are the same.
_SAME_CURVES = 1e-3
_MOST_TO_SWAP = 10
_COMBINATIONS = {name: getattr(operator, name) for name in ("sub", "add", "mul", "truediv")}


@dataclass(frozen=True)
class Identifiability:
    """Constants are named by their index.

    Attributes:
        open: those that the data do not determine.
        combinations: pairs of those, with an operation whose result is determined all the same.
        swaps: pairs that can be exchanged with no change to the fitted curves, and all the unknowns after that.
    """

    open: list[int]
    combinations: list[tuple[int, str, int]]
    swaps: list[tuple[tuple[int, int], np.ndarray]]


def examine(descent: TrustRegion, best: Iterate, space: OdeSpace, seconds: float) -> Identifiability:
    """Constants that the `seconds` of work leave no time to walk out along are judged by the quadratic."""
    descent, constants = replace(descent, rtol=1e-6, tolerance=0.05, max_steps=40), space.shooting.constants
    profiler, inside = Profiler(descent, best, space), (best.unknowns > space.lower) & (best.unknowns < space.upper)
    shares = profiler.errors / best.units
    suspects = [i for i in range(constants) if inside[i] and shares[i] > _PLAINLY_DETERMINED]
    witnesses, open_ = {}, []
    with metered(seconds):
        for i in suspects:
            if not is_spent() and (far := _far_witness(profiler, i)) is not None:
                witnesses[i] = far
            open_ += [i] * bool(i in witnesses or (is_spent() and shares[i] > 1))
        determined = [i for i in range(constants) if inside[i] and i not in open_]
        swaps = list(_swaps(descent, space, best, determined))
    return Identifiability(open_, list(_combinations(best.unknowns, witnesses)), swaps)


def _far_witness(profiler: Profiler, index: int) -> np.ndarray | None:
    """Unknowns that fit about as well with this one far from its best value, if walking out to there finds some."""
    best, space = profiler.best, profiler.space
    value, limit = best.unknowns[index], best.deviance + _ALLOWED
    for factor in (1 / _FAR, _FAR):
        here: Iterate | None = best if space.lower[index] <= value * factor <= space.upper[index] else None
        for part in (0.15, 0.5, 1.0):
            here = here and profiler.held_at(here, index, value * factor**part, limit)
            here = here if here and here.deviance <= limit else None
        if here:
            return here.unknowns
    return None


def _combinations(best: np.ndarray, witnesses: dict[int, np.ndarray]) -> Iterator[tuple[int, str, int]]:
    """For two open constants, the operation whose result stays the same where either is far from its best value."""
    for i, j in itertools.combinations(witnesses, 2):
        far = np.array([witnesses[i], witnesses[j]])
        if np.abs(np.log(np.abs(far[:, [i, j]] / best[[i, j]]))).min(1).max() < 0.3:
            continue
        changes = {
            sign: np.abs(operation(far[:, i], far[:, j]) / operation(best[i], best[j]) - 1).max()
            for sign, operation in _COMBINATIONS.items()
        }
        # Where two large rates differ by a small one, their ratio is near 1 and so stays the same too.
        steady = [sign for sign, change in changes.items() if change < 0.2]
        if steady:
            yield i, steady[0], j


def _swaps(
    descent: TrustRegion, space: OdeSpace, best: Iterate, determined: list[int]
) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    names = space.shooting.system.constant_names
    determined = [i for i in determined if not names[i].endswith("]")]  # one run's value has no twin among the rest
    if (space.shooting.samples.source >= 0).all() or len(determined) > _MOST_TO_SWAP:
        return
    for i, j in itertools.combinations(determined, 2):
        swapped, ratio = best.unknowns.copy(), best.unknowns[i] / best.unknowns[j]
        swapped[[i, j]] = swapped[[j, i]]
        allowed = (space.lower <= swapped).all() and (swapped <= space.upper).all()
        if is_spent() or not (allowed and ratio > 0 and 0.05 < abs(math.log(ratio)) < 8):
            continue
        chart = space.within_signs(swapped).holding(np.isin(np.arange(len(swapped)), [i, j]), swapped)
        end = replace(descent, max_steps=12)(swapped, chart)
        if end and end.deviance < best.deviance + 1:
            end = replace(descent, rtol=1e-8, tolerance=1e-5)(end.unknowns, chart)
            if end and np.square(end.misfit.residuals - best.misfit.residuals).sum() < _SAME_CURVES:
                yield (i, j), end.unknowns
