"""The language of partial differential equations in one space dimension. docs/reference/pde-language.md describes it.

It is the language of ordinary equations, with u_t for u', derivatives in space, and boundary conditions.
"""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from ..errors import InputError
from ..formulas.expression import Expr, substitute, symbol
from ..formulas.parser import HOLE, LEIBNIZ, Source
from . import orders
from .boundaries import read_domain
from .domain import MEASURED, rate_state
from .equations import SystemBuilder
from .parts import Condition
from .statements import IN_TIME, NAME, Statement, StatementKind, statements
from .system import System

_LETTER = r"[^\W\d_]"
# A single one of these after a field's name makes a derivative. Any other, as in T_a, makes a parameter.
_USUAL_COORDINATES = "xyzr"
_ORDINARY = (StatementKind.DIFFERENTIAL, StatementKind.FORMULA, StatementKind.CONDITION, StatementKind.NOISE)
_SUPPORTED = (
    *_ORDINARY,
    StatementKind.BOUNDARY,
    StatementKind.LIMIT,
    StatementKind.REACTION,
    StatementKind.PER_RUN,
    StatementKind.STEADY_STATE,
    StatementKind.REPORT,
)
IN_TWO_DIMENSIONS = (
    "A written model can have one space dimension. For more, write its residual on a mesh as a torch module, and fit "
    "that with iip.invert."
)


class FieldText:
    """A text of partial differential equations, as far as it can be read without the data.

    Attributes:
        fields: the names that have a rate.
        words: all the names in it.
        measurable: the fields, and the names of its formulas.
    """

    def __init__(self, text: str) -> None:
        plain = statements(text)
        self.words = {word for each in plain for word in re.findall(NAME, str(each.source))}
        self.fields = _fields(plain, self.words)
        self._text, self._plain = text, plain
        formulas = (each.name for each in plain if each.kind is StatementKind.FORMULA)
        self.measurable = {*self.fields, *formulas}

    @property
    def has_conditions(self) -> bool:
        """Whether it has a boundary or an initial condition, which the weak form does not take."""
        return any(each.kind in (StatementKind.BOUNDARY, StatementKind.CONDITION) for each in self._plain)

    @property
    def is_of_a_field(self) -> bool:
        """Whether it cannot be meant as ordinary differential equations, in which S_t may be a total."""
        places = (str(each.argument) for each in self._plain if each.kind is StatementKind.BOUNDARY)
        if any(re.search(rf"edge|^(?!t){_LETTER}\s*=", place) for place in places):
            return True
        text = " ; ".join(str(each.source) for each in self._plain)
        has_reactions = any(each.kind is StatementKind.REACTION for each in self._plain)
        is_ordinary = has_reactions or "'" in text or LEIBNIZ.search(text)
        return bool(self.fields) and not is_ordinary

    @property
    def coordinate(self) -> str:
        """The name of the place, which the derivatives and the boundaries show."""
        text = " ; ".join(str(each.source) for each in self._plain)
        pairs = itertools.product(sorted(self.words), self.fields)
        suffixes = [word.removeprefix(f"{field}_") for word, field in pairs if word.startswith(f"{field}_")]
        found = [*re.findall(rf"\sat\s+({_LETTER})\s*=", text), *re.findall(rf"\)_({_LETTER})", text)]
        found += [suffix[0] for suffix in suffixes if re.fullmatch(rf"({_LETTER})\1+", suffix)]
        usual = "xyz" if set(found) - {"t"} else _USUAL_COORDINATES
        found += [letter for suffix in suffixes if set(suffix) <= {*usual, "t"} for letter in suffix]
        letters = [letter for letter in dict.fromkeys(found) if letter != "t"]
        if len(letters) > 1:
            raise InputError(f"The equations have the coordinates {' and '.join(letters)}. {IN_TWO_DIMENSIONS}")
        return letters[0] if letters else "x"

    def system(self, columns: Sequence[str], runs: Sequence[str], extent: tuple[float, float]) -> System:
        """For data with these columns and runs, whose places have this `extent`. It has no terms yet."""
        if not self.fields:
            raise InputError("The text has no differential equation. Write at least one, as in u_t = D*u_xx.")

        def primed(match: re.Match[str]) -> str:
            """With a blank, so that the places in a message still match the text."""
            return f"""{match[1]}{"'" * len(match[2])} """ if match[1] in self.fields else match[0]

        try:
            listed = statements(IN_TIME.sub(primed, self._text))
            system = _FieldBuilder(listed, tuple(columns), tuple(runs), self, extent).build("")
        except InputError as error:
            raise InputError(self._with_subscripts(str(error))) from None
        return _with_rates_renamed(system, self.fields)

    def _with_subscripts(self, message: str) -> str:
        """A message about the text with primes, as one about the text as it was written."""
        problem, newline, excerpt = message.partition("\n")
        for field, order in itertools.product(self.fields, (2, 1)):
            written, primed = f"{field}_{'t' * order}", field + "'" * order
            if written in self.words:
                problem = re.sub(rf"(?<![\w']){primed}", written, problem)
                excerpt = re.sub(rf"(?<!\w){primed} ", written, excerpt)
        return problem + newline + excerpt


