"""One run of a discrete system, solved and read at any times and places, with the derivatives of what is read.

Between the nodes a field is a cubic through the nearest four. At the first time it is the initial profile itself.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from ..formulas.expression import RUN, Expr, substitute, symbol
from ..formulas.tape import OF_VARIABLE, Program
from ..integrate.forcing import Forcing
from ..integrate.solver import Accuracy
from ..models.domain import End
from .discretisation import HALF_WIDTH, Discretisation, averaged, moved
from .initial_profiles import InitialProfile
from .mesh import Mesh, stencils
from .samples import FieldSamples

_SHARES = {end: f"share of the {end.name} end" for end in End}
Known = Mapping[str, np.ndarray | float]


class ChainedFormulas:
    """Formulas in values that are `varying` and carry derivatives, in the `constants`, and in others that are known."""

    def __init__(self, formulas: Sequence[Expr], varying: Sequence[str], constants: Sequence[str]) -> None:
        used = dict.fromkeys(name for formula in formulas for name in formula.names)
        self.varying = [name for name in varying if name in used]
        self._used_constants = np.flatnonzero([name in used for name in constants])
        unknowns = (*self.varying, *(constants[index] for index in self._used_constants.tolist()))
        self._known = [name for name in used if name not in unknowns]
        self._program, self._constant_count = Program(formulas, (*unknowns, *self._known), unknowns), len(constants)
        self._wrt = np.array([(row, OF_VARIABLE) for row in range(len(unknowns))], np.int64).reshape(-1, 2)
        self._weights = np.eye(len(formulas))

    def __call__(self, varying: np.ndarray, known: Known, p: np.ndarray, units: np.ndarray | None) -> np.ndarray:
        """(n, K, W) from `varying` (n, V, W). With `units`, the last columns are the derivatives in the constants."""
        (count, inner, width), used = varying.shape, self._used_constants
        points = np.empty((len(self._program.variables), count))
        points[:inner], points[inner : inner + len(used)] = varying[..., 0].T, p[used, None]
        for row, name in enumerate(self._known, inner + len(used)):
            points[row] = known[name]
        if units is None:
            return self._program(points, self._weights)[..., None]
        values, jacobian = self._program.linearise(points, self._weights, self._wrt)
        jacobian = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
        out = jacobian[..., :inner] @ varying
        out[..., width - self._constant_count + used] += jacobian[..., inner:] * units[used]
        out[..., 0] = values
        return out


@lru_cache(maxsize=64)
def _chained(formulas: tuple[Expr, ...], varying: tuple[str, ...], constants: tuple[str, ...]) -> ChainedFormulas:
    return ChainedFormulas(formulas, varying, constants)


class InitialValues:
    """Every state at the first time of one run, at the nominal places `x`, as means over these `half_widths`."""

    def __init__(
        self, samples: FieldSamples, mesh: Mesh, profiles: Sequence[InitialProfile], forcing: Forcing, start: float,
        x: np.ndarray, half_widths: np.ndarray | float = 0.0,
    ) -> None:  # fmt: skip
        system, domain = samples.system, samples.domain
        period = float(np.ptp(mesh.nodes)) if domain.is_periodic else None
        self._profiles, self._bases = profiles, [each.basis(x, period) for each in profiles]
        self._shape, taken = (len(x), len(system.states)), [system.states[each.state] for each in profiles]
        given = [each for each in system.conditions if each.state not in taken]
        self._given_states = [system.states.index(each.state) for each in given]
        true_place = {domain.coordinate: moved(mesh, domain, symbol(domain.coordinate), lambda e: symbol(_SHARES[e]))}
        formulas = tuple(substitute(averaged(each.value, domain.coordinate), true_place) for each in given)
        self._formulas = _chained(formulas, (), system.constant_names) if given else None
        self._known = known_values(samples, forcing, np.full(len(x), start), x) | {HALF_WIDTH.value: half_widths}
        self._known |= {_SHARES[end]: mesh.shares(x, end) for end in End if domain.ends[end].op != "number"}

    def __call__(self, p: np.ndarray, values: np.ndarray, units: np.ndarray | None) -> np.ndarray:
        """(n, U, W) for the constants `p` and the free `values`, whose `units` are in the order of the columns."""
        width, first = 1 if units is None else 1 + len(units), 0
        out = np.zeros((*self._shape, width))
        for profile, basis in zip(self._profiles, self._bases, strict=True):
            own = slice(first, first + len(profile.values) * profile.is_free)
            out[:, profile.state, 0] = basis @ (values[own] if profile.is_free else profile.values)
            if units is not None and profile.is_free:
                out[:, profile.state, 1:][:, own] = basis * units[own]
            first = own.stop
        if self._formulas:
            of_constants = None if units is None else units[first:]
            out[:, self._given_states] = self._formulas(np.zeros((len(out), 0, width)), self._known, p, of_constants)
        return out


def known_values(
    samples: FieldSamples, forcing: Forcing, t: np.ndarray, x: np.ndarray
) -> dict[str, np.ndarray | float]:
    """Those of the names that neither the solution nor a parameter decides."""
    domain = samples.domain
    known: dict[str, np.ndarray | float] = {"t": t, domain.coordinate: x, RUN: forcing.run}
    known |= zip(samples.input_names, forcing(t).T, strict=True)
    return known | {name: samples.profile_at(name, forcing.run, x) for name in domain.profiles}


class RunSampler:
    """`formulas` in the fields at the times `t` and the places `x` (n,) of a run that begins at `start`.

    Args:
        profiles: the initial profiles of that run.
        by_row: further names that the formulas may hold, with their values (n,).
    """

    def __init__(
        self, discrete: Discretisation, profiles: Sequence[InitialProfile], forcing: Forcing, start: float,
        t: np.ndarray, x: np.ndarray, formulas: Sequence[Expr], by_row: Known | None = None,
    ) -> None:  # fmt: skip
        samples, mesh = discrete.samples, discrete.mesh
        system, domain = samples.system, samples.domain
        self._discrete, self._forcing = discrete, forcing
        self._times, self._moment = np.unique(np.append(start, t), return_inverse=True)
        self._at_nodes = InitialValues(samples, mesh, profiles, forcing, start, mesh.nodes, np.diff(mesh.faces) / 2)
        self._equilibrates = bool(system.preequilibration) and not any(each.is_snapshot for each in profiles)
        self._first_rows = np.flatnonzero((t == start) & (not self._equilibrates))
        self._at_first_rows = InitialValues(samples, mesh, profiles, forcing, start, x[self._first_rows])

        derivatives = domain.derivatives(system.states)
        expanded = tuple(domain.expanded(formula, system.states) for formula in formulas)
        self._formulas = _chained(expanded, tuple(derivatives), system.constant_names)
        self._known = known_values(samples, forcing, t, x) | dict(by_row or {})

        # The nodal values that are no states follow them, as further columns of the solution.
        columns = {symbol(name): index for index, name in enumerate(discrete.system.states)}
        fixed = tuple(dict.fromkeys(value for values in discrete.nodal for value in values if value not in columns))
        self._fixed = _chained(fixed, discrete.system.states, system.constant_names) if fixed else None
        self._fixed_known = known_values(samples, forcing, self._times, mesh.nodes[:1])
        self._fixed_reads = [columns[symbol(name)] for name in self._fixed.varying] if self._fixed else []
        columns |= {value: index for index, value in enumerate(fixed, len(columns))}
        self._reads = [derivatives[name] for name in self._formulas.varying]
        self._interpolations = []
        for field, order in self._reads:
            indices, weights = stencils(mesh.nodes, mesh.breaks, x, order)
            places = np.array([columns[value] for value in discrete.nodal[system.states.index(field)]])[indices]
            places += len(columns) * self._moment[1:, None]
            rows, shape = np.indices(places.shape)[0], (len(x), len(columns) * len(self._times))
            self._interpolations.append(csr_array((weights.ravel(), (rows.ravel(), places.ravel())), shape))

    def __call__(self, p: np.ndarray, values: np.ndarray, units: np.ndarray | None, accuracy: Accuracy) -> np.ndarray:
        """(n, formulas, W) for the constants `p` and the free `values` of the profiles.

        With `units`, each value is followed by its derivatives in those `values` and then in the constants.

        Raises:
            SimulationError: if the run cannot be solved.
        """
        of_constants, states = None if units is None else units[len(values) :], self._discrete.samples.system.states
        y = self._solved(self.first_state(p, values, units, accuracy), p, of_constants, accuracy)
        if self._fixed:
            y = np.concatenate([y, self._fixed(y[:, self._fixed_reads], self._fixed_known, p, of_constants)], 1)
        flat = y.reshape(-1, y.shape[-1])
        read = np.empty((len(self._moment) - 1, len(self._reads), y.shape[-1]))
        initial = self._at_first_rows(p, values, units) if len(self._first_rows) else None
        for index, ((field, order), matrix) in enumerate(zip(self._reads, self._interpolations, strict=True)):
            read[:, index] = matrix @ flat
            if initial is not None and not order:
                read[self._first_rows, index] = initial[:, states.index(field)]
        return self._formulas(read, self._known, p, of_constants)

    def first_state(
        self, p: np.ndarray, values: np.ndarray, units: np.ndarray | None, accuracy: Accuracy
    ) -> np.ndarray:
        """(S, W) that of the discrete system."""
        discrete, of_constants = self._discrete, None if units is None else units[len(values) :]
        start = self._at_nodes(p, values, units)[discrete.places, discrete.owners]
        if not self._equilibrates:
            return start
        span = self._times[0] + np.array([0, discrete.samples.span])
        experiment = discrete.compiled.experiment(self._forcing.run)
        return experiment.preequilibrated(p, start, span, self._sizes, accuracy, self._forcing, of_constants)

    @property
    def _sizes(self) -> np.ndarray:
        return self._discrete.samples.sizes[self._discrete.owners]

    def _solved(self, start: np.ndarray, p: np.ndarray, units: np.ndarray | None, accuracy: Accuracy) -> np.ndarray:
        if len(self._times) == 1:
            return start[None]
        experiment = self._discrete.compiled.experiment(self._forcing.run)
        return experiment.solve(p, start, self._times, self._sizes, accuracy, self._forcing, units)
