"""The Hermite-Simpson rule with its midpoint eliminated, so that a step ties only two neighbouring states.

It is of fourth order and A-stable. All arrays have the steps on their first axis.

Reference: Hargraves and Paris (1987), Direct trajectory optimization using nonlinear programming and collocation,
Journal of Guidance, Control, and Dynamics 10.
"""

import numpy as np

from ..linalg.jit import kernel


@kernel
def interpolate(
    u0: np.ndarray, u1: np.ndarray, f0: np.ndarray, f1: np.ndarray, h: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """The Hermite cubic (N, U) with the given ends and rates, at `share` (N,) of the way through each step."""
    u = np.empty(u0.shape)
    for k in range(len(h)):
        s = share[k]
        for i in range(u0.shape[1]):
            rise = u1[k, i] - u0[k, i]
            bend = (1 - s) * (h[k] * f0[k, i] - rise) - s * (h[k] * f1[k, i] - rise)
            u[k, i] = u0[k, i] + s * (rise + (1 - s) * bend)
    return u


@kernel
def defect(u0: np.ndarray, u1: np.ndarray, f0: np.ndarray, fm: np.ndarray, f1: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The collocation defect (N, U) of each step, given the rates at its start, middle and end."""
    defects = np.empty(u0.shape)
    for k in range(len(h)):
        for i in range(u0.shape[1]):
            defects[k, i] = (u1[k, i] - u0[k, i]) - h[k] / 6 * (f0[k, i] + 4 * fm[k, i] + f1[k, i])
    return defects


@kernel
def linearise(
    defects: np.ndarray, j0: np.ndarray, jm: np.ndarray, j1: np.ndarray, h: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Weighted rows [d/du0, d/du1, d/dp, defect] (N, U, 2U + P + 1).

    `j0`, `jm` and `j1` (N, U, U + P) hold [df/du, df/dp] at the start, middle and end of each step.
    """
    count, states, columns = j0.shape
    rows = np.empty((count, states, states + columns + 1))
    u, last = np.uint64(states), np.uint64(columns)
    for k in range(count):
        for i in range(states):
            w = weight[k, i]
            simpson = -w * h[k] / 6
            for c in range(u):
                rows[k, i, c] = simpson * (j0[k, i, c] + 2 * jm[k, i, c])
                rows[k, i, u + c] = simpson * (j1[k, i, c] + 2 * jm[k, i, c])
            for c in range(u, last):
                rows[k, i, u + c] = simpson * (j0[k, i, c] + 4 * jm[k, i, c] + j1[k, i, c])
            for other in range(states):
                # The midpoint moves with the rates at both ends.
                chain = simpson * h[k] / 2 * jm[k, i, other]
                if chain != 0:
                    for c in range(u):
                        rows[k, i, c] += chain * j0[k, other, c]
                        rows[k, i, u + c] -= chain * j1[k, other, c]
                    for c in range(u, last):
                        rows[k, i, u + c] += chain * (j0[k, other, c] - j1[k, other, c])
            rows[k, i, i] -= w
            rows[k, i, states + i] += w
            rows[k, i, -1] = w * defects[k, i]
    return rows
