"""Which boundary conditions the data of one run show.

The model is first simulated with every edge following the denoised field. Each edge in turn then gets the usual
conditions, the simplest first, and is judged by the squared residuals of that simulation, with a penalty for each
parameter as in an information criterion. An edge that no condition describes keeps following the data.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...dynamics.field_differences import edges_of
from ...models.edges import Edge, EdgeCondition
from .trials import Trial


@dataclass(frozen=True)
class BoundaryOptions:
    """A score is a sum of squared residuals, less that with the edges following the data, in units of its scatter."""

    # The unit is the noise's variance, plus these shares of the model's own misfit and of all the field's change.
    misfit_share: float = 0.05
    change_share: float = 2e-6
    # The penalties of a wall beyond the last point, and of conditions with fitted numbers. A fixed flux costs nearly as
    # much as an exchange with the surroundings, since its forecasts never level off.
    offset_penalty: float = 10.0
    level_penalty: float = 15.0
    flux_penalty: float = 25.0
    exchange_penalty: float = 30.0
    profile_penalty: float = 30.0
    # A condition with a higher score than this does not describe the edge.
    worst_score: float = 100.0
    # Two conditions whose scores are closer than this are not told apart.
    tie: float = 4.0
    # In cells: the wall of a grid of centres, and that of a grid which leaves out its end.
    offsets: tuple[float, ...] = (0.5, 1.0)
    # The numbers in a condition get so many Gauss-Newton steps, with differences of this share of their size.
    steps: int = 4
    difference: float = 0.02


_OPTIONS = BoundaryOptions()
# For each order of equation, the sets of derivatives that its usual conditions set to zero. A first-order equation has
# an inflow and an outflow. Those of fourth order are a clamped, a hinged, a closed and a free end.
_USUAL: dict[int, list[tuple[int, ...]]] = {
    1: [(), (0,)],
    2: [(0,), (1,)],
    3: [(0, 1)],
    4: [(0, 1), (0, 2), (1, 3), (2, 3)],
}


@dataclass(frozen=True)
class EdgeFinding:
    """The best description of an edge, and any `other` that fits as well."""

    edge: Edge
    other: Edge | None = None


@dataclass(frozen=True)
class _Candidate:
    """The value of the edge's first condition is fitted if there are `sizes`, and its exchange if there are two."""

    edge: Edge
    penalty: float
    sizes: tuple[float, ...] = ()


def find_boundaries(trial: Trial, reference: np.ndarray) -> list[EdgeFinding]:
    """One finding for each edge. The `reference` is the trial's simulation in which all of them follow the data."""
    judge = _Judge(trial, reference)
    findings = [judge.finding(edge) for edge in edges_of(trial.equations)]
    edges = [finding.edge for finding in findings if finding.edge.conditions is not None]
    # Conditions that pass one at a time may fail together, as when every one of them is an outflow.
    if len(edges) > 1 and not judge.score(judge.residuals(edges)) < len(edges) ** 2 * _OPTIONS.worst_score:
        return without_conditions(trial)
    return findings


def without_conditions(trial: Trial) -> list[EdgeFinding]:
    return [EdgeFinding(edge) for edge in edges_of(trial.equations)]


