"""How often `discover` finds the mechanism: laws with no library, networks of reactions, and hidden states."""

import itertools
import time
from collections import Counter

import numpy as np
import pandas as pd
import sindy
from accuracy import Bench, Row, main
from laws import is_true_law
from problems import Problem, lorenz, same_terms
from scipy.integrate import solve_ivp

import torch_iip as iip


def law_trial(label: object, problem: Problem, seed: list[int]) -> Row:
    runs, start = problem.noisy(0.01 * problem.spread, np.random.default_rng(seed)), time.perf_counter()
    result = iip.discover(runs, [problem.t] * len(runs), names=problem.names)
    seconds, right = time.perf_counter() - start, is_true_law(result.terms, problem)
    return {"system": label, "right": right, "confident": result.confident, "seconds": seconds}


def _laws_summary(table: pd.DataFrame, seeds: int) -> pd.DataFrame:
    wrong = table[~table["right"]]
    summary = {
        "true law": table["right"].sum() / seeds,
        "wrong and confident": wrong["confident"].sum() / seeds,
        "median seconds": table["seconds"].median(),
        "longest": table["seconds"].max(),
        "missed": " ".join(map(str, wrong["system"])),
    }
    return pd.DataFrame([summary])


def laws(bench: Bench) -> pd.DataFrame:
    """All of ODEBench, both runs, 1% noise, no library."""
    seeds = bench.seeds(3)
    cases = [(i + 1, problem, [seed, i]) for i, problem in enumerate(bench.systems()) for seed in seeds]
    return _laws_summary(bench.run(law_trial, cases), len(seeds))


def random_network(rng: np.random.Generator) -> tuple[Problem, set[str]]:
    """4 to 6 species in 3 to 8 steps that keep their mass, each with one or two molecules on either side."""
    species, count = "ABCDEF"[: rng.integers(4, 7)], rng.integers(3, 9)
    sides = [Counter(side) for n in (1, 2) for side in itertools.combinations_with_replacement(species, n)]
    while True:
        mass = dict(zip(species, rng.integers(1, 4, len(species)), strict=True))
        possible = [
            (left, right)
            for left, right in itertools.permutations(sides, 2)
            if not left & right and sum(map(mass.get, left.elements())) == sum(map(mass.get, right.elements()))  # type: ignore[arg-type]
            if not left.total() == right.total() == 2 * len(left) == 2 * len(right)  # 2 A -> 2 B is no single step
        ]
        steps = [possible[i] for i in rng.permutation(len(possible))[:count]]
        if len(steps) == count and {name for left, right in steps for name in left + right} == set(species):
            break
    rates = dict.fromkeys(species, "0")
    for (left, right), rate in zip(steps, np.exp(rng.uniform(np.log(0.3), np.log(2), count)), strict=True):
        for name in left + right:
            rates[name] += f" + {(right[name] - left[name]) * rate}*{'*'.join(left.elements())}"
    problem = Problem.of(rates, rng.uniform(0, 2, (2, len(species))).tolist(), 4 * np.linspace(0, 1, 25) ** 2)
    return problem, {f"{_side(left)} -> {_side(right)}" for left, right in steps}


def _side(molecules: Counter[str]) -> str:
    return " + ".join(name if count == 1 else f"{count} {name}" for name, count in molecules.items())


def network_trial(seed: int, peer: bool) -> Row:
    problem, steps = random_network(rng := np.random.default_rng(seed))
    runs, truth, start = problem.noisy(0.01 * problem.spread, rng), problem.terms(), time.perf_counter()
    assert truth is not None
    result = iip.discover(runs, [problem.t] * 2, names=problem.names, basis="reactions:2")
    return {
        "seconds": time.perf_counter() - start,
        "true steps": set(result.reactions) == steps,
        "true steps, or as a rival": steps in [set(result.reactions), *(set(each.reactions) for each in result.rivals)],
        "true terms": same_terms(result.terms, truth),
        "true terms, PySINDy": float(sindy.finds_terms(problem, runs, truth)) if peer else np.nan,
    }


def networks(bench: Bench) -> pd.DataFrame:
    """Random mass-action networks, two runs of 25 samples, 1% noise."""
    return bench.run(network_trial, ((seed, bench.options.peer) for seed in bench.seeds(50))).mean().to_frame("mean")


def robertson_trial(seed: int) -> Row:
    def rates(_: float, u: np.ndarray) -> list[float]:
        slow, fast, back = 0.04 * u[0], 3e7 * u[1] ** 2, 1e4 * u[1] * u[2]
        return [back - slow, slow - fast - back, fast]

    rng, t = np.random.default_rng(seed), np.geomspace(1e-5, 1e5, 50)
    starts = np.column_stack([rng.uniform(0.5, 1.5, 3), np.zeros(3), rng.uniform(0, 0.5, 3)])
    runs = [solve_ivp(rates, (0, t[-1]), u0, "LSODA", t, rtol=1e-10, atol=1e-16).y.T for u0 in starts]
    runs, start = [u * rng.normal(1, 0.01, u.shape) for u in runs], time.perf_counter()
    result = iip.discover(runs, [t] * 3, names=["A", "B", "C"], basis="reactions:2")
    right = set(result.reactions) == {"A -> B", "2 B -> B + C", "B + C -> A + C"}
    return {"true steps": right, "seconds": time.perf_counter() - start}


def robertson(bench: Bench) -> pd.DataFrame:
    """Robertson's stiff kinetics, three runs of 50 samples, 1% relative noise."""
    return bench.run(robertson_trial, ((seed,) for seed in bench.seeds(10))).mean().to_frame("mean")


def latent_trial(name: str, seed: int) -> Row:
    rossler = {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - 5.7)"}
    problem = lorenz(10) if name == "Lorenz" else Problem.of(rossler, [[1, -6, 0.02]], np.arange(0, 50, 0.05))
    (data,), start = problem.noisy(0.01 * problem.spread, np.random.default_rng(seed)), time.perf_counter()
    text = "x' = ...; y' = ...; z' = ..."
    result = iip.discover(data[:, [0, 2]], problem.t, names=["x", "z"], equations=text, basis="poly:2")
    return {
        "system": name,
        "true terms": same_terms(result.terms, problem.terms() or {}),
        "seconds": time.perf_counter() - start,
    }


def latent(bench: Bench) -> pd.DataFrame:
    """y hidden, 1,000 samples at 1% noise, poly:2."""
    cases = [(name, seed) for name in ("Lorenz", "Rossler") for seed in bench.seeds(10)]
    return bench.run(latent_trial, cases).groupby("system").mean()


CASES = {case.__name__: case for case in (laws, networks, robertson, latent)}

if __name__ == "__main__":
    main(CASES, __doc__)
