"""Least squares over a chain of states and a few shared parameters, in time linear in the chain.

The unknowns are N states x_k of size U, and P parameters. Each state has U *continuity* rows that tie it to the one
before, such as a collocation defect, and any number of *data* rows. Givens rotations eliminate the states one by one: a
square-root information smoother. It forms no normal equations in the states, so the continuity rows may outweigh the
data by many orders of magnitude, and a state needs no data of its own.

References:
    Paige and Saunders (1977), Least squares estimation of discrete linear dynamic systems using orthogonal
        transformations, SIAM J. Numer. Anal. 14.
    Gentleman (1973), Least squares computations by Givens transformations without square roots,
        J. Inst. Math. Appl. 12.
"""

import numpy as np

from .jit import inner_kernel, kernel

# A square that would underflow, as where a stiff step forgets a state altogether.
_NEGLIGIBLE = 1e-250
# A running product of weights is moved into its logarithm at this size, well before it would underflow.
_SMALLEST_PRODUCT = 1e-100


@kernel
def eliminate(
    continuity: np.ndarray, data: np.ndarray, nodes: np.ndarray, carry: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Reduce min |J (x, p) + r|^2 to a problem in p alone.

    Args:
        continuity: (N, U, 2U + P + 1) rows [d/dx_(k-1), d/dx_k, d/dp, r].
        data: (n, U + C + 1) rows [d/dx_k, d/d(the last C parameters), r].
        nodes: (n,) the k of each data row, in order.
        carry: (U, 2U + P + 1) what is known of the state before the first step, zero for nothing. It is
            overwritten with what is known of the last state, so a long chain can be fed in pieces.

    Returns:
        The triangular rows (N, U, 2U + P + 1) that give x_(k-1) from x_k and p; the standardised innovation
        [d/dp, r] (n, P + 1) of each data row; and the sum of the logarithms of the innovations' variances.
    """
    count, states, width = continuity.shape
    tail = data.shape[1] - states
    factor = np.empty_like(continuity)
    innovations = np.empty((len(data), width - 2 * states))
    triangle, weights, row = np.zeros((2 * states, width)), np.zeros(2 * states), np.empty(width)
    for h in range(states):
        for c in range(width):
            row[c] = carry[h, c]
        _absorb(triangle, weights, row, states)
    log_variance, product, i = 0.0, 1.0, 0
    for k in range(count):
        for h in range(states):
            weights[h], weights[states + h] = weights[states + h], 0.0
            for c in range(states):
                triangle[h, c] = triangle[states + h, states + c]
                triangle[h, states + c] = triangle[states + h, states + c] = 0.0
            for c in range(np.uint64(2 * states), np.uint64(width)):
                triangle[h, c] = triangle[states + h, c]
                triangle[states + h, c] = 0.0
        for h in range(states):
            for c in range(width):
                row[c] = continuity[k, h, c]
            _absorb(triangle, weights, row, 0)
        _write(triangle, weights, 0, factor[k])
        while i < len(data) and nodes[i] == k:
            for c in range(width):
                row[c] = 0.0
            for c in range(states):
                row[states + c] = data[i, c]
            for c in range(tail):
                row[width - tail + c] = data[i, states + c]
            weight = _absorb(triangle, weights, row, states)
            product *= weight
            if product < _SMALLEST_PRODUCT:
                log_variance, product = log_variance - np.log(product), 1.0
            for c in range(np.uint64(width - 2 * states)):
                innovations[i, c] = np.sqrt(weight) * row[np.uint64(2 * states) + c]
            i += 1
    _write(triangle, weights, states, carry)
    return factor, innovations, log_variance - np.log(product)


@inner_kernel
def _write(triangle: np.ndarray, weights: np.ndarray, first: int, target: np.ndarray) -> None:
    for h in range(len(target)):
        root = np.sqrt(weights[first + h])
        for c in range(target.shape[1]):
            target[h, c] = root * triangle[first + h, c]


@inner_kernel
def _absorb(triangle: np.ndarray, weights: np.ndarray, row: np.ndarray, first: int) -> float:
    """Rotate `row` into `triangle` until its states' entries are zero. Returns the weight of what is left of it.

    This is Gentleman's form, with no square root to wait for: a row stands for itself times the root of its weight.
    """
    weight, width = 1.0, np.uint64(len(row))
    for j in range(first, len(triangle)):
        entry = row[j]
        if not weight * entry * entry < _NEGLIGIBLE:
            total = weights[j] + weight * entry * entry
            kept, taken = weights[j] / total, weight * entry / total
            for c in range(np.uint64(j), width):  # unsigned, so no test for a negative index blocks vectorising
                upper, lower = triangle[j, c], row[c]
                triangle[j, c], row[c] = kept * upper + taken * lower, lower - entry * upper
            weights[j], weight = total, weight * kept
    return weight


@kernel
def back_substitute(factor: np.ndarray, carry: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The best states (N, U) for `step` (P + 1,): the parameters, then the share of r to be cancelled."""
    count, states, _ = factor.shape
    x = np.zeros((count + 1, states))
    for k in range(count - 1, -1, -1):
        rows, own = (carry, states) if k == count - 1 else (factor[k + 1], 0)
        for h in range(states - 1, -1, -1):
            total = 0.0
            for c in range(len(step)):
                total += rows[h, 2 * states + c] * step[c]
            for c in range(h + 1, states):
                total += rows[h, own + c] * x[k, c]
            for c in range(states):
                total += rows[h, states + c] * x[k + 1, c]
            x[k, h] = -total / rows[h, own + h]
    return x[:count]
