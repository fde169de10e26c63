"""Whether a model honours all that a table says of its doses."""

from collections.abc import Iterator

import numpy as np

from ..diagnostics import Code, Diagnostic, diagnose
from ..errors import InputError
from ..formulas.expression import RUN, ZERO, Category, number, substitute
from ..models.doses import Dose
from ..models.parts import Jump
from ..models.system import System
from ..names import listed
from .dose_rows import table_doses
from .items import CLOCK_SHIFT, MODIFIERS, Item, follows_convention, item_of
from .observations import Observations


def check_doses(system: System, observations: Observations, fitted: bool) -> None:
    """Refuse a model that would ignore what the table says of its doses."""
    if not any(jump.absorbed is not None for jump in system.jumps):
        _check_nothing_is_lost(system, observations)
        return
    amount = observations.name_of(Item.AMOUNT)
    if not amount:
        return
    routes: dict[float, set[int]] = {}
    modelled: set[int] = set()
    for index, run in enumerate(observations.runs):
        compartments = observations.item(run, Item.COMPARTMENT)
        is_stated = observations.is_set(run, Item.RATE) | observations.is_set(run, Item.DURATION)
        for row, dose in table_doses(observations, system, run).items():
            if dose.values[system.dose_columns.index(amount)] == 0:
                continue
            taken = [i for i in jumps_set_off(system, dose, index) if system.jumps[i].absorbed is not None]
            routes.setdefault(compartments[row], set()).update(taken)
            if dose.rate < 0 and not dose.duration:
                modelled.update(taken)
                if is_stated[row] and taken and all(system.jumps[i].duration == ZERO for i in taken):
                    raise _unmodelled(observations, index, row, system.jumps[taken[0]])
    _check_routes(system, observations, routes)
    for index, jump in enumerate(system.jumps):
        is_idle = jump.absorbed is not None and jump.duration != ZERO and index not in modelled
        is_own = not set(jump.duration.names) or not set(jump.duration.names) <= {*observations.names}
        if fitted and is_idle and is_own and any(index in taken for taken in routes.values()):
            raise InputError(
                f"'over {jump.duration}' applies to no dose, since the table says how each is given: a RATE of 0 is a "
                "bolus. Write -2 under RATE for the doses whose duration the model gives, or leave out 'over'."
            )


def jumps_set_off(system: System, dose: Dose, run: int) -> list[int]:
    """The jumps that `dose` may set off, whatever the parameters and the states."""
    values = dict(zip(system.dose_columns, map(number, dose.values), strict=True)) | {RUN: number(run)}
    return [
        index
        for index, jump in enumerate(system.jumps)
        if jump.is_by_rows
        and substitute(jump.only_if, values) != ZERO
        and any(substitute(amount, values) != ZERO for _, amount in jump.changes)
    ]


def _unmodelled(observations: Observations, run: int, row: int, jump: Jump) -> InputError:
    state, amount = jump.changes[0]
    written = f"{state} += {amount} over"
    item = Item.RATE if observations.is_set(observations.runs[run], Item.RATE)[row] else Item.DURATION
    remedy = f"Write {written} D for a fitted duration, or {written} {jump.absorbed}/R for a fitted rate."
    return observations.error(observations.runs[run], row, item, f"That leaves the infusion to the model. {remedy}")


def _check_routes(system: System, observations: Observations, routes: dict[float, set[int]]) -> None:
    """`routes` has the jumps that take the doses of each compartment."""
    if not observations.has(Item.COMPARTMENT):
        return
    name = observations.name_of(Item.COMPARTMENT)
    texts = {float(Category(text)): f'"{text}"' for text in dict(observations.categories).get(name, ())}
    shown = {code: texts.get(code, f"{code:g}") for code in routes}
    written = f"{system.states[0]} += {observations.name_of(Item.AMOUNT)} if {name} =="
    if negative := [code for code in routes if code < 0]:
        raise InputError(f"A {name} of {negative[0]:g} turns a compartment off, which is not supported. Use a reset.")
    if lost := [code for code, taken in routes.items() if not taken]:
        raise InputError(
            f"No jump takes the doses whose {name} is {shown[lost[0]]}. Add one, as in {written} {shown[lost[0]]}, or "
            "remove those rows."
        )
    # The doses with a 0 go to the default compartment, which is the first.
    stated = {code: frozenset(taken) for code, taken in routes.items() if code != 0 or 1 not in routes}
    if name not in (*system.dose_columns, *system.inputs) and len(set(stated.values())) < len(stated):
        raise InputError(
            f"The doses go into different compartments, since {name} is {listed(shown[code] for code in stated)}, and "
            f"the model does not tell them apart. Write a jump for each, as in {written} {shown[next(iter(stated))]}"
        )


