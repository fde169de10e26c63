"""MATLAB's files, and other HDF5 files, as nested dictionaries of arrays. Cells are counted before they are read."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import limits

_V5, _HDF5 = b"MATLAB 5.0 MAT", (b"MATLAB 7.3", b"\x89HDF\r\n")
_INT32, _MATRIX, _COMPRESSED = 5, 14, 15  # The types of a v5 file's elements.
_DEEPEST = 20  # Nested structs, which are read by recursion.
_OVERHEAD = 50  # In cells, the memory of an array however small.


def is_mat(raw: bytes) -> bool:
    return raw.startswith((_V5, *_HDF5)) or _is_v4(raw)


def _is_v4(raw: bytes) -> bool:
    """It has no signature, only a header of five integers: a type code, the shape, a flag and the name's length."""
    headers = (struct.unpack(f"{order}5i", raw[:20].ljust(20)) for order in "<>")
    return any(0 <= kind < 1100 and imaginary in (0, 1) and 0 < name <= 64 for kind, _, _, imaginary, name in headers)


def mat_variables(raw: bytes, source: str) -> dict[str, Any]:
    budget = limits.Budget(source)
    if raw.startswith(_HDF5):
        import h5py  # These are slow to import, and most data are not from MATLAB.

        with h5py.File(io.BytesIO(raw)) as file:
            return dict(_node(file, budget, raw.startswith(_HDF5[0]), 0))
    from scipy.io import loadmat, whosmat

    if raw.startswith(_V5):
        # The header has 128 bytes, and its last two show the byte order.
        _count(memoryview(raw)[128:], "<" if raw[126:128] == b"IM" else ">", budget, 0)
    else:
        budget.spend(sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(raw))))
    variables = loadmat(io.BytesIO(raw), simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _count(data: memoryview, order: str, budget: limits.Budget, depth: int) -> None:
    """SciPy tells the sizes of the outermost variables only."""
    _check_depth(depth)
    for index, (kind, content) in enumerate(_elements(data, order)):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(content, 10 * limits.MAX_CELLS + 1)
            limits.check_size(budget.source, len(unpacked), 10 * limits.MAX_CELLS, "bytes unpacked")
            _count(memoryview(unpacked), order, budget, depth + 1)
        elif kind == _MATRIX:
            budget.spend(_OVERHEAD)
            _count(content, order, budget, depth + 1)
        elif kind == _INT32 and index == 1:
            budget.spend(math.prod(np.frombuffer(content[:256], f"{order}u4").tolist()))
        else:
            budget.spend(1)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, at)
        size = 0 if kind >> 16 else size  # A small element lies within its tag.
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _node(node: Any, budget: limits.Budget, is_matlab: bool, depth: int) -> Any:
    """Links and data that lie in other files are not followed."""
    import h5py

    _check_depth(depth)
    budget.spend(_OVERHEAD)
    if isinstance(node, h5py.Group):
        own = [name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink) and name[0] != "#"]
        fields = {name: _node(node[name], budget, is_matlab, depth + 1) for name in own}
        # MATLAB keeps an array of structs as one struct of lists.
        if fields and all(isinstance(x, list) and "MATLAB_class" not in node[name].attrs for name, x in fields.items()):
            return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
        return fields
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.attrs.get("MATLAB_empty"):
        return None
    budget.spend(max(node.size or 0, math.prod(node.chunks or ())) * max(node.dtype.itemsize // 8, 1))
    if h5py.check_ref_dtype(node.dtype):
        return [_node(node.file[reference], budget, is_matlab, depth + 1) for reference in node[()].ravel()]
    if node.dtype.hasobject or "MATLAB_object_decode" in node.attrs:
        return None
    array = np.asarray(node[()])
    if node.attrs.get("MATLAB_class") == b"char":
        return "".join(map(chr, array.T.ravel()))
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return (array.T if is_matlab else array).squeeze()


def _check_depth(depth: int) -> None:
    if depth > _DEEPEST:
        raise ValueError(f"its variables are nested more than {_DEEPEST} deep")
