"""The frequency of an oscillator from a film of it: an encoder, a decoder and a BasisDynamics trained end to end."""

import torch
from outcome import conclude
from torch import Tensor, nn

import torch_iip as iip
from torch_iip.results.path_figures import panel_grid

SIZE, STEP, FREQUENCY, HORIZON = 16, 0.25, 1.7, 5


def film(amplitudes: Tensor, phases: Tensor, frames: int) -> Tensor:
    """(frames, clips, pixels): a ball that swings along an arc, in noisy pictures."""
    angle = (amplitudes * torch.cos(FREQUENCY * STEP * torch.arange(frames)[:, None] + phases))[..., None]
    down, across = torch.cartesian_prod(*[torch.linspace(-1, 1, SIZE)] * 2).T
    ball = torch.exp(-((across - 1.2 * angle.sin()) ** 2 + (down + 0.7 - 1.2 * angle.cos()) ** 2) / 0.15)
    return ball + 0.02 * torch.randn_like(ball)


def network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))


def main() -> None:
    torch.manual_seed(0)
    # One picture shows no velocity, so the encoder sees two.
    encoder, decoder = network(2 * SIZE**2, 2), network(2, 2 * SIZE**2)
    dynamics, t = iip.BasisDynamics("x, y", states=2), STEP * torch.arange(HORIZON)
    groups: list[dict] = [
        {"params": [*encoder.parameters(), *decoder.parameters()]},
        {"params": [dynamics.m], "lr": 0.03},
    ]
    optimiser = torch.optim.Adam(groups, lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps := 800)
    for _ in range(steps):
        frames = film(0.2 + 0.5 * torch.rand(32), 2 * torch.pi * torch.rand(32), HORIZON + 1)
        pairs = torch.cat([frames[:-1], frames[1:]], -1)
        latent = iip.odeint(dynamics, encoder(pairs[0]), t, method="hermite-simpson", adaptive=False)
        loss = (decoder(latent) - pairs).square().mean() + 0.01 * (latent - encoder(pairs)).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()

    with torch.no_grad():
        frames = film(torch.tensor([0.6]), torch.zeros(1), 24)[:, 0]
        latent = iip.odeint(dynamics, encoder(frames[:2].flatten()), STEP * torch.arange(24))
        frequency = float(torch.linalg.eigvals(dynamics.m).imag.max())
        films = {"the film": frames, "forecast from its first two frames": decoder(latent)[:, : SIZE**2]}
    figure, panels = panel_grid(2, 1)
    figure.set_size_inches(9, 2.6)
    for (axes,), (title, pictures) in zip(panels, films.items(), strict=True):
        axes.imshow(torch.cat(list(pictures[::2].reshape(-1, SIZE, SIZE)), 1), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    conclude("latent_oscillator", figure, "Relative error of the frequency", abs(frequency / FREQUENCY - 1), 0.03)


if __name__ == "__main__":
    main()
