"""Adaptive steps of Dormand and Prince's pair in plain torch, so that autograd records every call of f."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .dormand_prince import DENSE, ERROR, NODES, STAGES

# Python's own numbers are quicker in torch's calls.
_ROWS, _ERROR = [row[:i].tolist() for i, row in enumerate(STAGES) if i], ERROR.tolist()
STABILITY_LIMIT = 3.0  # Of h * |df/du|, a little inside the scheme's own.
# However large the state, no entry's error counts for less than this share of itself.
LEAST_WEIGHT = 1 / 30
# The budget of steps is spread over the span, but so many of them may go on a slow start.
HEAD_START = 2000

Rate = Callable[[Tensor, Tensor], Tensor]


class Step(NamedTuple):
    now: float
    end: float
    points: list[Tensor]  # The seven states,
    slopes: list[Tensor]  # and f at each.

    @property
    def h(self) -> float:
        return self.end - self.now

    def at(self, parts: Tensor) -> Tensor:
        """The states (T, ...) at these `parts` (T,) of the way through it."""
        weights = self.h * torch.linalg.vander(parts, N=5)[:, 1:] @ parts.new_tensor(DENSE.T)
        start = self.points[0].reshape(1, -1).repeat(len(parts), 1)
        # A product made in place keeps its precision under autocast.
        states = start.addmm_(weights.to(start.dtype), torch.stack(self.slopes).reshape(7, -1))
        return states.reshape(len(parts), *self.points[0].shape)

    def miss(self) -> Tensor:
        """The embedded estimate of its error."""
        return _sum(self.slopes[0] * (self.h * _ERROR[0]), self.slopes[1:], _ERROR[1:], self.h)

    def is_stiff(self) -> bool:
        """The last two points have one time, so their slopes differ by df/du times their distance."""
        with torch.no_grad():
            change, distance = (pair[-1].dist(pair[-2]).item() for pair in (self.slopes, self.points))
        return abs(self.h) * change > STABILITY_LIMIT * distance


@dataclass
class Stepper:
    """Steps of du/dt = f(t, u) whose errors, in the root mean square, stay under `atol + rtol * |u|`.

    Attributes:
        judge: from a step and its error in tolerances, the error by which it is kept or shortened.
        is_one_sided: whether f may jump at a stop, so that each side takes its own value.
        attempts: how many steps were tried so far.
    """

    f: Rate
    rtol: float
    atol: float
    time_dtype: torch.dtype
    judge: Callable[[Step, float], float] = lambda _, error: error
    is_one_sided: bool = False
    attempts: int = 0

    def steps(self, u: Tensor, slope: Tensor, stops: Sequence[float], budget: int) -> Iterator[Step]:
        """From `u` at the first of the `stops`, ending a step at each. It stops short if `budget` would not do."""
        now, span, following = stops[0], stops[-1] - stops[0], 1
        size, speed = (torch.linalg.vector_norm(x.detach()).item() for x in (u, slope))
        wanted = span / max((speed / size if size else 0.0) * abs(span) * (100 * self.rtol) ** -0.2, 2)
        peak, was_refused = 0.0, False
        while self.attempts < len(stops) + min(budget / 4, HEAD_START) + budget * (now - stops[0]) / span:
            rest, self.attempts = stops[following] - now, self.attempts + 1
            # The last two steps share what is left.
            end = stops[following] if abs(rest) < 1.1 * abs(wanted) else now + min(wanted, rest / 2, key=abs)
            if not abs(end - now) > 0:
                return
            if self.is_one_sided and now == stops[following - 1]:
                slope = self._first_slope(now, end, u)
            step = self._step(now, end, u, slope)
            error, largest = self._error(step, peak)
            error = self.judge(step, error) if error <= 1 else error
            if error <= 1:
                yield step
                if (following := following + (end == stops[following])) == len(stops):
                    return
                now, u, slope, peak = end, step.points[-1], step.slopes[-1], largest
            factor = min(max(0.9 * max(error, 1e-10) ** -0.2, 0.2), 1 if was_refused else 10)
            is_cut_short = error <= 1 and factor > 1 and abs(step.h * factor) < abs(wanted)
            wanted, was_refused = wanted if is_cut_short else step.h * factor, error > 1

    def retaken(self, step: Step, u: Tensor) -> Step:
        """The same step from another state."""
        return self._step(step.now, step.end, u, self._first_slope(step.now, step.end, u))

    def _first_slope(self, now: float, end: float, u: Tensor) -> Tensor:
        start, later = torch.tensor([now, end], dtype=self.time_dtype, device=u.device)
        return self.f(start.nextafter(later) if self.is_one_sided else start, u)

    def _step(self, now: float, end: float, u: Tensor, slope: Tensor) -> Step:
        h, points, slopes = end - now, [u], [slope]
        times = torch.tensor(np.append(now + h * NODES[1:-2], [end, end]), dtype=self.time_dtype, device=u.device)
        if self.is_one_sided:
            times[-2:] = times[-2:].nextafter(times[0])
        for time, weights in zip(times.unbind(), _ROWS, strict=True):
            points.append(_sum(u, slopes, weights, h))
            slopes.append(self.f(time, points[-1]))
        return Step(now, end, points, slopes)

    @torch.no_grad()
    def _error(self, step: Step, peak: float) -> tuple[float, float]:
        """In tolerances, and infinite if the step is not finite. Also the largest entry of any state so far."""
        sizes = torch.maximum(step.points[0].abs(), step.points[-1].abs())
        if not (largest := sizes.max().item()) < math.inf:
            return math.inf, peak
        # A state that is small as a whole must not pass for zero, or the steps would grow until they are unstable.
        atol = min(self.atol, 10 * self.rtol * max(peak, largest) + torch.finfo(sizes.dtype).tiny)
        miss = step.miss().div_(sizes.mul_(self.rtol).add_(atol))
        error = torch.linalg.vector_norm(miss).item() / math.sqrt(miss.numel())
        if miss.numel() * LEAST_WEIGHT**2 > 1:
            error = max(error, LEAST_WEIGHT * miss.abs_().max().item())
        return error if error < math.inf else math.inf, max(peak, largest)


def _sum(start: Tensor, slopes: Sequence[Tensor], weights: Sequence[float], h: float) -> Tensor:
    """A chain of additions, of which autograd keeps nothing."""
    for slope, weight in zip(slopes, weights, strict=True):
        start = start.add(slope, alpha=h * weight) if weight else start
    return start
