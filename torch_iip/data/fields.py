"""Fields sampled on a grid in time and space, from arrays or from a mat or npz file."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..models.space import Axis
from ..names import identifiers, listed
from .arrays import as_numbers
from .files import read_variables
from .heuristics import FIELDS
from .observations import Observations, Run
from .periodicity import repeats_first_point, wraps_round
from .roles import listed_keys, names_time
from .seam import period_of

AXIS_NAMES = ("x", "y")
_OTHER_AXES = ("z", "position", "pos", "space", "distance", "depth")
# The documented limits of a field: more values would take too much memory, and fewer points show no derivatives.
MAX_VALUES = 5_000_000
FEWEST_POINTS = 16


def observe_field(
    u: Any,
    t: Any,
    coordinates: Sequence[Any],
    names: Sequence[str] | str | None = None,
    periodic: bool | Sequence[bool] | None = None,
) -> Observations:
    """Runs whose values are (T, X, fields) or (T, X, Y, fields). The arguments are those of `discover_pde`."""
    notes: list[str] = []
    if not 1 <= len(coordinates) <= len(AXIS_NAMES):
        raise InputError(f"There are {len(coordinates)} space axes. Give one, x, or two, (x, y).")
    given = {name: _vector(name, values) for name, values in zip(AXIS_NAMES, coordinates, strict=False)}
    read = [_run(fields, times, given, notes) for fields, times in _split_into_runs(u, t, len(given))]
    labels, grid, _ = read[0]
    for number, (own, _, _) in enumerate(read[1:], 2):
        if sorted(own) != sorted(labels):
            raise InputError(
                f"Run {number} has the fields {listed(own)}, and run 1 {listed(labels)}. Give each run the same."
            )
    runs = [values[..., [own.index(label) for label in labels]] for own, _, values in read]
    if (size := sum(values.size for values in runs)) > MAX_VALUES:
        raise InputError(f"The fields have {size:,} values, past the limit of {MAX_VALUES:,}. Thin the grid.")
    if isinstance(u, list | tuple) and len(runs) == 1 and len(labels) > 1 and names is None:
        notes.append(
            f"The list is read as the fields {listed(labels)} of one run. If it holds runs of one field, give a list "
            "of times too, as in discover_pde([run1, run2], [t, t], x)."
        )

    if periodic is not None and np.size(periodic) not in (1, len(coordinates)):
        raise InputError(
            f"periodic={periodic!r} does not fit {len(coordinates)} axes. Give True, False or one for each."
        )
    axes = []
    for position, wraps in enumerate(np.broadcast_to(np.array(periodic, object), len(coordinates)), 1):
        name = AXIS_NAMES[position - 1]
        axis = _axis(name, grid[name], runs, position, wraps, notes)
        runs = [values.take(range(axis.size), position) for values in runs]
        axes.append(axis)
    labels = labels if names is None else listed_keys(names)
    if len(labels) != runs[0].shape[-1]:
        raise InputError(f"There are {len(labels)} names for {runs[0].shape[-1]} fields. Give one name for each.")
    return Observations(
        tuple(Run(own["t"], values) for (_, own, _), values in zip(read, runs, strict=True)),
        _names(labels),
        tuple(labels),
        notes=tuple(dict.fromkeys(notes)),
        axes=tuple(axes),
    )


def _split_into_runs(u: Any, t: Any, dimensions: int) -> list[tuple[Any, Any]]:
    """The fields and times of each run. A list holds runs if the times are listed too, or if nothing else fits."""
    is_listed = isinstance(u, list | tuple) and len(u) > 0
    if is_listed and getattr(t, "ndim", 0) == 2 and len(t) == len(u):
        t = list(t)
    if isinstance(t, list | tuple) and t and all(math.prod(np.shape(times)) > 1 for times in t):
        if is_listed and len(u) == len(t):
            return list(zip(u, t, strict=True))
        if len(t) > 1:
            raise InputError(f"There are times for {len(t)} runs. Give the fields as a list of {len(t)} runs too.")
    if is_listed and all(isinstance(run, Mapping) or getattr(run, "ndim", 0) == dimensions + 2 for run in u):
        return [(run, t) for run in u]
    if is_listed and len({getattr(each, "shape", None) for each in u}) > 1:
        raise InputError("The arrays in the list differ in shape. If they are runs, give a list of their times too.")
    return [(u, t)]


def _run(
    u: Any, t: Any, coordinates: Mapping[str, np.ndarray], notes: list[str]
) -> tuple[list[str], dict[str, np.ndarray], np.ndarray]:
    """The labels of its fields, the points of each axis, and its values."""
    grid = {"t": _vector("t", t), **coordinates}
    shape = tuple(map(len, grid.values()))
    labels, arrays = _fields(u, shape, notes)
    values = np.stack([_arranged(array, shape, notes) for array in arrays], -1)
    if np.isinf(values).any() or np.isnan(values).all(tuple(range(len(shape)))).any():
        raise InputError("A field holds infinity, or nothing but NaN. Use NaN for a gap, and leave out an empty field.")
    for axis, (name, points) in enumerate(grid.items()):
        grid[name], values = _evened(name, points, values, axis, notes)
        if len(grid[name]) < FEWEST_POINTS:
            raise InputError(
                f"{name} has {len(grid[name])} points, too few to tell derivatives apart. Give {FEWEST_POINTS} or more."
            )
    return labels, grid, values


def _axis(
    name: str, points: np.ndarray, runs: list[np.ndarray], position: int, wraps: bool | None, notes: list[str]
) -> Axis:
    """An axis of space, which `wraps` round or not as the runs show if that is not stated."""
    axis = Axis.through(name, points)
    if axis.positions and wraps:
        period = period_of(points, np.concatenate(runs), position)
        notes.append(f"The period in {name} is taken to be {period:.5g}, over which the two ends join most smoothly.")
        return Axis.through(name, points, period)
    if axis.positions:
        if wraps is None:
            notes.append(f"The domain is taken to be bounded in {name}. If it wraps round, say that it is periodic.")
        return axis
    repeats = wraps is not False and all(repeats_first_point(values, position) for values in runs)
    if wraps is None:
        wraps = all(wraps_round(np.delete(values, -1, position) if repeats else values, position) for values in runs)
        notes.append(f"The domain looks {'periodic' if wraps else 'bounded'} in {name}, and is taken to be.")
    if wraps and repeats:
        notes.append(f"The last point in {name} repeats the first, and is left out.")
        axis = replace(axis, size=axis.size - 1)
    return replace(axis, periodic=bool(wraps))


def runs_in_files(paths: Sequence[Path], columns: str | None = None) -> tuple[list[Any], list[Any], list[Any]] | None:
    """The fields and times of the run in each file, and the coordinates that they share. None if they hold none."""
    runs: list[tuple[dict[str, Any], Any, list[Any]]] = []
    for path in paths:
        run = field_arguments(path, columns)
        if run is None and not runs:
            return None
        if run is None:
            raise InputError(f"{path} holds no field, and {paths[0]} does. Give only files of fields.")
        runs.append(run)
        first, own = runs[0][2], run[2]
        if list(map(len, own)) != list(map(len, first)) or not all(map(np.allclose, own, first)):
            raise InputError(
                f"{path} has other coordinates than {paths[0]}. Give all runs the same, with NaN for a gap."
            )
    return [fields for fields, _, _ in runs], [t for _, t, _ in runs], runs[0][2]


def field_arguments(path: Path, columns: str | None = None) -> tuple[dict[str, Any], Any, list[Any]] | None:
    """The fields, times and coordinates in a file, or None if it holds no field. `columns` picks among fields."""
    arrays = {name: np.squeeze(a) for name, a in (read_variables(path) or {}).items() if isinstance(a, np.ndarray)}
    arrays |= {name: _line(a) for name, a in arrays.items() if name.lower() in ("t", "tt", "x", "xx", "y", "yy")}
    vectors = {name.lower(): array for name, array in arrays.items() if array.ndim == 1}
    # A measured position has a value for each time, and does not rise throughout.
    others = (vectors[name] for name in _OTHER_AXES if name in vectors and vectors[name].dtype.kind in "iuf")
    if (rising := next((vector for vector in others if (np.diff(vector) > 0).all()), None)) is not None:
        vectors.setdefault("x", rising)
    t = next((array for name, array in vectors.items() if names_time(name) or name == "tt"), None)
    found = [vectors.get(name, vectors.get(2 * name)) for name in AXIS_NAMES]
    for coordinates in (found, found[:1]):
        if t is not None and all(vector is not None for vector in coordinates):
            sizes = sorted(len(vector) for vector in (t, *coordinates) if vector is not None)
            fields = {name: array for name, array in arrays.items() if sorted(array.shape) == sizes}
            wanted = listed_keys(columns) if columns else list(fields)
            if fields and not set(wanted) <= set(fields):
                raise InputError(f"The fields in {path} are {', '.join(fields)}. Choose among those with `columns`.")
            if fields:
                return {"u" if len(fields) == 1 else name: fields[name] for name in wanted}, t, coordinates
    return None


def _line(array: np.ndarray) -> np.ndarray:
    """The vector that `meshgrid` made it from, if any."""
    if not array.size:
        return array
    moving = [axis for axis in range(array.ndim) if (array != array.take([0], axis)).any()]
    if len(moving) != 1:
        return array
    return array[tuple(slice(None) if axis in moving else 0 for axis in range(array.ndim))]


def _vector(name: str, values: Any) -> np.ndarray:
    points = as_numbers(values, name).squeeze()
    if points.ndim != 1 or len(points) < 2 or not np.isfinite(points).all() or (np.diff(points) <= 0).any():
        raise InputError(
            f"{name}, of shape {points.shape}, must be a vector of finite numbers that rise. Sort the grid."
        )
    return points


def _fields(u: Any, shape: tuple[int, ...], notes: list[str]) -> tuple[list[str], list[np.ndarray]]:
    if isinstance(u, Mapping) and u:
        return [str(name) for name in u], [_real(array, notes) for array in u.values()]
    array = _real(u, notes)
    if array.ndim != len(shape) + 1:
        return ["u"], [array]
    listed = isinstance(u, list | tuple) or sorted(array.shape[:-1]) != sorted(shape)
    arrays = list(array if listed and sorted(array.shape[1:]) == sorted(shape) else np.moveaxis(array, -1, 0))
    return list("uvw"[: len(arrays)]) if len(arrays) <= 3 else [f"u{i}" for i in range(len(arrays))], arrays


def _real(array: Any, notes: list[str]) -> np.ndarray:
    if hasattr(array, "is_complex") and array.is_complex():
        array = array.numpy(force=True)
    if isinstance(array, np.ndarray) and np.iscomplexobj(array):
        if np.nanmax(np.abs(array.imag)) > FIELDS.imaginary_share * np.nanmax(np.abs(array.real)):
            raise InputError("The field is complex. Give its real and imaginary parts as two fields.")
        notes.append("The field's imaginary part is only rounding, and is left out.")
        array = array.real
    return as_numbers(array, "u")


def _arranged(array: np.ndarray, shape: tuple[int, ...], notes: list[str]) -> np.ndarray:
    """`array` with its axes in the order of `shape`, moving as few as will do."""
    for order in itertools.permutations(range(array.ndim)):
        if array.transpose(order).shape == shape:
            note = f"The field's axes {array.shape} are reordered to {shape}."
            if array.shape != shape and note not in notes:
                notes.append(note)
            return array.transpose(order)
    raise InputError(f"The field has the shape {array.shape}, but the times and coordinates call for {shape}.")


def _evened(
    name: str, points: np.ndarray, values: np.ndarray, axis: int, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Sensors at some of the points of an even axis leave gaps at the others. Any other axis stays as it is."""
    gaps = np.diff(points)
    counts = np.concatenate([[0], np.cumsum(np.rint(gaps / gaps.min()))])
    offsets = np.abs((points - points[0]) * counts[-1] / np.ptp(points) - counts)
    if counts[-1] > FIELDS.max_cells_per_point * len(points) or offsets.max() > FIELDS.position_tolerance:
        notes.append(f"{name} is unevenly spaced. The fit moves each sample to the nearest point of an even grid.")
        return points, values
    even = np.linspace(points[0], points[-1], int(counts[-1]) + 1)
    if len(even) == len(points):
        return even, values
    notes.append(f"The {len(points)} points in {name} are set among {len(even)} evenly spaced ones.")
    spread = np.full((*values.shape[:axis], len(even), *values.shape[axis + 1 :]), np.nan)
    np.moveaxis(spread, axis, 0)[counts.astype(int)] = np.moveaxis(values, axis, 0)
    return even, spread


def _names(labels: list[str]) -> tuple[str, ...]:
    names = identifiers(labels)
    for name in names:
        stem, _, suffix = name.rpartition("_")
        if name in AXIS_NAMES or (stem in names and set(suffix) <= {"t", *AXIS_NAMES}):
            raise InputError(f"A field cannot be called '{name}', which names a coordinate or a derivative. Rename it.")
    return names
