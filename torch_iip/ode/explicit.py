"""The first attempt of `odeint`: explicit steps, recorded by autograd like any other torch code.

The backward pass never calls f. The attempt is given up, for the implicit march, wherever that is quicker or safer.
"""

import itertools
import math
import warnings
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..implicit.derivatives import inside_transform
from ..implicit.errors import GradientWarning
from .dormand_prince import DENSE
from .field import Field
from .march import Control
from .sensitivity import STRIDE, Sensitivity, last_node
from .stepper import Step, Stepper
from .switches import warn_of_jumps

FEWEST_ATTEMPTS, MOST_ATTEMPTS = 64, 20_000
FEWEST_STIFF_STEPS, MOST_STIFF_STEPS = 100, 3000
# The errors of the steps add up. So each gets a share of the tolerance, and a smaller one where steps cost little.
SHARE, LIGHT_SHARE = 0.5, 0.02
PROBE = 0.4  # Where f is checked between two outputs. In the middle of a step the defect is too small to tell.
LARGEST_DEFECT = 30  # In tolerances. A smooth f stays under 1, but a kink such as a ReLU's comes near this.
_UNSEEN = (
    "f switches in time, and a checkpoint or a custom Function hides its graph, so a switch that changes only the "
    "gradient may be missed. Put the times of the switches in t."
)


