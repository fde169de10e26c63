"""A damped oscillator's equation from films of it: an encoder, a decoder and a BasisDynamics trained end to end."""

import torch
from outcome import conclude, seed
from torch import Tensor, nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset

import torch_iip as iip
from torch_iip.results.path_figures import panel_grid

SIZE, STEP, STIFFNESS, DAMPING = 12, 0.3, 2.0, 0.4


def films(count: int, frames: int = 7) -> Tensor:
    """(count, frames, pixels): a ball that swings along an arc, in noisy pictures."""
    rates = torch.tensor([[0, -STIFFNESS], [1, -DAMPING]])
    starts = (2 * torch.rand(count, 2) - 1) * torch.tensor([0.6, 0.8])
    angle = (starts @ torch.matrix_exp(STEP * torch.arange(frames)[:, None, None] * rates))[..., :1].transpose(0, 1)
    down, across = torch.cartesian_prod(*[torch.linspace(-1, 1, SIZE)] * 2).T
    ball = torch.exp(-((across - angle.sin()) ** 2 + (down + 0.7 - angle.cos()) ** 2) / 0.2)
    return ball + 0.02 * torch.randn_like(ball)


class Watcher(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(SIZE**2, 16), nn.Tanh(), nn.Linear(16, 1))
        self.decoder = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, SIZE**2))
        self.dynamics = iip.BasisDynamics("poly:2", states=["x", "v"])

    def forward(self, film: Tensor) -> tuple[Tensor, Tensor]:
        """The position in each frame, and its forecast from the second frame on."""
        x = self.encoder(film)
        # One picture shows no velocity, so that is taken from its neighbours.
        start = torch.cat([x[:, 1], (x[:, 2] - x[:, 0]) / (2 * STEP)], -1)
        states = iip.odeint(self.dynamics, start, STEP * torch.arange(film.shape[1] - 1), method="rk4")
        return x, states[..., :1].transpose(0, 1)


def loss(model: Watcher, batch: list[Tensor]) -> Tensor:
    (film,) = batch
    x, forecast = model(film)
    # The forecast's error is relative, or the encoder could lower it by shrinking x.
    return mse_loss(model.decoder(x), film) + 0.1 * mse_loss(forecast, x[:, 1:]) / x.var()


def main() -> None:
    torch.manual_seed(seed())
    model = Watcher()
    networks = [*model.encoder.parameters(), *model.decoder.parameters()]
    optimizer = torch.optim.Adam([{"params": networks, "lr": 0.005}, {"params": [model.dynamics.m], "lr": 0.03}])
    trainer = iip.HomotopyTrainer(model, iip.MinibatchDescent(loss, optimizer), log_dir="runs/examples/oscillator")
    path = trainer.fit(DataLoader(TensorDataset(films(640)), batch_size=32, shuffle=True), validation=[(films(200),)])
    result = iip.select(path)
    print(result)

    with torch.no_grad():
        film = films(50, frames=25)
        film = film[film.var(1).sum(1).argmax()]  # the widest swing
        rows = {
            "a new film": film[1:],
            "the forecast from its first three frames": model.decoder(model(film[None])[1][0]),
        }
    figure, panels = panel_grid(2, 1)
    figure.set_size_inches(9, 2.4)
    for (axes,), (title, pictures) in zip(panels, rows.items(), strict=True):
        axes.imshow(torch.cat(list(pictures[::2].reshape(-1, SIZE, SIZE)), 1), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])

    # The scales of x and v are arbitrary. The stiffness and the damping do not depend on them.
    terms, error = result.terms, torch.inf
    if set(terms) == {"v in x'", "x in v'", "v in v'"}:
        error = max(abs(terms["v in x'"] * terms["x in v'"] / STIFFNESS + 1), abs(terms["v in v'"] / DAMPING + 1))
    conclude("latent_oscillator", figure, "Relative error of the stiffness and the damping", error, 0.1)


if __name__ == "__main__":
    main()
