"""The form in which a covariate acts on a parameter.

It multiplies the parameter by exp(b x). For a covariate that is always positive, x is the logarithm of its ratio to the
median, which makes a power. For any other number, x is its difference from the median. A column of text has an x for
each value but the commonest, which is one in the runs that have that value.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...data.observations import Observations
from ...data.table import listing
from ...errors import InputError
from ...formulas.expression import Category, Expr, apply, category, evaluate, symbol, total
from ...models.parts import Constant, Dependence
from ...models.system import System
from ...names import stem, unused
from ...population.forms import substituted
from .options import SEARCH


@dataclass(frozen=True)
class CovariateEffect:
    """One `dependence`, with m coefficients b.

    Attributes:
        coefficients: their names.
        predictors: each x as a formula in the covariate.
        values: (R,) the covariate in each run.
        categories: for a column of text, the commonest value and then that of each coefficient.
    """

    dependence: Dependence
    coefficients: tuple[str, ...]
    predictors: tuple[Expr, ...]
    values: tuple[float, ...]
    categories: tuple[str, ...] = ()

    @property
    def design(self) -> np.ndarray:
        """(R, m) each x in each run."""
        values = {self.dependence.covariate: np.array(self.values)}
        return np.column_stack([evaluate(predictor, values, np) for predictor in self.predictors])

    @property
    def exponent(self) -> Expr:
        return total([symbol(name) * x for name, x in zip(self.coefficients, self.predictors, strict=True)])

    @property
    def factor(self) -> Expr:
        if self.predictors[0].op == "log":
            return self.predictors[0].args[0] ** symbol(self.coefficients[0])
        return apply("exp", self.exponent)

    def reported(self, values: dict[str, float]) -> float | dict[str, float]:
        """Its coefficient among the `values`, or the factor of each category."""
        own = [values[name] for name in self.coefficients]
        return dict(zip(self.categories, map(math.exp, [0.0, *own]), strict=True)) if self.categories else own[0]


def covariate_effects(system: System, observations: Observations) -> list[CovariateEffect]:
    """Those that `system` allows.

    Raises:
        InputError: for a covariate that does not have one value in each run, or that has the same in all.
    """
    effects, taken = [], {*system.variables, *observations.names}
    for dependence in system.population.dependences:
        name, column = dependence.covariate, symbol(dependence.covariate)
        values, texts = _values(observations, name), dict(observations.categories).get(name, ())
        suffixes, categories = [name], tuple[str, ...]()
        if texts:
            counts = Counter({text: values.count(Category(text)) for text in texts})
            categories = tuple(text for text, count in counts.most_common() if count)
            if len(categories) > SEARCH.most_categories:
                raise InputError(f"{name} has {len(categories)} values, too many for a factor each. Group them.")
            predictors = [apply("eq", column, category(text)) for text in categories[1:]]
            suffixes = [f"{name}_{stem(text)}" for text in categories[1:]]
        elif min(values) > 0:
            predictors = [apply("log", column / _median(values))]
        else:
            predictors = [column - _median(values)]
        coefficients = []
        for suffix in suffixes:
            coefficients.append(unused(f"{dependence.name.replace('(0)', '0')}_{suffix}", taken))
            taken.add(coefficients[-1])
        effects.append(CovariateEffect(dependence, tuple(coefficients), tuple(predictors), values, categories))
    return effects


def with_covariates(system: System, effects: Sequence[CovariateEffect]) -> System:
    """`system` with these effects written into its formulas, and with their coefficients as its last parameters."""
    replacements: dict[str, Expr] = {}
    for effect in effects:
        parameter = effect.dependence.parameter
        so_far, is_in_exponent = replacements.get(parameter, symbol(parameter)), parameter != effect.dependence.name
        replacements[parameter] = so_far + effect.exponent if is_in_exponent else so_far * effect.factor
    constants = (*system.constants, *(Constant(name) for effect in effects for name in effect.coefficients))
    inputs = dict.fromkeys((*system.inputs, *(effect.dependence.covariate for effect in effects)))
    population = replace(system.population, dependences=())
    return substituted(replace(system, constants=constants, inputs=tuple(inputs), population=population), replacements)


def _median(values: Sequence[float]) -> float:
    """To two digits of the range, so that it reads well in an equation."""
    median = float(np.median(values))
    return round(median, 1 - math.floor(math.log10(np.ptp(values)))) or median


def _values(observations: Observations, name: str) -> tuple[float, ...]:
    columns = (observations.column(run, name) for run in observations.runs)
    seen = dict(zip(observations.run_labels, (np.unique(each[~np.isnan(each)]) for each in columns), strict=True))
    if missing := [label for label, values in seen.items() if not len(values)]:
        raise InputError(
            f"The covariate {name} is missing in run(s) {listing(missing)}. Fill it in, as with its median, or leave "
            f"out those runs, or leave {name} out of 'may depend on'."
        )
    if changing := [label for label, values in seen.items() if len(values) > 1]:
        raise InputError(
            f"The covariate {name} changes within run(s) {listing(changing)}, and 'may depend on' takes one value for "
            f"each run. Add a column with its first value, or write its effect into the equations, which then follow "
            "its changes."
        )
    values = tuple(float(each[0]) for each in seen.values())
    if len(set(values)) == 1:
        raise InputError(f"The covariate {name} is the same in every run, so it explains nothing. Leave it out.")
    return values
