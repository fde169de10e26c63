"""The layer beside torchdiffeq: a solve and its gradient, at the same call and at the same error.

python scripts/benchmarks/layer.py [NAME ...]
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
import torchdiffeq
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
    theirs, ours, at_equal_error = seconds(*(partial(step, *work) for work in works), budget=10)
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
