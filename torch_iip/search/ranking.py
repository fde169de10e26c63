"""Scored models as a chosen one, its competitors and a Pareto front, whatever method scored them.

A score is an information criterion on the scale of -2 log probability. A model's weight is exp(-score/2), normalised
over the models examined (Burnham and Anderson 2002, "Model Selection and Multimodel Inference").
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..diagnostics import Code, Diagnostic, diagnose
from ..formulas.expression import ZERO, Expr, substitute, symbol
from ..laws.binding import BoundLaw
from ..models.expansion import equation_lines, form_lines, reaction_rates, term_table
from ..models.system import System
from ..noise.options import NOISE
from ..optimize.options import COMPETING_MARGIN, DOUBTING_MARGIN
from .findings import Candidate


@dataclass(frozen=True)
class RankingOptions:
    """Which models are reported beside the best, and when a smaller one is preferred."""

    # More competing models than these would not be read.
    most_competing: int = 8
    # Below this weight, the best model is less probable than the others together.
    least_weight: float = 0.5
    # A named law needs this much. Then 97% of the confident answers on simulated series are right.
    least_weight_of_law: float = 0.75
    # If no model reaches this mean R^2, none follows the data, and R^2 cannot rank them.
    least_r2: float = 0.5
    # Where no model fits exactly, a smaller one leads if it gives up less than this share of each column's variance.
    negligible_share: float = 0.01
    # On nearly exact data a term below that share can still be plain to see: the misfit grows so much without it.
    misfit_growth: float = 100.0


_OPTIONS = RankingOptions()


class Scored(NamedTuple):
    """A model: its form, its parameters, the fitted ones among them, and its score; and its `law` if it has a name."""

    system: System
    p: np.ndarray
    free: np.ndarray
    score: float
    law: BoundLaw | None = None

    def penalised(self, penalty: float) -> "Scored":
        return self._replace(score=self.score + penalty)

    @property
    def chosen(self) -> list[int]:
        return list(self.free[self.system.optional[self.free]].tolist())

    @property
    def terms(self) -> frozenset[tuple[int, str]]:
        """Those of each equation without their numbers, and the runs that differ."""
        parts = ((h, part) for h, known in enumerate(self.system.known) for _, part in known.summands())
        written = {(h, self._unnumbered(part)) for h, part in parts if part != ZERO}
        return frozenset(written.union(*map(self.terms_of, self.chosen)))

    def terms_of(self, candidate: int) -> set[tuple[int, str]]:
        system = self.system
        if candidate >= system.coefficient_count:
            return {(-1, system.label(candidate))}
        return {(int(h), self._unnumbered(system.term(candidate))) for h in np.flatnonzero(system.actions[candidate])}

    def _unnumbered(self, term: Expr) -> str:
        return str(substitute(term, dict.fromkeys(self.system.constant_names, symbol("c"))))

    def extends(self, other: "Scored") -> bool:
        """Whether it only adds to the `other`: more terms, or more parameters than a named law."""
        return len(self.free) > len(other.free) if other.law else self.terms > other.terms

    def repeats(self, other: "Scored") -> bool:
        """Whether it is the same model, in whatever system. Networks may differ and have the same terms."""
        if self.system.is_network and other.system.is_network:
            return np.array_equal(self.free, other.free)
        return self.terms == other.terms


class Ranking:
    """Models by index. That of the `best` is the first with the lowest score."""

    def __init__(self, models: Sequence[Scored]) -> None:
        self.models, self.sizes = models, [len(model.chosen) for model in models]
        self.best = int(np.argmin([model.score for model in models]))
        self.scores = np.array([model.score - models[self.best].score for model in models])
        self.weights = softmax(-self.scores / 2)

    def front(self, among: int | None = None) -> list[int]:
        """The first model of each size, smallest first, `among` the first so many."""
        return [self.sizes.index(size) for size in sorted(set(self.sizes[:among]))]

    def candidate(self, index: int, p: np.ndarray | None = None, r2: np.ndarray | None = None) -> Candidate:
        """A model as plain values, with its refitted parameters `p` and its `r2` (V,) if there are any."""
        system = self.models[index].system
        if p is None:
            p = self.models[index].p
        shares: dict[str, float | None] = {}
        if r2 is not None:
            for name, share in zip(system.output_names, r2.tolist(), strict=True):
                shares[name] = share if math.isfinite(share) else None
        score, weight = float(self.scores[index]), float(self.weights[index])
        lines, terms, reactions = equation_lines(system, p), term_table(system, p), reaction_rates(system, p, 0)
        differing = [
            c.name for c, value in zip(system.constants, system.split(p)[1], strict=True) if c.added_to and value
        ]
        candidate = Candidate(lines, terms, self.sizes[index], score, weight, shares, reactions, differing)
        if not system.is_searched:
            candidate = replace(candidate, parameters=dict(zip(system.constant_names, p.tolist(), strict=True)))
        if law := self.models[index].law:
            candidate = replace(candidate, size=len(p), law=law.name, form=form_lines(law.system()))
        elif self.is_open and not system.is_searched:
            candidate = replace(candidate, size=len(p), form=form_lines(system))
        return candidate

    def rivals(self, leader: int) -> list[Candidate]:
        """The models that compete with the one at the index `leader`, best first."""
        others = [index for index in self._close(COMPETING_MARGIN) if index != leader]
        return [self.candidate(index) for index in others[: _OPTIONS.most_competing]]

    @property
    def challengers(self) -> list[Scored]:
        """The models that leave the best in doubt, best first. One that only adds to it does so only by its weight."""
        close = [self.models[index] for index in self._close(DOUBTING_MARGIN) if index != self.best]
        return [model for model in close if self._is_weak or not model.extends(self.models[self.best])]

    @property
    def _is_weak(self) -> bool:
        least = _OPTIONS.least_weight_of_law if self.models[self.best].law else _OPTIONS.least_weight
        return bool(self.weights[self.best] < least)

    def doubts(self, chosen: Candidate, leader: int) -> Iterator[Diagnostic]:
        """Those about the model `chosen`, which is the one at the index `leader`."""
        if not any(chosen.terms.values()):
            yield diagnose(Code.NO_TERMS, "No term is supported by the data: they look like noise about fixed values.")
        if leader != self.best:
            yield diagnose(
                Code.SMALLER_MODEL_SHOWN,
                f"The information criterion prefers a model of {self.sizes[self.best]} terms. This one, of "
                f"{chosen.size}, is shown because it is the smallest that follows the data about as well. The Pareto "
                "front (`ladder`) has both.",
            )
        elif self._is_weak or (self.challengers and self.is_open):
            yield not_singled_out(chosen.weight)

    @property
    def is_open(self) -> bool:
        """Whether the models differ in form, and not only in the optimum of one given model."""
        return any(model.law or model.system.is_searched for model in self.models)

    def _close(self, margin: float) -> list[int]:
        return [index for index in np.argsort(self.scores, kind="stable").tolist() if self.scores[index] < margin]

    def smallest_adequate(self, r2: Mapping[int, np.ndarray]) -> int:
        """With imperfect data every detail is statistically real, so ask instead which terms matter to R^2."""
        r2 = {index: shares for index, shares in r2.items() if self.sizes[index] <= self.sizes[0]}
        best = max(r2.values(), key=np.mean, default=np.zeros(1))
        if best.mean() < _OPTIONS.least_r2:
            return 0
        misfit = np.maximum(1 - best, NOISE.resolution**2)
        enough = np.maximum(best - _OPTIONS.negligible_share, 1 - _OPTIONS.misfit_growth * misfit)
        return next(index for index, shares in r2.items() if (shares >= enough).all())


def not_singled_out(weight: float) -> Diagnostic:
    return diagnose(
        Code.COMPETING_MODELS,
        f"The data do not single out this model: its weight is {weight:.0%}, and another fits about as well. Look at "
        "the competing models (`rivals`).",
    )
