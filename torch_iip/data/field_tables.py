"""A field as rows of time, place and values, in any order and any pattern.

The place may instead belong to a whole table, as it does to one sensor's file, or to each column of a logger's table.
"""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..formulas.parser import suggestion
from ..names import identifiers, stem, unused
from ..paths import user_path
from . import times
from .arrays import as_numbers, finite
from .cells import CellKind
from .files import read_file
from .numbers import read_numbers
from .observations import Observations
from .options import Options
from .roles import Roles, assign_roles, listed_keys
from .runs import Reading, combine, read_runs
from .table import Table, from_frame, listing

_PLACE_NAME = re.compile(r"(?i)(position|pos|place|location|distance|depth|height|radius)(_\w+)?")
# A header, or the place of each table, or that of each column.
Place = str | float | Sequence[float] | Mapping[str, float] | None


class Wanted(NamedTuple):
    """The `words` of a model's text, those of them that are `measurable`, and a likely header of the `place`."""

    words: Collection[str] = ()
    measurable: Collection[str] = ()
    place: str = ""


def reading_options(time: str | None, given: Mapping[str, Any]) -> Options:
    """From the header of the `time`, if there is one, and the other options by name."""
    known = [field.name for field in fields(Options)]
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"There is no option {unknown[0]!r}.{suggestion(unknown[0], known)}")
    options = Options(**given)
    return options if time is None else replace(options, time=time)


def read_field_rows(data: Any, coordinate: str, place: Place, options: Options, wanted: Wanted) -> Observations:
    """Runs whose rows are in order of time, and whose first column is the place, under the name `coordinate`.

    Unless the `options` choose the other columns, they are those that the model names. If none of them is measurable,
    every column of numbers is kept.
    """
    if options.variable is not None or options.value is not None or options.step is not None:
        raise InputError("A field's table has a row for each time and place. Leave out `variable`, `value` and `step`.")
    items = list(data) if isinstance(data, list | tuple) else [data]
    tables = [_table(item, index, len(items), options) for index, item in enumerate(items)]
    if isinstance(place, Mapping):
        tables, place = [_of_sensor_columns(table, coordinate, place) for table in tables], coordinate
    elif place is not None and not isinstance(place, str):
        tables, place = [_of_sensor_tables(tables, coordinate, finite("x", place).ravel())], coordinate
    return combine([_reading(table, coordinate, place, options, wanted) for table in tables])


def _table(item: Any, index: int, count: int, options: Options) -> Table:
    if isinstance(item, str | os.PathLike):
        return read_file(user_path(item), options)
    frame = pd.DataFrame(item)
    # The rows of a field come in any order, so an index without a name only numbers them.
    if not any(frame.index.names) and frame.index.dtype.kind in "iu":
        frame = frame.reset_index(drop=True)
    return from_frame(frame, "the DataFrame" if count == 1 else f"data[{index}]")


def _of_sensor_columns(table: Table, coordinate: str, places: Mapping[str, float]) -> Table:
    """A table with a column for each sensor, as one with a row for each sensor and time."""
    sensors, x = [table.find(header, "x") for header in places], finite("x", list(places.values()))
    others = [index for index in range(len(table.headers)) if index not in sensors]
    values = np.concatenate([table.columns[index].astype(object) for index in sensors])
    stacked = table.of_rows(np.tile(np.arange(len(table.rows)), len(sensors)))
    headers = [table.headers[index] for index in others]
    return replace(
        stacked,
        headers=[*headers, coordinate, unused("value", headers)],
        columns=[*(stacked.columns[index] for index in others), np.repeat(x, len(table.rows)), values],
        places=(),
    )


def _of_sensor_tables(tables: Sequence[Table], coordinate: str, x: np.ndarray) -> Table:
    """The tables of several sensors of one run, as one."""
    first = tables[0]
    if len(x) != len(tables):
        raise InputError(f"There are {len(x)} place(s) for {len(tables)} table(s). Give one each, or a column's name.")
    columns = []
    for table in tables:
        if len(table.headers) != len(first.headers):
            raise InputError(f"{first.source} and {table.source} have different columns. Give them the same.")
        is_alike = sorted(table.headers) == sorted(first.headers)
        if not is_alike:
            table.note(f"took {listing(table.headers)} to be {listing(first.headers)}, as in {first.source}.")
        order = [table.headers.index(header) for header in first.headers] if is_alike else range(len(first.headers))
        columns.append([table.columns[index] for index in order])
    return replace(
        first,
        source=" and ".join(table.source for table in tables),
        headers=[*first.headers, coordinate],
        columns=[*map(np.concatenate, zip(*columns, strict=True)), np.repeat(x, [len(each.rows) for each in tables])],
        rows=np.concatenate([table.rows for table in tables]),
        notes=[note for table in tables for note in table.notes],
        places=(),
        blocks=None,
    )


