"""Bands of quantiles by Monte Carlo, with the parameters drawn from the normal approximation at the optimum."""

from typing import Any

import numpy as np

from ..data.arrays import finite
from ..errors import InputError, NumericalError
from ..models.system import System
from ..search.findings import Findings


def checked_levels(quantiles: Any, draws: int) -> np.ndarray:
    levels = finite("quantiles", quantiles)
    if not ((levels > 0) & (levels < 1)).all() or draws < 2:
        raise InputError("A band needs quantiles between 0 and 1, such as (0.025, 0.975), and two or more draws.")
    return levels


def drawn_parameters(system: System, findings: Findings, draws: int, seed: int) -> np.ndarray:
    errors = np.sqrt(findings.covariance.diagonal())
    if not np.isfinite(errors).all():
        raise NumericalError("The error bars are not finite, so there is no band. See the result's warnings.")
    errors = np.where(errors > 0, errors, 1.0)
    correlation, rng = findings.covariance / errors / errors[:, None], np.random.default_rng(seed)
    p = np.tile(findings.p, (draws, 1))
    if len(errors):
        p[:, findings.free] += errors * rng.multivariate_normal(0 * errors, correlation, draws, "ignore", method="eigh")
    return np.clip(p, *system.bounds)


def band(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Quantiles in which a draw that blew up counts against both edges, so that the band widens for it."""
    edges = [
        np.quantile(np.where(np.isnan(draws), np.copysign(np.inf, level - 0.5), draws), level, 0, method="nearest")
        for level in levels.flat
    ]
    return np.reshape(edges, levels.shape + draws.shape[1:])


def interquartile_mean(draws: np.ndarray) -> np.ndarray:
    """The mean of the middle half of the draws that did not blow up: as robust as a quartile, and nearly as smooth."""
    low, high = np.nanquantile(draws, (0.25, 0.75), 0, method="nearest")
    return draws.mean(0, where=(low <= draws) & (draws <= high))
