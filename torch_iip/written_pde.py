"""From a table and the text of a partial differential equation to what the method of lines fits."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .data.checks import check_observed
from .data.field_tables import Place, Wanted, arrays_of_rows, read_field_rows, reading_options, rows_of_arrays
from .data.fields import field_arguments
from .data.observations import Observations, Run
from .data.roles import listed_keys
from .data.table import listing
from .errors import InputError
from .formulas.expression import Expr, number
from .formulas.parser import parse_formula, whole
from .integrate.forcing import distinct_samples
from .laws.catalogue import is_laws_only
from .models.basis import library_terms
from .models.field_equations import IN_TWO_DIMENSIONS, FieldText
from .models.field_terms import with_field_terms
from .models.system import System
from .models.well_posedness import well_posed
from .paths import user_path

# Places are evenly spaced if their gaps differ by less than this share, which allows for rounding.
_EVEN = 1e-2
# The weak form needs so many times and places.
_DENSE = 16


def has_rows(u: Any, t: Any) -> bool:
    """Whether the data of `discover_pde` are tables with a row for each time and place, and no arrays on a grid."""
    if not (t is None or isinstance(t, str)):
        return False
    if isinstance(u, Mapping):
        return all(np.ndim(column) == 1 for column in u.values())
    items = u if isinstance(u, list | tuple) and len(u) else [u]
    is_file = isinstance(items[0], str | os.PathLike)
    return isinstance(items[0], pd.DataFrame) or (is_file and field_arguments(user_path(items[0])) is None)


def is_written(u: Any, t: Any, equations: str) -> bool:
    """Whether the method of lines fits them. Otherwise the weak form does."""
    if not isinstance(equations, str):
        raise InputError(f'equations must be text, such as "u_t = D*u_xx", not {type(equations).__name__}.')
    return FieldText(equations).has_conditions or has_rows(u, t)


def on_a_grid(u: Any, t: str | None, x: Place, reading: Mapping[str, Any]) -> tuple[Any, np.ndarray, np.ndarray]:
    """The fields, the times and the places of a table, for the weak form."""
    grid = arrays_of_rows(read_field_rows(u, "x", x, reading_options(t, reading), Wanted()))
    if grid is None or min(len(grid[1]), len(grid[2])) < _DENSE:
        raise InputError(
            "These data are no dense grid of one run, so a search has to solve its equations, and needs their boundary "
            'conditions. Give them, as in equations="u_t = ...; u_x = 0 at edges".'
        )
    return grid


def _as_rows(u: Any, t: Any, x: Any, text: FieldText, names: str | Sequence[str] | None, columns: Any) -> pd.DataFrame:
    """From arrays on a grid, or a file of them."""
    if isinstance(u, list | tuple) and len(u) == 1 and isinstance(u[0], str | os.PathLike):
        u = u[0]
    if isinstance(u, list | tuple) and len(u) and (isinstance(u[0], str | os.PathLike | Mapping) or np.ndim(u[0]) > 1):
        raise InputError(
            "With boundary conditions, several runs are given as one table with a column for the run, or as a list of "
            "tables; and several fields as {name: samples}."
        )
    if isinstance(u, str | os.PathLike) and (arguments := field_arguments(user_path(u), columns)):
        u, t, x = arguments
        u = u if names is None else dict(zip(listed_keys(names), u.values(), strict=False))
    if t is None or x is None:
        raise InputError("A field needs its grid. Pass t, of shape (T,), and x, of shape (X,); or pass a table.")
    if isinstance(x, tuple | list) and len(x) > 1 and np.ndim(x[0]):
        raise InputError(IN_TWO_DIMENSIONS)
    return rows_of_arrays(u, t, x, text.fields if names is None else listed_keys(names), text.coordinate)


def posed_field(
    u: Any,
    t: Any,
    x: Any,
    equations: str,
    names: str | Sequence[str] | None,
    basis: Any,
    periodic: Any,
    reading: Mapping[str, Any],
) -> tuple[Observations, System]:
    """The rows of the data, and the system that the `equations` describe for them, as for `discover_pde`."""
    text = FieldText(equations)
    if not has_rows(u, t):
        if given := [name for name in reading if name != "columns" or not isinstance(u, str | os.PathLike | list)]:
            raise InputError(f"The option `{given[0]}` is for a table. Leave it out for arrays.")
        u, t, x, names, reading = _as_rows(u, t, x, text, names, reading.get("columns")), None, None, None, {}
    wanted = Wanted(text.words, text.measurable) if names is None else Wanted()
    observations = _named(read_field_rows(u, text.coordinate, x, reading_options(t, reading), wanted), text, names)
    check_observed(observations.runs, observations.labels)
    observations = replace(observations, runs=tuple(replace(run, rows=None) for run in observations.runs))
    columns = observations.by_name() | {"t": np.concatenate([run.t for run in observations.runs])}
    places = _measured_places(observations, text)
    system = text.system(observations.names[1:], observations.run_labels, (float(places[0]), float(places[-1])))
    observations = _with_unused_noted(observations, system)
    system = _with_profiles(_wrapped(system, places) if np.any(periodic) else system, observations)
    if any(system.searched):
        system = with_field_terms(system, _basis_terms(basis, system))
    elif basis is not None:
        raise InputError("The equations have no '...', so there is nothing to search. Add one, or leave out `basis`.")
    _check_times(system, observations)
    return observations, well_posed(system, columns)


def _named(observations: Observations, text: FieldText, names: str | Sequence[str] | None) -> Observations:
    """A table's only column of values is the model's only field, whatever its header."""
    own, labels = observations.names[1:], observations.labels[1:]
    if names is not None:
        if len(new := listed_keys(names)) != len(own):
            raise InputError(f"There are {len(new)} name(s) for the column(s) {listing(labels)}. Give one for each.")
        return observations.renamed(dict(zip(own, new, strict=True)))
    if not text.measurable.isdisjoint(own) or not text.fields:
        return observations
    unnamed = [name for name in own if name not in text.words]
    if len(unnamed) != 1 or len(text.fields) != 1:
        example = f"{unnamed[0]} = {text.fields[0]}" if unnamed else f"y = {text.fields[0]}"
        raise InputError(
            f"No column is called {' or '.join(text.fields)}; the table has {listing(labels) or 'no values'}. Say "
            f"in the equations what a column measures, as in {example}, or choose one with the `columns` option."
        )
    if not observations.named:
        renamed = observations.renamed({unnamed[0]: text.fields[0]})
        return replace(renamed, labels=renamed.names)
    note = f"Took column {labels[own.index(unnamed[0])]!r} as the field {text.fields[0]}."
    return replace(observations.renamed({unnamed[0]: text.fields[0]}), notes=(*observations.notes, note))


def _measured_places(observations: Observations, text: FieldText) -> np.ndarray:
    """The distinct places of the rows that have a measurement."""
    columns = [name for name in observations.names[1:] if name in text.measurable] or observations.names[1:]
    places = []
    for run, label in zip(observations.runs, observations.run_labels, strict=True):
        x, is_measured = run.values[:, 0], ~np.isnan(run.values[:, observations.columns(columns)]).all(1)
        where = f" of run {label!r}" if len(observations.runs) > 1 else ""
        if not is_measured.any():
            raise InputError(f"No row{where} has a value of {listing(columns)}. Leave that run out.")
        if (lost := is_measured & np.isnan(x)).any():
            raise InputError(f"A value at t = {run.t[lost][0]:g}{where} has no place. Fill it in, or remove the row.")
        places.append(x[is_measured])
    return np.unique(np.concatenate(places))


def _with_unused_noted(observations: Observations, system: System) -> Observations:
    offered = [term for _, terms in system.rules.libraries for term in terms]
    used = {name for formula in (*system.formulas, *offered) for name in formula.names}
    used |= {observations.names[0], *system.output_names, *system.noise_columns}
    unused = [label for name, label in zip(observations.names, observations.labels, strict=True) if name not in used]
    if not unused:
        return observations
    return replace(observations, notes=(*observations.notes, f"The equations do not use {listing(unused)}."))


def _wrapped(system: System, x: np.ndarray) -> System:
    """The period is one gap more than the extent of the places, as for a grid that leaves out its repeated end."""
    assert system.domain is not None
    gaps = np.diff(x)
    if system.domain.conditions:
        raise InputError("A periodic field has no boundary. Leave out its boundary conditions, or `periodic`.")
    if len(gaps) < 2 or np.ptp(gaps) > _EVEN * gaps.mean():
        raise InputError("A periodic field needs evenly spaced places all the way round, since they give its period.")
    ends = number(x[0]), number(x[-1] + gaps.mean())
    return replace(system, domain=replace(system.domain, ends=ends, is_periodic=True))


def _with_profiles(system: System, observations: Observations) -> System:
    """A column that the equations name is an input if it varies with the time alone, or a profile if with the place."""
    assert system.domain is not None
    at_start = {name for condition in system.conditions for name in condition.value.names}
    inputs, profiles = list[str](), list[str]()
    for name in system.inputs:
        in_time, in_space = (all(_follows(observations, run, name, by) for run in observations.runs) for by in "tx")
        if not (in_time or in_space):
            raise InputError(
                f"The column {name} varies with both the time and the place. An input can vary with only one of them. "
                f"If it is a field, give it an equation, as in {name}_t = ..."
            )
        (profiles if in_space and (name in at_start or not in_time) else inputs).append(name)
        if any(np.isnan(observations.column(run, name)).all() for run in observations.runs):
            raise InputError(f"The column {name} has no value in one of the runs. Give it at least one in each.")
    return replace(system, inputs=tuple(inputs), domain=replace(system.domain, profiles=tuple(profiles)))


def _follows(observations: Observations, run: Run, name: str, by: str) -> bool:
    """Whether a column has one value at each time ("t"), or at each place."""
    key, values = run.t if by == "t" else run.values[:, 0], observations.column(run, name)
    present = ~np.isnan(values)
    if np.isnan(key[present]).any():
        return False
    if not present.any():
        return True
    return bool(np.allclose(np.interp(key[present], *distinct_samples(key, values)), values[present], atol=0.0))


def _basis_terms(basis: Any, system: System) -> tuple[Expr, ...] | None:
    if basis is None or basis == "laws":
        return None
    if not isinstance(basis, str) or is_laws_only(basis):
        raise InputError('The basis of a written field is text: terms such as "u_xx, u, u**2", or "laws".')
    assert system.domain is not None
    names, coordinate = ("t", *system.states, *system.inputs, *system.spatial_names), system.domain.coordinate
    return library_terms(
        whole(basis), system.fields, lambda source: parse_formula(source, names, coordinate=coordinate)
    )


def _check_times(system: System, observations: Observations) -> None:
    for run, label in zip(observations.runs, observations.run_labels, strict=True):
        start = system.conditions[0].time if system.conditions else run.t[0]
        if run.t[-1] == start:
            where = f"Run {label!r} has" if len(observations.runs) > 1 else "The data have"
            raise InputError(f"{where} only the time {start:g}. Add a later one, or an initial condition before it.")
