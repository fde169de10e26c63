"""The layer beside torchdiffeq: a solve and its gradient, at the same call and at the same error.

python scripts/benchmarks/layer.py [NAME ...]

`wrapped` sets a discovered model beside its terms written by hand. `jobs` times the other uses of the layer, for
comparing two versions of the package: run it with each on the PYTHONPATH.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import torchdiffeq
from scipy.integrate import solve_ivp
from timing import seconds
from torch import Tensor, nn

import torch_iip as iip


class Case(NamedTuple):
    """`solve(odeint, **tolerances)` gives the solution, and `call` the tolerances that its users would pass."""

    solve: Callable[..., Tensor]
    call: dict[str, float]


def latent() -> Case:
    net = nn.Sequential(nn.Linear(4, 20), nn.ELU(), nn.Linear(20, 20), nn.ELU(), nn.Linear(20, 4))
    z, t = torch.randn(1000, 4, requires_grad=True), torch.linspace(0, 3.6, 100)
    return Case(lambda odeint, **options: odeint(lambda _, z: net(z), z, t, **options), {})


def convolution() -> Case:
    blocks = [(nn.GroupNorm(32, 64), nn.ReLU(), nn.Conv2d(64, 64, 3, padding=1)) for _ in range(2)]
    net, x = nn.Sequential(*blocks[0], *blocks[1], nn.GroupNorm(32, 64)), torch.randn(128, 64, 6, 6, requires_grad=True)
    call = {"rtol": 1e-3, "atol": 1e-3}
    return Case(lambda odeint, **options: odeint(lambda _, x: net(x), x, torch.tensor([0.0, 1]), **options), call)


def flow() -> Case:
    """A continuous normalising flow in the plane, with the exact trace."""
    net = nn.Sequential(nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 2))
    start, t = (torch.randn(512, 2), torch.zeros(512, 1)), torch.tensor([10.0, 0.0])

    def rate(t: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            z = state[0].requires_grad_()
            speed = net(torch.cat([z, t.expand(len(z), 1) / 10], 1))
            rows = [torch.autograd.grad(speed[:, i].sum(), z, create_graph=True)[0][:, i] for i in range(2)]
        return speed, -(rows[0] + rows[1])[:, None]

    call = {"rtol": 1e-5, "atol": 1e-5}
    return Case(lambda odeint, **options: torch.cat(odeint(rate, start, t, **options), -1), call)


def controlled() -> Case:
    import torchcde

    t = torch.linspace(0, 4 * math.pi, 100)
    angles = t + 6 * torch.rand(32, 1)
    path = torch.stack([t.expand(32, -1), angles.cos() / (1 + t / 2), angles.sin() / (1 + t / 2)], -1)
    spline, z = torchcde.CubicSpline(torchcde.natural_cubic_coeffs(path)), torch.randn(32, 8)
    net = nn.Sequential(nn.Linear(8, 128), nn.ReLU(), nn.Linear(128, 24), nn.Tanh(), nn.Unflatten(-1, (8, 3)))

    def solve(odeint: Callable[..., Tensor], **options: Any) -> Tensor:
        """torchcde looks the solver up in the module torchdiffeq."""
        torchcde.solver.torchdiffeq = argparse.Namespace(odeint=odeint)
        return torchcde.cdeint(spline, lambda _, z: net(z), z, spline.interval, adjoint=False, **options)

    return Case(solve, {"rtol": 1e-4, "atol": 1e-6})


class Hybrid(nn.Module):
    """Lotka and Volterra's equations with a network for what they lack."""

    def __init__(self, width: int = 32, activation: type[nn.Module] = nn.Tanh) -> None:
        super().__init__()
        self.rates = nn.Parameter(torch.tensor([1.0, 0.5, 0.3, 0.8]))
        self.net = nn.Sequential(nn.Linear(2, width), activation(), nn.Linear(width, 2))

    def physics(self, _: Tensor, u: Tensor) -> Tensor:
        (x, y), (a, b, c, d) = u.unbind(-1), self.rates.unbind()
        return torch.stack([a * x - b * x * y, c * x * y - d * y], -1)

    def forward(self, t: Tensor, u: Tensor) -> Tensor:
        return self.physics(t, u) + 0.1 * self.net(u)


def hybrid(batch: int, end: float, dtype: torch.dtype) -> Case:
    model, u0 = Hybrid().to(dtype), 1 + torch.rand(batch, 2, dtype=dtype)
    t = torch.linspace(0, end, 30, dtype=dtype)
    return Case(lambda odeint, **options: odeint(model, u0, t, **options), {})