class _Judge:
    def __init__(self, trial: Trial, reference: np.ndarray) -> None:
        self.trial, self.reference, self.run, self.space = trial, reference, trial.run, trial.equations.space
        noise, own = self.run.sigma**2, self.run.squares(reference)
        # The noise level is only an estimate, so the misfit is taken against the denoised field.
        misfit = np.square(reference - self.run.denoised).swapaxes(0, 1).reshape(len(own), -1).mean(1) * self.run.counts
        units = noise + _OPTIONS.misfit_share * misfit + _OPTIONS.change_share * self.run.squares(trial.still())
        self._roots = np.sqrt(units + 1e-300)
        self._baseline = float(np.sum(own / self._roots**2))

    def residuals(self, edges: Sequence[Edge]) -> np.ndarray:
        frames = self.trial.simulated(edges)
        return np.concatenate([self.run.residuals(frames, h) / root for h, root in enumerate(self._roots)])

    def score(self, residuals: np.ndarray) -> float:
        score = float(residuals @ residuals) - self._baseline
        return score if math.isfinite(score) else math.inf

    def finding(self, edge: Edge) -> EdgeFinding:
        scored = [(_OPTIONS.worst_score, edge)]
        for candidate in self._candidates(edge):
            # No condition fits much better than the data's own edge, so one with this penalty cannot win.
            if candidate.penalty > max(min(score for score, _ in scored), 0):
                break
            fitted, score = self._fitted(candidate)
            scored.append((score + candidate.penalty, fitted))
        (least, best), *others = sorted(scored, key=lambda each: each[0])
        tied = (other for score, other in others if score < least + _OPTIONS.tie and _differ_in_kind(best, other))
        return EdgeFinding(best, next(tied, None))

    def _candidates(self, edge: Edge) -> Iterator[_Candidate]:
        """In the order of their penalties."""
        order, axis = self.trial.equations.order(edge.field, edge.axis), self.space.axes[edge.axis]
        values, slopes = self._at(edge, 0), self._at(edge, 1)
        spread = float(self.run.denoised[:, self.space.fields.index(edge.field)].std()) or 1.0
        length = axis.step * axis.size

        plain = [replace(edge, conditions=tuple(map(EdgeCondition, orders))) for orders in _USUAL[order]]
        held = [each for each in plain if each.conditions and each.conditions[0].order == 0]
        for each in plain:
            yield _Candidate(each, 0.0)
        if order == 2:
            for each, offset in itertools.product(plain, _OPTIONS.offsets):
                yield _Candidate(replace(each, offset=offset), _OPTIONS.offset_penalty)
        for each in held:
            yield _Candidate(_with_first(each, EdgeCondition(0, values.mean())), _OPTIONS.level_penalty, (spread,))
        if order == 2:
            flux = EdgeCondition(1, slopes.mean())
            yield _Candidate(replace(edge, conditions=(flux,)), _OPTIONS.flux_penalty, (spread / length,))
            exchange, sizes = _exchange(values, slopes), (spread / length, 1 / length)
            yield _Candidate(replace(edge, conditions=(exchange,)), _OPTIONS.exchange_penalty, sizes)
        if values.ndim > 1:
            for each in held:
                yield _Candidate(_with_first(each, EdgeCondition(0, values.mean(0))), _OPTIONS.profile_penalty)

    def _at(self, edge: Edge, order: int) -> np.ndarray:
        """(T, ...) a derivative of the reference across the edge."""
        field = self.reference[:, self.space.fields.index(edge.field)]
        across = self.space.axes[edge.axis].derivative(field, order, edge.axis + 1)
        return across.take(-1 if edge.is_upper else 0, edge.axis + 1)

    def _fitted(self, candidate: _Candidate) -> tuple[Edge, float]:
        """The candidate after a few Gauss-Newton steps in its numbers, and its score."""
        edge, residuals = candidate.edge, self.residuals([candidate.edge])
        nudges = _OPTIONS.difference * np.diag(candidate.sizes)
        for _ in range(_OPTIONS.steps if candidate.sizes else 0):
            changes = np.column_stack([self.residuals([_moved(edge, nudge)]) - residuals for nudge in nudges])
            if not np.isfinite(changes).all():
                break
            step = -np.linalg.lstsq(changes, residuals, rcond=None)[0]
            now, promised = self.score(residuals), self.score(residuals + changes @ step)
            is_hopeless = promised > max(_OPTIONS.worst_score, now / 2)
            if is_hopeless or now - promised < 1:
                break
            moved = _moved(edge, step @ nudges)
            after = self.residuals([moved])
            if self.score(after) >= now:
                break
            edge, residuals = moved, after
        return edge, math.inf if _feeds_itself(edge) else self.score(residuals)


def _exchange(values: np.ndarray, slopes: np.ndarray) -> EdgeCondition:
    """Robin's condition by a regression of the `slopes` (T, ...) on the `values`. Sums over time average out noise."""
    value_sums, slope_sums = (each.reshape(len(each), -1).mean(1).cumsum() for each in (values, slopes))
    regressors = np.column_stack([np.arange(1, len(values) + 1), value_sums])
    return EdgeCondition(1, *np.linalg.lstsq(regressors, slope_sums, rcond=None)[0].tolist())


def _moved(edge: Edge, change: np.ndarray) -> Edge:
    """With a `change` in the value of its first condition, and any second one in the exchange."""
    assert edge.conditions
    first, (value, exchange) = edge.conditions[0], np.pad(change, (0, 2 - len(change))).tolist()
    return _with_first(edge, EdgeCondition(first.order, first.value + value, first.exchange + exchange))


def _with_first(edge: Edge, condition: EdgeCondition) -> Edge:
    assert edge.conditions
    return replace(edge, conditions=(condition, *edge.conditions[1:]))


def _feeds_itself(edge: Edge) -> bool:
    """Whether more flows in the higher the field is at the edge. No wall does that, and a forecast would blow up."""
    return any(each.exchange * (1 if edge.is_upper else -1) > 0 for each in edge.conditions or ())


def _differ_in_kind(first: Edge, second: Edge) -> bool:
    """An outflow needs no condition, and so rivals none."""
    if not first.conditions or not second.conditions:
        return False
    kinds = [
        [(each.order, each.exchange != 0) for each in conditions]
        for conditions in (first.conditions, second.conditions)
    ]
    return kinds[0] != kinds[1]
