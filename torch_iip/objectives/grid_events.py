"""Jumps and pre-equilibration as parts of the collocation defects, so that a search can have them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..formulas.tape import OF_VARIABLE
from ..integrate.timeline import Timeline
from .options import SMOOTHER
from .samples import Samples


class GridEvents:
    """The jumps on a grid with the times `t` (N,) and these `runs`. Each is made as a step leaves its node."""

    def __init__(self, samples: Samples, t: np.ndarray, runs: Sequence[slice]) -> None:
        self.system = system = samples.system
        self._timeline = system.compiled.get(Timeline) or system.compiled.setdefault(Timeline, Timeline(system))
        batches: dict[tuple[int, int], dict[int, np.ndarray]] = {}
        for nodes, forcing in zip(runs, samples.forcings, strict=True):
            turns = Counter[int]()
            for event in self._timeline.events(np.ones(len(system.constants)), forcing):
                if (step := int(nodes.start + np.searchsorted(t[nodes], event.time, "right"))) < nodes.stop:
                    batches.setdefault((turns[step], event.index), {})[step] = event.data
                    turns[step] += 1
        # In the order in which they act: a jump, the steps that set out with it, and its data in each.
        self._batches = [(key[1], [*batches[key]], np.array([*batches[key].values()])) for key in sorted(batches)]
        self._steps = [step for batch in batches.values() for step in batch]

    def applied(self, y: np.ndarray, p: np.ndarray, *directions: np.ndarray) -> np.ndarray:
        """The states (N, U, W) from which the steps set out, from those at the nodes before them."""
        for index, steps, data in self._batches:
            y[steps] = self._timeline.applied(index, y[steps], data, self.system.split(p)[1], *directions)
        return y

    def chain(self, rows: np.ndarray, steps: np.ndarray, before: np.ndarray, p: np.ndarray, free: np.ndarray) -> None:
        """Carry the Jacobian `rows` of these `steps` back through the jumps, to the states `before` and to `free`."""
        states, first = before.shape[1], self.system.coefficient_count
        y = np.zeros((*before.shape, 1 + states + len(p) - first))
        y[..., 0], y[..., 1 : 1 + states] = before, np.eye(states)
        jumping = np.flatnonzero(np.isin(steps, self._steps))
        y = self.applied(y, p, np.ones(len(p) - first), np.arange(1 + states, y.shape[2]))[steps[jumping]]
        through = rows[jumping, :, :states] @ y
        rows[jumping, :, :states] = through[..., 1 : 1 + states]
        # No jump depends on a coefficient.
        of_parameters = through[..., states + np.maximum(1 + free - first, 0)]
        rows[jumping, :, 2 * states : -1] += np.where(free >= first, of_parameters, 0.0)


def steady_state_defect(
    samples: Samples, points: np.ndarray, p: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By how much each run's first state fails to be steady (runs, U), and the Jacobian, at its variables `points`.

    It is one very long implicit Euler step from the fixed values. That ends at rest, and keeps any conserved sum.
    """
    system, wrt = samples.system, samples.system.directions(free)
    assert system.preequilibration is not None
    weights = np.zeros((len(system.outputs) + len(system.conditions), len(system.states)))
    for observable in np.unique(samples.observable[samples.opens]):
        state = system.conditions[observable - len(system.outputs)].state
        weights[observable, system.states.index(state)] = 1 / SMOOTHER.time_to_steady_state
    # No observable has a coefficient, so the time stands in for those.
    of_variable = wrt[:, 1] == OF_VARIABLE
    of_observables = np.where(of_variable[:, None], wrt, (system.variables.index("t"), OF_VARIABLE))
    moved, moved_jacobian = system.observables.linearise(points, weights, of_observables)
    held, points = [system.variables.index(name) for name, _ in system.preequilibration.values], points.copy()
    points[held] = np.reshape([value for _, value in system.preequilibration.values], (-1, 1))
    rates, jacobian = system.rate_jacobian(system.rates, points, p, free)
    jacobian[..., of_variable & np.isin(wrt[:, 0], held)] = 0.0
    return moved - samples.time_scale * rates, moved_jacobian - samples.time_scale * jacobian
