"""The inner method for fields, as the trainer sees it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch

from ..gauss_newton.landscape import Landscape
from ..gauss_newton.prior import Prior
from ..gauss_newton.quadratic import Quadratic
from ..gauss_newton.search import RIVAL_MARGIN
from ..loop import Task, alphas_between
from ..path import Point, Stage
from .denoising import denoise
from .moments import Linearised, Moments

# The exact covariance costs several transforms for each candidate, so it is taken for about this many.
_SHORTLIST = 40
_ROUNDS = 4


@dataclass(frozen=True)
class WeakForm:
    """Gauss-Newton steps for a field, which is too large to eliminate by a banded factorisation."""

    def start(self, task: Task) -> "WeakFormSolver":
        return WeakFormSolver(task)


@dataclass(frozen=True)
class Model:
    """Parameters of which `free` are fitted, with their chi-square and their price."""

    p: np.ndarray
    free: np.ndarray
    misfit: float
    price: float

    @property
    def score(self) -> float:
        return self.misfit + self.price


class WeakFormSolver:
    """Alternates between choosing the terms and linearising the equation that they make.

    Attributes:
        models: after `prepare`, the rivals and the best model of each size, best first.
        quadratic: the last quadratic, by which they were all scored.
    """

    moments: Moments
    linear: Linearised
    _centre: np.ndarray
    quadratic: Quadratic
    models: list[Model]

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
        starts: dict[bytes, Model] = {}
        for order in (1, 2, 4):
            self._weigh(zero, offered, self.moments.presumed(order), exact=False)
            starts |= {model.free.tobytes(): model for model in self._proposed(self.prior.shared, 2)}
        best = min((self._judged(model, offered, False) for model in starts.values()), key=lambda model: model.score)
        for exact in (False, True):
            if exact and len(offered) > 2 * _SHORTLIST:
                offered = self._landscape(best.free).shortlist(_SHORTLIST)
            best = self._judged(best, offered, exact)
            for _ in range(_ROUNDS):
                yield Stage("given", "absolute", 0.0, len(self.prior.support(best.free)), best.score)
                weighing, (rival, *_) = (self.linear, self._centre, self.quadratic), self._proposed(best.free, 1)
                if (
                    np.array_equal(rival.free, best.free)
                    or (rival := self._judged(rival, offered, exact)).score > best.score
                ):
                    self.linear, self._centre, self.quadratic = weighing
                    break
                best = rival
        landscape, size = self._landscape(best.free), len(self.prior.support(best.free))
        proposals = [*landscape.proposals(set(), 10, RIVAL_MARGIN)]
        for rung in range(min(size + 2, len(offered)) + 1):
            proposals += landscape.proposals(set(), 1, size=rung)
        distinct = {free.tobytes(): free for free in (best.free, *(free for _, free in proposals))}
        self.models = sorted(map(self._fitted, distinct.values()), key=lambda model: model.score)
        # A model that leads only under the winner's weights has already lost under its own.
        self.models = [model for model in self.models if model.score >= self._fitted(best.free).score]

    @property
    def test_count(self) -> int:
        return sum(i in column for column in self.moments.formulas for i in self.quadratic.free.tolist())

    def default_alphas(self) -> Sequence[float]:
        return alphas_between(*np.array([(model.misfit, model.price) for model in self.models]).T)

    def advance(self, alpha: float) -> Point:
        index = int(np.argmin([model.misfit + alpha * model.price for model in self.models]))
        model, (m, constants, adjoint) = self.models[index], self._point(index)
        losses = {
            "loss/data": model.misfit,
            "loss/penalty": model.price,
            "loss/total": model.misfit + alpha * model.price,
        }
        return Point(alpha, m, constants, self._u, adjoint, losses)

    def _tensors(self, index: int) -> list[torch.Tensor]:
        p = self.models[index].p
        arrays = (*self.system.split(p), np.moveaxis(self.moments.multipliers(p, self.linear), 0, -1))
        return [self.task.m.new_tensor(array) for array in arrays]

    def _weigh(self, p: np.ndarray, offered: np.ndarray, linear: Linearised, exact: bool) -> None:
        self.linear, self._centre = linear, p
        self.quadratic = self.moments.quadratic(p, self.prior.free(offered), linear, exact)

    def _judged(self, model: Model, offered: np.ndarray, exact: bool) -> Model:
        """The model refitted under its own weights, which stay in force."""
        self._weigh(model.p, offered, self.moments.linearised(model.p), exact)
        return self._fitted(model.free)

    def _proposed(self, free: np.ndarray, count: int) -> list[Model]:
        proposals = [free for _, free in self._landscape(free).proposals(set(), count)]
        return [self._fitted(free) for free in proposals or [self.prior.shared]]

    def _landscape(self, free: np.ndarray) -> Landscape:
        return Landscape(self.prior, self._centre, free, self.quadratic, 1.0)

    def _fitted(self, free: np.ndarray) -> Model:
        kept = np.isin(self.quadratic.free, free)
        quadratic = self.quadratic.shifted(np.where(kept, 0.0, -self._centre[self.quadratic.free])).restricted(kept)
        p = np.zeros_like(self._centre)
        p[free] = self._centre[free] + quadratic.step()
        return Model(p, free, quadratic.minimum, self.prior.price(free))
