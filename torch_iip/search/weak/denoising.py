"""A smooth field from noisy and incomplete samples, by a Wiener filter whose spectrum is learnt from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter, label
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import betainc

_PASSES = 3
# The filter assumes at least this much noise, as a share of the spread, which keeps its equations well conditioned.
_LEAST_NOISE = 0.003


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


def denoise(data: np.ndarray, periodic: Sequence[bool]) -> Denoised:
    """`data` (T, ...) has NaN for a gap. `periodic` says which of its axes wrap round, time included."""
    seen, mean, spread = ~np.isnan(data), np.nanmean(data), np.nanstd(data) or 1.0
    values, window = np.where(seen, data - mean, 0.0) / spread, taper(data.shape, periodic)
    # Padding counts as missing, so that the two ends of a bounded axis need not meet.
    shape = [n if wraps else fft.next_fast_len(n + n // 4, True) for n, wraps in zip(data.shape, periodic, strict=True)]
    field = np.zeros_like(values) if seen.all() else _local_means(values, seen, periodic)
    for _ in range(_PASSES):
        # Gaps add to the noise floor in proportion to what is still unexplained, so each pass sees further.
        power, floor = _spectrum(field + seen * (values - field) / seen.mean(), window, shape)
        noise = max(floor * seen.mean(), _LEAST_NOISE**2)
        field = _filter(values, seen, power / noise, shape)
    black = np.indices(data.shape).sum(0) % 2 == 0
    if not 0.3 < black[seen].mean() < 0.7:  # the samples are themselves laid out like a chessboard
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
        smoothness, share = (5, 0.25) if axis else (3, 0.12)
        distance = np.minimum(np.arange(size), np.arange(size)[::-1]) / min(max(share * size, 8), size / 2)
        ramps.append(np.ones(size) if wraps else betainc(smoothness, smoothness, np.minimum(distance, 1)))
    return np.asarray(math.prod(np.meshgrid(*ramps, indexing="ij", sparse=True)))


def _local_means(values: np.ndarray, seen: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """A first fill of the gaps. With zeros there, fixed sensors would copy the signal all over the spectrum."""
    width, modes = seen.mean() ** (-1 / seen.ndim), ["wrap" if wraps else "constant" for wraps in periodic]

    def blurred(array: np.ndarray) -> np.ndarray:
        return np.sum([gaussian_filter(array, width * 3**level, mode=modes) / 100**level for level in range(3)], 0)

    return blurred(values) / (blurred(seen.astype(float)) + 1e-12)


def _spectrum(values: np.ndarray, window: np.ndarray, shape: list[int]) -> tuple[np.ndarray, float]:
    """The signal's power on the modes of a real transform of `shape`, and the flat power of the noise."""
    periodogram = np.abs(fft.fftn(values * window, shape)) ** 2 / np.square(window).sum()
    smooth = gaussian_filter(periodogram, 3 / len(shape), mode="wrap")
    low, floor = np.quantile(smooth, [0.16, 0.5])
    # Averages of squares are skewed, so the margin over the floor is taken in the logarithm.
    margin = min(floor / max(low, 1e-300), 2.0)
    # Among so many modes noise alone makes small islands of power. Only those with a clear peak are signal.
    islands = fft.ifftshift(label(fft.fftshift(smooth > floor * margin**2))[0])
    signal = np.isin(islands, islands[smooth > floor * margin**7])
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
    solution, _ = cg(normal, smoothed(given).ravel(), rtol=1e-5, maxiter=60)
    return smoothed(solution)[inside].astype(float)
