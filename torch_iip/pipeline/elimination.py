"""Choosing a model from the path of a pipeline, by backward elimination.

The penalty shrinks the true terms and lets false ones make up for it. So the point with the lowest loss is trained
again without the penalty. Terms are then removed, the least salient first, for as long as training can win back the
loss. A term's saliency is its coefficient times the root mean square of its gradient, whatever its units.

References:
    Meinshausen (2007), Relaxed Lasso, Computational Statistics & Data Analysis 52, for the refit.
    LeCun, Denker and Solla (1990), Optimal Brain Damage, NeurIPS 2, for pruning by saliency.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..diagnostics import Code, Diagnostic, by_severity, diagnose
from ..errors import NumericalError
from ..names import listed
from .method import MinibatchSolver, PipelinePath
from .options import TRAINING
from .rounds import Round

_MOST_NAMED = 4  # More would bury the rest of a message.


class PrunedModel(NamedTuple):
    """The chosen coefficients `m`, and their `loss`.

    Attributes:
        losses_without: by the index of a coefficient, the loss that training reached without it. Of many, only the
            least salient were tried.
    """

    m: Tensor
    loss: float
    losses_without: dict[int, float]
    diagnostics: tuple[Diagnostic, ...]


class Refit(NamedTuple):
    """The coefficients that `is_kept` (N,), and where training them without the penalty has ended."""

    is_kept: Tensor
    outcome: Round

    @property
    def loss(self) -> float:
        return self.outcome.loss


def eliminate(path: PipelinePath, solver: MinibatchSolver) -> PrunedModel:
    """The model is left as the answer, with its other terms masked."""
    coefficients = solver.coefficients
    solver.rounds.count = solver.rounds_on_path  # A second selection draws as the first did.
    solver.learner.restore(solver.best.snapshot)
    chosen = lowest = _refitted(solver, solver.best, coefficients.values() != 0)
    losses_without: dict[int, float] = {}
    group, needed_in_a_row = len(chosen.is_kept), 0
    while needed_in_a_row < TRAINING.most_needed_in_a_row:
        solver.learner.restore(chosen.outcome.snapshot)
        saliency = coefficients.values().abs() * chosen.outcome.gradient.size
        ranked = saliency.argsort(stable=True)
        untried = [index for index in ranked[chosen.is_kept[ranked]].tolist() if index not in losses_without]
        if not untried:
            break
        # Many terms go at once while that works, and half as many each time that it does not.
        group = max(min(group, len(untried) // 2), 1)
        fewer = chosen.is_kept.clone()
        fewer[untried[:group]] = False
        trial = _refitted(solver, chosen.outcome, fewer)
        if trial.loss <= lowest.loss + solver.margin(lowest.loss):
            chosen, needed_in_a_row = trial, 0
            lowest = trial if trial.loss < lowest.loss else lowest
        elif group > 1:
            group //= 2
        else:
            losses_without[untried[0]] = trial.loss
            needed_in_a_row += 1
    solver.learner.restore(chosen.outcome.snapshot)
    coefficients.keep_only(chosen.is_kept)
    diagnostics = by_severity([*_doubts_of_the_path(path, solver), *_doubts_of_the_choice(solver, chosen, lowest)])
    return PrunedModel(coefficients.values().view(coefficients.shape), chosen.loss, losses_without, diagnostics)


def _refitted(solver: MinibatchSolver, start: Round, is_kept: Tensor) -> Refit:
    """From `start`, where the model stands, with no penalty. Without a term that it needs, a model may blow up."""

    def refit() -> Round:
        solver.coefficients.assign(torch.where(is_kept, solver.coefficients.values(), 0))
        try:
            return solver.rounds.trained(is_kept, start.gradient)
        except NumericalError:
            return solver.rounds.present(start.gradient)._replace(converged=False)

    return Refit(is_kept, solver.rounds.recorded(refit))


def _doubts_of_the_path(path: PipelinePath, solver: MinibatchSolver) -> Iterator[Diagnostic]:
    has_all_terms = torch.equal(path.points[-1].m.flatten() != 0, solver.coefficients.is_allowed)
    if not path.complete:
        message = f"The path ended after {len(path)} alphas, so a term may be missing. Run it to its end."
        yield diagnose(Code.PATH_ENDED_EARLY, message)
    elif not (solver.has_settled(1) or has_all_terms):
        message = "The loss may still be falling at the last alpha, so a term may be missing. Add smaller `alphas`."
        yield diagnose(Code.ALPHA_AT_END, message)


def _doubts_of_the_choice(solver: MinibatchSolver, chosen: Refit, lowest: Refit) -> Iterator[Diagnostic]:
    if not chosen.outcome.converged or chosen.outcome.failures >= solver.settings.patience:
        message = (
            "The last round of training did not converge, so the terms were judged too early. Raise max_epochs, or "
            "try another learning rate."
        )
        yield diagnose(Code.NOT_CONVERGED, message)
    if not chosen.is_kept.any():
        message = (
            f"No term lowers the loss by {100 * solver.settings.tolerance:g}%. The other parameters may do their work, "
            "or the loss may be mostly noise. Limit those parameters, try other terms, or lower the `tolerance`."
        )
        yield diagnose(Code.NO_TERMS, message)
    elif chosen.loss - lowest.loss > TRAINING.close_call * solver.margin(lowest.loss):
        labels = solver.coefficients.labels
        names = [labels[index] for index in (lowest.is_kept & ~chosen.is_kept).nonzero()[:, 0].tolist()]
        further = listed(names) if len(names) <= _MOST_NAMED else f"{len(names)} further terms"
        message = (
            f"With {further} too, the loss is {lowest.loss:.4g} in place of {chosen.loss:.4g}. That is almost enough "
            "to count. To keep weaker terms, lower the `tolerance`."
        )
        yield diagnose(Code.COMPETING_MODELS, message, names)
