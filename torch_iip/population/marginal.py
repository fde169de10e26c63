"""The marginal likelihood of a population, as an objective for the shared optimiser."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from ..errors import NumericalError
from ..integrate.experiment import CompiledSystem
from ..meter import charge_seconds, metered
from ..noise.model import ScaleFamily
from ..objectives.single_shooting import SingleShooting
from ..optimize.objective import Evaluation, Objective
from .cohort import Cohort
from .conditional import CohortData, ConditionalLikelihood, ResidualError
from .laplace import RunMarginals, marginals
from .layout import PopulationLayout
from .modes import ModeFinder, Modes
from .options import ESTIMATION, MODES

Outcome = TypeVar("Outcome")
# A direction whose information is below this share of the largest is lost in the error of the derivatives.
_FLAT = 1e-9


@dataclass(frozen=True)
class MarginalEvaluation(Evaluation):
    """Its Gauss-Newton model has the exact gradient and Fisher's information, so that a descent is Fisher scoring.

    Attributes:
        gradient, information: (P,) and (P, P) those of half the deviance in the unknowns themselves.
        runs: the part of each run.
        modes: those of each cohort.
    """

    gradient: np.ndarray
    information: np.ndarray
    runs: RunMarginals
    modes: Sequence[Modes]


def cohorts_of(shooting: SingleShooting, p: np.ndarray) -> list[Cohort]:
    """The runs in equal groups, whose number follows from the work of solving them at `p`, and not from the workers."""
    samples, count = shooting.samples, len(shooting.samples.forcings)
    compiled = CompiledSystem(samples.system)
    whole, tiled = Cohort(samples, compiled, shooting.size, range(count)), np.tile(p, (count, 1))
    with metered() as meter:
        whole.states(tiled, np.abs(tiled), shooting.accuracy(ESTIMATION.rough_rtol))
    groups = min(int(meter.seconds / ESTIMATION.cohort_seconds), count)
    if groups < 2:
        return [whole]
    ends = np.linspace(0, count, groups + 1).round().astype(int).tolist()
    return [Cohort(samples, compiled, shooting.size, range(*pair)) for pair in pairwise(ends)]


class MarginalLikelihood(Objective):
    """-2 log likelihood in the unknowns of `layout`, with the random effects integrated out.

    The method is FOCE with interaction, or Laplace's if any value is censored or is a count. Each search for the modes
    starts from those of the lowest evaluation so far, so one objective serves one descent at a time.

    Args:
        n_jobs: as in joblib, for the `cohorts`.
    """

    def __init__(
        self,
        shooting: SingleShooting,
        cohorts: Sequence[Cohort],
        layout: PopulationLayout,
        error: ResidualError,
        n_jobs: int | None,
    ) -> None:
        self.shooting, self.layout, self.error, self._n_jobs = shooting, layout, error, n_jobs
        self.samples, self.count = shooting.samples, int(shooting.samples.measured.sum())
        self.is_laplace = bool(self.samples.side.any()) or not all(isinstance(law, ScaleFamily) for law in error.laws)
        self._data = [CohortData(cohort, error) for cohort in cohorts]
        self._lowest: MarginalEvaluation | None = None

    def restart(self) -> None:
        """Forget the modes, so that the next search for them starts from the typical values."""
        self._lowest = None

    def finders(self, p: np.ndarray, rtol: float) -> list[ModeFinder]:
        """That of each cohort."""
        layout, accuracy = self.layout, self.shooting.accuracy(rtol)
        signs, centre, root = np.where(layout.parameters(p) < 0, -1.0, 1.0), layout.coordinates(p), layout.root(p)
        return [ModeFinder(ConditionalLikelihood(data, layout, signs, accuracy), centre, root) for data in self._data]

    def evaluate(self, p: np.ndarray, units: np.ndarray, rtol: float) -> MarginalEvaluation:
        return self._evaluation(p, units, rtol, lambda index, finder: finder.minimise(self._guess(index, finder)))

    def with_best_modes(self, p: np.ndarray, units: np.ndarray, rtol: float) -> MarginalEvaluation:
        """`evaluate`, with several starts for each run. Later evaluations go on from its modes."""
        draws = MODES.draws_if_oscillating if self.samples.oscillates else MODES.draws

        def find(index: int, finder: ModeFinder) -> Modes:
            return finder.lowest(finder.minimise(self._guess(index, finder)), draws, np.random.default_rng(index))

        return self._evaluation(p, units, rtol, find)

    def _guess(self, index: int, finder: ModeFinder) -> np.ndarray:
        if self._lowest is None:
            return np.zeros((len(self._data[index].cohort.runs), len(finder.root)))
        return finder.guess(self._lowest.modes[index].terms)

    def _evaluation(
        self, p: np.ndarray, units: np.ndarray, rtol: float, find: Callable[[int, ModeFinder], Modes]
    ) -> MarginalEvaluation:
        def work(index: int, finder: ModeFinder) -> tuple[Modes, RunMarginals]:
            modes = find(index, finder)
            if np.isinf(modes.cost).any():
                raise NumericalError("A run has no solution at these values.")
            return modes, marginals(finder, modes, self.is_laplace)

        try:
            modes, parts = zip(*self._shared_out(work, self.finders(p, rtol)), strict=True)
            runs = RunMarginals(*map(np.concatenate, zip(*parts, strict=True)))
            gradient, information = self._in_unknowns(runs, p)
            residuals, jacobian = _as_least_squares(gradient * units, information * np.outer(units, units))
        except np.linalg.LinAlgError as error:
            raise NumericalError("The random effects have no finite curvature at these values.") from error
        deviance = 2 * float(runs.value.sum())
        evaluation = MarginalEvaluation(deviance, residuals, jacobian, gradient, information, runs, modes)
        if not math.isfinite(deviance + residuals.sum()):
            raise NumericalError("The marginal likelihood has no value here.")
        if self._lowest is None or deviance < self._lowest.deviance:
            self._lowest = evaluation
        return evaluation

    def _in_unknowns(self, runs: RunMarginals, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        of_centre, of_omega = self.layout.coordinate_jacobian(p), self.layout.covariance_jacobian(p)
        gradient = runs.gradient.sum(0) @ of_centre + (of_omega * runs.covariance_gradient.sum(0)).sum((1, 2))
        products = runs.precision[:, None] @ of_omega
        cross = of_centre.T @ np.einsum("qab,pab->qp", runs.cross_information.sum(0), of_omega)
        information = of_centre.T @ runs.information.sum(0) @ of_centre + cross + cross.T
        return gradient, information + np.einsum("rpab,rqba->pq", products, products) / 2

    def _shared_out(self, work: Callable[[int, ModeFinder], Outcome], finders: list[ModeFinder]) -> list[Outcome]:
        """The solver frees the interpreter's lock, so the workers are threads."""

        @np.errstate(all="ignore")
        def job(index: int) -> tuple[Outcome, float]:
            with metered() as meter:
                return work(index, finders[index]), meter.seconds

        if len(finders) == 1 or self._n_jobs == 1:
            done = [job(index) for index in range(len(finders))]
        else:
            workers = Parallel(self._n_jobs or get_active_backend()[1] or -1, require="sharedmem")
            done = workers(delayed(job)(index) for index in range(len(finders)))
        charge_seconds(sum(seconds for _, seconds in done))
        return [outcome for outcome, _ in done]


def _as_least_squares(gradient: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Residuals r and a Jacobian J with J'r = `gradient` and J'J = `information`."""
    lengths = np.sqrt(np.abs(information.diagonal())).clip(_FLAT)
    values, vectors = np.linalg.eigh(information / np.outer(lengths, lengths))
    roots = np.sqrt(np.abs(values).clip(_FLAT))
    return vectors.T @ (gradient / lengths) / roots, roots[:, None] * vectors.T * lengths
