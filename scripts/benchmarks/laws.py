"""Whether found equations are the true law up to its constants, judged by values and not by spelling."""

from collections.abc import Mapping

import numpy as np
from problems import Problem, Terms
from scipy.optimize import least_squares

from torch_iip.formulas.expression import Expr, evaluate, symbol
from torch_iip.formulas.parser import parse_formula, whole

_EXACT = 1e-7


def is_true_law(found: Terms, problem: Problem) -> bool:
    """Each equation must equal the true one throughout the box about the data, once its numbers are refitted to it.

    No term or number may then vanish, nor a term repeat the others. So `x**n/(k**n + x**n)` is the law
    `x**2/(4 + x**2)`, but no approximation is, however close along the data.
    """
    if set(found) != set(problem.names):
        return False
    u = np.concatenate(problem.runs)
    points = np.random.default_rng(0).uniform(u.min(0), u.max(0), (400, u.shape[1]))
    box = dict(zip(problem.names, points.T, strict=True))
    with np.errstate(all="ignore"):
        truths = [evaluate(rate, box, np) * np.ones(len(points)) for rate in problem.rates]
        return all(_matches(found[name], box, truth) for name, truth in zip(problem.names, truths, strict=True))


def _matches(terms: Mapping[str, float], box: Mapping[str, np.ndarray], truth: np.ndarray) -> bool:
    if not terms or not truth.any():
        return not terms and not truth.any()
    numbers: dict[str, float] = {}
    formulas = [_freed(parse_formula(whole(term)), numbers) for term in terms]
    weight = 1 / (np.abs(truth) + np.median(np.abs(truth)))

    def parts(values: np.ndarray) -> np.ndarray:
        known = dict(box) | dict(zip(numbers, values, strict=True))
        columns = np.nan_to_num([evaluate(formula, known, np) * weight for formula in formulas], posinf=0, neginf=0).T
        columns /= np.maximum(np.abs(columns).max(0), 1e-300)
        return columns * np.linalg.lstsq(columns, truth * weight)[0]

    def misfit(values: np.ndarray) -> np.ndarray:
        return parts(values).sum(1) - truth * weight

    values = np.array([*numbers.values()])
    if numbers:
        values = least_squares(misfit, values, "3-point", x_scale=np.abs(values), xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    if (np.abs(values) < 1e3 * _EXACT * np.abs([*numbers.values()])).any():
        return False
    return bool(np.abs(misfit(values)).max() < _EXACT and np.linalg.svd(parts(values))[1].min() > 1e3 * _EXACT)


def _freed(formula: Expr, numbers: dict[str, float]) -> Expr:
    """With a name, entered in `numbers`, for each number that is not whole."""
    if formula.op == "number" and formula.value % 1:
        numbers[name := f"#{len(numbers)}"] = formula.value
        return symbol(name)
    return Expr(formula.op, tuple(_freed(arg, numbers) for arg in formula.args), formula.value)
