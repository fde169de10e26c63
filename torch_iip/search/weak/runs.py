"""One run of a field on an even grid, as measured and as denoised.

On an uneven axis, each sample is moved to the nearest point of an even one, along a smoothing spline through its line.
Interpolating instead would give neighbours the same noise, and the weak form relies on its being independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.observations import Run
from ...models.resampling import resampled
from ...models.space import Axis, Space
from .denoising import Denoised, denoise


@dataclass(frozen=True)
class FieldRun:
    """`data` (U, T, ...) lie on the evened form of the axis `time` and of the space, with NaN for a gap."""

    time: Axis
    data: np.ndarray
    fields: list[Denoised]

    @classmethod
    def of(cls, run: Run, space: Space) -> "FieldRun":
        time, data = Axis.through("t", run.t), np.moveaxis(run.values, -1, 0)
        for position, axis in enumerate((time, *space.axes)):
            if axis.positions:
                data = np.array([_moved_to_even_points(field, axis, position) for field in data])
        return cls(time, data, [_denoised(field, (time, *space.axes)) for field in data])

    @property
    def t(self) -> np.ndarray:
        return self.time.evened.points

    @cached_property
    def denoised(self) -> np.ndarray:
        """(T, U, ...)"""
        return np.stack([field.field for field in self.fields], 1)

    @property
    def sigma(self) -> np.ndarray:
        return np.array([field.sigma for field in self.fields])

    @cached_property
    def counts(self) -> np.ndarray:
        """(U,) the samples of each field."""
        return np.isfinite(self.data).reshape(len(self.data), -1).sum(1)

    def residuals(self, frames: np.ndarray, field: int) -> np.ndarray:
        """The samples of one field less the `frames` (T, U, ...)."""
        return (self.data[field] - frames[:, field])[np.isfinite(self.data[field])]

    def squares(self, frames: np.ndarray) -> np.ndarray:
        """(U,) the sum of each field's squared residuals."""
        return np.array([np.square(self.residuals(frames, field)).sum() for field in range(len(self.data))])

    def as_measured(self, frames: np.ndarray, space: Space) -> np.ndarray:
        """`frames` (T, U, ...) as (T, ..., U) at the times and places of the data. A frame with a NaN ends them."""
        is_finite = np.isfinite(frames).reshape(len(frames), -1).all(1)
        if self.time.positions and not is_finite.all():
            last = max(is_finite.argmin() - 1, 0)
            frames = self.time.from_even(frames[np.minimum(np.arange(len(frames)), last)], 0)
            frames[self.time.points > self.t[last]] = np.nan
        else:
            frames = self.time.from_even(frames, 0)
        return np.moveaxis(space.from_even(frames), 1, -1)


def _denoised(data: np.ndarray, axes: Sequence[Axis]) -> Denoised:
    """Where a whole line is empty, as between fixed sensors, a spline bridges it better than the filter does."""
    periodic, guess, bridges = [axis.periodic for axis in axes], data, []
    for position, axis in enumerate(axes):
        has_samples = np.isfinite(np.moveaxis(data, position, 0)).reshape(axis.size, -1).any(1)
        if not has_samples.all():
            bridges.append((axis.evened, position - len(axes), has_samples))
    if not bridges:
        return denoise(data, periodic)

    def bridged(values: np.ndarray, smooth: bool = False) -> np.ndarray:
        for axis, position, has_samples in bridges:
            points = axis.points[has_samples]
            targets = axis.points if axis.periodic else axis.points.clip(points[0], points[-1])
            values = resampled(points, values.compress(has_samples, position), targets, position, axis.period, smooth)
        return values

    for position, axis in enumerate(axes):
        guess = np.apply_along_axis(_filled, position, guess, axis.evened.points)
    denoised = denoise(data, periodic, bridged(guess, smooth=True))
    return replace(denoised, field=bridged(denoised.field), halves=bridged(denoised.halves))


def _moved_to_even_points(values: np.ndarray, axis: Axis, position: int) -> np.ndarray:
    """Samples that meet at one point are averaged, and a point that gets none is a gap."""
    lines = np.moveaxis(values, position, 0)
    nearest = np.rint((axis.points - axis.start) / axis.step).astype(int)
    targets = np.concatenate([axis.start + axis.step * nearest, axis.points])
    filled = np.nan_to_num(np.apply_along_axis(_filled, 0, lines, axis.points))
    there, here = np.split(resampled(axis.points, filled, targets, 0, axis.period, smooth=True), 2)
    sums, counts = np.zeros((2, *lines.shape))
    np.add.at(sums, nearest % axis.size, np.nan_to_num(lines + there - here))
    np.add.at(counts, nearest % axis.size, np.isfinite(lines))
    return np.moveaxis(sums / np.where(counts > 0, counts, np.nan), 0, position)


def _filled(line: np.ndarray, points: np.ndarray) -> np.ndarray:
    """With straight lines across its gaps, unless it is all one gap."""
    seen = np.isfinite(line)
    return np.interp(points, points[seen], line[seen]) if seen.any() else line
