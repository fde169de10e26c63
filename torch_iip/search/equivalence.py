"""Whether two models are algebraically equivalent, as `x/(k + x)` and `1 - k/(k + x)` are.

The test is numerical: their rates are compared at quasi-random states, which reach far beyond the data.
"""

import numpy as np

from ..objectives.collocation import CollocationGrid
from .design import states_about
from .options import ALTERNATIVES
from .ranking import Scored


def is_equivalent(other: Scored, model: Scored, grid: CollocationGrid, fitted: np.ndarray) -> bool:
    """Whether the rates of `other` are those of `model`, also far from the states `fitted` (N, U) on the `grid`."""
    system = model.system
    if other.system.states != system.states or system.is_network or len(other.chosen) != len(model.chosen):
        return False
    theirs = other.terms
    own = [index for index in model.chosen if not model.terms_of(index) <= theirs]
    if not own or max(own) >= system.coefficient_count:
        return False
    u = states_about(system, fitted, ALTERNATIVES.equivalence_reach)
    points = grid.points(fitted, model.p)
    points = points[:, np.linspace(0, points.shape[1] - 1, len(u)).astype(int)]
    t, inputs = points[0], points[1 + len(system.states) :][: len(system.inputs)].T

    def rates(each: Scored, p: np.ndarray) -> np.ndarray:
        return each.system.rates(each.system.points(t, u, inputs, p, 0), each.system.weights(p))

    def without(index: int) -> np.ndarray:
        return rates(model, np.where(np.arange(len(model.p)) == index, 0.0, model.p))

    whole = rates(model, model.p)
    size = np.sum([np.abs(whole - without(index)) for index in own], 0)
    differing = [h for h, _ in model.terms ^ theirs]
    is_close = np.abs(rates(other, other.p) - whole) <= ALTERNATIVES.equivalence_rtol * (size + np.median(size, 0))
    return bool(is_close[:, differing].all())
