"""The measured columns under a new design, by the fitted model, with a band by Monte Carlo."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..data.matching import changing_settings
from ..data.observations import Observations
from ..data.set_columns import held_for
from ..dynamics.scenario import Scenario
from ..errors import InputError, NumericalError
from ..formulas.expression import ZERO
from ..homotopy.path import Path
from ..integrate.solver import Accuracy
from ..names import listed
from .bands import band
from .design import Design
from .fitted_run import FittedRun
from .randomness import Randomness

# Each of the many simulations in a band need only be accurate beside their scatter.
_DRAW_ACCURACY = Accuracy(1e-7)
# The first states of the runs count as alike if they differ by less than so many standard errors, or by less than this
# share of the state's size.
_ALIKE_ERRORS, _ALIKE_SHARE = 4.0, 1e-3


@dataclass(frozen=True)
class BandRequest:
    """The quantiles `levels` (Q,) of so many `draws`, which have the noise of a measurement if `noise` is true."""

    levels: np.ndarray
    draws: int
    seed: int
    noise: bool


@dataclass(frozen=True)
class NewRun:
    """A run that takes after the `fitted` one, under the inputs and the doses of `scenario`.

    Attributes:
        t: (T,) the rising times at which it is read.
        given: the first states that the user has chosen, by index. They hold at the first of those times.
    """

    fitted: FittedRun
    scenario: Scenario
    t: np.ndarray
    given: Mapping[int, float]

    @classmethod
    def of(cls, fitted: FittedRun, scenario: Scenario, t: np.ndarray, given: Mapping[int, float]) -> "NewRun":
        """One that starts empty may begin before the fitted runs did."""
        if t[0] < scenario.start and _starts_empty(fitted):
            scenario = replace(scenario, start=float(t[0]))
            given = dict.fromkeys(_differential(scenario), 0.0) | dict(given)
        return cls(fitted, scenario, t, given)

    def expected(self) -> np.ndarray:
        """(T, V) the measured columns."""
        p, guess = self.fitted.split(self.fitted.values)
        scenario, u0 = self.outset(p, guess)
        return scenario.columns(p, self.t, scenario.states(p, u0, self.t))

    @np.errstate(all="ignore")
    def drawn(self, count: int, rng: np.random.Generator, randomness: Randomness, noise: bool) -> np.ndarray:
        """(count, T, V) the columns under estimates drawn from their errors; NaN from where a draw failed."""
        rough, draws = replace(self, scenario=replace(self.scenario, accuracy=_DRAW_ACCURACY)), []
        for estimates in self.fitted.drawn(count, rng):
            p, guess = self.fitted.split(estimates)
            spread = randomness.spread(rng)
            try:
                scenario, u0 = rough.outset(p, guess)
            except NumericalError:
                draws.append(np.full((len(self.t), len(self.scenario.system.outputs)), np.nan))
                continue
            impulses = randomness.disturbances(scenario.start, self.t[-1], spread, rng)
            u = scenario.states_until_failure(p, u0, self.t, impulses)
            columns = scenario.columns(p, self.t, u)
            if noise:
                columns = randomness.measured(columns, spread * randomness.scales(scenario, p, self.t, u), rng)
            draws.append(columns)
        return np.array(draws)

    def outset(self, p: np.ndarray, guess: np.ndarray) -> tuple[Scenario, np.ndarray]:
        """The scenario to solve, and its first state. A state that is not given has what the model has by then."""
        scenario, u0 = self.scenario, guess
        if not set(self.given).issuperset(_differential(scenario)):
            u0 = scenario.first_state(p, guess, self.t[-1] - scenario.start)
            if not self.given:
                return scenario, u0
            u0 = scenario.states(p, u0, self.t[:1])[0]
        u0 = np.array([self.given.get(state, value) for state, value in enumerate(u0)])
        return replace(scenario, start=float(self.t[0])), u0


def predict(
    runs: Sequence[FittedRun],
    default: FittedRun,
    is_chosen: bool,
    design: Design,
    u0: Mapping[int, float],
    request: BandRequest | None,
) -> pd.DataFrame:
    """A run of the design takes after the `default` one if that `is_chosen`, or if none of `runs` has its label."""
    path, rng = runs[0].path, np.random.default_rng(request.seed if request else 0)
    _warn_of_strange_columns(design.observations, path.observations)
    names, blocks, randomness = [*path.system.output_names], [], default.randomness
    for index in range(len(design.observations.runs)):
        run = _new_run(runs, default, is_chosen, design, index, u0)
        columns = [run.expected()]
        if request:
            columns += [*band(run.drawn(request.draws, rng, randomness, request.noise), request.levels)]
        blocks.append(np.hstack(columns))
    if request:
        names += [f"{name}_q{level:g}" for level in request.levels for name in path.system.output_names]
    return design.answer(names, blocks)


def _warn_of_strange_columns(design: Observations, data: Observations) -> None:
    """One that the data did not have may be an attempt to set a parameter or a hidden state."""
    known = {*data.names, *data.annotation_names, *(name for _, name in design.items)}
    if strange := [name for name in design.names if name not in known]:
        warnings.warn(
            f"The fitted model has no use for the column(s) {listed(strange)}. To set a state, pass u0. To change a "
            "parameter, pass the equations to iip.simulate.",
            stacklevel=4,
        )


def _new_run(
    runs: Sequence[FittedRun], default: FittedRun, is_chosen: bool, design: Design, index: int, u0: Mapping[int, float]
) -> NewRun:
    path, label = runs[0].path, design.observations.runs[index].label
    system, labels = path.system, path.observations.run_labels
    fitted = runs[labels.index(label)] if label in labels and not is_chosen else default
    given = {**_shown_first_states(fitted, design, index), **u0}
    is_known = is_chosen or label in labels or len(runs) == 1
    scenario, is_driven = fitted.scenario, bool(system.inputs or system.dose_columns)
    if is_driven and not (design.has_only_times and is_known):
        forcing = design.forcing(system, index, interpolation_for(path, design))
        scenario = replace(scenario, forcing=replace(forcing, run=fitted.index))
    if not is_known:
        _check_runs_are_alike(runs, label, given)
    return NewRun.of(fitted, scenario, design.times(system, index, fitted.index), given)


def interpolation_for(path: Path, design: Design) -> str:
    """That of the fit, unless a covariate changes in the design that stood still in the data."""
    return held_for(changing_settings(path.system, design.observations), design.observations, path.interpolation)[1]


def _shown_first_states(fitted: FittedRun, design: Design, index: int) -> dict[int, float]:
    """The states that were fitted and that the first row has a value of, unless that is the fit's own first sample."""
    system, observations, own = (
        fitted.path.system,
        fitted.path.observations,
        fitted.path.observations.runs[fitted.index],
    )
    if system.preequilibration:
        return {}
    shown = design.first_values(system, index, fitted.open.tolist())
    if design.observations.runs[index].t[0] != own.t[0]:
        return shown
    sampled = Design(observations).first_values(system, fitted.index, [*shown])
    return {state: value for state, value in shown.items() if not math.isclose(value, sampled.get(state, math.nan))}


