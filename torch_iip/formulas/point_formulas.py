"""Formulas that are evaluated at points of a solution, such as observables and the amounts of jumps.

Their sensitivities follow by the chain rule from those of the states: dg/dp = g_u du/dp + g_p.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from ..linalg.jit import kernel
from .expression import Expr, gradient, symbol
from .tape import NUMBER, Recorder, operate


class PointFormulas:
    """Compiled `formulas` in the `states`, the `parameters`, and the `data`, which have a value at each point."""

    def __init__(
        self, formulas: Sequence[Expr], states: Sequence[str], parameters: Sequence[str], data: Sequence[str]
    ) -> None:
        unknowns = {name: index for index, name in enumerate((*states, *parameters))}
        recorder, known = Recorder([*map(symbol, (*unknowns, *data))]), dict[Expr, dict[str, Expr]]()
        values = [recorder.row(formula) for formula in formulas]
        partials = [
            [(unknowns[name], recorder.row(part)) for name, part in gradient(f, known).items() if name in unknowns]
            for f in formulas
        ]
        code = [
            _needed(recorder, [value, *(row for _, row in own)]) for value, own in zip(values, partials, strict=True)
        ]
        self._parts = (
            np.concatenate([np.zeros(recorder.leaves), recorder.numbers]),
            np.array(values, np.int64),
            *_joined(code, 4),
            *_joined(partials, 2),
        )

    def fill(
        self, out: ndarray, which: ndarray, at: ndarray, data: ndarray, y: ndarray, p: ndarray, seeds: ndarray,
        columns: ndarray, targets: ndarray,
    ) -> None:  # fmt: skip
        """Add to each row of `out` (n, ...) the value of a formula, followed by its sensitivities.

        Args:
            which: (n,) the formula of each point.
            at: (n,) the row of `y` at each point.
            data: (n, data) their values at each point.
            y: (T, U, W) the states and their sensitivities. Column c of it goes to the column `targets[c]` of `out`.
            p: (C,) the values of the parameters.
            seeds, columns: (C,) the unit of each parameter, and the column of `out` that holds the sensitivity to it.
        """
        _fill(*self._parts, out, which, at, data, y, p, seeds, columns, targets)


def _needed(recorder: Recorder, rows: list[int]) -> list[tuple[int, ...]]:
    """The instructions that lead to `rows`, each with the row that it fills."""
    lines: dict[int, tuple[int, int, int]] = {}
    while rows:
        if (row := rows.pop()) >= recorder.leaves and row not in lines:
            line = lines[row] = recorder.code[row - recorder.leaves]
            if line[0] != NUMBER:
                rows += line[1:]
    return [(*lines[row], row) for row in sorted(lines) if lines[row][0] != NUMBER]


def _joined(groups: Sequence[Sequence[tuple[int, ...]]], width: int) -> tuple[ndarray, ndarray]:
    """The rows of all the groups in one array, and the index at which each group starts."""
    rows = np.array([row for group in groups for row in group], np.int64).reshape(-1, width)
    return rows, np.cumsum([0, *map(len, groups)])


@kernel
def _fill(
    numbers: ndarray, values: ndarray, code: ndarray, code_starts: ndarray, partials: ndarray,
    partial_starts: ndarray, out: ndarray, which: ndarray, at: ndarray, data: ndarray, y: ndarray, p: ndarray,
    seeds: ndarray, columns: ndarray, targets: ndarray,
) -> None:  # fmt: skip
    table, states = numbers.copy(), y.shape[1]
    for i in range(len(p)):
        table[states + i] = p[i]
    for n in range(len(which)):
        for i in range(states):
            table[i] = y[at[n], i, 0]
        for i in range(data.shape[1]):
            table[states + len(p) + i] = data[n, i]
        for i in range(code_starts[which[n]], code_starts[which[n] + 1]):
            table[code[i, 3]] = operate(code[i, 0], table[code[i, 1]], table[code[i, 2]])
        out[n, 0] += table[values[which[n]]]
        for i in range(partial_starts[which[n]], partial_starts[which[n] + 1]):
            unknown, partial = partials[i, 0], table[partials[i, 1]]
            if not abs(partial) < np.inf:  # as at the root of an amount that is still zero
                continue
            if unknown >= states:
                out[n, columns[unknown - states]] += partial * seeds[unknown - states]
            else:
                for c in range(1, y.shape[2]):
                    out[n, targets[c]] += partial * y[at[n], unknown, c]
