"""Time beside the peers, at equal accuracy, in one run, and after a first call that does any compiling."""

import argparse
import itertools
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pysindy as ps
import scipy.integrate
import sindy
import torch
import torchdiffeq
from problems import Problem, lorenz, same_terms, van_der_pol
from scipy.ndimage import gaussian_filter1d
from timing import Work, seconds, timed
from torch import Tensor, nn

import torch_iip as iip
from torch_iip import paper

Row = tuple[str, float, float]  # the work, our seconds, the peer's seconds
ACCURACY, REPEATS = 1e-4, 20
TOLERANCES = [{"rtol": rtol, "atol": rtol / 100} for rtol in (1e-2, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6)]
THEIRS: list[dict[str, Any]] = [{"method": name} for name in ("midpoint", "heun3", "rk4")]
THEIRS += [{"method": name, **tolerance} for name in ("bosh3", "dopri5", "dopri8") for tolerance in TOLERANCES]


def repeated(work: Work) -> Work:
    """So that a short job is timed with warm caches, as in a training loop."""
    return lambda: [work() for _ in range(REPEATS)]


def fastest(odeint: Callable[..., Tensor], settings: list[Any], f: nn.Module, u0: Tensor, t: Tensor) -> Work:
    """A solve and its gradient, at the quickest setting whose error is under ACCURACY."""
    with torch.no_grad():
        exact = torchdiffeq.odeint(f, u0, t, rtol=1e-11, atol=1e-11)
        good = [s for s in settings if (odeint(f, u0, t, **s) - exact).abs().max() < ACCURACY]
    loosest = [next(group) for _, group in itertools.groupby(good, lambda setting: setting.get("method"))]
    works = [partial(lambda s: odeint(f, u0, t, **s).square().sum().backward(), s) for s in loosest]
    return works[np.argmin(seconds(*works))]


class Cosines(nn.Module):
    """The paper's model as a user of torchdiffeq would write it, which is quicker there than BasisDynamics."""

    def __init__(self, m: Tensor) -> None:
        super().__init__()
        self.m, self.frequencies = nn.Parameter(m.clone()), torch.arange(1.0, 7.0).double()

    def forward(self, _: Tensor, u: Tensor) -> Tensor:
        return (u * self.frequencies).cos() @ self.m


def papers_problem() -> Iterator[Row]:
    data, model = paper.experiment(), iip.BasisDynamics(paper.BASIS, dtype=torch.float64)
    model.assign(data.m.numpy().ravel())
    ours = fastest(iip.odeint, TOLERANCES, model, data.u0, data.t)
    theirs = fastest(torchdiffeq.odeint, THEIRS, Cosines(data.m), data.u0, data.t)
    times = seconds(repeated(ours), theirs, repeated(with_diffrax(data)))
    yield "solve and gradient, the paper's problem; torchdiffeq", times[0] / REPEATS, times[1]
    yield "the same; diffrax under jit", times[0] / REPEATS, times[2] / REPEATS

    def trace() -> iip.Path:
        return iip.HomotopyTrainer(iip.BasisDynamics(paper.BASIS), progress=False).fit(data.d, data.t, u0=data.u0)

    steps = sum(point.diagnostics["solver/iterations"] for point in trace().points)
    path, sample = seconds(trace, repeated(theirs))
    yield "one path by the paper's method; as many of those steps by torchdiffeq", path, steps * sample / REPEATS


def with_diffrax(data: paper.Experiment) -> Work:
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    t, m = data.t.numpy(), jax.numpy.array(data.m.numpy())
    term = diffrax.ODETerm(lambda _, u, m: jax.numpy.cos(u * np.arange(1, 7)) @ m)

    def loss(m: Any, rtol: float) -> Any:
        control, saved = diffrax.PIDController(rtol, rtol / 100), diffrax.SaveAt(ts=jax.numpy.array(t))
        options = {"saveat": saved, "stepsize_controller": control, "max_steps": 64}
        u = diffrax.diffeqsolve(term, diffrax.Tsit5(), t[0], t[-1], None, data.u0.numpy(), m, **options).ys
        return jax.numpy.square(u).sum(), u

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    rtols = [setting["rtol"] for setting in TOLERANCES]
    loosest = next(rtol for rtol in rtols if np.abs(gradient(m, rtol)[1] - data.u.numpy()).max() < ACCURACY)
    return lambda: jax.block_until_ready(gradient(m, loosest))


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 2))

    def forward(self, _: Tensor, u: Tensor) -> Tensor:
        return self.layers(u)


