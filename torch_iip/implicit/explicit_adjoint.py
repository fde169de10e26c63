"""The gradient of explicit steps: their adjoint equation, solved by back substitution."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .dormand_prince import ERROR, STAGES
from .errors import ChangedFunctionError
from .explicit import Places, Steps
from .field import Field
from .linearisation import Linearisation
from .march import Control
from .shortcut import Shortcut

# Up to this many states a sample, all Jacobians at once are quicker than a backward pass at each point.
WIDEST_JACOBIAN = 8

Pull = Callable[[int, Tensor], Tensor]  # A point's index and cotangents (2, size), to their product with df/du.


class Stepped(Shortcut):
    """The solution (T, size) that `steps` give at the `outputs`. The parameters are u0 and what f captures."""

    def __init__(
        self, field: Field, steps: Steps, outputs: Places, control: Control, general: Callable[..., Tensor]
    ) -> None:
        super().__init__(general)
        self.field, self.steps, self.outputs, self.control = field, steps, outputs, control

    def residual(self, u: Tensor, *params: Tensor) -> Tensor:
        with torch.no_grad():
            self._check_unchanged(self.field.at_points(self.steps.times, self.steps.states, *params[1:]))
        return super().residual(u, *params)

    def pullback(
        self, adjoint: Tensor, u: Tensor, params: Sequence[Tensor], needed: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        steps, captured = self.steps, params[1:]
        # The gradients of `torch.autograd.grad(..., is_grads_batched=True)` have no values to inspect.
        if not torch._C._has_storage(adjoint):
            return super().pullback(adjoint, u, params, needed)
        local = Linearisation(partial(self.field.at_points, steps.times), steps.states, captured, needed[1:])
        self._check_unchanged(local.value)
        on_slopes, on_states = _substitute(steps, self.outputs, adjoint, self._pull(local, captured))
        gradients, errors = local.pull_params(on_slopes[:, 0]), local.pull_params(on_slopes[:, 1])
        accurate = self._accurate([on_states[-1, 1]], [on_states[:, 0]], [adjoint]) and (
            # A gradient vanishes at an optimum while its error does not. Then compare with what cannot cancel.
            self._accurate(errors, gradients)
            or self._accurate(errors, gradients, local.pull_params(on_slopes[:, 0].abs()))
        )
        if not accurate:  # The steps suit u but not its derivatives, as where it rests at an equilibrium.
            return super().pullback(adjoint, u, params, needed)
        found = iter(gradients)
        return [on_states[-1, 0], *(next(found) if need else None for need in needed[1:])]

    def _accurate(self, errors: Sequence[Tensor], *scales: Sequence[Tensor]) -> bool:
        """Whether each error is small beside the largest of its scales."""
        # Across a kink of f, any solver gets the gradient only to the square root of its error in u.
        allowed = max(10 * self.control.rtol, self.steps.error**0.5)
        largest = ([x.abs().max().item() for x in row] for row in zip(errors, *scales, strict=True) if row[0].numel())
        return all(error <= allowed * max(sizes) for error, *sizes in largest)

    def _check_unchanged(self, slopes: Tensor) -> None:
        steps, control = self.steps, self.control
        change = (slopes - steps.slopes)[1:].unflatten(0, (-1, 6)).abs().amax((1, 2)).numpy(force=True)
        if (change * abs(steps.lengths) > 10 * (control.atol + control.rtol * steps.states.abs().max().item())).any():
            raise ChangedFunctionError

    def _pull(self, local: Linearisation, captured: Sequence[Tensor]) -> Pull:
        states, times = self.steps.states, self.steps.times
        for batch in self.field.layout.batch_sizes():
            width = states.shape[1] // batch
            if width <= WIDEST_JACOBIAN and local.separates(batch):
                jacobians = local.jacobians(width).unbind()
                return lambda i, rows: (rows.view(2, batch, -1, 1) * jacobians[i]).sum(2).view(2, -1)

        def pull(i: int, rows: Tensor) -> Tensor:
            point = Linearisation(partial(self.field.at_point, times[i]), states[i], captured)
            return torch.stack([point.pull(row) for row in rows])

        return pull


def _substitute(steps: Steps, outputs: Places, adjoint: Tensor, pull: Pull) -> tuple[Tensor, Tensor]:
    """The cotangents of the slopes (6 N + 1, 2, size), and of the states on the mesh, from its end (N + 1, 2, size).

    Of each pair, the first belongs to the loss. The second belongs to the loss's error, as the embedded formula
    estimates it, and so yields the error of the gradient.
    """
    columns, estimator = adjoint.new_tensor(STAGES.T).unbind(), adjoint.new_tensor(ERROR)
    on_slopes = adjoint.new_zeros(len(steps.states), 2, adjoint.shape[1])
    on_states = [torch.zeros_like(on_slopes[0])]
    weights, cotangents = adjoint.new_tensor(outputs.values).split(outputs.counts), adjoint.split(outputs.counts)
    for n, h in reversed(list(enumerate(steps.lengths))):
        own, on_stages = on_slopes[6 * n : 6 * n + 7], adjoint.new_zeros(7, *on_slopes.shape[1:])
        on_stages[0, 0], on_stages[6] = cotangents[n].sum(0), on_states[-1]
        own[:, 0].addmm_(weights[n].T, cotangents[n])
        own[:, 1].addr_(estimator, on_stages[0, 0] + on_stages[6, 0], alpha=h)
        rows, later = own.flatten(1).unbind(), on_stages.flatten(1).T
        for i in range(6, -1, -1):
            rows[i].addmv_(later, columns[i], alpha=h)
            if i or not n:  # The first slope is the last of the step before, which is still to add to it.
                on_stages[i] += pull(6 * n + i, own[i])
        on_states.append(on_stages.sum(0))
    return on_slopes, torch.stack(on_states)
