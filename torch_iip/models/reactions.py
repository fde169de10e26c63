"""Reactions as chemists write them, and what they add to the rate of each species."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

from ..formulas.expression import ONE, Expr, balanced, number, symbol, total
from ..formulas.parser import Source
from .parts import Reaction
from .statements import NAME, Statement, name_in

Side = Mapping[str, float]


@dataclass(frozen=True)
class ReactionStep:
    """One direction of a reaction. Under mass action `rate` is the rate constant, and otherwise the whole flux."""

    reactants: Side
    products: Side
    rate: Expr
    mass_action: bool

    @property
    def text(self) -> str:
        left, right = (
            " + ".join(name if count == 1 else f"{count:g} {name}" for name, count in side.items()) or "0"
            for side in (self.reactants, self.products)
        )
        return f"{left} {'->' if self.mass_action else '=>'} {right}"

    @property
    def flux(self) -> Expr:
        flux = self.rate
        if self.mass_action and self.reactants:
            flux *= balanced("mul", [symbol(name) ** count for name, count in self.reactants.items()])
        return flux


def species(statement: Statement) -> list[str]:
    return [*_side(statement.left), *_side(next(statement.right.split(":")))]


def steps(
    statement: Statement, formula: Callable[[Source], Expr], unnamed: Callable[[str], Expr]
) -> Iterator[ReactionStep]:
    """The directions of a reaction. `formula` reads a rate, and `unnamed(suffix)` names one that is left out."""
    products, *after = statement.right.split(":")
    sides, arrow = (_side(statement.left), _side(products)), statement.relation
    rates = [rate for part in after for rate in part.split(",")]
    plain = f"{statement.left} {arrow} {products}"
    if sides[0] == sides[1]:
        statement.source.fail("this reaction changes nothing. Correct a side, or leave it out.")
    if arrow == "=>" and len(rates) != 1:
        bound = f" For a bound, write {statement.left} >= {products}" if not sides[1] else ""
        statement.source.fail(f"'=>' takes the whole rate, as in {plain} : v.{bound}")
    if len(rates) not in (0, 2 if arrow == "<->" else 1):
        wanted = f"two constants, as in {plain} : kf, kr" if arrow == "<->" else f"one constant, as in {plain} : k"
        rates[0].fail(f"'{arrow}' takes {wanted}")
    suffixes = ("", "r") if arrow == "<->" else ("",)
    for way, suffix in enumerate(suffixes):
        yield ReactionStep(sides[way], sides[1 - way], formula(rates[way]) if rates else unnamed(suffix), arrow != "=>")


def effects(steps: Iterable[ReactionStep], volumes: Mapping[str, Expr] | None = None) -> dict[str, Expr]:
    """What the steps add to each species' rate. For a concentration, that is divided by its volume."""
    parts: dict[str, list[Expr]] = {}
    for step in steps:
        for name in {**step.reactants, **step.products}:
            gain = step.products.get(name, 0) - step.reactants.get(name, 0)
            if gain == 0:
                continue
            for sign, part in step.flux.summands():
                share = number(abs(gain)) * part / (volumes or {}).get(name, ONE)
                parts.setdefault(name, []).append(share if gain * sign > 0 else -share)
    return {name: total(each) for name, each in parts.items()}


def records(steps: Iterable[ReactionStep]) -> tuple[Reaction, ...]:
    """The steps as a `System` keeps them. Those that read the same become one, with the sum of their rates."""
    rates: dict[str, list[Expr]] = {}
    for step in steps:
        rates.setdefault(step.text, []).append(step.rate)
    return tuple(Reaction(text, total(each)) for text, each in rates.items())


def _side(source: Source) -> dict[str, float]:
    counts: dict[str, float] = {}
    if str(source) in ("", "0"):
        return counts
    for part in source.split("+"):
        if not (match := re.fullmatch(rf"([0-9]{{1,6}}(?:\.[0-9]+)?)?\s*\*?\s*({NAME})", str(part))):
            chain = "Write each step of a chain as a statement of its own, as in A -> B; B -> C"
            part.fail(chain if ">" in str(part) else "a reaction looks like 2 A + B -> C : k, with 0 for nothing.")
        name = name_in(part.part(*match.span(2)))
        counts[name] = counts.get(name, 0.0) + float(match[1] or 1)
    return counts
