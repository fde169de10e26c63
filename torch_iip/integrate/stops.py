"""What the compiled solver does at each stop of a run with events, in the order that `timeline.py` describes."""

from typing import Any

import numpy as np

from ..linalg.jit import called_kernel, inner_kernel
from .agenda import NOTHING, RESETS, SCHEDULED, SETS_OFF, STEADY_ADDS, SWITCH, TRIGGERED, add, earliest
from .algebraic import make_consistent
from .event_state import Events, clear, evaluate, is_moved, locate
from .history import hold, open_record
from .jumps import GENERATIONS, await_input, conclude_change, execute, look_to_side
from .progress import DONE, NEGATIVE_TIME, NO, UNDEFINED, YES, fail
from .steady_doses import begin_cycles, hold_inputs, reset, set_off_unfinished
from .stepping import Extras, copy
from .triggers import most_urgent, set_off
from .vector_field import VectorField
from .workspace import Workspace

# That of a discontinuity which has passed through no delay. As with `NO`, it must not be a literal.
_FIRST_GENERATION: Any = np.int64(0)


@inner_kernel
def begin_run(events: Events, field: VectorField, work: Workspace, extras: Extras) -> None:
    """Prepare for a run from `work.y`, at the time `progress["now"]`, with the parameters in `work.table`."""
    progress, code, history = extras.progress, events.code, extras.history
    now, parameter_count = progress["now"], code.formulas.variable_count - events.doses.shape[1] - len(events.point)
    copy(code.formulas.numbers, events.table)
    copy(work.table[len(work.time_rates) :][:parameter_count], events.table[len(events.point) :])
    clear(events.shift)
    for i in range(len(work.y)):
        clear(extras.inflow[i])
    events.agenda.counts[0], events.agenda.counts[1] = 0, 0
    for index in range(len(code.jumps)):
        watch = events.watches[index]
        watch["holds"], watch["fired_at"], watch["streak"] = not code.jumps[index]["fires_at_start"], -np.inf, 0

    for j in range(len(history.delays)):
        lag = evaluate(events, work, history.delays[j]["formula"])
        if not lag >= 0:
            fail(progress, NEGATIVE_TIME if lag < 0 else UNDEFINED)
            return
        copy(events.value, history.lags[j])
        history.cursors[j] = 0
        if not history.delays[j]["is_state"]:
            while history.cursors[j] < len(history.breaks) and history.breaks[history.cursors[j]] + lag < now:
                history.cursors[j] += 1
            await_input(events, extras, j)
    if len(history.delays):  # the first record stands for all the time before the run
        history.cursors[-1] = -1
        open_record(history, progress, 0.0, work.y, NO)
    look_to_side(field, work, now, np.sign(progress["span"]))
    for each in extras.algebraic:
        each["atol"] = work.atol[each["state"]]
    if len(extras.algebraic):
        make_consistent(field, work, extras)
        if len(history.delays):
            hold(history, work.y)
    copy(work.y, events.first)

    locate(events, work, extras, work.y, now, 0.0)
    for n in range(len(code.timed) if progress["span"] > 0 else 0):
        time, index = evaluate(events, work, code.timed[n, 0]), code.timed[n, 1]
        copy(events.value, events.shift)
        if index != NOTHING and abs(time) < np.inf:
            set_off(events, work, progress, index, time, NOTHING)
        elif index == NOTHING and now <= time < np.inf and is_moved(events.shift):
            add(events.agenda, progress, time, SWITCH, index, index, events.shift)
    clear(events.shift)
    conclude_change(events, field, work, extras, _FIRST_GENERATION)


