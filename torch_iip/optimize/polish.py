"""From where a start ended to the final numbers.

A minimum is converged by the proximal point method, whose anchor keeps a parameter that the data do not determine from
running off for a negligible gain. Among parameters that fit as well, those nearest to their likely sizes are then
preferred, as by a weak Tikhonov penalty in the logarithms.

References:
    Rockafellar, "Monotone operators and the proximal point algorithm", SIAM J. Control and Optimization 14, 1976.
    MacKay, "Bayesian interpolation", Neural Computation 4, 1992, for the Occam factor.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..meter import is_spent
from .objective import Objective
from .options import MULTISTART, POLISH
from .space import ParameterSpace
from .trust_region import Anchor, Iterate, TrustRegion


class Polished(NamedTuple):
    """The final point, the index of its objective, and the deviance that was given up to do without a coincidence."""

    end: Iterate
    objective: int
    forgone: float


def final_minimiser(objective: Objective, rtol: float = POLISH.rtol) -> TrustRegion:
    return TrustRegion(objective, rtol, tolerance=100 * rtol)


def polish(minimisers: Sequence[TrustRegion], space: ParameterSpace, p: np.ndarray, chosen: int = 0) -> Polished | None:
    """From near a minimum of the objective with the index `chosen`. None if that has no value at `p`."""
    best = converge(minimisers[chosen], space, p)
    if best is None:
        return None
    end = _regularised(minimisers[chosen], space, best)
    forgone = end.deviance - best.deviance
    if forgone > MULTISTART.same_deviance:
        # Without the coincidence, another objective may be the lower.
        for index, other in enumerate(minimisers):
            again = _converge_nearby(other, space, end)
            if again and again.deviance < end.deviance - MULTISTART.same_deviance:
                end, chosen = again, index
    return Polished(end, chosen, forgone)


def converge(minimiser: TrustRegion, space: ParameterSpace, p: np.ndarray) -> Iterate | None:
    """The minimum in all that the data determine."""
    last = None
    for _ in range(POLISH.far_steps):
        end = minimiser.minimise(p, space.within_signs(p), Anchor(p, POLISH.far_reach))
        if end is None:
            return last
        if is_spent() or (last and last.deviance - end.deviance < 0.1 * POLISH.negligible_deviance):
            return end
        last, p = end, end.p
    return last


def _converge_nearby(minimiser: TrustRegion, space: ParameterSpace, start: Iterate) -> Iterate | None:
    """The same, in steps so short that no valley is followed."""
    for _ in range(POLISH.near_steps):
        end = minimiser.minimise(start.p, space.within_signs(start.p), Anchor(start.p, POLISH.near_reach))
        if end is None:
            return None
        start = end
    return start


def _regularised(minimiser: TrustRegion, space: ParameterSpace, best: Iterate) -> Iterate:
    """Among parameters that fit as well, those nearest to their likely sizes, or to the user's starting values."""
    least_curvature = np.linalg.eigvalsh(best.jacobian.T @ best.jacobian).min(initial=math.inf)
    if is_spent() or least_curvature > POLISH.well_determined:
        return best
    transform, rough = space.within_signs(best.p), replace(minimiser, rtol=1e-6, tolerance=1e-3)
    side = np.copysign(1.0, best.p - space.origin)
    likely = np.where((space.centre - space.origin) * side > 0, space.centre, space.origin + side * space.size)
    # The answer is never worse than the user's own start.
    at_centre = minimiser.iterate_at(space.centre, space.within_signs(space.centre))
    ceiling = max(at_centre.deviance, best.deviance) if at_centre else math.inf
    for reach in POLISH.regularising_reaches:
        near = rough.minimise(best.p, transform, Anchor(likely, reach))
        if near is None or np.abs(transform.coordinates(near.p) - transform.coordinates(best.p)).max() < math.log(2):
            break
        near = _converge_nearby(minimiser, space, near)
        if near and near.deviance <= min(best.deviance + _allowance(space, best, near), ceiling):
            return replace(near, converged=near.converged or best.converged)
    return best


def _allowance(space: ParameterSpace, best: Iterate, plainer: Iterate) -> float:
    """The deviance that the plainer fit may cost: a negligible one, unless the best fit needs a coincidence.

    Two huge rates that cancel but for a thousandth can follow a little of the noise. The Occam factor, by Laplace's
    approximation in the logarithms, charges for how exactly they must cancel. Whoever bounds every parameter on both
    sides has already said what is plausible.
    """
    if np.isfinite(space.upper - space.lower).all():
        return POLISH.negligible_deviance
    charge = _occam_penalty(best) - _occam_penalty(plainer)
    return charge if charge > POLISH.coincidence else POLISH.negligible_deviance


def _occam_penalty(end: Iterate) -> float:
    return float(np.log1p(np.linalg.svd(end.jacobian, compute_uv=False) ** 2).sum())
