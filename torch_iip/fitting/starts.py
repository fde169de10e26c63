"""Where to begin when constants have no starting values and states have no data."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import qmc

from ..formulas.expression import ZERO, Expr, derivative, evaluate, symbol
from .grid import Grid
from .samples import Samples, Series

# Starts lie within this factor of the size that balances the equations.
_REACH = 30.0


def magnitudes(samples: Samples) -> dict[str, float]:
    """A plausible size for every variable, from asking that the equations be balanced.

    Terms that are added should be of one size, the argument of a function near 1, and a rate near the state's size
    over the data's time scale. In logarithms that is a linear problem, and its answer changes with the units
    exactly as the variables do.
    """
    system = samples.system
    axes = np.eye(len(system.variables) + 1)
    zeros: list[np.ndarray] = []  # forms in the logarithms of the variables, and 1, that should vanish

    def known(value: float) -> np.ndarray:
        return np.log(abs(value)) * axes[-1]

    def size(expr: Expr) -> np.ndarray:
        if expr.op == "name":
            return axes[system.variables.index(expr.value)]
        if expr.op == "number":
            return known(expr.value or 1.0)
        first, last = size(expr.args[0]), size(expr.args[-1]) if len(expr.args) > 1 else axes[-1] * 0
        if expr.op in ("add", "sub"):
            zeros.append(first - last)
            return (first + last) / 2
        if expr.op in ("mul", "truediv"):
            return first + last if expr.op == "mul" else first - last
        if expr.op == "pow" and expr.args[1].op == "number":
            return first * expr.args[1].value
        if expr.op in ("neg", "abs", "sqrt", "pow"):
            zeros.append(last)
            return first / 2 if expr.op == "sqrt" else first
        zeros.append(first * (expr.op != "sign"))
        return 0 * first

    def measured(expr: Expr, values: np.ndarray) -> None:
        if typical := np.sqrt(np.nanmean(np.square(values))):
            zeros.append(10 * (size(expr) - known(typical)))

    for state, rate in zip(system.states, system.known, strict=True):
        if rate != ZERO:
            zeros.append(size(rate) - size(symbol(state)) + known(samples.time_scale))
    for output, (_, formula) in enumerate(system.outputs):
        measured(formula, samples.column(output))
    for column, name in enumerate(system.inputs):
        measured(symbol(name), np.concatenate([forcing.values[:, column] for forcing in samples.forcings]))
    for constant in system.constants:
        measured(symbol(constant.name), np.array([constant.start or 0.0]))
    for condition in system.conditions:
        if condition.value != ZERO:
            zeros.append(0.3 * (size(symbol(condition.state)) - size(condition.value)))
    measured(symbol("t"), np.sqrt([samples.time_scale * samples.span]))
    # Where nothing else decides, a state is as large as the data and a constant is near 1.
    typical = known(np.exp(np.log(samples.spread).mean()))
    zeros += [1e-3 * (size(symbol(name)) - typical * (name in system.states)) for name in system.variables]
    forms = np.array(zeros)
    logarithms = np.linalg.lstsq(forms[:, :-1], -forms[:, -1])[0]
    return dict(zip(system.variables, np.exp(logarithms).tolist(), strict=True))


def state_scales(samples: Samples) -> np.ndarray:
    """(U,) the spread of each measured state, and the likely size of each hidden one."""
    sizes = magnitudes(samples)
    return np.where(samples.source >= 0, samples.spread[samples.source], [sizes[s] for s in samples.system.states])


def starts(grid: Grid, shared: np.ndarray, series: list[Series]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Trajectories (N, U) and parameters to start from: one, unless the constants `shared` may have rival optima."""
    samples, system = grid.samples, grid.system
    sizes = magnitudes(samples)
    lower, upper = system.bounds[:, system.coefficient_count :]
    centre = np.array([sizes[c.name] if c.start is None else c.start for c in system.constants])
    open_ = [i for i in shared - system.coefficient_count if system.constants[i].start is None]
    draws = [np.ones(len(open_))]
    if open_ and not _is_linear(samples):
        spread = qmc.Halton(2 * len(open_), seed=0).random(min(12 * len(open_), 48))
        signs = np.where((spread[:, len(open_) :] < 0.5) & (np.arange(len(spread))[:, None] % 4 == 3), -1, 1)
        draws += list(signs * _REACH ** (2 * spread[:, : len(open_)] - 1))
    for draw in draws:
        constants = centre.copy()
        constants[open_] *= draw
        mirrored = np.where((lower <= constants) & (constants <= upper), constants, -constants)
        constants = np.where(mirrored == np.clip(mirrored, lower, upper), mirrored, np.clip(constants, lower, upper))
        levels = sizes | dict(zip(system.constant_names, constants, strict=True))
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
    return bool((samples.source >= 0).all()) and not any(set(s.names) & set(system.constant_names) for s in slopes)
