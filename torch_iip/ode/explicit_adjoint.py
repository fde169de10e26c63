"""The gradient of explicit steps: their adjoint equation, solved by back substitution."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..implicit.errors import ChangedFunctionError
from ..implicit.linearisation import Linearisation
from ..implicit.shortcut import Shortcut
from .dormand_prince import ERROR, STAGES
from .explicit import Places, Steps, halved
from .field import Field
from .march import Control

# Up to this many states a sample, all Jacobians at once are quicker than a backward pass at each point.
WIDEST_JACOBIAN = 8

Pull = Callable[[int, Tensor], Tensor]  # A point's index and cotangents (2, size), to their product with df/du.


class Stepped(Shortcut):
    """The solution (T, size) that `steps` give at the times `t`. The parameters are u0 and what f captures."""

    def __init__(
        self, field: Field, steps: Steps, t: np.ndarray, control: Control, general: Callable[..., Tensor]
    ) -> None:
        super().__init__(general)
        self.field, self.steps, self.t, self.control = field, steps, t, control

    def residual(self, u: Tensor, *params: Tensor) -> Tensor:
        with torch.no_grad():
            self._check_unchanged(self.steps, self.field.at_points(self.steps.times, self.steps.states, *params[1:]))
        return super().residual(u, *params)

    def pullback(
        self, adjoint: Tensor, u: Tensor, params: Sequence[Tensor], needed: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        # Across a kink of f, any solver gets the gradient only to the square root of its error in u.
        allowed = max(10 * self.control.rtol, self.steps.error**0.5)
        # The gradients of `torch.autograd.grad(..., is_grads_batched=True)` have no values to inspect.
        steps = self.steps if torch._C._has_storage(adjoint) else None
        while steps:
            gradients, error = self._gradients(steps, adjoint, params[1:], needed[1:], allowed)
            # A gradient that arrives as NaN or inf passes through, as it does in any other layer.
            if error <= allowed or not adjoint.isfinite().all():
                found = iter(gradients)
                return [next(found) if need else None for need in (True, *needed[1:])]
            if not error < np.inf:
                break
            # The steps suit u but not its derivatives, as where it rests at an equilibrium.
            steps = halved(self.field, lambda t, u: self.field.at_point(t, u, *params[1:]), steps, self.control)
        return super().pullback(adjoint, u, params, needed)

    def _gradients(
        self, steps: Steps, adjoint: Tensor, captured: Sequence[Tensor], needed: Sequence[bool], allowed: float
    ) -> tuple[list[Tensor], float]:
        """Those of u0 and of the tensors that are needed, and the largest relative error of any."""
        local = Linearisation(partial(self.field.at_points, steps.times), steps.states, captured, needed)
        self._check_unchanged(steps, local.value)
        on_slopes, on_states = _substitute(steps, steps.locate(self.t), adjoint, self._pull(steps, local, captured))
        gradients = [on_states[-1, 0], *local.pull_params(on_slopes[:, 0])]
        errors = _sizes([on_states[-1, 1], *local.pull_params(on_slopes[:, 1])])
        sizes = _sizes([on_states[:, 0], *gradients[1:]])
        if not (errors <= allowed * sizes).all():
            # A gradient vanishes at an optimum while its error does not, so compare with what cannot cancel.
            sizes = np.maximum(sizes, _sizes([adjoint, *local.pull_params(on_slopes[:, 0].abs())]))
            # Of a tensor that has no effect, as a bias before a normalisation, both are only rounding.
            sizes += 100 * torch.finfo(adjoint.dtype).eps * sizes.max() / allowed
        with np.errstate(invalid="ignore", divide="ignore"):
            return gradients, float(np.where(errors == 0, 0, errors / sizes).max())

    def _check_unchanged(self, steps: Steps, slopes: Tensor) -> None:
        tolerance = self.control.atol + self.control.rtol * steps.states.abs().max().item()
        change = (slopes - steps.slopes)[1:].unflatten(0, (-1, 6)).abs().amax((1, 2)).numpy(force=True)
        if (change * abs(steps.lengths) > 10 * tolerance).any():
            raise ChangedFunctionError

    def _pull(self, steps: Steps, local: Linearisation, captured: Sequence[Tensor]) -> Pull:
        for batch in self.field.layout.batch_sizes():
            width = steps.states.shape[1] // batch
            if width <= WIDEST_JACOBIAN and local.separates(batch):
                jacobians = local.jacobians((len(steps.states), batch, width)).unbind()
                return lambda i, rows: (rows.view(2, batch, -1, 1) * jacobians[i]).sum(2).view(2, -1)

        def pull(i: int, rows: Tensor) -> Tensor:
            point = Linearisation(partial(self.field.at_point, steps.times[i]), steps.states[i], captured)
            return torch.stack([point.pull(row) for row in rows])

        return pull


def _sizes(tensors: Sequence[Tensor]) -> np.ndarray:
    return np.array([x.abs().max().item() if x.numel() else 0.0 for x in tensors])


def _substitute(steps: Steps, outputs: Places, adjoint: Tensor, pull: Pull) -> tuple[Tensor, Tensor]:
    """The cotangents of the slopes (6 N + 1, 2, size), and of the states on the mesh, from its end (N + 1, 2, size).

    Of each pair, the first belongs to the loss. The second belongs to the loss's error, as the embedded formula
    estimates it, and so yields the error of the gradient.
    """
    columns, estimator = adjoint.new_tensor(STAGES.T).unbind(), adjoint.new_tensor(ERROR)
    on_slopes = adjoint.new_zeros(len(steps.states), 2, adjoint.shape[1])
    on_states = [torch.zeros_like(on_slopes[0])]
    cotangents = adjoint.split(outputs.counts)
    for n, weights in reversed(steps.by_step(outputs, outputs.values)):
        h = steps.lengths[n]
        own, on_stages = on_slopes[6 * n : 6 * n + 7], adjoint.new_zeros(7, *on_slopes.shape[1:])
        on_stages[0, 0], on_stages[6] = cotangents[n].sum(0), on_states[-1]
        direct = torch.zeros_like(own[:, 0]).addmm_(weights.T, cotangents[n])
        own[:, 0] += direct
        # An output shares in the step's error as far as it lies into the step, which is the sum of its weights.
        own[:, 1].addr_(estimator, direct.sum(0).add_(on_stages[6, 0], alpha=h))
        rows, later = own.flatten(1).unbind(), on_stages.flatten(1).T
        for i in range(6, -1, -1):
            rows[i].addmv_(later, columns[i], alpha=h)
            if i or not n:  # The first slope is the last of the step before, which is still to add to it.
                on_stages[i] += pull(6 * n + i, own[i])
        on_states.append(on_stages.sum(0))
    return on_slopes, torch.stack(on_states)
