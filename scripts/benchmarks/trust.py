"""Whether `confident` means right, and whether intervals and forecast bands hold what they claim to."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from accuracy import Bench, Row, main
from laws import is_true_law
from problems import Problem
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import torch_iip as iip

T = np.linspace(0, 10, 256)
# No library holds any of these, grown or not.
OUTSIDE: list[tuple[dict[str, str], list[list[float]]]] = [
    ({"x": "0.3 - atan(x)"}, [[7], [-4]]),
    ({"x": "2 - sqrt(1 + x**2)"}, [[8], [-1.2]]),
    ({"x": "1 - log(1 + x**2)"}, [[9], [-1]]),
    ({"x": "2*exp(-x**2) - 0.3*x"}, [[-4], [5]]),
    ({"x": "-x/(0.5 + abs(x))"}, [[5], [-3]]),
    ({"x": "x*(1 - x/5)*exp(-2/(1 + x))"}, [[0.5], [9]]),
    ({"x": "0.8 - min(x, 2)"}, [[8], [-2]]),
    ({"x": "1.2 + sin(x**2/4)"}, [[-4], [0]]),
    ({"x": "x*log(3/x)/(1 + x)"}, [[0.02], [9]]),
    ({"x": "-sinh(x)/(2 + cos(x))"}, [[2.5], [-1.5]]),
    ({"x": "y", "y": "-atan(3*x) - 0.1*y"}, [[2, 0], [0, 0.6]]),
    ({"x": "y", "y": "-x/sqrt(0.3 + x**2) - 0.2*y"}, [[3, 0], [0, 1]]),
    ({"x": "y", "y": "-x - 0.8*y*exp(-x**2)"}, [[3, 0], [0, 1]]),
    ({"x": "y", "y": "-x - x*min(x**2, 1) - 0.1*y"}, [[2, 0], [0, 1]]),
    ({"x": "x - x*y/sqrt(1 + x**2)", "y": "0.4*x*y/sqrt(1 + x**2) - 0.3*y"}, [[1, 1.5], [0.5, 2]]),
    ({"x": "-atan(2*(x - y))", "y": "0.5*atan(2*(x - y)) - 0.1*y"}, [[5, 0], [-2, 3]]),
    ({"x": "y + 0.5*sin(x*y)", "y": "-x - 0.1*y"}, [[2.5, 0], [0, 1]]),
    ({"x": "1 - x*y/(1 + x*y)", "y": "x*y/(1 + x*y) - 0.6*y"}, [[0.1, 0.2], [4, 5]]),
    ({"x": "-x**1.5*y**0.6", "y": "0.5*x**1.5*y**0.6 - 0.2*y"}, [[2, 0.01], [1, 1]]),
    ({"x": "y", "y": "-x/(1 + (x + 0.5*y)**2) - 0.1*y"}, [[2, 0], [0, 0.7]]),
]


def verdict_trial(kind: str, problem: Problem, seed: list[int]) -> Row:
    runs = problem.noisy(0.01 * problem.spread, np.random.default_rng(seed))
    result = iip.discover(runs, [problem.t] * len(runs), names=problem.names)
    return {"truth": kind, "right": is_true_law(result.terms, problem), "confident": result.confident}


def confident(bench: Bench) -> pd.DataFrame:
    """No library, 1% noise: ODEBench's systems of one or two states, and 20 laws that no library holds."""
    inside = [problem for problem in bench.systems() if len(problem.names) <= 2]
    cases = [("ODEBench", problem, [seed, i]) for i, problem in enumerate(inside) for seed in bench.seeds(7)]
    cases += [("outside", Problem.of(*law, T), [seed, i]) for i, law in enumerate(OUTSIDE) for seed in bench.seeds(9)]
    table = bench.run(verdict_trial, cases).assign(searches=1)
    table["both"] = table["right"] & table["confident"]
    counts = table.groupby("truth").sum()
    counts.loc["all"] = counts.sum()
    shares = {"confident that are right": "confident", "right that are confident": "right"}
    return counts.assign(**{name: counts["both"] / counts[column] for name, column in shares.items()})


@dataclass(frozen=True)
class Model:
    """A written model, its truth, and the state that is measured if it is only one."""

    text: str
    rate: Callable[..., list[float]]
    truth: dict[str, float]
    start: list[float]
    span: float
    names: list[str]
    seen: tuple[int, ...]


