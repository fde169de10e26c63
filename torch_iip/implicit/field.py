"""A user's f(t, u), with any state and any captured tensors, evaluated at many points at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from .arguments import check_real
from .closure import Closure

State = Tensor | tuple[Tensor, ...]


class Layout:
    """Packs a state into one vector, in which each sample of a batch is a contiguous piece."""

    def __init__(self, u0: State) -> None:
        self.is_tuple = isinstance(u0, tuple | list)
        parts = self.parts(u0)
        if not parts:
            raise InputError("u0 is an empty tuple. Give it at least one tensor.")
        for part in parts:
            check_real("u0", part)
        self.shapes = [part.shape for part in parts]
        self.dtypes = [part.dtype for part in parts]
        self.dtype = torch.float64 if torch.float64 in self.dtypes else torch.float32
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

    def unpack(self, vectors: Tensor) -> State:
        """From (..., size) to a state with the same leading axes."""
        outer = vectors.shape[:-1]
        if not self.is_tuple:
            return vectors.reshape(outer + self.shapes[0])
        widths = [shape.numel() // self.lead.numel() for shape in self.shapes]
        pieces = vectors.reshape(*outer, *self.lead, -1).split(widths, -1)
        return tuple(x.reshape(outer + s).to(d) for x, s, d in zip(pieces, self.shapes, self.dtypes, strict=True))

    def batch_sizes(self) -> list[int]:
        """The numbers of samples that the state might hold, largest first."""
        return sorted({math.prod(self.lead[:-1]), math.prod(self.lead[:1]), 1}, reverse=True)


class Field:
    """The `slopes` of a `Collocation`: (times, states, *captured) to du/dt, for any split into samples."""

    def __init__(self, f: Callable[..., State], layout: Layout, t0: Tensor, u0: Tensor) -> None:
        self.f, self.layout = f, layout
        # f gets t in the dtype of u, as it does from torchdiffeq.
        self.time_dtype = layout.dtype
        self.time_shape = (-1, *[1] * (len(layout.shapes[0]) - 1)) if len(t0) > 1 else ()
        self.vectorised = True
        self.closure = Closure(self._at_point, t0, u0)

    def __call__(self, times: Tensor, states: Tensor, *captured: Tensor) -> Tensor:
        batch, points, _ = states.shape
        times = times.clone() if times.is_inference() else times  # Autograd could not save it.
        slopes = self._at_points(times.T, states.transpose(0, 1).reshape(points, -1), captured)
        return slopes.reshape(points, batch, -1).transpose(0, 1)

    def separates(self, times: Tensor, states: Tensor, captured: Sequence[Tensor], structurally: bool) -> bool:
        """Whether no sample of `states` (batch, P, U) acts on another, at these points."""
        if len(states) == 1:
            return True
        with torch.inference_mode(False), torch.enable_grad():
            states = states.clone().requires_grad_()
            slopes = self(times, states, *(tensor.detach() for tensor in captured))
            if not slopes.requires_grad:
                return True

            def pull(cotangent: Tensor) -> Tensor:
                return torch.autograd.grad(slopes, states, cotangent, retain_graph=True, materialize_grads=True)[0]

            # Without coupling, weighting the samples before the backward pass is the same as doing so after.
            generator = torch.Generator(states.device).manual_seed(0)
            cotangent = torch.empty_like(states).uniform_(1, 2, generator=generator)
            weights = torch.empty_like(states[:, :1, :1]).uniform_(1, 2, generator=generator)
            plain = pull(cotangent)
            rounding = 1000 * torch.finfo(states.dtype).eps * plain.abs().nan_to_num(0).amax((1, 2), keepdim=True)
            if ((pull(weights * cotangent) - weights * plain).abs() > rounding).any():
                return False
            # NaN also crosses a coupling whose coefficient happens to be zero here.
            for group in _halves(len(states), states.device) if structurally else ():
                spread = pull(cotangent.masked_fill(group[:, None, None], torch.nan))
                if (spread.isnan() & plain.isfinite())[~group].any():
                    return False
        return True

    def _at_points(self, times: Tensor, states: Tensor, captured: Sequence[Tensor]) -> Tensor:
        def at_point(t: Tensor, u: Tensor) -> Tensor:
            return self.closure([t, u], captured)

        if self.vectorised:
            try:
                return torch.vmap(at_point)(times, states)
            except Exception:
                # f branches on values, calls .item() or the like. The loop raises any real error again.
                self.vectorised = False
        return torch.stack([at_point(t, u) for t, u in zip(times, states, strict=True)])

    def _at_point(self, t: Tensor, u: Tensor) -> Tensor:
        slope = self.f(t.to(self.time_dtype).reshape(self.time_shape), self.layout.unpack(u))
        parts, shapes = self.layout.parts(slope), self.layout.shapes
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


def _halves(count: int, device: torch.device) -> Iterator[Tensor]:
    """Masks such that, for any two indices, one mask holds the first and not the second."""
    indices = torch.arange(count, device=device)
    for bit in range((count - 1).bit_length()):
        mask = (indices >> bit) % 2 == 1
        yield from (mask, ~mask)
