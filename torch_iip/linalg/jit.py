"""The one way in which CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and keep the code on disk. Division by zero gives inf or NaN, as in NumPy."""
    # Sums may be reordered so that they vectorise; NaN and inf keep their meaning, unlike with full fastmath.
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
    return cast(Function, compiler(function))
