"""Error bars: a Gaussian approximation of the density exp(-objective / (2 variance)), its check, and better draws.

The approximation is Laplace's, with the Gauss-Newton Hessian. A norm has no curvature to give it, so it is replaced by
the Gaussian that bounds it best over the posterior, whose variance is found by iteration (Girolami, 2001, A variational
method for learning sparse and overcomplete representations, Neural Computation 13). An entry that is exactly zero thus
keeps an error bar. A norm also pulls on every entry that is not zero, which a sparse truth gives no ground for, so the
shift that this makes counts as one more error. An alpha that suits the minimum can mean a far wider prior than the
minimum bears out, so no group's prior is left wider than the group and the root mean square of all. A bound that holds
an entry back gives it the variance of the exponential law that it leaves.

Too large a problem for a dense matrix is described by random draws, each of which solves one linear system
(Papandreou and Yuille, 2010, Gaussian sampling by local perturbations, NeurIPS 23).

`drawn` keeps the model's nonlinearity: it perturbs the data and the prior, and minimises again (Bardsley, Solonen,
Haario and Laine, 2014, Randomize-then-optimize, SIAM J. Sci. Comput. 36). The draws are not reweighted.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csc_array, csr_array, diags_array

from ..errors import NumericalError
from ..linalg.sparse import symmetric_lu
from ..linalg.threads import one_blas_thread
from .curvature import Curvature
from .minimiser import Minimum, ProximalMinimiser, StopRule
from .normal_equations import without_zeros
from .options import ERRORS, STEPS
from .problem import InverseProblem
from .regulariser import Norms, QuadraticPenalty, Regulariser, lengths


class GaussianPosterior:
    """About a `minimum` at `alpha`, where the weighted residuals have this `variance`.

    Attributes:
        root: (n, K) times its transpose, the covariance.
        is_undetermined: (n,) whether neither the data nor the penalty limit an unknown.
    """

    root: np.ndarray

    def __init__(self, problem: InverseProblem, minimum: Minimum, alpha: float, variance: float) -> None:
        self.problem, self.point, self.variance = problem, minimum.point, variance
        equations = problem.linearised(self.point)
        norms = [each.scaled(alpha) for each in problem.regulariser.norms] if alpha else []
        squared_scale = without_zeros(equations.column_norms) ** 2
        floor = 2 * STEPS.least_damping * squared_scale
        damping = np.where(problem.box.is_fixed, STEPS.fixed_damping * squared_scale, floor)
        settled = Curvature(
            equations, self._settled_curvature(minimum, alpha, norms, damping), self._state_curvature(minimum)
        )
        spreads = self._bound_norms(norms, settled)
        share_of_floor = lengths(self.root) ** 2 * floor / (2 * variance)
        self.is_undetermined = share_of_floor > ERRORS.undetermined_share / max(len(floor), ERRORS.fewest_shares)
        self._pull = self._pull_of(norms, spreads)
        if norms:
            self.root = np.column_stack([self.root, self._curvature.factorised()(self._pull)])
        self.root[problem.box.is_fixed] = 0

    def misleading(self) -> np.ndarray:
        """(n,) whether the model is too nonlinear, within the error bars, for an unknown's Gaussian error to hold.

        The model is solved at some Gaussian draws. What its linearisation missed there would move each draw, and that
        is compared with the errors, as in the curvature measures of Bates and Watts (1980, JRSS B 42).
        """
        problem, point, rng = self.problem, self.point, np.random.default_rng(0)
        sensitivity, solve, shifts = self._curvature.equations.sensitivity, self._curvature.factorised(), []
        for _ in range(ERRORS.checked_draws_if_large if problem.is_large else ERRORS.checked_draws):
            x = problem.box.clipped(point.x + self.root @ rng.standard_normal(self.root.shape[1]))
            try:
                predicted = problem.evaluated(x, point.root).predicted
            except NumericalError:
                return ~problem.box.is_fixed
            missed = point.residuals.weights * (predicted - point.predicted) - sensitivity.times(x - point.x)
            shifts.append(solve(2 * sensitivity.transposed_times(missed)))
        is_shifted = np.sqrt(np.mean(np.square(shifts), 0)) > ERRORS.misleading_shift * lengths(self.root)
        return is_shifted & ~problem.box.is_fixed

    @one_blas_thread()
    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """(n,) one draw of the unknowns, by randomising and then optimising."""
        centre, level = self.point, np.sqrt(self.variance)
        # With this slope, the minimum for the true data and no random force is the estimate itself.
        force = self._prior_root @ rng.standard_normal(len(centre.x))
        slope = -self._gradient + np.sqrt(2) * level * force + rng.standard_normal() * self._pull
        prior = Regulariser((), QuadraticPenalty(centre.x, slope, self._curvature.in_unknowns))
        problem = self.problem.with_data(self.problem.data.redrawn(level, rng))
        start = centre._replace(residuals=problem.data.residuals(centre.predicted))
        return ProximalMinimiser(problem, prior, 1.0).run(start, StopRule(ERRORS.draw_steps, ERRORS.draw_tol)).point.x

    @cached_property
    def _gradient(self) -> np.ndarray:
        return self.problem.gradient(self.point)

    def _settled_curvature(
        self, minimum: Minimum, alpha: float, norms: Sequence[Norms], damping: np.ndarray
    ) -> csr_array:
        """What needs no iteration: that of the smooth penalties, the bounds, and the limit on each prior's width."""
        problem, x = self.problem, self.point.x
        diagonal = damping + problem.box.limits.gathered(minimum.multipliers**2) / (2 * self.variance)
        curvature = alpha * problem.regulariser.expansion(x).hessian + diags_array(diagonal, format="csr")
        for each, at_corner in zip(norms, minimum.at_corner, strict=True):
            if not at_corner.all():
                squares = lengths(each.groups(x)) ** 2
                curvature = curvature + each.isotropic_curvature(2 * self.variance / (squares + squares.mean()))
        return curvature

    def _state_curvature(self, minimum: Minimum) -> np.ndarray | None:
        """That of any bounds on the state."""
        limits = self.problem.state_limits
        return limits.gathered(minimum.state_multipliers**2) / (2 * self.variance) if limits else None

    def _bound_norms(self, norms: Sequence[Norms], settled: Curvature) -> list[np.ndarray | float]:
        """Set the curvature and the `root` by the variational iteration. Returns the spread of each norm's groups."""
        # Each group starts with the spread that its prior alone would give it.
        spreads: list[np.ndarray | float] = [2 * self.variance] * len(norms)
        for _ in range(ERRORS.variational_steps if norms else 1):
            total = settled.in_unknowns
            for each, spread in zip(norms, spreads, strict=True):
                total = total + each.isotropic_curvature(1 / np.hypot(lengths(each.groups(self.point.x)), spread))
            self._curvature = settled._replace(in_unknowns=csr_array(total))
            self.root = self._root()
            spreads = [lengths((each.matrix @ self.root).reshape(len(each.offset), -1)) for each in norms]
        return spreads

    def _pull_of(self, norms: Sequence[Norms], spreads: Sequence[np.ndarray | float]) -> np.ndarray:
        """(n,) the force of the norms on the entries that are not zero."""
        pull = np.zeros(len(self.point.x))
        for each, spread in zip(norms, spreads, strict=True):
            groups = each.groups(self.point.x)
            pull += each.pulled(groups / np.hypot(lengths(groups), spread)[:, None])
        return pull

    def _root(self) -> np.ndarray:
        equations, in_unknowns, in_state = self._curvature
        sensitivity, level = equations.sensitivity, np.sqrt(2 * self.variance)
        if equations.is_dense or (equations.can_be_dense and len(self.point.x) <= ERRORS.max_exact_unknowns):
            inverse = dtrtri(equations.cholesky(in_unknowns, in_state), lower=1, overwrite_c=1)[0]
            return level * np.tril(inverse).T
        prior_root = _sparse_root(in_unknowns)
        solve, rng, columns = self._curvature.factorised(), np.random.default_rng(0), []
        for _ in range(ERRORS.gaussian_draws):
            force = np.sqrt(2) * sensitivity.transposed_times(rng.standard_normal(sensitivity.data_count))
            force += prior_root @ rng.standard_normal(len(force))
            if in_state is not None:
                force += sensitivity.from_state(np.sqrt(in_state) * rng.standard_normal(len(in_state)))
            columns.append(solve(force))
        return level / np.sqrt(len(columns)) * np.column_stack(columns)

    @cached_property
    def _prior_root(self) -> csr_array:
        """That of the curvature which the data do not give."""
        return _sparse_root(self._curvature.in_unknowns)


def _sparse_root(matrix: csr_array) -> csr_array:
    """Times its transpose, `matrix`. With pivots on the diagonal, the LU factors of a symmetric one are L and D L'."""
    factors = symmetric_lu(csc_array(matrix + diags_array(ERRORS.lift * matrix.diagonal())))
    return csr_array(factors.L @ diags_array(np.sqrt(factors.U.diagonal().clip(0))))[factors.perm_r]
