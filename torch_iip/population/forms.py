"""Other forms of a population model: with every first value fixed, with no random effects, with other effects."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..formulas.expression import ZERO, Expr, number, substitute, symbol
from ..models.parts import NO_POPULATION, Condition, Constant, RandomEffect
from ..models.system import System
from ..names import unused
from ..objectives.samples import Samples

# Runs that begin further apart than so many times the longest of them are not on one clock.
_APART = 2.0


def substituted(system: System, replacements: Mapping[str, Expr]) -> System:
    """With some names replaced in every formula."""

    def new(formula: Expr) -> Expr:
        return substitute(formula, replacements)

    return replace(
        system,
        known=tuple(map(new, system.known)),
        outputs=tuple((name, new(formula)) for name, formula in system.outputs),
        conditions=tuple(replace(each, value=new(each.value)) for each in system.conditions),
        jumps=tuple(jump.mapped(new) for jump in system.jumps),
        stated_noise=tuple(replace(each, sd=new(each.sd)) for each in system.stated_noise),
        reactions=tuple(replace(each, rate=new(each.rate)) for each in system.reactions),
        algebraic=tuple(replace(each, residual=new(each.residual)) for each in system.algebraic),
        reports=tuple(replace(each, formula=new(each.formula)) for each in system.reports),
        population=replace(
            system.population,
            effects=tuple(replace(each, formula=new(each.formula)) for each in system.population.effects),
        ),
    )


def pooled(system: System) -> System:
    """With the same parameters in every run."""
    held = {constant.name: ZERO for constant in system.constants if constant.lower == constant.upper}
    constants = tuple(constant for constant in system.constants if constant.name not in held)
    return replace(substituted(system, held), constants=constants, population=NO_POPULATION)


def with_effects(system: System, effects: Iterable[RandomEffect]) -> System:
    return replace(system, population=replace(system.population, effects=tuple(effects)))


def independent_effect(name: str, is_normal: bool, beside: Iterable[RandomEffect]) -> RandomEffect:
    """One on the parameter `name`, in a block of its own."""
    return RandomEffect(name, name, symbol(name), is_normal, 1 + max((each.block for each in beside), default=-1))


def with_first_values(samples: Samples) -> System:
    """The system, with a parameter that varies for each first state that it leaves open.

    A free value for each run would bias the variances however many runs there are (Neyman and Scott, Econometrica 16,
    1948). All the runs start at the earliest time of any.

    Raises:
        InputError: if the runs have no start in common.
    """
    system, starts = samples.system, np.array([run.t[0] for run in samples.observations.runs])
    origin = float(samples.knots.min())
    if late := [condition for condition in system.conditions if condition.time > origin]:
        raise InputError(
            f"{late[0].state} is fixed at t = {late[0].time:g}, after the first run has begun, at t = {origin:g}. A "
            f"population model takes fixed values only at its start. Write {late[0].state}({origin:g}) in its place."
        )
    fixed = {condition.state for condition in system.conditions}
    longest = max(np.ptp(run.t) for run in samples.observations.runs)
    for state in (state for state in system.differential_states if state not in fixed):
        if 0 < _APART * longest < np.ptp(starts):
            raise InputError(
                f"The runs begin between t = {starts.min():g} and {starts.max():g}, so they have no first value of "
                f"{state} in common. Count the time of each run from its own start."
            )
        index = system.states.index(state)
        if system.preequilibration:  # a steady state forgets where it came from, so any likely value will do
            level = 1.0 if samples.hidden[index] else float(f"{np.median(samples.columns[samples.source[index]]):.2g}")
            system = replace(system, conditions=(*system.conditions, Condition(state, origin, number(level))))
            continue
        name, effects = unused(f"{state}0", {*system.variables, *samples.observations.names}), system.population.effects
        effects = (*effects, independent_effect(name, bool(samples.signed[index]), effects))
        conditions = (*system.conditions, Condition(state, origin, symbol(name)))
        system = replace(
            with_effects(system, effects), conditions=conditions, constants=(*system.constants, Constant(name))
        )
    return system
