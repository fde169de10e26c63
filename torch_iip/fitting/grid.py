"""The times at which the trajectory is represented, and the equation's defects between them."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..models.jumps import Jumps
from ..ode import hermite_simpson
from .samples import Samples

# In the data's time scale, the length of the step that leads to a steady state.
_AGES = 1e3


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


class Grid:
    """The knots of `samples`, with the stretch that ends at knot k cut into `pieces[k]` equal steps.

    Attributes:
        t, h: (N,) the time of each node, and the length of the step that ends there.
        knot: (N,) the knot at or after each node.
        knot_nodes: (K,) the node of each knot.
        nodes: (n,) the node of each entry of the samples.
        entries: (n,) its place in a flat array (N, gauges).
        firsts: the nodes at which runs start.
        runs: the nodes of each run.
    """

    def __init__(self, samples: Samples, pieces: np.ndarray) -> None:
        self.samples, self.system, self.pieces = samples, samples.system, pieces
        self.knot = np.repeat(np.arange(len(pieces)), pieces)
        self.knot_nodes = np.cumsum(pieces) - 1
        self.nodes = self.knot_nodes[samples.knot]
        self.entries = self.nodes * (len(self.system.outputs) + len(self.system.conditions)) + samples.gauge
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
        inset = 1e-6 * self.h * bool(self.system.switching_times)
        self._places = [
            (t + side * inset, samples.inputs(t, run, from_left=side < 0))
            for t, side in zip(times, (1, 0, -1), strict=True)
        ]
        self._node_inputs = samples.inputs(self.t, run)
        self._half = np.full(len(self.t), 0.5)

    def __len__(self) -> int:
        return len(self.t)

    @cached_property
    def halved(self) -> "Grid":
        return Grid(self.samples, np.where(self.samples.lasts, 2 * self.pieces, 1))

    def points(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The system's variables (V, N) at the nodes."""
        return self.system.points(self.t, u, self._node_inputs, p, self._run)

    def steps(self, u: np.ndarray, p: np.ndarray) -> Steps:
        start = self._jumped(u.take(self._previous, 0)[..., None], p)[..., 0]
        end_rate = self._rates(2, u, p)
        start_rate = self._rates(0, start, p) if self._one_sided else end_rate.take(self._previous, 0)
        middle = hermite_simpson.interpolate(start, u, start_rate, end_rate, self.h, self._half)
        defect = hermite_simpson.defect(start, u, start_rate, self._rates(1, middle, p), end_rate, self.h)
        if self.system.rest:
            defect[self.firsts] = self._unrest(u, p)[0]
        return Cubics(u, defect, start, start_rate, end_rate, middle)

    def links(self, steps: Steps, p: np.ndarray, free: np.ndarray, weight: np.ndarray, part: slice) -> np.ndarray:
        """The linearised defects of the steps in `part`, times `weight` (N, U), as the smoother takes them."""
        assert isinstance(steps, Cubics)
        system = self.system
        weights, wrt = system.weights(p), system.directions(free)

        def slopes(place: int, u: np.ndarray) -> np.ndarray:
            t, inputs = self._places[place]
            return self.samples.rates.linearise(
                system.points(t[part], u[part], inputs[part], p, self._run[part]), weights, wrt
            )[1]

        middle, end = slopes(1, steps.middle), slopes(2, steps.end)
        # Unless an input jumps there, a step starts as the one before it ended.
        start = slopes(0, steps.start) if self._one_sided or len(end) < len(self) else end.take(self._previous, 0)
        links = hermite_simpson.linearise(steps.defect[part], start, middle, end, self.h[part], weight[part])
        states, nodes = len(system.states), np.arange(len(self))[part]
        if system.jumps:
            jumping = np.flatnonzero(np.isin(nodes, np.concatenate([np.zeros(0), *(each[1] for each in self._jumps)])))
            through = links[jumping, :, :states] @ self._jump_slopes(steps.end, p, free)[nodes[jumping]]
            links[jumping, :, :states] = through[..., :states]
            links[jumping, :, 2 * states : -1] += through[..., states:]
        if system.rest:
            first = self.h[part] == 0
            links[first, :, :states] = 0.0
            links[first, :, states:-1] = (
                self._unrest(steps.end, p, free)[1][self._run[part][first]] * weight[part][first, :, None]
            )
        return links

    def carry_over(self, steps: Steps, target: "Grid") -> np.ndarray:
        """The trajectory (N', U) on another grid over the same samples."""
        assert isinstance(steps, Cubics)
        back = target._remaining / target.pieces[target.knot] * self.pieces[target.knot]
        whole = np.floor(back).astype(np.int64)
        k = self.knot_nodes[target.knot] - whole
        ends = (steps.start[k], steps.end[k], steps.start_rate[k], steps.end_rate[k])
        return hermite_simpson.interpolate(*ends, self.h[k], 1 - (back - whole))

    def local_error(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """(K, U) the discretisation error over the stretch that ends at each knot, by halving the steps."""
        steps, halved = self.steps(u, p), self.halved
        halves = halved.steps(self.carry_over(steps, halved), p).defect
        totals = [np.add.reduceat(d, g.knot_nodes - g.pieces + 1) for d, g in ((steps.defect, self), (halves, halved))]
        return np.abs(totals[0] - totals[1])

    def _rates(self, place: int, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        t, inputs = self._places[place]
        return self.samples.rates(self.system.points(t, u, inputs, p, self._run), self.system.weights(p))

    @cached_property
    def _jumper(self) -> Jumps:
        return self.system.compiled.get(Jumps) or self.system.compiled.setdefault(Jumps, Jumps(self.system))

    @cached_property
    def _jumps(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Batches, in the order in which they act: a jump, the steps that set out with it, and its givens in each."""
        batches: dict[tuple[int, int], list[tuple[int, np.ndarray]]] = {}
        for nodes, forcing in zip(self.runs, self.samples.forcings, strict=True):
            turns = Counter[int]()
            for event in self._jumper.events(np.ones(len(self.system.constants)), forcing):
                if event.time < self.t[nodes.stop - 1]:
                    step = int(nodes.start + np.searchsorted(self.t[nodes], event.time, "right"))
                    batches.setdefault((turns[step], event.index), []).append((step, event.givens))
                    turns[step] += 1
        return [(key[1], *map(np.array, zip(*batches[key], strict=True))) for key in sorted(batches)]  # type: ignore[misc]

    def _jumped(self, y: np.ndarray, p: np.ndarray, *directions: np.ndarray) -> np.ndarray:
        """The states (N, U, W) from which the steps set out, from those at the nodes before them."""
        for index, steps, givens in self._jumps if self.system.jumps else ():
            y[steps] = self._jumper.applied(index, y[steps], givens, self.system.split(p)[1], *directions)
        return y

    def _jump_slopes(self, u: np.ndarray, p: np.ndarray, free: np.ndarray) -> np.ndarray:
        """(N, U, U + P) of those states, in the states before and in the parameters `free`."""
        states, first = u.shape[1], self.system.coefficient_count
        y = np.zeros((*u.shape, 1 + states + len(self.system.constants)))
        y[..., 0], y[..., 1 : 1 + states] = u.take(self._previous, 0), np.eye(states)
        y = self._jumped(y, p, np.ones(len(p) - first), np.arange(1 + states, y.shape[2]))
        by_parameter = y[..., states + np.maximum(1 + free - first, 0)] * (free >= first)
        return np.concatenate([y[..., 1 : 1 + states], by_parameter], 2)

    def _unrest(self, u: np.ndarray, p: np.ndarray, free: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """By how much each run's first state (runs, U) fails to be steady, with slopes in it and in `free`.

        It is one very long implicit step from the fixed values. That ends at rest, and keeps any sum that is conserved.
        """
        system, samples, firsts = self.system, self.samples, self.firsts
        assert system.rest is not None
        wrt = np.zeros((0, 2), np.int64) if free is None else system.directions(free)
        points = system.points(self.t[firsts], u[firsts], self._node_inputs[firsts], p, self._run[firsts])
        openers = np.zeros((len(system.outputs) + len(system.conditions), u.shape[1]))
        for gauge in np.unique(samples.gauge[samples.opens]):
            openers[gauge, system.states.index(system.conditions[gauge - len(system.outputs)].state)] = 1 / _AGES
        moved, moved_slopes = system.gauges.linearise(points, openers, np.where(wrt[:, 1:] < 0, wrt, (0, -1)))
        held = [system.variables.index(name) for name, _ in system.rest.values]
        points[held] = np.reshape([value for _, value in system.rest.values], (-1, 1))
        rates, slopes = system.rates.linearise(points, system.weights(p), wrt)
        slopes[..., (wrt[:, 1] < 0) & np.isin(wrt[:, 0], held)] = 0.0
        return moved - samples.time_scale * rates, moved_slopes - samples.time_scale * slopes
