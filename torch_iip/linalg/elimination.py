"""LU factors of many small matrices that share one pattern of zeros, such as c I - J in each step of a stiff solver.

The pivots are the diagonal, in an order that is planned once to keep the fill small. Exchanging no rows makes the
factors independent of the units of the states. It suits a caller who can cure a poor pivot by raising c.

Reference: Markowitz (1957), The elimination form of the inverse and its application to linear programming, Management
Science 3.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .jit import inner_kernel


class Plan(NamedTuple):
    """The entries that the factors can hold, in the order of elimination."""

    order: np.ndarray  # (n,) the pivots
    lower: np.ndarray  # (entries, 2): a row, and the place in `order` of the pivot that is eliminated from it
    upper: np.ndarray  # the columns in the row of each pivot, pivot after pivot
    starts: np.ndarray  # (n + 1,) where those of each pivot begin


def plan(pattern: np.ndarray) -> Plan:
    """For matrices that are zero where `pattern` (n, n) is False, by Markowitz's rule."""
    pattern = pattern & ~np.eye(len(pattern), dtype=bool)
    left = np.ones(len(pattern), bool)
    order, lower, upper, starts = [], [], [], [0]
    for place in range(len(pattern)):
        pivot = int(np.where(left, pattern.sum(0) * pattern.sum(1), np.inf).argmin())
        rows, columns = np.flatnonzero(pattern[:, pivot]), np.flatnonzero(pattern[pivot])
        pattern[np.ix_(rows, columns)] |= rows[:, None] != columns
        pattern[pivot] = pattern[:, pivot] = left[pivot] = False
        order.append(pivot)
        lower += [(row, place) for row in rows]
        upper += list(columns)
        starts.append(len(upper))
    indices = partial(np.array, dtype=np.uint32)
    return Plan(indices(order), indices(lower).reshape(-1, 2), indices(upper), indices(starts))


@inner_kernel
def factorise(plan: Plan, matrix: np.ndarray) -> bool:
    """Overwrite `matrix` with its factors, the pivots inverted. Returns whether its determinant is positive."""
    for entry in range(len(plan.lower)):
        row, place = plan.lower[entry, 0], plan.lower[entry, 1]
        pivot = plan.order[place]
        matrix[row, pivot] /= matrix[pivot, pivot]
        for index in range(plan.starts[place], plan.starts[place + 1]):
            matrix[row, plan.upper[index]] -= matrix[row, pivot] * matrix[pivot, plan.upper[index]]
    positive = True
    for pivot in range(len(matrix)):
        positive ^= matrix[pivot, pivot] < 0
        matrix[pivot, pivot] = 1 / matrix[pivot, pivot]
    return positive


@inner_kernel
def substitute(plan: Plan, factors: np.ndarray, x: np.ndarray, first: int, stop: int) -> None:
    """Overwrite the columns `first` to `stop` of x (n, ...), as right-hand sides, with their solutions."""
    columns = range(np.uint64(first), np.uint64(stop))  # unsigned, so no test for a negative index blocks vectorising
    for entry in range(len(plan.lower)):
        row, pivot = plan.lower[entry, 0], plan.order[plan.lower[entry, 1]]
        factor = factors[row, pivot]
        for c in columns:
            x[row, c] -= factor * x[pivot, c]
    for place in range(len(plan.order) - 1, -1, -1):
        pivot = plan.order[place]
        for index in range(plan.starts[place], plan.starts[place + 1]):
            other = plan.upper[index]
            factor = factors[pivot, other]
            for c in columns:
                x[pivot, c] -= factor * x[other, c]
        factor = factors[pivot, pivot]
        for c in columns:
            x[pivot, c] *= factor
