"""Whether two models are one law in two spellings, such as `x/(k + x)` and `1 - k/(k + x)`."""

import numpy as np

from ..objectives.collocation import CollocationGrid
from .design import states_about
from .ranking import Scored

# Different laws that fit the same data part within this many ranges of them.
_BEYOND = 3.0
# As a share of the terms that only one of the two has. Their numbers agree no better than each fit has converged.
_ALIKE = 0.03


def is_respelling(rival: Scored, model: Scored, grid: CollocationGrid, fitted: np.ndarray) -> bool:
    """Whether the rates of `rival` are those of `model`, also far from the states `fitted` (N, U) on the `grid`."""
    system = model.system
    if rival.system.states != system.states or system.is_network or len(rival.chosen) != len(model.chosen):
        return False
    theirs = rival.terms
    own = [index for index in model.chosen if not model.terms_of(index) <= theirs]
    if not own or max(own) >= system.coefficient_count:
        return False
    u = states_about(system, fitted, _BEYOND)
    course = grid.points(fitted, model.p)
    course = course[:, np.linspace(0, course.shape[1] - 1, len(u)).astype(int)]
    t, inputs = course[0], course[1 + len(system.states) :][: len(system.inputs)].T

    def rates(each: Scored, p: np.ndarray) -> np.ndarray:
        return each.system.rates(each.system.points(t, u, inputs, p, 0), each.system.weights(p))

    def without(index: int) -> np.ndarray:
        return rates(model, np.where(np.arange(len(model.p)) == index, 0.0, model.p))

    whole = rates(model, model.p)
    size = np.sum([np.abs(whole - without(index)) for index in own], 0)
    respelt = [h for h, _ in model.terms ^ theirs]
    is_close = np.abs(rates(rival, rival.p) - whole) <= _ALIKE * (size + np.median(size, 0))
    return bool(is_close[:, respelt].all())
