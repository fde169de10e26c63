"""What the page's slider shows: each alpha's equations, and its curves as SVG paths."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formulas.expression import Expr, evaluate, in_run, symbol
from ..homotopy.path import Path, Point
from ..models.expansion import equation_lines, reaction_rates
from ..names import counted
from .chosen_point import ChosenPoint
from .path_figures import MAX_PANELS, spread_out
from .text import reaction_lines

WIDTH, HEIGHT = 800, 400  # whole numbers on this grid are finer than the screen's pixels, and short
MAX_FRAMES = 200
MAX_RUNS = 10  # the length of the colour cycle
# A vertex takes eight bytes, so the curves together stay near 2 MB.
MAX_VERTICES = 250_000
FEWEST_VERTICES, MOST_VERTICES = 50, 1000  # of one curve
MAX_DOTS = 2000  # of one panel


@dataclass(frozen=True)
class PlotAxis:
    """A range of values, laid from position `start` to position `end`."""

    low: float
    high: float
    start: int
    end: int

    @classmethod
    def around(cls, values: np.ndarray, margin: float, start: int, end: int) -> "PlotAxis":
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        # A constant differs from itself by rounding, which is nothing to magnify.
        reach = max(margin * (high - low), 1e-12 * abs(high)) or 1.0
        return cls(low - reach, high + reach, start, end)

    def positions(self, values: np.ndarray) -> list[int]:
        span = self.high - self.low
        shares = (np.clip(values, self.low - 5 * span, self.high + 5 * span) - self.low) / span
        return np.rint(self.start + shares * (self.end - self.start)).astype(int).tolist()

    def ticks(self) -> list[tuple[int, str]]:
        from matplotlib.ticker import MaxNLocator

        values = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
        values = values[(values >= self.low) & (values <= self.high)]
        return list(zip(self.positions(values), (f"{value:z.10g}" for value in values), strict=True))


@dataclass(frozen=True)
class Panel:
    """One measured column or hidden state. `dots` has an SVG path for each run."""

    label: str
    x: PlotAxis
    y: PlotAxis
    dots: list[str]


@dataclass(frozen=True)
class Slider:
    """The panels, and a frame of JSON values for each alpha, whose curves go by panel and then by run.

    Attributes:
        position: the frame on which it opens.
        is_exact: whether that frame has just the terms of the answer.
        has_slack: whether the curves were allowed to miss their equations.
    """

    panels: list[Panel]
    frames: list[dict[str, Any]]
    omissions: list[str]
    position: int
    is_exact: bool
    has_slack: bool


def path_slider(path: Path, chosen: ChosenPoint | None = None) -> Slider:
    """The slider for a path with at least one alpha, thinned to a bounded size.

    It opens on the point of the answer. If there is none it opens nearest to an alpha of one, where a search weighs
    its terms as the information criterion does.
    """
    all_runs, quantities = path.observations.runs, _quantities(path)
    opening = chosen.index if chosen else int(np.argmin([abs(point.alpha - 1) for point in path.points]))
    indices = spread_out(len(path), MAX_FRAMES)
    position = int(np.abs(indices - opening).argmin())
    indices[position] = opening
    points, is_exact = [path.points[index] for index in indices], bool(chosen and chosen.is_exact)
    frames = [_frame(path, point) for point in points]
    if is_exact:
        frames[position]["caption"] += " · the answer"
    if path.system.space:  # the denoised field is the same at every alpha, so only the equations are shown
        return Slider([], frames, [], position, is_exact, has_slack=False)
    shown = quantities[:MAX_PANELS]
    allowance = MAX_VERTICES // (len(points) * len(shown))
    runs = all_runs[: min(allowance // FEWEST_VERTICES, MAX_RUNS)]
    vertices = min(allowance // len(runs), MOST_VERTICES)
    inputs = [path.forcing_of(run)(run.t) for run in runs]
    x = PlotAxis.around(np.concatenate([run.t for run in runs]), 0.02, 0, WIDTH)

    def solution(formula: Expr, point: Point) -> list[np.ndarray]:
        states = path.observations.by_run(point.u.numpy(force=True))
        curves = []
        for index, (run, u, forcing) in enumerate(zip(runs, states, inputs, strict=False)):
            variables = zip(path.system.variables, path.system.points(run.t, u, forcing, point.p, index), strict=True)
            with np.errstate(all="ignore"):  # a heavily penalised model may leave a formula's domain
                curves.append(np.broadcast_to(evaluate(in_run(formula, index), dict(variables), np), run.t.shape))
        return curves

    panels = []
    for label, formula, column in shown:
        samples = [np.full_like(run.t, np.nan) if column is None else run.values[:, column] for run in runs]
        # One scale serves every alpha. A poor model may leave it rather than flatten the good ones.
        y = PlotAxis.around(np.concatenate([*samples, *solution(formula, points[-1])]), 0.1, HEIGHT, 0)
        dots = [_dots(x, y, run.t, s, MAX_DOTS // len(runs)) for run, s in zip(runs, samples, strict=True)]
        panels.append(Panel(label, x, y, dots))
        for frame, point in zip(frames, points, strict=True):
            curves = zip(runs, solution(formula, point), strict=True)
            frame["curves"] += [_line(x, y, run.t, values, vertices) for run, values in curves]

    counts = {
        "alphas": (len(points), len(path)),
        "panels": (len(shown), len(quantities)),
        "runs": (len(runs), len(all_runs)),
    }
    omissions = [f"{kept} of {total} {name}" for name, (kept, total) in counts.items() if kept < total]
    return Slider(panels, frames, omissions, position, is_exact, any(stage.slack for stage in path.stages))


def _quantities(path: Path) -> list[tuple[str, Expr, int | None]]:
    """The label, formula and column of each output, and then of each hidden state, which has no column."""
    system, observations = path.system, path.observations
    measured = zip(observations.columns(system.output_names), system.outputs, strict=True)
    hidden = (name for name, output in zip(system.states, system.sources, strict=True) if output < 0)
    return [
        *((observations.labels[column], formula, column) for column, (_, formula) in measured),
        *((f"{name} (not measured)", symbol(name), None) for name in hidden),
    ]


def _frame(path: Path, point: Point) -> dict[str, Any]:
    facts = [f"alpha {point.alpha:.3g}"]
    if path.system.terms:
        facts.append(counted(int(point.m.count_nonzero()), "term"))
    if "loss/data" in point.diagnostics:
        facts.append(f"misfit {point.diagnostics['loss/data']:.4g}")
    steps = reaction_lines(reaction_rates(path.system, point.p, 0)) if path.system.is_network else []
    return {"caption": " · ".join(facts), "equations": steps or equation_lines(path.system, point.p, 4), "curves": []}


def _dots(x: PlotAxis, y: PlotAxis, t: np.ndarray, values: np.ndarray, most: int) -> str:
    present = np.flatnonzero(np.isfinite(values))
    kept = present[spread_out(len(present), most)]
    return "".join(f"M{a} {b}h0" for a, b in zip(x.positions(t[kept]), y.positions(values[kept]), strict=True))


def _line(x: PlotAxis, y: PlotAxis, t: np.ndarray, values: np.ndarray, most: int) -> str:
    """A polyline, broken where a value is not finite."""
    finite = np.isfinite(values)
    kept = np.flatnonzero(finite)
    if len(kept) > most:
        kept = kept[_extremes(values[kept], most // 2)]
    starts = np.diff(np.cumsum(~finite)[kept], prepend=-1) > 0
    vertices = zip(starts, x.positions(t[kept]), y.positions(values[kept]), strict=True)
    return "".join(f"{'M' if start else ' '}{a} {b}" for start, a, b in vertices)


def _extremes(values: np.ndarray, segments: int) -> np.ndarray:
    """The indices of both ends and of each segment's extremes. Even steps would lose the peaks."""
    length = -(-len(values) // segments)
    rows = np.pad(values, (0, -len(values) % length), "edge").reshape(-1, length)
    firsts = np.arange(len(rows)) * length
    return np.unique(np.r_[0, firsts + rows.argmin(1), firsts + rows.argmax(1), len(values) - 1])
