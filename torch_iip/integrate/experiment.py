"""The experiments, or runs, of a model through the compiled solver, with their pre-equilibration and their events."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..errors import InputError
from ..formulas.expression import RUN, Expr, in_run, number, substitute, symbol
from ..formulas.times import without_delays
from ..models.parts import Jump
from ..models.system import System
from .event_code import Equations
from .forcing import Forcing
from .solver import Accuracy, Entries, Solver
from .steady_state import steady_state
from .timeline import Action, Timeline, beyond_instant_jumps, entries, is_fixed, schedule_at, shown_states

# A search tries thousands of supports, so the compiled forms of a system are dropped once there are this many.
_CACHE_SIZE = 32
_FROZEN_TIME = "frozen time"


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
        places: the index of each of the system's parameters.
        formulas: what each of the solver's parameters stands for.
        sensitive_count: how many of those, from the first on, have sensitivities. The others are numbers in every run.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.places = {name: index for index, name in enumerate(system.constant_names)}
        self._experiments: dict[int, CompiledExperiment] = {}
        self._condition_specific: dict[Expr, str] = {}
        rates = [self._hoisted(rate) for rate in system.known]
        algebraic = [replace(state, residual=self._hoisted(state.residual)) for state in system.algebraic]
        jumps = [_without_fixed_times(jump).mapped(self._hoisted) for jump in system.jumps]
        formulas = [*rates, *(state.residual for state in algebraic), *(f for jump in jumps for f in jump.formulas)]
        named = {name for formula in formulas for name in formula.names}
        sensitive = {symbol(name): name for name in system.constant_names if name in named}
        sensitive |= {node: name for node, name in self._condition_specific.items() if node.names != (RUN,)}
        held = {node: name for node, name in self._condition_specific.items() if node not in sensitive}
        if RUN in named:
            held[symbol(RUN)] = RUN
        self.formulas, self.sensitive_count = [*sensitive, *held], len(sensitive)
        names = system.states, system.inputs, [*sensitive.values()], [*held.values()]
        self.solver = Solver(Equations(rates, *names, algebraic, jumps, system.dose_columns, shown_states(system)))

    def experiment(self, run: int) -> "CompiledExperiment":
        """The run, with a sensitivity for every parameter."""
        if run not in self._experiments:
            self._experiments[run] = CompiledExperiment(self, run, np.arange(len(self.system.constants)))
        return self._experiments[run]

    def lean_experiment(self, run: int) -> "CompiledExperiment":
        """The run, with sensitivities only for the parameters on which its solution depends."""
        names = {name for formula in self.setting(run) for name in formula.names}
        return CompiledExperiment(
            self, run, np.array(sorted(self.places[n] for n in names & set(self.places)), np.int64)
        )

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
    def resting_solver(self) -> Solver:
        """For pre-equilibration: with no jumps, and with no delays, which make no difference at rest.

        If the time is frozen meanwhile, its value is one more parameter, the last.
        """
        equations, stage = self.solver.equations, self.system.preequilibration
        frozen = {"t": symbol(_FROZEN_TIME)} if stage and stage.freezes_time else {}

        def at_rest(formula: Expr) -> Expr:
            return substitute(without_delays(formula), frozen)

        rates, held = [*map(at_rest, equations.rates)], [*equations.held, *(name.value for name in frozen.values())]
        algebraic = [replace(state, residual=at_rest(state.residual)) for state in equations.algebraic]
        return Solver(replace(equations, rates=rates, held=held, algebraic=algebraic, jumps=()))

    def _hoisted(self, expr: Expr) -> Expr:
        """`expr` with a new name for each condition-specific choice among numbers and parameters."""
        if RUN not in expr.names or not expr.args:
            return expr
        if expr.op == "pick" and all(map(self._is_number_or_parameter, expr.args[1:])):
            name = f"condition-specific {len(self._condition_specific)}"
            return symbol(self._condition_specific.setdefault(expr, name))
        return expr.rebuilt([self._hoisted(arg) for arg in expr.args])

    def _is_number_or_parameter(self, expr: Expr) -> bool:
        return expr.op == "number" or (expr.op == "name" and expr.value in self.places)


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
        self._latest_entries: tuple[Forcing | None, Entries] | None = None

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
        values, seeds, columns = self._solver_parameters(self.run, p, units, start.shape[-1])
        solver, is_backward = self.compiled.solver, t[-1] < t[0]
        if is_backward:
            self._check_reversible(p, t, forcing, units is not None)
        solve = partial(
            solver.solve, values, size=size, accuracy=accuracy, forcing=forcing, seeds=seeds, restarts=restarts,
            columns=columns, entries=None if is_backward else self.entries(forcing),
        )  # fmt: skip
        if is_backward or t[-1] < self.system.steady_from:
            return solve(start, t, nudging=nudging)
        if start.ndim > 2:
            return np.array([self.solve(p, y, t, size, accuracy, forcing, units, nudging, restarts) for y in start])

        out, done = np.empty((len(t), *start.shape)), max(int((t < self.system.steady_from).sum()), 1)
        out[:done] = solve(start, t[:done], nudging=None if nudging is None else nudging[:done])

        def continued(y: np.ndarray, times: np.ndarray) -> np.ndarray:
            if not solver.events.are_needed(sensitive=False):
                return solve(y, times)
            # The states alone do not say what is still pending, so each segment is solved from the run's start.
            return solve(start, np.append(t[0], times))[1:]

        out[done:] = steady_state(continued, out[done - 1], t[done - 1], t, size, accuracy)
        return out

    def entries(self, forcing: Forcing | None) -> Entries | None:
        """Those of the run under `forcing`. They do not depend on the parameters, so the latest are kept."""
        if not self.system.jumps:
            return None
        latest = self._latest_entries
        if latest is None or latest[0] is not forcing:
            latest = self._latest_entries = forcing, entries(self.system, self.run, forcing.doses if forcing else ())
        return latest[1]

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
        solver = self.compiled.resting_solver
        if stage.freezes_time:
            values = np.append(values, t[0])
        key = (values.tobytes(), inputs.tobytes(), start.tobytes(), self.constants.tobytes())
        if key not in known:
            held_inputs = Forcing(np.zeros(1), inputs, "held")
            solve_segment = partial(
                solver.solve, values, size=size, accuracy=accuracy, forcing=held_inputs, seeds=seeds, columns=columns
            )
            known[key] = steady_state(solve_segment, start, 0.0, t, size, accuracy)
        if stage.then is None:
            return known[key]
        timeline, directions = self.compiled.timeline, () if units is None else self.directions(units, start.shape[-1])
        return timeline.applied(
            len(system.jumps), known[key][None], timeline.data(t[0], forcing)[None], p, *directions
        )[0]

    def sources(self, condition: int) -> tuple[np.ndarray, np.ndarray]:
        """The place of each of the solver's parameters under one `condition`, among `p` followed by some numbers."""
        if condition not in self._conditions:
            index, count = self.compiled.places, len(self.system.constants)
            decided = [in_run(formula, condition) for formula in self.compiled.formulas]
            places = [index[each.value] if each.op == "name" else count + i for i, each in enumerate(decided)]
            numbers = [0.0 if each.op == "name" else each.value for each in decided]
            self._conditions[condition] = np.array(places, np.int64), np.array(numbers)
        return self._conditions[condition]

    def _check_reversible(self, p: np.ndarray, t: np.ndarray, forcing: Forcing | None, sensitive: bool) -> None:
        system = self.system
        if feature := beyond_instant_jumps(replace(system, algebraic=()), [forcing]):
            raise InputError(f"A model with {feature} cannot run backward. Give rising times.")
        if system.jumps or (sensitive and system.moving_switches):
            for time, each in schedule_at(system, p, forcing):
                needs_a_stop = each.action != Action.SWITCH or (sensitive and not is_fixed(each.time))
                if needs_a_stop and t[-1] <= time < t[0]:
                    raise InputError(f"The model jumps at t = {time:g}, so it cannot run backward. Give rising times.")

    def _solver_parameters(
        self, condition: int, p: np.ndarray, units: np.ndarray | None, width: int
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """The values, seeds and columns of the solver's parameters, under one experimental `condition`."""
        places, numbers = self.sources(condition)
        values = np.concatenate([p, numbers])[places]
        if units is None:
            return values, None, None
        sensitive = places[: self.compiled.sensitive_count]
        seeds, columns = self.directions(units, width)
        return values, seeds.take(sensitive, mode="clip"), columns.take(sensitive, mode="clip")

    def directions(self, units: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The seed and the column of each parameter, and last those of any plain number.

        What has no sensitivity gets the seed zero, and so adds nothing to the first column.
        """
        from_end = np.append(self._columns_from_end, 0)
        return np.append(units, 0.0) * (from_end < 0), from_end % width


class CompiledRuns:
    """Several `experiments` of one compiled system, at their `times` and under their `forcings`, solved in one call.

    They have no samples of a steady state, and their solutions have the same `width` when they have sensitivities.
    """

    def __init__(
        self,
        experiments: Sequence[CompiledExperiment],
        times: Sequence[np.ndarray],
        forcings: Sequence[Forcing],
        width: int,
    ) -> None:
        compiled, count = experiments[0].compiled, len(experiments[0].system.constants)
        known = [each.entries(forcing) for each, forcing in zip(experiments, forcings, strict=True)]
        self._solver, self._itinerary = compiled.solver, compiled.solver.itinerary(times, forcings, known)
        places, numbers = map(np.array, zip(*(each.sources(each.run) for each in experiments), strict=True))
        self._numbers, self._is_number, self._places = numbers, places >= count, np.minimum(places, count)
        self._sensitive, self._rows = self._places[:, : compiled.sensitive_count], np.arange(len(places))[:, None]
        directions = [each.directions(np.ones(count), width) for each in experiments]
        self._has_seed, self._columns = (
            np.take_along_axis(np.array(part), self._sensitive, 1) for part in zip(*directions, strict=True)
        )

    def solve(
        self,
        p: np.ndarray,
        starts: np.ndarray,
        size: np.ndarray,
        accuracy: Accuracy,
        units: np.ndarray | None = None,
        nudging: np.ndarray | None = None,
        jump_times: np.ndarray | None = None,
    ) -> np.ndarray:
        """As for `CompiledExperiment`, from `starts` (R, U, W), with one run after another (all their times, U, W).

        `p` and `units` may have a row for each run.
        """
        values = np.where(self._is_number, self._numbers, self._taken(p, self._places))
        seeds = values[:, :0] if units is None else self._taken(units, self._sensitive) * self._has_seed
        settings = self._itinerary, values, seeds, self._columns
        return self._solver.solve_runs(*settings, starts, size, accuracy, nudging, jump_times=jump_times)

    def _taken(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The entries of `values` (C,) or (R, C) at the `places` (R, ...) of each run, with zero at the place C."""
        if values.ndim == 1:
            return np.append(values, 0.0)[places]
        return np.column_stack([values, np.zeros(len(values))])[self._rows, places]


def _without_fixed_times(jump: Jump) -> Jump:
    """The solver gets those as entries. A time that never comes keeps the jump from being one by rows."""
    if not jump.times:
        return jump
    return replace(jump, times=tuple(time for time in jump.times if not is_fixed(time)) or (number(np.inf),))
