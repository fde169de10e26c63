"""How a solve fails."""

from typing import Literal

from torch import Tensor

from ..errors import InputError, NumericalError

FailureKind = Literal["budget", "undefined", "blow-up"]

_MOST_SAMPLES_NAMED = 8  # More would bury the rest of a message.


class ConvergenceError(NumericalError):
    """Newton's method found no root."""


class SingularJacobianError(NumericalError):
    """dF/du has no inverse at the solution, so the solution has no derivative."""


class IntegrationError(NumericalError):
    """An ODE could not be followed past `time`.

    `samples` lists the members of the batch at fault. `partial` is the solution, NaN where not reached. `kind` says
    whether the steps ran out, `f` had no usable value, or the solution blew up.
    """

    def __init__(
        self,
        message: str,
        time: float | None = None,
        samples: tuple[int, ...] = (),
        partial: Tensor | tuple[Tensor, ...] | None = None,
        kind: FailureKind = "blow-up",
    ) -> None:
        super().__init__(message)
        self.time, self.samples, self.partial, self.kind = time, samples, partial, kind


class ChangedFunctionError(InputError):
    """A derivative beyond the first, or a transform, calls the user's function again, and it does something else."""

    def __str__(self) -> str:
        return (
            "The function has changed since the forward pass, so the gradient would be wrong. Keep values "
            "that change, such as a loop variable or an attribute, in tensors, or bind them with "
            "functools.partial."
        )


class AdjointWarning(RuntimeWarning):
    """Landweber's iteration stopped short of the adjoint."""


class GradientWarning(RuntimeWarning):
    """The gradient may be wrong, for a reason that the layer can see and cannot mend."""


def name_samples(failed: Tensor) -> str:
    """' for sample 2', from a mask of shape (batch,); nothing for a batch of one."""
    if len(failed) == 1:
        return ""
    indices = failed.nonzero().flatten().tolist()
    if len(indices) == 1:
        return f" for sample {indices[0]}"
    listed = ", ".join(map(str, indices[:_MOST_SAMPLES_NAMED]))
    if len(indices) > _MOST_SAMPLES_NAMED:
        listed += ", ..."
    return f" for samples {listed}"
