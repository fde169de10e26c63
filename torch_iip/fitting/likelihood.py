"""-2 log likelihood of a shot, with the level of each column's noise at its best."""

from dataclasses import dataclass

import numpy as np

from .noise import LATE_CONDITION, Noise, floor, log_ratio
from .shooting import Shooting, Shot

# Starts may miss the data by many decades, so the logarithm of relative noise must reach far down.
_KNEE = 1e-6
# A column with hardly more values than there are unknowns could be met exactly, at any cost to the others. So its
# noise is at least this share of its spread.
_SHORT_COLUMN_NOISE = 0.01


@dataclass(frozen=True)
class Misfit:
    """Near a shot, the deviance is |residuals + slopes . step|^2 but for a constant.

    Attributes:
        residuals, slopes: (n,) and (n, P), in standard deviations.
        sigma: (V,) those deviations.
    """

    deviance: float
    residuals: np.ndarray
    slopes: np.ndarray
    sigma: np.ndarray


class Likelihood:
    """Of the kind that `noise` describes.

    Args:
        trust: the weight of each entry of the samples.
        strictness: how closely a condition inside a run must hold, as a share of its state's size.
    """

    def __init__(
        self, shooting: Shooting, noise: Noise, trust: np.ndarray | None = None, strictness: float = LATE_CONDITION
    ) -> None:
        samples, entries = shooting.samples, shooting.entries
        system, outputs = samples.system, len(samples.counts)
        self.noise, self._measured, self._value = noise, samples.measured[entries], samples.value[entries]
        self._datum = np.where(self._measured & noise.relative, self._value, 1.0)
        trust = np.ones(len(entries)) if trust is None else trust[entries]
        gauge = samples.gauge[entries]
        # Entries of one group share a level of noise. The last group is the conditions, whose level is given.
        self._group = np.where(self._measured, gauge if noise.estimate == "each" else 0, outputs)
        self._counts = np.bincount(self._group, trust, outputs + 1)
        self._estimated = (self._counts > 0) & (np.arange(outputs + 1) < outputs) & (noise.estimate != "none")
        sizes = shooting.size[[system.states.index(condition.state) for condition in system.conditions]]
        self._unit = noise.sigma if noise.estimate == "none" else np.ones(outputs)
        self._weight = np.sqrt(trust) / np.concatenate([self._unit, strictness * sizes])[gauge]
        least = floor(samples, noise.relative)
        if noise.estimate == "each" and outputs > 1:
            share = _SHORT_COLUMN_NOISE * (1.0 if noise.relative else samples.spread)
            least = np.where(samples.counts <= shooting.constants + shooting.open.sum(1).max() + 1, share, least)
        self._least = np.append(least if noise.estimate == "each" else np.full(outputs, least.min()), 0.0) ** 2
        units = np.log(np.abs(self._datum) * np.append(self._unit, 1.0)[np.minimum(gauge, outputs)])
        self._constant = float(trust @ (2 * units + np.log(2 * np.pi) * self._measured))

    def __call__(self, shot: Shot) -> Misfit:
        residuals, weight = shot.predicts - self._value, self._weight
        if self.noise.relative:
            logarithms, slope = log_ratio(shot.predicts / self._datum, _KNEE)
            residuals = np.where(self._measured, logarithms, residuals)
            weight = np.where(self._measured, weight * slope / self._datum, weight)
        residuals = residuals * self._weight
        squares = np.bincount(self._group, residuals**2, len(self._counts))
        variances = np.where(self._estimated, np.maximum(squares / np.maximum(self._counts, 1e-9), self._least), 1.0)
        deviance = float((squares / variances).sum() + self._counts @ np.log(variances)) + self._constant
        sigma = np.sqrt(variances)
        scale = 1 / sigma[self._group]
        levels = sigma[:-1] if self.noise.estimate == "each" else sigma[0] * self._unit
        slopes = shot.slopes * (weight * scale)[:, None]
        return Misfit(deviance if deviance < np.inf else np.inf, residuals * scale, slopes, levels)
