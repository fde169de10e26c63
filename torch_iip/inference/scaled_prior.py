"""A proper prior on every unknown of a model, and the objective whose minimum is the posterior mode."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..noise.likelihood import Misfit
from ..optimize.objective import Objective
from .maximum_likelihood import MaximumLikelihood


class ScaledPrior(NamedTuple):
    """z = (asinh((p - origin) / knee) - centre) / width is standard normal: Johnson's S_U law (Biometrika 36, 1949).

    With a tiny knee it is log-normal. With a knee of the size that is expected, it has either sign and long tails.
    Each field is a number, or an array (P,).
    """

    origin: np.ndarray
    knee: np.ndarray
    centre: np.ndarray
    width: np.ndarray

    def standardised(self, p: np.ndarray) -> np.ndarray:
        return (np.arcsinh((p - self.origin) / self.knee) - self.centre) / self.width

    def parameters(self, z: np.ndarray) -> np.ndarray:
        return self.origin + self.knee * np.sinh(self.centre + self.width * z)

    def units(self, p: np.ndarray) -> np.ndarray:
        """The derivative of each parameter in its z."""
        return self.width * np.hypot(self.knee, p - self.origin)


@dataclass
class Posterior(Objective):
    """The deviance of `likelihood`, plus |z|^2. The last P residuals are z."""

    likelihood: MaximumLikelihood
    prior: ScaledPrior

    def __post_init__(self) -> None:
        self.count = self.likelihood.count

    def evaluate(self, p: np.ndarray, units: np.ndarray, rtol: float) -> Misfit:
        misfit, z = self.likelihood.evaluate(p, units, rtol), self.prior.standardised(p)
        return replace(
            misfit,
            deviance=misfit.deviance + z @ z,
            residuals=np.concatenate([misfit.residuals, z]),
            jacobian=np.concatenate([misfit.jacobian, np.diag(units / self.prior.units(p))]),
        )
