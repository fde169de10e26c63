"""Reasons to doubt that a model whose residuals are noise is the law, and not just a curve that fits."""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..formulas.expression import ONE, Expr
from ..names import listed
from ..objectives.weak_constraint import JointEstimate
from .prior import Prior

_FROM_ZERO = 2.0
# A law seldom needs more terms than these beside a shape, or more waves than these of one angle.
_BESIDE_A_SHAPE, _WAVES = 2, 2


def faint_terms(prior: Prior, fit: JointEstimate, covariance: np.ndarray) -> Iterator[str]:
    is_faint = np.abs(fit.p[fit.free]) < _FROM_ZERO * np.sqrt(covariance.diagonal())
    system = prior.system
    if names := [system.label(i) for i in prior.support(fit.free[is_faint]) if i < system.coefficient_count]:
        yield f"The data leave {listed(names)} within two standard errors of zero. The rest could make up for that."


def bottomless(prior: Prior, fit: JointEstimate) -> Iterator[str]:
    """Data may overrule the presumption that nothing drains an empty amount, but only over their own range."""
    system = prior.system
    constant = [index for index in prior.drains(fit.free, fit.p) if system.term(index) == ONE]
    if names := list(itertools.compress(system.states, (system.actions[constant].T * fit.p[constant] < 0).any(1))):
        yield (
            f"A constant loss would take {listed(names)} below zero, where the data never go. A saturated rate, such "
            "as Michaelis-Menten's, looks the same. A run that comes nearer zero would tell them apart."
        )


def patchwork(prior: Prior, fit: JointEstimate) -> Iterator[str]:
    """Among thousands of shapes, a few together follow any smooth curve, so such a fit proves nothing."""
    system, grown = prior.system, {term for each in prior.grown for term in each.factors}
    if not system.libraries:
        return
    chosen, patched = prior.support(fit.free[fit.free < system.coefficient_count]), []
    for h, state in enumerate(system.states):
        terms = [system.term(index) for index in chosen if system.actions[index, h]]
        bent = {term: _bent(term) - set(system.constant_names) for term in terms}
        pieces = Counter(name for names in bent.values() for name in names)
        in_shapes = {name for term in terms if term in grown for name in bent[term]}
        is_crowded = bool(in_shapes) and len(terms) > 1 + _BESIDE_A_SHAPE
        if is_crowded or any(count > (1 if name in in_shapes else _WAVES) for name, count in pieces.items()):
            patched.append(f"{state}'")
    if patched:
        yield (
            f"{listed(patched)} may be a patchwork: several pieces together imitate a function that is not on offer. "
            "Trust it only within the range of the data. If you know the form of the law, write it out."
        )


def _bent(term: Expr) -> set[str]:
    """The names on which it depends otherwise than as a polynomial does."""
    if term.op == "truediv":
        return _bent(term.args[0]) | set(term.args[1].names)
    is_whole_power = term.op == "pow" and term.args[1].op == "number" and term.args[1].value in range(20)
    if is_whole_power or term.op in ("name", "number", "add", "sub", "mul", "neg"):
        return set().union(*map(_bent, term.args))
    return set(term.names)
