"""Where a search begins, when the known part of its equations has constants and its states have no data."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import qmc

from ..formulas.expression import RUN, derivative, evaluate
from ..objectives.collocation import CollocationGrid
from ..objectives.magnitudes import Balance, instants
from ..objectives.samples import Samples, Series

# Starts lie within this factor of the size that balances the equations.
_REACH = 30.0


def guesses(grid: CollocationGrid, shared: np.ndarray, series: list[Series]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Trajectories (N, U) and parameters to start from: one, unless the constants `shared` may have rival optima."""
    samples, system = grid.samples, grid.system
    sizes = Balance(samples).sizes()
    lower, upper = system.bounds[:, system.coefficient_count :]
    centre = np.array([sizes[c.name] if c.start is None else c.start for c in system.constants])
    open_, draws = shared - system.coefficient_count, [centre]
    if len(open_) and not _is_linear(samples):
        # Every other start ignores the user's values, so that a poor one cannot spoil them all.
        unaided = Balance(samples, trusts_starts=False).sizes()
        given = np.array([system.constants[i].start is not None for i in open_])
        spread = qmc.Halton(2 * len(open_), seed=0).random(min(12 * len(open_), 48))
        signs = np.where((spread[:, len(open_) :] < 0.5) & (np.arange(len(spread))[:, None] % 4 == 3), -1, 1)
        for turn, factors in enumerate(signs * _REACH ** (2 * spread[:, : len(open_)] - 1)):
            if turn % 2 and not given.all():
                values = centre[open_] * np.where(given, 1.0, factors)
            else:
                values = np.array([unaided[system.constant_names[i]] for i in open_]) * factors
            draws.append(centre.copy())
            timed = np.isin(open_, instants(system)) & ~(given & bool(turn % 2))
            draws[-1][open_] = np.where(timed, np.quantile(samples.knots, spread[turn, : len(open_)]), values)
    for constants in draws:
        mirrored = np.where((lower <= constants) & (constants <= upper), constants, -constants)
        constants = np.where(mirrored == np.clip(mirrored, lower, upper), mirrored, np.clip(constants, lower, upper))
        levels = sizes | dict(zip(system.constant_names, constants, strict=True))
        levels[RUN] = 0
        levels |= {c.state: evaluate(c.value, levels, np) for c in system.conditions}
        columns = [
            np.interp(np.arange(len(grid)), grid.knot_nodes, samples.at_knots(series[output]))
            if output >= 0
            else np.full(len(grid), float(levels[state]))
            for state, output in zip(system.states, samples.source, strict=True)
        ]
        yield np.column_stack(columns), np.concatenate([np.zeros(system.coefficient_count), constants])


def _is_linear(samples: Samples) -> bool:
    """Whether the data show every state and the rates are linear in the constants, so that one start is enough."""
    system = samples.system
    formulas = [*system.known, *(formula for _, formula in system.outputs)]
    slopes = (derivative(formula, name) for formula in formulas for name in system.constant_names)
    return (
        bool((samples.source >= 0).all())
        and not system.moving_switches
        and not any(set(s.names) & set(system.constant_names) for s in slopes)
    )
