"""The first attempt of `odeint`: explicit Runge-Kutta steps, whose gradient is the discrete adjoint.

Autograd records the steps like any other torch code, unless f is small and has no side effects, for which
`batched_adjoint` gets the same gradient sooner. Either way the backward pass never calls f. The attempt is given up for
the implicit solver wherever that is quicker or safer. Steps may pass over the output times, which then come from the
dense output, and the defect of that polynomial is checked between them.

Reference: Enright (1989), A new error-control for initial value solvers, Applied Mathematics and Computation 31, for
the control of the defect. The steps themselves are in `stepper`.
"""

import math
import warnings
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..implicit.derivatives import inside_transform, is_saving_hooked
from ..implicit.errors import GradientWarning
from .accepted_steps import KeptSteps, SampledSteps
from .batched_adjoint import LinearisedStages
from .field import Field
from .interpolant import Interpolant
from .options import EXPLICIT, SolveSettings
from .sensitivity import DerivativeErrorControl, allowed_error, hides_derivatives, last_node
from .stepper import Stepper
from .switches import warn_of_jumps

_UNSEEN = (
    "f switches in time, and a checkpoint or a custom Function hides its graph, so a switch that changes only the "
    "gradient may be missed. Put the times of the switches in t."
)


class ExplicitAttempt:
    """From the packed state `start` through the fixed times `t` (T,). It makes the first call of f."""

    def __init__(self, field: Field, start: Tensor, t: Tensor, settings: SolveSettings) -> None:
        self.field, self.t, self.settings, self.first_node = field, t, settings, last_node()
        # Older versions of torch have no `tolist` inside a transform.
        self.outputs = np.array([time.item() for time in t] if inside_transform() else t.tolist())
        self.start = field.layout.for_steps(start)
        self.tracer, self._first_value, self.rate = field.traced(t[0], self.start)
        self.is_cheap = self.tracer.is_cheap
        self._may_jump = self.tracer.reads_time and (self.tracer.switches or self.tracer.branches)
        share = EXPLICIT.cheap_tolerance_share if self.is_cheap else EXPLICIT.tolerance_share
        self._rtol = max(share * settings.rtol, 2 * torch.finfo(start.dtype).eps)

    def solution(self) -> Tensor | None:
        """(T, size), or None for a stiff, long or failing problem."""
        steps = self._differentiable_steps(is_dense=False)
        return None if steps is None else steps.at_outputs()

    def interpolant(self) -> Interpolant | None:
        """The same at all times."""
        steps = self._differentiable_steps(is_dense=True)
        return steps.interpolant() if isinstance(steps, KeptSteps) else None

    def _differentiable_steps(self, is_dense: bool) -> KeptSteps | SampledSteps | None:
        steps: KeptSteps | SampledSteps | None = None
        if self._suits_batched_adjoint():
            with torch.inference_mode():
                unrecorded = self._checked_steps(keeps_all=True)
            if not isinstance(unrecorded, KeptSteps):
                return None
            steps = self._with_batched_adjoint(unrecorded)
        steps = steps or self._checked_steps(keeps_all=is_dense or (self.is_cheap and not self._stops_often))
        if steps and self.tracer.moves_switch and steps.requires_grad:
            warn_of_jumps(np.array(steps.mesh), np.array(steps.changes))
        return steps

    def _checked_steps(self, keeps_all: bool) -> KeptSteps | SampledSteps | None:
        if self._stops_often:
            return self._steps(self.outputs, keeps_all)
        steps = self._steps(self.outputs[[0, -1]], keeps_all)
        if isinstance(steps, KeptSteps) and self.is_cheap and not self._holds_between(steps):
            return self._steps(self.outputs, keeps_all)
        return steps

    @property
    def _stops_often(self) -> bool:
        """The output times may be all that shows where a pulse in f acts, or where a parameter would make it act."""
        return len(self.outputs) == 2 or self._may_jump or (self.is_cheap and self.tracer.transforms_time)

    def _stepper(self) -> Stepper:
        atol = self.settings.atol * self._rtol / self.settings.rtol
        return Stepper(self.field.in_steps, self._rtol, atol, self.field.time_dtype, is_one_sided=self._may_jump)

    def _steps(self, stops: np.ndarray, keeps_all: bool) -> KeptSteps | SampledSteps | None:
        """Integrate with a step ending at each of the `stops`. Returns None if the attempt is given up."""
        budget, stiff_steps = self._limits
        if len(stops) > budget:
            return None
        stepper = self._stepper()
        derivatives = DerivativeErrorControl(stepper, stops[-1] - stops[0], self._check_stride(), self.first_node)
        if torch.is_grad_enabled() and not self.tracer.is_random:
            stepper.adjust_error = derivatives
        taken = (KeptSteps if keeps_all else SampledSteps)(self.outputs, self.start, [stops[0]])
        for step in stepper.steps(self.start, self.rate, stops.tolist(), budget):
            if abs(stops[-1] - step.end) > stiff_steps * abs(step.h) and step.is_stiff():
                return None
            taken.add(step, stepper.last_error)
            if self.tracer.moves_switch:
                taken.changes.append((step.rates[-1] - step.rates[0]).abs().max().item())
        if taken.mesh[-1] != stops[-1]:
            return None
        if isinstance(taken, KeptSteps):
            taken.stack()
        if derivatives.is_blind and self._may_jump and len(stops) == 2 and taken.requires_grad:
            warnings.warn(_UNSEEN, GradientWarning, stacklevel=2)
        return taken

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

    def _replayed(self, times: Tensor, states: Tensor, *used: Tensor) -> Tensor:
        """f at the times (P,) and the packed states (P, size), with any other values for the tensors that it uses."""
        return torch.vmap(partial(self.field.replayed, self.tracer, self._first_value, used))(times, states)

    @torch.no_grad()
    def _holds_between(self, steps: KeptSteps) -> bool:
        """Whether the defect is small between each two outputs. A long step can pass over a narrow feature of f."""
        if not self.tracer.is_replayable:
            return False
        dense, probes = steps.interpolant(), self.outputs[:-1] + EXPLICIT.defect_position * np.diff(self.outputs)
        states = dense(probes)
        try:
            actual = self._replayed(self.t.new_tensor(probes), states)
        except RuntimeError:  # Not every operation can be vectorised.
            return False
        lengths = states.new_tensor(np.diff(dense.mesh)[dense.steps_of(probes), None])
        size = dense.starts.abs().amax(0).maximum(states.abs())
        allowed = EXPLICIT.max_defect * (self.settings.atol + self.settings.rtol * size)
        return bool(((dense.slopes(probes) - lengths * actual).abs() <= allowed).all())

    @cached_property
    def _affordable_batches(self) -> list[int]:
        """The numbers of samples for which the Jacobians of f cost less than recording it."""
        size, entries = self.start.numel(), self.tracer.entries
        limit = EXPLICIT.entries_per_recorded_call * len(self.tracer.operations)

        def cost(states: int) -> int:
            return entries * (states + EXPLICIT.passes_beside_jacobian) + 7 * size * states**2

        return [batch for batch in self.field.layout.batch_sizes() if cost(size // batch) < limit]

    def _suits_batched_adjoint(self) -> bool:
        if not (torch.is_grad_enabled() and (self.rate.requires_grad or self.start.requires_grad)):
            return False
        if inside_transform() or is_saving_hooked() or torch.is_autocast_enabled(self.start.device.type):
            return False
        span = self.outputs[-1] - self.outputs[0]
        expected = span / self._stepper().first_length(self.start, self.rate, span)
        if max(expected, len(self.outputs) * self._stops_often) < EXPLICIT.min_batched_steps:
            return False
        return bool(self._affordable_batches) and self.field.is_pure(self.tracer, self.t[0], self.start)

    def _with_batched_adjoint(self, steps: KeptSteps) -> KeptSteps | None:
        """The `steps` with their derivatives, or None if those need steps that autograd records and checks."""
        with torch.no_grad():
            points = torch.stack([x for step in steps.steps for x in step.points]).reshape(len(steps.steps), 7, -1)
            times = torch.stack([time for step in steps.steps for time in step.times])
        rates, used = steps.rates, list(self.tracer.foreign.values())
        allowed = [
            allowed_error(error, self._rtol) if self.is_cheap or hides_derivatives(step, error) else math.inf
            for step, error in zip(steps.steps, steps.errors, strict=True)
        ]
        try:
            stages = LinearisedStages(partial(self._replayed, times), np.array(steps.mesh), points, used)
            is_sound = stages.agrees_with(rates) and stages.split(self._affordable_batches)
            if not (is_sound and stages.is_accurate(np.array(allowed))):
                return None
        except RuntimeError:  # Not every operation can be vectorised.
            return None
        points, steps.rates = stages.attached(self.start.reshape(-1), rates)
        steps.starts = points[:, 0]
        return steps
