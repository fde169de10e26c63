"""Formulas that are read off a solution, each at its own point, with the chain rule through its sensitivities."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from ..linalg.jit import kernel
from .expression import Expr, gradient, symbol
from .tape import NUMBER, Recorder, operate


class Readings:
    """The `formulas`, in the `states`, the `constants`, and `givens` that have a value of their own at each reading."""

    def __init__(
        self, formulas: Sequence[Expr], states: Sequence[str], constants: Sequence[str], givens: Sequence[str]
    ) -> None:
        unknowns = {name: index for index, name in enumerate((*states, *constants))}
        recorder, known = Recorder([*map(symbol, (*unknowns, *givens))]), dict[Expr, dict[str, Expr]]()
        values = [recorder.row(formula) for formula in formulas]
        slopes = [
            [(unknowns[name], recorder.row(slope)) for name, slope in gradient(f, known).items() if name in unknowns]
            for f in formulas
        ]
        code = [_needed(recorder, [value, *(row for _, row in own)]) for value, own in zip(values, slopes, strict=True)]
        self._parts = (
            np.concatenate([np.zeros(recorder.leaves), recorder.numbers]),
            np.array(values, np.int64),
            *_joined(code, 4),
            *_joined(slopes, 2),
        )

    def fill(
        self, out: ndarray, which: ndarray, at: ndarray, givens: ndarray, y: ndarray, p: ndarray, seeds: ndarray,
        columns: ndarray, targets: ndarray,
    ) -> None:  # fmt: skip
        """Add to each row of `out` (n, ...) a value, and after it the slopes.

        Args:
            which, at, givens: (n,), (n,) and (n, givens): for each reading its formula, its row of y, and those values.
            y: (T, U, W) the states and their sensitivities, of which column c goes to the column `targets[c]`.
            p, seeds, columns: (C,) the constants, the unit of each, and the column that its slope goes to.
        """
        _fill(*self._parts, out, which, at, givens, y, p, seeds, columns, targets)


def _needed(recorder: Recorder, rows: list[int]) -> list[tuple[int, ...]]:
    """The instructions that lead to `rows`, each with the row that it fills."""
    lines: dict[int, tuple[int, int, int]] = {}
    while rows:
        if (row := rows.pop()) >= recorder.leaves and row not in lines:
            line = lines[row] = recorder.code[row - recorder.leaves]
            rows += line[1:] * (line[0] != NUMBER)
    return [(*lines[row], row) for row in sorted(lines) if lines[row][0] != NUMBER]


def _joined(groups: Sequence[Sequence[tuple[int, ...]]], width: int) -> tuple[ndarray, ndarray]:
    rows = np.array([row for group in groups for row in group], np.int64).reshape(-1, width)
    return rows, np.cumsum([0, *map(len, groups)])


@kernel
def _fill(
    numbers: ndarray, values: ndarray, code: ndarray, code_starts: ndarray, slopes: ndarray, slope_starts: ndarray,
    out: ndarray, which: ndarray, at: ndarray, givens: ndarray, y: ndarray, p: ndarray, seeds: ndarray,
    columns: ndarray, targets: ndarray,
) -> None:  # fmt: skip
    table, states = numbers.copy(), y.shape[1]
    for i in range(len(p)):
        table[states + i] = p[i]
    for n in range(len(which)):
        for i in range(states):
            table[i] = y[at[n], i, 0]
        for i in range(givens.shape[1]):
            table[states + len(p) + i] = givens[n, i]
        for i in range(code_starts[which[n]], code_starts[which[n] + 1]):
            table[code[i, 3]] = operate(code[i, 0], table[code[i, 1]], table[code[i, 2]])
        out[n, 0] += table[values[which[n]]]
        for i in range(slope_starts[which[n]], slope_starts[which[n] + 1]):
            unknown, slope = slopes[i, 0], table[slopes[i, 1]]
            if not abs(slope) < np.inf:  # as at the root of an amount that is still zero
                continue
            if unknown >= states:
                out[n, columns[unknown - states]] += slope * seeds[unknown - states]
            else:
                for c in range(1, y.shape[2]):
                    out[n, targets[c]] += slope * y[at[n], unknown, c]
