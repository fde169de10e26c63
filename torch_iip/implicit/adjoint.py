"""The backward solvers: two ways to find the adjoint from (dF/du)' adjoint = dL/du.

`Direct` factorises the Jacobian. `Landweber` takes gradient steps on the squared residual of that equation.

References:
    Landweber (1951), An iteration formula for Fredholm integral equations of the first kind, Amer. J. Math. 73.
    Parodi, Benvenuto, Garbarino and Piana (2025), arXiv 2505.19608, for its use on the adjoint equation.
"""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import private_api
from ..errors import InputError
from ..linalg.operator import Operator, per_sample, sample_norm
from .errors import AdjointWarning, SingularJacobianError, name_samples
from .options import ROOTS


@dataclass(frozen=True)
class Direct:
    """Solve the adjoint equation by factorisation, so that the gradient is exact."""

    def solve(self, operator: Operator, rhs: Tensor, transposed: bool) -> Tensor:
        x = operator.solve(rhs, transposed)
        if private_api.has_storage(x) and not x.isfinite().all():
            # A gradient that arrives as NaN or inf passes through, as it does in any other layer.
            singular = ~sample_norm(x, torch.inf).isfinite() & sample_norm(rhs, torch.inf).isfinite()
            if singular.any():
                raise SingularJacobianError(
                    f"The solution{name_samples(singular)} cannot be differentiated: dF/du is "
                    f"{operator.obstacle} there. Remove redundant equations, or pass adjoint=Landweber() "
                    "for the pseudo-inverse."
                )
        return x

    def cold(self) -> "Direct":
        return self


@dataclass(eq=False)
class WarmStart:
    """Carries Landweber's adjoint from one backward pass to the next, and reports on the last one.

    `adjoint` is shaped like the unknown, (batch, ...); None starts from zero, as does a change of shape.
    `iterations` and the relative `residual` of the adjoint equation have shape (batch,).
    """

    adjoint: Tensor | None = None
    iterations: Tensor | None = None
    residual: Tensor | None = None


@dataclass(frozen=True)
class Landweber:
    """Approach the adjoint by at most `max_iter` gradient steps of length 1 / bound(|dF/du|)**2.

    For a singular dF/du the limit is the pseudo-inverse's answer. The iteration stops early once the gradient
    of its misfit is relatively below `tol`, by default a few roundings.

    With a `warm_start`, each backward pass resumes from the last and the truncated adjoint is used as it is:
    this is the paper's method. Without one, nothing would make up for the truncation later, so an adjoint
    that has not converged is finished by a direct solve, with an `AdjointWarning`.
    """

    max_iter: int = 100
    tol: float | None = None
    warm_start: WarmStart | None = None

    def __post_init__(self) -> None:
        if self.max_iter < 1 or not (self.tol is None or self.tol >= 0):
            raise InputError(f"Landweber needs max_iter >= 1 and tol >= 0, but got {self}.")

    def tolerance(self, dtype: torch.dtype) -> float:
        return ROOTS.roundings * torch.finfo(dtype).eps if self.tol is None else float(self.tol)

    def solve(self, operator: Operator, rhs: Tensor, transposed: bool) -> Tensor:
        tol, warm = self.tolerance(rhs.dtype), self.warm_start
        start = None if warm is None else warm.adjoint
        if start is None or start.shape != rhs.shape or start.dtype != rhs.dtype:
            start = torch.zeros_like(rhs)
        sweep = operator.landweber(rhs, start, self.max_iter, tol, transposed)
        if warm is not None:
            warm.adjoint, warm.iterations, warm.residual = sweep
            return sweep.solution
        # A small residual proves little when dF/du is ill-conditioned, so measure the error itself.
        x = sweep.solution
        correction = operator.solve(rhs - operator.matvec(x, transposed), transposed)
        error = sample_norm(correction)
        regular = error.isfinite()
        is_far = error > ROOTS.accepted_adjoint_error * sample_norm(x)
        unconverged = torch.where(regular, is_far, sweep.iterations == self.max_iter)
        if not unconverged.any():
            return x
        outcome = "a direct solve finished it" if regular[unconverged].all() else "the gradient is approximate"
        warnings.warn(
            f"The adjoint had not converged after Landweber(max_iter={self.max_iter}), so {outcome}. Raise "
            "max_iter, use adjoint=Direct(), or pass warm_start=WarmStart() to truncate on purpose.",
            AdjointWarning,
            stacklevel=2,
        )
        return torch.where(per_sample(unconverged & regular, x), x + correction, x)

    def cold(self) -> "Landweber":
        """The same solver for tangents and higher derivatives, which must not disturb the warm start."""
        return replace(self, warm_start=None)


AdjointSolver = Direct | Landweber
