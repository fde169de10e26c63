"""Passes through the user's batches: to train, to measure a gradient, or to evaluate the loss."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

from ..errors import InputError, NumericalError
from .coefficients import CoefficientVector
from .options import TRAINING
from .processes import Processes

Loss = Callable[[Any, Any], Tensor]
Batches = Iterable[Any]
Snapshot = dict[str, Any]


class GradientMoments(NamedTuple):
    """The `mean` and the root mean square `size` (N,) of the loss's gradient in the coefficients, over some batches."""

    mean: Tensor
    size: Tensor

    @classmethod
    def zero(cls, like: Tensor) -> "GradientMoments":
        return cls(torch.zeros_like(like), torch.zeros_like(like))

    @classmethod
    def from_sums(cls, sums: Tensor, count: int) -> "GradientMoments":
        """`sums` (2, N) are those of the gradient and of its square."""
        return cls(sums[0] / count, (sums[1] / count).sqrt())


class StepRules(NamedTuple):
    """How the coefficients are treated in the steps of one epoch.

    Attributes:
        is_free: (N,) the entries that may move. The others keep their values.
        signs: (N,) if given, an entry that would take the other sign is set to zero.
        force: if given, the gradient of alpha times the penalty, as a function of the coefficients.
    """

    is_free: Tensor
    signs: Tensor | None = None
    force: Callable[[Tensor], Tensor] | None = None


