"""Scored models as a chosen one, its rivals and a ladder, whatever method scored them."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import softmax

from ..fitting.noise import RESOLUTION, RIVAL_MARGIN
from ..models.expansion import equation_lines, term_table
from ..models.system import System
from .findings import Candidate

_MAX_RIVALS = 8
# Where no model fits exactly, a smaller one leads if it gives up less than this share of each column's variance.
_NEGLIGIBLE = 0.01
# On nearly exact data a term below that share can still be plain to see: without it the misfit grows by this factor.
_MUCH_WORSE = 100.0


class Ranking:
    """Models by index, with the best at index 0. Each is its parameters, the fitted ones among them, and a score."""

    def __init__(self, system: System, models: Sequence[tuple[np.ndarray, np.ndarray, float]]) -> None:
        self.system, self.parameters = system, [p for p, _, _ in models]
        self.sizes = [int((free < system.coefficient_count).sum()) for _, free, _ in models]
        self.scores = np.array([score - models[0][2] for _, _, score in models])
        self.weights = softmax(-self.scores / 2)

    def rungs(self, among: int | None = None) -> list[int]:
        """The first model of each size, smallest first, `among` the first so many."""
        return [self.sizes.index(size) for size in sorted(set(self.sizes[:among]))]

    def candidate(self, index: int, p: np.ndarray | None = None, r2: np.ndarray | None = None) -> Candidate:
        """A model as plain values, with its refitted parameters `p` and its `r2` (V,) if there are any."""
        system, p = self.system, self.parameters[index] if p is None else p
        pairs = () if r2 is None else zip(system.output_names, r2.tolist(), strict=True)
        shares = {name: share if math.isfinite(share) else None for name, share in pairs}
        score, weight = float(self.scores[index]), float(self.weights[index])
        return Candidate(equation_lines(system, p), term_table(system, p), self.sizes[index], score, weight, shares)

    def rivals(self, leader: int) -> list[Candidate]:
        order = np.argsort(self.scores, kind="stable").tolist()
        close = [index for index in order if index != leader and self.scores[index] < RIVAL_MARGIN]
        return [self.candidate(index) for index in close[:_MAX_RIVALS]]

    def smallest_adequate(self, r2: Mapping[int, np.ndarray]) -> int:
        """With imperfect data every detail is statistically real, so ask instead which of the rungs' terms matter."""
        r2 = {index: shares for index, shares in r2.items() if self.sizes[index] <= self.sizes[0]}
        best = max(r2.values(), key=np.mean, default=np.zeros(1))
        if best.mean() < 0.5:  # no rung follows the data, so R^2 cannot rank them
            return 0
        enough = np.maximum(best - _NEGLIGIBLE, 1 - _MUCH_WORSE * np.maximum(1 - best, RESOLUTION**2))
        return next(index for index, shares in r2.items() if (shares >= enough).all())


def doubts_about_choice(chosen: Candidate, best: Candidate) -> Iterator[str]:
    if not any(chosen.terms.values()):
        yield "No term is supported by the data: they look like noise about constant values."
    if chosen is not best:
        yield (
            f"The evidence prefers a model of {best.size} terms. This one, of {chosen.size}, is shown because it is "
            "the smallest that comes within 1% of the data's variance of the best. The ladder has both."
        )
    elif chosen.weight < 0.5:
        yield f"The data do not single out this model: its weight is {chosen.weight:.0%}. Look at the rivals."
