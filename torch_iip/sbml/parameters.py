"""PEtab's table of parameters: bounds, scales and priors."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..data.table import excerpt
from ..errors import InputError
from ..formulas.expression import Expr, number, symbol
from ..models.parts import Constant, ParameterPrior
from .files import Row
from .mathml import own_name

# The natural logarithm of each scale's base.
SCALES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_PRIORS = ("uniform", "normal", "laplace", "logNormal", "logLaplace")
_PRIORS += ("parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace")  # type: ignore[assignment]


def identifier(row: Row, column: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", row[column]):
        raise InputError(f"{row['']}: the {column} {excerpt(row[column])} is no identifier. Use letters, digits and _.")
    return own_name(row[column])


def one_of(row: Row, column: str, choices: Sequence[str]) -> str:
    """The first choice is the default."""
    if (choice := row.get(column, choices[0])) not in choices:
        raise InputError(
            f"{row['']}: the {column} {excerpt(choice)} is not supported. Use one of {', '.join(choices)}."
        )
    return choice


def numbers(row: Row, column: str, count: int = 1) -> list[float]:
    try:
        values = [float(cell) for cell in row.get(column, "").split(";")]
    except ValueError:
        values = []
    if len(values) != count or any(map(math.isnan, values)):
        wanted = "a number" if count == 1 else f"{count} numbers, separated by ;"
        raise InputError(f"{row['']}: the {column} is {excerpt(row.get(column, ''))}. Give {wanted}.")
    return values


class Parameters:
    """Attributes:
    values: each parameter as a number if it is fixed, and otherwise as its name.
    constants: those to estimate. A nominal value is a start.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows, self.values, self.constants = rows, dict[str, Expr](), list[Constant]()
        for row in rows:
            if (name := identifier(row, "parameterId")) in self.values:
                raise InputError(f"{row['']}: {name} is listed twice. Keep one.")
            one_of(row, "parameterScale", [*SCALES])
            if one_of(row, "estimate", ("1", "0", "1.0", "0.0"))[0] == "0":
                self.values[name] = number(*numbers(row, "nominalValue"))
            elif (constant := _constant(name, row)).lower == constant.upper:
                self.values[name] = number(constant.lower)
            else:
                self.values[name] = symbol(name)
                self.constants.append(constant)

    def value(self, row: Row, cell: str) -> Expr:
        """What a cell of another table means: a number, or one of these."""
        if own_name(cell) in self.values:
            return self.values[own_name(cell)]
        try:
            if math.isfinite(float(cell)):
                return number(float(cell))
        except ValueError:
            pass
        raise InputError(f"{row['']}: {excerpt(cell)} is neither a number nor in the parameter table. Add it there.")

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


def _constant(name: str, row: Row) -> Constant:
    (lower,), (upper,), base = (
        numbers(row, "lowerBound"),
        numbers(row, "upperBound"),
        SCALES[row.get("parameterScale", "lin")],
    )
    constant = Constant(name, None, max(lower, 0.0) if base else lower, upper)
    if prior := _prior(row, "objective", base):
        if isinstance(prior, ParameterPrior):
            constant = replace(
                constant, prior=prior, lower=max(constant.lower, 0.0 if prior.logarithmic else -math.inf)
            )
        else:
            constant = replace(constant, lower=max(constant.lower, prior[0]), upper=min(constant.upper, prior[1]))
    if constant.lower > constant.upper:
        raise InputError(f"{row['']}: the bounds and the prior of {name} leave it no value. Correct them.")
    start = numbers(row, "nominalValue")[0] if "nominalValue" in row else _middle(_prior(row, "initialization", base))
    return replace(constant, start=None if start is None else min(max(start, constant.lower), constant.upper))


def _prior(row: Row, use: str, base: float) -> ParameterPrior | tuple[float, float] | None:
    """A uniform one is its bounds."""
    if f"{use}PriorParameters" not in row and row.get(f"{use}PriorType", "uniform").lower().endswith("uniform"):
        return None
    kind = one_of(row, f"{use}PriorType", ("parameterScaleUniform", *_PRIORS))
    first, second = numbers(row, f"{use}PriorParameters", 2)
    scale = base if kind.startswith("parameterScale") else float(kind.startswith("log"))
    if kind.lower().endswith("uniform"):
        return (_exp(scale * first), _exp(scale * second)) if scale else (first, second)
    if not 0 < second < math.inf:
        raise InputError(f"{row['']}: the width of the {use} prior is {second:g}. Give one above zero.")
    family, unit = "normal" if kind.lower().endswith("normal") else "laplace", scale or 1.0
    return ParameterPrior(family, unit * first, unit * second, logarithmic=scale > 0, of_value=kind.startswith("log"))


def _middle(prior: ParameterPrior | tuple[float, float] | None) -> float | None:
    if isinstance(prior, ParameterPrior):
        return _exp(prior.centre) if prior.logarithmic else prior.centre
    return prior and (math.sqrt(prior[0] * prior[1]) if min(prior) > 0 else sum(prior) / 2)


def _exp(logarithm: float) -> float:
    return math.exp(min(logarithm, 700))