MODELS = {
    "logistic": Model(
        "x' = r*x*(1 - x/K)",
        lambda x, r, K: [r * x * (1 - x / K)],
        {"r": 0.8, "K": 200}, [20], 10, ["x"], (0,),
    ),
    "predator": Model(
        "x' = a*x - b*x*y; y' = c*x*y - d*y",
        lambda x, y, a, b, c, d: [a * x - b * x * y, c * x * y - d * y],
        {"a": 1, "b": 0.01, "c": 0.006, "d": 0.8}, [200, 60], 15, ["x", "y"], (0, 1),
    ),
    "epidemic": Model(
        "S' = -b*S*I; I' = b*S*I - g*I; S(0) = 1000",
        lambda s, i, b, g: [-b * s * i, b * s * i - g * i],
        {"b": 0.001, "g": 0.25}, [1000, 20], 14, ["I"], (1,),
    ),
}  # fmt: skip
NOISES = ("white", "relative", "correlated", "counts", "censored", "disturbed", "12 samples")
_AHEAD = 5


def _sampled(model: Model, noise: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Times and noisy columns: those to fit, and then `_AHEAD` later ones, up to a fifth of the span further on."""
    count = 12 if noise == "12 samples" else 120
    t = np.append(np.linspace(0, model.span, count), model.span * (1 + np.arange(1, _AHEAD + 1) / _AHEAD / 5))

    def solved(u0: Any, times: np.ndarray) -> np.ndarray:
        return solve_ivp(lambda _, u: model.rate(*u, **model.truth), times[[0, -1]], u0, "DOP853", times, rtol=1e-8).y.T

    u = solved(model.start, t)
    sigma = 0.05 * u.std(0)
    for k in range(1, len(t)) if noise == "disturbed" else ():
        kick = sigma * np.isin(range(len(sigma)), model.seen) * np.sqrt((t[k] - t[k - 1]) / t[1]) / 2
        u[k] = solved(u[k - 1], t[k - 1 : k + 1])[1] + kick * rng.standard_normal(len(sigma))
    u, sigma = u[:, model.seen], sigma[[*model.seen]]
    errors = rng.standard_normal((len(t), len(sigma)))
    if noise == "correlated":
        steps = np.rint(t / t[1]).astype(int)
        errors = lfilter([0.6], [1, -0.8], rng.standard_normal((steps[-1] + 51, len(sigma))), axis=0)[50 + steps]
    if noise == "counts":
        return t, rng.poisson(u).astype(float)
    return t, u * np.exp(0.08 * errors) if noise == "relative" else u + sigma * errors


def interval_trial(noise: str, name: str, seed: int) -> Row:
    model = MODELS[name]
    t, values = _sampled(model, noise, np.random.default_rng([seed, NOISES.index(noise)]))
    table = pd.DataFrame(values[:-_AHEAD], columns=model.names)
    if noise == "censored":
        table = table.apply(lambda c: c.astype(object).where(c > (low := round(c.quantile(0.25))), f"<{low}"))
    table.insert(0, "t", t[:-_AHEAD])
    result = iip.discover(table, equations=model.text, noise="counts" if noise == "counts" else None, n_jobs=1)
    held = [result.intervals[name][0] <= value <= result.intervals[name][1] for name, value in model.truth.items()]
    low, high = result.forecast(t[-_AHEAD:], (0.05, 0.95), draws=200)
    inside = (low <= values[-_AHEAD:]) & (values[-_AHEAD:] <= high)
    named = result.noise.pattern == (noise if noise in ("correlated", "disturbed") else "white")
    return {"noise": noise, "model": name, "95% intervals": np.mean(held), "90% bands": inside.mean(), "named": named}


def intervals(bench: Bench) -> pd.DataFrame:
    """Three written models, one with a hidden state, from 120 samples at 5% noise; and from 12."""
    table = bench.run(interval_trial, itertools.product(NOISES, MODELS, bench.seeds(100)))
    hidden = table[(table["noise"] == "12 samples") & (table["model"] == "epidemic")].assign(noise="12, hidden state")
    return pd.concat([table, hidden]).drop(columns="model").groupby("noise", sort=False).mean()


CASES = {case.__name__: case for case in (confident, intervals)}

if __name__ == "__main__":
    main(CASES, __doc__)
