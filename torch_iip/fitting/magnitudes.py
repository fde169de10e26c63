"""What size the constants and the hidden states are likely to have, before anything is fitted."""

import numpy as np
from scipy.signal import detrend, find_peaks

from ..formulas.expression import ZERO, Expr, derivative, evaluate, symbol
from ..models.system import System
from .samples import Samples


def magnitudes(samples: Samples, trusts_starts: bool = True) -> dict[str, float]:
    """A plausible size for every variable, from asking that the equations be balanced.

    Terms that are added should be of one size, the argument of a function near 1, and a rate near the state's size
    over the data's time scale. In logarithms that is a linear problem, and its answer changes with the units
    exactly as the variables do.
    """
    system = samples.system
    axes = np.eye(len(system.variables) + 1)
    zeros: list[np.ndarray] = []  # forms in the logarithms of the variables, and 1, that should vanish

    inputs = dict(zip(system.inputs, samples.inputs(samples.knots, samples.run).T, strict=True))

    def known(value: float) -> np.ndarray:
        return np.log(abs(value)) * axes[-1]

    def size(expr: Expr) -> np.ndarray:
        if (
            expr.op in ("exp", "pow")
            and set(expr.names) <= set(inputs)
            and 0 < (typical := _typical(expr, inputs)) < np.inf
        ):
            return known(typical)  # such as an Arrhenius factor, which may be far from 1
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
    for constant in system.constants if trusts_starts else ():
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


def _typical(expr: Expr, values: dict[str, np.ndarray]) -> float:
    with np.errstate(all="ignore"):
        sizes = np.abs(evaluate(expr, values, np))
        return float(np.exp(np.log(sizes[sizes > 0]).mean())) if (sizes > 0).any() else 0.0


def state_scales(samples: Samples) -> np.ndarray:
    """(U,) the spread of each measured state, and the likely size of each hidden one."""
    sizes = magnitudes(samples)
    return np.where(samples.source >= 0, samples.spread[samples.source], [sizes[s] for s in samples.system.states])


def exponents(system: System) -> set[str]:
    """The names that stand in an exponent, where a factor of ten is a leap."""
    return {
        name
        for formula in system.formulas
        for node in formula.walk()
        if node.op == "pow"
        for name in node.args[1].names
    }


def frequencies(samples: Samples) -> dict[int, np.ndarray]:
    """For each constant that alone sets the frequency of a wave in time, the values that match the data's peaks.

    A fit finds a frequency only from within a fraction of a cycle over the whole record.
    """
    system, found = samples.system, {}
    waves = (node.args[0] for formula in system.formulas for node in formula.walk() if node.op in ("sin", "cos"))
    for speed in dict.fromkeys(derivative(phase, "t") for phase in waves):
        if len(speed.names) == 1 and (name := speed.names[0]) in system.constant_names:
            at_one, at_two = (abs(evaluate(speed, {name: np.float64(value)}, np)) for value in (1, 2))
            if at_one > 0 and at_two > 0 and at_one != at_two:  # taken as a power of the constant, such as 2*pi/T
                found[system.constant_names.index(name)] = (_peaks(samples) / at_one) ** (1 / np.log2(at_two / at_one))
    return found


def _peaks(samples: Samples) -> np.ndarray:
    """The three strongest angular frequencies in the longest run of each output."""
    peaks = [np.array([2 * np.pi / samples.span])]
    for series in samples.series:
        t, values = max(series, key=lambda run: len(run[0]))
        if len(t) > 4:
            even = detrend(np.interp(np.linspace(t[0], t[-1], len(t)), t, values))
            power = np.abs(np.fft.rfft(even * np.hanning(len(t)), 8 * len(t)))
            tops = find_peaks(power)[0]
            peaks.append(tops[np.argsort(-power[tops])[:3]] * np.pi * (len(t) - 1) / (4 * len(t) * np.ptp(t)))
    return np.concatenate(peaks)
