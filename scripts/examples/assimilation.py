"""Data assimilation: all 40 states of Lorenz-96, and its forcing, from noisy samples of every other one."""

import numpy as np
from outcome import conclude
from scipy.integrate import solve_ivp

import torch_iip as iip
from torch_iip.results.path_figures import panel_grid

STATES, SIGMA = 40, 0.5


def lorenz96(_: float, x: np.ndarray) -> np.ndarray:
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


def main() -> None:
    rng, t = np.random.default_rng(0), 10 + np.linspace(0, 4, 81)
    truth = solve_ivp(lorenz96, (0, t[-1]), rng.normal(8, 1, STATES), "DOP853", t, rtol=1e-10, atol=1e-10).y.T
    data = truth[:, ::2] + SIGMA * rng.standard_normal((len(t), STATES // 2))

    x = [f"x{i}" for i in range(STATES)]
    equations = [f"{x[i]}' = ({x[(i + 1) % STATES]} - {x[i - 2]})*{x[i - 1]} - {x[i]} + F" for i in range(STATES)]
    result = iip.discover(data, t, names=x[::2], equations="; ".join([*equations, "F ~ 5"]), noise=SIGMA, progress=True)
    curves = result.curves[0]
    found = np.column_stack([np.interp(t, curves.t, state) for state in curves.states.T])
    print(f"F = {result.parameters['F']:.3f} +/- {result.std_errors['F']:.3f}")

    figure, ((error, hidden),) = panel_grid(1, 2)
    image = error.pcolormesh(t, range(STATES), (found - truth).T, cmap="RdBu_r", vmin=-2 * SIGMA, vmax=2 * SIGMA)
    figure.colorbar(image, ax=error)
    error.set(xlabel="t", ylabel="state", title="error")
    hidden.plot(t, truth[:, 1], ".", label="truth")
    hidden.plot(curves.t, curves.states[:, 1], label="found")
    hidden.set(xlabel="t", title="x1, never measured")
    hidden.legend()
    conclude("assimilation", figure, "RMS error of the hidden states", (found - truth)[:, 1::2].std(), SIGMA)


if __name__ == "__main__":
    main()
