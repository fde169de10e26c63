"""A fit that was reached by shooting, with its curves and error bars from the solver's own sensitivities."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..integrate.solver import SimulationError
from .collocation import Steps
from .multiple_shooting import MultipleShooting
from .noise_levels import NoiseLevels
from .ode_space import OdeSpace
from .samples import Samples
from .solution import Solution
from .trust_region import Iterate
from .weak_constraint import WeakConstraint

# The slack at which the smoother takes a solution as it is, however far below the noise a state may start.
_NO_SLACK = 1e-14
# The fitted curves get about this many points, and at least so many in each run.
_NODES, _NODES_A_RUN = 400, 60
# A factor of e in an unknown that moves the fit by less than this many deviations moves it by rounding alone.
_IDLE = 1e-6
_FLAT = 1e-8


@dataclass(frozen=True)
class ShootingSolution(Solution):
    """The end of a descent in `space`, with each run's solution at the nodes as `SingleShooting.solutions` gives it."""

    space: OdeSpace
    end: Iterate
    solutions: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of_shot(cls, space: OdeSpace, end: Iterate, noise: NoiseLevels, rtol: float) -> "ShootingSolution":
        shooting, samples = space.shooting, space.shooting.samples
        system, gaps, p = samples.system, samples.gaps, end.unknowns[: shooting.constants]
        # Half of a run's nodes are spread evenly over the time, and half over the samples.
        shares = gaps / np.maximum(np.bincount(samples.run, gaps), 1e-300)[samples.run]
        shares += 1 / np.bincount(samples.run)[samples.run]
        nodes = max(_NODES / len(samples.forcings), _NODES_A_RUN) / 2 * shares
        pieces = np.where(samples.lasts & (samples.knots < system.steady_from), np.ceil(nodes), 1)
        grid = MultipleShooting(samples, shooting.size, pieces.astype(np.int64))
        try:
            solutions = shooting.solutions(end.unknowns, end.units, rtol, [grid.t[run] for run in grid.runs])
            u = np.concatenate([y[..., 0] for y, _ in solutions])
        except SimulationError:
            solutions, u = [], np.full((len(grid), len(shooting.size)), np.nan)
        noise = scaled(samples, noise, end.misfit.sigma, u).with_process_noise(_NO_SLACK)
        if system.stated_noise:
            noise = with_deviations(samples, noise, end.misfit.sd)
            is_fitted = any(set(spread.sd.names) & set(system.constant_names) for spread in system.stated_noise)
            if len(system.stated_noise) == len(system.outputs) and not is_fitted:
                noise = replace(noise, estimate="none")
        objective = WeakConstraint(grid, noise)
        fit = objective.evaluate(u, p, np.arange(len(p)), Steps(u, np.zeros_like(u)))
        return cls(objective, replace(fit, converged=end.converged), space, end, solutions)

    @cached_property
    def _simulation(self) -> tuple[np.ndarray, SimulationError | None]:
        return self.fit.u, None

    @property
    def noise_kind(self) -> str:
        families = {spread.family for spread in self.objective.system.stated_noise}
        if "counts" in families:
            return "negative binomial" if self.end.misfit.overdispersed else "poisson"
        return "stated" if len(self.objective.system.stated_noise) == len(self.spread) else self.objective.noise.kind

    @property
    def variance(self) -> float:
        """A censored value adds to the squares, but the levels of the noise have allowed for it already."""
        objective = self.objective
        if objective.samples.side.any() and objective.noise.estimate != "none":
            return objective.samples.count / max(objective.freedom(self.fit), 1)
        return super().variance

    @cached_property
    def spread(self) -> np.ndarray:
        is_censored = self.objective.samples.side.any()
        return self.objective.noise.sigma * self.variance**0.5 if is_censored else super().spread

    @cached_property
    def neg_log_likelihood(self) -> float:
        return (self.end.deviance - self.end.misfit.prices) / 2

    @cached_property
    def _root(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix that times its transpose is the covariance per `units`, and the errors of those that it leaves out.

        Those are the unknowns that a bound holds or that have no effect. Each gets the error that it has on its own.
        """
        end, space = self.end, self.space
        lengths = np.linalg.norm(end.misfit.slopes, axis=0)
        moving = (end.unknowns > space.lower) & (end.unknowns < space.upper) & (lengths > _IDLE)
        root, count = np.zeros((len(lengths), moving.sum())), moving.sum()
        # Rows of zeros give every direction a singular value, even if the unknowns outnumber the data.
        slopes = np.vstack([end.misfit.slopes[:, moving] / lengths[moving], np.zeros((count, count))])
        _, values, vectors = np.linalg.svd(slopes, full_matrices=False)
        root[moving] = vectors.T / np.maximum(values, _FLAT) / lengths[moving, None]
        return root, ~moving / np.maximum(lengths, _FLAT * end.units / np.maximum(end.units, space.size))

    @cached_property
    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        (root, alone), count, shooting = self._root, len(self.fit.free), self.space.shooting
        basis = np.zeros((len(self.fit.residuals), root.shape[1] + np.count_nonzero(alone[:count])))
        basis[shooting.entries, : root.shape[1]] = self.end.misfit.slopes[: len(shooting.entries)] @ root
        y, targets = self.solutions[-1] if self.solutions else (np.zeros((1, len(shooting.size), 1)), np.zeros(1, int))
        last = np.pad(y[-1, :, 1:] @ root[targets[1:] - 1], ((0, 0), (0, basis.shape[1] - root.shape[1])))
        steps = np.column_stack([root[:count], np.diag(alone[:count])[:, alone[:count] > 0]])
        return np.vstack([steps * self.end.units[:count, None], last]), basis

    def deviations(self, variance: float) -> tuple[np.ndarray, np.ndarray]:
        system, grid, (root, _) = self.space.shooting.system, self.objective.grid, self._root
        constants, outputs = len(system.constants), len(system.outputs)
        points = MultipleShooting(self.space.shooting.samples, self.space.shooting.size, grid.pieces).points(
            self.fit.u, self.end.unknowns[:constants]
        )
        weights, wrt = np.eye(outputs + len(system.conditions), outputs), system.directions(np.arange(constants))
        of_constants = root[:constants] * self.end.units[:constants, None]
        states, measured = [], []
        for (y, targets), nodes in zip(self.solutions, grid.runs, strict=True):
            changes = y[..., 1:] @ root[targets[1:] - 1]
            slopes = np.nan_to_num(
                system.observables.linearise(points[:, nodes], weights, wrt)[1], posinf=0.0, neginf=0.0
            )
            states.append(np.linalg.norm(changes, axis=2))
            by_state, by_constant = np.split(slopes, [len(system.states)], 2)
            measured.append(np.linalg.norm(by_state @ changes + by_constant @ of_constants, axis=2))
        return np.concatenate(states) * variance**0.5, np.concatenate(measured) * variance**0.5


def scaled(samples: Samples, noise: NoiseLevels, sigma: np.ndarray, u: np.ndarray) -> NoiseLevels:
    """With these levels, and with the sizes that the hidden states turned out to have."""
    largest = np.nan_to_num(np.abs(u).max(0))
    return replace(noise, sigma=sigma, scale=np.where((samples.source < 0) & (largest > 0), largest, noise.scale))


def with_deviations(samples: Samples, noise: NoiseLevels, sd: np.ndarray) -> NoiseLevels:
    """`noise` with each stated column as noisy as `sd` says, which leaves out the conditions that open a run."""
    stated, each, sigma, shape = (
        samples.stated(),
        np.ones(len(samples.value)),
        noise.sigma.copy(),
        np.ones(len(samples.value)),
    )
    each[~samples.opens] = sd
    for output in np.unique(samples.observable[stated]):
        rows = samples.observable == output
        sigma[output] = np.sqrt(np.mean(each[rows] ** 2))
        shape[rows] = each[rows] / sigma[output]
    return replace(noise, sigma=sigma, shape=shape)
