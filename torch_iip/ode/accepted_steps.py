"""The explicit steps of one solve, gathered as they are accepted."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .interpolant import Interpolant
from .stepper import ExplicitStep


@dataclass
class _AcceptedSteps:
    """What is gathered from the steps as they are accepted, on the way from `start` through the times `outputs`.

    Attributes:
        mesh: the ends of the steps.
        changes: the largest change of f across each step, if jumps are to be looked for.
    """

    outputs: np.ndarray
    start: Tensor
    mesh: list[float]
    changes: list[float] = field(default_factory=list)


@dataclass
class KeptSteps(_AcceptedSteps):
    """All the steps, with their errors in tolerances."""

    steps: list[ExplicitStep] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    def add(self, step: ExplicitStep, error: float) -> None:
        self.mesh.append(step.end)
        self.steps.append(step)
        self.errors.append(error)

    def stack(self) -> None:
        """Once all are added, gather the first state (N, size) and the rates (N, 7, size) of each."""
        self.starts = torch.stack([step.points[0] for step in self.steps]).reshape(len(self.steps), -1)
        self.rates = torch.stack([k for step in self.steps for k in step.rates]).reshape(len(self.steps), 7, -1)

    @property
    def requires_grad(self) -> bool:
        return self.starts.requires_grad or self.rates.requires_grad

    def interpolant(self) -> Interpolant:
        return Interpolant.of_explicit_steps(np.array(self.mesh), self.starts, self.rates)

    def at_outputs(self) -> Tensor:
        return self.interpolant()(self.outputs)


@dataclass
class SampledSteps(_AcceptedSteps):
    """Only the states at the outputs after the first, which spares the memory of a large state."""

    pieces: list[Tensor] = field(default_factory=list)
    reached: int = 1

    def add(self, step: ExplicitStep, _: float) -> None:
        ahead = itertools.takewhile(lambda t: (step.end - t) * step.h >= 0, self.outputs[self.reached :])
        first, self.reached = self.reached, self.reached + sum(1 for _ in ahead)
        if first < self.reached and self.outputs[first] == step.end:
            self.pieces.append(step.points[-1][None])
        elif first < self.reached:
            self.pieces.append(step.at((self.outputs[first : self.reached] - step.now) / step.h))
        self.mesh.append(step.end)

    @property
    def requires_grad(self) -> bool:
        return self.pieces[-1].requires_grad

    def at_outputs(self) -> Tensor:
        return torch.cat([self.start[None], *self.pieces]).reshape(len(self.outputs), -1)