def _with_rates_renamed(system: System, fields: Sequence[str]) -> System:
    """The rate of a field whose equation is of second order is u_t, where an ordinary equation has u_dot."""
    names = {orders.state_name(f"{field}'"): rate_state(field) for field in fields}
    symbols = {old: symbol(new) for old, new in names.items()}
    libraries = tuple(
        (names.get(state, state), tuple(substitute(term, symbols) for term in terms))
        for state, terms in system.rules.libraries
    )
    return replace(
        system,
        states=tuple(names.get(state, state) for state in system.states),
        known=tuple(substitute(rate, symbols) for rate in system.known),
        outputs=tuple((name, substitute(formula, symbols)) for name, formula in system.outputs),
        conditions=tuple(replace(each, state=names.get(each.state, each.state)) for each in system.conditions),
        stated_noise=tuple(replace(each, sd=substitute(each.sd, symbols)) for each in system.stated_noise),
        rules=replace(system.rules, libraries=libraries),
    )


def _fields(listed: Sequence[Statement], words: Collection[str]) -> tuple[str, ...]:
    """`k_t = 3` names a number, unless something else speaks of a field k."""
    fields = []
    for each in listed:
        if each.kind is StatementKind.REACTION:
            fields += re.findall(NAME, f"{each.left} {str(each.right).partition(':')[0]}")
        elif each.kind in (StatementKind.DIFFERENTIAL, StatementKind.FORMULA):
            is_a_number = not re.search(r"\.\.\.|(?<![\w.])[^\W\d]", str(each.right))
            has_rate_on_left = each.name or IN_TIME.search(str(each.left))
            for name, _ in IN_TIME.findall(str(each.left if has_rate_on_left else each.right)):
                if name in words or not (is_a_number and each.name):
                    fields.append(name)
            fields += re.findall(rf"({NAME})'", str(each.left))
            fields += [each["above"] or each["after"] for each in LEIBNIZ.finditer(str(each.left))]
    return tuple(dict.fromkeys(filter(None, fields)))


