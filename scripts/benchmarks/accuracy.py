"""How often, and how well, `discover` finds the true equation. Prints a Markdown table for each case."""

import argparse
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sindy
from joblib import Parallel, delayed
from problems import Problem, lorenz, odebench, predator_prey, same_terms, van_der_pol
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import torch_iip as iip
from torch_iip import paper

Row = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    options: argparse.Namespace

    def seeds(self, count: int) -> range:
        return range(self.options.seed, self.options.seed + min(count, self.options.at_most))

    def run(self, trial: Callable[..., Row], cases: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
        return pd.DataFrame(Parallel(self.options.jobs)(delayed(trial)(*case) for case in cases))

    def systems(self) -> list[Problem]:
        if self.options.odebench is None:
            raise SystemExit("This case needs --odebench, the path of strogatz_extended.json.")
        return odebench(self.options.odebench)


def fit(problem: Problem, runs: list[np.ndarray]) -> iip.Result:
    return iip.discover(runs, [problem.t] * len(runs), basis=f"poly:{problem.degree}", names=problem.names)


def contest(label: str, problem: Problem, sigma: np.ndarray, seed: list[int], peer: bool) -> Row:
    runs, truth = problem.noisy(sigma, np.random.default_rng(seed)), problem.terms()
    assert truth is not None
    row = {"case": label, "torch_iip": same_terms(fit(problem, runs).terms, truth)}
    return row | {"PySINDy": float(sindy.finds_terms(problem, runs, truth)) if peer else np.nan}


def polynomial(bench: Bench) -> pd.DataFrame:
    """ODEBench's polynomial systems: how many get exactly the true terms."""
    problems = [p for p in bench.systems() if p.terms()]
    cases = [
        (f"{percent}% noise", problem, percent / 100 * problem.spread, [seed, percent, i], bench.options.peer)
        for percent in (1, 5, 10, 20)
        for i, problem in enumerate(problems)
        for seed in bench.seeds(3)
    ]
    return bench.run(contest, cases).groupby("case", sort=False).mean() * len(problems)


def chaos(bench: Bench) -> pd.DataFrame:
    """Lorenz: the share of fits with exactly the true terms."""
    cases = []
    for span, percent in ((10, 30), (10, 40), (4, 20)):
        problem, label = lorenz(span), f"T = {span}, {percent}% noise"
        sigma = percent / 100 * problem.runs[0].std()
        cases += [(label, problem, sigma, [seed, percent], bench.options.peer) for seed in bench.seeds(64)]
    return bench.run(contest, cases).groupby("case", sort=False).mean().dropna(axis=1)


def forecast(problem: Problem, seed: list[int]) -> Row:
    data = problem.noisy(0.01 * problem.runs[0].std(0), np.random.default_rng(seed))[0]
    result, row = iip.discover(data, problem.t, names=problem.names), {}
    for label, u in zip(("that run", "the other start"), problem.runs, strict=True):
        try:
            row[label] = 1 - np.mean((result.simulate(u[0], problem.t) - u) ** 2, 0).sum() / u.var(0).sum() > 0.9
        except iip.NumericalError:
            row[label] = False
    return row


def library(bench: Bench) -> pd.DataFrame:
    """All of ODEBench with no library given: the share with R^2 > 0.9, simulated from the true starts."""
    problems = bench.systems()
    cases = [(problem, [seed, i]) for i, problem in enumerate(problems) for seed in bench.seeds(3)]
    return bench.run(forecast, cases).mean().to_frame("share")


def paper_trial(truth: str, sigma: float, seed: int) -> Row:
    data = paper.experiment(truth, sigma, seed)
    trainer = iip.HomotopyTrainer(iip.BasisDynamics(paper.BASIS), iip.GaussNewton(), progress=False)
    found = iip.select(trainer.fit(data.d, data.t, u0=data.u0)).model.m.detach().numpy()[:, 0]
    m, t, d = data.m.numpy()[:, 0], data.t.numpy(), data.d.numpy()[:, 0]
    present = np.flatnonzero(m)

    def residuals(values: np.ndarray) -> np.ndarray:
        def rate(_: float, u: np.ndarray) -> float:
            return values @ np.cos((present + 1) * u)

        return solve_ivp(rate, t[[0, -1]], [paper.U0], "LSODA", t, rtol=1e-10, atol=1e-10).y[0] - d

    told = least_squares(residuals, m[present], diff_step=1e-5).x
    errors = np.array([np.linalg.norm(found - m), np.linalg.norm(told - m[present])]) / np.linalg.norm(m)
    return {
        "case": f"{truth}, sigma {sigma}",
        "torch_iip": errors[0],
        "least squares told the terms": errors[1],
    }


def papers(bench: Bench) -> pd.DataFrame:
    """The paper's six cases with alpha chosen without the truth: mean relative error of m."""
    cases = [(truth, sigma, seed) for truth in paper.TRUTHS for sigma in paper.SIGMAS for seed in bench.seeds(50)]
    table = bench.run(paper_trial, cases).groupby("case", sort=False).mean()
    return table.assign(ratio=table.iloc[:, 0] / table.iloc[:, 1])


def covered(label: str, problem: Problem, seed: int) -> Row:
    result, truth = (
        fit(problem, problem.noisy(0.1 * problem.spread, np.random.default_rng(seed))),
        problem.terms(),
    )
    assert truth is not None
    hits = [
        term in result.terms[state] and abs(result.terms[state][term] - value) < 1.96 * result.std_errors[state][term]
        for state, terms in truth.items()
        for term, value in terms.items()
    ]
    return {"case": label, "coverage": np.mean(hits)}


def coverage(bench: Bench) -> pd.DataFrame:
    """The share of 95% intervals that hold the true coefficient, at 10% noise. A missed term counts as a failure."""
    t = np.linspace(0, 15, 200)
    problems = {"predator and prey": predator_prey(t), "Van der Pol": van_der_pol(t), "Lorenz": lorenz(5)}
    cases = [(label, problem, seed) for label, problem in problems.items() for seed in bench.seeds(200)]
    return bench.run(covered, cases).groupby("case", sort=False).mean()


def noise_trial(seed: int) -> Row:
    result = iip.discover(np.random.default_rng(seed).standard_normal((200, 2)), np.arange(200.0))
    return {"fits": 1, "with any term": any(result.terms.values()), "confident": result.confident}


def noise(bench: Bench) -> pd.DataFrame:
    """Pure noise, 200 samples of two columns, no library given."""
    return bench.run(noise_trial, ((seed,) for seed in bench.seeds(50))).sum().to_frame("count")


def damaged_trial(seed: int) -> Row:
    rng = np.random.default_rng(seed)
    sparse = predator_prey(np.sort(rng.uniform(0, 20, 80)))
    gappy = np.where(rng.random((80, 2)) < 0.3, np.nan, sparse.noisy(0.03 * sparse.spread, rng)[0])
    chaotic = lorenz(10)
    spiky = chaotic.noisy(0.05 * chaotic.spread, rng)[0]
    spiky += (rng.random(spiky.shape) < 0.02) * rng.normal(0, 3 * chaotic.spread, spiky.shape)
    cases = {
        "predator and prey, 80 random times, 30% missing, 3% noise": (sparse, gappy),
        "Lorenz, 5% noise, 2% gross outliers": (chaotic, spiky),
    }
    return {
        label: same_terms(iip.discover(data, problem.t, basis="poly:2").terms, problem.terms() or {})
        for label, (problem, data) in cases.items()
    }


def damaged(bench: Bench) -> pd.DataFrame:
    """Gaps and outliers: the share of fits with exactly the true terms."""
    return bench.run(damaged_trial, ((seed,) for seed in bench.seeds(30))).mean().to_frame("share")


CASES = {case.__name__: case for case in (polynomial, chaos, library, papers, coverage, noise, damaged)}


def main(cases: Mapping[str, Callable[[Bench], pd.DataFrame]], description: str) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="+", choices=[*cases, "all"])
    parser.add_argument("--odebench", type=Path, help="the path of strogatz_extended.json")
    parser.add_argument("--seed", type=int, default=1000, help="the first seed; those below 1000 are for development")
    parser.add_argument("--at-most", type=int, default=200, metavar="N", help="use no more than N seeds a case")
    parser.add_argument("--peer", action=argparse.BooleanOptionalAction, default=True, help="run PySINDy too")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for name in cases if "all" in options.cases else options.cases:
        print(
            f"{cases[name].__doc__}\n\n{cases[name](Bench(options)).to_markdown(floatfmt='.3g')}\n",
            flush=True,
        )


if __name__ == "__main__":
    main(CASES, __doc__)
