"""A Jacobian known only by its products, solved by a restarted Krylov method."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, gcrotmk
from torch import Tensor

from .operator import Operator

MAX_RESTARTS = 300
POWER_ITERATIONS = 30


class MatrixFree(Operator):
    """One matrix, as a batch of one. `product(x, transposed)` acts on tensors shaped `like`."""

    obstacle = "singular, not finite, or too ill-conditioned for a matrix-free solve (give its sparsity instead)"

    def __init__(self, product: Callable[[Tensor, bool], Tensor], like: Tensor) -> None:
        self.product, self.like = product, like

    def matvec(self, x: Tensor, transposed: bool = False) -> Tensor:
        return self.product(x.reshape(self.like.shape), transposed).reshape(x.shape)

    def solve(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        def apply(x: np.ndarray) -> np.ndarray:
            return self.matvec(rhs.new_tensor(x), transposed).double().numpy(force=True)

        failure, eps = torch.full_like(rhs, torch.nan), torch.finfo(rhs.dtype).eps
        if not rhs.isfinite().all():
            return failure
        b = rhs.double().numpy(force=True).ravel()
        operator = LinearOperator((len(b), len(b)), apply, dtype=b.dtype)
        with np.errstate(all="ignore"):
            x, _ = gcrotmk(operator, b, rtol=eps ** (2 / 3), maxiter=MAX_RESTARTS)
        # Rounding may keep the iteration from its target, so the answer is judged by a looser one.
        solved = np.linalg.norm(apply(x) - b) <= eps**0.5 * np.linalg.norm(b)
        return rhs.new_tensor(x).reshape(rhs.shape) if solved else failure

    def norm_bound(self) -> Tensor:
        """A power-iteration estimate with a margin. Landweber tolerates one that is 29% too low."""
        x = torch.empty_like(self.like).normal_(generator=torch.Generator(self.like.device).manual_seed(0))
        for _ in range(POWER_ITERATIONS):
            x = self.matvec(self.matvec(x / x.norm()), transposed=True)
        return 1.1 * x.norm().sqrt().reshape(1)
