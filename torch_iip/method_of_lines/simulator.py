"""Simulations of a fitted field: from its own start or another, under its own inputs or others, and with drawn errors.

The mesh of the fit was checked only against the data. So for anything else its cells are halved again until the
solution stops moving.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError, NumericalError
from ..formulas.expression import ONE, Expr
from ..integrate.forcing import Forcing
from ..integrate.solver import SimulationError
from ..models.domain import OVERHANG, End
from ..objectives.noise_models import noise_model
from .discretisation import Discretisation
from .initial_profiles import InitialProfile
from .options import REFINEMENT
from .problem import FieldProblem
from .sampler import Known, RunSampler

# The values of a state at some places.
ProfileFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class FieldScenario:
    """What to simulate, with the parameters of the fitted `run`, at the times `t` and the places `x` (n,).

    Attributes:
        forcing: the inputs, if they are not those of that run.
        start, profiles: the first time, and there the profile of each state that is not to have its own.
        by_row: the columns that a stated noise needs.
    """

    run: int
    t: np.ndarray
    x: np.ndarray
    forcing: Forcing | None = None
    start: float | None = None
    profiles: Mapping[str, ProfileFunction] = field(default_factory=dict)
    by_row: Known = field(default_factory=dict)


class FieldSimulator:
    """For the `parameters` of a fitted `problem`, whose errors are those of the `root` of its `loosened` form."""

    def __init__(self, problem: FieldProblem, parameters: np.ndarray, root: np.ndarray, sigma: np.ndarray) -> None:
        self.problem, self.root, self.sigma = problem.loosened, root, sigma
        self.p = self.problem.unknowns(parameters)
        self._meshes = [problem.discrete]

    def expected(self, scenario: FieldScenario, formulas: Sequence[Expr]) -> np.ndarray:
        """(n, formulas)

        Raises:
            SimulationError: if the equations cannot be solved that far.
        """
        return self._resolved(scenario, formulas)[1]

    def drawn(
        self, scenario: FieldScenario, formulas: Sequence[Expr], draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        """(draws, n, formulas) with the estimates drawn from their errors; NaN for a draw that cannot be solved."""
        if not np.isfinite(self.root).all():
            raise NumericalError("The error bars are not finite, so there is no band. See the result's warnings.")
        solve, expected = self._resolved(scenario, formulas)
        space, out = self.problem.space, np.full((draws, *expected.shape), np.nan)
        for index, normal in enumerate(rng.standard_normal((draws, self.root.shape[1]))):
            try:
                out[index] = solve(np.clip(self.p + self.root @ normal, space.lower, space.upper))
            except SimulationError:
                continue
        return out

    def measured(self, scenario: FieldScenario, draws: int, rng: np.random.Generator) -> np.ndarray:
        """(draws, n, V) new measurements of the columns."""
        problem, system = self.problem, self.problem.samples.system
        if missing := [name for name in system.noise_columns if name not in scenario.by_row]:
            raise InputError(f"The noise depends on the column {missing[0]}. Use predict() on a table that has it.")
        stated = {each.output: each for each in system.stated_noise}
        sds = [stated[name].sd if name in stated else ONE for name in system.output_names]
        drawn = self.drawn(scenario, [*(formula for _, formula in system.outputs), *sds], draws, rng)
        values, scales = np.split(drawn, 2, axis=-1)
        fitted = problem.predict(self.p, np.ones(len(self.p)), REFINEMENT.rtol).values if stated else None
        for output, name in enumerate(system.output_names):
            law, scale = noise_model(stated.get(name), problem.noise.relative), scales[..., output]
            if fitted is not None:
                own = problem.samples.observable[problem.entries] == output
                law = law.estimated(fitted[own], problem.samples.value[problem.entries][own])
            is_solved = ~np.isnan(values[..., output])
            scale = scale[is_solved] * (1.0 if name in stated else self.sigma[output])
            values[is_solved, output] = law.sample(values[is_solved, output], scale, rng)
        return values

    @np.errstate(all="ignore")
    def _resolved(
        self, scenario: FieldScenario, formulas: Sequence[Expr]
    ) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """The solver on a mesh that is fine enough, as a function of the unknowns, and what it gives at the fit."""
        samples, solve = self.problem.samples, self._solver(0, scenario, formulas)
        values, last = solve(self.p), samples.t[samples.entry_run == scenario.run].max()
        if scenario.forcing is None and not scenario.profiles and scenario.t.max() <= last:
            return solve, values
        for level in range(1, math.ceil(math.log2(REFINEMENT.most_states))):
            finer = self._solver(level, scenario, formulas)
            better = finer(self.p)
            # However flat the solution is, a difference far below the spread of the data does not matter.
            scale = np.maximum(np.ptp(better, axis=0), samples.spread.min())
            share = REFINEMENT.remaining_share * np.sqrt(np.mean(np.square((better - values) / scale), axis=0)).max()
            if share < REFINEMENT.forecast_error:
                return finer, better
            if 2 * len(self._meshes[level].owners) > REFINEMENT.most_states:
                break
            values = better
        message = f"The finest mesh does not resolve this simulation, which may be off by {share:.1%} of its range."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
        return finer, better

    def _solver(
        self, level: int, scenario: FieldScenario, formulas: Sequence[Expr]
    ) -> Callable[[np.ndarray], np.ndarray]:
        problem, samples, run = self.problem, self.problem.samples, scenario.run
        if level == len(self._meshes):
            self._meshes.append(Discretisation(samples, self._meshes[-1].mesh.refined()))
        discrete, states = self._meshes[level], samples.system.states
        start = samples.starts[run] if scenario.start is None else scenario.start
        if scenario.t.min() < start:
            raise InputError(f"The field begins at t = {start:g}, and cannot be solved backward. Give later times.")
        kept = [each for each in problem.profiles_of(run) if states[each.state] not in scenario.profiles]
        own = problem.own_unknowns(run, [each.state for each in kept])
        knots = discrete.mesh.nodes[: -1 if discrete.period else None]
        for state, function in scenario.profiles.items():
            values = function(knots)
            kept.append(InitialProfile(run, states.index(state), knots, values, True, False, values, np.inf))
        forcing = replace(scenario.forcing, run=run) if scenario.forcing else samples.drives[run]
        sampler = RunSampler(
            discrete, kept, forcing, start, scenario.t, self._nominal(scenario.x), formulas, scenario.by_row
        )
        accuracy = problem.accuracy(REFINEMENT.rtol)._replace(budget=REFINEMENT.forecast_steps)
        return lambda p: sampler(p[: problem.parameter_count], p[own], None, accuracy)[..., 0]

    def _nominal(self, x: np.ndarray) -> np.ndarray:
        """The places on the mesh, on which an end that was fitted has another place than its own."""
        domain, mesh = self.problem.samples.domain, self.problem.discrete.mesh
        nominal, true = mesh.nodes[[0, -1]], self.ends
        if domain.is_periodic:
            return nominal[0] + (x - nominal[0]) % np.ptp(nominal)
        slack = OVERHANG * (np.ptp(mesh.extent) or np.ptp(true))
        if x.min() < true[0] - slack or x.max() > true[1] + slack:
            raise InputError(
                f"The field lies between {domain.coordinate} = {true[0]:g} and {true[1]:g}. Give places there."
            )
        if np.array_equal(nominal, true):
            return x
        return np.interp(x, [true[0], *mesh.extent, true[1]], [nominal[0], *mesh.extent, nominal[1]])

    @property
    def ends(self) -> np.ndarray:
        """(2,) where the mesh ends, at the fitted parameters."""
        samples, ends = self.problem.samples, self.problem.discrete.mesh.nodes[[0, -1]]
        for end in (end for end in End if samples.domain.ends[end].op == "name"):
            ends[end] = self.p[samples.system.constant_names.index(samples.domain.ends[end].value)]
        return ends
