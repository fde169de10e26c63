"""Direct collocation: the nodes at which a trajectory is represented, and the equation's defects between them.

The defect is that of the Hermite-Simpson rule, which is of fourth order and A-stable (Hargraves and Paris, Journal of
Guidance, Control, and Dynamics 10, 1987).
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from ..ode import hermite_simpson
from .grid_events import GridEvents, steady_state_defect
from .samples import Samples


class _Stage(IntEnum):
    """Where in a step the rates are taken."""

    START = 0
    MIDDLE = 1
    END = 2


@dataclass(frozen=True)
class Steps:
    """A trajectory step by step. Step k ends at node k; where a run starts it has no length.

    Attributes:
        end, defect: (N, U) the states, and by how much each step misses the equation.
    """

    end: np.ndarray
    defect: np.ndarray


@dataclass(frozen=True)
class Cubics(Steps):
    """Steps by the Hermite-Simpson rule. Each array is (N, U)."""

    start: np.ndarray
    start_rate: np.ndarray
    end_rate: np.ndarray
    middle: np.ndarray


class CollocationGrid:
    """The knots of `samples`, with the interval that ends at knot k cut into `pieces[k]` equal steps.

    Attributes:
        t, h: (N,) the time of each node, and the length of the step that ends there.
        knot: (N,) the knot at or after each node.
        knot_nodes: (K,) the node of each knot.
        nodes: (n,) the node of each entry of the samples.
        entries: (n,) its place in a flat array (N, observables).
        firsts: the nodes at which runs start.
        runs: the nodes of each run.
    """

    def __init__(self, samples: Samples, pieces: np.ndarray) -> None:
        self.samples, self.system, self.pieces = samples, samples.system, pieces
        self.knot = np.repeat(np.arange(len(pieces)), pieces)
        self.knot_nodes = np.cumsum(pieces) - 1
        self.nodes = self.knot_nodes[samples.knot]
        self.entries = self.nodes * (len(self.system.outputs) + len(self.system.conditions)) + samples.observable
        self.h = (samples.gaps / pieces)[self.knot]
        self._remaining = self.knot_nodes[self.knot] - np.arange(len(self.knot))
        self.t = samples.knots[self.knot] - self._remaining * self.h
        self.firsts = np.flatnonzero(self.h == 0)
        self.runs = list(map(slice, self.firsts, [*self.firsts[1:], len(self.t)]))
        self._previous = np.arange(len(self.t)) - (self.h > 0)
        self._run = run = samples.run[self.knot]
        # A held input or a switch changes at the nodes, so each step needs its own values at both of its ends.
        self._one_sided = bool(self.system.inputs or self.system.jumps or self.system.switching_times)
        times = (self.t[self._previous], self.t - self.h / 2, self.t)
        inset = 1e-6 * self.h if self.system.switching_times else 0.0
        self._stages = [
            (t + side * inset, samples.inputs(t, run, from_left=side < 0))
            for t, side in zip(times, (1, 0, -1), strict=True)
        ]
        self._node_inputs = samples.inputs(self.t, run)
        self._half = np.full(len(self.t), 0.5)

    def __len__(self) -> int:
        return len(self.t)

    @cached_property
    def halved(self) -> "CollocationGrid":
        return CollocationGrid(self.samples, np.where(self.samples.lasts, 2 * self.pieces, 1))

    @cached_property
    def _events(self) -> GridEvents | None:
        return GridEvents(self.samples, self.t, self.runs) if self.system.jumps else None

    def points(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The system's variables (V, N) at the nodes."""
        return self.system.points(self.t, u, self._node_inputs, p, self._run)

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """(N, K) those over each step, of curves with these values (N, K) at the nodes."""
        return self.h[:, None] * (values + values.take(self._previous, 0)) / 2

    def steps(self, u: np.ndarray, p: np.ndarray) -> Steps:
        start = u.take(self._previous, 0)
        if self._events:
            start = self._events.applied(start[..., None], p)[..., 0]
        end_rate = self._rates(_Stage.END, u, p)
        start_rate = self._rates(_Stage.START, start, p) if self._one_sided else end_rate.take(self._previous, 0)
        middle = hermite_simpson.interpolate(start, u, start_rate, end_rate, self.h, self._half)
        defect = hermite_simpson.defect(start, u, start_rate, self._rates(_Stage.MIDDLE, middle, p), end_rate, self.h)
        if self.system.preequilibration:
            firsts = self.points(u, p)[:, self.firsts]
            defect[self.firsts] = steady_state_defect(self.samples, firsts, p, np.zeros(0, np.int64))[0]
        return Cubics(u, defect, start, start_rate, end_rate, middle)

    def defect_jacobian(
        self, steps: Steps, p: np.ndarray, free: np.ndarray, weight: np.ndarray, part: slice
    ) -> np.ndarray:
        """The linearised defects of the steps in `part`, times `weight` (N, U), as the smoother takes them."""
        assert isinstance(steps, Cubics)
        system = self.system

        def rate_jacobian(stage: _Stage, u: np.ndarray) -> np.ndarray:
            t, inputs = self._stages[stage]
            points = system.points(t[part], u[part], inputs[part], p, self._run[part])
            return system.rate_jacobian(self.samples.rates, points, p, free)[1]

        middle, end = rate_jacobian(_Stage.MIDDLE, steps.middle), rate_jacobian(_Stage.END, steps.end)
        # Unless an input jumps there, a step starts as the one before it ended.
        if self._one_sided or len(end) < len(self):
            start = rate_jacobian(_Stage.START, steps.start)
        else:
            start = end.take(self._previous, 0)
        rows = hermite_simpson.linearise(steps.defect[part], start, middle, end, self.h[part], weight[part])
        states = len(system.states)
        if self._events:
            self._events.chain(rows, np.arange(len(self))[part], steps.end.take(self._previous, 0), p, free)
        if system.preequilibration:
            first = self.h[part] == 0
            at_rest = steady_state_defect(self.samples, self.points(steps.end, p)[:, self.firsts], p, free)[1]
            rows[first, :, :states] = 0.0
            rows[first, :, states:-1] = at_rest[self._run[part][first]] * weight[part][first, :, None]
        return rows

    def carry_over(self, steps: Steps, target: "CollocationGrid") -> np.ndarray:
        """The trajectory (N', U) on another grid over the same samples."""
        assert isinstance(steps, Cubics)
        back = target._remaining / target.pieces[target.knot] * self.pieces[target.knot]
        whole = np.floor(back).astype(np.int64)
        k = self.knot_nodes[target.knot] - whole
        ends = (steps.start[k], steps.end[k], steps.start_rate[k], steps.end_rate[k])
        return hermite_simpson.interpolate(*ends, self.h[k], 1 - (back - whole))

    def local_error(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """(K, U) the discretisation error over the interval that ends at each knot, by halving the steps."""
        steps, halved = self.steps(u, p), self.halved
        halves = halved.steps(self.carry_over(steps, halved), p).defect
        totals = [np.add.reduceat(d, g.knot_nodes - g.pieces + 1) for d, g in ((steps.defect, self), (halves, halved))]
        return np.abs(totals[0] - totals[1])

    def _rates(self, stage: _Stage, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        t, inputs = self._stages[stage]
        return self.samples.rates(self.system.points(t, u, inputs, p, self._run), self.system.weights(p))
