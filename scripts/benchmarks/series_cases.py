"""Series to find a law for: measured ones from a folder, and simulated ones that are as short and imperfect."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from series_family import Family
from series_laws import TRUE_LAWS, TrueLaw, between


@dataclass(frozen=True)
class Case:
    """A series, and what may be said of it.

    Attributes:
        truth: the name of its law, or of the process that made it.
        data: the times, in the column "t", and then the measured columns and any inputs.
        accepted: the equations of the laws that count as right. There are none for a series with no law, or with one
            that is no ordinary differential equation.
        noise: for a simulated series, the size of its noise relative to its range or its values.
        flaws: for a simulated series, the ways in which it departs from its law and from white noise.
    """

    name: str
    truth: str
    data: pd.DataFrame = field(repr=False)
    accepted: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    noise: float | None = None
    flaws: tuple[str, ...] = ()

    @property
    def has_law(self) -> bool:
        return self.truth not in ("none", *LAWLESS)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in self.data if name not in ("t", *self.inputs))


def real_series(folder: Path) -> list[Case]:
    """The series that the folder's laws.json lists. A column that no accepted law makes is an input."""
    cases = []
    for entry in json.loads((folder / "laws.json").read_text()):
        data, accepted = pd.read_csv(folder / f"{entry['name']}.csv"), tuple(entry["accepted"])
        inputs: tuple[str, ...] = ()
        if accepted:
            inputs = tuple(name for name in data if name in Family(accepted[0], ()).parameters)
        cases.append(Case(entry["name"], entry["law"], data, accepted, inputs))
    return cases


@dataclass(frozen=True)
class SimulationOptions:
    """The mix of experiments. It is a judgement of what laboratories record, and was fitted to nothing."""

    lawless_share: float = 0.1
    # Most records are taken by hand, and the rest by a logger.
    logged_share: float = 0.25
    lengths_by_hand: tuple[int, int] = (6, 30)
    lengths_logged: tuple[int, int] = (30, 300)
    # Of the records taken by hand.
    log_spaced_share: float = 0.35
    uneven_share: float = 0.3
    replicated_share: float = 0.15
    late_start_share: float = 0.3
    time_offset_share: float = 0.25
    noise: tuple[float, float] = (0.002, 0.1)
    relative_noise_share: float = 0.35
    # The share of series with a discrepancy, and its size relative to what it changes.
    discrepant_share: float = 0.75
    discrepancy: tuple[float, float] = (0.01, 0.06)
    correlation: tuple[float, float] = (0.3, 0.8)
    outlier_share: float = 0.08
    outlier_sigmas: tuple[float, float] = (5, 15)


SIMULATION = SimulationOptions()
DISCREPANCIES = ("drift", "extra term", "sensor lag", "sensor nonlinearity", "rounding", "correlated noise")
LAWLESS = ("random walk", "integrated noise", "white noise", "step")


def simulated_series(seed: int) -> Case:
    """The same seed always gives the same series. Seeds below 1000 are for development."""
    rng = np.random.default_rng(seed)
    if rng.random() < SIMULATION.lawless_share:
        return _lawless_series(str(seed), rng)
    frequencies = np.array([law.frequency for law in TRUE_LAWS])
    law = TRUE_LAWS[rng.choice(len(TRUE_LAWS), p=frequencies / frequencies.sum())]
    flaws = [str(rng.choice(DISCREPANCIES))] if rng.random() < SIMULATION.discrepant_share else []
    if rng.random() < SIMULATION.outlier_share:
        flaws.append("outlier")

    values = {name: value(rng) if callable(value) else value for name, value in law.values.items()}
    t = _times(law, rng) * _span(law, values, rng)
    inputs = _stepped_inputs(law, t, rng)
    noise = between(*SIMULATION.noise)(rng)
    measured = _with_noise(_signal(law, values, t, inputs, flaws, rng), noise, flaws, law.has_level, rng)
    if law.has_level:
        offset = rng.choice([-1, 1], p=[0.15, 0.85]) * between(0.1, 10)(rng) * np.ptp(measured)
        measured = rng.choice([-1, 1], p=[0.25, 0.75]) * measured + offset

    columns = dict(zip(law.columns, measured.T * _unit(rng), strict=True))
    columns |= {name: given(t) * _unit(rng) for name, given in zip(law.inputs, inputs, strict=True)}
    data = pd.DataFrame({"t": _on_a_clock(t, rng), **columns})
    return Case(str(seed), law.name, data, (law.equations,), law.inputs, noise, tuple(flaws))


def _lawless_series(name: str, rng: np.random.Generator) -> Case:
    kind, count = str(rng.choice(LAWLESS)), _length(10, rng)
    x = rng.normal(size=count)
    if kind == "random walk":
        x = x.cumsum()
    elif kind == "integrated noise":
        x = x.cumsum().cumsum()
    elif kind == "step":
        x = between(*SIMULATION.noise)(rng) * x + rng.choice([-1, 1]) * (
            np.arange(count) > rng.uniform(0.2, 0.8) * count
        )
    if rng.random() < 0.7:
        x = x - x.min() + between(0.1, 10)(rng) * np.ptp(x)
    return Case(name, kind, pd.DataFrame({"t": _on_a_clock(np.linspace(0, 1, count), rng), "x": x * _unit(rng)}), ())


def _length(least: int, rng: np.random.Generator) -> int:
    shortest, longest = SIMULATION.lengths_by_hand
    if least >= longest or rng.random() < SIMULATION.logged_share:
        shortest, longest = SIMULATION.lengths_logged
    return round(between(max(shortest, least), longest)(rng))


