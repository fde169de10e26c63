"""Fields sampled on a grid in time and space, from arrays or from a mat or npz file."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..models.space import Axis
from ..names import identifiers
from .arrays import as_numbers
from .files import read_variables
from .heuristics import FIELDS
from .observations import Observations, Run
from .periodicity import repeats_first_point, wraps_round
from .roles import listed_keys, names_time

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
    """One run whose values are (T, X, fields) or (T, X, Y, fields). The arguments are those of `discover_pde`."""
    notes: list[str] = []
    if not 1 <= len(coordinates) <= len(AXIS_NAMES):
        raise InputError(f"There are {len(coordinates)} space axes. Give one, x, or two, (x, y).")
    grid = {name: _vector(name, values) for name, values in zip(("t", *AXIS_NAMES), (t, *coordinates), strict=False)}
    shape = tuple(map(len, grid.values()))
    labels, arrays = _fields(u, shape, notes)
    values = np.stack([_arranged(array, shape, notes) for array in arrays], -1)
    if np.isinf(values).any() or np.isnan(values).all(tuple(range(len(shape)))).any():
        raise InputError("A field holds infinity, or nothing but NaN. Use NaN for a gap, and leave out an empty field.")
    for axis, (name, points) in enumerate(grid.items()):
        grid[name], values = _evened(name, points, values, axis, notes)
    if values.size > MAX_VALUES:
        raise InputError(f"The fields have {values.size:,} values, past the limit of {MAX_VALUES:,}. Thin the grid.")

    if periodic is not None and np.size(periodic) not in (1, len(coordinates)):
        raise InputError(
            f"periodic={periodic!r} does not fit {len(coordinates)} axes. Give True, False or one for each."
        )
    axes = []
    for axis, wraps in enumerate(np.broadcast_to(np.array(periodic, object), len(coordinates)), 1):
        name = AXIS_NAMES[axis - 1]
        repeats = wraps is not False and repeats_first_point(values, axis)
        trimmed = np.delete(values, -1, axis) if repeats else values
        if wraps is None:
            wraps = wraps_round(trimmed, axis)
            notes.append(f"The domain looks {'periodic' if wraps else 'bounded'} in {name}, and is taken to be.")
        if wraps and repeats:
            values = trimmed
            notes.append(f"The last point in {name} repeats the first, and is left out.")
        points = grid[name]
        axes.append(
            Axis(name, float(points[0]), float(np.ptp(points) / (len(points) - 1)), values.shape[axis], bool(wraps))
        )
    labels = labels if names is None else listed_keys(names)
    if len(labels) != values.shape[-1]:
        raise InputError(f"There are {len(labels)} names for {values.shape[-1]} fields. Give one name for each.")
    return Observations((Run(grid["t"], values),), _names(labels), tuple(labels), notes=tuple(notes), axes=tuple(axes))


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
    """An evenly spaced axis. Sensors at some of the points of such an axis leave gaps at the others."""
    gaps = np.diff(points)
    counts = np.concatenate([[0], np.cumsum(np.rint(gaps / gaps.min()))])
    offsets = np.abs((points - points[0]) * counts[-1] / np.ptp(points) - counts)
    if counts[-1] > FIELDS.max_cells_per_point * len(points) or offsets.max() > FIELDS.position_tolerance:
        raise InputError(
            f"{name} is not evenly spaced. Put the samples on an even grid, with NaN where there are none."
        )
    even = np.linspace(points[0], points[-1], int(counts[-1]) + 1)
    if len(even) < FEWEST_POINTS:
        raise InputError(
            f"{name} has {len(even)} points, too few to tell derivatives apart. Give {FEWEST_POINTS} or more."
        )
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
