"""What one event of the agenda does to the states and to their sensitivities.

If an event comes later, the states follow their old rates for longer, and their new ones for less. So the sensitivities
gain the old rates times the shift, pass through the jump, and lose the new rates times the shift (Galan, Feehery and
Barton, 1999, "Parametric sensitivity functions for hybrid discrete/continuous systems", Applied Numerical Mathematics
31). That one rule serves for jumps, switches, both ends of an infusion, and discontinuities that arrive after a delay.
"""

import numpy as np

from ..linalg.jit import called_kernel, inner_kernel
from .agenda import (
    FREE,
    INFUSION_END,
    INPUT_ARRIVAL,
    NOTHING,
    SCHEDULED,
    STATE_ARRIVAL,
    SWITCH,
    TRIGGERED,
    add,
    is_waiting,
)
from .algebraic import make_consistent, take_rates
from .event_state import Events, clear, evaluate, is_moved, locate_event
from .history import open_record, shortest_lag
from .progress import NEGATIVE_TIME, NO, UNDEFINED, fail
from .stepping import Extras, copy
from .triggers import check_triggers, load_dose
from .vector_field import VectorField
from .workspace import Workspace

# A discontinuity is followed through this many delays. Each makes it smoother by one derivative, and what is left the
# control of the step size can find by itself.
GENERATIONS = 3
# The rates on either side of a switch are taken this share of its time away from it.
_ONE_SIDED = 64 * float(np.finfo(float).eps)


@inner_kernel
def execute(events: Events, field: VectorField, work: Workspace, extras: Extras, place: int) -> None:
    """Carry out the event in one slot of the agenda, and free the slot."""
    progress, history, slot = extras.progress, extras.history, events.agenda.slots[place]
    kind, index, source, generation = slot["kind"], slot["index"], slot["source"], slot["generation"]
    slot["kind"] = FREE
    copy(events.agenda.shifts[place], events.shift)
    if kind == SWITCH:
        # The correction takes in the whole change of the rates at this time, so it is made only once.
        if progress["switched_at"] == progress["now"]:
            return
        progress["switched_at"] = progress["now"]
        look_to_side(field, work, progress["now"], -1.0)
        if len(extras.algebraic):
            make_consistent(field, work, extras)
    locate_event(events, field, work, extras)
    if kind == SWITCH:
        look_to_side(field, work, progress["now"], 1.0)
    elif kind == INFUSION_END:
        renew_inflow(events, extras)
    elif kind in (TRIGGERED, SCHEDULED):
        if not _jump(events, work, extras, place):
            return
    else:
        history.cursors[index] = source
        if kind == INPUT_ARRIVAL:
            await_input(events, extras, index)
    y, shift = work.y, events.shift
    copy(events.point[1 : 1 + len(y)], y)
    if is_moved(shift):
        if len(extras.algebraic):
            make_consistent(field, work, extras)
        take_rates(field, work, extras, 0.0)
        for i in range(len(y)):
            for c in range(1, len(shift)):
                y[i, c] -= work.time_rates[1 + i] * shift[c]
    conclude_change(events, field, work, extras, generation)


@called_kernel
def conclude_change(events: Events, field: VectorField, work: Workspace, extras: Extras, generation: int) -> None:
    """Draw the consequences of a change to the states or the rates, at a time with the sensitivities `events.shift`.

    The change counts as a discontinuity that has passed through `generation` delays.
    """
    if len(extras.algebraic):
        make_consistent(field, work, extras)
    if shortest_lag(extras.history) < np.inf and generation < GENERATIONS:
        _begin_epoch(events, work, extras, generation)
    if len(events.signs):
        check_triggers(events, field, work, extras)


@inner_kernel
def look_to_side(field: VectorField, work: Workspace, now: float, side: float) -> None:
    """Let the rates see a time just before `now` if `side` is -1, or just after it if `side` is 1."""
    seen = now + side * (_ONE_SIDED * abs(now) + 1e-290) if len(field.switches) else now
    work.segment[1], work.segment[2] = seen, seen


@called_kernel
def await_input(events: Events, extras: Extras, delay: int) -> None:
    """Put on the agenda the time at which a delayed input reaches its next piece."""
    history = extras.history
    piece = history.cursors[delay]
    if piece < len(history.breaks):
        time, shift = history.breaks[piece] + history.lags[delay, 0], history.lags[delay]
        place = add(events.agenda, extras.progress, time, INPUT_ARRIVAL, delay, piece + 1, shift)
        events.agenda.slots[place]["generation"] = GENERATIONS - 1


