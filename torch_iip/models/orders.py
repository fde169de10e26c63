"""From equations that are linear in their highest derivatives to a rate for each state."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from ..formulas.expression import ZERO, Expr, derivative, replace_nodes, substitute, symbol
from ..formulas.parser import HOLE, Source, is_too_large

# Leibniz's notation is read with a single digit for the order.
MAX_ORDER = 9


class WrittenEquation(NamedTuple):
    source: Source
    left: Expr
    right: Expr


def order(name: str) -> int:
    return name.count("'")


def state_name(name: str) -> str:
    """x, x_dot, x_ddot and so on, for x and its derivatives."""
    return name.rstrip("'") + (f"_{'d' * order(name)}ot" if order(name) else "")


def highest(formulas: Iterable[Expr]) -> dict[str, int]:
    """The order of each name that is differentiated."""
    orders: dict[str, int] = {}
    for name in (name for formula in formulas for name in formula.names if order(name)):
        orders[name.rstrip("'")] = max(orders.get(name.rstrip("'"), 0), order(name))
    return orders


def solved(equations: Sequence[WrittenEquation], partial: Collection[str]) -> dict[str, Expr]:
    """Each highest derivative by its name, such as x'', in terms of the lower ones.

    Those that are `partial` get more from reactions, so where other equations name them, they are left as names.
    """
    highest_names = {name + "'" * n for name, n in highest(side for _, *sides in equations for side in sides).items()}
    owned = {name for _, left, _ in equations if left.op == "name" for name in left.names}
    rates: dict[str, Expr] = {}
    for source, left, right in equations:
        named = [name for name in (*left.names, *right.names) if name in highest_names]
        if left.op == "name" and left.value in rates and left.value in owned:
            source.fail(f"{left} is given twice. Keep one.")
        whole = {name: rate for name, rate in rates.items() if name not in partial}
        left, right = substitute(left, whole), substitute(right, whole)
        unsolved = [name for name in (*left.names, *right.names) if name in highest_names and name not in rates]
        unsolved.sort(key=lambda name: (name in owned and symbol(name) != left, name in partial))
        if not unsolved or (left.op == "name" and order(left.value) and left.value not in highest_names):
            source.fail(f"{named[0] if named else left} follows from another equation already. Keep one of the two.")
        if order(unsolved[0]) > MAX_ORDER:
            source.fail(f"the highest order is {MAX_ORDER}. Give a lower derivative a name and an equation of its own.")
        rate = isolated(source, left, right, unsolved[0])
        found = {} if unsolved[0] in partial else {unsolved[0]: rate}
        rates = {name: substitute(other, found) for name, other in rates.items()} | {unsolved[0]: rate}
        if any(map(is_too_large, rates.values())):
            source.fail("these equations grow too large when they are solved. Write each as x' = a formula.")
    return rates


def isolated(source: Source, left: Expr, right: Expr, name: str) -> Expr:
    """What `name` equals by the equation `left` = `right`, which must be linear in it."""
    if any(node.op == "at" and name in node.names for side in (left, right) for node in side.walk()):
        source.fail(f"{name} is delayed here, which makes the equation neutral. Only lower derivatives can be delayed.")
    if left == symbol(name) and name not in right.names:
        return right
    if not (_is_linear(left, name) and _is_linear(right, name)):
        source.fail(f"the equation must be linear in {name}. Solve it for that, as in {name} = a formula.")
    factor, rate = _coefficient(left, name) - _coefficient(right, name), ZERO
    if factor == ZERO:
        source.fail(f"{name} cancels out of this equation. Correct it.")
    for sign, part in (*right.summands(), *left.summands(-1)):
        # Term by term, so that each keeps a coefficient of its own. What is still to be found takes the factor in.
        share = part if part == HOLE else substitute(part, {name: ZERO}) / factor
        rate = rate + share if sign > 0 or part == HOLE else rate - share
    return rate


def _coefficient(expr: Expr, name: str) -> Expr:
    """The factor of `name`. What has no value at one point has no derivative, so it is held as a name meanwhile."""
    held = {node: symbol(str(node)) for node in expr.walk() if node.op in ("at", "partial")}
    return replace_nodes(derivative(replace_nodes(expr, held), name), {alias: node for node, alias in held.items()})


def _is_linear(expr: Expr, name: str) -> bool:
    holders = [arg for arg in expr.args if name in arg.names]
    if expr.op == "mul" or (expr.op == "truediv" and name not in expr.args[1].names):
        return len(holders) < 2 and all(_is_linear(arg, name) for arg in holders)
    return not holders or (expr.op in ("add", "sub", "neg") and all(_is_linear(arg, name) for arg in holders))
