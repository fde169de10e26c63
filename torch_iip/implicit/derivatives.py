"""Derivatives of the user's functions.

Plain autograd is used wherever it can be: it costs less per call than `torch.func` and accepts more
functions, such as those that call `torch.autograd.grad` themselves.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# Up to this many rows, a backward pass for each is quicker than one vectorised pass.
LONGEST_ROW_LOOP = 4


def inside_transform() -> bool:
    """Whether a `torch.func` transform is running."""
    return torch._C._are_functorch_transforms_active()


def vjp(function: Callable[..., Tensor], inputs: Sequence[Tensor], cotangent: Tensor) -> tuple[Tensor, ...]:
    """cotangent' d function / d input, for each input. Differentiable if grad mode is on."""
    if inside_transform():
        return torch.func.vjp(function, *inputs)[1](cotangent)
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh aliases make these partial derivatives, even when one input was computed from another.
        aliases = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in inputs]
        output = function(*aliases)
        if not output.requires_grad:
            return tuple(torch.zeros_like(x) for x in inputs)
        return torch.autograd.grad(output, aliases, cotangent, create_graph=graph, materialize_grads=True)


def jvp(function: Callable[..., Tensor], inputs: Sequence[Tensor], tangents: Sequence[Tensor], like: Tensor) -> Tensor:
    """The sum of d function / d input times tangent, for a function whose value is shaped `like`."""

    # Forward mode cannot be nested in itself, so transpose the reverse-mode product, which is linear.
    def pairing(cotangent: Tensor) -> Tensor:
        products = zip(vjp(function, inputs, cotangent), tangents, strict=True)
        return sum(((gradient * tangent).sum().to(like.dtype) for gradient, tangent in products), one * 0)

    one = torch.ones((), dtype=like.dtype, device=like.device)
    return vjp(pairing, [torch.zeros_like(like)], one)[0]


def pointwise_jacobian(function: Callable[[Tensor], Tensor], u: Tensor) -> tuple[Tensor, Tensor]:
    """The value (..., n) and Jacobians (..., n, n) of a function that treats each row u (..., n) apart."""
    n = u.shape[-1]
    with torch.inference_mode(False), torch.enable_grad():
        u = u.detach().clone().requires_grad_()
        value = function(u)

        def row(direction: Tensor) -> Tensor:
            cotangent = direction.expand_as(value)
            return torch.autograd.grad(value, u, cotangent, retain_graph=True, materialize_grads=True)[0]

        if not value.requires_grad:
            return value, u.new_zeros(*u.shape, n)
        directions = torch.eye(n, dtype=u.dtype, device=u.device)
        if n > LONGEST_ROW_LOOP:
            try:
                # Chunks bound the memory of the intermediate gradients.
                rows = torch.vmap(row, chunk_size=max(1, 2**20 // u.numel()))(directions)
                return value.detach(), rows.movedim(0, -2)
            except RuntimeError:
                pass  # Some backward passes cannot be vectorised. The loop raises any other error again.
        return value.detach(), torch.stack([row(direction) for direction in directions], dim=-2)
