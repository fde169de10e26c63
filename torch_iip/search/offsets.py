"""Choosing the offset of a latent state, which the data cannot identify.

A latent state y may be replaced by y + c*w, for any number c and with any other state or 1 as w, and the measured
dynamics stay the same. Each coefficient of the shifted model is a polynomial in c, so the shifts that remove a term
are among the roots of those polynomials. The best such shift is taken for as long as it simplifies the model.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from ..objectives.data_misfit import JointEstimate
from ..objectives.weak_constraint import WeakConstraint
from .prior import Prior

# The highest power of the shift that is fitted. A model that needs more fails the check of its shifted rates.
_DEGREE = 5
# What rounding may leave of an exact zero: in a polynomial, in a coefficient at its root, and in the root itself.
_ROUNDING = 1e-8
_ZERO_COEFFICIENT = 100 * _ROUNDING
_ZERO_SHIFT = 1e3 * _ROUNDING
# Random points for each term, enough for the regression to be overdetermined.
_POINTS_PER_TERM = 4


def simplest_offset(objective: WeakConstraint, prior: Prior, fit: JointEstimate) -> JointEstimate:
    """The same model, with the offsets that give it the fewest terms, and then the lowest complexity penalty."""
    if objective.system.effects or objective.system.conditions:
        return fit
    while True:
        shifted = (each for state in prior.assumed.latent for each in _shifted(objective, prior, fit, state))
        best = min((fit, *shifted), key=lambda each: (len(each.free), round(prior.penalty(each.free), 6)))
        if best is fit:
            return fit
        fit = replace(best, steps=objective.grid.steps(best.u, best.p))


def _shifted(objective: WeakConstraint, prior: Prior, fit: JointEstimate, state: str) -> Iterator[JointEstimate]:
    """The equivalent fits in which `state` is shifted so that some coefficient vanishes."""
    system, rng = objective.system, np.random.default_rng(0)
    y, count, sizes = system.states.index(state), len(system.states), np.sqrt(np.mean(fit.u**2, 0))
    points = objective.grid.points(fit.u, fit.p)[:, rng.integers(0, len(fit.u), _POINTS_PER_TERM * len(system.terms))]
    points[1 : 1 + count] = sizes[:, None] * rng.uniform(0.5, 2, (count, points.shape[1]))
    parts = system.rates(points, np.eye(len(system.terms) + count))
    if not (np.isfinite(parts).all() and sizes.all()):
        return
    (terms, known), is_candidate = np.split(parts, [-count], 1), np.isin(np.arange(len(fit.p)), prior.candidates)
    norms = np.linalg.norm(terms, axis=0).clip(1e-300)

    def coefficients(w: int | None, c: float) -> np.ndarray:
        """The coefficients after a shift by c times the state `w`, or by c itself if `w` is None.

        They are those of the terms at unit norm, as shares of each rate, and NaN if the library cannot express them.
        """
        old = points.copy()
        old[1 + y] += c * (1.0 if w is None else points[1 + w])
        rates = system.rates(old, system.weights(fit.p))
        if w is not None:
            rates[:, y] -= c * rates[:, w]
        shares = (rates - known) / speeds
        m = np.linalg.lstsq(terms / norms, np.nan_to_num(shares))[0]
        return np.where(np.abs(terms / norms @ m - shares).max() < _ROUNDING, m.ravel(), np.nan)

    speeds = np.linalg.norm(system.rates(points, system.weights(fit.p)), axis=0).clip(1e-300)
    for w in (None, *(h for h in range(count) if h != y)):
        unit, nodes = sizes[y] / (1.0 if w is None else sizes[w]), np.linspace(-1, 1, _DEGREE + 1)
        curves = polynomial.polyfit(nodes, np.nan_to_num([coefficients(w, unit * c) for c in nodes]), _DEGREE).T
        roots = np.concatenate([polynomial.polyroots(polynomial.polytrim(curve, _ROUNDING)) for curve in curves])
        for c in unit * roots[(np.abs(roots.imag) < _ROUNDING) & (np.abs(roots) > _ZERO_SHIFT)].real:
            m = coefficients(w, c)
            support = np.flatnonzero(np.abs(m) > _ZERO_COEFFICIENT)
            if np.isfinite(m).all() and is_candidate[support].all():
                u, p = fit.u.copy(), np.where(is_candidate[: len(m)], 0.0, fit.p[: len(m)])
                u[:, y] -= c * (1.0 if w is None else u[:, w])
                p[support] = (m * np.outer(1 / norms, speeds).ravel())[support]
                yield replace(fit, u=u, p=np.append(p, fit.p[len(m) :]), free=prior.free(support))
