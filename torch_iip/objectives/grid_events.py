"""Jumps and steady starts as parts of the smoother's links, so that a search can have them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..integrate.timeline import Timeline
from .samples import Samples

# In the data's time scale, the length of the step that leads to a steady state.
_AGES = 1e3


class GridEvents:
    """The jumps on a grid with the times `t` (N,) and these `runs`. Each is made as a step leaves its node."""

    def __init__(self, samples: Samples, t: np.ndarray, runs: Sequence[slice]) -> None:
        self.system = system = samples.system
        self._jumps = system.compiled.get(Timeline) or system.compiled.setdefault(Timeline, Timeline(system))
        batches: dict[tuple[int, int], dict[int, np.ndarray]] = {}
        for nodes, forcing in zip(runs, samples.forcings, strict=True):
            turns = Counter[int]()
            for event in self._jumps.events(np.ones(len(system.constants)), forcing):
                if (step := int(nodes.start + np.searchsorted(t[nodes], event.time, "right"))) < nodes.stop:
                    batches.setdefault((turns[step], event.index), {})[step] = event.givens
                    turns[step] += 1
        # In the order in which they act: a jump, the steps that set out with it, and its givens in each.
        self._batches = [(key[1], [*batches[key]], np.array([*batches[key].values()])) for key in sorted(batches)]
        self._steps = [step for batch in batches.values() for step in batch]

    def applied(self, y: np.ndarray, p: np.ndarray, *directions: np.ndarray) -> np.ndarray:
        """The states (N, U, W) from which the steps set out, from those at the nodes before them."""
        for index, steps, givens in self._batches:
            y[steps] = self._jumps.applied(index, y[steps], givens, self.system.split(p)[1], *directions)
        return y

    def chain(
        self, defect_jacobian: np.ndarray, steps: np.ndarray, before: np.ndarray, p: np.ndarray, free: np.ndarray
    ) -> None:
        """Carry the Jacobian of these `steps` back through the jumps, to the states (N, U) `before` and to `free`."""
        states, first = before.shape[1], self.system.coefficient_count
        y = np.zeros((*before.shape, 1 + states + len(p) - first))
        y[..., 0], y[..., 1 : 1 + states] = before, np.eye(states)
        jumping = np.flatnonzero(np.isin(steps, self._steps))
        y = self.applied(y, p, np.ones(len(p) - first), np.arange(1 + states, y.shape[2]))[steps[jumping]]
        through = defect_jacobian[jumping, :, :states] @ y
        defect_jacobian[jumping, :, :states] = through[..., 1 : 1 + states]
        defect_jacobian[jumping, :, 2 * states : -1] += through[..., states + np.maximum(1 + free - first, 0)] * (
            free >= first
        )


def unrest(samples: Samples, points: np.ndarray, p: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By how much each run's first state fails to be steady (runs, U), and the slopes, at its variables `points`.

    It is one very long implicit step from the fixed values. That ends at rest, and keeps any sum that is conserved.
    """
    system, wrt = samples.system, samples.system.directions(free)
    assert system.preequilibration is not None
    openers = np.zeros((len(system.outputs) + len(system.conditions), len(system.states)))
    for observable in np.unique(samples.observable[samples.opens]):
        state = system.conditions[observable - len(system.outputs)].state
        openers[observable, system.states.index(state)] = 1 / _AGES
    # No gauge has a coefficient, so the time stands in for those.
    moved, moved_slopes = system.observables.linearise(points, openers, np.where(wrt[:, 1:] < 0, wrt, (0, -1)))
    held, points = [system.variables.index(name) for name, _ in system.preequilibration.values], points.copy()
    points[held] = np.reshape([value for _, value in system.preequilibration.values], (-1, 1))
    rates, slopes = system.rate_jacobian(system.rates, points, p, free)
    slopes[..., (wrt[:, 1] < 0) & np.isin(wrt[:, 0], held)] = 0.0
    return moved - samples.time_scale * rates, moved_slopes - samples.time_scale * slopes
