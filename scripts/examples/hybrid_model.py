"""Known growth and death, a network for the unknown interaction, and a formula that takes over from the network.

The loss charges a little for whatever the network does. At the start of the path the formula is empty, and the network
must do it all. As alpha falls, terms become cheaper than the network, until it has nothing left to do.

Reference: Yin et al. (2021), Augmenting physical models with deep networks for complex dynamics forecasting, ICLR.
"""

import torch
from outcome import conclude, seed
from torch import Tensor, nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

import torch_iip as iip
from torch_iip.results.path_figures import panel_grid

KNOWN, INTERACTION = torch.tensor([1.0, -0.8]), torch.tensor([-0.9, 0.6])
TIMES, NOISE, CHARGE = 0.2 * torch.arange(4), 0.02, 0.01


def records(count: int) -> Tensor:
    """(count, times, 2): short and noisy records of prey and predators."""
    starts = 0.3 + 2 * torch.rand(count, 2)
    truth = iip.odeint(lambda _, u: KNOWN * u + INTERACTION * u.prod(-1, keepdim=True), starts, TIMES).transpose(0, 1)
    return truth + NOISE * torch.randn_like(truth)


class Hybrid(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2))
        self.formula = iip.BasisDynamics("poly:2", states=["x", "y"])

    def forward(self, t: Tensor, u: Tensor) -> Tensor:
        return KNOWN * u + self.network(u) + self.formula(t, u)


def loss(model: Hybrid, batch: list[Tensor]) -> Tensor:
    (record,) = batch
    forecast = iip.odeint(model, record[:, 0], TIMES, method="rk4").transpose(0, 1)
    return mse_loss(forecast, record) + CHARGE * model.network(record).square().mean()


def main() -> None:
    torch.manual_seed(seed())
    model, training, validation = Hybrid(), records(640), records(200)
    sizes = []

    class Watch(iip.Callback):
        @torch.no_grad()
        def on_point(self, path: object) -> None:
            parts = model.network(validation), model.formula(0.0, validation)
            sizes.append([part.square().mean().sqrt().item() for part in parts])

    method = iip.MinibatchDescent(loss, torch.optim.Adam(model.parameters(), lr=0.02))
    trainer = iip.HomotopyTrainer(model, method, log_dir="runs/examples/hybrid", callbacks=[Watch()])
    path = trainer.fit(DataLoader(TensorDataset(training), batch_size=32, shuffle=True), validation=[(validation,)])
    result = iip.select(path)
    print(result)

    figure, ((axes,),) = panel_grid(1, 1)
    axes.semilogx(path.alphas, sizes, marker=".", label=["the network", "the formula"])
    axes.set(xlabel="alpha (strong to weak penalty)", ylabel="size of its part of the rates", xinverted=True)
    axes.legend()

    error = torch.inf
    if set(result.terms) == {"x*y in x'", "x*y in y'"}:
        error = (torch.tensor([*result.terms.values()]) / INTERACTION - 1).abs().max().item()
    conclude("hybrid_model", figure, "Relative error of the coefficients", error, 0.03)


if __name__ == "__main__":
    main()
