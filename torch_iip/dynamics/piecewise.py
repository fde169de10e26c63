"""`odeint` for a model with events, delays or algebraic states, in plain torch for any device.

The events come from `integrate.timeline.schedule`, as those of the compiled solver do. `hybrid_run.py` executes them.
"""

from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, NumericalError
from ..formulas.expression import RUN, Expr, number, substitute
from ..integrate.forcing import INTERPOLATIONS
from ..integrate.steady_state import STEADY_STATE
from ..integrate.timeline import Action, schedule
from ..models.system import System
from ..ode.moving_times import clock_dtype
from ..ode.odeint import odeint
from ..ode.structure import Route, as_times
from .agenda import Phase, Reset, SteadyDosing, Switch
from .hybrid_run import HybridRun, same_time
from .segment import Bound, Clock, Segment, between
from .tensors import changes_of

# For each interpolation of the inputs, the first derivative that jumps at a sample.
_ORDERS = dict(zip(INTERPOLATIONS, (2, 1, 0), strict=True))


def is_piecewise(system: System) -> bool:
    return not system.space and bool(system.jumps or system.switching_times or system.delays or system.algebraic)


def integrate_piecewise(bound: Bound, u0: Tensor, t: Any, route: Route) -> Tensor:
    """The solution (T, ..., U) at the times `t`."""
    system = bound.model.system
    t = as_times(t).to(clock_dtype(u0.device)).to(u0.device)
    if t.ndim == 1 and len(t) and t.isfinite().all() and (t.diff() > 0).all():
        if not any(jump.trigger for jump in system.jumps):
            return _prepared(bound, u0, t, route).solution()
        # Each sample has its events at times of its own.
        runs = (_prepared(bound, sample, t, route) for sample in u0.reshape(-1, u0.shape[-1]))
        return torch.stack([run.solution() for run in runs], 1).reshape(len(t), *u0.shape)
    if t.numel() and t.isfinite().all():
        if has_events(bound, t.min().item(), t.max().item()):
            raise InputError(
                "A model with jumps, delays or algebraic states needs one list of rising times. Pass t of shape (T,)."
            )
        if t.ndim == 1 and (t.diff() < 0).all():
            return _backward(bound, u0, t, route)
    return route(Segment(bound), u0, t)


@torch.no_grad()
def has_events(bound: Bound, first: float, last: float) -> bool:
    """Whether a solver that sees only the rates would miss something between these times."""
    system = bound.model.system
    if system.delays or system.algebraic or any(jump.trigger for jump in system.jumps):
        return True
    u0, t = bound.m.new_zeros(len(system.states)), bound.m.new_tensor([first, last], dtype=clock_dtype(bound.m.device))
    run = _prepared(bound, u0, t, Route(odeint, 0.0, 0.0))
    entries = (entry for entry in run.agenda.due(last) if not isinstance(entry, Switch))
    return bool(run.infusions) or any(entry.time < last or entry.phase < Phase.LATE for entry in entries)


def preequilibrated(bound: Bound, u: Tensor, t: float) -> Tensor:
    """The steady state that `u` (..., U) leads to, as the system's `preequilibration` describes it."""
    model, system, stage = bound.model, bound.model.system, bound.model.system.preequilibration
    assert stage is not None
    if (condition := stage.condition_of(model.run)) is None:
        return u
    given = {name: number(value) for name, value in stage.values} | {RUN: number(condition)}
    if stage.freezes_time:
        given["t"] = number(t)
    resting = bound.undelayed().rewritten(lambda formula: substitute(formula, given))
    segment = Segment(resting.with_inputs_held(model.values(t, u, bound.constants)))

    tolerance, now = torch.finfo(u.dtype).eps ** 0.5, u.new_zeros((), dtype=clock_dtype(u.device))
    for count in range(1, STEADY_STATE.segments + 1):
        times = now + STEADY_STATE.growth**count * now.new_tensor([0.0, 0.5, 1.0])
        u = segment.consistent(now, u)
        before, halfway, u = odeint(segment, u, times, method="radau9", max_steps=STEADY_STATE.torch_steps)
        if ((u - halfway).abs() <= tolerance * (u.abs() + tolerance * before.abs().max())).all():
            if stage.then is None:
                return u
            return u + changes_of(stage.then, system.states, model.values(t, u, bound.constants), u)
        now = times[-1]
    raise NumericalError("The model reaches no steady state. Check that it can come to rest under these inputs.")


def _prepared(bound: Bound, u0: Tensor, t: Tensor, route: Route) -> HybridRun:
    """The run with its schedule on its agenda."""
    model, run = bound.model, HybridRun(bound, u0, t, route)
    scheduled = schedule(model.system, model.experiment, lambda time: bound.fixed(time, t), Tensor.item)
    for place, (time, occurrence) in enumerate(scheduled):
        match occurrence.action:
            case Action.SWITCH:
                run.agenda.add(Switch(time, Phase.SWITCH, Clock.FORMULAS))
            case Action.RESET:
                run.agenda.add(Reset(time, Phase.LATE, place))
            case Action.STEADY_STATE:
                assert occurrence.dose is not None
                run.agenda.add(SteadyDosing(time, Phase.LATE, place, occurrence.dose))
            case Action.JUMP:
                assert occurrence.jump is not None
                run.set_off(occurrence.jump, time, occurrence.dose, place, occurrence.is_repeat)
    _add_breaks_of_inputs(run, bound, t)
    run.catch_up()
    return run


def _add_breaks_of_inputs(run: HybridRun, bound: Bound, t: Tensor) -> None:
    """An integrator can step across a kink. It cannot tell how a jump moves, and a piece can hold neither."""
    system, forcing = bound.model.system, bound.model.sampled_inputs
    if forcing is None or not (forcing.interpolation == "held" or run.needs_pieces or system.algebraic):
        return
    lags: dict[Clock | Expr, Tensor] = {Clock.INPUTS: t.new_zeros(())}
    lags |= {node.args[1]: run.lags[node.args[1]] for node in system.delays if node.args[0].value in system.inputs}
    for clock, lag in lags.items():
        breaks = forcing.pieces.breaks
        arrivals = breaks + lag.item()
        for time in t.new_tensor(breaks[(arrivals > t[0].item()) & (arrivals <= t[-1].item())]):
            run.agenda.add(Switch(time + lag, Phase.SWITCH, clock, _ORDERS[forcing.interpolation]))


def _backward(bound: Bound, u0: Tensor, t: Tensor, route: Route) -> Tensor:
    """At the falling times `t`, for a model that has only switches."""
    tick, parts, u, now = same_time(u0.dtype, t.tolist()), [u0[None]], u0, t[0]
    switches = (bound.fixed(time, t) for time in bound.model.system.switching_times)
    inner = sorted((time for time in switches if t[-1] + tick < time < t[0] - tick), key=Tensor.item, reverse=True)
    for until in (*inner, t[-1]):
        if now - until <= tick:
            continue
        inside = t[(t < now - tick) & (t > until + tick)]
        segment = Segment(bound, between(until.item() + 2 * tick, now.item() - 2 * tick))
        solution = route(segment, u, torch.cat([now[None], inside, until[None]]))
        u, now = solution[-1], until
        parts += [solution[1:-1], u.expand(int(((t - until).abs() <= tick).sum()), *u.shape)]
    return torch.cat(parts)