def _times(law: TrueLaw, rng: np.random.Generator) -> np.ndarray:
    """Times up to one, in order. The experiment starts at zero, which need not be among them."""
    count = _length(law.least_length, rng)
    t = np.linspace(0, 1, count)
    if count >= SIMULATION.lengths_by_hand[1]:
        return t
    spacing = rng.random()
    if spacing < SIMULATION.uneven_share:
        t = np.append(0, rng.gamma(3, size=count - 1).cumsum())
    elif spacing > 1 - SIMULATION.log_spaced_share and law.may_be_log_spaced:
        t = np.append(0, np.geomspace(between(0.01, 0.08)(rng), 1, count - 1))
    if rng.random() < SIMULATION.late_start_share:
        t = t + t[1]
    if rng.random() < SIMULATION.replicated_share:
        t = np.repeat(t, rng.integers(2, 4))
    return t / t[-1]


def _span(law: TrueLaw, values: dict[str, float], rng: np.random.Generator) -> float:
    if law.span is not None:
        return law.span(rng)
    least, most = law.progress
    remainder = between(1 - most, 1 - least)(rng) * (1 - values["x"])
    family = Family(law.equations, law.columns)
    parameters = [values[name] for name in family.parameters]

    def is_over(t: float, u: np.ndarray) -> float:
        return 1 - u[0] - remainder

    solution = solve_ivp(
        lambda t, u: family.rates(t, *u, *parameters), (0, 100), [values["x"]], "LSODA", events=is_over, rtol=1e-8
    )
    return float(solution.t_events[0][0])


def _stepped_inputs(law: TrueLaw, t: np.ndarray, rng: np.random.Generator) -> list[Callable[[Any], Any]]:
    """Each is zero at first, and is set to a new level at a few of the times."""

    def stepped() -> Callable[[Any], Any]:
        count = rng.integers(1, 5)
        shares = (np.arange(count) + rng.uniform(0.1, 0.5, count)) / count
        changes = t[(shares * len(t)).astype(int)]
        levels = np.append(0, rng.permutation([0.25, 0.5, 0.75, 1.0])[:count])
        return lambda time: levels[np.searchsorted(changes, time, "right")]

    return [stepped() for _ in law.inputs]


def _signal(
    law: TrueLaw,
    values: dict[str, float],
    t: np.ndarray,
    inputs: list[Callable[[Any], Any]],
    flaws: list[str],
    rng: np.random.Generator,
) -> np.ndarray:
    """What the sensors would read (T, V) if they had no noise."""
    family, span = Family(law.equations, law.columns, law.inputs), t[-1]
    size = rng.choice([-1, 1]) * between(*SIMULATION.discrepancy)(rng)
    drifting, start = next(iter(values)), np.array(family.first_state(values), float)
    seen = [family.states.index(name) for name in law.columns]
    # A sensor is chosen to be quick beside the process, whose own time is about one.
    lag = abs(size) * min(span, 1)

    def rates(time: float, both: np.ndarray) -> np.ndarray:
        u, readings = np.split(both, [len(start)])
        now = dict(values)
        if "drift" in flaws:
            now[drifting] *= 1 + 2 * size * (time / span - 0.5)
        given = [each(time) for each in inputs]
        change = np.array(family.rates(time, *u, *given, *(now[name] for name in family.parameters)), float)
        if "extra term" in flaws:
            # The last process runs a little faster or slower where there is more of the first column.
            change[-1] *= 1 + 2 * size * np.tanh(u[seen[0]])
        return np.concatenate([change, (u[seen] - readings) / lag])

    times, places = np.unique(t, return_inverse=True)
    first = np.concatenate([start, start[seen]])
    solution = solve_ivp(rates, (0, span), first, "LSODA", times, rtol=1e-9, atol=1e-12, max_step=span / 50)
    u, readings = np.split(solution.y[:, places], [len(start)])
    signal = readings.T if "sensor lag" in flaws else u[seen].T
    if "sensor nonlinearity" in flaws:
        signal = signal * (1 + size * signal / np.abs(signal).max(0))
    return signal


def _with_noise(
    signal: np.ndarray, noise: float, flaws: list[str], has_level: bool, rng: np.random.Generator
) -> np.ndarray:
    errors = rng.normal(size=signal.shape)
    if "correlated noise" in flaws:
        correlation = rng.uniform(*SIMULATION.correlation)
        for row in range(1, len(errors)):
            errors[row] = correlation * errors[row - 1] + np.sqrt(1 - correlation**2) * errors[row]
    if "outlier" in flaws:
        errors.flat[rng.integers(errors.size)] = rng.choice([-1, 1]) * rng.uniform(*SIMULATION.outlier_sigmas)

    # Absolute noise is a share of half the range, which is about the typical value that relative noise is a share of.
    sigma = noise * np.ptp(signal, axis=0) / 2
    if not has_level and rng.random() < SIMULATION.relative_noise_share:
        measured = signal * np.exp(noise * errors)
    else:
        measured = signal + sigma * errors
    if "rounding" in flaws:
        resolution = between(0.005, 0.03)(rng) * np.ptp(signal, axis=0)
        measured = np.round(measured / resolution) * resolution
    if not has_level and rng.random() < 0.5:
        # Many people write down zero for an amount that reads below it.
        measured = np.maximum(measured, 0)
    return measured


def _unit(rng: np.random.Generator) -> float:
    return between(1e-3, 1e4)(rng)


def _on_a_clock(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if rng.random() < SIMULATION.time_offset_share:
        t = t + between(0.1, 30)(rng) * t[-1]
    return t * _unit(rng)