def wrapped() -> dict[str, float]:
    """A training step of a network plus a model that a search with no basis has found."""
    t, by_hand = np.linspace(0, 10, 101), Hybrid().double()
    with torch.no_grad():
        exact = solve_ivp(lambda _, u: by_hand.physics(_, torch.tensor(u)), (0, 10), [4, 1], t_eval=t, rtol=1e-9).y.T
    found = iip.discover(np.random.default_rng(0).normal(exact, 0.01), t).model
    u0, times = torch.tensor(exact[:1]), torch.tensor(t)

    def step(physics: Callable[..., Tensor], odeint: Callable[..., Tensor]) -> None:
        odeint(lambda t, u: physics(t, u) + 0.1 * by_hand.net(u), u0, times).square().mean().backward()

    solvers = (iip.odeint, partial(iip.odeint, method="radau9"), torchdiffeq.odeint)
    times_taken = seconds(*(partial(step, f, odeint) for odeint in solvers for f in (found, by_hand.physics)), budget=6)
    ratios = np.divide(times_taken[::2], times_taken[1::2]).tolist()
    names = ("time / by hand", "with radau9", "with torchdiffeq")
    return {"terms": int(found.m.count_nonzero()), "of": found.m.numel(), **dict(zip(names, ratios, strict=True))}


def jobs() -> dict[str, float]:
    """The milliseconds of processor time for each, with its backward pass."""
    smooth, kinked = Hybrid().double(), Hybrid(activation=nn.ReLU).double()
    u0, t = 1 + torch.rand(8, 2).double(), torch.linspace(0, 3, 20).double()
    moving, basis = t.clone().requires_grad_(), iip.BasisDynamics("poly:2", 2, dtype=torch.float64)
    basis.assign(-0.1 * np.eye(6, 2, -1).ravel())
    hours = np.linspace(0, 24, 25)
    doses = "x += 3 after lag at 0, 6, 12, 18"
    data = iip.simulate(f"x' = -0.3*x; {doses.replace('lag', '0.4')}; x(0) = 1", hours)["x"]
    dosed = iip.discover(data, hours, equations=f"x' = -k*x; {doses}; lag ~ 0.5", noise=0.01).model
    dosing = partial(iip.odeint, dosed, u0[0, :1], torch.tensor(hours))
    threshold: dict[str, Any] = {"event_fn": lambda _, u: u[..., 0] - 3}

    def curvature() -> Tensor:
        return torch.autograd.grad(iip.odeint(smooth, u0, t).sum(), smooth.rates, create_graph=True)[0]

    works: dict[str, Callable[[], Tensor]] = {
        "one short step": lambda: iip.odeint(smooth, u0, t[:2] / 10),
        "a ReLU network": lambda: iip.odeint(kinked, u0, t),
        "moving times": lambda: iip.odeint(smooth, u0, moving),
        "second derivatives": curvature,
        "radau9": lambda: iip.odeint(smooth, u0, t, method="radau9"),
        "fixed steps": lambda: iip.odeint(smooth, u0, t, method="hermite-simpson", adaptive=False),
        "dopri5": lambda: iip.odeint(smooth, u0, t, method="dopri5"),
        "odeint_adjoint": lambda: iip.odeint_adjoint(smooth, u0, t),
        "an event": lambda: iip.odeint_event(smooth, u0[0], t[0], **threshold)[0],
        "batched events": lambda: iip.odeint_event(smooth, u0, t[0], **threshold, batched=True)[0],
        "compiled": lambda: iip.odeint(basis, u0, t),
        "compiled doses": dosing,
        "doses by radau9": partial(dosing, method="radau9"),
        "doses by dopri5": partial(dosing, method="dopri5"),
    }

    def milliseconds(work: Callable[[], Tensor]) -> float:
        start = time.process_time()
        work().sum().backward()
        return 1e3 * (time.process_time() - start)

    return {name: min(milliseconds(work) for _ in range(5)) for name, work in works.items()}


