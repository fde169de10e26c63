"""A written model's predictions as a function of its unknowns alone, by solving each run from its first state.

The unknowns are the constants, and then, run after run, each first state that no condition fixes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from ..formulas.expression import ZERO, in_run
from ..formulas.readings import Readings
from ..formulas.solver import Accuracy, SimulationError
from ..models.course import Course, Engine
from .gauges import Gauges, Shot
from .samples import Samples, swings

# A start that needs more steps than this, and so many more for each knot, is not worth following.
_BUDGET, _BUDGET_A_KNOT = 2_000, 10
# A finer tolerance than this is asked only of the winner, which gets many more.
_ROUGH = 1e-5
# Shares of the gap between two samples that no whole number of cycles brings into step.
_BETWEEN = np.array([0.0, 0.2361, 0.4142, 0.7321])
_NO_STATES = np.zeros((1, 0, 1))


@dataclass(frozen=True)
class Frozen:
    """A trajectory `u` (K, U) that stays as it is, for fitting the constants that only act on what is read off it."""

    gauges: Gauges
    u: np.ndarray

    def shoot(self, unknowns: np.ndarray, units: np.ndarray, rtol: float, pulls: np.ndarray | None = None) -> Shot:
        runs = np.split(self.u[..., None], np.flatnonzero(self.gauges.samples.gaps == 0)[1:])
        return self.gauges.read([(np.ascontiguousarray(y), np.zeros(1, np.int64)) for y in runs], unknowns, units)


class Shooting:
    """For states about as large as `size` (U,).

    Attributes:
        entries: (n,) those of the samples that are predicted: all but the conditions that open a run.
        open: (runs, U) whether each first state is among the unknowns.
    """

    def __init__(self, samples: Samples, size: np.ndarray) -> None:
        self.samples, self.system, self.size = samples, samples.system, size
        system, self.constants = self.system, len(samples.system.constants)
        self.gauges = Gauges(samples)
        self.entries = self.gauges.entries
        values = [[ZERO] * len(size) for _ in samples.forcings]
        self.open = np.ones((len(values), len(size)), bool)
        for knot, gauge in zip(samples.knot[samples.opens], samples.gauge[samples.opens], strict=True):
            condition, run = system.conditions[gauge - len(system.outputs)], int(samples.run[knot])
            state = system.states.index(condition.state)
            values[run][state], self.open[run, state] = in_run(condition.value, run), False
        distinct = {formula: i for i, formula in enumerate(dict.fromkeys(chain(*values)))}
        self._openers = Readings([*distinct], (), system.constant_names, system.inputs)
        self._opener = np.array([distinct[formula] for formula in chain(*values)])
        firsts = samples.gaps == 0
        self._first_inputs = np.repeat(samples.inputs(samples.knots[firsts], samples.run[firsts]), len(size), 0)
        self._knots = [slice(*np.searchsorted(samples.run, [run, run + 1])) for run in range(len(self.open))]

    @property
    def count(self) -> int:
        return self.constants + int(self.open.sum())

    @cached_property
    def is_dynamic(self) -> np.ndarray:
        """(P,) whether each unknown acts on the states."""
        return np.isin(1 + np.arange(self.count), np.concatenate([targets for _, _, targets in self._runs]))

    def unknowns(self, p: np.ndarray, first: np.ndarray) -> np.ndarray:
        """From the constants and the first states (runs, U)."""
        return np.concatenate([p, first[self.open]])

    def shoot(self, unknowns: np.ndarray, units: np.ndarray, rtol: float, pulls: np.ndarray | None = None) -> Shot:
        """With slopes per `units` (P,) of the unknowns. With `pulls` (K, U, 2), the constraint has slack.

        Raises:
            SimulationError: if a run cannot be solved.
        """
        return self.gauges.read(self.solutions(unknowns, units, rtol, pulls=pulls), unknowns, units)

    def frozen(self, unknowns: np.ndarray, rtol: float) -> Frozen:
        return Frozen(self.gauges, np.concatenate([y[..., 0] for y, _ in self.solutions(unknowns, None, rtol)]))

    def solutions(
        self,
        unknowns: np.ndarray,
        units: np.ndarray | None,
        rtol: float,
        times: Sequence[np.ndarray] | None = None,
        pulls: np.ndarray | None = None,
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each run's (T, U, W) at its knots or its `times`, and the place among 1 + P of each of those W columns."""
        samples, constants = self.samples, self.constants
        p, seeds = unknowns[:constants], None if units is None else units[:constants]
        firsts, columns = np.zeros((self.open.size, 1 + constants)), 1 + np.arange(constants)
        self._openers.fill(
            firsts, self._opener, 0 * self._opener, self._first_inputs, _NO_STATES, p, p if seeds is None else seeds,
            columns, columns,
        )  # fmt: skip
        patience = 1 if rtol >= _ROUGH else 30
        accuracy = Accuracy(rtol, self._floor, 1e3, patience * _BUDGET, 1e12, patience * _BUDGET_A_KNOT)
        solutions, steady, shared = [], dict[tuple, np.ndarray](), dict[int, np.ndarray]()
        for (course, open_, targets), first, knots, forcing in zip(
            self._runs, firsts.reshape(*self.open.shape, -1), self._knots, samples.forcings, strict=True
        ):
            own, t = targets[1 : 1 + len(open_)] - 1, samples.knots[knots] if times is None else times[course.run]
            twin, rows = course.run, slice(None)
            if times is None and pulls is None and course.run in self._twins:
                twin, t, rows = self._twins[course.run]
            if twin in shared:
                solutions.append((shared[twin][rows], targets))
                continue
            y = np.zeros((len(first), 1 if units is None else len(targets)))
            y[:, 0] = first[:, 0]
            y[open_, 0] = unknowns[own]
            if units is not None:
                y[open_, 1 + np.arange(len(open_))], y[:, 1 + len(open_) :] = units[own], first[:, 1 + course.constants]
            y = course.rested(p, y, np.array([t[0], t[0] + samples.span]), self.size, accuracy, forcing, seeds, steady)
            pulled = None if pulls is None else pulls[knots]
            shared[twin] = course.solve(p, y, t, self.size, accuracy, forcing, seeds, pulled)
            solutions.append((shared[twin][rows], targets))
        return solutions

    def is_aliased(self, unknowns: np.ndarray) -> bool:
        """Whether the solution swings far more often than it seems to at the sample times."""
        samples, seen, hidden = self.samples, 0, 0
        watched = samples.source >= 0 if (samples.source >= 0).any() else slice(None)
        knots = (samples.knots[knots] for knots in self._knots)
        times = [np.append(t[:-1, None] + np.diff(t)[:, None] * _BETWEEN, t[-1]) for t in knots]
        try:
            solutions = self.solutions(unknowns, None, _ROUGH, times)
        except SimulationError:
            return True
        for values in chain(*(y[:, watched, 0].T for y, _ in solutions if len(y) > 2 * len(_BETWEEN))):
            if np.ptp(values) > 100 * _ROUGH * np.abs(values).max():
                seen, hidden = seen + swings(values[:: len(_BETWEEN)]), hidden + swings(values)
        return hidden > 2 * seen + 4

    @cached_property
    def _runs(self) -> list[tuple[Course, np.ndarray, np.ndarray]]:
        """Each run's course, its open states, and the place among 1 + P of each column of its solution."""
        engine, runs, column = Engine(self.system), [], 1 + self.constants
        for run, row in enumerate(self.open):
            course, open_ = engine.lean_course(run), np.flatnonzero(row)
            runs.append((course, open_, np.concatenate([[0], column + np.arange(len(open_)), 1 + course.constants])))
            column += len(open_)
        return runs

    @cached_property
    def _twins(self) -> dict[int, tuple[int, np.ndarray, Any]]:
        """Runs that differ only in what is measured share a solution: the first of them, its times, and their rows."""
        system, groups = self.system, dict[object, list[int]]()
        if system.inputs or system.dose_columns or self.open.any():
            return {}
        times = [self.samples.knots[knots] for knots in self._knots]
        for course, _, _ in self._runs:
            groups.setdefault((times[course.run][0], course.engine.setting(course.run)), []).append(course.run)
        joint = (
            (runs, np.unique(np.concatenate([times[run] for run in runs]))) for runs in groups.values() if runs[1:]
        )
        return {run: (runs[0], t, np.searchsorted(t, times[run])) for runs, t in joint for run in runs}

    @cached_property
    def _floor(self) -> float:
        """A state is followed to well below the smallest share of its size that any column shows."""
        columns = (np.abs(self.samples.column(v)) for v in range(len(self.samples.counts)))
        shares = [column[column > 0].min() / column.max() for column in columns if column.any()]
        return float(np.clip(min(shares, default=1.0), 1e-12, 1e-3))
