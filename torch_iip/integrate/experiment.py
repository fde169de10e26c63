"""One run of a model through the compiled solver: its own constants, its steady states and its jumps."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..errors import InputError
from ..formulas.expression import RUN, Expr, in_run, substitute, symbol
from ..models.system import System
from .forcing import Forcing
from .solver import Accuracy, BudgetError, NoSteadyStateError, SimulationError, Solver
from .timeline import Event, Timeline

_KEPT = 32
_FROZEN_TIME = "time at rest"
# A steady state is sought over stretches that each last this many times as long as the run, or as the one before.
_LONGER, _STRETCHES = 100.0, 7

# From the first states (U, W) and the times (T,) to the solution (T, U, W).
Stretch = Callable[..., np.ndarray]


def experiment_of(system: System, used: np.ndarray, forcing: Forcing | None) -> "Experiment | None":
    """The run of `forcing`, whose constants are the parameters `used`. None if one has a term from a callable."""
    if (key := used.tobytes()) not in system.compiled:
        if len(system.compiled) >= _KEPT:
            system.compiled.clear()
        written = replace(system.written_out(used), steady_from=np.inf)  # only a fit takes a time for the steady state
        terms = map(system.term, used[used < system.coefficient_count])
        system.compiled[key] = CompiledSystem(written) if all(term.op != "external" for term in terms) else None
    compiled = system.compiled[key]
    return compiled and compiled.experiment(forcing.run if forcing else 0)


class CompiledSystem:
    """What the runs of a written `system` share.

    A choice among constants and numbers, such as `V per run`, is one constant to the solver. So all runs share its
    code, and none carries sensitivities to the constants of the others.
    """

    def __init__(self, system: System) -> None:
        self.system, self._experiments = system, dict[int, Experiment]()
        self._picks: dict[Expr, str] = {}
        rates = [self._hoisted(rate) for rate in system.known]
        named = {name for rate in rates for name in rate.names}
        moving = {symbol(name): name for name in system.constant_names if name in named}
        moving |= {node: name for node, name in self._picks.items() if node.names != (RUN,)}
        held = {node: name for node, name in self._picks.items() if node not in moving}
        held |= {symbol(RUN): RUN} if RUN in named else {}
        self.formulas, self.moving = [*moving, *held], len(moving)
        self.solver = Solver(rates, system.states, system.inputs, [*moving.values()], [*held.values()])

    def experiment(self, run: int) -> "Experiment":
        """With a sensitivity for every constant."""
        if run not in self._experiments:
            self._experiments[run] = Experiment(self, run, np.arange(len(self.system.constants)))
        return self._experiments[run]

    def lean_experiment(self, run: int) -> "Experiment":
        """With sensitivities only for the constants on which this run's solution depends."""
        names = {name for formula in self.setting(run) for name in formula.names}
        return Experiment(self, run, np.flatnonzero([name in names for name in self.system.constant_names]))

    def setting(self, run: int) -> tuple[Expr, ...]:
        """All that can set the solution of one run apart, but for its data."""
        system = self.system
        formulas = [*self.formulas, *(c.value for c in system.conditions)]
        formulas += [formula for jump in system.all_jumps for formula in jump.formulas]
        if system.preequilibration and system.preequilibration.under and system.preequilibration.under[run] >= 0:
            formulas += [in_run(formula, system.preequilibration.under[run]) for formula in self.formulas]
        return tuple(in_run(formula, run) for formula in formulas)

    @cached_property
    def jumps(self) -> Timeline:
        return Timeline(self.system)

    @cached_property
    def timeless(self) -> Solver:
        """With the time as one more constant."""
        solver = self.solver
        rates = [substitute(rate, {"t": symbol(_FROZEN_TIME)}) for rate in solver.rates]
        return Solver(rates, solver.states, solver.inputs, solver.constants, [*solver.held, _FROZEN_TIME])

    def _hoisted(self, expr: Expr) -> Expr:
        if RUN not in expr.names or not expr.args:
            return expr
        constants = self.system.constant_names
        if expr.op == "pick" and all(
            o.op == "number" or (o.op == "name" and o.value in constants) for o in expr.args[1:]
        ):
            return symbol(self._picks.setdefault(expr, f"pick {len(self._picks)}"))
        return expr.rebuilt([self._hoisted(arg) for arg in expr.args])


