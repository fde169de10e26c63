"""Overfitting checks: reasons to doubt that a model whose residuals are noise is the law, and not just a curve."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..diagnostics import Code, Diagnostic, diagnose
from ..formulas.expression import ONE, Expr
from ..names import listed
from ..objectives.data_misfit import JointEstimate
from .prior import Prior


@dataclass(frozen=True)
class OverfittingThresholds:
    """Where each overfitting check begins to speak."""

    # The Wald test at about 5%: a coefficient should lie so many standard errors from zero.
    standard_errors: float = 2.0
    # A law seldom needs more terms than these beside a parametric term.
    terms_beside_parametric: int = 2
    # Nor does it need more non-polynomial terms than these in one variable, such as the waves of an angle.
    terms_in_one_variable: int = 2
    # A whole power below this counts as a polynomial's. No library goes as high.
    polynomial_degree: int = 20


_THRESHOLDS = OverfittingThresholds()


def insignificant_terms(prior: Prior, fit: JointEstimate, covariance: np.ndarray) -> Iterator[Diagnostic]:
    system = prior.system
    is_small = np.abs(fit.p[fit.free]) < _THRESHOLDS.standard_errors * np.sqrt(covariance.diagonal())
    names = [system.label(index) for index in prior.support(fit.free[is_small]) if index < system.coefficient_count]
    if names:
        yield diagnose(
            Code.INSIGNIFICANT_TERM,
            f"The data leave {listed(names)} within two standard errors of zero. The rest could make up for that.",
            names,
        )


def constant_losses(prior: Prior, fit: JointEstimate) -> Iterator[Diagnostic]:
    """Data may overrule the presumption that a non-negative state stays so, but only over their own range."""
    system = prior.system
    constant = [index for index in prior.drains(fit.free, fit.p) if system.term(index) == ONE]
    is_drained = (system.actions[constant].T * fit.p[constant] < 0).any(1)
    if names := list(itertools.compress(system.states, is_drained)):
        yield diagnose(
            Code.CONSTANT_LOSS,
            f"A constant loss would take {listed(names)} below zero, where the data never go. A saturated rate, such "
            "as Michaelis-Menten's, looks the same. A run that comes nearer zero would tell them apart.",
            names,
        )


def overfitted_equations(prior: Prior, fit: JointEstimate) -> Iterator[Diagnostic]:
    """Among thousands of parametric terms, a few together follow any smooth curve, so such a fit proves nothing."""
    system = prior.system
    if not system.libraries:
        return
    parametric = {term for each in prior.grown for term in each.factors}
    chosen = prior.support(fit.free[fit.free < system.coefficient_count])
    overfitted = []
    for h, state in enumerate(system.states):
        terms = [system.term(index) for index in chosen if system.actions[index, h]]
        if _is_too_flexible(terms, parametric, set(system.constant_names)):
            overfitted.append(state)
    if overfitted:
        rates = listed(f"{state}'" for state in overfitted)
        yield diagnose(
            Code.OVERFITTED,
            f"{rates} may be overfitted: several terms together imitate a function that is not in the library. "
            "Trust it only within the range of the data. If you know the form of the law, write it out.",
            overfitted,
        )


def _is_too_flexible(terms: list[Expr], parametric: set[Expr], parameters: set[str]) -> bool:
    """Whether the `terms` of one equation bend in more ways than a law would."""
    variables = {term: _non_polynomial_names(term) - parameters for term in terms}
    in_parametric = {name for term in terms if term in parametric for name in variables[term]}
    if in_parametric and len(terms) > 1 + _THRESHOLDS.terms_beside_parametric:
        return True
    for name, count in Counter(name for names in variables.values() for name in names).items():
        allowed = 1 if name in in_parametric else _THRESHOLDS.terms_in_one_variable
        if count > allowed:
            return True
    return False


def _non_polynomial_names(term: Expr) -> set[str]:
    """The names on which a term depends otherwise than as a polynomial does."""
    if term.op == "truediv":
        return _non_polynomial_names(term.args[0]) | set(term.args[1].names)
    if _is_whole_power(term) or term.op in ("name", "number", "add", "sub", "mul", "neg"):
        return set().union(*map(_non_polynomial_names, term.args))
    return set(term.names)


def _is_whole_power(term: Expr) -> bool:
    if term.op != "pow":
        return False
    exponent = term.args[1]
    return exponent.op == "number" and exponent.value in range(_THRESHOLDS.polynomial_degree)
