"""The likelihood of a prediction, with every unknown level of noise profiled out.

The scale of a datum's noise is a product: a known factor, the factor that the model states, and the level of its group.
For normal noise the likeliest level is the root mean square of the group's errors. For any other law, and for censored
data, it is found by expectation-maximisation: the expected square of an error is s^2 (1 - scale_score).

References:
    Dempster, Laird and Rubin, "Maximum likelihood from incomplete data via the EM algorithm", JRSS B 39, 1977.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..optimize.forward_model import Prediction
from ..optimize.objective import Evaluation
from .model import NoiseModel, ScaleFamily
from .options import NOISE


class Block(NamedTuple):
    """The `rows` of the data that follow one law."""

    law: NoiseModel
    rows: np.ndarray | slice = slice(None)


class Levels(NamedTuple):
    """Which data share a level of noise.

    Attributes:
        group: (n,) the index of each datum's level.
        is_estimated: (G,) False for a level that is 1.
        least: (G,) the smallest level that is told from zero.
    """

    group: np.ndarray
    is_estimated: np.ndarray
    least: np.ndarray


@dataclass(frozen=True)
class Misfit(Evaluation):
    """The residuals are those of the n data, and then any of their stated noise and of the priors.

    Attributes:
        levels: (G,) the level of noise of each group.
        sd: (n,) the standard deviation of each datum.
        penalty: the part of the deviance that is not the data's, but comes from priors and from a law's own parameters.
        has_own_parameters: whether a law has needed one, as counts do that scatter more than Poisson's law allows.
    """

    levels: np.ndarray
    sd: np.ndarray
    penalty: float
    has_own_parameters: bool


class Likelihood:
    """That of the data `observed` (n,), which the `blocks` share out among laws. The other arrays are (n,) too.

    Args:
        weights: the power to which each datum's likelihood is raised, as a robust loss gives it.
        scale: the known factor of each datum's scale.
        least_stated: a floor under the factor that the model states. A noise that can shrink with the prediction would
            otherwise gain without end on a value that is met exactly.
    """

    def __init__(
        self,
        observed: np.ndarray,
        blocks: Sequence[Block],
        levels: Levels,
        weights: np.ndarray | float = 1.0,
        scale: np.ndarray | float = 1.0,
        least_stated: np.ndarray | float = 0.0,
    ) -> None:
        self.observed, self.blocks, self.levels = observed, blocks, levels
        self._weights, self._scale = np.full(len(observed), weights), np.full(len(observed), scale)
        self._root, self._least_stated = np.sqrt(self._weights), least_stated
        self._counts = np.bincount(levels.group, self._weights, len(levels.least))
        self._is_estimated = levels.is_estimated & (self._counts > 0)
        self._with_levels = [
            (law, rows)
            for law, rows in blocks
            if isinstance(law, ScaleFamily) and self._is_estimated[levels.group[rows]].any()
        ]

    def __call__(self, prediction: Prediction) -> Misfit:
        count, scale = len(self.observed), self._scale
        if prediction.noise_scale is not None:
            stated = np.hypot(prediction.noise_scale, self._least_stated)
            scale = scale * stated
        levels = self._likeliest_levels(prediction.values, scale)
        scale = scale * levels[self.levels.group]

        deviance, penalty = 0.0, 0.0
        residuals, derivatives, scale_residuals, scale_derivatives, sd = np.empty((5, count))
        for law, rows in self.blocks:
            part = law.contribution(prediction.values[rows], self.observed[rows], scale[rows], self._weights[rows])
            deviance, penalty = deviance + part.deviance, penalty + part.penalty
            residuals[rows], derivatives[rows], sd[rows] = part.residuals, part.derivatives, part.sd
            scale_residuals[rows], scale_derivatives[rows] = part.scale_residuals, part.scale_derivatives

        residuals, jacobian = residuals * self._root, prediction.jacobian * (derivatives * self._root)[:, None]
        if prediction.noise_jacobian is not None:
            factor = scale_derivatives * self._root * prediction.noise_scale / stated**2
            residuals = np.concatenate([residuals, scale_residuals * self._root])
            jacobian = np.concatenate([jacobian, prediction.noise_jacobian * factor[:, None]])
        total = float(deviance + penalty)
        return Misfit(total if abs(total) < np.inf else np.inf, residuals, jacobian, levels, sd, penalty, penalty > 0)

    def _likeliest_levels(self, predicted: np.ndarray, scale: np.ndarray) -> np.ndarray:
        errors, group = np.zeros(len(predicted)), self.levels.group
        for law, rows in self._with_levels:
            errors[rows] = law.errors(predicted[rows], self.observed[rows])[0] / scale[rows]
        squares = errors**2
        variances = self._mean_squares(squares)
        iterated = [(law, rows) for law, rows in self._with_levels if not law.is_least_squares]
        if not iterated:
            return np.sqrt(variances)
        for _ in range(NOISE.level_steps):
            for law, rows in iterated:
                own = variances[group[rows]]
                squares[rows] = own * (1 - law.terms(errors[rows] / np.sqrt(own)).scale_score)
            before, variances = variances, self._mean_squares(squares)
            if not np.abs(variances / before - 1).max() > NOISE.level_tolerance:
                break
        return np.sqrt(variances)

    def _mean_squares(self, squares: np.ndarray) -> np.ndarray:
        sums = np.bincount(self.levels.group, self._weights * squares, len(self._counts))
        means = np.maximum(sums / np.maximum(self._counts, 1e-9), self.levels.least**2)
        return np.where(self._is_estimated, means, 1.0)
