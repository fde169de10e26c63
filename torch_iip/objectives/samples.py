"""The observations, laid out for one system as a flat list of entries, with what can be read off them directly."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..data.observations import Observations
from ..errors import InputError
from ..formulas.expression import number
from ..formulas.switches import softened
from ..formulas.tape import Program
from ..integrate.forcing import distinct_samples
from ..integrate.timeline import beyond_instant_jumps, instant, knot_times
from ..models.parts import StatedNoise
from ..models.system import HIDDEN, System
from ..noise.correlation import SerialOrder
from .gross_errors import gross_errors
from .options import SERIES

# One output's distinct times and values, run by run.
Series = list[tuple[np.ndarray, np.ndarray]]


def swings(values: np.ndarray) -> int:
    """How often values (T,) cross from well below their mean to well above, or back."""
    centred = values - values.mean()
    return int(np.count_nonzero(np.diff(np.sign(centred)[np.abs(centred) > SERIES.swing * centred.std()])))


def variogram_range(outputs: Sequence[Series], spreads: np.ndarray) -> float | None:
    """The lag over which the outputs change by their `spreads`, as a geometric mean; None if none ever does."""
    ranges = []
    for series, spread in zip(outputs, spreads, strict=True):
        for lag in np.unique(np.geomspace(1, max(len(t) for t, _ in series), 40).astype(int)):
            changes = np.concatenate([values[lag:] - values[:-lag] for _, values in series])
            if len(changes) and np.mean(changes**2) > spread**2:
                ranges.append(np.concatenate([t[lag:] - t[:-lag] for t, _ in series]).mean())
                break
    return float(np.exp(np.log(ranges).mean())) if ranges else None


class Samples:
    """Every measured value and every fixed condition, as n entries in order of run and time.

    Attributes:
        knots: (K,) the distinct times of each run, one run after another.
        run: (K,) the run of each knot.
        row_knots: (T,) the knot of each row of the observations.
        knot, observable, value: (n,) where each entry stands, which of `system.observables` it is compared with, and
            its value.
        measured: (n,) False for the conditions.
        row: (n,) the row in the observations of each measured entry.
        side: (n,) -1 or +1 where the value is only a limit, below or above which the truth lies; otherwise 0.
        counts: (V,) how many values each output has that are more than a limit.
        is_gross: (n,) whether each entry is a gross error. What is read off the data here leaves those out.
        series: for each output and run, its distinct times and values.
        hidden: (U,) whether no output measures each state directly.
        source: (U,) for a state that is not hidden, the output that does.
    """

    def __init__(self, system: System, observations: Observations, interpolation: str) -> None:
        self.system, self.observations, self.interpolation = system, observations, interpolation
        observations.refuse_censored((*system.inputs, *system.dose_columns, *system.noise_columns), "An input")
        self.forcings = [observations.forcing(system, run, interpolation) for run in range(len(observations.runs))]
        self._check_inputs()
        outputs = observations.columns(system.output_names)
        fixed_times = np.array([condition.time for condition in system.conditions])
        fixed, zeros = np.arange(len(fixed_times)), np.zeros(len(fixed_times), np.int64)
        knots, row_knots, entries, first_knot, first_row = [], [], [], 0, 0
        for index, run in enumerate(observations.runs):
            row_times, breaks = knot_times(system, index, run.t, self.forcings[index].doses)
            times = np.unique(np.concatenate([row_times, fixed_times, breaks]))
            at = first_knot + np.searchsorted(times, row_times)
            rows, columns = np.nonzero(~np.isnan(run.values[:, outputs]))
            sides = np.zeros_like(rows) if run.censored is None else run.censored[:, outputs][rows, columns]
            entries.append((at[rows], columns, run.values[:, outputs][rows, columns], first_row + rows, sides))
            # A condition has no row. At its knot it sorts before the first.
            fixed_at = first_knot + np.searchsorted(times, fixed_times)
            entries.append((fixed_at, len(outputs) + fixed, zeros.astype(float), zeros - 1, zeros))
            knots.append(times)
            row_knots.append(at)
            first_knot, first_row = first_knot + len(times), first_row + len(run.t)
        self.knots, self.row_knots = np.concatenate(knots), np.concatenate(row_knots)
        self.run = np.repeat(np.arange(len(knots)), list(map(len, knots)))
        knot, observable, value, row, side = map(np.concatenate, zip(*entries, strict=True))
        order = np.lexsort((row, knot))
        self.knot, self.observable, self.value = knot[order], observable[order], value[order]
        self.row, self.side = row[order], side[order]
        self.measured = self.observable < len(outputs)
        self.counts = np.bincount(self.observable[self.measured & (self.side == 0)], minlength=len(outputs)).clip(1)
        self.is_gross = np.zeros(len(self.value), bool)
        self.series = [self._screened_series(output, column) for output, column in enumerate(outputs)]
        self.source = np.array(system.sources)
        self.hidden = self.source == HIDDEN

    def of_system(self, system: System) -> "Samples":
        """The same observations, laid out for another system."""
        return Samples(system, self.observations, self.interpolation)

    def _screened_series(self, output: int, column: int) -> Series:
        """That of an output, from this column of the observations. Its gross errors are marked and left out."""
        series, gross_rows = [], []
        for run, first_row in zip(self.observations.runs, self.observations.first_rows, strict=False):
            rows = np.flatnonzero(~np.isnan(run.values[:, column]))
            t, values = run.t[rows], run.values[rows, column]
            is_gross = gross_errors(t, values, may_jump=bool(self.system.jumps))
            series.append(distinct_samples(t[~is_gross], values[~is_gross]))
            gross_rows.append(first_row + rows[is_gross])
        self.is_gross |= (self.observable == output) & np.isin(self.row, np.concatenate(gross_rows))
        return series

    def _check_inputs(self) -> None:
        inputs = dict(zip(self.system.inputs, self.observations.columns(self.system.inputs), strict=True))
        for position, run in enumerate(self.observations.runs, 1):
            for name, column in inputs.items():
                if np.isnan(run.values[:, column]).all():
                    raise InputError(f"The input '{name}' has no value in run {position}. Give it at least one.")

    @cached_property
    def measured_states(self) -> dict[int, int]:
        """{state: output} for each state that an output measures directly."""
        return {state: int(self.source[state]) for state in np.flatnonzero(~self.hidden).tolist()}

    @cached_property
    def has_plain_likelihood(self) -> bool:
        """Whether the smoother's cost is the likelihood itself. Otherwise it is only close enough to search with."""
        system = self.system
        has_steady_state = system.preequilibration is not None or system.steady_from < np.inf
        has_priors = any(constant.prior for constant in system.constants)
        return not (has_steady_state or has_priors or system.stated_noise or self.side.any())

    @cached_property
    def needs_shooting(self) -> str | None:
        """What the runs have that neither collocation nor multiple shooting can follow, in words; or None."""
        return beyond_instant_jumps(self.system, self.forcings)

    @cached_property
    def suits_smoother(self) -> bool:
        """Whether the smoother can take over from single shooting with no change to the problem."""
        return self.has_plain_likelihood and not self.needs_shooting

    @cached_property
    def unbiased(self) -> np.ndarray:
        """(n,) the values that can show a pattern. Near a censored one, only those with a lucky error were seen."""
        near = np.zeros(len(self.side), bool)
        for output in np.unique(self.observable[self.side != 0]):
            rows = self.observable == output
            near[rows] = maximum_filter1d(self.side[rows] != 0, 2 * SERIES.near_a_limit + 1)
        return self.measured & ~near

    @cached_property
    def serial_order(self) -> SerialOrder:
        """That of the `unbiased` values."""
        rows = np.flatnonzero(self.unbiased)
        rows = rows[np.argsort(self.observable[rows], kind="stable")]
        column, knot = self.observable[rows], self.knot[rows]
        follows = (np.diff(column) == 0) & (np.diff(self.run[knot]) == 0)
        gaps = np.where(follows, np.diff(self.knots[knot]), np.inf)
        steps = gaps[follows & (gaps > 0)]
        return SerialOrder(rows, column, gaps, float(np.median(steps)) if len(steps) else self.step, self.span)

    def has_stated_noise(self, test: Callable[[StatedNoise], object] = bool) -> np.ndarray:
        """(n,) whether each entry has its noise stated, and in a way that passes `test`."""
        outputs = [self.system.output_names.index(noise.output) for noise in self.system.stated_noise if test(noise)]
        return np.isin(self.observable, outputs)

    @cached_property
    def rates(self) -> Program:
        """The system's, but that a switch which a parameter moves lasts about a step, so that a grid can feel it."""
        system = self.system
        known = tuple(softened(rate, {"t": number(self.step / 4)}, set(system.constant_names)) for rate in system.known)
        return system.rates if known == system.known else replace(system, known=known).rates

    @cached_property
    def lasts(self) -> np.ndarray:
        """(K,) whether the interval that ends at each knot is longer than the instant that a jump takes."""
        return self.gaps > (4 * instant(self.knots) if self.system.jumps else 0)

    @cached_property
    def count(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def gaps(self) -> np.ndarray:
        """(K,) the time since the previous knot, zero where a run starts."""
        return np.diff(self.knots, prepend=0.0) * (np.diff(self.run, prepend=-1) == 0)

    @cached_property
    def observed_states(self) -> np.ndarray | None:
        """(V,) the state that each observable is, if they are all just states, which need no formulas."""
        system = self.system
        if system.conditions or any(f.op != "name" or f.value not in system.states for _, f in system.outputs):
            return None
        return np.array([system.states.index(formula.value) for _, formula in system.outputs])

    @cached_property
    def opens(self) -> np.ndarray:
        """(n,) whether each entry is an initial condition of its run."""
        return ~self.measured & (self.gaps[self.knot] == 0)

    @cached_property
    def signed(self) -> np.ndarray:
        """(U,) whether each state goes below zero by more than noise would take it; if hidden, whether any does."""
        below = np.array([column.min() < -SERIES.signed_share * np.abs(column).max() for column in self.columns])
        return np.where(self.hidden, below.any(), below[self.source])

    @cached_property
    def oscillates(self) -> bool:
        """Whether some output swings several times within one run."""
        most = max(swings(values) for series in self.series for _, values in series if len(values))
        return most > SERIES.fewest_swings

    @cached_property
    def step(self) -> float:
        """The mean time between knots."""
        return float(self.gaps.sum() / max(np.count_nonzero(self.lasts), 1))

    @cached_property
    def local_step(self) -> np.ndarray:
        """(K,) the usual time between knots near each one. People sample faster where more happens."""
        logarithms = uniform_filter1d(np.log(np.where(self.lasts, self.gaps, 1.0)), SERIES.step_window)
        return np.exp(logarithms / np.maximum(uniform_filter1d(self.lasts.astype(float), SERIES.step_window), 1e-3))

    @cached_property
    def span(self) -> float:
        """The length of the longest run."""
        return float(np.bincount(self.run, self.gaps).max())

    @cached_property
    def spread(self) -> np.ndarray:
        """(V,) the standard deviation of each output; for a constant one, its size, or else 1."""
        return np.array([column.std() if np.ptp(column) > 0 else abs(column[0]) or 1.0 for column in self.columns])

    @cached_property
    def levels(self) -> np.ndarray:
        """(V, K) the size of each output over the interval that ends at each knot."""
        sizes = np.array([self.at_knots([(t, np.abs(values)) for t, values in series]) for series in self.series])
        return (sizes + np.where(self.gaps > 0, np.roll(sizes, 1, axis=1), sizes)) / 2

    @cached_property
    def time_scale(self) -> float:
        """How long the outputs take to change by about their spread: where their variogram reaches half its sill."""
        return variogram_range(self.series, self.spread) or self.span

    @cached_property
    def columns(self) -> list[np.ndarray]:
        """The values of each output, but for gross errors."""
        return [self.value[(self.observable == output) & ~self.is_gross] for output in range(len(self.counts))]

    @cached_property
    def mended(self) -> np.ndarray:
        """(n,) `value`, with each gross error replaced by what its neighbours suggest."""
        mended = self.value.copy()
        for output in np.unique(self.observable[self.is_gross]):
            rows = self.is_gross & (self.observable == output)
            mended[rows] = self.at_knots(self.series[output])[self.knot[rows]]
        return mended

    def at_knots(self, series: Series) -> np.ndarray:
        """(K,) one output's values, joined by straight lines; their mean in a run that has none."""
        pieces, mean = [], np.concatenate([values for _, values in series]).mean()
        for run, (t, values) in enumerate(series):
            knots = self.knots[self.run == run]
            pieces.append(np.interp(knots, t, values) if len(t) else np.full(len(knots), mean))
        return np.concatenate(pieces)

    def inputs(self, t: np.ndarray, run: np.ndarray, from_left: bool = False) -> np.ndarray:
        """(N, inputs) at times `t` (N,) of the runs `run` (N,)."""
        values = np.empty((len(t), len(self.system.inputs)))
        if self.system.inputs:
            for index, forcing in enumerate(self.forcings):
                values[run == index] = forcing(t[run == index], from_left)
        return values
