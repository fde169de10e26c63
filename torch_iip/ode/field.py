"""A user's f(t, u), with any state and any captured tensors, evaluated at many points at once."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..implicit.arguments import check_real, check_times
from ..implicit.closure import Closure
from ..implicit.linearisation import Linearisation
from ..implicit.options import ROOTS
from ..implicit.tracing import Tracer

State = Tensor | tuple[Tensor, ...]


def state_dtype(u0: State) -> torch.dtype:
    """The dtype in which a state is solved. It raises an `InputError` for what is no state."""
    parts = u0 if isinstance(u0, tuple | list) else (u0,)
    if not parts:
        raise InputError("u0 is an empty tuple. Give it at least one tensor.")
    for part in parts:
        check_real("u0", part)
    return torch.float64 if torch.float64 in [part.dtype for part in parts] else torch.float32


class Layout:
    """Packs a state into one vector, in which each sample of a batch is a contiguous piece."""

    def __init__(self, u0: State) -> None:
        self.is_tuple = isinstance(u0, tuple | list)
        parts = self.parts(u0)
        self.dtype = state_dtype(u0)
        self.shapes = [part.shape for part in parts]
        self.dtypes = [part.dtype for part in parts]
        shared = 0
        while all(len(shape) > shared and shape[shared] == self.shapes[0][shared] for shape in self.shapes):
            shared += 1
        self.lead = self.shapes[0][:shared]  # The axes that all parts share, and so may be a batch.

    def parts(self, state: Any) -> tuple[Any, ...]:
        return tuple(state) if self.is_tuple and isinstance(state, tuple | list) else (state,)

    def pack(self, state: State) -> Tensor:
        parts = self.parts(state)
        joined = torch.cat([part.reshape(*self.lead, -1) for part in parts], -1) if self.is_tuple else parts[0]
        return joined.reshape(-1).to(self.dtype)

    def pack_each(self, states: State) -> Tensor:
        """From states with one more leading axis to (T, size)."""
        parts = [part.reshape(len(part), self.lead.numel(), -1).to(self.dtype) for part in self.parts(states)]
        return torch.cat(parts, -1).flatten(1)

    def unpack(self, vectors: Tensor) -> State:
        """From (..., size) to a state with the same leading axes."""
        outer = vectors.shape[:-1]
        if not self.is_tuple:
            return vectors.reshape(outer + self.shapes[0])
        widths = [shape.numel() // self.lead.numel() for shape in self.shapes]
        pieces = vectors.reshape(*outer, *self.lead, -1).split(widths, -1)
        return tuple(x.reshape(outer + s).to(d) for x, s, d in zip(pieces, self.shapes, self.dtypes, strict=True))

    def for_steps(self, vector: Tensor) -> Tensor:
        """Explicit steps keep a single tensor in its own shape, which saves two operations in each call of f."""
        return vector if self.is_tuple else vector.reshape(self.shapes[0])

    def batch_sizes(self) -> list[int]:
        """The numbers of samples that the state might hold, largest first."""
        return sorted({math.prod(self.lead[:-1]), math.prod(self.lead[:1]), 1}, reverse=True)


class Field:
    """The right-hand side of a `Collocation`: (times, states, *captured) to du/dt, for any split into samples.

    Without the captured tensors, f is called as it stands.
    """

    closure: Closure

    def __init__(self, f: Callable[..., State], layout: Layout, has_own_times: bool) -> None:
        self.f, self.layout = f, layout
        # f gets t in the dtype of u, as it does from torchdiffeq.
        self.time_dtype = layout.dtype
        self.time_shape = (-1, *[1] * (len(layout.shapes[0]) - 1)) if has_own_times else ()
        self.vectorised = True

    def close(self, t0: Tensor, u0: Tensor) -> None:
        """Find the tensors that f captures, which only the implicit solver needs."""
        self.closure = Closure(self._call, self._packed, self._arguments(t0, u0), is_timed=True)
        self.vectorised = self.closure.tracer.can_be_vectorised

    def traced(self, t: Tensor, u: Tensor) -> tuple[Tracer, Any, Tensor]:
        """One call as by `in_steps`: what it did, what it returned, and that as a rate."""
        time, state = t.to(self.time_dtype), self.layout.unpack(u) if self.layout.is_tuple else u
        with Tracer(time, self.layout.parts(state)) as tracer:
            value = self.f(time, state)
        return tracer, value, self._rate(value, u)

    def check_vectorising(self, t: Tensor, u: Tensor) -> None:
        """Find out from one call, at this time and packed state, whether `at_points` may use `torch.vmap`."""
        time, *parts = self._arguments(t, u)
        with Tracer(time, parts) as tracer:
            self._call(time, *parts)
        self.vectorised = tracer.can_be_vectorised

    def is_pure(self, first: Tracer, t: Tensor, u: Tensor) -> bool:
        """Whether the `first` trace, made at this point, can stand in for f in values and in derivatives."""
        if not first.is_replayable or first.leaves_autograd:
            return False
        if any(x.is_inference() or x.layout is not torch.strided for x in first.foreign.values()):
            return False
        with torch.no_grad():
            second, value, _ = self.traced(t, u)
        # What TorchScript returns, and what f accumulates, is foreign to each trace anew.
        is_own = all(second.has_made(x) for x in self.layout.parts(value))
        is_same = is_own and second.foreign.keys() == first.foreign.keys() and len(second.calls) == len(first.calls)
        results = second.weak_results()
        del second, value
        # A tensor that f keeps, as a hook does with an activation, may enter the loss. It needs its own graph.
        return is_same and all(result() is None for result in results)

    def replayed(self, tracer: Tracer, value: Any, used: Sequence[Tensor], t: Tensor, u: Tensor) -> Tensor:
        """What that call would give for another time and packed state, and any others for the tensors it `used`."""
        return self._packed(tracer.replay(value, self._arguments(t, u), used))

    def in_steps(self, t: Tensor, u: Tensor) -> Tensor:
        """f for a time in its own dtype, and a state as `Layout.for_steps` has it."""
        return self._rate(self.f(t, self.layout.unpack(u) if self.layout.is_tuple else u), u)

    def __call__(self, times: Tensor, states: Tensor, *captured: Tensor) -> Tensor:
        batch, points, _ = states.shape
        if captured:
            self.closure.verify(captured)
        rates = self.at_points(times.T, states.transpose(0, 1).reshape(points, -1), *captured)
        return rates.reshape(points, batch, -1).transpose(0, 1)

    def adopt_times(self, t: Tensor, precision: torch.dtype) -> None:
        """Check the times (batch or 1, T) that were given in `precision`, and choose the dtype in which f gets them."""
        check_times(t, precision)
        resolution = torch.finfo(self.layout.dtype).eps * t.abs().max()
        if resolution > ROOTS.max_time_resolution * (t[:, -1] - t[:, 0]).abs().min():
            self.time_dtype = t.dtype  # The dtype of u would blur these times.

    def separates(self, times: Tensor, states: Tensor, captured: Sequence[Tensor], structurally: bool) -> bool:
        """Whether no sample of `states` (batch, P, U) acts on another, at these points."""
        if len(states) == 1:
            return True
        local = Linearisation(partial(self.at_points, times.T), states.transpose(0, 1).flatten(1), captured)
        return local.separates(len(states), structurally)

    def at_points(self, times: Tensor, states: Tensor, *captured: Tensor) -> Tensor:
        """du/dt at times (P, ...) and packed states (P, size)."""
        if times.is_inference():
            times = times.clone()  # Autograd could not save it.
        if self.vectorised and len(times) > 1:
            try:
                return torch.vmap(lambda t, u: self.at_point(t, u, *captured))(times, states)
            except Exception:
                # f branches on values, calls .item() or the like. The loop raises any real error again.
                self.vectorised = False
        return torch.stack([self.at_point(t, u, *captured).clone() for t, u in zip(times, states, strict=True)])

    def at_point(self, t: Tensor, u: Tensor, *captured: Tensor) -> Tensor:
        arguments = self._arguments(t, u)
        return self.closure(arguments, captured) if captured else self._packed(self._call(*arguments))

    def _arguments(self, t: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        return t.to(self.time_dtype).reshape(self.time_shape), *self.layout.parts(self.layout.unpack(u))

    def _call(self, t: Tensor, *parts: Tensor) -> Any:
        return self.f(t, parts if self.layout.is_tuple else parts[0])

    def _rate(self, value: Any, u: Tensor) -> Tensor:
        """A copy, since f may return the same memory each time."""
        if isinstance(value, Tensor) and not self.layout.is_tuple and (value.shape, value.dtype) == (u.shape, u.dtype):
            return value.clone()
        return self.layout.for_steps(self._packed(value)).clone()

    def _packed(self, rate: Any) -> Tensor:
        parts, shapes = self.layout.parts(rate), self.layout.shapes
        found = [tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__ for x in parts]
        if found != shapes:
            try:
                parts = tuple(
                    x.reshape(shape) if x.numel() == shape.numel() == 1 else x.expand(shape)
                    for x, shape in zip(parts, shapes, strict=True)
                )
            except (AttributeError, RuntimeError, ValueError):
                raise InputError(
                    f"f(t, u) must return tensors shaped like u, {[tuple(shape) for shape in shapes]}, but "
                    f"returned {found}. Assemble components with torch.stack."
                ) from None
        return self.layout.pack(parts if self.layout.is_tuple else parts[0])
