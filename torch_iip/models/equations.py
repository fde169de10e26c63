"""The language of equations: from its statements to a `System`. docs/reference/language.md describes it."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from ..errors import InputError
from ..formulas.expression import RUN, ZERO, Expr, substitute, symbol
from ..formulas.parser import HOLE, suggestion
from . import orders, reactions
from .algebraic import algebraic_states, with_algebraic, without_delayed_outputs
from .jump_reader import JumpReader
from .parts import AlgebraicState, Condition, Constant, Preequilibration, StatedNoise
from .reports import check_reports, read_reports, refuse_reported_doses
from .rules import check_conserved, read_rules
from .scope import Scope
from .statements import NAME, Statement, StatementKind, name_in, statements
from .system import System

_Bounded = TypeVar("_Bounded", Constant, AlgebraicState)


def parse_equations(
    text: str,
    columns: Sequence[str],
    runs: Sequence[str] = ("1",),
    fitted: bool = True,
    network: bool = False,
    amount_column: str | None = None,
) -> System:
    """The system that `text` describes for data with these columns and runs. It has no terms yet.

    Unless it is to be `fitted`, it need not measure anything, and each named formula is an output. If a `network`
    is sought, a text with no '...' has one as a statement of its own. The `amount_column` of a dosing table is by
    default the one called AMT.
    """
    listed = statements(text)
    kinds = {statement.kind for statement in listed}
    has_rates = not kinds.isdisjoint((StatementKind.DIFFERENTIAL, StatementKind.REACTION))
    has_holes = any(s.kind is StatementKind.DIFFERENTIAL and "..." in str(s.source) for s in listed)
    has_rules = any(
        s.kind is StatementKind.CONSERVE or (s.kind is StatementKind.LIMIT and s.name in columns) for s in listed
    )
    is_open = StatementKind.SEARCH_ALL in kinds or (network and not has_holes) or (has_rules and not has_rates)
    if not (has_rates or (is_open and listed)):
        raise InputError("The text has no differential equation. Write at least one, as in x' = -k*x.")
    amount_column = amount_column or next((name for name in columns if name.upper() == "AMT"), "")
    return SystemBuilder(listed, tuple(columns), tuple(runs), fitted, is_open).build(amount_column)


class SystemBuilder:
    """Makes a `System` of statements. The builder for a field adds what that has in space."""

    def __init__(
        self, listed: list[Statement], columns: tuple[str, ...], runs: tuple[str, ...], fitted: bool, is_open: bool
    ) -> None:
        self.statements, self.columns, self.fitted, self.is_open = listed, columns, fitted, is_open
        self.hole_of: dict[Statement, str] = {}
        self.scope = Scope(listed, runs)
        self.holes: set[str] = set()
        self.states: list[str] = []

    def build(self, amount_column: str) -> System:
        rates, steps = self._rates()
        outputs = {name: symbol(name) for name in (*self.states, *self.scope.algebraic) if name in self.columns}
        outputs |= {name: self.scope.meaning(name) for name in self.scope.named if name in self.columns}
        if not self.fitted:
            outputs |= {name: symbol(name) for name in self.scope.algebraic}
            # A delayed value that only serves the rates would cost a state.
            serving = {name for name, formula in self.scope.used.items() if any(n.op == "at" for n in formula.walk())}
            formulas = {name: self.scope.meaning(name) for name in self.scope.named if name not in serving}
            outputs |= {name: formula for name, formula in formulas.items() if formula.op != "number"}
        outputs = {name: self.scope.lowered(formula, self.scope.named.get(name)) for name, formula in outputs.items()}
        reader = JumpReader(self.scope, self.states, self.columns, amount_column)
        system = System(
            states=tuple(self.states),
            terms=(),
            known=tuple(rates),
            searched=tuple(name in self.holes for name in self.states),
            outputs=tuple(outputs.items()),
            conditions=tuple(self.scope.variation.conditions([*self._conditions()], self.states, self.columns)),
            jumps=tuple(reader.jump(each, self._state(each)) for each in self._all(StatementKind.JUMP)),
            stated_noise=tuple(self._stated_noise(outputs)),
            reactions=tuple(replace(r, rate=self.scope.lowered(r.rate)) for r in reactions.records(steps)),
            reports=tuple(read_reports(self.statements, self.scope)),
        )
        system = with_algebraic(system, [self._bounded(state) for state in algebraic_states(self.scope)])
        system = without_delayed_outputs(system)
        system = self._in_space(system)
        self._refuse_delayed_noise(system)
        refuse_reported_doses(self.statements, system, amount_column)
        system = replace(system, inputs=self._inputs(system))
        system = replace(system, rules=read_rules(self.statements, self.scope, system, self.hole_of))
        self._check_names(outputs)
        system = replace(system, constants=self._parameters(system, steps))
        system = self.scope.variation.applied(system, self.columns, self.fitted)
        check_conserved(self.statements, system)
        check_reports(self.statements, system)
        return replace(system, preequilibration=self._preequilibration(system))

    def _in_space(self, system: System) -> System:
        for statement in self._all(StatementKind.BOUNDARY):
            statement.source.fail(
                "'at' gives a boundary condition, which belongs to a model for discover_pde. A value at a time is "
                "written as in x(2) = 1, and a jump as in x += 1 at 2."
            )
        return system

    def _all(self, kind: StatementKind) -> list[Statement]:
        return [statement for statement in self.statements if statement.kind is kind]

    def _rates(self) -> tuple[list[Expr], list[reactions.ReactionStep]]:
        """The rates and the reaction steps. It also fills `self.states`, in the order in which they are written."""
        species = {name for statement in self._all(StatementKind.REACTION) for name in reactions.species(statement)}
        equations = self._equations(species)
        highest = orders.solved(list(equations.values()), {f"{name}'" for name in species})
        steps: list[reactions.ReactionStep] = []
        for statement in self.statements:
            if statement in equations:
                for derivative in (name for side in equations[statement][1:] for name in side.names if name in highest):
                    self.states += [
                        orders.state_name(derivative[:end]) for end in range(derivative.index("'"), len(derivative))
                    ]
                    if HOLE.value in highest[derivative].names:
                        self.hole_of[statement] = self.states[-1]
            elif statement.kind is StatementKind.REACTION:
                self.states += reactions.species(statement)
                steps += self._steps(statement)
        written = {
            orders.state_name(derivative[:end])
            for derivative in highest
            for end in range(derivative.index("'"), len(derivative))
        }
        if self.is_open:
            self.states += self._unwritten()
        self.states = list(dict.fromkeys(self.states))
        self._check_states()
        self.scope.varying = {*self.states, *self.columns}

        rates, lower = dict.fromkeys(self.states, ZERO), dict[str, Expr]()
        for derivative in highest:
            for name in (derivative[:end] for end in range(derivative.index("'") + 1, len(derivative))):
                lower[name] = rates[orders.state_name(name[:-1])] = symbol(orders.state_name(name))
        rates |= {orders.state_name(derivative[:-1]): rate for derivative, rate in highest.items()}
        if len({orders.state_name(name[:-1]) for name in (*lower, *highest)}) < len(lower) + len(highest):
            self.statements[0].source.fail("a state has the name, ending in 'dot', of a derivative. Rename it.")
        gains = reactions.effects(steps)
        rates = {state: substitute(rate + gains.get(state, ZERO), lower) for state, rate in rates.items()}
        self.scope.derivatives = {f"{name}'": rates[name] for name in species} | lower
        self.scope.derivatives |= {derivative: rates[orders.state_name(derivative[:-1])] for derivative in highest}
        self.holes = {state for state, rate in rates.items() if HOLE.value in rate.names}
        if len(self.holes) > sum(HOLE.value in side.names for _, *sides in equations.values() for side in sides):
            self.statements[0].source.fail("an equation needs a rate that is still to be found. Give it its own '...'.")
        if self.is_open:
            self.holes |= set(self.states) - written
        return [self.scope.lowered(substitute(rate, {HOLE.value: ZERO})) for rate in rates.values()], steps

    def _check_states(self) -> None:
        """Refuse a state or a column that the text also treats as a parameter or as a named formula."""
        for name, statement in (self.scope.per_run | self.scope.may_differ).items():
            if name in (*self.states, *self.columns, *self.scope.algebraic):
                statement.source.fail(
                    f"'{name}' is no parameter, and has its own values in each run already. Leave this out."
                )
        for name, statement in self.scope.named.items():
            if name in self.states:
                statement.source.fail(
                    f"'{name}' is a state. Write {name}' = for its rate, or {name}(0) = for its first value."
                )

        for name, statement in self.scope.algebraic.items():
            if name in self.states or orders.order(name):
                statement.source.fail(f"'{name}' has a rate, so it is not algebraic. Keep one of its two equations.")

    def _unwritten(self) -> list[str]:
        """What a lone '...' makes states of: the names with a fixed value, and the columns that have no other use."""
        formulas = [
            s.right
            for s in self.statements
            if s.kind not in (StatementKind.CONSERVE, StatementKind.LIMIT, StatementKind.PER_RUN)
        ]
        sides = [s.left for s in self._all(StatementKind.DIFFERENTIAL)]
        used = {name for source in (*formulas, *sides) for name in re.findall(NAME, str(source))}
        measuring = {
            name
            for s in self._all(StatementKind.NOISE) + self._all(StatementKind.JUMP)
            for name in re.findall(NAME, str(s.left))
        }
        named = [s.name for s in self.statements if s.kind in (StatementKind.CONDITION, StatementKind.JUMP)]
        spare = [
            name for name in self.columns if name not in {*(used - measuring), *self.scope.named, *self.scope.algebraic}
        ]
        # Where nothing else is written, the states are in the order of the data.
        return [*(name for name in named if name not in self.columns), *spare, *named]

    def _equations(self, species: set[str]) -> dict[Statement, orders.WrittenEquation]:
        equations = {}
        for statement in self._all(StatementKind.DIFFERENTIAL):
            sides = [self.scope.parsed(side, hole_allowed=True) for side in (statement.left, statement.right)]
            parts = [part for side in sides for _, part in side.summands() if HOLE.value in part.names]
            if parts and parts != [HOLE]:
                place = str(statement.source).rfind("...")
                statement.source.fail("'...' can only be added, once, as in x' = -k*x + ...", max(place, 0))
            equations[statement] = orders.WrittenEquation(statement.source, *sides)
        return equations

    def _steps(self, statement: Statement) -> Iterator[reactions.ReactionStep]:
        def unnamed(suffix: str) -> Expr:
            name = f"k{1 + self._all(StatementKind.REACTION).index(statement)}{suffix}"
            rates = (s.right for s in self.statements if s.kind in (StatementKind.REACTION, StatementKind.DIFFERENTIAL))
            taken = {*self.columns, *(word for rate in rates for word in re.findall(NAME, str(rate)))}
            while name in taken:
                name += "_"
            return self.scope.meaning(name)

        return reactions.steps(statement, self.scope.parsed, unnamed)

    def _state(self, statement: Statement) -> str:
        if (name := statement.name) in self.scope.algebraic:
            statement.source.fail(
                f"'{name}' follows from its algebraic equation at all times. To choose among the roots, write a bound "
                f"or a guess, as in {name} >= 0 or {name} ~ 1"
            )
        if (name := orders.state_name(statement.name)) not in self.states:
            statement.source.fail(f"'{statement.name}' has no equation.{suggestion(statement.name, self.states)}")
        return name

    def _conditions(self) -> Iterator[Condition]:
        seen = set()
        for statement in self._all(StatementKind.CONDITION):
            assert statement.argument is not None
            key = self._state(statement), self.scope.number(statement.argument)
            value = self._fixed_value(statement)
            if key in seen:
                statement.source.fail("this value is given twice. Keep one.")
            if set(value.names) & {*self.states, *self.scope.algebraic, "t"} or value.looks_back:
                statement.right.fail("a fixed value can hold only numbers, parameters and inputs.")
            seen.add(key)
            yield Condition(*key, value)

    def _fixed_value(self, statement: Statement) -> Expr:
        return self.scope.formula(statement.right, statement)

    def _stated_noise(self, outputs: dict[str, Expr]) -> Iterator[StatedNoise]:
        if not self.fitted:
            return
        seen = set()
        for statement in self._all(StatementKind.NOISE):
            assert statement.argument is not None
            if (name := name_in(statement.argument)) not in outputs:
                measured = f"The measured ones are {', '.join(outputs)}.{suggestion(name, outputs)}"
                statement.argument.fail(f"'{name}' is no measured column. {measured}")
            sd = self.scope.formula(statement.right, statement)
            if name in seen or (sd.op == "number" and sd.value <= 0):
                statement.source.fail(f"the noise of '{name}' is given once, and above zero, as in sd({name}) = 0.1")
            seen.add(name)
            yield StatedNoise(name, sd)

    def _refuse_delayed_noise(self, system: System) -> None:
        for statement, noise in zip(self._all(StatementKind.NOISE), system.stated_noise, strict=False):
            if noise.sd.looks_back:
                statement.right.fail("the noise cannot hold a delayed value. Give it in terms of the measured ones.")

    def _inputs(self, system: System) -> tuple[str, ...]:
        """A spare column is an input if an equation names it, or if a search may find a use for it."""
        dosed = [formula for jump in system.jumps if jump.is_by_rows for formula in jump.formulas]
        driven = {name for formula in replace(system, jumps=()).formulas for name in formula.names}
        driven |= {name for jump in system.jumps if not jump.is_by_rows for f in jump.formulas for name in f.names}
        driven |= {name for report in system.reports for name in report.formula.names}
        by_row = {name for formula in (*dosed, *(noise.sd for noise in system.stated_noise)) for name in formula.names}
        spare = [name for name in self.columns if name not in system.output_names]
        for statement, jump in zip(self._all(StatementKind.JUMP), system.jumps, strict=True):
            if jump.is_by_rows and set(jump.formulas[0].names).intersection(spare) <= driven:
                statement.right.fail("a column cannot be both an input and a list of doses. Give the doses their own.")
        return tuple(name for name in spare if name in driven or (self.holes and name not in by_row))

    def _parameters(self, system: System, steps: list[reactions.ReactionStep]) -> tuple[Constant, ...]:
        formulas = [
            *(s.rate for s in system.reactions),
            *system.formulas,
            *(noise.sd for noise in system.stated_noise),
        ]
        formulas += [term for _, terms in system.rules.libraries for term in terms]
        used = dict.fromkeys(name for formula in formulas for name in formula.names)
        # No step runs backward, and no span of time is negative.
        positive = [step.rate for step in steps if step.mass_action]
        positive += [span for jump in system.jumps for span in (jump.lag, jump.duration)]
        positive += [delay.args[1] for delay in system.delays]
        rates = {name for rate in positive if rate.op in ("name", "pick") for name in rate.names}
        known = {*system.states, *self.columns, *system.spatial_names, "t", RUN}
        parameters = {
            name: Constant(name, lower=0.0 if name in rates else -math.inf) for name in used if name not in known
        }
        limits = [statement for statement in self._all(StatementKind.LIMIT) if statement.name not in system.states]
        for statement in (*self.scope.per_run.values(), *self.scope.may_differ.values(), *limits):
            name = statement.name
            if not (meant := _meant_by(name, parameters)):
                statement.source.fail(f"'{name}' is not a parameter of these equations.{suggestion(name, parameters)}")
            if statement.kind is StatementKind.MAY_DIFFER:
                parameters |= {each: Constant(each, added_to=name) for each in meant if each != name}
            if statement.kind is StatementKind.LIMIT:
                parameters |= {n: self._limited(parameters[n], statement) for n in meant if not parameters[n].added_to}
        for statement in self.statements:
            for match in re.finditer(rf"({NAME})\s*\(\s*t\s*\)", str(statement.source)):
                if match[1] in parameters:
                    statement.source.fail(
                        f"'{match[1]}' is no state, column or formula, so nothing says how it varies. Give it, as in "
                        f"{match[1]} = sin(t), or write {match[1]} alone for a parameter."
                        + suggestion(match[1], self.columns),
                        match.start(),
                    )
        return tuple(parameters.values())

    def _bounded(self, state: AlgebraicState) -> AlgebraicState:
        for statement in self._all(StatementKind.LIMIT):
            if statement.name == state.name:
                state = self._limited(state, statement)
        return state

    def _limited(self, parameter: _Bounded, statement: Statement) -> _Bounded:
        attribute = {"~": "start", ">": "lower", "<": "upper"}[statement.relation[0]]
        parameter = replace(parameter, **{attribute: self.scope.number(statement.right)})  # type: ignore[arg-type]
        start = parameter.lower if parameter.start is None else parameter.start
        if not (parameter.lower <= start <= parameter.upper and parameter.lower < parameter.upper):
            statement.source.fail(
                f"this contradicts the other bounds or the start of '{statement.name}'. Change one of them."
            )
        return parameter

    def _preequilibration(self, system: System) -> Preequilibration | None:
        if not (listed := self._all(StatementKind.STEADY_STATE)):
            return None
        if len(listed) > 1:
            listed[1].source.fail("the steady state is given twice. Keep one, as in steady state with u = 0, v = 1")
        if not str(listed[0].right):
            return Preequilibration()
        values: dict[str, float] = {}
        known = (*system.inputs, *system.constant_names)
        for part in listed[0].right.split(","):
            if len(sides := list(part.split("="))) != 2:
                part.fail("this looks like steady state with u = 0, v = 1")
            name = name_in(sides[0])
            if not (meant := _meant_by(name, known)):
                hint = suggestion(name, known)
                if name in self.scope.named:
                    hint = (
                        " For a stimulus that starts with the run, "
                        f"write {name} = where(t > 0, {self.scope.named[name].right}, {sides[1]}); steady state"
                    )
                part.fail(f"'{name}' is no input and no parameter.{hint}")
            values |= dict.fromkeys(meant, self.scope.number(sides[1]))
        return Preequilibration(tuple(values.items()))

    def _check_names(self, outputs: dict[str, Expr]) -> None:
        """Catch what would silently leave a column out of the fit."""
        for statement in self._all(StatementKind.LIMIT):
            self.scope.number(statement.right)
        if self.fitted:
            self._check_formulas_are_used(outputs)
        if self.fitted and not outputs:
            self.statements[0].source.fail(
                f"no state is measured, since the columns are {', '.join(self.columns)}. Name a state after its "
                f"column, or say what a column measures, as in {self.columns[0]} = {self.states[0]}."
                + suggestion(self.states[0], self.columns)
            )
        spare_columns = {name.lower(): name for name in self.columns if name not in outputs}
        for name in self.states:
            if name not in self.columns and name.lower() in spare_columns and len(name) > 1:
                source = next(s.source for s in self.statements if re.search(rf"(?<!\w)d?{name}(?!\w)", str(s.source)))
                source.fail(f"there is no column '{name}'. Did you mean '{spare_columns[name.lower()]}'?")

    def _check_formulas_are_used(self, outputs: dict[str, Expr]) -> None:
        for name, statement in self.scope.named.items():
            if name not in self.scope.used and self.scope.meaning(name).op != "number":
                mentioned = {word for each in self.statements for word in re.findall(NAME, str(each.source))}
                spare = [column for column in self.columns if column not in {*outputs, *mentioned}]
                example = f", as in {spare[0]} = {statement.right}" if spare else ""
                hint = suggestion(name, self.columns) or f" Use it, or name it after a column{example}"
                statement.source.fail(
                    f"'{name}' is not a column ({', '.join(self.columns)}), and nothing uses it.{hint}"
                )


def _meant_by(name: str, names: Iterable[str]) -> list[str]:
    """Those of `names` that the user means by `name`: itself, or its value in each run, as V[1] and V[2] for V."""
    return [each for each in names if name in (each, each.partition("[")[0])]
