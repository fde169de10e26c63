"""Known growth and death, a network for the unknown interaction, and then a sparse equation for that network."""

import numpy as np
import torch
from outcome import conclude
from scipy.integrate import solve_ivp
from torch import Tensor, nn

import torch_iip as iip
from torch_iip.results.path_figures import panel_grid

KNOWN, INTERACTION = np.array([1.0, -0.8]), np.array([-0.5, 0.3])
WINDOW, SIGMA = 8, 0.03


class Hybrid(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.unknown = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 2))

    def forward(self, _: Tensor, u: Tensor) -> Tensor:
        return u.new_tensor(KNOWN) * u + self.unknown(u / 2 - 1)


def main() -> None:
    torch.manual_seed(0)
    t = 0.15 * np.arange(12 * WINDOW)
    truth = solve_ivp(lambda _, u: KNOWN * u + INTERACTION * u.prod(), t[[0, -1]], [4, 1], t_eval=t, rtol=1e-10).y.T
    data = torch.tensor(truth + np.random.default_rng(0).normal(0, SIGMA, truth.shape))

    # Short windows, each with a start of its own, keep an untrained network from losing the data.
    windows, model = data.reshape(-1, WINDOW, 2).transpose(0, 1), Hybrid().double()
    starts = nn.Parameter(windows[0].clone())
    groups: list[dict] = [{"params": model.parameters()}, {"params": [starts], "lr": 0.003}]
    optimiser = torch.optim.Adam(groups, lr=0.05, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps := 2000)
    for _ in range(steps):
        loss = (
            (iip.odeint(model, starts, torch.tensor(t[:WINDOW]), method="hermite-simpson", adaptive=False) - windows)
            .square()
            .mean()
        )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()

    # The network is trustworthy only along the data, so its windows are what is explained. They are smooth but no
    # more accurate than the data, and saying so keeps the network's wiggles from earning terms.
    times = t.reshape(-1, WINDOW)
    with torch.no_grad():
        learnt = iip.odeint(model, starts, torch.tensor(times[0])).transpose(0, 1)
    known = "x' = x + ...; y' = -0.8*y + ..."
    result = iip.discover(list(learnt), list(times), equations=known, basis="poly:2", noise=SIGMA)
    print(*result.equations, sep="\n")

    figure, ((axes,),) = panel_grid(1, 1)
    axes.plot(t, data, ".", color="0.5")
    axes.plot(t, learnt.flatten(0, 1), label=["x, with the network", "y, with the network"])
    axes.plot(t, result.simulate(learnt[0, 0], t), "k:", label=["the equations", None])
    axes.legend(fontsize="small")
    expected = np.zeros((6, 2))
    expected[result.path.term_names.index("x*y")] = INTERACTION
    error = np.linalg.norm(result.model.m.detach().numpy() - expected) / np.linalg.norm(INTERACTION)
    conclude("hybrid_model", figure, "Relative error of the coefficients", float(error), 0.03)


if __name__ == "__main__":
    main()