def _differential(scenario: Scenario) -> list[int]:
    return [scenario.system.states.index(state) for state in scenario.system.differential_states]


def _starts_empty(fitted: FittedRun) -> bool:
    """Whether nothing happens before the first dose, so that a run may begin at any time."""
    system = fitted.path.system
    is_zero = all(condition.value == ZERO for condition in system.conditions)
    return bool(system.dose_columns) and is_zero and not len(fitted.open) and not system.preequilibration


def _check_runs_are_alike(runs: Sequence[FittedRun], label: str, given: Mapping[int, float]) -> None:
    """A new run takes after the first. Say so if another would give a different answer."""
    first, system = runs[0], runs[0].path.system
    formulas = (node for formula in system.formulas for node in formula.walk())
    own_parameters = list(dict.fromkeys(str(node) for node in formulas if node.op == "pick"))
    remedy = "Choose a run with of_run, or name one in a column of the table"
    if own_parameters and label:
        raise InputError(
            f"The fit has no run {label!r}, and each of its runs has its own {listed(own_parameters)}. {remedy}."
        )
    starts = np.array([run.curves.states[0] for run in runs])
    errors = np.array([run.curves.state_errors[0] for run in runs])
    leeway = _ALIKE_ERRORS * np.hypot(errors, errors[0]) + _ALIKE_SHARE * first.findings.scale
    differs = (np.abs(starts - starts[0]) > leeway).any(0)
    own_states = [f"first value of {system.states[h]}" for h in first.open if differs[h] and h not in given]
    if own := own_parameters + ([] if system.preequilibration else own_states):
        message = f"Each fitted run has its own {listed(own)}, and this is the prediction for run {first.label}."
        warnings.warn(f"{message} {remedy}. `u0` sets first values.", stacklevel=5)
