"""Runs that are solved together, each with parameters of its own."""

from typing import NamedTuple

import numpy as np

from ..formulas.expression import ONE, RUN, Expr, number
from ..formulas.tape import OF_VARIABLE, Program
from ..integrate.experiment import CompiledRuns, CompiledSystem
from ..integrate.solver import Accuracy, SimulationError
from ..objectives.observables import noise_column_values
from ..objectives.samples import Samples


class Readings(NamedTuple):
    """The predictions of n values and the scales of their stated noise, which are NaN in a run that has no solution.

    Attributes:
        values, scales: (n,)
        jacobian, scale_jacobian: (n, C) their derivatives in the parameters of their own run, per unit of each.
    """

    values: np.ndarray
    scales: np.ndarray
    jacobian: np.ndarray
    scale_jacobian: np.ndarray


class Cohort:
    """The consecutive `runs` of `samples`, whose system fixes every first state.

    Args:
        size: (U,) the typical size of each state.
        times: those at which to solve each run, if not its knots. Such a cohort has `states` and `columns` alone.

    Attributes:
        entries: (n,) their measured entries among the samples.
        run: (n,) the place among these runs of each entry.
    """

    def __init__(
        self,
        samples: Samples,
        compiled: CompiledSystem,
        size: np.ndarray,
        runs: range,
        times: list[np.ndarray] | None = None,
    ) -> None:
        self.samples, self.runs, self._size, system = samples, runs, size, samples.system
        first_knots = np.searchsorted(samples.run, [*runs, runs.stop])
        self._times = times or np.split(samples.knots, first_knots)[1:-1]
        self._experiments = [compiled.experiment(run) for run in runs]
        self._forcings, self._width = samples.forcings[runs.start : runs.stop], 1 + len(system.constants)
        self._together, self._alone = self._compiled(slice(None)), dict[int, CompiledRuns]()

        is_own = (samples.knot >= first_knots[0]) & (samples.knot < first_knots[-1])
        self.entries = np.flatnonzero(samples.measured & is_own)
        self._rows = samples.knot[self.entries] - first_knots[0]
        self._output = samples.observable[self.entries]
        self._run_of_row = np.repeat(np.arange(len(runs)), [len(t) for t in self._times])
        self.run = samples.run[samples.knot[self.entries]] - runs.start
        self._first_rows = np.searchsorted(self._run_of_row, np.arange(len(runs)))
        inputs = np.concatenate([forcing(t) for forcing, t in zip(self._forcings, self._times, strict=True)])
        self._data = np.column_stack([np.concatenate(self._times), runs.start + self._run_of_row, inputs])
        self._noise_columns = noise_column_values(samples)[self.entries]

        values = {state.name: number(state.start or 0.0) for state in system.algebraic}
        values |= {condition.state: condition.value for condition in system.conditions}
        sds = {noise.output: noise.sd for noise in system.stated_noise}
        outputs = [formula for _, formula in system.outputs]
        self._first_values = self._program([values[state] for state in system.states])
        self._outputs = self._program(outputs)
        self._readings = self._program([*outputs, *(sds.get(name, ONE) for name in system.output_names)], True)

    def read(self, p: np.ndarray, units: np.ndarray, accuracy: Accuracy) -> Readings:
        """Under the parameters `p` (R, C), whose `units` are (R, C)."""
        y, outputs = self.states(p, units, accuracy)[self._rows], len(self.samples.counts)
        data = np.column_stack([self._data[self._rows], self._noise_columns])
        both = _evaluated(self._readings, y, p[self.run], units[self.run], data)
        entries = np.arange(len(y))
        values, scales = both[entries, self._output], both[entries, outputs + self._output]
        return Readings(values[:, 0], scales[:, 0], values[:, 1:], scales[:, 1:])

    def columns(self, y: np.ndarray, p: np.ndarray, units: np.ndarray) -> np.ndarray:
        """(N, V, 1 + C) the measured columns and their sensitivities, where `states` has given `y`."""
        return _evaluated(self._outputs, y, p[self._run_of_row], units[self._run_of_row], self._data)

    def states(self, p: np.ndarray, units: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """(N, U, 1 + C) the states and their sensitivities, one run after another."""
        nothing = np.zeros((len(p), len(self._size), self._width))
        starts = _evaluated(self._first_values, nothing, p, units, self._data[self._first_rows])
        if not self.samples.system.preequilibration:
            try:
                return self._together.solve(p, starts, self._size, accuracy, units)
            except SimulationError:
                pass  # one run's failure must not end the others
        return np.concatenate([self._solved_alone(i, p[i], starts[i], units[i], accuracy) for i in range(len(p))])

    def _solved_alone(
        self, place: int, p: np.ndarray, start: np.ndarray, units: np.ndarray, accuracy: Accuracy
    ) -> np.ndarray:
        if place not in self._alone:
            self._alone[place] = self._compiled(slice(place, place + 1))
        t, experiment, size = self._times[place], self._experiments[place], self._size
        try:
            span = t[0] + np.array([0.0, self.samples.span])
            start = experiment.preequilibrated(p, start, span, size, accuracy, self._forcings[place], units)
            return self._alone[place].solve(p, start[None], size, accuracy, units)
        except SimulationError:
            return np.full((len(t), *start.shape), np.nan)

    def _compiled(self, places: slice) -> CompiledRuns:
        return CompiledRuns(self._experiments[places], self._times[places], self._forcings[places], self._width)

    def _program(self, formulas: list[Expr], has_noise_columns: bool = False) -> Program:
        system = self.samples.system
        unknowns = (*system.states, *system.constant_names)
        data = ("t", RUN, *system.inputs, *(system.noise_columns if has_noise_columns else ()))
        return Program(formulas, (*unknowns, *data), unknowns)


def _evaluated(program: Program, y: np.ndarray, p: np.ndarray, units: np.ndarray, data: np.ndarray) -> np.ndarray:
    """(N, F, 1 + C) the formulas and their sensitivities, from those of the states `y`, by the chain rule."""
    states, unknowns = y.shape[1], y.shape[1] + p.shape[1]
    wrt = np.column_stack([np.arange(unknowns), np.full(unknowns, OF_VARIABLE)])
    values, partials = program.linearise(np.hstack([y[..., 0], p, data]).T, np.eye(len(program.tape.values)), wrt)
    partials[~np.isfinite(partials)] = 0.0  # as at the root of an amount that is still zero
    sensitivities = partials[..., :states] @ y[..., 1:] + partials[..., states:] * units[:, None]
    return np.concatenate([values[..., None], sensitivities], 2)
