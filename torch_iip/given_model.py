"""Simulating a model that has nothing left to fit."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .data.dosing import drug_states
from .data.items import Item
from .data.matching import changing_settings, offered_to
from .data.observations import Observations
from .data.set_columns import held_for
from .discovery import is_sbml
from .dynamics.reports import RunReport
from .dynamics.scenario import Scenario
from .dynamics.simulation import check_given, given_start
from .errors import InputError
from .extras import sbml
from .formulas.expression import ONE, in_run, symbol
from .integrate.forcing import INTERPOLATIONS
from .models.equations import parse_equations
from .models.system import System
from .paths import user_path
from .results.arguments import given_states
from .results.design import Design

_NO_PARAMETERS = np.zeros(0)


def simulate(
    equations: str | os.PathLike[str],
    table: Any,
    *,
    u0: ArrayLike | Mapping[str, float] | None = None,
    interpolation: str = "smooth",
) -> pd.DataFrame:
    """Solve a model whose parameters all have values.

    Args:
        equations: its text, such as "x' = -k*x; k = 0.5; x(0) = 1", or the path of an SBML file.
        table: the times (T,), or a table of them with any doses, inputs and covariates, as `discover` reads one. It may
            be a DataFrame, a dict of columns or a file, and may hold several runs.
        u0: values of any of the states at the first time. A state may also have its first value in the equations, or
            in its column of a run's first row. One that only doses fill starts at zero.
        interpolation: that of the inputs: "smooth", "linear" or "held".

    Returns:
        A DataFrame with a row for each time. Its columns are any run, the time, the states, the named formulas, and
        any reported values.

    Raises:
        InputError: if a parameter or a first state has no value.
        NumericalError: for a blow-up, a formula with no value or a spent budget of steps.
    """
    return GivenModel.of(equations, Design.read(table), interpolation).table(u0)


@dataclass(frozen=True)
class GivenModel:
    """A `system` with no parameters, and the `design` whose columns it has been matched to."""

    system: System
    design: Design
    interpolation: str

    @classmethod
    def of(cls, equations: Any, design: Design, interpolation: str) -> "GivenModel":
        if interpolation not in INTERPOLATIONS:
            raise InputError(f"interpolation is {interpolation!r}. Choose one of {', '.join(INTERPOLATIONS)}.")
        system, observations = _system_for(equations, design.observations)
        check_given(system)
        design = replace(design, observations=observations).matched(system)
        _, interpolation = held_for(changing_settings(system, design.observations), design.observations, interpolation)
        return cls(system, design, interpolation)

    @property
    def empty(self) -> set[str]:
        """The states that start at zero unless they are given a value: those that are dosed, and what they feed."""
        doses = tuple(replace(jump, absorbed=ONE) for jump in self.system.jumps if not jump.trigger)
        return drug_states(replace(self.system, jumps=doses))

    def table(self, u0: Any) -> pd.DataFrame:
        system, given = self.system, given_states(self.system.states, u0)
        columns = {name: symbol(name) for name in system.states} | dict(system.outputs)
        blocks = []
        for run in range(len(self.design.observations.runs)):
            t = self.design.times(system, run, run)
            scenario, first = self._outset(run, t, given)
            values = scenario.read([*columns.values()], _NO_PARAMETERS, t, scenario.states(_NO_PARAMETERS, first, t))
            span = np.union1d(t, scenario.start)
            reported = [
                RunReport(report, scenario, span).from_state(_NO_PARAMETERS, first) for report in system.reports
            ]
            blocks.append(np.column_stack([values, np.tile([each.value for each in reported], (len(t), 1))]))
        return self.design.answer([*columns, *(report.name for report in system.reports)], blocks)

    def _outset(self, run: int, t: np.ndarray, given: Mapping[int, float]) -> tuple[Scenario, np.ndarray]:
        """The scenario of one run, and its first state."""
        system, forcing = self.system, self.design.forcing(self.system, run, self.interpolation)
        fixed = {condition.state for condition in system.conditions}
        unfixed = [h for h, state in enumerate(system.states) if state not in fixed and not system.preequilibration]
        given = {**self.design.first_values(system, run, unfixed), **given}
        start = float(t[0])
        if system.conditions and len(given) < len(system.states):
            start = min(condition.time for condition in system.conditions)
        elif not given:
            written = (in_run(time, run) for jump in system.jumps for time in jump.times)
            start = min([start, *(time.value for time in written if time.op == "number")])
        if given and start != t[0]:
            raise InputError(
                f"The equations fix first values at t = {start:g}, and others are given at t = {t[0]:g}. Begin at "
                f"t = {start:g}, or give them all in one place."
            )
        first, scale = given_start(system, given, np.array([start, max(t[-1], start)]), forcing, self.empty)
        return Scenario(system, forcing, start, scale), first


def _system_for(equations: Any, observations: Observations) -> tuple[System, Observations]:
    """The model, and the table with those columns that the model may name."""
    if is_sbml(equations):
        observations = observations.hiding(dict(observations.categories))
        return sbml("reading").system_of(user_path(equations), observations.names, fitted=False), observations
    if not isinstance(equations, str):
        raise InputError(
            f'equations must be text, such as "x\' = -0.5*x", or the path of an SBML file, not {equations!r}.'
        )
    observations = offered_to(equations, observations)
    runs, amounts = observations.run_labels, observations.name_of(Item.AMOUNT)
    return parse_equations(equations, observations.names, runs, fitted=False, amount_column=amounts), observations