@called_kernel
def renew_inflow(events: Events, extras: Extras) -> None:
    """Add up the infusions that are running. A running total would keep the rounding errors of those that ended."""
    agenda, inflow = events.agenda, extras.inflow
    for i in range(len(inflow)):
        clear(inflow[i])
    for place in range(agenda.counts[0]):
        if is_waiting(agenda.slots[place]) and agenda.slots[place]["kind"] == INFUSION_END:
            jump = events.code.jumps[agenda.slots[place]["index"]]
            for n in range(jump["change_count"]):
                state = events.code.changes[jump["first_change"] + n]["row"] - 1
                for c in range(inflow.shape[1]):
                    inflow[state, c] += agenda.payloads[place, n, c]


@inner_kernel
def _jump(events: Events, work: Workspace, extras: Extras, place: int) -> bool:
    """Change the states of the point, or start an infusion. Returns whether anything has changed."""
    progress, code, point, amounts = extras.progress, events.code, events.point, events.amounts
    slot = events.agenda.slots[place]
    time, index, entry = slot["time"], slot["index"], slot["source"]
    jump = code.jumps[index]
    load_dose(events, entry)
    for n in range(jump["remembered_count"]):
        row = code.changes[jump["first_remembered"] + n]["row"]
        copy(events.agenda.payloads[place, n], point[row])
        events.table[row] = point[row, 0]
    if evaluate(events, work, jump["only_if"]) == 0:
        return False
    total = 0.0
    for n in range(jump["change_count"]):
        total += evaluate(events, work, code.changes[jump["first_change"] + n]["formula"])
        copy(events.value, amounts[n])
    duration = evaluate(events, work, jump["duration"])
    if duration < 0 or not abs(total + duration) < np.inf:
        fail(progress, NEGATIVE_TIME if duration < 0 else UNDEFINED)
        return False
    is_past = progress["is_starting"] and time < progress["now"]
    if time + duration > time:
        if not is_past or time + duration > progress["now"]:
            _infuse(events, extras, index, time)
        if not is_past:
            return True
    if is_past:  # the first state has it already
        return False
    for n in range(jump["change_count"]):
        change = code.changes[jump["first_change"] + n]
        row, state = change["row"], change["row"] - 1
        if point[row, 0] == 0 and amounts[n, 0] != 0:  # as at the start, a small first amount must be followed
            least = progress["rtol"] * progress["floor"] * abs(amounts[n, 0]) + 1e-290
            work.atol[state] = min(work.atol[state], least)
        for c in range(point.shape[1]):
            point[row, c] = amounts[n, c] if change["sets"] else point[row, c] + amounts[n, c]
        work.size[state] = max(work.size[state], abs(point[row, 0]))
    if jump["is_shown"] and len(events.jump_times) and is_moved(events.shift) and not progress["period"]:
        _note_time(events, progress["outputs_done"], progress["now"])
    return True


@inner_kernel
def _note_time(events: Events, done: int, now: float) -> None:
    """Note the time of a jump beside the outputs on either side of it, the first `done` of which have come before."""
    times = events.jump_times
    copy(events.shift, times[done, 0])
    times[done, 0, 0] = now
    if done and np.isnan(times[done - 1, 1, 0]):
        copy(times[done, 0], times[done - 1, 1])


@inner_kernel
def _infuse(events: Events, extras: Extras, index: int, start: float) -> None:
    """Let `events.amounts` flow in over the duration `events.value`."""
    progress, agenda, duration = extras.progress, events.agenda, events.value
    end = start + duration[0]
    length = end - start  # after rounding, so that the whole amount is given
    is_endless = progress["period"] > 0 and events.entries[progress["steady_entry"]]["interval"] == 0
    place = add(agenda, progress, np.inf if is_endless else end, INFUSION_END, index, NOTHING, events.shift)
    for c in range(1, len(duration)):
        agenda.shifts[place, c] += duration[c]
    for n in range(events.code.jumps[index]["change_count"]):
        rate = agenda.payloads[place, n, 0] = events.amounts[n, 0] / length
        for c in range(1, len(duration)):
            agenda.payloads[place, n, c] = (events.amounts[n, c] - rate * duration[c]) / length
    renew_inflow(events, extras)


@inner_kernel
def _begin_epoch(events: Events, work: Workspace, extras: Extras, generation: int) -> None:
    """Note a discontinuity in the history, and put on the agenda its arrival at each delayed state."""
    progress, history, agenda = extras.progress, extras.history, events.agenda
    open_record(history, progress, work.segment[3], work.y, NO)
    for j in range(len(history.delays)):
        if history.delays[j]["is_state"]:
            time = progress["now"] + history.lags[j, 0]
            place = add(agenda, progress, time, STATE_ARRIVAL, j, history.cursors[-1], events.shift)
            agenda.slots[place]["generation"] = generation + 1
            for c in range(1, len(events.shift)):
                agenda.shifts[place, c] += history.lags[j, c]
