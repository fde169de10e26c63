"""One run of a model with events, delays or algebraic states, integrated in plain torch.

The integration stops at each entry of the agenda, and starts afresh after it. The time of a stop ends one segment and
begins the next. The integrator is differentiable in both ends, so autograd finds the gradient in that time with no
further work. With delays, no piece is longer than the shortest, which is the method of steps (Bellen and Zennaro 2003,
"Numerical Methods for Delay Differential Equations", Oxford).
"""

import itertools
import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, NumericalError
from ..models.doses import DOSE_DURATION, DOSE_RATE, Dose, SteadyState, infusion_time
from ..ode.moving_times import carried, may_move
from ..ode.structure import Route
from .agenda import Arrival, Entry, Infusion, Phase, Reset, RunAgenda, SteadyDosing, Switch
from .delays import DelayedSwitches
from .fixed_point import fixed_point
from .history import NODES, Piece, PiecewiseHistory
from .options import PIECEWISE
from .segment import Bound, Clock, Limits, Past, Segment, between
from .tensors import changes_of
from .triggers import Crossings, Firings


class HybridRun:
    """From the states `u0` (..., U) over the rising times `t` (T,). With triggers, `u0` is a single sample.

    Attributes:
        agenda: the caller fills it, and then calls `catch_up` and `solution`.
        lags: the value of each lag of a delay.
        infusions: those that are under way.
    """

    def __init__(self, bound: Bound, u0: Tensor, t: Tensor, route: Route) -> None:
        self._bound, self._system, self._route = bound, bound.model.system, route
        self._t, self._times = t, t.tolist()
        self._span = self._times[-1] - self._times[0]
        self._tick = same_time(u0.dtype, self._times)
        # The time of the latest stop. What happens there may have that time with several gradients, and is at `_now`.
        self._stop, self._now = self._times[0], t[0]
        self._u = self._first = Segment(bound.undelayed()).consistent(t[0], u0)
        self._samples: list[Tensor] = []
        self._sampled = 0
        self._firings = Firings(self._system, self._span)
        self.agenda, self.infusions = RunAgenda(), list[Infusion]()
        self.lags = {node.args[1]: bound.fixed(node.args[1], t) for node in self._system.delays}
        self._delays = DelayedSwitches(self._system, self.lags, self._span, self._tick)
        self._history = PiecewiseHistory(self._first, t[0])
        self._piece_length = self._span

    @property
    def needs_pieces(self) -> bool:
        """Whether the solution must be known between the times that were asked for."""
        return bool(self._firings.tests) or self._delays.shortest < math.inf

    def set_off(self, index: int, time: Tensor, dose: Dose | None, place: int, is_repeat: bool = False) -> None:
        """Put on the agenda a jump from this `place` in the schedule. A dose with no row at its time is early."""
        values = self._dose_values(dose) if dose else {}
        lag = self._lag(index, values | self._bound.model.input_values(time, self._u))
        phase = Phase.EARLY if dose and (is_repeat or lag > self._tick) else Phase.LATE
        self.agenda.add(Arrival(time + lag, phase, index, values, place if dose else None))

    def catch_up(self) -> None:
        """Of what came before the first time, keep only what is still under way."""
        while (entry := self.agenda.next) and entry.time < self._stop - self._tick:
            entry = self.agenda.due(entry.time.item())[0]
            self.agenda.take(entry)
            match entry:
                case Arrival():
                    values = self._bound.model.values(entry.time, self._u, self._bound.constants)
                    self._arrive(entry, values)
                case Infusion():
                    self.infusions.remove(entry)
                case Reset() | SteadyDosing():
                    self._restart_doses(entry)

    def solution(self) -> Tensor:
        """(T, ..., U)"""
        self._hand_on()
        while True:
            self._act_on_what_is_due()
            if self._sampled == len(self._times):
                return torch.cat(self._samples)
            entry = self.agenda.next
            until = entry.time if entry and entry.time < self._times[-1] else self._t[-1]
            if self.needs_pieces:
                self._advance_by_pieces(until)
            else:
                self._advance(until)
            self._stop = self._now.item()

    def _advance(self, until: Tensor) -> None:
        inner = self._t[self._sampled : self._samples_before(until.item() - self._tick)]
        u = self._solved(self._segment(until.item()), torch.cat([self._now[None], inner, until[None]]))
        self._keep(u[1:-1])
        self._now, self._u = until, u[-1]

    def _advance_by_pieces(self, until: Tensor) -> None:
        """As far as `until`, or to the first time before it at which a trigger's test turns."""
        # What has kept the pieces short may have ended with the last segment.
        self._piece_length = min(2 * self._piece_length, self._span)
        while self._now is not until:
            segment, piece, end = self._next_piece(until)
            self._history.append(piece)
            turn = Crossings(self._firings.tests, self._firings.holds, segment, piece).first(end.item())
            self._now = end if turn is None else turn
            inner = self._t[self._sampled : self._samples_before(min(self._now.item(), until.item() - self._tick))]
            if len(inner):
                self._keep(segment.consistent(inner, piece(inner)))
            self._u = piece(self._now)
            if turn is not None:
                return

    def _next_piece(self, until: Tensor) -> tuple[Segment, Piece, Tensor]:
        """The longest toward `until` that is accurate, with its segment and its end."""
        now, route = self._now, self._route
        remaining, shortest = (until - now).item(), PIECEWISE.shortest_piece * self._span
        while True:
            count = math.ceil((remaining - self._tick) / min(self._piece_length, self._delays.shortest))
            end = until if count <= 1 else now.detach() + remaining / count
            length, segment = (end - now).item(), self._segment(end.item())
            try:
                piece = Piece.through(now, end - now, self._solved(segment, now + (end - now) * now.new_tensor(NODES)))
                if length < shortest or piece.is_accurate(route.rtol, route.atol):
                    self._piece_length = max(self._piece_length, PIECEWISE.piece_growth * length)
                    return segment, piece, end
            except NumericalError:
                # A trigger may be there to keep the solution from the very place where it has failed.
                if length < shortest or not self._firings.tests:
                    raise
            self._piece_length = length / 2

    def _solved(self, segment: Segment, t: Tensor) -> Tensor:
        """(T, ..., U) from the present states, at the rising times `t` (T,) within one segment."""
        if t[-1] - t[0] < PIECEWISE.unresolved_ticks * same_time(t.dtype, self._times):
            elapsed = (t - t[0]).to(self._u.dtype).reshape(-1, *[1] * self._u.ndim)
            return self._u + elapsed * segment(t[0], self._u)
        u = self._route(segment, self._u, t)
        if (self.needs_pieces or self._system.algebraic) and not u.isfinite().all():
            raise NumericalError(
                f"The solution fails after t = {t[0].item():.6g}. With a delay, a trigger or an algebraic state, that "
                "ends the whole batch."
            )
        if not self._system.algebraic:
            return u
        projected, route = segment.consistent(t, u), self._route
        leeway = PIECEWISE.largest_drift * (route.atol + route.rtol * u.detach().abs().amax(0))
        if ((projected - u).abs() > leeway).any():
            raise NumericalError(
                f"An algebraic state leaves its root between t = {t[0].item():.6g} and {t[-1].item():.6g}. Its "
                "equation jumps or turns singular there. Write a jump of a state for that change."
            )
        return projected

    def _segment(self, end: float) -> Segment:
        """From the present time to `end`."""
        start = self._now.item()
        margin = min(2 * self._tick, (end - start) / 2)
        return self._within(between(start + margin, end - margin))

    def _at_stop(self) -> Segment:
        """Just after the present stop, but just before it for each clock whose switch is still to be taken."""
        before, after = self._stop - 2 * self._tick, self._stop + 2 * self._tick
        waiting = {entry.clock for entry in self._due() if isinstance(entry, Switch)}
        return self._within(lambda clock: (before, before) if clock in waiting else (after, after))

    def _within(self, limits: Limits) -> Segment:
        inflow = torch.stack([infusion.rate for infusion in self.infusions]).sum(0) if self.infusions else None
        return Segment(self._bound, limits, inflow, Past(self._history, self.lags))

    def _due(self) -> list[Entry]:
        return self.agenda.due(self._stop + self._tick)

    def _samples_before(self, time: float) -> int:
        return max(bisect_left(self._times, time), self._sampled)

    def _keep(self, samples: Tensor) -> None:
        self._samples.append(samples)
        self._sampled += len(samples)

    def _act_on_what_is_due(self) -> None:
        is_settled = False
        while self._sampled < len(self._times):
            due = self._due()
            if due and isinstance(due[0], Switch):
                self._act(due[0])
                is_settled = False
            elif not is_settled:
                self._u, is_settled = self._at_stop().consistent(self._now, self._u), True
                self._test_triggers()
            elif due and due[0].phase < Phase.LATE:
                self._act(self._most_urgent(due))
                is_settled = False
            elif self._times[self._sampled] <= self._stop + self._tick:
                self._move_to(self._t[self._sampled])
                self._keep(self._u[None])
            elif due:
                self._act(due[0])
                is_settled = False
            else:
                break

    def _most_urgent(self, due: list[Entry]) -> Entry:
        triggered = [entry for entry in due if isinstance(entry, Arrival) and entry.phase is Phase.TRIGGERED]
        if due[0].phase is not Phase.TRIGGERED or len(triggered) == 1:
            return due[0]
        values = self._values()
        return max(triggered, key=lambda entry: self._firings.priority(entry.index, values, self._u))

    def _act(self, entry: Entry) -> None:
        self._move_to(entry.time)
        self.agenda.take(entry)
        match entry:
            case Infusion():
                self.infusions.remove(entry)
            case Arrival():
                self._u = self._u + self._arrive(entry, self._values())
            case Reset():
                self._u = self._first
                self._restart_doses(entry)
            case SteadyDosing():
                kept = self._u - self._first if entry.dose.steady_state is SteadyState.ADDS else 0.0
                self._u = kept + self._steady_state(entry.dose)
                self._restart_doses(entry)
        self._hand_on(entry if isinstance(entry, Switch) else None)

    def _hand_on(self, switch: Switch | None = None) -> None:
        for echo in self._delays.echoes(self._now, switch):
            self.agenda.add(echo)

    def _move_to(self, time: Tensor) -> None:
        """To a time that has the present value but may have other derivatives."""
        if time is not self._now and (may_move(time) or may_move(self._now)):
            step = time - self._now
            self._u = carried(self._at_stop(), self._now, self._u, step - step.detach())
        self._now = time

    def _values(self) -> dict[str, Any]:
        return self._at_stop().values(self._now, self._u)

    def _dose_values(self, dose: Dose) -> dict[str, Tensor]:
        names, values = (*self._system.dose_columns, DOSE_RATE, DOSE_DURATION), (*dose.values, dose.rate, dose.duration)
        return dict(zip(names, self._t.new_tensor(values), strict=True))

    def _lag(self, index: int, values: Mapping[str, Any]) -> Tensor:
        formula = self._system.jumps[index].lag
        if not (lag := self._bound.fixed(formula, self._t, values)) >= 0:
            raise InputError(f"The lag {formula} is {lag.item():g}. A jump cannot act before it is set off.")
        return lag

    def _effect(self, index: int, values: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
        """What a jump adds to the states (..., U), and over how long a time."""
        jump = self._system.jumps[index]
        amounts = changes_of(jump, self._system.states, values, self._u)
        return amounts, self._bound.fixed(infusion_time(jump), self._t, values)

    def _arrive(self, arrival: Arrival, values: Mapping[str, Any]) -> Tensor:
        """Start the jump if it is an infusion. Returns what it adds to the states at once."""
        amounts, duration = self._effect(arrival.index, {**values, **arrival.values})
        if not duration > 0:
            return amounts
        self._infuse(amounts / duration.to(amounts.dtype), arrival.time + duration)
        return torch.zeros_like(amounts)

    def _infuse(self, rate: Tensor, until: Tensor) -> None:
        self.infusions.append(Infusion(until, Phase.EARLY, rate))
        self.agenda.add(self.infusions[-1])

    def _test_triggers(self) -> None:
        if not self._firings.tests:
            return
        values = self._values()
        fired, lapsed = self._firings.retested(values, self._u, self._stop)
        if lapsed:
            self.agenda.cancel(lambda entry: isinstance(entry, Arrival) and entry.index in lapsed)
        for index, remembered in fired.items():
            self.agenda.add(Arrival(self._now + self._lag(index, values), Phase.TRIGGERED, index, remembered, place=-1))

    def _restart_doses(self, row: Reset | SteadyDosing) -> None:
        """Cancel what came before the row, unless it adds to that. A steady state leaves doses of its own pending."""
        if isinstance(row, Reset) or row.dose.steady_state is SteadyState.REPLACES:
            self.infusions.clear()
            self.agenda.cancel(lambda entry: entry.is_cancelled_by(row.place))
        if isinstance(row, SteadyDosing) and row.dose.interval > 0:
            self._leave_pending(row.time, row.dose, row.place)

    def _leave_pending(self, time: Tensor, dose: Dose, place: int) -> None:
        """What is not yet over at `time`, of the doses that were given one, two and more intervals before it."""
        row = self._dose_values(dose)
        values = self._bound.model.values(time, self._u, self._bound.constants) | row
        for index in self._jumps_by_amount:
            lag, (_, duration) = self._lag(index, values), self._effect(index, values)
            for count in itertools.count(1):
                arrival = Arrival(time - count * dose.interval + lag, Phase.EARLY, index, row, place)
                if arrival.time > time + self._tick:
                    self.agenda.add(arrival)
                elif arrival.time + duration > time + self._tick:
                    self._arrive(arrival, values)
                else:
                    break

    @property
    def _jumps_by_amount(self) -> list[int]:
        return [index for index, jump in enumerate(self._system.jumps) if jump.absorbed is not None]

    def _steady_state(self, dose: Dose) -> Tensor:
        """The states just before a dose that has been given every `interval`, or at a constant rate, for ever."""
        if self.needs_pieces or self.lags:
            raise InputError(
                "In torch, a model with a delay or a trigger cannot take a dose at steady state. Give the doses before "
                "it as rows of the table, or as additional doses."
            )
        values = self._values() | self._dose_values(dose)
        bound = self._bound.with_inputs_held(values)
        # Any length will do for the cycle of a constant infusion.
        t = self._now + self._t.new_tensor([0.0, dose.interval or self._span])

        def cycle(u: Tensor) -> Tensor:
            run = HybridRun(bound, u, t, self._route)
            for time in self._system.switching_times:
                run.agenda.add(Switch(bound.fixed(time, t), Phase.SWITCH, Clock.FORMULAS))
            run.catch_up()
            if dose.interval > 0:
                run._leave_pending(t[0], dose, 0)
            for index in self._jumps_by_amount:
                if dose.interval > 0:
                    run.set_off(index, t[0], dose, 0)
                else:
                    amounts, duration = run._effect(index, values)
                    run._infuse(amounts / duration.to(u.dtype), t.new_tensor(math.inf))
            return run.solution()[-1]

        return fixed_point(cycle, self._first, self._route.rtol, self._route.atol)


def same_time(dtype: torch.dtype, times: Sequence[float]) -> float:
    """Times that are closer than this count as the same, on a clock that shows these `times` in that dtype."""
    return PIECEWISE.same_time_ulps * torch.finfo(dtype).eps * max(map(abs, times))
