"""What size the parameters and the hidden states are likely to have, before anything is fitted.

This is scaling by dominant balance (Lin and Segel, Mathematics Applied to Deterministic Problems in the Natural
Sciences, 1974). Terms that are added should be of one size, the argument of a function near 1, and a rate near its
state's size over the data's time scale. In logarithms that is a linear least-squares problem, and its answer changes
with the units exactly as the variables do.
"""

import numpy as np

from ..formulas.expression import COMPARISONS, ZERO, Expr, evaluate, symbol
from ..models.domain import MEASURED, Domain
from ..models.system import System
from .options import BALANCE, SERIES
from .samples import Samples


class Balance:
    """A plausible size for every variable of the system of `samples`.

    A size is held as a linear form in the logarithms of the variables, with a last entry for the constant part.

    Args:
        trusts_starts: whether the user's starting values count as measurements.
        length: for a field, the distance over which it changes.
    """

    def __init__(self, samples: Samples, trusts_starts: bool = True, length: float = 1.0) -> None:
        self.system = system = samples.system
        self._axes = np.eye(len(system.variables) + 1)
        self._sizes = dict(zip(map(symbol, system.variables), self._axes, strict=False))
        columns = samples.observations.by_name() if system.dose_columns or system.noise_columns else {}
        for name in (*system.dose_columns, *system.noise_columns):
            self._sizes[symbol(name)] = self._known(_typical(symbol(name), {name: columns[name]}) or 1.0)
        self._inputs = dict(zip(system.inputs, samples.inputs(samples.knots, samples.run).T, strict=True))
        # Forms that should vanish: those that the equations suggest, and those that the data show.
        self._balances: list[np.ndarray] = []
        self._facts: list[np.ndarray] = []
        self._length = self._known(length)
        if system.domain:
            self._add_domain(system.domain, samples.observations.by_name())

        for state, rate, is_hidden in zip(system.states, system.known, samples.hidden, strict=True):
            if rate != ZERO:
                pace = self._size(rate) - self._size(symbol(state)) + self._known(samples.time_scale)
                self._balances.append(BALANCE.hidden_rate * pace if is_hidden else pace)
        for condition in system.conditions:
            if condition.value != ZERO and not system.is_left_to_data(condition.value):
                self._balance(symbol(condition.state), condition.value, BALANCE.hint)
        for (_, formula), column in zip(system.outputs, samples.columns, strict=True):
            self._measure(formula, column)
        for jump in system.jumps:
            for name, formula in jump.trigger.remembered if jump.trigger else ():
                self._sizes[symbol(name)] = self._size(formula)
            for state, amount in jump.changes:
                self._balance(symbol(state), amount)
        for time in (time for jump in system.jumps for time in jump.times if time.names):
            self._balance(time, symbol("t"))
        for algebraic in system.algebraic:
            self._size(algebraic.residual)
        for jump in system.jumps:
            self._size(jump.only_if)
            if jump.trigger:
                self._size(jump.trigger.test)
        for wait in waits(system):
            self._balances.append(self._size(wait) - self._known(samples.time_scale))
        for noise in (noise for noise in system.stated_noise if noise.sd.names):
            level = 1.0 if noise.logarithmic else samples.spread[system.output_names.index(noise.output)]
            self._balances.append(BALANCE.hint * (self._size(noise.sd) - self._known(SERIES.default_noise * level)))
        for name, values in self._inputs.items():
            self._measure(symbol(name), values)
        if trusts_starts:
            for constant in system.constants:
                self._measure(symbol(constant.name), np.array([constant.start or 0.0]))
        self._measure(symbol("t"), np.sqrt([samples.time_scale * samples.span]))
        of_data = self._known(np.exp(np.log(samples.spread).mean()))
        for name in system.variables:
            size = self._size(symbol(name))
            self._facts.append(BALANCE.last_resort * (size - of_data if name in system.states else size))

    def sizes(self, rng: np.random.Generator | None = None) -> dict[str, float]:
        """The best compromise. With `rng`, one that favours some of the balances at random."""
        balances = self._balances
        if rng is not None:
            weights = 10 ** rng.uniform(-BALANCE.random_decades, 0, len(balances))
            balances = [weight * balance for weight, balance in zip(weights, balances, strict=True)]
        forms = np.array([*balances, *self._facts])
        logarithms = np.linalg.lstsq(forms[:, :-1], -forms[:, -1])[0]
        return dict(zip(self.system.variables, np.exp(logarithms).tolist(), strict=True))

    def state_sizes(self) -> np.ndarray:
        """(U,)"""
        sizes = self.sizes()
        return np.array([sizes[state] for state in self.system.states])

    def _add_domain(self, domain: Domain, columns: dict[str, np.ndarray]) -> None:
        for name in (domain.coordinate, *domain.profiles):
            self._sizes[symbol(name)] = self._known(_typical(symbol(name), {name: columns[name]}) or 1.0)
        for name, (field, order) in domain.derivatives(self.system.states).items():
            self._sizes[symbol(name)] = self._sizes[symbol(field)] - order * self._length
        for each in domain.conditions:
            if each.value not in (ZERO, MEASURED):
                self._balance(symbol(domain.derivative_name(each.field, each.order)), each.value)

    def _known(self, value: float) -> np.ndarray:
        return np.log(abs(value)) * self._axes[-1]

    def _balance(self, first: Expr, second: Expr, weight: float = 1.0) -> None:
        self._balances.append(weight * (self._size(first) - self._size(second)))

    def _measure(self, expr: Expr, values: np.ndarray) -> None:
        if typical := np.sqrt(np.mean(np.square(values))):
            self._facts.append(BALANCE.measurement * (self._size(expr) - self._known(typical)))

    def _size(self, expr: Expr) -> np.ndarray:
        """That of a formula. The balances inside it are noted on the way."""
        one = np.zeros(len(self._axes))
        if expr.op == "name":
            return self._sizes[expr]
        if expr.op == "number":
            return self._known(expr.value) if 0 < abs(expr.value) < 1e290 else one
        if expr.op == "delay":
            return self._size(expr.args[0])
        if expr.op == "partial":
            return self._size(expr.args[0]) - self._length
        if expr.op in ("pick", "where", "min", "max"):
            return self._size_of_choice(expr)
        if expr.op in COMPARISONS:
            self._size_of_choice(expr)
            return one
        # Such as an Arrhenius factor, which is far from 1.
        is_given = expr.op in ("exp", "pow") and set(expr.names) <= set(self._inputs) and not expr.looks_back
        if is_given and 0 < (typical := _typical(expr, self._inputs)) < np.inf:
            return self._known(typical)
        first = self._size(expr.args[0])
        last = self._size(expr.args[-1]) if len(expr.args) > 1 else one
        match expr.op:
            case "add" | "sub":
                self._balances.append(first - last)
                return (first + last) / 2
            case "mul":
                return first + last
            case "truediv":
                return first - last
            case "pow" if expr.args[1].op == "number":
                return first * expr.args[1].value
            case "neg" | "abs" | "sqrt" | "pow":
                self._balances.append(last)
                return first / 2 if expr.op == "sqrt" else first
        self._balances.append(one if expr.op in ("sign", "step") else first)
        return one

    def _size_of_choice(self, expr: Expr) -> np.ndarray:
        """What is chosen among, or compared, should be alike."""
        if expr.op == "where":
            self._size(expr.args[0])
        options = dict.fromkeys(expr.args[1:] if expr.op in ("pick", "where") else expr.args)
        sizes = [self._size(option) for option in options if option != ZERO]
        mean = sum(sizes, np.zeros(len(self._axes))) / max(len(sizes), 1)
        if len(sizes) > 1:
            self._balances += [size - mean for size in sizes]
        return mean


def waits(system: System) -> list[Expr]:
    """The delays, lags and durations that hold a parameter."""
    spans = [node.args[1] for node in system.delays] + [span for j in system.jumps for span in (j.lag, j.duration)]
    return [span for span in dict.fromkeys(spans) if not set(span.names).isdisjoint(system.constant_names)]


def _typical(expr: Expr, values: dict[str, np.ndarray]) -> float:
    """The geometric mean of its sizes that are not zero."""
    with np.errstate(all="ignore"):
        sizes = np.abs(evaluate(expr, values, np))
        return float(np.exp(np.log(sizes[sizes > 0]).mean())) if (sizes > 0).any() else 0.0


def state_scales(samples: Samples) -> np.ndarray:
    """(U,) the spread of each measured state, and the likely size of each hidden one."""
    return np.where(samples.hidden, Balance(samples).state_sizes(), samples.spread[samples.source])
