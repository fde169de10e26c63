"""Coefficients with a mask, a penalty and hard thresholding.

A masked coefficient gets no gradient, but an optimiser's momentum would still move it. So `m` is projected back onto
its mask whenever it is read, which asks nothing of the training loop.

Reference: Brunton, Proctor and Kutz (2016), Discovering governing equations from data by sparse identification of
nonlinear dynamical systems, PNAS 113, for thresholding between rounds of fitting.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .. import private_api
from ..errors import InputError
from ..ode.structure import once_per_solve


class Support(NamedTuple):
    """The rows of `m` that a mask keeps, as numbers and as a tensor (rows,), and the mask (terms, U) itself."""

    rows: tuple[int, ...]
    row_index: Tensor
    mask: Tensor


class SparseCoefficients(nn.Module):
    """A module with the coefficients `m` (terms, U).

    Attributes:
        mask: a boolean buffer shaped like `m`. Where it is false, the coefficient is zero and is not trained.
    """

    m: nn.Parameter
    mask: Tensor
    # The entries that a search left out and that have never been in use. Only the user can have given one a value.
    _rejected: np.ndarray | None = None

    def start_coefficients(self, zeros: Tensor) -> None:
        self.m, self._rejected = nn.Parameter(zeros), None
        self.register_buffer("mask", torch.ones_like(zeros, dtype=torch.bool))

    def penalty(self, function: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """The penalty on the coefficients, to add to a loss: the L1 norm, or any `function` from `iip.penalties`."""
        m = torch.where(self.mask, self.m, 0)
        return m.abs().sum() if function is None else function(m)

    @torch.no_grad()
    def threshold(self, size: float | Tensor) -> int:
        """Mask every coefficient whose magnitude is below `size`, and return how many were removed.

        `size` is a number, or a tensor that broadcasts against `m`. The coefficients stay at zero under any optimiser,
        until their entries of `mask` are set to true again.
        """
        m = self.m
        sizes = torch.as_tensor(size, dtype=m.dtype, device=m.device)
        fits = sizes.ndim <= 2 and all(n in (1, own) for n, own in zip(sizes.shape[::-1], m.shape[::-1], strict=False))
        if not (fits and (sizes >= 0).all()):
            raise InputError(f"The threshold must be zero or more: one number, or a tensor of shape {tuple(m.shape)}.")
        removed = self.mask & (m.abs() < sizes)
        if removed.any():
            self.mask.logical_and_(~removed)
            m.masked_fill_(removed, 0)
        return int(removed.sum())

    def reject_unused_terms(self) -> None:
        """Mask the coefficients that are zero. Giving one of them a value brings it back."""
        self.mask.copy_(self.m != 0)
        self._rejected = ~self.mask.numpy(force=True)

    @property
    def has_pruned_terms(self) -> bool:
        """Whether the mask leaves out a coefficient that no search has rejected."""
        masked = ~self.mask.numpy(force=True)
        return bool(masked.any() if self._rejected is None else (masked & ~self._rejected).any())

    def support(self) -> Support | None:
        """None if the mask keeps everything."""
        return _every_row(self.mask) if torch.compiler.is_compiling() else once_per_solve(_support_of, self.mask)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        if name == "m":
            self._own = (param,)  # `functional_call` lends the module other tensors, which must not be changed.

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        if name == "m" and not torch.compiler.is_compiling() and value is self._own[0]:
            once_per_solve(SparseCoefficients._project, self, value)
        return value

    def _project(self, m: Tensor) -> None:
        mask = getattr(self, "mask", None)
        if mask is None or (self._rejected is None and not _may_exclude(mask)):
            return
        with private_api.torch_function_disabled(), private_api.transforms_disabled():
            if not _has_values(mask):
                return
            kept = mask.numpy(force=True)
            if kept.shape != m.shape or kept.dtype != bool:
                raise InputError(f"The mask must be a boolean tensor of shape {tuple(m.shape)}, like m.")
            if self._rejected is not None:
                self._rejected = self._rejected & ~kept
            strays = m.bool().numpy(force=True) & ~kept
            if not strays.any():
                return
            if self._rejected is not None:
                mask.data[torch.from_numpy(strays & self._rejected)] = True
            # No graph has used these entries, so autograd need not learn of the change.
            m.data.masked_fill_(~mask, 0)

    def _save_to_state_dict(self, *arguments: Any, **options: Any) -> None:
        if (m := self._own[0]) is not None:
            self._project(m)
        super()._save_to_state_dict(*arguments, **options)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A state that was saved before there were masks keeps the present one, widened to its coefficients."""
        m = state.get(prefix + "m")
        if prefix + "mask" not in state and m is not None and m.shape == self.mask.shape:
            state[prefix + "mask"] = self.mask | (m != 0).to(self.mask.device)
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "mask"):
            self._own = (dict(self.named_parameters())["m"],)
            self.register_buffer("mask", torch.ones_like(self.m, dtype=torch.bool))


def _may_exclude(mask: Tensor) -> bool:
    """False only if the mask is plainly all true, which can be told without any of torch's private names."""
    if torch.overrides.has_torch_function((mask,)):
        return True
    try:
        return not mask.all()
    except RuntimeError:  # It is batched by vmap, or has no values.
        return True


def _has_values(mask: Tensor) -> bool:
    return not (private_api.is_wrapped(mask) or mask.is_meta)


def _every_row(mask: Tensor) -> Support:
    return Support(tuple(range(len(mask))), torch.arange(len(mask), device=mask.device), mask)


def _support_of(mask: Tensor) -> Support | None:
    # A solver that traces the model must see the same calls each time, whatever is cached.
    with private_api.torch_function_disabled():
        if not _has_values(mask):
            return _every_row(mask)
        with private_api.transforms_disabled():
            return _support(mask.numpy(force=True).tobytes(), mask.shape, mask.device)


@lru_cache(maxsize=256)
def _support(entries: bytes, shape: torch.Size, device: torch.device) -> Support | None:
    kept = np.frombuffer(entries, bool).reshape(shape)
    if kept.all():
        return None
    rows = np.flatnonzero(kept.any(1))
    with torch.inference_mode(False):
        return Support(tuple(rows.tolist()), torch.tensor(rows, device=device), torch.tensor(kept, device=device))
