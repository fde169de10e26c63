"""Running a partial differential equation forward. Fields are (U, ...) here, with an even grid on the last axes."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..integrate.solver import BlowUpError, BudgetError
from ..models.edges import Edge
from .field_differences import EdgeValues, MethodOfLines
from .field_equations import FieldEquations
from .field_options import FIELD_SOLVER, FieldAccuracy, Unfinished
from .field_shocks import can_form_shocks
from .field_spectral import ETDRK4


def simulate_field(
    equations: FieldEquations,
    u0: np.ndarray,
    t: np.ndarray,
    accuracy: FieldAccuracy,
    edges: Sequence[Edge] = (),
    given: EdgeValues | None = None,
) -> np.ndarray:
    """The fields (T, U, ...) at the rising times `t` (T,), from `u0` at the first.

    On a bounded axis the `edges` obey their conditions. Any without move as `given` does, or keep their first values.
    """
    if all(axis.periodic for axis in equations.space.axes) and not can_form_shocks(equations):
        later = ETDRK4(equations, accuracy).frames(u0, t)
    else:
        later = MethodOfLines(equations, edges, given).frames(u0, t, accuracy)
    frames = [u0]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # a failure is raised below, with its time
        try:
            frames.extend(later)
        except Unfinished as ending:
            is_bounded = np.abs(ending.latest).max() < FIELD_SOLVER.blow_up * (np.abs(frames[-1]).max() or 1.0)
            error = BudgetError if is_bounded else BlowUpError
            raise error(t[len(frames) - 1], t[: len(frames)], np.array(frames)) from None
    return np.array(frames)
