"""`torch-iip train DATA --module FILE.py:NAME`: `invert` on the command line."""

import importlib.util
import json
import sys
import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .data.arrays import as_numbers
from .data.files import read_file, read_variables
from .data.numbers import read_numbers
from .data.options import Options
from .data.table import listing
from .errors import InputError
from .homotopy import penalties
from .homotopy.journal import discard_entries
from .inverse.method import DEFAULT_PENALTY
from .inversion import invert
from .results import inverse_report, run_folder
from .trainer import is_implicit_model

_PENALTIES = {
    "l1": penalties.L1(),
    "tv": penalties.TotalVariation(),
    "tikhonov": penalties.Tikhonov(),
    "groups": penalties.GroupSparsity(),
    "none": None,
}
_READING = ("columns", "encoding", "decimal", "sheet", "header", "rows")
_OF_EQUATIONS = ("basis", "laws", "equations", "method", "robust", "jobs", "test", "periodic", "names")


def train(options: Namespace) -> None:
    _check_options(options)
    model, scope = _model(options.module)
    data = _shaped_for(model, _array(Path(options.data[0]), options), options.data[0])
    settings = {
        "penalty": _penalty(options.penalty, model, scope),
        "noise": _noise(options.noise, data),
        "bounds": _pair("--bounds", options.bounds),
        "state_bounds": _pair("--state-bounds", options.state_bounds),
        "alphas": None if options.alphas is None else _numbers("--alphas", options.alphas),
    }
    folder = options.out or run_folder.new_folder(Path("runs"))
    run_folder.check_unclaimed(folder, ("m.npy", "solution.png", "l-curve.png"))
    print(f"Run folder: {folder}", file=sys.stderr)
    is_saved, checkpoint = run_folder.has_result(folder), folder / run_folder.CHECKPOINT
    # Even with a saved result, this is what refuses a folder whose checkpoint belongs to other data or settings.
    result = invert(model, data, **settings, log_dir=None if is_saved else folder, checkpoint=checkpoint, progress=True)
    if not is_saved:
        result.save(folder)
    try:
        if not (is_saved and run_folder.has_report(folder)):
            for file in run_folder.write_new(folder, inverse_report.outputs(result)):
                print(f"{file} already exists and is left as it is.", file=sys.stderr)
    except Exception:
        print(f"The result is saved in {folder}. To finish, repeat the command with --out {folder}.", file=sys.stderr)
        raise
    finally:
        print(json.dumps(result.to_dict()) if options.json else result)
    discard_entries(checkpoint)


def _check_options(options: Namespace) -> None:
    if len(options.data) != 1:
        raise InputError("--module takes one DATA file, which holds an array shaped like what the module observes.")
    of_series = [option.name for option in fields(Options) if option.name not in _READING]
    given = [name for name in (*_OF_EQUATIONS, *of_series) if getattr(options, name) is not None]
    given += [name for name, usual in (("effort", 1.0), ("interpolation", "smooth")) if getattr(options, name) != usual]
    if given:
        raise InputError(f"--{given[0]} is for differential equations, and means nothing to --module. Leave it out.")


def _model(argument: str) -> tuple[torch.nn.Module, dict[str, Any]]:
    """The module that FILE.py:NAME stands for, and all that its file defines. The file is run, as an import would."""
    file_name, _, name = argument.rpartition(":")
    file = Path(file_name).expanduser()
    if not (name.isidentifier() and file.suffix == ".py" and file.is_file()):
        raise InputError(f"--module {argument!r} names no class in a Python file. Write it as in --module rod.py:Rod.")
    # Under a name of its own, a file called `random.py` cannot displace a library.
    spec = importlib.util.spec_from_file_location(f"_torch_iip_user_{file.stem}", file)
    assert spec is not None
    assert spec.loader is not None
    sys.modules[spec.name] = source = importlib.util.module_from_spec(spec)
    sys.path.append(str(file.resolve().parent))  # for the files beside it
    try:
        spec.loader.exec_module(source)
    except Exception as error:
        raise InputError(
            f"Running {file} failed with {type(error).__name__}: {error}. Mend it so that it imports."
        ) from error
    if name not in vars(source):
        raise InputError(f"{file} defines no {name}. Name a module's class, a function that makes one, or a module.")
    model = vars(source)[name]
    if callable(model) and not isinstance(model, torch.nn.Module):
        try:
            model = model()
        except TypeError as error:
            raise InputError(
                f"{name}() failed: {error}. Name a function that makes the module with no arguments."
            ) from error
    if not is_implicit_model(model):
        raise InputError(f"{name} is no torch module with the tensors `m` and `guess` and a method `residual(u, m)`.")
    return model, vars(source)


