"""Adaptive steps of Dormand and Prince's pair in plain torch, so that autograd records every call of f.

The step size follows the elementary controller, h * safety * error^(-1/5). Stiffness is detected from the last two
stages, which share one time.

References:
    Dormand and Prince (1980), A family of embedded Runge-Kutta formulae, J. Comput. Appl. Math. 6.
    Hairer, Norsett and Wanner (1993), Solving Ordinary Differential Equations I, section II.4, for the controller.
    Hairer and Wanner (1996), Solving Ordinary Differential Equations II, section IV.2, for the test of stiffness.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .dormand_prince import DENSE, ERROR, NODES, STAGES
from .options import EXPLICIT

# Python's own numbers are quicker in torch's calls.
_ROWS, _ERROR = [row[:i].tolist() for i, row in enumerate(STAGES) if i], ERROR.tolist()
_INNER = NODES[1:-2].tolist()
# The error estimate grows as h**5. An error of zero is raised to the floor, so that it has a finite power.
_STEP_EXPONENT = -1 / 5
_ERROR_FLOOR = 1e-10

Rate = Callable[[Tensor, Tensor], Tensor]


class ExplicitStep(NamedTuple):
    """One step from the time `now` to `end`, with the times and the states of its seven stages, and f at each."""

    now: float
    end: float
    times: Sequence[Tensor]
    points: list[Tensor]
    rates: list[Tensor]

    @property
    def h(self) -> float:
        return self.end - self.now

    def at(self, parts: np.ndarray) -> Tensor:
        """The dense output: the states (T, ...) at the fractions `parts` (T,) of the step."""
        weights = self.h * np.vander(parts, 5, increasing=True)[:, 1:] @ DENSE.T
        start = self.points[0].reshape(1, -1).repeat(len(parts), 1)
        # A product made in place keeps its precision under autocast.
        states = start.addmm_(start.new_tensor(weights), torch.stack(self.rates).reshape(7, -1))
        return states.reshape(len(parts), *self.points[0].shape)

    def polynomial(self) -> Tensor:
        """The coefficients (5, ...) of the dense output, in the powers of the fraction of the step."""
        start = self.points[0].reshape(1, -1)
        rises = start.new_zeros(4, start.shape[1])
        rises.addmm_(start.new_tensor(self.h * DENSE.T), torch.stack(self.rates).reshape(7, -1))
        return torch.cat([start, rises]).reshape(5, *self.points[0].shape)

    def error_estimate(self) -> Tensor:
        """The difference between the two formulas of the embedded pair."""
        return _sum(self.rates[0] * (self.h * _ERROR[0]), self.rates[1:], _ERROR[1:], self.h)

    def is_stiff(self) -> bool:
        """The last two points have one time, so their rates differ by df/du times their distance."""
        with torch.no_grad():
            change, distance = (pair[-1].dist(pair[-2]).item() for pair in (self.rates, self.points))
        return abs(self.h) * change > EXPLICIT.stability_limit * distance


@dataclass
class Stepper:
    """Steps of du/dt = f(t, u) whose errors, in the root mean square, stay under `atol + rtol * |u|`.

    Attributes:
        adjust_error: maps a step that would be accepted, and its error in tolerances, to the error that decides.
        is_one_sided: whether f may jump at a stop, so that each side takes its own value.
        attempts: how many steps were tried so far.
        last_error: the error of the latest step's states, in tolerances.
    """

    f: Rate
    rtol: float
    atol: float
    time_dtype: torch.dtype
    adjust_error: Callable[[ExplicitStep, float], float] = lambda _, error: error
    is_one_sided: bool = False
    attempts: int = 0
    last_error: float = 0.0

    def steps(self, u: Tensor, rate: Tensor, stops: Sequence[float], budget: int) -> Iterator[ExplicitStep]:
        """From `u` at the first of the `stops`, ending a step at each. It stops short if `budget` would not do."""
        now, span, following = stops[0], stops[-1] - stops[0], 1
        wanted = self.first_length(u, rate, span)
        early_attempts = min(EXPLICIT.early_share * budget, EXPLICIT.max_early_attempts)
        peak, was_rejected, time = 0.0, False, torch.tensor(now, dtype=self.time_dtype, device=u.device)
        while self.attempts < len(stops) + early_attempts + budget * (now - stops[0]) / span:
            self.attempts += 1
            remaining = stops[following] - now
            if abs(remaining) < EXPLICIT.max_stretch * abs(wanted):
                end = stops[following]
            else:
                end = now + min(wanted, remaining / 2, key=abs)  # The last two steps share what is left.
            if not abs(end - now) > 0:
                return
            if self.is_one_sided and now == stops[following - 1]:
                time = self._first_time(now, end, u)
                rate = self.f(time, u)
            step = self._step(now, end, time, u, rate)
            error, largest = self._error(step, peak)
            self.last_error = error
            if error <= 1:
                error = self.adjust_error(step, error)
            if error <= 1:
                yield step
                if end == stops[following]:
                    following += 1
                if following == len(stops):
                    return
                now, time, u, rate, peak = end, step.times[-1], step.points[-1], step.rates[-1], largest
            factor = max(EXPLICIT.safety * max(error, _ERROR_FLOOR) ** _STEP_EXPONENT, EXPLICIT.min_factor)
            factor = min(factor, 1 if was_rejected else EXPLICIT.max_factor)
            # A step that was shortened only to reach a stop says nothing against the length that was wanted.
            is_cut_short = error <= 1 and factor > 1 and abs(step.h * factor) < abs(wanted)
            if not is_cut_short:
                wanted = step.h * factor
            was_rejected = error > 1

    def retaken(self, step: ExplicitStep, u: Tensor) -> ExplicitStep:
        """The same step from another state."""
        return self._step(step.now, step.end, step.times[0], u, self.f(step.times[0], u))

    def first_length(self, u: Tensor, rate: Tensor, span: float) -> float:
        """The signed length of the first step, from the time scale |u| / |f|. It is at most half the span."""
        size, speed = (torch.linalg.vector_norm(x.detach()).item() for x in (u, rate))
        relative_speed = speed / size if size else 0.0
        steps = relative_speed * abs(span) * (EXPLICIT.first_step_scale * self.rtol) ** _STEP_EXPONENT
        return span / max(steps, 2)

    def _first_time(self, now: float, end: float, u: Tensor) -> Tensor:
        start, later = torch.tensor([now, end], dtype=self.time_dtype, device=u.device)
        return start.nextafter(later)

    def _step(self, now: float, end: float, time: Tensor, u: Tensor, rate: Tensor) -> ExplicitStep:
        """`rate` is f at the `time` and the state `u`."""
        h, points, rates = end - now, [u], [rate]
        clock = torch.tensor([*(now + h * node for node in _INNER), end, end], dtype=self.time_dtype, device=u.device)
        if self.is_one_sided:
            clock[-2:] = clock[-2:].nextafter(clock[0])
        times = clock.unbind()
        for later, weights in zip(times, _ROWS, strict=True):
            points.append(_sum(u, rates, weights, h))
            rates.append(self.f(later, points[-1]))
        return ExplicitStep(now, end, (time, *times), points, rates)

    @torch.no_grad()
    def _error(self, step: ExplicitStep, peak: float) -> tuple[float, float]:
        """In tolerances, and infinite if the step is not finite. Also the largest entry of any state so far."""
        sizes = torch.maximum(step.points[0].abs(), step.points[-1].abs())
        if not (largest := sizes.max().item()) < math.inf:
            return math.inf, peak
        atol = min(self.atol, EXPLICIT.atol_cap * self.rtol * max(peak, largest) + torch.finfo(sizes.dtype).tiny)
        scaled = step.error_estimate().div_(sizes.mul_(self.rtol).add_(atol))
        error = torch.linalg.vector_norm(scaled).item() / math.sqrt(scaled.numel())
        if scaled.numel() * EXPLICIT.min_entry_weight**2 > 1:
            error = max(error, EXPLICIT.min_entry_weight * scaled.abs_().max().item())
        return error if error < math.inf else math.inf, max(peak, largest)


def _sum(start: Tensor, rates: Sequence[Tensor], weights: Sequence[float], h: float) -> Tensor:
    """A chain of additions, of which autograd keeps nothing."""
    for rate, weight in zip(rates, weights, strict=True):
        if weight:
            start = start.add(rate, alpha=h * weight)
    return start
