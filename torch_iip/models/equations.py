"""The language of equations with holes. docs/equations.md describes it."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from ..errors import InputError
from ..formulas.expression import ZERO, Expr, substitute, symbol
from ..formulas.parser import HOLE, Source, parse_formula, suggestion, whole
from ..names import RESERVED
from .system import Condition, Constant, System

_STATEMENT = re.compile(
    r"(?P<name>[^\W\d]\w*)\s*(?:(?P<primes>'+)|\((?P<time>[^=]*)\))?\s*(?P<relation>>=|<=|=|~|<|>)(?P<rest>.*)"
)
# What word processors make of the characters that equations need. One for one, so that positions hold.
_TYPOGRAPHY = str.maketrans("\u2019\u2032\u2212\u00d7\u00b7\u00a0\t", "''-**  ")


def parse_equations(text: str, columns: Sequence[str]) -> System:
    """The system that `text` describes for data with these columns. It has no terms yet."""
    plain = "\n".join(text.removeprefix("\ufeff").splitlines()).translate(_TYPOGRAPHY).replace("\u2026", "...")
    statements = list(_statements(whole(plain)))
    if not any(statement.is_rate for statement in statements):
        raise InputError("The text has no differential equation. Write at least one, as in x' = -k*x.")
    return _Builder(tuple(columns)).build(statements)


@dataclass(frozen=True)
class _Statement:
    source: Source
    name: str
    is_rate: bool
    time: Source | None
    relation: str
    right: Source


def _statements(source: Source) -> Iterator[_Statement]:
    for piece in re.finditer(r"#[^\n]*|[^;\n#]+", str(source)):
        part = source.part(*piece.span())
        if not str(part) or str(part).startswith("#"):
            continue
        match = _STATEMENT.fullmatch(str(part))
        if match is None:
            part.fail("a statement looks like x' = -k*x, y = 2*x, x(0) = 1, k ~ 0.5 or k >= 0.")
        name, primes, relation = (
            unicodedata.normalize("NFKC", match["name"]),
            match["primes"] or "",
            match["relation"],
        )
        if name in RESERVED:
            part.fail(f"'{name}' has a meaning of its own. Choose another name.")
        if len(primes) > 1:
            part.fail(f"only first derivatives are allowed. Write {name}' = v; v' = {part.part(match.start('rest'))!s}")
        if relation != "=" and (primes or match["time"] is not None):
            part.fail(f"'{relation}' applies only to constants. Use '=' here.", match.start("relation"))
        time = None if match["time"] is None else part.part(*match.span("time"))
        yield _Statement(part, name, bool(primes), time, relation, part.part(match.start("rest")))


@dataclass
class _Builder:
    columns: tuple[str, ...]
    rates: dict[str, Expr] = field(default_factory=dict)
    holes: set[str] = field(default_factory=set)
    outputs: dict[str, Expr] = field(default_factory=dict)
    conditions: dict[tuple[str, float], Expr] = field(default_factory=dict)
    definitions: dict[str, Expr] = field(default_factory=dict)

    def build(self, statements: list[_Statement]) -> System:
        states = [statement.name for statement in statements if statement.is_rate]
        equalities = [statement for statement in statements if statement.relation == "="]
        for statement in equalities:
            if not statement.is_rate and statement.time is None:
                self._assignment(statement, states)
        for statement in equalities:
            if statement.is_rate:
                self._rate(statement)
            elif statement.time is not None:
                self._condition(statement, states)
        outputs = {name: symbol(name) for name in states if name in self.columns} | self.outputs
        if not outputs:
            statements[0].source.fail(
                f"no state is measured, since the columns are {', '.join(self.columns)}. Name a state after its "
                f"column, or say what a column measures, as in {self.columns[0]} = {states[0]}."
                + suggestion(states[0], self.columns)
            )
        formulas = [*self.rates.values(), *outputs.values(), *self.conditions.values()]
        used = dict.fromkeys(name for formula in formulas for name in formula.names)
        constants = {name: Constant(name) for name in used if name not in (*states, *self.columns, "t")}
        for statement in statements:
            if statement.relation != "=":
                constants[statement.name] = self._annotated(statement, constants)
        # A spare column is an input if an equation names it, or if a search may find a use for it.
        inputs = [name for name in self.columns if name not in outputs and (name in used or self.holes)]
        self._check_hidden(statements, outputs)
        return System(
            states=tuple(states),
            terms=(),
            known=tuple(self.rates.values()),
            searched=tuple(name in self.holes for name in states),
            outputs=tuple(outputs.items()),
            inputs=tuple(inputs),
            constants=tuple(constants.values()),
            conditions=tuple(Condition(state, time, value) for (state, time), value in self.conditions.items()),
        )

    def _formula(self, source: Source, hole_allowed: bool = False) -> Expr:
        formula = parse_formula(source)
        if HOLE.value in formula.names and not hole_allowed:
            source.fail("'...' belongs in a differential equation, as in x' = -k*x + ...", str(source).index("..."))
        # A measured function of the states stands for its formula wherever it is named.
        return substitute(formula, self.definitions | self.outputs)

    def _assignment(self, statement: _Statement, states: list[str]) -> None:
        name, source = statement.name, statement.source
        if name in states:
            source.fail(f"'{name}' is a state. Write {name}' = for its rate, or {name}(0) = for its first value.")
        if name in self.outputs or name in self.definitions:
            source.fail(f"'{name}' is given twice. Keep one.")
        formula = self._formula(statement.right)
        if any(name in other.names for other in (formula, *self.outputs.values(), *self.definitions.values())):
            source.fail(f"'{name}' is used before it is given. Put this statement first, and keep '{name}' out of it.")
        if name in self.columns:
            self.outputs[name] = formula
        elif formula.op == "number":
            self.definitions[name] = formula
        else:
            hint = suggestion(name, self.columns) or f" For a rate, write {name}' =."
            source.fail(f"'{name}' is not a column ({', '.join(self.columns)}), so it can only equal a number.{hint}")

    def _rate(self, statement: _Statement) -> None:
        if statement.name in self.rates:
            statement.source.fail(f"{statement.name}' is given twice. Keep one.")
        formula = self._formula(statement.right, hole_allowed=True)
        parts = [part for _, part in formula.summands() if HOLE.value in part.names]
        if parts and parts != [HOLE]:
            place = str(statement.right).rindex("...")
            statement.right.fail("'...' can only be added, once, as in x' = -k*x + ...", place)
        if parts:
            self.holes.add(statement.name)
        self.rates[statement.name] = substitute(formula, {HOLE.value: ZERO})

    def _condition(self, statement: _Statement, states: list[str]) -> None:
        assert statement.time is not None
        if statement.name not in states:
            statement.source.fail(f"'{statement.name}' has no equation.{suggestion(statement.name, states)}")
        key, value = (statement.name, self._number(statement.time)), self._formula(statement.right)
        if key in self.conditions:
            statement.source.fail("this value is given twice. Keep one.")
        if set(value.names) & {*states, *self.columns, "t"}:
            statement.right.fail("a fixed value can hold only numbers and constants.")
        self.conditions[key] = value

    def _annotated(self, statement: _Statement, constants: dict[str, Constant]) -> Constant:
        """The constant of `statement`, with its start or bound."""
        name = statement.name
        if name not in constants:
            statement.source.fail(f"'{name}' is not a constant of these equations.{suggestion(name, constants)}")
        attribute = {"~": "start", ">": "lower", "<": "upper"}[statement.relation[0]]
        constant = replace(constants[name], **{attribute: self._number(statement.right)})  # type: ignore[arg-type]
        start = constant.lower if constant.start is None else constant.start
        if not (constant.lower <= start <= constant.upper and constant.lower < constant.upper):
            statement.source.fail(f"this contradicts the other bounds or the start of '{name}'. Change one of them.")
        return constant

    def _number(self, source: Source) -> float:
        formula = self._formula(source)
        if formula.op != "number" or not math.isfinite(formula.value):
            source.fail("a number is needed here.")
        return float(formula.value)

    def _check_hidden(self, statements: list[_Statement], outputs: dict[str, Expr]) -> None:
        """Catch a state whose name misses its column only by case, which would silently leave it hidden."""
        spare = {name.lower(): name for name in self.columns if name not in outputs}
        for statement in statements:
            name = statement.name
            if statement.is_rate and name not in self.columns and name.lower() in spare and len(name) > 1:
                statement.source.fail(f"there is no column '{name}'. Did you mean '{spare[name.lower()]}'?")
