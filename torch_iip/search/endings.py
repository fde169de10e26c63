"""What a forecast sets out from, for the chosen model and its competitors.

That is the posterior of a model which the final comparison has scored, and for any other the end of its last run.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from ..inference.fit import Fit, ResidualPattern
from ..noise.likelihood import Misfit
from ..objectives.noise_models import column_sigma
from ..objectives.residual_covariance import under_white_noise
from ..objectives.smoothed_solution import SmoothedSolution
from ..objectives.solution import Solution
from .beam import Beam
from .contenders import Contender
from .findings import Ending, PosteriorMode
from .ranking import Ranking

# A competing model of less weight would get only a handful of a forecast's draws.
_LEAST_WEIGHT = 0.01


def endings(
    fit: Fit[Solution], ranking: Ranking, leader: int, contenders: Mapping[int, Contender], beam: Beam | None = None
) -> tuple[Ending | PosteriorMode, ...]:
    """That of the chosen `fit`, which has the index `leader` in the `ranking`, and then those of its competitors.

    Args:
        contenders: the models of the ranking that the final comparison has scored, by their index.
        beam: the search's fits, which are the first models of the ranking.
    """
    if leader != ranking.best:
        return (_ending(fit, 1.0),)
    # The draws from a posterior have normal noise, so a model with any other keeps the errors of its fit.
    scored = {index: each for index, each in contenders.items() if not each.shooting.system.stated_noise}
    found: list[Ending | PosteriorMode] = []
    if leader in scored:
        found.append(_posterior_mode(scored[leader], ranking.weights[leader]))
    else:
        found.append(_ending(fit, ranking.weights[leader]))
    for index, weight in enumerate(ranking.weights):
        if index == leader or not weight > _LEAST_WEIGHT:
            continue
        if index in scored:
            found.append(_posterior_mode(scored[index], weight))
        elif beam and index < len(beam.fits):
            ending = _ending(under_white_noise(SmoothedSolution(beam.objective, beam.fits[index])), weight)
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


def _posterior_mode(contender: Contender, weight: float) -> PosteriorMode:
    shooting, end, evidence = contender.shooting, contender.end, contender.evidence
    assert isinstance(end.evaluation, Misfit)
    rows = slice(len(shooting.entries))
    lead_of_exact = evidence.discrepant.deviance - contender.allowance - evidence.exact.deviance
    return PosteriorMode(
        weight=float(weight),
        system=shooting.system,
        interpolation=shooting.samples.interpolation,
        size=shooting.size,
        p=end.p,
        prior=np.array(contender.prior),
        # An outlier has no weight, and so neither a residual nor a derivative.
        is_counted=(end.residuals[rows] != 0) | end.jacobian[rows].any(1),
        sigma=column_sigma(end.evaluation, contender.noise),
        is_relative=contender.noise.relative,
        knows_noise=contender.noise.is_given,
        signal=contender.signal,
        exact_probability=float(expit(lead_of_exact / 2)),
        noise=evidence.discrepant.noise,
        discrepancy=evidence.discrepant.discrepancy,
    )
