"""The machine code of kernels, kept on disk.

Numba's own cache watches only the file of the kernel itself, though its code holds copies of those that it calls. It
also reads only from a folder that it can write to, and fails on a damaged file. Here each file is named after all that
its code depends on, so it cannot go stale, and processes that compile at the same time share no index.
"""

import glob
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from ..atomic import written
from ..errors import InputError
from .kernel_notices import announce

_PACKAGE = Path(__file__).parents[1]
# Files with no kernel that decide the code of one, by the values that it takes in or by how it is compiled.
_OTHER_SOURCES = (
    "integrate/reference.py",
    "integrate/tableaus.py",
    "integrate/vector_field.py",
    "linalg/jit.py",
    "linalg/kernel_compiler.py",
    "ode/dormand_prince.py",
)
# Every file with a kernel holds this text.
_KERNEL_MARK = b"jit import "
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """One file for each signature of a `function`. It holds a checksum, and then Numba's pickle of the code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__.partition('.')[2]}.{function.__qualname__}"

    def has_code(self) -> bool:
        """Whether the disk holds the kernel for any signature."""
        # Unlike Path.glob, this passes over a folder that may not be read.
        return any(glob.glob(f"{self.name}-*", root_dir=folder) for folder in folders())  # noqa: PTH207

    def can_save(self) -> bool:
        """Whether any of the folders can be written to."""
        for folder in folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    return True
        return False

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        for folder in folders():
            with suppress(OSError):
                content = self._file(folder, signature).read_bytes()
                checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if hashlib.sha256(code).digest() == checksum:
                    # Compiled code needs Numba's runtime. All the rest of its start-up serves only the compiler.
                    rtsys.initialize(context)
                    return CompileResult._rebuild(context, *pickle.loads(code))
        announce(self.name)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Into the first folder that can be written to, if any."""
        if compiled.library.has_dynamic_globals:  # The code holds addresses that are valid in this process alone.
            return
        code = dumps(compiled._reduce())
        for folder in folders():
            with suppress(InputError):
                with written(self._file(folder, signature)) as stream:
                    stream.write(hashlib.sha256(code).digest() + code)
                return

    def _file(self, folder: Path, signature: Any) -> Path:
        return folder / f"{self.name}-{_digest(repr(signature).encode())}"


def folders() -> list[Path]:
    """That of NUMBA_CACHE_DIR if it is set. Otherwise one within the package, and then one of the user's."""
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return [Path(chosen) / _folder_name()]
    return [_PACKAGE / "__pycache__" / _folder_name(), Path(user_cache_dir(_PACKAGE.name, False)) / _folder_name()]


@cache
def _folder_name() -> str:
    """It depends on the source of every kernel, on the versions of Python, Numba and NumPy, and on the processor."""
    sources = {file.relative_to(_PACKAGE).as_posix(): file.read_bytes() for file in sorted(_PACKAGE.rglob("*.py"))}
    compiled = [text for name, text in sources.items() if name in _OTHER_SOURCES or _KERNEL_MARK in text]
    processor = cpu_target.target_context.codegen().magic_tuple()
    setting = (sys.implementation.cache_tag, numba.__version__, np.__version__, processor)
    return f"kernels-{_digest(b''.join([*compiled, repr(setting).encode()]))}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
