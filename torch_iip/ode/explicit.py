"""The first attempt of `odeint`: explicit Runge-Kutta steps, recorded by autograd like any other torch code.

The gradient is the discrete adjoint that backpropagation gives, so the backward pass never calls f. The attempt is
given up for the implicit solver wherever that is quicker or safer. Steps may pass over the output times, which then
come from the dense output, and the defect of that polynomial is checked between them.

Reference: Enright (1989), A new error-control for initial value solvers, Applied Mathematics and Computation 31, for
the control of the defect. The steps themselves are in `stepper`.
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
from .options import EXPLICIT, SolveSettings
from .sensitivity import DerivativeErrorControl, last_node
from .stepper import ExplicitStep, Stepper
from .switches import warn_of_jumps

_UNSEEN = (
    "f switches in time, and a checkpoint or a custom Function hides its graph, so a switch that changes only the "
    "gradient may be missed. Put the times of the switches in t."
)


class ExplicitAttempt:
    """From the packed state `start` through the times `t` (T,), in float64. It makes the first call of f."""

    def __init__(self, field: Field, start: Tensor, t: Tensor, settings: SolveSettings) -> None:
        self.field, self.t, self.settings, self.first_node = field, t, settings, last_node()
        # Older versions of torch have no `tolist` inside a transform.
        self.outputs = np.array([time.item() for time in t] if inside_transform() else t.tolist())
        self.start = field.layout.for_steps(start)
        self.tracer, self._first_value, rate = field.traced(t[0], self.start)
        # The steps keep their places in the span, so it stretches them.
        self._stretch = (t[-1] - t[0]) / (t[-1] - t[0]).detach() if t.requires_grad else None
        self.rate = self._stretched(rate)
        self.is_cheap = self.tracer.is_cheap
        self._may_jump = self.tracer.reads_time and (self.tracer.switches or self.tracer.branches)

    def solution(self) -> Tensor | None:
        """(T, size), or None for a stiff, long or failing problem."""
        tracer, ends = self.tracer, self.outputs[[0, -1]]
        # The output times may be all that shows where a pulse in f acts, or where a parameter would make it act.
        stops_often = len(self.outputs) == 2 or self._may_jump or (self.is_cheap and tracer.transforms_time)
        steps = self._steps(self.outputs if stops_often else ends)
        if steps and not stops_often and self.is_cheap and not self._holds_between(steps):
            steps = self._steps(self.outputs)
        if not steps:
            return None
        if tracer.moves_switch and steps.u.requires_grad:
            warn_of_jumps(np.array(steps.mesh), np.array(steps.changes))
        return steps.u.flatten(1) if steps.u.ndim > 1 else steps.u[:, None]

    def _rate(self, time: Tensor, u: Tensor) -> Tensor:
        if self._stretch is not None:
            time = (self.t[0] + self._stretch * (time - self.outputs[0])).to(time.dtype)
        return self._stretched(self.field.in_steps(time, u))

    def _stretched(self, rate: Tensor) -> Tensor:
        return rate if self._stretch is None else rate * self._stretch.to(rate.dtype)

    def _steps(self, stops: np.ndarray) -> "_AcceptedSteps | None":
        """Integrate with a step ending at each of the `stops`. Returns None if the attempt is given up."""
        budget, stiff_steps = self._limits
        if len(stops) > budget:
            return None
        settings, tracer = self.settings, self.tracer
        share = EXPLICIT.cheap_tolerance_share if self.is_cheap else EXPLICIT.tolerance_share
        rtol = max(share * settings.rtol, 2 * torch.finfo(self.start.dtype).eps)
        stepper = Stepper(self._rate, rtol, settings.atol * rtol / settings.rtol, self.field.time_dtype)
        stepper.is_one_sided = self._may_jump
        derivatives = DerivativeErrorControl(stepper, stops[-1] - stops[0], self._check_stride(), self.first_node)
        if torch.is_grad_enabled() and not tracer.is_random:
            stepper.adjust_error = derivatives
        clock = self.t if self._stretch is None else self.outputs[0] + (self.t - self.t[0]) / self._stretch
        taken = _AcceptedSteps(self.outputs, clock, pieces=[self.start[None]], mesh=[stops[0]], changes=[], kept=[])
        for step in stepper.steps(self.start, self.rate, stops.tolist(), budget):
            if abs(stops[-1] - step.end) > stiff_steps * abs(step.h) and step.is_stiff():
                return None
            taken.add(step)
            if self.is_cheap:
                taken.kept.append(step)
            if tracer.moves_switch:
                taken.changes.append((step.rates[-1] - step.rates[0]).abs().max().item())
        if derivatives.is_blind and self._may_jump and len(stops) == 2 and taken.pieces[-1].requires_grad:
            warnings.warn(_UNSEEN, GradientWarning, stacklevel=2)
        return taken if taken.mesh[-1] == stops[-1] else None

    def _check_stride(self) -> int | None:
        """The steps from one regular check of the derivatives to the next. None if f is too costly for those."""
        if not self.is_cheap:
            return None
        if self.tracer.switches or self.tracer.branches:
            return 1
        return EXPLICIT.derivative_stride

    @cached_property
    def _limits(self) -> tuple[int, float]:
        """How many steps may be tried, and how many may be left once stiffness holds them back.

        The implicit solver shares each call of f among many steps, so it wins on a long run, unless f or df/du is
        large. It needs an f that autograd sees through and that gives one answer.
        """
        tracer = self.tracer
        if tracer.hides_state or tracer.is_random or tracer.mutates:
            return self.settings.max_steps, math.inf
        jacobian = sum(shape.numel() * shape[-1:].numel() for shape in self.field.layout.shapes)
        budget = EXPLICIT.max_attempts
        if tracer.is_replayable:
            budget = min(EXPLICIT.min_attempts + tracer.entries + jacobian, budget)
        stiff_steps = max(jacobian / EXPLICIT.entries_per_stiff_step, EXPLICIT.min_stiff_steps)
        return budget, min(stiff_steps, EXPLICIT.max_stiff_steps)

    @torch.no_grad()
    def _holds_between(self, steps: "_AcceptedSteps") -> bool:
        """Whether the defect is small between each two outputs. A long step can pass over a narrow feature of f."""
        if not self.tracer.is_replayable:
            return False
        mesh, like = np.array(steps.mesh), self.start
        probes = self.outputs[:-1] + EXPLICIT.defect_position * np.diff(self.outputs)
        index = np.searchsorted(abs(mesh[1:-1] - mesh[0]), abs(probes - mesh[0]))
        elapsed, lengths = (probes - mesh[index])[:, None], np.diff(mesh)[index, None]
        powers, rows = np.vander((elapsed / lengths)[:, 0], 4, increasing=True), torch.tensor(index, device=like.device)
        stages = torch.stack([k for step in steps.kept for k in step.rates]).reshape(len(steps.kept), 7, -1)[rows]
        starts = torch.stack([step.points[0] for step in steps.kept]).reshape(len(steps.kept), -1)
        # The dense output at the probes, less the step's first state, and its derivative in time.
        rise, rates = (
            (like.new_tensor(weights @ DENSE.T)[..., None] * stages).sum(1)
            for weights in (elapsed * powers, np.arange(1, 5) * powers)
        )
        try:
            actual = torch.vmap(partial(self.field.replayed, self.tracer, self._first_value))(
                self.t.new_tensor(probes), starts[rows] + rise
            )
        except RuntimeError:  # Not every operation can be vectorised.
            return False
        size = starts.abs().amax(0).maximum(rise.abs())
        allowed = EXPLICIT.max_defect * (self.settings.atol + self.settings.rtol * size)
        return bool(((like.new_tensor(lengths) * (rates - actual)).abs() <= allowed).all())


@dataclass
class _AcceptedSteps:
    """Gathers the solution at the output times from the steps, as they are accepted.

    Attributes:
        outputs, clock: the output times, as numbers and as a tensor that may need a gradient.
        pieces: the states at the first `reached` outputs.
        mesh: the ends of the steps.
        changes: the largest change of f across each step, if jumps are to be looked for.
        kept: the steps themselves, if their defect may be checked.
    """

    outputs: np.ndarray
    clock: Tensor
    pieces: list[Tensor]
    mesh: list[float]
    changes: list[float]
    kept: list[ExplicitStep]
    reached: int = 1

    def add(self, step: ExplicitStep) -> None:
        ahead = itertools.takewhile(lambda t: (step.end - t) * step.h >= 0, self.outputs[self.reached :])
        first, self.reached = self.reached, self.reached + sum(1 for _ in ahead)
        if first < self.reached and self.outputs[first] == step.end and not self.clock.requires_grad:
            self.pieces.append(step.points[-1][None])
        elif first < self.reached:
            self.pieces.append(step.at((self.clock[first : self.reached] - step.now) / step.h))
        self.mesh.append(step.end)

    @cached_property
    def u(self) -> Tensor:
        return torch.cat(self.pieces)