def network() -> Iterator[Row]:
    torch.manual_seed(0)
    f, t = Network().double(), torch.linspace(0, 5, 100).double()
    for batch in (1, 64):
        problem = f, torch.randn(batch, 2).double(), t
        works = fastest(iip.odeint, TOLERANCES, *problem), fastest(torchdiffeq.odeint, THEIRS, *problem)
        ours, theirs = seconds(*map(repeated, works), budget=10)
        yield f"solve and gradient, a 2-64-2 network, batch {batch}; torchdiffeq", ours / REPEATS, theirs / REPEATS


def stiff() -> Iterator[Row]:
    mu, u0 = torch.tensor(1000.0).double().requires_grad_(), torch.tensor([2.0, 0.0]).double()
    t, deadline = torch.tensor([0.0, 1614.0]).double(), math.inf

    def f(_: Tensor, u: Tensor) -> Tensor:
        if time.perf_counter() > deadline:
            raise TimeoutError
        return torch.stack([u[1], mu * (1 - u[0] ** 2) * u[1] - u[0]])

    (ours,) = seconds(lambda: iip.odeint(f, u0, t, rtol=1e-5, atol=1e-7)[-1, 0].backward())
    start = time.perf_counter()
    deadline = start + 35 * ours
    try:
        torchdiffeq.odeint(f, u0, t, rtol=1e-5, atol=1e-7)[-1, 0].backward()
        yield "Van der Pol, mu = 1000; torchdiffeq", ours, time.perf_counter() - start
    except TimeoutError:
        yield "Van der Pol, mu = 1000; torchdiffeq, stopped unfinished", ours, time.perf_counter() - start


def discovery() -> Iterator[Row]:
    problem = lorenz(10)
    (data,) = problem.noisy(0.1 * problem.spread, np.random.default_rng(0))

    def sweep() -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            library = sindy.weak_form(problem.t, 2, 0.05)
            features, rates = np.asarray(library.fit_transform(data)), library.convert_u_dot_integral(data)
            for threshold in np.geomspace(0.01, 2, sindy.THRESHOLDS):
                ps.STLSQ(threshold).fit(features, rates)

    ours, theirs = seconds(lambda: iip.discover(data, problem.t, basis="poly:2"), sweep, budget=20)
    yield "discover, Lorenz, 1,000 samples; PySINDy's weak library, once, at 15 thresholds", ours, theirs


def driven() -> Iterator[Row]:
    """A damped Duffing oscillator under a random input that is joined by straight lines."""
    t = 0.05 * np.arange(100_000)
    u = gaussian_filter1d(np.random.default_rng(0).normal(0, 3, len(t)), 3)

    def rate(y: np.ndarray, time: float) -> tuple[float, float]:
        k = min(int(time / 0.05), len(values) - 2)
        force = values[k] + (values[k + 1] - values[k]) * (time / 0.05 - k)
        return y[1], force - 0.5 * y[1] - y[0] - 0.2 * y[0] ** 3

    def lsoda(rtol: float) -> np.ndarray:
        """Through `odeint`, SciPy's quickest way to it, told where the kinks are."""
        return scipy.integrate.odeint(rate, [0, 0], t, rtol=rtol, atol=rtol / 100, tcrit=t, mxstep=10**6)

    values = u.tolist()
    exact = lsoda(1e-13)
    table = pd.DataFrame({"t": t, "u": u, "x": exact[:, 0]})[:100]
    result = iip.discover(table, equations="x' = v; v' = u - 0.5*v - x - 0.2*x**3", interpolation="linear")
    ours = partial(result.simulate, [0, 0], t, inputs={"u": u})
    error = np.abs(ours() - exact).max()
    rtol = next((rtol for rtol in 10.0 ** -np.arange(6, 13) if np.abs(lsoda(rtol) - exact).max() <= error), 1e-12)
    for level, name in ((rtol, "at the same error"), (1e-6, "at a loose tolerance")):
        errors = f"errors {error:.0e} and {np.abs(lsoda(level) - exact).max():.0e}"
        mine, theirs = seconds(ours, partial(lsoda, level), budget=10)
        yield f"simulate, 100,000 driven samples; LSODA {name} ({errors})", mine, theirs


