"""PEtab's table of parameters: bounds, scales and priors."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..data.table import excerpt
from ..errors import InputError
from ..formulas.expression import Expr, number, symbol
from ..models.parts import Constant, ParameterPrior
from .files import TableRow
from .mathml import own_name

# The natural logarithm of each scale's base.
SCALES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_PRIORS = (
    "uniform", "normal", "laplace", "logNormal", "logLaplace", "parameterScaleUniform", "parameterScaleNormal",
    "parameterScaleLaplace",
)  # fmt: skip


def identifier(row: TableRow, column: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", row[column]):
        raise InputError(
            f"{row.place}: the {column} {excerpt(row[column])} is no identifier. Use letters, digits and _."
        )
    return own_name(row[column])


def one_of(row: TableRow, column: str, choices: Sequence[str]) -> str:
    """The cell in `column`, which must be one of the `choices`. The first of them is the default."""
    if (choice := row.get(column, choices[0])) not in choices:
        raise InputError(
            f"{row.place}: the {column} {excerpt(choice)} is not supported. Use one of {', '.join(choices)}."
        )
    return choice


def numbers(row: TableRow, column: str, count: int = 1) -> list[float]:
    try:
        values = [float(cell) for cell in row.get(column, "").split(";")]
    except ValueError:
        values = []
    if len(values) != count or any(map(math.isnan, values)):
        wanted = "a number" if count == 1 else f"{count} numbers, separated by ;"
        raise InputError(f"{row.place}: the {column} is {excerpt(row.get(column, ''))}. Give {wanted}.")
    return values


class Parameters:
    """The parameter table of a problem.

    Attributes:
        values: each parameter as a number if it is fixed, and otherwise as its name.
        estimated: those to estimate. A nominal value is a starting value.
    """

    def __init__(self, rows: Sequence[TableRow]) -> None:
        self.rows = rows
        self.values: dict[str, Expr] = {}
        self.estimated: list[Constant] = []
        for row in rows:
            if (name := identifier(row, "parameterId")) in self.values:
                raise InputError(f"{row.place}: {name} is listed twice. Keep one.")
            one_of(row, "parameterScale", [*SCALES])
            if one_of(row, "estimate", ("1", "0", "1.0", "0.0"))[0] == "0":
                self.values[name] = number(*numbers(row, "nominalValue"))
            elif (parameter := _estimated(name, row)).lower == parameter.upper:
                self.values[name] = number(parameter.lower)
            else:
                self.values[name] = symbol(name)
                self.estimated.append(parameter)

    def value(self, row: TableRow, cell: str) -> Expr:
        """What a cell of another table means: a number, or one of these."""
        if own_name(cell) in self.values:
            return self.values[own_name(cell)]
        try:
            if math.isfinite(float(cell)):
                return number(float(cell))
        except ValueError:
            pass
        raise InputError(f"{row.place}: {excerpt(cell)} is neither a number nor in the parameter table. Add it there.")

    def table(self, estimates: Mapping[str, float]) -> list[list[object]]:
        """The table again, with `estimates` as its nominal values, and with no column of free text."""
        priors = [f"{use}Prior{part}" for use in ("initialization", "objective") for part in ("Type", "Parameters")]
        header = ["parameterId", "parameterScale", "lowerBound", "upperBound", "nominalValue", "estimate"]
        header += [column for column in priors if any(column in row for row in self.rows)]
        lines: list[list[object]] = [[*header]]
        for row in self.rows:
            name = own_name(row["parameterId"])
            plain = {column: cell for column, cell in row.items() if re.fullmatch(r"\w+|[-+.;\deE ]+", cell)}
            filled = plain | {"nominalValue": estimates.get(name, self.values[name].value)}
            lines.append([filled.get(column, "") for column in header])
        return lines


def _estimated(name: str, row: TableRow) -> Constant:
    (lower,), (upper,) = numbers(row, "lowerBound"), numbers(row, "upperBound")
    base = SCALES[row.get("parameterScale", "lin")]
    parameter = Constant(name, None, max(lower, 0.0) if base else lower, upper)
    if prior := _prior(row, "objective", base):
        if isinstance(prior, ParameterPrior):
            parameter = replace(
                parameter, prior=prior, lower=max(parameter.lower, 0.0 if prior.logarithmic else -math.inf)
            )
        else:
            parameter = replace(parameter, lower=max(parameter.lower, prior[0]), upper=min(parameter.upper, prior[1]))
    if parameter.lower > parameter.upper:
        raise InputError(f"{row.place}: the bounds and the prior of {name} leave it no value. Correct them.")
    start = numbers(row, "nominalValue")[0] if "nominalValue" in row else _middle(_prior(row, "initialization", base))
    return replace(parameter, start=None if start is None else min(max(start, parameter.lower), parameter.upper))


def _prior(row: TableRow, use: str, base: float) -> ParameterPrior | tuple[float, float] | None:
    """The "objective" or the "initialization" prior of a row, if it has one. A uniform prior is given as its bounds."""
    if f"{use}PriorParameters" not in row and row.get(f"{use}PriorType", "uniform").lower().endswith("uniform"):
        return None
    kind = one_of(row, f"{use}PriorType", ("parameterScaleUniform", *_PRIORS))
    first, second = numbers(row, f"{use}PriorParameters", 2)
    scale = base if kind.startswith("parameterScale") else float(kind.startswith("log"))
    if kind.lower().endswith("uniform"):
        return (_exp(scale * first), _exp(scale * second)) if scale else (first, second)
    if not 0 < second < math.inf:
        raise InputError(f"{row.place}: the width of the {use} prior is {second:g}. Give one above zero.")
    family, unit = "normal" if kind.lower().endswith("normal") else "laplace", scale or 1.0
    return ParameterPrior(family, unit * first, unit * second, logarithmic=scale > 0, of_value=kind.startswith("log"))


def _middle(prior: ParameterPrior | tuple[float, float] | None) -> float | None:
    if isinstance(prior, ParameterPrior):
        return _exp(prior.centre) if prior.logarithmic else prior.centre
    if prior is None:
        return None
    low, high = prior
    return math.sqrt(low * high) if min(low, high) > 0 else (low + high) / 2


def _exp(logarithm: float) -> float:
    return math.exp(min(logarithm, 700))
