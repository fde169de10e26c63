"""Written partial differential equations: real fields against references, closed forms, and the search for terms.

    python scripts/benchmarks/written_fields.py measured --data FOLDER
    python scripts/benchmarks/written_fields.py coverage --seeds 100
    python scripts/benchmarks/written_fields.py search --seeds 10

FOLDER holds the scratch assays of Jin et al. (J. Theor. Biol. 390, 2016), from DanielVandH/EquationLearning.jl, and the
two piezometers of the Oude Korendijk pumping test, from mbakker7/ttim. No fit is given a starting value.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.special import erfc, erfcx

import torch_iip as iip

FISHER = "u_t = D*u_xx + r*u*(1 - u/K); K = 1.7e-3; u_x = 0 at edges"
POROUS = "u_t = (D*u/K*u_x)_x + r*u*(1 - u/K); K = 1.7e-3; u_x = 0 at edges"
# The times are in minutes, and k is in metres a day.
PUMPING = "1440*Ss*u_t = k*(x*u_x)_x/x; 2*pi*x*7*k*u_x = 788 at x = 0.2; u = 0 at x = inf; u(0) = 0"
# Least-squares refits with SciPy from the first snapshot, by the thousands of cells that were seeded.
SCRATCH_REFERENCES: dict[tuple[str, int], dict[str, float]] = {
    (FISHER, 10): {"D": 310, "r": 0.0440},
    (FISHER, 14): {"D": 729, "r": 0.0482},
    (FISHER, 20): {"D": 1039, "r": 0.0641},
    (POROUS, 10): {"D": 1810},
    (POROUS, 14): {"D": 3030},
    (POROUS, 20): {"D": 2969},
}
# Those of TTim.
PUMPING_REFERENCE = {"k": 66.089, "Ss": 2.541e-5}


class ClosedForm(NamedTuple):
    """A model whose `solution` under the `truth` is known, sampled at some times and places with normal noise."""

    equations: str
    truth: dict[str, float]
    solution: Callable[[np.ndarray, np.ndarray], np.ndarray]
    t: np.ndarray
    x: list[float]
    noise: float

    def table(self, seed: int) -> pd.DataFrame:
        t, x = (each.ravel() for each in np.meshgrid(self.t, self.x, indexing="ij"))
        u = self.solution(t, x) + np.random.default_rng(seed).normal(0, self.noise, len(t))
        return pd.DataFrame({"t": t, "x": x, "u": u})


def tracer(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """That of Ogata and Banks."""
    ahead, mirrored = ((x + sign * 1.2 * t) / (2 * np.sqrt(0.4 * t)) for sign in (-1, 1))
    return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(mirrored)) / 2


def sphere(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    n = np.arange(1, 200)[:, None]
    return 1 + 2 * ((-1.0) ** n * np.sinc(n * x / 2) * np.exp(-0.3 * (n * np.pi / 2) ** 2 * t)).sum(0)


def soil(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    frequency = 2 * np.pi / 24
    depths = x / np.sqrt(2 * 0.002 / frequency)
    return 15 + 8 * np.exp(-depths) * np.sin(frequency * t - depths)


def string(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    n, amplitudes = np.array([[1], [2]]), np.array([[1.0], [0.4]])
    frequencies = np.sqrt((2 * np.pi * n) ** 2 - 0.15**2)
    swings = np.exp(-0.15 * t) * (np.cos(frequencies * t) + 0.15 / frequencies * np.sin(frequencies * t))
    return (amplitudes * np.sin(n * np.pi * x) * swings).sum(0)


CLOSED_FORMS = {
    "tracer column": ClosedForm(
        "u_t = D*u_xx - v*u_x; u = 1 at x = 0; u_x = 0 at x = inf; u(0) = 0",
        {"D": 0.4, "v": 1.2},
        tracer,
        np.linspace(0.25, 12, 48),
        [2, 5, 8],
        0.02,
    ),
    "sphere": ClosedForm(
        "u_t = D*(x**2*u_x)_x/x**2; u_x = 0 at x = 0; u = s at x = 2; u(0) = 0",
        {"D": 0.3, "s": 1.0},
        sphere,
        np.linspace(0.1, 5, 25),
        [0, 1, 1.6],
        0.01,
    ),
    "soil, start unknown": ClosedForm(
        "u_t = a*u_xx; u = 15 + A*sin(2*pi*t/24) at x = 0; u_x = 0 at x = 1.5",
        {"a": 0.002, "A": 8.0},
        soil,
        np.arange(73.0),
        [0.05, 0.1, 0.2, 0.3],
        0.1,
    ),
    "damped string": ClosedForm(
        "u_tt = c**2*u_xx - g*u_t; u = 0 at x = 0, 1; u(0) = sin(pi*x) + b*sin(2*pi*x); u_t(0) = 0",
        {"c": 2.0, "g": 0.3, "b": 0.4},
        string,
        np.linspace(0, 3, 61),
        [0.2, 0.45, 0.7],
        0.05,
    ),
}


def timed(*arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result with its intervals, and the processor's seconds."""
    start = time.process_time()
    result = iip.discover_pde(*arguments, n_jobs=1, **options)
    str(result)
    return result, time.process_time() - start


