"""The search for a partial differential equation in the weak form, as the trainer sees it.

A field is too large to eliminate by the banded factorisation. The constraint is instead held against a few test
functions, which leaves the same small quadratic for the same search, complexity penalty and selection.

1. The samples are dealt into two halves like a chessboard. Each half is denoised by a Wiener filter whose spectrum is
   learnt from the data; gaps and bounded edges count as missing.
2. Each term is linearised about one half's denoised field and evaluated at the other half's samples. That is one
   Gauss-Newton step in `u`, and makes the term linear in the noise, so that it has no bias even at 100% noise.
3. The test functions are the denoised terms themselves, tapered at bounded edges, limited to the modes where the signal
   exceeds twice the noise, and weighted by the residual's variance in each mode.
4. The adjoint of the linearised equation gives the covariance of the tested residuals. The misfit is their chi-square.
   A misfit below 0.3% of `u_t` is put down to the grid.
5. The weights depend on the equation, and each equation looks best under its own. So the search starts from weights for
   three assumed orders, and compares models each under its own: iteratively reweighted least squares.
6. If the best equation misses much of `u_t`, two other forms are tried: equations for `u_tt`, unless the order in time
   was given, and only smooth test functions, against which a field with a shock still obeys its law.

References:
    Messenger and Bortz (2021), Weak SINDy for partial differential equations, Journal of Computational Physics 443.
    Bortz, Messenger and Dukic (2023), Direct estimation of parameters in ODE models using WENDy, Bulletin of
    Mathematical Biology 85, for the reweighting by the covariance of the weak residual.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import takewhile
from operator import attrgetter

import numpy as np
import torch

from ...formulas.expression import symbol
from ...homotopy.loop import Task, alphas_between
from ...homotopy.path import Point, Stage
from ...models.system import System
from ...optimize.options import COMPETING_MARGIN
from ...optimize.quadratic import Quadratic
from ..options import ALTERNATIVES, WEAK_FORM
from ..prior import Prior
from ..surrogate import Surrogate
from .pooling import Linearisations, PooledMoments, Share
from .runs import FieldRun

_score = attrgetter("score")


@dataclass(frozen=True)
class WeakForm:
    """Gauss-Newton steps for a field, which is too large to eliminate by a banded factorisation."""

    def start(self, task: Task) -> "WeakFormSolver":
        return WeakFormSolver(task)


@dataclass(frozen=True)
class WeakFormModel:
    """Parameters of which `free` are fitted, with their chi-square under `problem`, and their complexity penalty."""

    p: np.ndarray
    free: np.ndarray
    misfit: float
    penalty: float
    problem: "WeightedProblem"

    @property
    def score(self) -> float:
        return self.misfit + self.penalty


@dataclass(frozen=True)
class WeightedProblem:
    """Every model among some terms, scored under one set of weights by a quadratic about `centre`."""

    prior: Prior
    linear: Linearisations
    centre: np.ndarray
    quadratic: Quadratic

    def fitted(self, free: np.ndarray) -> WeakFormModel:
        kept = np.isin(self.quadratic.free, free)
        quadratic = self.quadratic.shifted(np.where(kept, 0.0, -self.centre[self.quadratic.free])).restricted(kept)
        p = np.zeros_like(self.centre)
        p[free] = self.centre[free] + quadratic.step()
        return WeakFormModel(p, free, quadratic.minimum, self.prior.penalty(free), self)

    def surrogate(self, free: np.ndarray) -> Surrogate:
        return Surrogate(self.prior, self.centre, free, self.quadratic, 1.0)

    def proposed(
        self, free: np.ndarray, count: int, margin: float = math.inf, size: int | None = None
    ) -> list[WeakFormModel]:
        return [self.fitted(free) for _, free in self.surrogate(free).proposals(set(), count, margin, size)]


@dataclass(frozen=True)
class _Attempt:
    """The best model of one order in time against one band of test functions, and the share that it `missed`."""

    model: WeakFormModel
    moments: PooledMoments
    missed: Share

    @property
    def most_missed(self) -> float:
        return self.missed.value + WEAK_FORM.missed_errors * self.missed.error

    @property
    def is_suspect(self) -> bool:
        """A model of the wrong form surely misses much, or it may and takes many terms to meet its test functions."""
        prior = self.model.problem.prior
        if len(prior.support(self.model.free)) > WEAK_FORM.suspect_size * len(prior.candidates):
            return self.most_missed > WEAK_FORM.missed_share
        return self.missed.value - WEAK_FORM.missed_errors * self.missed.error > WEAK_FORM.missed_share

    def beats(self, other: "_Attempt") -> bool:
        """Whether it surely misses much less than the other may."""
        return WEAK_FORM.missed_gain * self.most_missed < other.most_missed


def of_time_order(system: System, order: int) -> System:
    """The system whose order in time was open. With second order, its library gains a damping for each field."""
    assert system.space is not None
    space = replace(system.space, time_order=order)
    damping = tuple(map(symbol, space.velocities))
    return replace(system, space=space, inputs=system.inputs + space.velocities, terms=system.terms + damping)


class WeakFormSolver:
    """Alternates between choosing the terms and linearising the equation that they make.

    Attributes:
        models: after `prepare`, the competing models and the best of each size, best first, under the
            winner's weights.
    """

    prior: Prior
    moments: PooledMoments
    models: list[WeakFormModel]

    def __init__(self, task: Task) -> None:
        assert task.system.space is not None
        self.task, self.system, self.space = task, task.system, task.system.space
        self._point = cache(self._tensors)

    def prepare(self) -> Iterator[Stage]:
        self.runs = [FieldRun.of(run, self.space) for run in self.task.observations.runs]
        self._u = self.task.m.new_tensor(self._as_measured([run.denoised for run in self.runs]))
        best = yield from self._best_of_any_form()
        candidates = self.prior.support(best.problem.quadratic.free)
        models = best.problem.proposed(best.free, WEAK_FORM.competing_models, COMPETING_MARGIN)
        largest = min(len(self.prior.support(best.free)) + ALTERNATIVES.nearby_sizes, len(candidates))
        for size in range(largest + 1):
            models += best.problem.proposed(best.free, 1, size=size)
        # A lead that a model has only under the winner's weights is an artefact of those weights.
        trailing = {m.free.tobytes(): m for m in models if m.score > best.score} | {best.free.tobytes(): best}
        self.models = sorted(trailing.values(), key=_score)

    def substitutes(self, model: WeakFormModel) -> Iterator[list[int]]:
        """Each term of `model` that others could replace, with those. Every swap is scored under its own weights."""
        candidates = self.prior.support(model.problem.quadratic.free)
        unused = np.setdiff1d(candidates, model.free).tolist()
        for kept in self.prior.support(model.free).tolist():
            correlations = {other: self.moments.correlation(kept, other) for other in unused}
            substitutes = []
            for other in sorted(unused, key=correlations.__getitem__)[-WEAK_FORM.substitutes :]:
                if correlations[other] > WEAK_FORM.substitute_correlation:
                    swapped = model.problem.fitted(np.sort(np.where(model.free == kept, other, model.free)))
                    if self._reweighted(swapped, candidates, exact=True).misfit < model.misfit + COMPETING_MARGIN:
                        substitutes.append(other)
            if substitutes:
                yield sorted([kept, *substitutes])

    @property
    def test_count(self) -> int:
        """The number of test functions, which is that of the moments."""
        tested = self.models[0].problem.quadratic.free.tolist()
        return sum(i in column for column in self.moments.formulas for i in tested)

    def default_alphas(self) -> Sequence[float]:
        return alphas_between(*np.array([(model.misfit, model.penalty) for model in self.models]).T)

    def advance(self, alpha: float) -> Point:
        index = int(np.argmin([model.misfit + alpha * model.penalty for model in self.models]))
        model, (m, constants, adjoint) = self.models[index], self._point(index)
        losses = {
            "loss/data": model.misfit,
            "loss/penalty": model.penalty,
            "loss/total": model.misfit + alpha * model.penalty,
        }
        return Point(alpha, m, constants, self._u, adjoint, losses)

    def _as_measured(self, frames: Sequence[np.ndarray]) -> np.ndarray:
        """The frames (T, U, ...) of each run, laid out like the data."""
        return np.concatenate([run.as_measured(each, self.space) for run, each in zip(self.runs, frames, strict=True)])

    def _best_of_any_form(self) -> Generator[Stage, None, WeakFormModel]:
        """This settles the `system`, with its order in time, and the test functions."""
        systems = [self.task.system]
        if self.space.time_order is None:
            systems = [of_time_order(self.task.system, order) for order in (1, 2)]
        best = first = yield from self._attempt(systems[0], WEAK_FORM.max_frequency)
        if first.is_suspect:
            forms = [(system, WEAK_FORM.max_frequency) for system in systems[1:]]
            for system, max_frequency in [*forms, (systems[0], WEAK_FORM.shock_frequency)]:
                other = yield from self._attempt(system, max_frequency)
                if other.beats(first) and other.model.score < best.model.score:
                    best = other
        self.prior, self.moments = best.model.problem.prior, best.moments
        self.system = self.prior.system
        return best.model

    def _attempt(self, system: System, max_frequency: float) -> Generator[Stage, None, _Attempt]:
        """The search in one form: first under the covariance that the weights imply, and then under the exact one."""
        self.moments = PooledMoments(system, self.runs, max_frequency)
        self.prior = Prior(system, int(sum(run.counts.sum() for run in self.runs)), 0)
        candidates = self.prior.candidates
        best = min((self._reweighted(model, candidates, exact=False) for model in self._starts()), key=_score)
        for exact in (False, True):
            if exact and len(candidates) > 2 * WEAK_FORM.shortlist:
                candidates = best.problem.surrogate(best.free).shortlist(WEAK_FORM.shortlist)
            best = self._reweighted(best, candidates, exact)
            for _ in range(WEAK_FORM.rounds):
                yield Stage("given", "absolute", 0.0, len(self.prior.support(best.free)), best.score)
                others = [self._reweighted(model, candidates, exact) for model in self._challengers(best, exact)]
                before, best = best, min([best, *others], key=_score)
                if best is before:
                    break
        return _Attempt(best, self.moments, self.moments.unexplained(best.p))

    def _challengers(self, best: WeakFormModel, exact: bool) -> list[WeakFormModel]:
        """The models that may beat `best` under their own weights.

        A needless term can earn its place by the weights that it makes. So the largest and the smallest of the smaller
        models that come close are tried too.
        """
        models, size = best.problem.proposed(best.free, 1), len(self.prior.support(best.free))
        if exact:
            smaller = (
                model for fewer in range(size)[::-1] for model in best.problem.proposed(best.free, 1, size=fewer)
            )
            close = list(takewhile(lambda model: model.score < best.score + WEAK_FORM.smaller_margin, smaller))
            models += close[:1] + close[-1:]
        distinct = {model.free.tobytes(): model for model in models}
        return [model for model in distinct.values() if not np.array_equal(model.free, best.free)]

    def _starts(self) -> list[WeakFormModel]:
        """The distinct models that do best under the weights of each assumed order."""
        zero, shared = np.zeros(self.prior.system.parameter_count), self.prior.shared
        starts = {}
        for order in WEAK_FORM.assumed_orders:
            problem = self._weighted_problem(zero, self.prior.candidates, self.moments.for_order(order), exact=False)
            for model in problem.proposed(shared, WEAK_FORM.starts_per_order) or [problem.fitted(shared)]:
                starts[model.free.tobytes()] = model
        return list(starts.values())

    def _tensors(self, index: int) -> list[torch.Tensor]:
        model = self.models[index]
        multipliers = self.moments.multipliers(model.p, model.problem.linear)
        adjoint = self._as_measured([each.swapaxes(0, 1) for each in multipliers])
        return [self.task.m.new_tensor(array) for array in (*self.system.split(model.p), adjoint)]

    def _weighted_problem(
        self, p: np.ndarray, candidates: np.ndarray, linear: Linearisations, exact: bool
    ) -> WeightedProblem:
        return WeightedProblem(
            self.prior, linear, p, self.moments.quadratic(p, self.prior.free(candidates), linear, exact)
        )

    def _reweighted(self, model: WeakFormModel, candidates: np.ndarray, exact: bool) -> WeakFormModel:
        """The model refitted under its own weights."""
        return self._weighted_problem(model.p, candidates, self.moments.linearised(model.p), exact).fitted(model.free)
