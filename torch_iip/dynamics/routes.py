"""How `odeint` solves a `Dynamics`, or a function that wraps one.

There are two routes. A small model with no wrapper goes to the compiled solver if the call leaves the choice open. All
else runs in torch, from event to event, with the solver that the call has chosen.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..implicit.derivatives import reverse_mode_only
from ..implicit.errors import GradientWarning
from ..integrate.forcing import Forcing
from ..ode.moving_times import clock_dtype, may_move
from ..ode.odeint import DEFAULT_METHOD, solver_for
from ..ode.structure import Function, Route, as_times
from .flow import flow
from .hybrid_run import same_time
from .piecewise import has_events, integrate_piecewise, is_piecewise
from .segment import Bound, Segment

REMEDY = (
    "Use iip.odeint, on the model or on a function that calls model(t, u) with its own t and u unchanged. For the "
    "rates alone, call model.rate(t, u, model.m)."
)


@dataclass(frozen=True)
class ModelStructure:
    """A model as it stood when a solve began."""

    bound: Bound

    def bound_to(self, f: Function) -> Bound:
        """With its rates from `f`, which is the model or a wrapper of it."""
        is_bare = f is self.bound.origin and self.bound.model.is_plain
        return self.bound if is_bare else replace(self.bound, wrapper=f)

    def solve(self, route: Route, f: Function, u0: Any, t: Any) -> Any:
        if not isinstance(u0, Tensor):
            self.check_span(as_times(t).min().item(), as_times(t).max().item())
            return route(lambda t, u: f(t, u), u0, t)
        bound = self.bound_to(f)
        if bound.wrapper is None and route.is_open and reverse_mode_only() and not may_move(as_times(t)):
            u = self.compiled(u0, t, route.rtol, route.atol)
            if u is not None:
                return u
        return _in_torch(bound, route, u0, t)

    def compiled(self, u0: Tensor, t: Any, rtol: float, atol: float) -> Tensor | None:
        """The solution from one pass of the compiled solver, or None if that cannot give it."""
        bound, model = self.bound, self.bound.model
        # Sampled inputs can be compiled, unlike any other function of time.
        forcing = model.sampled_inputs
        if model.system.inputs and forcing is None:
            return None
        if model.experiment and forcing is not model.experiment:
            own = model.experiment
            forcing = replace(forcing, run=own.run, doses=own.doses) if forcing else own

        def general(u0: Tensor, m: Tensor, constants: Tensor | None = None) -> Tensor:
            route = Route(solver_for(u0, DEFAULT_METHOD, rtol, atol), rtol, atol, stops_at_outputs=True)
            return _in_torch(replace(bound, m=m, constants=constants), route, u0, t)

        parameters = [bound.m] if bound.constants is None else [bound.m, bound.constants]
        return flow(model.system, u0, t, parameters, model.mask, forcing, rtol, atol, general)

    def check_span(self, first: float, last: float) -> None:
        bound, system = self.bound, self.bound.model.system
        if not is_piecewise(system):
            return
        if has_events(bound, first, last):
            kind = "jumps" if system.jumps else "a delay or an algebraic state"
            raise InputError(
                f"The model has {kind} between t = {first:g} and {last:g}, which this call cannot make. {REMEDY}"
            )
        like = bound.m.new_zeros((), dtype=clock_dtype(bound.m.device))
        for formula in system.moving_switches:
            if (time := bound.fixed(formula, like)).requires_grad and first < time < last:
                message = f"This call has no gradient in the model's switching time, t = {time.item():g}. {REMEDY}"
                warnings.warn(message, GradientWarning, stacklevel=2)


def _in_torch(bound: Bound, route: Route, u0: Tensor, t: Any) -> Tensor:
    if route.stops_at_outputs and (forcing := bound.model.sampled_inputs):
        route = replace(route, smooth=partial(_with_stops, route.smooth, _onsets(forcing)))
    if is_piecewise(bound.model.system):
        return integrate_piecewise(bound, u0, t, route)
    return route(Segment(bound), u0, t)


def _onsets(forcing: Forcing) -> np.ndarray:
    """The two ends of each piece in which an input leaves a constant value. A long step could pass over it."""
    breaks, cubics = forcing.pieces
    is_constant, changes = ~cubics[:-1, :, 1:].any(-1), (cubics[1:] != cubics[:-1]).any(-1)
    starts = np.flatnonzero((is_constant & changes).any(1))
    return breaks[np.union1d(starts, np.minimum(starts + 1, len(breaks) - 1))]


def _with_stops(solve: Function, stops: np.ndarray, f: Function, u0: Tensor, t: Any) -> Tensor:
    """`solve(f, u0, t)`, with a step that ends at each of the `stops` within the span."""
    t = as_times(t)
    if t.ndim != 1 or len(t) < 2 or not reverse_mode_only():
        return solve(f, u0, t)
    given = np.array(t.tolist(), float)
    direction, tick = np.sign(given[-1] - given[0]), same_time(u0.dtype, given.tolist())
    if not (direction * np.diff(given) > 0).all():
        return solve(f, u0, t)
    # A stop counts if it lies strictly between two of the given times.
    before, after = (np.searchsorted(direction * given, direction * stops + side * tick) for side in (-1, 1))
    stops = stops[(before == after) & (before > 0) & (before < len(given))]
    if not len(stops):
        return solve(f, u0, t)
    order = np.argsort(direction * np.append(given, stops))
    t = t.to(clock_dtype(t.device))
    times = torch.cat([t, t.new_tensor(stops)])[order.tolist()]
    return solve(f, u0, times)[np.argsort(order)[: len(given)].tolist()]
