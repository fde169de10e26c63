"""Each run's marginal likelihood by a Laplace approximation about its mode, with its gradient and information.

With d the half deviance of a run's data, half of -2 log of its marginal likelihood is about

    l = d + eta' Omega^-1 eta / 2 + log|I + Omega A| / 2    at the mode eta.

In Laplace's method A is the Hessian H of d in eta. In FOCE with interaction it is Fisher's information, which needs
only first derivatives of the model (Wang, Journal of Pharmacokinetics and Pharmacodynamics 34, 2007).

The gradient allows for the movement of the mode (Almquist, Leander and Jirstrand, ibid. 42, 2015). Let z = -grad d in
eta, S = (Omega^-1 + A)^-1, c = tr(S dA) / 2 and v = (I + H Omega)^-1 c. Then

    dl/d(coordinates) = grad d + c - H Omega v,        dl/dOmega = (A - A S A - z z') / 2 + v z'.

H and c are differences of the solver's exact sensitivities. The information is that of the model linearised in eta.
"""

import math
from typing import NamedTuple

import numpy as np

from .conditional import ConditionalLikelihood, RunTerms
from .modes import ModeFinder, Modes, solved
from .options import MODES


class RunMarginals(NamedTuple):
    """Of R runs. Gradients and informations are those of half the deviance.

    Attributes:
        value: (R,) l.
        gradient, information: (R, Q) and (R, Q, Q) in the coordinates of the typical run.
        covariance_gradient: (R, K, K) in Omega.
        precision: (R, K, K) the inverse covariance of a run's own estimate of its effects, A - A S A.
        cross_information: (R, Q, K, K) between the coordinates and Omega.
        effects, spread: (R, K) the modes eta, and (R, K, K) the covariance S of the effects about them.
    """

    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    covariance_gradient: np.ndarray
    precision: np.ndarray
    cross_information: np.ndarray
    effects: np.ndarray
    spread: np.ndarray


class _Curvature(NamedTuple):
    """A (R, K, K), the Hessian (R, K, Q) in eta and all coordinates, and c (R, Q)."""

    matrix: np.ndarray
    hessian: np.ndarray
    slope: np.ndarray


def marginals(finder: ModeFinder, modes: Modes, is_laplace: bool) -> RunMarginals:
    terms, root, random = modes.terms, finder.root, finder.random
    matrix, hessian, slope = _by_laplace(finder, terms) if is_laplace else _by_foce(finder, terms)
    exact, _ = _floored(finder, terms, hessian[..., random])
    spread, exact_spread = _spread(finder, matrix), _spread(finder, exact)

    # One more Newton step toward the mode, taken to first order.
    left = modes.b + terms.gradient[:, random] @ root
    step = -solved(finder.standardised(exact), left)
    step *= np.abs(step * left).sum(1, keepdims=True) < MODES.trusted_step
    change = step @ root.T
    value = modes.cost + (step * left).sum(1) / 2 + (slope[:, random] * change).sum(1)
    value += np.linalg.slogdet(finder.standardised(matrix))[1] / 2
    gradient = terms.gradient + np.einsum("rk,rkq->rq", change, hessian)

    z, omega_v = -gradient[:, random], np.einsum("rab,rb->ra", exact_spread, slope[:, random])
    through_mode = slope - np.einsum("rk,rkq->rq", omega_v, hessian)
    mixed = through_mode[:, random, None] * z[:, None]
    in_covariance = (matrix - matrix @ spread @ matrix - z[:, :, None] * z[:, None] + mixed + mixed.mT) / 2
    information, precision, cross = _information(finder, terms)
    effects = modes.b @ root.T + change
    return RunMarginals(value, gradient + through_mode, information, in_covariance, precision, cross, effects, spread)


def _spread(finder: ModeFinder, matrix: np.ndarray) -> np.ndarray:
    return finder.root @ np.linalg.solve(finder.standardised(matrix), finder.root.T[None])


