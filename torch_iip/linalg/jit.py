"""The one way in which CPU kernels are compiled.

Python calls a `kernel` or a `lean_kernel`. Each is compiled on first use, and its machine code is kept on disk. The
other kinds are parts of such kernels. They have no machine code of their own, and Python must not call them.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from .kernel_cache import KernelCache
from .kernel_compiler import PartCompiler, SmallPartCompiler, WholeCompiler

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and keep the code on disk. Division by zero gives inf or NaN, as in NumPy."""
    return _whole(function)


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so need not count references to arrays, which small steps cannot afford."""
    return _whole(function, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """A lean kernel that only other kernels call, and that becomes part of them."""
    return _part(function, forceinline=True, pipeline_class=PartCompiler)


def called_kernel(function: Function) -> Function:
    """An inner kernel that runs seldom. It stays a function of its own, and is optimised for size, which is quick."""
    return _part(function, forceinline=False, pipeline_class=SmallPartCompiler)


def _whole(function: Function, **options: Any) -> Function:
    dispatcher = _dispatcher(function, pipeline_class=WholeCompiler, **options)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def _part(function: Function, **options: Any) -> Function:
    return cast(Function, _dispatcher(function, _nrt=False, no_cpython_wrapper=True, **options))


def _dispatcher(function: Function, **options: Any) -> Any:
    # Sums may be reordered so that they vectorise; NaN and inf keep their meaning, unlike with full fastmath.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)
