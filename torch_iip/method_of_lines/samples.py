"""The rows of a field's table as a flat list of entries, with what can be read off them directly."""

import math
from functools import cached_property

import numpy as np

from ..data.observations import Observations, Run
from ..errors import InputError
from ..formulas.expression import ONE, RUN, ZERO, Expr, condition_specific, derivative, number, substitute
from ..integrate.forcing import Forcing, distinct_samples
from ..models.domain import MEASURED, BoundaryCondition, Domain
from ..models.system import System
from ..noise.correlation import SerialOrder
from ..objectives.magnitudes import Balance
from ..objectives.options import SERIES
from ..objectives.samples import Samples, Series, swings, variogram_range
from .options import FIELD_SAMPLES


def edge_input(domain: Domain, condition: BoundaryCondition) -> str:
    """The name of the input that holds what was measured on a boundary."""
    return f"{condition.field} at {domain.place(condition.end)}"


def forcing_of(system: System, observations: Observations, run: Run, index: int, interpolation: str) -> Forcing:
    """The inputs of one run, followed by the values measured on each boundary that takes them."""
    assert system.domain is not None
    domain, columns = system.domain, [observations.column(run, name) for name in system.inputs]
    for condition in (each for each in domain.conditions if each.value == MEASURED):
        values = observations.column(run, measuring(system, condition.field))
        columns.append(np.where(is_on(domain, condition, observations.column(run, domain.coordinate)), values, np.nan))
        if np.isnan(columns[-1]).all():
            raise InputError(
                f"{condition.field} = data at {domain.place(condition.end)} needs values of {condition.field} measured "
                "at that place, in every run. Put the boundary at a sensor, or give its value."
            )
    return Forcing(run.t, np.reshape(columns, (-1, len(run.t))).T, interpolation, index)


def measuring(system: System, state: str) -> str:
    """The first column that measures a state directly, or nothing."""
    return next((name for name, formula in system.outputs if formula.op == "name" and formula.value == state), "")


def is_on(domain: Domain, condition: BoundaryCondition, x: np.ndarray) -> np.ndarray:
    end = domain.ends[condition.end]
    return np.isclose(x, end.value, atol=0.0) if end.op == "number" else np.zeros(len(x), bool)


