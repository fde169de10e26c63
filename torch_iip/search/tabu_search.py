"""Best-subset selection on a quadratic, by tabu search with random perturbations.

From a set of terms, the search takes the best move that adds, drops or swaps one term, uphill if it must. Every set
that it has visited is tabu. When it stops improving, it starts again from a perturbation of the best set so far, as an
iterated local search does. One inverse gives the cost of all the moves from a set, as in stepwise regression.

References:
    Glover (1989), Tabu search, part I, ORSA Journal on Computing 1.
    Lourenco, Martin and Stutzle (2003), Iterated local search, in Handbook of Metaheuristics.
    Miller (2002), Subset Selection in Regression.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.jit import inner_kernel, kernel

# A term that the chosen ones reproduce to within this share of its curvature adds nothing.
REDUNDANT = 1e-11
# The penalty of a set that is not allowed. It is finite, so that a search can pass through such a set.
FORBIDDEN = 1e13
# A descent ends after this many moves that do not improve on its best set.
_PATIENCE = 3
# A set with a forbidden sign is only on the way to one without that member, so it counts as this share of a move.
_FORBIDDEN_MOVE = 0.25
# A perturbation drops from one to so many terms, and adds up to so many.
_MOST_DROPPED, _MOST_ADDED = 3, 4
# Added to each pivot, so that terms which depend on each other still have an inverse.
_RIDGE = 1e-13
# The history of a search has room for so many sets at first.
_FIRST_ROOM = 256
# The index in a move that drops no term, or adds none. An optional integer would slow the compiled loop.
_NO_TERM = -1


class Penalties(NamedTuple):
    """The complexity penalty of any set of terms.

    It is the sum of `each` over the members, `by_count[g, k]` for holding k members of group g, and `by_size` for the
    size of the set. A member whose value has the sign of `against` also pays the magnitude of `against`.
    """

    each: np.ndarray  # (P,)
    group: np.ndarray  # (P,)
    by_count: np.ndarray  # (groups, P + 2)
    by_size: np.ndarray  # (P + 2,)
    against: np.ndarray  # (P,)


class _SubsetFit(NamedTuple):
    """Room for the minimum over one set of n terms."""

    members: np.ndarray  # (n,)
    inverse: np.ndarray  # (n, n) of their curvature
    changes: np.ndarray  # (n,)
    values: np.ndarray  # (P,)
    gradient: np.ndarray  # (P,)


@kernel
def solve(gram: np.ndarray, p: np.ndarray, chosen: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The minimum over the terms `chosen` (P,) with the rest at zero, for a quadratic about `p` of unit diagonal.

    Returns the cost, the minimiser, the gradient there, and the inverse curvature of the chosen terms.
    """
    size = _size(chosen)
    room = _SubsetFit(
        np.empty(size, np.int64), np.empty((size, size)), np.empty(size), np.empty(len(p)), np.empty(len(p))
    )
    return _minimise(gram, p, chosen, room), room.values, room.gradient, room.inverse


@inner_kernel
def _size(chosen: np.ndarray) -> int:
    size = 0
    for j in range(len(chosen)):
        size += chosen[j]
    return size


@inner_kernel
def _minimise(gram: np.ndarray, p: np.ndarray, chosen: np.ndarray, room: _SubsetFit) -> float:
    """Fill `room` and return the cost. It works in steps from `p`: expanding about zero would cancel every digit."""
    members, inverse, changes, step, gradient = room
    count, size = len(p), 0
    for j in range(count):
        step[j], gradient[j] = 0.0, gram[count, j]
        if chosen[j]:
            members[size], size = j, size + 1
    for a in range(size):
        for b in range(size):
            inverse[a, b] = gram[members[a], members[b]]
    _invert(inverse, changes)
    for j in range(count):
        if not chosen[j] and p[j] != 0:
            step[j] = -p[j]
            _add_multiple(gradient, step[j], gram[j])
    for _ in range(2):  # the second pass refines the first
        for a in range(size):
            changes[a] = 0.0
            for b in range(size):
                changes[a] -= inverse[a, b] * gradient[members[b]]
        for a in range(size):
            step[members[a]] += changes[a]
            _add_multiple(gradient, changes[a], gram[members[a]])
    cost = gram[count, count]
    for j in range(count):
        cost += step[j] * (gram[count, j] + gradient[j])
        step[j] += p[j]
    return max(cost, 0.0)


