"""What size the constants and the hidden states are likely to have, before anything is fitted."""

import numpy as np

from ..formulas.expression import COMPARISONS, ZERO, Expr, derivative, evaluate, symbol
from ..models.system import System
from .samples import Samples


class Balance:
    """A plausible size for every variable, from asking that the equations be balanced.

    Terms that are added should be of one size, the argument of a function near 1, and a rate near the state's size
    over the data's time scale. In logarithms that is a linear problem, and its answer changes with the units
    exactly as the variables do.
    """

    def __init__(self, samples: Samples, trusts_starts: bool = True) -> None:
        self.system = system = samples.system
        self._axes = np.eye(len(system.variables) + 1)
        self._sizes = dict(zip(map(symbol, system.variables), self._axes, strict=False))
        for name in (*system.dose_columns, *system.noise_columns):
            values = np.concatenate(
                [run.values[:, samples.observations.columns([name])] for run in samples.observations.runs]
            )
            self._sizes[symbol(name)] = self._known(_typical(symbol(name), {name: values}) or 1.0)
        self._inputs = dict(zip(system.inputs, samples.inputs(samples.knots, samples.run).T, strict=True))
        # Forms in the logarithms of the variables, and 1, that should vanish: from the equations, and from the data.
        self._wishes: list[np.ndarray] = []
        self._facts: list[np.ndarray] = []
        for state, rate, output in zip(system.states, system.known, samples.source, strict=True):
            if rate != ZERO:
                pace = self._size(rate) - self._size(symbol(state)) + self._known(samples.time_scale)
                # A hidden state need not move at the pace of the data. It may be a reservoir that hardly moves at all.
                self._wishes.append(pace * (1.0 if output >= 0 else 0.1))
        for condition in system.conditions:
            if condition.value != ZERO:
                self._wishes.append(0.3 * (self._size(symbol(condition.state)) - self._size(condition.value)))
        for output, (_, formula) in enumerate(system.outputs):
            self._measured(formula, samples.column(output))
        for state, amount in (change for jump in system.jumps for change in jump.changes):
            self._wishes.append(self._size(symbol(state)) - self._size(amount))
        for time in (time for jump in system.jumps for time in jump.times if time.names):
            self._wishes.append(self._size(time) - self._size(symbol("t")))
        for spread in (spread for spread in system.stated_noise if spread.sd.names):
            level = 1.0 if spread.logarithmic else samples.spread[system.output_names.index(spread.output)]
            self._wishes.append(0.3 * (self._size(spread.sd) - self._known(0.1 * level)))
        for name, values in self._inputs.items():
            self._measured(symbol(name), values)
        for constant in system.constants if trusts_starts else ():
            self._measured(symbol(constant.name), np.array([constant.start or 0.0]))
        self._measured(symbol("t"), np.sqrt([samples.time_scale * samples.span]))
        # Where nothing else decides, a state is as large as the data and a constant is near 1.
        typical = self._known(np.exp(np.log(samples.spread).mean()))
        self._facts += [1e-3 * (self._size(symbol(n)) - typical * (n in system.states)) for n in system.variables]

    def sizes(self, rng: np.random.Generator | None = None) -> dict[str, float]:
        """The best compromise. With `rng`, one that favours some of the wishes at random, since not all need hold."""
        weights = np.ones(len(self._wishes)) if rng is None else 10 ** rng.uniform(-1.5, 0, len(self._wishes))
        forms = np.array([*(weight * wish for weight, wish in zip(weights, self._wishes, strict=True)), *self._facts])
        logarithms = np.linalg.lstsq(forms[:, :-1], -forms[:, -1])[0]
        return dict(zip(self.system.variables, np.exp(logarithms).tolist(), strict=True))

    def _known(self, value: float) -> np.ndarray:
        return np.log(abs(value)) * self._axes[-1]

    def _measured(self, expr: Expr, values: np.ndarray) -> None:
        if typical := np.sqrt(np.mean(np.square(values))):
            self._facts.append(10 * (self._size(expr) - self._known(typical)))

    def _size(self, expr: Expr) -> np.ndarray:
        return self._sizes[expr] if expr.op == "name" else self._size_of_node(expr)

    def _size_of_node(self, expr: Expr) -> np.ndarray:
        if expr.op == "number":
            return self._known(expr.value if 0 < abs(expr.value) < 1e290 else 1.0)
        if expr.op in ("pick", "where", "min", "max", *COMPARISONS):
            if expr.op == "where":
                self._size(expr.args[0])
            options = dict.fromkeys(expr.args[expr.op in ("pick", "where") :])
            sizes = [self._size(option) for option in options if option != ZERO]
            mean = sum(sizes, 0 * self._axes[0]) / max(len(sizes), 1)
            self._wishes += [size - mean for size in sizes if sizes[1:]]
            return mean * (expr.op not in COMPARISONS)
        # Such as an Arrhenius factor, which is far from 1.
        given = expr.op in ("exp", "pow") and set(expr.names) <= set(self._inputs)
        if given and 0 < (typical := _typical(expr, self._inputs)) < np.inf:
            return self._known(typical)
        first = self._size(expr.args[0])
        last = self._size(expr.args[-1]) if len(expr.args) > 1 else 0 * first
        if expr.op in ("add", "sub"):
            self._wishes.append(first - last)
            return (first + last) / 2
        if expr.op in ("mul", "truediv"):
            return first + last if expr.op == "mul" else first - last
        if expr.op == "pow" and expr.args[1].op == "number":
            return first * expr.args[1].value
        if expr.op in ("neg", "abs", "sqrt", "pow"):
            self._wishes.append(last)
            return first / 2 if expr.op == "sqrt" else first
        self._wishes.append(first * (expr.op not in ("sign", "step")))
        return 0 * first


def _typical(expr: Expr, values: dict[str, np.ndarray]) -> float:
    with np.errstate(all="ignore"):
        sizes = np.abs(evaluate(expr, values, np))
        return float(np.exp(np.log(sizes[sizes > 0]).mean())) if (sizes > 0).any() else 0.0


def state_scales(samples: Samples) -> np.ndarray:
    """(U,) the spread of each measured state, and the likely size of each hidden one."""
    sizes = Balance(samples).sizes()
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


def logarithms(system: System) -> set[str]:
    """The constants that stand for a logarithm, as in 10**lg or exp(a + b), and so have no sign to presume."""
    nodes = (node for formula in system.formulas for node in formula.walk())
    powers = (node for node in nodes if node.op == "exp" or (node.op == "pow" and node.args[0].op == "number"))
    linear = (part for node in powers for _, part in node.args[-1].summands() if len(part.names) == 1)
    return {part.names[0] for part in linear} & set(system.constant_names)


def instants(system: System) -> np.ndarray:
    """The indices of the constants that are the time of a switch or a jump. Outside the record one has no slope."""
    times = (*system.moving_switches, *(time for jump in system.jumps for time in jump.times))
    names = {name for time in times if time.op in ("name", "pick") for name in time.names}
    return np.flatnonzero([name in names for name in system.constant_names])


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
            even = np.interp(np.linspace(t[0], t[-1], len(t)), t, values - values.mean())
            power = np.abs(np.fft.rfft(even * np.hanning(len(t)), 8 * len(t)))
            tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
            peaks.append(tops[np.argsort(-power[tops])[:3]] * np.pi * (len(t) - 1) / (4 * len(t) * np.ptp(t)))
    return np.concatenate(peaks)
