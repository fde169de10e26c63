"""Where the chosen model and its competitors have the last run end, for a forecast to set out from."""

from collections.abc import Mapping

import numpy as np

from ..inference.fit import Fit, ResidualPattern
from ..objectives.residual_covariance import under_white_noise
from ..objectives.smoothed_solution import SmoothedSolution
from ..objectives.solution import Solution
from .beam import Beam
from .contenders import Contender
from .findings import Ending
from .ranking import Ranking

# A competing model of less weight would get only a handful of a forecast's draws.
_LEAST_WEIGHT = 0.01


def endings(
    fit: Fit[Solution], ranking: Ranking, leader: int, contenders: Mapping[int, Contender], beam: Beam | None = None
) -> tuple[Ending, ...]:
    """That of the chosen `fit`, which has the index `leader` in the `ranking`, and then those of its competitors.

    Args:
        contenders: the models of the ranking that the final comparison has scored, by their index.
        beam: the search's fits, which are the first models of the ranking.
    """
    if leader != ranking.best:
        return (_ending(fit, 1.0),)
    found = [_ending(fit, ranking.weights[leader])]
    if beam and not ranking.models[leader].law:
        for index, (estimate, weight) in enumerate(zip(beam.fits, ranking.weights, strict=False)):
            if index != leader and weight > _LEAST_WEIGHT:
                ending = _ending(under_white_noise(SmoothedSolution(beam.objective, estimate)), weight)
                if np.isfinite(ending.root).all():
                    found.append(ending)
    return tuple(found)


def disturbed_solution(fit: Fit[Solution]) -> Solution | None:
    """The trajectory under process noise, if that is what explains the residuals."""
    return fit.relaxed if fit.residuals.pattern is ResidualPattern.DISTURBED and fit.residuals.is_explained else None


def _ending(fit: Fit[Solution], weight: float) -> Ending:
    """A disturbed system goes on from where it is, not from where its equations alone would have taken it."""
    last_state = (disturbed_solution(fit) or fit.solution).estimate.u[-1]
    return Ending(float(weight), fit.p, fit.free, last_state, fit.root)
