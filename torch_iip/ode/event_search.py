"""Locating the first zero of an event function along the solution, for each sample of a batch and with no graph.

The function is checked at a few points of each step, and the change of sign is then narrowed down on the step's dense
output by the Illinois variant of regula falsi. The steps are explicit until the problem proves stiff.

Reference: Dowell and Jarratt (1971), A modified regula falsi method for computing the root of an equation, BIT 11.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..implicit.errors import IntegrationError, name_samples
from .interpolant import Interpolant
from .options import EXPLICIT
from .solver import SmoothSolver
from .stepper import Stepper

_FAILING = "the steps fail. The solution blows up, or leaves the domain of the function"
_NEVER = "event_fn has not changed sign. Check it, or add a time limit to it"
_NEVER_IN_BUDGET = "event_fn has not changed sign in {} steps. Check it, or raise max_steps"


@dataclass(frozen=True)
class _Step:
    """From the elapsed time `now` to `end`. `coefficients` (degree + 1, batch, size) are in powers of its fraction."""

    now: float
    end: float
    coefficients: Tensor

    @classmethod
    def all_of(cls, dense: Interpolant, like: Tensor) -> Iterator["_Step"]:
        rises = (dense.changes[:, None] * like.new_tensor(dense.weights.T)[..., None]).sum(2)
        for n, coefficients in enumerate(torch.cat([dense.starts[:, None], rises], 1)):
            yield cls(float(dense.mesh[n]), float(dense.mesh[n + 1]), coefficients.reshape(-1, *like.shape))


def _states(coefficients: Tensor, parts: Tensor) -> Tensor:
    """(..., batch, size) at the fractions `parts` (..., batch or 1) of the step."""
    powers = parts.to(coefficients.dtype)[..., None] ** torch.arange(len(coefficients), device=parts.device)
    return (powers[..., None] * coefficients.transpose(0, 1)).sum(-2)


class EventSearch:
    """Steps in the time since `first` (batch,), from the states `start` (batch, size), in the given `direction`.

    A sample stands still once it has had its event. `rate` and `levels` take times (batch,) and states (batch, size).

    Attributes:
        times, states: those of the events, once it is `finished`.
        failure: the error to raise if some sample has no event. `times` then says how far the search came.
    """

    def __init__(
        self,
        rate: Callable[[Tensor, Tensor], Tensor],
        levels: Callable[[Tensor, Tensor], Tensor],
        first: Tensor,
        start: Tensor,
        direction: float,
        solver: SmoothSolver,
    ) -> None:
        self._rate, self._levels, self._first, self._direction = rate, levels, first, direction
        self._solver, self._start = replace(solver, needs_implicit=True), start
        # The error is measured over the whole batch, yet each sample needs an accurate event.
        share = EXPLICIT.tolerance_share if len(start) == 1 else EXPLICIT.cheap_tolerance_share
        settings = solver.settings
        rtol = max(share * settings.rtol, 2 * torch.finfo(start.dtype).eps)
        self._stepper = Stepper(self._pending_rate, rtol, share * settings.atol, first.dtype)
        self._now, self._y, self._steps = 0.0, start, 0
        # The length of the next implicit solve. None while the steps are explicit.
        self._window: float | None = None
        self._checks = first.new_tensor(range(1, EXPLICIT.event_checks + 1))[:, None] / EXPLICIT.event_checks
        self._signs = levels(first, start).sign()
        self._starts_on_surface = (self._signs == 0).any(1)
        self._is_pending = torch.ones(len(start), dtype=torch.bool, device=start.device)
        self._is_all_pending = True
        # For each sample, the step in which it crossed: its start, its length, and the bracket as fractions of it.
        self._brackets = first.new_zeros(4, len(start))
        self._polynomials = start.new_zeros(len(settings.scheme.stages) + 1, *start.shape)
        self._polynomials[0] = start
        self.times, self.states = first, start
        self.failure: IntegrationError | None = None

    def finished(self) -> Self:
        for power in range(EXPLICIT.event_intervals):
            horizon = self._direction * EXPLICIT.event_interval_growth**power
            while self._is_pending.any() and self._now != horizon and not self.failure:
                self._advance(horizon)
        if not self.failure:
            self._give_up(self._is_pending, _NEVER)
        if not self.failure:
            self._narrow()
        return self

    def _advance(self, horizon: float) -> None:
        """Toward the `horizon`, until a sample has its event or the steps give out."""
        before = self._now
        steps = self._explicit_steps(horizon) if self._window is None else self._implicit_steps(horizon)
        for step, last in steps:
            if step.now == 0:
                self._leave_surface(step)
            self._now, self._y, self._steps = step.end, last, self._steps + 1
            if self._crosses(step, last):
                return
            if self._steps >= self._solver.settings.max_steps:
                self._give_up(self._is_pending, _NEVER_IN_BUDGET.format(self._steps))
                return
        if self._now == before:
            speeds = self._pending_rate(self._first.new_tensor(before), self._y).abs().amax(1).nan_to_num(torch.inf)
            self._give_up(self._is_pending & (speeds == speeds.max()), _FAILING)

    def _explicit_steps(self, horizon: float) -> Iterator[tuple[_Step, Tensor]]:
        rate = self._pending_rate(self._first.new_tensor(self._now), self._y)
        self._stepper.attempts, stiff_steps = 0, 0
        for step in self._stepper.steps(self._y, rate, [self._now, horizon], self._solver.settings.max_steps):
            if abs(step.h) < EXPLICIT.event_shortest_step * abs(step.now):
                return
            yield _Step(step.now, step.end, step.polynomial()), step.points[-1]
            if self._steps > EXPLICIT.min_attempts and step.is_stiff():
                stiff_steps += 1
                if stiff_steps == EXPLICIT.event_stiff_steps:
                    self._window = abs(step.end)
                    return

    def _implicit_steps(self, horizon: float) -> Iterator[tuple[_Step, Tensor]]:
        """The solution may fail past the event, so a window that fails is solved again up to just before that."""
        assert self._window is not None
        end = self._now + self._direction * self._window
        end = min(end, horizon, key=abs)
        for _ in range(2):
            try:
                dense = self._solver.interpolant(self._pending_rate, self._y, self._first.new_tensor([self._now, end]))
            except IntegrationError as error:
                end = self._now + EXPLICIT.safety * ((error.time or self._now) - self._now)
                if abs(end - self._now) <= self._stepper.rtol * abs(end):
                    return
                continue
            self._window *= EXPLICIT.event_interval_growth
            yield from ((step, step.coefficients.sum(0)) for step in _Step.all_of(dense, self._y))
            return

    def _pending_rate(self, elapsed: Tensor, y: Tensor) -> Tensor:
        rate = self._rate(self._first + elapsed, y)
        return rate if self._is_all_pending else torch.where(self._is_pending[:, None], rate, 0)

    def _levels_in(self, step: _Step, part: float) -> Tensor:
        states = _states(step.coefficients, self._first.new_tensor([part]))
        return self._levels(self._first + (step.now + part * (step.end - step.now)), states)

    def _leave_surface(self, step: _Step) -> None:
        """A level that starts at zero, or within rounding of it, takes the sign that it has just afterward."""
        part = EXPLICIT.event_roundings * torch.finfo(self._y.dtype).eps
        signs = self._levels_in(step, part).sign()
        while (signs == 0).any() and (part := part * EXPLICIT.event_interval_growth) < 1:
            signs = torch.where(signs == 0, self._levels_in(step, part).sign(), signs)
        self._starts_on_surface |= (signs != self._signs).any(1)
        self._signs = signs

    def _crosses(self, step: _Step, last: Tensor) -> bool:
        """Record the brackets of the samples whose event lies in this step, and return whether there are any."""
        checks, h = EXPLICIT.event_checks, step.end - step.now
        times, states = self._first + (step.now + h * self._checks), _states(step.coefficients, self._checks[:-1])
        levels = torch.stack([self._levels(t, y) for t, y in zip(times, [*states, last], strict=True)])
        is_past = ((levels * self._signs).amin(2) <= 0) & self._is_pending
        if not is_past.any():
            return False
        crossed, check = is_past.any(0), is_past.int().argmax(0).to(self._first.dtype)
        brackets = torch.stack(
            [torch.full_like(check, step.now), torch.full_like(check, h), check / checks, (check + 1) / checks]
        )
        self._brackets[:, crossed] = brackets[:, crossed]
        self._polynomials[: len(step.coefficients), crossed] = step.coefficients[:, crossed]
        self._is_pending, self._is_all_pending = self._is_pending & ~crossed, False
        return True

    def _give_up(self, samples: Tensor, cause: str) -> None:
        """For a sample that started on the event's surface, the start is then the only event."""
        failed = samples & ~self._starts_on_surface
        if failed.any():
            self.times = self._first + self._now
            time, indices = self.times[failed][0].item(), tuple(failed.nonzero().flatten().tolist())
            message = f"odeint_event failed{name_samples(failed)}: at t = {time:.6g}, {cause}."
            self.failure = IntegrationError(message, time, indices)
        self._is_pending, self._is_all_pending = self._is_pending & ~samples, False
        self._y = torch.where(samples[:, None], self._start, self._y)

    def _narrow(self) -> None:
        """Each event is the end of its bracket at which the sign has changed."""
        now, h, low, high = self._brackets

        def margin(parts: Tensor) -> Tensor:
            levels = self._levels(self._first + (now + parts * h), _states(self._polynomials, parts))
            return (levels * self._signs).amin(1).to(parts.dtype)

        resolution = torch.finfo(self._y.dtype).eps
        at_low, at_high, was_past = margin(low), margin(high), None
        for _ in range(EXPLICIT.event_iterations):
            is_open = (high - low > resolution) & (at_high != 0)
            if not is_open.any():
                break
            share = at_low / (at_low - at_high)
            # Bisection serves where the low end is the start on the surface, and so is no nearer to the event.
            middle = torch.lerp(low, high, torch.where((at_low > 0) & (share < 1), share, 0.5))
            middle = middle.clamp(low + resolution / 2, high - resolution / 2)
            value = margin(middle)
            is_past = value <= 0
            # An end that is kept twice in a row counts half, which moves the next point toward it.
            weight = 1.0 if was_past is None else torch.where(is_past == was_past, 0.5, 1.0)
            moves_high, moves_low, was_past = is_open & is_past, is_open & ~is_past, is_past
            high, at_high = torch.where(moves_high, middle, high), torch.where(moves_high, value, weight * at_high)
            low, at_low = torch.where(moves_low, middle, low), torch.where(moves_low, value, weight * at_low)
        self.times, self.states = self._first + (now + high * h), _states(self._polynomials, high)
