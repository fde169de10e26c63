"""What the layer needs to know about F(u, *params) = 0."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..linalg.operator import Operator
from .derivatives import vjp
from .newton import Newton
from .structure import Structure, dense


class Problem:
    """A batch of independent equations F(u, *params) = 0. Both u and F have shape (batch, ...).

    A subclass gives `residual`. It may override the rest to exploit structure or to run compiled code. Only
    `residual` is ever differentiated: the other methods get plain tensors, with grad mode off.
    """

    structure: Structure = staticmethod(dense)

    def residual(self, u: Tensor, *params: Tensor) -> Tensor:
        """F, in differentiable torch operations. Every tensor that needs a gradient is among `params`."""
        raise NotImplementedError

    def jacobian(self, u: Tensor, *params: Tensor) -> Operator:
        """dF/du."""
        return self.structure(lambda x: self.residual(x, *params), u)

    def solve(self, newton: Newton, guess: Tensor, *params: Tensor) -> Tensor:
        """The root near `guess`, as a new tensor."""
        return newton.find_root(lambda u: self.residual(u, *params), lambda u: self.jacobian(u, *params), guess)

    def pullback(
        self, adjoint: Tensor, u: Tensor, params: Sequence[Tensor], needed: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        """The gradient -adjoint' dF/dp for each parameter p that is `needed`, and None for the others."""
        function, chosen = self.residual_of(u, params, needed)
        gradients = iter(vjp(function, chosen, -adjoint))
        return [next(gradients) if need else None for need in needed]

    def check_root(self, jacobian: Operator, u: Tensor, *params: Tensor) -> None:
        """Raise if the root has no derivative, for a reason that solving with `jacobian` would not show."""

    def stack(self, roots: Sequence[Tensor]) -> Tensor:
        """Join the roots found under `torch.vmap` along a new first axis."""
        return torch.stack(list(roots))

    def residual_of(
        self, u: Tensor, params: Sequence[Tensor], chosen: Sequence[bool]
    ) -> tuple[Callable[..., Tensor], list[Tensor]]:
        """F as a function of the chosen parameters alone, and their values."""

        def function(*values: Tensor) -> Tensor:
            given = iter(values)
            return self.residual(u, *(next(given) if pick else p for p, pick in zip(params, chosen, strict=True)))

        return function, [p for p, pick in zip(params, chosen, strict=True) if pick]
