"""Compiling the solver in the background.

The solver takes as long to compile as all the other kernels of a search together, so on a first run another process
does it. That process starts quickly, since the solver does not import torch.
"""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from ..linalg.kernel_cache import KernelCache
from ..linalg.kernel_notices import announce
from .loop import plain_loop

_SOLVE = """
import gc, os, sys
gc.disable()
sys.path[0] = sys.argv[1]
import numpy as np
from torch_iip.formulas.expression import symbol
from torch_iip.integrate.solver import Accuracy, Equations, Solver
solver = Solver(Equations([-symbol("x")], ["x"]))
solver.solve(np.zeros(0), np.ones((1, 1)), np.arange(2.0), np.ones(1), Accuracy(1e-3))
os._exit(0)
"""
_processes: list[subprocess.Popen[bytes]] = []


@cache
def begin() -> None:
    """Start that process, unless the solver is cached. If it fails, the solver compiles on first use as usual."""
    stored = KernelCache(plain_loop)
    if stored.has_code() or not stored.can_save() or _usable_cores() < 2:
        return
    if getattr(sys, "frozen", False):  # The executable is then the user's program, and no interpreter.
        return
    with suppress(OSError):
        command, quiet = [sys.executable, "-c", _SOLVE, str(Path(__file__).parents[2])], subprocess.DEVNULL
        _processes.append(process := subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
        atexit.register(process.wait)
        atexit.register(process.kill)  # The last runs first.


def is_under_way() -> bool:
    """Whether such a process is still at work."""
    return any(process.poll() is None for process in _processes)


def wait() -> None:
    """Wait until any such process has put the solver on the disk."""
    for process in _processes:
        if process.poll() is None:
            announce("integrate.loop.plain_loop")
            process.wait()


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
