"""Repeat the paper's experiments: Table 1 and the four figures, for two truths at three noise levels."""

import argparse
import itertools
import pathlib
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import torch_iip as iip
from torch_iip.paper import BASIS, SIGMAS, TRUTHS, Experiment, experiment
from torch_iip.results.path_figures import draw_against_alpha, draw_coefficients, draw_solutions, panel_grid

# Table 1 of the paper: the mean and the standard deviation of the relative error at each of SIGMAS.
PUBLISHED = {
    ("m", "m1"): ((0.01, 0.00), (0.02, 0.02), (0.02, 0.01)),
    ("m", "m2"): ((0.11, 0.00), (0.12, 0.02), (0.11, 0.05)),
    ("u", "m1"): ((0.01, 0.00), (0.05, 0.02), (0.04, 0.09)),
    ("u", "m2"): ((0.03, 0.00), (0.05, 0.01), (0.04, 0.16)),
}


@dataclass(frozen=True)
class Trial:
    truth: str
    sigma: float
    seed: int
    data: Experiment
    path: iip.Path
    seconds: float

    def errors(self, quantity: str) -> np.ndarray:
        """(L,) relative errors of "m" or "u" along the path."""
        found: Tensor = getattr(self.path, quantity)
        true: Tensor = getattr(self.data, quantity)
        return ((found - true).flatten(1).norm(dim=1) / true.norm()).numpy()

    def summary(self) -> dict[str, object]:
        """The errors at the best alpha, which is the one where m is nearest to the truth."""
        best = self.errors("m").argmin()
        return {
            "truth": self.truth,
            "sigma": self.sigma,
            "seed": self.seed,
            "best_alpha": self.path.points[best].alpha,
            "m": self.errors("m")[best],
            "u": self.errors("u")[best],
            "iterations": sum(point.diagnostics["solver/iterations"] for point in self.path.points),
            "seconds": self.seconds,
        }


def run_trial(truth: str, sigma: float, seed: int, max_iter: int, log_dir: pathlib.Path | None) -> Trial:
    data = experiment(truth, sigma, seed)
    model, method = iip.BasisDynamics(BASIS, dtype=torch.float64), iip.AdjointDescent(max_iter=max_iter)
    trainer = iip.HomotopyTrainer(model, method, log_dir=log_dir, truth=data.m, progress=False)
    start = time.perf_counter()
    path = trainer.fit(data.d, data.t, u0=data.u0)
    return Trial(truth, sigma, seed, data, path, time.perf_counter() - start)


def run_trials(count: int, jobs: int, max_iter: int, out: pathlib.Path) -> list[Trial]:
    """Every trial has noise of its own. The first of each cell is also logged to TensorBoard."""
    plan = itertools.product(range(count), TRUTHS, SIGMAS)
    calls = [
        delayed(run_trial)(truth, sigma, seed, max_iter, None if repeat else out / f"{truth}-sigma{sigma}")
        for seed, (repeat, truth, sigma) in enumerate(plan)
    ]
    finished = Parallel(jobs, return_as="generator")(calls)
    return list(tqdm(finished, total=len(calls), unit=" paths", file=sys.stderr))


def table_lines(summaries: pd.DataFrame) -> Iterator[str]:
    cells = summaries.groupby(["truth", "sigma"])
    yield f"Relative error at the best alpha: mean +- standard deviation of {cells.size().min()} trial(s)."
    yield "The best alpha is chosen using the true coefficients, as in the paper."
    yield ""
    yield "| Error of | Truth | Source | " + " | ".join(f"sigma {sigma}" for sigma in SIGMAS) + " |"
    yield "| --- " * (3 + len(SIGMAS)) + "|"
    for (quantity, truth), published in PUBLISHED.items():
        errors = [cells.get_group((truth, sigma))[quantity] for sigma in SIGMAS]
        rows = {
            "here": [f"{cell.mean():.3f} +- {cell.std(ddof=0):.3f}" for cell in errors],
            "paper": [f"{mean:.2f}  +- {deviation:.2f} " for mean, deviation in published],
        }
        for source, entries in rows.items():
            yield f"| {quantity} | {truth} | {source:5} | {' | '.join(entries)} |"


def data_figure(examples: dict[tuple[str, float], Trial]) -> Figure:
    figure, grid = panel_grid(len(TRUTHS), len(SIGMAS))
    for axes, trial in zip(grid.flat, examples.values(), strict=True):
        axes.plot(trial.data.t.numpy(), trial.data.u.numpy(), color="skyblue", linewidth=2)
        axes.plot(trial.data.t.numpy(), trial.data.d.numpy(), ".", color="navy", markersize=3)
        axes.set(title=f"{trial.truth}, sigma {trial.sigma}", xlabel="t", ylabel="x")
    return figure