def saved_bytes(work: Callable[[], Tensor]) -> int:
    """Those of the distinct tensors that the graph holds for the backward pass."""
    output = work()
    storages: dict[int, int] = {}
    pending, nodes = [output.grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in nodes:
            nodes.add(node)
            saved = [getattr(node, name) for name in dir(node) if name.startswith("_saved_")]
            saved += getattr(node, "saved_tensors", ())
            storages |= {
                x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in saved if torch.is_tensor(x)
            }
            pending += [parent for parent, _ in node.next_functions]
    return sum(storages.values())


def compared(case: Case) -> dict[str, float]:
    """Our tolerances for the same error are the loosest, in steps of two, whose error is no larger than the peer's."""

    def error(odeint: Callable[..., Tensor], call: dict[str, float]) -> float:
        return float((case.solve(odeint, **call).detach() - exact).square().mean().sqrt())

    def step(odeint: Callable[..., Tensor], call: dict[str, float]) -> None:
        case.solve(odeint, **call).square().mean().backward()

    given = case.call or {"rtol": 1e-7, "atol": 1e-9}
    with torch.no_grad():
        exact = case.solve(torchdiffeq.odeint, rtol=max(given["rtol"] / 300, 1e-8), atol=given["atol"] / 300)
    goal, calls = (
        error(torchdiffeq.odeint, case.call),
        [{k: v * 2.0**n for k, v in given.items()} for n in range(7, -6, -1)],
    )
    equal = next((call for call in calls if error(iip.odeint, call) <= goal), calls[-1])
    works = [(torchdiffeq.odeint, case.call), (iip.odeint, case.call), (iip.odeint, equal)]
    theirs, ours, at_equal_error = seconds(*(partial(step, *work) for work in works), budget=5)
    memory = [saved_bytes(partial(case.solve, odeint, **call)) for odeint, call in works[:2]]
    return {
        "peer's seconds": theirs,
        "times as fast, same call": theirs / ours,
        "error / peer's": error(iip.odeint, case.call) / goal,
        "times as fast, same error": theirs / at_equal_error,
        "memory / peer's": memory[1] / memory[0],
    }


def reaction_diffusion(shape: tuple[int, ...], patience: float = 12.0) -> dict[str, float]:
    """Fisher's equation on a periodic unit grid. The peer is stopped at `patience` times our time."""
    constants = torch.tensor([1.0 if len(shape) > 1 else 0.01, 5.0], dtype=torch.float64, requires_grad=True)
    axes = torch.meshgrid(*(torch.arange(n).double() / n for n in shape), indexing="ij")
    u0, t = (-50 * (torch.stack(axes) - 0.5).square().sum(0)).exp(), torch.linspace(0, 1, 5).double()
    deadline, reached = math.inf, 0.0

    def rate(t: Tensor, u: Tensor) -> Tensor:
        nonlocal reached
        if time.perf_counter() > deadline:
            reached = float(t)
            raise TimeoutError
        second = sum(n**2 * (u.roll(1, axis) + u.roll(-1, axis) - 2 * u) for axis, n in enumerate(shape))
        return constants[0] * second + constants[1] * u * (1 - u)

    (ours,) = seconds(lambda: iip.odeint(rate, u0, t, rtol=1e-5, atol=1e-7).sum().backward())
    start = time.perf_counter()
    deadline = start + patience * ours
    try:  # Its graph would not fit in memory, so it is spared the gradient.
        with torch.no_grad():
            torchdiffeq.odeint(rate, u0, t, rtol=1e-5, atol=1e-7)
            reached = 1.0
    except TimeoutError:
        pass
    return {"seconds": ours, "peer's solve alone / ours": (time.perf_counter() - start) / ours, "peer reached": reached}


CASES: dict[str, Callable[[], dict[str, float]]] = {
    **{case.__name__: partial(lambda make: compared(make()), case) for case in (latent, convolution, flow, controlled)},
    "hybrid": lambda: compared(hybrid(1, 10.0, torch.float64)),
    "hybrid_float32": lambda: compared(hybrid(1, 10.0, torch.float32)),
    "hybrid_batch": lambda: compared(hybrid(16, 3.0, torch.float64)),
    "hybrid_batch_float32": lambda: compared(hybrid(16, 3.0, torch.float32)),
    "wrapped": wrapped,
    "jobs": jobs,
    "line": partial(reaction_diffusion, (10_000,)),
    "square": partial(reaction_diffusion, (100, 100)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=CASES)
    for name in parser.parse_args().names:
        torch.manual_seed(0)
        print(pd.DataFrame([CASES[name]()], [name]).to_markdown(floatfmt=".3g"), "\n", flush=True)


if __name__ == "__main__":
    main()