class Learner:
    """A model with its loss, its optimiser and its sparse coefficients."""

    def __init__(
        self, model: nn.Module, loss: Loss, optimizer: Optimizer, coefficients: CoefficientVector, processes: Processes
    ) -> None:
        self.model, self.optimizer, self.coefficients, self.processes = model, optimizer, coefficients, processes
        self._loss_function, self._device = loss, coefficients.is_allowed.device
        optimised = [each for group in optimizer.param_groups for each in group["params"]]
        for name, parameter in coefficients.parameters.items():
            if not any(parameter is each for each in optimised):
                raise InputError(f"The optimiser does not hold the coefficients {name}. Give it model.parameters().")
        own = set(map(id, model.parameters()))
        self._outside = [each for each in optimised if id(each) not in own]
        self._passes, self._is_checked = 0, False

    def snapshot(self) -> Snapshot:
        """A copy of all that training changes."""
        outside = [each.detach() for each in self._outside]
        return copy.deepcopy(
            {"model": self.processes.module.state_dict(), "optimizer": self.optimizer.state_dict(), "outside": outside}
        )

    @torch.no_grad()
    def restore(self, snapshot: Snapshot) -> None:
        self.processes.module.load_state_dict(snapshot["model"])
        # An optimiser takes over the tensors that it is given, and would change them.
        self.optimizer.load_state_dict(copy.deepcopy(snapshot["optimizer"]))
        for parameter, value in zip(self._outside, snapshot["outside"], strict=True):
            parameter.copy_(value)

    @contextmanager
    def seeded(self, *keys: int) -> Iterator[None]:
        """Shuffling and dropout within depend on the `keys` alone, and torch's random state is left as it was."""
        seed, outer_passes = int(np.random.SeedSequence(keys).generate_state(1)[0] // 2), self._passes
        is_on_cpu = self._device.type == "cpu"
        with torch.random.fork_rng([] if is_on_cpu else [self._device], device_type=self._device.type):
            torch.default_generator.manual_seed(seed + self.processes.rank)
            if not is_on_cpu:
                torch.get_device_module(self._device).manual_seed(seed + self.processes.rank)
            self._passes = seed
            yield
        self._passes = outer_passes

    @torch.no_grad()
    def mean_loss(self, batches: Batches) -> float:
        """Over the batches of all processes, in evaluation mode. It is infinite if any of them fails."""
        modes = {module: module.training for module in self.model.modules()}
        self.model.eval()
        try:
            # The same draws each time, so that a random loss can be compared with itself.
            with self.seeded():
                losses = [self._checked_loss(batch).item() for batch in self._pass(batches)]
        except NumericalError:
            losses = [math.inf]
        finally:
            for module, mode in modes.items():
                module.training = mode
        return float(np.mean(np.concatenate(self.processes.gathered(losses))))

    def gradient(self, batches: Batches) -> GradientMoments:
        """With the parameters as they are."""
        sums, count = self.coefficients.values().new_zeros(2, 1), 0
        for batch in self._pass(batches):
            _, gradient = self._backward(batch)
            sums, count = sums + torch.stack([gradient, gradient.square()]), count + 1
        return GradientMoments.from_sums(sums, count)

    def train(self, batches: Batches, rules: StepRules, penalty: Callable[[], float]) -> GradientMoments:
        """One epoch. `penalty` gives alpha times the penalty, for an optimiser that searches along a line."""
        held = self.coefficients.values()
        sums, count, steps = held.new_zeros(2, len(held)), 0, 0

        def backward() -> Tensor:
            nonlocal count
            loss, gradient = self._backward(batch)
            sums.add_(torch.stack([gradient, gradient.square()]))
            count += 1
            if rules.force is not None:
                gradient = gradient + rules.force(self.coefficients.values())
            self.coefficients.set_gradient(torch.where(rules.is_free, gradient, 0))
            return loss

        while steps < TRAINING.least_steps:
            for batch in self._pass(batches):  # noqa: B007 (`backward` reads it)
                if isinstance(self.optimizer, LBFGS):
                    self.optimizer.step(lambda: backward() + penalty())
                else:
                    backward()  # Outside the step, so that a hook before the step can clip the gradients.
                    self.optimizer.step()
                values = self.coefficients.values()
                if rules.signs is not None:
                    values = torch.where(values * rules.signs > 0, values, 0)
                self.coefficients.assign(torch.where(rules.is_free, values, held))
                steps += 1
        return GradientMoments.from_sums(sums, count)

    def _pass(self, batches: Batches) -> Iterator[Any]:
        # A `DistributedSampler` shuffles anew only when it is told to.
        for sampler in (getattr(batches, "sampler", None), getattr(batches, "batch_sampler", None)):
            if sampler is not None and hasattr(sampler, "set_epoch"):
                sampler.set_epoch(self._passes)
        self._passes += 1
        is_empty = True
        for batch in batches:
            is_empty = False
            yield batch
        if is_empty:
            raise InputError("There are no batches. Give a DataLoader or a list that has some each time it is read.")

    def _checked_loss(self, batch: Any) -> Tensor:
        loss = self._loss_function(self.model, batch)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = f"the shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"a {type(loss).__name__}"
            raise InputError(f"The loss must return one number as a tensor, such as a mean, but gave {found}.")
        if not loss.isfinite():
            raise NumericalError("The loss is not finite.")
        return loss

    @torch.enable_grad()
    def _backward(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The loss and its gradient in the coefficients. If one process fails, all raise `NumericalError`."""
        self.optimizer.zero_grad()
        failure = None
        try:
            loss = self._checked_loss(batch)
        except NumericalError as error:
            failure = error
        if not self.processes.all_agree(failure is None, self._device):
            raise failure or NumericalError("The loss failed in another process.")
        if not loss.requires_grad:
            return loss, torch.zeros_like(self.coefficients.values())
        try:
            loss.backward()
        except NumericalError as error:
            if self.processes.count > 1:  # The others are waiting for this gradient, and cannot be told.
                raise RuntimeError(f"The backward pass failed in process {self.processes.rank}. {error}") from error
            raise
        gradient = self.coefficients.gradient()
        self._check_shared(gradient)
        if not gradient.isfinite().all():
            raise NumericalError("The gradient is not finite.")
        return loss.detach(), gradient

    def _check_shared(self, gradient: Tensor) -> None:
        """`DistributedDataParallel` averages gradients only where the loss has called it. Once is enough to tell."""
        if self._is_checked:
            return
        self._is_checked = True
        if len(set(self.processes.gathered(gradient.double().nan_to_num().sum().item()))) > 1:
            raise InputError(
                "The processes have different gradients. The loss must call the wrapped model that it is given, as in "
                "model(batch), and reach no parameter through model.module."
            )
