"""Which new run would best tell the chosen model from its rivals."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax
from scipy.stats import qmc

from ..dynamics.simulation import simulate
from ..integrate.solver import Accuracy, SimulationError
from ..models.system import System
from ..objectives.solution import Solution
from .parametric_terms import is_non_negative
from .ranking import Scored

_STARTS, _TIMES, _RIVALS = 32, 40, 4
# A start lies at most this share of a state's range beyond that range, and its run at most this many ranges.
_BEYOND, _STRAYS = 0.5, 3.0
# Chaos parts any two models in the end, so only this many time scales of the data are compared.
_HORIZON = 20
# The chi-square between two models that settles the matter.
_TELLING = 50.0


def discriminating_start(leader: Solution, rivals: Sequence[Scored]) -> dict[str, float] | None:
    """The first state, near those seen, from which the models would differ most. None if no such run would tell."""
    objective, fit, system = leader.objective, leader.fit, leader.objective.system
    rivals = [rival for rival in rivals if rival.system.states == system.states][:_RIVALS]
    if not rivals or system.rates.externals or not np.isfinite(fit.u).all():
        return None
    samples, grid, noise, extent = objective.samples, objective.grid, objective.noise, np.ptp(fit.u, axis=0)
    first_run, forcing = grid.t[grid.runs[0]], samples.forcings[0]
    length = min(np.ptp(first_run), _HORIZON * samples.time_scale)
    t, columns = first_run[0] + np.linspace(0, length, _TIMES), len(system.outputs)
    samples_for_each_time = max(min(length / samples.step, samples.counts.max()), 1) / _TIMES

    def run(model: System, p: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            u = simulate(model, p, start, t, noise.scale, forcing, Accuracy(1e-6, budget=3000, per_stop=10))
        except SimulationError:
            u = np.full((_TIMES, len(start)), np.nan)
        picked = np.eye(columns + len(model.conditions), columns)
        return u, model.observables(model.points(t, u, forcing(t), p, 0), picked)

    starts = states_about(system, fit.u, _BEYOND)
    apart = np.zeros((len(starts), len(rivals)))
    for row, start in zip(apart, starts, strict=True):
        u, expected = run(system, fit.p, start)
        if (np.abs(u - fit.u.mean(0)) <= _STRAYS * extent + 1e-6 * noise.scale).all():
            sigma = leader.spread * (np.abs(expected) if noise.relative else 1.0)
            misses = np.array([run(rival.system, rival.p, start)[1] - expected for rival in rivals]) / sigma
            row[:] = samples_for_each_time * np.nan_to_num(misses**2, nan=np.inf).sum((1, 2))
    # Once one rival is ruled out many times over, a start gains only by ruling out another.
    weights = softmax([-rival.score / 2 for rival in rivals])
    best = int((np.log1p(apart.clip(max=100 * _TELLING)) @ weights).argmax())
    return dict(zip(system.states, starts[best].tolist(), strict=True)) if apart[best].max() > _TELLING else None


def states_about(system: System, u: np.ndarray, beyond: float) -> np.ndarray:
    """(_STARTS, U) in round numbers, up to so many ranges `beyond` `u` (N, U). Bounds hold, and amounts stay so."""
    low, high, extent = u.min(0), u.max(0), np.ptp(u, axis=0).clip(1e-300)
    amounts = [is_non_negative(values) for values in u.T]
    lower = np.where(amounts, np.maximum(low - beyond * extent, low.clip(0) / 2), low - beyond * extent)
    upper = high + beyond * extent
    for state, least, most in system.rules.limits:
        h = system.states.index(state)
        lower[h], upper[h] = max(lower[h], least), min(upper[h], most)
    starts = lower + (upper - lower) * qmc.Halton(len(low), seed=0).random(_STARTS)
    places = (1 - np.floor(np.log10(extent))).astype(int).tolist()
    return np.array([[round(value, n) for value, n in zip(start, places, strict=True)] for start in starts.tolist()])
