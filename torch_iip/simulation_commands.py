"""What the commands `simulate` and `predict` do. Each writes CSV on standard output."""

import csv
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from .commands import equation_text
from .discovery import load
from .dynamics.simulation import simulate_given
from .errors import InputError
from .given_model import GivenModel
from .integrate.solver import SimulationError
from .results.design import Design
from .results.field_designs import read_like
from .results.result import Result
from .results.written_field_result import WrittenFieldResult

_MAX_ROWS = 1_000_000  # about what a spreadsheet holds
_READER_OPTIONS = ("time", "encoding", "decimal", "sheet")
# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_SIGNS = ("=", "+", "-", "@")


def predict(options: Namespace) -> None:
    reading = {name: getattr(options, name) for name in _READER_OPTIONS}
    if os.path.isdir(options.model):  # noqa: PTH112 (too long a name is no error)
        frame = _predicted_by_result(options, reading)
    elif options.band is not None or options.run is not None:
        raise InputError("A model that was not fitted has no band or runs. Leave out --band and --run.")
    else:
        design, text = Design.read(options.table, **reading), equation_text(options.model)
        frame = GivenModel.of(text, design, options.interpolation or "smooth").table(_first_values(options.u0))
    frame.rename(columns=_inert).map(_inert).to_csv(sys.stdout, index=False, lineterminator="\n")


def _predicted_by_result(options: Namespace, reading: dict[str, str | None]) -> pd.DataFrame:
    if options.interpolation is not None:
        raise InputError("A result interpolates its inputs as its fit did. Leave out --interpolation.")
    result = _loaded(options.model)
    if options.run is not None:
        result = result.of_run(options.run)
    if result.path.system.domain:
        design = read_like(options.table, result.path.observations, **reading)
    else:
        design = Design.read(options.table, result.path.observations, **reading).observations
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        frame = result.predict(design, _band_levels(options.band), u0=_first_values(options.u0))
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)
    return frame


def _first_values(assignments: list[str] | None) -> dict[str, float]:
    try:
        return {name: float(value) for name, value in (each.split("=") for each in assignments or ())}
    except ValueError:
        raise InputError("--u0 takes names with their values, as in --u0 x=1 v=0.") from None


def _band_levels(level: float | None) -> list[float] | None:
    if level is None:
        return None
    if not 0 < level < 1:
        raise InputError(f"--band is {level}. Give a level between 0 and 1, such as 0.95.")
    return [0.5 - level / 2, 0.5 + level / 2]


def _inert(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_SIGNS) else cell


def simulate(options: Namespace) -> None:
    if not 2 <= options.samples <= _MAX_ROWS or not np.isfinite([options.start or 0, options.until or 0]).all():
        raise InputError(f"--samples must be from 2 to {_MAX_ROWS:,}, and --start and --until finite.")
    if (options.folder is None) == (options.equations is None):
        raise InputError("Give the folder of a finished run, or a model with all its parameters as --equations.")
    if options.equations is not None:
        _simulate_given(options, equation_text(options.equations) or "")
    else:
        _simulate_result(options)


def _simulate_result(options: Namespace) -> None:
    result = _loaded(options.folder)
    if isinstance(result, WrittenFieldResult):
        _simulate_written_field(result if options.run is None else result.of_run(options.run), options)
        return
    system, labels = result.model.system, result.path.observations.run_labels
    if system.space:
        raise InputError("A field does not fit a table. Forecast it in Python, with iip.load(folder).simulate(u0, t).")
    result = result if options.run is None else result.of_run(options.run)
    fitted = result.curves[0 if options.run is None else labels.index(options.run)]
    start = fitted.t[0] if options.start is None else options.start
    until = fitted.t[-1] if options.until is None else options.until
    levels = _band_levels(options.band)
    if options.u0 is None and start != fitted.t[0]:
        raise InputError(f"The fitted first state belongs to t = {fitted.t[0]:g}. With --start, give --u0 too.")
    t, u0 = np.linspace(start, until, options.samples), options.u0
    if u0 is None and not system.preequilibration:
        u0 = fitted.states[0]
    inputs = None
    if options.inputs is not None:
        design = Design.read(options.inputs, result.path.observations).matched(system)
        inputs = design.forcing(system, 0, result.path.interpolation)
    header = ["t", *result.states]
    with _table_so_far(header):
        columns = [t, result.simulate(u0, t, inputs=inputs)]
    if levels:
        columns += list(result.simulate(u0, t, inputs=inputs, quantiles=levels))
        header += [f"{state}_{edge}" for edge in ("low", "high") for state in result.states]
    _write_table(header, columns)


def _simulate_written_field(result: WrittenFieldResult, options: Namespace) -> None:
    """A row for each time and each of the measured places."""
    if options.u0 is not None or options.inputs is not None:
        raise InputError("A field is simulated from its fitted start. For other inputs, use torch-iip predict.")
    (_, fitted), (coordinate, x) = result.grid.items()
    start = fitted[0] if options.start is None else options.start
    until = fitted[-1] if options.until is None else options.until
    t, header = np.linspace(start, until, options.samples), ["t", coordinate, *result.states]
    fields = [result.simulate(None, t)]
    if levels := _band_levels(options.band):
        fields += list(result.simulate(None, t, quantiles=levels))
        header += [f"{state}_{edge}" for edge in ("low", "high") for state in result.states]
    rows = len(t) * len(x)
    _write_table(header, [np.repeat(t, len(x)), np.tile(x, len(t)), *(each.reshape(rows, -1) for each in fields)])


def _simulate_given(options: Namespace, model: str) -> None:
    if options.band is not None or options.run is not None or options.until is None:
        raise InputError(
            "A model that was not fitted has no last time, band or runs. Give --until, and neither --band nor --run."
        )
    given = GivenModel.of(model, Design.read(options.inputs or [0.0]), options.interpolation)
    system = given.system
    start = min((c.time for c in system.conditions), default=0.0) if options.start is None else options.start
    t, header = np.linspace(start, options.until, options.samples), ["t", *system.states]
    forcing = given.design.forcing(system, 0, given.interpolation)
    with _table_so_far(header):
        u, outputs = simulate_given(system, options.u0, t, forcing, given.empty)
    _write_table([*header, *outputs], [t, u, *outputs.values()])


@contextmanager
def _table_so_far(header: list[str]) -> Iterator[None]:
    try:
        yield
    except SimulationError as error:
        _write_table(header, [error.t, error.u])
        raise


def _write_table(header: list[str], columns: list[np.ndarray]) -> None:
    # The header holds identifiers only, so no spreadsheet takes a cell for a formula.
    csv.writer(sys.stdout, lineterminator="\n").writerows([header, *np.column_stack(columns).tolist()])


def _loaded(folder: Path) -> Result:
    result = load(folder)
    if not isinstance(result, Result):
        raise InputError(f"{folder} holds an inversion, which has no equations to run. Its m is in m.npy there.")
    return result
