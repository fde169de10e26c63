"""What the names in a model's text stand for."""

import math
from collections.abc import Sequence

from ..formulas.expression import Expr, condition_specific, substitute, symbol
from ..formulas.parser import HOLE, LEIBNIZ, MAX_DEPTH, Source, is_too_large, parse_formula
from . import orders
from .statements import Statement, StatementKind


class Scope:
    """Reads formulas. A named one may be given anywhere in the text, and is written out where it is used.

    Attributes:
        named, per_run, may_differ: the statements of those kinds, by name.
        used: the named formulas that have been asked for.
        derivatives: what each stands for, once the equations have been solved.
    """

    def __init__(self, listed: Sequence[Statement], runs: Sequence[str]) -> None:
        self._first, self._runs = listed[0], runs
        self._pending: list[str] = []
        # On the right, dx/dt is a quotient of two parameters unless the text spells derivatives that way.
        self._leibniz = any(
            LEIBNIZ.search(str(s.source)) for s in listed if s.kind is StatementKind.DIFFERENTIAL and not s.name
        )
        self.named: dict[str, Statement] = {}
        self.used: dict[str, Expr] = {}
        self.derivatives: dict[str, Expr] = {}
        self.per_run = {statement.name: statement for statement in listed if statement.kind is StatementKind.PER_RUN}
        self.may_differ = {
            statement.name: statement for statement in listed if statement.kind is StatementKind.MAY_DIFFER
        }
        for name, statement in self.may_differ.items():
            if name in self.per_run or len(runs) < 2:
                statement.source.fail("only a parameter that several runs share may differ. Leave this out.")
        for statement in listed:
            if (
                statement.kind is StatementKind.FORMULA
                and self.named.setdefault(statement.name, statement) is not statement
            ):
                statement.source.fail(f"'{statement.name}' is given twice. Keep one.")

    def parsed(self, source: Source, hole_allowed: bool = False) -> Expr:
        """The formula in `source`, with named formulas written out and derivatives still under their own names."""
        formula = parse_formula(source, leibniz=self._leibniz)
        if HOLE.value in formula.names and not hole_allowed:
            source.fail("'...' belongs in a differential equation, as in x' = -k*x + ...", str(source).index("..."))
        formula = substitute(formula, {name: self.meaning(name) for name in formula.names})
        if is_too_large(formula):
            source.fail("this grows too large once the formulas that it names are written out. Simplify them.")
        return formula

    def meaning(self, name: str) -> Expr:
        """The formula that `name` stands for. For a state, a column or a shared parameter, that is the name itself."""
        if name in self.used:
            return self.used[name]
        if name not in self.named:
            options = [symbol(f"{name}[{run}]") for run in self._runs] if name in self.per_run else [symbol(name)]
            if name in self.may_differ:
                options = [symbol(name) + symbol(f"{name}[{run}]") for run in self._runs]
                # Of two runs, either may be said to be the one that differs.
                if len(options) == 2:
                    options[0] = symbol(name)
            return condition_specific(name, options)
        if name in self._pending:
            self.named[name].source.fail(f"'{name}' is given in terms of itself. For a rate, write {name}' =.")
        if len(self._pending) > MAX_DEPTH / 2:
            self.named[name].source.fail("too many formulas name one another here. Join some of them.")
        self._pending.append(name)
        self.used[name] = self.parsed(self.named[name].right)
        return self.used[self._pending.pop()]

    def lowered(self, formula: Expr, statement: Statement | None = None) -> Expr:
        """`formula` with each derivative replaced by a state or by its rate."""
        formula, source = substitute(formula, self.derivatives), (statement or self._first).source
        if unknown := [name for name in formula.names if orders.order(name)]:
            source.fail(f"{unknown[0]} has no equation. Give it one, as in {unknown[0]} = a formula.")
        if HOLE.value in formula.names:
            source.fail("this needs a rate that is still to be found. Name only rates that have no '...'.")
        if is_too_large(formula):
            source.fail("this grows too large once the rates that it names are written out. Simplify them.")
        return formula

    def formula(self, source: Source, statement: Statement) -> Expr:
        return self.lowered(self.parsed(source), statement)

    def number(self, source: Source) -> float:
        formula = self.parsed(source)
        if formula.op != "number" or not math.isfinite(formula.value):
            source.fail("a number is needed here.")
        return float(formula.value)
