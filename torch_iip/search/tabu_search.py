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


@kernel
def solve(gram: np.ndarray, p: np.ndarray, chosen: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The minimum over the terms `chosen` (P,) with the rest at zero, for a quadratic about `p` of unit diagonal.

    Returns the cost, the minimiser, the gradient there, and the inverse curvature of the chosen terms.
    It works in steps from `p`: expanding about zero would cancel every digit on precise data.
    """
    members = np.flatnonzero(chosen)
    count, size = len(p), len(members)
    inverse, changes = np.empty((size, size)), np.empty(size)
    for a in range(size):
        for b in range(size):
            inverse[a, b] = gram[members[a], members[b]]
    _invert(inverse, changes)
    step, gradient = np.zeros(count), gram[count, :count].copy()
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
    return max(cost, 0.0), step, gradient, inverse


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
    return _iterated_search(gram, p, penalties, starts, perturbations, rng, rng.integers(1, 2**62, len(p)))


@kernel
def _iterated_search(
    gram: np.ndarray,
    p: np.ndarray,
    penalties: Penalties,
    starts: np.ndarray,
    perturbations: int,
    rng: np.random.Generator,
    codes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The loop of `explore`. The hash of a set is the exclusive or of its members' random `codes`."""
    count = len(p)
    # Numba infers the type of a container from its first item, so each starts with one that is never used.
    seen = {np.int64(-1)}
    sets, scores = [starts[0]], [np.inf]
    best = 0
    for descent in range(len(starts) + perturbations):
        if descent < len(starts):
            chosen = starts[descent].copy()
        else:
            chosen = sets[best].copy()
            members = np.flatnonzero(chosen)
            if len(members):
                for _ in range(rng.integers(1, _MOST_DROPPED + 1)):
                    chosen[members[rng.integers(0, len(members))]] = False
            for _ in range(rng.integers(0, _MOST_ADDED + 1)):
                chosen[rng.integers(0, count)] = True
        code = np.int64(0)  # For a literal, Numba would compile `_best_move` once more.
        for j in range(count):
            if chosen[j]:
                code ^= codes[j]
        lowest, stale = np.inf, 0.0
        while stale < _PATIENCE and code not in seen:
            seen.add(code)
            score, dropped, added = _best_move(gram, p, penalties, chosen, code, codes, seen)
            sets.append(chosen.copy())
            scores.append(score)
            if score < scores[best]:
                best = len(scores) - 1
            if score < lowest:
                lowest, stale = score, 0.0
            elif score >= FORBIDDEN:
                stale += _FORBIDDEN_MOVE
            else:
                stale += 1.0
            for j in (dropped, added):
                if j != _NO_TERM:
                    chosen[j], code = not chosen[j], code ^ codes[j]
    visited = np.empty((len(sets) - 1, count), np.bool_)
    for i in range(len(visited)):
        for j in range(count):
            visited[i, j] = sets[i + 1][j]
    return visited, np.array(scores[1:])


@kernel
def _best_move(
    gram: np.ndarray,
    p: np.ndarray,
    penalties: Penalties,
    chosen: np.ndarray,
    code: np.int64,
    codes: np.ndarray,
    seen: set[np.int64],
) -> tuple[float, int, int]:
    """The score of `chosen`, and the term to drop and to add for its best neighbour that is not tabu."""
    cost, values, gradient, inverse = solve(gram, p, chosen)
    members = np.flatnonzero(chosen)
    count, size = len(p), len(members)
    held = np.zeros(len(penalties.by_count), np.int64)
    score = cost + penalties.by_size[size]
    for member in members:
        held[penalties.group[member]] += 1
        score += penalties.each[member] + _sign_penalty(penalties.against[member], values[member])
    for g in range(len(held)):
        score += penalties.by_count[g, held[g]]
    # Regress every term on the chosen ones; `novel` is the curvature that is left of it.
    rows, novel = np.empty((size, count)), np.empty(count)
    for j in range(count):
        novel[j] = gram[j, j]
    for a in range(size):
        for j in range(count):
            rows[a, j] = gram[members[a], j]
    regression = inverse @ rows
    for a in range(size):
        for j in range(count):
            novel[j] -= regression[a, j] * rows[a, j]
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
            if base + penalties.by_size[size - 1] < best and left not in seen:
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
                if change < best and left ^ codes[j] not in seen:
                    best, move = change, (dropped, j)
        if a >= 0:
            held[penalties.group[dropped]] += 1
    return score, move[0], move[1]


@inner_kernel
def _sign_penalty(against: float, value: float) -> float:
    return abs(against) if against * value > 0 else 0.0
