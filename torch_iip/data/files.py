"""Opening a file and telling its format from its first bytes, whatever its name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..extras import needing_extra
from ..paths import user_path
from ..private_api import PrivateApiError
from . import limits
from .matlab import is_mat, mat_variables
from .options import Options
from .pages import text_table
from .table import Table, from_frame, listing
from .variables import flattened, numpy_variables, variables_table
from .workbook import ods, read_workbook, xls, xlsx

_ZIP, _NPY, _PARQUET, _XLS = b"PK\x03\x04", b"\x93NUMPY", b"PAR1\x15", b"\xd0\xcf\x11\xe0"
_PACKED: dict[bytes, Callable[[Any], Any]] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}


def read_file(path: Path, options: Options) -> Table:
    source, raw = str(path), _read_bytes(path)
    with _damage_reported(source):
        raw = _unpacked(raw, source)
        members = _members(raw, source)
        if read := next((read for matches, read in _FORMATS if matches(raw, members)), None):
            return read(raw, source, options)
    if raw.startswith(b"%PDF"):
        raise InputError(f"{source} is a PDF document. Copy the table into a CSV file.")
    if members:
        raise InputError(f"{source} is an archive of {listing(members)}. Unpack it, and give the files.")
    return text_table(raw, source, options)


def read_variables(path: Path) -> dict[str, Any] | None:
    """The named arrays of a mat, HDF5 or npz file, and None for a file of another kind."""
    # A pipe can be read only once, and is left for `read_file`.
    start = _read_bytes(path, 20) if user_path(path).is_file() else b""
    if not (is_mat(start) or start.startswith(_ZIP) or any(re.match(mark, start) for mark in _PACKED)):
        return None
    with _damage_reported(source := str(path)):
        raw = _unpacked(_read_bytes(path), source)
        return flattened(_variables(raw, source)) if _has_variables(raw, _members(raw, source)) else None


def _has_variables(raw: bytes, members: list[str]) -> bool:
    return is_mat(raw) or raw.startswith(_NPY) or (bool(members) and all(name.endswith(".npy") for name in members))


def _variables(raw: bytes, source: str) -> dict[str, Any]:
    return mat_variables(raw, source) if is_mat(raw) else numpy_variables(raw)


def _parquet(raw: bytes, source: str, _: Options) -> Table:
    from pyarrow import parquet  # Slow to import.

    about = (file := parquet.ParquetFile(io.BytesIO(raw))).metadata
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    cells = sum(group.column(i).num_values for group in groups for i in range(group.num_columns))
    limits.check_size(source, cells, limits.MAX_CELLS, "cells")
    limits.check_size(source, sum(g.total_byte_size for g in groups), limits.MAX_UNPACKED_BYTES, "bytes unpacked")
    # As categories, a long text that stands in every row is held once.
    texts = [field.name for field in file.schema_arrow if re.search("string|binary", str(field.type))]
    return from_frame(parquet.ParquetFile(io.BytesIO(raw), read_dictionary=texts).read().to_pandas(), source)


# Each is a test of a file's bytes and of any members of its archive, and a reader. What is none of these is text.
_FORMATS: list[tuple[Callable[[bytes, list[str]], bool], Callable[[bytes, str, Options], Table]]] = [
    (lambda raw, _: raw.startswith(_XLS), partial(read_workbook, xls)),
    (lambda _, members: any(name.startswith("xl/") for name in members), partial(read_workbook, xlsx)),
    (lambda _, members: "content.xml" in members, partial(read_workbook, ods)),
    (lambda raw, _: raw.startswith(_PARQUET), _parquet),
    (_has_variables, lambda raw, source, options: variables_table(_variables(raw, source), source, options)),
]


def _unpacked(raw: bytes, source: str) -> bytes:
    """The content of a compressed file, or of an archive that holds one file."""
    opener = next((opener for start, opener in _PACKED.items() if re.match(start, raw)), None)
    members = [name for name in _members(raw, source) if not name.endswith("/") and not name.startswith("__MACOSX")]
    if not opener and (len(members) != 1 or members[0].endswith(".npy")):
        return raw
    with opener(io.BytesIO(raw)) if opener else zipfile.ZipFile(io.BytesIO(raw)).open(members[0]) as stream:
        content = stream.read(limits.MAX_FILE_BYTES + 1)
    limits.check_size(source, len(content), limits.MAX_FILE_BYTES, "bytes unpacked")
    return content


def _read_bytes(path: Path, most: int | None = None) -> bytes:
    try:
        with user_path(path).open("rb") as file:
            limits.check_size(str(path), user_path(path).stat().st_size, limits.MAX_FILE_BYTES, "bytes")
            # A pipe reports no size.
            raw = file.read(most or limits.MAX_FILE_BYTES + 1)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Give the path of a data file.") from None
    limits.check_size(str(path), len(raw), limits.MAX_FILE_BYTES, "bytes")
    return raw


def _members(raw: bytes, source: str) -> list[str]:
    if not raw.startswith(_ZIP):
        return []
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_size(source, size, limits.MAX_UNPACKED_BYTES, "bytes unpacked")
        return archive.namelist()


@contextmanager
def _damage_reported(source: str) -> Iterator[None]:
    try:
        with needing_extra("formats", f"Reading {source}"):
            yield
    except InputError:
        raise
    except PrivateApiError as error:
        raise InputError(f"Cannot read {source}, unless it is saved as CSV. {error}") from error
    except Exception as error:  # The libraries raise a dozen unrelated types for a damaged file.
        raise InputError(
            f"Cannot read {source}: {error}. Save it again, with plain numbers and no password, or as CSV."
        ) from error
