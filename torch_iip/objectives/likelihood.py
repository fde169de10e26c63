"""-2 log likelihood of a shot. A column whose noise is not stated has that noise at its likeliest level."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..meter import charge
from ..models.parts import StatedNoise
from . import families
from .families import Terms
from .noise_levels import LATE_CONDITION, NoiseLevels, floor, log_ratio
from .observables import Prediction
from .single_shooting import SingleShooting

# Starts may miss the data by many decades, so the logarithm of relative noise must reach far down.
_KNEE = 1e-6
# A column with hardly more values than there are unknowns could be met exactly, at any cost to the others. So its
# noise is at least this share of its spread.
_SHORT_COLUMN_NOISE = 0.01
# What the interpreter spends on one step of a descent, in operations of the solver.
_OVERHEAD = 1e5


@dataclass(frozen=True)
class Misfit:
    """Near a shot, the deviance is |residuals + slopes . step|^2 but for a constant.

    Attributes:
        residuals, slopes: (N,) and (N, P), in standard deviations. The n entries come first, then what their stated
            noise and the priors add.
        sigma: (V,) the level of each column whose noise is not stated.
        sd: (n,) the standard deviation of each entry.
        prices: the part of the deviance that is not the data's, but comes from priors and preferences.
        overdispersed: whether counts scatter more than Poisson's law allows.
    """

    deviance: float
    residuals: np.ndarray
    slopes: np.ndarray
    sigma: np.ndarray
    sd: np.ndarray
    prices: float
    overdispersed: bool


class Likelihood:
    """Of the kind that the system states, and otherwise of that which `noise` describes.

    Args:
        trust: the weight of each entry of the samples.
        strictness: how closely a condition inside a run must hold, as a share of its state's size.
    """

    def __init__(
        self,
        shooting: SingleShooting,
        noise: NoiseLevels,
        robust_weights: np.ndarray | None = None,
        strictness: float = LATE_CONDITION,
    ) -> None:
        samples, entries = shooting.samples, shooting.entries
        system, outputs = samples.system, len(samples.counts)
        measured, stated, observable = samples.measured[entries], samples.stated()[entries], samples.observable[entries]
        self.noise, self._value, self._side = noise, samples.value[entries], samples.side[entries]
        self._logarithmic = np.where(
            stated, samples.stated(lambda s: s.logarithmic)[entries], measured & noise.relative
        )
        self._datum = np.where(self._logarithmic, self._value, 1.0)
        self._trust = np.ones(len(entries)) if robust_weights is None else robust_weights[entries]
        self._root = np.sqrt(self._trust)
        self._censored = np.flatnonzero(self._side)
        self._laws = [
            (families.LAWS[name], np.flatnonzero(samples.stated(partial(_has_family, name))[entries]))
            for name in sorted({spread.family for spread in system.stated_noise} - {"normal", "counts"})
        ]
        is_count = samples.stated(lambda s: s.family == "counts")[entries]
        self._counted = [np.flatnonzero(observable == output) for output in np.unique(observable[is_count])]
        self._beliefs = [(i, c.prior) for i, c in enumerate(system.constants) if c.prior]
        self._has_density = self._trust * (measured & (self._side == 0) & ~is_count)
        self._is_compared = self._trust * ~is_count

        # Entries of one group share a level of noise. The last group is those whose level is given.
        self._group = np.where(measured & ~stated, observable if noise.estimate == "each" else 0, outputs)
        self._counts = np.bincount(self._group, self._trust, outputs + 1)
        self._estimated = (self._counts > 0) & (np.arange(outputs + 1) < outputs) & (noise.estimate != "none")
        sizes = shooting.size[[system.states.index(condition.state) for condition in system.conditions]]
        self._unit = noise.sigma if noise.estimate == "none" else np.ones(outputs)
        self._base = np.where(stated, 1.0, np.concatenate([self._unit, strictness * sizes])[observable])
        least = floor(samples, noise.relative)
        if noise.estimate == "each" and outputs > 1:
            share = _SHORT_COLUMN_NOISE * (1.0 if noise.relative else samples.spread)
            least = np.where(samples.counts <= shooting.constants + shooting.open.sum(1).max() + 1, share, least)
        self._least = np.append(least if noise.estimate == "each" else np.full(outputs, least.min()), 0.0) ** 2
        # A stated noise that can shrink with the model would otherwise gain without end on a value that is met exactly.
        moves = samples.stated(lambda s: set(s.sd.names) & set(system.states))[entries]
        self._least_stated = moves * np.append(1e-2 * floor(samples, False), 0.0)[np.minimum(observable, outputs)]
        self._least_stated[self._logarithmic] = 0.0
        self._constant = 2 * self._has_density @ np.log(np.abs(self._datum)) - math.log(2 * math.pi) * (~measured).sum()

    def __call__(self, shot: Prediction) -> Misfit:
        predicted, stated = shot.predicted[:, 0], np.hypot(shot.stated[:, 0], self._least_stated)
        errors, slope = predicted - self._value, np.ones(len(predicted))
        if self._logarithmic.any():
            logarithms, slopes = log_ratio(predicted / self._datum, _KNEE)
            errors = np.where(self._logarithmic, logarithms, errors)
            slope = np.where(self._logarithmic, slopes / self._datum, 1.0)
        sd = self._base * stated
        levels = self._levels(errors / sd)
        sd = sd * levels[self._group]
        terms = self._terms(errors / sd)
        deviance = self._is_compared @ terms.deviance + 2 * self._has_density @ np.log(sd) + self._constant
        root = np.sqrt(terms.firmness)
        residuals, weight, overdispersed = terms.pull / root, root * slope / sd, 0
        for rows in self._counted:
            counts = families.counted(predicted[rows], self._value[rows], self._trust[rows])
            residuals[rows], weight[rows], sd[rows] = counts.residuals, counts.weight, counts.sd
            deviance, overdispersed = deviance + counts.deviance, overdispersed + (counts.dispersion > 0)

        parts = [(residuals * self._root, shot.predicted[:, 1:] * (weight * self._root)[:, None])]
        if shot.stated.shape[1] > 1:
            root = np.sqrt(terms.stiffness)
            weight = root * self._root * shot.stated[:, 0] / stated**2
            parts.append((terms.strain / root * self._root, shot.stated[:, 1:] * weight[:, None]))
        prices = families.DISPERSION_PRICE * overdispersed
        if self._beliefs:
            price, part = self._priors(shot)
            prices, parts = prices + price, [*parts, part]
        residuals, slopes = map(np.concatenate, zip(*parts, strict=True))
        for law, rows in self._laws:
            sd[rows] *= law.deviation
        sigma = levels[:-1] if self.noise.estimate == "each" else levels[0] * self._unit
        deviance = float(deviance + prices) if abs(deviance + prices) < np.inf else np.inf
        charge(_OVERHEAD + 2 * shot.predicted.size * (2 + len(shot.units) / 40))
        return Misfit(deviance, residuals, slopes, sigma, sd, prices, bool(overdispersed))

    def _levels(self, errors: np.ndarray) -> np.ndarray:
        """The likeliest level of each group. With censored values, by expectation and maximisation."""
        squares, variances = errors**2, np.ones(len(self._counts))
        for _ in range(200 if len(self._censored) else 1):
            sums, before = np.bincount(self._group, self._trust * squares, len(self._counts)), variances
            variances = np.where(self._estimated, np.maximum(sums / np.maximum(self._counts, 1e-9), self._least), 1.0)
            if not len(self._censored) or not np.abs(variances / before - 1).max() > 1e-7:
                break
            own = variances[self._group[self._censored]]
            terms = families.censored(errors[self._censored] / np.sqrt(own), self._side[self._censored])
            squares[self._censored] = own * (1 - terms.strain)
        return np.sqrt(variances)

    def _terms(self, z: np.ndarray) -> Terms:
        terms = families.normal(z)
        for law, rows in self._laws:
            _overwrite(terms, rows, law.terms(z[rows]))
        if len(rows := self._censored):
            _overwrite(terms, rows, families.censored(z[rows], self._side[rows]))
        return terms

    def _priors(self, shot: Prediction) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
        """-2 log of their density, and their residuals and slopes."""
        price, rows, slopes = 0.0, np.zeros(len(self._beliefs)), np.zeros((len(self._beliefs), len(shot.units)))
        for row, (index, prior) in enumerate(self._beliefs):
            value = shot.unknowns[index]
            place, pace = (np.log(value), 1 / value) if prior.logarithmic else (value, 1.0)
            law = families.LAWS[prior.family].terms
            terms, tilt = law((place - prior.centre) / prior.width), float(prior.of_value)
            price += terms.deviance + 2 * math.log(prior.width) + 2 * tilt * place
            root = np.sqrt(terms.firmness)
            rows[row] = (terms.pull + tilt * prior.width) / root
            slopes[row, index] = root * pace * shot.units[index] / prior.width
        return float(price), (rows, slopes)


def _has_family(name: str, spread: StatedNoise) -> bool:
    return spread.family == name


def _overwrite(terms: Terms, rows: np.ndarray, others: Terms) -> None:
    for whole, part in zip(terms, others, strict=True):
        whole[rows] = part
