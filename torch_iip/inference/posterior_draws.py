"""Draws from the posterior of the model in `evidence.py`: the levels of noise and discrepancy, and the parameters.

A short record says little about those levels, so they are sampled, by Metropolis chains on the marginal likelihood of
the linearised model. Given the levels, the parameters are normal in the prior's coordinates. But a posterior often lies
in a bent valley, which a straight step would leave. So each draw is refitted to what its linearisation predicts, as in
randomised maximum likelihood. A model that is linear in those coordinates does not move in that refit.

References:
    Metropolis et al., "Equation of state calculations by fast computing machines", J. Chem. Phys. 21, 1953.
    Oliver, He and Reynolds, "Conditioning permeability fields to pressure data", ECMOR V, 1996.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..optimize.objective import Evaluation, Objective
from .evidence import Spectrum
from .options import EVIDENCE


@dataclass(frozen=True)
class PosteriorDrawOptions:
    """For the chains. Their coordinates are natural logarithms of standard deviations, and the logit of a share."""

    # The noise is vaguely of the size of the residuals. A flat prior would let it vanish behind a rough discrepancy.
    noise_width: float = 2.0
    # A fit hides much of a discrepancy in its parameters, and a forecast does not. So an inexact model misses by
    # at least this share of each column's spread, which is more than the evidence assumes. With it, 90% bands held 93%
    # of later values on simulated series, and 90% with the winning law taken out of the catalogue, against 82% at 0.01.
    least_discrepancy: float = 0.03
    # The chains start at the likeliest levels, so they need only so many sweeps to spread out.
    sweeps: int = 30
    # The size of a proposal is drawn from this range, so that no tuning is needed for a long or a short record.
    step_range: tuple[float, float] = (0.05, 4.0)


_OPTIONS = PosteriorDrawOptions()
# This share of its diagonal keeps a Gram matrix positive definite, whatever rounding does.
_JITTER = 1e-12


class LevelPrior(NamedTuple):
    """What is known of the levels before the residuals are seen.

    Attributes:
        signal: (V,) the standard deviation of each column's values, in the units of the residuals.
    """

    signal: np.ndarray
    knows_noise: bool
    is_exact: bool

    @property
    def least(self) -> np.ndarray:
        """(V, 3) the lower bounds of a chain."""
        noise = np.minimum(EVIDENCE.resolution * self.signal, 1.0)
        return np.column_stack(
            [np.log(noise), np.log(_OPTIONS.least_discrepancy * self.signal), np.full(len(noise), -np.inf)]
        )

    @property
    def unknown(self) -> list[int]:
        """Which of the three coordinates of a column are sampled."""
        noise = [] if self.knows_noise else [0]
        return noise if self.is_exact else [*noise, 1, 2]

    def deviance(self, chains: np.ndarray) -> np.ndarray:
        """(D,) at the points (D, V, 3). The rough part's share of the discrepancy is uniform."""
        noise, excess, logit = chains[..., 0], (chains - self.least)[..., 1], chains[..., 2]
        terms = (noise / _OPTIONS.noise_width) ** 2 + (excess / EVIDENCE.discrepancy_spread) ** 2
        terms += 2 * (np.logaddexp(0, logit) + np.logaddexp(0, -logit))
        return np.where((chains >= self.least).all((1, 2)), terms.sum(1), np.inf)

    def variances(self, chains: np.ndarray) -> np.ndarray:
        """(D, V, 3) those of the white, the rough and the smooth part."""
        noise, discrepancy, share = np.exp(2 * chains[..., 0]), np.exp(2 * chains[..., 1]), expit(chains[..., 2])
        if self.is_exact:
            discrepancy[:] = 0.0
        return np.stack([noise, share * discrepancy, (1 - share) * discrepancy], -1)


class LinearisedPosterior:
    """That of a model with `residuals` (N,) and their `jacobian` (N, P) in z. The last P rows are the prior's."""

    def __init__(self, spectrum: Spectrum, residuals: np.ndarray, jacobian: np.ndarray, prior: LevelPrior) -> None:
        table = np.column_stack([jacobian, residuals])
        others = np.delete(table, spectrum.rows, 0)
        self._spectrum, self._prior = spectrum, prior
        self._grams, self._fixed_gram = spectrum.grams(table), others.T @ others
        # A constant in the deviance, which keeps the matrix definite when the residuals vanish.
        self._fixed_gram[-1, -1] += 1.0

    def variances(self, noise: np.ndarray, discrepancy: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, V, 3) the ends of as many chains, which start at these standard deviations (V,)."""
        prior = self._prior
        start = np.log(np.maximum(np.column_stack([noise, discrepancy, np.ones(len(noise))]), 1e-300))
        chains = np.tile(np.maximum(start, prior.least), (count, 1, 1))
        deviance = self._deviance(chains)
        shortest, longest = np.log(_OPTIONS.step_range)
        for _, column in np.ndindex(_OPTIONS.sweeps, len(noise)):
            for coordinate in prior.unknown:
                sizes, proposed = np.exp(rng.uniform(shortest, longest, count)), chains.copy()
                proposed[:, column, coordinate] += sizes * rng.standard_normal(count)
                trial = self._deviance(proposed)
                accepted = trial - deviance < 2 * rng.standard_exponential(count)
                chains[accepted], deviance[accepted] = proposed[accepted], trial[accepted]
        return prior.variances(chains)

    def steps(self, variances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(D, P) from the point of the linearisation to a draw of z, for each of the `variances` (D, V, 3)."""
        roots = self._roots(self._of_bins(variances))
        right = rng.standard_normal(roots[:, -1, :-1].shape) - roots[:, -1, :-1]
        return np.linalg.solve(roots[:, :-1, :-1].swapaxes(1, 2), right[..., None])[..., 0]

    def _deviance(self, chains: np.ndarray) -> np.ndarray:
        of_bins = self._of_bins(self._prior.variances(np.maximum(chains, self._prior.least)))
        pivots = self._roots(of_bins).diagonal(axis1=1, axis2=2)
        marginal = pivots[:, -1] ** 2 + 2 * np.log(pivots[:, :-1]).sum(1) + np.log(of_bins) @ self._spectrum.counts
        return marginal + self._prior.deviance(chains)

    def _of_bins(self, variances: np.ndarray) -> np.ndarray:
        return (self._spectrum.shares * variances[:, self._spectrum.column]).sum(2)

    def _roots(self, of_bins: np.ndarray) -> np.ndarray:
        """(D, P + 1, P + 1) the Cholesky factors of the weighted Gram matrices of the Jacobian and the residuals."""
        grams = self._fixed_gram + np.tensordot(1 / of_bins, self._grams, 1)
        return np.linalg.cholesky(grams * (1 + _JITTER * np.eye(len(self._fixed_gram))))


@dataclass
class Retargeted(Objective):
    """The squared distance of the residuals of `objective` from the `target` (N,)."""

    objective: Objective
    target: np.ndarray

    def __post_init__(self) -> None:
        self.count = self.objective.count

    def evaluate(self, p: np.ndarray, units: np.ndarray, rtol: float) -> Evaluation:
        evaluation = self.objective.evaluate(p, units, rtol)
        misses = evaluation.residuals - self.target
        return Evaluation(float(misses @ misses), misses, evaluation.jacobian)
