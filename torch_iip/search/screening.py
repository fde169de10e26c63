"""Which parametric terms, with which parameters, would serve one equation best.

With the other equations free to adjust, the deviance of a new rate is |w A - b|^2 in its weights w in the basis of
`rate_basis.py`. A parametric term then costs a product with A, not a fit. Thousands are screened on a grid of starting
values. The parameters of the better ones are refined by variable projection, which eliminates the linear coefficients,
and the other terms of the equation are chosen again beside each by a tabu search.

References:
    Golub and Pereyra (1973), The differentiation of pseudo-inverses and nonlinear least squares problems whose
    variables separate, SIAM Journal on Numerical Analysis 10.
    Kaufman (1975), A variable projection method for solving separable nonlinear least squares problems, BIT 15.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..formulas.expression import Expr
from ..optimize.options import COMPETING_MARGIN
from ..optimize.quadratic import Quadratic
from .options import GROWTH
from .parametric_terms import ParametricTerm
from .prior import degree
from .rate_basis import RateBasis, row_norms
from .tabu_search import explore

_MONOMIAL = ("name", "number", "mul", "pow")
# Guards against rounding: the least relative eigenvalue and singular value that count, and a ridge on a unit diagonal.
_EIGENVALUE_RTOL, _SINGULAR_RTOL, _RIDGE = 1e-14, 1e-9, 1e-12


@dataclass(frozen=True)
class TermTrial:
    """An equation with the parametric `term` times `factor` in it.

    Attributes:
        values: those of the term's parameters.
        beside: (T,) the library terms beside which those values are fitted.
        score: the deviance plus the complexity penalty of the equation.
        weight: the coefficient of the new term.
        others: (T,) the coefficients of the library terms.
    """

    term: ParametricTerm
    factor: Expr
    values: np.ndarray
    beside: np.ndarray
    score: float = np.inf
    weight: float = 0.0
    others: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def key(self) -> Hashable:
        """What it shares with any trial that would converge to the same equation."""
        return self.term, self.factor, self.beside.tobytes() if len(self.values) else None


class RateRegression:
    """One rate as a regression, whose deviance is |w @ `metric` - `target`|^2 for its weights w (K,) in the basis.

    Attributes:
        changes: (U,) what one unit of the rate adds to each state's derivative.
        pool: (T,) the candidates that act in that way.
        columns: (T, R) what each of them adds to w @ `metric`.
        score: that of the rate as it is in the best model.
    """

    def __init__(
        self, basis: RateBasis, changes: np.ndarray, pool: np.ndarray, metric: np.ndarray, residual: np.ndarray
    ) -> None:
        self.basis, self.changes, self.pool, self.metric = basis, changes, pool, metric
        self.prior, system = basis.search.prior, basis.system
        self._pool_weights = np.array([basis.library_weights[index // len(changes)] for index in pool])
        self._pool_weights *= alignment(system.actions[pool], changes)[:, None]
        self._rate = basis.fit.p[pool] @ self._pool_weights
        self.columns, self.target = self._pool_weights @ metric, self._rate @ metric - residual
        self._rng, self._penalties = np.random.default_rng(0), self.prior.penalties(pool)
        self._present = present = np.isin(pool, basis.fit.free)
        orders = np.array([degree(system.term(index), system.constant_names) for index in pool])
        is_monomial = np.array([all(node.op in _MONOMIAL for node in system.term(i).walk()) for i in pool])
        # The sets of library terms beside which a parametric term is tried. Beside a constant, a switch that rises
        # fits just like one that falls, so one set has no constant.
        self._contexts = np.array([present, *(is_monomial & [present, orders == 1, orders <= 1, orders <= 2])])
        _, scores = self._subsets(self.columns, self.target, present[None])
        self.score = float(scores[0])

    @classmethod
    def of(cls, basis: RateBasis, changes: np.ndarray) -> "RateRegression | None":
        """That of the rate that acts by `changes` (U,). None if it has no candidates, or the data do not feel it."""
        system, fit, prior, size = basis.system, basis.fit, basis.search.prior, basis.size
        candidates = basis.search.candidates[basis.search.candidates < system.coefficient_count]
        pool = candidates[alignment(system.actions[candidates], changes) != 0]
        if not len(pool) or not np.isfinite(basis.quadratic.gram).all():
            return None
        # Change variables to this rate's weights and the parameters of the other rates, then eliminate those.
        others = np.isin(fit.free, prior.free(np.setdiff1d(prior.support(fit.free), pool)))
        change = np.zeros((len(basis.quadratic.gram), size + others.sum() + 1))
        change[: size * len(changes), :size] = np.kron(changes[:, None], np.eye(size))
        change[size * len(changes) :, size:] = np.eye(len(others) + 1)[:, np.append(others, True)]
        joint = Quadratic(np.arange(change.shape[1] - 1), change.T @ basis.quadratic.gram @ change)
        gram = joint.profiled(joint.free < size).gram / basis.objective.variance(fit.squares)
        values, vectors = np.linalg.eigh(gram[:-1, :-1])
        kept = values > _EIGENVALUE_RTOL * max(values[-1], 1e-200)
        if not kept.any():
            return None
        root, vectors = np.sqrt(values[kept]), vectors[:, kept]
        return cls(basis, changes, pool, vectors * root, gram[-1, :-1] @ vectors / root)

    def best_trials(self) -> list[TermTrial]:
        """The best few trials of distinct parametric terms, if they could compete with the best model."""
        limit = self.score + COMPETING_MARGIN
        trials = [self._scored(trial, linearise=True) for trial in self._screened() if self._penalty(trial) < limit]
        for round_number, count in enumerate(GROWTH.survivors):
            trials = _best_of_each(trials, lambda trial: trial.key)[:count]
            if round_number == 0:
                # The deviance has narrow curved valleys. The distance to the present rate has none, and leads close by.
                trials += [self._refined(trial, np.eye(len(self.metric)), self._rate) for trial in trials]
            trials = [self._scored(self._refined(trial, self.metric, self.target)) for trial in trials]
            trials = [replace(trial, beside=trial.others != 0) for trial in trials]
        best = _best_of_each(trials, lambda trial: trial.term)[: GROWTH.kept_terms]
        return [trial for trial in best if trial.score < limit]

    def _screened(self) -> Iterator[TermTrial]:
        """For each parametric term, the factors and starts that do best beside each of a few sets of library terms.

        Beside all the present terms nothing is left to explain, so it is also tried in place of each.
        """
        present, sets = self._present, list(self._contexts)
        if present.sum() <= GROWTH.max_swaps:
            sets.extend(present & ~np.eye(len(present), dtype=bool)[present])
        contexts = np.unique(sets, axis=0)
        spans = [np.linalg.qr(self.columns[context].T).Q for context in contexts]
        for term, weights in self.basis.parametric_weights.items():
            columns, factors = weights @ self.metric, self.basis.factors[term]
            columns = columns / row_norms(columns)[..., None]
            for span, context in zip(spans, contexts, strict=True):
                left, target = _outside(span, columns), self.target - span @ (self.target @ span)
                gram, gradient = left @ left.swapaxes(-1, -2) + _RIDGE * np.eye(left.shape[-2]), left @ target
                gains = (gradient * np.linalg.solve(gram, gradient[..., None])[..., 0]).sum(-1)
                for factor in np.argsort(-gains.max(1))[: GROWTH.factors]:
                    start = np.array(term.starts[gains[factor].argmax()], float)
                    yield TermTrial(term, factors[factor], start, context)

    def _penalty(self, trial: TermTrial) -> float:
        own = self.prior.parametric_penalty(trial.term.formula, len(trial.values))
        return own + GROWTH.factor_penalty + self.prior.term_penalty(trial.factor, trial.term.formula, self.changes)

    def _curves(self, trial: TermTrial) -> np.ndarray:
        """(1 + parameters, N) the trial's new term, and its derivative in each parameter."""
        return trial.term.curves(self.basis.trajectory, trial.values[None])[0] * self.basis.factor_values[trial.factor]

    def _scored(self, trial: TermTrial, linearise: bool = False) -> TermTrial:
        """The trial with the library terms that suit it. With `linearise`, its parameters may take a linear step."""
        curves = self._curves(trial)
        own = self.basis.projected(curves if linearise else curves[:1]) @ self.metric
        span, starts = np.linalg.qr(own.T).Q, np.vstack([self._contexts, trial.beside])
        sets, scores = self._subsets(_outside(span, self.columns), _outside(span, self.target), starts)
        best = scores.argmin()
        coefficients = _least_squares(np.concatenate([own, self.columns[sets[best]]]), self.target)
        others = np.zeros(len(self.pool))
        others[sets[best]] = coefficients[len(own) :]
        penalty = self._penalty(trial) if own[0].any() else np.inf
        return replace(trial, score=float(scores[best]) + penalty, weight=coefficients[0], others=others)

    def _refined(self, trial: TermTrial, metric: np.ndarray, target: np.ndarray) -> TermTrial:
        """Variable projection: damped Gauss-Newton steps in the parameters, with all the coefficients eliminated."""
        if not trial.term.constants:
            return trial
        span = np.linalg.qr((self._pool_weights[trial.beside] @ metric).T).Q
        metric, target = _outside(span, metric), _outside(span, target)
        best, lowest, length, step = trial, np.inf, 1.0, np.zeros(0)
        for _ in range(GROWTH.steps):
            own = self.basis.projected(self._curves(trial)) @ metric
            weight = _least_squares(own[:1], target)[0]
            parameters = {c.name: value for c, value in zip(trial.term.constants, trial.values, strict=True)}
            cost = np.square(target - weight * own[0]).sum()
            if cost < lowest and not trial.term.is_saturated(self.basis.trajectory | parameters):
                gain = lowest - cost
                best, lowest, length = trial, cost, min(GROWTH.step_growth * length, 1.0)
                if gain < GROWTH.gain_rtol * cost or not weight:
                    break
                step = _least_squares(own, target)[1:] / weight
            elif lowest == np.inf:
                break
            else:
                length /= GROWTH.step_shrinkage
            trial = replace(best, values=best.term.moved(best.values, length * step))
        return best

    def _subsets(self, columns: np.ndarray, target: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sets of library terms that a tabu search visits, beginning with the first start, and their scores."""
        rows = np.vstack([columns / row_norms(columns)[:, None], -target])
        return explore(rows @ rows.T, np.zeros(len(columns)), self._penalties, starts, 0, self._rng)


def alignment(actions: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """(T,) 1 where an action (T, U) is `changes`, -1 where it is their opposite, and otherwise 0."""
    return np.select([(actions == changes).all(1), (actions == -changes).all(1)], [1.0, -1.0])


def _best_of_each(trials: Iterable[TermTrial], kind: Callable[[TermTrial], Hashable]) -> list[TermTrial]:
    """The best trial of each kind, best first."""
    best: dict[Hashable, TermTrial] = {}
    for trial in sorted(trials, key=lambda trial: trial.score):
        best.setdefault(kind(trial), trial)
    return [*best.values()]


def _outside(span: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The part of each row that is orthogonal to the orthonormal columns `span`."""
    return rows - rows @ span @ span.T


def _least_squares(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The coefficients of the combination of `rows` that is closest to `target`."""
    norms = row_norms(rows)
    return np.asarray(np.linalg.lstsq((rows / norms[:, None]).T, target, _SINGULAR_RTOL)[0] / norms)
