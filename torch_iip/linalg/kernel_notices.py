"""Telling someone who waits what is being compiled."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

# What the kernels of a module are for, or what one kernel is for.
_PURPOSES = {
    "dynamics.trapezoid": "the trapezoidal rule",
    "formulas": "the evaluation of formulas",
    "homotopy.descent_kernel": "the paper's descent",
    "integrate.loop.event_loop": "the ODE solver for doses, events and delays",
    "integrate.loop.plain_loop": "the ODE solver",
    "linalg.bidiagonal_kernels": "the solvers for bidiagonal systems",
    "linalg.colouring": "the colouring of sparse Jacobians",
    "linalg.smoother": "the smoother",
    "ode.hermite_simpson": "the smoother",
    "search.tabu_search": "the search for terms",
}
_is_asked_for = ContextVar("is_asked_for", default=False)
_announced: set[str] = set()


@contextmanager
def compiling_announced(progress: bool) -> Iterator[None]:
    """With `progress`, the notices are given even where standard error is no terminal."""
    token = _is_asked_for.set(progress or _is_asked_for.get())
    try:
        yield
    finally:
        _is_asked_for.reset(token)


def announce(kernel: str) -> None:
    """Say once what the `kernel` is for, at a terminal, in a notebook, or where progress is asked for."""
    purpose = next((purpose for name, purpose in _PURPOSES.items() if kernel.startswith(name)), kernel)
    if sys.stderr is None or purpose in _announced:
        return
    if _is_asked_for.get() or "ipykernel" in sys.modules or sys.stderr.isatty():
        remark = "" if _announced else " Each part is compiled once, and kept for later runs."
        _announced.add(purpose)
        tqdm.write(f"Compiling {purpose}.{remark}", sys.stderr)
