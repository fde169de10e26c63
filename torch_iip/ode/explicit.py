"""The first attempt of `odeint`: explicit steps that pass over the output times, on plain tensors.

The equations of an explicit scheme are triangular, so Newton's method comes down to one substitution. The attempt is
given up, for the implicit march, wherever that is quicker or safer. Matrix products are made in place, which
keeps them in full precision under `torch.autocast`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .dormand_prince import DENSE, ERROR, NODES, STAGES, share
from .field import Field
from .march import Control

FEWEST_ATTEMPTS, MOST_ATTEMPTS = 64, 10_000
STABILITY_LIMIT = 3.0  # Of h * |df/du|, a little inside the scheme's own.
MOST_STIFF_STEPS = 100
PROBE = 0.4  # Where f is checked between two outputs. In the middle of a step the defect is too small to tell.
LARGEST_DEFECT = 30  # In tolerances. A smooth f stays under 1, but a kink such as a ReLU's comes near this.

Rate = Callable[[Tensor, Tensor], Tensor]


class Places(NamedTuple):
    """Where ordered times (T,) fall among the steps."""

    counts: list[int]  # How many fall in each step.
    lengths: np.ndarray  # (T, 1): of the step that each falls in.
    values: np.ndarray  # (T, 7): the weights of that step's slopes in u,
    rates: np.ndarray  # and in du/dt.


@dataclass(frozen=True)
class Steps:
    """N steps. Each has seven points, and shares the last with the next step."""

    mesh: np.ndarray  # (N + 1,)
    states: Tensor  # (6 N + 1, size)
    slopes: Tensor  # (6 N + 1, size)
    error: float  # The largest relative error of a step.

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.mesh)

    @cached_property
    def times(self) -> Tensor:
        """The times of the points."""
        later = self.mesh[:-1, None] + self.lengths[:, None] * NODES[1:]
        return torch.tensor(np.append(self.mesh[0], later), device=self.states.device)

    def locate(self, t: np.ndarray) -> Places:
        index = np.searchsorted(abs(self.mesh[1:-1] - self.mesh[0]), abs(t - self.mesh[0]))
        elapsed, lengths = (t - self.mesh[index])[:, None], self.lengths[index, None]
        powers = np.vander((elapsed / lengths)[:, 0], 4, increasing=True)
        counts = np.bincount(index, minlength=len(self.lengths)).tolist()
        return Places(counts, lengths, elapsed * powers @ DENSE.T, np.arange(1, 5) * powers @ DENSE.T)

    def at(self, places: Places) -> Tensor:
        """u (T, size)."""
        return torch.cat([self._add(self.states[6 * n], n, w) for n, w in self.by_step(places, places.values)])

    def rates_at(self, places: Places) -> Tensor:
        """The derivative of `at` in time."""
        zero = torch.zeros_like(self.states[0])
        return torch.cat([self._add(zero, n, w) for n, w in self.by_step(places, places.rates)])

    def by_step(self, places: Places, weights: np.ndarray) -> list[tuple[int, Tensor]]:
        return list(enumerate(self.slopes.new_tensor(weights).split(places.counts)))

    def _add(self, start: Tensor, step: int, weights: Tensor) -> Tensor:
        return start.repeat(len(weights), 1).addmm_(weights, self.slopes[6 * step : 6 * step + 7])


@torch.no_grad()
def explicit_steps(field: Field, u0: Tensor, t: np.ndarray, control: Control) -> Steps | None:
    """Steps from the packed state u0 through the times t, or None for a stiff, long or failing problem."""
    # If f reads t, the output times may be all that shows where it acts, or where a parameter would make it act.
    autonomous = not field.reads_time
    stops = t[[0, -1]] if autonomous else t
    steps = _integrate(field.as_it_stands, u0, stops, control, _budget(field))
    while steps and not field.closure.apply(partial(_holds_between, field, steps, t, control)):
        steps = halved(field, field.as_it_stands, steps, control)
    if steps and not field.vectorised:
        # f branches on values, so the closure has yet to see all that it uses.
        field.closure.apply(lambda captured: field.at_points(steps.times, steps.states, *captured))
    return None if autonomous and field.reads_time else steps


def halved(field: Field, f: Rate, steps: Steps, control: Control) -> Steps | None:
    """The same solution of `f` by steps of half the length, or None if they would be too many."""
    stops = np.interp(np.arange(2 * len(steps.mesh) - 1) / 2, np.arange(len(steps.mesh)), steps.mesh)
    return _integrate(f, steps.states[0], stops, control, _budget(field))


def _budget(field: Field) -> int:
    """The march shares each call of f among many steps, so it wins on a long run, unless f or df/du is large."""
    jacobian = sum(shape.numel() * shape[-1:].numel() for shape in field.layout.shapes)
    return min(FEWEST_ATTEMPTS + field.closure.largest + jacobian, MOST_ATTEMPTS)


def _integrate(f: Rate, u0: Tensor, stops: np.ndarray, control: Control, budget: int) -> Steps | None:
    """Adaptive steps that end at each of the `stops`, in at most `budget` attempts."""
    if len(stops) > budget:
        return None
    stages, estimator = u0.new_tensor(STAGES).unbind(), u0.new_tensor(ERROR)
    span, mesh, worst, following = stops[-1] - stops[0], [stops[0]], 0.0, 1
    states, slopes = [u0], [f(torch.tensor(stops[0], device=u0.device), u0)]
    peak = u0.abs().max().item()
    pace = slopes[0].abs().max().item() / peak if peak else 0.0
    wanted = span / max(pace * abs(span) * (share(span, span) * control.rtol) ** -0.2, 4)
    for attempt in range(budget):
        now = mesh[-1]
        end = stops[following] if abs(stops[following] - now) < 1.1 * abs(wanted) else now + wanted
        h, progress = end - now, (now - stops[0]) / span
        if not abs(h) > 0 or attempt > len(stops) + budget * (0.25 + progress):
            return None
        points, k = [states[-1]], u0.new_zeros(7, len(u0))
        columns, rows = k.T, k.unbind()
        rows[0].copy_(slopes[-1])
        for i, time in enumerate(torch.tensor(now + h * NODES[1:], device=u0.device), 1):
            points.append(points[0].clone().addmv_(columns, stages[i], alpha=h))
            rows[i].copy_(f(time, points[i]))
        sizes = torch.maximum(points[0].abs(), points[6].abs())
        largest = sizes.max().item()
        # A state that is small as a whole must not pass for zero, or the steps would grow until they are unstable.
        atol = min(control.atol, 10 * control.rtol * max(peak, largest) + torch.finfo(u0.dtype).tiny)
        miss = torch.zeros_like(u0).addmv_(columns, estimator, alpha=h) / (atol + control.rtol * sizes)
        estimate = miss.abs().max().item() if largest < np.inf else np.inf
        error = estimate / share(h, span)
        if error <= 1:
            mesh.append(end)
            states += points[1:]
            slopes += rows[1:]
            worst, peak, following = max(worst, estimate), max(peak, largest), following + (end == stops[following])
            if following == len(stops):
                return Steps(np.array(mesh), torch.stack(states), torch.stack(slopes), worst * control.rtol)
            # The last two points have one time, so their slopes differ by df/du times their distance.
            far = abs(stops[-1] - end) > MOST_STIFF_STEPS * abs(h)
            if far and abs(h) * rows[6].dist(rows[5]) > STABILITY_LIMIT * points[6].dist(points[5]):
                return None
        wanted = h * (min(10, max(0.2, 0.9 * max(error, 1e-10) ** -0.2)) if error < np.inf else 0.2)
    return None


def _holds_between(field: Field, steps: Steps, t: np.ndarray, control: Control, captured: list[Tensor]) -> bool:
    """Whether the equation holds between each two outputs. A long step can leap over a narrow feature of f."""
    probes = t[:-1] + PROBE * np.diff(t)
    places = steps.locate(probes)
    slopes = field.at_points(torch.tensor(probes, device=steps.times.device), steps.at(places), *captured)
    drift = slopes.new_tensor(places.lengths) * (steps.rates_at(places) - slopes)
    return bool((drift.abs() <= LARGEST_DEFECT * (control.atol + control.rtol * steps.states.abs().amax(0))).all())
