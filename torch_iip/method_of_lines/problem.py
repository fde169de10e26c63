"""A written partial differential equation on one mesh, as a forward model with its likelihood.

The unknowns are the system's parameters, and then the values of each free initial profile.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..formulas.expression import ONE, Expr
from ..inference.maximum_likelihood import MaximumLikelihood
from ..integrate.solver import Accuracy
from ..models.domain import End
from ..noise.likelihood import Misfit
from ..objectives.noise_levels import NoiseLevels
from ..objectives.noise_models import likelihood_of
from ..objectives.observables import noise_column_values
from ..objectives.ode_space import OdeSpace
from ..objectives.options import SHOOTING
from ..optimize.forward_model import ForwardModel, Prediction
from ..optimize.objective import Objective
from ..optimize.space import ParameterSpace
from .discretisation import Discretisation
from .initial_profiles import InitialProfile, Profiles, direct_entries
from .options import FIELD_SAMPLES, MESH
from .sampler import Known, RunSampler
from .samples import FieldSamples


@dataclass(frozen=True)
class FieldProblem(ForwardModel):
    """The samples of `discrete` under a `noise`.

    Attributes:
        weights: (n,) those that a robust loss gives the entries.
        horizon: only the entries within this time of the start of their run are predicted.
    """

    discrete: Discretisation
    profiles: Profiles
    noise: NoiseLevels
    weights: np.ndarray
    horizon: float = np.inf

    @property
    def samples(self) -> FieldSamples:
        return self.discrete.samples

    @property
    def parameter_count(self) -> int:
        return len(self.samples.system.constants)

    @property
    def profile_kinds(self) -> list[tuple[bool, bool]]:
        return [each.kind for each in self.profiles]

    @cached_property
    def entries(self) -> np.ndarray:
        """Those of the samples that are predicted. A snapshot that is taken as exact is not."""
        samples = self.samples
        elapsed = samples.t - samples.starts[samples.entry_run]
        is_predicted = samples.is_fitted & (elapsed <= self.horizon)
        for each in (profile for profile in self.profiles if profile.is_snapshot):
            is_predicted &= ~(direct_entries(samples, each.run, each.state) & (elapsed == 0))
        return np.flatnonzero(is_predicted)

    @cached_property
    def space(self) -> ParameterSpace:
        return FieldSpace(self.samples, self.profiles)

    @cached_property
    def objective(self) -> Objective:
        unknowns = len(self.space) // len(self.samples.starts)
        likelihood = likelihood_of(self.samples, self.entries, self.noise, self.weights, unknowns)
        data = MaximumLikelihood(self, likelihood, len(self.entries))
        free = [each for each in self.profiles if each.is_free]
        return _WithProfilePrior(data, self.parameter_count, free) if free else data

    @cached_property
    def loosened(self) -> "FieldProblem":
        """With the values of any snapshot among the unknowns, so that a band can allow for their noise."""
        profiles = tuple(replace(each, is_free=each.is_free or each.is_snapshot) for each in self.profiles)
        return self if all(each.is_free for each in self.profiles) else replace(self, profiles=profiles)

    def unknowns(self, parameters: np.ndarray) -> np.ndarray:
        """(P,) with the values that the profiles have."""
        return np.concatenate([parameters, *(each.values for each in self.profiles if each.is_free)])

    def guessed(self, parameters: np.ndarray) -> np.ndarray:
        """(P,) with the first guesses of the profiles."""
        return np.concatenate([parameters, *(each.guess for each in self.profiles if each.is_free)])

    def fitted_profiles(self, p: np.ndarray) -> Profiles:
        """The profiles with the values in the unknowns `p`."""
        pairs = zip(self.profiles, self._places, strict=True)
        return tuple(replace(each, values=p[places]) if each.is_free else each for each, places in pairs)

    def predict(self, p: np.ndarray, units: np.ndarray, rtol: float) -> Prediction:
        samples, outputs = self.samples, len(self.samples.system.outputs)
        out = np.zeros((1 + bool(samples.system.stated_noise), len(self.entries), 1 + len(p)))
        for run, rows, sampler in self._samplers:
            read, observable = self.read(sampler, run, p, units, rtol), samples.observable[self.entries[rows]]
            for part in range(len(out)):
                out[part, rows] = read[np.arange(len(rows)), observable + part * outputs]
        if len(out) == 1:
            return Prediction(out[0, :, 0], out[0, :, 1:])
        return Prediction(out[0, :, 0], out[0, :, 1:], out[1, :, 0], out[1, :, 1:] if out[1, :, 1:].any() else None)

    def sampler(
        self, run: int, t: np.ndarray, x: np.ndarray, formulas: Sequence[Expr], by_row: Known | None = None
    ) -> RunSampler:
        """For one of the runs, as it was."""
        samples, profiles = self.samples, self.profiles_of(run)
        return RunSampler(self.discrete, profiles, samples.drives[run], samples.starts[run], t, x, formulas, by_row)

    def read(self, sampler: RunSampler, run: int, p: np.ndarray, units: np.ndarray | None, rtol: float) -> np.ndarray:
        """(n, formulas, 1 + P) what the sampler of a run gives; without `units`, (n, formulas, 1)."""
        own, constants = self.own_unknowns(run), np.arange(self.parameter_count)
        if units is None:
            return sampler(p[constants], p[own], None, self.accuracy(rtol))
        columns = np.concatenate([own, constants])
        read = sampler(p[constants], p[own], units[columns], self.accuracy(rtol))
        out = np.zeros((*read.shape[:2], 1 + len(p)))
        out[..., np.append(0, 1 + columns)] = read
        return out

    def profiles_of(self, run: int) -> list[InitialProfile]:
        return [each for each in self.profiles if each.run == run]

    def own_unknowns(self, run: int, states: Collection[int] | None = None) -> np.ndarray:
        """The indices of the values of one run's free profiles, or only of those of some `states`."""
        pairs = zip(self.profiles, self._places, strict=True)
        own = (places for each, places in pairs if each.run == run and (states is None or each.state in states))
        return np.concatenate([np.zeros(0, np.int64), *own])

    def accuracy(self, rtol: float) -> Accuracy:
        """The tolerance is a share of a field's variation, which may be small beside its size, as in kelvin."""
        samples, patience = self.samples, 1 if rtol >= SHOOTING.rough_rtol else SHOOTING.patience
        is_wave = samples.system.fields != samples.system.states
        floor = FIELD_SAMPLES.ripple / rtol if is_wave else self._floor
        rtol *= float(np.clip((2 * samples.spreads / samples.sizes).min(), 1 / FIELD_SAMPLES.most_offset, 1))
        if is_wave:  # its steps shrink with the cells
            patience *= math.ceil(self.discrete.mesh.cells / MESH.first_cells)
        steps, steps_a_knot = patience * SHOOTING.steps, patience * SHOOTING.steps_a_knot
        return Accuracy(rtol, floor, SHOOTING.sensitivity_leeway, steps, SHOOTING.blow_up, steps_a_knot)

    @cached_property
    def _floor(self) -> float:
        """Relative noise asks for the smallest values to as many digits as the largest."""
        if not self.noise.relative:
            return FIELD_SAMPLES.floor
        smallest = min(column.min() / column.max() for column in map(np.abs, self.samples.columns))
        return float(np.clip(smallest, *SHOOTING.floor_range))

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """For each profile, the indices of its values among the unknowns."""
        counts = [len(each.values) * each.is_free for each in self.profiles]
        return np.split(self.parameter_count + np.arange(sum(counts)), np.cumsum(counts, dtype=np.int64))[:-1]

    @cached_property
    def _samplers(self) -> list[tuple[int, np.ndarray, RunSampler]]:
        samples, system, samplers = self.samples, self.samples.system, []
        formulas, sds = (
            [formula for _, formula in system.outputs],
            {each.output: each.sd for each in system.stated_noise},
        )
        if sds:
            formulas += [sds.get(name, ONE) for name in system.output_names]
        for run in np.unique(samples.entry_run[self.entries]).tolist():
            rows = np.flatnonzero(samples.entry_run[self.entries] == run)
            own = self.entries[rows]
            by_row = dict(zip(system.noise_columns, noise_column_values(samples)[own].T, strict=True))
            samplers.append((run, rows, self.sampler(run, samples.t[own], samples.x[own], formulas, by_row)))
        return samplers


