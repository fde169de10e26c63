"""Parameter estimation for any forward model: multistart, polish, identifiability, and the errors."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..errors import NumericalError
from ..meter import metered
from ..noise.laws import Normal
from ..noise.likelihood import Block, Levels, Likelihood
from ..noise.model import NoiseModel, ScaleFamily
from ..noise.options import NOISE
from ..optimize.archive import Archive
from ..optimize.forward_model import ForwardModel, Prediction
from ..optimize.multistart import Multistart
from ..optimize.polish import final_minimiser, polish
from .covariance import inverse_curvature, within_bounds
from .fit import Fit, ResidualCovariance, Starts
from .identifiability import examine
from .intervals import Intervals, Profiling
from .maximum_likelihood import MaximumLikelihood
from .options import IDENTIFIABILITY
from .profiles import Profiler


class Estimation(NamedTuple):
    fit: Fit[Prediction]
    intervals: Intervals


def finishing_budget(archive: Archive, effort: float) -> float:
    """The work that polishing may take after a multistart."""
    return max(effort * IDENTIFIABILITY.finishing_budget, IDENTIFIABILITY.finishing_share * archive.seconds)


@np.errstate(all="ignore")
def estimate(model: ForwardModel, data: np.ndarray, noise: NoiseModel | None = None, effort: float = 1.0) -> Estimation:
    """The maximum-likelihood fit to `data` (n,), whose independent errors follow `noise` at one unknown level.

    `objectives/estimation.py` takes the same steps for a differential equation, with what only a time series needs.

    Raises:
        NumericalError: if the model has no value at any start.
    """
    space, noise = model.space, noise or Normal()
    has_level = isinstance(noise, ScaleFamily)
    # The level is in the units of the data for absolute noise, and a share of them for relative noise.
    least = NOISE.resolution * min(data.std() or 1.0, 1.0)
    levels = Levels(np.zeros(len(data), np.int64), np.array([has_level]), np.array([least]))
    objective = MaximumLikelihood(model, Likelihood(data, [Block(noise)], levels), len(data))
    (archive,) = deque(Multistart([objective], space).run(effort), maxlen=1)

    minimiser, seconds = final_minimiser(objective), finishing_budget(archive, effort)
    with metered(seconds):
        polished = polish([minimiser], space, archive.best.p) if archive.minima else None
    if polished is None:
        raise NumericalError(f"The model has no value at any of {archive.tried} starts. Give its parameters' sizes.")
    end = polished.end
    profiler = Profiler(minimiser, end, space)
    identifiability = examine(profiler, seconds / 2)

    misfit, (root, lone_errors) = objective.evaluate(end.p, end.units, minimiser.rtol), inverse_curvature(end, space)
    freedom = max(len(data) - len(space), 1) if has_level else math.inf
    # The working residuals' own squares allow for a law whose information is only approximate.
    variance = float(np.square(end.residuals[: len(data)]).sum()) / freedom if has_level else 1.0
    root = np.column_stack([root, np.diag(lone_errors)]) * end.units[:, None] * math.sqrt(variance)
    errors = np.linalg.norm(root, axis=1)
    fit = Fit(
        p=end.p,
        free=np.arange(len(space)),
        converged=end.converged,
        neg_log_likelihood=(misfit.deviance - misfit.penalty) / 2,
        root=within_bounds(root, end.p, space.lower, space.upper),
        residuals=ResidualCovariance(np.sqrt([np.mean(misfit.sd**2)]), variance, freedom),
        exact=model.predict(end.p, np.ones(len(space)), minimiser.rtol),
        starts=Starts.of(archive, end.p, errors, space, identifiability, polished.forgone),
        identifiability=identifiability,
    )
    bounds, profiling = np.array([space.lower, space.upper]), Profiling(profiler, fit.free)
    return Estimation(fit, Intervals(fit.p, fit.covariance, freedom, bounds, fit.neg_log_likelihood, lambda: profiling))
