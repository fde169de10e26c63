"""A written field on other tables: the predictions for a new design, and a free simulation of other data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.field_tables import Place, Wanted, read_field_rows, reading_options
from ..data.observations import Observations, Run
from ..data.table import listing
from ..errors import InputError
from ..integrate.forcing import distinct_samples
from ..integrate.solver import SimulationError
from ..method_of_lines.samples import FieldSamples, forcing_of, measuring
from ..method_of_lines.simulator import FieldScenario, FieldSimulator
from ..models.domain import MEASURED
from ..names import identifiers
from .path_figures import MAX_PANELS, label_axes, panel_grid
from .validation import Validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def read_like(table: Any, like: Observations, x: Place = None, **reading: Any) -> Observations:
    """A table whose columns have the names or the headers of the fitted data."""
    if isinstance(table, Observations):
        return table
    options = reading_options(None, reading)
    aliases = dict(zip(identifiers(like.labels), like.names, strict=True))
    words = {*aliases, *like.names}
    found = read_field_rows(table, like.names[0], x, options, Wanted(words, words, like.labels[0]))
    renamed = {name: aliases[name] for name in found.names[1:] if name in aliases and name not in like.names}
    return found.renamed(renamed)


def scenario_of(samples: FieldSamples, design: Observations, run: Run, index: int) -> tuple[FieldScenario, np.ndarray]:
    """That of the rows of one run that have a place, as the fitted run `index`; and those rows.

    A design that has none of the inputs takes those of the fitted run.
    """
    system, x = samples.system, design.column(run, samples.domain.coordinate)
    driving = [*system.inputs, *(measuring(system, c.field) for c in samples.domain.conditions if c.value == MEASURED)]
    absent = [name for name in driving if np.isnan(design.column(run, name)).all()]
    if 0 < len(absent) < len(driving):
        raise InputError(f"The table has no values of {listing(absent)}. Give all the model's inputs, or none.")
    forcing = None if len(absent) == len(driving) else forcing_of(system, design, run, index, samples.interpolation)
    rows = np.flatnonzero(~np.isnan(x))
    if not len(rows):
        raise InputError(f"The table has no place. Give each row its {samples.domain.coordinate}.")
    by_row = {name: design.column(run, name)[rows] for name in system.noise_columns if name in design.names}
    return FieldScenario(index, run.t[rows], x[rows], forcing, by_row=by_row), rows


def fitted_index(samples: FieldSamples, run: Run, chosen: int | None) -> int:
    """The fitted run that a run of a design takes after."""
    labels = samples.observations.run_labels
    if run.label in labels:
        return labels.index(run.label)
    if chosen is None and len(labels) > 1:
        raise InputError(
            f"The fit has the runs {listing(labels)}, each with its own start. Give one of them in a column of the "
            "table, or choose one with of_run."
        )
    return chosen or 0


def as_frame(design: Observations, columns: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    """The `columns` of each run beside its times and places, in the order of the design's own rows."""
    parts = []
    for run, own in zip(design.runs, columns, strict=True):
        labelled = {design.run_header: run.label} if design.run_header else {}
        where = {design.time_label: run.t, design.labels[0]: run.values[:, 0]}
        parts.append(pd.DataFrame(labelled | where | own, index=run.rows))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


@dataclass(frozen=True)
class FieldValidation(Validation):
    """The first snapshot of each run gives the initial profile, unless a formula does."""

    def plot(self) -> Figure:
        """Each column against its simulation, and what that misses over time."""
        observations, names = self.observations, [*self.rmse][:MAX_PANELS]
        figure, panels = panel_grid(len(names), 2)
        for output, (name, (against, miss)) in enumerate(zip(names, panels, strict=True)):
            for run, simulated in zip(observations.runs, self.simulated, strict=True):
                values = observations.column(run, name)
                against.plot(simulated[:, output], values, ".", markersize=3)
                miss.plot(run.t, values - simulated[:, output], ".", markersize=3)
            against.axline(2 * (np.mean(against.get_xlim()),), slope=1, color="0.5", linewidth=0.8)
            label_axes(against, "simulation", observations.labels[observations.names.index(name)])
            label_axes(miss, observations.time_label, "data - simulation")
        return figure


def validated(simulator: FieldSimulator, data: Observations, index: int) -> FieldValidation:
    """With the parameters of the fitted run `index`."""
    system, simulated, openings, failures = simulator.problem.samples.system, [], [], []
    if absent := [name for name in system.output_names if name not in data.names]:
        raise InputError(f"The test data have no column {listing(absent)}. Give them the columns of the fitted data.")
    for run in data.runs:
        scenario, rows = scenario_of(simulator.problem.samples, data, run, index)
        scenario = _from_first_snapshot(simulator.problem.samples, scenario, data, run)
        simulated.append(np.full((len(run.t), len(system.outputs)), np.nan))
        openings.append(int(np.count_nonzero(run.t == run.t[0])) if scenario.profiles else 0)
        try:
            simulated[-1][rows] = simulator.expected(scenario, [formula for _, formula in system.outputs])
        except SimulationError as error:
            failures.append(error.cause)
    rmse, r2 = {}, {}
    for output, name in enumerate(system.output_names):
        values = np.concatenate(
            [data.column(run, name)[first:] for run, first in zip(data.runs, openings, strict=True)]
        )
        model = np.concatenate([each[first:, output] for each, first in zip(simulated, openings, strict=True)])
        if np.isnan(values).all():
            raise InputError(f"The test data have no value of {name} after their first time. Add later ones.")
        squares = np.inf if failures else float(np.nanmean((values - model) ** 2))
        rmse[name], r2[name] = squares**0.5, 1 - squares / (float(np.nanvar(values)) or np.nan)
    return FieldValidation(rmse, r2, failures, data, simulated, openings)


def _from_first_snapshot(samples: FieldSamples, scenario: FieldScenario, data: Observations, run: Run) -> FieldScenario:
    system, profiles = samples.system, dict[str, Any]()
    given = {each.state for each in system.conditions if not system.is_left_to_data(each.value)}
    for state in () if system.preequilibration else (each for each in system.states if each not in given):
        values = np.where(
            (run.t == run.t[0]) & ~np.isnan(run.values[:, 0]), data.column(run, measuring(system, state)), np.nan
        )
        if np.isnan(values).all():
            raise InputError(
                f"The test data do not show how {state} begins. Give them values of it at their first time, or give "
                "the model its initial condition."
            )
        places, means = distinct_samples(run.values[:, 0], values)
        profiles[state] = partial(np.interp, xp=places, fp=means)
    return replace(scenario, start=float(run.t[0]), profiles=profiles) if profiles else scenario