def violin_figure(summaries: pd.DataFrame) -> Figure:
    figure, grid = panel_grid(2, len(TRUTHS))
    cells = summaries.groupby(["truth", "sigma"])
    for axes, ((quantity, truth), published) in zip(grid.flat, PUBLISHED.items(), strict=True):
        errors = [cells.get_group((truth, sigma))[quantity].to_numpy() for sigma in SIGMAS]
        positions = np.arange(len(SIGMAS))
        axes.violinplot(errors, positions, showmeans=True)
        axes.plot(positions, [mean for mean, _ in published], "x", color="C3", label="the paper's mean")
        axes.set_xticks(positions, [str(sigma) for sigma in SIGMAS])
        axes.set(title=truth, xlabel="sigma", ylabel=f"relative error of {quantity}", ylim=(0, None))
        axes.legend(loc="upper left")
    figure.suptitle("At the best alpha, chosen using the truth")
    return figure


def paths_figure(trials: Sequence[Trial]) -> Figure:
    figure, grid = panel_grid(len(trials), 3)
    for (solutions, coefficients, errors), trial in zip(grid, trials, strict=True):
        draw_solutions(solutions, trial.path)
        draw_coefficients(coefficients, trial.path, truth=trial.data.m)
        draw_errors(errors, trial)
        coefficients.set_title(f"{trial.truth}, sigma {trial.sigma}")
    return figure


def semi_convergence_figure(trial: Trial) -> Figure:
    figure, ((errors, coefficients), (losses, solutions)) = panel_grid(2, 2)
    draw_errors(errors, trial)
    draw_coefficients(coefficients, trial.path, truth=trial.data.m)
    tail = trial.path.points[trial.errors("m").argmin() :]
    alphas, values = [point.alpha for point in tail], [point.diagnostics["loss/data"] for point in tail]
    draw_against_alpha(losses, alphas, values, "data loss, from the best alpha on")
    draw_solutions(solutions, trial.path)
    figure.suptitle(f"Semi-convergence: {trial.truth}, sigma {trial.sigma}")
    return figure


def draw_errors(axes: Axes, trial: Trial) -> None:
    alphas, errors = trial.path.alphas.tolist(), trial.errors("m")
    draw_against_alpha(axes, alphas, errors.tolist(), "relative error of m")
    axes.plot(alphas[errors.argmin()], errors.min(), "o", color="C3", fillstyle="none", label="best alpha")
    axes.set_yscale("log")
    axes.legend(loc="upper right")


def save_figures(trials: Sequence[Trial], summaries: pd.DataFrame, out: pathlib.Path) -> None:
    """The examples are the first trial of each cell, however it turned out."""
    examples = {(trial.truth, trial.sigma): trial for trial in trials[: len(TRUTHS) * len(SIGMAS)]}
    figures = {
        "data": data_figure(examples),
        "violins": violin_figure(summaries),
        "paths": paths_figure([examples[truth, 0.1] for truth in TRUTHS]),
        "semi_convergence": semi_convergence_figure(examples["m1", 0.2]),
    }
    for name, figure in figures.items():
        figure.savefig(out / f"{name}.png", dpi=110)


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="trials in each cell (default: 20)")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: -1, one for each core)")
    parser.add_argument("--max-iter", type=int, default=1000, help="steps at one alpha (default: 1000)")
    parser.add_argument("--out", type=pathlib.Path, help="folder for the results (default: new, in runs/)")
    options = parser.parse_args(arguments)
    if options.trials < 1 or options.max_iter < 1 or options.jobs == 0:
        parser.error("--trials and --max-iter must be positive, and --jobs cannot be 0.")
    options.out = options.out or pathlib.Path("runs", time.strftime("paper-%Y%m%d-%H%M%S"))
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make {options.out}: {error.strerror}. Choose another folder with --out.")
    return options


def main(arguments: Sequence[str] | None = None) -> None:
    options, start = parse_arguments(arguments), time.perf_counter()
    trials = run_trials(options.trials, options.jobs, options.max_iter, options.out)
    summaries = pd.DataFrame([trial.summary() for trial in trials])
    summaries.to_csv(options.out / "trials.csv", index=False)
    save_figures(trials, summaries, options.out)
    seconds = summaries.seconds
    timing = (
        f"On average a path took {summaries.iterations.mean():,.0f} steps and {seconds.mean():.1f} s "
        f"(median {seconds.median():.1f} s, longest {seconds.max():.1f} s). "
        f"All {len(trials)} took {time.perf_counter() - start:.0f} s."
    )
    report = "\n".join([*table_lines(summaries), "", timing, ""])
    (options.out / "table.md").write_text(report)
    print(f"{report}The table, each trial's errors, the figures and the events are in {options.out}.")


if __name__ == "__main__":
    main()
