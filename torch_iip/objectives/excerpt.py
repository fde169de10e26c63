"""A short stand-in for a long record, on which many starts can be afforded."""

import math
from dataclasses import replace

import numpy as np

from ..data.observations import Run
from .options import SERIES
from .samples import Samples


def excerpt(samples: Samples) -> Samples:
    """Each run averaged over blocks of rows, as far as its pace allows, and then cut short. Itself if it is short."""
    observations, system = samples.observations, samples.system
    rows = max(SERIES.excerpt_rows // len(observations.runs), SERIES.excerpt_rows_a_run)
    # A mean of rows is no dose, no count and no limit.
    if max(len(run.t) for run in observations.runs) < 2 * rows or system.jumps or not samples.has_plain_likelihood:
        return samples
    longest_block = max(int(samples.time_scale / samples.step / SERIES.excerpt_rows_a_time_scale), 1)
    columns = observations.columns((*system.output_names, *system.inputs))
    runs = (_averaged(run, min(math.ceil(len(run.t) / rows), longest_block)) for run in observations.runs)
    last_condition = max((condition.time for condition in system.conditions), default=-math.inf)
    shorter = tuple(_beginning(run, rows, columns, last_condition) for run in runs)
    return Samples(system, replace(observations, runs=shorter), samples.interpolation)


def _averaged(run: Run, block: int) -> Run:
    """The first row stays as it is, so that the first state means the same."""
    firsts, present = np.append(0, np.arange(1, len(run.t), block)), ~np.isnan(run.values)
    counts = np.add.reduceat(present.astype(float), firsts)
    means = np.add.reduceat(np.where(present, run.values, 0.0), firsts) / np.where(counts, counts, np.nan)
    return Run(run.t[0] + np.add.reduceat(run.t - run.t[0], firsts) / np.diff(firsts, append=len(run.t)), means)


def _beginning(run: Run, rows: int, columns: list[int], last_condition: float) -> Run:
    values = run.values[:, columns]
    covered = np.fmax.accumulate(values) - np.fmin.accumulate(values)
    enough = ((covered >= SERIES.excerpt_coverage * covered[-1]) | np.isnan(covered[-1])).all(1) & (
        run.t >= last_condition
    )
    stop = max(rows, int(enough.argmax()) + rows // 2) if enough.any() else len(run.t)
    return Run(run.t[:stop], run.values[:stop])
