"""Choosing the mesh: adapt it to the fitted solution, and halve its cells until the estimates have settled.

The scheme is of second order, so the error that remains is a third of the last move, by Richardson's estimate (Roache,
"Perspective: a method for uniform reporting of grid refinement studies", J. Fluids Eng. 116, 1994).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import NumericalError
from ..formulas.expression import symbol
from ..meter import metered
from .discretisation import Discretisation
from .initial_profiles import initial_profiles
from .mesh import Mesh
from .optimum import FieldOptimum
from .options import MESH, REFINEMENT
from .problem import FieldProblem
from .sampler import InitialValues
from .samples import FieldSamples


@dataclass(frozen=True)
class Refinement:
    """The optima on a mesh and on the one with its cells halved, and the refinement `before` this one."""

    coarse: FieldOptimum
    fine: FieldOptimum
    before: "Refinement | None" = None

    @property
    def adequate_mesh(self) -> Mesh:
        """The coarsest on which the predictions had settled, which is enough for comparing models."""
        if self.before and self.before.predictions_have_settled:
            return self.before.adequate_mesh
        return self.coarse.problem.discrete.mesh

    @property
    def remaining(self) -> np.ndarray:
        """(C,) the error that the fine mesh leaves in each parameter."""
        return REFINEMENT.remaining_share * (self.fine.parameters - self.coarse.parameters)

    @property
    def move_in_noise(self) -> float:
        """The root mean square by which the residuals moved, in units of the noise."""
        fine, problem = self.fine, self.fine.problem
        change = fine.predicted - self.coarse.predicted
        scale = fine.misfit.sd * (np.abs(fine.predicted) if problem.noise.relative else 1.0)
        return float(np.sqrt(np.mean(np.square(change / scale))))

    @property
    def predictions_have_settled(self) -> bool:
        fine, samples = self.fine, self.fine.problem.samples
        moves = (fine.predicted - self.coarse.predicted) / samples.spread[samples.observable[fine.problem.entries]]
        is_negligible = np.sqrt(np.mean(moves**2)) < REFINEMENT.negligible_in_spread and not fine.problem.noise.relative
        return bool(is_negligible or self.move_in_noise < REFINEMENT.settled_in_noise)

    @property
    def unsettled(self) -> np.ndarray:
        """The indices of the parameters that still move."""
        moves, errors = np.abs(self.fine.parameters - self.coarse.parameters), self.fine.errors
        values = np.abs(self.fine.parameters)
        is_small = (moves < REFINEMENT.settled_in_errors * errors) & (moves < REFINEMENT.settled_in_value * values)
        is_negligible = moves <= np.maximum(
            REFINEMENT.negligible_in_errors * errors, REFINEMENT.negligible_in_value * values
        )
        return np.flatnonzero(~(is_small | is_negligible))

    @property
    def has_settled(self) -> bool:
        return self.predictions_have_settled and not len(self.unsettled)


def first_mesh(samples: FieldSamples, p: np.ndarray) -> Mesh:
    """One that follows the data, and any initial profile that a formula gives under the parameters `p`."""
    system, probing = samples.system, Mesh.probing(samples.system, samples.extent)
    profiles, solutions = initial_profiles(samples, probing, False), [np.zeros(len(probing.nodes))]
    for run, drive in enumerate(samples.drives):
        own = [each for each in profiles if each.run == run]
        values = np.concatenate([np.zeros(0), *(each.values for each in own if each.is_free)])
        start = InitialValues(samples, probing, own, drive, samples.starts[run], probing.nodes)(p, values, None)
        given = [state for state in range(len(system.states)) if all(each.state != state for each in own)]
        solutions += [start[:, state, 0] / samples.spreads[state] for state in given]
    places = np.median([len(np.unique(samples.x[rows])) for rows in samples.snapshots])
    return probing.adapted(
        np.array(solutions), int(np.clip(MESH.cells_a_place * places, MESH.first_cells, MESH.most_first_cells))
    )


def adapted(optimum: FieldOptimum) -> FieldOptimum:
    """The optimum on a mesh of as many cells that follows the solution."""
    problem, mesh, solutions = optimum.problem, optimum.problem.discrete.mesh, []
    samples, system = problem.samples, problem.samples.system
    spreads = samples.spreads[[system.states.index(field) for field in system.fields]]
    for run, start in enumerate(samples.starts):
        measured = np.unique(samples.t[samples.measured & (samples.entry_run == run)])
        shares = np.linspace(0, 1, MESH.monitored_times + 1)
        times = np.unique(
            [*np.quantile(measured, shares, method="nearest"), *(start + shares * (measured[-1] - start))]
        )
        t, x = np.meshgrid(times[times > start], mesh.nodes, indexing="ij")
        sampler = problem.sampler(run, t.ravel(), x.ravel(), [symbol(field) for field in system.fields])
        fields = problem.read(sampler, run, optimum.end.p, None, REFINEMENT.rtol)[..., 0] / spreads
        solutions.append(fields.T.reshape(-1, len(mesh.nodes)))
    return _on(mesh.adapted(np.concatenate(solutions), mesh.cells), optimum) or optimum


def refined(optimum: FieldOptimum, is_enough: Callable[[Refinement], bool] = lambda _: False) -> Refinement:
    """Halve the cells at least once, and then until the fit has settled, or `is_enough`, or the mesh is at its limit.

    Raises:
        NumericalError: if the model cannot be solved on the first finer mesh.
    """
    last: Refinement | None = None
    while True:
        with metered() as meter:
            fine = _on(optimum.problem.discrete.mesh.refined(), optimum)
        if fine is None:
            break
        last, optimum = Refinement(optimum, fine, last), fine
        is_at_limit = 2 * len(fine.problem.discrete.owners) > REFINEMENT.most_states
        if last.has_settled or is_enough(last) or is_at_limit or meter.seconds > REFINEMENT.most_work:
            break
    if last is None:
        raise NumericalError(
            "The fitted equations cannot be solved on a finer mesh, so the fit on the coarse one means nothing. That "
            "is a sign of an ill-posed problem, as where a diffusivity turns negative. Bound the parameters."
        )
    return last


def _on(mesh: Mesh, optimum: FieldOptimum) -> FieldOptimum | None:
    """A coarse mesh can stand in for a small diffusivity, which a descent in logarithms would then leave at zero."""
    problem: FieldProblem = optimum.changed(discrete=Discretisation(optimum.problem.samples, mesh))
    p, space = problem.unknowns(optimum.parameters), problem.space
    starts = [p]
    if (collapsed := (space.lower == 0) & (p < REFINEMENT.collapsed * space.size) & _is_vague(optimum, len(p))).any():
        starts.append(np.where(collapsed, REFINEMENT.collapsed * space.size, p))
    found = list(filter(None, (FieldOptimum.near(problem, start) for start in starts)))
    if not found:  # an estimated profile may have wild values that the coarser mesh did not see
        return FieldOptimum.near(problem, problem.guessed(optimum.parameters))
    return min(found, key=lambda each: each.end.deviance)


def _is_vague(optimum: FieldOptimum, count: int) -> np.ndarray:
    return np.pad(optimum.errors > np.abs(optimum.parameters), (0, count - len(optimum.errors)))
