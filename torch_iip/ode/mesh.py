"""Meshes for the implicit schemes: increasing arrays of elapsed times that include every output time.

A mesh is refined by equidistribution: the new steps take equal shares of a monitor function, which here is the number
of pieces into which each old step should be divided.

Reference: Ascher, Mattheij and Russell (1988), Numerical Solution of Boundary Value Problems for Ordinary Differential
Equations, chapter 9.
"""

import numpy as np
import torch
from torch import Tensor


def extend(mesh: np.ndarray, outputs: np.ndarray, step: float, steps: int) -> np.ndarray:
    """Append up to `steps` steps no longer than `step`, dividing each output interval evenly."""
    following = np.searchsorted(outputs, mesh[-1], side="right")
    knots = np.concatenate([mesh[-1:], outputs[following : following + steps]])
    counts = np.concatenate([[0], np.cumsum(np.ceil(np.diff(knots) / step).clip(1))])
    return np.concatenate([mesh, np.interp(np.arange(1, min(steps, counts[-1]) + 1), counts, knots)])


def redistribute(mesh: np.ndarray, outputs: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """A mesh of the same span in which each old step holds about its (fractional) number of `pieces`."""
    mass = np.concatenate([[0], np.cumsum(pieces)])
    fixed = outputs[np.searchsorted(outputs, mesh)] == mesh
    fixed[[0, -1]] = True
    counts = np.concatenate([[0], np.cumsum(np.ceil(np.diff(mass[fixed])))])
    return np.interp(np.interp(np.arange(counts[-1] + 1), counts, mass[fixed]), mass, mesh)


def times_at(t: Tensor, positions: Tensor) -> Tensor:
    """Interpolate t (samples, T) at fractional indices (N,), so that the steps move with the output times."""
    index = positions.floor().clamp_max(t.shape[1] - 2)
    return torch.lerp(t[:, index.long()], t[:, index.long() + 1], positions - index)
