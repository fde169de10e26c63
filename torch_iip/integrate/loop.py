"""The compiled solver's integration loop: its steps, its stops, its outputs, and the causes of failure.

`step_control.py` says how long each step is and which method takes it. A run with events, delays or algebraic states
also does what `stops.py` says at each stop, and looks for triggers along each step. The loop is compiled once with all
of this and once without, each when it is first needed.
"""

import numpy as np
from numpy import ndarray

from ..formulas.point_formulas import FormulaCode
from ..linalg.elimination import Plan
from ..linalg.jit import inner_kernel, lean_kernel
from .agenda import NOTHING, Agenda
from .algebraic import allow_for_rounding, has_left_bounds
from .event_state import EventCode, Events
from .history import History, open_record, shortest_lag
from .progress import BLOWN_UP, DONE, NO, NO_ROOT, NOT_PERIODIC, OUT_OF_STEPS, YES
from .reference import by_reference
from .segments import EPS, Inputs, Runs, begin_segment, enter, next_break, nudge, set_up
from .steady_doses import end_cycle
from .step_control import MIN_FACTOR, REACH, Accuracy, attempt, fastest_rate, step_factor, stiffness, why_stalled
from .stepping import Extras, copy, interpolate
from .stops import arrive, begin_run, depart
from .tableaus import EXPLICIT, STIFF
from .triggers import first_crossing, take_crossing_shift
from .vector_field import VectorField
from .workspace import Workspace

# One tick of the clock is this share of the elapsed time. No step can resolve less.
_TICK = 64 * EPS
# The method changes after this many steps in a row that suit the other one.
_PATIENCE = 5
# The steps have stalled if so many attempts add less than this share to the time elapsed by.
_WINDOW, _NO_PROGRESS = 20_000, 1e-4
# The first step tries this many times less than the whole span. The controller soon corrects it.
_FIRST_DIVISOR = 100
# A trigger may change where the states do not, so with one no step is longer than this share of the span.
_WATCHFUL_SHARE = 0.02
# A stiff step's dense output is trusted only near its ends. A crossing between these shares is stepped to again.
_NEAR_START, _NEAR_END = 1e-3, 0.9
# An algebraic state has no root within its bounds if it leaves them in a step of this share of the span.
_NO_ROOT_SHARE = 1e-10


# How a solve ended: the status, the index of the last start, its outputs that are done, its time, and the steps tried.
Ending = tuple[int, int, int, float, int]


@lean_kernel
def plain_loop(
    plan: tuple, field_parts: tuple, accuracy_parts: tuple, run_parts: tuple, memory: ndarray, size: ndarray,
    restarts: ndarray, stops_at_outputs: bool, starts: ndarray, out: ndarray,
) -> Ending:  # fmt: skip
    """Solve from each of the `starts` (n, U, W) in turn, and fill `out` (all their times, U, W).

    Start i belongs to run i modulo R. If `stops_at_outputs`, every output ends a step. The other arguments are as for
    `Solver.solve`, except that an empty array stands for None, and a plain tuple for a named one, which Numba is slow
    to recognise.
    """
    field = by_reference(VectorField(Plan(*plan), *field_parts))
    accuracy, runs = Accuracy(*accuracy_parts), by_reference(Runs(*run_parts))
    first_row, attempts = 0, 0
    for index in range(len(starts)):
        t, inputs, nudging, work = set_up(field, accuracy, runs, index, memory, size, restarts, 0, starts)
        status, done, time, tried = _solve(
            field, accuracy, inputs, by_reference(work), None, None, t, nudging, stops_at_outputs, out[first_row:]
        )
        first_row, attempts = first_row + len(t), attempts + tried
        if status != DONE:
            return status, index, done, time, attempts
    return DONE, 0, 0, 0.0, attempts