@inner_kernel
def arrive(events: Events, field: VectorField, work: Workspace, extras: Extras, is_break: bool) -> None:
    """All that comes before the sample at a stop. It `is_break` if an input changes its polynomial there.

    If a level has crossed zero here, `events.shift` holds the sensitivities of the time. Otherwise it is zero.
    """
    progress = extras.progress
    progress["firings"] = 0
    if progress["period"]:
        hold_inputs(work)
    look_to_side(field, work, progress["now"], np.sign(progress["span"]))
    for row in field.switches:
        is_break |= work.table[row] == progress["now"]
    conclude_change(events, field, work, extras, GENERATIONS - is_break)
    _happen(events, field, work, extras, NO)
    progress["is_starting"] = 0


@inner_kernel
def depart(events: Events, field: VectorField, work: Workspace, extras: Extras, is_nudged: bool) -> float:
    """All that comes after the sample at a stop. Returns the time of the next event."""
    progress = extras.progress
    if is_nudged:
        clear(events.shift)
        conclude_change(events, field, work, extras, GENERATIONS - is_nudged)
    _happen(events, field, work, extras, YES)
    clear(events.shift)
    place = earliest(events.agenda)
    time = np.inf if place == NOTHING else events.agenda.slots[place]["time"]
    if progress["period"]:
        return min(time, progress["cycle_start"] + progress["period"])
    if progress["next_entry"] < len(events.entries):
        return min(time, events.entries[progress["next_entry"]]["time"])
    return time


@called_kernel
def _happen(events: Events, field: VectorField, work: Workspace, extras: Extras, is_late: bool) -> None:
    """Read the entries and execute the events that are due. Those scheduled for this very time need `is_late`."""
    progress, slots = extras.progress, events.agenda.slots
    now = progress["now"]
    while progress["status"] == DONE:
        place, entry = earliest(events.agenda), progress["next_entry"]
        has_event = place != NOTHING and _is_due(
            slots[place]["time"], now, is_late or slots[place]["kind"] != SCHEDULED
        )
        has_entry = not progress["period"] and entry < len(events.entries)
        has_entry = has_entry and _is_due(events.entries[entry]["time"], now, is_late)
        if has_event and not (has_entry and _is_written_later(slots[place], events.entries[entry])):
            if slots[place]["kind"] == TRIGGERED:
                place = most_urgent(events, work, extras, place)
            execute(events, field, work, extras, place)
        elif has_entry or (is_late and progress["is_dose_due"]):
            _read_entry(events, field, work, extras, entry if has_entry else NOTHING)
        else:
            return


@inner_kernel
def _is_due(time: float, now: float, counts_now: bool) -> bool:
    return time < now or (time == now and counts_now)


@inner_kernel
def _is_written_later(slot: np.void, entry: np.void) -> bool:
    """Whether a jump at a fitted time must let an entry go first, as jumps of one time act in their written order."""
    return slot["kind"] == SCHEDULED and slot["source"] == NOTHING and slot["index"] > entry["jump"]


@inner_kernel
def _read_entry(events: Events, field: VectorField, work: Workspace, extras: Extras, index: int) -> None:
    """Act on the entry `index`, or with NOTHING give the dose of a steady state's cycle."""
    progress, jumps = extras.progress, events.code.jumps
    clear(events.shift)
    if index == NOTHING:
        progress["is_dose_due"] = 0
        locate(events, work, extras, work.y, progress["now"], 0.0)
        for jump in range(len(jumps)):
            if jumps[jump]["is_dose"]:
                set_off(events, work, progress, jump, progress["now"], progress["steady_entry"])
        return
    entry = events.entries[index]
    progress["next_entry"] += 1
    if entry["kind"] == SETS_OFF:
        locate(events, work, extras, work.y, progress["now"], 0.0)
        set_off(events, work, progress, entry["jump"], entry["time"], index)
        return
    if entry["kind"] != STEADY_ADDS:
        reset(events, work, extras)
    if entry["kind"] != RESETS and progress["is_starting"]:
        set_off_unfinished(events, work, extras, index)
    elif entry["kind"] != RESETS:
        begin_cycles(events, work, extras, index)
    conclude_change(events, field, work, extras, _FIRST_GENERATION)
