"""The fields of the benchmarks: two from files, and the rest from closed forms or an independent solver."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from problems import Terms
from scipy import fft
from scipy.integrate import solve_ivp
from scipy.io import loadmat


@dataclass(frozen=True)
class Field:
    """`u` is (T, X) or (T, X, Y, fields), without noise."""

    u: np.ndarray
    t: np.ndarray
    x: tuple[np.ndarray, ...]
    terms: Terms


def burgers(folder: Path) -> Field:
    file = loadmat(folder / "burgers.mat", squeeze_me=True)
    return Field(file["usol"].real.T, file["t"], (file["x"],), {"u": {"u*u_x": -1, "u_xx": 0.1}})


def kuramoto_sivashinsky(folder: Path) -> Field:
    file = loadmat(folder / "kuramoto_sivishinky.mat", squeeze_me=True)
    return Field(file["uu"].T, file["tt"], (file["x"],), {"u": {"u*u_x": -1, "u_xx": -1, "u_xxxx": -1}})


def two_solitons() -> Field:
    """Hirota's solution of KdV, u = 2 (log f)_xx, in which the taller soliton catches up with the other."""
    t, x = np.linspace(0, 20, 201), np.linspace(-30, 30, 512, endpoint=False)
    fast, slow = 1.0, 0.5**0.5
    first, second = (np.exp(k * (x - start) - k**3 * t[:, None]) for k, start in ((fast, -14), (slow, -5)))
    parts = ((fast, first), (slow, second), (fast + slow, ((fast - slow) / (fast + slow)) ** 2 * first * second))
    f, f_x, f_xx = ((order == 0) + sum(k**order * part for k, part in parts) for order in range(3))
    return Field(np.asarray(2 * (f_xx / f - (f_x / f) ** 2)), t, (x,), {"u": {"u*u_x": -6, "u_xxx": -1}})


def advection_diffusion() -> Field:
    """Two spreading pulses, seen through a window that one leaves and the other enters."""
    t, x = np.linspace(0, 4, 101), np.linspace(0, 6, 128)
    widths = [(start, initial + 4 * 0.05 * t[:, None]) for start, initial in ((3.5, 0.2), (-0.5, 0.4))]
    u = sum(np.exp(-((x - start - 0.8 * t[:, None]) ** 2) / width) / np.sqrt(width) for start, width in widths)
    return Field(np.asarray(u), t, (x,), {"u": {"u_x": -0.8, "u_xx": 0.05}})


def damped_string() -> Field:
    """Four standing waves between fixed ends."""
    t, x, damping = np.linspace(0, 4, 100), np.linspace(0, np.pi, 96), 0.3
    modes = {1: 1.0, 2: 0.6, 3: 0.4, 5: 0.2}
    u = sum(
        size * np.cos(np.sqrt(2 * k**2 - damping**2 / 4) * t[:, None] + k) * np.sin(k * x) for k, size in modes.items()
    )
    return Field(u * np.exp(-damping * t[:, None] / 2), t, (x,), {"u": {"u_xx": 2, "u_t": -damping}})


def shock() -> Field:
    """Inviscid Burgers from 0.3 + sin(x), by the formula of Lax and Oleinik. The shock forms at t = 1."""
    t, x, feet = np.linspace(0, 2, 101), np.linspace(0, 2 * np.pi, 256, endpoint=False), np.linspace(-5, 12, 12001)
    origins = [feet[np.argmin((x[:, None] - feet) ** 2 / (2 * time) + 0.3 * feet - np.cos(feet), 1)] for time in t[1:]]
    return Field(0.3 + np.sin([x, *origins]), t, (x,), {"u": {"u*u_x": -1}})


def breather() -> Field:
    """Satsuma and Yajima's two-soliton solution of i z_t + z_xx/2 + |z|^2 z = 0, where z = u + iv."""
    t, x = np.linspace(0, np.pi, 251), np.linspace(-8, 8, 256, endpoint=False)
    phase = np.exp(4j * t[:, None])
    z = 4 * np.exp(0.5j * t[:, None]) * (np.cosh(3 * x) + 3 * phase * np.cosh(x))
    z /= np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * phase.real
    terms = {"u": {"v_xx": -0.5, "u**2*v": -1, "v**3": -1}, "v": {"u_xx": 0.5, "u**3": 1, "u*v**2": 1}}
    return Field(np.stack([z.real, z.imag], -1), t, (x,), terms)


def at_random_places(field: Field, count: int) -> Field:
    """A periodic field in one dimension, by its Fourier series at `count` uneven points."""
    (x,), modes = field.x, fft.fft(field.u, norm="forward")
    places = np.sort(np.random.default_rng(0).uniform(x[0], x[-1], count))
    waves = np.exp(2j * np.pi * fft.fftfreq(len(x), x[1] - x[0])[:, None] * (places - x[0]))
    return Field((modes @ waves).real, field.t, (places,), field.terms)


def spiral() -> Field:
    """The lambda-omega system z_t = 0.1 lap z + z - (1 + i) |z|^2 z, where z = u + iv, on a periodic square."""
    t, x = np.linspace(0, 10, 100), np.linspace(-10, 10, 64, endpoint=False)
    k = 2 * np.pi * fft.fftfreq(64, x[1] - x[0])
    place, laplacian = x[:, None] + 1j * x, -(k[:, None] ** 2 + k**2)
    start = np.tanh(np.abs(place)) * np.exp(1j * (np.angle(place) - np.abs(place)))

    def rate(_: float, flat: np.ndarray) -> np.ndarray:
        z = flat.reshape(64, 64)
        return (0.1 * fft.ifft2(laplacian * fft.fft2(z)) + z - (1 + 1j) * np.abs(z) ** 2 * z).ravel()

    z = solve_ivp(rate, (0, 10), start.ravel(), "DOP853", t, rtol=1e-9, atol=1e-9).y.T.reshape(-1, 64, 64)
    terms = {
        "u": {"u": 1, "u**3": -1, "u**2*v": 1, "u*v**2": -1, "v**3": 1, "u_xx": 0.1, "u_yy": 0.1},
        "v": {"v": 1, "u**3": -1, "u**2*v": -1, "u*v**2": -1, "v**3": -1, "v_xx": 0.1, "v_yy": 0.1},
    }
    return Field(np.stack([z.real, z.imag], -1), t, (x, x), terms)