def reading() -> Iterator[Row]:
    """A million rows of five numbers, with a few digits and with all, and beside dates and the names of runs."""
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(10**6, 4)), columns=list("abcd"))
    moments = pd.date_range("2024-01-01", periods=len(table), freq="s")
    forms: dict[str, tuple[pd.DataFrame, str | None]] = {
        "short numbers": (table.assign(t=table.index / 1000), "%.6f"),
        "long numbers": (table.assign(t=table.index / 1000), None),
        "dates and runs": (table.assign(time=moments, run=np.repeat(list("pqrs"), len(table) // 4)), "%.6f"),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (frame, digits) in forms.items():
            frame.to_csv(file := Path(folder, "data.csv"), index=False, float_format=digits)
            ours, theirs = seconds(partial(iip.observe, file), partial(pd.read_csv, file))
            yield f"observe, {file.stat().st_size / 1e6:.0f} MB of {name}; pandas.read_csv", ours, theirs


def scaling() -> Iterator[Row]:
    costs = []
    for samples in (200, 2_000, 20_000, 200_000):
        problem = van_der_pol(np.linspace(0, 20, samples))
        (data,) = problem.noisy(0.1 * problem.spread, np.random.default_rng(0))
        elapsed = timed(partial(iip.discover, data, problem.t, basis="poly:3"))
        tracemalloc.start()  # it slows the fit, so memory has a run of its own
        iip.discover(data, problem.t, basis="poly:3")
        costs.append((samples, elapsed, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    for (few, short, small), (many, long, large) in itertools.pairwise(costs[1:]):
        yield f"discover, {few:,} samples ({small:.0f} MB); itself on {many:,} ({large:.0f} MB)", short, long


def wide() -> Iterator[Row]:
    x, rng = [f"x{i}" for i in range(20)], np.random.default_rng(0)
    rates = {x[i]: f"({x[(i + 1) % 20]} - {x[i - 2]})*{x[i - 1]} - {x[i]} + 8" for i in range(20)}
    settled = Problem.of(rates, [rng.normal(8, 1, 20).tolist()], np.array([0.0, 5.0])).runs[0][-1]
    problem = Problem.of(rates, [settled], 0.01 * np.arange(2000))
    start = time.perf_counter()
    found = iip.discover(problem.noisy(0.05 * problem.spread, rng)[0], problem.t, basis="poly:2").terms
    elapsed, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # SymPy orders a product's factors as text, and the library by index.
    tables = (
        {s: {"*".join(sorted(term.split("*"))): c for term, c in row.items()} for s, row in terms.items()}
        for terms in (found, problem.terms() or {})
    )
    yield f"Lorenz-96, 4,620 candidates: exact terms {same_terms(*tables)}, peak {peak:.1f} GB", elapsed, math.nan


def start_up() -> Iterator[Row]:
    """What the other cases leave out: a new process with its kernels on disk, beside one that has to compile them."""
    prelude = "import torch_iip as iip; from torch_iip import paper; e = paper.experiment()"
    jobs = {
        "solve and gradient": "iip.odeint(iip.BasisDynamics('cos:6'), e.u0, e.t).sum().backward()",
        "a path by the paper's method": "iip.HomotopyTrainer(iip.BasisDynamics('cos:6')).fit(e.d, e.t)",
        "discover": "iip.discover(e.d, e.t, basis='cos:6')",
    }

    def python(*arguments: str, **variables: str) -> Work:
        command = [sys.executable, *arguments]
        return partial(subprocess.run, command, env=os.environ | variables, check=True, capture_output=True)

    for name, code in jobs.items():
        with tempfile.TemporaryDirectory() as cache:
            process = python("-c", f"{prelude}; {code}", NUMBA_CACHE_DIR=cache)
            first = timed(process)
            yield f"a new process, {name}; the first after installing", timed(process), first
    ours, theirs = seconds(python("-m", "torch_iip", "--help"), python("-c", "import torch"))
    yield "torch-iip --help; importing torch", ours, theirs


CASES = {
    case.__name__: case
    for case in (papers_problem, network, stiff, discovery, driven, reading, scaling, wide, start_up)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=[*CASES, "all"])
    cases = parser.parse_args().cases
    rows = [row for name in (CASES if "all" in cases else cases) for row in CASES[name]()]
    table = pd.DataFrame(rows, columns=["work; peer", "seconds", "peer's seconds"])
    print(table.assign(ratio=table["peer's seconds"] / table["seconds"]).to_markdown(index=False, floatfmt=".3g"))


if __name__ == "__main__":
    main()
