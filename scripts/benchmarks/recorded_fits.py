"""Forty-odd varied fits, recorded at one commit and compared at another, to show that a refactoring changes nothing.

    python scripts/benchmarks/recorded_fits.py record before.json     # at the old commit
    python scripts/benchmarks/recorded_fits.py compare before.json    # at the new one

It uses only public names, so it runs against any release from 0.2.0 on. `--only` takes a part of a case's name.
"""

import argparse
import json
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import torch_iip as iip
from torch_iip import paper

# Estimates are converged to far less than their errors, so rounding may move them by about this share.
ROUNDING = 1e-4
Case = Callable[[], iip.Result]


def table(
    rate: Callable[..., Sequence[float]], start: dict[str, float], end: float, rows: int, noise: float = 0.02
) -> pd.DataFrame:
    """A solution with normal noise, whose deviation is the share `noise` of each column's."""
    t = np.linspace(0, end, rows)
    u = solve_ivp(lambda t, u: rate(t, *u), (0, end), [*start.values()], "LSODA", t, rtol=1e-10, atol=1e-12).y
    u = u + noise * u.std(1, keepdims=True) * np.random.default_rng(rows).standard_normal(u.shape)
    return pd.DataFrame({"t": t} | dict(zip(start, u, strict=True)))


def cases() -> Iterator[tuple[str, Case]]:
    rng = np.random.default_rng(0)
    decay = table(lambda t, x: [-0.4 * x], {"x": 5}, 10, 50)
    growth = table(lambda t, x: [0.6 * x * (1 - x / 50)], {"x": 1}, 16, 30)
    prey = table(lambda t, x, y: [x - 0.5 * x * y, 0.3 * x * y - 0.8 * y], {"x": 4, "y": 1}, 15, 120)
    spring = table(lambda t, x, v: [v, -4 * x - 0.3 * v], {"x": 1, "v": 0}, 12, 150)
    swing = table(lambda t, x, v: [v, -9 * math.sin(x) - 0.2 * v], {"x": 2.5, "v": 0}, 8, 200)
    chain = table(lambda t, a, b, c: [-a, a - 0.4 * b, 0.4 * b], {"A": 1, "B": 0, "C": 0}, 8, 40)
    monod = table(lambda t, c: [-2 * c / (3 + c)], {"c": 10}, 12, 40, 0.01)
    sir = table(lambda t, s, i: [-0.002 * s * i, 0.002 * s * i - 0.45 * i], {"S": 762, "I": 1}, 14, 15)
    oral = table(lambda t, g, c: [-1.2 * g, 1.2 * g - 0.2 * c], {"g": 10, "c": 0}, 20, 21)[["t", "c"]]
    lorenz = table(
        lambda t, x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], {"x": -8, "y": 8, "z": 27}, 15, 750
    )
    driven = table(lambda t, x: [2 * math.sin(t) - 0.5 * x], {"x": 0}, 25, 125).assign(u=lambda d: np.sin(d.t))
    long = table(lambda t, x, v: [v, -4 * x - 0.05 * v], {"x": 1, "v": 0}, 60, 3000)
    t, exact = decay.t, 5 * np.exp(-0.4 * decay.t)
    relative = decay.assign(x=exact * np.exp(0.05 * rng.standard_normal(50)))
    counts = decay.assign(x=rng.poisson(40 * exact))
    dispersed = decay.assign(x=rng.poisson(40 * exact * rng.gamma(8, 1 / 8, 50)))
    censored = decay.assign(x=[f"{x:.4f}" if x > 0.4 else "<0.4" for x in decay.x])
    spiked = prey.assign(x=prey.x + 8.0 * np.isin(prey.index, [20, 71]))
    gaps = prey.assign(y=prey.y.where(prey.index % 3 > 0))
    smoothed = spring.assign(x=spring.x + 0.2 * np.convolve(rng.standard_normal(159), np.ones(10) / 10, "valid"))
    runs = [decay, decay.assign(x=3 * np.exp(-0.8 * t) + 0.03 * rng.standard_normal(50))]
    dosed = decay.assign(x=exact + (t > 5) * 3 * np.exp(-0.4 * (t - 5)) + 0.03 * rng.standard_normal(50))
    induced = decay.assign(x=6 - 0.8 * exact + 0.05 * rng.standard_normal(50), u=1.0)
    walk = decay.assign(x=np.cumsum(rng.standard_normal(50)))
    first_order, oscillator = "x' = -k*x", "x' = v; v' = -k*x - c*v"
    lotka_volterra = "x' = a*x - b*x*y; y' = d*x*y - c*y"
    calls: dict[str, tuple[Any, dict[str, Any]]] = {
        "given: decay": (decay, {"equations": first_order}),
        "given: known noise": (decay, {"equations": first_order, "noise": 0.03}),
        "given: relative noise": (relative, {"equations": first_order}),
        "given: stated noise": (relative, {"equations": f"{first_order}; sd(x) = a + b*x"}),
        "given: counts": (counts, {"equations": first_order, "noise": "counts"}),
        "given: overdispersed": (dispersed, {"equations": first_order, "noise": "counts"}),
        "given: censored": (censored, {"equations": first_order}),
        "given: at a bound": (decay, {"equations": f"{first_order}; 0 < k < 0.3"}),
        "given: redundant": (decay, {"equations": "x' = -a*b*x"}),
        "given: negative": (decay, {"equations": "x' = k*x"}),
        "given: per run": (runs, {"equations": f"{first_order}; k per run"}),
        "given: jump": (dosed, {"equations": f"{first_order}; x += d at 5"}),
        "given: steady start": (induced, {"equations": "x' = a + b*u - k*x; steady state with u = 0"}),
        "given: Monod": (monod, {"equations": "c' = -v*c/(k + c)"}),
        "given: absorption": (oral, {"equations": "g' = -ka*g; c' = ka*g - ke*c"}),
        "given: hidden S": (sir[["t", "I"]], {"equations": "S' = -b*S*I; I' = b*S*I - g*I; S(0) = 762"}),
        "given: predator and prey": (prey, {"equations": lotka_volterra}),
        "given: outliers": (spiked, {"equations": lotka_volterra}),
        "given: hidden velocity": (spring[["t", "x"]], {"equations": oscillator}),
        "given: correlated": (smoothed[["t", "x"]], {"equations": oscillator}),
        "given: long": (long, {"equations": oscillator}),
        "given: reactions": (chain, {"equations": "A -> B; B -> C", "noise": "common"}),
        "given: input": (driven, {"equations": "x' = b*u - k*x"}),
        "given: chaos": (lorenz, {"equations": "x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z"}),
        "search: decay": (decay, {}),
        "search: relative noise": (relative, {}),
        "search: logistic": (growth, {}),
        "search: Monod": (monod, {}),
        "search: epidemic": (sir, {}),
        "search: pendulum": (swing, {}),
        "search: second order": (spring[["t", "x"]], {}),
        "search: conserved": (chain, {}),
        "search: random walk": (walk, {}),
        "search: predator and prey": (prey, {"basis": "poly:2"}),
        "search: outliers": (spiked, {"basis": "poly:2"}),
        "search: gaps": (gaps, {"basis": "poly:2"}),
        "search: chaos": (lorenz, {"basis": "poly:2"}),
        "search: input": (driven, {"equations": "x' = ..."}),
        "search: known part": (swing, {"equations": "x' = v; v' = -g*sin(x) + ...", "basis": "poly:2"}),
        "search: counts": (counts, {"basis": "poly:2", "noise": "counts"}),
        "search: censored": (censored, {"basis": "poly:2"}),
        "search: jump": (dosed, {"equations": "x' = ...; x += 3 at 5", "basis": "poly:2"}),
    }
    for name, (data, options) in calls.items():
        yield name, lambda data=data, options=options: iip.discover(data, **options)  # type: ignore[misc]
    yield "field: heat", heat
    yield "the paper's path", papers_path


