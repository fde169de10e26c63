"""Opening a file and telling its format from its first bytes, whatever its name."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from . import limits
from .layout import find_table
from .table import Table
from .text import read_text
from .variables import mat_variables, numpy_variables, variables_table
from .workbook import read_workbook

_ZIP, _NPY, _MAT = b"PK\x03\x04", b"\x93NUMPY", b"MATLAB 5.0 MAT"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x89HDF": "an HDF5 file. Load it yourself and pass the arrays",
    b"MATLAB 7.3": "in MATLAB's HDF5 format. Save it with the -v7 flag",
    b"PAR1": "a Parquet file. Load it yourself and pass the DataFrame",
    b"%PDF": "a PDF document. Copy the table into a CSV file",
}


def read_file(path: Path, *, time: str | int | None, encoding: str | None, sheet: str | None) -> Table:
    """The table in a text, xlsx, npy, npz or mat file. `time` helps to pick among named arrays."""
    source = str(path)
    raw = _read_bytes(path)
    for start, advice in _UNSUPPORTED.items():
        if raw.startswith(start):
            raise InputError(f"{source} is {advice}.")
    if not raw.startswith((_ZIP, _NPY, _MAT)):
        return find_table(read_text(raw, source, encoding))

    with _damage_reported(source):
        if (variables := _variables(raw, source)) is not None:
            return variables_table(variables, source, time)
        if any(name.startswith("xl/") for name in _members(raw, source)):
            return read_workbook(raw, source, sheet)
    raise InputError(f"{source} is an archive, but neither xlsx nor npz. Unpack it, or save it as CSV.")


def read_variables(path: Path) -> dict[str, Any] | None:
    """The named arrays of a mat or npz file, and None for a file of another kind."""
    # A pipe can be read only once, and is left for `read_file`.
    if not (path.expanduser().is_file() and _read_bytes(path, len(_MAT)).startswith((_ZIP, _MAT))):
        return None
    with _damage_reported(str(path)):
        return _variables(_read_bytes(path), str(path))


def _variables(raw: bytes, source: str) -> dict[str, Any] | None:
    if raw.startswith(_MAT):
        return mat_variables(raw, source)
    is_npz = raw.startswith(_ZIP) and all(name.endswith(".npy") for name in _members(raw, source))
    return numpy_variables(raw) if is_npz or raw.startswith(_NPY) else None


def _read_bytes(path: Path, most: int | None = None) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            limits.check_size(str(path), path.expanduser().stat().st_size, limits.MAX_FILE_BYTES, "bytes")
            # A pipe reports no size.
            raw = file.read(most or limits.MAX_FILE_BYTES + 1)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Give the path of a data file.") from None
    limits.check_size(str(path), len(raw), limits.MAX_FILE_BYTES, "bytes")
    return raw


def _members(raw: bytes, source: str) -> list[str]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_size(source, size, limits.MAX_UNPACKED_BYTES, "bytes unpacked")
        return archive.namelist()


@contextmanager
def _damage_reported(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries raise a dozen unrelated types for a damaged file.
        raise InputError(
            f"Cannot read {source}: {error}. Save it again, with plain numbers only, or as CSV."
        ) from error
