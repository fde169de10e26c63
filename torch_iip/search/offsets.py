"""The offset of a latent state: y may be y + c*w, for any c and any other state or 1 as w, with the same dynamics.

Each coefficient of the shifted model is a polynomial in c, so the shifts that lose a term are among their roots.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from ..objectives.weak_constraint import JointEstimate, WeakConstraint
from .prior import Prior

_DEGREE = 5
_ROUNDING = 1e-8


def plainest(objective: WeakConstraint, prior: Prior, fit: JointEstimate) -> JointEstimate:
    """The same model, with the offsets that make it cheapest."""
    if objective.system.effects or objective.system.conditions:
        return fit
    while True:
        shifted = (each for state in prior.assumed.latent for each in _shifted(objective, prior, fit, state))
        best = min((fit, *shifted), key=lambda each: (len(each.free), round(prior.penalty(each.free), 6)))
        if best is fit:
            return fit
        fit = replace(best, steps=objective.grid.steps(best.u, best.p))


def _shifted(objective: WeakConstraint, prior: Prior, fit: JointEstimate, state: str) -> Iterator[JointEstimate]:
    system, rng = objective.system, np.random.default_rng(0)
    y, count, sizes = system.states.index(state), len(system.states), np.sqrt(np.mean(fit.u**2, 0))
    points = objective.grid.points(fit.u, fit.p)[:, rng.integers(0, len(fit.u), 4 * len(system.terms))]
    points[1 : 1 + count] = sizes[:, None] * rng.uniform(0.5, 2, (count, points.shape[1]))
    parts = system.rates(points, np.eye(len(system.terms) + count))
    if not (np.isfinite(parts).all() and sizes.all()):
        return
    (terms, known), is_offered = np.split(parts, [-count], 1), np.isin(np.arange(len(fit.p)), prior.candidates)
    norms = np.linalg.norm(terms, axis=0).clip(1e-300)

    def coefficients(w: int | None, c: float) -> np.ndarray:
        """Those of the terms at unit norm, as shares of each rate. NaN if the library cannot express them."""
        old = points.copy()
        old[1 + y] += c * (1.0 if w is None else points[1 + w])
        rates = system.rates(old, system.weights(fit.p))
        rates[:, y] -= 0.0 if w is None else c * rates[:, w]
        shares = (rates - known) / speeds
        m = np.linalg.lstsq(terms / norms, np.nan_to_num(shares))[0]
        return np.where(np.abs(terms / norms @ m - shares).max() < _ROUNDING, m.ravel(), np.nan)

    speeds = np.linalg.norm(system.rates(points, system.weights(fit.p)), axis=0).clip(1e-300)
    for w in (None, *(h for h in range(count) if h != y)):
        unit, nodes = sizes[y] / (1.0 if w is None else sizes[w]), np.linspace(-1, 1, _DEGREE + 1)
        curves = polynomial.polyfit(nodes, np.nan_to_num([coefficients(w, unit * c) for c in nodes]), _DEGREE).T
        roots = np.concatenate([polynomial.polyroots(polynomial.polytrim(curve, _ROUNDING)) for curve in curves])
        for c in unit * roots[(np.abs(roots.imag) < _ROUNDING) & (np.abs(roots) > 1e3 * _ROUNDING)].real:
            m = coefficients(w, c)
            support = np.flatnonzero(np.abs(m) > 100 * _ROUNDING)
            if np.isfinite(m).all() and is_offered[support].all():
                u, p = fit.u.copy(), np.where(is_offered[: len(m)], 0.0, fit.p[: len(m)])
                u[:, y] -= c * (1.0 if w is None else u[:, w])
                p[support] = (m * np.outer(1 / norms, speeds).ravel())[support]
                yield replace(fit, u=u, p=np.append(p, fit.p[len(m) :]), free=prior.free(support))