def _reading(table: Table, coordinate: str, place: str | None, options: Options, wanted: Wanted) -> Reading:
    if place is None and wanted.place in table.headers:
        place = wanted.place
    header = table.headers[_place_column(table, coordinate, place)]
    if options.columns is None:
        chosen = _chosen_columns(table, header, options, wanted)
    else:
        chosen = [key for key in listed_keys(options.columns, table.headers) if key != header]
    roles = assign_roles(table, options.time, [header, *chosen], options.run, is_design=True)
    ordered = replace(table.of_rows(_order_in_time(table, roles, options)), blocks=None)
    reading = read_runs(ordered, roles, options, is_design=True)
    found = reading.observations
    aside = {coordinate: unused(coordinate, found.names)} if coordinate in found.names[1:] else {}
    found = found.renamed({found.names[0]: coordinate} | aside)
    if coordinate in dict(found.categories):
        raise InputError(f"{table.source}: column {header!r} holds text. Give each place as a number.")
    found.refuse_censored([coordinate], "The place")
    return replace(reading, observations=found)


def _place_column(table: Table, coordinate: str, place: str | None) -> int:
    if place is not None:
        return table.find(place, "x")
    stems = [stem(header) for header in table.headers]
    for pattern in (re.escape(coordinate), f"(?i){re.escape(coordinate)}(_(.?m|in|ft))?", _PLACE_NAME):
        found = [index for index, name in enumerate(stems) if re.fullmatch(pattern, name)]
        if len(found) == 1:
            if stems[found[0]] != coordinate:
                table.note(f"took column {table.headers[found[0]]!r} as the place, {coordinate}.")
            return found[0]
    raise InputError(
        f"{table.source} has no single column for the place, {coordinate}, among {listing(table.headers)}. Name it "
        "with the `x` option (--place), or give there the place of each table, or that of each sensor's column."
    )


def _chosen_columns(table: Table, place: str, options: Options, wanted: Wanted) -> list[str]:
    quiet = replace(table, notes=[])
    roles = assign_roles(quiet, options.time, [place], options.run, is_design=True)
    names, taken = identifiers(table.headers), (roles.time, roles.clock, roles.run, *roles.values)
    spare = [index for index in range(len(names)) if index not in taken]
    chosen = [index for index in spare if names[index] in wanted.words]
    if not any(names[index] in wanted.measurable for index in chosen):
        numeric = assign_roles(quiet, table.headers[roles.time], None, options.run, is_design=True).values
        chosen = [index for index in spare if index in chosen or index in numeric]
    if left_out := [table.headers[index] for index in spare if index not in chosen]:
        table.note(f"left out {listing(left_out)}, which the equations do not name.")
    return [table.headers[index] for index in chosen]


def _order_in_time(table: Table, roles: Roles, options: Options) -> np.ndarray:
    """Times of day are left as they are, since they may pass midnight."""
    quiet = replace(table, notes=[])
    if roles.time_kind is CellKind.CLOCK:
        t = times.read_clock(quiet, roles.time)
        is_one_day = (
            np.ptp(t[np.isfinite(t)]) < times.SECONDS_IN["days"] / 2 or table.columns[roles.time].dtype.kind == "m"
        )
        return np.argsort(t, stable=True) if is_one_day else np.arange(len(t))
    if roles.time_kind is not CellKind.DATE:
        return np.argsort(read_numbers(quiet, [roles.time], options.decimal)[roles.time], stable=True)
    dates = times.read_dates(quiet, roles.time, options.dayfirst)
    return np.lexsort((dates,) if roles.clock is None else (times.read_clock(quiet, roles.clock), dates))


def rows_of_arrays(u: Any, t: Any, x: Any, names: Sequence[str], coordinate: str) -> pd.DataFrame:
    """The table of samples (T, X). Several fields are {name: samples}, or have one more axis and these `names`."""
    times, places = finite("t", t).ravel(), finite("x", x).ravel()
    if not isinstance(u, Mapping):
        samples = as_numbers(u, "u")
        layers = np.moveaxis(samples, -1, 0) if samples.ndim == 3 else samples[None]
        if len(layers) > len(names) or (samples.ndim == 3 and len(layers) < len(names)):
            raise InputError(
                f"u has the shape {samples.shape}, and the fields are {listing(names)}. Give (T, X) for each, as in "
                f"{{{names[0]!r}: samples}}. Several runs need a table, with a column for the run."
            )
        u = dict(zip(names, layers, strict=False))
    columns = {"t": np.repeat(times, len(places)), coordinate: np.tile(places, len(times))}
    for name, given in u.items():
        values, shape = as_numbers(given, str(name)), (len(times), len(places))
        if values.shape not in (shape, shape[::-1]):
            raise InputError(f"{name} has the shape {values.shape}. Give {shape}, for the times and the places.")
        columns[str(name)] = (values if values.shape == shape else values.T).ravel()
    return pd.DataFrame(columns)


def arrays_of_rows(observations: Observations) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray] | None:
    """Each field (T, X), the times and the places, if the rows are those of one run on a grid with few gaps."""
    run = observations.runs[0]
    (t, moment), (x, place) = (np.unique(each, return_inverse=True) for each in (run.t, run.values[:, 0]))
    is_grid = len(np.unique(moment * len(x) + place)) == len(run.t) >= len(t) * len(x) / 2
    if len(observations.runs) > 1 or not is_grid or np.isnan(x).any() or run.censored is not None:
        return None
    arrays = np.full((len(observations.names) - 1, len(t), len(x)), np.nan)
    arrays[:, moment, place] = run.values[:, 1:].T
    return dict(zip(observations.names[1:], arrays, strict=True)), t, x