@inner_kernel
def _invert(matrix: np.ndarray, row: np.ndarray) -> None:
    """Gauss-Jordan, which needs no pivoting on a positive semi-definite matrix, and unlike LAPACK never refuses."""
    for a in range(len(matrix)):
        pivot = 1 / max(matrix[a, a] + _RIDGE, _RIDGE)
        matrix[a, a] = 1.0
        for c in range(len(row)):
            row[c] = matrix[a, c] * pivot
        for b in range(len(matrix)):
            multiple, matrix[b, a] = matrix[b, a], 0.0
            _add_multiple(matrix[b], -multiple, row)
        for c in range(len(row)):
            matrix[a, c] = row[c]


@inner_kernel
def _add_multiple(total: np.ndarray, multiple: float, row: np.ndarray) -> None:
    for c in range(len(total)):
        total[c] += multiple * row[c]


def explore(
    gram: np.ndarray,
    p: np.ndarray,
    penalties: Penalties,
    starts: np.ndarray,
    perturbations: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Run a tabu search from each of `starts` (S, P), then from `perturbations` random changes to the best set so far.

    Returns every set that was visited (M, P), and its cost plus penalty (M,).
    """
    codes = rng.integers(1, 2**62, len(p))
    history = (np.empty((_FIRST_ROOM, len(p)), bool), np.empty(_FIRST_ROOM), np.empty(_FIRST_ROOM, np.int64))
    visited = 0
    for descent in range(len(starts) + perturbations):
        sets, scores, _ = history
        if descent < len(starts):
            start = starts[descent]
        else:
            start = _perturbed(sets[np.fmin(scores[:visited], np.inf).argmin()], rng)
        # A descent that runs out of room is repeated with more.
        while (after := _descend(gram, p, penalties[:], codes, start.copy(), history, visited)) == len(history[0]):
            history = tuple(np.concatenate([part, part]) for part in history)  # type: ignore[assignment]
        visited = after
    return history[0][:visited], history[1][:visited]


def _perturbed(best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    chosen, members = best.copy(), best.nonzero()[0]
    if len(members):
        for _ in range(rng.integers(1, _MOST_DROPPED + 1)):
            chosen[members[rng.integers(len(members))]] = False
    for _ in range(rng.integers(_MOST_ADDED + 1)):
        chosen[rng.integers(len(chosen))] = True
    return chosen


@kernel
def _descend(
    gram: np.ndarray, p: np.ndarray, penalty_parts: tuple, codes: np.ndarray, chosen: np.ndarray, history: tuple,
    visited: int,
) -> int:  # fmt: skip
    """One tabu search from `chosen`. Returns how many sets have then been `visited`, and stops if no more fit.

    The `history` holds each set, its score and its hash, which is the exclusive or of its members' random `codes`.
    """
    penalties, (sets, scores, hashes), count = Penalties(*penalty_parts), history, len(p)
    values, gradient, novel = np.empty(count), np.empty(count), np.empty(count)
    held = np.empty(len(penalties.by_count), np.int64)
    code = np.int64(0)  # For a literal, Numba would compile `_best_move` once more.
    for j in range(count):
        if chosen[j]:
            code ^= codes[j]
    lowest, stale = np.inf, 0.0
    while stale < _PATIENCE and visited < len(sets) and not _is_among(code, hashes[:visited]):
        size = _size(chosen)
        room = _SubsetFit(np.empty(size, np.int64), np.empty((size, size)), np.empty(size), values, gradient)
        score = _minimise(gram, p, chosen, room) + _penalty(penalties, room, held)
        for j in range(count):
            sets[visited, j] = chosen[j]
        scores[visited], hashes[visited] = score, code
        visited += 1
        regression = np.empty((size, count))
        _regress(gram, room, regression, novel)
        dropped, added = _best_move(penalties, chosen, room, held, regression, novel, code, codes, hashes[:visited])
        if score < lowest:
            lowest, stale = score, 0.0
        elif score >= FORBIDDEN:
            stale += _FORBIDDEN_MOVE
        else:
            stale += 1.0
        for j in (dropped, added):
            if j != _NO_TERM:
                chosen[j], code = not chosen[j], code ^ codes[j]
    return visited


@inner_kernel
def _is_among(code: np.int64, hashes: np.ndarray) -> bool:
    is_found = False
    for i in range(len(hashes)):  # with no early end, so that it vectorises
        is_found |= hashes[i] == code
    return is_found


@inner_kernel
def _penalty(penalties: Penalties, minimum: _SubsetFit, held: np.ndarray) -> float:
    """That of a set at its `minimum`. It leaves in `held` the number of members that the set has of each group."""
    total = penalties.by_size[len(minimum.members)]
    for g in range(len(held)):
        held[g] = 0
    for member in minimum.members:
        held[penalties.group[member]] += 1
        total += penalties.each[member] + _sign_penalty(penalties.against[member], minimum.values[member])
    for g in range(len(held)):
        total += penalties.by_count[g, held[g]]
    return total


@inner_kernel
def _regress(gram: np.ndarray, minimum: _SubsetFit, regression: np.ndarray, novel: np.ndarray) -> None:
    """Fill in the `regression` (n, P) of every term on the members, and the `novel` curvature that is left of it."""
    members, count = minimum.members, len(novel)
    for j in range(count):
        novel[j] = gram[j, j]
    for a in range(len(members)):
        for j in range(count):
            regression[a, j] = 0.0
        for b in range(len(members)):
            _add_multiple(regression[a], minimum.inverse[a, b], gram[members[b]])
        row = gram[members[a]]
        for j in range(count):
            novel[j] -= regression[a, j] * row[j]


@inner_kernel
def _best_move(
    penalties: Penalties, chosen: np.ndarray, minimum: _SubsetFit, held: np.ndarray, regression: np.ndarray,
    novel: np.ndarray, code: np.int64, codes: np.ndarray, tabu: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """The term to drop and the term to add for the best neighbour of `chosen` whose hash is not `tabu`."""
    members, inverse, _, values, gradient = minimum
    size, count = regression.shape
    best, move = np.inf, (_NO_TERM, _NO_TERM)
    # The first pass drops nothing and tries each addition. Each later one drops a member and tries each swap.
    for a in range(-1, size):
        dropped, base, left, shift, freed = _NO_TERM, 0.0, code, 0.0, 0.0
        if a >= 0:
            dropped = int(members[a])
            g, left, freed = penalties.group[dropped], code ^ codes[dropped], 1 / inverse[a, a]
            shift = values[dropped] * freed
            held[g] -= 1
            base = (
                values[dropped] * shift
                - penalties.each[dropped]
                - _sign_penalty(penalties.against[dropped], values[dropped])
            )
            base += penalties.by_count[g, held[g]] - penalties.by_count[g, held[g] + 1]
            if base + penalties.by_size[size - 1] < best and not _is_among(left, tabu):
                best, move = base + penalties.by_size[size - 1], (dropped, _NO_TERM)
            base += penalties.by_size[size]
        else:
            base += penalties.by_size[size + 1]
        for j in range(count):
            share = regression[a, j] if a >= 0 else 0.0
            curvature = novel[j] + share * share * freed
            if not chosen[j] and curvature > REDUNDANT:
                g, slope = penalties.group[j], gradient[j] - shift * share
                change = base - slope**2 / curvature + penalties.each[j] + _sign_penalty(penalties.against[j], -slope)
                change += penalties.by_count[g, held[g] + 1] - penalties.by_count[g, held[g]]
                if change < best and not _is_among(left ^ codes[j], tabu):
                    best, move = change, (dropped, j)
        if a >= 0:
            held[penalties.group[dropped]] += 1
    return move


@inner_kernel
def _sign_penalty(against: float, value: float) -> float:
    return abs(against) if against * value > 0 else 0.0
