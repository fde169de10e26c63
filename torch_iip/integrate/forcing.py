"""Inputs that are known only at sample times, and their interpolation.

A smooth input is the monotone piecewise cubic of Fritsch and Butland (1984, "A method for constructing local monotone
piecewise cubic interpolants", SIAM J. Sci. Stat. Comput. 5), as SciPy's `PchipInterpolator` has it. A band-limited one
is a spline of high degree, which is close to sinc interpolation.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator, PPoly, make_interp_spline

from ..models.doses import Dose, plain_doses
from .segments import Inputs

INTERPOLATIONS = ("smooth", "linear", "held")


@dataclass(frozen=True)
class BandLimitOptions:
    """When an input counts as band-limited, and how it is then interpolated.

    Attributes:
        min_samples: fewer samples give no usable spectrum.
        max_jitter: the time steps may differ by this share, which allows for times that were rounded.
        top_band: one part in this many of the spectrum, at its top, must be almost empty.
        max_top_power: the mean power there, as a share of the mean over the whole spectrum.
        difference_order: differences of this order remove the smooth part, and leave spikes at any jump or kink.
        max_kurtosis: the limit on the kurtosis of those differences. It is 3 for Gaussian noise.
        samples_per_kurtosis: a single spike has a kurtosis in proportion to the number of samples, so the limit is
            also at most their number over this.
        spline_degree: a spline of this degree is close to the ideal low-pass filter.
    """

    min_samples: int = 64
    max_jitter: float = 0.01
    top_band: int = 5
    max_top_power: float = 1e-3
    difference_order: int = 6
    max_kurtosis: float = 30
    samples_per_kurtosis: float = 20
    spline_degree: int = 7


BAND_LIMIT = BandLimitOptions()


@dataclass(frozen=True)
class Forcing:
    """The inputs of one run, as functions of time. Outside their samples they keep the nearest value.

    Attributes:
        t: (T,) times, in order.
        values: (T, inputs), NaN for a gap.
        interpolation: "smooth", "linear", or "held" until the next sample. A smooth input is a cubic that never
            overshoots; but if it is band-limited, the one curve of that band through its samples.
        run: which run it is, for what differs between runs.
        doses: the rows that may make a state jump, in order.
    """

    t: np.ndarray
    values: np.ndarray
    interpolation: str = "smooth"
    run: int = 0
    doses: tuple[Dose, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle holds the doses as None, or as an array of each one's time and values."""
        doses = state.get("doses")
        if not isinstance(doses, tuple):
            doses = () if doses is None else plain_doses(doses[:, 0], doses[:, 1:])
        self.__dict__.update(state, doses=doses)

    def __call__(self, t: np.ndarray, from_left: bool = False) -> np.ndarray:
        """(N, inputs) at times (N,). At a jump, `from_left` gives the value before it."""
        result = np.empty((len(t), len(self._columns)))
        for i, (times, values, cubic) in enumerate(self._columns):
            if self.interpolation == "held":
                result[:, i] = values[np.maximum(np.searchsorted(times, t, "left" if from_left else "right") - 1, 0)]
            elif cubic is None:
                result[:, i] = np.interp(t, times, values)
            else:
                result[:, i] = cubic(np.clip(t, times[0], times[-1]))
        return result

    @cached_property
    def pieces(self) -> Inputs:
        """The same functions for the compiled solver, broken only where one of them changes its polynomial."""
        breaks = np.unique(np.concatenate([times for times, _, _ in self._columns] or [self.t]))
        cubics = np.zeros((len(breaks) + 1, len(self._columns), 4))
        cubics[:, :, 0] = self(np.append(breaks[0], breaks))
        if self.interpolation != "held":
            for i, (times, _, cubic) in enumerate(self._columns):
                inside = 1 + np.flatnonzero((breaks >= times[0]) & (breaks < times[-1]))
                if cubic is None:
                    rises = cubics[inside + 1, i, 0] - cubics[inside, i, 0]
                    cubics[inside, i, 1] = rises / np.diff(breaks)[inside - 1]
                else:
                    for power in (1, 2, 3):
                        cubics[inside, i, power] = cubic(breaks[inside - 1], power) / math.factorial(power)
        changes = (cubics[1:] != cubics[:-1]).any((1, 2)) | cubics[1:, :, 1:].any((1, 2))
        return Inputs(breaks[changes], cubics[np.append(True, changes)])

    def as_torch(self, t: torch.Tensor, slopes: bool = False) -> torch.Tensor:
        """(..., inputs) at times (...), in which they are differentiable. With `slopes`, their derivatives instead."""
        breaks, origins, cubics = (each.to(t.device) for each in self._tensors)
        times = t.double().reshape(-1)
        piece = torch.searchsorted(breaks, times.detach().contiguous(), right=True)
        elapsed, (a, b, c, d) = (times - origins[piece])[:, None], cubics[piece].unbind(-1)
        values = b + elapsed * (2 * c + 3 * elapsed * d) if slopes else a + elapsed * (b + elapsed * (c + elapsed * d))
        return values.to(t.dtype).reshape(*t.shape, -1)

    @cached_property
    def _tensors(self) -> tuple[torch.Tensor, ...]:
        """The breaks of the `pieces`, the time from which each piece counts, and their cubics."""
        breaks, cubics = self.pieces
        return tuple(map(torch.tensor, (breaks, np.append(self.t[0], breaks), cubics)))

    @cached_property
    def _columns(self) -> list[tuple[np.ndarray, np.ndarray, PPoly | None]]:
        columns = [distinct_samples(self.t, column) for column in self.values.T]
        smooth = self.interpolation == "smooth"
        return [_smoothly_interpolated(t, v) if smooth and len(t) > 2 else (t, v, None) for t, v in columns]


def _smoothly_interpolated(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, PPoly]:
    if not _is_band_limited(t, values):
        return t, values, PchipInterpolator(t, values)
    spline = make_interp_spline(t, values, BAND_LIMIT.spline_degree)
    # The solver takes only cubics. Over half steps they are close to the spline.
    halves = np.interp(np.arange(2 * len(t) - 1) / 2, np.arange(len(t)), t)
    return halves, spline(halves), CubicHermiteSpline(halves, spline(halves), spline(halves, 1))


def _is_band_limited(t: np.ndarray, values: np.ndarray) -> bool:
    """Whether the input is evenly sampled, has almost no power at the top of its spectrum, and has no jump or kink."""
    options, steps = BAND_LIMIT, np.diff(t)
    if len(t) < options.min_samples or np.ptp(steps) > options.max_jitter * steps.min() or not np.ptp(values):
        return False
    roughness = np.diff(values, options.difference_order) ** 2
    kurtosis_limit = min(options.max_kurtosis, len(t) / options.samples_per_kurtosis)
    has_no_spikes = np.mean(roughness**2) < kurtosis_limit * np.mean(roughness) ** 2
    power = np.abs(np.fft.rfft((values - values.mean()) * np.hanning(len(t)))) ** 2
    top_power = power[-len(power) // options.top_band :].mean()
    return bool(has_no_spikes and top_power < options.max_top_power * power.mean())


def distinct_samples(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a column (T,) has values, and the mean value at each."""
    present = ~np.isnan(values)
    times, index = np.unique(t[present], return_inverse=True)
    return times, np.bincount(index, values[present]) / np.bincount(index)