class Experiment:
    """One run. If `units` (C,) are given, the last directions of a solution are those of its `constants`, per unit.

    The other arguments are as for `Solver.solve`.
    """

    def __init__(self, compiled: CompiledSystem, run: int, constants: np.ndarray) -> None:
        self.compiled, self.system, self.run, self.constants = compiled, compiled.system, run, constants
        self._places = np.zeros(len(self.system.constants), np.int64)
        self._places[constants] = np.arange(len(constants)) - len(constants)
        self._settings: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        rest = self.system.preequilibration
        self.rests_under = -1 if rest is None else rest.under[run] if rest.under else run

    def solve(
        self,
        p: np.ndarray,
        start: np.ndarray,
        t: np.ndarray,
        size: np.ndarray,
        accuracy: Accuracy,
        forcing: Forcing | None,
        units: np.ndarray | None = None,
        pulls: np.ndarray | None = None,
        restarts: np.ndarray | None = None,
    ) -> np.ndarray:
        """The states and their sensitivities (..., T, U, W) from `start` (..., U, W) as it is."""
        switches = units is not None and bool(self.system.moving_switches)
        is_broken = self.system.jumps or switches or t[-1] >= self.system.steady_from
        if is_broken and start.ndim > 2:
            return np.array([self.solve(p, y, t, size, accuracy, forcing, units, pulls, restarts) for y in start])
        values, seeds, columns = self._own(self.run, p, units, start.shape[-1])
        stretch = partial(
            self.compiled.solver.solve, values, size=size, accuracy=accuracy, forcing=forcing, seeds=seeds,
            restarts=restarts, columns=columns,
        )  # fmt: skip
        if not is_broken:
            return stretch(start, t, pulls=pulls)
        timed = t[t < self.system.steady_from] if t[0] < self.system.steady_from else t[:1]
        events = [e for e in self.compiled.jumps.events(p, forcing, switches) if t.min() <= e.time < t.max()]
        if events and t[-1] < t[0]:
            raise InputError(
                f"The model jumps at t = {events[0].time:g}, so it cannot run backward. Give rising times."
            )
        if t[-1] < t[0]:
            return stretch(start, t, pulls=pulls)

        out, y, now, done = np.empty((len(t), *start.shape)), start, t[0], 0
        for event in (*events, None):
            until = event.time if event else max(timed[-1], now)
            rows = slice(done, int(np.searchsorted(timed, until, "right")))
            padded = None if pulls is None else np.pad(pulls[rows], ((1, 1), (0, 0), (0, 0)))
            try:
                part = stretch(y, np.concatenate([[now], t[rows], [until]]), pulls=padded)
            except SimulationError as error:
                u = np.concatenate([out[:done, :, 0], error.u[1:]])
                raise type(error)(error.time, t[: len(u)], u) from None
            out[rows], y, now, done = part[1:-1], part[-1], until, rows.stop
            y = self._jumped(event, y, p, units) if event else y
        if done < len(t):
            out[done:] = _settled(stretch, y, now, t, size, accuracy)
        return out

    def preequilibrated(
        self,
        p: np.ndarray,
        start: np.ndarray,
        t: np.ndarray,
        size: np.ndarray,
        accuracy: Accuracy,
        forcing: Forcing | None,
        units: np.ndarray | None = None,
        known: dict[tuple, np.ndarray] | None = None,
    ) -> np.ndarray:
        """(U, W) the first state of a run at the times `t`. Runs at one `p` share the steady states `known`."""
        system, rest, known = self.system, self.system.preequilibration, {} if known is None else known
        if rest is None or self.rests_under < 0:
            return start
        meanwhile = dict(rest.values)
        held = np.isin(system.constant_names, list(meanwhile))
        resting = np.array([meanwhile.get(name, value) for name, value in zip(system.constant_names, p, strict=True)])
        values, seeds, columns = self._own(
            self.rests_under, resting, None if units is None else units * ~held, start.shape[-1]
        )
        inputs = forcing(t[:1])[0] if forcing and system.inputs else ()
        inputs = np.array([[meanwhile.get(name, value) for name, value in zip(system.inputs, inputs, strict=True)]])
        solver = self.compiled.solver if rest.under else self.compiled.timeless
        values = values if rest.under else np.append(values, t[0])
        key = (values.tobytes(), inputs.tobytes(), start.tobytes(), self.constants.tobytes())
        if key not in known:
            steady = Forcing(np.zeros(1), inputs, "held")
            stretch = partial(
                solver.solve, values, size=size, accuracy=accuracy, forcing=steady, seeds=seeds, columns=columns
            )
            known[key] = _settled(stretch, start, 0.0, t, size, accuracy)
        if rest.then is None:
            return known[key]
        return self._jumped(
            Event(t[0], len(system.jumps), self.compiled.jumps.givens(t[0], forcing)), known[key], p, units
        )

    def _own(
        self, setting: int, p: np.ndarray, units: np.ndarray | None, width: int
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """The solver's constants, seeds and columns, with the picks decided as in the run `setting`."""
        if setting not in self._settings:
            index = {name: i for i, name in enumerate(self.system.constant_names)}
            decided = [in_run(formula, setting) for formula in self.compiled.formulas]
            sources = np.array(
                [index[d.value] if d.op == "name" else len(p) + i for i, d in enumerate(decided)], np.int64
            )
            self._settings[setting] = sources, np.array([0.0 if d.op == "name" else d.value for d in decided])
        sources, numbers = self._settings[setting]
        values, moving = np.concatenate([p, numbers])[sources], sources[: self.compiled.moving]
        if units is None:
            return values, None, None
        seeds, columns = (x.take(moving, mode="clip") for x in self._directions(units, width))
        return values, seeds, columns

    def _directions(self, units: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The unit and the column of each constant, and then of a number. What has no column adds zero to the first."""
        places = np.append(self._places, 0)
        return np.append(units, 0.0) * (places < 0), places % width

    def _jumped(self, event: Event, y: np.ndarray, p: np.ndarray, units: np.ndarray | None) -> np.ndarray:
        seeds, columns = (None, None) if units is None else self._directions(units, y.shape[1])

        def jumped(y: np.ndarray) -> np.ndarray:
            return (
                y
                if event.index < 0
                else self.compiled.jumps.applied(event.index, y[None], event.givens[None], p, seeds, columns)[0]
            )

        if event.delay is None or seeds is None or columns is None:
            return jumped(y)
        # If the event comes later, the state first follows its old rate for longer, and then its new one for less.
        delay = np.bincount(columns[:-1], event.delay * seeds[:-1], y.shape[1])
        y = jumped(y + np.outer(self._rate(event, -1, y, p), delay))
        return y - np.outer(self._rate(event, 1, y, p), delay)

    def _rate(self, event: Event, side: int, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        t = np.array([event.time + side * (64 * np.spacing(abs(event.time)) + 1e-290)])
        system, inputs = self.system, event.givens[None, 2 : 2 + len(self.system.inputs)]
        return system.rates(system.points(t, y.T[:1], inputs, p, self.run), system.weights(p))[0]


def _settled(
    stretch: Stretch, y: np.ndarray, now: float, t: np.ndarray, size: np.ndarray, accuracy: Accuracy
) -> np.ndarray:
    """Where `y` comes to rest. Unlike a root of the rates, that keeps what is conserved, and is stable."""
    length, least = float(np.ptp(t)) or 1.0, accuracy.floor * size
    for _ in range(_STRETCHES):
        length *= _LONGER
        try:
            _, halfway, y = stretch(y, now + length * np.array([0.0, 0.5, 1.0]))
        except SimulationError as error:
            kind = NoSteadyStateError if isinstance(error, BudgetError) else type(error)
            raise kind(error.time, t[:0], error.u[:0]) from None
        now, change = now + length, np.abs(y - halfway) / accuracy.rtol
        still = (change[:, 0] <= np.abs(y[:, 0]) + least).all()
        if still and (change.max(1) <= accuracy.leeway * (np.abs(y).max(1) + least)).all():
            # What is left of a state that has died out would be followed as if it mattered.
            y[np.abs(y[:, 0]) < 1e-3 * accuracy.rtol * least, 0] = 0.0
            return y
    raise NoSteadyStateError(now, t[:0], np.zeros((0, len(y))))
