"""Compiling the kernels of a search ahead of need, while another process compiles the solver."""

import numpy as np

from ..formulas.expression import symbol
from ..formulas.tape import Program
from ..integrate import precompile
from ..linalg.smoother import back_substitute, eliminate
from ..models.system import System
from ..ode import hermite_simpson
from .tabu_search import Penalties, explore


def compile_search_meanwhile(system: System) -> None:
    """Otherwise a search would wait for the solver with nothing to do, and compile its own kernels afterwards."""
    if precompile.is_under_way() and any(system.searched) and not system.space:
        compile_search()


def compile_search() -> None:
    """Run each kernel on the smallest problem: one state, one step and one term."""
    vector, matrix, block = np.ones(1), np.ones((1, 1)), np.ones((1, 1, 1))
    Program([symbol("x")], ["x"], ["x"])(matrix, matrix)
    hermite_simpson.interpolate(matrix, matrix, matrix, matrix, vector, vector)
    defects = hermite_simpson.defect(matrix, matrix, matrix, matrix, matrix, vector)
    continuity = hermite_simpson.linearise(defects, block, block, block, vector, matrix)
    carry = np.ones((1, 3))
    factor, _, _ = eliminate(continuity, np.ones((1, 2)), np.zeros(1, np.int64), carry)
    back_substitute(factor, carry, vector)
    penalties = Penalties(vector, np.zeros(1, np.int64), np.zeros((1, 3)), np.zeros(3), vector)
    explore(np.eye(2), vector, penalties, np.ones((1, 1), bool), 0, np.random.default_rng(0))
