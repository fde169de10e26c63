"""Derivatives of the user's functions.

Plain autograd is used wherever it can be: it costs less per call than `torch.func` and accepts more
functions, such as those that call `torch.autograd.grad` themselves.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from .. import private_api


def inside_transform() -> bool:
    """Whether a `torch.func` transform is running."""
    return private_api.transforms_are_active()


def reverse_mode_only() -> bool:
    """Whether ordinary backward passes are all that can differentiate what is computed now."""
    return not private_api.transforms_are_active() and not private_api.forward_mode_is_active()


def gradients_only() -> bool:
    """The same, but that `torch.func`'s `grad`, `vjp` and `jacrev` may be running."""
    transforms = private_api.transform_stack() or ()
    is_reverse = all(each.key() == private_api.GRAD_TRANSFORM for each in transforms)
    return is_reverse and not private_api.forward_mode_is_active()


def is_saving_hooked() -> bool:
    """Whether hooks decide what autograd saves, as inside a checkpoint."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("Hooks are set."):
            return False
    except RuntimeError:
        return True


def own_saving() -> AbstractContextManager[object]:
    """For graphs that the layer uses up itself. A checkpoint around it must neither count nor recompute them."""
    hooks = torch.autograd.graph.saved_tensors_hooks
    return hooks(Tensor.detach, lambda x: x) if is_saving_hooked() else nullcontext()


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
