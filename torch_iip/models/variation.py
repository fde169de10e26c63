"""The statements of a population model: which parameters vary between the runs, and on what they may depend.

A random effect acts on one of the system's parameters. A named formula or a fixed first value that varies is given a
parameter for that purpose, as in CL = t1*WT*exp(eta_CL), whose typical value is held at zero.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from ..formulas.expression import Expr, apply, symbol
from ..formulas.parser import suggestion
from ..names import listed, unused
from .orders import state_name
from .parts import Condition, Constant, Dependence, PopulationModel, RandomEffect
from .statements import NAME, Statement, StatementKind, name_in
from .system import System

_KINDS = (StatementKind.VARIES, StatementKind.MAY_DEPEND)


class VariationReader:
    """For the statements `listed` of one text."""

    def __init__(self, listed: Sequence[Statement]) -> None:
        self._statements = [statement for statement in listed if statement.kind in _KINDS]
        self._words = {word for statement in listed for word in re.findall(NAME, str(statement.source))}
        self._is_normal = {
            _subject(statement): statement.relation == "normally"
            for statement in self._statements
            if statement.kind is StatementKind.VARIES
        }
        # For each subject that is no parameter itself: the parameter that was made for it, and its whole formula.
        self._made: dict[str, tuple[str, Expr]] = {}

    def with_effect(self, subject: str, formula: Expr) -> Expr:
        """The `formula` of a name or of a first value, with a parameter for its random effect if it needs one."""
        if subject not in map(_subject, self._statements):
            return formula
        parameter = unused(f"eta_{subject.replace('(0)', '0')}", self._words)
        effect = symbol(parameter)
        formula = formula + effect if self._is_normal.get(subject) else formula * apply("exp", effect)
        self._made[subject] = parameter, formula
        return formula

    def conditions(self, given: Sequence[Condition], states: Sequence[str], columns: Sequence[str]) -> list[Condition]:
        """Those that are `given`, and one for each other first value that is said to vary."""
        first = min((condition.time for condition in given), default=0.0)
        conditions = {(condition.state, condition.time): condition for condition in given}
        for statement in {_subject(each): each for each in self._statements if each.argument}.values():
            if (state := state_name(statement.name)) not in states:
                statement.source.fail(f"'{statement.name}' is no state.{suggestion(statement.name, states)}")
            own = symbol(unused(f"{state}0", {*self._words, *columns}))
            condition = conditions.get((state, first), Condition(state, first, own))
            if condition.value.op != "name" or condition.value.value in columns:
                condition = replace(condition, value=self.with_effect(_subject(statement), condition.value))
            conditions[state, first] = condition
        return list(conditions.values())

    def applied(self, system: System, columns: Sequence[str], fitted: bool) -> System:
        """`system` with its population model."""
        if not self._statements:
            return system
        if not fitted:
            self._statements[0].source.fail(
                "only a fit can say how much this varies. Leave it out to simulate one run, or use the fit's `predict`."
            )
        if system.is_searched:
            self._statements[0].source.fail(
                "a population model is written in full, with no '...' and no 'may differ'. To have both the law and "
                "what varies found, leave out the equations."
            )
        effects: dict[str, RandomEffect] = {}
        dependences: list[Dependence] = []
        blocks: dict[str, int] = {}
        for statement in self._statements:
            name, parameter, formula = self._target(statement, system, columns)
            if statement.kind is StatementKind.MAY_DEPEND:
                dependences += self._dependences(statement, name, parameter, system, columns)
                continue
            if parameter in effects:
                statement.source.fail(f"it is said twice that '{name}' varies. Keep one.")
            block = blocks.setdefault(str(statement.left), len(blocks))
            effects[parameter] = RandomEffect(name, parameter, formula, statement.relation == "normally", block)
        held = {parameter for parameter, _ in self._made.values()}
        constants = (Constant(c.name, 0.0, 0.0, 0.0) if c.name in held else c for c in system.constants)
        population = PopulationModel(tuple(effects.values()), tuple(dict.fromkeys(dependences)))
        return replace(system, constants=tuple(constants), population=population)

    def _target(self, statement: Statement, system: System, columns: Sequence[str]) -> tuple[str, str, Expr]:
        """What to call the subject of a statement, the parameter that carries its effect, and its formula."""
        name = _subject(statement)
        if name in columns and name not in system.states:
            statement.source.fail(f"'{name}' is a column, and has its own values in each run already. Leave this out.")
        if name in self._made and self._made[name][0] in system.constant_names:
            parameter, formula = self._made[name]
            if states := [each for each in formula.names if each in (*system.states, "t")]:
                statement.source.fail(f"'{name}' changes with {listed(states)}. Name one of its parameters instead.")
            return name, parameter, formula
        if statement.argument:
            name = next(c.value.value for c in system.conditions if c.state == state_name(statement.name))
        if name in system.states:
            statement.source.fail(f"'{name}' is a state. For its first value, write {name}(0) in its place.")
        if any(each.startswith(f"{name}[") for each in system.constant_names):
            statement.source.fail(f"'{name}' has a free value in each run already. Leave out '{name} per run'.")
        if name not in system.constant_names:
            hint = suggestion(name, system.constant_names)
            statement.source.fail(f"'{name}' is not a parameter of these equations.{hint}")
        return name, name, symbol(name)

    def _dependences(
        self, statement: Statement, name: str, parameter: str, system: System, columns: Sequence[str]
    ) -> list[Dependence]:
        if name in self._made and self._is_normal.get(name):
            statement.source.fail(f"'{name}' is a formula that varies normally. Name one of its parameters instead.")
        dependences = []
        words = re.finditer(r"[^\s,]+", str(statement.right))
        for part in (statement.right.part(*word.span()) for word in words if word[0] != "and"):
            if (covariate := name_in(part)) not in columns:
                spare = [column for column in columns if column not in (*system.output_names, *system.dose_columns)]
                hint = suggestion(covariate, columns) or (f" The data have {listed(spare)}." if spare else "")
                part.fail(f"there is no column '{covariate}'.{hint}")
            if covariate in (*system.output_names, *system.dose_columns):
                part.fail(f"'{covariate}' is measured or dosed, so it is no covariate. Leave it out.")
            dependences.append(Dependence(name, parameter, covariate))
        return dependences


def _subject(statement: Statement) -> str:
    return f"{statement.name}(0)" if statement.argument else statement.name
