"""The inner method for a pipeline: the user's own optimiser on the user's own batches.

The other parameters are trained first, with the coefficients held. Each alpha is then one round of training from the
one before, which ends with a hard threshold that falls with alpha, as in the paper's Algorithm 1.

Reference: Parodi, Benvenuto, Garbarino and Piana (2025), Solving Implicit Inverse Problems with Homotopy-Based
Regularization Path, arXiv 2505.19608.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from ..errors import InputError, NumericalError
from ..homotopy.forward import checked_scalar
from ..homotopy.journal import Journal
from ..homotopy.path import Point, Stage, Trace
from ..homotopy.penalties import SmoothedL1
from .coefficients import CoefficientVector, ParameterNames
from .epochs import Batches, GradientMoments, Learner, Loss
from .options import TRAINING
from .processes import Processes
from .rounds import Round, Rounds, Stopping


@dataclass(frozen=True, eq=False)
class MinibatchDescent:
    """Trains any module that holds sparse coefficients, with your loss, your batches and your optimiser.

    The penalty and the threshold act on the coefficients alone, and all other parameters train freely.

    Attributes:
        loss: a function of the model and one batch that returns one number as a tensor.
        optimizer: any torch optimiser of the model's parameters. By default it is Adam with a rate of 0.01. Its rates
            are lowered as a round of training stalls, and are put back for the next.
        coefficients: the parameters that are to be sparse, or their names. By default they are the `m` of every
            `BasisDynamics` in the model.
        penalty: a function of each of those parameters, such as `iip.penalties.L1(weights)`.
        threshold: at the end of an alpha, a coefficient is set to zero if it is smaller than the largest one times
            `threshold * alpha / alpha_max`, where `alpha_max` is the alpha that holds all of them at zero.
        tolerance: `select` keeps a term only if the loss without it is higher by this share.
        max_epochs: the most epochs in one round. An epoch repeats the batches until it has made 20 steps.
        patience: after this many epochs without progress, a round goes back to its best epoch and ends.
    """

    loss: Loss
    optimizer: Optimizer | None = None
    _: KW_ONLY
    coefficients: ParameterNames | None = None
    penalty: Callable[[Tensor], Tensor] = field(default=SmoothedL1())
    threshold: float = 0.5
    tolerance: float = 0.05
    max_epochs: int = 100
    patience: int = 4

    def __post_init__(self) -> None:
        if isinstance(self.coefficients, Iterator):  # such as `layer.parameters()`, which can be read only once
            object.__setattr__(self, "coefficients", tuple(self.coefficients))
        is_function = callable(self.loss) and not type(self.loss).__module__.startswith("torch.nn.")
        requirements = {
            "loss": (
                is_function,
                "a function of the model and a batch, such as lambda model, b: mse(model(b[0]), b[1])",
            ),
            "optimizer": (isinstance(self.optimizer, Optimizer | None), "such as torch.optim.Adam(model.parameters())"),
            "coefficients": (isinstance(self.coefficients, Iterable | None), "parameters or their names"),
            "penalty": (callable(self.penalty), "a function of m"),
            "threshold": (isinstance(self.threshold, Real) and 0 <= self.threshold < 1, "at least 0 and below 1"),
            "tolerance": (isinstance(self.tolerance, Real) and 0 < self.tolerance < math.inf, "a positive number"),
            "max_epochs": (isinstance(self.max_epochs, Integral) and self.max_epochs > 0, "a positive integer"),
            "patience": (isinstance(self.patience, Integral) and self.patience > 0, "a positive integer"),
        }
        for name, (met, wanted) in requirements.items():
            if not met:
                raise InputError(f"MinibatchDescent's {name} must be {wanted}, not {getattr(self, name)!r}.")

    def start(self, task: "PipelineTask") -> "MinibatchSolver":
        return MinibatchSolver(self, task)


@dataclass(frozen=True)
class PipelineTask:
    """A model and its batches. `open_journal` takes whatever identifies the computation."""

    model: nn.Module
    training: Batches
    validation: Batches | None
    open_journal: Callable[..., Journal]

    def __post_init__(self) -> None:
        for name, batches in (
            ("data", self.training),
            ("validation", [] if self.validation is None else self.validation),
        ):
            is_unbatched = isinstance(batches, Tensor | np.ndarray | str | dict)
            if is_unbatched or isinstance(batches, Iterator) or not isinstance(batches, Iterable):
                raise InputError(
                    f"The {name} must be batches that can be read many times, but this is a {type(batches).__name__}. "
                    "Give a DataLoader or a list of batches, such as [data] for a single one."
                )


@dataclass(repr=False)
class PipelinePath(Trace):
    """The regularisation path of a pipeline. Its points have the coefficients as `m`, and no states.

    Attributes:
        labels: the name of each coefficient, in the order of a flattened `m`.
        solver: the inner method as it was left, from which selection goes on. It is not pickled.
    """

    labels: list[str]
    solver: "MinibatchSolver | None" = None

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"solver": None}


class MinibatchSolver:
    """`MinibatchDescent` at work.

    Attributes:
        unfitted: the round in which only the other parameters were trained.
        last, best: the round of the latest alpha, and that with the lowest loss.
        alpha_max: the alpha that holds all coefficients at zero.
        rounds_on_path: how many rounds there were up to the latest alpha.
    """

    unfitted: Round
    last: Round
    best: Round
    alpha_max: float
    rounds_on_path: int

    def __init__(self, settings: MinibatchDescent, task: PipelineTask) -> None:
        self.settings, self.processes = settings, Processes(task.model)
        self.coefficients = CoefficientVector(self.processes.module, settings.coefficients)
        checked_scalar("penalty", settings.penalty(next(iter(self.coefficients.parameters.values()))))
        optimizer = settings.optimizer or Adam(task.model.parameters(), TRAINING.learning_rate)
        self.learner = Learner(task.model, settings.loss, optimizer, self.coefficients, self.processes)
        self._task, self._losses = task, list[float]()

    @property
    def description(self) -> dict[str, str]:
        """What tells this fit from another, as text. The loss and the data are told by the loss that they give."""
        optimizer, shapes = self.learner.optimizer, self.coefficients.parameters.items()
        return {
            "optimizer": " ".join(repr(optimizer).split()),
            "coefficients": ", ".join(f"{name} {tuple(parameter.shape)}" for name, parameter in shapes),
            "validation": "none" if self._task.validation is None else "given",
            "processes": str(self.processes.count),
        }

    def prepare(self) -> Iterator[Stage]:
        self.rounds = self._opened()
        self.unfitted = self.last = self.best = self.rounds.recorded(self._warmed_up)
        self.alpha_max = self._alpha_max(self.unfitted.gradient)
        return iter(())

    def default_alphas(self) -> Iterator[float]:
        """They fall until the loss no longer does."""
        for index in range(TRAINING.most_decades * TRAINING.alphas_per_decade + 1):
            yield TRAINING.first_alpha_share * self.alpha_max * 10 ** (-index / TRAINING.alphas_per_decade)
            if self.has_settled(TRAINING.idle_alphas):
                return

    def advance(self, alpha: float) -> Point:
        self.last = self.rounds.recorded(lambda: self._thresholded(alpha))
        if not self._losses or self.last.loss < self.best.loss:
            self.best = self.last
        self._losses.append(self.last.loss)
        self.rounds_on_path = self.rounds.count
        values = self.coefficients.values()
        penalty = self.coefficients.penalty(self.settings.penalty, values).item()
        diagnostics = {
            "loss/data": self.last.training_loss,
            "loss/penalty": penalty,
            "loss/total": self.last.training_loss + alpha * penalty,
            "solver/epochs": self.last.epochs,
            "solver/failed_epochs": self.last.failures,
            "solver/converged": int(self.last.converged),
        }
        if self._task.validation is not None:
            diagnostics["loss/validation"] = self.last.loss
        nothing = values.new_empty(0)
        return Point(alpha, values.view(self.coefficients.shape), nothing, nothing, nothing, diagnostics)

    def margin(self, loss: float) -> float:
        """By how much a model may exceed this loss, and still count as no worse."""
        return self.settings.tolerance * abs(loss) + TRAINING.least_share_of_gain * max(self.unfitted.loss - loss, 0)

    def has_settled(self, count: int) -> bool:
        """Whether the last `count` alphas have together gained less than a term must."""
        earlier = min(self._losses[:-count], default=math.inf)
        return earlier - self.best.loss <= self.margin(self.best.loss)

    def _opened(self) -> Rounds:
        """Open any checkpoint, and check that it was made with this loss and these data."""
        settings, task, processes = self.settings, self._task, self.processes
        shapes = {name: list(each.shape) for name, each in processes.module.named_parameters()}
        journal = Journal()

        def first_seed() -> int:
            nonlocal journal
            journal = task.open_journal(self.description, shapes, self.coefficients.is_allowed)
            return int(journal.remembered(lambda: {"seed": np.array(torch.initial_seed(), np.uint64)})["seed"])

        seed = processes.from_first(first_seed)
        stopping = Stopping(settings.max_epochs, settings.patience, TRAINING.progress_share * settings.tolerance)
        rounds = Rounds(self.learner, task.training, task.validation, settings.penalty, stopping, journal, seed)
        no_gradient = GradientMoments.zero(self.coefficients.values())
        first = rounds.recorded(lambda: rounds.present(no_gradient))
        if math.isinf(first.loss) or math.isinf(first.training_loss):
            raise NumericalError(
                "The loss is not finite before any training. Check that the data hold no NaN, and that "
                "loss(model, batch) works with the model as it is."
            )
        if processes.from_first(lambda: journal.folder is not None):
            _check_same_loss(first, rounds.present(no_gradient), rounds.present(no_gradient))
        return rounds

    def _warmed_up(self) -> Round:
        """Train the other parameters, and measure the gradient where the coefficients are zero."""
        coefficients, learner = self.coefficients, self.learner
        values = coefficients.values()
        no_gradient = GradientMoments.zero(values)
        optimised = [each for group in learner.optimizer.param_groups for each in group["params"] if each.requires_grad]
        if len(optimised) > len(coefficients.parameters):
            outcome = self.rounds.trained(torch.zeros_like(coefficients.is_allowed), no_gradient)
        else:
            outcome = self.rounds.present(no_gradient)
        coefficients.assign(torch.zeros_like(values))
        gradient = learner.gradient(self._task.training)
        learner.restore(outcome.snapshot)
        return outcome._replace(gradient=gradient)

    def _alpha_max(self, gradient: GradientMoments) -> float:
        beside_zero = -TRAINING.beside_zero * gradient.mean.sign()
        pull = self.coefficients.penalty_gradient(self.settings.penalty, beside_zero).abs()
        ratios = (gradient.mean.abs() / pull)[self.coefficients.is_allowed & (pull > 0)]
        if not ratios.any():
            raise InputError(
                "The loss has no gradient in the coefficients where they are zero, so none of them could ever enter. "
                "Check that the loss uses them, that nothing on the way is detached, and that no mask hides them all."
            )
        return ratios.max().item()

    def _thresholded(self, alpha: float) -> Round:
        outcome = self.rounds.trained(self.coefficients.is_allowed, self.last.gradient, alpha)
        values = self.coefficients.values()
        cut = self.settings.threshold * min(alpha / self.alpha_max, 1) * values.abs().max()
        is_small = (values != 0) & (values.abs() < cut)
        if not is_small.any():
            return outcome
        self.coefficients.assign(values.masked_fill(is_small, 0))
        now = self.rounds.present(outcome.gradient)
        return outcome._replace(snapshot=now.snapshot, loss=now.loss, training_loss=now.training_loss)


def _check_same_loss(recorded: Round, now: Round, again: Round) -> None:
    """All three are of the model that the checkpoint began with."""
    then, first, second = ((each.loss, each.training_loss) for each in (recorded, now, again))
    # Batches that are drawn with a generator of their own never give one loss twice, and so prove nothing.
    is_repeatable = np.equal(first, second)
    if (is_repeatable & ~np.isclose(then, first, rtol=TRAINING.same_loss, atol=0)).any():
        raise InputError(
            "The checkpoint belongs to a run with other data or another loss, and is left as it is. Choose another "
            "folder."
        )
