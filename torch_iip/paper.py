"""The synthetic experiments of Parodi, Benvenuto, Garbarino and Piana (arXiv 2505.19608, section 4.1)."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from .errors import InputError

BASIS = "cos:6"
TRUTHS = {"m1": (1.0, -1.0, 0.0, 0.0, 0.0, 0.0), "m2": (-1.5, 1.5, -1.5, 1.0, -1.0, 0.0)}
SIGMAS = (0.01, 0.1, 0.2)
SAMPLES = 100
U0 = 0.2


@dataclass(frozen=True)
class Experiment:
    """One trial, as float64 tensors.

    Attributes:
        t: (T,) sample times.
        d: (T, 1) noisy samples.
        u: (T, 1) the solution without noise.
        u0: (1,) its start.
        m: (6, 1) the true coefficients of `BASIS`.
    """

    t: Tensor
    d: Tensor
    u: Tensor
    u0: Tensor
    m: Tensor


def experiment(truth: str = "m1", sigma: float = 0.1, seed: int = 0) -> Experiment:
    """Samples of du/dt = sum_j m_j cos(j u) on [0, 2 pi], with Gaussian noise of deviation `sigma`."""
    if truth not in TRUTHS:
        raise InputError(f"The paper has no truth {truth!r}. Choose {' or '.join(TRUTHS)}.")
    if not 0 <= sigma < math.inf or seed < 0:
        raise InputError(f"sigma and seed must be zero or more, but are {sigma} and {seed}.")
    m, t = np.array(TRUTHS[truth]), np.linspace(0, 2 * np.pi, SAMPLES)
    frequencies = np.arange(1, len(m) + 1)

    # Neither the model nor the discretisation of the fit has a part in making its data.
    def rate(_: float, u: np.ndarray) -> float:
        return m @ np.cos(frequencies * u)

    u = solve_ivp(rate, (t[0], t[-1]), [U0], "DOP853", t_eval=t, rtol=1e-12, atol=1e-12).y.T
    d = u + sigma * np.random.default_rng(seed).standard_normal(u.shape)
    return Experiment(*map(torch.tensor, (t, d, u, np.array([U0]), m[:, None])))
