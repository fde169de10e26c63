"""The form of a model: everything about it but the values of its parameters."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..formulas.expression import RUN, ZERO, Category, Expr, symbol, total
from ..formulas.parser import HOLE
from ..formulas.switches import switching_times
from ..formulas.tape import OF_VARIABLE, Program
from ..formulas.times import delays_in
from ..moved import FormerFields
from .domain import MEASURED, Domain, rate_state
from .parts import (
    NO_POPULATION,
    NO_RULES,
    AlgebraicState,
    Condition,
    Constant,
    Effect,
    Jump,
    PopulationModel,
    Preequilibration,
    Reaction,
    Report,
    Rules,
    StatedNoise,
)
from .space import Space

# The entry of `System.sources` for a state that no output measures directly. It is a number so that arrays can hold it.
HIDDEN = -1


@dataclass(frozen=True)
class System(FormerFields):
    """du_h/dt = known_h + sum_j m[j, h] * terms_j, where the formulas use time, states, inputs and parameters.

    The parameters are held as one vector p: the entries of m (terms, states) by rows, then the named `constants`.
    A term that has an effect acts on several states at once. Its one coefficient is m[j, 0], and the rest are zero.

    Attributes:
        searched: for each state, whether its equation may take terms.
        outputs: each measured column, with the formula that it measures.
        libraries: for terms that a search adds a family at a time, each family's name and where in `terms` it ends.
        space: for a partial differential equation, the grid. The inputs are then derivatives and coordinates.
        preequilibration: if runs start in a steady state, which one.
        stated_noise: the noise of those outputs for which it is stated.
        reactions: those that are part of `known`, as they were written.
        steady_from: samples at this time or later are of the steady state.
        effects: that of each term, or None for one that has a coefficient in each equation. Empty if none has one.
        algebraic: the states that an equation without a rate determines. They are among the `states`, with a `known`
            part of zero that means nothing.
        reports: what is to be derived from a fit. They have no effect on it.
        population: which parameters vary between the runs at random. Their values are then the typical ones.
        domain: for a written partial differential equation, where it holds. Its states are then fields, and it is
            solved as the system that `method_of_lines/` makes of it.
    """

    states: tuple[str, ...]
    terms: tuple[Expr, ...]
    known: tuple[Expr, ...]
    searched: tuple[bool, ...]
    outputs: tuple[tuple[str, Expr], ...]
    inputs: tuple[str, ...] = ()
    constants: tuple[Constant, ...] = ()
    conditions: tuple[Condition, ...] = ()
    libraries: tuple[tuple[str, int], ...] = ()
    space: Space | None = None
    jumps: tuple[Jump, ...] = ()
    preequilibration: Preequilibration | None = None
    stated_noise: tuple[StatedNoise, ...] = ()
    reactions: tuple[Reaction, ...] = ()
    steady_from: float = math.inf
    effects: tuple[Effect | None, ...] = ()
    rules: Rules = NO_RULES
    algebraic: tuple[AlgebraicState, ...] = ()
    reports: tuple[Report, ...] = ()
    population: PopulationModel = NO_POPULATION
    domain: Domain | None = None

    @classmethod
    def unknown(cls, states: Sequence[str], terms: Sequence[Expr] = ()) -> "System":
        """Every state measured, and every equation still to be found."""
        outputs = tuple((name, symbol(name)) for name in states)
        return cls(tuple(states), tuple(terms), (ZERO,) * len(states), (True,) * len(states), outputs)

    @property
    def coefficient_count(self) -> int:
        return len(self.terms) * len(self.states)

    @property
    def parameter_count(self) -> int:
        return self.coefficient_count + len(self.constants)

    @cached_property
    def optional(self) -> np.ndarray:
        """(parameters,) whether each is zero unless a search chooses it: the coefficients, and a run's differences."""
        return np.array([True] * self.coefficient_count + [bool(c.added_to) for c in self.constants], bool)

    @property
    def is_searched(self) -> bool:
        return any(self.searched) or any(constant.added_to for constant in self.constants)

    @cached_property
    def actions(self) -> np.ndarray:
        """(coefficients, states) what one unit of each coefficient, times its term, adds to each rate."""
        actions = np.tile(np.eye(len(self.states)), (len(self.terms), 1, 1))
        for j, effect in enumerate(self.effects):
            if effect:
                actions[j], actions[j, 0] = 0.0, effect.changes
        return actions.reshape(-1, len(self.states))

    @cached_property
    def candidates(self) -> np.ndarray:
        """The parameters among which a search may choose."""
        # It does without `actions`, which would fill the memory before a search that is too large could be refused.
        searched = np.array(self.searched, bool)
        acts = np.tile(searched, (len(self.terms), 1))
        for j, effect in enumerate(self.effects):
            if effect:
                is_changed = np.array(effect.changes) != 0
                acts[j], acts[j, 0] = False, is_changed.any() and searched[is_changed].all()
        return np.flatnonzero(np.append(acts, self.optional[self.coefficient_count :]))

    @cached_property
    def is_network(self) -> bool:
        """Whether the candidate terms are reactions."""
        return any(effect and effect.reaction for effect in self.effects)

    @property
    def term_names(self) -> tuple[str, ...]:
        """The name of each row of m."""
        rows = range(0, self.coefficient_count, len(self.states))
        return tuple(self.label(first) if self.effect(first) else str(self.term(first)) for first in rows)

    def term(self, coefficient: int) -> Expr:
        return self.terms[coefficient // len(self.states)]

    def effect(self, coefficient: int) -> Effect | None:
        return self.effects[coefficient // len(self.states)] if self.effects else None

    def label(self, parameter: int) -> str:
        """What to call it in a message."""
        if parameter >= self.coefficient_count:
            return self.constant_names[parameter - self.coefficient_count]
        if (effect := self.effect(parameter)) and effect.reaction:
            return effect.reaction
        rates = (self.rate_name(self.states[h]) for h in np.flatnonzero(self.actions[parameter]))
        return f"{self.term(parameter)} in {', '.join(rates)}"

    @cached_property
    def constant_names(self) -> tuple[str, ...]:
        return tuple(constant.name for constant in self.constants)

    @cached_property
    def output_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.outputs)

    @cached_property
    def algebraic_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.algebraic)

    @cached_property
    def differential_states(self) -> tuple[str, ...]:
        """The states that have a rate."""
        return tuple(state for state in self.states if state not in self.algebraic_names)

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """The formulas of every model of this form: known rates, outputs, conditions, jumps and algebraic equations."""
        outputs, values = (formula for _, formula in self.outputs), (c.value for c in self.conditions)
        jumps = (formula for jump in self.all_jumps for formula in jump.formulas)
        boundaries = self.domain.formulas if self.domain else ()
        return (*self.known, *outputs, *values, *jumps, *(state.residual for state in self.algebraic), *boundaries)

    @property
    def fields(self) -> tuple[str, ...]:
        """The states, but for the rate of a field whose equation is of second order in time."""
        rates = set(map(rate_state, self.states)) if self.domain else set()
        return tuple(state for state in self.states if state not in rates)

    def field_of(self, state: str) -> str:
        """The field whose rate a state is, or else the state itself."""
        return next((field for field in self.fields if self.domain and rate_state(field) == state), state)

    def is_left_to_data(self, value: Expr) -> bool:
        """Whether the value of a field's initial condition is no formula, but 'data' or '...'."""
        return self.domain is not None and value in (MEASURED, HOLE)

    @property
    def spatial_names(self) -> tuple[str, ...]:
        """With a `domain`, the further names that the formulas may hold."""
        if self.domain is None:
            return ()
        derivatives = self.domain.derivatives(self.states)
        return (self.domain.coordinate, *derivatives, *self.domain.profiles, MEASURED.value, HOLE.value)

    @cached_property
    def delays(self) -> tuple[Expr, ...]:
        """The distinct delayed values, each a node whose arguments are a state or an input, and the lag."""
        return delays_in((*self.formulas, *self.terms))

    @property
    def all_jumps(self) -> tuple[Jump, ...]:
        """The jumps, followed by any that ends the pre-equilibration."""
        if self.preequilibration and self.preequilibration.then:
            return (*self.jumps, self.preequilibration.then)
        return self.jumps

    @cached_property
    def dose_columns(self) -> tuple[str, ...]:
        """The columns whose rows make a state jump."""
        return self._columns_in(formula for jump in self.jumps for formula in jump.formulas)

    @cached_property
    def numeric_inputs(self) -> tuple[str, ...]:
        """The inputs that are no categories, and so may stand in a candidate term."""
        tests = (node for formula in self.formulas for node in formula.walk() if node.op in ("eq", "ne"))
        categories = {test.args[0].value for test in tests if isinstance(test.args[1].value, Category)}
        return tuple(name for name in self.inputs if name not in categories)

    @cached_property
    def noise_columns(self) -> tuple[str, ...]:
        """The columns that say how noisy the sample in the same row is."""
        return self._columns_in(noise.sd for noise in self.stated_noise)

    def _columns_in(self, formulas: Iterable[Expr]) -> tuple[str, ...]:
        own = {*self.variables, *self.spatial_names, RUN}
        own |= {name for jump in self.jumps if jump.trigger for name, _ in jump.trigger.remembered}
        return tuple(dict.fromkeys(name for formula in formulas for name in formula.names if name not in own))

    @cached_property
    def switching_times(self) -> list[Expr]:
        """When a rate jumps or has a kink, as far as that does not depend on a state or an input."""
        return switching_times((*self.known, *self.terms), {*self.constant_names, RUN})

    @cached_property
    def moving_switches(self) -> list[Expr]:
        """The switching times that depend on a parameter."""
        return [time for time in self.switching_times if set(time.names) - {RUN}]

    @cached_property
    def sources(self) -> tuple[int, ...]:
        """For each state, the output that measures it directly, or `HIDDEN`."""
        formulas = [formula for _, formula in self.outputs]
        return tuple(formulas.index(state) if state in formulas else HIDDEN for state in map(symbol, self.states))

    @property
    def measures_states(self) -> bool:
        """Whether the outputs are just the states, in order and under their own names."""
        return self.outputs == self.unknown(self.states).outputs

    def rate_name(self, state: str) -> str:
        """The left side of a state's equation."""
        if self.domain:
            field = self.field_of(state)
            return f"{field}_tt" if rate_state(field) in self.states else f"{field}_t"
        return self.space.rate_name(state) if self.space else f"{state}'"

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, parameters) the lower and the upper bound of each parameter."""
        pairs = [(-math.inf, math.inf)] * self.coefficient_count + [(c.lower, c.upper) for c in self.constants]
        bounds = np.array(pairs, float).reshape(-1, 2).T
        bounds[0, [j * len(self.states) for j, effect in enumerate(self.effects) if effect and effect.positive]] = 0.0
        return bounds

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The names that the formulas may use, in the order of the rows of `points`."""
        names = ("t", *self.states, *self.inputs, *self.constant_names)
        if any(RUN in formula.names for formula in self.formulas):
            return (*names, RUN)
        return names

    @cached_property
    def rates(self) -> Program:
        """The terms and then the known parts; `weights` makes du/dt of them."""
        return Program((*self.terms, *self.known), self.variables, self.states + self.constant_names)

    @cached_property
    def has_externals(self) -> bool:
        """Whether a term comes from a Python callable, which no compiled code can hold."""
        return any(node.op == "external" for formula in (*self.terms, *self.known) for node in formula.walk())

    @cached_property
    def observables(self) -> Program:
        """What is compared with a number: the outputs, then each condition's state less its value."""
        formulas = [formula for _, formula in self.outputs]
        formulas += [symbol(condition.state) - condition.value for condition in self.conditions]
        return Program(formulas, self.variables, self.states + self.constant_names)

    def used(self, p: np.ndarray) -> np.ndarray:
        """The parameters that make up the model `p`: the coefficients that are not zero, and the named ones."""
        return np.flatnonzero((p != 0) | (np.arange(len(p)) >= self.coefficient_count))

    def written_out(self, used: np.ndarray) -> "System":
        """The system with no candidate terms, whose `constants` are the parameters `used`, which include its own."""
        states, constants, parts = len(self.states), [], [[known] for known in self.known]
        for index in used[used < self.coefficient_count]:
            constants.append(Constant("m[{}, {}]".format(*divmod(index, states)), lower=self.bounds[0, index]))
            for state in np.flatnonzero(changes := self.actions[index]):
                parts[state].append(symbol(constants[-1].name) * self.term(index) * float(changes[state]))
        constants += [replace(constant, added_to="") for constant in self.constants]
        known, searched = tuple(map(total, parts)), (False,) * states
        return replace(self, terms=(), effects=(), known=known, searched=searched, constants=tuple(constants))

    @cached_property
    def compiled(self) -> dict[object, Any]:
        """Where others keep what they have compiled for this system."""
        return {}

    def __getstate__(self) -> dict[str, object]:
        """Without what is cached, so that a pickle does not depend on how formulas are compiled."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def split(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients m (terms, states) and the named parameters in `p`."""
        return p[: self.coefficient_count].reshape(-1, len(self.states)), p[self.coefficient_count :]

    def coefficients(self, p: np.ndarray) -> np.ndarray:
        """(terms, states) the number before each term in each equation."""
        m = self.split(p)[0]
        return np.einsum("jk,jkh->jh", m, self.actions.reshape(*m.shape, -1)) if self.effects else m

    def weights(self, p: np.ndarray) -> np.ndarray:
        """(terms + states, states) weights for `rates`."""
        return np.concatenate([self.coefficients(p), np.eye(len(self.states))])

    def points(
        self, t: np.ndarray, u: np.ndarray, inputs: np.ndarray, p: np.ndarray, run: np.ndarray | int
    ) -> np.ndarray:
        """The variables (V, N) at times (N,), states (N, U) and inputs (N, inputs) of the `run`, one or (N,)."""
        points = np.empty((len(self.variables), len(t)))
        first_input, first_constant = 1 + len(self.states), 1 + len(self.states) + len(self.inputs)
        points[0], points[1:first_input], points[first_input:first_constant] = t, u.T, inputs.T
        points[first_constant : first_constant + len(self.constants)] = self.split(p)[1][:, None]
        points[first_constant + len(self.constants) :] = run
        return points

    def rate_jacobian(
        self, rates: Program, points: np.ndarray, p: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """du/dt (N, U) by the program `rates`, and its derivatives in the states and then in the parameters `free`."""
        values, rate_jacobian = rates.linearise(points, self.weights(p), self.directions(free))
        if self.effects:
            chosen = free[free < self.coefficient_count]
            columns = rate_jacobian[..., len(self.states) :][..., : len(chosen)]
            columns[:] = columns.sum(1, keepdims=True) * self.actions[chosen].T
        return values, rate_jacobian

    def directions(self, free: np.ndarray) -> np.ndarray:
        """The `wrt` of a linearisation in the states and then in the parameters `free`."""
        return np.concatenate([self._directions[: len(self.states)], self._directions[len(self.states) + free]])

    @cached_property
    def _directions(self) -> np.ndarray:
        states = [(self.variables.index(name), OF_VARIABLE) for name in self.states]
        constants = [(self.variables.index(name), OF_VARIABLE) for name in self.constant_names]
        return np.array([*states, *np.ndindex(len(self.terms), len(self.states)), *constants], np.int64)
