"""A free simulation of data that the fit never saw."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.matching import for_system
from ..data.observations import Observations
from ..errors import InputError
from ..integrate.solver import Accuracy, SimulationError
from ..models.system import System
from ..names import listed
from .design import Design
from .fitted_run import FittedRun
from .opening import from_opening
from .path_figures import MAX_PANELS, label_axes, panel_grid
from .prediction import NewRun, interpolation_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OPENING = 50
_ACCURACY = Accuracy(1e-8)


@dataclass(frozen=True)
class Validation:
    """How well a model predicts other data, once their opening samples have given it its first state.

    Attributes:
        rmse, r2: for each column, over the samples after the opening. Infinite if the simulation failed.
        warnings: why it failed, if it did.
        simulated: for each run, the columns (T, V) at its times; NaN after a failure.
        openings: how many samples of each run gave its first state. A dosed model that fixes its start needs none.
    """

    rmse: dict[str, float]
    r2: dict[str, float]
    warnings: list[str]
    observations: Observations = field(repr=False)
    simulated: list[np.ndarray] = field(repr=False)
    openings: list[int] = field(repr=False)

    def __str__(self) -> str:
        errors = (f"{name}: RMSE {self.rmse[name]:.4g}, R^2 {self.r2[name]:.4f}" for name in self.rmse)
        lines = ["The simulation fails."] if self.warnings else errors
        return "\n".join(["Free simulation of the test data:", *(f"  {line}" for line in (*lines, *self.warnings))])

    def to_dict(self) -> dict[str, Any]:
        """As JSON values. A number that is not finite becomes None."""
        figures = {"rmse": self.rmse, "r2": self.r2}
        numbers = {k: {n: v if math.isfinite(v) else None for n, v in each.items()} for k, each in figures.items()}
        return numbers | {"warnings": self.warnings}

    def plot(self) -> Figure:
        """Each column with its simulation, and what that misses. The opening is shaded."""
        observations, names = self.observations, [*self.rmse][:MAX_PANELS]
        figure, panels = panel_grid(len(names), 2)
        for v, (name, (both, miss)) in enumerate(zip(names, panels, strict=True)):
            column = observations.names.index(name)
            for index, (run, simulated) in enumerate(zip(observations.runs, self.simulated, strict=True)):
                size, colour = 5 if len(run.t) < 200 else 1, f"C{index % 10}"
                both.plot(run.t, run.values[:, column], ".", color="0.35", markersize=size)
                both.plot(run.t, simulated[:, v], color=colour, linewidth=1)
                both.axvspan(run.t[0], run.t[max(self.openings[index] - 1, 0)], color="0.5", alpha=0.15, linewidth=0)
                miss.plot(run.t, run.values[:, column] - simulated[:, v], ".", color=colour, markersize=size)
            label_axes(both, observations.time_label, observations.labels[column])
            label_axes(miss, observations.time_label, "data - simulation")
        return figure


def checked(system: System, observations: Observations) -> Observations:
    """The test data, if they have what the model needs."""
    observations = for_system(system, observations)
    needed = (*system.output_names, *system.inputs, *system.dose_columns)
    if missing := [name for name in needed if name not in observations.names]:
        raise InputError(
            f"The test data lack {listed(missing)}; they have {listed(observations.names)}. Give their columns the "
            "names that the fit had."
        )
    if not _has_own_start(system) and min(len(np.unique(run.t)) for run in observations.runs) < 3:
        raise InputError("A run of the test data has fewer than three times. Leave it out.")
    return observations


def validate(fitted: Sequence[FittedRun], observations: Observations, default: FittedRun) -> Validation:
    """A run whose label the fit knows has the constants of that run, and any other those of the `default` one."""
    path = fitted[0].path
    system, labels, design = path.system, path.observations.run_labels, Design(observations)
    interpolation, outputs = interpolation_for(path, design), observations.columns(system.output_names)
    simulated, openings, warnings = list[np.ndarray](), list[int](), list[str]()
    for index, run in enumerate(observations.runs):
        own = fitted[labels.index(run.label)] if run.label in labels else default
        p, t = own.findings.p, design.times(system, index, own.index)
        scenario = replace(own.scenario, forcing=replace(design.forcing(system, index, interpolation), run=own.index))
        scenario, opening = replace(scenario, accuracy=_ACCURACY), 0
        with np.errstate(all="ignore"):
            if _has_own_start(system):
                scenario, u0 = NewRun.of(own, scenario, t, {}).outset(*own.split(own.values))
            else:
                opening = OPENING if len(run.t) > OPENING else max(len(run.t) // 3, 2)
                scenario, u0 = from_opening(own, scenario, replace(observations, runs=(run,)), opening)
            try:
                u = scenario.states(p, u0, t)
            except SimulationError as error:
                u = scenario.states_until_failure(p, u0, t)
                warnings.append(error.cause)
        simulated.append(scenario.columns(p, t, u))
        openings.append(opening)
    parts = list(zip(observations.runs, simulated, openings, strict=True))
    data = np.concatenate(
        [np.where(r.censored if r.censored is not None else 0, np.nan, r.values)[n:, outputs] for r, _, n in parts]
    )
    misses = np.nan_to_num(np.concatenate([each[n:] for _, each, n in parts]), nan=np.inf, posinf=np.inf) - data
    rmse, r2 = {}, {}
    for name, values, miss in zip(system.output_names, data.T, misses.T, strict=True):
        if (seen := ~np.isnan(values)).any():
            with np.errstate(all="ignore"):
                rmse[name] = float(np.sqrt(np.mean(miss[seen] ** 2)))
                r2[name] = float(1 - np.mean(miss[seen] ** 2) / values[seen].var())
    return Validation(rmse, r2, warnings, observations, simulated, openings)


def _has_own_start(system: System) -> bool:
    """Whether a table's doses decide a whole run, since the model says how it starts."""
    times = {condition.time for condition in system.conditions}
    fixes_all = {condition.state for condition in system.conditions}.issuperset(system.differential_states)
    return bool(system.dose_columns) and fixes_all and len(times) == 1