def _floored(finder: ModeFinder, terms: RunTerms, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian in eta, blended with Fisher's information in a run where it is nearly singular.

    Laplace's approximation grows without bound there, though the integral does not, and a descent would be drawn to
    that. The least curvature, as a share of Fisher's, levels off at a floor. Its derivative (R,) is returned too.
    """
    hessian, fisher = np.nan_to_num(hessian + hessian.mT) / 2, terms.information(finder.random)
    whitening = np.linalg.inv(np.linalg.cholesky(finder.standardised(fisher)))
    least = np.linalg.eigvalsh(whitening @ finder.standardised(hessian) @ whitening.mT).min(1, initial=1.0)
    least = least.clip(max=2 * MODES.least_curvature)
    rise = least.clip(0) / (2 * MODES.least_curvature)
    share = (MODES.least_curvature * (1 + rise**2) - least) / (1 - least)
    return hessian + share[:, None, None] * (fisher - hessian), rise


def _moved(likelihood: ConditionalLikelihood, terms: RunTerms, index: int, step: float) -> RunTerms:
    coordinates = terms.coordinates.copy()
    coordinates[:, index] += step
    return likelihood(coordinates, terms.readings if index >= len(likelihood.signs) else None)


def _by_foce(finder: ModeFinder, terms: RunTerms) -> _Curvature:
    likelihood, random, (runs, count) = finder.likelihood, finder.random, terms.gradient.shape
    matrix, step = terms.information(random), math.sqrt(likelihood.accuracy.rtol)
    spread, hessian, slope = _spread(finder, matrix), np.zeros((runs, len(random), count)), np.zeros((runs, count))
    for index in range(count if len(random) else 0):
        moved = _moved(likelihood, terms, index, step)
        factor = np.isfinite(moved.value) / step
        hessian[..., index] = factor[:, None] * (moved.gradient - terms.gradient)[:, random]
        slope[:, index] = factor * (spread * (moved.information(random) - matrix)).sum((1, 2)) / 2
    return _Curvature(matrix, hessian, slope)


def _by_laplace(finder: ModeFinder, terms: RunTerms) -> _Curvature:
    """With S the sum of the squares of some directions, tr(S dH) is a sum of second differences along them."""
    likelihood, random, (runs, count) = finder.likelihood, finder.random, terms.gradient.shape
    hessian, slope = np.zeros((runs, len(random), count)), np.zeros((runs, count))
    step = math.sqrt(likelihood.accuracy.rtol)
    for effect, index in enumerate(random):
        ahead, behind = (_moved(likelihood, terms, index, each).gradient for each in (step, -step))
        hessian[:, effect] = (ahead - behind) / (2 * step)
    matrix, rise = _floored(finder, terms, hessian[..., random])
    directions = finder.root @ np.linalg.inv(np.linalg.cholesky(finder.standardised(matrix))).mT
    for effect in range(len(random)):
        shift = np.zeros((runs, count))
        shift[:, random] = MODES.laplace_step * directions[..., effect]
        ahead, behind = (likelihood(terms.coordinates + each).gradient for each in (shift, -shift))
        slope += (ahead - 2 * terms.gradient + behind) / (2 * MODES.laplace_step**2)
    return _Curvature(matrix, hessian, rise[:, None] * slope)


def _information(finder: ModeFinder, terms: RunTerms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `information`, `precision` and `cross_information` of data with the covariance I + G Omega G'.

    By Woodbury's identity, the traces over a run's data reduce to products of K x K matrices.
    """
    rows, scale_rows, g = terms.rows, terms.scale_rows, terms.rows[:, finder.random]
    squares = g[:, :, None] * g[:, None]
    matrix = terms.summed(squares)
    spread, across = _spread(finder, matrix), terms.summed(rows[:, :, None] * g[:, None])
    of_means = terms.summed(rows[:, :, None] * rows[:, None]) - across @ spread @ across.mT

    leverage = (squares * spread[finder.likelihood.cohort.run]).sum((1, 2))
    weighted = terms.summed(scale_rows[:, :, None, None] * squares[:, None])
    products = spread[:, None] @ weighted
    of_scales = terms.summed((1 - 2 * leverage)[:, None, None] * scale_rows[:, :, None] * scale_rows[:, None])
    of_scales += np.einsum("rpab,rqba->rpq", products, products)
    remainder = (np.eye(len(finder.root)) - spread @ matrix)[:, None]
    return of_means + of_scales, matrix - matrix @ spread @ matrix, remainder.mT @ weighted @ remainder / math.sqrt(2)
