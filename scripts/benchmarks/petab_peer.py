"""PEtab problems beside pyPESTO, AMICI and Fides, each on one core.

    pip install amici fides petab pypesto swig    # AMICI needs a C++ compiler, and builds for some minutes
    OMP_NUM_THREADS=1 python scripts/benchmarks/petab_peer.py FOLDER [NAME ...]

Neither side sees the nominal values. Both are timed until they come within 1.92 of the best known value, which
neither could know. AMICI's compiling is reported apart.
"""

import argparse
import logging
import math
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import fides
import numpy as np
import pandas as pd
import pypesto.optimize
import pypesto.petab
import torch
from amici.sim.sundials import SensitivityMethod
from petab_problems import BEST, CLOSE, copied

import torch_iip as iip
from torch_iip.dynamics.module import Dynamics
from torch_iip.homotopy.loop import Callback
from torch_iip.objectives.noise_levels import NoiseLevels
from torch_iip.objectives.noise_models import maximum_likelihood
from torch_iip.objectives.samples import Samples
from torch_iip.objectives.single_shooting import SingleShooting
from torch_iip.sbml.petab import PetabProblem, read_problem

PROBLEMS = ("Boehm", "Brannmark", "Bruno", "Elowitz", "Zhao")
# The relative error that is allowed in the value and in the gradient.
ERROR = 1e-4
TOLERANCES = 10.0 ** np.arange(-3, -10, -0.5)

# From the logarithms of the constants to the value, its gradient in those, and the seconds that it took.
Evaluation = Callable[[np.ndarray], tuple[float, np.ndarray, float]]


def ours(problem: PetabProblem) -> Iterable[Evaluation]:
    shooting = SingleShooting(Samples(problem.system, problem.observations, "held"))
    objective = maximum_likelihood(
        shooting, NoiseLevels(np.ones(len(problem.system.outputs)), shooting.size, shooting.size)
    )

    def evaluate(x: np.ndarray, rtol: float) -> tuple[float, np.ndarray, float]:
        start = time.perf_counter()
        try:
            misfit = objective.evaluate(np.exp(x), np.exp(x), rtol)
        except iip.NumericalError:
            return math.inf, x, math.inf
        return misfit.deviance / 2, misfit.residuals @ misfit.jacobian, time.perf_counter() - start

    return (partial(evaluate, rtol=rtol) for rtol in TOLERANCES)


def theirs(
    peer: Any, rtol: float, atol: float, method: Any, core: bool, x: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """With `core`, the time is only what AMICI's C++ reports, without the Python around it."""
    solver = peer.objective.amici_solver
    solver.set_relative_tolerance(rtol)
    solver.set_absolute_tolerance(atol)
    solver.set_sensitivity_method(method)
    start = time.perf_counter()
    answer = peer.objective(x / math.log(10), sensi_orders=(0, 1), return_dict=True)
    seconds = sum(run.cpu_time_total for run in answer["rdatas"]) / 1e3 if core else time.perf_counter() - start
    return answer["fval"], answer["grad"] / math.log(10), seconds


def quickest(settings: Iterable[Evaluation], points: np.ndarray, exact: list[Any]) -> float:
    """The seconds for one evaluation, under the best setting that is accurate at all of the points."""
    times = [math.inf]
    for evaluate in settings:
        found = [evaluate(x) for x in points]
        errors = [
            (abs(value / true - 1), np.linalg.norm(slope - true_slope) / np.linalg.norm(true_slope))
            for (value, slope, _), (true, true_slope, _) in zip(found, exact, strict=True)
        ]
        if np.max(errors) < ERROR:
            times.append(float(np.mean([min(evaluate(x)[2] for _ in range(3)) for x in points])))
    return min(times)


class Arrival(Callback):
    def __init__(self, goal: float) -> None:
        self.goal = goal

    def on_stage(self, path: Any) -> None:
        if path.stages[-1].score / 2 < self.goal:
            raise TimeoutError


def our_arrival(index: Path, goal: float) -> float:
    """From the files to the end of the first round of starts that reaches the goal."""
    start, problem = time.perf_counter(), read_problem(index)
    model = Dynamics(problem.system, torch.float64)
    try:
        iip.HomotopyTrainer(model, iip.GaussNewton(), progress=False, callbacks=[Arrival(goal)], n_jobs=1).fit(
            problem.observations
        )
    except TimeoutError:
        return time.perf_counter() - start
    return math.inf


def their_arrivals(peer: Any, goal: float, seconds: float) -> tuple[int, float]:
    """How many starts reach the goal, and in what time. Fides takes its curvature from the Fisher information."""
    np.random.seed(0)  # noqa: NPY002 (pyPESTO draws from the global generator)
    optimizer = pypesto.optimize.FidesOptimizer(None, {fides.Options.MAXTIME: seconds / 4}, verbose=logging.ERROR)
    start, arrivals = time.perf_counter(), 0
    while time.perf_counter() - start < seconds:
        arrivals += (
            pypesto.optimize.minimize(peer, optimizer, n_starts=1, progress_bar=False).optimize_result.fval[0] < goal
        )
    return arrivals, time.perf_counter() - start


def compare(folder: Path, name: str, scratch: Path, seconds: float) -> dict[str, object]:
    index, start = copied(folder, name, scratch / "problem", estimate=True), time.perf_counter()
    peer = pypesto.petab.PetabImporter.from_yaml(str(index), str(scratch / "build")).create_problem()
    compiling, problem, solver = time.perf_counter() - start, read_problem(index), peer.objective.amici_solver
    defaults = solver.get_relative_tolerance(), solver.get_absolute_tolerance()
    rows = read_problem(next(folder.glob(f"{name}_*/*.yaml"))).system.constants
    bounds = np.log([[c.lower, c.upper] for c in rows]).T
    points = np.clip(
        np.log([c.start or 1 for c in rows]) + np.random.default_rng(0).normal(0, 0.02, (5, len(rows))), *bounds
    )
    exact = [theirs(peer, 1e-11, 1e-14, SensitivityMethod.forward, False, x) for x in points]
    settings = [
        (rtol, atol, method)
        for method in (SensitivityMethod.forward, SensitivityMethod.adjoint)
        for rtol in TOLERANCES
        for atol in (rtol * 1e-2, rtol * 1e-6)
    ]
    own = quickest(ours(problem), points, exact)
    whole, core = (
        quickest((partial(theirs, peer, *setting, core) for setting in settings), points, exact)
        for core in (False, True)
    )
    theirs(peer, *defaults, SensitivityMethod.forward, False, points[0])
    arrivals, spent = their_arrivals(peer, BEST[name] + CLOSE, seconds)
    soon = our_arrival(index, BEST[name] + CLOSE)
    return {
        "problem": name,
        "gradient, ms": 1e3 * own,
        "x pyPESTO": whole / own,
        "x AMICI's core": core / own,
        "optimum, s": soon,
        "peer's arrivals": f"{arrivals} in {spent:.0f} s",
        "x peer": spent / max(arrivals, 1) / soon,
        "peer's compiling, s": compiling,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=PROBLEMS)
    parser.add_argument("--seconds", type=float, default=120.0, help="for the peer's starts on each problem")
    options, rows = parser.parse_args(), []
    logging.disable(logging.CRITICAL)
    for name in options.names:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(compare(options.folder, name, Path(scratch), options.seconds))
        print(pd.DataFrame(rows[-1:]).round(2).to_string(index=False, header=len(rows) == 1), flush=True)


if __name__ == "__main__":
    main()