class FieldSamples(Samples):
    """`Samples` each of which has a place. Their `system` is `searched`, written out with the parameters `used`.

    Attributes:
        coefficients: the names that the candidate terms' coefficients have among the parameters of that system.
        x, t: (n,) the place and the time of each entry.
        extent: (2,) that of the measured places.
        starts: (runs,) the time at which each run begins.
        is_fitted: (n,) whether each entry is a measurement that does not itself drive a boundary.
        input_names, drives: the inputs of the discrete system, and their values in each run.
    """

    def __init__(self, searched: System, used: np.ndarray, observations: Observations, interpolation: str) -> None:
        system = searched.written_out(used)
        super().__init__(system, observations, interpolation)
        self.searched, self.used = searched, used
        self.coefficients = system.constant_names[: np.count_nonzero(used < searched.coefficient_count)]
        assert system.domain is not None
        self.domain: Domain = system.domain
        self.x, self.t = observations.by_name()[self.domain.coordinate][self.row], self.knots[self.knot]
        self.extent = np.array([self.x[self.measured].min(), self.x[self.measured].max()])
        self.starts, self.is_fitted = self.knots[self.gaps == 0], self.measured.copy()
        driven = [each for each in self.domain.conditions if each.value == MEASURED]
        self.input_names = (*system.inputs, *(edge_input(self.domain, each) for each in driven))
        self.drives = [
            forcing_of(system, observations, run, i, interpolation) for i, run in enumerate(observations.runs)
        ]
        for each in driven:
            output = system.output_names.index(measuring(system, each.field))
            self.is_fitted &= ~((self.observable == output) & is_on(self.domain, each, self.x))
        if not self.is_fitted.any():
            raise InputError("Every value drives a boundary, so none is left to fit. Add a sensor between them.")
        if system.conditions and self.starts.min() < (start := system.conditions[0].time):
            raise InputError(
                f"The initial condition is at t = {start:g}, and the data begin before it, at {self.starts.min():g}. A "
                "field cannot be solved backward. Move the condition, or leave out the earlier rows."
            )

    def _screened_series(self, output: int, column: int) -> Series:
        """The mean over the places. Neighbouring rows are no neighbours in time, so none is marked as a gross error."""
        return [distinct_samples(run.t, run.values[:, column]) for run in self.observations.runs]

    @cached_property
    def entry_run(self) -> np.ndarray:
        """(n,) the run of each entry."""
        return self.run[self.knot]

    def profile_at(self, name: str, run: int, x: np.ndarray) -> np.ndarray:
        """A column that varies with the place, joined by straight lines."""
        return np.interp(x, *self._profiles[name, run])

    def profile_formula(self, name: str, place: float) -> Expr:
        """Its value at one place, which may differ between the runs."""
        values = (self.profile_at(name, run, np.array([place]))[0] for run in range(len(self.starts)))
        return condition_specific(name, [number(value) for value in values])

    @cached_property
    def _profiles(self) -> dict[tuple[str, int], tuple[np.ndarray, np.ndarray]]:
        column, profiles = self.observations.column, {}
        for index, run in enumerate(self.observations.runs):
            x = column(run, self.domain.coordinate)
            for name in self.domain.profiles:
                profiles[name, index] = distinct_samples(x, np.where(np.isnan(x), np.nan, column(run, name)))
        return profiles

    @property
    def has_plain_noise(self) -> bool:
        return not (self.system.stated_noise or self.side.any())

    @cached_property
    def degenerate_fields(self) -> list[str]:
        """The amounts whose diffusivity vanishes with them, as in a porous medium."""
        system, found = self.system, []
        for field in filter(self.is_amount, system.fields):
            rate = self.domain.expanded(system.known[system.states.index(field)], system.states)
            diffusivity = derivative(rate, self.domain.derivative_name(field, 2))
            when_empty = dict.fromkeys(set(diffusivity.names) - {RUN}, ONE) | {field: ZERO, RUN: ZERO}
            if field in diffusivity.names and substitute(diffusivity, when_empty) == ZERO:
                found.append(field)
        return found

    def is_amount(self, state: str) -> bool:
        """Whether nothing suggests that it goes below zero by more than noise takes it."""
        return not self.signed[self.system.states.index(state)]

    @cached_property
    def balance(self) -> Balance:
        return Balance(self, trusts_starts=False, length=self.length_scale)

    @cached_property
    def sizes(self) -> np.ndarray:
        """(U,) the likely size of each state."""
        return self.balance.state_sizes()

    @cached_property
    def spreads(self) -> np.ndarray:
        """(U,) by how much each state varies: as measured, or else by its likely size."""
        return np.where(self.hidden, self.sizes, self.spread[self.source])

    @cached_property
    def time_scale(self) -> float:
        return variogram_range(self._as_series(self.sensors, self.t), self.spread) or self.span

    @cached_property
    def length_scale(self) -> float:
        """The distance over which the outputs change by about their spread. A half wave is pi times as long."""
        measured = variogram_range(self._as_series(self.snapshots, self.x), self.spread)
        ends = [end.value for end in self.domain.ends if end.op == "number" and math.isfinite(end.value)]
        reach = float(np.ptp([*self.extent, *sorted(ends, key=lambda end: abs(end - self.extent[0]))[:1]]))
        return measured or (reach or 1.0) / 2

    @cached_property
    def oscillates(self) -> bool:
        return max(swings(self.value[rows]) for rows in self.sensors) > SERIES.fewest_swings

    @cached_property
    def sensors(self) -> list[np.ndarray]:
        """The entries of each column, run and place, in order of time. Scattered places are gathered into bands."""
        groups = self._grouped(self.x, self.t)
        if np.median([len(rows) for rows in groups]) >= FIELD_SAMPLES.fewest_in_a_series:
            return groups
        count = max(int(self.measured.sum()) // (FIELD_SAMPLES.values_a_band * len(self.starts)), 1)
        limits = np.quantile(self.x[self.measured], np.arange(1, count) / count)
        return self._grouped(np.searchsorted(limits, self.x), self.t)

    @cached_property
    def snapshots(self) -> list[np.ndarray]:
        """The entries of each column, run and time, in order of place."""
        return self._grouped(self.t, self.x)

    def serial_orders(self, entries: np.ndarray) -> list[SerialOrder]:
        """Those of some of the entries along the time and along the place, where they have neighbours."""
        position, orders = np.full(len(self.value), -1), []
        position[entries] = np.arange(len(entries))
        for groups, along in ((self.sensors, self.t), (self.snapshots, self.x)):
            kept = [rows[(position[rows] >= 0) & (self.side[rows] == 0)] for rows in groups]
            kept = [rows for rows in kept if len(rows)]
            if not kept or np.median([len(np.unique(along[rows])) for rows in kept]) < FIELD_SAMPLES.fewest_in_a_series:
                continue
            rows = np.concatenate(kept)
            gaps = np.concatenate([np.append(np.diff(along[each]), np.inf) for each in kept])[:-1]
            step, span = np.median(gaps[(gaps > 0) & (gaps < np.inf)]), max(np.ptp(along[each]) for each in kept)
            orders.append(SerialOrder(position[rows], self.observable[rows], gaps, float(step), float(span)))
        return orders

    def _grouped(self, key: np.ndarray, along: np.ndarray) -> list[np.ndarray]:
        rows = np.flatnonzero(self.measured)
        keys = np.array([key[rows], self.entry_run[rows], self.observable[rows]])
        order = np.lexsort((along[rows], *keys))
        return np.split(rows[order], 1 + np.flatnonzero(np.diff(keys[:, order]).any(0)))

    def _as_series(self, groups: list[np.ndarray], along: np.ndarray) -> list[Series]:
        series: list[Series] = [[] for _ in self.system.outputs]
        for rows in groups:
            series[self.observable[rows[0]]].append(distinct_samples(along[rows], self.value[rows]))
        return series