class FieldSpace(ParameterSpace):
    """The parameters with the hints of an ordinary equation, and then the values of the free profiles."""

    def __init__(self, samples: FieldSamples, profiles: Profiles) -> None:
        system, domain = samples.system, samples.domain
        no_states = np.zeros((len(samples.starts), len(system.states)), bool)
        self._named = named = OdeSpace(samples, samples.balance, no_states, samples.sizes)
        free = [each for each in profiles if each.is_free]
        names = [
            f"{system.states[each.state]}(0) at {x:.4g} in run {each.run + 1}" for each in free for x in each.knots
        ]

        def joined(of_parameters: np.ndarray, of_profiles: object) -> np.ndarray:
            return np.concatenate([of_parameters, np.broadcast_to(np.asarray(of_profiles), len(names))])

        # A coefficient that a search chose may have either sign, and so may start from zero.
        is_coefficient = np.array([each.name in samples.coefficients for each in system.constants], bool)
        is_signed = is_coefficient & (named.lower < 0)
        lower, upper, origin, size = named.lower.copy(), named.upper.copy(), named.origin.copy(), named.size.copy()
        for end in (end for end in End if domain.ends[end].op == "name"):
            index, edge = system.constant_names.index(domain.ends[end].value), samples.extent[end]
            origin[index], size[index] = edge, samples.length_scale
            lower[index], upper[index] = np.clip([lower[index], upper[index]], *((edge, None) if end else (None, edge)))
        super().__init__(
            names=[*named.names, *names],
            size=joined(size, [samples.spreads[each.state] for each in free for _ in each.knots]),
            lower=joined(lower, [each.lower for each in free for _ in each.knots]),
            upper=joined(upper, np.inf),
            given=joined(named.given, np.nan),
            signed=joined(named.signed | is_signed, True),
            measured=joined(np.where(is_signed, 0.0, np.nan), [value for each in free for value in each.values]),
            nuisance=joined(named.nuisance, True),
            origin=joined(origin, 0.0),
        )
        self.is_exponent, self.is_angle = joined(named.is_exponent, False), joined(named.is_angle, False)
        # Two parameters can trade places only through a field that is not measured.
        has_hidden_field = any(samples.hidden[system.states.index(field)] for field in system.fields)
        self.exchangeable = joined(named.exchangeable & ~is_coefficient & has_hidden_field, False)
        self.family[: len(named)] = named.family
        self.likely_values = named.likely_values | _likely_places(samples)
        self._is_an_end = joined(origin != named.origin, False)

    def likely_sizes(self, rng: np.random.Generator) -> np.ndarray:
        sizes = np.concatenate([self._named.likely_sizes(rng), self.size[len(self._named) :]])
        return np.where(self._is_an_end, self.size, sizes)