def _array(file: Path, options: Namespace | None = None) -> np.ndarray:
    """The one array of a NumPy or MATLAB file, or the cells of a table. `--columns` chooses among several."""
    chosen = options.columns.split(",") if options and options.columns else []
    variables = _variables(file)
    if variables is not None:
        names = chosen or list(variables)
        if len(names) != 1 or names[0] not in variables:
            raise InputError(f"{file} holds the arrays {listing(list(variables))}. Name one with --columns.")
        return as_numbers(variables[names[0]], str(file))
    reading = {name: getattr(options, name) for name in _READING if name != "columns"} if options else {}
    if not chosen and all(value is None for value in reading.values()) and (bare := _bare_array(file)) is not None:
        return bare
    table = read_file(file, Options(**reading, across=False))
    columns = [table.find(name.strip(), "columns") for name in chosen] or range(len(table.columns))
    cells = read_numbers(table, columns, reading.get("decimal"))
    for note in table.notes:
        print(note, file=sys.stderr)
    return np.column_stack(list(cells.values()))


def _bare_array(file: Path) -> np.ndarray | None:
    """Text with nothing but numbers and some NaN. The reader of tables would take NaN at either end for a remark."""
    if not file.expanduser().is_file():
        return None  # A pipe can be read only once.
    for delimiter in (None, ",", ";"):
        with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
            array = np.loadtxt(file.expanduser(), delimiter=delimiter, ndmin=2, encoding="utf-8-sig")
            return array if np.isnan(array).any() else None
    return None


def _variables(file: Path) -> dict[str, Any] | None:
    if file.suffix.lower() != ".npy":
        return read_variables(file)
    try:
        return {"data": np.load(file.expanduser(), allow_pickle=False)}
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read {file}: {error}. Save a plain array of numbers with numpy.save.") from error


def _shaped_for(model: Any, array: np.ndarray, source: str) -> np.ndarray:
    """A file cannot tell a vector from a single row or column, so axes of length one are made to agree."""
    with torch.no_grad():
        shape = tuple(getattr(model, "observe", lambda u: u)(model.guess).shape)
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise InputError(
            f"{source} holds an array of the shape {array.shape}, but the module observes {shape}. Make them agree, "
            "with NaN for a missing datum, or choose among a table's columns with --columns."
        )
    return array.reshape(shape)


def _penalty(name: str | None, model: torch.nn.Module, scope: dict[str, Any]) -> penalties.PenaltyLike | None:
    if name is None:
        return DEFAULT_PENALTY
    if name.lower() in _PENALTIES:
        return _PENALTIES[name.lower()]
    if callable(own := getattr(model, name, None) or scope.get(name)):
        return own
    raise InputError(
        f"--penalty {name!r} is none of {', '.join(_PENALTIES)}, nor a penalty that the module or its file defines."
    )


def _noise(noise: str | list[float] | None, data: np.ndarray) -> Any:
    if isinstance(noise, str) and Path(noise).expanduser().is_file():
        array = _array(Path(noise))
        return array.reshape(data.shape) if array.squeeze().shape == data.squeeze().shape else array
    return noise


def _pair(flag: str, text: str | None) -> tuple[float | None, ...] | None:
    if text is None:
        return None
    sides = text.split(",")
    if len(sides) != 2:
        raise InputError(f"{flag} takes LOW,HIGH, and either may be empty, as in {flag}=0, or {flag}=-1,1.")
    return tuple(None if side.strip().lower() in ("", "none") else _numbers(flag, side)[0] for side in sides)


def _numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, but got {text!r}.") from None
