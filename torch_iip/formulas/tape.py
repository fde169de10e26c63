"""Formulas and their derivatives, flattened into a tape of instructions that one compiled kernel interprets.

The tape is an evaluation trace, or Wengert list, with common subexpressions shared (Griewank and Walther, 2008,
"Evaluating Derivatives", 2nd edition, SIAM). Derivatives are found symbolically and recorded like any other formula.
The kernel is the same for every model, so it compiles once per installation and no code is generated from text.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..linalg.jit import inner_kernel, kernel
from .expression import FUNCTIONS, ONE, OPERATORS, ZERO, Expr, apply, branches, call_external, gradient, symbol, total

_OPS = ("number", "neg", *OPERATORS, *FUNCTIONS, "min", "max", "lt", "le", "eq", "gate", "floor")
(NUMBER, NEG, ADD, SUB, MUL, DIV, POW, SIN, COS, TAN, EXP, LOG, SQRT, ABS, TANH, SINH, COSH, ATAN, SIGN) = range(19)
MIN, MAX, LESS, AT_MOST, EQUAL, GATE, FLOOR = range(19, 26)
# Points that pass through the tape together: enough to vectorise, few enough to stay in cache.
_BLOCK = 128
# The second entry of a row of `wrt` that asks for the derivative in a variable. A kernel's array cannot hold None.
OF_VARIABLE = -1
# The column of a variable whose derivative is not wanted.
_NO_COLUMN = -1


class Tape(NamedTuple):
    """Instruction i fills row `variables + i` of a table whose first rows hold the variables."""

    code: np.ndarray  # (instructions, 3): the operation and the rows of its two arguments
    numbers: np.ndarray  # (instructions,): the value of each NUMBER
    values: np.ndarray  # (formulas,): the row of each formula
    partials: np.ndarray  # (non-zero derivatives, 3): formula, variable, row


class Recorder:
    """Writes the instructions for formulas in the `leaves`, each distinct part once."""

    def __init__(self, leaves: Sequence[Expr]) -> None:
        self.rows = {leaf: row for row, leaf in enumerate(leaves)}
        self.leaves = len(leaves)
        self.code: list[tuple[int, int, int]] = []
        self.numbers: list[float] = []

    def row(self, expr: Expr) -> int:
        """The row of the table that will hold `expr`."""
        if expr not in self.rows:
            if (lowered := _in_tape_operations(expr)) is not expr:
                return self.rows.setdefault(expr, self.row(lowered))
            args = [self.row(arg) for arg in expr.args] or [0]
            self.rows[expr] = self.leaves + len(self.code)
            self.code.append((_OPS.index(expr.op), args[0], args[-1]))
            self.numbers.append(expr.value or 0.0)
        return self.rows[expr]


class Program:
    """Weighted sums of formulas, sum_j weights[j, k] * formula_j, at many points at once.

    Args:
        formulas: the J formulas.
        variables: the V names that they may use.
        unknowns: the names among them for which derivatives will be wanted.
    """

    def __init__(self, formulas: Sequence[Expr], variables: Sequence[str], unknowns: Sequence[str]) -> None:
        self.variables = tuple(variables)
        known: dict[Expr, dict[str, Expr]] = {}
        derivatives = [
            (j, self.variables.index(name), partial)
            for j, formula in enumerate(formulas)
            for name, partial in gradient(formula, known).items()
            if name in unknowns
        ]
        outputs = [*formulas, *(partial for _, _, partial in derivatives)]
        self.externals = tuple(dict.fromkeys(output for output in outputs if output.op == "external"))
        recorder = Recorder([*map(symbol, variables), *self.externals])
        values = np.array([recorder.row(formula) for formula in formulas], np.int64)
        partials = np.array([(j, v, recorder.row(partial)) for j, v, partial in derivatives], np.int64).reshape(-1, 3)
        code = np.array(recorder.code, np.int64).reshape(-1, 3)
        self.tape = Tape(code, np.array(recorder.numbers, float), values, partials)

    def __call__(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sums (N, K) at `points` (V, N), for `weights` (J, K)."""
        return self.linearise(points, weights, np.zeros((0, 2), np.int64))[0]

    def linearise(self, points: np.ndarray, weights: np.ndarray, wrt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums (N, K) and their derivatives (N, K, C).

        Each of the C rows of `wrt` is (j, k) for the weight of formula j in sum k, or (v, OF_VARIABLE) for
        variable v.
        """
        if self.externals:
            points = np.vstack([points, self._external_rows(points)])
        return run_tape(self.tape, np.ascontiguousarray(points), np.ascontiguousarray(weights), wrt)

    def _external_rows(self, points: np.ndarray) -> np.ndarray:
        import torch  # It is slow to import, and the process that compiles the solver has no other use for it.

        rows, calls = [], {}
        for expr in self.externals:
            external = expr.value
            with torch.enable_grad():
                if external.function not in calls:
                    arguments = points[[self.variables.index(arg.value) for arg in expr.args]]
                    u = torch.tensor(arguments.T, requires_grad=True)
                    calls[external.function] = u, call_external(external.function, u)
                u, outputs = calls[external.function]
                row = outputs[:, external.output]
                if external.wrt is not None:
                    total = row.sum() + 0 * u.sum()  # a constant term has no graph of its own
                    row = torch.autograd.grad(total, u, retain_graph=True)[0][:, external.wrt]
            rows.append(row.detach().numpy())
        return np.array(rows)


def _in_tape_operations(expr: Expr) -> Expr:
    """The node in the tape's own operations. A small whole power is many times faster as a product."""
    if expr.op in ("where", "pick"):
        return total([apply("gate", *branch) for branch in branches(expr)])
    if expr.op in ("gt", "ge"):
        return apply("lt" if expr.op == "gt" else "le", *expr.args[::-1])
    if expr.op == "ne":
        return ONE - apply("eq", *expr.args)
    if expr.op == "step":
        return apply("le", ZERO, *expr.args)
    if expr.op == "log10":
        return apply("log", *expr.args) / float(np.log(10))
    if expr.op == "pow" and expr.args[1].op == "number" and expr.args[1].value in range(2, 9):
        base, power = expr.args
        return Expr("mul", (base ** (power - 1), base))
    return expr


@kernel
def run_tape(tape: Tape, points: np.ndarray, weights: np.ndarray, wrt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Program.linearise` for callers that are themselves compiled."""
    variables, count = points.shape
    formulas, sums = weights.shape
    column_of = np.full(variables, _NO_COLUMN)
    needed = np.zeros(variables + len(tape.code), np.bool_)
    for c in range(len(wrt)):
        if wrt[c, 1] == OF_VARIABLE:
            column_of[wrt[c, 0]] = c
        else:
            needed[tape.values[wrt[c, 0]]] = True
    # A sparse model needs few instructions, and an unused term must not spread its NaN.
    used = np.zeros(formulas, np.bool_)
    for j in range(formulas):
        for k in range(sums):
            used[j] |= weights[j, k] != 0
        needed[tape.values[j]] |= used[j]
    for i in range(len(tape.partials)):
        needed[tape.partials[i, 2]] |= used[tape.partials[i, 0]] and column_of[tape.partials[i, 1]] != _NO_COLUMN
    for i in range(len(tape.code) - 1, -1, -1):
        if needed[variables + i]:
            needed[tape.code[i, 1]] = needed[tape.code[i, 2]] = True

    values = np.zeros((count, sums))
    jacobian = np.zeros((count, sums, len(wrt)))
    table = np.empty((len(needed), min(count, _BLOCK)))
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        for v in range(variables):
            for n in range(size):
                table[v, n] = points[v, start + n]
        for i in range(len(tape.code)):
            if needed[variables + i]:
                op, a, b = tape.code[i, 0], tape.code[i, 1], tape.code[i, 2]
                _execute(op, tape.numbers[i], table[a], table[b], table[variables + i], size)
        for j in range(formulas):
            if used[j]:
                for k in range(sums):
                    _accumulate(values[start:, k], weights[j, k], table[tape.values[j]], size)
        for i in range(len(tape.partials)):
            j, c, row = tape.partials[i, 0], column_of[tape.partials[i, 1]], tape.partials[i, 2]
            if used[j] and c != _NO_COLUMN:
                for k in range(sums):
                    _accumulate(jacobian[start:, k, c], weights[j, k], table[row], size)
        for c in range(len(wrt)):
            if wrt[c, 1] != OF_VARIABLE:
                _accumulate(jacobian[start:, wrt[c, 1], c], 1.0, table[tape.values[wrt[c, 0]]], size)
    return values, jacobian


@inner_kernel
def _accumulate(total: np.ndarray, weight: float, row: np.ndarray, size: int) -> None:
    if weight != 0:
        for n in range(size):
            total[n] += weight * row[n]


@inner_kernel
def _execute(op: int, number: float, a: np.ndarray, b: np.ndarray, out: np.ndarray, size: int) -> None:
    if op == MUL:  # the commonest instruction gets a loop that vectorises
        for n in range(size):
            out[n] = a[n] * b[n]
    elif op == NUMBER:
        for n in range(size):
            out[n] = number
    else:
        for n in range(size):
            out[n] = operate(op, a[n], b[n])


@inner_kernel
def operate(op: int, a: float, b: float) -> float:
    """The result of one instruction. An operation with one argument ignores `b`."""
    if op == MUL:
        return a * b
    if op == ADD:
        return a + b
    if op == SUB:
        return a - b
    if op == NEG:
        return -a
    if op == DIV:
        return a / b
    if op == GATE:  # inside a softened switch, the side that is fading out may have lost its value already
        return 0.0 if a == 0 or (a < 0.5 and np.isnan(b)) else a * b
    if op == LESS:
        return 1.0 if a < b else 0.0
    if op == AT_MOST:
        return 1.0 if a <= b else 0.0
    if op == EQUAL:
        return 1.0 if a == b else 0.0
    if op == MIN:
        return np.minimum(a, b)
    if op == MAX:
        return np.maximum(a, b)
    if op == SIN:
        return np.sin(a)
    if op == COS:
        return np.cos(a)
    if op == EXP:
        return np.exp(a)
    if op == POW:
        return a**b
    if op == TAN:
        return np.tan(a)
    if op == LOG:
        return np.log(a)
    if op == SQRT:
        return np.sqrt(a)
    if op == ABS:
        return np.abs(a)
    if op == TANH:
        return np.tanh(a)
    if op == SINH:
        return np.sinh(a)
    if op == COSH:
        return np.cosh(a)
    if op == ATAN:
        return np.arctan(a)
    if op == FLOOR:
        return np.floor(a)
    return np.sign(a)
