"""What a solution predicts for each sample, and how noisy the model says that sample is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..formulas.expression import ONE, Expr, in_run, symbol
from ..formulas.readings import Readings
from .samples import Samples


@dataclass(frozen=True)
class Prediction:
    """A solution at the P `unknowns`, whose slopes are per `units` of those.

    Attributes:
        u: (K, U) at the knots.
        predicted: (n, 1 + P) each entry's prediction, and then its slopes.
        stated: the same for its stated noise, which is 1 if it has none. It has no slopes if no noise does.
    """

    unknowns: np.ndarray
    units: np.ndarray
    u: np.ndarray
    predicted: np.ndarray
    stated: np.ndarray


class Observables:
    """Reads the `entries` of `samples`, which are all but the conditions that open a run."""

    def __init__(self, samples: Samples) -> None:
        self.samples, system = samples, samples.system
        self.entries = np.flatnonzero(~samples.opens)
        knot, observable = samples.knot[self.entries], samples.observable[self.entries]
        runs, firsts = samples.run[knot], np.flatnonzero(samples.gaps == 0)
        self._rows = [slice(*np.searchsorted(runs, [run, run + 1])) for run in range(len(firsts))]
        self._at, self._columns = knot - firsts[runs], 1 + np.arange(len(system.constants))
        inputs = samples.inputs(samples.knots, samples.run)[knot]
        self._givens = np.column_stack([samples.knots[knot], inputs, noise_values(samples)[self.entries]])

        def readings(formulas: Sequence[Expr]) -> tuple[Readings, np.ndarray, list[Expr]]:
            pairs = list(zip(observable.tolist(), runs.tolist(), strict=True))
            own = {pair: in_run(formulas[pair[0]], pair[1]) for pair in set(pairs)}
            distinct = {formula: i for i, formula in enumerate(dict.fromkeys(own[pair] for pair in sorted(own)))}
            givens = ("t", *system.inputs, *system.noise_columns)
            which = np.array([distinct[own[pair]] for pair in pairs], np.int64)
            return Readings([*distinct], system.states, system.constant_names, givens), which, [*distinct]

        misses = [symbol(condition.state) - condition.value for condition in system.conditions]
        sds = {spread.output: spread.sd for spread in system.stated_noise}
        self._predicted = readings([*(formula for _, formula in system.outputs), *misses])
        self._stated = readings([*(sds.get(name, ONE) for name in system.output_names), *[ONE] * len(misses)])
        unknowns = {*system.states, *system.constant_names}
        self._noise_moves = any(unknowns.intersection(formula.names) for formula in self._stated[2])
        self._fixed_noise: np.ndarray | None = None

    def read(
        self, solutions: Sequence[tuple[np.ndarray, np.ndarray]], unknowns: np.ndarray, units: np.ndarray
    ) -> Prediction:
        """From each run's solution (T, U, W), with the place among 1 + P of each of its columns."""
        p, seeds = unknowns[: len(self._columns)], units[: len(self._columns)]

        def filled(readings: Readings, which: np.ndarray, _: object) -> np.ndarray:
            out = np.zeros((len(which), 1 + len(unknowns)))
            for (y, targets), rows in zip(solutions, self._rows, strict=True):
                readings.fill(
                    out[rows], which[rows], self._at[rows], self._givens[rows], y, p, seeds, self._columns, targets
                )
            return out

        if not self._noise_moves and self._fixed_noise is None:
            self._fixed_noise = filled(*self._stated)[:, :1]
        stated = filled(*self._stated) if self._fixed_noise is None else self._fixed_noise
        return Prediction(
            unknowns, units, np.concatenate([y[..., 0] for y, _ in solutions]), filled(*self._predicted), stated
        )


def noise_values(samples: Samples) -> np.ndarray:
    """(n, noise columns) those in the row of each entry."""
    observations = samples.observations
    columns = observations.columns(samples.system.noise_columns)
    return np.concatenate([run.values[:, columns] for run in observations.runs])[samples.row]


def check_noise(samples: Samples) -> None:
    """Refuse samples that their stated noise cannot describe."""
    system, value = samples.system, samples.value

    def refuse(wrong: np.ndarray, problem: str) -> None:
        for i in np.flatnonzero(wrong)[:1]:
            place = f"'{system.output_names[samples.observable[i]]}' at t = {samples.knots[samples.knot[i]]:g}"
            run = samples.observations.run_labels[samples.run[samples.knot[i]]]
            raise InputError(f"The value {value[i]:g} of {place}{f' in run {run}' * bool(samples.run[-1])} {problem}")

    counted = samples.stated(lambda spread: spread.family == "counts")
    refuse(counted & ((value < 0) | (value % 1 != 0)), "is no count. Give whole numbers, or choose another noise.")
    refuse(
        counted & (samples.side != 0),
        "is censored, which counts cannot be. Mark it as missing, or choose another noise.",
    )
    refuse(
        samples.stated(lambda spread: spread.logarithmic) & (value <= 0), "has no logarithm. Correct it, or remove it."
    )
    for name, column in zip(system.noise_columns, noise_values(samples).T, strict=True):
        needs = samples.stated(lambda spread, name=name: name in spread.sd.names)  # type: ignore[misc]
        refuse(needs & np.isnan(column), f"has no '{name}' in its row. Fill that in, or remove the value.")
        alone = samples.stated(lambda spread, name=name: spread.sd == symbol(name))  # type: ignore[misc]
        refuse(
            alone & (column <= 0), f"has a noise '{name}' that is not above zero. Correct it, or add a constant to it."
        )
