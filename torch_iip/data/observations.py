"""Measurements in the one form that the rest of the package reads."""

from dataclasses import dataclass

import numpy as np

from ..models.space import Axis


@dataclass(frozen=True)
class Run:
    """One experiment.

    Attributes:
        t: (T,) float64 times, finite and in order. A repeated time holds replicates.
        values: (T, columns) float64 samples, NaN where one is missing.
    """

    t: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Observations:
    """Runs that share their columns.

    Attributes:
        runs: at least one.
        names: a distinct Python identifier for each column, as equations refer to it.
        labels: each column's header as the user wrote it, for display.
        time_label: the same for the time axis.
        notes: what the reader decided or left out, for the user to check.
        axes: for fields, the grid in space. A run's values are then (T, ..., fields).
    """

    runs: tuple[Run, ...]
    names: tuple[str, ...]
    labels: tuple[str, ...]
    time_label: str = "t"
    notes: tuple[str, ...] = ()
    axes: tuple[Axis, ...] = ()