def measured(folder: Path) -> None:
    def show(name: str, reference: dict[str, float], result: Any, seconds: float) -> None:
        values = ((key, result.parameters[key], value) for key, value in reference.items())
        print(
            f"{name:20}{seconds:5.1f} s ", *(f" {key} {own:.4g} ({own / value - 1:+.1%})" for key, own, value in values)
        )

    for (equations, seeded), reference in SCRATCH_REFERENCES.items():
        fit = timed(folder / f"CellDensity_{seeded}.csv", columns="AvgDens", equations=equations)
        show(f"{'Fisher' if equations == FISHER else 'porous'}, {seeded},000", reference, *fit)
    wells = [folder / "piezometer_h30.txt", folder / "piezometer_h90.txt"]
    show("pumping test", PUMPING_REFERENCE, *timed(wells, x=[30, 90], equations=PUMPING))


def coverage(seeds: range, only: str) -> None:
    every = []
    for name, case in CLOSED_FORMS.items():
        if only not in name:
            continue
        fits = [timed(case.table(seed), equations=case.equations) for seed in seeds]
        confident, seconds = np.mean([(result.confident, seconds) for result, seconds in fits], 0)
        print(f"{name}: {confident:.0%} confident, {seconds:.1f} s a fit")
        for key, value in case.truth.items():
            holds = [result.intervals[key][0] <= value <= result.intervals[key][1] for result, _ in fits]
            z = np.array([(result.parameters[key] - value) / result.std_errors[key] for result, _ in fits])
            print(f"  {key}: {np.mean(holds):.0%} covered; off by {z.mean():+.2f} +/- {z.std():.2f} standard errors")
            every += holds
    print(f"All {len(every)} intervals: {np.mean(every):.1%} covered")


def fisher_snapshots(seed: int) -> pd.DataFrame:
    """Five of 40 points, from differences ten times finer, with noise of 2% of the capacity."""
    x, t = np.linspace(0, 20, 391), np.linspace(0, 6, 5)

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        return 0.5 * np.diff(np.pad(u, 1, "reflect"), 2) / x[1] ** 2 + u * (1 - u)

    u = solve_ivp(rate, (0, 6), 0.8 * np.exp(-((x / 2.5) ** 2)), "LSODA", t, lband=1, uband=1, rtol=1e-8, atol=1e-11).y
    values = u[::10].T.ravel() + np.random.default_rng(seed).normal(0, 0.02, 200)
    return pd.DataFrame({"t": np.repeat(t, 40), "x": np.tile(x[::10], 5), "u": values})


def search(seeds: range) -> None:
    found = 0
    for seed in seeds:
        result, seconds = timed(fisher_snapshots(seed), equations="u_t = ...; u_x = 0 at edges")
        found += set(result.terms["u"]) == {"u_xx", "u", "u**2"}
        print(
            f"seed {seed}: {seconds:4.1f} s, {'confident' if result.confident else 'in doubt'}, {result.equations[0]}"
        )
    print(f"Fisher-KPP's three terms in {found} of {len(seeds)} seeds")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["measured", "coverage", "search"])
    parser.add_argument("--data", type=Path, help="the folder of the measured fields")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--only", default="", help="part of the name of one closed form")
    options = parser.parse_args()
    if options.part == "measured" and options.data is None:
        parser.error("measured needs --data")
    seeds, warm_up = range(options.first_seed, options.first_seed + options.seeds), CLOSED_FORMS["sphere"]
    timed(warm_up.table(0), equations=warm_up.equations)  # so that no figure includes loading the kernels
    if options.part == "measured":
        measured(options.data)
    elif options.part == "coverage":
        coverage(seeds, options.only)
    else:
        search(seeds)


if __name__ == "__main__":
    main()
