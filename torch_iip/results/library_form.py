"""A named law as coefficients of the sparse search's library, so that `model.m` means the same whichever has won."""

import numpy as np

from ..homotopy.path import Path
from ..models.expansion import term_table
from ..models.system import System

# Coefficients that a conserved sum ties together may differ by this share, through rounding.
_ROUNDING = 1e-12


def in_library(path: Path, law: System, p: np.ndarray) -> np.ndarray | None:
    """The parameters with which the path's system is the `law` at `p`. None if its library cannot say that law."""
    library = path.system
    if (library.states, library.inputs, library.outputs) != (law.states, law.inputs, law.outputs) or law.conditions:
        return None
    own = path.points[-1].p
    own[: library.coefficient_count] = 0.0
    wanted, known = term_table(law, p), term_table(library, own)
    names = np.repeat([str(term) for term in library.terms], len(library.states))
    for term in {term for table in (wanted, known) for terms in table.values() for term in terms}:
        changes = np.array([wanted[state].get(term, 0.0) - known[state].get(term, 0.0) for state in law.states])
        if changes.any():
            places = np.flatnonzero((names == term) & library.actions.any(1))
            coefficients = _combination(library.actions[places], library.bounds[0, places], changes)
            if coefficients is None:
                return None
            own[places] = coefficients
    return own


def _combination(actions: np.ndarray, lowest: np.ndarray, changes: np.ndarray) -> np.ndarray | None:
    """The multiples (K,) of the `actions` (K, U) that add up to the `changes` (U,), with just one if that can be.

    None may be below its `lowest` (K,), since a reaction does not run backward.
    """
    every = np.arange(len(actions))
    for used in (*every[:, None], every):
        coefficients = np.zeros(len(actions))
        coefficients[used] = np.linalg.lstsq(actions[used].T, changes)[0]
        if (coefficients >= lowest).all() and np.allclose(coefficients @ actions, changes, rtol=_ROUNDING, atol=0.0):
            return coefficients
    return None
