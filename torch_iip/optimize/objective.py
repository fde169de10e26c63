"""What an optimiser minimises. It never sees the model or the data behind it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .quadratic import Quadratic


@dataclass(frozen=True)
class Evaluation:
    """An objective's value, and its Gauss-Newton model: |residuals + jacobian @ step|^2, but for a constant.

    Attributes:
        deviance: the value, on the scale of -2 log likelihood.
        residuals: (N,) in standard deviations.
        jacobian: (N, P) their derivatives, per unit of each parameter.
    """

    deviance: float
    residuals: np.ndarray
    jacobian: np.ndarray

    @property
    def quadratic(self) -> Quadratic:
        """The same model by its normal equations."""
        rows = np.column_stack([self.jacobian, self.residuals])
        return Quadratic(np.arange(self.jacobian.shape[1]), rows.T @ rows)


class Objective(ABC):
    """A function of P parameters, from which any trajectory or random effect has been eliminated.

    Attributes:
        count: the number of data behind it.
    """

    count: int

    @abstractmethod
    def evaluate(self, p: np.ndarray, units: np.ndarray, rtol: float) -> Evaluation:
        """At `p` (P,), with derivatives per `units` (P,) of the parameters, to the relative tolerance `rtol`.

        Raises:
            NumericalError: where it has no value.
        """

    def conditional(self, p: np.ndarray, units: np.ndarray, rtol: float) -> "tuple[Objective, np.ndarray]":
        """An objective that is cheaper to evaluate, and the parameters (P,) that it holds at `p` to be so."""
        return self, np.zeros(len(p), bool)