def heat() -> iip.Result:
    t, x = np.linspace(0, 2, 60), np.linspace(0, 2 * np.pi, 64, endpoint=False)
    u = sum(np.exp(-0.2 * k**2 * t[:, None]) * np.sin(k * x + k) for k in (1, 2, 3))
    return iip.discover_pde(u + 0.01 * np.random.default_rng(0).standard_normal((60, 64)), t, x)


def papers_path() -> iip.Result:
    trial = paper.experiment()
    return iip.select(iip.HomotopyTrainer(iip.BasisDynamics(paper.BASIS), progress=False).fit(trial.d, trial.t))


def outputs(result: iip.Result) -> dict[str, Any]:
    """Its numbers. Of the texts only the count is kept, since they may be reworded."""
    values = result.to_dict()
    keys = "terms parameters std_errors intervals noise r2 weight confident neg_log_likelihood starts outliers"
    kept = {key: values[key] for key in keys.split()}
    kept["warnings"] = len(result.warnings)
    kept["rivals"] = [rival.weight for rival in result.rivals]
    kept["path"] = [point.diagnostics["loss/total"] for point in result.path.points]
    kept["band"] = float(np.nan_to_num(result.curves[0].output_errors).sum())
    if not (result.path.system.space or result.path.system.inputs):
        end = result.curves[-1].t[-1]
        kept["forecast"] = np.nan_to_num(result.forecast([1.05 * end], (0.1, 0.9), draws=40)).tolist()
    return kept


def differences(old: Any, new: Any, place: str = "") -> Iterator[tuple[float, str]]:
    """The relative size of each, and where it is."""
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for key in old:
            yield from differences(old[key], new[key], f"{place}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{place}/{index}")
    elif old != new:
        are_numbers = isinstance(old, float) and isinstance(new, float)
        size = abs(old - new) / max(abs(old), abs(new)) if are_numbers else math.inf
        yield size, f"{place}: {old} -> {new}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    recorded = json.loads(options.file.read_text()) if options.action == "compare" else {}
    changed = 0
    for name, case in cases():
        if options.only not in name:
            continue
        start = time.process_time()
        found = json.loads(json.dumps(outputs(case())))
        verdict = "recorded"
        if options.action == "compare":
            size, place = max(differences(recorded[name], found), default=(0.0, ""))
            verdict = f"differs by {size:.1g} at {place}" if size else "identical"
            changed += size > ROUNDING
        recorded[name] = found
        print(f"{name:28}{time.process_time() - start:6.1f} s  {verdict}", flush=True)
    if options.action == "record":
        options.file.write_text(json.dumps(recorded))
    sys.exit(f"{changed} fits differ by more than rounding." if changed else 0)


if __name__ == "__main__":
    main()
