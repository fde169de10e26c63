"""The observations, laid out for one system as a flat list of measurements."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..data.observations import Observations
from ..errors import InputError
from ..formulas.expression import RUN, Expr, in_run, number
from ..formulas.switches import softened, switching_times
from ..formulas.tape import Program
from ..integrate.forcing import distinct_samples
from ..integrate.timeline import dosed
from ..models.parts import StatedNoise
from ..models.system import System

_NEAR_A_LIMIT = 3
# One output's distinct times and values, run by run.
Series = list[tuple[np.ndarray, np.ndarray]]


def swings(values: np.ndarray) -> int:
    """How often values (T,) cross from well below their mean to well above, or back."""
    centred = values - values.mean()
    return int(np.count_nonzero(np.diff(np.sign(centred)[np.abs(centred) > 0.3 * centred.std()])))


def _instant(t: np.ndarray) -> float:
    return max(1e-9 * np.ptp(t), 16 * float(np.spacing(np.abs(t).max())))


def _timeline(system: System, observations: Observations, index: int) -> tuple[np.ndarray, np.ndarray]:
    """When each row of a run counts, and the other times that need a knot.

    A jump comes just after its time, so a row that follows a dose at the same time counts an instant later.
    """
    run = observations.runs[index]
    t, instant, doses = run.t, _instant(run.t), np.nan_to_num(run.values[:, observations.columns(system.dose_columns)])
    dosing = [row for row in np.flatnonzero(doses.any(1)) if dosed(system, doses[row], index)]
    later = np.zeros(len(t), bool)
    for row in dosing:
        later[row + 1 : np.searchsorted(t, t[row], "right")] = True

    def known(times: Iterable[Expr]) -> np.ndarray:
        return np.array([time.value for each in times if (time := in_run(each, index)).op == "number"])

    jumps, switches = (
        known(time for jump in system.jumps for time in jump.times),
        known(switching_times(system.known, {RUN})),
    )
    jumps = np.append(jumps[jumps < t[-1]], t[dosing])
    switches = switches[(switches > t[0]) & (switches < t[-1])]
    apart = np.abs(switches[:, None] - t).min(1) > instant
    return t + instant * later, np.concatenate([jumps, jumps + instant, switches[apart]])


class Samples:
    """Every measured value and every fixed condition, in order of run and time.

    Attributes:
        knots: (K,) the distinct times of each run, one run after another.
        run: (K,) the run of each knot.
        row_knots: (T,) the knot of each row of the observations.
        knot, gauge, value, row: (n,) where each entry stands, which of `system.observables` it is compared with, its
            value, and its row in the observations (-1 for a condition).
        side: (n,) -1 or +1 where the value is only a limit, below or above which the truth lies.
        measured: (n,) False for the conditions.
        counts: (V,) how many values each output has that are more than a limit.
        series: for each output and run, its distinct times and values.
        source: (U,) the output that measures each state directly, or -1 for a hidden state.
    """

    def __init__(self, system: System, observations: Observations, interpolation: str) -> None:
        self.system, self.observations = system, observations
        outputs, inputs = observations.columns(system.output_names), observations.columns(system.inputs)
        observations.refuse_censored((*system.inputs, *system.dose_columns, *system.noise_columns), "An input")
        self.forcings = [observations.forcing(system, run, interpolation) for run in range(len(observations.runs))]
        fixed_times = np.array([condition.time for condition in system.conditions])
        knots, row_knots, entries, first_knot, first_row = [], [], [], 0, 0
        for index, run in enumerate(observations.runs):
            row_times, breaks = _timeline(system, observations, index)
            times = np.unique(np.concatenate([row_times, fixed_times, breaks]))
            at = first_knot + np.searchsorted(times, row_times)
            rows, observables = np.nonzero(~np.isnan(run.values[:, outputs]))
            sides = 0 * rows if run.censored is None else run.censored[:, outputs][rows, observables]
            entries.append((at[rows], observables, run.values[:, outputs][rows, observables], first_row + rows, sides))
            fixed = np.arange(len(fixed_times))
            fixed_at = first_knot + np.searchsorted(times, fixed_times)
            entries.append((fixed_at, len(outputs) + fixed, np.zeros(len(fixed)), np.full(len(fixed), -1), 0 * fixed))
            knots.append(times)
            row_knots.append(at)
            first_knot, first_row = first_knot + len(times), first_row + len(run.t)
            for name, column in zip(system.inputs, inputs, strict=True):
                if np.isnan(run.values[:, column]).all():
                    raise InputError(f"The input '{name}' has no value in run {len(knots)}. Give it at least one.")
        self.knots, self.row_knots = np.concatenate(knots), np.concatenate(row_knots)
        self.run = np.repeat(np.arange(len(knots)), list(map(len, knots)))
        knot, observable, value, row, side = map(np.concatenate, zip(*entries, strict=True))
        order = np.lexsort((row, knot))
        self.knot, self.observable, self.value, self.row, self.side = (
            x[order] for x in (knot, observable, value, row, side)
        )
        self.measured = self.row >= 0
        self.counts = np.bincount(self.observable[self.measured & (self.side == 0)], minlength=len(outputs)).clip(1)
        self.series = [[distinct_samples(run.t, run.values[:, c]) for run in observations.runs] for c in outputs]
        self.source = np.array(system.sources)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the smoother's cost is the likelihood itself. Otherwise it is only close enough to search with."""
        system = self.system
        special = (
            system.preequilibration
            or system.stated_noise
            or system.steady_from < np.inf
            or any(c.prior for c in system.constants)
        )
        return not (special or self.side.any())

    @cached_property
    def unbiased(self) -> np.ndarray:
        """(n,) the values that can show a pattern. Near a censored one, only those with a lucky error were seen."""
        near = np.zeros(len(self.side), bool)
        for output in np.unique(self.observable[self.side != 0]):
            rows = self.observable == output
            near[rows] = maximum_filter1d(self.side[rows] != 0, 2 * _NEAR_A_LIMIT + 1)
        return self.measured & ~near

    def stated(self, test: Callable[[StatedNoise], object] = bool) -> np.ndarray:
        """(n,) whether each entry has its noise stated, and in a way that passes `test`."""
        outputs = [self.system.output_names.index(s.output) for s in self.system.stated_noise if test(s)]
        return np.isin(self.observable, outputs)

    @cached_property
    def rates(self) -> Program:
        """The system's, but that a switch which a constant moves lasts about a step, so that a grid can feel it."""
        system = self.system
        known = tuple(softened(rate, {"t": number(self.step / 4)}, set(system.constant_names)) for rate in system.known)
        return system.rates if known == system.known else replace(system, known=known).rates

    @cached_property
    def lasts(self) -> np.ndarray:
        """(K,) whether the stretch that ends at each knot is longer than the instant that a jump takes."""
        return self.gaps > (4 * _instant(self.knots) if self.system.jumps else 0)

    @cached_property
    def count(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def gaps(self) -> np.ndarray:
        """(K,) the time since the previous knot, zero where a run starts."""
        return np.diff(self.knots, prepend=0.0) * (np.diff(self.run, prepend=-1) == 0)

    @cached_property
    def observed_states(self) -> np.ndarray | None:
        """(V,) the state that each gauge is, if they are all just states, which need no formulas."""
        system = self.system
        if system.conditions or any(f.op != "name" or f.value not in system.states for _, f in system.outputs):
            return None
        return np.array([system.states.index(formula.value) for _, formula in system.outputs])

    @cached_property
    def opens(self) -> np.ndarray:
        """(n,) whether each entry is a condition at the start of its run."""
        return ~self.measured & (self.gaps[self.knot] == 0)

    @cached_property
    def signed(self) -> np.ndarray:
        """(U,) whether each state goes below zero by more than noise would take it; if hidden, whether any does."""
        columns = [self.column(v) for v in range(len(self.counts))]
        below = np.array([column.min() < -0.2 * np.abs(column).max() for column in columns])
        return np.where(self.source >= 0, below[self.source], below.any())

    @cached_property
    def swings(self) -> int:
        """The most that any output makes in one run."""
        return max(swings(values) for series in self.series for _, values in series if len(values))

    @cached_property
    def step(self) -> float:
        """The mean time between knots."""
        return float(self.gaps.sum() / max(np.count_nonzero(self.lasts), 1))

    @cached_property
    def pace(self) -> np.ndarray:
        """(K,) the usual time between knots near each one. People sample faster where more happens."""
        real = self.lasts
        logarithms = np.log(np.where(real, self.gaps, 1.0))
        return np.exp(uniform_filter1d(logarithms, 7) / np.maximum(uniform_filter1d(real.astype(float), 7), 1e-3))

    @cached_property
    def span(self) -> float:
        """The length of the longest run."""
        return float(np.bincount(self.run, self.gaps).max())

    @cached_property
    def spread(self) -> np.ndarray:
        """(V,) the standard deviation of each output; for a constant one, its size, or else 1."""
        columns = [self.column(v) for v in range(len(self.counts))]
        return np.array([c.std() if np.ptp(c) > 0 else abs(c[0]) or 1.0 for c in columns])

    @cached_property
    def levels(self) -> np.ndarray:
        """(V, K) the size of each output over the stretch that ends at each knot."""
        sizes = np.array([self.at_knots([(t, np.abs(values)) for t, values in s]) for s in self.series])
        return (sizes + np.where(self.gaps > 0, np.roll(sizes, 1, axis=1), sizes)) / 2

    @cached_property
    def time_scale(self) -> float:
        """How long the outputs take to change by about their spread."""
        times = []
        for series, spread in zip(self.series, self.spread, strict=True):
            for lag in np.unique(np.geomspace(1, max(len(t) for t, _ in series), 40).astype(int)):
                changes = np.concatenate([values[lag:] - values[:-lag] for _, values in series])
                if len(changes) and np.mean(changes**2) > spread**2:
                    times.append(np.concatenate([t[lag:] - t[:-lag] for t, _ in series]).mean())
                    break
        return float(np.exp(np.log(times).mean())) if times else self.span

    def column(self, output: int) -> np.ndarray:
        return self.value[self.observable == output]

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
        for index, forcing in enumerate(self.forcings if self.system.inputs else ()):
            values[run == index] = forcing(t[run == index], from_left)
        return values