def _check_nothing_is_lost(system: System, observations: Observations) -> None:
    """For a model that has no jump by the table's amounts."""
    named = _named(system)
    if system.dose_columns:
        for name in (*observations.names, *observations.annotation_names):
            is_modifier = item_of(name) in (Item.RATE, Item.DURATION, Item.ADDITIONAL, Item.STEADY_STATE)
            if is_modifier and name not in named and _is_ever_set(observations, name):
                raise InputError(
                    f"The column {name} changes the doses, but only those of a column called AMT. Give the doses that "
                    f"name, or rename {name} if it means something else."
                )
    amount = observations.name_of(Item.AMOUNT)
    uses_items = any(name in named for item, name in observations.items if item in (Item.AMOUNT, *MODIFIERS))
    if amount in system.output_names and has_doses(observations):
        raise InputError(
            f"This is a dosing table, so the model must say where the doses go. Give equations such as "
            f'"A\' = -k*A; {_measurement(observations)} = A/V; A += {amount}".'
        )
    if not (system.jumps or uses_items or _has_one_bolus_first(observations)) and has_doses(observations):
        raise InputError(
            f"The table has doses under {amount}, and the model does not take them. Add a jump, as in "
            f"{system.states[0]} += {amount}"
        )


def dosing_doubts(system: System, observations: Observations) -> Iterator[Diagnostic]:
    """Where a model uses a dosing table in a way that its author is unlikely to have meant."""
    if not has_doses(observations):
        return
    amount = observations.name_of(Item.AMOUNT)
    in_rates = {name for rate in system.known for name in rate.names}
    misused = [name for item, name in observations.items if item in (Item.AMOUNT, *MODIFIERS) and name in in_rates]
    if misused:
        yield diagnose(
            Code.DOSES_MISREAD,
            f"{listed(misused)} belongs to the dose in its row, but the rates take it as an input that lasts from "
            f"row to row. Leave it out of them, and write {system.states[0]} += {amount}, which obeys the table's "
            "RATE and DUR.",
            misused,
        )
    elif not any(jump.absorbed is not None for jump in system.jumps) and not _has_one_bolus_first(observations):
        yield diagnose(
            Code.DOSES_MISREAD,
            f"The model does not take the doses under {amount}. If it should, write {system.states[0]} += {amount}",
            [amount],
        )
    if CLOCK_SHIFT in observations.annotation_names and any("t" in formula.names for formula in system.formulas):
        yield diagnose(
            Code.DOSES_MISREAD,
            "The model depends on t, which runs on where the table's clock restarts. If t should restart too, give "
            "each occasion an ID of its own.",
            ["t"],
        )


def _named(system: System) -> set[str]:
    return {name for formula in system.formulas for name in formula.names}.union(system.output_names)


def _measurement(observations: Observations) -> str:
    return next(iter(observations.measurements), observations.names[0])


def _is_ever_set(observations: Observations, name: str) -> bool:
    return any(np.nan_to_num(observations.column(run, name)).any() for run in observations.runs)


def has_doses(observations: Observations) -> bool:
    """Whether it is surely a dosing table, and has any."""
    is_dosed = any(observations.is_set(run, Item.AMOUNT).any() for run in observations.runs)
    return is_dosed and follows_convention(dict(observations.items))


def _has_one_bolus_first(observations: Observations) -> bool:
    """Whether no run has more than a plain dose at its first time, for which its first state can stand."""
    for run in observations.runs:
        is_dose = observations.is_set(run, Item.AMOUNT)
        if (run.t[is_dose] > run.t[0]).any() or any(observations.is_set(run, item).any() for item in MODIFIERS):
            return False
    return True
