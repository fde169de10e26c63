"""The file in which a result is kept: one NumPy archive, with a JSON manifest and no pickle.

The manifest uses the keys of `schema.py`. A new key changes the format: raise `FORMAT`, and give its field a default or
convert older records in `schema.migrated`.
"""

import dataclasses
import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch

from ..atomic import written
from ..errors import InputError
from ..formulas.expression import OPS, Category, Expr, External, category
from ..homotopy.path import Path
from ..models.basis import Basis
from ..paths import user_path
from ..search.findings import Findings
from .schema import ENUM_KEYS, ENUMS, KEYS, OPTIONAL_KEYS, RECORDS, migrated

# Format 2 added fields and operations. The defaults of those fields stand for them in format 1.
# Format 3 holds diagnostics in place of the texts of warnings.
# Format 4 added the modifiers of jumps, delays, algebraic states, reports, categories, dosing tables and inversions.
# Format 5 added populations, written fields, and the uneven axes, second order and boundaries of the weak form.
FORMAT = 5
FILE_NAME = "result.npz"
_Arrays = dict[int, tuple[str, np.ndarray | torch.Tensor]]


def save(folder: str | os.PathLike[str], path: Path, findings: Findings) -> None:
    save_records(folder, [dataclasses.replace(path, solver=None), findings])


def save_records(folder: str | os.PathLike[str], records: Sequence[Any]) -> None:
    arrays: _Arrays = {}
    content = _encode(list(records), arrays)
    manifest = json.dumps({"format": FORMAT, "content": content}).encode()
    with written(user_path(folder) / FILE_NAME, overwrite=False) as stream:
        np.savez_compressed(stream, allow_pickle=False, manifest=np.frombuffer(manifest, np.uint8), **_named(arrays))


def load(folder: str | os.PathLike[str], basis: Basis | None) -> list[Any]:
    """A path and its findings; or for an inversion, a path, an estimate and its errors."""
    file = user_path(folder)
    file = file if file.is_file() else file / FILE_NAME
    if not file.is_file():
        raise InputError(f"There is no saved result in {folder}. Give the folder of a finished run.")

    def external(label: str, names: list[str]) -> Expr:
        known = {str(term): term for term in basis.terms(names)} if basis else {}
        absent = External(_missing_callable, 0, label)
        return known.get(label) or Expr("external", tuple(Expr("name", value=name) for name in names), absent)

    try:
        with file.open("rb") as stream, np.load(stream) as archive:
            manifest = json.loads(archive["manifest"].tobytes())
            if (version := manifest["format"]) in range(1, FORMAT + 1):
                path, first, *rest = _decode(manifest["content"], archive, external)
                return [path, first, *rest]
    except InputError:
        raise
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{file} is damaged or is not a saved result. Restore it, or run the fit again.") from error
    raise InputError(f"{file} has format {version}, and this release reads formats up to {FORMAT}. Upgrade torch-iip.")


def fingerprint(*values: Any) -> str:
    """A digest of anything that could be saved."""
    arrays: _Arrays = {}
    digest = hashlib.sha256(json.dumps(_encode(list(values), arrays)).encode())
    for array in _named(arrays).values():
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _named(arrays: _Arrays) -> dict[str, np.ndarray]:
    return {key: a if isinstance(a, np.ndarray) else a.numpy(force=True) for key, a in arrays.values()}


def _encode(value: Any, arrays: _Arrays) -> Any:
    """JSON values in which every object is {kind: content}, so that no user's key is taken for a kind."""
    if isinstance(value, np.ndarray | torch.Tensor):
        # The points of a path share their arrays, which are kept once.
        key = arrays.setdefault(id(value), (f"a{len(arrays)}", value))[0]
        return {"array" if isinstance(value, np.ndarray) else "tensor": key}
    if isinstance(value, Expr) and value.op == "external":
        return {"external": [value.value.label, value.names]}
    if isinstance(value, Expr) and isinstance(value.value, Category):
        return {"category": value.value.text}
    if isinstance(value, Expr):
        return {"formula": [value.op, value.value, *(_encode(arg, arrays) for arg in value.args)]}
    if kind := ENUM_KEYS.get(type(value)):
        return {kind: value.value}
    if kind := KEYS.get(type(value)):
        return {kind: {key: _encode(item, arrays) for key, item in _fields(kind, value).items()}}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return {"list" if isinstance(value, list) else "tuple": [_encode(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic) else value


def _fields(kind: str, record: Any) -> dict[str, Any]:
    """The values of a record by their keys, without the optional ones that have their defaults."""
    attributes = RECORDS[kind].attributes
    fields = {key: getattr(record, name) for key, name in attributes.items()}
    for key in OPTIONAL_KEYS.get(kind, ()):
        default = getattr(type(record), attributes[key])
        if type(fields[key]) is type(default) and fields[key] == default:
            del fields[key]
    return fields


def _decode(value: Any, arrays: Any, external: Callable[[str, list[str]], Expr]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    match kind:
        case "array":
            return arrays[content]
        case "tensor":
            return torch.from_numpy(arrays[content])
        case "external":
            return external(*content)
        case "category":
            return category(content)
        case "formula" if content[0] in OPS:
            return Expr(content[0], tuple(_decode(arg, arrays, external) for arg in content[2:]), content[1])
        case "list" | "tuple":
            items = [_decode(item, arrays, external) for item in content]
            return items if kind == "list" else tuple(items)
    if kind in ENUMS:
        return ENUMS[kind](content)
    values = {key: _decode(item, arrays, external) for key, item in dict(content).items()}
    if kind == "dict":
        return values
    record = RECORDS[kind]
    return record.kind(**{record.attributes[key]: item for key, item in migrated(kind, values).items()})


def _missing_callable(_: torch.Tensor) -> NoReturn:
    raise InputError("This model has terms from a Python callable, which no file holds. Use load(folder, basis=...).")