@lean_kernel
def event_loop(
    plan: tuple, field_parts: tuple, accuracy_parts: tuple, run_parts: tuple, memory: ndarray, size: ndarray,
    restarts: ndarray, stops_at_outputs: bool, starts: ndarray, out: ndarray, formula_parts: tuple, code_parts: tuple,
    entries: ndarray, doses: ndarray, agenda_parts: tuple, room: tuple, progresses: ndarray, extra_parts: tuple,
    history_parts: tuple, jump_times: ndarray,
) -> Ending:  # fmt: skip
    """`plain_loop` for a model with events, delays or algebraic states. Each start has its own row of `progresses`."""
    field = by_reference(VectorField(Plan(*plan), *field_parts))
    accuracy, runs = Accuracy(*accuracy_parts), by_reference(Runs(*run_parts))
    code, agenda = EventCode(FormulaCode(*formula_parts), *code_parts), Agenda(*agenda_parts)
    inflow, mass, algebraic, delayed, drift = extra_parts
    first_row, attempts = 0, 0
    for index in range(len(starts)):
        t, inputs, nudging, work = set_up(field, accuracy, runs, index, memory, size, restarts, len(delayed), starts)
        firsts, progress = runs.firsts[index % (len(runs.firsts) - 1) :], progresses[index]
        own = slice(firsts[0, 2], firsts[1, 2])
        events = by_reference(Events(code, entries[own], doses[own], jump_times[first_row:], agenda, *room))
        history = History(*(history_parts + inputs[:]))
        extras = by_reference(Extras(progress, inflow, mass, algebraic, history, delayed, drift))
        progress["now"], progress["first_time"], progress["span"] = t[0], t[0], t[-1] - t[0]
        progress["rtol"], progress["floor"], progress["switched_at"] = accuracy.rtol, accuracy.floor, np.nan
        progress["is_starting"], progress["orientation"] = 1, 1
        status, done, time, tried = _solve(
            field, accuracy, inputs, by_reference(work), events, extras, t, nudging, stops_at_outputs, out[first_row:]
        )
        first_row, attempts = first_row + len(t), attempts + tried
        if status != DONE:
            return (
                NOT_PERIODIC if status == OUT_OF_STEPS and progress["period"] else status,
                index,
                done,
                time,
                attempts,
            )
    return DONE, 0, 0, 0.0, attempts


