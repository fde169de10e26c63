"""What the names in a model's text stand for."""

import math
import re
from collections.abc import Sequence
from typing import NoReturn

from ..formulas.expression import Expr, condition_specific, substitute, symbol
from ..formulas.parser import HOLE, LEIBNIZ, MAX_DEPTH, Source, is_too_large, no_such_function, parse_formula
from ..formulas.times import at_time, delayed, lag_of
from . import orders
from .statements import Statement, StatementKind
from .variation import VariationReader


class Scope:
    """Reads formulas. A named one may be given anywhere in the text, and is written out where it is used.

    Attributes:
        named, per_run, may_differ, algebraic: the statements of those kinds, by name.
        used: the named formulas that have been asked for.
        derivatives: what each stands for, once the equations have been solved.
        varying: the states and the columns, which change with time, once the states are known.
        coordinate: in the model of a field, the name of the place.
    """

    def __init__(self, listed: Sequence[Statement], runs: Sequence[str]) -> None:
        self._listed, self._runs = listed, runs
        self._pending: list[str] = []
        # On the right, dx/dt is a quotient of two parameters unless the text spells derivatives that way.
        self._leibniz = any(
            LEIBNIZ.search(str(s.source)) for s in listed if s.kind is StatementKind.DIFFERENTIAL and not s.name
        )
        self.named: dict[str, Statement] = {}
        self.used: dict[str, Expr] = {}
        self.derivatives: dict[str, Expr] = {}
        self.varying: set[str] = set()
        self.variation = VariationReader(listed)
        self.coordinate = ""
        self.algebraic: dict[str, Statement] = {}
        self.per_run = {statement.name: statement for statement in listed if statement.kind is StatementKind.PER_RUN}
        self.may_differ = {
            statement.name: statement for statement in listed if statement.kind is StatementKind.MAY_DIFFER
        }
        for name, statement in self.may_differ.items():
            if name in self.per_run or len(runs) < 2:
                statement.source.fail("only a parameter that several runs share may differ. Leave this out.")
        for statement in listed:
            if statement.kind in (StatementKind.FORMULA, StatementKind.ALGEBRAIC):
                if statement.name in self.named or statement.name in self.algebraic:
                    statement.source.fail(f"'{statement.name}' is given twice. Keep one.")
                (self.named if statement.kind is StatementKind.FORMULA else self.algebraic)[statement.name] = statement

    def as_written(self, source: Source) -> Expr:
        """The formula in `source`, with every name as it stands."""
        return parse_formula(source, leibniz=self._leibniz, other_times=True, coordinate=self.coordinate)

    def expanded(self, formula: Expr) -> Expr:
        """`formula` with named formulas written out."""
        return substitute(formula, {name: self.meaning(name) for name in formula.names})

    def parsed(self, source: Source, hole_allowed: bool = False, fixed_times: bool = False) -> Expr:
        """The formula in `source`, with named formulas written out and derivatives still under their own names.

        It may hold delayed values, and with `fixed_times` also those like x(24).
        """
        formula = self.as_written(source)
        if HOLE.value in formula.names and not hole_allowed:
            source.fail("'...' belongs in a differential equation, as in x' = -k*x + ...", str(source).index("..."))
        for node in formula.walk():
            if node.op == "at":
                self._check_other_time(node, source, fixed_times)
        formula = self.expanded(formula)
        if is_too_large(formula):
            source.fail("this grows too large once the formulas that it names are written out. Simplify them.")
        return formula

    def _check_other_time(self, node: Expr, source: Source, fixed_times: bool) -> None:
        name, time = str(node.args[0]), self.expanded(node.args[1])
        lag = lag_of(time)
        if not self.meaning(name).names or (lag is None and ("t" in time.names or not fixed_times)):
            self._refuse_call(name, no_such_function(name) + f" A delay is written {name}(t - tau).", source)
        if lag is not None and lag.op == "number" and lag.value < 0:
            self._refuse_call(name, f"this lies in the future. A delay is written {name}(t - {-lag.value:g}).", source)

    def _refuse_call(self, name: str, problem: str, source: Source | None = None) -> NoReturn:
        """Point at the first `name(`, in `source` or else anywhere."""
        for each in [source] if source else [statement.source for statement in self._listed]:
            if match := re.search(rf"(?<!\w){re.escape(name)}\s*\((?!\s*t\s*\))", str(each)):
                each.fail(problem, match.start())
        (source or self._listed[0].source).fail(problem)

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
        self.used[name] = self.variation.with_effect(name, self.parsed(self.named[name].right))
        return self.used[self._pending.pop()]

    def lowered(self, formula: Expr, statement: Statement | None = None) -> Expr:
        """`formula` with each derivative replaced by a state or by its rate."""
        formula, source = substitute(formula, self.derivatives), (statement or self._listed[0]).source
        if unknown := [name for name in formula.names if orders.order(name)]:
            source.fail(f"{unknown[0]} has no equation. Give it one, as in {unknown[0]} = a formula.")
        if HOLE.value in formula.names:
            source.fail("this needs a rate that is still to be found. Name only rates that have no '...'.")
        if is_too_large(formula):
            source.fail("this grows too large once the rates that it names are written out. Simplify them.")
        return self._timed(formula, source)

    def _timed(self, formula: Expr, source: Source) -> Expr:
        """`formula` with each value at another time written in terms of the states and inputs at that time."""
        if formula.op != "at":
            args = tuple(self._timed(arg, source) for arg in formula.args)
            return formula if args == formula.args else formula.rebuilt(args)
        value, time = (self._timed(arg, source) for arg in formula.args)
        name, changing = str(value), {*self.varying, *self.algebraic}
        if changing.isdisjoint(value.names) and "t" not in value.names:
            self._refuse_call(name, f"'{name}' is no state or input, and {no_such_function(name)}")
        if not changing.isdisjoint(time.names):
            self._refuse_call(name, "a delay or a time can hold only numbers and parameters.")
        if (lag := lag_of(time)) is None:
            return at_time(value, time, changing)
        if algebraic := [each for each in value.names if each in self.algebraic]:
            self._refuse_call(name, f"the algebraic state '{algebraic[0]}' cannot be delayed. Delay the other states.")
        return delayed(value, lag, changing)

    def formula(self, source: Source, statement: Statement, fixed_times: bool = False) -> Expr:
        return self.lowered(self.parsed(source, fixed_times=fixed_times), statement)

    def number(self, source: Source) -> float:
        formula = self.parsed(source)
        if formula.op != "number" or not math.isfinite(formula.value):
            source.fail("a number is needed here.")
        return float(formula.value)
