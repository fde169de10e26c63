"""The starting points of a multistart, for a search whose known equations have parameters or hidden states.

The parameters are spread log-uniformly about the sizes that balance the equations, by a scrambled Halton sequence. A
measured state starts at its data, and a hidden one at a constant level.

Reference: Halton (1960), On the efficiency of certain quasi-random sequences of points in evaluating multi-dimensional
integrals, Numerische Mathematik 2.
"""

from collections.abc import Iterator

import numpy as np
from scipy.stats import qmc

from ..formulas.expression import RUN, derivative, evaluate
from ..objectives.collocation import CollocationGrid
from ..objectives.magnitudes import Balance
from ..objectives.ode_space import instants
from ..objectives.samples import Samples, Series
from .options import INITIALISATION


def starting_points(
    grid: CollocationGrid, shared: np.ndarray, series: list[Series]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Trajectories (N, U) and parameters to start from: one, unless the parameters `shared` may have several optima."""
    samples, system = grid.samples, grid.system
    sizes = Balance(samples).sizes()
    lower, upper = system.bounds[:, system.coefficient_count :]
    centre = np.array([sizes[c.name] if c.start is None else c.start for c in system.constants])
    draws = [centre]
    if len(shared) and not _is_linear(samples):
        draws.extend(_scattered(samples, centre, shared - system.coefficient_count))
    for draw in draws:
        # A value outside its bounds changes sign if that brings it inside, and is clipped otherwise.
        mirrored = np.where((lower <= draw) & (draw <= upper), draw, -draw)
        values = np.where(mirrored == np.clip(mirrored, lower, upper), mirrored, np.clip(draw, lower, upper))
        levels = sizes | dict(zip(system.constant_names, values, strict=True))
        levels[RUN] = 0
        levels |= {c.state: evaluate(c.value, levels, np) for c in system.conditions}
        columns = []
        for state, output in zip(system.states, samples.source, strict=True):
            if output >= 0:
                columns.append(np.interp(np.arange(len(grid)), grid.knot_nodes, samples.at_knots(series[output])))
            else:
                columns.append(np.full(len(grid), float(levels[state])))
        yield np.column_stack(columns), np.concatenate([np.zeros(system.coefficient_count), values])


def _scattered(samples: Samples, centre: np.ndarray, unknown: np.ndarray) -> Iterator[np.ndarray]:
    """Copies of `centre` in which the values at `unknown` are scattered. A time is scattered over the record."""
    system, count = samples.system, len(unknown)
    sizes = Balance(samples, trusts_starts=False).sizes()
    unaided = np.array([sizes[system.constant_names[i]] for i in unknown])
    is_given = np.array([system.constants[i].start is not None for i in unknown])
    is_time = np.isin(unknown, instants(system))
    starts = min(INITIALISATION.starts_per_parameter * count, INITIALISATION.max_starts)
    points = qmc.Halton(2 * count, seed=0).random(starts)
    scales = INITIALISATION.start_range ** (2 * points[:, :count] - 1)
    for turn, (point, factors) in enumerate(zip(points, scales, strict=True)):
        if (turn + 1) % INITIALISATION.signed_start_period == 0:
            factors = np.where(point[count:] < 0.5, -factors, factors)
        # Every other start ignores the user's values, so that a poor one cannot spoil them all.
        trusts_user = turn % 2 == 1
        if trusts_user and not is_given.all():
            values = centre[unknown] * np.where(is_given, 1.0, factors)
        else:
            values = unaided * factors
        draws_time = is_time & ~is_given if trusts_user else is_time
        draw = centre.copy()
        draw[unknown] = np.where(draws_time, np.quantile(samples.knots, point[:count]), values)
        yield draw


def _is_linear(samples: Samples) -> bool:
    """Whether the data show every state and the rates are linear in the parameters, so that one start is enough."""
    system = samples.system
    formulas = [*system.known, *(formula for _, formula in system.outputs)]
    derivatives = (derivative(formula, name) for formula in formulas for name in system.constant_names)
    return (
        bool(not samples.hidden.any())
        and not system.moving_switches
        and not any(set(s.names) & set(system.constant_names) for s in derivatives)
    )