class Explicit:
    """From the packed state `start` through the times `t` (T,), in float64. It makes the first call of f."""

    def __init__(self, field: Field, start: Tensor, t: Tensor, control: Control) -> None:
        self.field, self.t, self.control, self.first_node = field, t, control, last_node()
        # Older versions of torch have no `tolist` inside a transform.
        self.outputs = np.array([time.item() for time in t] if inside_transform() else t.tolist())
        self.start = field.layout.for_steps(start)
        self.watch, self._first_value, slope = field.watched(t[0], self.start)
        # The steps keep their places in the span, so it stretches them.
        self._stretch = (t[-1] - t[0]) / (t[-1] - t[0]).detach() if t.requires_grad else None
        self.slope = self._stretched(slope)
        self.is_light = self.watch.is_light
        self._may_jump = self.watch.reads_time and (self.watch.switches or self.watch.branches)

    def solution(self) -> Tensor | None:
        """(T, size), or None for a stiff, long or failing problem."""
        watch, ends = self.watch, self.outputs[[0, -1]]
        # The output times may be all that shows where a pulse in f acts, or where a parameter would make it act.
        stops_often = len(self.outputs) == 2 or self._may_jump or (self.is_light and watch.bends_time)
        steps = self._steps(self.outputs if stops_often else ends)
        if steps and not stops_often and self.is_light and not self._holds_between(steps):
            steps = self._steps(self.outputs)
        if not steps:
            return None
        if watch.moves_switch and steps.u.requires_grad:
            warn_of_jumps(np.array(steps.mesh), np.array(steps.changes))
        return steps.u.flatten(1) if steps.u.ndim > 1 else steps.u[:, None]

    def _rate(self, time: Tensor, u: Tensor) -> Tensor:
        if self._stretch is not None:
            time = (self.t[0] + self._stretch * (time - self.outputs[0])).to(time.dtype)
        return self._stretched(self.field.in_steps(time, u))

    def _stretched(self, slope: Tensor) -> Tensor:
        return slope if self._stretch is None else slope * self._stretch.to(slope.dtype)

    def _steps(self, stops: np.ndarray) -> "_Steps | None":
        control, watch, share = self.control, self.watch, LIGHT_SHARE if self.is_light else SHARE
        rtol = max(share * control.rtol, 2 * torch.finfo(self.start.dtype).eps)
        stepper = Stepper(self._rate, rtol, control.atol * rtol / control.rtol, self.field.time_dtype)
        stride = (1 if watch.switches or watch.branches else STRIDE) if self.is_light else math.inf
        judge = Sensitivity(stepper, stops[-1] - stops[0], stride, self.first_node)
        stepper.is_one_sided = self._may_jump
        if torch.is_grad_enabled() and not watch.is_random:
            stepper.judge = judge
        budget, stiff_steps = self._limits
        if len(stops) > budget:
            return None
        clock = self.t if self._stretch is None else self.outputs[0] + (self.t - self.t[0]) / self._stretch
        taken = _Steps(self.outputs, clock, [self.start[None]], [stops[0]], [], [])
        for step in stepper.steps(self.start, self.slope, stops.tolist(), budget):
            if abs(stops[-1] - step.end) > stiff_steps * abs(step.h) and step.is_stiff():
                return None
            taken.add(step, keep=self.is_light, bends=watch.moves_switch)
        if judge.is_blind and self._may_jump and len(stops) == 2 and taken.pieces[-1].requires_grad:
            warnings.warn(_UNSEEN, GradientWarning, stacklevel=2)
        return taken if taken.mesh[-1] == stops[-1] else None

    @cached_property
    def _limits(self) -> tuple[int, float]:
        """How many steps may be tried, and how many may be left once stiffness holds them back.

        The march shares each call of f among many steps, so it wins on a long run, unless f or df/du is large. It needs
        an f that autograd sees through and that gives one answer.
        """
        watch = self.watch
        if watch.hides_state or watch.is_random or watch.mutates:
            return self.control.max_steps, math.inf
        jacobian = sum(shape.numel() * shape[-1:].numel() for shape in self.field.layout.shapes)
        budget = FEWEST_ATTEMPTS + watch.entries + jacobian if watch.is_formula else MOST_ATTEMPTS
        return min(budget, MOST_ATTEMPTS), min(max(jacobian / 300, FEWEST_STIFF_STEPS), MOST_STIFF_STEPS)

    @torch.no_grad()
    def _holds_between(self, steps: "_Steps") -> bool:
        """Whether the equation holds between each two outputs. A long step can leap over a narrow feature of f."""
        if not self.watch.is_formula:
            return False
        mesh, probes, like = np.array(steps.mesh), self.outputs[:-1] + PROBE * np.diff(self.outputs), self.start
        index = np.searchsorted(abs(mesh[1:-1] - mesh[0]), abs(probes - mesh[0]))
        elapsed, lengths = (probes - mesh[index])[:, None], np.diff(mesh)[index, None]
        powers, rows = np.vander((elapsed / lengths)[:, 0], 4, increasing=True), torch.tensor(index, device=like.device)
        slopes = torch.stack([k for step in steps.kept for k in step.slopes]).reshape(len(steps.kept), 7, -1)[rows]
        starts = torch.stack([step.points[0] for step in steps.kept]).reshape(len(steps.kept), -1)
        rise, rates = (
            (like.new_tensor(weights @ DENSE.T)[..., None] * slopes).sum(1)
            for weights in (elapsed * powers, np.arange(1, 5) * powers)
        )
        try:
            actual = torch.vmap(partial(self.field.replayed, self.watch, self._first_value))(
                self.t.new_tensor(probes), starts[rows] + rise
            )
        except RuntimeError:  # Not every operation can be vectorised.
            return False
        allowed = LARGEST_DEFECT * (self.control.atol + self.control.rtol * starts.abs().amax(0).maximum(rise.abs()))
        return bool(((like.new_tensor(lengths) * (rates - actual)).abs() <= allowed).all())


@dataclass
class _Steps:
    """Gathers the solution at the `outputs`, whose `clock` is those times as a tensor that may need a gradient."""

    outputs: np.ndarray
    clock: Tensor
    pieces: list[Tensor]
    mesh: list[float]
    changes: list[float]
    kept: list[Step]
    reached: int = 1

    def add(self, step: Step, keep: bool, bends: bool) -> None:
        ahead = itertools.takewhile(lambda t: (step.end - t) * step.h >= 0, self.outputs[self.reached :])
        first, self.reached = self.reached, self.reached + sum(1 for _ in ahead)
        if first < self.reached and self.outputs[first] == step.end and not self.clock.requires_grad:
            self.pieces.append(step.points[-1][None])
        elif first < self.reached:
            self.pieces.append(step.at((self.clock[first : self.reached] - step.now) / step.h))
        self.mesh.append(step.end)
        self.kept += [step] * keep
        self.changes += [(step.slopes[-1] - step.slopes[0]).abs().max().item()] if bends else []

    @cached_property
    def u(self) -> Tensor:
        return torch.cat(self.pieces)