@inner_kernel
def _solve(
    field: VectorField, accuracy: Accuracy, inputs: Inputs, work: Workspace, events: Events | None,
    extras: Extras | None, t: ndarray, nudging: ndarray, stops_at_outputs: bool, outputs: ndarray,
) -> tuple[int, int, float, int]:  # fmt: skip
    """One run from `work.y`. Returns the status, the number of outputs done, the time, and the steps tried."""
    y, span, direction = work.y, abs(t[-1] - t[0]), -1.0 if t[-1] < t[0] else 1.0
    # An explicit step on the fastest mode itself has h * rate near 4 rtol^(1/5), and is stable up to 3.3. Far longer
    # ones show that this mode has died away, and only holds the steps back.
    threshold = min(20 * accuracy.rtol**0.2, 2.0)
    # Time is `origin + clock`. The clock restarts at each stop, so that epoch seconds leave digits for small steps.
    origin, stop, clock, done = t[0], t[0], 0.0, 0
    piece, proposal = (0 if direction > 0 else len(inputs.breaks)), span / _FIRST_DIVISOR
    budget, attempts, votes, earlier, rewound = accuracy.budget, 0, 0, 0.0, 0.0
    stiff = undefined = reuse_first = is_cycling = always_stiff = NO
    level, lag = NOTHING, np.inf
    if events is not None:
        # Kernels that stay functions of their own get copies, or the steps could keep no part of these in registers.
        its_field, its_work = by_reference(field), by_reference(work)
    while True:
        is_stopped, first_output = clock == stop - origin, done
        if is_stopped:
            origin, clock, reuse_first, piece_before = stop, 0.0, NO, piece
            if level == NOTHING:  # nothing limits how often a trigger fires, so its stops earn no steps
                budget += accuracy.per_stop
            if events is not None and extras is not None:
                if is_cycling and stop == extras.progress["cycle_start"] + extras.progress["period"]:
                    end_cycle(events, its_work, extras)
                    origin, rewound = extras.progress["cycle_start"], extras.progress["rewound"]
                extras.progress["now"], extras.progress["outputs_done"] = origin, done
                is_cycling = extras.progress["period"] > 0
                piece = enter(inputs, work, piece, extras.progress["cycle_start"] if is_cycling else origin, direction)
                work.segment[0], work.segment[3] = origin, origin - t[0]
                if extras.progress["is_starting"]:
                    begin_run(events, its_field, its_work, extras)
                    lag, piece_before = shortest_lag(extras.history), piece
                    stiff = always_stiff = len(extras.algebraic) > 0
                if extras.progress["status"] == DONE:
                    arrive(events, its_field, its_work, extras, piece != piece_before)
                if extras.progress["status"] != DONE:
                    return extras.progress["status"], done, origin, attempts
            else:
                piece = enter(inputs, work, piece, origin, direction)
        while done < len(t) and direction * (t[done] - origin - clock) <= 0 and not is_cycling:
            copy(y, outputs[done])
            nudge(y, nudging, done, work.restarts)
            done, budget = done + 1, budget + accuracy.per_stop
        if done == len(t):
            return DONE, done, t[-1], attempts
        if is_stopped:
            stop = next_break(inputs, piece, t[done] if stops_at_outputs else t[-1], direction)
            if events is not None and extras is not None:
                extras.progress["outputs_done"] = done
                next_event = depart(events, its_field, its_work, extras, len(nudging) > 0 and done > first_output)
                if extras.progress["status"] != DONE:
                    return extras.progress["status"], done, origin, attempts
                is_cycling = extras.progress["period"] > 0
                if is_cycling and origin == extras.progress["cycle_start"]:  # every cycle is solved alike
                    proposal, stiff, votes = extras.progress["period"] / _FIRST_DIVISOR, always_stiff, 0
                if direction > 0:
                    stop = next_event if is_cycling else min(stop, next_event)
            stop = begin_segment(field, work, origin, stop, direction)

        if events is not None and len(events.signs) and not is_cycling:
            proposal = min(proposal, _WATCHFUL_SHARE * span)
        goal = (t[done] if stiff and direction * (t[done] - stop) < 0 and not is_cycling else stop) - origin
        arrives, elapsed = REACH * proposal >= abs(goal - clock), abs(origin - t[0] + clock)
        h = goal - clock if arrives else direction * proposal
        attempts += 1
        if attempts % _WINDOW == 0:
            if elapsed + rewound - earlier < _NO_PROGRESS * elapsed:
                return why_stalled(work, elapsed, undefined), done, origin + clock, attempts
            earlier = elapsed + rewound
        if undefined and proposal < EPS * elapsed + 1e-250:
            return why_stalled(work, elapsed, undefined), done, origin + clock, attempts
        if attempts > budget:
            return OUT_OF_STEPS, done, origin + clock, attempts

        tableau = by_reference(STIFF if stiff else EXPLICIT)
        error = attempt(field, tableau, accuracy, work, extras, clock, h, reuse_first, _TICK * elapsed, lag)
        undefined, reuse_first = np.isnan(error) or (undefined and abs(h) < _TICK * elapsed), not stiff
        factor = step_factor(error)
        # A step that was cut short to arrive says nothing against the longer one.
        proposal = max(proposal, abs(h) * factor) if arrives and factor > 1 else abs(h) * factor
        if not error <= 1:
            continue

        if extras is not None and has_left_bounds(work, extras):  # the step may have leapt to another root
            if abs(h) < _NO_ROOT_SHARE * span:
                return NO_ROOT, done, origin + clock, attempts
            proposal = MIN_FACTOR * abs(h)
            continue

        end, level = goal if arrives else clock + h, NOTHING
        if events is not None and extras is not None and len(events.signs):
            end_time = stop if end == stop - origin else min(origin + end, stop)
            level, time, share = first_crossing(events, its_work, extras, tableau.dense, clock, h, end_time)
            if level != NOTHING:
                if stiff and _NEAR_START < share < _NEAR_END:
                    proposal = h * share * REACH
                    continue
                stop, end = time, time - origin
                copy(events.point[1 : 1 + len(y)], work.trial)
        while direction * (t[done] - origin - end) < 0 and not is_cycling:
            interpolate(tableau.dense, work, h, (t[done] - origin - clock) / h, outputs[done])
            done += 1
        if not stiff:
            votes = votes + 1 if stiffness(accuracy, work) > threshold else max(votes - 1, 0)
            copy(work.k[len(tableau.nodes) - 1], work.k[0])
        elif not always_stiff:
            votes = votes + 1 if abs(h) * fastest_rate(field, work) < threshold / 2 else 0
        if votes == _PATIENCE:
            stiff, votes = not stiff, 0
        copy(work.trial, y)
        for i in range(len(y)):
            if abs(y[i, 0]) > accuracy.ceiling * work.size[i]:
                return BLOWN_UP, done, origin + clock, attempts
        clock = end
        if events is not None and extras is not None:
            if level != NOTHING:
                take_crossing_shift(events, its_field, its_work, extras, level, stop, clock)
            if lag < np.inf:
                open_record(extras.history, extras.progress, work.segment[3] + clock, y, YES)
            if always_stiff:
                allow_for_rounding(its_field, its_work, extras)
            if extras.progress["status"] != DONE:
                return extras.progress["status"], done, origin + clock, attempts
