"""A written model's predictions as a function of its unknowns alone, by solving each run from its first state.

The unknowns are the constants, and then, run after run, each first state that no condition fixes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from ..formulas.expression import ZERO, in_run
from ..formulas.readings import Readings
from ..integrate.solver import Accuracy, SimulationError
from .observables import Observables, Prediction
from .routes import Route, full_routes, short_routes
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
    """Solutions that stay as they are, for fitting the unknowns that only act on what is read off them."""

    observables: Observables
    solutions: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def at(cls, observables: Observables, u: np.ndarray) -> "Frozen":
        """From the states (K, U) at the knots."""
        runs = np.split(u[..., None], np.flatnonzero(observables.samples.gaps == 0)[1:])
        return cls(observables, [(np.ascontiguousarray(y), np.zeros(1, np.int64)) for y in runs])

    def shoot(
        self, unknowns: np.ndarray, units: np.ndarray, rtol: float, pulls: np.ndarray | None = None
    ) -> Prediction:
        return self.observables.read(self.solutions, unknowns, units)


def _start(route: Route, first: np.ndarray, unknowns: np.ndarray, units: np.ndarray | None) -> np.ndarray:
    """A run's first states and sensitivities (U, W), from its fixed values with their slopes (U, 1 + C)."""
    opens, own = route.opens, route.targets[1 : 1 + len(route.opens)] - 1
    y = np.zeros((len(first), 1 if units is None else len(route.targets)))
    y[:, 0] = first[:, 0]
    y[opens, 0] = unknowns[own]
    if units is not None:
        y[opens, 1 + np.arange(len(opens))], y[:, 1 + len(opens) :] = (
            units[own],
            first[:, 1 + route.experiment.constants],
        )
    return y


class SingleShooting:
    """For states about as large as `size` (U,).

    Attributes:
        entries: (n,) those of the samples that are predicted: all but the conditions that open a run.
        open: (runs, U) whether each first state is among the unknowns.
    """

    def __init__(self, samples: Samples, size: np.ndarray) -> None:
        self.samples, self.system, self.size = samples, samples.system, size
        system, self.constants = self.system, len(samples.system.constants)
        self.observables = Observables(samples)
        self.entries = self.observables.entries
        values = [[ZERO] * len(size) for _ in samples.forcings]
        self.open = np.ones((len(values), len(size)), bool)
        for knot, observable in zip(samples.knot[samples.opens], samples.observable[samples.opens], strict=True):
            condition, run = system.conditions[observable - len(system.outputs)], int(samples.run[knot])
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
        return np.isin(1 + np.arange(self.count), np.concatenate([route.targets for route in self._routes]))

    def unknowns(self, p: np.ndarray, first: np.ndarray) -> np.ndarray:
        """From the constants and the first states (runs, U)."""
        return np.concatenate([p, first[self.open]])

    def shoot(
        self, unknowns: np.ndarray, units: np.ndarray, rtol: float, pulls: np.ndarray | None = None
    ) -> Prediction:
        """With slopes per `units` (P,) of the unknowns. With `pulls` (K, U, 2), the constraint has slack.

        Raises:
            SimulationError: if a run cannot be solved.
        """
        return self.observables.read(self.solutions(unknowns, units, rtol, pulls=pulls), unknowns, units)

    def solutions(
        self,
        unknowns: np.ndarray,
        units: np.ndarray | None,
        rtol: float,
        times: Sequence[np.ndarray] | None = None,
        pulls: np.ndarray | None = None,
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each run's (T, U, W) at its knots or its `times`, and the place among 1 + P of each of those W columns.

        With neither `times` nor `pulls`, a state that no sample of its run can see may be left at zero.
        """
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
        routes = self._short_routes if times is None and pulls is None else self._routes
        for run, (route, first) in enumerate(zip(routes, firsts.reshape(*self.open.shape, -1), strict=True)):
            if route.leader == run:
                experiment, forcing, size = route.experiment, samples.forcings[run], self.size[route.states]
                t, y = route.t if times is None else times[run], _start(route, first[route.states], unknowns, units)
                y = experiment.preequilibrated(
                    p, y, t[0] + np.array([0, samples.span]), size, accuracy, forcing, seeds, steady
                )
                own = None if pulls is None else pulls[self._knots[run]]
                shared[run] = y = experiment.solve(p, y, t, size, accuracy, forcing, seeds, own)
                if len(size) < len(self.size):
                    shared[run] = np.zeros((len(t), len(self.size), y.shape[2]))
                    shared[run][:, route.states] = y
            solutions.append((shared[route.leader][route.rows], route.targets))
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
    def _routes(self) -> list[Route]:
        return full_routes(self.samples, self.open)

    @cached_property
    def _short_routes(self) -> list[Route]:
        return short_routes(self.samples, self._routes)

    @cached_property
    def _floor(self) -> float:
        """A state is followed to well below the smallest share of its size that any column shows."""
        columns = (np.abs(self.samples.column(v)) for v in range(len(self.samples.counts)))
        shares = [column[column > 0].min() / column.max() for column in columns if column.any()]
        return float(np.clip(min(shares, default=1.0), 1e-12, 1e-3))
