"""What the two solvers for fields share: their tuning, the accuracy that is asked of them, and how they give up."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class FieldSolverOptions:
    """The tuning of both methods.

    Attributes:
        blow_up: a field that could not be continued has blown up if it has grown this much since the last output.
        coarsen_below: ETDRK4 halves its number of steps when the error is this many times below the tolerance.
            Halving them multiplies the error by 16, so this leaves a margin of three.
        taylor_terms: those of the exponential of a matrix of norm one half, for full precision.
        half_band: the half width of the Jacobian's band for each field, which the widest stencil, of nine, needs.
        evaluations_per_step: the method of lines may evaluate the rates this many times for each step of the budget,
            since SciPy also differences them for the Jacobian.
        edge_points: a boundary condition is imposed on the polynomial through so many points more than it fixes.
    """

    blow_up: float = 1e3
    coarsen_below: float = 50
    taylor_terms: int = 16
    half_band: int = 8
    evaluations_per_step: int = 50
    edge_points: int = 4


FIELD_SOLVER = FieldSolverOptions()


@dataclass(frozen=True)
class FieldAccuracy:
    """The relative `tolerance`, the most steps between two outputs, and the most evaluations of the rates in all."""

    tolerance: float
    max_steps: int
    max_evaluations: float = math.inf


class Unfinished(Exception):
    """A solver could go no further than the fields `latest`."""

    def __init__(self, latest: np.ndarray) -> None:
        self.latest = latest
