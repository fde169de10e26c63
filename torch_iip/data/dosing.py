"""Dosing tables in pharmacometrics' usual form, with a row for each dose or sample: ID, TIME, DV, AMT, MDV."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..formulas.expression import ZERO
from ..integrate.timeline import Timeline
from ..models.parts import Condition
from ..models.system import System
from .observations import Observations

# Where one of these is not zero, the row has no sample, whatever stands under DV.
_FLAGS = ("MDV", "EVID")
# These add doses, spread them over time or reset the states, so ignoring one would give a wrong answer.
_MODIFIERS = ("ADDL", "RATE", "SS", "EVID")


def without_flags(observations: Observations) -> Observations:
    """With the flagged samples as gaps, and without a flag that has nothing more to say."""
    names = tuple(name.upper() for name in observations.names)
    if "DV" not in names or not (flags := [column for column, name in enumerate(names) if name in _FLAGS]):
        return observations
    said = [flag for flag in flags if all(not (run.values[:, flag] > 1).any() for run in observations.runs)]
    kept, runs = [column for column in range(len(names)) if column not in said], []
    for run in observations.runs:
        values = run.values.copy()
        values[(values[:, flags] > 0).any(1), names.index("DV")] = np.nan
        censored = None if run.censored is None else run.censored.take(kept, 1)
        runs.append(replace(run, values=values.take(kept, 1), censored=censored))
    names, labels = (tuple(each[column] for column in kept) for each in (observations.names, observations.labels))
    return replace(observations, runs=tuple(runs), names=names, labels=labels)


def dosed_from_empty(system: System, observations: Observations) -> System:
    """A hidden state that is dosed as every run begins starts at zero, since no data could tell the two apart."""
    _check_modifiers(system, observations)
    fixed, jumps, starts = [condition.time for condition in system.conditions], Timeline(system), set()
    depots = set(system.states) - {condition.state for condition in system.conditions} - set(system.output_names)
    for index, run in enumerate(observations.runs):
        events = jumps.events(np.ones(len(system.constants)), observations.forcing(system, index, "held"))
        events = [event for event in events if event.time_gradient is None]
        starts.add(start := float(min([run.t[0], *fixed, *(event.time for event in events)])))
        depots &= {state for event in events if event.time == start for state, _ in system.jumps[event.index].changes}
    if len(starts) > 1 or system.preequilibration:
        return system
    empty = (Condition(state, start, ZERO) for state in system.states if state in depots)
    return replace(system, conditions=(*system.conditions, *empty))


def _check_modifiers(system: System, observations: Observations) -> None:
    if not system.dose_columns:
        return
    named = {name for formula in system.formulas for name in formula.names}.union(system.output_names)
    for name in {name for name in observations.names if name.upper() in _MODIFIERS} - named:
        if any(np.nan_to_num(run.values[:, observations.columns([name])]).any() for run in observations.runs):
            raise InputError(
                f"The column {name} changes the doses, and the model does not use it. Give each dose a row of its own "
                "and an infusion as a held input, or leave that column out."
            )
