"""An SBML model as a `System`. Each species is a state in the unit of its own symbol, concentration or amount."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import libsbml

from ..errors import InputError
from ..formulas.expression import ONE, ZERO, Expr, apply, condition_specific, number, substitute, symbol
from ..formulas.parser import MAX_DEPTH
from ..formulas.switches import switching_times
from ..models import reactions
from ..models.parts import NEVER, Condition, Constant, Jump
from ..models.system import System
from ..names import stem
from .files import read_document
from .mathml import Mathematics, own_name

# They say how to draw or group a model, or only extend its mathematics, where each function is checked on its own.
_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")
# A jump comes just after its time, but an event at time >= T is over by T.
_JUST_BEFORE = 1 - 1e-12

# For each setting, a value that replaces the model's own, or None.
Given = Mapping[str, Sequence[Expr | None]]


def system_of(file: Path, columns: Sequence[str], fitted: bool = True) -> System:
    """For data with these columns, which measure or drive what has their name. The parameters are to be `fitted`."""
    model = SbmlModel(file)
    by_column = {key: name for name, element in model.elements.items() for key in (stem(element.getName()), name)}
    matched = {column: by_column[column] for column in columns if column in by_column}
    inputs = {name: column for column, name in matched.items() if name in model.parameters}
    free = [name for name in model.parameters if name not in inputs] if fitted else []
    model.given = {name: [symbol(inputs.get(name, name))] for name in (*free, *inputs)}
    outputs = tuple((column, model.resolved(symbol(name))) for column, name in matched.items() if name not in inputs)
    if fitted and not outputs:
        raise InputError(
            f"No column ({', '.join(columns)}) has the name of a species or a variable of {file}. Rename the columns "
            f"after those, such as {', '.join(model.states[:5])}."
        )
    system = replace(model.system(), outputs=outputs, inputs=tuple(inputs.values()))
    used = {name for formula in system.formulas for name in formula.names}
    starts = {name: model.elements[name].getValue() if model.elements[name].isSetValue() else None for name in free}
    return replace(system, constants=tuple(Constant(name, start) for name, start in starts.items() if name in used))


class SbmlModel:
    """What a file says, by identifier.

    Attributes:
        parameters: those that are plain numbers. One that is local to a reaction has that reaction's name before it.
        given: values that replace the model's own. Set it before anything is resolved.
    """

    def __init__(self, file: Path) -> None:
        self._document = read_document(file)  # it owns all that follows
        self._model = model = self._document.getModel()
        self.mathematics = Mathematics(model, str(file))
        self._refuse_unsupported()
        listed = (*model.getListOfSpecies(), *model.getListOfCompartments(), *model.getListOfParameters())
        self.elements: dict[str, Any] = {own_name(element.getId()): element for element in listed}
        self._rules, self._rates = dict[str, Expr](), dict[str, Expr]()
        for rule in model.getListOfRules():
            target = self._rates if rule.isRate() else self._rules
            target[self._target(rule.getVariable())] = self._formula(rule, f"the rule for {rule.getVariable()}")
        self._initial = {
            self._target(each.getSymbol()): self._formula(each, f"the initial assignment to {each.getSymbol()}")
            for each in model.getListOfInitialAssignments()
        }
        self._rules |= {own_name(r.getId()): self._kinetic_law(r) for r in model.getListOfReactions()}
        changed = {
            self._target(a.getVariable()) for e in model.getListOfEvents() for a in e.getListOfEventAssignments()
        }
        self.states = [
            name
            for name, element in self.elements.items()
            if name not in self._rules and (isinstance(element, libsbml.Species) or name in {*self._rates, *changed})
        ]
        settled = {*self.states, *self._rules, *self._initial}
        self.parameters = [n for n, e in self.elements.items() if isinstance(e, libsbml.Parameter) and n not in settled]
        self.given: Given = {}
        self._values: dict[tuple[str, bool], Expr] = {}
        self._pending: list[tuple[str, bool]] = []

    def is_settable(self, name: str) -> bool:
        return name in self.elements and name not in self._rules

    def number_of(self, parameter: str) -> Expr:
        return self._own_value(parameter, True)

    @cached_property
    def names(self) -> set[str]:
        return {*self.elements, *self._rules}

    def system(self) -> System:
        """The model's dynamics, with no outputs and no parameters to fit yet."""
        if not self.states:
            raise InputError(f"{self.mathematics.source} has no species and no rate rule. Give a model with dynamics.")
        steps = [self._step(reaction) for reaction in self._model.getListOfReactions()]
        species = {
            name: e for name, e in self.elements.items() if isinstance(e, libsbml.Species) and name in self.states
        }
        volumes = {name: self._volume(element, False) for name, element in species.items()}
        for name, volume in volumes.items():
            if {"t", *self.states}.intersection(volume.names) and name not in self._rates:
                raise self.mathematics.unsupported(f"a compartment whose size changes, around {name}")
        held = {name for name, element in species.items() if element.getBoundaryCondition() or element.getConstant()}
        rates = {name: rate for name, rate in reactions.effects(steps, volumes).items() if name not in held}
        rates |= {name: self.resolved(self._known(rate)) for name, rate in self._rates.items()}
        return System(
            states=tuple(self.states),
            terms=(),
            known=tuple(self.mathematics.checked(rates.get(name, ZERO), f"the rate of {name}") for name in self.states),
            searched=(False,) * len(self.states),
            outputs=(),
            conditions=tuple(Condition(name, 0.0, self._value(name, True)) for name in self.states),
            jumps=tuple(self._jumps()),
            reactions=reactions.records(steps),
        )

    def resolved(self, formula: Expr, initial: bool = False) -> Expr:
        """In the time, the states and what is given; or, if `initial`, at the start."""
        values = {
            name: self._value(name, initial) for name in formula.names if name in self._rules or name in self.elements
        }
        return self.mathematics.checked(
            substitute(formula, values | ({"t": ZERO} if initial else {})), "a chain of rules"
        )

    def _value(self, name: str, initial: bool) -> Expr:
        if name in self.states and not initial:
            return symbol(name)
        if (key := (name, initial or name not in self._rules)) not in self._values:
            if key in self._pending or len(self._pending) > MAX_DEPTH / 2:
                raise self.mathematics.unsupported(f"a circle or too long a chain of assignments, at {name}")
            self._pending.append(key)
            options = self.given.get(name, [None])
            self._values[key] = condition_specific(name, [option or self._own_value(*key) for option in options])
            self._pending.pop()
        return self._values[key]

    def _own_value(self, name: str, initial: bool) -> Expr:
        if formula := self._rules.get(name) or self._initial.get(name):
            return self.resolved(self._known(formula), initial)
        element = self.elements[name]
        if isinstance(element, libsbml.Species):
            size, is_amount = self._value(own_name(element.getCompartment()), True), element.getHasOnlySubstanceUnits()
            if element.isSetInitialAmount():
                return number(element.getInitialAmount()) / (ONE if is_amount else size)
            value, factor = element.getInitialConcentration(), size if is_amount else ONE
            value = value if element.isSetInitialConcentration() else math.nan
        elif isinstance(element, libsbml.Compartment):
            value, factor = element.getSize() if element.isSetSize() else 1.0, ONE
        else:
            value, factor = element.getValue() if element.isSetValue() else math.nan, ONE
        if math.isnan(value):
            raise InputError(f"{self.mathematics.source} gives '{name}' no value. Give it one.")
        return number(value) * factor

    def _volume(self, species: libsbml.Species, initial: bool) -> Expr:
        return ONE if species.getHasOnlySubstanceUnits() else self._value(own_name(species.getCompartment()), initial)

    def _formula(self, element: Any, place: str, scope: Mapping[str, Expr] | None = None) -> Expr:
        return self.mathematics.formula(None if element is None else element.getMath(), place, scope)

    def _known(self, formula: Expr) -> Expr:
        for name in formula.names:
            if name != "t" and name not in self.elements and name not in self._rules:
                raise InputError(f"{self.mathematics.source} uses '{name}', which it does not define. Define it.")
        return formula

    def _target(self, identifier: str) -> str:
        if own_name(identifier) not in self.elements:
            raise self.mathematics.unsupported(f"a variable stoichiometry or an unknown variable, '{identifier}'")
        return own_name(identifier)

    def _kinetic_law(self, reaction: libsbml.Reaction) -> Expr:
        law, scope = reaction.getKineticLaw(), {}
        place = f"the kinetic law of {reaction.getId()}"
        if law is None:
            return self._formula(None, place)
        for local in map(law.getParameter, range(law.getNumParameters())):
            name = f"{reaction.getId()}_{local.getId()}"
            while name in self.elements:
                name += "_"
            self.elements[name], scope[local.getId()] = local, symbol(name)
        return self._formula(law, place, scope)

    def _step(self, reaction: libsbml.Reaction) -> reactions.ReactionStep:
        sides: list[dict[str, float]] = [{}, {}]
        for side, listed in zip(sides, (reaction.getListOfReactants(), reaction.getListOfProducts()), strict=True):
            for reference in listed:
                if reference.isSetStoichiometryMath() or math.isnan(reference.getStoichiometry()):
                    raise self.mathematics.unsupported(f"stoichiometryMath or no stoichiometry, in {reaction.getId()}")
                name = self._target(reference.getSpecies())
                side[name] = side.get(name, 0.0) + reference.getStoichiometry()
        return reactions.ReactionStep(
            sides[0], sides[1], self._value(own_name(reaction.getId()), False), mass_action=False
        )

    def _jumps(self) -> Iterator[Jump]:
        events = sorted(self._model.getListOfEvents(), key=lambda event: -self._priority(event))
        changed: dict[Expr, set[str]] = {}
        for event in events:
            time, changes = self._time(event), []
            for each in event.getListOfEventAssignments():
                value = self.resolved(self._known(self._formula(each, f"the event {event.getId()}")))
                if event.getUseValuesFromTriggerTime() and changed.get(time, set()).intersection(value.names):
                    raise self.mathematics.unsupported(
                        f"useValuesFromTriggerTime in simultaneous events, at {event.getId()}"
                    )
                name = own_name(each.getVariable())
                changes.append((name, substitute(value, {"t": time}) - symbol(name)))
            changed.setdefault(time, set()).update(name for name, _ in changes)
            if changes:
                yield Jump(tuple(changes), (time,))

    def _priority(self, event: libsbml.Event) -> float:
        priority = self._formula(event.getPriority(), "a priority") if event.isSetPriority() else ZERO
        if priority.op != "number":
            raise self.mathematics.unsupported(f"an event priority that is no plain number, in {event.getId()}")
        return float(priority.value)

    def _time(self, event: libsbml.Event) -> Expr:
        test = self.resolved(self._known(self._formula(event.getTrigger(), f"the trigger of {event.getId()}")))
        side = _rising_side(test)
        is_clock = side == symbol("t") or (side.op in ("add", "sub") and side.args[0] == symbol("t"))
        times = []
        if is_clock:
            times = switching_times([apply("ge", *test.args)], set(test.names) - {"t", *self.states})
        if len(times) != 1:
            raise self.mathematics.unsupported(
                f"the event '{event.getId()}', whose trigger {test} is not a time", "Give it a trigger like time >= 5"
            )
        time, strict = times[0], test.op in ("gt", "lt")
        if event.getTrigger().getInitialValue():
            never = apply("lt" if strict else "le", time, ZERO)
            return apply("where", never, NEVER, time if strict else time * _JUST_BEFORE)
        if time.op == "number" and (time.value < 0 or (time.value == 0 and not strict)):
            raise self.mathematics.unsupported(
                f"the event '{event.getId()}' at the very start", "Use an initial assignment"
            )
        return apply("max", time if strict else time * _JUST_BEFORE, ZERO)

    def _refuse_unsupported(self) -> None:
        model, document = self._model, self._document
        packages = [document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins())]
        packages += [document.getUnknownPackagePrefix(i) for i in range(document.getNumUnknownPackages())]
        found = {f"the SBML package '{name}'": name not in _HARMLESS_PACKAGES for name in packages} | {
            "an algebraic rule": any(rule.isAlgebraic() for rule in model.getListOfRules()),
            "a constraint": model.getNumConstraints(),
            "a fast reaction": any(reaction.getFast() for reaction in model.getListOfReactions()),
            "a conversion factor": any(each.isSetConversionFactor() for each in (model, *model.getListOfSpecies())),
            "an event with a delay": any(event.isSetDelay() for event in model.getListOfEvents()),
        }
        for construct, is_present in found.items():
            if is_present:
                raise self.mathematics.unsupported(construct)


def _rising_side(test: Expr) -> Expr:
    """The side of a comparison that makes it true by rising, or zero if `test` is no comparison."""
    if test.op in ("ge", "gt") or (test.op == "eq" and "t" in test.args[0].names):
        return test.args[0]
    return test.args[1] if test.op in ("le", "lt", "eq") else ZERO
