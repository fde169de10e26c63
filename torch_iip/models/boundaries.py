"""Reading where a partial differential equation holds, and what its text says at the two ends."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..formulas.expression import Expr, number, substitute, symbol
from ..formulas.parser import Source
from . import orders
from .domain import MEASURED, OVERHANG, BoundaryCondition, Domain, End
from .scope import Scope
from .statements import NAME, Statement

_INFINITIES = {symbol("inf"): math.inf, -symbol("inf"): -math.inf}
_BY_WORD = {"edges": (End.LEFT, End.RIGHT), "left edge": (End.LEFT,), "right edge": (End.RIGHT,)}


class _Placed(NamedTuple):
    """A statement at one `place`. Its `end` is None unless the text names it."""

    statement: Statement
    place: Expr
    end: End | None


def read_domain(
    listed: Sequence[Statement], scope: Scope, states: Sequence[str], coordinate: str, extent: tuple[float, float]
) -> Domain:
    """From the boundary statements. An end that has none is that of the `extent` of the data."""
    placed = [each for statement in listed for each in _places(statement, scope, coordinate, extent)]
    ends = _ends(placed, coordinate, extent)
    domain, conditions = Domain(coordinate, ends), []
    for end in End:
        own = [each.statement for each in placed if each.place == ends[end]]
        conditions += _solved(own, end, scope, states, domain)
    return Domain(coordinate, ends, tuple(conditions))


def _places(statement: Statement, scope: Scope, coordinate: str, extent: tuple[float, float]) -> Iterator[_Placed]:
    assert statement.argument is not None
    words = re.sub(r"^(the|both) ", "", " ".join(str(statement.argument).split()))
    if words in _BY_WORD:
        yield from (_Placed(statement, number(extent[end]), end) for end in _BY_WORD[words])
        return
    parts = [part for listed in statement.argument.split(",") for part in listed.split(" and ")]
    for index, part in enumerate(parts):
        named = re.match(rf"({NAME})\s*=", str(part))
        if (named[1] != coordinate) if named else index == 0:
            hint = f" For an initial condition, write {statement.left}(0) = {statement.right}"
            part.fail(
                f"a boundary is given as in 'at {coordinate} = 0', 'at edges' or 'at left edge'."
                + (hint if named and named[1] == "t" else "")
            )
        yield _Placed(statement, _place(part.part(named.end()) if named else part, scope), None)


def _place(source: Source, scope: Scope) -> Expr:
    place = scope.parsed(source)
    if place in _INFINITIES:
        return number(_INFINITIES[place])
    if place.op not in ("number", "name") or not scope.varying.isdisjoint(place.names) or "t" in place.names:
        source.fail("a boundary lies at a number, at inf, or at one parameter that all the runs share.")
    return place


def _ends(placed: Sequence[_Placed], coordinate: str, extent: tuple[float, float]) -> tuple[Expr, Expr]:
    """A parameter takes the end that the numbers leave open, which is the right one if both are."""
    (first, last), ends = extent, dict[End, Expr]()
    slack = OVERHANG * (last - first)
    numbers = [each.place.value for each in placed if each.place.op == "number"]
    for statement, place, end in sorted(placed, key=lambda each: each.place.op != "number"):
        if place in ends.values():
            continue
        if place.op != "number":
            end = End.LEFT if End.RIGHT in ends else End.RIGHT
        elif first + slack < place.value < last - slack:
            statement.source.fail(
                f"{coordinate} = {place} lies among the data, which reach from {first:g} to {last:g}. Check its "
                "units, or leave out the rows beyond this boundary."
            )
        elif first == last == place.value:  # the only sensor is on the boundary
            end = End.RIGHT if min(numbers) < first else End.LEFT
        elif end is None:
            end = End.LEFT if place.value <= first + slack else End.RIGHT
        if end in ends:
            statement.source.fail(
                f"the {end.name.lower()} end is at {coordinate} = {ends[end]} already, and the data reach from "
                f"{first:g} to {last:g}. Give conditions at one place on each side of the data."
            )
        ends[end] = place
    left, right = (ends.get(end, number(extent[end])) for end in End)
    if placed and left == right:
        placed[0].statement.source.fail(
            f"all the data are at {coordinate} = {first:g}, so they show no interval. Say where both ends are, as in "
            f"'at {coordinate} = 0' and 'at {coordinate} = 1'."
        )
    return left, right


def _solved(
    listed: Sequence[Statement], end: End, scope: Scope, states: Sequence[str], domain: Domain
) -> list[BoundaryCondition]:
    """Each is solved for its highest derivative, by elimination, the simplest first."""
    derivatives, values, sides = domain.derivatives(states), dict[str, Expr](), dict[str, tuple[Expr, Expr]]()
    written = {each: (scope.formula(each.left, each), scope.formula(each.right, each)) for each in listed}

    def unknowns(formulas: Sequence[Expr]) -> list[str]:
        names = [name for formula in formulas for name in formula.names if name in derivatives]
        highest = max((derivatives[name][1] for name in names), default=0)
        return [name for name in dict.fromkeys(names) if derivatives[name][1] == highest]

    for statement in sorted(listed, key=lambda each: len(unknowns(written[each]))):
        left, right = (domain.expanded(side, states) for side in written[statement])
        if not (named := unknowns([left, right])):
            statement.source.fail(f"this says nothing of a field. Write a condition on {' or '.join(states)}.")
        left, right = (substitute(side, {n: values[n] for n in named if n in values}) for side in (left, right))
        order = derivatives[named[0]][1]
        name = next((each for each in unknowns([left, right]) if derivatives[each][1] == order), None)
        if name is None:
            statement.source.fail(f"another condition gives {named[0]} at {domain.place(end)} already. Keep one.")
        value = orders.isolated(statement.source, left, right, name)
        if MEASURED.value in value.names and (value != MEASURED or order):
            statement.source.fail(f"'data' stands alone, as in {derivatives[name][0]} = data at {domain.place(end)}")
        values = {other: substitute(each, {name: value}) for other, each in values.items()} | {name: value}
        sides[name] = written[statement]
    return [BoundaryCondition(end, *derivatives[name], value, *sides[name]) for name, value in values.items()]
