"""Dense output: a solution as one polynomial on each step, whichever solver took the steps."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .dormand_prince import DENSE
from .schemes import Scheme


@dataclass(frozen=True)
class Interpolant:
    """On step n, u is `starts[n]` plus the sum over i of w_i(s) * `changes[n, i]`, at the fraction s of the step.

    Attributes:
        mesh: (N + 1,) the ends of the steps, rising or falling.
        starts, changes: (N, size) and (N, K, size).
        weights: (K, degree) each w_i in the powers of s, from the first on.
    """

    mesh: np.ndarray
    starts: Tensor
    changes: Tensor
    weights: np.ndarray

    @classmethod
    def of_explicit_steps(cls, mesh: np.ndarray, starts: Tensor, rates: Tensor) -> "Interpolant":
        """From f at the seven stages of each step, (N, 7, size)."""
        return cls(mesh, starts, rates * rates.new_tensor(np.diff(mesh)[:, None, None]), DENSE)

    @classmethod
    def of_collocation(cls, mesh: np.ndarray, starts: Tensor, stages: Tensor, scheme: Scheme) -> "Interpolant":
        """The polynomial through the start and the `stages` (N, stages, size) of each step."""
        powers = np.array(scheme.stages)[:, None] ** np.arange(1, len(scheme.stages) + 1)
        return cls(mesh, starts, stages - starts[:, None], np.linalg.inv(powers).T)

    def steps_of(self, times: np.ndarray) -> np.ndarray:
        """The step in which each of these times lies."""
        return np.searchsorted(abs(self.mesh[1:-1] - self.mesh[0]), abs(times - self.mesh[0]))

    def __call__(self, times: np.ndarray) -> Tensor:
        """The states (T, size) at the times (T,)."""
        steps, powers = self._located(times)
        return self._combined(steps, self.starts.new_tensor(powers[:, 1:] @ self.weights.T), self.starts)

    def slopes(self, times: np.ndarray) -> Tensor:
        """The derivative (T, size) in the fraction of the step, which is du/dt times the step's length."""
        steps, powers = self._located(times)
        weights = (powers[:, :-1] * np.arange(1, powers.shape[1])) @ self.weights.T
        return self._combined(steps, self.starts.new_tensor(weights), torch.zeros_like(self.starts))

    def at(self, times: Tensor) -> Tensor:
        """The same as a call, but differentiable in the times."""
        steps = self.steps_of(np.array(times.tolist()))
        fractions = (times - times.new_tensor(self.mesh[steps])) / times.new_tensor(np.diff(self.mesh)[steps])
        powers = fractions[:, None].expand(-1, self.weights.shape[1]).cumprod(1)
        weights = (powers[:, None] * times.new_tensor(self.weights)).sum(-1)
        return self._combined(steps, weights.to(self.starts), self.starts)

    def _located(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = self.steps_of(times)
        fractions = (times - self.mesh[steps]) / np.diff(self.mesh)[steps]
        return steps, np.vander(fractions, self.weights.shape[1] + 1, increasing=True)

    def _combined(self, steps: np.ndarray, weights: Tensor, starts: Tensor) -> Tensor:
        # Not a matrix product, which autocast would make in half precision.
        rows = torch.tensor(steps, device=starts.device)
        return starts.index_select(0, rows) + (weights[..., None] * self.changes.index_select(0, rows)).sum(1)
