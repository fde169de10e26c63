"""What a search needs for models that the smoother only approximates: stated noise, limits, steady starts.

It weighs the samples by the noise that its leading model implies, and in the end refits the winner by shooting.
"""

import math
from dataclasses import replace

import numpy as np

from ..errors import NumericalError
from .archive import Optimum
from .collocation import CollocationGrid
from .likelihood import Likelihood
from .multiple_shooting import MultipleShooting
from .polish import Polish
from .refit import Refit
from .samples import Samples
from .shooting_solution import ShootingSolution, with_deviations
from .single_shooting import Frozen, SingleShooting
from .solution import Solution
from .trust_region import Transform, TrustRegion
from .weak_constraint import JointEstimate, WeakConstraint

# While the model is still wrong, no sample counts as less noisy than this share of its column's typical one.
_LEAST_SHAPE = 0.02


def restated(objective: WeakConstraint, fit: JointEstimate) -> WeakConstraint:
    """The objective with each stated noise as the trajectory of `fit` makes it, up to the level of its column."""
    samples, system, noise = objective.samples, objective.system, objective.noise
    if not system.stated_noise or fit.cost == math.inf:
        return objective
    if samples not in system.compiled:
        system.compiled[samples] = SingleShooting(samples, noise.scale)
    shooting, constants = system.compiled[samples], system.split(fit.p)[1]
    lower, upper = system.bounds[:, system.coefficient_count :]
    chart = Transform(1e-9 * np.abs(constants) + 1e-200, np.maximum(lower, np.where(constants > 0, 0, -np.inf)), upper)
    chart = chart.holding(~np.isin(system.coefficient_count + np.arange(len(constants)), _of_noise(samples)), constants)
    frozen = Frozen.at(shooting.observables, fit.u[objective.grid.knot_nodes])
    if (end := TrustRegion(frozen, Likelihood(shooting, noise), tolerance=0.1, max_steps=40)(constants, chart)) is None:
        return objective
    shape = np.maximum(with_deviations(samples, noise, end.misfit.sd).shape, _LEAST_SHAPE)
    # The slack is in units of sigma, so the level stays what the residuals have shown.
    levels = np.sqrt(
        np.bincount(samples.observable, (fit.residuals * noise.shape / shape) ** 2)
        / np.maximum(np.bincount(samples.observable, fit.residuals**2), 1e-200)
    )
    sigma = noise.sigma * np.where(levels > 0, levels, 1.0)[: len(noise.sigma)]
    return objective.with_noise(replace(noise, shape=shape, sigma=sigma))


def refitted(exact: Solution) -> Solution:
    """`exact` under the true likelihood, with any constants of the noise. Itself if the smoother's is that."""
    samples, system, fit = exact.objective.samples, exact.objective.system, exact.fit
    is_smooth = (
        samples.is_plain and samples.rates is system.rates and not isinstance(exact.objective.grid, MultipleShooting)
    )
    if is_smooth or system.rates.externals:
        return exact
    free = np.union1d(fit.free, _of_noise(samples))
    refit = Refit.of(samples, fit.p, free, fit.u[exact.objective.grid.firsts])
    space, unknowns, free = refit.space, refit.unknowns, refit.places
    noise = exact.objective.noise
    noise = replace(noise, estimate="each") if noise.estimate == "proportional" else noise
    polished = Polish(
        space, [replace(noise, shape=np.ones(1))], np.ones(len(space.shooting.samples.value)), False
    ).exact(Optimum(unknowns, math.inf, 0, 0, 0.0, False, False, False, True))
    if polished is None or not isinstance(solved := polished.exact, ShootingSolution):
        raise NumericalError(
            "The model that was found cannot be solved from its first state, so its likelihood is unknown. Give more "
            "of the equations, or shorter runs."
        )
    p = fit.p.copy()
    p[free] = solved.fit.p
    grid = CollocationGrid(samples, solved.objective.grid.pieces)
    return replace(
        solved, objective=WeakConstraint(grid, solved.objective.noise), fit=replace(solved.fit, p=p, free=free)
    )


def _of_noise(samples: Samples) -> np.ndarray:
    """The parameters that only the stated noise has."""
    system = samples.system
    names = {name for spread in system.stated_noise for name in spread.sd.names}
    names -= {name for formula in system.formulas for name in formula.names}
    return system.coefficient_count + np.flatnonzero([name in names for name in system.constant_names])
