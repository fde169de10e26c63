"""One experiment, or run, of a model through the compiled solver, with its pre-equilibration and its events.

The solver is restarted at each event. Where a parameter moves the time of an event or a switch, the forward
sensitivities jump by the difference of the rates on its two sides times the gradient of that time (Galan, Feehery and
Barton, 1999, "Parametric sensitivity functions for hybrid discrete/continuous systems", Applied Numerical Mathematics
31).
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..errors import InputError
from ..formulas.expression import RUN, Expr, in_run, substitute, symbol
from ..models.system import System
from .forcing import Forcing
from .solver import Accuracy, SimulationError, Solver
from .steady_state import steady_state
from .timeline import Event, MovingSwitch, Timeline

# A search tries thousands of supports, so the compiled forms of a system are dropped once there are this many.
_CACHE_SIZE = 32
_FROZEN_TIME = "frozen time"
# The rates on either side of an event are taken this many units in the last place away from it.
_ONE_SIDED_ULPS = 64


def experiment_of(system: System, used: np.ndarray, forcing: Forcing | None) -> "CompiledExperiment | None":
    """The run of `forcing`, for the model that has only the parameters `used`.

    Returns None if one of their terms comes from a Python callable, which cannot be compiled.
    """
    key = used.tobytes()
    if key not in system.compiled:
        if len(system.compiled) >= _CACHE_SIZE:
            system.compiled.clear()
        written = replace(system.written_out(used), steady_from=np.inf)  # only a fit takes a time for the steady state
        terms = map(system.term, used[used < system.coefficient_count])
        system.compiled[key] = CompiledSystem(written) if all(term.op != "external" for term in terms) else None
    compiled = system.compiled[key]
    if compiled is None:
        return None
    return compiled.experiment(forcing.run if forcing else 0)


class CompiledSystem:
    """What the runs of a fully written `system` share.

    A condition-specific value, such as `V per run`, is a single parameter to the solver. So all runs share the solver's
    code, and none carries sensitivities to the parameters of the others.

    Attributes:
        formulas: what each of the solver's parameters stands for.
        sensitive_count: how many of those, from the first on, have sensitivities. The others are numbers in every run.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self._experiments: dict[int, CompiledExperiment] = {}
        self._condition_specific: dict[Expr, str] = {}
        rates = [self._hoisted(rate) for rate in system.known]
        named = {name for rate in rates for name in rate.names}
        sensitive = {symbol(name): name for name in system.constant_names if name in named}
        sensitive |= {node: name for node, name in self._condition_specific.items() if node.names != (RUN,)}
        held = {node: name for node, name in self._condition_specific.items() if node not in sensitive}
        if RUN in named:
            held[symbol(RUN)] = RUN
        self.formulas, self.sensitive_count = [*sensitive, *held], len(sensitive)
        self.solver = Solver(rates, system.states, system.inputs, [*sensitive.values()], [*held.values()])

    def experiment(self, run: int) -> "CompiledExperiment":
        """The run, with a sensitivity for every parameter."""
        if run not in self._experiments:
            self._experiments[run] = CompiledExperiment(self, run, np.arange(len(self.system.constants)))
        return self._experiments[run]

    def lean_experiment(self, run: int) -> "CompiledExperiment":
        """The run, with sensitivities only for the parameters on which its solution depends."""
        names = {name for formula in self.setting(run) for name in formula.names}
        return CompiledExperiment(self, run, np.flatnonzero([name in names for name in self.system.constant_names]))

    def setting(self, run: int) -> tuple[Expr, ...]:
        """The formulas that can make the solution of one run differ from another's, apart from their data."""
        system = self.system
        formulas = [*self.formulas, *(c.value for c in system.conditions)]
        formulas += [formula for jump in system.all_jumps for formula in jump.formulas]
        stage = system.preequilibration
        if stage and stage.under and (condition := stage.condition_of(run)) is not None:
            formulas += [in_run(formula, condition) for formula in self.formulas]
        return tuple(in_run(formula, run) for formula in formulas)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.system)

    @cached_property
    def autonomous_solver(self) -> Solver:
        """The solver with the time frozen. Its value is one more parameter, the last."""
        solver = self.solver
        rates = [substitute(rate, {"t": symbol(_FROZEN_TIME)}) for rate in solver.rates]
        return Solver(rates, solver.states, solver.inputs, solver.constants, [*solver.held, _FROZEN_TIME])

    def _hoisted(self, expr: Expr) -> Expr:
        """`expr` with a new name for each condition-specific choice among numbers and parameters."""
        if RUN not in expr.names or not expr.args:
            return expr
        if expr.op == "pick" and all(map(self._is_number_or_parameter, expr.args[1:])):
            name = f"condition-specific {len(self._condition_specific)}"
            return symbol(self._condition_specific.setdefault(expr, name))
        return expr.rebuilt([self._hoisted(arg) for arg in expr.args])

    def _is_number_or_parameter(self, expr: Expr) -> bool:
        return expr.op == "number" or (expr.op == "name" and expr.value in self.system.constant_names)