def _likely_places(samples: FieldSamples) -> dict[int, np.ndarray]:
    """A parameter that is compared with the coordinate, as the centre of a pulse is, starts among the data."""
    system, x = samples.system, samples.domain.coordinate
    nodes = (
        node for formula in system.formulas for node in formula.walk() if node.op in ("sub", "lt", "le", "gt", "ge")
    )
    pairs = ({arg.value for arg in node.args if arg.op == "name"} for node in nodes)
    names = {name for pair in pairs if x in pair for name in pair}
    places = np.linspace(samples.extent[0], samples.extent[1], FIELD_SAMPLES.likely_places)
    return {index: places for index, name in enumerate(system.constant_names) if name in names}


class _WithProfilePrior(Objective):
    """The likelihood of the `data` times a wide normal prior on the `profiles`, from the unknown `first` on."""

    def __init__(self, data: MaximumLikelihood, first: int, profiles: Sequence[InitialProfile]) -> None:
        self._data, self.count = data, data.count
        self._centre = np.concatenate([each.guess for each in profiles])
        self._width = np.concatenate([np.full(len(each.guess), each.width) for each in profiles])
        self._places = first + np.arange(len(self._centre))

    def evaluate(self, p: np.ndarray, units: np.ndarray, rtol: float) -> Misfit:
        misfit, places = self._data.evaluate(p, units, rtol), self._places
        residuals, jacobian = (p[places] - self._centre) / self._width, np.zeros((len(places), len(p)))
        jacobian[np.arange(len(places)), places] = units[places] / self._width
        penalty = float(residuals @ residuals)
        return replace(
            misfit,
            deviance=misfit.deviance + penalty,
            residuals=np.concatenate([misfit.residuals, residuals]),
            jacobian=np.concatenate([misfit.jacobian, jacobian]),
            penalty=misfit.penalty + penalty,
        )
