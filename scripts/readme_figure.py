"""Draw the picture in the README: the Lorenz equations from samples with 30% noise."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import torch_iip as iip


def lorenz(_: float, u: np.ndarray) -> list[float]:
    x, y, z = u
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def main() -> None:
    t = np.arange(0, 10, 0.01)
    u = solve_ivp(lorenz, t[[0, -1]], [-8, 8, 27], t_eval=t, rtol=1e-10, atol=1e-10).y.T
    data = u + 0.3 * u.std() * np.random.default_rng(0).standard_normal(u.shape)
    result = iip.discover(data, t)

    figure = Figure(figsize=(10, 2.8), layout="constrained")
    given, found, text = figure.subplots(1, 3, sharex=True, sharey=True, width_ratios=[1, 1, 1.25])
    given.plot(*data.T[::2], ".", color="0.35", markersize=2.5)
    found.plot(*result.curves[0].states.T[::2], linewidth=0.8)
    text.text(0, 0.5, "\n\n".join(result.equations), family="monospace", va="center", transform=text.transAxes)
    for axes, title in (
        (given, "The data"),
        (found, "The fitted trajectory"),
        (text, "iip.discover(data, t)"),
    ):
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(Path(__file__).resolve().parents[1] / "docs" / "lorenz.png", dpi=90)


if __name__ == "__main__":
    main()
