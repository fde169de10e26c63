"""A written model's predictions as a function of its unknowns alone, by solving each run from its first state.

The unknowns are the constants, and then, run after run, each first state that no condition fixes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..formulas.solver import Accuracy, SimulationError
from .samples import Samples, swings

# A start that needs more steps than this, and so many more for each knot, is not worth following.
_BUDGET, _BUDGET_A_KNOT = 2_000, 10
# A finer tolerance than this is asked only of the winner, which gets many more.
_FINE = 1e-7
_ROUGH = 1e-5
# Shares of the gap between two samples that no whole number of cycles brings into step.
_BETWEEN = np.array([0.0, 0.2361, 0.4142, 0.7321])


@dataclass(frozen=True)
class Shot:
    """The solution `u` (K, U) at the knots, what it `predicts` (n,), and the `slopes` (n, P) of that."""

    u: np.ndarray
    predicts: np.ndarray
    slopes: np.ndarray


class Shooting:
    """For states about as large as `size` (U,).

    Attributes:
        entries: (n,) those of the samples that are predicted: all but the conditions that open a run.
        open: (runs, U) whether each first state is among the unknowns.
    """

    def __init__(self, samples: Samples, size: np.ndarray) -> None:
        self.samples, self.system, self.size = samples, samples.system, size
        system, self.constants = self.system, len(samples.system.constants)
        self.entries = np.flatnonzero(~samples.opens)
        self._knot, self._gauge = samples.knot[self.entries], samples.gauge[self.entries]
        self._openers = np.full((len(samples.forcings), len(size)), -1)  # the gauge that fixes each first state
        for knot, gauge in zip(samples.knot[samples.opens], samples.gauge[samples.opens], strict=True):
            state = system.conditions[gauge - len(system.outputs)].state
            self._openers[samples.run[knot], system.states.index(state)] = gauge
        self.open = self._openers < 0
        self._knots = [slice(*np.searchsorted(samples.run, [run, run + 1])) for run in range(len(self.open))]
        self._rows = [slice(*np.searchsorted(self._knot, [knots.start, knots.stop])) for knots in self._knots]
        self._inputs = samples.inputs(samples.knots, samples.run)
        self._wrt = system.directions(np.arange(self.constants))
        self._weights = np.eye(len(system.outputs) + len(system.conditions))
        solver = system.solver(np.arange(self.constants))
        assert solver is not None
        self._solver = solver

    @property
    def count(self) -> int:
        return self.constants + int(self.open.sum())

    def unknowns(self, p: np.ndarray, first: np.ndarray) -> np.ndarray:
        """From the constants and the first states (runs, U)."""
        return np.concatenate([p, first[self.open]])

    def first_states(self, unknowns: np.ndarray) -> np.ndarray:
        """(runs, U)"""
        first = -self._fixed(unknowns[: self.constants])[0][self._openers]
        first[self.open] = unknowns[self.constants :]
        return first

    def shoot(self, unknowns: np.ndarray, units: np.ndarray, rtol: float, pull: float = 0.0) -> Shot:
        """With slopes per `units` (P,) of the unknowns.

        With a `pull`, the constraint has slack: after each sample, a measured state is moved toward its datum, by
        as much as would close a gap `pull` times in the data's own time scale. That keeps an oscillation in step.

        Raises:
            SimulationError: if a run cannot be solved.
        """
        samples, constants, states = self.samples, self.constants, len(self.size)
        p, seeds = unknowns[:constants], units[:constants]
        values, slopes = self._fixed(p)
        starts = np.zeros((*self.open.shape, 1 + constants))
        starts[..., 0], starts[..., 1:] = -values[self._openers], -slopes[self._openers] * seeds
        pulls = np.stack([-np.expm1(-pull * self._waits), self._data], -1) if pull else None
        patience = 1 if rtol > _FINE else 30
        accuracy = Accuracy(rtol, self._floor, 1e3, patience * _BUDGET, 1e12, patience * _BUDGET_A_KNOT)
        solutions, column = [], constants
        for start, open_, knots, forcing in zip(starts, self._open_states, self._knots, samples.forcings, strict=True):
            own = slice(column, column + len(open_))
            y = np.zeros((states, 1 + len(open_) + constants))
            y[:, 0], y[:, 1 + len(open_) :] = start[:, 0], start[:, 1:]
            y[open_, 0], y[open_, 1 + np.arange(len(open_))] = unknowns[own], units[own]
            t, pulled = samples.knots[knots], None if pulls is None else pulls[knots]
            solutions.append((self._solver.solve(p, y, t, self.size, accuracy, forcing, seeds, pulled), own))
            column = own.stop

        u = np.concatenate([y[..., 0] for y, _ in solutions])
        points = self.system.points(samples.knots, u, self._inputs, p)
        values, direct = (
            x[self._knot, self._gauge] for x in self.system.gauges.linearise(points, self._weights, self._wrt)
        )
        direct[~np.isfinite(direct)] = 0.0  # as at the root of an amount that is still zero
        slopes = np.zeros((len(values), len(unknowns)))
        slopes[:, :constants] = direct[:, states:] * seeds
        for (y, own), knots, rows in zip(solutions, self._knots, self._rows, strict=True):
            through = np.einsum("nu,nuw->nw", direct[rows, :states], y[self._knot[rows] - knots.start])
            slopes[rows, own] = through[:, 1 : 1 + own.stop - own.start]
            slopes[rows, :constants] += through[:, 1 + own.stop - own.start :]
        return Shot(u, values, slopes)

    def is_aliased(self, unknowns: np.ndarray) -> bool:
        """Whether the solution swings far more often than it seems to at the sample times."""
        samples, seen, hidden = self.samples, 0, 0
        watched = samples.source >= 0 if (samples.source >= 0).any() else slice(None)
        accuracy = Accuracy(_ROUGH, self._floor, 1e3, 10 * _BUDGET, 1e12, _BUDGET_A_KNOT)
        for first, knots, forcing in zip(self.first_states(unknowns), self._knots, samples.forcings, strict=True):
            t = samples.knots[knots]
            times = np.append(t[:-1, None] + np.diff(t)[:, None] * _BETWEEN, t[-1])
            try:
                u = self._solver.solve(unknowns[: self.constants], first[:, None], times, self.size, accuracy, forcing)
            except SimulationError:
                return True
            for values in u[:, watched, 0].T:
                if np.ptp(values) > 100 * _ROUGH * np.abs(values).max():
                    seen, hidden = seen + swings(values[:: len(_BETWEEN)]), hidden + swings(values)
        return hidden > 2 * seen + 4

    def _fixed(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each gauge where all states are zero, and its slopes in the constants; then zeros, for the index -1."""
        if self._fixed_numbers is not None:
            return self._fixed_numbers
        return self._gauges_at_zero(p)

    def _gauges_at_zero(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = self.system.points(np.zeros(1), np.zeros((1, len(self.size))), self._inputs[:1], p)
        values, slopes = self.system.gauges.linearise(point, self._weights, self._wrt[len(self.size) :])
        return np.append(values[0], 0.0), np.vstack([slopes[0], np.zeros(len(p))])

    @cached_property
    def _fixed_numbers(self) -> tuple[np.ndarray, np.ndarray] | None:
        varies = any(condition.value.names for condition in self.system.conditions)
        return None if varies else self._gauges_at_zero(np.ones(self.constants))

    @cached_property
    def _open_states(self) -> list[np.ndarray]:
        return [np.flatnonzero(row) for row in self.open]

    @cached_property
    def _floor(self) -> float:
        """A state is followed to well below the smallest share of its size that any column shows."""
        columns = (np.abs(self.samples.column(v)) for v in range(len(self.samples.counts)))
        shares = [column[column > 0].min() / column.max() for column in columns if column.any()]
        return float(np.clip(min(shares, default=1.0), 1e-12, 1e-3))

    @cached_property
    def _data(self) -> np.ndarray:
        """(K, U) the datum of each measured state, and zero where it has none."""
        data, samples = np.zeros((len(self.samples.knots), len(self.size))), self.samples
        for state, output in enumerate(samples.source):
            data[samples.knot[samples.gauge == output], state] = samples.column(output)
        # Noise must not drag an amount below zero, where its kinetics may be unstable.
        return np.where(samples.signed, data, np.maximum(data, 0))

    @cached_property
    def _waits(self) -> np.ndarray:
        """(K, U) the time that each datum stands for, in the data's time scale; zero where there is none."""
        waits, samples = np.zeros_like(self._data), self.samples
        for state, output in enumerate(samples.source):
            if len(knots := np.unique(samples.knot[samples.gauge == output])):
                waits[knots, state] = samples.pace[knots] * len(waits) / len(knots) / samples.time_scale
        return waits