class CompiledExperiment:
    """One run of a compiled system.

    Its methods take the values `p` (C,) of all the system's `constants`. If they are also given `units` (C,), the last
    columns of a solution are the sensitivities to the parameters `self.constants`, each per its unit. The other
    arguments are as for `Solver.solve`.

    Attributes:
        constants: the indices of the parameters that have sensitivities.
    """

    def __init__(self, compiled: CompiledSystem, run: int, constants: np.ndarray) -> None:
        self.compiled, self.system, self.run, self.constants = compiled, compiled.system, run, constants
        # The column of each parameter's sensitivity, counted back from the end of a solution, or else the first column.
        self._columns_from_end = np.zeros(len(self.system.constants), np.int64)
        self._columns_from_end[constants] = np.arange(len(constants)) - len(constants)
        self._conditions: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def solve(
        self,
        p: np.ndarray,
        start: np.ndarray,
        t: np.ndarray,
        size: np.ndarray,
        accuracy: Accuracy,
        forcing: Forcing | None,
        units: np.ndarray | None = None,
        nudging: np.ndarray | None = None,
        restarts: np.ndarray | None = None,
    ) -> np.ndarray:
        """The states and their sensitivities (..., T, U, W) from `start` (..., U, W), with no pre-equilibration."""
        system = self.system
        needs_switches = units is not None and bool(system.moving_switches)
        is_piecewise = system.jumps or needs_switches or t[-1] >= system.steady_from
        if is_piecewise and start.ndim > 2:
            return np.array([self.solve(p, y, t, size, accuracy, forcing, units, nudging, restarts) for y in start])
        values, seeds, columns = self._solver_parameters(self.run, p, units, start.shape[-1])
        solve_segment = partial(
            self.compiled.solver.solve, values, size=size, accuracy=accuracy, forcing=forcing, seeds=seeds,
            restarts=restarts, columns=columns,
        )  # fmt: skip
        if not is_piecewise:
            return solve_segment(start, t, nudging=nudging)
        timeline = self.compiled.timeline
        scheduled = timeline.events_and_switches(p, forcing) if needs_switches else timeline.events(p, forcing)
        earliest, latest = t.min(), t.max()
        events = [event for event in scheduled if earliest <= event.time < latest]
        if t[-1] < t[0]:
            if events:
                raise InputError(
                    f"The model jumps at t = {events[0].time:g}, so it cannot run backward. Give rising times."
                )
            return solve_segment(start, t, nudging=nudging)

        transient = t[t < system.steady_from] if t[0] < system.steady_from else t[:1]
        out, y, now, done = np.empty((len(t), *start.shape)), start, t[0], 0
        for event in (*events, None):
            until = event.time if event else max(transient[-1], now)
            rows = slice(done, int(np.searchsorted(transient, until, "right")))
            padded = None if nudging is None else np.pad(nudging[rows], ((1, 1), (0, 0), (0, 0)))
            try:
                part = solve_segment(y, np.concatenate([[now], t[rows], [until]]), nudging=padded)
            except SimulationError as error:
                u = np.concatenate([out[:done, :, 0], error.u[1:]])
                raise type(error)(error.time, t[: len(u)], u) from None
            out[rows], y, now, done = part[1:-1], part[-1], until, rows.stop
            if event:
                y = self._after(event, y, p, units)
        if done < len(t):
            out[done:] = steady_state(solve_segment, y, now, t, size, accuracy)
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
        """The first state (U, W) of a run at the times `t`: `start`, or the steady state that it leads to.

        Runs at the same `p` can share their steady states through the cache `known`.
        """
        system, stage = self.system, self.system.preequilibration
        if stage is None or (condition := stage.condition_of(self.run)) is None:
            return start
        if known is None:
            known = {}
        overrides = dict(stage.values)
        overridden = np.array([overrides.get(n, value) for n, value in zip(system.constant_names, p, strict=True)])
        free_units = None if units is None else units * ~np.isin(system.constant_names, list(overrides))
        values, seeds, columns = self._solver_parameters(condition, overridden, free_units, start.shape[-1])
        inputs = forcing(t[:1])[0] if forcing and system.inputs else ()
        inputs = np.array([[overrides.get(name, value) for name, value in zip(system.inputs, inputs, strict=True)]])
        solver = self.compiled.solver
        if stage.freezes_time:
            solver, values = self.compiled.autonomous_solver, np.append(values, t[0])
        key = (values.tobytes(), inputs.tobytes(), start.tobytes(), self.constants.tobytes())
        if key not in known:
            held_inputs = Forcing(np.zeros(1), inputs, "held")
            solve_segment = partial(
                solver.solve, values, size=size, accuracy=accuracy, forcing=held_inputs, seeds=seeds, columns=columns
            )
            known[key] = steady_state(solve_segment, start, 0.0, t, size, accuracy)
        if stage.then is None:
            return known[key]
        reset = Event(t[0], len(system.jumps), self.compiled.timeline.data(t[0], forcing))
        return self._after(reset, known[key], p, units)

    def _solver_parameters(
        self, condition: int, p: np.ndarray, units: np.ndarray | None, width: int
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """The values, seeds and columns of the solver's parameters, under one experimental `condition`."""
        if condition not in self._conditions:
            index = {name: i for i, name in enumerate(self.system.constant_names)}
            decided = [in_run(formula, condition) for formula in self.compiled.formulas]
            # Each is taken from `p`, or from the numbers that follow it.
            sources = [index[each.value] if each.op == "name" else len(p) + i for i, each in enumerate(decided)]
            written = [0.0 if each.op == "name" else each.value for each in decided]
            self._conditions[condition] = np.array(sources, np.int64), np.array(written)
        places, numbers = self._conditions[condition]
        values = np.concatenate([p, numbers])[places]
        if units is None:
            return values, None, None
        sensitive = places[: self.compiled.sensitive_count]
        seeds, columns = self._directions(units, width)
        return values, seeds.take(sensitive, mode="clip"), columns.take(sensitive, mode="clip")

    def _directions(self, units: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The seed and the column of each parameter, and last those of any plain number.

        What has no sensitivity gets the seed zero, and so adds nothing to the first column.
        """
        from_end = np.append(self._columns_from_end, 0)
        return np.append(units, 0.0) * (from_end < 0), from_end % width

    def _after(self, event: Event | MovingSwitch, y: np.ndarray, p: np.ndarray, units: np.ndarray | None) -> np.ndarray:
        """The states and sensitivities (U, W) just after `event`, from those just before."""
        seeds, columns = (None, None) if units is None else self._directions(units, y.shape[1])

        def jumped(y: np.ndarray) -> np.ndarray:
            if isinstance(event, MovingSwitch):
                return y
            return self.compiled.timeline.applied(event.index, y[None], event.data[None], p, seeds, columns)[0]

        if event.time_gradient is None or seeds is None or columns is None:
            return jumped(y)
        # If the event comes later, the state first follows its old rate for longer, and then its new one for less.
        shift = np.bincount(columns[:-1], event.time_gradient * seeds[:-1], y.shape[1])
        y = jumped(y + np.outer(self._one_sided_rate(event, -1, y, p), shift))
        return y - np.outer(self._one_sided_rate(event, 1, y, p), shift)

    def _one_sided_rate(self, event: Event | MovingSwitch, side: int, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        """du/dt (U,) just before the event if `side` is -1, and just after it if `side` is 1."""
        t = np.array([event.time + side * (_ONE_SIDED_ULPS * np.spacing(abs(event.time)) + 1e-290)])
        system, inputs = self.system, event.data[None, 2 : 2 + len(self.system.inputs)]
        return system.rates(system.points(t, y.T[:1], inputs, p, self.run), system.weights(p))[0]
