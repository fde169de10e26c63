"""A smooth field from noisy and incomplete samples, by a Wiener filter whose spectrum is learnt from them.

The spectrum is a smoothed periodogram less its noise floor. With gaps the filter is not diagonal in the Fourier modes,
so its normal equations are solved by preconditioned conjugate gradients.

Reference: Wiener (1949), Extrapolation, Interpolation, and Smoothing of Stationary Time Series.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter, label
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import betainc

from ..options import DENOISING


@dataclass(frozen=True)
class Denoised:
    """One field. The samples are dealt into two halves like the squares of a chessboard.

    Attributes:
        field: (T, ...) the estimate from all the samples.
        halves: (2, T, ...) the estimate from each half.
        held_out: (2, T, ...) where the other half has samples.
        sigma: the deviation of the noise.
    """

    field: np.ndarray
    halves: np.ndarray
    held_out: np.ndarray
    sigma: float


def denoise(data: np.ndarray, periodic: Sequence[bool], guess: np.ndarray | None = None) -> Denoised:
    """`data` (T, ...) has NaN for a gap. `periodic` says which of its axes wrap round, time included.

    A `guess` of the whole field fills the gaps for the first estimate of the spectrum.
    """
    seen, mean, spread = ~np.isnan(data), np.nanmean(data), np.nanstd(data) or 1.0
    values, window = np.where(seen, data - mean, 0.0) / spread, taper(data.shape, periodic)
    # Padding counts as missing, so that the two ends of a bounded axis need not meet.
    shape = [
        size if wraps else fft.next_fast_len(size + int(DENOISING.padding * size), True)
        for size, wraps in zip(data.shape, periodic, strict=True)
    ]
    if guess is not None:
        field = (guess - mean) / spread
    else:
        field = np.zeros_like(values) if seen.all() else _local_means(values, seen, periodic)
    for _ in range(DENOISING.passes):
        # Gaps add to the noise floor in proportion to what is still unexplained, so each pass sees further.
        power, floor = _spectrum(field + seen * (values - field) / seen.mean(), window, shape)
        noise = max(floor * seen.mean(), DENOISING.least_noise**2)
        field = _filter(values, seen, power / noise, shape)
    black = np.indices(data.shape).sum(0) % 2 == 0
    least, most = DENOISING.half_share
    if not least < black[seen].mean() < most:  # the samples are themselves laid out like a chessboard
        black = np.cumsum(seen).reshape(data.shape) % 2 == 0
    halves = np.array([_filter(values, seen & half, power / noise, shape) for half in (black, ~black)])
    # Residuals of the filter's own data are too small and held-out ones too large, by about the same factor.
    products = (values - field) * (values - np.where(black, halves[1], halves[0]))
    sigma = spread * math.sqrt(max(products[seen].mean(), 0.0))
    return Denoised(mean + spread * field, mean + spread * halves, np.array([seen & ~black, seen & black]), sigma)


def taper(shape: Sequence[int], periodic: Sequence[bool]) -> np.ndarray:
    """One in the middle, falling to zero at the ends of each bounded axis: in space with four smooth derivatives."""
    ramps = []
    for axis, (size, wraps) in enumerate(zip(shape, periodic, strict=True)):
        smoothness, share = DENOISING.time_taper if axis == 0 else DENOISING.space_taper
        length = min(max(share * size, DENOISING.least_taper_samples), size / 2)
        distance = np.minimum(np.arange(size), np.arange(size)[::-1]) / length
        ramps.append(np.ones(size) if wraps else betainc(smoothness, smoothness, np.minimum(distance, 1)))
    return np.asarray(math.prod(np.meshgrid(*ramps, indexing="ij", sparse=True)))


def _local_means(values: np.ndarray, seen: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """A first fill of the gaps. With zeros there, fixed sensors would copy the signal all over the spectrum."""
    width, modes = seen.mean() ** (-1 / seen.ndim), ["wrap" if wraps else "constant" for wraps in periodic]

    def blurred(array: np.ndarray) -> np.ndarray:
        blurs = [
            gaussian_filter(array, width * DENOISING.blur_widening**level, mode=modes) / DENOISING.blur_fading**level
            for level in range(DENOISING.blurs)
        ]
        return np.sum(blurs, 0)

    return blurred(values) / (blurred(seen.astype(float)) + 1e-12)


def _spectrum(values: np.ndarray, window: np.ndarray, shape: list[int]) -> tuple[np.ndarray, float]:
    """The signal's power on the modes of a real transform of `shape`, and the flat power of the noise."""
    periodogram = np.abs(fft.fftn(values * window, shape)) ** 2 / np.square(window).sum()
    smooth = gaussian_filter(periodogram, DENOISING.smoothing / len(shape), mode="wrap")
    # Most modes hold only noise, so the median is its floor, and the 16% quantile lies one deviation below.
    low, floor = np.quantile(smooth, [0.16, 0.5])
    # Averages of squares are skewed, so the margin over the floor is taken in the logarithm.
    margin = min(floor / max(low, 1e-300), DENOISING.max_floor_scatter)
    # Among so many modes noise alone makes small islands of power. Only those with a clear peak are signal.
    islands = fft.ifftshift(label(fft.fftshift(smooth > floor * margin**DENOISING.region_threshold))[0])
    signal = np.isin(islands, islands[smooth > floor * margin**DENOISING.peak_threshold])
    return np.where(signal, smooth - floor, 0.0)[..., : shape[-1] // 2 + 1], float(floor)


def _filter(values: np.ndarray, seen: np.ndarray, gain: np.ndarray, shape: list[int]) -> np.ndarray:
    """The likeliest field given the samples at `seen`, for the ratio `gain` of signal to noise in each mode."""
    inside, mask = tuple(map(slice, values.shape)), np.zeros(shape, np.float32)
    mask[inside] = seen
    share = mask.mean()
    # With this change of variable the equations would be the identity if the samples were spread evenly.
    root = np.sqrt(gain / (1 + share * gain)).astype(np.float32)

    def smoothed(x: np.ndarray) -> np.ndarray:
        return fft.irfftn(root * fft.rfftn(x.reshape(mask.shape), shape), shape)

    given = np.zeros_like(mask)
    given[inside] = values * seen
    normal = LinearOperator((mask.size,) * 2, lambda z: z + smoothed((mask - share) * smoothed(z)).ravel(), dtype="f4")
    # Stopping early leaves a slightly smoother field, which the held-out half corrects to first order.
    solution, _ = cg(normal, smoothed(given).ravel(), rtol=DENOISING.cg_rtol, maxiter=DENOISING.cg_iterations)
    return smoothed(solution)[inside].astype(float)
