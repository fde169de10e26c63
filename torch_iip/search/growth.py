"""Growing the library from the leading model: which shapes, with which constants, would serve an equation best.

To first order a fit depends on a rate only through its values f along the fitted course, so the deviance of a new rate
in one equation is |A f - b|^2, with the other equations free to adjust. One pass of the smoother gives A, on a basis
of curves that spans all the shapes. After that a shape costs a product with A, not a fit. Thousands are screened in
this way, the constants of the better ones are refined by variable projection, and the best few are put on offer.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..formulas.expression import Expr, evaluate
from ..models.library import may_be_angle
from ..models.offers import directions, with_terms
from ..objectives.noise_levels import COMPETING_MARGIN
from ..objectives.samples import Samples
from ..optimize.quadratic import Quadratic
from .beam import Beam
from .moves import Search
from .parametric_terms import Course, ParametricTerm, shapes
from .prior import Grown, degree
from .surrogate import Proposal
from .tabu_search import explore

_MOST_VARIABLES = 10
# The curves in the basis, and the nodes at which shapes are compared with them.
_CURVES, _NODES = 100, 1200
# How many trials go into each turn of fitting their constants and choosing their other terms.
_SURVIVORS = (36, 12, 6)
_STEPS = 10
_OFFERED = 3
# In an equation of up to so many terms, a shape is tried in place of each.
_MOST_SWAPS = 4
# About what the choice of its factor adds to the price of a term.
_CHOICE = 4.0
_MONOMIAL = ("name", "number", "mul", "pow")


@dataclass(frozen=True)
class _Trial:
    """An equation with `factor*shape` in it: the `weight` of that, and the `others` of its candidates.

    The `values` of its constants are fitted `beside` some of those candidates.
    """

    shape: ParametricTerm
    factor: Expr
    values: np.ndarray
    beside: np.ndarray
    score: float = np.inf
    weight: float = 0.0
    others: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def outline(self) -> Hashable:
        """What it shares with any trial that would come to the same end."""
        return self.shape, self.factor, self.beside.tobytes() if len(self.values) else None


def grown(search: Search, beam: Beam) -> tuple[Search, list[Proposal]] | None:
    """A search with more on offer, and the models that promise most in it. None if no shape comes close."""
    scout = _Scout(search, beam)
    own = [search.samples.system.states.index(state) for state, _ in search.samples.system.rules.libraries]
    open_ = [np.array(each) for each in directions(search.samples.system) if not np.take(each, own).any()]
    equations = [equation for changes in open_ if (equation := scout.equation(changes))] if scout.shapes else []
    found = [(equation, trials) for equation in equations if (trials := equation.best())]
    return _offered(search, beam, scout, found) if found else None


class _Scout:
    """The shapes along the course of the leading fit, and how the fit responds to any change of its rates."""

    def __init__(self, search: Search, beam: Beam) -> None:
        self.search, self.objective, self.fit = search, beam.objective, beam.best
        self.system = system = self.objective.system
        self._points = self.objective.grid.points(self.fit.u, self.fit.p)
        self._nodes = np.unique(np.random.default_rng(0).permutation(len(self.fit.u))[:_NODES])
        course = dict(zip(system.variables, self._points[:, self._nodes], strict=True))
        self.course = {name: course[name] for name in system.states + system.inputs if np.ptp(course[name]) > 0}
        self.angles = [name for name, values in self.course.items() if may_be_angle(values)]
        self.shapes = list(shapes(self.course, self.angles)) if len(self.course) <= _MOST_VARIABLES else []
        self.factors = {shape: shape.factors([*self.course], self.angles) for shape in self.shapes}
        if not self.shapes:
            return
        self._all_factors = list(dict.fromkeys(factor for factors in self.factors.values() for factor in factors))
        self.factor_values = dict(zip(self._all_factors, self._factor_curves(self.course), strict=True))
        self._rows = np.unique(search.offered[search.offered < system.coefficient_count] // len(system.states))
        basis = self._basis()
        self._projector = basis[self._nodes]
        self.quadratic = self.objective.quadratic(self.fit, self.fit.free, basis)
        terms = np.nan_to_num(self._term_curves(self._nodes), posinf=0, neginf=0) @ self._projector
        self.terms = dict(zip(self._rows.tolist(), terms, strict=True))
        self.screened = {}
        for shape, factors in self.factors.items():
            curves = shape.curves(self.course, np.array(shape.starts, float))
            weights = np.array([self.factor_values[factor] for factor in factors])[:, None, None]
            self.screened[shape] = self.projected(curves * weights)

    def projected(self, curves: np.ndarray) -> np.ndarray:
        """(..., K) the weights in the basis of curves (..., N). One that has no value somewhere gets none."""
        weights = (curves.reshape(-1, curves.shape[-1]) @ self._projector).reshape(*curves.shape[:-1], -1)
        return np.where(np.abs(weights).max(-1, keepdims=True) < 1e100, weights, 0.0)

    def equation(self, changes: np.ndarray) -> "_Equation | None":
        """The rate that acts by `changes` (U,), if its terms are on offer."""
        system, fit, prior, size = self.system, self.fit, self.search.prior, self._projector.shape[1]
        offered = self.search.offered[self.search.offered < system.coefficient_count]
        pool = offered[_sense(system.actions[offered], changes) != 0]
        if not len(pool) or not np.isfinite(self.quadratic.gram).all():
            return None
        others = np.isin(fit.free, prior.free(np.setdiff1d(prior.support(fit.free), pool)))
        change = np.zeros((len(self.quadratic.gram), size + others.sum() + 1))
        change[: size * len(changes), :size] = np.kron(changes[:, None], np.eye(size))
        change[size * len(changes) :, size:] = np.eye(len(others) + 1)[:, np.append(others, True)]
        joint = Quadratic(np.arange(change.shape[1] - 1), change.T @ self.quadratic.gram @ change)
        gram = joint.profiled(joint.free < size).gram / self.objective.variance(fit.squares)
        values, vectors = np.linalg.eigh(gram[:-1, :-1])
        if not (felt := values > 1e-14 * max(values[-1], 1e-200)).any():
            return None
        root, vectors = np.sqrt(values[felt]), vectors[:, felt]
        curves = np.array([self.terms[index // len(changes)] for index in pool])
        curves *= _sense(system.actions[pool], changes)[:, None]
        return _Equation(self, changes, pool, curves, vectors * root, gram[-1, :-1] @ vectors / root)

    def _basis(self) -> np.ndarray:
        """(N, K) curves that are orthonormal at the chosen nodes, from the terms and from random sums of the shapes."""
        rng, mixes = np.random.default_rng(0), []
        sizes = [_norms(curves(self.course)) for curves in (self._factor_curves, self._shape_curves)]
        weights = rng.standard_normal((len(sizes[0]), len(sizes[1]), _CURVES)) / np.outer(*sizes)[..., None]
        for nodes in np.array_split(np.arange(len(self.fit.u)), 1 + len(self.fit.u) // 5000):
            course = dict(zip(self.system.variables, self._points[:, nodes], strict=True))
            curves = np.nan_to_num(self._shape_curves(course), posinf=0, neginf=0).T
            mix = sum(f[:, None] * (curves @ w) for f, w in zip(self._factor_curves(course), weights, strict=True))
            mixes.append(np.column_stack([mix, np.nan_to_num(self._term_curves(nodes), posinf=0, neginf=0).T]))
        mixed = np.concatenate(mixes)
        mixed /= _norms(mixed[self._nodes].T)
        _, values, vectors = np.linalg.svd(mixed[self._nodes], full_matrices=False)
        kept = values > 1e-7 * values[0]
        return np.asarray(mixed @ (vectors[kept].T / values[kept]))

    def _factor_curves(self, course: Course) -> np.ndarray:
        ones = np.ones_like(next(iter(course.values())))
        return np.array([evaluate(factor, course, np) * ones for factor in self._all_factors])

    def _shape_curves(self, course: Course) -> np.ndarray:
        return np.concatenate([shape.curves(course, np.array(shape.starts, float))[:, 0] for shape in self.shapes])

    def _term_curves(self, nodes: np.ndarray) -> np.ndarray:
        picked = np.eye(len(self.system.terms) + len(self.system.states))[:, self._rows]
        return self.system.rates(self._points[:, nodes], picked).T


class _Equation:
    """One rate, whose deviance is |weights @ `metric` - `target`|^2 for its weights in the scout's basis.

    Attributes:
        pool, terms: its candidates (T,), and what each of them adds (T, R).
    """

    def __init__(
        self,
        scout: _Scout,
        changes: np.ndarray,
        pool: np.ndarray,
        curves: np.ndarray,
        metric: np.ndarray,
        misfit: np.ndarray,
    ) -> None:
        self.scout, self.changes, self.pool, self.metric = scout, changes, pool, metric
        self._curves_of_pool, self._rate = curves, scout.fit.p[pool] @ curves
        self.terms, self.target = curves @ metric, self._rate @ metric - misfit
        self.prior, system = scout.search.prior, scout.system
        self._rng = np.random.default_rng(0)
        self.penalties, present = self.prior.penalties(pool), np.isin(pool, scout.fit.free)
        orders = np.array([degree(system.term(index), system.constant_names) for index in pool])
        is_plain = np.array([all(node.op in _MONOMIAL for node in system.term(i).walk()) for i in pool])
        # Beside a constant, a switch that rises fits just like one that falls, so one set has none.
        self.contexts = np.array([present, *(is_plain & np.array([present, orders == 1, orders <= 1, orders <= 2]))])
        self.score = self._chosen(self.terms, self.target, present[None], walk=False)[0]

    def best(self) -> list[_Trial]:
        """The few of distinct shapes that score best, if they come within reach of the leading model."""
        reach = self.score + COMPETING_MARGIN
        trials = [self._judged(trial, movable=True) for trial in self._screened() if self._penalty(trial) < reach]
        for turn, count in enumerate(_SURVIVORS):
            trials = _best_of_each(trials, lambda trial: trial.outline)[:count]
            # The deviance has narrow curved valleys. The likeness to the leading rate has none, and leads close by.
            trials += [self._refined(trial, np.eye(len(self.metric)), self._rate) for trial in trials if not turn]
            trials = [self._judged(self._refined(trial, self.metric, self.target)) for trial in trials]
            trials = [replace(trial, beside=trial.others != 0) for trial in trials]
        return [trial for trial in _best_of_each(trials, lambda trial: trial.shape)[:_OFFERED] if trial.score < reach]

    def _screened(self) -> Iterator[_Trial]:
        """For each shape, the factors and starts that do best beside each of a few sets of other terms.

        Beside all the present terms nothing is left to explain, so it is also tried in place of each.
        """
        present = self.contexts[0]
        swaps = present & ~np.eye(len(present), dtype=bool)[present] if present.sum() <= _MOST_SWAPS else ()
        contexts = np.unique([*self.contexts, *swaps], axis=0)
        besides = [np.linalg.qr(self.terms[context].T).Q for context in contexts]
        for shape, weights in self.scout.screened.items():
            columns, factors = weights @ self.metric, self.scout.factors[shape]
            columns = columns / _norms(columns)[..., None]
            for known, context in zip(besides, contexts, strict=True):
                left, target = columns - columns @ known @ known.T, self.target - known @ (self.target @ known)
                gram, slopes = left @ left.swapaxes(-1, -2) + 1e-12 * np.eye(left.shape[-2]), left @ target
                gains = (slopes * np.linalg.solve(gram, slopes[..., None])[..., 0]).sum(-1)
                for factor in np.argsort(-gains.max(1))[:2]:
                    start = np.array(shape.starts[gains[factor].argmax()], float)
                    yield _Trial(shape, factors[factor], start, context)

    def _penalty(self, trial: _Trial) -> float:
        own = self.prior.parametric_penalty(trial.shape.formula, len(trial.values))
        return own + _CHOICE + self.prior.term_penalty(trial.factor, trial.shape.formula, self.changes)

    def _curves(self, trial: _Trial) -> np.ndarray:
        """(1 + constants, N) its term, and the slope of that in each constant."""
        return trial.shape.curves(self.scout.course, trial.values[None])[0] * self.scout.factor_values[trial.factor]

    def _judged(self, trial: _Trial, movable: bool = False) -> _Trial:
        """With the other terms that suit it. If its constants are `movable`, as far as a linear step would go."""
        own = self.scout.projected(self._curves(trial)[: None if movable else 1]) @ self.metric
        known = np.linalg.qr(own.T).Q
        terms, target = (x - x @ known @ known.T for x in (self.terms, self.target))
        score, chosen = self._chosen(terms, target, np.vstack([self.contexts, trial.beside]))
        weights, others = _weights(np.concatenate([own, self.terms[chosen]]), self.target), np.zeros(len(self.pool))
        others[chosen] = weights[len(own) :]
        score += self._penalty(trial) if own[0].any() else np.inf
        return replace(trial, score=score, weight=weights[0], others=others)

    def _refined(self, trial: _Trial, metric: np.ndarray, target: np.ndarray) -> _Trial:
        """After damped Gauss-Newton steps in its constants, with the weights of all its terms projected out."""
        known = np.linalg.qr((self._curves_of_pool[trial.beside] @ metric).T).Q
        metric, target = (x - x @ known @ known.T for x in (metric, target))
        best, lowest, length, step = trial, np.inf, 1.0, np.zeros(0)
        for _ in range(_STEPS if trial.shape.constants else 0):
            own = self.scout.projected(self._curves(trial)) @ metric
            weight = _weights(own[:1], target)[0]
            constants = {c.name: value for c, value in zip(trial.shape.constants, trial.values, strict=True)}
            cost = np.square(target - weight * own[0]).sum()
            if cost < lowest and not trial.shape.has_run_off(self.scout.course | constants):
                best, gain, lowest, length = trial, lowest - cost, cost, min(2 * length, 1.0)
                if gain < 1e-3 * cost or not weight:
                    break
                step = _weights(own, target)[1:] / weight
            elif lowest == np.inf:
                break
            else:
                length /= 4
            trial = replace(best, values=best.shape.moved(best.values, length * step))
        return best

    def _chosen(
        self, terms: np.ndarray, target: np.ndarray, starts: np.ndarray, walk: bool = True
    ) -> tuple[float, np.ndarray]:
        rows = np.vstack([terms / _norms(terms)[:, None], -target])
        sets, scores = explore(rows @ rows.T, np.zeros(len(terms)), self.penalties, starts, 0, self._rng)
        best = int(scores.argmin()) if walk else 0
        return float(scores[best]), sets[best]


def _best_of_each(trials: Iterable[_Trial], kind: Callable[[_Trial], Hashable]) -> list[_Trial]:
    """Best first."""
    best: dict[Hashable, _Trial] = {}
    for trial in sorted(trials, key=lambda trial: trial.score):
        best.setdefault(kind(trial), trial)
    return [*best.values()]


def _offered(
    search: Search, beam: Beam, scout: _Scout, found: Sequence[tuple[_Equation, list[_Trial]]]
) -> tuple[Search, list[Proposal]]:
    old = system = search.samples.system
    terms, additions = {}, []
    for equation, trials in found:
        for index, trial in enumerate(trials):
            shape = trial.shape.started(trial.values, {*system.variables, *search.samples.observations.names})
            factors = {shape.times(factor): factor for factor in scout.factors[trial.shape]}
            factors = {term: factor for term, factor in factors.items() if term not in system.terms}
            system = with_terms(replace(system, constants=system.constants + shape.constants), [*factors])
            penalty = search.prior.parametric_penalty(shape.formula, len(trial.values))
            additions.append(Grown(shape, factors, penalty))
            terms[equation, index] = shape.times(trial.factor)
    samples = Samples(system, search.samples.observations, search.samples.forcings[0].interpolation)
    prior, start = search.prior.widened(system, tuple(additions)), beam.widened(samples).best
    coefficients = prior.candidates[prior.candidates < system.coefficient_count]

    def proposal(changes: Sequence[tuple[_Equation, list[_Trial], int]]) -> Proposal:
        p = start.p.copy()
        for equation, trials, index in changes:
            p[equation.pool] = trials[index].others
            places = np.array([c for c in coefficients if system.term(c) == terms[equation, index]], np.int64)
            p[places] += trials[index].weight * _sense(system.actions[places], equation.changes)
        return p, prior.free(prior.support(np.flatnonzero(p)))

    singly = [[(equation, trials, index)] for equation, trials in found for index in range(len(trials))]
    singly.sort(key=lambda one: one[0][1][one[0][2]].score - one[0][0].score)
    gaining = [(equation, trials, 0) for equation, trials in found if trials[0].score < equation.score]
    more = system.coefficient_count - old.coefficient_count
    kept = search.offered + more * (search.offered >= old.coefficient_count)
    closed = ~system.actions[kept[kept < system.coefficient_count]].any(0)
    new = coefficients[coefficients >= old.coefficient_count]
    offered = np.union1d(kept, new[~system.actions[new][:, closed].any(1)])
    return Search(samples, prior, offered), list(map(proposal, [*[gaining] * (len(gaining) > 1), *singly]))


def _sense(actions: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """(T,) 1 where an action (T, U) is `changes`, -1 where it is their opposite, and otherwise 0."""
    return np.asarray((actions == changes).all(1) * 1.0 - (actions == -changes).all(1))


def _weights(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    norms = _norms(rows)
    return np.asarray(np.linalg.lstsq((rows / norms[:, None]).T, target, 1e-9)[0] / norms)


def _norms(rows: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=-1)
    return np.where((norms > 0) & (norms < np.inf), norms, 1.0)
