"""Rounds of training, each with early stopping, and each kept in a checkpoint.

A round at some alpha minimises the loss plus alpha times the penalty with the user's optimiser. Such an optimiser
never lands on zero, so the steps are orthant-wise. A coefficient that would change its sign is set to zero. It stays
there until the mean gradient of an epoch outweighs the penalty, which is the optimality condition of the lasso.

References:
    Andrew and Gao (2007), Scalable training of L1-regularized log-linear models, ICML, for orthant-wise steps.
    Prechelt (1998), Early stopping - but when?, in Neural Networks: Tricks of the Trade.
"""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import NumericalError
from ..homotopy.journal import Entry, Journal
from .epochs import Batches, GradientMoments, Learner, Snapshot, StepRules
from .options import TRAINING


class Round(NamedTuple):
    """Where a round has ended.

    Attributes:
        loss: that on the validation data, or without those on the training data.
        gradient: that of the last epoch.
        epochs, failures: how many epochs it took, and how many of them were undone.
        converged: False if it was still making progress at its last epoch.
    """

    snapshot: Snapshot
    loss: float
    training_loss: float
    gradient: GradientMoments
    epochs: int = 0
    failures: int = 0
    converged: bool = True


@dataclass(frozen=True)
class Stopping:
    """A round ends after `patience` epochs that gain less than the share `tol`, or after `max_epochs`."""

    max_epochs: int
    patience: int
    tol: float


@dataclass
class Rounds:
    """The rounds of one fit. `seed` and the count of the rounds so far decide the random draws of each."""

    learner: Learner
    training: Batches
    validation: Batches | None
    penalty: Callable[[Tensor], Tensor]
    stopping: Stopping
    journal: Journal
    seed: int
    count: int = 0

    def recorded(self, compute: Callable[[], Round]) -> Round:
        """The next round, which is computed unless the checkpoint has it. The model is left where it ends."""
        processes = self.learner.processes
        self.count += 1
        if entry := processes.from_first(self.journal.replay):
            outcome = _round_of(entry, self.learner.coefficients.is_allowed.device)
            self.learner.restore(outcome.snapshot)
            return outcome
        with self.learner.seeded(self.seed, self.count):
            outcome = compute()
        processes.from_first(lambda: self.journal.record(_entry_of(outcome)) if self.journal.folder else None)
        return outcome

    def loss(self) -> float:
        """That by which models are judged."""
        return self.learner.mean_loss(self.training if self.validation is None else self.validation)

    def present(self, gradient: GradientMoments) -> Round:
        """The model as it is."""
        loss = self.loss()
        training_loss = loss if self.validation is None else self.learner.mean_loss(self.training)
        return Round(self.learner.snapshot(), loss, training_loss, gradient)

    def trained(self, is_free: Tensor, gradient: GradientMoments, alpha: float = 0.0) -> Round:
        """Train until the objective stops falling, and go back to its lowest. `gradient` is the latest known."""
        learner, groups = self.learner, self.learner.optimizer.param_groups
        rates = [float(group["lr"]) for group in groups]

        def penalty() -> float:
            return alpha * learner.coefficients.penalty(self.penalty, learner.coefficients.values()).item()

        start, at_start = learner.snapshot(), self.loss() + penalty()
        # The rates begin high again, so the first epochs are not held against a start that low rates have polished.
        best, lowest, to_beat = start, math.inf, math.inf
        share, stalled, epochs, failures, failure = 1.0, 0, 0, 0, None
        while epochs < self.stopping.max_epochs and stalled < self.stopping.patience:
            epochs += 1
            self._set_rates(rates, share)
            try:
                latest = learner.train(self.training, self._rules(is_free, gradient, alpha), penalty)
                if math.isinf(objective := self.loss() + penalty()):
                    raise NumericalError("The loss is not finite.")
            except NumericalError as error:
                learner.restore(best)
                share, stalled, failures, failure = share * TRAINING.rate_factor, stalled + 1, failures + 1, error
                continue
            gradient = latest
            if objective < lowest:
                best, lowest = learner.snapshot(), objective
            if objective < to_beat:
                to_beat, stalled = objective - self.stopping.tol * abs(objective), 0
            elif (stalled := stalled + 1) > 1:
                share *= TRAINING.rate_factor
        learner.restore(best if lowest < at_start else start)
        self._set_rates(rates, 1.0)
        if failures == epochs:
            raise NumericalError(
                f"{failure} Every epoch failed so, even at {share / TRAINING.rate_factor:.2g} times the learning rate. "
                "Lower that rate, or solve the equations over shorter times."
            ) from failure
        converged = stalled >= self.stopping.patience
        return self.present(gradient)._replace(epochs=epochs, failures=failures, converged=converged)

    def _rules(self, is_free: Tensor, gradient: GradientMoments, alpha: float) -> StepRules:
        if not alpha:
            return StepRules(is_free)
        coefficients = self.learner.coefficients
        values, downhill = coefficients.values(), -gradient.mean.sign()
        beside = torch.where(values == 0, TRAINING.beside_zero * downhill, values)
        may_enter = gradient.mean.abs() > alpha * coefficients.penalty_gradient(self.penalty, beside).abs()
        return StepRules(
            is_free & ((values != 0) | may_enter),
            torch.where(values == 0, downhill, values.sign()),
            lambda values: alpha * coefficients.penalty_gradient(self.penalty, values),
        )

    def _set_rates(self, rates: list[float], share: float) -> None:
        for group, rate in zip(self.learner.optimizer.param_groups, rates, strict=True):
            group["lr"] = share * rate


def _entry_of(outcome: Round) -> Entry:
    """Checkpoints hold these keys, so they stay whatever the attributes are called."""
    stream = io.BytesIO()
    torch.save({"snapshot": outcome.snapshot, "gradient": list(outcome.gradient)}, stream)
    return {
        "tensors": np.frombuffer(stream.getvalue(), np.uint8),
        "losses": np.array([outcome.loss, outcome.training_loss]),
        "counts": np.array([outcome.epochs, outcome.failures, outcome.converged]),
    }


def _round_of(entry: Entry, device: torch.device) -> Round:
    tensors: dict[str, Any] = torch.load(io.BytesIO(entry["tensors"].tobytes()), "cpu", weights_only=True)
    gradient = GradientMoments(*(each.to(device) for each in tensors["gradient"]))
    (loss, training_loss), (epochs, failures, converged) = entry["losses"].tolist(), entry["counts"].tolist()
    return Round(tensors["snapshot"], loss, training_loss, gradient, epochs, failures, bool(converged))
