"""A reduced basis for the rates that parametric terms could add to the best model.

To first order, a fit depends on a rate only through its values along the fitted trajectory. Those of thousands of
parametric terms lie close to a space of about a hundred curves, which random sums of them span: a randomised range
finder. One pass of the smoother then gives the quadratic in the weights of those curves, for every equation at once.

Reference: Halko, Martinsson and Tropp (2011), Finding structure with randomness, SIAM Review 53.
"""

import numpy as np

from ..formulas.expression import evaluate
from ..models.library import may_be_angle
from .beam import Beam
from .moves import Search
from .options import GROWTH
from .parametric_terms import Trajectory, parametric_terms

# A weight beyond this has overflowed, or would when it is squared.
_OVERFLOW = 1e100


class RateBasis:
    """The parametric terms along the trajectory of the best fit, and how that fit responds to a change of its rates.

    If there are no `parametric` terms, the attributes after `factors` are not computed.

    Attributes:
        trajectory: the values (N,) at the chosen nodes of each state and input that varies.
        parametric: the parametric terms that suit those values.
        factors: what each of them may be multiplied by.
        factor_values: the values (N,) of each such factor.
        size: the number K of curves in the basis.
        quadratic: the fit's quadratic in the weights (U * K,) of the curves in each equation, and in its parameters.
        library_weights: the weights (K,) of each term of the library, by its row.
        parametric_weights: for each parametric term, the weights (factors, starts, 1 + parameters, K) of its products
            and of their derivatives in its parameters.
    """

    def __init__(self, search: Search, beam: Beam) -> None:
        self.search, self.objective, self.fit = search, beam.objective, beam.best
        self.system = system = self.objective.system
        self._points = self.objective.grid.points(self.fit.u, self.fit.p)
        self._nodes = np.unique(np.random.default_rng(0).permutation(len(self.fit.u))[: GROWTH.projection_nodes])
        values = self._trajectory_at(self._nodes)
        self.trajectory = {name: values[name] for name in system.states + system.inputs if np.ptp(values[name]) > 0}
        angles = [name for name, values in self.trajectory.items() if may_be_angle(values)]
        is_small = len(self.trajectory) <= GROWTH.max_variables
        self.parametric = list(parametric_terms(self.trajectory, angles)) if is_small else []
        self.factors = {term: term.factors([*self.trajectory], angles) for term in self.parametric}
        if not self.parametric:
            return
        self._all_factors = list(dict.fromkeys(factor for factors in self.factors.values() for factor in factors))
        self.factor_values = dict(zip(self._all_factors, self._factor_curves(self.trajectory), strict=True))
        self._rows = np.unique(search.candidates[search.candidates < system.coefficient_count] // len(system.states))
        basis = self._basis()
        self._projector, self.size = basis[self._nodes], basis.shape[1]
        self.quadratic = self.objective.quadratic(self.fit, self.fit.free, basis)
        weights = _finite(self._library_curves(self._nodes)) @ self._projector
        self.library_weights = dict(zip(self._rows.tolist(), weights, strict=True))
        self.parametric_weights = {}
        for term, factors in self.factors.items():
            curves = term.curves(self.trajectory, np.array(term.starts, float))
            multipliers = np.array([self.factor_values[factor] for factor in factors])[:, None, None]
            self.parametric_weights[term] = self.projected(curves * multipliers)

    def projected(self, curves: np.ndarray) -> np.ndarray:
        """(..., K) the weights in the basis of `curves` (..., N). A curve that has no value somewhere gets zeros."""
        weights = (curves.reshape(-1, curves.shape[-1]) @ self._projector).reshape(*curves.shape[:-1], -1)
        return np.where(np.abs(weights).max(-1, keepdims=True) < _OVERFLOW, weights, 0.0)

    def _basis(self) -> np.ndarray:
        """(all nodes, K) curves, orthonormal at the chosen nodes, from the library and random sums of the products."""
        rng, count = np.random.default_rng(0), len(self.fit.u)
        factor_sizes = row_norms(self._factor_curves(self.trajectory))
        term_sizes = row_norms(self._parametric_curves(self.trajectory))
        weights = rng.standard_normal((len(factor_sizes), len(term_sizes), GROWTH.random_curves))
        weights /= np.outer(factor_sizes, term_sizes)[..., None]
        chunks = []
        for nodes in np.array_split(np.arange(count), 1 + count // GROWTH.chunk_nodes):
            trajectory = self._trajectory_at(nodes)
            curves = _finite(self._parametric_curves(trajectory)).T
            sums = sum(f[:, None] * (curves @ w) for f, w in zip(self._factor_curves(trajectory), weights, strict=True))
            chunks.append(np.column_stack([sums, _finite(self._library_curves(nodes)).T]))
        spanning = np.concatenate(chunks)
        spanning /= row_norms(spanning[self._nodes].T)
        _, values, vectors = np.linalg.svd(spanning[self._nodes], full_matrices=False)
        kept = values > GROWTH.basis_rtol * values[0]
        return np.asarray(spanning @ (vectors[kept].T / values[kept]))

    def _trajectory_at(self, nodes: np.ndarray) -> Trajectory:
        return dict(zip(self.system.variables, self._points[:, nodes], strict=True))

    def _factor_curves(self, trajectory: Trajectory) -> np.ndarray:
        ones = np.ones_like(next(iter(trajectory.values())))
        return np.array([evaluate(factor, trajectory, np) * ones for factor in self._all_factors])

    def _parametric_curves(self, trajectory: Trajectory) -> np.ndarray:
        return np.concatenate([term.curves(trajectory, np.array(term.starts, float))[:, 0] for term in self.parametric])

    def _library_curves(self, nodes: np.ndarray) -> np.ndarray:
        picked = np.eye(len(self.system.terms) + len(self.system.states))[:, self._rows]
        return self.system.rates(self._points[:, nodes], picked).T


def row_norms(rows: np.ndarray) -> np.ndarray:
    """The norm of each row, or 1 where that is no use as a divisor."""
    norms = np.linalg.norm(rows, axis=-1)
    return np.where((norms > 0) & (norms < np.inf), norms, 1.0)


def _finite(curves: np.ndarray) -> np.ndarray:
    return np.nan_to_num(curves, posinf=0, neginf=0)
