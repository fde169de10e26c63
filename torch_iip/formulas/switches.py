"""Where a formula jumps or has a kink, and how a jump is made smooth enough to have a derivative.

Each switch has a level, or switching function, that passes through zero there. If the level is linear in the time, its
root is a time at which the solver stops. Any other jump is regularised: sign(level) becomes tanh(level / width), over
a boundary layer about as thin as the solver can resolve. That approximates the sliding motion of Filippov (1988,
"Differential Equations with Discontinuous Righthand Sides", Kluwer).
"""

from collections.abc import Collection, Mapping, Sequence

from .expression import ONE, ZERO, Expr, apply, branches, gradient, substitute, total
from .times import TIME


def switching_times(formulas: Sequence[Expr], fixed: Collection[str]) -> list[Expr]:
    """The times of the switches whose level is linear in the time, and otherwise has only names that are `fixed`."""
    timed = (node for formula in formulas if TIME in formula.names for node in formula.walk())
    levels = dict.fromkeys(filter(None, map(_level, timed)))
    return list(dict.fromkeys(filter(None, (_root(level, fixed) for level in levels))))


def softened(
    expr: Expr, widths: Mapping[str, Expr], unknowns: set[str], fixed: Collection[str] = (), by_ramp: bool = False
) -> Expr:
    """`expr` with each jump that the `unknowns` can move smoothed over a layer, of these `widths` in each variable.

    Then a state can slide along the switch, as under dry friction, and the sensitivities feel its position. A switch
    that is among the `switching_times` for the names `fixed` stays sharp. A layer is a hyperbolic tangent; or
    `by_ramp`, a straight line that ends at the width, which is the mean of the jump over a cell.
    """
    if not expr.args or expr.op == "external" or unknowns.isdisjoint(expr.names):
        return expr
    args = [softened(arg, widths, unknowns, fixed, by_ramp) for arg in expr.args]
    if expr.op == "where" and args[0] != expr.args[0]:
        return total([apply("gate", *branch) for branch in branches(Expr("where", tuple(args)))])
    if expr.op in ("sign", "step", "lt", "le", "gt", "ge") and (level := _level(Expr(expr.op, tuple(args)))):
        layer = [apply("abs", partial) * widths[name] for name, partial in gradient(level).items() if name in widths]
        if layer and not _root(level, fixed):
            depth = level / (total(layer) + 1e-300)
            sign = apply("max", apply("min", depth, ONE), -ONE) if by_ramp else apply("tanh", depth)
            return sign if expr.op == "sign" else (ONE + sign) * 0.5
    return expr if tuple(args) == expr.args else expr.rebuilt(args)


def _root(level: Expr, fixed: Collection[str]) -> Expr | None:
    """The time at which `level` is zero, or None unless it is linear in the time with `fixed` coefficients."""
    if set(level.names).difference(fixed) != {TIME}:
        return None
    partial = gradient(level).get(TIME, ZERO)
    return None if partial == ZERO or TIME in partial.names else -substitute(level, {TIME: ZERO}) / partial


def _level(node: Expr) -> Expr | None:
    """For a switch, what passes through zero there. A test holds where it is positive."""
    if node.op in ("sign", "abs", "step"):
        return node.args[0]
    if node.op in ("gt", "ge", "min", "max"):
        return node.args[0] - node.args[1]
    return node.args[1] - node.args[0] if node.op in ("lt", "le") else None
