"""Written models fitted with no starts and no bounds, beside SciPy's least squares started at the truth."""

import argparse
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from textbook import MODELS, Model

import torch_iip as iip

# In -2 log likelihood. Moving one constant by a third of its standard error costs as much.
AS_GOOD = 0.1


def residuals(predicted: np.ndarray, data: np.ndarray, relative: bool) -> np.ndarray:
    with np.errstate(all="ignore"):
        misses = np.log(predicted / data) if relative else (predicted - data) / data.std((0, 1))
    return np.clip(np.nan_to_num(misses, nan=1e3), -1e3, 1e3).reshape(-1, data.shape[-1])


def deviance(predicted: np.ndarray, data: np.ndarray, relative: bool) -> float:
    """-2 log likelihood, less a constant, with the likeliest level of noise for each column."""
    misses = residuals(predicted, data, relative)
    units = np.log(np.abs(data)).sum() if relative else len(misses) * np.log(data.std((0, 1))).sum()
    return float(len(misses) * np.log(np.mean(misses**2, 0)).sum() + 2 * units)


def from_the_truth(model: Model, truth: Mapping[str, float], data: np.ndarray) -> float:
    """In the logarithms of the constants, with the open first states fitted and the columns reweighted in turn."""
    first = np.array([[run[state] for state in model.open_states] for run in model.runs])
    unit = np.where(first, np.abs(first), 1.0)

    def predicted(x: np.ndarray) -> np.ndarray:
        starts = first + unit * (x[len(truth) :] - 1).reshape(first.shape)
        runs = [
            {**run, **dict(zip(model.open_states, u0, strict=True))} for run, u0 in zip(model.runs, starts, strict=True)
        ]
        return model.solve({name: truth[name] * np.exp(x[i] - 1) for i, name in enumerate(truth)}, runs)

    def weighted(x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return (residuals(predicted(x), data, model.relative) / sigma).ravel()

    x = np.ones(len(truth) + first.size)
    for _ in range(3 if data.shape[-1] > 1 else 1):
        sigma = np.sqrt(np.mean(residuals(predicted(x), data, model.relative) ** 2, 0))
        x = least_squares(weighted, x, args=(sigma,), diff_step=1e-5, ftol=1e-6, max_nfev=60).x
    return deviance(predicted(x), data, model.relative)


def trial(name: str, seed: int) -> dict[str, Any]:
    """Both answers are judged by SciPy's simulation of them."""
    model = MODELS[name]
    truth, data = model.draw(np.random.default_rng([seed, *name.encode()]))
    start = time.perf_counter()
    result = iip.discover(model.tables(data), equations=model.text)
    seconds = time.perf_counter() - start
    runs = [
        {**run, **dict(zip(result.states, curves.states[0], strict=True))}
        for run, curves in zip(model.runs, result.curves, strict=True)
    ]
    ours = deviance(model.solve(result.parameters, runs), data, result.noise.kind == "relative")
    behind = ours - from_the_truth(model, truth, data)
    row = {"model": name, "seed": seed, "behind": behind, "as good": behind < AS_GOOD, "seconds": seconds}
    return row | {"confident": result.confident, "starts": result.starts.tried if result.starts else 0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="parts of their names; all by default")
    parser.add_argument("--seed", type=int, default=1000, help="the first seed; those below 1000 are for development")
    parser.add_argument("--seeds", type=int, default=5, metavar="N")
    options = parser.parse_args()
    names = [name for name in MODELS if any(part in name for part in options.models or [""])]
    trial("oral dose", 0)  # compiles
    table = pd.DataFrame(trial(name, options.seed + i) for name in names for i in range(options.seeds))
    summary = {"as good": "mean", "confident": "mean", "starts": "median", "seconds": "median", "behind": "max"}
    print(table.groupby("model", sort=False).agg(summary).to_markdown(floatfmt=".2f"))
    missed = table[~table["as good"]]
    print(f"\n{missed.to_markdown(index=False, floatfmt='.2f')}\n" if len(missed) else "")
    times = table["seconds"]
    print(f"As good in {len(table) - len(missed)} of {len(table)}; {missed['confident'].sum()} misses were confident.")
    print(f"Seconds: median {times.median():.2f}, nine in ten under {times.quantile(0.9):.1f}, most {times.max():.1f}.")


if __name__ == "__main__":
    main()
