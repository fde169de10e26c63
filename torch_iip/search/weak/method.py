"""The inner method for fields, as the trainer sees it.

A field is too large to eliminate by the banded factorisation. The constraint is instead held against a few test
functions, which leaves the same small quadratic for the same search, prices and selection.

1. The samples are dealt into two halves like a chessboard. Each half is denoised by a Wiener filter whose spectrum is
   learnt from the data; gaps and bounded edges count as missing.
2. Each term is linearised about one half's denoised field and evaluated at the other half's samples. That is one
   Gauss-Newton step in `u`, and makes the term linear in the noise, so that it has no bias even at 100% noise.
3. The test functions are the denoised terms themselves, tapered at bounded edges, limited to the modes where the signal
   exceeds twice the noise, and weighted by the residual's variance in each mode.
4. The adjoint of the linearised equation gives the covariance of the tested residuals. The misfit is their chi-square.
   A misfit below 0.3% of `u_t` is put down to the grid.
5. The weights depend on the equation, and each equation looks best under its own. So the search starts from weights for
   three presumed orders, and compares models each under its own.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from operator import attrgetter

import numpy as np
import torch

from ...homotopy.loop import Task, alphas_between
from ...homotopy.path import Point, Stage
from ...objectives.noise_levels import COMPETING_MARGIN
from ...optimize.quadratic import Quadratic
from ..prior import Prior
from ..surrogate import Surrogate
from .denoising import denoise
from .moments import Linearised, Moments

# The exact covariance costs several transforms for each candidate, so it is taken for about this many.
_SHORTLIST = 40
_ROUNDS = 4
# At most so many terms, at least so like a kept one, are tried in its place.
_TWINS, _ALIKE = 3, 0.95
_score = attrgetter("score")


@dataclass(frozen=True)
class WeakForm:
    """Gauss-Newton steps for a field, which is too large to eliminate by a banded factorisation."""

    def start(self, task: Task) -> "WeakFormSolver":
        return WeakFormSolver(task)


@dataclass(frozen=True)
class WeakFormModel:
    """Parameters of which `free` are fitted, with their chi-square under `weighing`, and their price."""

    p: np.ndarray
    free: np.ndarray
    misfit: float
    penalty: float
    weighing: "Weighing"

    @property
    def score(self) -> float:
        return self.misfit + self.penalty


@dataclass(frozen=True)
class Weighing:
    """Every model among some terms, scored under one set of weights by a quadratic about `centre`."""

    prior: Prior
    linear: Linearised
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


class WeakFormSolver:
    """Alternates between choosing the terms and linearising the equation that they make.

    Attributes:
        models: after `prepare`, the rivals and the best model of each size, best first, under the winner's weights.
    """

    moments: Moments
    models: list[WeakFormModel]

    def __init__(self, task: Task) -> None:
        self.task, self.system = task, task.system
        (run,) = task.observations.runs
        self.t, self.data = run.t, np.moveaxis(run.values, -1, 0)
        self.prior = Prior(self.system, int(np.isfinite(self.data).sum()), 0)
        self._point = cache(self._tensors)

    def prepare(self) -> Iterator[Stage]:
        assert self.system.space is not None
        periodic = [False, *(axis.periodic for axis in self.system.space.axes)]
        self.fields = [denoise(field, periodic) for field in self.data]
        self._u = self.task.m.new_tensor(np.stack([field.field for field in self.fields], -1))
        self.moments = Moments(self.system, self.t, self.data, self.fields)
        # The residual's variance depends on the equation, and each equation looks best under its own. So several
        # orders are presumed in turn, and the models that they lead to are compared, each under its own weights.
        offered, zero = self.prior.candidates, np.zeros(self.system.parameter_count)
        presumed = (self._weighing(zero, offered, self.moments.presumed(order), False) for order in (1, 2, 4))
        shared = self.prior.shared
        starts = {m.free.tobytes(): m for w in presumed for m in w.proposed(shared, 2) or [w.fitted(shared)]}
        best = min((self._judged(model, offered, False) for model in starts.values()), key=_score)
        for exact in (False, True):
            if exact and len(offered) > 2 * _SHORTLIST:
                offered = best.weighing.surrogate(best.free).shortlist(_SHORTLIST)
            best = self._judged(best, offered, exact)
            for _ in range(_ROUNDS):
                yield Stage("given", "absolute", 0.0, len(self.prior.support(best.free)), best.score)
                others = [m for m in best.weighing.proposed(best.free, 1) if not np.array_equal(m.free, best.free)]
                before, best = best, min([best, *(self._judged(m, offered, exact) for m in others)], key=_score)
                if best is before:
                    break
        models = best.weighing.proposed(best.free, 10, COMPETING_MARGIN)
        for size in range(min(len(self.prior.support(best.free)) + 2, len(offered)) + 1):
            models += best.weighing.proposed(best.free, 1, size=size)
        # A lead that a model has only under the winner's weights is an artefact of those weights.
        trailing = {m.free.tobytes(): m for m in models if m.score > best.score} | {best.free.tobytes(): best}
        self.models = sorted(trailing.values(), key=_score)

    def twins(self, model: WeakFormModel) -> Iterator[list[int]]:
        """Each term of `model` that others could replace, with those. Every swap is judged under its own weights."""
        offered = self.prior.support(model.weighing.quadratic.free)
        for kept in self.prior.support(model.free).tolist():
            others = {other: self.moments.likeness(kept, other) for other in np.setdiff1d(offered, model.free).tolist()}
            alike = [other for other in sorted(others, key=others.__getitem__)[-_TWINS:] if others[other] > _ALIKE]
            swaps = {
                other: model.weighing.fitted(np.sort(np.where(model.free == kept, other, model.free)))
                for other in alike
            }
            misfits = {other: self._judged(swap, offered, True).misfit for other, swap in swaps.items()}
            if twins := [other for other, misfit in misfits.items() if misfit < model.misfit + COMPETING_MARGIN]:
                yield sorted([kept, *twins])

    @property
    def test_count(self) -> int:
        tested = self.models[0].weighing.quadratic.free.tolist()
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

    def _tensors(self, index: int) -> list[torch.Tensor]:
        model = self.models[index]
        adjoint = np.moveaxis(self.moments.multipliers(model.p, model.weighing.linear), 0, -1)
        return [self.task.m.new_tensor(array) for array in (*self.system.split(model.p), adjoint)]

    def _weighing(self, p: np.ndarray, offered: np.ndarray, linear: Linearised, exact: bool) -> Weighing:
        return Weighing(self.prior, linear, p, self.moments.quadratic(p, self.prior.free(offered), linear, exact))

    def _judged(self, model: WeakFormModel, offered: np.ndarray, exact: bool) -> WeakFormModel:
        """The model refitted under its own weights."""
        return self._weighing(model.p, offered, self.moments.linearised(model.p), exact).fitted(model.free)
