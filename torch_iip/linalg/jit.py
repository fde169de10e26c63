"""The one way in which CPU kernels are compiled."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
# Files with no kernel whose values are compiled into one.
_CONSTANTS = ("integrate/tableaus.py", "integrate/vector_field.py", "ode/dormand_prince.py")


def kernel(function: Function) -> Function:
    """Compile on first use and keep the code on disk. Division by zero gives inf or NaN, as in NumPy."""
    return _compiled(function)


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so need not count references to arrays, which small steps cannot afford."""
    return _compiled(function, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """A lean kernel that only other kernels call, and that becomes part of them."""
    return _compiled(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


def _compiled(function: Function, **options: Any) -> Function:
    # A cached kernel holds copies of those that it calls, but Numba watches only its own file. It names the cache
    # after the function, so a name that depends on the source of every kernel cannot go stale.
    function.__qualname__ += f"_{_sources_digest()}"
    # Sums may be reordered so that they vectorise; NaN and inf keep their meaning, unlike with full fastmath.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder for a cache can be written
        return cast(Function, numba.njit(**options)(function))


@cache
def _sources_digest() -> str:
    """Of this file, of each that imports it, and of the tables that their kernels take in as constants."""
    package = Path(__file__).parents[1]
    sources = {file.relative_to(package).as_posix(): file.read_bytes() for file in sorted(package.rglob("*.py"))}
    compiled = (source for name, source in sources.items() if name in _CONSTANTS or b"jit import " in source)
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:12]
