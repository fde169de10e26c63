"""Derivatives in a time, for every solver and every kind of event.

A solve is made between fixed times. Its end is then carried from the fixed time to the one that may move, by one
Runge-Kutta step whose length is zero in value. A step of order p has the first p derivatives of the true flow in its
length, so the first is exactly f at that time. No step inside the solve moves, and so none moves across a switch of f.

Reference: Hairer, Norsett and Wanner (1993), Solving Ordinary Differential Equations I, section II.1, for Heun's
method of order three.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import private_api


def may_move(t: Tensor) -> bool:
    """Whether any kind of derivative may be taken in these times."""
    if private_api.is_wrapped(t):
        return True
    return (t.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(t).tangent is not None


def carried(rate: Callable[[Tensor, Tensor], Tensor], t: Tensor, u: Tensor, shift: Tensor) -> Tensor:
    """`u` at the time `t + shift`, for a `shift` whose value is zero. It is right to the third derivative.

    The shift broadcasts against `t`, and against `u` from the left.
    """
    length = shift.to(u.dtype).reshape(*shift.shape, *[1] * (u.ndim - shift.ndim))
    first = rate(t, u)
    second = rate(t + shift / 3, torch.addcmul(u, length, first, value=1 / 3))
    third = rate(t + shift / 1.5, torch.addcmul(u, length, second, value=2 / 3))
    return torch.addcmul(u, length, first.add(third, alpha=3), value=1 / 4)


def clock_dtype(device: torch.device) -> torch.dtype:
    """The dtype of times on this device: float64, which resolves very short steps, unless the device has none."""
    try:
        return torch.empty((), dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        return torch.float32
