"""One chart of a whole regularisation path: every coefficient against alpha, with the answer marked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..homotopy.path import Path, Trace
from ..inverse.checks import Labels
from ..pipeline.method import PipelinePath
from .chosen_point import ChosenPoint
from .path_figures import add_legend, scale_alphas, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class ChartLayout:
    """How much one chart can show."""

    # The colour cycle has ten colours, and one of them is the grey of the other curves.
    colours: tuple[str, ...] = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")
    # More curves than these would only fill the chart, so the largest are drawn.
    most_curves: int = 300
    # The axis reaches this many times as far as the named curves do. An overfitted term may leave the chart.
    headroom: float = 1.25
    # Where the answer's coefficients differ by more than this factor, the axis is logarithmic away from zero.
    widest_linear_ratio: float = 50.0
    # The legend has room for names of this many characters.
    longest_name: int = 18


_LAYOUT = ChartLayout()
ALPHA_LABEL = "alpha (strong to weak penalty)"


@dataclass(frozen=True)
class PathChart:
    """What the chart shows.

    Attributes:
        alphas: (L,) the strengths of the penalty.
        values: (L, N) the coefficients at each.
        name: what to call a coefficient, by its index.
        chosen: the point of the path that stands for the answer, if there is one.
        answer: (N,) the answer's own coefficients, if it was fitted again without the penalty.
        remark: why no point is chosen.
    """

    alphas: np.ndarray
    values: np.ndarray
    name: Callable[[int], str]
    chosen: ChosenPoint | None = None
    answer: np.ndarray | None = None
    remark: str = "No alpha is chosen yet"

    @classmethod
    def of(cls, path: Trace) -> PathChart:
        """The chart of a path that has at least one point."""
        alphas = np.array([point.alpha for point in path.points])
        if isinstance(path, Path):
            values = np.array([point.p for point in path.points])
            return cls(alphas, values * is_penalised(path), path.system.label)
        values = path.m.reshape(len(path), -1).double().numpy(force=True)
        if isinstance(path, PipelinePath):
            return cls(alphas, values, path.labels.__getitem__)
        return cls(alphas, values, Labels(["m"], [tuple(path.points[0].m.shape)]).__getitem__)

    def draw(self, axes: Axes, font_size: float = 10.0) -> None:
        named, others = self._curves()
        axes.axhline(0, color="0.6", linewidth=0.6)
        greys = axes.plot(self.alphas, self.values[:, others], color="0.75", linewidth=0.8)
        lines = [
            axes.plot(self.alphas, self.values[:, index], color=colour, marker=".", markersize=3)[0]
            for index, colour in zip(named, _LAYOUT.colours, strict=False)
        ]
        names = [shortened(self.name(index), _LAYOUT.longest_name) for index in named]
        if greys:
            lines.append(greys[0])
            names.append(self._name_of_others(named))
        if self.chosen is not None:
            alpha = self.alphas[self.chosen.index]
            axes.axvline(alpha, color="black", linestyle="--", linewidth=1)
            if self.answer is not None and named:
                heights, colours = self.answer[named], _LAYOUT.colours[: len(named)]
                axes.scatter(np.full(len(named), alpha), heights, 20, colours, marker="D", edgecolors="black", zorder=3)
                lines += axes.plot([], [], "D", color="white", markeredgecolor="black", markersize=4)
                names.append("the answer")
        if lines:
            style = {"loc": "upper left", "bbox_to_anchor": (1, 1.03), "frameon": False, "borderaxespad": 0}
            spacing = {"handlelength": 1, "handletextpad": 0.4, "labelspacing": 0.25}
            add_legend(axes, lines, names, fontsize=font_size - 1, **style, **spacing)
        self._scale_values(axes, named, others)
        scale_alphas(axes, self.alphas)
        axes.tick_params(labelsize=font_size - 1, pad=1.5)
        axes.set_title(self.title, size=font_size, loc="left")
        axes.set_xlabel(ALPHA_LABEL, size=font_size - 1, labelpad=1)
        axes.set_ylabel("coefficient", size=font_size - 1, labelpad=1)

    @property
    def title(self) -> str:
        if self.chosen is None:
            return self.remark
        alpha = f"alpha = {self.alphas[self.chosen.index]:.3g}"
        return f"Chosen at {alpha}" if self.chosen.is_exact else f"Nearest to the answer at {alpha}"

    @property
    def _marked(self) -> np.ndarray:
        """(N,) the coefficients that decide which curves have names."""
        if self.answer is not None:
            return self.answer
        return self.values[-1 if self.chosen is None else self.chosen.index]

    def _curves(self) -> tuple[list[int], list[int]]:
        """The indices of those that get a colour and a name, and of the others that ever leave zero."""
        named = sorted(_largest(np.abs(self._marked), len(_LAYOUT.colours)))
        peaks = np.abs(self.values).max(0)
        peaks[named] = 0
        return named, _largest(peaks, _LAYOUT.most_curves)

    def _name_of_others(self, named: list[int]) -> str:
        has_all_named = np.count_nonzero(self._marked) == len(named)
        return "left out" if self.chosen is not None and has_all_named else "smaller ones"

    def _scale_values(self, axes: Axes, named: list[int], others: list[int]) -> None:
        if self.chosen is None or not named:
            return
        shown = np.vstack([self.values[: self.chosen.index + 1], self._marked])[:, named + others]
        reach, sizes = _LAYOUT.headroom * np.abs(shown).max(), np.abs(self._marked[named])
        if sizes.max() > _LAYOUT.widest_linear_ratio * sizes.min() and self.answer is not None:
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
            axes.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, -reach), min(high, reach))


def is_penalised(path: Path) -> np.ndarray:
    """(P,) True for the coefficients of the terms, and for each named parameter that is zero at some alpha."""
    comes_and_goes = np.any([point.p == 0 for point in path.points], 0)
    return comes_and_goes | (np.arange(len(comes_and_goes)) < path.system.coefficient_count)


def _largest(sizes: np.ndarray, most: int) -> list[int]:
    """The indices of the largest `sizes` that are not zero."""
    return np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), most)].tolist()