class _FieldBuilder(SystemBuilder):
    def __init__(
        self, listed: list[Statement], columns: tuple[str, ...], runs: tuple[str, ...], text: FieldText,
        extent: tuple[float, float],
    ) -> None:  # fmt: skip
        super().__init__(listed, columns, runs, fitted=True, is_open=False)
        self.scope.coordinate, self._text, self._extent = text.coordinate, text, extent
        for statement in listed:
            self._check_statement(statement)

    def _check_statement(self, statement: Statement) -> None:
        source, x = statement.source, self.scope.coordinate
        if statement.kind not in _SUPPORTED:
            source.fail("this statement is for ordinary differential equations. Leave it out of a model of a field.")
        if statement.name == x:
            source.fail(f"'{x}' is the place. Choose another name.")
        if statement.kind is StatementKind.BOUNDARY and "'" in str(source):
            source.fail("a boundary condition cannot hold a derivative in time. Give a value or a flux.")
        for field in self._text.fields:
            if mixed := re.search(rf"(?<!\w){field}_(?:t+{x}|{x}+t)[t{x}]*(?!\w)", str(source)):
                remedy = f"Give the rate a name and its own boundary conditions, as in {field}_t = v; v_t = v_{x}{x}"
                source.fail(f"a derivative cannot be in both time and space. {remedy}", mixed.start())
            is_condition = statement.kind is StatementKind.CONDITION
            if is_condition and (statement.name.startswith(f"{field}_{x}") or "," in str(statement.argument)):
                source.fail(
                    f"a boundary condition is written as in {field}_{x} = 0 at {x} = 0, and an initial one as in "
                    f"{field}(0) = exp(-{x}**2)."
                )

    def _fixed_value(self, statement: Statement) -> Expr:
        """A value of '...' says that the initial profile is to be estimated."""
        return HOLE if str(statement.right) == HOLE.value else super()._fixed_value(statement)

    def _conditions(self) -> Iterator[Condition]:
        conditions = list(super()._conditions())
        for statement, condition in zip(self._all(StatementKind.CONDITION), conditions, strict=True):
            if condition.time != conditions[0].time:
                statement.source.fail("all the initial conditions of a field must be at one time.")
            if MEASURED.value in condition.value.names and condition.value != MEASURED:
                statement.source.fail(f"'data' stands alone, as in {statement.left} = data")
            yield condition

    def _in_space(self, system: System) -> System:
        boundaries, x = self._all(StatementKind.BOUNDARY), self.scope.coordinate
        domain = read_domain(boundaries, self.scope, system.states, x, self._extent)
        derivatives = domain.derivatives(system.states)
        # A column that has the name of a derivative measures it, as a strain gauge does.
        gauges = [(name, symbol(name)) for name in self.columns if name in derivatives and name not in system.states]
        system = replace(system, domain=domain, outputs=(*system.outputs, *gauges))
        if system.delays or system.algebraic:
            self._fail_at(r"\(\s*t\s*-", "a model of a field cannot hold a delayed value.")
        if any(orders.state_name(f"{field}''") in system.states for field in self._text.fields):
            self._fail_at("'''", "the highest derivative in time is the second.")
        if MEASURED.value in {name for formula in system.known for name in formula.names}:
            self._fail_at(r"\bdata\b", "in a model of a field, 'data' stands for measured values. Choose another name.")
        for statement, condition in zip(self._all(StatementKind.CONDITION), system.conditions, strict=True):
            if not derivatives.keys().isdisjoint(condition.value.names) or _has_partials(condition.value):
                statement.right.fail(f"an initial profile can hold only numbers, parameters, columns and {x}.")
        for statement, report in zip(self._all(StatementKind.REPORT), system.reports, strict=True):
            if report.is_time or not {x, "t", *derivatives, *self.columns}.isdisjoint(report.formula.names):
                statement.source.fail("the report of a field can hold only parameters. For its values, use predict().")
        for statement in self._all(StatementKind.LIMIT):
            if statement.name in system.states:
                statement.source.fail("only the parameters of a field's model can have bounds. Leave this out.")
        return system

    def _fail_at(self, pattern: str, problem: str) -> None:
        sources: list[Source] = [each.source for each in self.statements]
        next((each for each in sources if re.search(pattern, str(each))), sources[0]).fail(problem)


def _has_partials(formula: Expr) -> bool:
    return any(node.op == "partial" for node in formula.walk())
