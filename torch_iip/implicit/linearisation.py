"""One recorded call of a user's function, and all that repeated backward passes can tell about it."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .options import ROOTS


class Linearisation:
    """`function(u, *params)` near a point. Its `value` is shaped like u. Nothing here is differentiable in turn.

    Args:
        needed: Which of the `params` are to get gradients. By default none are.
    """

    def __init__(
        self, function: Callable[..., Tensor], u: Tensor, params: Sequence[Tensor] = (), needed: Sequence[bool] = ()
    ) -> None:
        with torch.inference_mode(False), torch.enable_grad():
            self._u, leaves = u.detach().clone().requires_grad_(), [x.detach() for x in params]
            self._chosen = [x.requires_grad_() for x, need in zip(leaves, needed, strict=False) if need]
            self._output = function(self._u, *leaves)
        self.value = self._output.detach()

    def vjp(self, cotangent: Tensor) -> Tensor:
        """cotangent' d function / du, for a cotangent in any shape, which the result has too."""
        return self._backward(cotangent, [self._u])[0].reshape(cotangent.shape)

    def parameter_vjps(self, cotangent: Tensor) -> Sequence[Tensor]:
        """cotangent' d function / dp, for each parameter p that is needed."""
        return self._backward(cotangent, self._chosen)

    def parameter_gradients(self, cotangent: Tensor) -> Sequence[Tensor | None]:
        """The same, but None for a parameter on which the function does not depend, as autograd has it."""
        if not (self._chosen and self._output.requires_grad):
            return [None] * len(self._chosen)
        return torch.autograd.grad(self._output, self._chosen, cotangent, retain_graph=True, allow_unused=True)

    def jacobians(self, shape: Sequence[int]) -> Tensor:
        """(..., n, n), with u seen in the `shape` (..., n), for a function that treats each such row apart."""
        n = shape[-1]
        directions = torch.eye(n, dtype=self._u.dtype, device=self._u.device)

        def row(direction: Tensor) -> Tensor:
            return self.vjp(direction.expand(shape))

        if n > ROOTS.max_looped_rows:
            try:
                chunk_size = max(1, ROOTS.chunk_entries // self._u.numel())
                return torch.vmap(row, chunk_size=chunk_size)(directions).movedim(0, -2)
            except RuntimeError:
                pass  # Some backward passes cannot be vectorised. The loop raises any other error again.
        return torch.stack([row(direction) for direction in directions], dim=-2)

    def separates(self, batch: int, structurally: bool = False) -> bool:
        """Whether, with u seen as (points, batch, U), no sample acts on another at these points."""
        if batch == 1:
            return True
        # Without coupling, weighting the samples before the backward pass is the same as doing so after.
        generator = torch.Generator(self._u.device).manual_seed(0)
        cotangent = self.value.new_empty(self.value.shape).view(len(self.value), batch, -1)
        weights = cotangent.new_empty(batch, 1).uniform_(1, 2, generator=generator)
        plain = self.vjp(cotangent.uniform_(1, 2, generator=generator))
        size = plain.abs().nan_to_num(0).amax((0, 2), keepdim=True)
        rounding = ROOTS.coupling_roundings * torch.finfo(plain.dtype).eps * size
        if ((self.vjp(weights * cotangent) - weights * plain).abs() > rounding).any():
            return False
        if not structurally:
            return True
        # NaN also crosses a coupling whose coefficient happens to be zero here.
        for group in _halves(batch, plain.device):
            spread = self.vjp(cotangent.masked_fill(group[:, None], torch.nan))
            if (spread.isnan() & plain.isfinite())[:, ~group].any():
                return False
        return True

    def _backward(self, cotangent: Tensor, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        if not (inputs and self._output.requires_grad):
            return [torch.zeros_like(x) for x in inputs]
        cotangent = cotangent.reshape(self.value.shape)
        return torch.autograd.grad(self._output, inputs, cotangent, retain_graph=True, materialize_grads=True)


def _halves(count: int, device: torch.device) -> Iterator[Tensor]:
    """Masks such that, for any two indices, one mask holds the first and not the second."""
    indices = torch.arange(count, device=device)
    for bit in range((count - 1).bit_length()):
        mask = (indices >> bit) % 2 == 1
        yield from (mask, ~mask)
